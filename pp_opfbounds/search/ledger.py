"""What a run has proved and found so far. Every step leaves it valid, so a run can stop at any moment."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.starts import flat_start, start_from_differences
from pp_opfbounds.context import Context
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.journal import Journal
from pp_opfbounds.relaxations.recipes import Part
from pp_opfbounds.relaxations.solving import Relaxed, attempts
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.bounds import Bounds, gap_percent, resolution_at
from pp_opfbounds.search.edge import is_just_infeasible
from pp_opfbounds.search.relaxed_point import RelaxedPoint


class Contradiction(RuntimeError):
    """A ledger has dropped a bound. Its limits may have lost the solution too, so its search cannot go on."""


class Ledger(Bounds[Solution]):
    """The bounds of one case, with the limits that have been proved for it."""

    def __init__(
        self,
        network: Network,
        limits: Limits,
        context: Context,
        local: LocalSolver | None,
        target: float,
        journal: Journal | None = None,
    ) -> None:
        super().__init__(context, target)
        self.network = network
        self.journal = journal
        """It is kept only if a proof file is to be written."""
        self.limits = limits
        self.cutoff = math.inf
        """The limits hold for the points that cost at most this. After a search, that includes the optimal ones."""
        self.has_cut_off = False
        """Whether the search has tightened under a cutoff, even if it has gone back to wider limits since."""
        self.model: tuple[Part, ...] | None = None
        """The parts of the model that was solved last."""
        self.local_solves = 0.0
        """The work of the local solves, as `LocalSolver.solve_count` counts it."""
        self.after_solve: Callable[[bool], None] = lambda _: None
        """It hears whether a local solve has found a solution."""
        self._local = local
        self._edge_examined = False
        self._set_aside: tuple[Limits, float] | None = None
        """The last limits that hold for the optimal points, and their cutoff, while those in use hold for fewer."""
        self._dual_size = 1.0
        self._relaxed: Relaxed | None = None
        self._bound = math.inf if limits.empty else -math.inf

    @property
    def has_room_to_prove(self) -> bool:
        return self.journal is None or not self.journal.is_full

    @property
    def seeks_solutions(self) -> bool:
        return self._local is not None

    @property
    def solves_quickly(self) -> bool:
        return self._local is not None and self._local.is_quick

    def _resolution_at(self, solution: Solution) -> float:
        return resolution_at(self.network.case, solution)

    def _drop(self, bound: float) -> None:
        super()._drop(bound)
        self._bound, self.history = -math.inf, []
        raise Contradiction

    def _prefers(self, solution: Solution, other: Solution) -> bool:
        # Limits under a cutoff do not hold for a more expensive solution.
        return super()._prefers(solution, other) and (solution.cost < other.cost or not self.has_cut_off)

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

    def relax(
        self,
        stage: str,
        parts: tuple[Part, ...],
        enough: Callable[[Relaxed], bool],
        ample: Callable[[], float] | None = None,
    ) -> list[Relaxed]:
        """Prove what a model can within the current limits, and return the attempts."""
        self.context.progress.stage(stage)
        return self.enter(stage, parts, self.attempts(parts, enough, self.context.budget, ample))

    def attempts(
        self,
        parts: tuple[Part, ...],
        enough: Callable[[Relaxed], bool],
        budget: Budget,
        ample: Callable[[], float] | None = None,
    ) -> Iterator[Relaxed]:
        """Yield the solves of a model. They change nothing here, so another thread may make them."""
        solver = self.context.lone_solver
        return attempts(self.network, self.limits, parts, solver, budget, enough, self._dual_size, ample)

    def enter(self, stage: str, parts: tuple[Part, ...], solves: Iterable[Relaxed]) -> list[Relaxed]:
        entered = []
        for relaxed in solves:
            self.prove_by(stage, relaxed)
            entered.append(relaxed)
            if self.journal:
                self.journal.offer(relaxed)
        self.model, self._dual_size = parts, entered[0].dual_size
        return entered

    def prove_by(self, stage: str, relaxed: Relaxed) -> None:
        """Take the bound of a solved relaxation, and keep its point."""
        self.prove(stage, relaxed.bound)
        if relaxed.answer.x.any() and math.isfinite(relaxed.bound):
            self._relaxed = relaxed

    @property
    def relaxed_point(self) -> RelaxedPoint | None:
        """The point of the last solve that came to one. With choices, there is no one product for each branch."""
        if self._relaxed is None or self.infeasible or self.network.case.choices:
            return None
        return RelaxedPoint.of(self._relaxed)

    def cut_off(self, cutoff: float) -> None:
        """Let the limits leave out the points that cost more, from now on. Below the solution, that needs `widen`."""
        if cutoff < self.upper_bound and self._set_aside is None:
            self._set_aside = self.limits, self.cutoff
            if self.journal:
                self.journal.reported_steps = len(self.journal.steps)
        self.cutoff, self.has_cut_off = min(self.cutoff, cutoff), self.has_cut_off or cutoff < math.inf
        if self.journal:
            self.journal.add(cutoff)

    def narrow(self, stage: str, limits: Limits) -> None:
        if limits.empty:
            self.prove(stage, math.inf)
        else:
            self.limits = limits

    def widen(self) -> None:
        """Go back to the last limits that hold for the optimal points."""
        if self._set_aside:
            (self.limits, self.cutoff), self._set_aside = self._set_aside, None

    def prove(self, stage: str, bound: float) -> None:
        """Take a bound on the cost of the points within the limits. Those outside cost at least the cutoff."""
        super().prove(stage, min(bound, self.cutoff) if self._set_aside else bound)

    def solve_from(self, origin: str, start: Point, near: bool = False) -> bool:
        """Solve locally from a start, and return whether that led to a solution, better or not."""
        budget = self.context.budget
        if self._local is None or budget.spent or self.infeasible:
            return False
        self.context.progress.stage("AC solution")
        p, q = np.split(self.limits.demand.mid, 2)
        before, solution = self._local.solve_count, self._local.solve(start, budget, p + 1j * q, near)
        self.local_solves += self._local.solve_count - before
        self.after_solve(solution is not None)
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
        ledger.compete_with(self)
        return ledger

    def simplify(self) -> None:
        """Take a solution that changes fewer cells, if its cost cannot be told from the best and misses no target."""
        if self.solution and self._local and not self.context.budget.interrupted:
            slack = self.target_gap - (self.upper_bound - self.lower_bound)
            allowance = min(self.resolution, max(0.5 * slack, 0.0)) if self.settled else self.resolution
            lower = self.lower_bound
            self.solution = self._local.simplest(self.solution, allowance, self.context.budget.with_grace())
            self._bound = min(self._bound, lower)

    def solve_from_relaxation(self, relaxed: Relaxed) -> None:
        if self.seeks_solutions and not self.settled and relaxed.answer.x.any() and math.isfinite(relaxed.bound):
            self.solve_from("relaxation", start_near(relaxed))

    def usual_starts(self, relaxed: Relaxed, stored: Point | None) -> list[Callable[[], None]]:
        """Return local solves from the relaxation, from the input's results, and flat. None runs once it is settled."""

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
