"""Matrices in MATPOWER's layout, which pandapower uses inside as well."""

from collections.abc import Callable

import numpy as np

from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Costs

PIECEWISE, POLYNOMIAL = 1, 2
MODEL, NCOST, COST = 0, 3, 4


def costs_from_gencost(
    gencost: Floats,
    unit_count: int,
    base_mva: float,
    name_row: Callable[[int], str] = lambda row: f"gencost row {row + 1}",
) -> Costs:
    """Per-unit costs from one row for each unit's P and, optionally, one more for each unit's Q."""
    gencost = np.asarray(gencost, dtype=float)
    _check(gencost, unit_count, name_row)
    count = gencost[:, NCOST].astype(np.intp)
    data = gencost[:, COST:]
    is_polynomial = gencost[:, MODEL] == POLYNOMIAL
    polynomial = np.zeros((2 * unit_count, count[is_polynomial].max(initial=3)))

    with np.errstate(all="ignore"):
        row, position = _entries(np.where(is_polynomial, count, 0))
        power = count[row] - 1 - position
        coefficient = data[row, position]
        polynomial[row, power] = np.where(coefficient == 0, 0.0, coefficient * float(base_mva) ** power)

        row, position = _entries(np.where(is_polynomial, 0, count - 1))
        x0, y0, x1, y1 = (data[row, 2 * position + offset] for offset in range(4))
        slope = (y1 - y0) / (x1 - x0)
        slope, intercept = slope * base_mva, y0 - slope * x0

    _refuse(row[x0 == x1], name_row, "has two points of its piecewise linear cost at the same power")
    not_finite = np.r_[row[~np.isfinite(slope) | ~np.isfinite(intercept)], _rows(~np.isfinite(polynomial))]
    _refuse(not_finite, name_row, "has a cost that is NaN or infinite")

    alone = count[row] == 2
    polynomial[row[alone], 0] = intercept[alone]
    polynomial[row[alone], 1] = slope[alone]
    width = np.flatnonzero(polynomial.any(axis=0)).max(initial=2) + 1
    kept = np.lexsort((x0, row))
    kept = kept[~alone[kept]]
    return Costs(polynomial[:, :width], row[kept], slope[kept], intercept[kept])


def nonconvex_piecewise_outputs(costs: Costs) -> Ints:
    """The outputs whose slopes fall from left to right, so that their lines leave the given points."""
    output, slope = costs.segment_output, costs.segment_slope
    falls = np.diff(slope) < -1e-9 * np.abs(slope[1:])  # Points on one line differ by rounding.
    return np.unique(output[1:][falls & (np.diff(output) == 0)])


def _check(gencost: Floats, unit_count: int, name_row: Callable[[int], str]) -> None:
    if gencost.ndim != 2 or gencost.shape[1] < COST:
        raise InputError(f"gencost must be a matrix of at least {COST} columns.")
    if len(gencost) not in (unit_count, 2 * unit_count):
        raise InputError(f"gencost has {len(gencost)} rows, but needs {unit_count} or {2 * unit_count}.")
    model, count = gencost[:, MODEL], gencost[:, NCOST]
    piecewise = model == PIECEWISE
    room = (gencost.shape[1] - COST) / np.where(piecewise, 2, 1)
    for bad, fault in (
        (~piecewise & (model != POLYNOMIAL), "has a MODEL other than 1 (piecewise linear) or 2 (polynomial)"),
        ((count != np.floor(count)) | (count < 0), "has an NCOST that is not a count"),
        (piecewise & (count < 2), "has a piecewise linear cost of fewer than two points"),
        (count > room, "has fewer columns than its NCOST calls for"),
    ):
        _refuse(np.flatnonzero(bad), name_row, fault)


def _refuse(rows: Ints, name_row: Callable[[int], str], fault: str) -> None:
    if len(rows):
        raise InputError(f"{name_row(int(rows.min()))} {fault}.")


def _rows(marked: Bools) -> Ints:
    return np.flatnonzero(marked.any(axis=1))


def _entries(counts: Ints) -> tuple[Ints, Ints]:
    """The row and position of the first `counts[row]` entries of each row."""
    row, position = np.nonzero(np.arange(counts.max(initial=0)) < counts[:, None])
    return row, position
