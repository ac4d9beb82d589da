"""The Newton step of the low-rank method, and the aims that it is given."""

from dataclasses import dataclass

import numpy as np

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.conic.solvers.builtin.cones import Cones
from pp_opfbounds.conic.solvers.builtin.low_rank.cone import Cholesky, ScaledForms
from pp_opfbounds.conic.solvers.builtin.low_rank.matrix import ReducedMatrix
from pp_opfbounds.conic.solvers.builtin.low_rank.settings import LARGEST_MOVE, RANK, STEP_FRACTION
from pp_opfbounds.conic.solvers.builtin.point import PrimalDual, Residuals
from pp_opfbounds.conic.solvers.builtin.problem import Problem
from pp_opfbounds.conic.solvers.builtin.vectors import combine
from pp_opfbounds.jit import ComplexLanes, Lanes, Real, Record, kernel, lane_zeros, sqrt


@dataclass(frozen=True, eq=False)
class Step(Record):
    """A direction for the point and for R."""

    point: PrimalDual
    factor: ComplexLanes
    lengths: Lanes
    """The primal and the dual length at which it leaves the small cones or moves R too far, or else just over one."""

    @classmethod
    def zero(cls, problem: Problem, size: int) -> "Step":
        return cls(PrimalDual.zero(problem, 1), lane_zeros(RANK * size, 1, complex), lane_zeros(2, 1))


