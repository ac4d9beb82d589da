"""The linear program in which planes stand for the situations. Its verified bound holds for the joint problem.

A priced search proves `cost + slope . shared quantities >= height` for one situation, at any prices.
"""

import heapq
import itertools
import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.conic.expr import Expr
from pp_opfbounds.conic.program import Builder
from pp_opfbounds.conic.verify import Objective, Verifier
from pp_opfbounds.context import Context
from pp_opfbounds.joint.local import alternating_modes
from pp_opfbounds.joint.problem import Joint
from pp_opfbounds.joint.proposals import LinearProgram, Proposal, propose, split_options
from pp_opfbounds.joint.stack import across
from pp_opfbounds.problem.rows import Linear, Rows
from pp_opfbounds.rounding import Ball, Interval

_TOLERANCE = 1e-9
"""The solver's tolerance. The bound is verified, so only its quality rests on this."""
_ONE_ROUNDING = 2.0**-52
"""A plane's weights are within this share of those that its situation was priced with."""
_ROWS_PER_TREE = 1e5
"""One search solves programs with this many rows in all, which takes a few seconds."""
_LEAST_ROWS = 300
"""Setting up a program takes as long as solving this many rows."""


class Plane(NamedTuple):
    """A plane proves that `cost + slope >= height` at every point of one situation."""

    number: int  # of its situation
    slope: Linear
    height: float


class Master:
    """The master collects the planes, and bounds the joint problem by them."""

    def __init__(self) -> None:
        self._planes: dict[tuple[Hashable, int], Plane] = {}

    def add(self, prices: Hashable, plane: Plane) -> None:
        """Keep the highest plane of a situation at the prices that go by this name."""
        known = self._planes.get((prices, plane.number))
        if math.isfinite(plane.height) and (known is None or plane.height > known.height):
            self._planes[prices, plane.number] = plane

    def bound_at(self, joint: Joint, prices: Hashable, row_prices: Floats) -> float:
        """Return the Lagrangian bound of these multipliers of the first rows, which takes no solve."""
        planes = [plane for (name, _), plane in self._planes.items() if name == prices]
        if (trivial := _trivial_bound(joint, planes)) is not None:
            return trivial
        program = _Program(joint, joint.rows, planes)
        return program.bound_by(program.duals(np.pad(row_prices, (0, len(joint.rows) - len(row_prices)))))

    def proposal(
        self, joint: Joint, tried: list[list[Bools]], liked: list[Bools | None], gap_percent: float, seconds: float
    ) -> Proposal | None:
        """Return settings that the planes make look best, other than those tried, and if possible near liked ones."""
        if _trivial_bound(joint, planes := list(self._planes.values())) == math.inf:
            return None
        program = _Program(joint, joint.hull, planes)
        return propose(joint, program.linear_program, tried, liked, gap_percent, seconds)

    def search(
        self, joint: Joint, sufficient: float, context: Context, most_rows: float = _ROWS_PER_TREE
    ) -> tuple[float, Ints | None]:
        """Return the bound of all planes, by branching on options and modes, and the modes of the weakest branch."""
        planes, exclusive = list(self._planes.values()), joint.exclusive
        if (trivial := _trivial_bound(joint, planes)) is not None:
            return trivial, None
        tickets, rows_solved = itertools.count(), 0

        def solved(modes: Ints, barred: Ints, least: float) -> tuple[float, int, Ints, Ints, Floats, Floats]:
            nonlocal rows_solved
            program = _Program(joint, Rows.concatenate([joint.rows_in(modes), joint.secants]), planes, barred)
            bound, values, quantities = program.solve(context)
            rows_solved += program.row_count + _LEAST_ROWS
            return max(bound, least), next(tickets), modes, barred, -values[exclusive.rows], quantities

        nodes = [solved(np.full(len(exclusive), -1), np.empty(0, np.intp), -math.inf)]
        while True:
            bound, _, modes, barred, slack, quantities = heapq.heappop(nodes)
            is_over = bound >= sufficient or rows_solved > most_rows or context.budget.spent
            children = [(modes, np.r_[barred, side]) for side in split_options(joint, quantities, barred)]
            if is_over or not (children := children or [(each, barred) for each in exclusive.split(modes, slack)]):
                return bound, np.where(modes < 0, alternating_modes(exclusive, slack), modes) if len(modes) else None
            for child in children:
                heapq.heappush(nodes, solved(*child, bound))


