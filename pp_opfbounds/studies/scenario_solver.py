"""Certifies one scenario after another, and lets each profit from those before it."""

import math
import threading
from dataclasses import replace

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.elastic import find_remedy
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.context import Context
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.propagation import initial_limits
from pp_opfbounds.problem.unlimited import UnlimitedUnits
from pp_opfbounds.relaxations.recipes import Part, Recipe
from pp_opfbounds.relaxations.sdp import Semidefinite
from pp_opfbounds.relaxations.solving import Relaxed, attempts
from pp_opfbounds.results.certificate import Status
from pp_opfbounds.rounding import Ball
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.ledger import Contradiction, Ledger
from pp_opfbounds.search.run import search
from pp_opfbounds.studies.planes import Given, Planes
from pp_opfbounds.studies.shortcut import Variation
from pp_opfbounds.studies.tasks import Hull, Outcome, Scenario, Study

_NOISE_PERCENT = 0.01
_PATIENCE = 3
"""After so many misses in a row, `auto` tries the hull's model only now and then."""
_NOW_AND_THEN = 10


class ScenarioSolver:
    def __init__(self, study: Study) -> None:
        self.study = study
        self.needed_more_than_a_model = False
        """Whether the last variation took tightening or branching, or stayed open."""
        self._local: LocalSolver | None = None
        self._planes, self._misses = Planes(), 0

    def certify(self, scenario: Scenario, context: Context) -> Outcome:
        if isinstance(problem := scenario.problem, str):
            return Outcome.failed(problem, 0.0)
        earlier, is_quick = scenario.earlier, math.isfinite(scenario.quick_seconds)
        spent = earlier.seconds if earlier else 0.0
        context = context.until(scenario.quick_seconds if is_quick else self.study.seconds - spent)
        budget, goal = context.budget, self.study.goal
        try:
            case = problem if isinstance(problem, Case) else problem.of(self._hull.network.case)
            if earlier and earlier.status == Status.INFEASIBLE:
                outcome = earlier
            else:
                outcome = _outcome(self._search(case, problem, earlier, context), goal.recipe is not None, is_quick)
            if outcome.status == Status.INFEASIBLE and goal.local_solve and scenario.freedom:
                remedy = find_remedy(case, scenario.freedom, goal.nlp_solver, budget)
                outcome = outcome._replace(remedy=remedy or outcome.remedy, is_final=not (is_quick and budget.spent))
        except UnlimitedUnits:
            reason = "InputError: The cost may fall without end, because units can trade power without any limit."
            return Outcome.failed(reason, spent + budget.elapsed)
        except Exception as error:  # one scenario must not end a study of thousands
            return Outcome.failed(f"{type(error).__name__}: {error}", spent + budget.elapsed)
        if outcome.solution:
            self.study = replace(self.study, start=outcome.solution.point)
        return outcome._replace(seconds=spent + budget.elapsed)

    @property
    def _hull(self) -> Hull:
        assert self.study.hull is not None
        return self.study.hull

    def _start_for(self, case: Case) -> Point | None:
        start = self.study.start
        return start if start and (len(start.vm), len(start.output)) == (len(case.buses), 2 * len(case.units)) else None

    def _search(self, case: Case, problem: Variation | Case, earlier: Outcome | None, context: Context) -> Ledger:
        goal, known = self.study.goal, earlier.solution if earlier else None
        if goal.local_solve:
            self._local = self._local.moved_to(case) if self._local else LocalSolver(case, goal.nlp_solver)
        if isinstance(problem, Variation):
            ledger = self._search_variation(case, problem, known, context)
        else:
            network = Network(case)
            ledger = search(network, initial_limits(network), goal, context, self._start_for(case), self._local, known)
        if earlier:
            ledger.prove("first turn", min(earlier.lower_bound, ledger.upper_bound))
        return ledger

    def _search_variation(self, case: Case, variation: Variation, known: Solution | None, context: Context) -> Ledger:
        study, hull, self.needed_more_than_a_model = self.study, self._hull, False
        network, goal = hull.network.varied(case), study.goal
        limits = replace(hull.limits, demand=variation.demand, output=hull.limits.output & variation.output)
        quick = Ledger(network, limits, context, self._local, goal.target_gap_percent)
        try:
            if not limits.empty:
                quick.offer("first turn", known)
                if study.parts is not None and self._settle_quickly(quick, study.parts):
                    return quick
        except Contradiction as alarm:  # the full search knows how to resolve one
            quick = Ledger(network, limits, context, None, 0.0)
            quick.solution = alarm.solution
        own = limits & initial_limits(network, limits.demand)
        ledger = search(network, own, goal, context, self._start_for(case), self._local, quick.solution)
        ledger.prove("earlier bound", min(quick.lower_bound, ledger.upper_bound))
        if ledger.model is not None:
            gap = ledger.gap_percent if ledger.solution else study.gap_percent
            self.study = replace(study, parts=ledger.model, gap_percent=gap)
        self.needed_more_than_a_model = math.isfinite(ledger.cutoff) or (
            ledger.solution is not None and not ledger.settled
        )
        return ledger

    def _settle_quickly(self, ledger: Ledger, parts: tuple[Part, ...]) -> bool:
        """By earlier duals, or else by a solve of the hull's model, whose duals later variations can use."""
        study, hull, context, case = self.study, self._hull, ledger.context, ledger.network.case
        ours, theirs = case.costs.polynomial[:, 1], hull.network.case.costs.polynomial[:, 1]
        surcharge = Ball.where(ours == theirs, 0.0, Ball(ours) - theirs)
        given = Given(ledger.limits.demand, ledger.limits.output, surcharge)

        def enough(relaxed: Relaxed) -> bool:
            return ledger.closed or relaxed.is_accurate()

        ledger.prove("earlier duals", self._planes.bound(given))
        if ledger.seeks_solutions and not ledger.closed:
            ledger.solve_from("a neighbour", self._start_for(case) or flat_start(case), near=True)
        if ledger.closed:
            return True
        self._misses += 1
        if study.goal.recipe is None and self._misses > _PATIENCE and self._misses % _NOW_AND_THEN:
            return False
        for relaxed in attempts(hull.network, hull.limits, (*parts, given), context.solver, context.budget, enough):
            self._planes.add(relaxed, given)
            ledger.prove("shared model", relaxed.bound)
        if ledger.closed:
            self._misses = 0
        # A gap far above the usual one may mean that the neighbour has led to a poor local optimum.
        is_complete = not ledger.seeks_solutions or ledger.gap_percent <= 2 * study.gap_percent + _NOISE_PERCENT
        return ledger.closed or (is_complete and _is_all_of(study.goal.recipe, parts))


