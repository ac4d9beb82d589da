"""Mehrotra's method, with the semidefinite part of the primal point kept as a factor R of a few columns.

The dual point stays strictly feasible for the whole matrix, Z = L L*, so every iterate proves a bound. On the central
path of a semidefinite program, L* R R* L would be mu I. With few columns only its diagonal can be, and that is the aim.
"""

import math
from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Complexes, Floats
from pp_opfbounds.conic.forms import Forms
from pp_opfbounds.conic.solvers.builtin.cones import Cones
from pp_opfbounds.conic.solvers.builtin.layout import Layout
from pp_opfbounds.conic.solvers.builtin.low_rank import settings
from pp_opfbounds.conic.solvers.builtin.low_rank.cone import Cholesky, ScaledForms
from pp_opfbounds.conic.solvers.builtin.low_rank.newton import ReducedMatrix
from pp_opfbounds.conic.solvers.builtin.point import PrimalDual, Residuals
from pp_opfbounds.conic.solvers.builtin.problem import Problem
from pp_opfbounds.conic.solvers.builtin.settings import CLEAR_RAY, RESIDUAL_LAG
from pp_opfbounds.jit import lane_zeros
from pp_opfbounds.runtime.budget import Budget


class _Step(NamedTuple):
    """A direction, and the lengths at which it would leave the small cones or move R too far, or else just over one."""

    u: Floats
    s: Floats
    z: Floats
    factor: Complexes
    primal: float
    dual: float


