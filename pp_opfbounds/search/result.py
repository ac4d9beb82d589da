"""What a search has come to, as plain data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, StrEnum, auto
from typing import Any

from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.bounds import Bounds, Dropped, Stage, gap_percent
from pp_opfbounds.search.run import Goal

_NEAR_ZERO = 1e4
"""A cost of at most this many times its resolution is not known to 0.01 %, so a percentage of it says little."""


def is_near_zero(cost: float, resolution: float) -> bool:
    return abs(cost) <= _NEAR_ZERO * resolution


class Status(StrEnum):
    """The status says how far a problem is settled. It compares equal to its string."""

    OPTIMAL = "optimal"
    """The gap is at most the target or, for a cost near zero, as small as a solution's tolerance allows."""
    BOUNDED = "bounded"
    """There is a solution, and a larger gap."""
    INFEASIBLE = "infeasible"
    """It is proved that there is no solution."""
    UNDECIDED = "undecided"
    """There is a lower bound, but no solution in hand."""

    def __repr__(self) -> str:
        return repr(self.value)

    @classmethod
    def of(cls, lower: float, upper: float, target_gap_percent: float, resolution: float) -> "Status":
        """Return the status of these bounds. Costs closer than `resolution` cannot be told apart."""
        if upper == float("inf"):
            return cls.INFEASIBLE if lower == upper else cls.UNDECIDED
        agree = is_near_zero(upper, resolution) and upper - lower <= resolution
        return cls.OPTIMAL if agree or gap_percent(lower, upper) <= target_gap_percent else cls.BOUNDED


class Stop(Enum):
    """This is why a search has ended."""

    SETTLED = auto()
    TOLERANCE = auto()
    """The bounds agree as closely as a solution's tolerance allows."""
    UNDERCUT = auto()
    """A collapsed solution is cheaper, so no bound can reach the target."""
    INTERRUPT = auto()
    TIME = auto()
    RELAXATION = auto()
    """The named relaxation proves no more."""

    @classmethod
    def of(cls, bounds: Bounds[Any], goal: Goal) -> "Stop":
        budget = bounds.context.budget
        applies = {
            cls.SETTLED: bounds.settled,
            cls.TOLERANCE: bounds.unresolvable,
            cls.UNDERCUT: bounds.is_undercut,
            cls.INTERRUPT: budget.interrupted,
            cls.TIME: goal.recipe is None or budget.spent or bounds.cut_short,
        }
        return next((stop for stop, is_why in applies.items() if is_why), cls.RELAXATION)


@dataclass(frozen=True)
class Result:
    """A result holds no search, so it can go from a worker to the user."""

    goal: Goal
    lower_bound: float
    solution: Any
    """A `Solution`, a `JointSolution` or None."""
    resolution: float
    stop: Stop
    is_cut_short: bool
    """Whether some step had less time than it needed."""
    is_interrupted: bool
    seconds: float
    dropped: Sequence[Dropped]
    history: Sequence[Stage]
    collapsed_cost: float
    has_lost_solution: bool = False
    """Whether a solution was found that failed the check on the user's net."""

    @classmethod
    def of(cls, bounds: Bounds[Any], goal: Goal) -> "Result":
        budget = bounds.context.budget
        return cls(
            goal,
            bounds.lower_bound,
            bounds.solution,
            bounds.resolution,
            Stop.of(bounds, goal),
            budget.spent or bounds.cut_short,
            budget.interrupted,
            budget.elapsed,
            bounds.dropped,
            bounds.history,
            bounds.collapsed_cost,
        )

    @classmethod
    def of_no_search(cls, goal: Goal, budget: Budget) -> "Result":
        return cls(goal, -math.inf, None, 0.0, Stop.TIME, True, budget.interrupted, budget.elapsed, (), (), math.inf)

    @property
    def upper_bound(self) -> float:
        return float(self.solution.cost) if self.solution else math.inf

    @property
    def status(self) -> Status:
        return Status.of(self.lower_bound, self.upper_bound, self.goal.target_gap_percent, self.resolution)

    def with_solution(self, solution: Any) -> "Result":
        """Return the result with its solution as it is on the user's net, or without if it failed the check there."""
        if solution is None:
            return replace(self, solution=None, has_lost_solution=True)
        if self.lower_bound > solution.cost + self.resolution:
            dropped = [*self.dropped, Dropped(self.lower_bound)]
            return replace(self, solution=solution, lower_bound=-math.inf, dropped=dropped)
        return replace(self, solution=solution, lower_bound=min(self.lower_bound, solution.cost))