@dataclass(frozen=True, eq=False)
class Newton(Record):
    """The iterate, with all that it takes to find a step from there."""

    problem: Problem
    point: PrimalDual
    factor: ComplexLanes
    """The matrix R."""
    residuals: Residuals
    cones: Cones
    forms: ScaledForms
    cholesky: Cholesky
    matrix: ReducedMatrix
    first_form: int
    """The first of the forms' rows."""
    variables: Ints
    """The one variable in each of those rows, which follows R exactly."""
    room: Floats
    """By how much each row is loosened."""
    pivot_weights: Floats
    largest_guess: Floats
    pull: ComplexLanes
    """What takes R to the central path."""
    spare: Step
    weighed: Lanes
    left: Lanes
    bend: Lanes

    @staticmethod
    def room_for_work(problem: Problem, forms: ScaledForms) -> tuple[ComplexLanes, Step, Lanes, Lanes, Lanes]:
        """Return the last five fields."""
        rows, unknowns, bend = (lane_zeros(n, 1) for n in (problem.rows.rows, problem.equations.rows, forms.count))
        return lane_zeros(RANK * forms.size, 1, np.complex128), Step.zero(problem, forms.size), rows, unknowns, bend

    @kernel
    def follow_factor(self) -> Real:
        """Renew the forms and the residuals after R has moved, and return the price of the broken rows."""
        point, residuals, values = self.point, self.residuals, self.point.s[self.first_form :]
        self.forms.values(self.factor, RANK, 1.0, values)
        for form in range(self.forms.count):
            point.u[self.variables[form]] = values[form] - self.problem.constant[self.first_form + form]
        residuals.update(point)
        # Quadratic errors keep breaking thin rows that cost nothing. So a broken row counts at its price, as gap.
        worth = 0.0
        for i in range(self.problem.rows.rows):
            worth += point.z[i] * (residuals.rows[i] + self.room[i])
        residuals.measures.gap[0] += abs(worth)
        residuals.measures.infeasibility[0] = 0.0
        return abs(worth)

    @kernel
    def factorise(self, regularisation: Real) -> int:
        """Factorise the matrix at the iterate, and return 1 if that went without replacing a pivot."""
        self.cones.linearise(self.point.s, self.point.z, self.matrix.elements)
        return self.matrix.factorise(self.factor, self.point.z[self.first_form :], regularisation)

    @kernel
    def predict(self, step: Step) -> None:
        """Find the step that aims straight for the optimum."""
        combine(self.problem.rows.rows, -1.0, self.point.z, 0.0, self.point.z, step.point.z)
        for i in range(RANK * self.forms.size):
            step.factor[i] = 0j
        self.forms.add_product(self.point.z[self.first_form :], -1.0, self.factor, RANK, step.factor)
        for form in range(self.forms.count):
            self.bend[form] = 0.0
        self.solve(1.0, step)

    @kernel
    def aim_at(self, mu: Real) -> None:
        """Find the `pull` that gives each row of L* R its length at this mu."""
        rows = self.spare.factor
        self.cholesky.multiply(self.factor, RANK, 1, rows)
        for i in range(self.forms.size):
            row, square = rows[RANK * i :], 0.0
            for j in range(RANK):
                square = square + row[j].real * row[j].real + row[j].imag * row[j].imag
            for j in range(RANK):
                row[j] *= sqrt(mu * self.pivot_weights[i] / square) - 1
        self.cholesky.multiply(rows, RANK, 0, self.pull)

    @kernel
    def correct(self, mu: Real, share: Real, last: Step, in_forms: Real, in_products: Real, step: Step) -> None:
        """Find a step towards that central point, which allows for these shares of the last step's quadratic terms."""
        combine(self.problem.rows.rows, in_products, last.point.s, 0.0, last.point.s, self.spare.point.s)
        self.cones.aim(self.point.s, self.point.z, mu, self.spare.point.s, last.point.z, step.point.z)
        for i in range(RANK * self.forms.size):
            step.factor[i] = self.pull[i]
        self.forms.add_product(last.point.z[self.first_form :], -in_products, last.factor, RANK, step.factor)
        self.forms.values(last.factor, RANK, in_forms, self.bend)
        self.solve(share, step)

    @kernel
    def solve(self, share: Real, step: Step) -> None:
        """Find the Newton step that removes a `share` of the residuals. On entry, the step holds its aims.

        It has `dz = aim - H ds` in the small cones, and `Z dR + dZ R = pull`. The forms change by `bend` and their
        slopes. Their duals take up the dual residual exactly, so the linear system's error costs the bound little.
        """
        problem, d, bent, ds = self.problem, step.point, self.spare.point.u, self.spare.point.s
        rows, unknowns, weights = problem.rows.rows, problem.equations.rows, step.point.z[self.first_form :]
        for form in range(self.forms.count):
            bent[self.variables[form]], weights[form] = self.bend[form], 0.0
        for i in range(rows):
            d.s[i] = self.residuals.rows[i] + self.room[i]
        problem.rows.multiply(bent, 1.0, d.s, share, d.s)
        self.cones.apply_hessian(d.s, self.weighed)
        combine(rows, 1.0, d.z, -1.0, self.weighed, d.z)
        problem.transposed.multiply(d.z, 1.0, self.residuals.unknowns, -share, self.left)
        problem.equations.multiply(bent, -1.0, self.left, 1.0, self.left)

        self.matrix.solve(self.left, step.factor, d.u)
        problem.rows.multiply(d.u, 1.0, ds, 0.0, ds)
        self.cones.apply_hessian(ds, self.weighed)
        combine(rows, 1.0, d.s, 1.0, ds, d.s)
        combine(rows, 1.0, d.z, -1.0, self.weighed, d.z)
        problem.transposed.multiply(self.weighed, 1.0, self.left, -1.0, self.left)
        problem.equations.multiply(d.u, 1.0, self.left, 1.0, self.left)
        for form in range(self.forms.count):
            weights[form] = self.left[self.variables[form]]
        combine(unknowns, 1.0, d.u, 1.0, bent, d.u)
        step.lengths[0] = min(1 / self.cones.inverse_step(self.point.s, d.s, STEP_FRACTION, 0), self.reach(step.factor))
        step.lengths[1] = 1 / self.cones.inverse_step(self.point.z, d.z, STEP_FRACTION, 1)

    @kernel
    def reach(self, move: ComplexLanes) -> Real:
        """Return the largest multiple of this move that R may make at once."""
        largest = 0.0
        for i in range(RANK * self.forms.size):
            largest = max(largest, move[i].real * move[i].real + move[i].imag * move[i].imag)
        return LARGEST_MOVE * self.largest_guess[0] / sqrt(largest)
