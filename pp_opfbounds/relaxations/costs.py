"""A convex function that is nowhere above the cost."""

import numpy as np

from pp_opfbounds.conic.expr import Expr, squares_at_most
from pp_opfbounds.conic.program import Builder
from pp_opfbounds.problem.case import Costs
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.relaxations.curves import add_hulls
from pp_opfbounds.relaxations.envelopes import secant
from pp_opfbounds.relaxations.pair_model import PairModel
from pp_opfbounds.rounding import Ball, Interval


def output_costs(model: PairModel, costs: Costs, output: Expr, box: Interval, typical: float) -> Expr:
    """Return a convex lower estimate of each output's cost. The last rows that this adds are the segments'."""
    estimate = _polynomials(model, costs, output, box, typical)
    if costs.curves:
        estimate += _on_curves(model, costs.curves.with_own_y(len(output)), output, box)
    return estimate + _piecewise(model, costs.convex_part, output, box, typical)


def _on_curves(model: PairModel, curves: Curves, output: Expr, box: Interval) -> Expr:
    """Return a variable for each piecewise linear cost that is not convex, which lies within its hull."""
    owners = np.unique(curves.x)
    box = Interval.concatenate([box, Interval.unbounded(len(owners))])
    cost = model.variable("curved_cost", curves.narrowed(box)[len(output) :])
    add_hulls(model, curves, Expr.concatenate([output, cost]), box, len(np.unique(model.network.case.curves.curve)))
    return cost.sum_by(owners, len(output))


def _polynomials(model: Builder, costs: Costs, output: Expr, box: Interval, typical: float) -> Expr:
    """Return a lower estimate of the polynomial costs.

    Each is expanded about its variable's centre, and all beyond the slope is replaced by the least curvature in the
    box. Where that is negative, the secant takes the square's place.
    """
    centre = output.constant
    taylor = [Ball(column) for column in costs.polynomial.T]
    for done in range(len(taylor) - 1):
        for power in reversed(range(done, len(taylor) - 1)):
            taylor[power] = taylor[power] + taylor[power + 1] * centre
    step, reach = output - centre, box - centre
    enclosure = Interval.of(taylor[-1])
    for coefficient in reversed(taylor[2:-1]):
        enclosure = enclosure * reach + coefficient
    curvature = np.where(costs.polynomial[:, 2:].any(axis=1), enclosure.lo, 0.0)

    convex, concave = curvature > 0, curvature < 0
    scale = np.clip(reach.magnitude[convex], 1e-6, typical)
    square = model.variable("cost_square", (reach[convex] / scale).square() | Interval(0.0, 1.0))
    model.add(squares_at_most([step[convex] / scale], square))
    square = square * (Ball(scale) * scale * curvature[convex])
    bends = Expr.concatenate([square, secant(step[concave], reach[concave]) * curvature[concave]])
    bent = np.concatenate([np.flatnonzero(convex), np.flatnonzero(concave)])
    return step * taylor[1] + taylor[0] + bends.sum_by(bent, len(output))


def _piecewise(model: Builder, costs: Costs, output: Expr, box: Interval, typical: float) -> Expr:
    """Return a variable for each piecewise linear cost, which lies above all of its segments."""
    owners, owner = np.unique(costs.segment_output, return_inverse=True)
    lines = box[costs.segment_output] * costs.segment_slope + costs.segment_intercept
    lo, hi, steepest = np.full((3, len(owners)), -np.inf)
    np.maximum.at(lo, owner, lines.lo)
    np.maximum.at(hi, owner, lines.hi)
    np.maximum.at(steepest, owner, np.abs(costs.segment_slope))
    cost = model.variable("piecewise_cost", Interval(lo, hi), typical=np.maximum(steepest * typical, 1e-9))
    model.add(cost[owner] >= output[costs.segment_output] * costs.segment_slope + costs.segment_intercept)
    return cost.sum_by(owners, len(output))
