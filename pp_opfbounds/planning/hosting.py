"""The hosting capacity of one bus: the size that was checked, and that beyond which nothing fits."""

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.limits import is_set_point
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.conic.solvers.interface import Solver
from pp_opfbounds.context import Context
from pp_opfbounds.planning.climbing import Climb, Grid, Limit, Trial
from pp_opfbounds.planning.new_plant import NewPlant
from pp_opfbounds.planning.radial_grid import RadialGrid
from pp_opfbounds.problem.case import Case, LimitKind
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.unlimited import UnlimitedUnits
from pp_opfbounds.rounding import Interval
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.runtime.host import one_blas_thread
from pp_opfbounds.search.bound_only import bound_on
from pp_opfbounds.search.ledger import Ledger
from pp_opfbounds.search.run import Goal, search

_INSIDE_THE_TARGET = 0.9
"""The proof is that nothing fits from this share of the target gap on."""
_LEAST_SIZE, _LEAST_SWEPT = 1e-6, 3e-8
"""Relaxations, and sweeps, cannot tell sizes apart that differ by less than this share of the grid's demand."""
_WIDER, _NARROWER = 4.0, 0.25
"""The range of sizes for one proof changes by these factors after a success, and after a failure."""
_FURTHER = 6.0
"""Each range of sizes for the sweeps ends this many times as far from the checked size as it starts."""
_NARROWEST = 0.05
"""A failure ends the proofs if its range is this share of the target gap."""


class Capacity(NamedTuple):
    """What a bus can take, per unit."""

    size: float
    """NaN if no size was found that fits."""
    upper: float
    scenario: int | None = None
    limit: Limit | None = None
    source: Source | None = None
    """The net whose limit that is, if that is not the scenario's own."""


