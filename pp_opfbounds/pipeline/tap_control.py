"""A net's tap controllers on a case: where they come to rest with given set points, and where they might with any.

A discrete controller rests at the first position inside its band, from where it stands. Only running it tells which
that is. So solutions are run, and bounds cover every position that the controller cannot be proved not to reach.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from types import MappingProxyType

import numpy as np
import pandas as pd

from pp_opfbounds.ac.controlled_flow import ControlledFlow, followed
from pp_opfbounds.ac.power_flow import Response
from pp_opfbounds.adapters.editor import Edits, merged
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.adapters.tap_controllers import Grids, Reach, TapController, only, refusal
from pp_opfbounds.adapters.tap_controllers import Positions as Positions
from pp_opfbounds.arrays import Floats
from pp_opfbounds.context import Context
from pp_opfbounds.joint.problem import without_cost
from pp_opfbounds.pipeline.security import rows_of
from pp_opfbounds.pipeline.tap_changer import TapChanger
from pp_opfbounds.pipeline.tap_ways import Ways, with_voltage_within
from pp_opfbounds.problem.case import Branches, Case, Point
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.problem.identity import Identity
from pp_opfbounds.rounding import Interval
from pp_opfbounds.search.bound_only import bound_on

_MOST_STEPS = 30
"""pandapower gives its controllers this many steps."""
_SETTLED_MVAR, _SETTLED_SHARE = 0.9e-6, 0.9e-5
"""A plant whose Q moves by less than these two together is at rest. pandapower's are just above them."""


class TapControl:
    """It holds a source's tap controllers as plain data, for any case that has the source's buses and branches."""

    def __init__(
        self,
        source: Source,
        controllers: Sequence[TapController],
        edits: Edits = MappingProxyType({}),
        known: Grids | None = None,
    ) -> None:
        """`edits` made the source of the net that `known` is for."""
        self.controllers = controllers
        self.start: Positions = tuple(each.start for each in self.controllers)
        known, steps = {} if known is None else known, [each.samples for each in self.controllers]
        rows = [rows_of(source, [(each.element, label) for label in each.labels]) for each in self.controllers]
        keys = [
            _key(each, source.plain.case.branches[own], edits) for each, own in zip(self.controllers, rows, strict=True)
        ]
        if not all(key in known for key in keys):
            grids = [
                source.control_reader.grid_with(self.edits(tuple(each[min(k, len(each) - 1)] for each in steps)))[0]
                for k in range(max(map(len, steps)))
            ]
            for key, own, positions in zip(keys, rows, steps, strict=True):
                known[key] = [grid[own] for grid in grids[: len(positions)]]
        self._taps = [*map(TapChanger, self.controllers, rows, map(known.__getitem__, keys))]
        for each in (tap.controller for tap in self._taps if not tap.is_ratio):
            if each.is_continuous:
                raise refusal(each.name, "a continuous tap that changes more than the ratio is not modelled")
            if source.case.choices:
                raise refusal(each.name, "a tap that changes more than the ratio cannot be combined with decide=")

    def edits(self, positions: Positions) -> Edits:
        edits: Edits = {}
        for each, position in zip(self.controllers, positions, strict=True):
            edits = merged(edits, {(each.element, "tap_pos"): pd.Series(position, each.labels)})
        return edits

    @property
    def rows(self) -> list[int]:
        return [row for tap in self._taps for row in tap.rows.tolist()]

    def steps_of(self, positions: Positions) -> Positions:
        """Return the positions of the discrete controllers."""
        return tuple(at for each, at in zip(self.controllers, positions, strict=True) if not each.is_continuous)

    def stepped(self, positions: Positions, vm: Floats) -> Positions:
        """Return the positions after one step. A controller of several taps moves all, unless all are at rest."""
        pairs = [*zip(self.controllers, positions, strict=True)]
        acting = {each.number for each, at in pairs if each.moved(at, vm[each.bus]) != at}
        return tuple(each.moved(at, vm[each.bus], each.number in acting) for each, at in pairs)

    def can_span(self, reach: Reach) -> bool:
        """Return whether one case can stand for all these positions."""
        return all(tap.is_ratio or len(own) == 1 for tap, own in zip(self._taps, reach, strict=True))

    def spanning(self, case: Case, reach: Reach, near: Positions | None = None) -> Case:
        """Return a case that has the points of all these positions. A free ratio adds its parts at the end.

        With `near`, the ratings are those at these positions, and so no relaxation.
        """
        for tap, own, at in zip(self._taps, reach, near or [None] * len(reach), strict=True):
            case = tap.between(case, *tap.controller.span(own), at)
        return case

    def anywhere(self, case: Case) -> Case:
        return self.spanning(case, tuple((each.lowest, each.highest) for each in self.controllers))

    def moved_to(self, case: Case, positions: Positions) -> Case:
        return self.spanning(case, only(positions))

    def bands(self, reach: Reach, margin: float = 0.0) -> Floats:
        """Return the voltages, in shape (controllers, 2), at which each may rest, narrowed by the margin."""
        bands = [np.array([*map(each.band_at, own)]) for each, own in zip(self.controllers, reach, strict=True)]
        ends = np.reshape([(each[:, 0].min(), each[:, 1].max()) for each in bands], (-1, 2))
        return ends + margin * (ends > 0) * np.array([1.0, -1.0])

    def within(self, case: Case, bands: Floats) -> Case:
        """Return the case with the voltage of each controller within these limits too."""
        for each, (lower, upper) in zip(self.controllers, bands, strict=True):
            case = with_voltage_within(case, each.bus, lower, upper)
        return case

    def resting_in(self, case: Case, reach: Reach) -> Case:
        """Return a case that has every point at which the controllers rest in these positions."""
        return self.within(self.spanning(case, reach), self.bands(reach))

    def resting_at(self, case: Case, positions: Positions) -> Case:
        return self.resting_in(case, only(positions))

    def positions_at(self, case: Case, reach: Reach, point: Point) -> Positions:
        """Return the positions, whole or not, that the ratios have at a point of `spanning(case, reach)`."""
        outer, inner = (
            point.vm[each.branches.ends[:, : len(case.branches)]] for each in (case, self.spanning(case, reach))
        )
        pairs = zip(self._taps, reach, strict=True)
        return tuple(tap.position_at((outer / inner)[:, tap.rows], *tap.controller.span(own)) for tap, own in pairs)

    def reach(self, case: Case, first_q: Floats, context: Context) -> Reach:
        """Return all positions at which the controllers might rest, the nearest first.

        `first_q` is what the units that follow a curve give before their controllers act.
        """
        assert case.regulation is not None
        ways = Ways(self.controllers, self.moved_to, case, Interval.of(first_q), Response(case.regulation.is_free))
        return ways.rests(only(self.start), context)

    def feasible(self, case: Case, reach: Reach, context: Context) -> Reach:
        """Return the reach less the positions at which it is proved that the case cannot rest. The last one stays."""
        case = without_cost(case)
        for number in range(len(reach)):
            for at in reach[number][::-1]:
                alone = (*reach[:number], (at,), *reach[number + 1 :])
                is_worth = len(reach[number]) > 1 and self.can_span(alone) and not context.budget.spent
                if is_worth and bound_on(self.resting_in(case, alone), context) == math.inf:
                    others = tuple(each for each in reach[number] if each is not at)
                    reach = (*reach[:number], others, *reach[number + 1 :])
        return reach


