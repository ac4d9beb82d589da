"""A solution of one window, from its cone relaxation.

Our conic solver takes a tenth of IPOPT's time on many steps, and on most distribution grids the relaxation is exact.
A power flow then turns its point into a solution. IPOPT only gets the steps in which that fails.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_opfbounds.ac.check import Solution, checked
from pp_opfbounds.ac.collapse import is_collapsed
from pp_opfbounds.ac.limits import moved_inward
from pp_opfbounds.ac.power_flow import power_flow
from pp_opfbounds.arrays import Floats
from pp_opfbounds.conic.verify import Objective, Verifier
from pp_opfbounds.context import Context
from pp_opfbounds.joint.horizon import Horizon
from pp_opfbounds.joint.local import solve_jointly
from pp_opfbounds.joint.problem import Joint, JointSolution
from pp_opfbounds.joint.stack import Stack
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.rows import Operand
from pp_opfbounds.problem.unlimited import UnlimitedUnits
from pp_opfbounds.relaxations.current import add_current_limits
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.relaxations.recipes import build
from pp_opfbounds.relaxations.solving import least_cost
from pp_opfbounds.search.ledger import start_near

_TOLERANCE = 1e-7
_MARGIN = 2e-5
"""The relaxed point keeps this share of each range from its ends, so that the power flow stays inside."""
_NEIGHBOURS = 4
"""IPOPT gets this many steps on either side of one that fails, so that it can shift energy."""
_WASTE = 1e-2
"""So does a step in which a storage both charges and discharges by this share of its power."""
_NO_PRICE = 1e-6
"""A row with more slack has no price. What the solver gives it is noise."""


class Solved(NamedTuple):
    """What a window's relaxation has given."""

    bound: float
    solution: JointSolution | None = None


def bound_of(joint: Joint, context: Context) -> Solved:
    """Return the bound of the window's cone relaxation."""
    try:
        model = _model(joint, joint.stack([each.case for each in joint.situations], joint.hull).case)
    except UnlimitedUnits:  # at these prices the cost has no lower bound
        return Solved(-math.inf)
    return Solved(least_cost(model, context.lone_solver, context.budget, _TOLERANCE).bound if model else math.inf)


def solution_of(joint: Joint, nlp_solver: str, context: Context) -> Solved:
    """Return a solution of the window, if one is found, and a bound that takes no further solve."""
    cases = [each.case for each in joint.situations]
    stack, inner = (
        joint.stack(cases, joint.hull),
        joint.stack([moved_inward(case, _MARGIN, is_share=True) for case in cases], joint.hull),
    )
    if (model := _model(joint, stack.case)) is None:
        return Solved(math.inf)
    narrower = _model(joint, inner.case) or model
    relaxed = least_cost(narrower, context.lone_solver, context.budget, _TOLERANCE)
    bound, duals = -math.inf, relaxed.answer.duals
    if len(duals) == model.row_count:  # any duals give a bound, and these are nearly the best
        verifier, count = Verifier(model.program()), model.column_count
        bound = verifier.prove(Objective.of(model.cost, count), duals).bound
    if bound == math.inf or context.budget.spent:
        return Solved(bound)
    if relaxed.bound == math.inf or not relaxed.answer.x.any():  # the limits leave no room for a margin
        if (bound := bound_of(joint, context).bound) == math.inf:
            return Solved(bound)
        return Solved(bound, solve_jointly(joint, [], nlp_solver, context.budget))
    point = replace(start_near(relaxed), scalars=narrower.scalars_at(relaxed.answer.x))
    row_prices, of_secants = np.split(narrower.row_prices(duals)[stack.joining_rows], [len(joint.rows)])
    row_prices[joint.exclusive.rows] -= of_secants / joint.exclusive.reach  # a secant is a sum of its pair's rows
    return Solved(bound, _recovered(joint, stack, point, row_prices, nlp_solver, context))


def _model(joint: Joint, case: Case) -> Model | None:
    """Return the cone relaxation of a stack of the window's steps, or None if its limits leave no point."""
    limits = initial_limits(network := Network(case), joint.demand)
    return None if limits.empty else build(network, limits, (add_current_limits,))


