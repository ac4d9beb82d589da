"""From a point of the relaxed taps to a solution at which the controllers, run as pandapower runs them, do rest."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_opfbounds.ac.check import TOLERANCE, Solution, max_violation
from pp_opfbounds.adapters.tap_controllers import Positions, Reach, only
from pp_opfbounds.arrays import Floats
from pp_opfbounds.joint.letting_go import Grip
from pp_opfbounds.joint.local import Starts, points_of, solve_jointly
from pp_opfbounds.joint.problem import Joint, JointSolution
from pp_opfbounds.pipeline.situations import Place
from pp_opfbounds.pipeline.tap_situations import Rest, TapSituations
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.runtime.budget import Budget

_INSIDE = 1e-6
"""A solution keeps its voltages this far from where a controller would act otherwise."""
_MOST_TRIES = 8
"""The solves end after this many that have brought in no further scenario."""
_FIRST_ADMITTED = 4
"""A round admits this many violated scenarios for each step, or as many as there are already."""
_PINNED = 1e-7
"""A voltage that is to stay where it is may move by this much."""


class Settled(NamedTuple):
    """A solution, with the positions in each of its situations."""

    solution: JointSolution
    positions: dict[Place, Positions]


class TapSolver:
    """It solves with the taps in some positions, runs the controllers, and mends the positions until both agree."""

    def __init__(self, situations: TapSituations, scenarios: list[Place], nlp_solver: str, budget: Budget) -> None:
        self._all, self._scenarios, self._nlp_solver, self._budget = situations, scenarios, nlp_solver, budget
        self.violated: list[Place] = []
        """The scenarios that it has had to take into the problem."""
        self.bare_cost = math.inf
        """The cost of the best solution that ignored the scenarios."""
        self._has_pushed = False

    def settle(self, aims: Mapping[Place, Positions], starts: Starts, known: JointSolution | None) -> Settled | None:
        """Return a solution in these positions, or else in those that the controllers take instead.

        `known` is the solution that the aims are from, if it has all taps in fixed positions.
        """
        self._has_pushed = False
        found = self._tried(dict(aims), starts, known, pushes=True)
        if found is None and self._has_pushed:
            found = self._tried(dict(aims), starts, known, pushes=False)
        return found

    def _tried(
        self, aims: dict[Place, Positions], starts: Starts, known: JointSolution | None, pushes: bool
    ) -> Settled | None:
        """With `pushes`, a dispatch is sought that takes the controllers to their aims. Else the aims follow them."""
        bands, grips, tries = {place: self._bands(place, own) for place, own in aims.items()}, dict[Place, Grip](), 0
        for place in [*aims][len(self._all.steps) :]:
            grips[place] = Grip.firm(self._all.scenario(place).contingency)
        while tries < _MOST_TRIES and not self._budget.spent:
            solution = known if known and self._is_inside(known, bands) else self._solved(aims, bands, grips, starts)
            if solution is None:
                return None
            points, known, tries = dict(zip(aims, points_of(solution), strict=True)), None, tries + 1
            starts, moved, violation, is_sound = points_of(solution), dict[Place, Point](), solution.violation, True
            for place in [*aims]:
                given, rest, miss = self._run(place, aims, points)
                if place.scenario is not None and self._all.scenario(place).contingency.ties.move.any():
                    moved[place] = given
                if miss <= TOLERANCE:
                    violation = max(violation, miss)
                    continue
                if rest is None:
                    return None
                taps, is_sound = self._all[place].taps, False
                if pushes and taps.steps_of(rest.positions) != taps.steps_of(aims[place]):
                    self._has_pushed, bands[place] = True, self._pushed(place, aims, bands[place], given, points[place])
                else:
                    self._follow(place, given, rest, aims, bands, grips)
            if not is_sound:
                continue
            failed, self.bare_cost = [], min(self.bare_cost, math.inf if grips else solution.cost)
            for place in (each for each in self._scenarios if each not in aims):
                if self._budget.spent:
                    return None
                given, rest, miss = self._run(place, aims, points)
                failed += [(miss, place, given, rest)] * (miss > TOLERANCE)
                violation = max(violation, miss)
            if not failed:
                return Settled(self._finished(solution, aims, violation, moved), aims)
            most, tries = max(_FIRST_ADMITTED * len(self._all.steps), len(grips)), 0
            for _, place, given, rest in sorted(failed, key=lambda each: -each[0])[:most]:
                own = self._all.scenario(place)
                rest = rest or Rest(tuple(at for (at,) in own.starts(only(aims[Place(place.step)]))), own.start(given))
                self._follow(place, given, rest, aims, bands, grips)
                self.violated += [place] * (place not in self.violated)
                starts = [*starts, rest.point]
        return None

    def _run(
        self, place: Place, aims: Mapping[Place, Positions], points: Mapping[Place, Point]
    ) -> tuple[Point, Rest | None, float]:
        """Run a situation's controllers. Return its step's set points for it, its rest, and by how much that fails."""
        given, own = points[Place(place.step)], self._all[place]
        if place.scenario is None:
            rest = self._all.step(place.step).rest(given, aims[place])
            is_same = rest and own.taps.steps_of(rest.positions) == own.taps.steps_of(aims[place])
            return given, rest, 0.0 if is_same else math.inf
        scenario = self._all.scenario(place)
        if place in points and scenario.contingency.ties.move.any():
            given = scenario.contingency.moved(given, points[place])
        rest = scenario.rest(given, aims[Place(place.step)])
        return given, rest, max_violation(own.taps.moved_to(own.case, rest.positions), rest.point) if rest else math.inf

    def _bands(self, place: Place, positions: Positions) -> Floats:
        return self._all[place].taps.bands(only(positions), _INSIDE)

    def _follow(
        self,
        place: Place,
        given: Point,
        rest: Rest,
        aims: dict[Place, Positions],
        bands: dict[Place, Floats],
        grips: dict[Place, Grip],
    ) -> None:
        """Aim at where the controllers have come to rest."""
        aims[place], bands[place] = rest.positions, self._bands(place, rest.positions)
        if place.scenario is not None:
            scenario = self._all.scenario(place)
            grips[place] = scenario.grip(given, rest.positions)
            for band, each, at in zip(bands[place], scenario.taps.controllers, rest.positions, strict=True):
                if each.is_free_at(at):  # no position is written for a scenario, so the rest of the band is no use
                    band[:] = rest.point.vm[each.bus] + np.array([-_PINNED, _PINNED])

    def _pushed(self, place: Place, aims: Mapping[Place, Positions], bands: Floats, given: Point, own: Point) -> Floats:
        """Return bands within which no controller stops short. One step back, its voltage has to be off its band."""
        taps, positions, bands = self._all[place].taps, aims[place], bands.copy()
        loop, starts = self._all[place].loop(given), self._all[place].starts(only(aims[Place(place.step)]))
        for number, (each, at, (start,)) in enumerate(zip(taps.controllers, positions, starts, strict=True)):
            if each.takes_steps and (direction := np.sign(at - start)):
                back = loop.flow_at((*positions[:number], at - direction, *positions[number + 1 :])).solve(own)
                rise = back.vm[each.bus] - own.vm[each.bus] if back else 0.0
                if direction == each.lowering:
                    bands[number, 0] = max(bands[number, 0], each.vm_upper - rise + 10 * _INSIDE)
                else:
                    bands[number, 1] = min(bands[number, 1], each.vm_lower - rise - 10 * _INSIDE)
        return bands

    def _is_inside(self, solution: JointSolution, bands: Mapping[Place, Floats]) -> bool:
        voltages = (
            (point.vm[[each.bus for each in self._all[place].taps.controllers]], own)
            for (place, own), point in zip(bands.items(), points_of(solution), strict=True)
        )
        return all(((own[:, 0] <= vm) & (vm <= own[:, 1])).all() for vm, own in voltages)

    def _solved(
        self, aims: dict[Place, Positions], bands: dict[Place, Floats], grips: dict[Place, Grip], starts: Starts
    ) -> JointSolution | None:
        """Solve at the aims. Those of continuous taps first move to where a solve with free ratios puts them."""
        free: dict[Place, Reach] = {
            place: tuple(
                (math.nan if each.is_free_at(at) else at,)
                for each, at in zip(self._all[place].taps.controllers, own, strict=True)
            )
            for place, own in aims.items()
        }
        if any(free[place] != only(own) for place, own in aims.items()):
            joint = self._all.joint(free, bands, aims, grips)
            if (solution := self._solve(joint, starts)) is None:
                return None
            for place, point in zip(free, starts := points_of(solution), strict=True):
                aims[place] = self._all[place].taps.positions_at(self._all[place].case, free[place], point)
            bands = {place: own + np.array([-_PINNED, _PINNED]) for place, own in bands.items()}
        return self._solve(
            self._all.joint({place: only(own) for place, own in aims.items()}, bands, None, grips), starts
        )

    def _solve(self, joint: Joint, starts: Starts) -> JointSolution | None:
        if any((each.case.buses.vm_min > each.case.buses.vm_max).any() for each in joint.situations):
            return None
        own = [start and _fitted(start, each.case) for start, each in zip(starts, joint.situations, strict=False)]
        return solve_jointly(joint, own, self._nlp_solver, self._budget)

    def _finished(
        self, solution: JointSolution, aims: Mapping[Place, Positions], violation: float, moved: dict[Place, Point]
    ) -> JointSolution:
        pairs = zip(aims, solution.solutions, strict=True)
        solutions = [_with_own_prices(own, self._all[place].case) for place, own in pairs]
        numbered = {self._scenarios.index(place): point for place, point in moved.items()}
        return replace(solution, solutions=solutions, violation=violation, moved=numbered)


def _fitted(point: Point, case: Case) -> Point:
    """Return a point as a start for a case that has more free ratios than its own, or fewer."""
    buses, units, known = len(case.buses), len(case.units), len(point.vm)
    vm, va = (np.resize(each, buses) for each in (point.vm, point.va))
    for outer, inner in case.branches.ends.T[(case.branches.to_bus >= known) & (case.branches.from_bus < known)]:
        vm[inner], va[inner] = vm[outer], va[outer]  # its meter comes last
    output = point.output.reshape(2, -1)[:, :units]
    return Point(vm, va, np.pad(output, ((0, 0), (0, units - output.shape[1]))).ravel())


def _with_own_prices(solution: Solution, case: Case) -> Solution:
    """Return the solution without the prices of the bands, which would pass for those of the buses' limits."""
    if (prices := solution.prices) is None:
        return solution
    buses, vm = case.buses, solution.point.vm
    is_at_limit = np.minimum(vm - buses.vm_min, buses.vm_max - vm) < _INSIDE
    return replace(solution, prices=replace(prices, vm=np.where(is_at_limit, prices.vm, 0.0)))
