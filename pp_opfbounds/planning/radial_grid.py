"""Proofs by sweeps that no plant in a range of sizes fits into a radial grid, wherever its tap controllers may rest."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Bools, Ints
from pp_opfbounds.jit import obstacle
from pp_opfbounds.pipeline.tap_control import Positions, _while_moving
from pp_opfbounds.planning.assignments import Assignments, Batch, settled
from pp_opfbounds.planning.climbing import Grid
from pp_opfbounds.planning.new_plant import NewPlant
from pp_opfbounds.planning.sweeps import FIRST_Q, SIZE, Tree, Variables, overwritten, stated_ranges, sweeps_of
from pp_opfbounds.rounding import Interval
from pp_opfbounds.runtime.budget import Budget


class _Tapped(NamedTuple):
    """The grid with its taps in one place."""

    sweeps: Assignments
    at_rest: Interval
    on_the_way: Interval


class RadialGrid:
    """It keeps the sweeps of one grid for all buses."""

    def __init__(self, grid: Grid, tree: Tree, plant: NewPlant) -> None:
        self._grid, self._tree, self._plant, self._variables = grid, tree, plant, Variables(grid.case)
        self._tapped: dict[Positions, _Tapped] = {}

    @classmethod
    def of(cls, grid: Grid, plant: NewPlant) -> "RadialGrid | None":
        """Return None if the grid is meshed, or has a continuous tap or a decision."""
        if grid.case.choices or any(each.is_continuous for each in grid.taps.controllers):
            return None
        return cls(grid, tree, plant) if (tree := Tree.of(grid.case)) else None

    def may_fit(self, bus: int, least: float, most: float, budget: Budget) -> bool:
        """Return False if it is proved that no size in this range fits."""
        if obstacle():  # as Python, the sweeps are slower than the relaxations
            return True
        v, plant, size = self._variables, self._plant, Interval(least, most)
        (p, q), rules = v.plant[:, bus], []
        given = (SIZE, size), (p, size * plant.sign), (q, size * (plant.ratio_range | Interval.of(plant.q_ratio)))
        if plant.rule:
            rule = plant.rule.between(v.vm[bus], q)
            rules.append(Assignments.of([Batch.curves(0.0, rule, SIZE, np.full(len(rule), FIRST_Q))]))

        def swept(tapped: _Tapped, first: Interval | None) -> Interval | None:
            """Return the ranges at rest or, given the outputs on arrival and then the plant's Q, those on the way."""
            if first is None:
                return settled(overwritten(tapped.at_rest, *given), *rules, tapped.sweeps)
            ranges = overwritten(tapped.on_the_way, *given, (np.r_[v.first, FIRST_Q], first))
            return settled(ranges, *rules, tapped.sweeps)

        places = self._reached(swept, np.r_[v.output, q])
        return any(budget.spent or swept(self._at(each), None) is not None for each in places)

    def _reached(self, swept: Callable[[_Tapped, Interval], Interval | None], outputs: Ints) -> Iterator[Positions]:
        """Yield all positions that the taps may pass through.

        A plant's Q moves from where it is towards its curve, and so stays within the hull of both.
        """
        taps, first_q = self._grid.taps, self._grid.first_q
        arrivals = {taps.start: Interval.of(np.r_[first_q, first_q, 0.0])}
        covered: dict[Positions, Interval] = {}
        while arrivals:
            first = arrivals.pop(positions := next(iter(arrivals)))
            if (known := covered.get(positions)) is None:
                yield positions
            elif ((known.lo <= first.lo) & (first.hi <= known.hi))[self._follows].all():
                continue
            else:  # this ends any hunting to and fro
                first = Interval.unbounded(len(first))
            if not positions or (ranges := swept(self._at(positions), first)) is None:
                covered[positions] = first
                continue
            covered[positions], moves = ranges[outputs] | first, []
            for each, at in zip(taps.controllers, positions, strict=True):
                vm = ranges[self._variables.vm[each.bus]]
                inside = np.clip((each.vm_lower + each.vm_upper) / 2, vm.lo, vm.hi)
                moves.append({each.moved(at, float(value)) for value in (vm.lo, inside, vm.hi)})
            for further in set(itertools.product(*moves)) - {positions}:
                arrivals[further] = ranges[outputs] | arrivals.get(further, ranges[outputs])

    @property
    def _follows(self) -> Bools:
        return np.append(self._grid.case.follows, self._plant.rule is not None)

    def _at(self, positions: Positions) -> _Tapped:
        if positions not in self._tapped:
            grid, layout = self._grid, (self._tree, self._variables)
            case = grid.taps.resting_at(grid.case, positions)
            moving = stated_ranges(_while_moving(grid.case, grid.first_q), *layout, is_rated=False)
            self._tapped[positions] = _Tapped(sweeps_of(case, *layout), stated_ranges(case, *layout), moving)
        return self._tapped[positions]
