"""Certifies one scenario after another, and lets each profit from those before it."""

import math
import threading
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.elastic import find_remedy
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.remainders import RemainderSolver
from pp_opfbounds.ac.setting_solver import local_solver
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.context import Context
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.cliques import chordal_cover
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.remainder import Remainder
from pp_opfbounds.relaxations.low_rank import LowRank
from pp_opfbounds.relaxations.recipes import Part, Recipe
from pp_opfbounds.relaxations.sdp import Semidefinite
from pp_opfbounds.relaxations.solving import Relaxed, attempts
from pp_opfbounds.rounding import Ball
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.scenarios.shortcut import Variation
from pp_opfbounds.search.auto.state import BASE
from pp_opfbounds.search.bounds import Dropped
from pp_opfbounds.search.ledger import Contradiction, Ledger
from pp_opfbounds.search.result import Result, Status, Stop
from pp_opfbounds.search.run import search
from pp_opfbounds.studies.patience import Patience
from pp_opfbounds.studies.planes import Given, Planes
from pp_opfbounds.studies.tasks import Common, Hull, Reply, Scenario
from pp_opfbounds.studies.window import Windows

_NOISE_PERCENT = 0.01
"""A variation's gap counts as usual up to twice that of the last full search, plus this many percent."""
_LONGER_IN_A_WINDOW = 4
"""A batch may take this many times its seconds to get through a window that it has begun."""


