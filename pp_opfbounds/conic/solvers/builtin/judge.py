"""Keeps the best of each lane's iterates, and says when to stop."""

from dataclasses import dataclass, fields

import numpy as np

from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.conic.solvers.builtin.point import PrimalDual, Residuals
from pp_opfbounds.conic.solvers.builtin.problem import Problem
from pp_opfbounds.conic.solvers.builtin.settings import (
    BOUND_PROGRESS,
    CLEAR_RAY,
    ERROR_PROGRESS,
    MOST_ITERATIONS,
    NEAR_ERROR,
    NEGLIGIBLE_GAIN,
    PATIENCE_FAR,
    PATIENCE_NEAR,
)
from pp_opfbounds.conic.solvers.interface import LOOSEST_FEASIBILITY
from pp_opfbounds.jit import Lanes, Real, Record, kernel, lane_zeros, where

RUNNING, INFEASIBLE, CONVERGED, BROKEN, STALLED, AT_LIMIT = 0.0, 1.0, 2.0, 3.0, 4.0, 5.0
"""The verdicts of `Judge.review`. They are floats, like everything that a kernel has per lane."""
REASONS = {
    INFEASIBLE: "infeasible",
    CONVERGED: "converged",
    BROKEN: "numerical failure",
    STALLED: "stalled",
    AT_LIMIT: "iteration limit",
}


@dataclass(frozen=True, eq=False)
class Best(Record):
    """The best that each lane's solve has reached so far. Each field has a single entry."""

    bound: Lanes
    error: Lanes
    """The larger of the infeasibility and the relative distance from cost to bound."""
    marked_bound: Lanes
    """The bound at the last iteration that made progress. `marked_error` is the error then."""
    marked_error: Lanes
    idle: Lanes
    """The number of iterations since."""
    iterations: Lanes


@dataclass(frozen=True, eq=False)
class Judge(Record):
    """Ranks iterates by the bound that the verifier would prove from them, and keeps the best."""

    best: Best
    u: Lanes
    """The variables of the iterate with the least error, and the multipliers of the one with the best bound."""
    z: Lanes

    @classmethod
    def of(cls, problem: Problem, lanes: int) -> "Judge":
        best = Best(*(lane_zeros(1, lanes) for _ in fields(Best)))
        return cls(best, lane_zeros(problem.equations.rows, lanes), lane_zeros(problem.rows.rows, lanes))

    def start(self, lane: int) -> None:
        """Forget a lane's earlier solve."""
        best = self.best
        best.bound[0, lane] = best.marked_bound[0, lane] = -np.inf
        best.error[0, lane] = best.marked_error[0, lane] = np.inf
        best.idle[0, lane], best.iterations[0, lane] = 0, 0

    def has_done_enough(self, residuals: Residuals, ample: Floats) -> Bools:
        """Return which lanes have reached an ample bound, or could gain only a small share of what they lack of it."""
        now, bound = residuals.measures, self.best.bound[0]
        distance, lack = np.maximum(np.abs(now.cost[0] - bound), now.gap[0]), ample - bound
        is_near = (distance < NEGLIGIBLE_GAIN * lack) & (now.infeasibility[0] < LOOSEST_FEASIBILITY)
        return np.asarray((lack <= 0) | (is_near & np.isfinite(lack)))

    def settles_for(self, residuals: Residuals, known: Floats, least_gain: Floats) -> Bools:
        """Return which lanes have less than the least gain left beyond a known bound. They count as converged."""
        now = residuals.measures
        left = now.cost[0] - np.maximum(self.best.bound[0], known)
        is_settled = (left < least_gain) & (now.infeasibility[0] < LOOSEST_FEASIBILITY)
        self.best.error[0, is_settled] = 0.0
        return np.asarray(is_settled)

    @kernel
    def review(self, point: PrimalDual, residuals: Residuals, tolerance: Real, unit: Real) -> Real:
        """Take note of an iterate, and return each lane's verdict: `RUNNING`, or the reason to stop.

        The tolerance is relative to the cost, or to `unit` if that is more.
        """
        best, now, problem = self.best, residuals.measures, residuals.problem
        is_first, refuted = best.iterations[0] == 0, now.ray[0] > CLEAR_RAY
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

        progress = (error < ERROR_PROGRESS * best.marked_error[0]) | (
            best.bound[0] > best.marked_bound[0] + BOUND_PROGRESS * distance
        )
        best.marked_error[0] = where(progress, best.error[0], best.marked_error[0])
        best.marked_bound[0] = where(progress, best.bound[0], best.marked_bound[0])
        best.idle[0] = where(progress, 0.0, best.idle[0] + 1)
        best.iterations[0] += 1
        stalled = best.idle[0] >= where(best.error[0] < NEAR_ERROR, PATIENCE_NEAR, PATIENCE_FAR)
        is_not_finite = (error + now.bound[0]) * 0 != 0
        verdict = where(stalled, STALLED, where(best.iterations[0] >= MOST_ITERATIONS, AT_LIMIT, RUNNING))
        return where(refuted, INFEASIBLE, where(error <= tolerance, CONVERGED, where(is_not_finite, BROKEN, verdict)))
