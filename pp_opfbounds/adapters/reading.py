"""Picks the adapter for whatever the user passed."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pp_opfbounds.adapters.matpower import read_matpower
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.errors import InputError


def read(net: Any, flow_limit: Any = None, **runopp_options: Any) -> Source:
    if flow_limit not in (None, "current", "apparent"):
        raise InputError(f"flow_limit must be 'current', 'apparent' or None, not {flow_limit!r}.")
    is_path = isinstance(net, str | os.PathLike)
    # pandapower takes a second to import, and whoever has a net has imported it already.
    is_net = "pandapower" in sys.modules and isinstance(net, sys.modules["pandapower"].pandapowerNet)
    if is_net or (is_path and Path(net).suffix.lower() == ".json"):
        from pp_opfbounds.adapters.pandapower import load_json, read_net

        return read_net(net if is_net else load_json(net), flow_limit, **runopp_options)
    if not (is_path or isinstance(net, Mapping)):
        raise InputError(
            f"Expected a pandapower net, a path (.m, .mat or .json) or a PYPOWER case dict, not {type(net).__name__}."
        )
    if runopp_options:
        raise InputError(f"Unknown options for a MATPOWER case: {', '.join(runopp_options)}. runopp's are for nets.")
    return read_matpower(net, flow_limit)
