"""From a net, or a JSON file, to a source."""

import os
import warnings
from numbers import Real
from typing import Any, get_args

import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.file_io import from_json_string

from pp_opfbounds.adapters.pandapower import internals
from pp_opfbounds.adapters.pandapower.notes import ignored_elements
from pp_opfbounds.adapters.pandapower.source import NetSource
from pp_opfbounds.adapters.pandapower.validation import REQUIRED
from pp_opfbounds.adapters.text import read_text
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import FlowLimit

RUNOPP_OPTIONS = tuple(internals.DEFAULT_OPTIONS)
"""The options of `runopp` that change its problem."""


def read_net(net: pandapowerNet, flow_limit: FlowLimit | None = None, **options: Any) -> NetSource:
    """The problem that `runopp(net, **options)` solves. The net stays as it is.

    Options not given are those of the net's last calculation if that was an AC OPF, else the defaults.
    """
    if flow_limit not in (None, *get_args(FlowLimit)):
        raise InputError(f'flow_limit is {flow_limit!r}, but must be "current" or "apparent".')
    options = internals.DEFAULT_OPTIONS | internals.last_runopp_options(net) | options
    _check_options(options)
    source = NetSource(net, flow_limit or "current", options)
    for sentence in ignored_elements(net):
        warnings.warn(sentence, stacklevel=2)
    return source


def load_json(path: str | os.PathLike[str]) -> pandapowerNet:
    """A net saved by `pandapower.to_json`, in any common text encoding."""
    text = read_text(path)
    try:
        with internals.silence():
            net = from_json_string(text, convert=True)
    except Exception as error:  # pandapower's decoder passes on whatever its input provokes.
        raise InputError(f"{path} is not a pandapower net: {error}") from error
    if not (isinstance(net, pandapowerNet) and all(isinstance(net.get(name), pd.DataFrame) for name in REQUIRED)):
        raise InputError(f"{path} is not a pandapower net.")
    return net


def _check_options(options: dict[str, Any]) -> None:
    for name, value in options.items():
        if name not in RUNOPP_OPTIONS:
            raise InputError(f"Unknown option {name}. Those of runopp that apply are {', '.join(RUNOPP_OPTIONS)}.")
        if name in ("delta", "switch_rx_ratio"):
            if not (isinstance(value, Real) and 0 <= float(value) < float("inf")):
                raise InputError(f"{name} is {value!r}, but must be a finite number, at least 0.")
        elif name == "trafo3w_losses" and str(value).lower() not in (*internals.WINDINGS, "star"):
            raise InputError(f'trafo3w_losses is {value!r}, but must be "hv", "mv", "lv" or "star".')
