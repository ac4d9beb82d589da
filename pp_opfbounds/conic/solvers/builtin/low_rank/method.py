"""Mehrotra's method, with the semidefinite part of the primal point kept as a factor R of a few columns.

The dual point stays strictly feasible for the whole matrix, Z = L L*, so every iterate proves a bound. On the central
path of a semidefinite program, L* R R* L would be mu I. With few columns only its diagonal can be, and that is the aim.
"""

import math

import numpy as np

from pp_opfbounds.arrays import Complexes, Floats
from pp_opfbounds.conic.forms import Forms
from pp_opfbounds.conic.solvers.builtin.cones import Cones
from pp_opfbounds.conic.solvers.builtin.layout import Layout
from pp_opfbounds.conic.solvers.builtin.low_rank import settings
from pp_opfbounds.conic.solvers.builtin.low_rank.cone import Cholesky, ScaledForms, WeightedSum
from pp_opfbounds.conic.solvers.builtin.low_rank.matrix import ReducedMatrix
from pp_opfbounds.conic.solvers.builtin.low_rank.newton import Newton, Step
from pp_opfbounds.conic.solvers.builtin.point import PrimalDual, Residuals, move
from pp_opfbounds.conic.solvers.builtin.problem import Problem
from pp_opfbounds.conic.solvers.builtin.settings import CLEAR_RAY, RESIDUAL_LAG
from pp_opfbounds.jit import lane_zeros
from pp_opfbounds.runtime.budget import Budget


