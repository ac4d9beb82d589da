"""The best solution and the best lower bound of a search so far, and whether they are close enough."""

import math
from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.model import CLEARANCE_MW, NARROW
from pp_opfbounds.ac.sums import largest_rise
from pp_opfbounds.context import Context
from pp_opfbounds.problem.case import Case

_AGREEMENT = 1e-6
"""How far, relative to the costs, a solution within tolerance may fall below a true bound without a second look."""
_STEP_SHARE = 1e-2
"""Slopes of the cost are measured over this share of the total demand."""
_INSIDE_THE_TARGET = 0.999
"""A search aims at this share of the target gap, so that rounding the bounds outward cannot miss it."""
_NO_GAP = 1e-100
"""Bounds closer than this have no gap, even at a cost of zero."""


class _Priced(Protocol):
    @property
    def cost(self) -> float: ...

    @property
    def is_collapsed(self) -> bool: ...

    @property
    def collapsed_cost(self) -> float: ...


S = TypeVar("S", bound=_Priced)


class Dropped(NamedTuple):
    """A lower bound that lay above the cost of a checked solution. It is never kept, and always reported."""

    bound: float
    was_tolerance: bool | None = False
    """Whether a second search showed that the solution's tolerance is the cause. None if the time ran out first."""


class Stage(NamedTuple):
    """A stage is one row of a certificate's `history`."""

    stage: str
    seconds: float
    lower_bound: float
    upper_bound: float
    gap_percent: float


def gap_percent(lower: float, upper: float) -> float:
    """Return how far the bounds are apart, in percent of the upper one, or NaN unless both are finite."""
    if not (math.isfinite(lower) and math.isfinite(upper)):
        return math.nan
    if upper - lower < _NO_GAP:
        return 0.0
    return 100 * (upper - lower) / abs(upper) if upper else math.inf


def resolution_at(case: Case, solution: Solution) -> float:
    """Return how close two costs can be near this solution and still be told apart, given its tolerance."""
    point, step = solution.point, _STEP_SHARE * case.typical_power
    each = case.costs.per_output(point.output)
    rises = np.abs(case.costs.per_output(point.output + step) - each)
    of_clearance = rises.sum() / step * CLEARANCE_MW / case.base_mva
    size = np.abs(each).sum() + rises.max(initial=0.0)
    if len(case.objective):
        size += abs(solution.cost - each.sum()) + largest_rise(case, point, step)

    # A solution takes the middle of a very narrow range, such as that of PV at night. A bound takes an end.
    ends = np.array([case.units.output_min, case.units.output_max])
    low, high = (case.costs.per_output(end) for end in np.where(ends[1] - ends[0] < NARROW, ends, 0.0))
    return float(_AGREEMENT * size + of_clearance + np.abs(high - low).sum())


