"""From a problem to its outcome."""

import math
from dataclasses import replace

from pp_opfbounds.ac.elastic import Remedy, find_remedy
from pp_opfbounds.context import Context
from pp_opfbounds.diagnosis.binding import binding_frame, binding_of
from pp_opfbounds.diagnosis.conflicts import freedom_of
from pp_opfbounds.pipeline import advice
from pp_opfbounds.pipeline.binding import binding_table
from pp_opfbounds.pipeline.decisions import nearest_to_own, on_the_net, own_setting
from pp_opfbounds.pipeline.engines import searched
from pp_opfbounds.pipeline.outcome import Outcome
from pp_opfbounds.pipeline.problem import Problem
from pp_opfbounds.pipeline.situations import Situations
from pp_opfbounds.pipeline.time_limits import Pace
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.result import Result, Status
from pp_opfbounds.search.run import Goal

_WAY_BACK = 0.5
"""The way back from the steps' settings takes this share of the time that reading them took."""


def concluded(problem: Problem, result: Result, remedy: Remedy | None, budget: Budget) -> Outcome:
    """Return the outcome of a single case that a worker has searched, and found a remedy for."""
    problem, result = on_the_net(problem, result, budget)
    if result.status is not Status.INFEASIBLE:
        return Outcome(problem, result)
    if problem.is_open and (nearest := nearest_to_own(problem)):  # limits are those of one setting
        problem, source, goal = nearest, nearest.steps[0].source, result.goal
        remedy = find_remedy(source.case, freedom_of(source), goal.nlp_solver, budget) if goal.local_solve else None
    return Outcome(problem, result, advice.from_remedy(problem, remedy))


def solve(problem: Problem, goal: Goal, context: Context, pace: Pace | None = None) -> Outcome:
    """Search the problem, check its solution on the user's net, and explain what was found."""
    budget = context.budget
    if not problem.is_read:
        return Outcome(problem, Result.of_no_search(goal, budget), advice.on_unread(problem, budget), binding_frame([]))
    own = pace.search if pace else budget.twin()
    if problem.schedule and problem.is_open:  # each step is converted once more, with its setting
        own.shorten(budget.seconds - _WAY_BACK * budget.elapsed)
    found = searched(problem, goal, replace(context, budget=own), pace.after_solve if pace else None)
    problem, result = on_the_net(found.problem, Result.of(found.bounds, goal), budget)
    solution, situations, security = result.solution, found.situations, None
    if problem.is_joint and (situations is None or situations.problem is not problem):
        situations = Situations(problem)
    if situations and problem.security:  # before the advice uses up the time
        cost = max(result.upper_bound - found.bare_cost, 0.0) if solution and found.bare_cost < math.inf else math.nan
        security = situations.on_security(solution, cost * problem.hours, budget)
    if situations:
        binding = binding_table(situations, solution, problem.hours)
    else:
        binding = binding_frame(
            binding_of(problem.steps[0].source, solution.point, solution.prices) if solution else []
        )
    compared = own_setting(problem, result, budget)
    if solution:
        words = advice.on_solution(problem, result, context)
    else:
        problem, words = advice.without_solution(problem, result, found, context)
    if situations and words.conflicts.empty:
        words = replace(words, conflicts=situations.conflicts([]))
    words = replace(words, notes=[*found.notes, *words.notes, *context.workers.notes])
    result = replace(result, seconds=budget.elapsed, is_interrupted=budget.interrupted)
    return Outcome(problem, result, words, binding, found.limits, compared, security)
