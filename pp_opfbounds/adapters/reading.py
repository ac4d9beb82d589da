"""Picks the adapter for whatever the user passed, and refuses what cannot be computed with."""

import os
import sys
from collections.abc import Mapping
from typing import Any

from pp_opfbounds.adapters.editor import Edits
from pp_opfbounds.adapters.formats import NET_SUFFIXES, suffix_of
from pp_opfbounds.adapters.magnitudes import check_magnitudes, check_output_ranges
from pp_opfbounds.adapters.matpower import read_matpower
from pp_opfbounds.adapters.source import Source, check_reading_options
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.propagation import initial_limits
from pp_opfbounds.problem.unlimited import UnlimitedUnits
from pp_opfbounds.rounding import Interval


def read(net: Any, flow_limit: Any = None, costs: str = "runopp", **runopp_options: Any) -> Source:
    source = _adapt(net, flow_limit, costs, runopp_options)
    check_magnitudes(source)
    return source


def read_edited(source: Source, edits: Edits) -> Source:
    edited = source.edited(edits)
    check_magnitudes(edited)
    return edited


def checked_limits(source: Source, network: Network, demand: Interval | None = None) -> Limits:
    try:
        limits = initial_limits(network, demand)
    except UnlimitedUnits as error:
        names = " and ".join(dict.fromkeys(source.name_unit(unit) for unit in error.units))
        raise InputError(
            f"The cost may fall without end, because {names} can trade power with each other without any limit. "
            "Give them limits on P and Q."
        ) from None
    if not limits.empty:
        check_output_ranges(source, limits.output.magnitude)
    return limits


def _adapt(net: Any, flow_limit: Any, costs: str, runopp_options: dict[str, Any]) -> Source:
    check_reading_options(flow_limit, costs)
    is_path = isinstance(net, str | os.PathLike)
    # pandapower takes a second to import, and whoever has a net has imported it already.
    is_net = "pandapower" in sys.modules and isinstance(net, sys.modules["pandapower"].pandapowerNet)
    if is_net or (is_path and suffix_of(net) in NET_SUFFIXES):
        from pp_opfbounds.adapters.pandapower import load_net, read_net

        return read_net(net if is_net else load_net(net), flow_limit, costs, **runopp_options)
    if not (is_path or isinstance(net, Mapping)):
        raise InputError(
            "Expected a pandapower net, a path (.m, .mat, .json or .xlsx) or a PYPOWER case dict, "
            f"not {type(net).__name__}."
        )
    if runopp_options:
        raise InputError(f"Unknown options for a MATPOWER case: {', '.join(runopp_options)}. runopp's are for nets.")
    return read_matpower(net, flow_limit)  # a case's costs are read as written either way
