"""The options of pandapower that change the problem."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, SupportsFloat

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.adapters.pandapower import internals
from pp_opfbounds.adapters.pandapower.columns import (
    controllable,
    flags,
    in_service,
    load_shares,
    named,
    numbers,
    refuse,
)
from pp_opfbounds.adapters.pandapower.elements import NO_LIMIT, WINDINGS
from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError

OF_RUNOPP: dict[str, Any] = {
    "calculate_voltage_angles": True,
    "check_connectivity": True,
    "switch_rx_ratio": 2,
    "delta": 1e-10,
    "trafo3w_losses": "hv",
    "consider_line_temperature": False,
    "numba": True,  # It decides which of several fused buses stands for them, and so the order of the case's buses.
}
OF_RUNPP: dict[str, Any] = {
    "trafo_model": "t",
    "trafo_loading": "current",
    "voltage_depend_loads": True,
    "run_control": True,
    **dict.fromkeys(("neglect_open_switch_branches", "enforce_p_lims", "enforce_q_lims"), False),
    **dict.fromkeys(("distributed_slack", "tdpf"), False),
}
DEFAULTS = OF_RUNOPP | OF_RUNPP
_WORDS = {"trafo3w_losses": (*WINDINGS, "star"), "trafo_model": ("t", "pi"), "trafo_loading": ("current", "power")}


def _saved(net: pandapowerNet) -> dict[str, Any]:
    return {name: value for name, value in (net.get("user_pf_options") or {}).items() if name in DEFAULTS}


def options_of_runopp(net: pandapowerNet, named: Mapping[str, Any], others: Mapping[str, Any]) -> dict[str, Any]:
    """Return all options, whatever ran before. As in runpp, a named one that has its default counts as not given."""
    given = {name: value for name, value in named.items() if not np.array_equal(value, DEFAULTS[name])}
    given |= {name: others[name] for name in OF_RUNPP if name in others}
    if "only_v_results" in others:  # pandapower's run_control passes this, and runs the controllers itself
        given["run_control"] = False
    return DEFAULTS | _saved(net) | given


def options_for(net: pandapowerNet, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return each option as given, or else as in `user_pf_options`, or else as in the net's last AC OPF."""
    last = internals.last_opf_options(net)
    options = DEFAULTS | {name: last[name] for name in OF_RUNOPP if name in last} | _saved(net) | dict(given)
    for name, value in options.items():
        if name not in DEFAULTS:
            raise InputError(f"Unknown option {name}. Those of pandapower that apply are {', '.join(DEFAULTS)}.")
        if name in ("delta", "switch_rx_ratio"):
            if not (isinstance(value, Real) and 0 <= float(value) < float("inf")):
                raise InputError(f"{name} is {value!r}, but must be a finite number, at least 0.")
        elif name in _WORDS:
            if (str(value).lower() if name == "trafo3w_losses" else value) not in _WORDS[name]:
                raise InputError(f"{name} is {value!r}, but must be one of {', '.join(map(repr, _WORDS[name]))}.")
        elif not isinstance(value, str | SupportsFloat):  # such as "auto"
            raise InputError(f"{name} is {value!r}, but must be True or False.")
    return options


def refuse_unmodelled(net: pandapowerNet, options: Mapping[str, Any], has_scenarios: bool) -> None:
    """Raise an `InputError` that names an element on which an option would act in a way that is not modelled."""
    if options["tdpf"]:
        _refuse(net, "line", flags(net.line, "tdpf", default=False), "tdpf", "would heat it by its current")
    if options["distributed_slack"]:
        _refuse_sharing(net)
    for element, column in (("gen", "p_mw"), ("sgen", "p_mw"), ("sgen", "q_mvar")):
        if options[option := f"enforce_{column[0]}_lims"]:
            table, value = net[element], numbers(net[element], column)
            is_outside = (value < numbers(table, f"min_{column}")) | (value > numbers(table, f"max_{column}"))
            _refuse(net, element, is_outside & ~controllable(table, element), option, f"would clip its {column}")
    if options["enforce_q_lims"] and not has_scenarios:
        _refuse(net, "gen", _is_fixed_with_q_limits(net), "enforce_q_lims", "would let go of its voltage at a Q limit")


