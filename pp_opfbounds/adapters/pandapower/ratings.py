"""The limits at the ends of a net's branches, such that the result tables' `loading_percent` stays within them."""

import numpy as np
import pandas as pd
from pandapower.pypower.idx_bus import BASE_KV

from pp_opfbounds.adapters.pandapower.columns import flags, numbers, refuse
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.adapters.pandapower.elements import WINDINGS
from pp_opfbounds.adapters.pandapower.stated_limits import StatedLimits
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.problem.case import FlowLimit

_NO_RATING_MVA = 1e10
"""A rating from here up is a placeholder for none."""
_MIXED = (
    'trafo_loading="power" limits its apparent power, which cannot be combined with limits on current. '
    'Pass flow_limit="apparent" for all branches, or trafo_loading="current"'
)


def ratings(conversion: Conversion, flow_limit: FlowLimit) -> StatedLimits:
    """Return the ratings, with two positions for each branch."""
    net, stated = conversion.net, StatedLimits(np.full(2 * len(conversion.ends), np.inf), 1)
    kv = _kv(conversion)

    def add(element: str, table: pd.DataFrame, column: str, ends: Ints, mva: Floats) -> None:
        values, limits = numbers(table, column), np.where((mva > 0) & (mva < _NO_RATING_MVA), mva / net.sn_mva, np.nan)
        stated.add(element, table.index, column, values, ends, limits, limits / values)

    if len(line := net.line):
        percent, ka = numbers(line, "max_loading_percent"), numbers(line, "max_i_ka")
        limited = percent / 100.0 * ka * numbers(line, "df") * numbers(line, "parallel")
        rows = _rows(conversion, "line")
        refuse(
            line, "line", (rows >= 0) & (percent > 0) & (limited == 0), "its max_i_ka or df is 0, so it has no loading"
        )
        for ends in (2 * rows, 2 * rows + 1):
            add("line", line, "max_loading_percent", ends, limited * (kv[ends] * np.sqrt(3.0)))
    for element, windings in (("trafo", ("hv", "lv")), ("trafo3w", WINDINGS)):
        for winding in windings if len(table := net[element]) else ():
            ends = 2 * _rows(conversion, element, winding * (element == "trafo3w")) + (winding != "hv")
            mva = numbers(table, "max_loading_percent") / 100.0
            for factor in ("sn_mva", "df", "parallel") if element == "trafo" else (f"sn_{winding}_mva",):
                mva *= numbers(table, factor)
            if flow_limit == "current":
                is_mixed = (ends >= 0) & (mva > 0) & (conversion.options["trafo_loading"] == "power")
                refuse(table, element, is_mixed, _MIXED)
                mva *= kv[ends] / numbers(table, f"vn_{winding}_kv")
            add(element, table, "max_loading_percent", ends, mva)
    if (numbers(net.switch, "in_ka") > 0).any():
        is_closed = flags(net.switch, "closed", default=True)
        for ends, mva_per_ka in zip(*switch_limits(conversion), strict=True):
            add("switch", net.switch, "in_ka", np.where(is_closed, ends, -1), numbers(net.switch, "in_ka") * mva_per_ka)
    return stated


def switch_limits(conversion: Conversion) -> tuple[Ints, Floats]:
    """Return the branch ends whose current runpp reports for each switch, and their MVA per kA.

    Both have the shape (2, switches). Where there is no such end, they are -1 and NaN.
    """
    net, switch = conversion.net, conversion.net.switch
    kind, rows = switch["et"].to_numpy(), _rows(conversion, "switch")
    for letter, element in (("l", "line"), ("t", "trafo")):
        own = np.append(_rows(conversion, element), -1)[net[element].index.get_indexer(switch["element"])]
        rows = np.where(kind == letter, own, rows)
    sides = [numbers(net.trafo.reindex(switch["element"]), f"{side}_bus") for side in ("hv", "lv")]
    is_metered = (rows >= 0) & ((kind != "t") | (numbers(switch, "bus") == sides))
    ends = np.where(is_metered, 2 * rows + [[0], [1]], -1)
    return ends, _kv(conversion)[ends] * np.sqrt(3.0)


def _kv(conversion: Conversion) -> Floats:
    """Return the nominal voltage at each branch end, and then NaN for both ends of row -1."""
    return np.append(conversion.matrices.bus[conversion.ends.ravel(), BASE_KV], [np.nan, np.nan])


def _rows(conversion: Conversion, element: str, winding: str = "") -> Ints:
    branches = conversion.branches
    is_own = (branches["element"].to_numpy() == element) & (branches["winding"].to_numpy() == winding)
    return branches["row"].to_numpy()[is_own] if is_own.any() else np.full(len(conversion.net[element]), -1)
