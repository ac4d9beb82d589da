"""Bounds that carry over from one scenario to the next.

Duals of a model that holds for the whole range of loads prove a bound that is affine in the loads.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from pp_opfbounds.arrays import Floats
from pp_opfbounds.conic.verify import Objective, Verifier
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.relaxations.solving import Relaxed
from pp_opfbounds.rounding import Ball, Interval

_PLANES_KEPT = 200


@dataclass(frozen=True, eq=False)
class GivenDemand:
    """The part that narrows a model of the whole range to one scenario."""

    demand: Interval

    def __call__(self, model: Model) -> slice:
        varies = model.demand.row
        return model.add(model.demand[varies].equals(self.demand[varies].ball()))


@dataclass(frozen=True, eq=False)
class _Plane:
    """The objective is at least `height + slope . demand`."""

    height: float
    slope: Ball

    def at(self, demand: Interval) -> float:
        total = (demand * self.slope).sum_by(np.zeros(len(demand), np.intp), 1)
        return float((total + self.height).lo[0])


class Planes:
    def __init__(self) -> None:
        self._under_cost: deque[_Plane] = deque(maxlen=_PLANES_KEPT)
        self._under_zero: deque[_Plane] = deque(maxlen=_PLANES_KEPT)

    def add(self, relaxed: Relaxed, given: GivenDemand) -> None:
        """Without the duals of the scenario's own rows, the rest prove something for every demand."""
        model, duals = relaxed.model, relaxed.answer.duals.copy()
        duals[model.include(given)] = 0.0
        infeasible = relaxed.bound == math.inf
        objective = (
            Objective(np.zeros(model.column_count)) if infeasible else Objective.of(model.cost, model.column_count)
        )
        proof = Verifier(relaxed.program).prove(objective, duals)

        # By the proof, objective >= bound + sum of (price * variable - its least value in the box).
        demand = model.demand
        price: Floats = proof.reduced_cost[demand.column]
        box = relaxed.program.box[demand.column]
        cheap_end = Ball(np.where(price > 0, box.lo, box.hi)) * demand.coefficient + demand.constant[demand.row]
        slope = Ball(price) / demand.coefficient
        drop = Interval.of(slope * cheap_end)
        height = (proof.bound - drop.sum_by(np.zeros(len(drop), np.intp), 1)).lo[0]
        dense = Ball(np.zeros(len(demand)))
        dense.mid[demand.row], dense.radius[demand.row] = slope.mid, slope.radius
        (self._under_zero if infeasible else self._under_cost).append(_Plane(float(height), dense))

    def bound(self, demand: Interval) -> float:
        """Infinite if an earlier proof of infeasibility covers this demand too."""

        def highest(planes: deque[_Plane]) -> float:
            mid = demand.mid
            return (
                max(planes, key=lambda plane: plane.height + plane.slope.mid @ mid).at(demand) if planes else -math.inf
            )

        return math.inf if highest(self._under_zero) > 0 else highest(self._under_cost)
