"""Ever stronger semidefinite models: larger cliques, more injection limits, and last the whole matrix in low rank."""

import bisect
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from functools import cached_property

import numpy as np

from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.arrays import Ints
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.cliques import chordal_cover, clique_sizes
from pp_opfbounds.relaxations.low_rank import LowRank
from pp_opfbounds.relaxations.sdp import Semidefinite
from pp_opfbounds.relaxations.solving import Relaxed
from pp_opfbounds.search.auto.blame import per_bus
from pp_opfbounds.search.auto.state import MOST_GIGABYTES, Level, SearchState, parts_with
from pp_opfbounds.search.ledger import Ledger, start_near

_GROWTH = 3.5
"""The work grows by this factor from level to level, so all lower ones together cost less than half of the last."""
_WORTH_A_LEVEL = 1.5
"""A level is worth solving if it has at least this multiple of the work of the one before."""
_WORTH_STOPPING = 0.4
"""From this much work on, a solve stops at an ample bound. With less, all its digits come almost free."""
_FEW_NEIGHBOURS = 3
"""Stars of this many neighbours add next to nothing to the cliques. The first level has just those."""
_ALL_AT_ONCE = 2.5
"""If all stars take at most this multiple of that work, as in most distribution grids, the first level has them all."""
_WORTH_LOW_RANK = 1.5
"""The low-rank model takes the place of a level if it has at most this multiple of its work, since none is stronger."""
_BESIDE_A_FIRST_LEVEL = 0.5
"""That multiple shrinks to this share for a first level with whole cliques, which closes most uncongested grids."""
_LARGE, _MESHED = 500, 1.1
"""A grid is large from this many buses on, and meshed with this many pairs for each."""
_STALLED = 0.5
"""If the low-rank solve falls short of its own cost by this share of the gap, blocks take over. Without a
solution, it does so unless that solve is accurate."""
_MOST_PROVED_CUBES = 2**24
"""A proof file takes no factor whose columns' squared lengths add up to more. The cliques' cubes estimate that sum."""


def low_rank_at_once(ledger: Ledger) -> Level | None:
    """On a large meshed grid, look for a solution, and return the low-rank model around it if there is ample time.

    The cones seldom close such a grid, and the first semidefinite level would cost about as much as this last.
    """
    network, budget = ledger.network, ledger.context.budget
    is_meshed = np.count_nonzero(network.proper) > _MESHED * network.bus_count and network.bus_count >= _LARGE
    if not (is_meshed and ledger.context.traits.takes_forms and not network.case.choices and ledger.solves_quickly):
        return None
    ledger.solve_from("flat start", flat_start(network.case), near=True)
    level = _low_rank_level(ledger, clique_sizes(network, np.arange(network.bus_count)))
    if not (level and ledger.solution) or level.work > budget.remaining:
        return None
    return replace(level, parts=parts_with(ledger, _low_rank_part(ledger, ledger.solution.point)))


def _low_rank_level(ledger: Ledger, cliques: Ints) -> Level | None:
    """Return what the low-rank model would take, or None if a proof file could not hold its factor."""
    sizes = cliques.astype(float)
    if ledger.journal and np.sum(sizes**3) > _MOST_PROVED_CUBES:
        return None
    return Level.of_low_rank(ledger.network.bus_count, sizes)


def _low_rank_part(ledger: Ledger, start: Point) -> LowRank:
    part = LowRank.near(start)
    return part.sparing(ledger.network, ledger.limits) if ledger.solution and len(start.vm) >= _LARGE else part