def _is_all_of(recipe: Recipe | None, parts: tuple[Part, ...]) -> bool:
    """A search that ended early, say on an infeasible scenario, hands on a model without the semidefinite blocks."""
    if recipe is None or recipe.tightening or recipe.local_bounds or recipe.hulls:
        return False
    return recipe.semidefinite == any(isinstance(part, Semidefinite) for part in parts)


def _outcome(ledger: Ledger, is_named: bool, is_quick: bool) -> Outcome:
    budget = ledger.context.budget
    status = Status.of(ledger.lower_bound, ledger.upper_bound, ledger.target, ledger.resolution)
    wants_time = not is_named or budget.spent or ledger.cut_short
    is_final = not (is_quick and wants_time) or ledger.closed
    if status in (Status.OPTIMAL, Status.INFEASIBLE):
        reason = ""
    elif not is_final:
        reason = "it has had only a quick turn"
    elif status is Status.UNDECIDED:
        reason = "no solution was found" if ledger.seeks_solutions else "no solution was sought"
    elif ledger.unresolvable:
        reason = "the bounds agree as closely as a solution's tolerance allows"
    else:
        reason = "the time ran out" if wants_time else "this relaxation proves no more"
    return Outcome(status.value, ledger.lower_bound, ledger.solution, budget.elapsed, reason, is_final)


_resident = threading.local()


def certify_batch(
    study: Study, scenarios: list[Scenario], seconds: float, budget: Budget
) -> tuple[list[tuple[int, Outcome]], list[int]]:
    """A worker's task. After `seconds` it starts no more scenarios, and hands back their positions.

    Its solver, with the AC model and the duals met so far, stays for the study's next batch.
    """
    if getattr(_resident, "key", None) != study.key:
        _resident.key, _resident.solver = study.key, ScenarioSolver(study)
    outcomes, clock = [], Budget(seconds)
    for scenario in scenarios:
        outcome = _resident.solver.certify(scenario, Context(study.solver, budget))
        if budget.interrupted:
            break
        outcomes.append((scenario.position, outcome))
        if clock.spent:
            break
    return outcomes, [scenario.position for scenario in scenarios[len(outcomes) :]]