class LowRankMethod:
    """The state of the method, and its iteration. It stands in for `Method`, with a single lane."""

    lanes = 1

    def __init__(self, problem: Problem, layout: Layout, forms: Forms, scale: Floats, threads: int) -> None:
        """`scale` is what the problem's rows have multiplied each form by."""
        self.problem, self.step_lengths = problem, lane_zeros(2, 1)
        self.point, self.residuals = PrimalDual.zero(problem, 1), Residuals.zero(problem, 1)
        self._s, self._z, self._identity = self.point.s[:, 0], self.point.z[:, 0], layout.identity
        self._rows, self._guess = problem.rows.as_array(len(self.point.u)), forms.guess
        self._own = slice(layout.first_box_row - len(scale), layout.first_box_row)
        """The rows of the forms."""
        self._forms = scaled = ScaledForms.of(forms, scale)
        form, _, left, right = forms.terms
        self._reach = np.bincount(form, np.abs(left)) * np.bincount(form, np.abs(right)) * np.abs(scale)
        """The sum of the sizes of each form's products, against which its rounding errors count."""
        self._is_square = np.bincount(form, left != right) == 0

        variables, weighted_sum = self._rows[self._own].indices.astype(np.intp), WeightedSum(scaled)
        self._cholesky = Cholesky.of(weighted_sum, scaled.size, threads)
        self._newton = Newton(
            problem,
            self.point,
            lane_zeros(settings.RANK * scaled.size, 1, complex),
            self.residuals,
            Cones.of(layout.shares(problem.rows), 1),
            scaled,
            self._cholesky,
            ReducedMatrix.of(problem, layout, scaled, weighted_sum, variables, self._guess, threads),
            self._own.start,
            variables,
            settings.ROOM * self._identity * (abs(self._rows[:, variables]) @ self._reach),
            1 + settings.LAST_PIVOT_WEIGHT * self._cholesky.island_ended,
            np.abs(self._guess).max(keepdims=True),
            *Newton.room_for_work(problem, scaled),
        )
        self._factor = self._newton.factor.reshape(-1, settings.RANK)
        self._steps = Step.zero(problem, scaled.size), Step.zero(problem, scaled.size)
        self._centre: tuple[Floats, Floats, Floats, Complexes] | None = None

    def find_centre(self, budget: Budget) -> None:
        """Iterate without an objective until the rows hold. From there, each objective needs half the iterations."""
        self.residuals.objective[:, 0] = self.problem.equation_constant
        self.start(np.ones(1))
        for _ in range(settings.MOST_CENTRING):
            self.iterate(np.ones(1))
            gap, length = self._gap(self._s, self._z), self.step_lengths[0, 0]
            is_centred = length > settings.CENTRED_STEP and self._worth < settings.CENTRED_RESIDUAL * gap
            if is_centred or budget.spent or self.residuals.measures.ray[0, 0] > CLEAR_RAY or not np.isfinite(gap):
                break
        if 0 < gap < np.inf:
            self._centre = self.point.u[:, 0].copy(), self._s.copy(), self._z.copy(), self._factor.copy()

    def start(self, _: Floats) -> None:
        """Start a solve, from the centre if that has been found. Its duals are central at any scale."""
        self._random, self._regularisation = np.random.default_rng(0), 1.0
        if self._centre is None:
            self._start_from_guess()
        else:
            u, self._s[:], z, self._factor[:] = self._centre
            span = np.abs(self.residuals.objective[:, 0]) @ (self.problem.hi - self.problem.lo)
            scale = settings.RESTART_GAP * (span or 1.0) / self._gap(self._s, z)
            self.point.u[:, 0], self._z[:] = np.where(self.problem.is_variable, u, scale * u), scale * z
            self._cholesky.is_definite(self.point.z[self._own])
        self._worth = self._newton.follow_factor()[0]

    def _start_from_guess(self) -> None:
        """Start with a Z that weighs the squares among the forms, and with more slack where the guess is far out."""
        mu, values = settings.FIRST_MU, self.point.s[self._own]
        self._forms.values(self._guess[:, None].copy(), 1, 1.0, values)
        self.point.u[:] = 0.0
        self.point.u[self._newton.variables, 0] = values[:, 0] - self.problem.constant[self._own]
        at_guess = self._rows @ self.point.u[:, 0] + self.problem.constant
        sizes = np.maximum(1 + self._newton.room, settings.FIRST_SLACK * np.abs(at_guess))
        sizes[self._own] = np.maximum(1 + settings.ROOM * self._reach, sizes[self._own])
        self._s[:], self._z[:] = self._identity * sizes, mu * self._identity / sizes
        weights = self._z[self._own]
        weights[:] = mu * self._is_square / sizes[self._own]
        weights[: self._forms.size] *= settings.LAST_PIVOT_WEIGHT
        self._cholesky.is_definite(self.point.z[self._own])
        rows = self._noise(settings.RANK - 1)
        rows *= settings.FIRST_SPREAD * math.sqrt(mu) / np.linalg.norm(rows, axis=1, keepdims=True)
        self._factor[:] = np.column_stack([self._guess, self._solved(self._times(rows))])

    @np.errstate(all="ignore")  # the judge ends a solve whose numbers are no longer finite
    def iterate(self, _: Floats) -> None:
        """Do one iteration."""
        gap, predictor = self._gap(self._s, self._z), self._steps[0]
        mu = gap / self._identity.sum()
        for _try in range(settings.MOST_FACTORISATIONS):
            if self._newton.factorise(self._regularisation):
                break
            self._regularisation *= settings.REGULARISATION_GROWTH

        self._newton.predict(predictor)
        primal, dual = np.minimum(predictor.lengths[:, 0], 1.0)
        left = self._gap(self._s + primal * predictor.point.s[:, 0], self._z + dual * predictor.point.z[:, 0]) / gap
        self._take(self._corrector(min(max(left**2, settings.LEAST_CENTRING), 1.0), mu), mu)

    def _corrector(self, centring: float, mu: float) -> Step:
        """Return a step towards the central point at `centring` times mu, corrected for its own quadratic terms."""
        newton, (other, step), share = self._newton, self._steps, 1 - RESIDUAL_LAG * centring
        newton.aim_at(centring * mu)
        primal, dual = np.minimum(other.lengths[:, 0], 1.0)
        newton.correct(centring * mu, share, other, primal**2, primal * dual, step)
        for _ in range(settings.CORRECTIONS - 1):
            primal, dual = np.minimum(step.lengths[:, 0] + settings.CORRECTOR_REACH, 1.0)
            newton.correct(centring * mu, share, step, primal, min(primal, dual), other)
            if not other.lengths.sum() >= settings.CORRECTOR_LOSS * step.lengths.sum():
                break
            step, other = other, step
        return step

    def _take(self, step: Step, mu: float) -> None:
        """Move along a step, as far as the small cones allow and Z stays definite."""
        cholesky, weights, change = self._cholesky, self.point.z[self._own], step.point.z[self._own]
        primal, longest = settings.STEP_FRACTION * step.lengths[:, 0]
        lengths = longest * settings.BACKTRACKING ** np.arange(settings.MOST_BACKTRACKS)
        dual = next(
            (t for t in lengths if cholesky.is_definite(weights + t / settings.DEFINITE_FRACTION * change)), 0.0
        )
        weakest = self._weakest_direction(change) if 0 < dual < longest else None
        if not cholesky.is_definite(weights + dual * change):
            dual = 0.0
            cholesky.is_definite(weights)
        self.step_lengths[:, 0] = primal, dual
        move(self.problem, self.point, step.point, primal, dual)
        self._newton.factor[:] += primal * step.factor
        if weakest is not None:
            self._extend(weakest, mu)
        self._worth = self._newton.follow_factor()[0]

    def _weakest_direction(self, change: Floats) -> Complexes:
        """Return the vector along which the Z that was factorised last is nearest to singular, given its change."""
        vector = self._solved(self._times(self._noise(1)))
        for _ in range(settings.POWER_ITERATIONS - 1):
            product = np.zeros_like(vector)
            self._forms.add_product(change, 1 / np.linalg.norm(vector), vector, 1, product)
            vector = self._solved(product)
        return vector

    def _extend(self, vector: Complexes, mu: float) -> None:
        """Give R enough of this vector, apart from what V has of it."""
        rows, along = self._times(self._factor, is_transposed=True), self._times(vector, is_transposed=True)[:, 0]
        size, of_guess = np.linalg.norm(along), rows[self._newton.pivot_weights.argmax()]
        present = along.conj() @ rows / size
        present -= of_guess * (present @ of_guess.conj()) / (of_guess @ of_guess.conj())
        growth = np.sqrt(settings.LEAST_COMPLEMENTARITY * mu) / np.linalg.norm(present) - 1
        if growth > 0:
            change = vector * present / size
            # A long move breaks rows, which raises mu, and with it the next move.
            self._factor += min(growth, self._newton.reach(change.reshape(-1, 1))[0]) * change

    def _times(self, matrix: Complexes, is_transposed: bool = False) -> Complexes:
        """Return L, or L*, times the matrix."""
        result = np.empty_like(matrix)
        self._cholesky.multiply(matrix.reshape(-1, 1), matrix.shape[1], is_transposed, result.reshape(-1, 1))
        return result

    def _solved(self, matrix: Complexes) -> Complexes:
        """Return the matrix, overwritten with the inverse of Z times it."""
        self._cholesky.solve(matrix.reshape(-1, 1), matrix.shape[1])
        return matrix

    def _gap(self, s: Floats, z: Floats) -> float:
        """Return the complementarity gap of the small cones, as a NumPy number, whose arithmetic never raises."""
        return np.float64(s @ z - s[self._own] @ z[self._own])

    def _noise(self, columns: int) -> Complexes:
        return self._random.normal(size=(self._forms.size, 2 * columns)).view(complex)
