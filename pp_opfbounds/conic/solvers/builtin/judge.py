"""Keeps the best of each lane's iterates, and says when to stop."""

from dataclasses import dataclass, fields

import numpy as np

from pp_opfbounds.conic.solvers.builtin.point import Point, Residuals
from pp_opfbounds.conic.solvers.builtin.problem import Problem
from pp_opfbounds.conic.solvers.interface import LOOSEST_FEASIBILITY
from pp_opfbounds.jit import Lanes, Real, Record, kernel, lane_zeros, where

_MOST_ITERATIONS = 150
_PATIENCE = 6
"""Iterations without progress. Far from the optimum, four times as many."""
_CLEAR_RAY = 1e-9
"""Far above what rounding costs the verifier."""


@dataclass(frozen=True, eq=False)
class Standing(Record):
    """Each has a single entry."""

    bound: Lanes
    error: Lanes
    """The larger of the infeasibility and the relative distance from cost to bound."""
    marked_bound: Lanes
    """With `marked_error`, those of the last progress."""
    marked_error: Lanes
    idle: Lanes
    iterations: Lanes


@dataclass(frozen=True, eq=False)
class Judge(Record):
    best: Standing
    u: Lanes
    """The variables of the iterate with the least error, and the multipliers of the one with the best bound."""
    z: Lanes

    @classmethod
    def of(cls, problem: Problem, lanes: int) -> "Judge":
        best = Standing(*(lane_zeros(1, lanes) for _ in fields(Standing)))
        return cls(best, lane_zeros(problem.equations.rows, lanes), lane_zeros(problem.rows.rows, lanes))

    def start(self, lane: int) -> None:
        best = self.best
        best.bound[0, lane] = best.marked_bound[0, lane] = -np.inf
        best.error[0, lane] = best.marked_error[0, lane] = np.inf
        best.idle[0, lane], best.iterations[0, lane] = 0, 0

    @kernel
    def review(self, point: Point, residuals: Residuals, tolerance: Real, unit: Real) -> Real:
        """One in the lanes that are finished. The tolerance is relative to the cost, or to `unit` if that is more."""
        best, now, problem = self.best, residuals.measures, residuals.problem
        is_first, refuted = best.iterations[0] == 0, now.ray[0] > _CLEAR_RAY
        tighter = (now.bound[0] > best.bound[0]) | refuted | is_first
        best.bound[0] = where(tighter, now.bound[0], best.bound[0])

        scale = max(abs(now.cost[0]), unit)
        distance = max(abs(now.cost[0] - best.bound[0]), now.gap[0])
        error = max(distance / scale, now.infeasibility[0] * max(tolerance / LOOSEST_FEASIBILITY, 1.0))
        nearer = (error < best.error[0]) | is_first
        best.error[0] = where(nearer, error, best.error[0])
        for i in range(problem.equations.rows):
            self.u[i] = where(where(problem.is_variable[i] == 1, nearer, tighter), point.u[i], self.u[i])
        for i in range(problem.rows.rows):
            self.z[i] = where(tighter, point.z[i], self.z[i])

        progress = (error < 0.9 * best.marked_error[0]) | (best.bound[0] > best.marked_bound[0] + 0.1 * distance)
        best.marked_error[0] = where(progress, best.error[0], best.marked_error[0])
        best.marked_bound[0] = where(progress, best.bound[0], best.marked_bound[0])
        best.idle[0] = where(progress, 0.0, best.idle[0] + 1)
        best.iterations[0] += 1
        stalled = best.idle[0] >= where(best.error[0] < 1e-2, 1.0, 4.0) * _PATIENCE
        broken = (error + now.bound[0]) * 0 != 0
        return where(
            refuted | (error <= tolerance) | stalled | broken | (best.iterations[0] >= _MOST_ITERATIONS), 1.0, 0.0
        )
