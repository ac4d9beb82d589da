"""Which contingencies are in the model. One joins only once a solution has violated it.

Any subset of them gives a true lower bound, but a solution counts only when all have been checked.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pp_opfbounds.ac.check import TOLERANCE, max_violation, mismatch
from pp_opfbounds.ac.limits import limited_values, limits_of, outward
from pp_opfbounds.ac.power_flow import power_flow
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.context import Context
from pp_opfbounds.joint.contingencies import Contingency, Joiner
from pp_opfbounds.joint.local import Starts
from pp_opfbounds.joint.problem import Joint, JointSolution
from pp_opfbounds.joint.stack import Stack
from pp_opfbounds.problem.case import Case, LimitKind, Point

_BUSES_PER_BATCH = 5000
"""Small power flows are solved side by side up to this size, which spreads the cost of each sparse operation."""
_FIRST_ADMITTED = 4
"""A round admits this many contingencies for each base, or as many as it has, so a few rounds reach any number."""
_TWINS = 1e-7
"""Violations this close are taken for one, as those of two parallel lines' outages are."""
_VM_SCALE = 0.1
"""A voltage that is this far off ranks with a branch at twice its rating."""


class Violation(NamedTuple):
    """A violation says how badly a solution fails in one contingency."""

    number: int  # of the contingency
    size: float
    limit: tuple[LimitKind, int] | None
    """The limit that is violated most, or None where the power flow found no solution."""
    start: Point


