"""Which contingencies will bind, and which are in conflict, by a model in which their limits are linearised.

That model has the size of the bases alone. It proves nothing, but gives a first dispatch, and spares the joint
problem most of its rounds and the solves that fail.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pp_opfbounds.ac.check import TOLERANCE
from pp_opfbounds.ac.overloads import excesses
from pp_opfbounds.ac.power_flow import PowerFlow, States
from pp_opfbounds.arrays import Floats
from pp_opfbounds.joint.contingencies import Contingency, limits_at, terms_at
from pp_opfbounds.joint.local import points_of, solve_jointly
from pp_opfbounds.joint.problem import JointSolution
from pp_opfbounds.joint.stack import across
from pp_opfbounds.problem.case import Point, Scalars
from pp_opfbounds.problem.rows import Linear, Operand, Rows
from pp_opfbounds.rounding import Interval
from pp_opfbounds.runtime.budget import Budget

_STEP = 1e-5
"""Slopes are measured over this change of a set point, per unit."""
_LIMITS_PER_CONTINGENCY = 6
_MARGIN = 2e-3
"""A cut keeps this share of the mean unit's power away from its limit, so that a few rounds end inside the limits."""
_VM_PER_UNIT = 0.05
"""A voltage or an angle that is this far off weighs as much as the mean unit's share of the demand."""
_FLAT = 1e-4
"""A slope below this share of a cut's steepest is left out."""
_PENALTY = 300.0
"""A missed limit costs this many times the highest price of power."""
_PATIENCE = 3
"""A cut goes once it has been idle for this many solves."""


class _Cut(NamedTuple):
    """A limit of a contingency, as `excess <= 0` in its base's set points."""

    number: int
    excess: Linear
    by_move: Floats
    """Its slopes in the contingency's curative moves."""
    age: int = 0
    idle: int = 0


