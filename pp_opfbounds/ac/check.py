"""Whether a point solves the case. This shares no code with the optimiser's model, so it can catch it out."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.arrays import Complexes, Floats
from pp_opfbounds.problem.case import Case, Point

TOLERANCE = 1e-6
"""The largest violation of a solution, per unit or in radians."""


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


def checked(case: Case, point: Point) -> Solution | None:
    """Reference buses are first put exactly on their angles, as they are in every result that the user gets.

    Across a strong branch, the least turn of one of them would carry power that is not there.
    """
    fixed = case.buses.fixed_angle
    point = replace(point, va=np.where(np.abs(point.va - fixed) <= TOLERANCE, fixed, point.va))
    violation = max_violation(case, point)
    if violation > TOLERANCE:
        return None
    return Solution(point, case.costs.total(point.output), violation)


def max_violation(case: Case, point: Point) -> float:
    """The largest violation of any equation or limit; infinite if that is not a number."""
    if not all(np.isfinite(values).all() for values in (point.vm, point.va, point.output)):
        return math.inf
    buses, branches, units, couplings = case.buses, case.branches, case.units, case.couplings
    reference = ~np.isnan(buses.fixed_angle)
    with np.errstate(over="ignore", invalid="ignore"):
        mismatch = _mismatch(case, point)
        angle = point.va[branches.from_bus] - point.va[branches.to_bus]
        coupled = (couplings.weight * point.output[couplings.output]).sum(axis=1)
        violations = [
            np.abs(mismatch.real),
            np.abs(mismatch.imag),
            np.abs(point.va - buses.fixed_angle)[reference],
            limited_flows(case, point) - branches.rating,
            _outside(point.vm, buses.vm_min, buses.vm_max),
            _outside(angle, branches.angle_min, branches.angle_max),
            _outside(point.output, units.output_min, units.output_max),
            _outside(coupled, couplings.lower, couplings.upper),
        ]
    worst = float(np.concatenate(violations).max(initial=0.0))
    return math.inf if math.isnan(worst) else worst


def branch_flows(case: Case, point: Point) -> tuple[Complexes, Complexes]:
    """The complex power that enters each branch at its from end, and at its to end."""
    voltage = _voltage(point)
    i_from, i_to = _currents(case, voltage)
    return voltage[case.branches.from_bus] * i_from.conj(), voltage[case.branches.to_bus] * i_to.conj()


def limited_flows(case: Case, point: Point) -> Floats:
    """What each branch's rating limits: the flow at its busier end."""
    return flows_at_ends(case, point).max(axis=0)


def flows_at_ends(case: Case, point: Point) -> Floats:
    """Shape (2, branches): the current or the apparent power, whichever the ratings limit."""
    return np.abs(_currents(case, _voltage(point)) if case.flow_limit == "current" else branch_flows(case, point))


def _voltage(point: Point) -> Complexes:
    return point.vm * np.exp(1j * point.va)


def _currents(case: Case, voltage: Complexes) -> tuple[Complexes, Complexes]:
    branches = case.branches
    v_from, v_to = voltage[branches.from_bus], voltage[branches.to_bus]
    return branches.yff * v_from + branches.yft * v_to, branches.ytf * v_from + branches.ytt * v_to


def _mismatch(case: Case, point: Point) -> Complexes:
    p, q = np.split(point.output, 2)
    s_from, s_to = branch_flows(case, point)
    mismatch = (case.buses.demand + case.buses.shunt.conj() * point.vm**2).astype(complex)
    np.add.at(mismatch, case.branches.from_bus, s_from)
    np.add.at(mismatch, case.branches.to_bus, s_to)
    np.subtract.at(mismatch, case.units.bus, p + 1j * q)
    return mismatch


def _outside(value: Floats, lower: Floats, upper: Floats) -> Floats:
    return np.maximum(lower - value, value - upper)
