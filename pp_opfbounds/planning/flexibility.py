"""The P and Q that a grid can exchange. Each direction is one problem, whose bound is a side of the polygon."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_opfbounds.ac.check import linear_values
from pp_opfbounds.arrays import Floats
from pp_opfbounds.context import Context
from pp_opfbounds.pipeline.decisions import on_the_net
from pp_opfbounds.pipeline.engines import searched
from pp_opfbounds.pipeline.outcome import step_solutions
from pp_opfbounds.pipeline.problem import Problem
from pp_opfbounds.planning import polygons
from pp_opfbounds.results.area import COLUMNS, FlexibilityArea
from pp_opfbounds.runtime.progress import Progress
from pp_opfbounds.search.result import Result, Status
from pp_opfbounds.search.run import Goal

_MOST_DIRECTIONS = 100
_SHARE = 1 / 12
"""A direction gets this share of the time that is left."""
_SAME_DIRECTION = math.cos(math.radians(0.5))
_OF_BOUNDS = 0.6
"""The gaps of the directions may take up this share of the target. The rest is for the corners between them."""
_FIRST_GAP_PERCENT = 2.0
"""The first directions only find out how large the area is."""
_LEAST_GAP = 1e-5
"""Powers that differ by less than this share of the grid's demand cannot be told apart."""


class Exchange:
    """The result columns of P and of Q, and the elements over which they are added up."""

    def __init__(self, table: str, columns: tuple[str, str], labels: pd.Index) -> None:
        self.table, self.columns, self.labels = table, columns, labels

    def at(self, problem: Problem, result: Result) -> list[Floats]:
        """Return the P and Q of a result's solution, if it has one."""
        source = problem.steps[0].source
        terms = [source.result_terms.of_column(self.table, column) for column in self.columns]
        return [
            np.array(
                [linear_values(source.case, each.point, own)[labels.isin(self.labels)].sum() for labels, own in terms]
            )
            for each in step_solutions(problem, result)
        ]


def area_of(towards: Callable[[Floats], Problem], exchange: Exchange, goal: Goal, context: Context) -> FlexibilityArea:
    """Return the area, given the problem of going as far as possible in a direction. The target is on its size."""
    normals, bounds, points, gaps = list[Floats](), list[float](), list[Floats](), list[float]()
    target, quiet = goal.target_gap_percent / 100, replace(context, progress=Progress())
    source = towards(polygons.AXES[0]).steps[0].given
    least_gap = _LEAST_GAP * source.case.typical_power * source.case.base_mva
    context.progress.stage("directions")

    def described(status: Status, outer: Floats) -> FlexibilityArea:
        inner, corners = (pd.DataFrame(each, columns=COLUMNS) for each in (_in_order(points), outer))
        notes = [*source.notes, *context.workers.notes]
        return FlexibilityArea(inner, corners, str(status), _gap_percent(points, outer), notes)

    def explore(normal: Floats, own_goal: Goal) -> bool:
        """Go in a direction, and return whether the grid may have a solution."""
        found = searched(towards(normal), own_goal, quiet.until(_SHARE * context.budget.remaining))
        problem, result = on_the_net(found.problem, Result.of(found.bounds, own_goal), context.budget)
        normals.append(normal)
        bounds.append(-result.lower_bound)
        gaps.append(own_goal.allowance)
        points.extend(exchange.at(problem, result))
        context.progress.advance()
        return result.status is not Status.INFEASIBLE

    for normal in polygons.AXES:
        rough = replace(goal, target_gap_percent=_FIRST_GAP_PERCENT, allowance=least_gap)
        if not explore(normal, rough):
            return described(Status.INFEASIBLE, np.empty((0, 2)))
    gaps[:] = [math.inf] * len(gaps)
    while True:
        outer = polygons.within(normals, bounds)
        if not (points and np.isfinite(outer).all()):
            return described(Status.BOUNDED if points else Status.UNDECIDED, outer)
        inner = polygons.hull(np.array(points))
        outward, length = polygons.sides(inner)
        distance = (outer @ outward.T).max(axis=0) - (inner * outward).sum(axis=1)
        is_small = np.ptp(outer, axis=0).max() <= 4 * least_gap or (len(inner) > 1 and distance.max() <= 4 * least_gap)
        if is_small or _gap_percent(points, outer) <= 100 * target:
            return described(Status.OPTIMAL, outer)
        allowance = max(_OF_BOUNDS * target * polygons.area(inner) / (length.sum() or 1.0), least_gap)
        is_done = (outward @ np.array(normals).T > _SAME_DIRECTION) & (np.array(gaps) < 2 * allowance)
        worth = np.where(is_done.any(axis=1), 0.0, (distance - allowance / 2) * length)
        if worth.max() <= 0 or context.budget.spent or len(normals) == _MOST_DIRECTIONS:
            return described(Status.BOUNDED, outer)
        explore(outward[worth.argmax()], replace(goal, target_gap_percent=0.0, allowance=allowance))


def _gap_percent(points: list[Floats], outer: Floats) -> float:
    if not (points and np.isfinite(outer).all()):
        return math.nan if not len(outer) else math.inf
    whole = polygons.area(outer)
    return max(100 * (1 - polygons.area(polygons.hull(np.array(points))) / whole), 0.0) if whole else 0.0


def _in_order(points: list[Floats]) -> Floats:
    """Return the points counterclockwise around their mean."""
    distinct = np.unique(np.reshape(points, (-1, 2)), axis=0)
    p, q = (distinct - distinct.sum(axis=0) / max(len(distinct), 1)).T
    return distinct[np.argsort(np.arctan2(q, p))]
