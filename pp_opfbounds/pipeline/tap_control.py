"""A net's tap controllers on a case: where they come to rest with given set points, and where they might with any.

A discrete controller rests at the first position inside its band, from where it stands. Only running it tells which
that is. So solutions are run, and bounds cover every position that the controller cannot be proved not to reach.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from pp_opfbounds.ac.controlled_flow import ControlledFlow, followed
from pp_opfbounds.adapters.editor import Edits, merged
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.adapters.tap_controllers import TapController, refusal
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.context import Context
from pp_opfbounds.joint.problem import without_cost
from pp_opfbounds.pipeline.security import rows_of
from pp_opfbounds.problem.case import Branches, Buses, Case, Point
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.problem.rows import Linear, Operand, Rows, Sums
from pp_opfbounds.rounding import Interval
from pp_opfbounds.search.bound_only import bound_on

Positions: TypeAlias = tuple[float, ...]
"""A position for each controller. That of a continuous one may be NaN, which leaves its ratio free."""

_ON_THE_WAY = 0.7, 1.4
"""While the controllers move, no limit holds but this range of voltages, which rules out a collapsed grid."""
_MOST_STEPS = 30
"""pandapower gives its controllers this many steps."""
_SETTLED_Q = 1e-6
"""Plants whose Q moves by less than this many Mvar are at rest, as in pandapower."""
_SAME = 1e-9
"""Admittances that agree to this share are equal, but for rounding."""


@dataclass(frozen=True, eq=False)
class _Tap:
    """A controller with its branches: at each position if it is discrete, and else at both ends."""

    controller: TapController
    rows: Ints
    grids: Sequence[Branches]

    @property
    def full_ratio(self) -> Floats:
        """Shape (2, rows): the ratio of the ideal transformer at each end that leads from lowest to highest."""
        lowest, highest = self.grids[0], self.grids[-1]
        ratio = np.sqrt(abs(np.array([lowest.yff / highest.yff, lowest.ytt / highest.ytt])))
        return np.where(abs(ratio - 1) < _SAME, 1.0, ratio)

    def at(self, position: float) -> Branches:
        own = self.controller
        if not own.is_continuous:
            return self.grids[round(position - own.lowest)]
        share, grid = np.nan_to_num((position - own.lowest) / (own.highest - own.lowest)), self.grids[0]
        near, far = 1 + (self.full_ratio - 1) * share
        mutual = {"yft": grid.yft / (near * far), "ytf": grid.ytf / (near * far)}
        return replace(grid, yff=grid.yff / near**2, ytt=grid.ytt / far**2, ratio=grid.ratio * near / far, **mutual)


class TapControl:
    """It holds a source's tap controllers as plain data, for any case that has the source's buses and branches."""

    def __init__(self, source: Source) -> None:
        self.controllers = source.tap_controllers
        self.start: Positions = tuple(each.start for each in self.controllers)
        steps = [
            np.linspace(each.lowest, each.highest, 3 if each.is_continuous else round(each.highest - each.lowest) + 1)
            for each in self.controllers
        ]
        grids = [
            source.control_reader.grid_with(self.edits(tuple(each[min(k, len(each) - 1)] for each in steps)))[0]
            for k in range(max(map(len, steps), default=0))
        ]
        self._taps = []
        for each, own in zip(self.controllers, steps, strict=True):
            rows = rows_of(source, [(each.element, label) for label in each.labels])
            self._taps.append(tap := _Tap(each, rows, [grid[rows] for grid in grids[: len(own)]]))
            if each.is_continuous and not all(map(_are_alike, map(tap.at, own), tap.grids)):
                raise refusal(each.name, "a continuous tap that changes more than the ratio is not modelled")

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

    def moved_to(self, case: Case, positions: Positions) -> Case:
        """Return the case with the taps at these positions. A free ratio adds a bus and two units at the end."""
        for tap, position in zip(self._taps, positions, strict=True):
            case = replace(case, branches=case.branches.with_rows(tap.rows, tap.at(position)))
            case = _with_free_ratio(case, tap) if math.isnan(position) else case
        return case

    def resting_at(self, case: Case, positions: Positions, margin: float = 0.0) -> Case:
        """Return the case at these positions, with each voltage inside its band by the margin."""
        case = self.moved_to(case, positions)
        for each, position in zip(self.controllers, positions, strict=True):
            lower, upper = each.band_at(position)
            case = with_voltage_within(case, each.bus, lower + margin * (lower > 0), upper - margin)
        return case

    def positions_at(self, case: Case, positions: Positions, point: Point) -> Positions:
        """Return the positions with each free ratio as it is at a point of `moved_to(case, positions)`."""
        ends, found = self.moved_to(case, positions).branches.ends, []
        for tap, position in zip(self._taps, positions, strict=True):
            own, ratio = tap.controller, tap.full_ratio
            if math.isnan(position):
                now = (point.vm[case.branches.ends[:, tap.rows]] / point.vm[ends[:, tap.rows]])[ratio != 1]
                share = np.clip(np.mean((now - 1) / (ratio[ratio != 1] - 1)), 0.0, 1.0)
            found.append(float(own.lowest + share * (own.highest - own.lowest)) if math.isnan(position) else position)
        return tuple(found)

    def possible_rests(self, case: Case, first_q: Floats, context: Context) -> Iterator[Positions]:
        """Yield all positions at which the controllers might rest, the nearest first.

        `first_q` is what the units that follow a curve give before their controllers act.
        """
        reach = [[math.nan] if each.is_continuous else [each.start] for each in self.controllers]
        moving, barred = _while_moving(case, first_q), set[tuple[int, Positions, int]]()
        has_grown = True
        while has_grown:
            has_grown = False
            for (number, each), direction in itertools.product(enumerate(self.controllers), (1, -1)):
                edge = direction * max(direction * position for position in reach[number])
                if not each.lowest <= edge + direction <= each.highest:
                    continue
                for positions in itertools.product(*reach[:number], [edge], *reach[number + 1 :]):
                    if (number, positions, direction) in barred:
                        continue
                    if context.budget.spent or self._may_move(moving, positions, each, direction, context):
                        reach[number].append(edge + direction)
                        has_grown = True
                        break
                    barred.add((number, positions, direction))
        for own, each in zip(reach, self.controllers, strict=True):
            own += [each.lowest, each.highest] * each.is_continuous
        return itertools.product(*reach)

    def _may_move(
        self, case: Case, positions: Positions, each: TapController, direction: int, context: Context
    ) -> bool:
        """Return False if it is proved that the controller takes no step in this direction from these positions."""
        is_high = direction == each.lowering
        beyond = (each.vm_upper, math.inf) if is_high else (0.0, each.vm_lower)
        case = with_voltage_within(self.moved_to(case, positions), each.bus, *beyond)
        case = replace(case, branches=replace(case.branches, rating=np.full_like(case.branches.rating, np.inf)))
        objective = Sums.of(Linear.of(Operand.VM, [each.bus], -1.0 if is_high else 1.0))
        return bound_on(replace(case, objective=objective), context) < math.inf


class ControlLoop:
    """It runs the controllers on one case as pandapower does: all take a step, and then a power flow follows."""

    def __init__(self, case: Case, taps: TapControl, damping: Floats) -> None:
        self._case, self._taps, self._damping = case, taps, damping
        self._flows: dict[Positions, ControlledFlow] = {}

    def flow_at(self, positions: Positions) -> ControlledFlow:
        if positions not in self._flows:
            self._flows[positions] = ControlledFlow(self._taps.moved_to(self._case, positions))
        return self._flows[positions]

    def rest(self, start: Point, curves: Curves, positions: Positions) -> tuple[Positions, Point] | None:
        """Return where the taps and the grid come to rest from this start, or None if they do not."""
        point: Point | None = start
        for _ in range(_MOST_STEPS + 1 if positions else 0):
            assert point is not None
            if (point := self.flow_at(positions).solve(point)) is None:
                return None
            vm, before, output = point.vm, positions, point.output.copy()
            positions = tuple(
                each.moved(at, vm[each.bus]) for each, at in zip(self._taps.controllers, before, strict=True)
            )
            outputs, wanted, _ = followed(self._case, curves, point)
            step = (wanted - output[outputs]) / self._damping[outputs - len(self._case.units)]
            output[outputs] += step
            point = replace(point, output=output)
            if positions == before and abs(step).max(initial=0.0) * self._case.base_mva < _SETTLED_Q:
                break
        else:
            if positions:
                return None
        assert point is not None
        return None if (point := self.flow_at(positions).solve(point, curves)) is None else (positions, point)


def with_voltage_within(case: Case, bus: int, lower: float, upper: float) -> Case:
    vm_min, vm_max = case.buses.vm_min.copy(), case.buses.vm_max.copy()
    vm_min[bus], vm_max[bus] = max(vm_min[bus], lower), min(vm_max[bus], upper)
    return replace(case, buses=replace(case.buses, vm_min=vm_min, vm_max=vm_max))


def _are_alike(one: Branches, other: Branches) -> bool:
    names = "yff", "yft", "ytf", "ytt", "rating"
    return all(np.allclose(getattr(one, name), getattr(other, name), rtol=_SAME, atol=0.0) for name in names)


def _while_moving(case: Case, first_q: Floats) -> Case:
    """Return a case that has every state on the controllers' way, with any set points that the given one allows."""
    assert case.regulation is not None
    buses, units, is_free, count = case.buses, case.units, case.regulation.is_free, len(case.units)
    is_held = np.isin(np.arange(len(buses)), case.regulated_bus[is_free[count:]])
    vm_min = np.where(is_held, buses.vm_min, np.minimum(buses.vm_min, _ON_THE_WAY[0]))
    vm_max = np.where(is_held, buses.vm_max, np.maximum(buses.vm_max, _ON_THE_WAY[1]))
    is_loose = is_free | case.follows
    output = Interval.where(is_loose, Interval.unbounded(2 * count), Interval(units.output_min, units.output_max))
    rules = case.curves[case.follows[case.curves.y]]
    on_curves = rules.narrowed(case.curve_operands(output, Interval(vm_min, vm_max), Interval.concatenate))[: 2 * count]
    output = Interval.where(case.follows, on_curves | Interval.of(np.r_[first_q, first_q]), output)
    terms = case.rows.sums.terms
    is_moving = np.append(is_loose, True)[np.where(terms.operand <= Operand.Q, case.places(terms), -1)]
    return replace(
        without_cost(case),
        buses=replace(buses, vm_min=vm_min, vm_max=vm_max),
        units=replace(units, output_min=output.lo, output_max=output.hi),
        rows=case.rows[np.bincount(terms.entry, is_moving, len(case.rows)) == 0],
        curves=Curves.none(),
    )