class Forecast:
    """It solves the bases with cuts, which each contingency may miss at a high price."""

    def __init__(self, solution: JointSolution, nlp_solver: str) -> None:
        """Start from a solution without contingencies."""
        self._bare, self._nlp_solver, self._last = solution.joint, nlp_solver, solution
        self._plain, case = solution, self._bare.situations[0].case
        self._power = case.typical_power / len(case.units)
        prices = [float(abs(each.prices.demand).max()) for each in solution.solutions if each.prices]
        self._penalty = _PENALTY * max(*prices, abs(solution.cost) / case.typical_power / len(self.points), 1e-6)
        self._cuts: list[_Cut] = []
        self.strain: dict[int, float] = {}
        """The contingencies that miss their cuts, and by how much."""
        self.strained_for: Counter[int] = Counter()
        """For how many solves in a row they have."""
        self.binding: list[int] = []
        self.moves: dict[int, Floats] = {}
        """The curative moves of each contingency that has had cuts, for those of its ties that allow any."""
        self._movable: dict[int, tuple[Linear, Interval, Floats]] = {}
        """The base's set points that those move, with their limits and the largest moves."""

    @property
    def points(self) -> list[Point]:
        return points_of(self._last)

    @property
    def solution(self) -> JointSolution:
        """The last solution, as one of the bases alone. Its prices were those of the cuts, so it has none."""
        solutions = [replace(each, prices=None) for each in self._last.solutions]
        unpriced = replace(self._last, solutions=solutions, row_prices=None, scalar_prices=None)
        cost, scalars = sum(each.cost for each in solutions), self._last.scalars[: len(self._bare.scalars)]
        return replace(
            unpriced,
            joint=self._bare,
            cost=cost + self._bare.cost_of(scalars),
            scalars=scalars,
            held_by=tuple(self.binding),
        )

    def cut(self, number: int, contingency: Contingency) -> bool:
        """Add cuts for the limits that a contingency violates most, and return whether there were any."""
        case, ties = contingency.case, contingency.ties
        base = contingency.moved_by(self.points[contingency.base], self.moves.get(number, 0.0))
        flows = contingency.flows_from(base)
        moves = np.zeros((len(ties.own) + 1, 2 * len(case.units) + len(case.buses)))
        moves[np.arange(len(ties.own)), ties.own] = _STEP
        nearby = PowerFlow(case, flows.point(0), contingency.response).nearby(moves)
        found = excesses(case, States.plain(case, len(moves)), nearby)
        if not found.mismatch[-1] <= TOLERANCE:
            return False
        values = found.excess * np.where(found.is_power, 1.0, self._power / _VM_PER_UNIT)
        limits = np.flatnonzero(found.excess[-1] > TOLERANCE)
        slopes = (values[:-1, limits] - values[-1, limits]).T / _STEP
        slopes *= abs(slopes) > _FLAT * abs(slopes).max(axis=1, keepdims=True, initial=0.0)
        excess, can_move = values[-1, limits] + _MARGIN * self._power, ties.move > 0
        worst = np.argsort(-excess)[:_LIMITS_PER_CONTINGENCY].tolist()
        theirs = self._bare.situations[contingency.base].case
        terms, reach = across(contingency.base, terms_at(theirs, ties.base)), np.minimum(ties.move, case.typical_power)
        self._movable[number] = terms[can_move], limits_at(case)[ties.own[can_move]], reach[can_move]
        given: Floats = np.r_[base.output, base.vm][ties.base]
        for k in worst:
            linear = (terms * slopes[k]).keeping(slopes[k] != 0).sum_by(0 * ties.own, 1)
            linear += Linear.constants([excess[k] - slopes[k] @ given])
            self._cuts.append(_Cut(number, linear, slopes[k, can_move]))
        if number in self.strain:  # it is not to be blamed for a cut from far away
            self._cuts = [each for each in self._cuts if each.number != number or each.age <= bool(worst)]
        return bool(worst)

    def forget(self, numbers: Iterable[int]) -> None:
        gone = set(numbers)
        self._cuts = [each for each in self._cuts if each.number not in gone]

    def solve(self, budget: Budget) -> bool:
        """Move the points to the optimum under the cuts, and return whether that was found."""
        if not (cuts := self._cuts):
            self._last, self.strain, self.binding = self._plain, {}, []
            return True
        bare = self._bare
        numbers, owner = np.unique(np.array([each.number for each in cuts], np.intp), return_inverse=True)
        first, room = len(bare.scalars), np.full(len(numbers), 10 * bare.situations[0].case.typical_power)
        terms, limits, reaches = zip(*(self._movable[number] for number in numbers.tolist()), strict=True)
        starts, reach = first + len(room) + np.cumsum([0, *map(len, reaches)]), np.concatenate(reaches)
        moves = [np.arange(*ends) for ends in pairwise(starts)]
        excess = Linear.concatenate(
            [
                cut.excess + Linear.of(Operand.SCALAR, moves[k], cut.by_move).sum_by(0 * moves[k], 1)
                for cut, k in zip(cuts, owner, strict=True)
            ]
        )
        moved, within = Linear.concatenate(terms), Interval.concatenate(limits)
        rows = [
            Rows.within(excess + Linear.of(Operand.SCALAR, first + owner, -1.0), -np.inf, 0.0),
            Rows.within(moved + Linear.of(Operand.SCALAR, np.concatenate(moves)), within.lo, within.hi),
        ]
        own = bare.scalars
        joint = replace(
            bare,
            rows=Rows.concatenate([bare.rows, *rows]),
            scalars=Scalars(np.r_[own.scalar_min, 0 * room, -reach], np.r_[own.scalar_max, room, reach]),
            scalar_price=np.r_[
                np.zeros(first) if bare.scalar_price is None else bare.scalar_price,
                np.full(len(room), self._penalty),
                0 * reach,
            ],
        )
        if (found := solve_jointly(joint, self.points, self._nlp_solver, budget)) is None:
            return False
        self._last, slack = found, found.scalars[first : starts[0]]
        self.moves |= {
            number: found.scalars[own] for number, own in zip(numbers.tolist(), moves, strict=True) if len(own)
        }
        is_strained = slack > _MARGIN * self._power
        self.strain = dict(zip(numbers[is_strained].tolist(), slack[is_strained].tolist(), strict=True))
        self.strained_for = Counter({number: self.strained_for[number] + 1 for number in self.strain})
        binds = (
            np.ones(len(cuts), bool)
            if found.row_prices is None
            else found.row_prices[len(bare.rows) :][: len(cuts)] != 0
        )
        self.binding = numbers[np.unique(owner[binds])].tolist()
        aged = (each._replace(age=each.age + 1, idle=(each.idle + 1) * (not binds[k])) for k, each in enumerate(cuts))
        self._cuts = [each for each in aged if each.idle <= _PATIENCE]
        return True