def _recovered(
    joint: Joint, stack: Stack, point: Point, row_prices: Floats, nlp_solver: str, context: Context
) -> JointSolution | None:
    """Return a solution near the relaxed point."""
    horizon, case = Horizon(joint), stack.case
    is_wasteful = (joint.slack_in(stack, point) / joint.exclusive.reach).min(axis=0) > _WASTE
    point = _with_tight_rows(joint, stack, point)
    starts = [stack.point_of(number, point) for number in range(len(stack))]
    if case.regulation:
        angle = np.where(np.isnan(case.buses.fixed_angle), point.va, case.buses.fixed_angle)
        start = replace(point, va=angle, vm=point.vm.clip(case.buses.vm_min, case.buses.vm_max))
        point = power_flow(case, start, case.regulation.is_free)
    flows = ((each.case, stack.point_of(number, point)) for number, each in enumerate(joint.situations))
    found = [None if own.regulation and is_collapsed(own, flow) else checked(own, flow) for own, flow in flows]

    values, count = np.r_[point.scalars, np.zeros(len(joint.shared))], len(found)
    solutions = [each or Solution(start, math.inf, math.inf) for each, start in zip(found, starts, strict=True)]
    horizon.enter(values, range(count), solutions)
    is_poor = np.array([each is None for each in found])
    is_poor[horizon.row_steps[joint.exclusive.rows[0, is_wasteful]]] = True
    runs = [*_runs(is_poor)] if horizon.can_be_cut else []
    if runs == [range(count)] and (whole := solve_jointly(joint, starts, nlp_solver, context.budget)):
        return whole
    for steps in runs if runs != [range(count)] else ():
        window = horizon.window(steps)
        part = window.pinned(values, 0 * values, np.zeros(len(values), bool))
        if (mended := solve_jointly(part, starts[steps.start : steps.stop], nlp_solver, context.budget)) is None:
            continue
        solutions[steps.start : steps.stop], values[window.quantities] = mended.solutions, mended.scalars
        horizon.enter(values, steps, mended.solutions)
    at = horizon.row_values(values)
    is_slack = np.minimum(at - joint.rows.row_min, joint.rows.row_max - at) > _NO_PRICE
    is_slack[joint.exclusive.rows] = False  # an idle storage has two prices
    solution = horizon.joined(solutions, values, np.where(is_slack, 0.0, row_prices))
    return solution or (None if runs == [range(count)] else solve_jointly(joint, starts, nlp_solver, context.budget))


def _with_tight_rows(joint: Joint, stack: Stack, point: Point) -> Point:
    """Return the point within its limits, with each storage's power such that it gives exactly the relaxed charges."""
    case, rows = stack.case, stack.case.rows[stack.joining_rows][: len(joint.rows)]
    scalars = point.scalars.clip(case.scalars.scalar_min, case.scalars.scalar_max)
    output = point.output.clip(case.units.output_min, case.units.output_max)
    linear = rows.sums.linear
    is_output, places = linear.operand <= Operand.Q, case.places(linear)
    is_alone = is_output & (np.bincount(linear.entry, linear.operand != Operand.SCALAR, len(rows)) == 1)[linear.entry]
    operands = np.r_[output, scalars, 0.0][places.clip(max=len(output) + len(scalars))]
    excess = linear.constant + np.bincount(linear.entry, linear.weight * operands, len(rows)) - rows.row_max
    # Both rows of an exclusive pair fall as the power rises, so the larger step makes one tight and keeps the other.
    is_tight = (rows.row_min == rows.row_max) | np.isin(np.arange(len(rows)), joint.exclusive.rows)
    terms, step = np.flatnonzero(is_alone & is_tight[linear.entry]), np.full(len(output), -np.inf)
    sign = np.ones(len(output))
    sign[places[terms]] = -np.sign(linear.weight[terms])
    np.maximum.at(step, places[terms], excess[linear.entry[terms]] / abs(linear.weight[terms]))
    return replace(point, output=output + sign * np.nan_to_num(step, neginf=0.0), scalars=scalars)


def _runs(has_failed: np.ndarray) -> Iterator[range]:
    """Yield the ranges of steps that lie near one that has failed."""
    is_near = np.convolve(has_failed, np.ones(2 * _NEIGHBOURS + 1))[_NEIGHBOURS : _NEIGHBOURS + len(has_failed)] > 0
    edges = np.flatnonzero(np.diff(np.r_[False, is_near, False]))
    return (range(start, stop) for start, stop in edges.reshape(-1, 2).tolist())
