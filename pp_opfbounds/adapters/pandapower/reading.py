"""Reads a net as a `Source`."""

import warnings
from numbers import Real
from typing import Any, SupportsFloat

from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.adapters.pandapower import internals
from pp_opfbounds.adapters.pandapower.meanings import layout_of
from pp_opfbounds.adapters.pandapower.missing import naming_what_is_missing
from pp_opfbounds.adapters.pandapower.notes import ignored_elements
from pp_opfbounds.adapters.pandapower.source import NetSource
from pp_opfbounds.adapters.source import check_reading_options
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import FlowLimit
from pp_opfbounds.questions.layout import Layout
from pp_opfbounds.questions.question import PLAIN, Question

RUNOPP_OPTIONS = tuple(internals.DEFAULT_OPTIONS)
"""The options of `runopp` that change its problem."""


def read_net(
    net: pandapowerNet,
    flow_limit: FlowLimit | None = None,
    costs: str = "runopp",
    question: Question = PLAIN,
    **options: Any,
) -> NetSource:
    """Return the problem that `runopp(net, **options)` solves. The net stays as it is.

    Options not given are those of the net's last calculation if that was an AC OPF, else the defaults.
    """
    options = internals.DEFAULT_OPTIONS | internals.last_runopp_options(net) | options
    _check_options(options)
    check_reading_options(flow_limit, costs)
    with naming_what_is_missing(net):
        if question.layout:
            question.layout.require_same_net(layout_of(net))
        source = NetSource(net, flow_limit or "current", options, costs == "as_written", question)
    for sentence in ignored_elements(net):
        warnings.warn(sentence, stacklevel=2)
    return source


def read_net_layout(net: pandapowerNet) -> Layout:
    with naming_what_is_missing(net):
        return layout_of(net)


def _check_options(options: dict[str, Any]) -> None:
    for name, value in options.items():
        if name not in RUNOPP_OPTIONS:
            raise InputError(
                f"Unknown option {name}. Those of pandapower's runopp that apply are {', '.join(RUNOPP_OPTIONS)}."
            )
        if name in ("delta", "switch_rx_ratio"):
            if not (isinstance(value, Real) and 0 <= float(value) < float("inf")):
                raise InputError(f"{name} is {value!r}, but must be a finite number, at least 0.")
        elif name == "trafo3w_losses" and str(value).lower() not in (*internals.WINDINGS, "star"):
            raise InputError(f'trafo3w_losses is {value!r}, but must be "hv", "mv", "lv" or "star".')
        elif not isinstance(value, str | SupportsFloat):  # pandapower takes a word such as "auto" for True
            raise InputError(f"{name} is {value!r}, but must be True or False.")
