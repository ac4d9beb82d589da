"""The linear system of a Newton step.

    K du - G'dz = -r,    G du - ds = -p,    dz + H ds = aim

Putting the last two into the first leaves `(K + G'HG) du = G'(aim - H p) - r`. With a little added to its diagonal,
that matrix is quasi-definite, and has a factor for any order of elimination (Vanderbei 1995). The factor is inexact,
and the verifier charges what it leaves of r, so it serves as the preconditioner of a minimal-residual iteration.
"""

from dataclasses import dataclass

from pp_opfbounds.conic.solvers.builtin.cones import Cones
from pp_opfbounds.conic.solvers.builtin.point import PrimalDual, Residuals, move
from pp_opfbounds.conic.solvers.builtin.problem import Problem
from pp_opfbounds.conic.solvers.builtin.settings import (
    EQUATION_REGULARISATION,
    LEAST_EQUATION_REGULARISATION,
    MOST_CORRECTIONS,
    MOST_EQUATION_REGULARISATION,
    RELATIVE_REGULARISATION,
    VARIABLE_REGULARISATION,
)
from pp_opfbounds.conic.solvers.builtin.vectors import combine, dot
from pp_opfbounds.jit import Lanes, Real, Record, anywhere, kernel, lane_zeros, where
from pp_opfbounds.ldl import Analysis, Factor


@dataclass(frozen=True, eq=False)
class _Correction(Record):
    """A step that keeps to the last two equations, with H ds in place of dz, and its effect on the first."""

    step: PrimalDual
    effect: Lanes
    effect_squared: Lanes


@dataclass(frozen=True, eq=False)
class Newton(Record):
    """The linear system at the current iterate, with its factor and room for work."""

    problem: Problem
    point: PrimalDual
    residuals: Residuals
    cones: Cones
    factor: Factor
    weighed: Lanes
    pull: Lanes
    """The residuals' part of the right-hand side, G'H p + r."""
    left: Lanes
    """The residual that a step leaves in the first equation."""
    corrections: tuple[_Correction, ...]
    """The steps of the minimal-residual iteration, whose effects are orthogonal."""

    @classmethod
    def of(cls, point: PrimalDual, residuals: Residuals, cones: Cones, analysis: Analysis) -> "Newton":
        problem, lanes = residuals.problem, point.lanes
        factor = Factor.of(analysis, problem.equation_terms, lanes)
        weighed, pull, left = (lane_zeros(len(like), lanes) for like in (point.s, point.u, point.u))
        corrections = tuple(
            _Correction(PrimalDual.zero(problem, lanes), lane_zeros(len(left), lanes), lane_zeros(1, lanes))
            for _ in range(MOST_CORRECTIONS)
        )
        return cls(problem, point, residuals, cones, factor, weighed, pull, left, corrections)

    @kernel
    def factorise(self, mu: Real, regularisation: Real) -> None:
        """Form the matrix at the current iterate and factorise it. `regularisation` scales what the diagonal gains."""
        self.cones.linearise(self.point.s, self.point.z, self.factor.values)
        for_equations = min(
            max(LEAST_EQUATION_REGULARISATION, EQUATION_REGULARISATION * mu), MOST_EQUATION_REGULARISATION
        )
        self.factor.factorise(
            regularisation * RELATIVE_REGULARISATION,
            regularisation * VARIABLE_REGULARISATION,
            regularisation * for_equations,
        )
        self.cones.apply_hessian(self.residuals.rows, self.weighed)
        self.problem.transposed.multiply(self.weighed, 1.0, self.residuals.unknowns, 1.0, self.pull)

    @kernel
    def solve(self, share: Real, accuracy: Real, step: PrimalDual) -> Real:
        """Find the step that removes a `share` of the residuals, and return what its error costs the bound.

        On entry, `step.z` holds the aim. The step is corrected until that cost is within `accuracy`.
        """
        problem = self.problem
        problem.transposed.multiply(step.z, 1.0, self.pull, -share, step.u)
        self.factor.solve(step.u)
        problem.rows.multiply(step.u, 1.0, self.residuals.rows, share, step.s)
        self.cones.apply_hessian(step.s, self.weighed)
        combine(problem.rows.rows, 1.0, step.z, -1.0, self.weighed, step.z)

        problem.transposed.multiply(step.z, 1.0, self.residuals.unknowns, -share, self.left)
        problem.equations.multiply(step.u, -1.0, self.left, 1.0, self.left)
        count = 0
        while count < MOST_CORRECTIONS and anywhere(self.cost_of_left() > accuracy):
            self.find_correction(count)
            self.apply(self.corrections[count], step)
            count += 1
        return self.cost_of_left()

    @kernel
    def cost_of_left(self) -> Real:
        """Return what `left` costs the bound: a variable's part counts across its box, an equation's at its price."""
        cost = 0.0
        for i in range(self.problem.equations.rows):
            cost += abs(self.left[i] * where(self.problem.is_variable[i] == 1, 1.0, self.point.u[i]))
        return cost

    @kernel
    def find_correction(self, number: int) -> None:
        """Solve for what is left with the factor, and make the effect orthogonal to that of earlier corrections."""
        problem, unknowns, new = self.problem, self.problem.equations.rows, self.corrections[number]
        combine(unknowns, 1.0, self.left, 0.0, self.left, new.step.u)
        self.factor.solve(new.step.u)
        problem.rows.multiply(new.step.u, 1.0, new.step.s, 0.0, new.step.s)
        self.cones.apply_hessian(new.step.s, new.step.z)
        problem.equations.multiply(new.step.u, 1.0, new.effect, 0.0, new.effect)
        problem.transposed.multiply(new.step.z, 1.0, new.effect, 1.0, new.effect)
        for earlier in range(number):
            old = self.corrections[earlier]
            overlap = dot(unknowns, old.effect, new.effect) / old.effect_squared[0]
            combine(unknowns, 1.0, new.effect, -overlap, old.effect, new.effect)
            move(problem, new.step, old.step, -overlap, -overlap)
        new.effect_squared[0] = dot(unknowns, new.effect, new.effect) + 1e-300

    @kernel
    def apply(self, correction: _Correction, step: PrimalDual) -> None:
        """Add to the step that multiple of a correction which leaves the least residual."""
        unknowns, rows = self.problem.equations.rows, self.problem.rows.rows
        length = dot(unknowns, correction.effect, self.left) / correction.effect_squared[0]
        combine(unknowns, 1.0, self.left, -length, correction.effect, self.left)
        combine(unknowns, 1.0, step.u, length, correction.step.u, step.u)
        combine(rows, 1.0, step.s, length, correction.step.s, step.s)
        combine(rows, 1.0, step.z, -length, correction.step.z, step.z)