class LowRankMethod:
    """The state of the method, and its iteration. It stands in for `Method`, with a single lane."""

    lanes = 1

    def __init__(self, problem: Problem, layout: Layout, forms: Forms, scale: Floats, threads: int) -> None:
        """`scale` is what the problem's rows have multiplied each form by."""
        self.problem, self.step_lengths = problem, lane_zeros(2, 1)
        self.point, self.residuals = PrimalDual.zero(problem, 1), Residuals.zero(problem, 1)
        self._s, self._z, self._identity = self.point.s[:, 0], self.point.z[:, 0], layout.identity
        self._cones = Cones.of(layout.shares(problem.rows), 1)
        self._rows, self._equations = (each.as_array(len(self.point.u)) for each in (problem.rows, problem.equations))
        self._transposed = problem.transposed.as_array(len(self._s))

        self._own = slice(layout.first_box_row - len(scale), layout.first_box_row)
        """The rows of the forms. Each has one variable, which follows R exactly."""
        self._variables = self._rows[self._own].indices
        self._forms, self._guess = ScaledForms(forms, scale), forms.guess
        self._room = settings.ROOM * self._identity * (abs(self._rows[:, self._variables]) @ self._forms.reach)
        self._cholesky = Cholesky(self._forms, threads)
        self._matrix = ReducedMatrix(problem, layout, self._forms, self._variables, self._guess, threads)
        self._pivot_weights = 1 + settings.LAST_PIVOT_WEIGHT * self._cholesky.island_ended
        self._centre: tuple[Floats, Floats, Floats, Complexes] | None = None

    def find_centre(self, budget: Budget) -> None:
        """Iterate without an objective until the rows hold. From there, each objective needs half the iterations."""
        self.residuals.objective[:, 0] = self.problem.equation_constant
        self.start(np.ones(1))
        for _ in range(settings.MOST_CENTRING):
            self.iterate(np.ones(1))
            gap = self._gap(self._s, self._z)
            is_centred = (
                self.step_lengths[0, 0] > settings.CENTRED_STEP and self._worth < settings.CENTRED_RESIDUAL * gap
            )
            if is_centred or budget.spent or self.residuals.measures.ray[0, 0] > CLEAR_RAY or not np.isfinite(gap):
                break
        if np.isfinite(gap):
            self._centre = self.point.u[:, 0].copy(), self._s.copy(), self._z.copy(), self._factor

    def start(self, _: Floats) -> None:
        """Start a solve, from the centre if that has been found. Its duals are central at any scale."""
        self._random, self._regularisation = np.random.default_rng(0), 1.0
        if self._centre is None:
            self._start_from_guess()
            return
        u, s, z, factor = self._centre
        span = np.abs(self.residuals.objective[:, 0]) @ (self.problem.hi - self.problem.lo)
        scale = settings.RESTART_GAP * (span or 1.0) / self._gap(s, z)
        self.point.u[:, 0], self._s[:], self._z[:] = np.where(self.problem.is_variable, u, scale * u), s, scale * z
        self._cholesky.is_definite(self._z[self._own])
        self._cholesky.keep()
        self._move_to(factor)

    def _start_from_guess(self) -> None:
        """Start with a Z that weighs the squares among the forms, and with more slack where the guess is far out."""
        forms, cholesky, mu = self._forms, self._cholesky, settings.FIRST_MU
        values = forms.values(self._guess[:, None])
        self.point.u[:] = 0.0
        self.point.u[self._variables, 0] = values - self.problem.constant[self._own]
        at_guess = self._rows @ self.point.u[:, 0] + self.problem.constant
        sizes = np.maximum(1 + self._room, settings.FIRST_SLACK * np.abs(at_guess))
        sizes[self._own] = np.maximum(1 + settings.ROOM * forms.reach, sizes[self._own])
        self._s[:], self._z[:] = self._identity * sizes, mu * self._identity / sizes
        weights = self._z[self._own]
        weights[:] = mu * forms.is_square / sizes[self._own]
        weights[: forms.size] *= settings.LAST_PIVOT_WEIGHT
        cholesky.is_definite(weights)
        cholesky.keep()
        rows = self._noise(settings.RANK - 1)
        rows *= settings.FIRST_SPREAD * math.sqrt(mu) / np.linalg.norm(rows, axis=1, keepdims=True)
        self._move_to(np.column_stack([self._guess, cholesky.solve(cholesky.times(rows))]))

    @np.errstate(all="ignore")  # the judge ends a solve whose numbers are no longer finite
    def iterate(self, _: Floats) -> None:
        """Do one iteration."""
        gap, weighted_sum = self._gap(self._s, self._z), self._forms.matrix(self._z[self._own])
        mu = gap / self._identity.sum()
        self._cones.linearise(self.point.s, self.point.z, self._matrix.elements)
        for _try in range(settings.MOST_FACTORISATIONS):
            if self._matrix.factorise(self._factor, weighted_sum, self._regularisation):
                break
            self._regularisation *= settings.REGULARISATION_GROWTH

        predictor = self._direction(-self._z, -(weighted_sum @ self._factor), np.zeros(self._forms.count), 1.0)
        primal, dual = min(predictor.primal, 1.0), min(predictor.dual, 1.0)
        left = self._gap(self._s + primal * predictor.s, self._z + dual * predictor.z) / gap
        self._take(self._corrector(predictor, min(max(left**2, settings.LEAST_CENTRING), 1.0), mu), mu)

    def _corrector(self, predictor: _Step, centring: float, mu: float) -> _Step:
        """Return a step towards the central point at `centring` times mu, corrected for its own quadratic terms."""
        rows = self._cholesky.transposed_times(self._factor)
        stretch = np.sqrt(centring * mu * self._pivot_weights) / np.linalg.norm(rows, axis=1) - 1
        pull = self._cholesky.times(rows * stretch[:, None])

        def allowing_for(last: _Step, in_forms: float, in_products: float) -> _Step:
            aim = np.zeros_like(self.point.z)
            self._cones.aim(
                self.point.s, self.point.z, centring * mu, in_products * last.s[:, None], last.z[:, None], aim
            )
            product = in_products * (self._forms.matrix(last.z[self._own]) @ last.factor)
            bend = in_forms * self._forms.values(last.factor)
            return self._direction(aim[:, 0], pull - product, bend, 1 - RESIDUAL_LAG * centring)

        primal, dual = min(predictor.primal, 1.0), min(predictor.dual, 1.0)
        step = allowing_for(predictor, primal**2, primal * dual)
        for _ in range(settings.CORRECTIONS - 1):
            primal, dual = (min(length + settings.CORRECTOR_REACH, 1.0) for length in (step.primal, step.dual))
            better = allowing_for(step, primal, min(primal, dual))
            if not better.primal + better.dual >= settings.CORRECTOR_LOSS * (step.primal + step.dual):
                break
            step = better
        return step

    def _direction(self, aim: Floats, pull: Complexes, bend: Floats, share: float) -> _Step:
        """Return the Newton step that removes a `share` of the residuals.

        It has `dz = aim - H ds` in the small cones, and `Z dR + dZ R = pull`. The forms change by `bend` and their
        slopes. Their duals take up the dual residual exactly, so the linear system's error costs the bound little.
        """
        du = np.zeros(len(self.point.u))
        du[self._variables] = bend
        ds = self._rows @ du + share * (self.residuals.rows[:, 0] + self._room)
        dz = aim - self._hessian(ds)
        dz[self._own] = 0.0
        left = self._transposed @ dz - self._equations @ du - share * self.residuals.unknowns[:, 0]

        u, factor = self._matrix.solve(left, 2 * pull)
        s = self._rows @ u
        weighed = self._hessian(s)
        ds, dz = ds + s, dz - weighed
        dz[self._own] = (self._transposed @ weighed + self._equations @ u - left)[self._variables]
        primal, dual = (
            1 / self._cones.inverse_step(now, change[:, None], settings.STEP_FRACTION, side)[0]
            for side, (now, change) in enumerate(((self.point.s, ds), (self.point.z, dz)))
        )
        return _Step(du + u, ds, dz, factor, min(primal, self._reach(factor)), dual)

    def _reach(self, move: Complexes) -> float:
        """Return the largest multiple of this move that R may make at once."""
        return float(settings.LARGEST_MOVE * np.abs(self._guess).max() / np.abs(move).max())

    def _take(self, step: _Step, mu: float) -> None:
        """Move along a step, as far as the small cones allow and Z stays definite."""
        cholesky, weights, change = self._cholesky, self._z[self._own], step.z[self._own]
        primal, longest = settings.STEP_FRACTION * step.primal, settings.STEP_FRACTION * step.dual
        lengths = longest * settings.BACKTRACKING ** np.arange(settings.MOST_BACKTRACKS)
        dual = next(
            (t for t in lengths if cholesky.is_definite(weights + t / settings.DEFINITE_FRACTION * change)), 0.0
        )
        weakest = self._weakest_direction(change) if 0 < dual < longest else None
        if cholesky.is_definite(weights + dual * change):
            cholesky.keep()
        else:
            dual = 0.0
        self.step_lengths[:, 0] = primal, dual
        self.point.u[:, 0] += np.where(self.problem.is_variable == 1, primal, dual) * step.u
        self._s += primal * step.s
        self._z += dual * step.z
        factor = self._factor + primal * step.factor
        self._move_to(factor if weakest is None else self._extended(factor, weakest, mu))

    def _weakest_direction(self, change: Floats) -> Complexes:
        """Return the vector along which the Z that was factorised last is nearest to singular, given its change."""
        matrix, vector = self._forms.matrix(change), self._cholesky.solve(self._cholesky.times(self._noise(1)))
        for _ in range(settings.POWER_ITERATIONS - 1):
            vector = self._cholesky.solve(matrix @ (vector / np.linalg.norm(vector)))
        return vector

    def _extended(self, factor: Complexes, vector: Complexes, mu: float) -> Complexes:
        """Return R with enough of this vector in it, apart from what V has of it."""
        rows, along = self._cholesky.transposed_times(factor), self._cholesky.transposed_times(vector)[:, 0]
        size, of_guess = np.linalg.norm(along), rows[self._pivot_weights.argmax()]
        present = along.conj() @ rows / size
        present -= of_guess * (present @ of_guess.conj()) / (of_guess @ of_guess.conj())
        growth = np.sqrt(settings.LEAST_COMPLEMENTARITY * mu) / np.linalg.norm(present) - 1
        move = vector * present / size
        # A long move breaks rows, which raises mu, and with it the next move.
        return factor + min(growth, self._reach(move)) * move if growth > 0 else factor

    def _move_to(self, factor: Complexes) -> None:
        """Make this the factor R, and renew the residuals."""
        self._factor, self._s[self._own] = factor, self._forms.values(factor)
        self.point.u[self._variables, 0] = self._s[self._own] - self.problem.constant[self._own]
        residuals = self.residuals
        residuals.update(self.point)
        # Quadratic errors keep breaking thin rows that cost nothing. So a broken row counts at its price, as gap.
        self._worth = np.abs(self._z @ (residuals.rows[:, 0] + self._room))
        residuals.measures.gap[0] += self._worth
        residuals.measures.infeasibility[0] = 0.0

    def _hessian(self, ds: Floats) -> Floats:
        result = np.zeros_like(self.point.z)
        self._cones.apply_hessian(ds[:, None], result)
        return result[:, 0]

    def _gap(self, s: Floats, z: Floats) -> float:
        """Return the complementarity gap of the small cones, as a NumPy number, whose arithmetic never raises."""
        return np.float64(s @ z - s[self._own] @ z[self._own])

    def _noise(self, columns: int) -> Complexes:
        return self._random.normal(size=(self._forms.size, 2 * columns)).view(complex)
