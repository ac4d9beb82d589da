"""How far the results of many power flows miss their limits. Like the AC check, this trusts nothing of the solver."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pp_opfbounds.ac.check import TOLERANCE, off_curves, sum_values
from pp_opfbounds.ac.power_flow import Flows, States
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.problem.case import Case

_VM_SCALE = 0.1
"""A voltage that is this far off ranks with a branch at twice its rating."""


class Overloads(NamedTuple):
    """These arrays have an entry for each state of a case."""

    violation: Floats
    """The most by which an equation or a limit is missed, per unit."""
    size: Floats
    """The same, scaled so that limits of different kinds compare. It is infinite where the equations are not met."""
    limit: Ints
    """A number for the limit that gives that size, or -1 where the equations are not met."""


class Excesses(NamedTuple):
    """By how much each state misses the equations and, in a column for each, the limits."""

    mismatch: Floats
    excess: Floats
    scale: Floats
    is_power: Bools


def overloads(case: Case, states: States, flows: Flows) -> Overloads:
    mismatch, excess, scale, _ = excesses(case, states, flows)
    violation, is_solved = np.maximum(mismatch, excess.max(axis=1)), mismatch <= TOLERANCE
    sizes = np.where(excess > TOLERANCE, excess / scale, 0.0)
    return Overloads(
        np.where(np.isnan(violation), np.inf, violation),
        np.where(is_solved, sizes.max(axis=1), np.inf),
        np.where(is_solved, sizes.argmax(axis=1), -1),
    )


def excesses(case: Case, states: States, flows: Flows) -> Excesses:
    buses, lines, units, power = case.buses, case.branches, case.units, case.typical_power
    with np.errstate(all="ignore"):
        voltage = flows.vm * np.exp(1j * flows.va)
        v_from, v_to = voltage[:, lines.from_bus], voltage[:, lines.to_bus]
        is_idle = np.tile(states.is_out | states.is_dark[:, lines.from_bus], 2)
        current = np.hstack([lines.yff * v_from + lines.yft * v_to, lines.ytf * v_from + lines.ytt * v_to])
        sent, (p, q) = np.hstack([v_from, v_to]) * current.conj() * ~is_idle, np.split(flows.output, 2, axis=1)
        excess = states.demand + buses.current_demand * flows.vm + buses.shunt.conj() * flows.vm**2
        excess += sent @ _to_buses(case, lines.ends.ravel()) - (p + 1j * q) @ _to_buses(case, units.bus)
        mismatch = np.where(states.is_dark, 0.0, np.maximum(abs(excess.real), abs(excess.imag))).max(axis=1)

        rating, angle = lines.rating.T.ravel(), flows.va[:, lines.from_bus] - flows.va[:, lines.to_bus]
        loads: Any = abs(current if case.flow_limit == "current" else sent)
        parts: list[tuple[Floats, Floats | float]] = [
            (_outside(loads, -np.inf, rating, is_idle), np.where(np.isfinite(rating), rating, 1.0) + TOLERANCE),
            (_outside(flows.vm, buses.vm_min, buses.vm_max, states.is_dark), _VM_SCALE),
            (_outside(angle, lines.angle_min, lines.angle_max, is_idle[:, : len(lines)]), 1.0),
            (_outside(flows.output, units.output_min, units.output_max, np.tile(states.is_off, 2)), power),
        ]
        if case.rows or case.curves:
            points = [flows.point(row) for row in range(len(voltage))]
            sums = np.array([sum_values(case, point, case.rows.sums) for point in points])
            parts.append((_outside(sums, case.rows.row_min, case.rows.row_max, False), power))
            parts.append((np.array([off_curves(case, point)[1] for point in points]), power))
    scale = np.concatenate([np.broadcast_to(scale, each.shape[1]) for each, scale in parts])
    is_power = np.repeat([kind not in (1, 2) for kind in range(len(parts))], [each.shape[1] for each, _ in parts])
    return Excesses(mismatch, np.hstack([each for each, _ in parts]), scale, is_power)


def _outside(values: Floats, lower: Floats | float, upper: Floats, is_gone: Bools | bool) -> Floats:
    return np.where(is_gone, 0.0, np.maximum(lower - values, values - upper))


def _to_buses(case: Case, bus: Ints) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(bus)), (np.arange(len(bus)), bus)), shape=(len(bus), len(case.buses)))
