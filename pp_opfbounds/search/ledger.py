"""What a run has proved and found so far. Every step leaves it valid, so a run can stop at any moment."""

import math
from typing import NamedTuple

import numpy as np

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.starts import flat_start, start_from_differences
from pp_opfbounds.budget import Budget
from pp_opfbounds.context import Context
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.solving import Relaxed

_AGREEMENT = 1e-6
"""How far, relative to the costs, a solution within tolerance may fall below a true bound without a second look."""


class Contradiction(RuntimeError):
    """A lower bound lies above the cost of a checked solution."""


class Stage(NamedTuple):
    stage: str
    seconds: float
    lower_bound: float
    upper_bound: float
    gap_percent: float


def gap_percent(lower: float, upper: float) -> float:
    if not (math.isfinite(lower) and math.isfinite(upper)):
        return math.nan
    if upper - lower < 1e-100:
        return 0.0
    return 100 * (upper - lower) / abs(upper) if upper else math.inf


class Ledger:
    def __init__(
        self, network: Network, limits: Limits, context: Context, local: LocalSolver | None, target: float
    ) -> None:
        self.network = network
        self.context = context
        self.target = target
        self.initial_limits = self.limits = limits
        self.cutoff = math.inf
        """The limits hold for the points that cost at most this."""
        self.solution: Solution | None = None
        self.history: list[Stage] = []
        self.notes: list[str] = []
        self._local = local
        self._bound = math.inf if limits.empty else -math.inf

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
    def infeasible(self) -> bool:
        return self.lower_bound == math.inf

    @property
    def settled(self) -> bool:
        return self.infeasible or self.gap_percent <= self.target

    @property
    def seeks_solutions(self) -> bool:
        return self._local is not None

    @property
    def resolution(self) -> float:
        """Costs closer than this cannot be told apart, given the tolerance of a solution."""
        if self.solution is None:
            return 0.0
        costs, output = self.network.case.costs, self.solution.point.output
        step = 1e-2 * self.network.typical_power
        dearest = np.abs(costs.per_output(output + step) - costs.per_output(output)).max(initial=0.0)
        return _AGREEMENT * float(np.abs(costs.per_output(output)).sum() + dearest)

    def prove(self, stage: str, bound: float) -> None:
        """`bound` holds within the current limits. What a cutoff has excluded from those costs more than the cutoff."""
        self._bound = max(self._bound, min(bound, self.cutoff))
        self._record(stage)

    def narrow(self, stage: str, limits: Limits, cutoff: float = math.inf) -> None:
        self.cutoff = min(self.cutoff, cutoff)
        if limits.empty:
            self.prove(stage, math.inf)
        else:
            self.limits = limits

    def offer(self, stage: str, solution: Solution | None) -> None:
        if solution and solution.cost < self.upper_bound:
            self.solution = solution
        self._record(stage)

    def solve_from(self, origin: str, start: Point, budget: Budget | None = None) -> None:
        budget = budget or self.context.budget
        if self._local is not None and not budget.spent:
            self.context.progress.stage("AC solution")
            self.offer(f"AC from {origin}", self._local.solve(start, budget))

    def solve_from_relaxation(self, relaxed: Relaxed, budget: Budget | None = None) -> None:
        if (
            self.seeks_solutions
            and not self.settled
            and relaxed.answer.x.any()
            and math.isfinite(relaxed.bound)
        ):
            self.solve_from("relaxation", start_near(relaxed), budget)

    def solve_from_usual_starts(self, relaxed: Relaxed, stored: Point | None) -> None:
        """Until one settles the matter."""
        self.solve_from_relaxation(relaxed)
        if stored is not None and not self.settled:
            self.solve_from("stored results", stored)
        if self.seeks_solutions and not self.settled:
            self.solve_from("flat start", flat_start(self.network.case))

    def _record(self, stage: str) -> None:
        if self._bound > self.upper_bound + self.resolution:
            raise Contradiction(
                f"The lower bound {self._bound!r} exceeds the cost {self.upper_bound!r} of a checked solution. "
                "This is a bug in pp_opfbounds; please report it with the net."
            )
        self.history.append(
            Stage(stage, self.context.budget.elapsed, self.lower_bound, self.upper_bound, self.gap_percent)
        )
        self.context.progress.remark(f"gap {self.gap_percent:.3g} %" if self.solution else "")


def start_near(relaxed: Relaxed) -> Point:
    model, x = relaxed.model, relaxed.answer.x
    pairs, x = model.network.pairs, np.clip(x, -1.0, 1.0)
    vm = np.sqrt(np.maximum(model.w.value(x), 1e-4))
    difference = np.angle(model.pairs.product.value(x)) + pairs.shift
    return start_from_differences(
        model.network.case,
        vm,
        pairs.from_bus,
        pairs.to_bus,
        difference,
        pairs.admittance,
        model.output.value(x),
    )
