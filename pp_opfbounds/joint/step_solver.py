"""Steps solved one after another, each from the one before, with one model of IPOPT."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.setting_solver import in_setting, of_setting
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.context import Context
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.settings import case_of_setting
from pp_opfbounds.problem.topology import Topology
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.run import Goal, search


class StepSolver:
    """It keeps IPOPT's model, and the last solution. With choices, that is a setting to try on the next step."""

    def __init__(self, nlp_solver: str, budget: Budget) -> None:
        self._nlp_solver, self._budget = nlp_solver, budget
        self._local: LocalSolver | None = None
        self._last: Point | None = None

    def solve(self, case: Case, start: Point | None) -> Solution | None:
        start = next((each for each in (start, self._last) if each and _fits(each, case)), None)
        solution = self._in_setting(case, start) if case.choices else self._plain(case, start)
        self._last = solution.point if solution else self._last
        return solution

    def _in_setting(self, case: Case, start: Point | None) -> Solution | None:
        if start is None or (setting := Topology(case).rounded(start.options)) is None:
            return None
        plain, place = case_of_setting(case, setting)
        solution = None if plain.is_void else self._plain(plain, in_setting(start, place))
        return of_setting(solution, place, setting) if solution else None

    def _plain(self, case: Case, start: Point | None) -> Solution | None:
        budget = self._budget
        if self._local is None or not self._local.adopt(case):
            self._local = LocalSolver(case, self._nlp_solver)
        solution = self._local.solve(start, budget, near=True) if start else None
        return solution or self._local.solve(flat_start(case), budget)


def solve_steps(
    first: int, tasks: Sequence[tuple[Case, Point | None]], goal: Goal, context: Context
) -> tuple[int, list[Solution]]:
    """Return `first`, and the solutions of the cases from their starts, up to the first that has none."""
    solver, solutions = StepSolver(goal.nlp_solver, context.budget), []
    for case, start in tasks:
        solution = solver.solve(case, start)
        if solution is None and case.choices and not context.budget.spent:
            network, any_solution = Network(case), replace(goal, allowance=np.inf)
            found = search(network, initial_limits(network), any_solution, context, None).solution
            solution = found and (solver.solve(case, found.point) or found)
        if solution is None:
            break
        solutions.append(solution)
    return first, solutions


def _fits(point: Point, case: Case) -> bool:
    sizes = len(case.buses), 2 * len(case.units), len(case.choices or ())
    return (len(point.vm), len(point.output), len(point.options)) == sizes