class ControlLoop:
    """It runs the controllers on one case as pandapower does: all take a step, and then a power flow follows."""

    def __init__(
        self, case: Case, taps: TapControl, damping: Floats, flow_of: Callable[[Case], ControlledFlow] = ControlledFlow
    ) -> None:
        self._case, self._taps, self._damping, self._flow_of = case, taps, damping, flow_of
        self._flows: dict[Positions, ControlledFlow] = {}

    def with_flows(self, flow_of: Callable[[Case], ControlledFlow]) -> "ControlLoop":
        return ControlLoop(self._case, self._taps, self._damping, flow_of)

    def flow_at(self, positions: Positions) -> ControlledFlow:
        if positions not in self._flows:
            self._flows[positions] = self._flow_of(self._taps.moved_to(self._case, positions))
        return self._flows[positions]

    def rest(self, start: Point, curves: Curves, positions: Positions) -> tuple[Positions, Point] | None:
        """Return where the taps and the grid come to rest from this start, or None if they do not."""
        point: Point | None = start
        least_step, has_steps = _SETTLED_MVAR / self._case.base_mva, bool(positions or curves)
        for _ in range(_MOST_STEPS + 1 if has_steps else 0):
            assert point is not None
            if (point := self.flow_at(positions).solve(point)) is None:
                return None
            before, positions, output = positions, self._taps.stepped(positions, point.vm), point.output.copy()
            outputs, wanted, _ = followed(self._case, curves, point)
            step = (wanted - output[outputs]) / self._damping[outputs - len(self._case.units)]
            is_settled = np.allclose(step + output[outputs], output[outputs], _SETTLED_SHARE, least_step)
            output[outputs] += step
            point = replace(point, output=output)
            if positions == before and is_settled:
                break
        else:
            if has_steps:
                return None
        assert point is not None
        return None if (point := self.flow_at(positions).solve(point, curves)) is None else (positions, point)


def _key(controller: TapController, ports: Branches, edits: Edits) -> object:
    """Return all that a tap's branches depend on, among the states of one net."""
    cells = {
        key: values[values.index.isin(controller.labels)]
        for key, values in edits.items()
        if key[0] == controller.element
    }
    own = tuple((key, *values.items()) for key, values in cells.items() if len(values))
    unplaced = replace(ports, from_bus=0 * ports.from_bus, to_bus=0 * ports.to_bus)
    return controller.element, controller.labels, own, Identity.of(unplaced).digest
