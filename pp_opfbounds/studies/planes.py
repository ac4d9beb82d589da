"""Bounds that carry over from one scenario to the next.

Duals of a model of the hull prove a bound that is affine in the demands and the outputs. A variation confines those
to a box and adds to the prices, and the least of that sum over the box is a bound on its cost.
"""

import math
from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_opfbounds.ac.model import NARROW
from pp_opfbounds.arrays import Floats
from pp_opfbounds.conic.expr import Expr
from pp_opfbounds.conic.verify import Objective, Verifier
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.relaxations.solving import Relaxed
from pp_opfbounds.rounding import Ball, Interval

_PLANES_KEPT = 200
"""Only this many of the latest planes are kept, since each variation evaluates them all."""


@dataclass(frozen=True, eq=False)
class Given:
    """This part narrows a model of the hull to one variation."""

    demand: Interval
    output: Interval
    surcharge: Ball
    """The variation's linear prices, less those of the hull."""

    @cached_property
    def box(self) -> Interval:
        return Interval.concatenate([self.demand, self.output])

    def __call__(self, model: Model) -> slice:
        first_row, quantities = model.row_count, _quantities(model)
        hull = Interval.concatenate([model.limits.demand, model.limits.output])
        rows = quantities.row[((self.box.lo > hull.lo) | (self.box.hi < hull.hi))[quantities.row]]
        is_pinned = self.box.width[rows] < NARROW
        model.add(quantities[rows[is_pinned]].equals(self.box[rows[is_pinned]].ball()))
        model.add_within(quantities[rows[~is_pinned]], self.box[rows[~is_pinned]])
        model.cost = (model.cost + (model.output * self.surcharge).sum()).merged()
        return slice(first_row, model.row_count)


def _quantities(model: Model) -> Expr:
    return Expr.concatenate([model.demand, model.output])


def _least_sum(terms: Interval) -> float:
    return float(terms.sum_by(np.zeros(len(terms), np.intp), 1).lo[0])


class _PlaneSet:
    """Each of these planes proves that the objective is at least `height + slope . quantities`."""

    def __init__(self) -> None:
        self._planes: deque[tuple[float, Ball]] = deque(maxlen=_PLANES_KEPT)
        self._heights, self._slopes = np.empty(0), np.empty((0, 0))

    def add(self, height: float, slope: Ball) -> None:
        self._planes.append((height, slope))
        self._heights = np.array([height for height, _ in self._planes])
        self._slopes = np.array([slope.mid for _, slope in self._planes])

    def bound(self, box: Interval, tilt: Ball) -> float:
        """Return the bound of the most promising plane over the box, with `tilt` added to its slope."""
        if not self._planes:
            return -math.inf
        slopes = self._slopes + tilt.mid
        estimates = self._heights + slopes.clip(min=0.0) @ box.lo + slopes.clip(max=0.0) @ box.hi
        height, slope = self._planes[int(estimates.argmax())]
        return _least_sum(Interval.concatenate([box * (slope + tilt), Interval.of(np.array([height]))]))


class Planes:
    """It keeps the planes from earlier variations: those under the cost, and those that prove infeasibility."""

    def __init__(self) -> None:
        self._under_cost, self._under_zero = _PlaneSet(), _PlaneSet()

    def add(self, relaxed: Relaxed, given: Given) -> None:
        """Keep the plane of a solve. Without the duals of the variation's own rows, it holds for all of the hull."""
        model, duals = relaxed.model, relaxed.answer.duals.copy()
        duals[model.include(given)] = 0.0
        infeasible, count = relaxed.bound == math.inf, model.column_count
        objective = Objective(np.zeros(count)) if infeasible else Objective.of(model.stated_cost, count)
        verified = Verifier(relaxed.program).prove(objective, duals)
        if not math.isfinite(verified.bound):
            return

        # By the proof, objective >= bound + sum of (price * variable - its least value in the box).
        quantities = _quantities(model)
        price: Floats = verified.reduced_cost[quantities.column]
        box = relaxed.program.box[quantities.column]
        cheap_end = Ball(np.where(price > 0, box.lo, box.hi)) * quantities.coefficient
        slope = Ball(price) / quantities.coefficient
        drop = Interval.of(slope * (cheap_end + quantities.constant[quantities.row]))
        height = _least_sum(Interval.concatenate([-drop, Interval.of(np.array([verified.bound]))]))
        dense = Ball(np.zeros(len(quantities)))
        dense.mid[quantities.row], dense.radius[quantities.row] = slope.mid, slope.radius
        (self._under_zero if infeasible else self._under_cost).add(height, dense)

    def bound(self, given: Given) -> float:
        """Return a lower bound on a variation's cost. It is infinite if an earlier proof of infeasibility covers it."""
        tilt = Ball(np.zeros(len(given.box)))
        if self._under_zero.bound(given.box, tilt) > 0:
            return math.inf
        outputs = slice(len(given.demand), None)
        tilt.mid[outputs], tilt.radius[outputs] = given.surcharge.mid, given.surcharge.radius
        return self._under_cost.bound(given.box, tilt)
