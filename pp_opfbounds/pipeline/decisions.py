"""From a search over settings back to the user's cells."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_opfbounds.ac.check import Solution, checked
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.setting_space import no_decisions
from pp_opfbounds.arrays import Floats
from pp_opfbounds.joint.horizon import Horizon
from pp_opfbounds.joint.local import solve_jointly
from pp_opfbounds.joint.problem import Joint
from pp_opfbounds.joint.step_solver import StepSolver
from pp_opfbounds.pipeline.outcome import OwnSetting, step_solutions
from pp_opfbounds.pipeline.problem import Problem
from pp_opfbounds.pipeline.situations import bare_joint
from pp_opfbounds.problem.topology import Topology
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.result import Result

_SAME_COST = 0.1
"""Two solves whose costs differ by less than this share of the resolution ended at the same optimum."""


def on_the_net(problem: Problem, result: Result, budget: Budget) -> tuple[Problem, Result]:
    """Return the problem with the solution's setting, and the result as it is checked on the net with those cells."""
    if not (problem.is_open and (found := step_solutions(problem, result))):
        return problem, result
    chosen = problem.with_settings([each.point.options > 0 for each in found])
    starts = [
        step.space.carried_over(each.point, step.source) if step.space else each.point
        for step, each in zip(chosen.steps, found, strict=True)
    ]
    joint = bare_joint(chosen)
    cases = [each.case for each in joint.situations]
    moved = [checked(case, start) if start else None for case, start in zip(cases, starts, strict=True)]
    solutions = [replace(each, is_collapsed=own.is_collapsed) for each, own in zip(moved, found, strict=True) if each]
    holds = all(moved) and (not len(joint.rows) or _meets_rows(joint, solutions, result.solution.scalars))
    cost = sum(each.cost for each in solutions) if holds else math.inf
    cost += joint.cost_of(result.solution.scalars) if problem.is_joint else 0.0

    # Only a solve on those very cases gives their prices. It may end elsewhere, and then counts only if no worse.
    modes = result.solution.modes if problem.is_joint and len(joint.exclusive) else None
    again, budget = None, budget.with_grace()
    if len(joint.situations) > 1 and not (len(joint.rows) or len(joint.scalars)):
        solver = StepSolver(result.goal.nlp_solver, budget)
        apart = [each for case, start in zip(cases, starts, strict=True) if (each := solver.solve(case, start))]
        again = Horizon(joint).joined(apart, np.empty(0), np.empty(0)) if len(apart) == len(starts) else None
    elif all(starts):
        again = solve_jointly(joint, starts, result.goal.nlp_solver, budget, modes)
    if again and again.cost <= cost + _SAME_COST * result.resolution:
        return chosen, result.with_solution(again if problem.is_joint else again.solutions[0])
    if not holds:
        return problem, result.with_solution(None)
    if not problem.is_joint:
        return chosen, result.with_solution(solutions[0])
    unpriced = replace(
        result.solution, joint=joint, solutions=solutions, cost=cost, row_prices=None, scalar_prices=None
    )
    return chosen, result.with_solution(unpriced)


def _meets_rows(joint: Joint, solutions: list[Solution], scalars: Floats) -> bool:
    stack = joint.stack([each.case for each in joint.situations], joint.rows)
    return checked(stack.case, replace(stack.joined([each.point for each in solutions]), scalars=scalars)) is not None


def nearest_to_own(problem: Problem) -> Problem | None:
    """Return the problem with the settings that change least, or None if some step has no setting at all."""
    settings = [Topology(step.case).nearest_to_own() if step.is_open else np.empty(0, bool) for step in problem.steps]
    return None if any(each is None for each in settings) else problem.with_settings(settings)


def own_setting(problem: Problem, result: Result, budget: Budget) -> OwnSetting | None:
    """Return what the net's own setting would cost, if a single case's solution has another."""
    (step, *_), space = problem.steps, problem.steps[0].space
    if problem.is_joint or problem.has_taps or not (space and result.solution) or not space.has_changes(step.setting):
        return None
    nearest = Topology(space.whole.case).nearest_to_own()
    if nearest is None or space.has_changes(nearest):
        return OwnSetting(why_barred=space.why_own_is_barred())
    case = step.given.case
    own = LocalSolver(case, result.goal.nlp_solver).solve(
        step.given.stored_point or flat_start(case), budget.with_grace()
    )
    return OwnSetting(own.cost if own else math.inf)


def decisions_table(problem: Problem, is_solved: bool) -> pd.DataFrame:
    """Return every decided cell with its value in the net and, if there is a solution, the chosen one."""
    tables = {
        position: step.space.table(step.setting if is_solved else None)
        for position, step in enumerate(problem.steps)
        if step.space
    }
    table = pd.concat(tables, ignore_index=True) if tables else no_decisions()
    if problem.schedule is None:
        return table
    labels = problem.schedule.profiles.index.to_flat_index()[list(tables)]
    return table.assign(step=labels.repeat([len(each) for each in tables.values()]))
