"""The limits of a net's units, and what a power flow does with them."""

from typing import Any

import numpy as np

from pp_opfbounds.adapters.pandapower.columns import controllable, flags, numbers, refuse
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.adapters.pandapower.elements import CONSUMERS, LOAD_LIKE, NO_LIMIT, POWER_COLUMNS, UNITS
from pp_opfbounds.adapters.pandapower.stated_limits import StatedLimits
from pp_opfbounds.arrays import Bools, Ints
from pp_opfbounds.problem.case import Regulation


def output_limits(conversion: Conversion) -> tuple[StatedLimits, StatedLimits]:
    """Return the lower and the upper limits of the outputs.

    As pandapower documents, a gen that is not controllable has its set points and no limits, but for those on Q
    with `enforce_q_lims`.
    """
    net, units, delta = conversion.net, conversion.units, conversion.options["delta"]
    count, has_no_p = len(units), units["element"].isin(["xward", "svc", "ssc"]).to_numpy()
    reach = np.r_[np.where(has_no_p, delta / net.sn_mva, np.inf), np.full(count, np.inf)]
    sides = {outward: StatedLimits(outward * reach, outward) for outward in (-1, 1)}

    def add(element: str, column: str, outputs: Ints, outward: int, factor: Any, cap: Any = np.nan) -> None:
        """Add the cells whose value, times `factor`, limits these outputs' injections, from `cap` outward."""
        positions = units["position"].to_numpy()[outputs % count]
        values = numbers(net[element], column)[positions]
        mw = np.where(outward * (factor * values - cap) < 0, cap, factor * values) + outward * delta
        limits = np.where(outward * mw < NO_LIMIT, mw / net.sn_mva, np.nan)
        sides[outward].add(element, net[element].index[positions], column, values, outputs, limits, factor / net.sn_mva)

    for element in UNITS:
        (rows, positions), sign = conversion.unit_rows(element), -1 if element in CONSUMERS else 1
        if element != "ext_grid" and len(rows):
            is_free = controllable(net[element], element)[positions]
            is_fixed = ~is_free & ~flags(net[element], "slack", default=False)[positions]
            for outward in sides if is_fixed.any() else ():
                factor = sign * numbers(net[element], "scaling")[positions[is_fixed]]
                add(element, "p_mw", rows[is_fixed], outward, factor)
            if element == "gen" and conversion.options["enforce_q_lims"]:
                for outward, column in (-1, "min_q_mvar"), (1, "max_q_mvar"):
                    add("gen", column, count + rows[is_fixed], outward, 1.0)
            rows = rows[is_free]
        for first, power in zip((0, count), POWER_COLUMNS, strict=True) if len(rows) else ():
            add(element, f"min_{power}", first + rows, -sign, sign)
            add(element, f"max_{power}", first + rows, sign, sign)
    for terminal in ("from", "to") if len(net.dcline) else ():
        rows = np.flatnonzero(units["terminal"].to_numpy() == terminal)
        own = units["position"].to_numpy()[rows]
        least = numbers(net.dcline, "min_p_mw")[own]
        idle = -numbers(net.dcline, "loss_mw")[own]  # the receiving end takes the constant loss while nothing is sent
        add("dcline", "max_p_mw", rows, -1, -1.0, idle)
        if terminal == "to":  # a negative min_p_mw limits what is sent backward
            add("dcline", "min_p_mw", rows[least < 0], -1, 1.0, idle[least < 0])
        else:
            add(
                "dcline", "min_p_mw", rows[(least >= 0) & (conversion.rows_at(net.dcline, "to_bus")[own] >= 0)], 1, -1.0
            )
        add("dcline", f"min_q_{terminal}_mvar", count + rows, -1, 1.0)
        add("dcline", f"max_q_{terminal}_mvar", count + rows, 1, 1.0)
    return sides[-1], sides[1]


def regulation_of(conversion: Conversion) -> Regulation:
    net, units = conversion.net, conversion.units
    bus, holds_voltage = units["bus"].to_numpy(copy=True), ~units["element"].isin(LOAD_LIKE).to_numpy()
    rows, positions = conversion.unit_rows("ssc")
    if len(rows):
        is_remote = controllable(net.ssc, "ssc")[positions]
        bus[rows[is_remote]] = conversion.rows_at(net.ssc)[positions[is_remote]]
        is_shared = is_remote & (np.bincount(bus[holds_voltage])[bus[rows]] > 1)
        reason = "another element holds the voltage of its bus too, which leaves their powers undetermined"
        refuse(net.ssc.iloc[positions], "ssc", is_shared, reason)
    return Regulation(np.r_[is_slack(conversion), holds_voltage], bus, np.zeros(2 * len(bus), bool))


def is_slack(conversion: Conversion) -> Bools:
    marks, (gens, positions) = conversion.units["element"].to_numpy() == "ext_grid", conversion.unit_rows("gen")
    marks[gens] = flags(conversion.net.gen, "slack", default=False)[positions]
    return marks
