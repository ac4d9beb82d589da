"""Which search a problem gets."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.adapters.reading import checked_limits
from pp_opfbounds.arrays import Bools
from pp_opfbounds.context import Context
from pp_opfbounds.joint.kinds import joint_search
from pp_opfbounds.joint.problem import JointSolution
from pp_opfbounds.joint.search import JointSearch
from pp_opfbounds.joint.setting_search import BARE_SHARE, AnySetting, SettingSearch
from pp_opfbounds.joint.step_settings import StepSettingSearch
from pp_opfbounds.pipeline.outcome import ProvedLimits
from pp_opfbounds.pipeline.problem import Problem
from pp_opfbounds.pipeline.situations import Situations, situation_of
from pp_opfbounds.pipeline.supply import SupplyRule
from pp_opfbounds.pipeline.tap_search import TapSearch
from pp_opfbounds.pipeline.tap_situations import ControlledStep
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.propagation import stated_limits
from pp_opfbounds.problem.rows import Linear
from pp_opfbounds.proofs.writing import ProofWriter
from pp_opfbounds.search.bounds import Bounds, gap_percent
from pp_opfbounds.search.run import Goal, search

AfterSolve = Callable[[bool], None] | None
_BARE_GRACE = 0.7
"""If the time has ended with a poor bound, that without the scenarios gets this share of the grace."""


class Searched(NamedTuple):
    """A finished search, with the way back from its solution."""

    problem: Problem
    """It has the solution's setting, if the search has worked on the net with those cells."""
    bounds: Bounds[Any]
    situations: Situations | None = None
    limits: ProvedLimits | None = None
    bare_cost: float = math.inf
    """The cost of the best solution that ignored the scenarios."""
    notes: tuple[str, ...] = ()


def searched(problem: Problem, goal: Goal, context: Context, after_solve: AfterSolve = None) -> Searched:
    if not (problem.is_joint or problem.steps[0].source.tap_controllers):
        return _one_case(problem, goal, context, after_solve)
    limits = None if problem.schedule else _first_limits(problem)
    searches = _JointSearches(goal, after_solve)
    bounds: JointSearch | SettingSearch | StepSettingSearch
    if not (problem.is_open and (problem.security or (problem.has_taps and not problem.has_terms_across_steps))):
        bounds = best = searches.of(problem, context)
        given = problem.steps[0].given
        bounds.run([given.stored_point] if given.claims_solution and not problem.schedule else [])
    elif problem.schedule:
        bounds = searches.of_steps(problem, context)
    else:
        bounds = searches.of_settings(problem, context)
    if problem.security and context.budget.spent and _is_below_bare(bounds):
        grace = context.budget.with_grace()
        late = replace(context, budget=grace.slice(_BARE_GRACE * grace.remaining))
        bare = _JointSearches(goal, None).of(replace(problem, security=None), late)
        bare.run()
        bounds.prove("without scenarios", bare.lower_bound)
    situations = searches.situations_of(best if isinstance(bounds, JointSearch) else bounds.best)
    if limits and bounds.infeasible:
        limits = limits._replace(limits=None)
    elif limits and bounds.solution and not problem.is_open:
        limits = limits._replace(point=bounds.solution.solutions[0].point)
    problem = situations.problem if situations else problem
    if not problem.is_joint:
        return Searched(problem, _OfOneCase(bounds), limits=limits)
    return Searched(problem, bounds, situations, limits, bounds.bare_cost)


class _OfOneCase(Bounds[Solution]):
    """These are the bounds of a finished joint search that has only one situation."""

    def __init__(self, joint: Bounds[JointSolution]) -> None:
        super().__init__(joint.context, joint.target)
        self.solution, self._bound = joint.solution.solutions[0] if joint.solution else None, joint.lower_bound
        self.allowance, self.history, self.dropped = joint.allowance, joint.history, joint.dropped
        self.cut_short, self.collapsed_cost, self._own = joint.cut_short, joint.collapsed_cost, joint.resolution

    def _resolution_at(self, solution: Solution) -> float:
        return self._own