class Bounds(ABC, Generic[S]):
    """These are both bounds of a search. Every change leaves them true, so the search can stop at any moment."""

    def __init__(self, context: Context, target: float) -> None:
        self.context = context
        self.target = target
        """The gap, in percent, at which the search ends."""
        self.allowance = 0.0
        """A gap, in the cost's unit, at which it ends too."""
        self.solution: S | None = None
        self.history: list[Stage] = []
        self.dropped: list[Dropped] = []
        self.cut_short = False
        """Whether a step was given less time than it needed."""
        self.collapsed_cost = math.inf
        """The least cost of a collapsed solution that was turned down. The lower bound cannot get past it."""
        self._bound = -math.inf
        self._rival: S | None = None
        """A solution from outside this part of a problem, which its bounds may exceed."""
        self._resolution: tuple[S | None, float] = None, 0.0

    @property
    def upper_bound(self) -> float:
        return self.solution.cost if self.solution else math.inf

    @property
    def lower_bound(self) -> float:
        return min(self._bound, self.upper_bound)

    @property
    def gap_percent(self) -> float:
        return gap_percent(self.lower_bound, self.upper_bound)

    @property
    def target_gap(self) -> float:
        """The gap, in the cost's unit, that is small enough for the present solution."""
        return max(self.target / 100 * abs(self.upper_bound), self.allowance)

    def is_within(self, factor: float) -> bool:
        """Return whether the gap is at most this many times the target."""
        return self.gap_percent <= factor * self.target or self.upper_bound - self.lower_bound < factor * self.allowance

    @property
    def infeasible(self) -> bool:
        return self.lower_bound == math.inf

    @property
    def settled(self) -> bool:
        """Whether the target gap is reached, or it is proved that there is no solution."""
        return self.infeasible or self.is_within(1.0)

    @property
    def unresolvable(self) -> bool:
        """Whether the gap is as small as it can be made, even if that misses the target."""
        return self.solution is not None and self.upper_bound - self.lower_bound <= self.resolution

    @property
    def is_undercut(self) -> bool:
        """Whether a collapsed solution is so much cheaper that the target cannot be reached."""
        return self.solution is not None and self.collapsed_cost < self.upper_bound - max(
            self.target_gap, self.resolution
        )

    @property
    def closed(self) -> bool:
        """Whether more work would add nothing."""
        return self.settled or self.unresolvable or (self.is_undercut and math.isfinite(self.lower_bound))

    @property
    def sufficient_bound(self) -> float:
        """A lower bound that would end the search."""
        if self.solution is None:
            return math.inf
        return self.upper_bound - _INSIDE_THE_TARGET * max(self.target_gap, self.resolution)

    @property
    def resolution(self) -> float:
        """Costs closer than this cannot be told apart, given the tolerance of a solution."""
        if self._resolution[0] is not self.solution:
            self._resolution = self.solution, self._resolution_at(self.solution) if self.solution else 0.0
        return self._resolution[1]

    @abstractmethod
    def _resolution_at(self, solution: S) -> float: ...

    def is_contradicted_by(self, bound: float) -> bool:
        """Return whether a lower bound lies above the solution's cost by more than its tolerance explains."""
        return self.solution is not self._rival and bound > self.upper_bound + self.resolution

    def prove(self, stage: str, bound: float) -> None:
        """Take a bound on the cost of all points that are not more expensive than the solution."""
        if self.is_contradicted_by(bound):
            self._drop(bound)
        else:
            self._bound = max(self._bound, bound)
            self._record(stage)

    def offer(self, stage: str, solution: S | None) -> None:
        """Keep a checked solution if it is the cheapest so far. A collapsed one counts only for want of another."""
        if solution is None:
            return
        best, other = solution, self.solution
        if other and not self._prefers(solution, other):
            best, other = other, solution
        turned_down = other.cost if other and other.is_collapsed and not best.is_collapsed else math.inf
        self.collapsed_cost = min(self.collapsed_cost, solution.collapsed_cost, turned_down)
        if best is not self.solution:
            self.solution = best
            if self.is_contradicted_by(bound := self._bound):
                self._bound, self.history = -math.inf, []
                self._drop(bound)
            self._record(stage)

    def _prefers(self, solution: S, other: S) -> bool:
        return (solution.is_collapsed, solution.cost) < (other.is_collapsed, other.cost)

    def compete_with(self, whole: "Bounds[S]") -> None:
        """Make this the search of a part of that problem, where only points cheaper than its solution matter."""
        self.solution = self._rival = whole.solution
        self.allowance, self._resolution = whole.allowance, (whole.solution, whole.resolution)

    def _drop(self, bound: float) -> None:
        self.dropped.append(Dropped(bound))

    def _record(self, stage: str) -> None:
        self.history.append(
            Stage(stage, self.context.budget.elapsed, self.lower_bound, self.upper_bound, self.gap_percent)
        )
        self.context.progress.remark(f"gap {self.gap_percent:.3g} %" if math.isfinite(self.gap_percent) else "")