class Screening:
    """It checks solutions in all contingencies, and admits violated ones to its `joint` problem."""

    def __init__(self, bare: Joint, count: int = 0, contingency: Callable[[int], Contingency] | None = None) -> None:
        """Start with none admitted. `contingency` makes the one with a number below `count`, when first needed."""
        self.joint, self._joiner, self._first = bare, Joiner(bare), len(bare.situations)
        self.count, self._contingency = count, cache(contingency or _no_contingency)
        self.admitted: list[int] = []
        """The contingencies in the model. They follow the bare problem's situations, in this order."""
        self._bare, self._released = bare, set[int]()
        self.waiting: list[int] = []
        """The contingencies that the last solution violated too, but that were not admitted."""

    def admit(self, numbers: Iterable[int]) -> None:
        for number in dict.fromkeys(numbers):
            if number not in self.admitted:
                self._joiner.add(self._contingency(number))
                self.admitted.append(number)
        if len(self.admitted) + self._first > len(self.joint.situations):
            self.joint = self._joiner.joint

    def check(self, solution: JointSolution, context: Context, may_release: bool) -> tuple[float, Starts]:
        """Return the solution's largest violation in any contingency and, if the model has changed, starts for it.

        The violation is infinite if the time ran out first. With `may_release`, idle contingencies leave the model.
        """
        points = [each.point for each in solution.solutions]
        worst, violations = solution.violation, []
        for own, number in zip(points[self._first :], self.admitted, strict=False):
            contingency = self._contingency(number)
            worst = max(worst, contingency.angle_error(points[contingency.base], own))
        numbers = sorted(set(range(self.count)) - set(self.admitted[: len(points) - self._first]))
        for batch in self._batches(numbers, context):
            contingencies = [self._contingency(number) for number in batch]
            starts = [each.start_from(points[each.base]) for each in contingencies]
            stack = Stack([each.case for each in contingencies])
            is_free = stack.outputs_of([each.is_free for each in contingencies])
            flows = power_flow(stack.case, stack.joined(starts), is_free)
            for place, (number, contingency) in enumerate(zip(batch, contingencies, strict=True)):
                point = stack.point_of(place, flows)
                worst = max(worst, violation := max_violation(contingency.case, point))
                if violation > TOLERANCE:
                    violations.append(_violation(number, contingency.case, point, starts[place]))
        if context.budget.spent and numbers:
            return math.inf, []
        chosen, starts = self._worst_of(violations), points
        if may_release and chosen:
            starts = self._release_idle(solution)
        self.admit(each.number for each in chosen)
        self.waiting = [each.number for each in violations if each.number not in self.admitted]
        missing = [None] * (len(self.joint.situations) - len(starts) - len(chosen))
        return worst, [*starts, *missing, *(each.start for each in chosen)] if chosen else []

    def _release_idle(self, solution: JointSolution) -> list[Point]:
        """Keep the contingencies that hold the solution back, and return the points of all that stay.

        Each is released only once, so that the rounds come to an end.
        """
        points = [each.point for each in solution.solutions]
        if solution.row_prices is None:
            return points
        stays = dict(zip(self.admitted, points[self._first :], strict=True))
        for number, place in zip(self.admitted, range(self._first, len(points)), strict=True):
            if number not in self._released and not solution.is_held_back(place):
                self._released.add(number)
                del stays[number]
        self.joint, self._joiner, self.admitted = self._bare, Joiner(self._bare), []
        self.admit(stays)
        return [*points[: self._first], *stays.values()]

    def spread_prices(self, solution: JointSolution) -> Floats:
        """Return multipliers of the rows under which each situation is likely to have its optimum at the solution.

        IPOPT gives the whole price of a set point's limit to the base. A contingency is then indifferent to that
        output, and the curvature of its losses draws it away. So each gets a share, by how much its grid minds.
        """
        if solution.row_prices is None:
            return np.zeros(len(solution.joint.rows))
        row_prices, prices = solution.row_prices.copy(), [each.prices for each in solution.solutions if each.prices]
        contingencies = [self._contingency(number) for number in self.admitted[: len(prices) - self._first]]

        def sensitivity(number: int) -> Floats:
            nodal = abs(prices[number].demand)
            return np.r_[np.tile(nodal[solution.joint.situations[number].case.units.bus], 2), nodal]

        def places(contingency: Contingency, side: int) -> Ints:
            case = solution.joint.situations[contingency.base].case if side == 0 else contingency.case
            return np.r_[contingency.outputs[side], 2 * len(case.units) + contingency.buses[side]]

        totals = {each.base: sensitivity(each.base) + 1e-300 for each in contingencies}
        weights = [sensitivity(number)[places(each, 1)] for number, each in enumerate(contingencies, self._first)]
        for each, weight in zip(contingencies, weights, strict=True):
            np.add.at(totals[each.base], places(each, 0), weight)
        for each, weight, first in zip(contingencies, weights, self._joiner.first_rows, strict=False):
            of_limits = np.r_[prices[each.base].output, prices[each.base].vm] / totals[each.base]
            row_prices[first : first + len(weight)] -= weight * of_limits[places(each, 0)]
        return row_prices

    def _batches(self, numbers: list[int], context: Context) -> Iterator[list[int]]:
        if numbers:
            context.progress.stage("checking scenarios", len(numbers))
        batch, buses = [], 0
        for number in numbers:
            if context.budget.spent:
                return
            batch.append(number)
            buses += len(self._contingency(number).case.buses)
            context.progress.advance()
            if buses >= _BUSES_PER_BATCH or number == numbers[-1]:
                yield batch
                batch, buses = [], 0

    def _worst_of(self, violations: list[Violation]) -> list[Violation]:
        """Return the largest violations, but only one of each limit, since a cure for that tends to cure the others."""
        room = Counter(self._contingency(number).base for number in self.admitted)
        chosen: dict[object, Violation] = {}
        taken: Counter[int] = Counter()
        last = math.nan
        for each in sorted(violations, key=lambda each: -each.size):
            base, is_twin = self._contingency(each.number).base, math.isclose(each.size, last, rel_tol=_TWINS)
            is_new = (base, each.limit) not in chosen and each.number not in self.admitted
            if is_new and taken[base] < max(room[base], _FIRST_ADMITTED) and not (is_twin and taken[base]):
                chosen[base, each.limit] = each
                taken[base] += 1
            last = each.size
        return list(chosen.values())


def _no_contingency(number: int) -> Contingency:
    raise IndexError(number)


def _violation(number: int, case: Case, point: Point, start: Point) -> Violation:
    """Return the worst violation at a power flow's point, scaled so that limits of different kinds compare."""
    if not abs(mismatch(case, point)).max() <= TOLERANCE:
        return Violation(number, math.inf, None, start)
    found = []
    for kind in LimitKind:
        limits = limits_of(case, kind)
        scales = {"rating": np.where(np.isfinite(limits), limits, 1.0) + TOLERANCE, "vm": _VM_SCALE, "angle": 1.0}
        scale: Any = scales.get(kind.value.split("_")[0], case.typical_power)
        excess = outward(kind) * (limited_values(case, point, kind) - limits) / scale
        if len(excess):
            found.append((float(excess.max()), (kind, int(excess.argmax()))))
    return Violation(number, *max(found, key=lambda each: each[0]), point)
