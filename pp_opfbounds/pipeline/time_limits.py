"""The time limits of calls that give none. docs/reference/runopp.md has them in one table."""

import math

from pp_opfbounds.pipeline.problem import Problem
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.run import Goal

_AUTO_SECONDS = AREA_SECONDS = 60.0
BUS_SECONDS = 10.0
"""The time for each bus of a hosting map."""
_STEPS_IN_A_DAY = 96
"""A longer schedule gets a time limit in proportion."""
_BOUND_SECONDS = 2.0
"""A paced search that has a solution ends at this time, or at twice what the solution took."""
_DECISION_SECONDS = 10.0
"""This takes its place with `decide` or `secure`. With decisions, the work on the bound also finds better settings."""
_FAILURE_SECONDS, _FAILURE_FACTOR = 10.0, 5
"""A paced run whose first solve fails ends at this time, or at this many times what that solve took."""
_FIRST_SOLVE_SECONDS = 600.0
_MANY_SCENARIOS = 200
"""With fewer scenarios, `_AUTO_SECONDS` are ample for a secure solution."""


def default_seconds(goal: Goal, steps: int = 1) -> float:
    return math.inf if goal.recipe else _AUTO_SECONDS * max(steps / _STEPS_IN_A_DAY, 1.0)


class Pace:
    """It ends a run soon after its first local solve, which suits a call that is one of many in a loop."""

    def __init__(self, problem: Problem, goal: Goal, whole: Budget) -> None:
        is_small = problem.security is not None and len(problem.security) < _MANY_SCENARIOS
        whole.shorten(_BOUND_SECONDS if not goal.local_solve else _AUTO_SECONDS if is_small else _FIRST_SOLVE_SECONDS)
        self.search, self._whole = whole.twin(), whole
        """The search has a budget of its own, so that the advice on its solution gets time too."""
        self._seconds = _DECISION_SECONDS if problem.is_open or problem.is_joint else _BOUND_SECONDS

    def after_solve(self, is_solved: bool) -> None:
        if is_solved:
            self.search.shorten(max(self._seconds, 2 * self._whole.elapsed))
            self._whole.shorten(2 * self.search.seconds)
        else:
            self._whole.shorten(max(_FAILURE_SECONDS, _FAILURE_FACTOR * self._whole.elapsed))
