"""Certifies one scenario after another, and lets each profit from those before it."""

import math
import threading
import uuid
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.conic.solvers.interface import Solver
from pp_opfbounds.context import Context
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.propagation import initial_limits
from pp_opfbounds.relaxations.recipes import Part, Recipe
from pp_opfbounds.relaxations.sdp import Semidefinite
from pp_opfbounds.relaxations.solving import Relaxed, attempts
from pp_opfbounds.results import outward
from pp_opfbounds.results.certificate import Status
from pp_opfbounds.rounding import Interval
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.ledger import Contradiction, Ledger, gap_percent
from pp_opfbounds.search.run import Goal, search
from pp_opfbounds.studies.planes import GivenDemand, Planes
from pp_opfbounds.studies.scenarios import Scenario

FAILED = "failed"
_NOISE_PERCENT = 0.01


class Row(NamedTuple):
    status: str
    lower_bound: float
    upper_bound: float
    gap_percent: float
    seconds: float
    reason: str

    @classmethod
    def failed(cls, reason: str, seconds: float = math.nan) -> "Row":
        return cls(FAILED, math.nan, math.nan, math.nan, seconds, reason)


@dataclass(frozen=True, eq=False)
class Study:
    """What all scenarios share."""

    network: Network
    limits: Limits
    """They hold for every scenario, so no cost cutoff may have touched them."""
    goal: Goal
    solver: Solver
    seconds: float
    """For each scenario."""
    start: Point | None
    parts: tuple[Part, ...] | None = None
    """The model that sufficed for an earlier scenario."""
    gap_percent: float = 0.0
    """What the last full search left."""
    key: str = field(default_factory=lambda: uuid.uuid4().hex)


class ScenarioSolver:
    def __init__(self, study: Study) -> None:
        self.study = study
        self.needed_more_than_a_model = False
        """Whether the last scenario took tightening or branching, or stayed open."""
        self._local = LocalSolver(study.network.case, study.goal.nlp_solver) if study.goal.local_solve else None
        self._planes = Planes()

    def certify(self, scenario: Scenario, context: Context) -> Row:
        context = context.until(self.study.seconds)
        try:
            goal = replace(self.study.goal, cost_offset=float(scenario.fixed_cost.mid))
            ledger = self._search(replace(self.study.limits, demand=scenario.demand), goal, context)
        except Exception as error:  # one scenario must not end a study of thousands
            return Row.failed(f"{type(error).__name__}: {error}", context.budget.elapsed)
        if ledger.solution:
            self.study = replace(self.study, start=ledger.solution.point)
        return _row(ledger, scenario.fixed_cost, named=goal.recipe is not None)

    def _search(self, limits: Limits, goal: Goal, context: Context) -> Ledger:
        study, self.needed_more_than_a_model = self.study, False
        quick = Ledger(study.network, limits, context, self._local, goal.target_gap_percent, goal.cost_offset)
        try:
            if study.parts is not None and self._settle_quickly(quick, study.parts):
                return quick
        except Contradiction as alarm:  # the full search knows how to resolve one
            quick = Ledger(study.network, limits, context, None, 0.0)
            quick.solution = alarm.solution
        own = limits & initial_limits(study.network, limits.demand)
        ledger = search(study.network, own, goal, context, study.start, self._local, quick.solution)
        ledger.prove("earlier bound", min(quick.lower_bound, ledger.upper_bound))
        if ledger.model is not None:
            gap = ledger.gap_percent if ledger.solution else study.gap_percent
            self.study = replace(study, parts=ledger.model, gap_percent=gap)
        self.needed_more_than_a_model = math.isfinite(ledger.cutoff) or (
            ledger.solution is not None and not ledger.settled
        )
        return ledger

    def _settle_quickly(self, ledger: Ledger, parts: tuple[Part, ...]) -> bool:
        study, demand, context = self.study, ledger.limits.demand, ledger.context
        ledger.prove("earlier duals", self._planes.bound(demand))
        if ledger.seeks_solutions and not ledger.settled:
            ledger.solve_from("a neighbour", study.start or flat_start(study.network.case), near=True)
        if ledger.settled:
            return True

        def enough(relaxed: Relaxed) -> bool:
            return ledger.settled or relaxed.is_accurate()

        given = GivenDemand(demand)
        for relaxed in attempts(study.network, study.limits, (*parts, given), context.solver, context.budget, enough):
            self._planes.add(relaxed, given)
            ledger.prove("shared model", relaxed.bound)
        # A gap far above the usual one may mean that the neighbour has led to a poor local optimum.
        is_complete = not ledger.seeks_solutions or ledger.gap_percent <= 2 * study.gap_percent + _NOISE_PERCENT
        return ledger.settled or (is_complete and _is_all_of(study.goal.recipe, parts))


def _is_all_of(recipe: Recipe | None, parts: tuple[Part, ...]) -> bool:
    """A search that ended early, say on an infeasible scenario, hands on a model without the semidefinite blocks."""
    if recipe is None or recipe.tightening or recipe.local_bounds or recipe.hulls:
        return False
    return recipe.semidefinite == any(isinstance(part, Semidefinite) for part in parts)


def _why_open(ledger: Ledger, named: bool) -> str:
    if ledger.unresolvable:
        return "the bounds agree as closely as a solution's tolerance allows"
    had_time = not (ledger.context.budget.spent or ledger.cut_short)
    return "this relaxation proves no more" if named and had_time else "the time ran out"


def _row(ledger: Ledger, fixed_cost: Interval, named: bool) -> Row:
    lower, upper = ledger.lower_bound + float(fixed_cost.lo), ledger.upper_bound + float(fixed_cost.hi)
    status, budget = Status.of(lower, upper, ledger.target, ledger.resolution), ledger.context.budget
    reason = {
        Status.OPTIMAL: "",
        Status.BOUNDED: _why_open(ledger, named),
        Status.INFEASIBLE: "proved to have no solution; certify this scenario alone to see the conflicts",
        Status.UNDECIDED: "no solution was found" if ledger.seeks_solutions else "no solution was sought",
    }[status]
    bounds = outward.round_down(lower), outward.round_up(upper), outward.round_up(gap_percent(lower, upper))
    return Row(status.value, float(bounds[0]), float(bounds[1]), float(bounds[2]), budget.elapsed, reason)


_resident = threading.local()


def certify_batch(study: Study, scenarios: list[Scenario], budget: Budget) -> list[tuple[int, Row]]:
    """A worker's task. Its solver, with the AC model and the duals met so far, stays for the study's next batch."""
    if getattr(_resident, "key", None) != study.key:
        _resident.key, _resident.solver = study.key, ScenarioSolver(study)
    rows = []
    for scenario in scenarios:
        row = _resident.solver.certify(scenario, Context(study.solver, budget))
        if budget.interrupted:
            break
        rows.append((scenario.position, row))
    return rows
