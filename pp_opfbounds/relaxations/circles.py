"""Limits P^2 + Q^2 <= r^2 on single units, such as an inverter's rating, and what they leave of a bus's injection."""

import numpy as np

from pp_opfbounds.arrays import Floats, Ints, pair_keys
from pp_opfbounds.conic.expr import Expr
from pp_opfbounds.problem.rows import Operand
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.rounding import Ball, Interval


def heed_circles(model: Model) -> Floats:
    """Return each unit's r, or infinity. With this part before them, the injection limits use the circles.

    Proof files have no such fact.
    """
    rows, radius = model.network.case.rows, np.full(len(model.network.case.units), np.inf)
    sums, inner = rows.sums, rows.sums.inner
    is_square = inner.lone_terms & ((sums.power == 2) & (inner.constant == 0))[inner.entry]
    # Other bends than maxima are not negative, so they only shrink the circle.
    is_plain = (sums.linear.term_counts == 0) & (np.bincount(sums.entry, sums.power < 1, len(rows)) == 0)
    p, q = (np.flatnonzero(is_square & (inner.operand == each)) for each in (Operand.P, Operand.Q))
    keys = [pair_keys(sums.entry[inner.entry[each]], inner.element[each], len(radius)) for each in (p, q)]
    shared, of_p, of_q = np.intersect1d(keys[0], keys[1], return_indices=True)
    (row, unit), terms = np.divmod(shared, max(len(radius), 1)), np.array([p[of_p], q[of_q]])
    least = (Interval.of(inner.weight[terms]).square() * sums.weight[inner.entry[terms]]).lo.min(axis=0)
    room = (Interval.of(rows.row_max[row]) - sums.linear.constant[row]).hi
    kept = is_plain[row] & (least > 0) & np.isfinite(room) & (room >= 0)
    np.minimum.at(radius, unit[kept], (Interval.of(room[kept]) / least[kept]).sqrt().hi)
    return radius


def circle_ceilings(model: Model, power: Expr, buses: Ints) -> tuple[Ints, Expr, Floats]:
    """Return which of these buses have units with circles, and for those a linear bound on |S|^2, and the most |S|.

    S is those units' output plus a rest, so it lies in a disc around the middle of the rest's range.
    """
    radius, at = model.include(heed_circles), model.network.case.units.bus
    units = np.flatnonzero(np.isfinite(radius) & np.isin(at, buses))
    own, place = np.unique(at[units], return_inverse=True)
    order = np.argsort(buses)
    chosen = order[np.searchsorted(buses, own, sorter=order)]
    output = (model.output[units] + 1j * model.output[len(radius) + units]).sum_by(place, len(own))
    rest = (power[chosen] - output).merged()
    p, q = rest.real.range(model.box).ball(), rest.imag.range(model.box).ball()
    reach = Interval.of(radius[units]).sum_by(place, len(own)) + _length(p.radius, q.radius)
    middle = _length(p.mid, q.mid)
    ceiling = power.real[chosen] * (2 * p.mid) + power.imag[chosen] * (2 * q.mid)
    return chosen, ceiling + Ball((reach.square() - middle.square()).hi), (reach + middle).hi


def _length(x: Floats, y: Floats) -> Interval:
    return (Interval.of(x).square() + Interval.of(y).square()).sqrt()
