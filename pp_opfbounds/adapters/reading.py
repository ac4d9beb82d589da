"""Picks the adapter for whatever the user passed, and refuses what cannot be computed with."""

import importlib
import os
import sys
from collections.abc import Mapping
from typing import Any

from pp_opfbounds.adapters.editor import Edits
from pp_opfbounds.adapters.formats import NET_SUFFIXES, suffix_of
from pp_opfbounds.adapters.magnitudes import check_magnitudes, check_output_ranges
from pp_opfbounds.adapters.matpower import read_matpower
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.unlimited import UnlimitedUnits
from pp_opfbounds.questions.layout import Layout
from pp_opfbounds.questions.question import PLAIN, Question
from pp_opfbounds.rounding import Interval

IN_SCENARIOS = ("distributed_slack", "enforce_q_lims")
"""These options of `runpp` act in the scenarios of `secure=`, and so a MATPOWER case takes them too."""


def read(net: Any, flow_limit: Any = None, question: Question = PLAIN, **runopp_options: Any) -> Source:
    """Return the source of a net, a file or a case dict, with the question posed on it."""
    if flow_limit not in (None, "current", "apparent"):
        raise InputError(f'flow_limit is {flow_limit!r}, but must be "current" or "apparent".')
    if (loaded := as_net(net)) is not None:
        from pp_opfbounds.adapters.pandapower import read_net

        source: Source = read_net(loaded, flow_limit, question, **runopp_options)
    elif unknown := [name for name in runopp_options if name not in (*IN_SCENARIOS, "run_control")]:
        raise InputError(
            f"Unknown options for a MATPOWER case: {', '.join(unknown)}. Those of pandapower are for nets."
        )
    else:
        source = read_matpower(net, flow_limit, question)
    check_magnitudes(source)
    return source


def read_layout(net: Any) -> Layout:
    """Return the elements whose results a question can mention. A net need not be ready for an OPF yet."""
    if (loaded := as_net(net)) is None:
        return read_matpower(net).layout
    from pp_opfbounds.adapters.pandapower import read_net_layout

    return read_net_layout(loaded)


def read_edited(source: Source, edits: Edits) -> Source:
    """Return the source with some cells edited, checked as `read` checks it."""
    edited = source.edited(edits)
    check_magnitudes(edited)
    return edited


def checked_limits(source: Source, network: Network, demand: Interval | None = None) -> Limits:
    """Return the network's first limits, or raise an `InputError` that names the units that leave them unbounded."""
    try:
        limits = initial_limits(network, demand)
    except UnlimitedUnits as error:
        names = " and ".join(dict.fromkeys(source.name_unit(unit) for unit in error.units))
        trade = f"{names} can trade power with each other without any limit"
        cause = (
            f"A power in an objective, a constraint, a decision, a scenario or a ramp needs a finite range, but {trade}"
            if error.is_coupled
            else f"The cost may fall without end, because {trade}"
        )
        raise InputError(f"{cause}. Give them limits on P and Q.") from None
    if not limits.empty:
        check_output_ranges(source, limits.output.magnitude)
    return limits


def import_adapter(given: Any) -> None:
    """Import now what `read` would import for this input."""
    if _is_net(given) or _is_net_file(given):
        importlib.import_module("pp_opfbounds.adapters.pandapower")


def _is_net(given: Any) -> bool:
    # pandapower takes seconds to import, and whoever has a net has imported it already.
    return "pandapower" in sys.modules and isinstance(given, sys.modules["pandapower"].pandapowerNet)


def _is_net_file(given: Any) -> bool:
    return isinstance(given, str | os.PathLike) and suffix_of(given) in NET_SUFFIXES


def as_net(given: Any) -> Any:
    """Return the pandapower net that was given or named, or None for a MATPOWER case."""
    if _is_net(given):
        return given
    if _is_net_file(given):
        from pp_opfbounds.adapters.pandapower import load_net

        return load_net(given)
    if not isinstance(given, str | os.PathLike | Mapping):
        raise InputError(
            "Expected a pandapower net, a path (.m, .mat, .json or .xlsx) or a PYPOWER case dict, "
            f"not {type(given).__name__}."
        )
    return None
