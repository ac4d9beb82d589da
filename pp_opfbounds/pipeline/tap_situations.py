"""The steps and scenarios of a problem with their tap controllers, and the joint problems that positions make of them.

A step's controllers start from its own `tap_pos`. A scenario's start from where they rest in its step.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from pp_opfbounds.ac.controlled_flow import ControlledFlow, followed, rules_of
from pp_opfbounds.ac.power_flow import PowerFlow, Response
from pp_opfbounds.adapters.editor import Edits
from pp_opfbounds.adapters.tap_controllers import Grids, Positions, Reach, TapController, only
from pp_opfbounds.arrays import Floats
from pp_opfbounds.context import Context
from pp_opfbounds.joint.contingencies import Contingency, Joiner, terms_at
from pp_opfbounds.joint.letting_go import Grip, with_grips
from pp_opfbounds.joint.problem import Joint, Situation
from pp_opfbounds.joint.stack import across
from pp_opfbounds.pipeline.reaction import Reaction
from pp_opfbounds.pipeline.security import rows_of
from pp_opfbounds.pipeline.situations import Place, Situations
from pp_opfbounds.pipeline.tap_control import ControlLoop, TapControl
from pp_opfbounds.pipeline.tap_ways import Ways, followers_range
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.rows import Rows
from pp_opfbounds.problem.unlimited import UnlimitedUnits
from pp_opfbounds.rounding import Interval
from pp_opfbounds.scenarios.steps import Step

_MOST_TURNS, _SETTLED = 30, 1e-10
"""Plants follow their curves by turns with a power flow, until their outputs move by less than this."""


class Rest(NamedTuple):
    """Where the controllers of one situation have come to rest."""

    positions: Positions
    point: Point


class ControlledStep:
    """A step with its tap controllers."""

    def __init__(self, step: Step, grids: Grids) -> None:
        self.step, self.case = step, step.case
        self.taps = TapControl(step.source, step.source.tap_controllers, step.edits, grids)

    @cached_property
    def _response(self) -> Response:
        """A solution needs no reaction, but `runpp` has its options while the taps are on their way."""
        return Reaction(self.step.source).response(self.step.source)

    @cached_property
    def _plain_loop(self) -> ControlLoop:
        return ControlLoop(self.case, self.taps, self.step.source.plant_dynamics[1])

    def loop(self, given: Point) -> ControlLoop:
        return _reacting(self._plain_loop, self._response, given)

    @cached_property
    def ways(self) -> Ways:
        source, taps = self.step.source, self.taps
        first_q = Interval.of(source.plant_dynamics[0])
        return Ways(taps.controllers, taps.moved_to, self.case, first_q, self._response)

    def starts(self, base: Reach) -> Reach:
        return only(self.taps.start)

    def reach(self, base: Reach, context: Context) -> Reach:
        """Return where the controllers might rest, with any dispatch that keeps the limits. It has no `base`."""
        return self.taps.feasible(self.case, self.ways.rests(self.starts(base), context), context)

    def rest(self, point: Point, near: Positions) -> Rest | None:
        """Run the controllers with these set points. A continuous one starts `near`, as its position is written."""
        pairs = zip(self.taps.controllers, near, strict=True)
        start = tuple(at if each.is_continuous else each.start for each, at in pairs)
        return Rest(*found) if (found := self.loop(point).rest(point, rules_of(self.case), start)) else None


class ControlledScenario:
    """A scenario of one step with its tap controllers."""

    def __init__(self, base: ControlledStep, step: Step, contingency: Contingency, cells: Edits, grids: Grids) -> None:
        """`cells` are those that the scenario gives, whether or not they differ from the net's."""
        self.base, self.contingency, self.case, source = base, contingency, contingency.case, step.source
        theirs = {
            (each.element, label): k
            for k, each in enumerate(base.taps.controllers)
            for label in each.labels
            if label not in cells.get((each.element, "tap_pos"), ())
        }
        groups: dict[tuple[TapController, int | None], list[int]] = {}
        for each in source.tap_controllers:  # those that move together here need not have done so in the step
            for label in each.labels:
                groups.setdefault((each, theirs.pop((each.element, label), None)), []).append(label)
        for (element, label), origin in theirs.items():  # such as a trafo3w whose controlled side has no supply
            if len(rows_of(source, [(element, label)])):
                groups.setdefault((base.taps.controllers[origin].stuck(), origin), []).append(label)
        self._origins = [origin for _, origin in groups]
        """The controller of the step that each starts from, or None if it starts from its cell."""
        controllers = [replace(each, labels=tuple(labels)) for (each, _), labels in groups.items()]
        self.taps, self._damping = TapControl(source, controllers, step.edits, grids), source.plant_dynamics[1]
        units = {base.step.source.label_unit(row): row for row in range(len(base.case.units))}
        own = np.array([units.get(source.label_unit(row), -1) for row in range(len(self.case.units))], np.intp)
        self._base_q, self._is_new, self._first_q = own + len(units), own < 0, source.plant_dynamics[0]

    def starts(self, base: Reach) -> Reach:
        return tuple((at,) if k is None else base[k] for k, at in zip(self._origins, self.taps.start, strict=True))

    @cached_property
    def _alone(self) -> Case:
        return self.contingency.alone(self.base.case).case

    @cached_property
    def ways(self) -> Ways:
        theirs, taps = self.base.case, self.taps
        first_q = followers_range(theirs, Interval(theirs.buses.vm_min, theirs.buses.vm_max))[self._base_q]
        first_q = Interval.where(self._is_new, Interval.of(self._first_q), first_q)
        return Ways(taps.controllers, taps.moved_to, self._alone, first_q, self.contingency.response)

    def reach(self, base: Reach, context: Context) -> Reach:
        """Return where the controllers might rest, if those of the step rest in these positions."""
        return self.taps.feasible(self._alone, self.ways.rests(self.starts(base), context), context)

    def start(self, given: Point) -> Point:
        """Return the state in which the controllers find the scenario, given the set points of the step."""
        start, first_q = (
            self.contingency.start_from(given),
            np.where(self._is_new, self._first_q, given.output[self._base_q]),
        )
        return replace(start, output=np.where(self.case.follows, np.r_[first_q, first_q], start.output))

    def loop(self, given: Point) -> ControlLoop:
        return _reacting(ControlLoop(self.case, self.taps, self._damping), self.contingency.response, self.start(given))

    def rest(self, given: Point, base: Positions) -> Rest | None:
        """Run the controllers from where they rest in the step, with these set points of the step."""
        start = tuple(at for (at,) in self.starts(only(base)))
        return Rest(*found) if (found := self.loop(given).rest(self.start(given), rules_of(self.case), start)) else None

    def grip(self, given: Point, positions: Positions) -> Grip:
        case, response = self.taps.moved_to(self.case, positions), self.contingency.response
        if response.lets_go is None:
            return Grip.firm(self.contingency)
        return Grip.of(self.contingency, given, PowerFlow(case, self.start(given), response).solve())


