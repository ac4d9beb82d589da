"""The search of any problem whose net has tap controllers: a tree over the positions in which they might rest.

A node is a joint problem in which each tap has one position or, as a free ratio, a range of them. It has the scenarios
that some solution has violated and, where it has been split down to one position, the state just before the last step
there. Its bound is proved, and its solution only shows the `TapSolver` where to look.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace

from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.tap_controllers import Positions, Reach, TapController, only
from pp_opfbounds.context import Context
from pp_opfbounds.joint.kinds import joint_search
from pp_opfbounds.joint.local import Starts, points_of
from pp_opfbounds.joint.problem import Joint, JointSolution
from pp_opfbounds.joint.screening import Screening
from pp_opfbounds.joint.search import JointSearch
from pp_opfbounds.pipeline.problem import Problem
from pp_opfbounds.pipeline.situations import Place, Situations
from pp_opfbounds.pipeline.tap_situations import TapSituations
from pp_opfbounds.pipeline.tap_solver import TapSolver
from pp_opfbounds.problem.rows import Linear
from pp_opfbounds.search.run import Goal

_REACH_SHARE, _NODE_SHARE, _LAST_SHARE = 0.5, 0.5, 0.9
"""These shares of the time that is left go to finding the possible positions, to a node, and to the last one."""
_GAP_SHARE = 0.5
"""A node may leave this share of the target gap, since the margins of a solution cost a little."""
_MOST_UNSCREENED = 50
"""If no solution is sought, the bound has this many of the scenarios."""

Reaches = Mapping[Place, Reach]


class TapSearch(JointSearch):
    """It finds the best solution at which the controllers do rest, and the least bound of all positions."""

    def __init__(
        self,
        problem: Problem,
        surcharge: Linear | None,
        goal: Goal,
        context: Context,
        after_solve: Callable[[bool], None] | None = None,
    ) -> None:
        self._situations, self._surcharge = Situations(problem, surcharge), surcharge
        super().__init__(self._situations.screening, goal, context, after_solve)
        self.allowance, self._all = goal.allowance, TapSituations(self._situations)
        self._scenarios = [
            Place(*divmod(number, len(problem.security or ()))) for number in range(self.screening.count)
        ]
        self._solver = TapSolver(self._all, self._scenarios, goal.nlp_solver, context.budget.with_grace())
        self._positions: Mapping[Place, Positions] | None = None
        self._settings: dict[bytes, TapSearch] = {}
        self._best: TapSearch | None = None
        """With decisions, the search of the setting that has the solution."""

    def find_solution(self, starts: Starts = ()) -> None:
        self._search_node(self._reaches({}), {}, is_bounded=False)

    def run(self, starts: Starts = ()) -> None:
        violated, tickets = self._solver.violated, itertools.count()
        given = self.screening.admitted if self._goal.local_solve else range(self.screening.count)[:_MOST_UNSCREENED]
        violated += [self._scenarios[number] for number in given]
        nodes, finished = [(-math.inf, next(tickets), dict[Place, Reach]())], math.inf
        while nodes and nodes[0][0] < self.sufficient_bound and not self._done:
            least, _, parts = heapq.heappop(nodes)
            count, reaches = len(violated), self._reaches(parts)
            is_last = not nodes and all(len(own) == 1 for reach in reaches.values() for own in reach)
            bound, ratios = self._search_node(reaches, parts, _LAST_SHARE if is_last else _NODE_SHARE)
            bound = max(bound, least)
            children = [parts] if len(violated) > count else self._split(parts, reaches, ratios)
            if children and bound < self.sufficient_bound:
                for child in children:
                    heapq.heappush(nodes, (bound, next(tickets), child))
            else:
                finished = min(finished, bound)
            self.prove("tap positions", min(finished, nodes[0][0] if nodes else math.inf, self.upper_bound))
        if self._situations.problem.is_open:
            self.screening = Screening(self.relaxed)
        else:
            self.screening.admit(map(self._scenarios.index, violated))

    @property
    def relaxed(self) -> Joint:
        """The steps by themselves, with all positions."""
        return self._all.joint(self._all.reaches([], {}, self._share(_REACH_SHARE)))

    def conclude(self) -> Situations:
        """Return the situations with the taps as the solution has them or, without one, as the advice is about."""
        if self._best:
            return self._best.conclude()
        if self._situations.problem.is_open:
            return self._situations
        is_own = self._positions is not None
        positions = self._positions or self._rests_without_dispatch()
        self.screening = self._situations.at_rest(
            {place: self._all[place].taps.edits(own) for place, own in positions.items()}
        )
        if is_own and self.solution:
            self.screening.joint = self.solution.joint
        elif self._situations.problem.is_joint:
            self.screening.joint = self._all.joint({place: only(own) for place, own in positions.items()})
            if self.infeasible and self._goal.local_solve:
                (fixed := JointSearch(Screening(self.joint), self._goal, self.context)).find_solution()
                self.alone, self.nearest = fixed.alone, fixed.nearest
        return self._situations

    def _share(self, share: float) -> Context:
        return self.context.until(share * self.context.budget.remaining)

    def _reaches(self, parts: Reaches) -> Reaches:
        return self._all.reaches(self._solver.violated, parts, self._share(_REACH_SHARE))

    def _search_node(
        self, reaches: Reaches, parts: Reaches, share: float = _LAST_SHARE, is_bounded: bool = True
    ) -> tuple[float, dict[Place, Positions]]:
        """Return the bound of these positions, and those that its best point has. Look for solutions on the way."""
        if not all(self._all[place].taps.can_span(own) for place, own in reaches.items()):
            if self.solution is None and self._goal.local_solve:
                self._settle(self._rests_without_dispatch(), [], None)
            return -math.inf, {}
        context, ratios, count = self._share(share), dict[Place, Positions](), len(self._solver.violated)
        seen: list[JointSolution | None] = [None, self.solution]

        def look(_: bool = True) -> None:
            if (found := own.solution) and not any(found is each for each in seen):
                seen.append(found)
                ratios.update(self._look_near(found, reaches))
            if len(self._solver.violated) > count or self.closed:  # the bound would be of no use
                context.budget.shorten(0.0)

        goal = replace(self._goal, target_gap_percent=_GAP_SHARE * self.target)
        joint = self._all.with_last_steps(
            self._all.joint(reaches), [*reaches], self._all.last_steps(reaches, parts, context)
        )
        own = joint_search(Screening(joint), len(joint.situations) - len(self._all.steps), goal, context, look)
        own.compete_with(self)
        own.allowance *= _GAP_SHARE
        own.run() if is_bounded else own.find_solution()
        look()
        self.dropped += own.dropped
        self.cut_short |= own.cut_short or (
            context.budget.spent and len(self._solver.violated) == count and not own.closed
        )
        return own.lower_bound, ratios

    def _look_near(self, relaxed: JointSolution, reaches: Reaches) -> dict[Place, Positions]:
        """Look for a solution near that of a node, and return the positions, whole or not, that the latter has."""
        points, ratios, aims = points_of(relaxed), dict[Place, Positions](), dict[Place, Positions]()
        for (place, reach), point in zip(reaches.items(), points, strict=False):
            taps = self._all[place].taps
            ratios[place] = taps.positions_at(self._all[place].case, reach, point)
            aims[place] = tuple(map(TapController.nearest, taps.controllers, reach, ratios[place]))
        if self._situations.problem.is_open:
            self._solve_settings(relaxed)
        elif self._goal.local_solve:
            is_plain = len(points) == len(reaches) and all(
                reach == only(aims[place]) for place, reach in reaches.items()
            )
            self._settle(aims, points[: len(aims)], relaxed if is_plain else None)
        return ratios

    def _settle(self, aims: Mapping[Place, Positions], starts: Starts, known: JointSolution | None) -> None:
        found, self.bare_cost = self._solver.settle(aims, starts, known), self._solver.bare_cost
        if found:
            self.offer("AC of the tap positions", found.solution)
            self._positions = found.positions if self.solution is found.solution else self._positions
            self._after_solve(True)

    def _solve_settings(self, relaxed: JointSolution) -> None:
        """Look for a solution on the net with the settings of this point."""
        settings = [each.options > 0 for each in points_of(relaxed)]
        if (key := b"".join(each.tobytes() for each in settings)) not in self._settings:
            problem = self._situations.problem.with_settings(settings)
            own = TapSearch(problem, self._surcharge, self._goal, self.context, self._after_solve)
            self._settings[key] = own
            own.find_solution()
            self.offer("AC of a setting", own.solution)
            self._best = own if own.solution and self.solution is own.solution else self._best

    def _split(self, parts: Reaches, reaches: Reaches, ratios: Mapping[Place, Positions]) -> list[dict[Place, Reach]]:
        """Return both halves of the positions of the tap that is furthest from where the solution has it."""
        if len(self._all.steps) > 1 and (self._goal.recipe or not self._goal.local_solve) and ratios:
            return []  # no gap would end the tree
        known, distances = self._positions or {}, dict[tuple[Place, int], float]()
        for place, reach in reaches.items():
            for number, own in enumerate(reach):
                if len(own) > 1:
                    at = ratios[place][number] if ratios else own[0]
                    distances[place, number] = abs(at - known[place][number]) if place in known else math.inf
        if not distances:
            others = [place for place in reaches if place not in parts]
            return [{**reaches}] if self._all.last_steps(reaches, others, self.context) else []
        place, number = max(distances, key=distances.__getitem__)
        reach = reaches[place]
        own = tuple(sorted(reach[number], key=lambda at: math.inf if math.isnan(at) else at))
        halves = own[: len(own) - len(own) // 2], own[len(own) - len(own) // 2 :]
        return [{**parts, place: (*reach[:number], half, *reach[number + 1 :])} for half in halves[::-1]]

    def _rests_without_dispatch(self) -> dict[Place, Positions]:
        """Return where the controllers rest if no unit is dispatched, or else where they start."""
        positions, points = dict[Place, Positions](), []
        for place in self._all.steps:
            step = self._all.step(place.step)
            rest = step.rest(start := flat_start(step.case), step.taps.start)
            positions[place] = rest.positions if rest else step.taps.start
            points.append(rest.point if rest else start)
        for place in self._solver.violated:
            own, base = self._all.scenario(place), positions[Place(place.step)]
            rest = own.rest(points[place.step], base)
            positions[place] = rest.positions if rest else tuple(at for (at,) in own.starts(only(base)))
        return positions