class ScenarioSolver:
    """It certifies scenarios one by one, and keeps IPOPT's model, the planes and the level that sufficed."""

    def __init__(self, study: Common) -> None:
        self.study = study
        self.needed_more_than_a_model = False
        """Whether the last variation took tightening or branching, or stayed open."""
        self._local: LocalSolver | None = None
        self._spare: LocalSolver | None = None
        self._for_the_net = LocalSolver(study.case, study.goal.nlp_solver)
        """This solver's model has room for every branch that a scenario may take out."""
        self._planes, self._windows, self._with_models = Planes(), Windows(), Patience()
        self._upcoming: Iterable[Scenario] = ()
        self._dropped: list[Dropped] = []
        self._level: Semidefinite | LowRank | None = None
        """The lowest semidefinite level that has closed a scenario with a case of its own."""
        self._cones_suffice = False
        """Whether the last full search of such a scenario needed no level at all."""
        self._for_outages: RemainderSolver | None = None

    def certify(self, scenario: Scenario, context: Context) -> Reply:
        """Return the reply on a scenario after one round. An error in it becomes the reply's setback."""
        self._upcoming = scenario.upcoming
        if isinstance(problem := scenario.problem, str):
            return Reply(None, 0.0, setback=problem)
        earlier, is_quick = scenario.earlier, math.isfinite(scenario.quick_seconds)
        spent, result = (earlier.seconds, earlier.result) if earlier else (0.0, None)
        context = context.until(scenario.quick_seconds if is_quick else self.study.seconds - spent)
        budget, goal, remedy = context.budget, self.study.goal, earlier.remedy if earlier else None
        self._dropped = [*result.dropped] if result else []
        try:
            case = self._case_of(problem)
            if not (result and result.status is Status.INFEASIBLE):
                result = Result.of(self._search(case, problem, result, context), goal)
                result = replace(result, dropped=[*self._dropped, *result.dropped], history=())
            wants_time = result.stop is Stop.TIME
            if result.status is Status.INFEASIBLE and goal.local_solve and scenario.freedom:
                remedy, wants_time = (
                    find_remedy(case, scenario.freedom, goal.nlp_solver, budget) or remedy,
                    budget.spent,
                )
        except Exception as error:  # one scenario must not end a study of thousands
            setback, seconds = f"{type(error).__name__}: {error}", spent + budget.elapsed
            if earlier:
                return earlier._replace(seconds=seconds, setback=f"its second round failed ({setback})", is_final=False)
            return Reply(None, seconds, setback=setback)
        if result.solution:
            self.study = replace(self.study, start=result.solution.point)
        is_final, seconds = not (is_quick and wants_time), spent + budget.elapsed
        setback = "" if is_final else "it has had only a quick round"
        return Reply(replace(result, seconds=seconds), seconds, is_final, remedy, setback)

    def has_window_for(self, scenario: Scenario) -> bool:
        return isinstance(scenario.problem, Variation) and self._windows.hold(scenario.problem)

    @property
    def _hull(self) -> Hull:
        assert self.study.hull is not None
        return self.study.hull

    def _case_of(self, problem: Variation | Remainder | Case) -> Case:
        if isinstance(problem, Variation):
            return problem.of(self._hull.network.case)
        return problem.case if isinstance(problem, Remainder) else problem

    def _start_for(self, case: Case) -> Point | None:
        start = self.study.start
        return start if start and (len(start.vm), len(start.output)) == (len(case.buses), 2 * len(case.units)) else None

    def _search(
        self, case: Case, problem: Variation | Remainder | Case, earlier: Result | None, context: Context
    ) -> Ledger:
        goal, known = self.study.goal, earlier.solution if earlier else None
        if goal.local_solve:
            is_smaller = isinstance(problem, Remainder) and not problem.buses.all()
            earlier_solvers = () if case.choices or is_smaller else (self._for_the_net, self._spare)
            self._local = next((each for each in earlier_solvers if each and each.adopt(case)), None)
            if self._local is None:
                self._local = self._spare = local_solver(case, goal.nlp_solver)
        if isinstance(problem, Variation):
            ledger = self._search_variation(case, problem, known, context)
        else:
            ledger = self._search_case(case, problem if isinstance(problem, Remainder) else None, known, context)
        if earlier:
            self._carry_over(ledger, "first round", earlier.lower_bound)
        return ledger

    def _first_try(
        self,
        network: Network,
        limits: Limits,
        known: Solution | None,
        context: Context,
        settle: Callable[[Ledger], bool],
    ) -> tuple[Ledger, bool]:
        """Return the ledger that `settle` makes of a scenario, and whether that is enough."""
        ledger = Ledger(network, limits, context, self._local, self.study.goal.target_gap_percent)
        if limits.empty:
            return ledger, False
        try:
            ledger.offer("first round", known)
            return ledger, settle(ledger)
        except Contradiction:  # the full search can allow for a solution's tolerance
            self._drop(ledger.dropped)
            return ledger, False

    def _search_after(self, first: Ledger, limits: Limits) -> Ledger:
        """Run the full search, and keep what the first try has shown."""
        network, goal = first.network, self.study.goal
        start = self._start_for(network.case)
        ledger = search(network, limits, goal, first.context, start, self._local, first.solution)
        self._carry_over(ledger, "earlier bound", first.lower_bound)
        return ledger

    def _carry_over(self, ledger: Ledger, stage: str, bound: float) -> None:
        if ledger.is_contradicted_by(bound):
            self._drop([Dropped(bound)])
        else:
            ledger.prove(stage, bound)

    def _drop(self, bounds: list[Dropped]) -> None:
        """Report contradicted bounds in the row, and let no later scenario rest on the duals behind them."""
        self._planes, self._windows = Planes(), Windows()
        self._dropped += bounds

    def _search_case(self, case: Case, left: Remainder | None, known: Solution | None, context: Context) -> Ledger:
        network = Network(case)
        limits = initial_limits(network)
        settle = partial(self._settle_like_a_neighbour, left)
        first, is_enough = self._first_try(network, limits, known, context, settle)
        if is_enough:
            return first
        ledger = self._search_after(first, limits)
        if self.study.goal.recipe is None and ledger.solution and ledger.closed and ledger.model:
            top, self._cones_suffice = ledger.model[-1], ledger.model == BASE and not ledger.has_cut_off
            if isinstance(top, LowRank) or (isinstance(top, Semidefinite) and top.cover.chordal):
                self._level = min(self._level or top, top, key=_star_count)
        return ledger

    def _settle_like_a_neighbour(self, left: Remainder | None, ledger: Ledger) -> bool:
        """Try to close the gap from a nearby solution, by one solve of the model that earlier scenarios needed."""
        case, budget = ledger.network.case, ledger.context.budget
        start, has_model = self._start_for(case), self._cones_suffice or self._level is not None
        if not (has_model and (left or start)) or case.choices or ledger.solution or not self._may_try_earlier_model():
            return False
        if left:
            self._for_outages = self._for_outages or RemainderSolver(left.whole, self.study.goal.nlp_solver, budget)
            ledger.offer("AC from the intact net", self._for_outages.solve(left, budget))
        elif start:
            ledger.solve_from("a neighbour", start, near=True)
        if not ledger.closed and (near := ledger.solution.point if ledger.solution else start):
            parts = self._earlier_model(ledger.network, near)
            solves = ledger.attempts(parts, lambda _: True, budget, lambda: ledger.sufficient_bound)
            ledger.enter("earlier model", parts, solves)
        if ledger.closed:
            self._with_models.succeed()
        return ledger.closed

    def _earlier_model(self, network: Network, near: Point) -> tuple[Part, ...]:
        if self._cones_suffice or self._level is None:
            return BASE
        if isinstance(self._level, LowRank):
            return (*BASE, LowRank.near(near))
        stars = self._level.stars[self._level.stars < network.bus_count]
        return (*BASE, Semidefinite(chordal_cover(network, stars=stars.tolist()), stars))

    def _may_try_earlier_model(self) -> bool:
        return self._with_models.allows() or self.study.goal.recipe is not None

    def _search_variation(self, case: Case, variation: Variation, known: Solution | None, context: Context) -> Ledger:
        study, hull, self.needed_more_than_a_model = self.study, self._hull, False
        network = hull.network.varied(case)
        limits = replace(hull.limits, demand=variation.demand, output=hull.limits.output & variation.output)
        first, is_enough = self._first_try(network, limits, known, context, partial(self._settle_variation, variation))
        if is_enough:
            return first
        ledger = self._search_after(first, limits & initial_limits(network, limits.demand))
        if ledger.model is not None:
            gap = ledger.gap_percent if ledger.solution else study.gap_percent
            self.study = replace(study, parts=ledger.model, gap_percent=gap)
        self.needed_more_than_a_model = ledger.has_cut_off or (ledger.solution is not None and not ledger.settled)
        return ledger

    def _settle_variation(self, variation: Variation, ledger: Ledger) -> bool:
        """Try to close the gap by earlier planes, by the hull's model, or in a window of neighbours."""
        case = ledger.network.case
        if (parts := self.study.parts) is None:
            return False
        ours, theirs = case.costs.polynomial[:, 1], self._hull.network.case.costs.polynomial[:, 1]
        surcharge = Ball.where(ours == theirs, 0.0, Ball(ours) - theirs)
        given = Given(ledger.limits.demand, ledger.limits.output, surcharge)
        ledger.prove("earlier duals", self._planes.bound(given))
        if ledger.seeks_solutions and not ledger.closed:
            ledger.solve_from("a neighbour", self._start_for(case) or flat_start(case), near=True)
        if ledger.closed:
            return True
        has_windows = self.study.goal.recipe is None and ledger.solution is not None
        if not (has_windows and self._windows.hold(variation)) and self._settle_within_the_hull(ledger, parts, given):
            return True
        return has_windows and self._windows.settle(self._hull, variation, self._upcoming, ledger)

    def _settle_within_the_hull(self, ledger: Ledger, parts: tuple[Part, ...], given: Given) -> bool:
        """Try to close the gap by a solve of the hull's model, which adds a plane."""
        study, hull, context = self.study, self._hull, ledger.context

        def enough(relaxed: Relaxed) -> bool:
            return ledger.closed or relaxed.is_accurate()

        if not self._may_try_earlier_model():
            return False
        for relaxed in attempts(hull.network, hull.limits, (*parts, given), context.solver, context.budget, enough):
            self._planes.add(relaxed, given)
            ledger.prove("shared model", relaxed.bound)
        if ledger.closed:
            self._with_models.succeed()
        # A gap far above the usual one may mean that the neighbour has led to a poor local optimum.
        is_complete = not ledger.seeks_solutions or ledger.gap_percent <= 2 * study.gap_percent + _NOISE_PERCENT
        return ledger.closed or (is_complete and _is_all_of(study.goal.recipe, parts))