def _reacting(loop: ControlLoop, response: Response, given: Point) -> ControlLoop:
    """Return the loop with power flows in which the units respond like this, from the given set points."""
    if response.weights is None and not np.any(response.lets_go):
        return loop
    return loop.with_flows(lambda case: _ReactingFlow(case, response, given))


class _ReactingFlow(ControlledFlow):
    """These power flows have a distributed slack or Q limits. Those move set points, so each begins with the given."""

    def __init__(self, case: Case, response: Response, given: Point) -> None:
        self._case, self._response, self._given = case, response, given

    def solve(self, start: Point, curves: Curves | None = None) -> Point | None:
        output = np.where(self._case.follows, start.output, self._given.output)
        for _ in range(_MOST_TURNS):
            point = PowerFlow(self._case, replace(self._given, output=output), self._response).solve().point(0)
            if not np.isfinite(point.vm).all():
                break
            if not curves:
                return point
            outputs, wanted, _ = followed(self._case, curves, point)
            if abs(wanted - output[outputs]).max() < _SETTLED:
                return point
            output = output.copy()
            output[outputs] = wanted
        return None


class TapSituations:
    """It makes each situation's controllers when they are needed, and remembers where they might rest."""

    def __init__(self, situations: Situations) -> None:
        self._situations, self._bare = situations, situations.screening.joint
        self._grids = situations.problem.source.tap_grids
        self.steps = [Place(number) for number in range(len(situations.steps))]
        self.step, self.scenario = cache(self._step), cache(self._scenario)
        self._reaches: dict[tuple[Place, Reach], Reach] = {}

    def __getitem__(self, place: Place) -> ControlledStep | ControlledScenario:
        return self.step(place.step) if place.scenario is None else self.scenario(place)

    def _step(self, number: int) -> ControlledStep:
        return ControlledStep(self._situations.steps[number], self._grids)

    def _scenario(self, place: Place) -> ControlledScenario:
        situations = self._situations
        assert situations.security is not None
        assert place.scenario is not None
        cells = situations.security.scenarios.values(place.scenario)
        own = situations.step_at(place), situations.contingency(place)
        return ControlledScenario(self.step(place.step), *own, cells, self._grids)

    def reaches(self, scenarios: Sequence[Place], parts: Mapping[Place, Reach], context: Context) -> dict[Place, Reach]:
        """Return where the controllers might rest in all steps and in these scenarios, within these parts of that."""
        reaches: dict[Place, Reach] = {}
        for place in (*self.steps, *scenarios):
            if (place, base := reaches.get(Place(place.step), ())) not in self._reaches:
                self._reaches[place, base] = self[place].reach(base, context)
            whole = self._reaches[place, base]
            pairs = zip(whole, parts.get(place, whole), strict=True)
            # An empty part has no solution, and so any position will do for its bound.
            reaches[place] = tuple(tuple(at for at in ours if at in part) or part[:1] for ours, part in pairs)
        return reaches

    def joint(
        self,
        reaches: Mapping[Place, Reach],
        bands: Mapping[Place, Floats] | None = None,
        near: Mapping[Place, Positions] | None = None,
        grips: Mapping[Place, Grip] | None = None,
    ) -> Joint:
        """Return the problem of these situations at rest in these positions. The other arguments narrow it."""

        def resting(place: Place, case: Case) -> Case:
            taps, reach = self[place].taps, reaches[place]
            spanning = taps.spanning(case, reach, near[place] if near else None)
            return taps.within(spanning, bands[place] if bands else taps.bands(reach))

        def at_rest(joint: Joint) -> Joint:
            situations = (
                replace(each, case=resting(place, each.case), lifted=each.lifted and resting(place, each.lifted))
                for place, each in zip(reaches, joint.situations, strict=False)
            )
            return replace(joint, situations=tuple(situations))

        bare, timeline = self._bare, self._situations.timeline
        if timeline and timeline.terms:  # the ranges of its scalars depend on the taps
            bare = replace(timeline.terms.completed(at_rest(bare)), situations=bare.situations)
        joiner, scenarios = Joiner(bare), [*reaches][len(self.steps) :]
        contingencies = [self.scenario(place).contingency for place in scenarios]
        for each in contingencies:
            joiner.add(each)
        if grips and any(each.ties.lets_go.any() for each in contingencies):
            return at_rest(with_grips(joiner.joint, contingencies, joiner.ties, [grips[each] for each in scenarios]))
        return at_rest(joiner.joint)

    def last_steps(
        self, reaches: Mapping[Place, Reach], places: Iterable[Place], context: Context
    ) -> dict[Place, Case]:
        """Return the state just before the controllers' last step, for those of the places that have only one."""
        found = {}
        keeps_set_points = not (
            self._bare.has_choices or any(each.source.has_memory for each in self._situations.steps)
        )
        for place in places if keeps_set_points else ():
            own = self[place]
            if case := own.ways.before(own.starts(reaches[Place(place.step)]), reaches[place], context):
                with suppress(UnlimitedUnits):  # without their limits, two units of one bus have no ranges
                    initial_limits(Network(case))
                    found[place] = case
        return found

    def with_last_steps(self, joint: Joint, places: Sequence[Place], cases: Mapping[Place, Case]) -> Joint:
        """Return the joint problem of these places, whose set points also have to drive the controllers there."""
        situations, rows = [*joint.situations], [joint.rows]
        for place, case in cases.items():
            kept = terms_at(self[place].case, self[place].ways.kept)
            rows.append(Rows.within(across(len(situations), kept) + across(places.index(place), kept) * -1.0, 0.0, 0.0))
            situations.append(Situation(case))
        return replace(joint, situations=tuple(situations), rows=Rows.concatenate(rows)) if cases else joint