def _trivial_bound(joint: Joint, planes: list[Plane]) -> float | None:
    """Return the bound if it needs no program: when a situation has no point, or one with a cost has no plane."""
    if joint.box.empty.any():
        return math.inf
    bounded = {plane.number for plane in planes}
    lacks_plane = any(each.has_cost and number not in bounded for number, each in enumerate(joint.situations))
    return -math.inf if lacks_plane else None


class _Program(Builder):
    """This linear program has the shared quantities and each situation's cost as its variables."""

    def __init__(self, joint: Joint, rows: Rows, planes: list[Plane], barred: Ints | None = None) -> None:
        """`barred` are the places of options that are not chosen."""
        super().__init__()
        self._joint, self._limits, box = joint, Interval(rows.row_min, rows.row_max), joint.box
        if barred is not None and len(barred):
            box = Interval(box.lo, np.where(np.isin(np.arange(len(box)), barred), 0.0, box.hi))
        self._quantities = self.variable("quantity", box, enforce=True, typical=joint.situations[0].case.typical_power)
        self._values = self._written(rows.sums.linear)
        self._sides = self.add_within(self._values, self._limits)

        numbers = np.array([plane.number for plane in planes], np.intp)
        slopes = Linear.concatenate([across(plane.number, plane.slope) for plane in planes])
        weights = Ball(slopes.weight, _ONE_ROUNDING * abs(slopes.weight))
        heights = np.array([plane.height for plane in planes])
        # Each cost is minimised, so it loses nothing to assume that it lies no higher than its planes can reach.
        reach = heights - (box[joint.places(slopes)] * weights).sum_by(slopes.entry, len(planes))
        has_cost = np.array([each.has_cost for each in joint.situations])
        has_cost &= np.isin(np.arange(len(has_cost)), numbers)  # only a proposal can do without a plane
        costs = Interval.where(has_cost, reach.hull_by(numbers, len(has_cost)), Interval.of(0.0))
        cost = self.variable("cost", costs, enforce=True, typical=np.maximum(costs.width, 1e-100))
        self._planes = self.add((cost[numbers] + self._written(slopes, weights)).merged() >= heights)
        total = Expr.concatenate([cost, self._written(joint.objective or Linear.constants([]))]).sum().merged()
        self._objective, self._program = Objective.of(total, self.column_count), self.program()

    def _written(self, linear: Linear, weights: Ball | None = None) -> Expr:
        terms = self._quantities[self._joint.places(linear)] * (linear.weight if weights is None else weights)
        return (terms.sum_by(linear.entry, len(linear)) + linear.constant).merged()

    def duals(self, row_prices: Floats) -> Floats:
        """Return the duals that give the rows these multipliers, and each plane a weight of 1."""
        duals = np.zeros(self.row_count)
        duals[self._planes] = 1.0
        for chosen, rows, sign in self._sides:
            duals[rows] = sign * row_prices[chosen]  # the verifier drops those of the wrong sign
        return duals

    def bound_by(self, duals: Floats) -> float:
        return Verifier(self._program).prove(self._objective, duals).bound

    @property
    def linear_program(self) -> LinearProgram:
        return LinearProgram(self._program, self._objective, self._quantities)

    def solve(self, context: Context) -> tuple[float, Floats, Floats]:
        """Return the verified bound, and the values of the rows and of the quantities."""
        duals, x = np.zeros(self.row_count), np.zeros(self.column_count)
        if self.column_count and self.row_count and not context.budget.spent:
            answer = next(context.lone_solver(self._program, [self._objective.coefficient], _TOLERANCE, context.budget))
            duals, x = answer.duals, np.nan_to_num(answer.x)
        return self.bound_by(duals), self._values.value(x), self._quantities.value(x)
