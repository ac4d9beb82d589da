"""Proofs by sweeps that no plant in a range of sizes fits into a radial grid, wherever its tap controllers may rest."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_opfbounds.ac.power_flow import Response
from pp_opfbounds.jit import obstacle
from pp_opfbounds.pipeline.tap_control import Positions
from pp_opfbounds.pipeline.tap_ways import while_moving
from pp_opfbounds.planning.assignments import Assignments, Batch, settled
from pp_opfbounds.planning.climbing import DAMPING, Grid
from pp_opfbounds.planning.new_plant import NewPlant
from pp_opfbounds.planning.sweeps import FIRST_Q, SIZE, Tree, Variables, overwritten, stated_ranges, sweeps_of
from pp_opfbounds.rounding import Interval
from pp_opfbounds.runtime.budget import Budget

_RESTING_MVAR, _RESTING_SHARE = 2e-6, 2e-5
"""pandapower leaves out a step of Q that is below half of these two together."""


class _Tapped(NamedTuple):
    """The grid with its taps in one place."""

    sweeps: Assignments
    at_rest: Interval
    on_the_way: Interval


class RadialGrid:
    """It keeps the sweeps of one grid for all buses."""

    def __init__(self, grid: Grid, tree: Tree) -> None:
        self.grid, self.variables, self._tree = grid, Variables(grid.case), tree
        self._tapped: dict[Positions, _Tapped] = {}

    @classmethod
    def of(cls, grid: Grid) -> "RadialGrid | None":
        """Return None if the grid is meshed, or has a continuous tap or a decision."""
        if grid.case.choices or any(each.is_continuous for each in grid.taps.controllers):
            return None
        return cls(grid, tree) if (tree := Tree.of(grid.case)) else None

    def may_fit(self, plant: NewPlant, bus: int, size: Interval, budget: Budget) -> bool:
        """Return False if it is proved that no size in this range fits."""
        if obstacle():  # as Python, the sweeps are slower than the relaxations
            return True
        connected = _Connected(self, plant, bus, size)
        return any(budget.spent or connected.may_rest_at(each) for each in connected.reached())

    def at(self, positions: Positions) -> _Tapped:
        if positions not in self._tapped:
            grid, layout = self.grid, (self._tree, self.variables)
            case = grid.taps.resting_at(grid.case, positions)
            assert grid.case.regulation is not None
            on_the_way = while_moving(grid.case, Interval.of(grid.first_q), Response(grid.case.regulation.is_free))
            moving = stated_ranges(on_the_way, *layout, is_rated=False)
            self._tapped[positions] = _Tapped(sweeps_of(case, *layout), stated_ranges(case, *layout), moving)
        return self._tapped[positions]


class _Connected:
    """The grid with the new plant at one bus, in a range of sizes. Its *outputs* are the grid's, then the plant's Q."""

    def __init__(self, radial: RadialGrid, plant: NewPlant, bus: int, size: Interval) -> None:
        self._radial, self._plant, self._size, v = radial, plant, size, radial.variables
        (p, q), self._vm = v.plant[:, bus], v.vm[bus]
        self._outputs, self._first = np.r_[v.output, q], np.r_[v.first, FIRST_Q]
        ratio = plant.ratio_range | Interval.of(plant.q_ratio)
        self._given = (SIZE, size), (p, size * plant.sign), (q, size * ratio)
        self._rules = []
        if rule := plant.rule:
            batch = Batch.curves(0.0, rule.between(self._vm, q), SIZE, np.full(len(rule), FIRST_Q))
            self._rules.append(Assignments.of([batch]))

    def may_rest_at(self, positions: Positions) -> bool:
        tapped = self._radial.at(positions)
        return settled(overwritten(tapped.at_rest, *self._given), *self._rules, tapped.sweeps) is not None

    def reached(self) -> Iterator[Positions]:
        """Yield all positions that the taps may pass through."""
        grid, covered = self._radial.grid, dict[Positions, Interval]()
        arrivals = {grid.taps.start: Interval.of(np.r_[grid.first_q, grid.first_q, 0.0])}
        follows = np.append(grid.case.follows, self._plant.rule is not None)
        while arrivals:
            first = arrivals.pop(positions := next(iter(arrivals)))
            if (known := covered.get(positions)) is None:
                yield positions
            elif ((known.lo <= first.lo) & (first.hi <= known.hi))[follows].all():
                continue
            else:  # this ends any hunting to and fro
                first = Interval.unbounded(len(first))
            ranges = self._passing(positions, first) if positions else None
            covered[positions] = first if ranges is None else first | ranges[self._outputs]
            if ranges is not None:
                for further in self._moves(positions, ranges):
                    outputs = self._one_step_on(ranges)
                    arrivals[further] = outputs | arrivals.get(further, outputs)

    def _passing(self, positions: Positions, first: Interval) -> Interval | None:
        """Return the ranges while the taps stay here, given the outputs on arrival.

        Each Q moves from where it is towards its curve, and so stays within the hull of both.
        """
        tapped = self._radial.at(positions)
        ranges = overwritten(tapped.on_the_way, *self._given, (self._first, first))
        return settled(ranges, *self._rules, tapped.sweeps)

    def _moves(self, positions: Positions, ranges: Interval) -> list[Positions]:
        """Return the other positions to which the controllers may step."""
        moves = []
        for each, at in zip(self._radial.grid.taps.controllers, positions, strict=True):
            vm = ranges[self._radial.variables.vm[each.bus]]
            inside = np.clip((each.vm_lower + each.vm_upper) / 2, vm.lo, vm.hi)
            moves.append({each.moved(at, float(value)) for value in (vm.lo, inside, vm.hi)})
        return sorted(set(itertools.product(*moves)) - {positions})

    def _one_step_on(self, ranges: Interval) -> Interval:
        """Return the outputs after a step of the taps, with which the new plant has taken one of its own."""
        outputs = ranges[self._outputs]
        q, wanted = outputs[-1:], self._size * self._plant.ratio_within(ranges[[self._vm]])
        left_out = _RESTING_MVAR / self._radial.grid.case.base_mva + _RESTING_SHARE * q.magnitude
        moved = (q * (DAMPING - 1) + wanted) / DAMPING + Interval.around_zero(left_out)
        return Interval.concatenate([outputs[:-1], q & moved])
