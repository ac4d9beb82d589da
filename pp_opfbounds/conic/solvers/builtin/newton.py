"""The linear system of a Newton step.

    K du - G'dz = -r,    G du - ds = -p,    dz + H ds = aim

Putting the last two into the first leaves `(K + G'HG) du = G'(aim - H p) - r`. With a little added to its diagonal,
that matrix is quasi-definite, and has a factor for any order of elimination (Vanderbei 1995). The factor is inexact,
and the verifier charges what it leaves of r, so it serves as the preconditioner of a minimal-residual iteration.
"""

from dataclasses import dataclass

from pp_opfbounds.conic.solvers.builtin.cones import Cones
from pp_opfbounds.conic.solvers.builtin.point import Point, Residuals, move
from pp_opfbounds.conic.solvers.builtin.problem import Problem
from pp_opfbounds.conic.solvers.builtin.vectors import combine, dot
from pp_opfbounds.jit import Lanes, Real, Record, anywhere, kernel, lane_zeros, where
from pp_opfbounds.ldl import Analysis, Factor

_RELATIVE_SHIFT = 1e-15
_VARIABLE_SHIFT = 1e-10
_EQUATION_SHIFT = 1e-3
"""As a multiple of mu, between the next two. More leaves the equations unmet, and less drowns the cones."""
_LEAST_EQUATION_SHIFT = 1e-11
_MOST_EQUATION_SHIFT = 1e-6
_MOST_CORRECTIONS = 10


@dataclass(frozen=True, eq=False)
class _Correction(Record):
    """A step that keeps to the last two equations, with H ds in place of dz, and its effect on the first."""

    step: Point
    effect: Lanes
    effect_squared: Lanes


@dataclass(frozen=True, eq=False)
class Newton(Record):
    problem: Problem
    point: Point
    residuals: Residuals
    cones: Cones
    factor: Factor
    weighed: Lanes
    pull: Lanes
    """G'H p + r"""
    left: Lanes
    """What a step leaves of the first equation."""
    corrections: tuple[_Correction, ...]
    """Their effects are orthogonal."""

    @classmethod
    def of(cls, point: Point, residuals: Residuals, cones: Cones, analysis: Analysis) -> "Newton":
        problem, lanes = residuals.problem, point.lanes
        factor = Factor.of(analysis, problem.equation_terms, lanes)
        weighed, pull, left = (lane_zeros(len(like), lanes) for like in (point.s, point.u, point.u))
        corrections = tuple(
            _Correction(Point.zero(problem, lanes), lane_zeros(len(left), lanes), lane_zeros(1, lanes))
            for _ in range(_MOST_CORRECTIONS)
        )
        return cls(problem, point, residuals, cones, factor, weighed, pull, left, corrections)

    @kernel
    def factorise(self, mu: Real, caution: Real) -> None:
        """`caution` multiplies what the diagonal gains."""
        self.cones.linearise(self.point.s, self.point.z, self.factor.values)
        equation_shift = min(max(_LEAST_EQUATION_SHIFT, _EQUATION_SHIFT * mu), _MOST_EQUATION_SHIFT)
        self.factor.factorise(caution * _RELATIVE_SHIFT, caution * _VARIABLE_SHIFT, caution * equation_shift)
        self.cones.weigh(self.residuals.rows, self.weighed)
        self.problem.transposed.multiply(self.weighed, 1.0, self.residuals.unknowns, 1.0, self.pull)

    @kernel
    def solve(self, share: Real, accuracy: Real, step: Point) -> Real:
        """For that `share` of the residuals. `step.z` holds the aim on entry. Returns what the error costs."""
        problem = self.problem
        problem.transposed.multiply(step.z, 1.0, self.pull, -share, step.u)
        self.factor.solve(step.u)
        problem.rows.multiply(step.u, 1.0, self.residuals.rows, share, step.s)
        self.cones.weigh(step.s, self.weighed)
        combine(problem.rows.rows, 1.0, step.z, -1.0, self.weighed, step.z)

        problem.transposed.multiply(step.z, 1.0, self.residuals.unknowns, -share, self.left)
        problem.equations.multiply(step.u, -1.0, self.left, 1.0, self.left)
        count = 0
        while count < _MOST_CORRECTIONS and anywhere(self.cost_of_left() > accuracy):
            self.find_correction(count)
            self.apply(self.corrections[count], step)
            count += 1
        return self.cost_of_left()

    @kernel
    def cost_of_left(self) -> Real:
        """A variable's residual counts across its box, and an equation's at its price."""
        cost = 0.0
        for i in range(self.problem.equations.rows):
            cost += abs(self.left[i] * where(self.problem.is_variable[i] == 1, 1.0, self.point.u[i]))
        return cost

    @kernel
    def find_correction(self, number: int) -> None:
        problem, unknowns, new = self.problem, self.problem.equations.rows, self.corrections[number]
        combine(unknowns, 1.0, self.left, 0.0, self.left, new.step.u)
        self.factor.solve(new.step.u)
        problem.rows.multiply(new.step.u, 1.0, new.step.s, 0.0, new.step.s)
        self.cones.weigh(new.step.s, new.step.z)
        problem.equations.multiply(new.step.u, 1.0, new.effect, 0.0, new.effect)
        problem.transposed.multiply(new.step.z, 1.0, new.effect, 1.0, new.effect)
        for earlier in range(number):
            old = self.corrections[earlier]
            overlap = dot(unknowns, old.effect, new.effect) / old.effect_squared[0]
            combine(unknowns, 1.0, new.effect, -overlap, old.effect, new.effect)
            move(problem, new.step, old.step, -overlap, -overlap)
        new.effect_squared[0] = dot(unknowns, new.effect, new.effect) + 1e-300

    @kernel
    def apply(self, correction: _Correction, step: Point) -> None:
        """The multiple that leaves the least."""
        unknowns, rows = self.problem.equations.rows, self.problem.rows.rows
        length = dot(unknowns, correction.effect, self.left) / correction.effect_squared[0]
        combine(unknowns, 1.0, self.left, -length, correction.effect, self.left)
        combine(unknowns, 1.0, step.u, length, correction.step.u, step.u)
        combine(rows, 1.0, step.s, length, correction.step.s, step.s)
        combine(rows, 1.0, step.z, -length, correction.step.z, step.z)
