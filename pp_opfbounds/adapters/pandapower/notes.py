"""Sentences on cells that pandapower gives another meaning than the user may expect."""

from collections.abc import Iterator

import numpy as np

from pp_opfbounds.adapters.pandapower.columns import controllable, in_service, load_shares, numbers, remark
from pp_opfbounds.adapters.pandapower.controllers import controller_notes
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.adapters.pandapower.cut_off import dropped_part
from pp_opfbounds.adapters.pandapower.tap_controllers import idle_notes
from pp_opfbounds.adapters.pandapower.transformers import ignored_taps
from pp_opfbounds.problem.case import Case

_OTHER_DEMANDS = ("sgen", "storage", "motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen")


def network_notes(conversion: Conversion, case: Case) -> Iterator[str]:
    net = conversion.net
    if dropped := dropped_part(conversion):
        yield dropped.note
    for element in ("gen", "sgen", "load", "storage"):
        _, free = conversion.unit_rows(element)
        scaling = np.nan_to_num(numbers(net[element], "scaling"), nan=1.0)
        scaled = free[(controllable(net[element], element) & (scaling != 1))[free]]
        sentence = "The scaling of controllable {} does not scale its limits; scale those, such as max_p_mw, instead."
        yield from remark(sentence, element, net[element].index[scaled])
    for element in ("line", "trafo", "trafo3w"):
        is_zero = in_service(net[element]) & (numbers(net[element], "max_loading_percent") == 0)
        yield from remark("max_loading_percent of {} is 0, which means no limit.", element, net[element].index[is_zero])
    rows, positions = conversion.unit_rows("dcline")
    lone = positions[np.bincount(positions)[positions] == 1] if len(rows) else positions
    yield from remark("An end of {} is not supplied, so it carries no active power.", "dcline", net.dcline.index[lone])
    yield from _averaged_loads(conversion)
    yield from controller_notes(net)
    yield from idle_notes(conversion)
    yield from ignored_taps(net)
    if case.flow_limit == "apparent" and np.isfinite(case.branches.rating).any():
        yield "The ratings limit apparent power here, whereas loading_percent by default measures current."


def _averaged_loads(conversion: Conversion) -> list[str]:
    """Return a note on the voltage-dependent loads that share a bus with a demand of another kind."""
    net = conversion.net
    shares, rows = load_shares(net.load, conversion.options).reshape(4, -1), conversion.rows_at(net.load)
    if not (is_dependent := shares.any(axis=0) & (rows >= 0)).any():
        return []
    kinds = np.unique(np.vstack([rows, shares]), axis=1)[0]
    mixed = np.r_[kinds[1:][np.diff(kinds) == 0], *(conversion.rows_at(net[element]) for element in _OTHER_DEMANDS)]
    sentence = (
        "The voltage dependence of {} holds for that load alone, as documented. "
        "runpp averages it over all demand at the bus, so its results differ a little."
    )
    return remark(sentence, "load", net.load.index[is_dependent & np.isin(rows, mixed)])