def _is_below_bare(bounds: JointSearch | SettingSearch | StepSettingSearch) -> bool:
    """Return whether the bound of the problem without its scenarios may be the better one."""
    return not (bounds.closed or gap_percent(bounds.lower_bound, bounds.bare_cost) <= bounds.target)


def _first_limits(problem: Problem) -> ProvedLimits:
    (step,) = problem.steps
    network = Network(step.case)
    limits = checked_limits(step.source, network, step.demand)
    # What is derived holds only with the taps as they stand.
    return ProvedLimits(step.source, network, stated_limits(network) if step.source.tap_controllers else limits)


def _one_case(problem: Problem, goal: Goal, context: Context, after_solve: AfterSolve) -> Searched:
    source, network, limits, *_ = _first_limits(problem)
    assert limits is not None
    writer = None if goal.proof is None else ProofWriter(goal.proof, network, problem.sense, source.options, source)
    ledger = search(network, limits, goal, context, source.stored_point, after_solve=after_solve)
    if after_solve and ledger.solution is None:
        after_solve(False)
    notes = writer.write(ledger, goal.nlp_solver) if writer else []
    found = ledger.solution.point if ledger.solution else None
    proved = ProvedLimits(
        source, ledger.network, None if ledger.infeasible else ledger.limits, math.isfinite(ledger.cutoff), found
    )
    return Searched(problem, ledger, limits=proved._replace(relaxed=ledger.relaxed_point), notes=tuple(notes))


class _JointSearches:
    """It makes the searches of joint problems, and remembers the situations of each."""

    def __init__(self, goal: Goal, after_solve: AfterSolve) -> None:
        self._goal, self._after_solve = goal, after_solve
        self._situations: dict[JointSearch | None, Situations] = {}

    def situations_of(self, search: JointSearch | None) -> Situations | None:
        return search.conclude() if isinstance(search, TapSearch) else self._situations.get(search)

    def of(self, problem: Problem, context: Context, surcharge: Linear | None = None) -> JointSearch:
        if problem.has_taps:
            return TapSearch(problem, surcharge, self._goal, context, self._after_solve)
        screening = (situations := Situations(problem, surcharge)).screening
        own = joint_search(screening, screening.count, self._goal, context, self._after_solve)
        self._situations[own] = situations
        return own

    def of_settings(self, problem: Problem, context: Context, surcharge: Linear | None = None) -> SettingSearch:
        """Return the finished search of a dispatch with decisions that is secure, or has tap controllers."""
        (step,), security = problem.steps, problem.security
        settings = SettingSearch(
            self._goal,
            context,
            lambda setting, context: self.of(problem.with_settings([setting]), context, surcharge),
            SupplyRule(step, security, context.budget) if security else AnySetting(len(step.case.choices or ())),
        )
        case = situation_of(step, surcharge).case
        if problem.has_taps:
            own = ControlledStep(step, problem.source.tap_grids)
            case = own.taps.resting_in(case, own.reach((), context.until(BARE_SHARE * context.budget.remaining)))
        network = Network(case)
        settings.run(network, checked_limits(step.source, network))
        return settings

    def of_steps(self, problem: Problem, context: Context) -> StepSettingSearch:
        """Return the finished search of a schedule with decisions that is secure, or has tap controllers."""

        def search_step(
            number: int, surcharge: Linear, goal: Goal, context: Context
        ) -> tuple[Bounds[JointSolution], Bools | None]:
            searches, own = _JointSearches(goal, None), problem.in_step(problem.steps[number])
            if not own.is_open:  # the step has taken out all that is decided
                (bounds := searches.of(own, context, surcharge)).run()
                return bounds, None
            best = searches.situations_of((settings := searches.of_settings(own, context, surcharge)).best)
            return settings, best.problem.steps[0].setting if best else None

        bare = self.of(replace(problem, security=None), context.until(BARE_SHARE * context.budget.remaining))
        bare.run()
        steps = StepSettingSearch(
            self._goal, context, search_step, lambda settings, own: self.of(problem.with_settings(settings), own)
        )
        if problem.security is None:
            steps.take(bare)
        steps.run(bare)
        return steps
