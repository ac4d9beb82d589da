"""The arguments that reach `runopp`: from its caller, and from pandapower's controller loops."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from pandapower.pypower.ppoption import ppoption

from pp_opfbounds.adapters.pandapower.options import OF_RUNPP
from pp_opfbounds.errors import InputError

_OF_LOOPS = {
    *("run", "recycle", "only_v_results", "continue_on_divergence", "check_each_level"),
    *("run_control", "tdpf_delay_s", "progress_function", "output_writer", "start_step", "stop_step"),
}
"""The arguments of `run_timeseries` and `run_control`, which they hand on to the function that they run."""
_OF_SOLVERS = {
    *ppoption(),
    *("OPF_ALG_POLY", "RETURN_RAW_DER", "use_umfpack", "permc_spec", "lightsim2grid"),
    *("algorithm", "max_iteration", "tolerance_mva", "init_vm_pu", "init_va_degree"),
}
_FLOW_LIMITS = {0: "apparent", 2: "current"}
_LIKE_A_SLIP = 0.75
"""How alike two names must be for one to count as a misspelling of the other."""


def read_other_arguments(
    arguments: Mapping[str, Any], flow_limit: str | None, known: list[str]
) -> tuple[str | None, list[str]]:
    """Return what the ratings limit, and notes on arguments that only seem to do something."""
    unknown = [name for name in arguments if name not in _OF_LOOPS | _OF_SOLVERS | OF_RUNPP.keys()]
    for name in unknown:
        _refuse_slip(name, name, [*known, *OF_RUNPP, "OPF_FLOW_LIM"])
    if "costs" in arguments:
        raise InputError("There is no argument costs: a net's costs are always read as they are written. Drop it.")
    if arguments.get("PF_DC"):
        raise InputError("PF_DC asks for a DC problem, but only the AC problem is solved. Use pandapower.rundcopp.")
    if (code := arguments.get("OPF_FLOW_LIM")) is not None:
        if code not in tuple(_FLOW_LIMITS):
            raise InputError(f"OPF_FLOW_LIM is {code!r}, but only 0 (apparent power) and 2 (current) are supported.")
        if flow_limit not in (None, _FLOW_LIMITS[code]):
            raise InputError(f"OPF_FLOW_LIM={code} contradicts flow_limit={flow_limit!r}.")
        flow_limit = _FLOW_LIMITS[code]
    return flow_limit, [f"As in pandapower, unknown arguments do nothing: {', '.join(unknown)}."] * bool(unknown)


def read_solver(solver: Any, known: Iterable[str]) -> tuple[str, list[str]]:
    """Return the solver of the bounds, and a note if the script names another kind, which pandapower ignores."""
    if isinstance(solver, str) and solver in known:
        return solver, []
    _refuse_slip(f"solver={solver!r}", str(solver), known)
    return "auto", [f"As in pandapower, solver={solver!r} does nothing. The solution is IPOPT's."]


def _refuse_slip(argument: str, spelling: str, known: Iterable[str]) -> None:
    """Raise an `InputError` if an unknown name looks like a misspelling of a known one."""
    by_spelling = {name.lower(): name for name in known}
    for match in difflib.get_close_matches(spelling.lower(), by_spelling, 1, _LIKE_A_SLIP):
        raise InputError(
            f"Unknown argument {argument}. Did you mean {by_spelling[match]}? If not, drop it: pandapower ignores it."
        )
