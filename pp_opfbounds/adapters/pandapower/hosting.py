"""A net as a hosting capacity takes it, with all units at their set points."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.adapters.pandapower.columns import in_service, load_shares, numbers, refuse, remark
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.adapters.pandapower.elements import UNITS
from pp_opfbounds.adapters.pandapower.internals import copy_inputs
from pp_opfbounds.adapters.pandapower.missing import naming_what_is_missing
from pp_opfbounds.adapters.pandapower.source import NetSource
from pp_opfbounds.adapters.source import Source

_COSTS = ("poly_cost", "pwl_cost")


def at_set_points(net: pandapowerNet) -> pandapowerNet:
    """Return a copy of the net in which nothing is dispatched, and so nothing has a cost."""
    with naming_what_is_missing(net):
        copy = copy_inputs(net)
        copy.update({element: copy[element].assign(controllable=False) for element in UNITS})
        copy.update({costs: copy[costs].iloc[:0] for costs in _COSTS})
    return copy


def without_dispatch(frames: Any) -> Any:
    """Return the user's scenarios less the frames that would undo `at_set_points`."""

    def dispatches(key: Any) -> bool:
        return isinstance(key, tuple) and len(key) == 2 and (key[0] in _COSTS or key[1] == "controllable")

    return {key: each for key, each in frames.items() if not dispatches(key)} if isinstance(frames, Mapping) else frames


def refuse_dclines(source: Source) -> None:
    dcline = _conversion_of(source).net.dcline
    refuse(dcline, "dcline", in_service(dcline), "a DC line cannot yet be held at its set points")


def hosting_notes(sources: Sequence[Source], buses: pd.Index) -> list[str]:
    """Return sentences on what would surprise a planner who connects something at these buses."""
    return list(dict.fromkeys(note for source in sources for note in _notes(source, buses)))


def _notes(source: Source, buses: pd.Index) -> Iterator[str]:
    net, rows = (conversion := _conversion_of(source)).net, source.bus_rows[buses].to_numpy()
    if not ((numbers(net.bus, "min_vm_pu") > 0) | (numbers(net.bus, "max_vm_pu") < 2)).any():
        yield "No bus has a min_vm_pu or a max_vm_pu, so no voltage limits the capacity."
    if not (source.case.choices or np.isfinite(source.case.branches.rating).any()):
        yield "No line or transformer has a max_loading_percent, so no loading limits the capacity."
    is_dependent = load_shares(net.load, conversion.options).any(axis=(0, 1))
    sentence = (
        "The new plant or load keeps its power at any voltage. "
        "At the bus of {}, runpp would give it a share of the voltage dependence there, so its results differ."
    )
    yield from remark(
        sentence, "load", net.load.index[is_dependent & np.isin(conversion.rows_at(net.load), rows[rows >= 0])]
    )


def _conversion_of(source: Source) -> Conversion:
    assert isinstance(source, NetSource)
    return source.conversion
