"""The advice on any problem: what to make of its solution, or why it has none."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pp_opfbounds.ac.elastic import Remedy
from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.context import Context
from pp_opfbounds.diagnosis import advice
from pp_opfbounds.diagnosis.advice import Advice
from pp_opfbounds.diagnosis.changes import describe_changes
from pp_opfbounds.diagnosis.islands import stranded_slack
from pp_opfbounds.joint.search import JointSearch
from pp_opfbounds.pipeline.blame import blame
from pp_opfbounds.pipeline.decisions import decisions_table, nearest_to_own
from pp_opfbounds.pipeline.engines import Searched, searched
from pp_opfbounds.pipeline.outcome import step_solutions
from pp_opfbounds.pipeline.problem import Problem
from pp_opfbounds.pipeline.supply import SupplyRule, can_lose_supply
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.result import Result, Status, Stop

_NOTICEABLE = 1e3
"""A saving gets a note only if it is this many times the resolution of the cost, and so far above a solve's noise."""
_UNLIMITED_VM = 2
"""An upper voltage limit of this many per unit, which is pandapower's default, counts as missing."""


def on_solution(problem: Problem, result: Result, context: Context) -> Advice:
    (own, *_), source = step_solutions(problem, result), problem.steps[0].source
    notes = advice.on_structure(source)
    if not problem.is_joint:  # a what-if on one case says little about several
        notes += advice.on_solution(source, own, _NOTICEABLE * result.resolution, result.goal.nlp_solver, context)
    elif not problem.schedule:
        notes += source.adviser.on_solution(own.point)
    if own.prices is None:
        notes.append("The solution has no prices, as the search for it stopped short of a local optimum.")
    if result.status is not Status.BOUNDED:
        return Advice("", notes)
    if result.stop is Stop.TOLERANCE:
        return Advice("The bounds agree as closely as a solution's tolerance allows, though not to the target.", notes)
    if result.stop is not Stop.UNDERCUT:
        return Advice(f"To narrow the gap, try {_harder(result)}.", notes)
    lowest = source.case.buses.vm_min[source.bus_rows[source.bus_rows >= 0]]
    buses = [str(label) for label in source.bus_rows.index[source.bus_rows >= 0][lowest == 0]]
    limits = f"A lower voltage limit is missing at bus {first_few(buses)}" if buses else "The limits are wide"
    cause = (
        f"{limits}, so the equations also have a collapsed solution, which no power flow reaches. "
        f"It {problem.sense.amounts_to(result.collapsed_cost * problem.hours)}, "
        f"and no bound can lie {problem.sense.either('above', 'below')} that."
    )
    return Advice("To close the gap, give the buses voltage limits, and the branches ratings.", notes, [cause])


def without_solution(problem: Problem, result: Result, found: Searched, context: Context) -> tuple[Problem, Advice]:
    """Return the problem that the advice is about, which with decisions has one setting, and that advice."""
    is_infeasible, causes = result.status is Status.INFEASIBLE, []
    if problem.is_open:
        if isinstance(nearest := _counting_setting(problem, context), Advice):
            return problem, nearest
        problem = nearest
        causes = [_on_all_settings(problem)] * is_infeasible
    source = problem.steps[0].source
    if not result.goal.local_solve:
        wanted = "which limits are in conflict" if is_infeasible else "a solution and its gap"
        return problem, Advice(f"Run again $with_local_solve to get {wanted}.", advice.on_structure(source), causes)
    if causes and problem.is_joint:  # limits are those of one setting
        found = searched(problem, result.goal, context)
    context.progress.stage("causes")
    if not problem.is_joint:
        words = advice.without_solution(source, is_infeasible, result.goal.nlp_solver, context)
    elif isinstance(found.bounds, JointSearch) and found.situations and not found.problem.is_open:
        words = blame(found.situations, found.bounds, result.goal.nlp_solver, context)
        held = "The conflicts hold the controlled taps where they rest. Check the controllers' bands first."
        words = replace(words, notes=[*words.notes, *[held] * (problem.has_taps and len(words.conflicts) > 0)])
    else:
        words = Advice()
    steps = [words.next_step] * bool(words.next_step)
    if not is_infeasible:
        steps.append(f"{'Or try' if steps else 'Try'} {_harder(result)}. {_easier(source)}")
    elif not steps and context.budget.spent:
        steps.append("To learn the cause, allow more time with $time_limit.")
    return problem, replace(words, next_step=" ".join(steps), causes=[*causes, *words.causes])