@dataclass(frozen=True, eq=False)
class Hosting:
    """It holds what the buses have in common. Each gets `seconds`."""

    grids: Sequence[Grid]
    plant: NewPlant
    goal: Goal
    solver: Solver
    seconds: float
    _idle_trials: dict[int, Trial] = field(default_factory=dict, init=False)
    is_plain_data: ClassVar[bool] = True
    """Whether it can be sent to a worker."""

    def resolution(self, size: float, least_share: float = _LEAST_SIZE) -> float:
        """Return the gap that is small enough at this size."""
        least = least_share * max(grid.case.typical_power for grid in self.grids)
        return max(self.goal.target_gap_percent / 100 * size, least)

    def just_beyond(self, size: float, least_share: float = _LEAST_SIZE) -> float:
        return size + _INSIDE_THE_TARGET * self.resolution(size, least_share)

    def broken_without_plant(self, budget: Budget) -> Capacity | None:
        """Return the first scenario in which the grid itself breaks a limit, or else one that has no power flow.

        A power flow that fails proves nothing, so the latter has an endless upper bound.
        """
        unsolved = None
        for number, grid in enumerate(self.grids):
            if not grid.case.choices:
                if (climb := self.climb(number, 0)).idle.fits:
                    continue
                if limit := climb.broken_limit(climb.idle):
                    return Capacity(math.nan, math.nan, number, limit)
                unsolved = unsolved or Capacity(math.nan, math.inf, number)
            context = Context(self.solver, budget.slice(self.seconds))
            reach = grid.reach(case := self.plant.added(grid.case, 0, 0.0, 0.0), context.until(self.seconds / 2))
            if grid.taps.can_span(reach) and self.searched(grid.taps.resting_in(case, reach), context).infeasible:
                return Capacity(math.nan, math.nan, number)
        return unsolved

    def capacity(self, buses: Sequence[int], budget: Budget) -> Capacity:
        """Return the capacity of a bus, given its row in each grid."""
        context = Context(self.solver, budget.slice(self.seconds))
        if min(buses) < 0:
            return Capacity(0.0, 0.0, int(np.argmin(buses)))
        if any(grid.case.choices for grid in self.grids):
            return self._with_decisions(buses, context)
        climbs = [self.climb(number, bus) for number, bus in enumerate(buses)]
        size, scenario, limit, waiting = math.inf, 0, None, list(range(len(climbs)))
        while waiting:
            reached, beyond = climbs[number := waiting.pop()].up_to(size)
            if beyond:  # all others have to be checked at this very size
                size, scenario, limit = reached, number, climbs[number].broken_limit(beyond)
                waiting = [*(k for k in range(len(climbs)) if k != number and k not in waiting), *waiting]
        if size == math.inf:
            return Capacity(size, size)
        return Capacity(size, self.upper(climbs, buses, scenario, size, context), scenario, limit)

    def upper(
        self, climbs: Sequence[Climb], buses: Sequence[int], scenario: int, size: float, context: Context
    ) -> float:
        """Return a size beyond which it is proved that nothing fits, given the scenario that has ended the climb."""
        nearest, least = self.just_beyond(size, _LEAST_SWEPT), self.just_beyond(size)
        upper = min(float((grid.room[bus] * self.plant.sign).hi) for grid, bus in zip(self.grids, buses, strict=True))
        if nearest < upper < math.inf:
            order = sorted(range(len(buses)), key=lambda number: number != scenario)
            upper = self._swept_upper(buses, order, size, nearest, upper, context.budget)
        if upper <= least or (upper < math.inf and all(each.fits(upper - self.resolution(upper)) for each in climbs)):
            return max(nearest, upper)
        return max(least, self._relaxed_upper(self.grids[scenario], buses[scenario], least, upper, context))

    def _relaxed_upper(self, grid: Grid, bus: int, least: float, most: float, context: Context) -> float:
        """Return a size, at most `most`, beyond which relaxations prove that nothing fits into this grid."""
        if (plant := self.plant.at_rest()).is_linear and not grid.taps.controllers:
            return min(most, -bound_on(plant.added(grid.case, bus, least, most), context, persists=True))
        if most == math.inf:
            return most
        case, upper = self.plant.added(grid.case, bus, least, most), least
        for positions in itertools.product(*grid.reach(case, context)):
            if context.budget.spent:
                return most
            if upper < most:
                upper = self._upper_at(grid, bus, positions, upper, most, context)
        return upper

    def _upper_at(
        self, grid: Grid, bus: int, positions: tuple[float, ...], least: float, most: float, context: Context
    ) -> float:
        """Return the same with the taps in these positions. A plant with a rule is exact only in narrow ranges."""
        width, plant = most - least, self.plant.at_rest()
        while most > least and not context.budget.spent:
            start = max(most - width, least)
            bound = -bound_on(grid.taps.resting_at(plant.added(grid.case, bus, start, most), positions), context)
            if plant.is_linear:
                return max(least, min(bound, most))
            if bound <= start:
                most, width = start, _WIDER * width
            elif most - start < _NARROWEST * self.resolution(most):
                break
            else:
                most = min(bound, most)
                width = _NARROWER * (most - start)
        return max(most, least)

    def _swept_upper(
        self, buses: Sequence[int], order: Sequence[int], size: float, least: float, most: float, budget: Budget
    ) -> float:
        """Return the largest size from `least` to `most` that sweeps cannot rule out in one of these scenarios."""
        radial = [(grid, buses[number]) for number in order if (grid := self._radial_grids[number])]
        if not radial:
            return most
        count = math.ceil(math.log((most - size) / (least - size), _FURTHER))
        ranges = list(itertools.pairwise([least, *size + (least - size) * _FURTHER ** np.arange(1, count), most]))
        while ranges:
            start, end = ranges.pop()
            if all(grid.may_fit(self.plant, bus, Interval(start, end), budget) for grid, bus in radial):
                if budget.spent or end - start < _NARROWEST * self.resolution(end):
                    return float(end)
                middle = size + math.sqrt((start - size) * (end - size))
                ranges += [(start, middle), (middle, end)]
        return least

    def climb(self, scenario: int, bus: int) -> Climb:
        if scenario not in self._idle_trials:
            self._idle_trials[scenario] = Climb(self.grids[scenario], self.plant, 0).idle
        return Climb(self.grids[scenario], self.plant, bus, self._idle_trials[scenario])

    @cached_property
    def _radial_grids(self) -> list[RadialGrid | None]:
        return [RadialGrid.of(grid) for grid in self.grids]

    def _with_decisions(self, buses: Sequence[int], context: Context) -> Capacity:
        """Return the capacity if each scenario may have a setting of its own."""
        ledgers: dict[int, Ledger] = {}
        for number, (grid, bus) in enumerate(zip(self.grids, buses, strict=True)):
            own = context.until(context.budget.remaining / (len(buses) + 1 - number))
            with suppress(UnlimitedUnits):  # a slack at this very bus takes any size
                ledgers[number] = self._best_setting(grid, bus, own)
        if not ledgers:
            return Capacity(math.inf, math.inf)
        sizes = [-ledgers[number].upper_bound if number in ledgers else math.inf for number in range(len(buses))]
        upper = max(min(-each.lower_bound for each in ledgers.values()), 0.0)
        scenario, late = int(np.argmin(sizes)), replace(context, budget=context.budget.with_grace())
        size, solution = sizes[scenario], ledgers[scenario].solution
        others = (each for each in zip(self.grids, buses, sizes, strict=True) if each[2] > size)
        if solution is None or not all(self._best_setting(*each[:2], late, size, size).solution for each in others):
            return Capacity(math.nan, upper, scenario)
        return Capacity(max(size, 0.0), upper, scenario, _dearest_limit(self.grids[scenario].case, solution))

    def _best_setting(
        self, grid: Grid, bus: int, context: Context, least: float = 0.0, most: float = math.inf
    ) -> Ledger:
        return self.searched(self.plant.added(grid.case, bus, least, most), context)

    def searched(self, case: Case, context: Context) -> Ledger:
        network = Network(case)
        return search(
            network, initial_limits(network), replace(self.goal, allowance=self.resolution(0.0)), context, None
        )


def capacities(hosting: Hosting, buses: Sequence[tuple[int, ...]], budget: Budget) -> dict[tuple[int, ...], Capacity]:
    """Return the capacities of some buses, as a worker's task. Those that Ctrl-C has cut short are left out."""
    found = {}
    with one_blas_thread():
        for rows in buses:
            capacity = hosting.capacity(rows, budget)
            if budget.interrupted:
                break
            found[rows] = capacity
    return found


def _dearest_limit(case: Case, solution: Solution) -> Limit | None:
    """Return a limit of the grid that has a price, and is no set point."""
    if solution.prices is None:
        return None
    kinds = LimitKind.VM_MIN, LimitKind.VM_MAX, LimitKind.RATING
    prices = {
        kind: abs(solution.prices.of(kind)) * (kind is LimitKind.RATING or ~is_set_point(case, kind)) for kind in kinds
    }
    return next(((kind, int(each.argmax())) for kind, each in prices.items() if each.any()), None)
