"""Where the method stands in each lane, and how good that is."""

from dataclasses import dataclass, fields

from pp_opfbounds.conic.solvers.builtin.problem import Problem
from pp_opfbounds.jit import Lanes, Real, Record, kernel, lane_zeros, where


@dataclass(frozen=True, eq=False)
class Point(Record):
    """Also a direction."""

    u: Lanes
    s: Lanes
    z: Lanes

    @classmethod
    def zero(cls, problem: Problem, lanes: int) -> "Point":
        unknowns, rows = problem.equations.rows, problem.rows.rows
        return cls(lane_zeros(unknowns, lanes), lane_zeros(rows, lanes), lane_zeros(rows, lanes))


@kernel
def move(problem: Problem, point: Point, step: Point, primal: Real, dual: Real) -> None:
    for i in range(problem.equations.rows):
        point.u[i] += where(problem.is_variable[i] == 1, primal, dual) * step.u[i]
    for i in range(problem.rows.rows):
        point.s[i] += primal * step.s[i]
        point.z[i] += dual * step.z[i]


@kernel
def gap_after(problem: Problem, point: Point, step: Point, primal: Real, dual: Real) -> Real:
    gap = 0.0
    for i in range(problem.rows.rows):
        gap += (point.s[i] + primal * step.s[i]) * (point.z[i] + dual * step.z[i])
    return gap


@dataclass(frozen=True, eq=False)
class Measures(Record):
    """Each has a single entry."""

    cost: Lanes
    bound: Lanes
    """What the verifier would make of the duals, but for rounding."""
    ray: Lanes
    """The same without the objective, as a share of the duals' size. Above zero, no point is feasible."""
    gap: Lanes
    """s'z"""
    infeasibility: Lanes
    """The largest residual of a row."""
    dual_residual: Lanes
    """Summed over the variables."""


@dataclass(frozen=True, eq=False)
class Residuals(Record):
    problem: Problem
    objective: Lanes
    """g"""
    unknowns: Lanes
    """r = g + K u - G'z"""
    rows: Lanes
    """p = G u + h - s"""
    reduced_cost: Lanes
    """r without the duals of the boxes, whose part the verifier plays itself."""
    measures: Measures

    @classmethod
    def zero(cls, problem: Problem, lanes: int) -> "Residuals":
        objective, unknowns, reduced_cost = (lane_zeros(problem.equations.rows, lanes) for _ in range(3))
        measures = Measures(*(lane_zeros(1, lanes) for _ in fields(Measures)))
        return cls(problem, objective, unknowns, lane_zeros(problem.rows.rows, lanes), reduced_cost, measures)

    @kernel
    def update(self, point: Point) -> None:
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
