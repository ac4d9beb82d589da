"""What a radial setting implies: a link carries at least what the buses behind it draw, and so voltages rise little.

Nothing here assumes that loads draw power. Plants, cables and shunts count with the most that they can give.
"""

import numpy as np

from pp_opfbounds.arrays import Floats
from pp_opfbounds.problem.case import Branches
from pp_opfbounds.problem.copies import Copies, CopyLimits
from pp_opfbounds.problem.limits import Limits, Quantity
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.ports import Ports
from pp_opfbounds.problem.propagation import drawn_power
from pp_opfbounds.problem.topology import ROOT
from pp_opfbounds.rounding import Ball, Interval

_ROUNDING = 1e-14
"""Each step along a path adds this to |V|^2, which covers the rounding of its product and its sum."""


def fed_flows(copies: Copies, limits: Limits) -> Interval:
    """Return limits on the P into the variants' ends, and then on the Q, by the directions in which they feed."""
    variants, topology = copies.variants, copies.outer.topology
    most = np.full((2, len(copies.end)), np.inf)
    if copies.choices.is_radial:
        state = np.full(len(copies.choices.variants), -1)
        state[topology.switched] = topology.state_of_switched
        state = state[copies.variant]
        is_alone = np.bincount(state + 1, variants.joins)[state + 1] == 1
        is_fed = ((variants.ports.ends == variants.fed_bus) & is_alone & variants.joins & (state >= 0)).ravel()
        by_bus = _least_draw(copies.outer, limits)
        for half, draws in enumerate(by_bus):
            own = Interval.of(draws).sum_by(topology.zone, topology.zone_count).lo
            behind = Interval.of(np.maximum(own, 0.0)) + _total(np.minimum(own, 0.0)[topology.needs_supply])
            most[half, is_fed] = -behind.lo[topology.zone[variants.ports.ends.ravel()[is_fed]]]
    return Interval(np.full(most.size, -np.inf), most.ravel())


def with_fed_voltages(found: CopyLimits, limits: Limits) -> Limits:
    """Bound each voltage by the highest that any path from a slack can bring."""
    copies, network = found.copies, found.copies.outer
    topology, branches, is_left = network.topology, network.case.branches, ~found.is_refuted
    fed_bus = np.tile(copies.variants.fed_bus, 2)
    buses, others = copies.variants.ports.ends.ravel(), copies.variants.ports.ends[::-1].ravel()
    gain, rise = np.ones(len(buses)), np.zeros(len(buses))
    end, *steps = copies.ports.steps(found.limits.flow)
    gain[copies.coupled_ends] = np.inf
    gain[copies.coupled_ends[end]], rise[copies.coupled_ends[end]] = steps
    feeds = (buses == fed_bus) & is_left[copies.end_option] & np.tile(copies.variants.joins, 2)
    is_floating = feeds & copies.is_open_end

    # A branch that is there in any case feeds one way or the other, unless it lies on a loop.
    is_fixed = branches.is_coupled & (branches.from_bus != branches.to_bus)
    draws = [_total(np.minimum(each, 0.0)[topology.zone != ROOT]).lo for each in _least_draw(network, limits)]
    least = Interval(np.full(len(limits.flow), -np.inf), -np.repeat(draws, len(network.ends)))
    end, *steps = Ports(network).steps(limits.flow & least)
    child, parent = np.r_[buses[feeds], network.ends.bus[end]], np.r_[others[feeds], network.ends.other_bus[end]]
    gain, rise = np.r_[gain[feeds], steps[0]], np.r_[rise[feeds], steps[1]]

    # Where that argument fails, a zone's buses keep their limits, and paths may start from them.
    zone, count = topology.zone, topology.zone_count
    is_switched = np.isin(np.arange(len(branches)), copies.choices.variants.branch[topology.switched])
    inside = ~is_switched & (branches.from_bus != branches.to_bus)
    is_tree = np.bincount(zone[branches.from_bus], inside, count) == np.bincount(zone, minlength=count) - 1
    is_clear = is_tree & topology.needs_supply
    is_clear[zone[branches.from_bus[inside & ~is_fixed]]] = is_clear[zone[buses[is_floating]]] = False
    is_clear[zone[_with_unusual_feed(copies, limits)]] = False
    highest = limits.vm.square().hi
    reached = np.where(is_clear[zone], -np.inf, highest)
    for _ in range(np.count_nonzero(is_clear[zone])):
        before = reached.copy()
        with np.errstate(invalid="ignore"):
            np.fmax.at(reached, child, np.minimum(before[parent] * gain + rise + _ROUNDING, highest[child]))
        if (reached == before).all():
            break
    vm_max = Interval.of(np.where(np.isfinite(reached), reached, highest)).sqrt().hi
    return limits.narrowed(Quantity.VM, np.arange(len(zone)), Interval(np.zeros(len(zone)), vm_max))


def _with_unusual_feed(copies: Copies, limits: Limits) -> np.ndarray:
    """Return the buses that a settled link feeds otherwise than through a single branch."""
    topology, variants = copies.outer.topology, copies.choices.variants
    switched = topology.switched
    is_plain = (
        np.bincount(topology.state_of_switched, variants.joins[switched] * (2 - variants.ports.is_coupled[switched]))
        == 1
    )
    is_settled = (limits.possible & ~copies.options)[topology.state_option]
    return topology.fed_bus[topology.is_link & is_settled & ~is_plain]


def _least_draw(network: Network, limits: Limits) -> Floats:
    """Return the least P and Q that each bus takes with its share of its branches' losses, in shape (2, buses)."""
    case, count = network.whole.case, network.bus_count
    assert case.choices is not None
    variants = case.choices.variants[limits.possible[case.choices.variants.option]]
    fixed, by_variant = _least_losses(case.branches, limits), _least_losses(variants.ports, limits)
    by_slot = np.zeros((2, 2, len(case.branches)))
    np.minimum.at(by_slot.T, variants.branch, by_variant.T)
    terms = Interval.concatenate([drawn_power(network, limits), -limits.output, Interval.of((fixed + by_slot).ravel())])
    at = [np.r_[buses, buses + count] for buses in (np.arange(count), case.units.bus, case.branches.ends.ravel())]
    return terms.sum_by(np.concatenate(at), 2 * count).lo.reshape(2, -1)


def _least_losses(ports: Branches, limits: Limits) -> Floats:
    """Return a term for each end, for P and for Q, in shape (2, 2, branches). Both ends' sum is at most the loss.

    The loss is a Hermitian form in the two voltages, whose mixed term is at most a mean of their squares.
    """
    w, parts = limits.vm.square()[ports.ends], []
    for rotation in (1.0, 1j):
        own = Ball(np.array([ports.yff, ports.ytt]) * rotation).real
        mixed = abs(Ball(ports.yft * rotation) + (ports.ytf * rotation).conj()) * 0.5
        shares = Ball.where(np.array([[True], [False]]), mixed / ports.ratio, mixed * ports.ratio)
        parts.append((w * (own - shares)).lo)
    return np.array(parts)


def _total(values: Floats) -> Interval:
    return Interval.of(values).sum_by(np.zeros(len(values), np.intp), 1)[0]
