"""Small cases, built directly."""

import importlib.util
from dataclasses import replace

import numpy as np
import pytest

from pp_opfbounds.problem.case import Branches, Buses, Case, Costs, Units
from pp_opfbounds.problem.rows import Rows

needs_cyipopt = pytest.mark.skipif(not importlib.util.find_spec("cyipopt"), reason="cyipopt is not installed")
each_engine = pytest.mark.parametrize("engine", ["casadi", pytest.param("cyipopt", marks=needs_cyipopt)])


def build(demand, lines, unit_buses=(0,), prices=(10.0,), y=1 / (0.01 + 0.1j), shift=0.0, ratio=1.0):
    """Bus 0 is the reference. Voltages may lie from 0.9 to 1.1, P from 0 to 5 and Q from -5 to 5."""
    size, count, units = len(demand), len(lines), len(unit_buses)
    from_bus, to_bus = np.array(lines, np.intp).reshape(-1, 2).T
    y, shift, ratio = (np.broadcast_to(value, count) for value in (np.asarray(y, complex), shift, ratio))
    tap, unlimited = ratio * np.exp(1j * shift), np.full(count, np.inf)
    polynomial = np.zeros((2 * units, 3))
    polynomial[:units, 1] = prices
    return Case(
        100.0,
        Buses(
            np.full(size, 0.9),
            np.full(size, 1.1),
            np.array(demand, complex),
            np.zeros(size, complex),
            np.where(np.arange(size) == 0, 0.0, np.nan),
            np.zeros(size, complex),
        ),
        Branches(
            from_bus,
            to_bus,
            y / ratio**2,
            -y / tap.conj(),
            -y / tap,
            y,
            ratio,
            shift,
            np.full((count, 2), np.inf),
            -unlimited,
            unlimited,
        ),
        Units(np.array(unit_buses, np.intp), np.repeat([0.0, -5.0], units), np.full(2 * units, 5.0)),
        Rows.none(),
        Costs(polynomial, np.empty(0, np.intp), np.empty(0), np.empty(0)),
        "apparent",
    )


def edit(case, table, **arrays):
    arrays = {name: np.array(values) for name, values in arrays.items()}
    if "rating" in arrays and arrays["rating"].ndim == 1:
        arrays["rating"] = np.column_stack([arrays["rating"]] * 2)
    return replace(case, **{table: replace(getattr(case, table), **arrays)})


def two_markets():
    """A lossless line from power at 10 to a load of 1 with its own power at 30."""
    return build([0, 1], [(0, 1)], unit_buses=(0, 1), prices=(10.0, 30.0), y=-10j)


def ring(size, **options):
    lines = [(bus, (bus + 1) % size) for bus in range(size)]
    return build([0] + [0.1 + 0.02j] * (size - 1), lines, **options)
