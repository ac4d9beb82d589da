"""Which limits stand between a relaxed point and a true one."""

import numpy as np

from pp_opfbounds.ac.check import TOLERANCE
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.problem.limits import Quantity
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.solving import Relaxed
from pp_opfbounds.rounding import Interval

QUANTITIES = (Quantity.FLOW, Quantity.VM, Quantity.OUTPUT, Quantity.ANGLE)
Shares = dict[Quantity, Floats]

_PRICED = 3.0
"""The shares that the duals give count this many times as much as those from looseness."""
_OF_NONCONVEX_COSTS = 4 * (1 + _PRICED)
"""What a secant takes off a cost counts this much, which puts it first: one split removes three quarters of it."""
_LEAST_PRICED = 1e-3
"""If the duals explain less than this share of the gap, they are taken for noise."""
_WIDTH_WEIGHT = 0.05
"""A flow at one end of its range still gets this share of its squared width as room, since a split may move it."""


def per_bus(network: Network, per_pair: Floats) -> Floats:
    """Return the sum, at each bus, of the values of its pairs."""
    ends = np.concatenate([network.pairs.from_bus, network.pairs.to_bus])
    return np.bincount(ends, np.tile(per_pair, 2), network.bus_count).astype(float)


def blame(relaxed: Relaxed, goal: float) -> Shares:
    """Return each limit's share of the gap up to `goal`. Of parallel branches one stands for all, at its from end."""
    gap = max(min(goal - relaxed.bound, abs(relaxed.bound) + 1.0), 1e-12)
    loose, priced = _by_looseness(relaxed), _by_prices(relaxed)
    total = sum(each.sum() for each in priced.values()) + _LEAST_PRICED * gap
    shares = {quantity: loose[quantity] + _PRICED * priced[quantity] / total for quantity in QUANTITIES}
    shares[Quantity.OUTPUT] += _OF_NONCONVEX_COSTS * _underpriced(relaxed) / gap
    for quantity, is_off in zip((Quantity.OUTPUT, Quantity.VM), _is_off_its_curve(relaxed), strict=True):
        shares[quantity] += (1 + _PRICED) * is_off
    shares[Quantity.ANGLE] += (1 + _PRICED) * _is_off_its_arc(relaxed)
    return shares


def _nothing(relaxed: Relaxed) -> Shares:
    return {quantity: np.zeros(len(relaxed.model.limits[quantity])) for quantity in QUANTITIES}


def _leaders(network: Network) -> Ints:
    """Return, for each branch, the first branch of its pair."""
    _, first, pair = np.unique(network.pair_of_branch, return_index=True, return_inverse=True)
    return first[pair]


def _room(value: Floats, box: Interval) -> Floats:
    """Return how far the secant over the box lies above the square, at this value."""
    return np.maximum((value - box.lo) * (box.hi - value), 0.0)


def _by_looseness(relaxed: Relaxed) -> Shares:
    """Split each pair's invented losses among the ranges of P, Q and |V| by how much each leaves of them."""
    model, network, limits, shares = relaxed.model, relaxed.model.network, relaxed.model.limits, _nothing(relaxed)
    branch = np.unique(_leaders(network))
    pair, bus, flow = (
        network.pair_of_branch[branch],
        network.ends.bus[branch],
        model.flow.value(relaxed.answer.x)[branch],
    )
    looseness = relaxed.looseness / (relaxed.looseness.sum() or 1.0)
    # Where nothing is loose the fault is in a cycle or in the solve, and the widest ranges go first.
    loose = looseness[pair] + 1e-9 * network.proper[pair]
    places = np.array([branch, len(network.ends) + branch])
    box = limits.flow[places]
    by_flow = _room(np.array([flow.real, flow.imag]), box) + _WIDTH_WEIGHT * box.width**2
    by_voltage = (limits.vm.width[bus] * box.magnitude.max(axis=0)) ** 2 + (limits.vm.lo[bus] == 0) * by_flow.sum(
        axis=0
    )
    share = loose / (by_flow.sum(axis=0) + by_voltage + 1e-300)
    shares[Quantity.FLOW][places] = share * by_flow
    np.add.at(shares[Quantity.VM], bus, share * by_voltage)
    # Two reference buses form a pair without a branch, whose angle is fixed.
    unbranched = np.delete(np.arange(len(network.pairs)), pair)
    for end in (network.pairs.from_bus[unbranched], network.pairs.to_bus[unbranched]):
        np.add.at(shares[Quantity.VM], end, looseness[unbranched] * limits.vm.width[end])
    return shares