def notes_on_q_limits(net: pandapowerNet, options: Mapping[str, Any]) -> list[str]:
    """Return a note on the fixed gens that may let go of their voltage in a scenario, but not in the net itself."""
    if not (options["enforce_q_lims"] and (chosen := _is_fixed_with_q_limits(net) & in_service(net.gen)).any()):
        return []
    gens = named("gen", net.gen.index[chosen])
    return [
        f"enforce_q_lims acts in the scenarios alone. In the net itself, vm_pu and the Q limits of {gens} both hold."
    ]


def _is_fixed_with_q_limits(net: pandapowerNet) -> np.ndarray:
    is_limited = (numbers(net.gen, "min_q_mvar") > -NO_LIMIT) | (numbers(net.gen, "max_q_mvar") < NO_LIMIT)
    is_limited |= flags(net.gen, "reactive_capability_curve", default=False)
    return is_limited & ~controllable(net.gen, "gen") & ~flags(net.gen, "slack", default=False)


def _refuse_sharing(net: pandapowerNet) -> None:
    """Raise unless set points exist with which a distributed slack gives any solution."""
    option, weights = "distributed_slack", {name: slack_weights(net, name) for name in ("ext_grid", "gen", "xward")}
    is_slack = flags(net.gen, "slack", default=False) & in_service(net.gen)
    several = in_service(net.ext_grid).sum() + is_slack.sum() > 1
    for element, slacks in (("ext_grid", in_service(net.ext_grid)), ("gen", is_slack)):
        _refuse(net, element, slacks & several, option, "would share the slack's power among them")
    _refuse(net, "xward", weights["xward"] != 0, option, "would move its power")
    if weights["gen"][~is_slack].any():
        _refuse(net, "gen", ~(weights["gen"] >= 0) | np.isinf(weights["gen"]), option, "would read its slack_weight")
        is_moved = (is_slack | (weights["gen"] > 0)) & ~controllable(net.gen, "gen")
        _refuse(net, "gen", is_moved, option, "would move its power though it is not controllable")
        has_share = np.isfinite(weights["ext_grid"]) & (weights["ext_grid"] > 0)
        _refuse(net, "ext_grid", ~has_share, option, "would hold its power at 0 for want of a slack_weight")


def slack_weights(net: pandapowerNet, element: str) -> Floats:
    """Return each element's share of a distributed slack, which is 0 if it is empty or out of service."""
    weights = numbers(net[element], "slack_weight")
    return np.where(in_service(net[element]) & ~np.isnan(weights), weights, 0.0)


def refuse_unmodelled_in_scenarios(net: pandapowerNet, options: Mapping[str, Any]) -> None:
    """Raise an `InputError` that names an element which would not keep its set points in a power flow."""
    if options["enforce_q_lims"]:
        has_curve = flags(net.gen, "reactive_capability_curve", default=False) & ~flags(net.gen, "slack", default=False)
        _refuse(net, "gen", has_curve, "enforce_q_lims", "would let go of its voltage on its capability curve")
    refuse_moving_loads(net, options)


def refuse_moving_loads(net: pandapowerNet, options: Mapping[str, Any]) -> None:
    """Raise an `InputError` that names a dispatched load whose power would change with a scenario, or with a tap."""
    moves = load_shares(net.load, options).any(axis=(0, 1)) & controllable(net.load, "load") & in_service(net.load)
    refuse(net.load, "load", moves, "a load that is both controllable and voltage-dependent cannot keep its power")


def _refuse(net: pandapowerNet, element: str, where: np.ndarray, option: str, effect: str) -> None:
    reason = (
        f"the option {option} {effect}, which is not modelled. Pass {option}=False, or take it out of user_pf_options"
    )
    refuse(net[element], element, where & in_service(net[element]), reason)
