"""Which search a problem gets."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from pp_opfbounds.adapters.reading import checked_limits
from pp_opfbounds.arrays import Bools
from pp_opfbounds.context import Context
from pp_opfbounds.joint.option_search import OptionSearch
from pp_opfbounds.joint.problem import JointSolution
from pp_opfbounds.joint.schedule_search import ScheduleSearch, suits
from pp_opfbounds.joint.search import JointSearch
from pp_opfbounds.joint.setting_search import BARE_SHARE, SettingSearch
from pp_opfbounds.joint.step_settings import StepSettingSearch
from pp_opfbounds.pipeline.outcome import ProvedLimits
from pp_opfbounds.pipeline.problem import Problem
from pp_opfbounds.pipeline.situations import Situations, situation_of
from pp_opfbounds.pipeline.supply import SupplyRule
from pp_opfbounds.pipeline.tap_search import TapSearch
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.rows import Linear, Operand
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
    if problem.steps[0].source.tap_controllers:
        (taps := TapSearch(problem.steps[0], goal, context)).run(after_solve)
        step, ledger = taps.step, taps.ledger
        proved = ProvedLimits(step.source, ledger.network, None if ledger.infeasible else ledger.limits)
        return Searched(problem.in_step(step), ledger, limits=proved)
    if not problem.is_joint:
        return _one_case(problem, goal, context, after_solve)
    limits = None if problem.schedule else _first_limits(problem)
    searches = _JointSearches(goal, after_solve)
    bounds: JointSearch | SettingSearch | StepSettingSearch
    if not (problem.is_open and problem.security):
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
    situations = searches.situations.get(best if isinstance(bounds, JointSearch) else bounds.best)
    if limits and bounds.infeasible:
        limits = limits._replace(limits=None)
    elif limits and bounds.solution and not problem.is_open:
        limits = limits._replace(point=bounds.solution.solutions[0].point)
    return Searched(situations.problem if situations else problem, bounds, situations, limits, bounds.bare_cost)


def _is_below_bare(bounds: JointSearch | SettingSearch | StepSettingSearch) -> bool:
    """Return whether the bound of the problem without its scenarios may be the better one."""
    return not (bounds.closed or gap_percent(bounds.lower_bound, bounds.bare_cost) <= bounds.target)


def _first_limits(problem: Problem) -> ProvedLimits:
    (step,) = problem.steps
    network = Network(step.case)
    return ProvedLimits(step.source, network, checked_limits(step.source, network, step.demand))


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
        self.situations: dict[JointSearch | None, Situations] = {}

    def of(self, problem: Problem, context: Context, surcharge: Linear | None = None) -> JointSearch:
        situations = Situations(problem, surcharge)
        joint, kind = situations.screening.joint, JointSearch
        if (joint.shared.operand == Operand.OPTION).any():
            kind = OptionSearch
        elif suits(joint, situations.screening.count):
            kind = ScheduleSearch
        own = kind(situations.screening, self._goal, context, self._after_solve)
        self.situations[own] = situations
        return own

    def of_settings(self, problem: Problem, context: Context, surcharge: Linear | None = None) -> SettingSearch:
        """Return the finished search of a secure dispatch with decisions."""
        (step,) = problem.steps
        assert problem.security is not None
        settings = SettingSearch(
            self._goal,
            context,
            lambda setting, context: self.of(problem.with_settings([setting]), context, surcharge),
            SupplyRule(step, problem.security, context.budget),
        )
        network = Network(situation_of(step, surcharge).case)
        settings.run(network, checked_limits(step.source, network))
        return settings

    def of_steps(self, problem: Problem, context: Context) -> StepSettingSearch:
        """Return the finished search of a secure schedule with decisions."""

        def search_step(
            number: int, surcharge: Linear, goal: Goal, context: Context
        ) -> tuple[Bounds[JointSolution], Bools | None]:
            searches, own = _JointSearches(goal, None), problem.in_step(problem.steps[number])
            if not own.is_open:  # the step has taken out all that is decided
                (bounds := searches.of(own, context, surcharge)).run()
                return bounds, None
            best = searches.situations.get((settings := searches.of_settings(own, context, surcharge)).best)
            return settings, best.problem.steps[0].setting if best else None

        bare = self.of(replace(problem, security=None), context.until(BARE_SHARE * context.budget.remaining))
        bare.run()
        steps = StepSettingSearch(
            self._goal, context, search_step, lambda settings, own: self.of(problem.with_settings(settings), own)
        )
        steps.run(bare)
        return steps
