"""Limits that follow from the options that are left, and the options that those limits rule out."""

from dataclasses import replace

import numpy as np

from pp_opfbounds.arrays import Bools, Ints, pair_keys
from pp_opfbounds.problem.copies import Copies, CopyLimits
from pp_opfbounds.problem.feeding import fed_flows, with_fed_voltages
from pp_opfbounds.problem.graphs import islands
from pp_opfbounds.problem.limits import Limits, Quantity
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.propagation import drawn_power, narrow_angle
from pp_opfbounds.problem.unlimited import UnlimitedUnits
from pp_opfbounds.rounding import Interval


def with_options(network: Network, limits: Limits, possible: Bools) -> Limits:
    """Return the limits with only those of the possible options left that can be part of a setting that counts."""
    choices, possible = network.topology.choices, network.topology.narrowed(possible & limits.possible)
    if not possible.any():
        return limits.emptied()
    is_settled = possible & (choices.sum(possible) == 1)[choices.choice]
    limits = replace(limits, option=Interval(is_settled, possible))

    variants = choices.variants[is_settled[choices.variants.option]]
    pair, stated = network.pair_of_branch[variants.branch], Interval(variants.ports.angle_min, variants.ports.angle_max)
    arc = Interval.where(network.backward[variants.branch], -stated, stated) - network.pairs.shift[pair]
    angle = narrow_angle(limits.angle[pair], arc, stated.width < 2 * np.pi)
    return limits.narrowed(Quantity.ANGLE, pair, angle)


def copy_limits(network: Network, limits: Limits) -> CopyLimits:
    """Return the limits of the options in question, for the network that `limits` give."""
    copies = network.remembered("copies", limits, lambda: Copies(network, network.options_in_question(limits)))
    return CopyLimits(copies, limits, fed_flows(copies, limits))


def within_options(network: Network, limits: Limits) -> Limits:
    """Narrow the limits to what some option of each choice allows."""
    limits = with_options(network, limits, limits.possible)
    if limits.empty or not network.options_in_question(limits).any():
        return limits
    network = network.given(limits)
    found = copy_limits(network, limits)
    copies, inner, is_left = found.copies, found.limits, found.copies.options & ~found.is_refuted
    count = copies.choices.sum(is_left)

    def hulls(option: Ints, element: Ints, values: Interval, total: int) -> tuple[Ints, Interval]:
        """Return the elements for which all options of some choice have a value, and the hull of those values."""
        kept = is_left[option]
        keys, group = np.unique(
            pair_keys(copies.choices.choice[option[kept]], element[kept], total), return_inverse=True
        )
        is_complete = np.bincount(group, minlength=len(keys)) == count[keys // total]
        return keys[is_complete] % total, values[kept].hull_by(group, len(keys))[is_complete]

    places = np.r_[copies.end, copies.end + len(network.ends)]
    limits = limits.narrowed(Quantity.FLOW, *hulls(np.tile(copies.end_option, 2), places, found.flow, len(limits.flow)))
    nodes = copies.node_option, copies.node_bus, inner.vm[copies.node_copy]
    limits = limits.narrowed(Quantity.VM, *hulls(*nodes, network.bus_count))
    ratio = copies.converted_ratio(inner.ratio, copies.network.pairs.tap, network.pairs.tap[copies.outer_pair])
    limits = limits.narrowed(Quantity.RATIO, *hulls(copies.pair_option, copies.outer_pair, ratio, len(network.pairs)))
    pair, arc = hulls(copies.pair_option, copies.outer_pair, copies.angle_to_outer(inner.angle), len(network.pairs))
    limits = limits.narrowed(Quantity.ANGLE, pair, narrow_angle(limits.angle[pair], arc, arc.width < 2 * np.pi))
    if copies.choices.is_radial and not limits.empty:
        limits = with_fed_voltages(found, limits)
    return with_options(network, limits, ~found.is_refuted)


def with_bounded_switch_flows(network: Network, limits: Limits) -> Limits:
    """Bound the flows through ideal switches by all else that enters the buses which they can join.

    Round a loop of such switches any current may circle, so the flows are taken to follow a spanning tree. Each then
    carries what enters on one side of it, which can be the side without the bus whose injection has no limit.
    """
    case, ends, count = network.case, network.ends, network.bus_count
    assert case.choices is not None
    branch = np.unique(case.choices.variants.branch[case.choices.variants.is_ideal])
    ideal = np.isin(np.arange(len(limits.flow)) % max(len(case.branches), 1), branch)
    if not len(branch):
        return limits
    terms = Interval.concatenate([limits.flow[~ideal], limits.output, drawn_power(network, limits)])
    at_end, at_unit = (np.r_[buses, buses + count] for buses in (ends.bus, case.units.bus))
    size = abs(terms).sum_by(np.r_[at_end[~ideal], at_unit, np.arange(2 * count)], 2 * count).hi
    group = islands(count, *case.branches.ends[:, branch])
    group, is_unlimited = np.r_[group, group + count], np.isinf(size)
    is_ambiguous = (np.bincount(group, is_unlimited, 2 * count) > 1)[group] & is_unlimited
    if is_ambiguous.any():
        outputs = np.flatnonzero(is_ambiguous[at_unit] & np.isinf(limits.output.width))
        raise UnlimitedUnits((outputs % len(case.units)).tolist(), is_coupled=True)
    most = Interval.of(np.where(is_unlimited, 0.0, size)).sum_by(group, 2 * count).hi[group[at_end[ideal]]]
    return limits.narrowed(Quantity.FLOW, np.flatnonzero(ideal), Interval.around_zero(most))