def _star_count(level: Semidefinite | LowRank) -> float:
    return len(level.stars) if isinstance(level, Semidefinite) else math.inf


def _is_all_of(recipe: Recipe | None, parts: tuple[Part, ...]) -> bool:
    """Return whether these parts are the whole of a named relaxation.

    A search that ended early, say on an infeasible scenario, hands on a model without the semidefinite blocks.
    """
    if recipe is None or recipe.tightening or recipe.local_bounds or recipe.hulls:
        return False
    return recipe.semidefinite == any(isinstance(part, Semidefinite) for part in parts)


_resident = threading.local()
"""Each worker keeps its `ScenarioSolver` here between batches."""


def certify_batch(
    study: Common, scenarios: list[Scenario], seconds: float, budget: Budget
) -> tuple[list[tuple[int, Reply]], list[int]]:
    """Certify scenarios on a worker. After `seconds`, start no more, and hand back the positions of the rest.

    Its solver, with the AC model and the duals met so far, stays for the study's next batch.
    """
    if getattr(_resident, "key", None) != study.key:
        _resident.key, _resident.solver = study.key, ScenarioSolver(study)
    replies, clock = [], Budget(seconds)
    for done, scenario in enumerate(scenarios, 1):
        reply = _resident.solver.certify(replace(scenario, upcoming=scenarios[done:]), Context(study.solver, budget))
        if budget.interrupted:
            break
        replies.append((scenario.position, reply))
        # Another worker would have to make the window again.
        has_window = any(map(_resident.solver.has_window_for, scenarios[done : done + 1]))
        if clock.elapsed >= seconds * (_LONGER_IN_A_WINDOW if has_window else 1):
            break
    return replies, [scenario.position for scenario in scenarios[len(replies) :]]
