"""Buses and branches as MATPOWER's opf_setup, makeYbus and makeAang state them."""

import numpy as np

from pp_opfbounds.adapters.matpower.columns import Branch, Bus, BusType
from pp_opfbounds.adapters.matpower.data import CaseData, Table
from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.problem.case import Branches, Buses

_NO_RATING_MVA = 1e10
"""MATPOWER takes a rating from here up for no limit."""


def build_buses(data: CaseData) -> Buses:
    bus, base = data.bus, data.base_mva
    bus.require_finite(Bus.PD, Bus.QD, Bus.GS, Bus.BS, Bus.VMAX)
    bus.require_range(Bus.VMIN, Bus.VMAX)
    bus.refuse(bus[Bus.VMAX] <= 0, "no room for a voltage", Bus.VMAX)
    is_reference = bus[Bus.BUS_TYPE] == BusType.REF
    bus.where(is_reference).require_finite(Bus.VA)
    demand = bus[Bus.PD] / base + 1j * (bus[Bus.QD] / base)
    shunt = bus[Bus.GS] / base + 1j * (bus[Bus.BS] / base)
    bus.refuse(~np.isfinite(demand + shunt), "a power too large for baseMVA", Bus.PD, Bus.GS)
    return Buses(
        vm_min=np.maximum(bus[Bus.VMIN], 0.0),
        vm_max=bus[Bus.VMAX],
        demand=demand,
        shunt=shunt,
        fixed_angle=np.where(is_reference, np.radians(bus[Bus.VA]), np.nan),
        current_demand=np.zeros(len(demand), complex),
    )


def build_branches(data: CaseData) -> Branches:
    branch = data.branch
    branch.require_finite(Branch.BR_R, Branch.BR_X, Branch.BR_B, Branch.TAP, Branch.SHIFT)
    branch.refuse(branch[Branch.TAP] < 0, "a negative tap ratio", Branch.TAP)
    rate = branch[Branch.RATE_A]
    branch.refuse(~(rate >= 0), "a rating that is negative or NaN", Branch.RATE_A)

    series = 1 / (branch[Branch.BR_R] + 1j * branch[Branch.BR_X])
    branch.refuse(~np.isfinite(series), "zero impedance", Branch.BR_R, Branch.BR_X)
    ratio = np.where(branch[Branch.TAP] == 0, 1.0, branch[Branch.TAP])
    shift = np.radians(branch[Branch.SHIFT])
    tap = ratio * np.exp(1j * shift)
    ytt = series + 0.5j * branch[Branch.BR_B]
    yff, yft, ytf = ytt / ratio**2, -series / tap.conj(), -series / tap
    overflows = ~np.isfinite(yff + yft + ytf)
    branch.refuse(overflows, "an infinite admittance", Branch.BR_R, Branch.BR_X, Branch.TAP)

    angle_min, angle_max = _angle_limits(branch)
    return Branches(
        from_bus=data.buses_of(branch, Branch.F_BUS),
        to_bus=data.buses_of(branch, Branch.T_BUS),
        yff=yff,
        yft=yft,
        ytf=ytf,
        ytt=ytt,
        ratio=ratio,
        shift=shift,
        rating=np.column_stack([np.where((rate == 0) | (rate >= _NO_RATING_MVA), np.inf, rate / data.base_mva)] * 2),
        angle_min=angle_min,
        angle_max=angle_max,
    )


def open_angle_sides(branch: Table) -> tuple[Bools, Bools]:
    """Return where ANGMIN, and where ANGMAX, is a turn or more beside a real limit.

    Such a side is taken to end half a turn from the shift. As stated, the angle could go a whole turn round, and so
    escape the real limit.
    """
    low, high, shift = branch[Branch.ANGMIN], branch[Branch.ANGMAX], branch[Branch.SHIFT]
    return (
        (low <= -360) & (high < 360) & (low < shift - 180) & (shift - 180 < high),
        (high >= 360) & (low > -360) & (low < shift + 180) & (shift + 180 < high),
    )


def _angle_limits(branch: Table) -> tuple[Floats, Floats]:
    (low, high), (open_below, open_above) = stated_angle_limits(branch), open_angle_sides(branch)
    return (
        np.where(open_below, np.radians(branch[Branch.SHIFT] - 180), low),
        np.where(open_above, np.radians(branch[Branch.SHIFT] + 180), high),
    )


def stated_angle_limits(branch: Table) -> tuple[Floats, Floats]:
    """Return the angle limits as MATPOWER reads them, in radians.

    Only as a pair do 0 and 360 degrees mean "no limit": beside a real limit, each is one too.
    """
    branch.require_range(Branch.ANGMIN, Branch.ANGMAX)
    low, high = branch[Branch.ANGMIN], branch[Branch.ANGMAX]
    free = ((low == 0) & (high == 0)) | ((low <= -360) & (high >= 360))
    return (
        np.where(free | (low < -360), -np.inf, np.radians(low)),
        np.where(free | (high > 360), np.inf, np.radians(high)),
    )
