"""A case's first limits, and limits on flows carried through the grid. On a tree they settle from the leaves inward."""

from dataclasses import replace

import numpy as np

from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.option_propagation import with_bounded_switch_flows, with_options, within_options
from pp_opfbounds.problem.ports import Ports
from pp_opfbounds.problem.propagation import balance, conserved, injection_of, propagate, stated_limits
from pp_opfbounds.problem.unlimited import bound_unlimited_outputs
from pp_opfbounds.rounding import Interval

_SETTLED = 0.05
"""A pass that takes less than this share off every range is the last."""
_MOST_PASSES = 200
"""Propagation ends after this many passes, settled or not. Each carries the limits one branch further."""
_MOST_OPTION_PASSES = 4
"""With choices, narrowing the options and propagating the flows alternate at most this many times."""
_NEGLIGIBLE = 1e-6
"""A range that shrinks by less than this share of the total demand counts as settled, however narrow it is."""


def initial_limits(network: Network, demand: Interval | None = None) -> Limits:
    """Return the case's own limits, completed from its ratings and its balance where it states none."""
    limits = stated_limits(network, demand)
    limits = balance(network, propagate(network, limits, rated=~limits.acute))
    if network.case.choices and not limits.empty:
        limits = within_options(network, with_options(network, limits, network.topology.without_cuts()))
        limits = balance(network.given(limits), limits)
        limits = limits if limits.empty else conserved(network, with_bounded_switch_flows(network, limits))
    if np.isfinite(limits.output.width).all() or limits.empty:
        return limits
    limits = balance(network, limits)  # a DC line's bounded end has just bounded its other end
    return replace(limits, output=bound_unlimited_outputs(network.case, limits.output, injection_of(network, limits)))


def propagate_flows(network: Network, limits: Limits) -> Limits:
    """Carry the limits on flows across branches and through buses until they settle."""
    if network.case.choices is None:
        return _through_branches(network, limits)
    for _ in range(_MOST_OPTION_PASSES):
        before = limits
        if not limits.empty:
            limits = within_options(network, limits)
        limits = _through_branches(network.given(limits), limits)
        if limits.empty or (_is_settled(network, before, limits) and (limits.possible == before.possible).all()):
            break
    return limits


def _through_branches(network: Network, limits: Limits) -> Limits:
    limits, ports = balance(network, propagate(network, limits)), Ports(network)
    for _ in range(_MOST_PASSES):
        if limits.empty:
            return limits
        before, limits = limits, conserved(network, ports.across(limits))
        if _is_settled(network, before, limits):
            break
    return limits if limits.empty else propagate(network, ports.with_drops(limits))


def _is_settled(network: Network, before: Limits, after: Limits) -> bool:
    return bool(
        (after.flow.width + _NEGLIGIBLE * network.case.typical_power >= (1 - _SETTLED) * before.flow.width).all()
    )
