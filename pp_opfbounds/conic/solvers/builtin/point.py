"""Each lane's iterate, with its residuals and the measures of how good it is."""

from dataclasses import dataclass, fields

from pp_opfbounds.conic.solvers.builtin.problem import Problem
from pp_opfbounds.jit import Lanes, Real, Record, kernel, lane_zeros, where


@dataclass(frozen=True, eq=False)
class PrimalDual(Record):
    """An iterate or a direction: the unknowns u, the slacks s and the duals z of `Problem`."""

    u: Lanes
    s: Lanes
    z: Lanes

    @classmethod
    def zero(cls, problem: Problem, lanes: int) -> "PrimalDual":
        unknowns, rows = problem.equations.rows, problem.rows.rows
        return cls(lane_zeros(unknowns, lanes), lane_zeros(rows, lanes), lane_zeros(rows, lanes))


@kernel
def move(problem: Problem, point: PrimalDual, step: PrimalDual, primal: Real, dual: Real) -> None:
    """Add a step to a point, with one length for its primal part and one for its dual part."""
    for i in range(problem.equations.rows):
        point.u[i] += where(problem.is_variable[i] == 1, primal, dual) * step.u[i]
    for i in range(problem.rows.rows):
        point.s[i] += primal * step.s[i]
        point.z[i] += dual * step.z[i]


@kernel
def gap_after(problem: Problem, point: PrimalDual, step: PrimalDual, primal: Real, dual: Real) -> Real:
    """Return what s'z would be after that `move`."""
    gap = 0.0
    for i in range(problem.rows.rows):
        gap += (point.s[i] + primal * step.s[i]) * (point.z[i] + dual * step.z[i])
    return gap


@dataclass(frozen=True, eq=False)
class Measures(Record):
    """The numbers by which an iterate is judged. Each field has a single entry."""

    cost: Lanes
    bound: Lanes
    """What the verifier would make of the duals, but for rounding."""
    ray: Lanes
    """That bound without the objective, as a share of the duals' size. Above zero, no point is feasible."""
    gap: Lanes
    """The complementarity gap s'z."""
    infeasibility: Lanes
    """The largest residual of a row."""
    dual_residual: Lanes
    """The sum of |r| over the variables."""


@dataclass(frozen=True, eq=False)
class Residuals(Record):
    """How far an iterate is from the conditions of an optimum, in the notation of `Problem`."""

    problem: Problem
    objective: Lanes
    """The vector g."""
    unknowns: Lanes
    """The residual r = g + K u - G'z."""
    rows: Lanes
    """The residual p = G u + h - s."""
    reduced_cost: Lanes
    """The residual r without the duals of the boxes, whose part the verifier plays itself."""
    measures: Measures

    @classmethod
    def zero(cls, problem: Problem, lanes: int) -> "Residuals":
        objective, unknowns, reduced_cost = (lane_zeros(problem.equations.rows, lanes) for _ in range(3))
        measures = Measures(*(lane_zeros(1, lanes) for _ in fields(Measures)))
        return cls(problem, objective, unknowns, lane_zeros(problem.rows.rows, lanes), reduced_cost, measures)

    @kernel
    def update(self, point: PrimalDual) -> None:
        problem = self.problem
        problem.equations.multiply(point.u, 1.0, self.objective, 1.0, self.unknowns)
        problem.transposed.multiply(point.z, -1.0, self.unknowns, 1.0, self.unknowns)
        problem.boxes_transposed.multiply(point.z, 1.0, self.unknowns, 1.0, self.reduced_cost)
        problem.rows.multiply(point.u, 1.0, point.s, -1.0, self.rows)

        cost, dual_cost, gap, infeasibility, dual_residual, dual_size = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for i in range(problem.rows.rows):
            self.rows[i] += problem.constant[i]
            infeasibility = max(infeasibility, abs(self.rows[i]))
            gap += point.s[i] * point.z[i]
            dual_size += abs(point.z[i])
            dual_cost -= where(i < problem.first_box_row, problem.constant[i] * point.z[i], 0.0)
        in_box, in_box_without_cost = 0.0, 0.0
        for i in range(problem.equations.rows):
            if problem.is_variable[i] == 1:
                reduced, pull = self.reduced_cost[i], self.reduced_cost[i] - self.objective[i]
                in_box += min(reduced * problem.lo[i], reduced * problem.hi[i])
                in_box_without_cost += min(pull * problem.lo[i], pull * problem.hi[i])
                cost += self.objective[i] * point.u[i]
                dual_residual += abs(self.unknowns[i])
            else:
                dual_cost += self.objective[i] * point.u[i] - problem.equation_error[i] * abs(point.u[i])
                dual_size += abs(point.u[i])
                infeasibility = max(infeasibility, abs(self.unknowns[i]))
        measures = self.measures
        measures.cost[0], measures.bound[0], measures.gap[0] = cost, dual_cost + in_box, gap
        measures.ray[0] = (dual_cost + in_box_without_cost) / dual_size
        measures.infeasibility[0], measures.dual_residual[0] = infeasibility, dual_residual
