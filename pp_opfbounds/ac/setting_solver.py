"""The search for a good setting of a case's choices, each tried by a local solve."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.local import FAILURE, LocalSolver
from pp_opfbounds.ac.moves import Move, moves_from
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.arrays import Bools, Complexes, Ints
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.settings import case_of_setting
from pp_opfbounds.problem.topology import Topology
from pp_opfbounds.runtime.budget import Budget

_PATIENCE = 6
"""A descent ends after this many moves in a row that did not help."""
_PROMISING = 0.01
"""A rounded setting is improved if it costs at most this share more than the best one."""
_NOISE = 1e-7
"""A saving of less than this share of the cost is no reason to change a cell."""
_DECIDED = 0.95
"""If every chosen option has more than this share, a relaxed point's angles are those of its setting."""
_SOME_SHARE = 0.01
_GIVEN_STARTS = 3
"""A setting is solved from at most this many of the caller's starts."""
_NEARBY = 0.15
"""A solve from a neighbouring setting takes this share of the usual time."""
_WIDE_ANGLE = 1e3
"""This stands for no limit on an angle, so that one model also serves the settings in which the branch has one."""
_UNDERESTIMATE = 10
"""`simplest` tries a move that is estimated to cost up to this many times what is left of its allowance."""


def local_solver(case: Case, nlp_solver: str) -> LocalSolver:
    """Return a solver for the case, which also searches its settings if it has choices."""
    return SettingSolver(case, nlp_solver) if case.choices else LocalSolver(case, nlp_solver)


def of_setting(solution: Solution, place: Ints, setting: Bools) -> Solution:
    """Return a solution of the plain case of a setting as one of the case with its choices."""
    point, prices = solution.point, solution.prices
    prices = prices and replace(prices, demand=prices.demand[place], vm=prices.vm[place])
    return replace(
        solution, point=Point(point.vm[place], point.va[place], point.output, setting.astype(float)), prices=prices
    )


def in_setting(start: Point, place: Ints) -> Point:
    """Return a point of the case with its choices as a start for the plain case of a setting."""
    bus = np.unique(place, return_index=True)[1]
    return Point(start.vm[bus], start.va[bus], start.output)


