"""Limits on a current from the ranges of its power, through |I|^2 |V|^2 = P^2 + Q^2.

The cones only keep |I|^2 from being too small, so a relaxed solution can invent losses. These rows keep it from being
too large, by as little as the ranges allow.
"""

import numpy as np

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.conic.expr import Expr
from pp_opfbounds.relaxations.envelopes import secant
from pp_opfbounds.relaxations.pair_model import Ceiling, PairModel
from pp_opfbounds.rounding import Interval

_SLACK = 1e-6
"""A ceiling is raised by this share of its current's range, so that the cone of an idle branch keeps an interior."""
_LEAST_WIDTH = 1e-6
"""If P and Q have narrower ranges, the second plane all but repeats the first, and is left out."""
_WIDEST = 1.9
"""A branch gets cuts if the range of its P or Q is narrower than this multiple of its rating. The rating alone gives
2."""


def planes_under(current: Expr, current_box: Interval, w: Expr, w_box: Interval) -> tuple[Expr, Expr]:
    """Return McCormick's two planes under |I|^2 |V|^2."""
    return current * w_box.lo + (w - w_box.lo) * current_box.lo, current * w_box.hi + (w - w_box.hi) * current_box.hi


def add_ceiling(
    model: PairModel,
    current: Expr,
    power: Expr,
    ranges: tuple[Interval, Interval],
    slack: Floats | float,
    buses: Ints,
    branches: Ints | None = None,
) -> None:
    """Limit |I|^2 from above: the planes under |I|^2 |V|^2 lie below the secants of P^2 and Q^2.

    No |V| may reach zero. `branches` is None for the currents that the buses inject.
    """
    (p, q), w, w_box = ranges, model.w[buses], model.limits.vm.square()[buses]
    ceiling = secant(power.real, p) + secant(power.imag, q) + slack
    current_box, varies = (p.square() + q.square()) / w_box, np.maximum(p.width, q.width) > _LEAST_WIDTH
    name, index = ("bus", buses) if branches is None else ("end", branches)
    low, high = planes_under(current, current_box, w, w_box)
    first = model.state(f"{name}_min", index, low <= ceiling)
    second = model.state(f"{name}_max", index, high <= ceiling, varies)
    rows = np.tile(np.r_[first], (2, 1))
    rows[1, varies] = np.r_[second]
    model.ceilings.append(Ceiling(power, p, q, current_box, buses, branches, rows))


def add_flow_cuts(model: PairModel) -> None:
    """Add a ceiling at the from end of each branch whose flow is known better than its rating tells."""
    case, limits, count = model.network.case, model.limits, len(model.network.case.branches)
    vm, p, q = limits.vm[case.branches.from_bus], limits.flow[:count], limits.flow[2 * count : 3 * count]
    rated = case.branches.rating[:, 0] * (vm.hi if case.flow_limit == "current" else 1.0)
    chosen = np.flatnonzero((vm.lo > 0) & (np.minimum(p.width, q.width) < _WIDEST * rated))
    current, power, p, q = model.current_squared[chosen], model.flow[chosen], p[chosen], q[chosen]
    add_ceiling(model, current, power, (p, q), _SLACK * current.spread, case.branches.from_bus[chosen], chosen)
    for part, box, flows in ((power.real, p, chosen), (power.imag, q, 2 * count + chosen)):
        model.state_within("flow", flows, part, box.widened_to(_SLACK**0.5 * part.spread))
