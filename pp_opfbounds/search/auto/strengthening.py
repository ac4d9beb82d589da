"""The step that solves a stronger semidefinite model, at about three times the effort of the last."""

import math

import numpy as np

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.problem.cliques import chordal_cover
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.sdp import Semidefinite
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.auto.focus import per_bus
from pp_opfbounds.search.auto.workbench import WORKING_SECONDS, Workbench

_OVERHEAD = 2e5
_FIRST_EFFORT_PER_PAIR = 4e3
_GROWTH = 3.0
_LARGEST_EFFORT = 1e9
"""Minutes per solve, and gigabytes."""
_FIRST_SECONDS_PER_EFFORT = 3e-7
_CAPPED = ((3, 0), (4, 2), (6, 3), (8, 3), (10, 3), (12, 4), (16, 4))
"""For networks whose chordal extension is too dear: the largest clique, and the most neighbours of a star."""
_LARGEST_CLIQUE = 32
_BISECTIONS = 6


class Strengthening:
    optimism = 0.4

    def __init__(self, bench: Workbench) -> None:
        self._bench, self._network = bench, bench.ledger.network
        self._effort = _OVERHEAD + _FIRST_EFFORT_PER_PAIR * len(self._network.pairs)
        self._last_effort = 0.0
        self._seconds_per_effort = _FIRST_SECONDS_PER_EFFORT
        self._looseness = np.zeros(self._network.bus_count)
        self._remember(bench.relaxed.looseness)

    @property
    def _affordable_effort(self) -> float:
        return min(self._effort, 0.6 * self._bench.budget.remaining / self._seconds_per_effort)

    @property
    def is_open(self) -> bool:
        return max(1.3 * self._last_effort, self._effort / _GROWTH) < self._affordable_effort < _LARGEST_EFFORT

    @property
    def is_urgent(self) -> bool:
        """Nothing else comes near the gain of the first model, or of a quick one."""
        return not self._last_effort or self._effort * self._seconds_per_effort <= WORKING_SECONDS

    def take(self) -> None:
        effort = self._affordable_effort
        block = cover_within(self._network, effort, self._looseness, self._bench.budget)
        complete = block.cover.chordal and len(block.stars) == self._network.bus_count
        self._effort = math.inf if complete else max(effort, block.cover.effort) * _GROWTH
        if self._last_effort and block.cover.effort <= 1.1 * self._last_effort and not complete:
            return
        relaxed, seconds = self._bench.try_block(block)
        self._last_effort = max(block.cover.effort, 1.0)
        self._seconds_per_effort = max(seconds, 1e-3) / (block.cover.effort + _OVERHEAD)
        self._remember(relaxed.looseness)

    def _remember(self, looseness: Floats) -> None:
        """A bus that a star has made tight must keep its star."""
        at_bus = per_bus(self._network, looseness)
        self._looseness = np.maximum(0.7 * self._looseness, at_bus / (at_bus.max() or 1.0))


def cover_within(network: Network, effort: float, looseness: Floats, budget: Budget) -> Semidefinite:
    """The strongest part for that effort, and triangles at the least. `looseness` is per bus, from 0 to 1."""
    degree = per_bus(network, network.proper.astype(float))

    def part(stars: Ints, largest: int = _LARGEST_CLIQUE) -> Semidefinite:
        return Semidefinite(chordal_cover(network, largest, stars.tolist()), stars)

    capped = (part(np.flatnonzero(degree <= neighbours), largest) for largest, neighbours in _CAPPED)
    best = next(capped)
    while (
        not (best.cover.chordal or budget.spent)
        and (stronger := next(capped, None))
        and stronger.cover.effort <= effort
    ):
        best = stronger
    if not best.cover.chordal:
        if budget.spent or (plain := part(np.empty(0, np.intp))).cover.effort > effort:
            return best
        best = plain

    # Stars are cheap where a bus has few neighbours, and pay where the relaxation is loose.
    order = np.argsort(degree / (1 + 2.0 * np.sqrt(looseness)), kind="stable")
    fits, too_many, count = 0, len(order) + 1, len(order)
    for _ in range(_BISECTIONS + 1):
        if count == fits or budget.spent:
            break
        if (candidate := part(np.sort(order[:count]))).cover.effort > effort:
            too_many = count
        else:
            fits, best = count, max(candidate, best, key=lambda each: len(each.stars))
        count = (fits + too_many) // 2
    return best
