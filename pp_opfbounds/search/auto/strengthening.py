"""The ladder of semidefinite models: first larger cliques, then injection limits at more and more buses."""

import bisect
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

import numpy as np

from pp_opfbounds.arrays import Ints
from pp_opfbounds.problem.cliques import chordal_cover, clique_sizes
from pp_opfbounds.relaxations.sdp import Semidefinite
from pp_opfbounds.relaxations.solving import Relaxed
from pp_opfbounds.search.auto.blame import per_bus
from pp_opfbounds.search.auto.workbench import BASE, MOST_GIGABYTES, Workbench

_GROWTH = 3.5
"""Of the work from one rung to the next, so that all lower rungs together cost less than half of the last."""
_WORTH_A_RUNG = 1.5
"""The least growth."""
_WORTH_STOPPING = 0.4
"""The work from which a solve stops at an ample bound. With less, all its digits come almost free."""
_FEW_NEIGHBOURS = 3
"""Such stars add next to nothing to the cliques. The first rung has just those, and often suffices."""


class Strengthening:
    def __init__(self, bench: Workbench) -> None:
        self._bench, self._network, self._traits = bench, bench.ledger.network, bench.ledger.context.traits
        self._degree = per_bus(self._network, self._network.proper.astype(float))
        self._looseness = np.zeros(self._network.bus_count)
        self._tried = 0.0
        """The work in the blocks of the last rung."""
        self.is_open = bool((self._degree > 1).any())

    def take(self, meanwhile: Callable[[], None] | None = None) -> None:
        """With `meanwhile` on this thread, the model is solved on another, and given up once it is not needed."""
        bench, ledger, started = self._bench, self._bench.ledger, self._bench.budget.elapsed
        stars, largest = self._plan()
        if not self.is_open:
            if meanwhile:
                meanwhile()
            return
        budget = bench.budget.slice(math.inf)
        ample = bench.ample_bound if bench.top.row_work + self._tried > _WORTH_STOPPING else None

        def solve() -> tuple[Semidefinite, list[Relaxed], float]:
            block = Semidefinite(chordal_cover(self._network, largest, stars.tolist()), stars)
            attempts = ledger.attempts((*BASE, block), bench.is_enough, budget, ample)
            solves = [] if budget.spent else list(attempts)
            return block, solves, bench.budget.elapsed - started

        ledger.context.progress.stage("sdp")
        if meanwhile is None:
            block, solves, seconds = solve()
        else:
            with ThreadPoolExecutor(1) as other_thread:
                future, is_needed = other_thread.submit(copy_context().run, solve), False
                try:
                    meanwhile()
                    is_needed = not bench.done
                finally:
                    if not is_needed:
                        budget.shorten(0.0)
                block, solves, seconds = future.result()
        if solves:
            bench.climb(block, solves, seconds)
        self.is_open = len(stars) < self._network.bus_count or not block.cover.chordal

    def _plan(self) -> tuple[Ints, float]:
        """The stars and the largest clique of the next rung. If none is worth solving, the ladder ends."""
        work, stars, largest = self._allowance(), np.flatnonzero(self._degree <= _FEW_NEIGHBOURS), math.inf
        sizes = clique_sizes(self._network, stars)
        if self._fits(sizes, min(_WORTH_A_RUNG * work, self._affordable)):
            stars = self._most_stars(work, len(stars)) if self._tried else stars
            sizes = clique_sizes(self._network, stars)
        else:
            largest = max((size for size in np.unique(sizes) if self._fits(sizes[sizes <= size], work)), default=3)
            sizes = sizes[sizes <= largest]
        is_complete = len(stars) == self._network.bus_count and largest == math.inf
        is_progress = is_complete or self._work_of(sizes) > _WORTH_A_RUNG * self._tried
        self._tried = self._work_of(sizes) + 1e-9
        self.is_open = is_progress and self._tried <= self._affordable
        return stars, largest

    @property
    def _affordable(self) -> float:
        """No margin: larger blocks run at a better pace, and a solve's last iterations add little to its bound."""
        return self._bench.budget.remaining / self._bench.pace - self._bench.top.row_work

    def _allowance(self) -> float:
        """Work for the blocks of the next rung. It gets all the time, if it needs a successor that would not fit."""
        bench, ledger = self._bench, self._bench.ledger
        work = _GROWTH * (self._tried + bench.top.work - bench.top.block_work) - bench.top.row_work
        left, may_suffice = bench.budget.seconds - bench.work, ledger.is_within(_GROWTH)
        if self._tried and not may_suffice and (1 + _GROWTH) * work > left:
            work = left
        return min(work, self._affordable)

    def _work_of(self, sizes: Ints) -> float:
        return self._traits.seconds(int(np.sum(sizes**2)), sizes)

    def _fits(self, sizes: Ints, work: float) -> bool:
        return self._work_of(sizes) <= work and self._traits.gigabytes(sizes) <= MOST_GIGABYTES

    def _most_stars(self, work: float, least: int) -> Ints:
        """Stars are cheap where a bus has few neighbours, and pay where the relaxation is loose, or was."""
        at_bus = per_bus(self._network, self._bench.relaxed.looseness)
        self._looseness = np.maximum(self._looseness, at_bus / (at_bus.max() or 1.0))
        price = (self._degree > _FEW_NEIGHBOURS) * self._degree / (1 + 3 * np.sqrt(self._looseness))
        order = np.argsort(price, kind="stable")

        def is_too_dear(count: int) -> bool:
            return not self._fits(clique_sizes(self._network, order[:count]), work)

        if not is_too_dear(len(order)):
            return np.sort(order)
        return np.sort(order[: bisect.bisect(range(len(order)), False, least + 1, key=is_too_dear) - 1])
