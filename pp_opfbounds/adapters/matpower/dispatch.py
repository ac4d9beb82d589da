"""Units and couplings as MATPOWER's makeAvl, makeApq and toggle_dcline state them.

The units are the generators, then the from ends of the DC lines, then their to ends.
"""

import numpy as np

from pp_opfbounds.adapters.matpower.columns import DcLine, Gen
from pp_opfbounds.adapters.matpower.data import CaseData, Table
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.problem.case import Units
from pp_opfbounds.problem.rows import Rows

_CURVE_Q = (Gen.QC1MIN, Gen.QC1MAX, Gen.QC2MIN, Gen.QC2MAX)


def unit_count(data: CaseData) -> int:
    return len(data.gen) + 2 * len(data.dcline)


def build_units(data: CaseData) -> Units:
    gen, line = data.gen, data.dcline
    gen.require_range(Gen.PMIN, Gen.PMAX)
    gen.require_range(Gen.QMIN, Gen.QMAX)
    line.require_range(DcLine.PMIN, DcLine.PMAX)
    line.require_range(DcLine.QMINF, DcLine.QMAXF)
    line.require_range(DcLine.QMINT, DcLine.QMAXT)

    # A DC line's limit holds at the end that sends: the from end, or the to end if it is negative.
    low, high = line[DcLine.PMIN], line[DcLine.PMAX]
    p_min = [gen[Gen.PMIN], np.where(high >= 0, -high, -np.inf), np.where(low < 0, low, -np.inf)]
    p_max = [gen[Gen.PMAX], np.where(low >= 0, -low, np.inf), np.where(high < 0, high, np.inf)]
    q_min = [gen[Gen.QMIN], line[DcLine.QMINF], line[DcLine.QMINT]]
    q_max = [gen[Gen.QMAX], line[DcLine.QMAXF], line[DcLine.QMAXT]]
    ends = (gen, Gen.GEN_BUS), (line, DcLine.F_BUS), (line, DcLine.T_BUS)
    return Units(
        bus=np.concatenate([data.buses_of(table, column) for table, column in ends]),
        output_min=np.concatenate(p_min + q_min) / data.base_mva,
        output_max=np.concatenate(p_max + q_max) / data.base_mva,
    )


def build_couplings(data: CaseData) -> Rows:
    """Return the rows of constant power factors, capability curves and the DC lines' losses."""
    _check_curves(data.gen)
    parts = [
        _power_factors(data),
        _curve_side(data, Gen.QMAX, Gen.QC1MAX, Gen.QC2MAX, sign=1),
        _curve_side(data, Gen.QMIN, Gen.QC1MIN, Gen.QC2MIN, sign=-1),
        _dc_losses(data),
    ]
    return Rows.concatenate(parts)


def is_load(gen: Table) -> Bools:
    """Return which generators MATPOWER takes for dispatchable loads."""
    return (gen[Gen.PMIN] < 0) & (gen[Gen.PMAX] == 0)


def q_limit_count(gen: Table) -> Ints:
    """Count each generator's Q limits other than zero. A dispatchable load with just one keeps its ratio to PMIN."""
    return (gen[Gen.QMIN] != 0).astype(np.intp) + (gen[Gen.QMAX] != 0)


def has_curve(gen: Table) -> Bools:
    return gen[Gen.PC1] != gen[Gen.PC2]


def _power_factors(data: CaseData) -> Rows:
    chosen = is_load(data.gen) & (q_limit_count(data.gen) == 1)
    load = data.gen.where(chosen)
    angle = np.arctan2(load[Gen.QMIN] + load[Gen.QMAX], load[Gen.PMIN])
    zero = np.zeros(len(load))
    return _joining_p_and_q(data, chosen, np.c_[np.sin(angle), -np.cos(angle)], zero, zero)


def _check_curves(gen: Table) -> None:
    gen.require_finite(Gen.PC1, Gen.PC2)
    gen = gen.where((gen[Gen.PC1] != 0) | (gen[Gen.PC2] != 0))
    gen.require_finite(*_CURVE_Q)
    q_is_fixed = np.all([gen[column] == gen[Gen.QMIN] for column in (Gen.QMAX, *_CURVE_Q)], axis=0)
    gen = gen.where(~q_is_fixed)
    gen.refuse(gen[Gen.PC1] >= gen[Gen.PC2], "a capability curve without PC1 < PC2", Gen.PC1, Gen.PC2)
    is_empty = (gen[Gen.QC1MAX] <= gen[Gen.QC1MIN]) & (gen[Gen.QC2MAX] <= gen[Gen.QC2MIN])
    gen.refuse(is_empty, "an empty capability curve", *_CURVE_Q)


def _curve_side(data: CaseData, limit: Gen, at_pc1: Gen, at_pc2: Gen, sign: int) -> Rows:
    """Return the upper (sign 1) or lower (sign -1) side of the capability curves that cut into their boxes."""
    gen = data.gen
    p, q = gen[Gen.PC1], gen[at_pc1]
    run, rise = gen[Gen.PC2] - p, gen[at_pc2] - q
    cuts = [sign * (q + (gen[end] - p) * rise / run) < sign * gen[limit] for end in (Gen.PMIN, Gen.PMAX)]
    chosen = has_curve(gen) & np.any(cuts, axis=0)
    normal = sign * np.c_[-rise, run] / np.hypot(rise, run)[:, None]
    upper = (normal * np.c_[p, q]).sum(axis=1) / data.base_mva
    gen.refuse(chosen & ~np.isfinite(upper), "a capability curve too large for baseMVA", Gen.PC1, at_pc1)
    return _joining_p_and_q(data, chosen, normal[chosen], np.full(chosen.sum(), -np.inf), upper[chosen])


def _dc_losses(data: CaseData) -> Rows:
    line = data.dcline
    line.require_finite(DcLine.LOSS0, DcLine.LOSS1)
    from_end = len(data.gen) + np.arange(len(line))
    weight: Floats = np.c_[1 - line[DcLine.LOSS1], np.ones(len(line))]
    loss = line[DcLine.LOSS0] / data.base_mva
    return Rows.of_couplings(np.c_[from_end, from_end + len(line)], weight, -loss, -loss, unit_count(data))


def _joining_p_and_q(data: CaseData, chosen: Bools, weight: Floats, lower: Floats, upper: Floats) -> Rows:
    unit, count = np.flatnonzero(chosen), unit_count(data)
    return Rows.of_couplings(np.c_[unit, unit + count], weight, lower, upper, count)
