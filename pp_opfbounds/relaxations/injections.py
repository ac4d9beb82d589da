"""Limits on the current that a bus injects, through |I|^2 |V|^2 = |S|^2.

A semidefinite block over a bus and its neighbours only keeps |I|^2 from being too small. At a load, where S is
known, these rows keep it from being too large as well, which leaves a relaxed solution little room to differ
from a true one there.
"""

import numpy as np

from pp_opfbounds.arrays import Ints, expand_ranges
from pp_opfbounds.conic.expr import Expr
from pp_opfbounds.relaxations.circles import circle_ceilings, heed_circles
from pp_opfbounds.relaxations.flows import add_ceiling, planes_under
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.relaxations.products import VoltageProducts
from pp_opfbounds.rounding import Ball, Interval

SLACK = 1e-6
"""A ceiling is raised by this. Else, at a bus that injects nothing, it would leave the semidefinite cone no
interior."""


def add_injection_limits(model: Model, products: VoltageProducts, buses: Ints) -> None:
    """Add a ceiling on the current that each of these buses injects. The cover must link all its neighbours."""
    buses = buses[model.limits.vm.lo[buses] > 0]
    ends, shunt = model.network.ends, model.network.case.buses.shunt
    place = np.full(model.network.bus_count, -1)
    place[buses] = np.arange(len(buses))
    star = np.concatenate([place[ends.bus], place[ends.bus], place[buses]])
    order = np.argsort(star, kind="stable")[np.count_nonzero(star < 0) :]
    star = star[order]
    node = np.concatenate([ends.bus, ends.other_bus, buses])[order]
    admittance = np.concatenate([ends.own_admittance, ends.other_admittance, shunt[buses]])[order]
    sizes = np.bincount(star, minlength=len(buses))
    b, a = expand_ranges((np.cumsum(sizes) - sizes)[star], sizes[star])
    current = products.weighted_sums(
        node[a], node[b], Ball(admittance[a]) * admittance[b].conj(), star[a], len(buses)
    ).real
    add_injection_ceilings(model, current, buses)


def add_injection_ceilings(model: Model, current: Expr, buses: Ints) -> None:
    """Limit these buses' |I|^2 by the ranges of their power and, if the model heeds them, by their units' circles."""
    power, ranges = injected_power(model, buses)
    add_ceiling(model, current, power, ranges, SLACK, buses)
    if model.has(heed_circles):
        chosen, ceiling, most = circle_ceilings(model, power, buses)
        w_box, box = model.limits.vm.square()[buses[chosen]], model.ceilings[-1].current[chosen]
        box = Interval(box.lo, np.minimum(box.hi, (Interval.of(most).square() / w_box).hi))
        for plane in planes_under(current[chosen], box, model.w[buses[chosen]], w_box):
            model.add(plane <= ceiling + SLACK)


def injected_power(model: Model, buses: Ints) -> tuple[Expr, tuple[Interval, Interval]]:
    """Return the power that goes with the current of each of these buses, and the ranges of its P and its Q."""
    injection, box, ends = model.injection[buses], model.box, model.network.ends
    p, q = injection.real.range(box), injection.imag.range(box)
    if model.options:  # the current is that of the other branches, so a slot's flow counts as demand
        is_slot, flow = np.tile(model.network.is_slot, 2), model.limits.flow
        at, count = ends.bus[is_slot], model.network.bus_count
        injection = injection - model.flow[is_slot].sum_by(at, count)[buses]
        p, q = (
            box - flow[first + np.flatnonzero(is_slot)].sum_by(at, count)[buses]
            for box, first in ((p, 0), (q, len(ends)))
        )
    return injection, (p, q)
