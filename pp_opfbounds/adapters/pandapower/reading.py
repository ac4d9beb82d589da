"""Reads a net as a `Source`."""

from typing import Any

from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.adapters.pandapower.missing import naming_what_is_missing
from pp_opfbounds.adapters.pandapower.options import options_for
from pp_opfbounds.adapters.pandapower.result_terms import layout_of
from pp_opfbounds.adapters.pandapower.source import NetSource
from pp_opfbounds.problem.case import FlowLimit
from pp_opfbounds.questions.layout import Layout
from pp_opfbounds.questions.question import PLAIN, Question


def read_net(
    net: pandapowerNet, flow_limit: FlowLimit | None = None, question: Question = PLAIN, **options: Any
) -> NetSource:
    """Return the problem that the net states: the grid that `runpp` solves, with the limits and costs of its tables."""
    options = options_for(net, options)
    with naming_what_is_missing(net):
        if question.layout:
            question.layout.require_same_net(layout_of(net))
        return NetSource(net, flow_limit or "current", options, question)


def read_net_layout(net: pandapowerNet) -> Layout:
    with naming_what_is_missing(net):
        return layout_of(net)
