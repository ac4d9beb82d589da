"""All situations of a joint problem as one case, for the searches that a single case has."""

import math
from dataclasses import replace
from typing import NamedTuple

from pp_opfbounds.ac.check import checked
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.context import Context
from pp_opfbounds.joint.local import points_of
from pp_opfbounds.joint.problem import Joint, JointSolution
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.flow_propagation import initial_limits, propagate_flows
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.rows import Rows
from pp_opfbounds.search.auto.state import SearchState
from pp_opfbounds.search.auto.strengthening import Strengthening
from pp_opfbounds.search.bounds import Dropped
from pp_opfbounds.search.edge import is_just_infeasible
from pp_opfbounds.search.ledger import Contradiction, Ledger, start_near
from pp_opfbounds.search.run import Goal, search


class Relaxation(NamedTuple):
    """The stack's relaxation gives a bound, multipliers of the joining rows, and a start for each situation."""

    bound: float
    row_prices: Floats
    points: list[Point]


class StackSearch:
    """This is a joint problem's stack, with its network and limits.

    The exclusive pairs without a mode are relaxed to their convex hull, so its solutions are only starts.
    """

    def __init__(self, joint: Joint, solution: JointSolution | None, modes: Ints | None = None) -> None:
        self._joint, rows = joint, joint.rows if modes is None else joint.rows_in(modes)
        self._stack = joint.stack([each.case for each in joint.situations], Rows.concatenate([rows, joint.secants]))
        self._network, self._known = Network(self._stack.case), None
        self._limits = initial_limits(self._network, joint.demand)
        if solution and solution.joint is joint:
            point = replace(self._stack.joined(points_of(solution)), scalars=solution.scalars)
            self._known = checked(self._stack.case, point)

    def split(self, point: Point) -> list[Point]:
        return [self._stack.point_of(number, point) for number in range(len(self._stack))]

    def slack_at(self, point: Point) -> Floats:
        return self._joint.slack_in(self._stack, point)

    def search(self, goal: Goal, context: Context) -> Ledger:
        return search(self._network, self._limits, goal, context, None, known=self._known)

    def is_just_infeasible(self, context: Context) -> bool:
        return self._limits.empty or is_just_infeasible(self._network, self._limits.demand, context, None)

    def relaxation(self, goal: Goal, context: Context, dropped: list[Dropped]) -> Relaxation | None:
        """Return the first semidefinite level. Where the situations are not convex, its duals are the better prices."""
        if (limits := propagate_flows(self._network, self._limits)).empty:
            return None
        ledger = Ledger(self._network, limits, context, None, goal.target_gap_percent)
        try:
            ledger.offer("earlier solution", self._known)
            state = SearchState(ledger, None)
            if (strengthening := Strengthening(state)).is_open and not state.done:
                strengthening.take()
        except Contradiction:  # only the whole search can allow for a solution's tolerance
            dropped += ledger.dropped
            return None
        if not (math.isfinite(state.relaxed.bound) and state.relaxed.answer.x.any()):
            return None
        prices = state.relaxed.model.row_prices(state.relaxed.verified.duals)[self._stack.joining_rows]
        return Relaxation(ledger.lower_bound, prices[: len(self._joint.rows)], self.split(start_near(state.relaxed)))