def on_unread(problem: Problem, budget: Budget) -> Advice:
    assert problem.schedule is not None
    read, count = len(problem.steps), len(problem.schedule.profiles)
    step = f"Try a $time_limit well above {budget.elapsed * count / read:.0f} s, which reading alone would take."
    return Advice(step, causes=[f"The time ran out when {read:,} of the {count:,} steps had been read."])


def from_remedy(problem: Problem, remedy: Remedy | None) -> Advice:
    """Return the causes of an infeasible dispatch that take no further solve."""
    (step,) = problem.steps
    if step.outage_limits and (stranded := stranded_slack(problem.source, step.source)):
        return Advice(causes=[f"The outage {stranded}."])
    words = advice.from_remedy(step.source, remedy)
    return replace(words, conflicts=step.outage_limits.named(words.conflicts)) if step.outage_limits else words


def _counting_setting(problem: Problem, context: Context) -> Problem | Advice:
    """Return the problem with settings that count, near the net's own, or else advice on why there are none."""
    decisions = problem.source.question.decisions
    assert decisions is not None
    if (nearest := nearest_to_own(problem)) is None:
        radial = " and is radial" * decisions.is_radial
        few = f", with max_changes={decisions.max_changes:g}" if math.isfinite(decisions.max_changes) else ""
        cause = f"No setting of the decided cells was found that supplies every bus{radial}{few}."
        return Advice("Decide more cells, or allow more changes.", causes=[cause])
    settings = [step.setting for step in nearest.steps]
    for number, step in enumerate(problem.steps):
        if problem.security and (setting := settings[number]) is not None:
            rule = SupplyRule(step, problem.security, context.budget.with_grace())
            with suppress(TimeoutError):
                settings[number] = rule.mended(setting)
            if settings[number] is None:
                cause = (
                    "Within max_changes, every setting lets some scenario cut off a bus that another setting keeps "
                    f"supplied. With the first that was tried, {rule.example}."
                )
                return Advice("Allow more changes, or leave such scenarios out.", causes=[cause])
    return problem.with_settings(settings)


def _on_all_settings(nearest: Problem) -> str:
    step, security = nearest.steps[0], nearest.security
    changes = describe_changes(nearest.source, decisions_table(nearest, is_solved=True))
    has_rule = security is not None and step.space is not None and can_lose_supply(step.space.whole, security)
    barred = " Those do not count with which a scenario cuts off a bus that another keeps supplied." * has_rule
    which = f"this one: {first_few(changes, 5)}" if changes else "the net's own"
    return f"No setting of the decided cells has a solution.{barred} What follows is about {which}."


def _harder(result: Result) -> str:
    """Return words for the argument that would make the search try harder."""
    if result.goal.recipe is None or result.stop is Stop.TIME:
        return f"a $time_limit above {max(result.seconds, 1):.0f} s"
    return "$auto"


def _easier(source: Source) -> str:
    """Return advice on what would make an undecided problem easier to settle."""
    case = source.case
    lacking = {
        "voltages": ((case.buses.vm_min == 0) | (case.buses.vm_max >= _UNLIMITED_VM)).any(),
        "branch loading": np.isinf(case.branches.rating).all(axis=1).any(),
    }
    limits = " and ".join(name for name, lacks in lacking.items() if lacks)
    start = "If a power flow converges, run it first: its result is used as a start."
    return f"{start} Limits on {limits}, where they are missing, make a proof much easier." if limits else start
