"""The search for a locally optimal solution of a joint problem."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_opfbounds.ac.check import Solution, cost_of
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.setting_solver import in_setting, of_setting
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.joint.problem import TIGHT, Exclusive, Joint, JointSolution
from pp_opfbounds.joint.stack import Stack, whose
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.rows import Operand, Rows
from pp_opfbounds.problem.settings import case_of_setting, holds_at, without_options
from pp_opfbounds.problem.topology import Topology
from pp_opfbounds.runtime.budget import Budget

_MOST_TURNS = 5
"""Idle storages get the mode that their prices ask for at most this many times. Later turns gain little."""
_AS_CHEAP = 1e-6
"""Modes that cost at most this share more than the relaxed point are taken, and no others are tried."""
_IDLE = 100 * TIGHT
"""A storage is idle if neither row of its exclusive pair has more slack than this."""
_NOISE = 1e-7
"""A turn of modes that saves no more than this share of the cost is dropped, and is the last."""

Starts = Sequence[Point | None]
"""A point for each of the first situations. The others, and those with None, start flat."""


def solve_jointly(
    joint: Joint, starts: Starts, nlp_solver: str, budget: Budget, modes: Ints | None = None
) -> JointSolution | None:
    """Return a checked solution, or None, which proves nothing. Each situation keeps the setting of its start."""
    starts = [*starts, *[None] * (len(joint.situations) - len(starts))]
    settings = [_setting(each.case, start) for each, start in zip(joint.situations, starts, strict=True)]
    if any(setting is None for setting in settings):
        return None
    solver = _Solver(joint, settings, nlp_solver, budget)  # type: ignore[arg-type]
    if modes is not None:
        return solver.with_modes_flipped(solver.in_modes(modes, starts))
    relaxed = solver.solve(joint.rows, starts)
    if relaxed is None or (relaxed.slack.min(axis=0) <= TIGHT).all():
        return relaxed

    # Wasting energy pays, or costs nothing. The modes next to the relaxed point settle the latter.
    points = points_of(relaxed)
    nearest = solver.in_modes(relaxed.modes, points, relaxed.scalars)
    if nearest and nearest.cost <= relaxed.cost + _AS_CHEAP * abs(relaxed.cost):
        return nearest
    hull = solver.solve(joint.hull, points, relaxed.scalars)
    found = [nearest]
    for each in (hull.modes, alternating_modes(joint.exclusive, hull.slack)) if hull else ():
        found.append(solver.in_modes(each, points_of(hull), hull.scalars))  # type: ignore[arg-type, union-attr]
    return solver.with_modes_flipped(min(filter(None, found), key=lambda each: each.cost, default=None))


def points_of(solution: JointSolution) -> list[Point]:
    return [each.point for each in solution.solutions]


def alternating_modes(exclusive: Exclusive, slack: Floats) -> Ints:
    """Return modes that, over time, take turns in the shares that a relaxed point mixes them in.

    This is sum-up rounding (Sager 2005).
    """
    used, modes = slack / exclusive.reach, slack.argmin(axis=0)
    owed = np.zeros(exclusive.chain.max(initial=0) + 1)
    for pair in np.flatnonzero(slack.min(axis=0) > TIGHT).tolist():
        chain = exclusive.chain[pair]
        owed[chain] += used[0, pair] / used[:, pair].sum()
        modes[pair] = owed[chain] > 0.5
        owed[chain] -= modes[pair]
    return modes


def _setting(case: Case, start: Point | None) -> Bools | None:
    if case.choices is None:
        return np.empty(0, bool)
    return start.options > 0 if start and len(start.options) else Topology(case).nearest_to_own()


class _Solver:
    """It runs IPOPT on the stack of the situations, each with one setting."""

    def __init__(self, joint: Joint, settings: list[Bools], nlp_solver: str, budget: Budget) -> None:
        self._joint, self._settings, self._nlp_solver, self._budget = joint, settings, nlp_solver, budget
        plain = [
            case_of_setting(each.case, setting) if each.case.choices else (each.lifted or each.case, None)
            for each, setting in zip(joint.situations, settings, strict=True)
        ]
        self._cases, self._places = [case for case, _ in plain], [place for _, place in plain]
        self._is_void = any(case.is_void for case, place in plain if place is not None)

    def in_modes(self, modes: Ints, starts: Starts, scalars: Floats | None = None) -> JointSolution | None:
        return self.solve(self._joint.rows_in(modes), starts, scalars, modes)

    def with_modes_flipped(self, solution: JointSolution | None) -> JointSolution | None:
        """Return the solution after changing the mode of each idle storage whose mode holds it back."""
        rows, pairs = self._joint.exclusive.rows, np.arange(len(self._joint.exclusive))
        for _ in range(_MOST_TURNS):
            if solution is None or solution.row_prices is None:
                break
            modes = solution.modes
            turns = (solution.slack.max(axis=0) <= _IDLE) & (solution.row_prices[rows[modes, pairs]] > 0)
            better = self.in_modes(modes ^ turns, points_of(solution), solution.scalars) if turns.any() else None
            if better is None or better.cost >= solution.cost - _NOISE * abs(solution.cost):
                break
            solution = better
        return solution

    def solve(
        self, rows: Rows, starts: Starts, scalars: Floats | None = None, modes: Ints | None = None
    ) -> JointSolution | None:
        if self._budget.spent or self._is_void or (known := self._in_settings(rows)) is None:
            return None
        joint, stack = self._joint, self._joint.stack(self._cases, known)
        start = replace(self._start(stack, starts), scalars=np.empty(0) if scalars is None else scalars)
        found = LocalSolver(stack.case, self._nlp_solver).solve(start, self._budget)
        if found is None:
            return None
        slack = joint.slack_in(stack, found.point)
        if modes is not None:  # where both rows are tight, this tells which of them was held so
            slack[modes, np.arange(len(modes))] = -TIGHT
        prices = found.prices
        return JointSolution(
            joint,
            [self._solution_of(number, stack, found) for number in range(len(stack))],
            found.point.scalars,
            found.cost,
            found.violation,
            slack,
            prices.row[stack.joining_rows][: len(joint.rows)] if prices else None,
            prices.scalar if prices else None,
            found.is_collapsed,
            found.collapsed_cost,
        )

    def _in_settings(self, rows: Rows) -> Rows | None:
        """Return the joining rows in the terms of the settings' cases, or None if the settings break one."""
        if not self._joint.has_choices:
            return rows
        linear = rows.sums.linear
        (number, element), moved = whose(linear), linear.element.copy()
        for k in np.flatnonzero(linear.operand == Operand.VM).tolist():
            if (place := self._places[number[k]]) is not None:
                moved[k] += place[element[k]] - element[k]
        is_chosen = [self._settings[number[k]][element[k]] for k in np.flatnonzero(linear.operand == Operand.OPTION)]
        linear = without_options(replace(linear, element=moved), np.array(is_chosen, bool)).merged()
        if not holds_at(rows, linear.constant)[is_known := linear.term_counts == 0].all():
            return None
        return Rows.within(linear, np.where(is_known, -np.inf, rows.row_min), np.where(is_known, np.inf, rows.row_max))

    def _start(self, stack: Stack, starts: Starts) -> Point:
        flat, points = None if all(starts) else flat_start(stack.case), []
        for number, (start, place) in enumerate(zip(starts, self._places, strict=True)):
            if start is None:
                assert flat is not None
                start = stack.point_of(number, flat)
            elif place is not None:
                start = in_setting(start, place)
            points.append(start)
        return stack.joined(points)

    def _solution_of(self, number: int, stack: Stack, whole: Solution) -> Solution:
        point, place = stack.point_of(number, whole.point), self._places[number]
        prices = whole.prices and stack.prices_of(number, whole.prices)
        solution = replace(
            whole, point=point, cost=cost_of(self._cases[number], point), prices=prices, collapsed_cost=np.inf
        )
        return solution if place is None else of_setting(solution, place, self._settings[number])