def _with_free_ratio(case: Case, tap: _Tap) -> Case:
    """Return the case with an ideal transformer of any ratio, and of any angle, in front of the tap's branches.

    That is a new bus, and two units that carry the power to it.
    """
    ends, rating, ratio = case.branches.ends, case.branches.rating.copy(), tap.full_ratio
    outer = ends[:, tap.rows]
    for bus, full in dict.fromkeys(zip(outer[ratio != 1].tolist(), ratio[ratio != 1].tolist(), strict=True)):
        inner, unit, (least, most) = len(case.buses), len(case.units), sorted([1.0, full])
        least, most = least * (1 - _SAME), most * (1 + _SAME)
        side, row = np.nonzero((outer == bus) & (ratio == full))
        ends[side, tap.rows[row]] = inner
        rating[tap.rows[row], side] *= most if case.flow_limit == "current" else 1.0
        new = case.buses.vm_min[bus] / most, case.buses.vm_max[bus] / least, 0, 0, np.nan, 0
        buses = Buses(*map(np.append, vars(case.buses).values(), new))
        case = replace(case, buses=buses).with_units(np.array([bus, inner]), np.full(4, -np.inf), np.full(4, np.inf))
        carried = Linear.of([Operand.P, Operand.P, Operand.Q, Operand.Q], [unit, unit + 1] * 2)
        turns = Linear.of(Operand.VM, [bus, inner] * 2, [1.0, -least, -1.0, most])
        rows = (
            Rows.within(each.sum_by(np.array([0, 0, 1, 1]), 2), 0.0, upper)
            for each, upper in ((carried, 0.0), (turns, np.inf))
        )
        case = replace(case, rows=Rows.concatenate([case.rows, *rows]), regulation=None)
    return replace(case, branches=replace(case.branches, from_bus=ends[0], to_bus=ends[1], rating=rating))