class Strengthening:
    """This step climbs strengthening, one level at a time."""

    def __init__(self, state: SearchState) -> None:
        self._state, self._network, self._traits = state, state.ledger.network, state.ledger.context.traits
        self._degree = per_bus(self._network, self._network.proper.astype(float))
        self._looseness = np.zeros(self._network.bus_count)
        self._tried = 0.0
        """The work in the blocks of the last level."""
        self._may_try_low_rank = self._traits.takes_forms and not self._network.case.choices
        self.is_open = bool((self._degree > 1).any())
        if state.top.is_low_rank:
            self._follow_low_rank([state.relaxed])

    def take(self, meanwhile: Callable[[], None] | None = None) -> None:
        """Solve the next level. With `meanwhile` on this thread, that is done on another, and given up if needless."""
        state, ledger, started = self._state, self._state.ledger, self._state.budget.elapsed
        is_first, (stars, largest) = not self._tried, self._plan()
        low_rank = self._low_rank if self._prefers_low_rank(is_first and largest == math.inf) else None
        if not (self.is_open or low_rank):
            if meanwhile:
                meanwhile()
            return
        budget, solution = state.budget.slice(math.inf), ledger.solution
        ample = state.ample_bound if low_rank or state.top.row_work + self._tried > _WORTH_STOPPING else None

        def solve() -> tuple[Semidefinite | LowRank, list[Relaxed], float]:
            block: Semidefinite | LowRank
            if low_rank:
                block = _low_rank_part(ledger, solution.point if solution else start_near(state.relaxed))
            else:
                block = Semidefinite(chordal_cover(self._network, largest, stars.tolist()), stars)
            attempts = ledger.attempts(parts_with(ledger, block), state.is_enough, budget, ample)
            solves = [] if budget.spent else list(attempts)
            return block, solves, state.budget.elapsed - started

        ledger.context.progress.stage("low-rank sdp" if low_rank else "sdp")
        if meanwhile is None:
            block, solves, seconds = solve()
        else:
            with ThreadPoolExecutor(1) as other_thread:
                future, is_needed = other_thread.submit(copy_context().run, solve), False
                try:
                    meanwhile()
                    is_needed = not state.done
                finally:
                    if not is_needed:
                        budget.shorten(0.0)
                block, solves, seconds = future.result()
        if isinstance(block, Semidefinite):
            self.is_open = len(stars) < self._network.bus_count or not block.cover.chordal
            level = state.level_of(solves[0], block.cover.orders) if solves else None
        else:
            self._follow_low_rank(solves)
            level = low_rank
        if solves and level:
            state.climb(block, level, solves, seconds)

    def _follow_low_rank(self, solves: list[Relaxed]) -> None:
        """Stay open only if the low-rank solve has stalled, or has gone to a solver that left the forms out."""
        ledger = self._state.ledger
        gap = ledger.upper_bound - solves[0].bound if solves and ledger.solution else 0.0
        self.is_open = not (solves and (solves[0].is_accurate() or solves[0].shortfall <= _STALLED * gap))
        self.is_open |= not ledger.context.traits.takes_forms
        self._may_try_low_rank, self._traits = False, ledger.context.traits

    @cached_property
    def _sizes_with_all_stars(self) -> Ints:
        return clique_sizes(self._network, np.arange(self._network.bus_count))

    @cached_property
    def _low_rank(self) -> Level | None:
        return _low_rank_level(self._state.ledger, self._sizes_with_all_stars)

    def _prefers_low_rank(self, may_suffice: bool) -> bool:
        """Return whether the low-rank model fits, and is a better buy than the level that was just planned."""
        state = self._state
        worth = _WORTH_LOW_RANK * (_BESIDE_A_FIRST_LEVEL if may_suffice else 1.0)
        most = worth * (self._tried + state.top.row_work) if self.is_open else math.inf
        most = min(most, state.budget.remaining / state.pace)
        return self._may_try_low_rank and self._low_rank is not None and self._low_rank.work <= most

    def _plan(self) -> tuple[Ints, float]:
        """Return the stars and the largest clique of the next level. If none is worth solving, strengthening ends."""
        work, stars, largest = self._allowance(), np.flatnonzero(self._degree <= _FEW_NEIGHBOURS), math.inf
        sizes = clique_sizes(self._network, stars)
        if self._fits(self._sizes_with_all_stars, min(_ALL_AT_ONCE * self._work_of(sizes), work)):
            stars, sizes = np.arange(self._network.bus_count), self._sizes_with_all_stars
        elif self._fits(sizes, min(_WORTH_A_LEVEL * work, self._affordable)):
            stars = self._most_stars(work, len(stars)) if self._tried else stars
            sizes = clique_sizes(self._network, stars)
        else:
            largest = max((size for size in np.unique(sizes) if self._fits(sizes[sizes <= size], work)), default=3)
            sizes = sizes[sizes <= largest]
        is_complete = len(stars) == self._network.bus_count and largest == math.inf
        is_progress = is_complete or self._work_of(sizes) > _WORTH_A_LEVEL * self._tried
        self._tried = self._work_of(sizes) + 1e-9
        self.is_open = is_progress and self._tried <= self._affordable
        return stars, largest

    @property
    def _affordable(self) -> float:
        """The work in blocks that still fits. It has no margin: larger blocks run at a better pace."""
        return self._state.budget.remaining / self._state.pace - self._state.top.row_work

    def _allowance(self) -> float:
        """Return the work for the next level's blocks: all that is left, if it needs a successor that would not fit."""
        state, ledger = self._state, self._state.ledger
        work = _GROWTH * (self._tried + state.top.work - state.top.block_work) - state.top.row_work
        left, may_suffice = state.budget.seconds - state.work, ledger.is_within(_GROWTH)
        if self._tried and not may_suffice and (1 + _GROWTH) * work > left:
            work = left
        return min(work, self._affordable)

    def _work_of(self, sizes: Ints) -> float:
        return self._traits.seconds(int(np.sum(sizes**2)), sizes)

    def _fits(self, sizes: Ints, work: float) -> bool:
        return self._work_of(sizes) <= work and self._traits.gigabytes(sizes) <= MOST_GIGABYTES

    def _most_stars(self, work: float, least: int) -> Ints:
        """Return the stars that fit. They are cheap at buses with few neighbours, and pay where the model was loose."""
        at_bus = per_bus(self._network, self._state.relaxed.looseness)
        self._looseness = np.maximum(self._looseness, at_bus / (at_bus.max() or 1.0))
        price = (self._degree > _FEW_NEIGHBOURS) * self._degree / (1 + 3 * np.sqrt(self._looseness))
        order = np.argsort(price, kind="stable")

        def is_too_dear(count: int) -> bool:
            return not self._fits(clique_sizes(self._network, order[:count]), work)

        if not is_too_dear(len(order)):
            return np.sort(order)
        return np.sort(order[: bisect.bisect(range(len(order)), False, least + 1, key=is_too_dear) - 1])
