"""Mehrotra's predictor-corrector method from an infeasible start, for one objective in each lane."""

from dataclasses import dataclass

from pp_opfbounds.arrays import Floats
from pp_opfbounds.conic.solvers.builtin.cones import Cones
from pp_opfbounds.conic.solvers.builtin.layout import Layout
from pp_opfbounds.conic.solvers.builtin.newton import Newton
from pp_opfbounds.conic.solvers.builtin.point import PrimalDual, Residuals, gap_after, move
from pp_opfbounds.conic.solvers.builtin.problem import Problem
from pp_opfbounds.conic.solvers.builtin.settings import (
    CORRECTOR_ERROR,
    LEAST_CENTRING,
    PREDICTOR_ERROR,
    REGULARISATION_GROWTH,
    RESIDUAL_LAG,
    RUINED_ERROR,
    STEP_FRACTION,
    STEP_FRACTION_GAIN,
)
from pp_opfbounds.conic.solvers.builtin.vectors import combine
from pp_opfbounds.jit import Lanes, Real, Record, kernel, lane_zeros, where


@dataclass(frozen=True, eq=False)
class Method(Record):
    """The state of the interior-point method, and its iteration."""

    problem: Problem
    cones: Cones
    identity: Floats
    degree: int
    point: PrimalDual
    residuals: Residuals
    newton: Newton
    predictor: PrimalDual
    corrector: PrimalDual
    regularisation: Lanes
    """A multiplier of the Newton matrix's regularisation. It grows whenever rounding has ruined the factor."""
    step_lengths: Lanes
    """The primal and the dual length of the last step, for the log."""

    @classmethod
    def of(cls, problem: Problem, layout: Layout, lanes: int) -> "Method":
        cones, residuals = Cones.of(layout.shares(problem.rows), lanes), Residuals.zero(problem, lanes)
        point, predictor, corrector = (PrimalDual.zero(problem, lanes) for _ in range(3))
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
            lane_zeros(2, lanes),
        )

    @kernel
    def start(self, chosen: Real) -> None:
        """Put the lanes where `chosen` is not zero at the starting point: the middle of the boxes and of the cones."""
        point = self.point
        for i in range(self.problem.equations.rows):
            point.u[i] = where(chosen != 0, 0.0, point.u[i])
        for i in range(self.problem.rows.rows):
            point.s[i] = where(chosen != 0, self.identity[i], point.s[i])
            point.z[i] = where(chosen != 0, self.identity[i], point.z[i])
        self.regularisation[0] = where(chosen != 0, 1.0, self.regularisation[0])
        self.residuals.update(point)

    @kernel
    def iterate(self, busy: Real) -> None:
        """Do one iteration. Lanes where `busy` is zero stay where they are."""
        now = self.residuals.measures
        gap = now.gap[0]
        mu, lack = gap / self.degree, where(busy != 0, gap + now.dual_residual[0], 1e300)
        self.newton.factorise(mu, self.regularisation[0])
        self.predict(PREDICTOR_ERROR * lack)
        centring = self.choose_centring(gap)
        error = self.correct(centring, mu, CORRECTOR_ERROR * lack)
        is_ruined = error > RUINED_ERROR * lack + abs(now.cost[0] - now.bound[0])
        self.regularisation[0] *= where(is_ruined, REGULARISATION_GROWTH, 1.0)
        self.step(where(is_ruined, 0.0, busy))
        self.residuals.update(self.point)

    @kernel
    def predict(self, accuracy: Real) -> None:
        """Find the affine-scaling direction, which aims straight for the optimum."""
        combine(self.problem.rows.rows, -1.0, self.point.z, 0.0, self.point.z, self.predictor.z)
        self.newton.solve(1.0, accuracy, self.predictor)

    @kernel
    def choose_centring(self, gap: Real) -> Real:
        """Return the centring parameter: the less the predictor would achieve, the nearer it is to one."""
        primal = 1 / self.cones.inverse_step(self.point.s, self.predictor.s, 1.0, 0)
        dual = 1 / self.cones.inverse_step(self.point.z, self.predictor.z, 1.0, 1)
        left = gap_after(self.problem, self.point, self.predictor, primal, dual) / gap
        return min(max(LEAST_CENTRING, left * left), 1.0)

    @kernel
    def correct(self, centring: Real, mu: Real, accuracy: Real) -> Real:
        """Find the direction to take, and return what the linear system's error in it costs the bound."""
        point, predictor = self.point, self.predictor
        self.cones.aim(point.s, point.z, centring * mu, predictor.s, predictor.z, self.corrector.z)
        return self.newton.solve(1 - RESIDUAL_LAG * centring, accuracy, self.corrector)

    @kernel
    def step(self, busy: Real) -> None:
        """Move along the corrector, most of the way to the boundary of the cones but no more than a full step."""
        primal = 1 / self.cones.inverse_step(self.point.s, self.corrector.s, STEP_FRACTION, 0)
        dual = 1 / self.cones.inverse_step(self.point.z, self.corrector.z, STEP_FRACTION, 1)
        share = STEP_FRACTION + STEP_FRACTION_GAIN * min(min(primal, dual), 1.0)
        lengths = self.step_lengths
        lengths[0], lengths[1] = busy * min(share * primal, 1.0), busy * min(share * dual, 1.0)
        move(self.problem, self.point, self.corrector, lengths[0], lengths[1])
