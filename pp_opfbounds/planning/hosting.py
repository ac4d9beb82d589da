"""The hosting capacity of one bus: the size that was checked, and that beyond which nothing fits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.limits import is_set_point
from pp_opfbounds.conic.solvers.interface import Solver
from pp_opfbounds.context import Context
from pp_opfbounds.planning.climbing import Climb, Grid, Limit
from pp_opfbounds.planning.new_plant import NewPlant
from pp_opfbounds.problem.case import Case, LimitKind
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.propagation import drawn_power, stated_limits, with_bounded_flows
from pp_opfbounds.problem.unlimited import UnlimitedUnits
from pp_opfbounds.rounding import Interval
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.runtime.host import one_blas_thread
from pp_opfbounds.search.bound_only import bound_on
from pp_opfbounds.search.ledger import Ledger
from pp_opfbounds.search.run import Goal, search

_INSIDE_THE_TARGET = 0.9
"""The proof is that nothing fits from this share of the target gap on."""
_LEAST_SIZE = 1e-6
"""Sizes that differ by less than this share of the grid's demand cannot be told apart."""
_WIDER, _NARROWER = 4.0, 0.25
"""The range of sizes for one proof changes by these factors after a success, and after a failure."""
_NARROWEST = 0.05
"""A failure ends the proofs if its range is this share of the target gap."""


class Capacity(NamedTuple):
    """What a bus can take, per unit."""

    size: float
    """NaN if no size was found that fits."""
    upper: float
    scenario: int | None = None
    limit: Limit | None = None


@dataclass(frozen=True, eq=False)
class Hosting:
    """It holds what the buses have in common. Each gets `seconds`."""

    grids: Sequence[Grid]
    plant: NewPlant
    goal: Goal
    solver: Solver
    seconds: float

    def resolution(self, size: float) -> float:
        """Return the gap that is small enough at this size."""
        least = _LEAST_SIZE * max(grid.case.typical_power for grid in self.grids)
        return max(self.goal.target_gap_percent / 100 * size, least)

    def broken_without_plant(self, budget: Budget) -> Capacity | None:
        """Return the first scenario in which the grid itself breaks a limit, with that limit."""
        for number, grid in enumerate(self.grids):
            if grid.case.choices:
                if not self._searched(grid, 0, Context(self.solver, budget.slice(self.seconds)), 0.0, 0.0).infeasible:
                    continue
                return Capacity(math.nan, math.nan, number)
            if not (climb := Climb(grid, self.plant, 0)).idle.fits:
                return Capacity(math.nan, math.nan, number, climb.broken_limit(climb.idle))
        return None

    def capacity(self, buses: Sequence[int], budget: Budget) -> Capacity:
        """Return the capacity of a bus, given its row in each grid."""
        context = Context(self.solver, budget.slice(self.seconds))
        if min(buses) < 0:
            return Capacity(0.0, 0.0, int(np.argmin(buses)))
        if any(grid.case.choices for grid in self.grids):
            return self._with_decisions(buses, context)
        climbs = [Climb(grid, self.plant, bus) for grid, bus in zip(self.grids, buses, strict=True)]
        size, scenario, limit, waiting = math.inf, 0, None, list(range(len(climbs)))
        while waiting:
            reached, beyond = climbs[number := waiting.pop()].up_to(size)
            if beyond:  # all others have to be checked at this very size
                size, scenario, limit = reached, number, climbs[number].broken_limit(beyond)
                waiting = [*(k for k in range(len(climbs)) if k != number and k not in waiting), *waiting]
        if size == math.inf:
            return Capacity(size, size)
        least = size + _INSIDE_THE_TARGET * self.resolution(size)
        return Capacity(size, self._upper(self.grids[scenario], buses[scenario], least, context), scenario, limit)

    def _upper(self, grid: Grid, bus: int, least: float, context: Context) -> float:
        """Return a size, no smaller than `least`, beyond which it is proved that nothing fits into this grid."""
        if self.plant.is_linear and not grid.taps.controllers:
            return max(least, -bound_on(self.plant.added(grid.case, bus, least), context, persists=True))
        most = self._most(grid, bus)
        if most <= least or most == math.inf:
            return max(least, most)
        case, upper = self.plant.added(grid.case, bus, least, most), least
        for positions in grid.taps.possible_rests(case, np.r_[grid.first_q, 0.0], context):
            if context.budget.spent:
                return most
            if upper < most:
                upper = self._upper_at(grid, bus, positions, upper, most, context)
        return upper

    def _upper_at(
        self, grid: Grid, bus: int, positions: tuple[float, ...], least: float, most: float, context: Context
    ) -> float:
        """Return the same with the taps in these positions. A plant with a rule is exact only in narrow ranges."""
        width = most - least
        while most > least and not context.budget.spent:
            start = max(most - width, least)
            bound = -bound_on(grid.taps.resting_at(self.plant.added(grid.case, bus, start, most), positions), context)
            if self.plant.is_linear:
                return max(least, min(bound, most))
            if bound <= start:
                most, width = start, _WIDER * width
            elif most - start < _NARROWEST * self.resolution(most):
                break
            else:
                most = min(bound, most)
                width = _NARROWER * (most - start)
        return max(most, least)

    def _most(self, grid: Grid, bus: int) -> float:
        """Return the largest size that the limits around the bus allow, wherever the taps stand."""
        network = Network(case := grid.case)
        limits = with_bounded_flows(network, stated_limits(network))
        ends = np.flatnonzero(network.ends.bus == bus)
        rating = Interval.of(case.branches.rating.T.ravel()[ends]) * max(case.buses.vm_max[bus], 1.0)
        is_tapped = np.isin(ends % len(case.branches), grid.taps.rows)
        flows = Interval.where(is_tapped, Interval.around_zero(rating.hi), limits.flow[ends])
        terms = [flows, drawn_power(network, limits)[[bus]], -limits.output[np.flatnonzero(case.units.bus == bus)]]
        total = Interval.concatenate(terms)
        return float((total.sum_by(np.zeros(len(total), np.intp), 1) * self.plant.sign).hi[0])

    def _with_decisions(self, buses: Sequence[int], context: Context) -> Capacity:
        """Return the capacity if each scenario may have a setting of its own."""
        ledgers: list[Ledger] = []
        for grid, bus in zip(self.grids, buses, strict=True):
            own = context.until(context.budget.remaining / (len(buses) + 1 - len(ledgers)))
            try:
                ledgers.append(self._searched(grid, bus, own))
            except UnlimitedUnits:  # the bus of a slack
                return Capacity(math.inf, math.inf)
        sizes, upper = [-each.upper_bound for each in ledgers], max(min(-each.lower_bound for each in ledgers), 0.0)
        scenario, late = int(np.argmin(sizes)), replace(context, budget=context.budget.with_grace())
        size, solution = sizes[scenario], ledgers[scenario].solution
        others = (each for each in zip(self.grids, buses, sizes, strict=True) if each[2] > size)
        if solution is None or not all(self._searched(*each[:2], late, size, size).solution for each in others):
            return Capacity(math.nan, upper, scenario)
        return Capacity(max(size, 0.0), upper, scenario, _dearest_limit(self.grids[scenario].case, solution))

    def _searched(self, grid: Grid, bus: int, context: Context, least: float = 0.0, most: float = math.inf) -> Ledger:
        network = Network(self.plant.added(grid.case, bus, least, most))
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
