"""Collapsed solutions: those of the AC equations that no power flow reaches, and at which no grid could run.

With the same set points, the equations have further solutions at low voltages or wide angles. Limits usually rule
them out.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pp_opfbounds.ac.check import TOLERANCE, mismatch
from pp_opfbounds.ac.completion import at_reference_angles
from pp_opfbounds.ac.power_flow import power_flow
from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.arrays import Complexes, Floats
from pp_opfbounds.problem.case import Case, Point

_HEALTHY_VM, _HEALTHY_ANGLE = 0.8, np.radians(25.0)
"""A point whose voltages lie above this, and within this angle of the idle grid's, needs no power flow."""
_HOPELESS_VM = 0.5
"""If the power flow does not converge, a point is collapsed when a load or a unit has less voltage than this."""
_USUAL_VM = [[0.9], [1.1]]
_SAME_VOLTAGE = 1e-4
"""Two solutions of the equations are one if their voltages agree to this."""
_GUARDS = (0.55, 75.0), (0.7, 45.0), (0.85, 20.0)
"""The least voltage and the widest angle across a branch, in degrees, with which to seek another solution."""


def is_collapsed(case: Case, point: Point) -> bool:
    """Return whether a power flow with the point's set points ends elsewhere, with less strain on the branches."""
    is_used = (case.buses.demand != 0) | np.isin(np.arange(len(case.buses)), case.units.bus)
    if point.vm.min(initial=1.0) > _HEALTHY_VM and _has_small_angles(case, point):
        return False
    reached = reached_with(case, point)
    if not abs(mismatch(case, reached)).max() <= TOLERANCE:
        return bool(point.vm[is_used].min(initial=1.0) < _HOPELESS_VM)
    differs = abs(_voltage(reached) - _voltage(point)).max() > _SAME_VOLTAGE
    return bool(differs and _strain(case, reached) < _strain(case, point))


def reached_with(case: Case, point: Point) -> Point:
    """Return where a power flow ends that starts from the idle grid, with the point's set points."""
    assert case.regulation is not None
    is_slack, holds_voltage = np.split(case.regulation.is_free, 2)
    slacks, held = case.units.bus[is_slack], case.regulated_bus[holds_voltage]
    # A power flow knows no limits, and low ones would draw its start towards the collapsed point.
    lower, upper = np.full((2, len(case.buses)), _USUAL_VM)
    idle = flat_start(replace(case, buses=replace(case.buses, vm_min=lower, vm_max=upper)))
    vm, va = idle.vm.copy(), at_reference_angles(case, idle.va)
    vm[held], va[slacks] = point.vm[held], point.va[slacks]
    return power_flow(case, replace(point, vm=vm, va=va), case.regulation.is_free)


def without_collapse(case: Case) -> Iterator[Case]:
    """Yield the case with further limits that keep away from collapse, the widest first."""
    buses, branches, idle = case.buses, case.branches, flat_start(case).va
    centre = idle[branches.from_bus] - idle[branches.to_bus]
    for vm, degrees in _GUARDS:
        angle = np.where(branches.is_coupled, np.radians(degrees), np.inf)
        lower, upper = np.maximum(branches.angle_min, centre - angle), np.minimum(branches.angle_max, centre + angle)
        yield replace(
            case,
            buses=replace(buses, vm_min=np.clip(vm, buses.vm_min, buses.vm_max)),
            branches=replace(branches, angle_min=lower, angle_max=upper),
            regulation=None,
        )


def holds_back(case: Case, narrower: Case, prices: Prices) -> bool:
    """Return whether one of those further limits binds, so that the prices are not the case's."""
    return bool(prices.angle.any() or (prices.vm > 0)[narrower.buses.vm_min > case.buses.vm_min].any())


def _has_small_angles(case: Case, point: Point) -> bool:
    branches = case.branches
    across = _wrapped(point.va[branches.from_bus] - point.va[branches.to_bus] - branches.shift)
    if across[branches.is_coupled].sum() < _HEALTHY_ANGLE:  # that spares working out the idle angles
        return True
    return bool(_wrapped(point.va - flat_start(case).va).max() < _HEALTHY_ANGLE)


def _wrapped(angle: Floats) -> Floats:
    return abs(np.angle(np.exp(1j * angle)))


def _voltage(point: Point) -> Complexes:
    return point.vm * np.exp(1j * point.va)


def _strain(case: Case, point: Point) -> float:
    """Return the apparent power that the branches' series impedances take."""
    branches, voltage = case.branches, _voltage(point)
    drop = voltage[branches.from_bus] - branches.ratio * np.exp(1j * branches.shift) * voltage[branches.to_bus]
    return float(abs(branches.yft) @ abs(drop) ** 2)