class SettingSolver(LocalSolver):
    """It rounds a start's options, solves that setting, and moves on to neighbouring ones while they are cheaper."""

    def __init__(self, case: Case, nlp_solver: str) -> None:
        super().__init__(case, nlp_solver)
        self._topology = Topology(case)
        self._choices = self._topology.choices
        self._plain: LocalSolver | None = None
        self._solutions: dict[bytes, Solution | None] = {}
        self._solves: Counter[tuple[bytes, str]] = Counter()
        self._best: Solution | None = None
        self._nearest = self._topology.nearest_to_own()

    def adopt(self, case: Case) -> bool:
        return case is self._case

    def solve(
        self, start: Point, budget: Budget, demand: Complexes | None = None, near: bool = False
    ) -> Solution | None:
        has_shares = len(start.options) == len(self._choices)
        rounded = self._topology.rounded(start.options) if has_shares else None
        found = []
        if self._nearest is not None and (not self._solutions or rounded is None):
            found.append(self._try(self._nearest, None if has_shares else start, budget))
        if rounded is not None:
            is_decided = len(start.vm) > 0 and start.options[rounded].min() > _DECIDED
            is_guided = is_decided and not self._choices.is_radial  # there a model has no angles across open choices
            found.append((self._try(rounded, start, budget) if is_guided else None) or self._try(rounded, None, budget))
        if has_shares and not any(found):  # more cables, or more plants, are more likely to serve
            position = np.where(start.options > _SOME_SHARE, self._choices.position + 1, 0.0)
            if (
                higher := self._topology.rounded(self._choices.best(position + start.options / 2).astype(float))
            ) is not None:
                found.append(self._try(higher, None, budget))
        solution = min(filter(None, found), key=lambda each: each.cost, default=None)
        if solution is None:
            return None
        best = self._best.cost if self._best else math.inf
        if solution.cost < best + _PROMISING * abs(best):
            solution = self._descend(solution, budget)
        self._best = solution if solution.cost < best else self._best
        return solution

    def simplest(self, solution: Solution, allowance: float, budget: Budget) -> Solution:
        """Return a solution with fewer changes, if one costs at most `allowance` more."""
        most = solution.cost + allowance
        as_good = [each for each in (solution, *self._solutions.values()) if each and each.cost <= most]
        solution = min(as_good, key=lambda each: (self._changes(each.point.options > 0), each.cost))
        while not budget.spent:
            changes, allowed = (
                self._changes(solution.point.options > 0),
                _UNDERESTIMATE * (most - solution.cost) + allowance,
            )
            moves = (move for move in self._moves(solution, back=True) if -move.gain <= allowed)
            settings = (self._topology.rounded(move.shares) for move in moves)
            fewer = (each for each in settings if each is not None and self._changes(each) < changes)
            solutions = (self._try(each, solution.point, budget, near=True) for each in fewer)
            if (simpler := next((each for each in solutions if each and each.cost <= most), None)) is None:
                break
            solution = simpler
        return solution

    def _changes(self, setting: Bools) -> float:
        return float(self._choices.changes[setting].sum())

    def _moves(self, solution: Solution, back: bool = False) -> list[Move]:
        return moves_from(self._case, self._topology, solution, back)

    def _descend(self, solution: Solution, budget: Budget) -> Solution:
        """Take moves while they lower the cost.

        A move that has failed is not tried again, since most of the grid is as it was then.
        """
        failed: set[tuple[int, ...]] = set()
        while not budget.spent:
            misses, before = 0, solution
            for move in self._moves(solution):
                setting = None if move.key in failed else self._topology.rounded(move.shares)
                if setting is None or setting.tobytes() in self._solutions:
                    continue
                found = self._try(setting, solution.point, budget, near=True)
                if found and found.cost < solution.cost - _NOISE * abs(solution.cost):
                    solution = found
                    break
                failed.add(move.key)
                misses += 1
                if misses == _PATIENCE or budget.spent:
                    break
            if solution is before:
                break
        return solution

    def _try(self, setting: Bools, start: Point | None, budget: Budget, near: bool = False) -> Solution | None:
        """Solve a setting unless it has had enough starts of this kind, and return its best solution so far."""
        key = setting.tobytes()
        known, kind = self._solutions.get(key), "near" if near else "flat" if start is None else "given"
        if self._solves[key, kind] >= (_GIVEN_STARTS if kind == "given" else 0 if known else 1):
            return known
        case, place = case_of_setting(self._case, setting)
        self._solves[key, kind] += 1
        self._solutions[key] = known
        if case.is_void:
            return None
        case = self._with_all_angle_rows(case)
        if self._plain is None or not self._plain.adopt(case):
            self._plain = LocalSolver(case, self.nlp_solver)
        first = flat_start(case) if start is None else in_setting(start, place)
        found = self._plain.solve(first, budget, near=near)
        self.solve_count += _NEARBY if near else 1.0 if found else FAILURE
        if found and (known is None or found.cost < known.cost):
            self._solutions[key] = of_setting(found, place, setting)
        return self._solutions[key]

    def _with_all_angle_rows(self, case: Case) -> Case:
        """Return the case with a finite angle limit on each branch that has one in any setting."""
        variants, branches = self._choices.variants, case.branches
        limited = variants.branch[np.isfinite(variants.ports.angle_min) | np.isfinite(variants.ports.angle_max)]
        widest = np.where(np.isin(np.arange(len(branches)), limited), _WIDE_ANGLE, np.inf)
        ends = {
            "angle_min": np.maximum(branches.angle_min, -widest),
            "angle_max": np.minimum(branches.angle_max, widest),
        }
        return replace(case, branches=replace(branches, **ends))
