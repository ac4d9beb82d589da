"""Whether a point solves the case. This shares no code with the optimiser's model, so it can catch it out."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.arrays import Complexes, Floats, Ints
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.rows import MAXIMUM, Linear, Sums

TOLERANCE = 1e-6
"""The largest violation of a solution, per unit or in radians."""
_OTHERS_TOLERANCE = 1e-4
"""Results of MATPOWER or runopp may be violated by this share of the largest output.

Their own test, of 5e-6, is relative too, and to their largest slack as well.
"""


@dataclass(frozen=True)
class Solution:
    """A point that passed the check. Its cost is an upper bound."""

    point: Point
    cost: float
    violation: float
    is_marginal: bool = False
    """Whether the optimiser showed signs that no exact solution lies near."""
    prices: Prices | None = None
    """None if the optimiser stopped short of a local optimum."""
    is_collapsed: bool = False
    """Whether a power flow with its set points misses it."""
    collapsed_cost: float = math.inf
    """The cost of a collapsed solution that it replaces. No lower bound can exceed that."""


def checked(case: Case, point: Point) -> Solution | None:
    """Return the point as a solution, or None if it misses an equation or a limit by more than the tolerance.

    Reference buses are first put exactly on their angles, as they are in every result that the user gets. Across a
    strong branch, the least turn of one of them would carry power that is not there.
    """
    fixed = case.buses.fixed_angle
    point = replace(point, va=np.where(np.abs(point.va - fixed) <= TOLERANCE, fixed, point.va))
    violation = max_violation(case, point)
    if violation > TOLERANCE:
        return None
    return Solution(point, cost_of(case, point), violation)


def rough_tolerance(point: Point) -> float:
    """Return the largest violation with which MATPOWER or runopp could have ended at this point."""
    return _OTHERS_TOLERANCE * float(abs(point.output).max(initial=1.0))


def cost_of(case: Case, point: Point) -> float:
    return case.costs.total(point.output) + float(sum_values(case, point, case.objective).sum())


def sum_values(case: Case, point: Point, sums: Sums) -> Floats:
    bends = np.abs(linear_values(case, point, sums.inner)) ** sums.power
    if pieces := sums.pieces:
        bends = np.where(sums.power == MAXIMUM, pieces.largest(sum_values(case, point, pieces.sums), len(bends)), bends)
    return linear_values(case, point, sums.linear) + np.bincount(sums.entry, sums.weight * bends, len(sums))


def linear_values(case: Case, point: Point, linear: Linear) -> Floats:
    if not len(linear.entry):
        return linear.constant
    flows = np.concatenate(branch_flows(case, point))
    operands = np.concatenate([point.output, point.scalars, point.vm, flows.real, flows.imag, point.options])
    return linear.constant + np.bincount(linear.entry, linear.weight * operands[case.places(linear)], len(linear))


def max_violation(case: Case, point: Point) -> float:
    """Return the largest violation of any equation or limit, or infinity if that is not a number."""
    if not all(np.isfinite(values).all() for values in (point.vm, point.va, point.output, point.scalars)):
        return math.inf
    buses, branches, units, rows = case.buses, case.branches, case.units, case.rows
    reference = ~np.isnan(buses.fixed_angle)
    with np.errstate(over="ignore", invalid="ignore"):
        excess = mismatch(case, point)
        angle = point.va[branches.from_bus] - point.va[branches.to_bus]
        violations = [
            np.abs(excess.real),
            np.abs(excess.imag),
            np.abs(point.va - buses.fixed_angle)[reference],
            (flows_at_ends(case, point) - branches.rating.T).ravel(),
            _outside(point.vm, buses.vm_min, buses.vm_max),
            _outside(angle, branches.angle_min, branches.angle_max),
            _outside(point.output, units.output_min, units.output_max),
            _outside(point.scalars, case.scalars.scalar_min, case.scalars.scalar_max),
            _outside(sum_values(case, point, rows.sums), rows.row_min, rows.row_max),
            off_curves(case, point)[1],
        ]
    worst = float(np.concatenate(violations).max(initial=0.0))
    return math.inf if math.isnan(worst) else worst


def off_curves(case: Case, point: Point) -> tuple[Ints, Floats]:
    """Return the output y of each curve, and by how much the point misses the curve's nearest piece."""
    distances = case.curves.distances(case.curve_operands(point.output, point.vm))
    nearest = case.curves.nearest(distances)
    return case.curves.y[nearest], distances[nearest]


def branch_flows(case: Case, point: Point) -> tuple[Complexes, Complexes]:
    """Return the complex power that enters each branch at its from end, and at its to end."""
    voltage = _voltage(point)
    i_from, i_to = _currents(case, voltage)
    return voltage[case.branches.from_bus] * i_from.conj(), voltage[case.branches.to_bus] * i_to.conj()


def flows_at_ends(case: Case, point: Point) -> Floats:
    """Return the current or the apparent power, whichever the ratings limit, in shape (2, branches)."""
    return np.abs(_currents(case, _voltage(point)) if case.flow_limit == "current" else branch_flows(case, point))


def _voltage(point: Point) -> Complexes:
    return point.vm * np.exp(1j * point.va)


def _currents(case: Case, voltage: Complexes) -> tuple[Complexes, Complexes]:
    branches = case.branches
    v_from, v_to = voltage[branches.from_bus], voltage[branches.to_bus]
    return branches.yff * v_from + branches.yft * v_to, branches.ytf * v_from + branches.ytt * v_to


def mismatch(case: Case, point: Point) -> Complexes:
    """Return the power that each bus gives away beyond what it gets."""
    buses, (p, q) = case.buses, np.split(point.output, 2)
    s_from, s_to = branch_flows(case, point)
    excess = (buses.demand + buses.current_demand * point.vm + buses.shunt.conj() * point.vm**2).astype(complex)
    np.add.at(excess, case.branches.from_bus, s_from)
    np.add.at(excess, case.branches.to_bus, s_to)
    np.subtract.at(excess, case.units.bus, p + 1j * q)
    return excess


def _outside(value: Floats, lower: Floats, upper: Floats) -> Floats:
    return np.maximum(lower - value, value - upper)
