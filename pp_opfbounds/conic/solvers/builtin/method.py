"""Mehrotra's predictor-corrector method from an infeasible start, for one objective in each lane."""

from dataclasses import dataclass

from pp_opfbounds.arrays import Floats
from pp_opfbounds.conic.solvers.builtin.cones import Cones
from pp_opfbounds.conic.solvers.builtin.layout import Layout
from pp_opfbounds.conic.solvers.builtin.newton import Newton
from pp_opfbounds.conic.solvers.builtin.point import Point, Residuals, gap_after, move
from pp_opfbounds.conic.solvers.builtin.problem import Problem
from pp_opfbounds.conic.solvers.builtin.vectors import combine
from pp_opfbounds.jit import Lanes, Real, Record, kernel, lane_zeros, where

_STEP_ERROR = 1e-3
"""What the linear system's error may cost the bound, as a share of what it still lacks."""
_PREDICTOR_ERROR = 1e-2
_RESIDUAL_LAG = 0.8
"""At 1 the residuals fall as fast as the gap, and at 0 as fast as they can. While they last, they widen an interior
that is too thin for the linear system to resolve, as it is under injection limits."""


@dataclass(frozen=True, eq=False)
class Method(Record):
    problem: Problem
    cones: Cones
    identity: Floats
    degree: int
    point: Point
    residuals: Residuals
    newton: Newton
    predictor: Point
    corrector: Point
    caution: Lanes
    """Grows whenever rounding has ruined the factor."""

    @classmethod
    def of(cls, problem: Problem, layout: Layout, lanes: int) -> "Method":
        cones, residuals = Cones.of(layout.shares(problem.rows), lanes), Residuals.zero(problem, lanes)
        point, predictor, corrector = (Point.zero(problem, lanes) for _ in range(3))
        newton, degree = Newton.of(point, residuals, cones, layout.analysis), max(int(layout.identity.sum()), 1)
        return cls(
            problem,
            cones,
            layout.identity,
            degree,
            point,
            residuals,
            newton,
            predictor,
            corrector,
            lane_zeros(1, lanes),
        )

    @kernel
    def start(self, chosen: Real) -> None:
        """In the lanes where `chosen` is not zero, from the middle of the boxes and of the cones."""
        point = self.point
        for i in range(self.problem.equations.rows):
            point.u[i] = where(chosen != 0, 0.0, point.u[i])
        for i in range(self.problem.rows.rows):
            point.s[i] = where(chosen != 0, self.identity[i], point.s[i])
            point.z[i] = where(chosen != 0, self.identity[i], point.z[i])
        self.caution[0] = where(chosen != 0, 1.0, self.caution[0])
        self.residuals.update(point)

    @kernel
    def iterate(self, busy: Real) -> None:
        """Lanes where `busy` is zero stay where they are."""
        now = self.residuals.measures
        gap = now.gap[0]
        mu, lack = gap / self.degree, where(busy != 0, gap + now.dual_residual[0], 1e300)
        self.newton.factorise(mu, self.caution[0])
        self.predict(_PREDICTOR_ERROR * lack)
        centring = self.choose_centring(gap)
        is_ruined = self.correct(centring, mu, _STEP_ERROR * lack) > 2 * lack + abs(now.cost[0] - now.bound[0])
        self.caution[0] *= where(is_ruined, 10.0, 1.0)
        self.step(where(is_ruined, 0.0, busy))
        self.residuals.update(self.point)

    @kernel
    def predict(self, accuracy: Real) -> None:
        """Straight for the optimum."""
        combine(self.problem.rows.rows, -1.0, self.point.z, 0.0, self.point.z, self.predictor.z)
        self.newton.solve(1.0, accuracy, self.predictor)

    @kernel
    def choose_centring(self, gap: Real) -> Real:
        """The less the predictor would achieve, the more the step returns to the central path."""
        primal = 1 / self.cones.steepness(self.point.s, self.predictor.s, 1.0, 0)
        dual = 1 / self.cones.steepness(self.point.z, self.predictor.z, 1.0, 1)
        left = gap_after(self.problem, self.point, self.predictor, primal, dual) / gap
        return min(max(1e-3, left * left), 1.0)

    @kernel
    def correct(self, centring: Real, mu: Real, accuracy: Real) -> Real:
        point, predictor = self.point, self.predictor
        self.cones.aim(point.s, point.z, centring * mu, predictor.s, predictor.z, self.corrector.z)
        return self.newton.solve(1 - _RESIDUAL_LAG * centring, accuracy, self.corrector)

    @kernel
    def step(self, busy: Real) -> None:
        """From 90 to 98 % of the way to the boundary: the longer the step, the more."""
        primal = 1 / self.cones.steepness(self.point.s, self.corrector.s, 0.9, 0)
        dual = 1 / self.cones.steepness(self.point.z, self.corrector.z, 0.9, 1)
        share = 0.9 + 0.08 * min(min(primal, dual), 1.0)
        move(self.problem, self.point, self.corrector, busy * min(share * primal, 1.0), busy * min(share * dual, 1.0))
