"""Which of a net's controllers are part of the problem. A `ConstControl` only writes profiles, and is not."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.control import ConstControl

from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.idle_profiles import idle_profiles
from pp_opfbounds.adapters.pandapower.columns import controllable, in_service, numbers, remark
from pp_opfbounds.adapters.pandapower.elements import LOAD_LIKE
from pp_opfbounds.adapters.tap_controllers import refusal
from pp_opfbounds.arrays import Bools
from pp_opfbounds.errors import InputError

DER, TAP = "DERController", ("DiscreteTapControl", "ContinuousTapControl")
_SETTINGS = (
    *("element", "element_index", "q_model", "pqv_area", "saturate_sn_mva", "q_prio", "damping_coef", "sn_mva"),
    *("saturate_sn_mva_activated", "side", "vm_lower_pu", "vm_upper_pu", "vm_set_pu", "tol", "check_tap_bounds"),
)


def active(net: pandapowerNet, options: Mapping[str, Any], *kinds: str) -> list[tuple[int, Any]]:
    """Return the controllers that count, with their indices: all of them, or those of these classes of pandapower."""
    if not (options["run_control"] and len(net.get("controller", ()))):
        return []
    objects = net.controller["object"][in_service(net.controller)]
    return [
        (number, each)
        for number, each in objects.items()
        if (_kind(each) in kinds if kinds else type(each) is not ConstControl)
    ]


def check_controllers(net: pandapowerNet, options: Mapping[str, Any]) -> None:
    """Raise an `InputError` that names a controller which is not modelled, or does not fit the net."""
    driven, levels = Counter[tuple[str, int]](), set()
    for number, each in active(net, options):
        name, kind = f"controller {number}, a {type(each).__name__}", _kind(each)
        if kind not in (DER, *TAP):
            raise refusal(name, f"only pandapower's {DER}, {TAP[0]} and {TAP[1]} are modelled")
        if kind == DER and each.element not in LOAD_LIKE:
            raise refusal(name, f"it drives a {each.element}, which is not modelled")
        if kind == DER and not np.all(each.sn_mva > 0):
            raise refusal(name, "each element, in service or not, needs a positive sn_mva when the controller is made")
        if hasattr(each, "p_series_mw"):
            raise refusal(name, "it holds on to the P of a time series that it has run in. Make it anew")
        if not getattr(each, "initial_run", net.controller.at[number, "initial_run"]):
            raise refusal(name, "without initial_run, its first step may follow the results of an earlier power flow")
        levels.add(tuple(np.ravel(net.controller.at[number, "level"])))
        if len(levels) > 1:
            raise refusal(name, "pandapower would let it undo the work of those on another level. Give all one level")
        for label in np.ravel(each.element_index).tolist():
            driven[each.element, label] += 1
            if label not in net[each.element].index:
                raise refusal(name, f"there is no {each.element} {label}")
            if driven[each.element, label] > 1:
                raise refusal(name, f"another controller drives {each.element} {label} too")


def is_dispatched(net: pandapowerNet, options: Mapping[str, Any], element: str) -> Bools:
    """Return which elements have powers that are to be found: the controllable ones, and those that are driven."""
    table = net[element]
    labels = [label for _, each in active(net, options, DER) if each.element == element for label in each.element_index]
    is_driven = table.index.isin(labels) & (numbers(table, "scaling") != 0) if labels else False
    return controllable(table, element) | is_driven


def describe_controllers(net: pandapowerNet, options: Mapping[str, Any]) -> str:
    """Return the settings of the controllers that count, as text that survives saving and loading the net."""
    settings = ([_kind(each), *(getattr(each, name, None) for name in _SETTINGS)] for _, each in active(net, options))
    return "".join(map(_text, settings))


def _text(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray | pd.Series | pd.Index) and np.ndim(getattr(value, "T", [0])):
        return f"[{','.join(map(_text, value))}]"
    if value is None or isinstance(value, str):
        return str(value)
    if not hasattr(value, "__dict__"):
        return f"{float(value):.10g}"
    return type(value).__name__ + _text([item for item in sorted(vars(value).items()) if item[0] != "polygon"])


def _kind(controller: Any) -> str:
    """Return the name of a controller's class, if that is pandapower's. A subclass may do anything."""
    return type(controller).__name__ if type(controller).__module__.startswith("pandapower.") else ""


def controller_notes(net: pandapowerNet) -> Iterator[str]:
    if len(net.controller):
        table = net.controller[in_service(net.controller)]
        has_run = np.array([type(each) is not ConstControl or each.applied for each in table["object"]], bool)
        sentence = "runopp does not run {} itself; run_control and run_timeseries do."
        yield from remark(sentence, "controller", table.index[~has_run])


def refuse_idle_profiles(net: pandapowerNet) -> None:
    """Raise an `InputError` if a ConstControl feeds a profile into a set point that the OPF chooses."""
    for sentence in _idle_profiles(net):
        raise InputError(sentence)


def _idle_profiles(net: pandapowerNet) -> Iterator[str]:
    driven: dict[Key, list[int]] = {}
    for each in net.controller["object"][in_service(net.controller)] if len(net.controller) else ():
        if isinstance(each, ConstControl) and each.data_source is not None:
            driven.setdefault((each.element, each.variable), []).extend(np.ravel(each.element_index).tolist())
    unknown = {key: pd.DataFrame(np.nan, [0], net[key[0]].index.intersection(labels)) for key, labels in driven.items()}
    return idle_profiles(lambda key: pd.Series(numbers(net[key[0]], key[1]), net[key[0]].index), unknown)
