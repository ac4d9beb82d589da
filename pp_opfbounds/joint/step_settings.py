"""A setting for each step of a schedule, with which that step survives all contingencies.

Each step is searched by itself, with prices in place of the joining rows. That gives a bound, and settings. The steps
are then solved together with those settings, which gives a solution and the next prices.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_opfbounds.arrays import Bools
from pp_opfbounds.context import Context
from pp_opfbounds.joint.master import Master, Plane
from pp_opfbounds.joint.pricing import priced
from pp_opfbounds.joint.problem import JointSolution
from pp_opfbounds.joint.search import JointSearch
from pp_opfbounds.problem.rows import Linear
from pp_opfbounds.search.bounds import Bounds
from pp_opfbounds.search.run import Goal

_MOST_ROUNDS = 8
_STEPS_SHARE = 0.7
"""The steps of a round get this share of the time that is left, and the rest is for solving them together."""
_GAP_SHARE = 0.5
"""Each step may leave this share of the target gap, since its priced cost is not its own."""

StepSearch = Callable[[int, Linear, Goal, Context], tuple[Bounds[JointSolution], Bools | None]]
"""It searches a step with a surcharge, and returns its bounds and its best setting."""


class StepSettingSearch(Bounds[JointSolution]):
    """It searches the settings of all steps of a schedule that is secure, or has tap controllers."""

    def __init__(
        self,
        goal: Goal,
        context: Context,
        search_step: StepSearch,
        search_of: Callable[[list[Bools | None], Context], JointSearch],
    ) -> None:
        super().__init__(context, goal.target_gap_percent)
        self._goal, self._search_step, self._search_of = goal, search_step, search_of
        self.best: JointSearch | None = None
        """The search that has found the solution."""
        self.bare_cost = math.inf
        """The cost of the best solution that ignored all contingencies."""

    def _resolution_at(self, solution: JointSolution) -> float:
        assert self.best is not None
        return self.best.resolution

    def take(self, search: JointSearch) -> None:
        """Keep the solution of a search of all steps, if it is the best."""
        if search.upper_bound < self.upper_bound:
            self.best = search
            self.offer("AC of the steps' settings", search.solution)

    def run(self, bare: JointSearch) -> None:
        """Go on from the finished search of the schedule without contingencies."""
        joint, master, budget = bare.joint, Master(), self.context.budget
        self.bare_cost, self.dropped, solution = bare.upper_bound, [*bare.dropped], bare.solution
        self.prove("without scenarios", bare.lower_bound)
        goal, tried = replace(self._goal, target_gap_percent=_GAP_SHARE * self.target), list[list[object]]()
        while not (self.closed or budget.spent) and len(tried) < _MOST_ROUNDS:
            prices = None if solution is None else solution.row_prices
            surcharges = joint.surcharges(np.zeros(len(joint.rows)) if prices is None else prices[: len(joint.rows)])
            settings, is_solved, end = [], True, (1 - _STEPS_SHARE) * budget.remaining
            for number, situation in enumerate(joint.situations):
                seconds = max(budget.remaining - end, 0.0) / (len(joint.situations) - number)
                own, setting = self._search_step(number, surcharges[[number]], goal, self.context.until(seconds))
                self.dropped += own.dropped
                if own.infeasible:
                    return self.prove("a step by itself", math.inf)
                slope = priced(number, situation, surcharges[[number]], None).slope
                master.add(len(tried), Plane(number, slope, own.lower_bound))
                settings.append(setting)
                is_solved &= own.solution is not None
            self.prove("planes", master.search(joint, self.sufficient_bound, self.context)[0])
            if (key := [each if each is None else each.tobytes() for each in settings]) in tried or not is_solved:
                return None
            tried.append([*key])
            (together := self._search_of(settings, self.context)).find_solution()
            self.take(together)
            solution = together.solution
        return None
