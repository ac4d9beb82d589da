"""The linear rows that `runopp` adds outside its matrices: dclines and constant power factors."""

from typing import NamedTuple

import numpy as np
from pandapower.pypower.idx_gen import PMAX, PMIN, QMAX, QMIN

from pp_opfbounds.adapters.pandapower.columns import in_service, numbers, own_gen_count, remark, remark_mixed
from pp_opfbounds.adapters.pandapower.internals import Conversion, looked_up_row
from pp_opfbounds.arrays import Bools
from pp_opfbounds.problem.rows import Rows


class _Equation(NamedTuple):
    output: tuple[int, int]
    weight: tuple[float, float]
    value: float


def read_couplings(conversion: Conversion) -> tuple[Rows, list[str]]:
    """Return the rows of the dclines and the constant power factors, and notes on them."""
    dclines, dcline_notes = _dclines(conversion)
    power_factors, power_factor_notes = _power_factors(conversion)
    notes = dcline_notes + power_factor_notes
    if not dclines + power_factors:
        return Rows.none(), notes
    output, weight, value = (np.array(column) for column in zip(*dclines, *power_factors, strict=True))
    return Rows.of_couplings(output, weight, value, value, len(conversion.units)), notes


def dclines_run_forward(conversion: Conversion) -> Bools:
    """Return whether each dcline can only carry power towards its to bus, rather than only away from it."""
    gen, table = conversion.net.gen, conversion.net.dcline
    to_terminal_max = numbers(gen, "max_p_mw")[own_gen_count(conversion.net) :: 2]
    return (numbers(table, "p_mw") > 0) | (to_terminal_max != 0)


def _dclines(conversion: Conversion) -> tuple[list[_Equation], list[str]]:
    net, table = conversion.net, conversion.net.dcline
    if not len(table):
        return [], []
    active, unit_count = in_service(table), len(conversion.units)
    first_gen = own_gen_count(net)
    rows, positions = conversion.unit_rows("dcline")
    terminals = np.full((len(table), 2), -1)
    terminals.flat[positions - first_gen] = rows
    found = [looked_up_row(conversion, "gen", label) for label in net.gen.index[first_gen:]]
    usable = [row % unit_count for row in found if row is not None and row < unit_count]
    runopp_fails = len(usable) < len(found) or not active.all()
    used = terminals if runopp_fails else np.reshape(usable, (-1, 2))

    equations = []
    gain = 1 + numbers(table, "loss_percent") / 100
    loss = numbers(table, "loss_mw")  # runopp does not convert it to per unit.
    for line in np.flatnonzero(active):
        to_row, from_row = used[line]
        if min(to_row, from_row) >= 0:
            # Where both lookups give one row, pandapower's second coefficient overwrites its first.
            weight = gain[line] if to_row != from_row else 0.0
            equations.append(_Equation((to_row, from_row), (weight, 1.0), -loss[line]))
        elif (live := max(to_row, from_row)) >= 0:
            equations.append(_Equation((live, live), (1.0, 0.0), 0.0))

    whole = (terminals >= 0).all(axis=1)
    findings = {
        "pandapower's runopp fails as {} is out of service while another is not; here it is left out.": ~active
        & active.any(),
        "pandapower's runopp fails as an end of {} is not supplied; here it carries no active power.": (
            active & ~whole & runopp_fails
        ),
        "A terminal is not supplied, so pandapower's runopp ties the balance of {} to the last dispatchable element.": (
            (used != terminals).any(axis=1)
        ),
        "Unlike runpp, pandapower's runopp applies loss_percent of {} to the power at the to bus, a gain in reverse.": (
            whole & (gain != 1)
        ),
        "p_mw of {} is 0, so pandapower's runopp only lets it carry power from the to bus to the from bus.": (
            whole & (numbers(table, "p_mw") == 0) & ~dclines_run_forward(conversion)
        ),
        f"pandapower's runopp takes loss_mw of {{}} as per unit, which multiplies it by net.sn_mva = {net.sn_mva:g}.": (
            whole & (loss != 0) & (net.sn_mva != 1)
        ),
    }
    notes = [note for text, where in findings.items() for note in remark(text, "dcline", table.index[where])]
    return equations, notes


def _power_factors(conversion: Conversion) -> tuple[list[_Equation], list[str]]:
    """Return the equations of the units that can only consume, which PYPOWER holds at a constant power factor."""
    p_min, p_max, q_min, q_max = conversion.matrices["gen"][:, [PMIN, PMAX, QMIN, QMAX]].T
    rows = np.flatnonzero((p_min < 0) & (p_max == 0) & ((q_min != 0) | (q_max != 0)))
    if not len(rows):
        return [], []
    ratio = (np.where(q_min == 0, q_max, 0.0) + np.where(q_max == 0, q_min, 0.0))[rows] / p_min[rows]
    scale = np.hypot(ratio, 1.0)
    equations = [
        _Equation((row, row + len(p_min)), (slope / length, -1 / length), 0.0)
        for row, slope, length in zip(rows.tolist(), ratio, scale, strict=True)
    ]
    units = conversion.units.iloc[rows]
    sentence = (
        "With delta=0, pandapower's runopp holds {} at a constant power factor, which is 1 unless a Q limit is 0."
    )
    return equations, remark_mixed(sentence, units["element"], units["label"])
