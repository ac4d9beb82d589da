"""What a run has proved and found so far. Every step leaves it valid, so a run can stop at any moment."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.model import CLEARANCE_MW, NARROW
from pp_opfbounds.ac.starts import flat_start, start_from_differences
from pp_opfbounds.ac.sums import largest_rise
from pp_opfbounds.context import Context
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.journal import Journal
from pp_opfbounds.relaxations.recipes import Part
from pp_opfbounds.relaxations.solving import Relaxed, attempts
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.edge import is_just_infeasible

_AGREEMENT = 1e-6
"""How far, relative to the costs, a solution within tolerance may fall below a true bound without a second look."""


class Contradiction(RuntimeError):
    """A lower bound lies above the cost of a checked solution."""

    solution: Solution
    bound: float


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
        self,
        network: Network,
        limits: Limits,
        context: Context,
        local: LocalSolver | None,
        target: float,
        journal: Journal | None = None,
    ) -> None:
        self.network = network
        self.context = context
        self.target = target
        self.journal = journal
        """Only if a proof file is to be written."""
        self.limits = limits
        self.cutoff = math.inf
        """The limits hold for the points that cost at most this."""
        self.solution: Solution | None = None
        self.history: list[Stage] = []
        self.notes: list[str] = []
        self.model: tuple[Part, ...] | None = None
        """The parts of the model that was solved last."""
        self.cut_short = False
        """Whether a step was given less time than it needed."""
        self.local_solves = 0.0
        """As `LocalSolver.solve_count` counts them."""
        self._rival: Solution | None = None
        """A solution from outside this part of a problem, which its bounds may exceed."""
        self._local = local
        self._edge_examined = False
        self._dual_size = 1.0
        self._resolution: tuple[Solution | None, float] = None, 0.0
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
    def unresolvable(self) -> bool:
        """The gap is as small as it can be made, even if that misses the target."""
        return self.solution is not None and self.upper_bound - self.lower_bound <= self.resolution

    @property
    def closed(self) -> bool:
        """More work would add nothing."""
        return self.settled or self.unresolvable

    @property
    def sufficient_bound(self) -> float:
        """A lower bound that would end the search."""
        if self.solution is None:
            return math.inf
        return self.upper_bound - 0.999 * max(self.target / 100 * abs(self.upper_bound), self.resolution)

    @property
    def has_room_to_prove(self) -> bool:
        return self.journal is None or not self.journal.is_full

    @property
    def seeks_solutions(self) -> bool:
        return self._local is not None

    @property
    def resolution(self) -> float:
        """Costs closer than this cannot be told apart, given the tolerance of a solution."""
        if self._resolution[0] is not self.solution:
            self._resolution = self.solution, self._resolution_at(self.solution) if self.solution else 0.0
        return self._resolution[1]

    def _resolution_at(self, solution: Solution) -> float:
        case, point = self.network.case, solution.point
        step, each = 1e-2 * self.network.typical_power, case.costs.per_output(point.output)
        rises = np.abs(case.costs.per_output(point.output + step) - each)
        of_clearance = rises.sum() / step * CLEARANCE_MW / case.base_mva
        size = np.abs(each).sum() + rises.max(initial=0.0)
        if len(case.objective):
            size += abs(solution.cost - each.sum()) + largest_rise(case, point, step)
        return float(_AGREEMENT * size + of_clearance) + self._cost_of_set_points

    @cached_property
    def _cost_of_set_points(self) -> float:
        """A solution takes the middle of a very narrow range, such as that of PV at night. A bound takes an end."""
        case = self.network.case
        ends = np.array([case.units.output_min, case.units.output_max])
        low, high = (case.costs.per_output(end) for end in np.where(ends[1] - ends[0] < NARROW, ends, 0.0))
        return float(np.abs(high - low).sum())

    def is_contradicted_by(self, bound: float) -> bool:
        return self.solution is not self._rival and bound > self.upper_bound + self.resolution

    def prove(self, stage: str, bound: float) -> None:
        """`bound` holds within the current limits. What a cutoff has excluded costs more than the solution.

        So `lower_bound`, the lesser of this and the solution's cost, holds everywhere.
        """
        self._bound = max(self._bound, bound)
        self._record(stage)

    def keep_to(self, bound: float, limits: Limits) -> None:
        """Claim no more than a proof file does."""
        self._bound, self.limits = min(self._bound, bound), limits
        self.history = [
            stage._replace(lower_bound=bound, gap_percent=gap_percent(bound, stage.upper_bound))
            if stage.lower_bound > bound
            else stage
            for stage in self.history
        ]
        self._record("proof")

    def relax(self, stage: str, parts: tuple[Part, ...], enough: Callable[[Relaxed], bool]) -> list[Relaxed]:
        """Prove what a model can, within the current limits. Returns the attempts."""
        self.context.progress.stage(stage)
        return self.enter(stage, parts, self.attempts(parts, enough, self.context.budget))

    def attempts(
        self,
        parts: tuple[Part, ...],
        enough: Callable[[Relaxed], bool],
        budget: Budget,
        ample: Callable[[], float] | None = None,
    ) -> Iterator[Relaxed]:
        """They change nothing here, so another thread may make them."""
        solver = self.context.lone_solver
        return attempts(self.network, self.limits, parts, solver, budget, enough, self._dual_size, ample)

    def enter(self, stage: str, parts: tuple[Part, ...], solves: Iterable[Relaxed]) -> list[Relaxed]:
        entered = []
        for relaxed in solves:
            self.prove(stage, relaxed.bound)
            entered.append(relaxed)
            if self.journal:
                self.journal.offer(relaxed)
        self.model, self._dual_size = parts, entered[0].dual_size
        return entered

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

    def solve_from(self, origin: str, start: Point, near: bool = False) -> bool:
        """Whether that led to a solution, better or not."""
        budget = self.context.budget
        if self._local is None or budget.spent or self.infeasible:
            return False
        self.context.progress.stage("AC solution")
        p, q = np.split(self.limits.demand.mid, 2)
        before, solution = self._local.solve_count, self._local.solve(start, budget, p + 1j * q, near)
        self.local_solves += self._local.solve_count - before
        # A start from a neighbour comes before any relaxation, which will explain most of its failures.
        if solution.is_marginal if solution else not near:
            self._examine_edge()
        if not self.infeasible:
            self.offer(f"AC from {origin}", solution)
        return solution is not None

    def part(self, network: Network, limits: Limits, context: Context) -> "Ledger":
        """Return a ledger for a part of this problem, in which only points cheaper than the best solution matter."""
        local = self._local and LocalSolver(network.case, self._local.nlp_solver)
        ledger = Ledger(network, limits, context, local, self.target)
        ledger.solution = ledger._rival = self.solution
        ledger._resolution = self.solution, self.resolution
        return ledger

    def simplify(self) -> None:
        """Take a solution that changes fewer cells, if its cost cannot be told from the best and misses no target."""
        if self.solution and self._local and not self.context.budget.interrupted:
            slack = self.target / 100 * abs(self.upper_bound) - (self.upper_bound - self.lower_bound)
            allowance = min(self.resolution, max(0.5 * slack, 0.0)) if self.settled else self.resolution
            lower = self.lower_bound
            self.solution = self._local.simplest(
                self.solution, allowance, Budget(max(self.context.budget.remaining, 1.0))
            )
            self._bound = min(self._bound, lower)

    def restate(self, solution: Solution | None) -> None:
        """Replace the solution by the same one on the user's edited net, or by None if it failed the check there."""
        self._bound, self._resolution, self.solution = self.lower_bound, (solution, self.resolution), solution
        if solution is None or self.is_contradicted_by(self._bound):
            self._bound = self._bound if solution is None else -math.inf
            self.notes.append(
                "The best setting did not bear out on the net as it is converted with those cells, so its "
                f"{'bound' if solution else 'solution'} was dropped. Unless that net is at the very edge of "
                "feasibility, this is a bug in pp_opfbounds; please report it."
            )

    def solve_from_relaxation(self, relaxed: Relaxed) -> None:
        if self.seeks_solutions and not self.settled and relaxed.answer.x.any() and math.isfinite(relaxed.bound):
            self.solve_from("relaxation", start_near(relaxed))

    def usual_starts(self, relaxed: Relaxed, stored: Point | None) -> list[Callable[[], None]]:
        """Local solves from the relaxation, from the input's own results, and flat. None runs once all is settled."""

        def unless_settled(origin: str, start: Callable[[], Point | None]) -> None:
            if self.seeks_solutions and not self.settled and (point := start()) is not None:
                self.solve_from(origin, point)

        return [
            lambda: self.solve_from_relaxation(relaxed),
            lambda: unless_settled("stored results", lambda: stored),
            lambda: unless_settled("flat start", lambda: flat_start(self.network.case)),
        ]

    def _examine_edge(self) -> None:
        """Once, while there is no solution, look closely for a proof that there is none."""
        if self.solution is None and not (self._edge_examined or self.context.budget.spent):
            self._edge_examined = True
            if is_just_infeasible(self.network, self.limits.demand, self.context, self.journal):
                self.prove("edge of feasibility", math.inf)

    def _record(self, stage: str) -> None:
        if self.solution and self.is_contradicted_by(self._bound):
            error = Contradiction(
                f"The lower bound {self._bound!r} exceeds the cost {self.upper_bound!r} of a checked solution. "
                "This is a bug in pp_opfbounds; please report it with the net."
            )
            error.solution, error.bound = self.solution, self._bound
            raise error
        self.history.append(
            Stage(stage, self.context.budget.elapsed, self.lower_bound, self.upper_bound, self.gap_percent)
        )
        self.context.progress.remark(f"gap {self.gap_percent:.3g} %" if self.solution else "")


def start_near(relaxed: Relaxed) -> Point:
    model, x = relaxed.model, relaxed.answer.x
    pairs, x = model.network.pairs, np.clip(x, -1.0, 1.0)
    vm = np.sqrt(np.maximum(model.w.value(x), 1e-4))
    difference = np.angle(model.pairs.product.value(x)) + pairs.shift
    start = start_from_differences(
        model.network.case,
        vm,
        pairs.from_bus,
        pairs.to_bus,
        difference,
        pairs.admittance,
        model.output.value(x),
    )
    return replace(start, options=model.shares_at(x))