def _by_prices(relaxed: Relaxed) -> Shares:
    """Return what the room under each ceiling, and each secant of |V|^2, takes off the bound, to first order."""
    model, network, limits, shares = relaxed.model, relaxed.model.network, relaxed.model.limits, _nothing(relaxed)
    x, units = relaxed.answer.x, network.case.units
    duals = np.abs(np.nan_to_num(relaxed.answer.duals, posinf=0.0, neginf=0.0))
    if model.magnitudes:
        buses, vm, secants = model.magnitudes
        shares[Quantity.VM][buses] += duals[secants] * _room(vm.value(x), limits.vm[buses])
    for ceiling in model.ceilings:
        first, second = duals[ceiling.rows]
        price, power = first + second * (ceiling.rows[0] != ceiling.rows[1]), ceiling.power.value(x)
        w, w_box = model.w.value(x)[ceiling.buses], limits.vm.square()[ceiling.buses]
        under_planes = np.minimum(w - w_box.lo, w_box.hi - w).clip(0.0) * ceiling.current.width / 2
        np.add.at(shares[Quantity.VM], ceiling.buses, price * under_planes)
        for half, (value, box) in enumerate(((power.real, ceiling.p), (power.imag, ceiling.q))):
            worth = price * _room(value, box)
            if ceiling.branches is not None:
                np.add.at(shares[Quantity.FLOW], half * len(network.ends) + _leaders(network)[ceiling.branches], worth)
            else:
                own = half * len(units) + np.arange(len(units))
                per_width = np.bincount(ceiling.buses, worth / (box.width + 1e-300), network.bus_count)
                shares[Quantity.OUTPUT][own] += per_width[units.bus] * limits.output.width[own]
    return shares


def _underpriced(relaxed: Relaxed) -> Floats:
    """Return what the model lacks of each output's cost, where that is not convex."""
    model, x, costs = relaxed.model, relaxed.answer.x, relaxed.model.network.case.costs
    nonconvex = (costs.polynomial[:, 2] < 0) | costs.polynomial[:, 3:].any(axis=1)
    nonconvex[costs.curves.x] = True
    return np.where(
        nonconvex, np.maximum(costs.per_output(model.output.value(x)) - model.output_cost.value(x), 0.0), 0.0
    )


def _is_off_its_curve(relaxed: Relaxed) -> tuple[Bools, Bools]:
    """Return the outputs, and the voltages, that are the x of a curve on which the relaxed point does not lie."""
    model, case = relaxed.model, relaxed.model.network.case
    output, vm = model.output.value(relaxed.answer.x), np.sqrt(abs(model.w.value(relaxed.answer.x)))
    distances = case.curves.distances(operands := case.curve_operands(output, vm))
    nearest = case.curves.nearest(distances)
    is_off = np.isin(np.arange(len(operands)), case.curves.x[nearest[distances[nearest] > TOLERANCE]])
    return is_off[: len(output)], np.isin(np.arange(len(vm)), case.units.bus[is_off[len(output) :]])


def _is_off_its_arc(relaxed: Relaxed) -> Bools:
    """Return the pairs whose angle lies outside limits that span more than half a turn. No row holds them there."""
    arc, product = relaxed.model.limits.angle, relaxed.model.pairs.product.value(relaxed.answer.x)
    return np.abs(np.angle(product * np.exp(-1j * arc.mid))) > np.maximum(arc.width, np.pi) / 2 + 1e-6
