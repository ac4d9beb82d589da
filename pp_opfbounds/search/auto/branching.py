"""Spatial branch and bound. A node is closed only by a verified bound or by crossed limits."""

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_opfbounds.conic.solvers.interface import Solver
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.flow_propagation import propagate_flows
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.recipes import Part
from pp_opfbounds.relaxations.solving import Relaxed, attempts
from pp_opfbounds.rounding import Interval
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.auto.blame import blame
from pp_opfbounds.search.auto.workbench import Workbench
from pp_opfbounds.search.ledger import start_near
from pp_opfbounds.tightening.probes import Readings, Targets

_NARROWEST = 1e-6
_MOST_LIMITS_STORED = 2e7
"""Open nodes times their pairs, which bounds the tree's memory near a gigabyte."""


@dataclass(frozen=True, eq=False)
class _Outcome:
    ticket: int
    bound: float
    children: list[Limits]
    """Together they hold all of the node. None of them means that it cannot be split."""
    start: Point | None


class Branching:
    """The tree's leaves cover the ledger's limits, so the least of their bounds holds for those."""

    def __init__(self, bench: Workbench) -> None:
        self._bench, self._ledger = bench, bench.ledger
        self._tickets = itertools.count()
        self._open: list[tuple[float, int, Limits]] = [(-math.inf, next(self._tickets), bench.ledger.limits)]
        self._in_work: dict[int, float] = {}
        self._closed = math.inf

    @property
    def _bound(self) -> float:
        return min([self._closed, *self._in_work.values(), *(node[0] for node in self._open[:1])])

    @property
    def _can_grow(self) -> bool:
        return 0 < len(self._open) < _MOST_LIMITS_STORED / (len(self._ledger.network.pairs) + 100)

    @property
    def is_open(self) -> bool:
        return self._unfinished and self._bench.spare_seconds > 0

    def take(self, work: float) -> None:
        """On the weakest nodes."""
        bench, ledger, context = self._bench, self._ledger, self._bench.context
        until = bench.work + work
        network, shared_parts = context.workers.share(ledger.network), context.workers.share(bench.top.parts)

        def tasks() -> Iterator[tuple[Any, ...] | None]:
            while bench.work < until and not bench.budget.spent and (self._in_work or self._unfinished):
                if not self._unfinished:
                    yield None
                    continue
                bound, ticket, limits = heapq.heappop(self._open)
                self._in_work[ticket] = bound
                bench.work += bench.top.work
                yield (
                    network,
                    shared_parts,
                    limits & ledger.limits,
                    ticket,
                    ledger.sufficient_bound,
                    context.solver,
                    context.budget,
                )

        context.progress.stage("branching")
        for outcome in context.workers.run(_examine, tasks()):
            bound = max(outcome.bound, self._in_work.pop(outcome.ticket))
            for child in outcome.children:
                heapq.heappush(self._open, (bound, next(self._tickets), child))
            if not outcome.children:
                self._closed = min(self._closed, bound)
            if outcome.start is not None:
                bench.try_start("branching", outcome.start)
            context.progress.advance()
        ledger.prove("branching", self._bound)

    @property
    def _unfinished(self) -> bool:
        return self._can_grow and self._open[0][0] < self._ledger.sufficient_bound


def _examine(
    network: Network,
    parts: tuple[Part, ...],
    limits: Limits,
    ticket: int,
    sufficient: float,
    solver: Solver,
    budget: Budget,
) -> _Outcome:
    limits = propagate_flows(network, limits)
    if limits.empty:
        return _Outcome(ticket, math.inf, [], None)

    def enough(relaxed: Relaxed) -> bool:
        return relaxed.bound >= sufficient or relaxed.shortfall < 0.2 * (sufficient - relaxed.bound)

    relaxed = max(attempts(network, limits, parts, solver, budget, enough), key=lambda solve: solve.bound)
    if relaxed.bound >= sufficient:
        return _Outcome(ticket, relaxed.bound, [], None)
    return _Outcome(ticket, relaxed.bound, _split(relaxed, sufficient), start_near(relaxed))


def _split(relaxed: Relaxed, goal: float) -> list[Limits]:
    """In the limit that is most to blame, between its middle and the relaxed point."""
    limits = relaxed.model.limits
    scores = {}
    for quantity, share in blame(relaxed, goal).items():
        width = limits[quantity].width
        scores[quantity] = np.where(np.isfinite(width) & (width > _NARROWEST), share, 0.0)
    quantity = max(scores, key=lambda each: scores[each].max(initial=0.0))
    if not scores[quantity].any():
        return []
    index = np.array([scores[quantity].argmax()])
    interval = limits[quantity][index]
    value = Readings(relaxed.model, Targets.both_ends(quantity, index)).at(relaxed.answer.x)[0]
    cut = (np.clip(value, interval.lo, interval.hi) + interval.mid) / 2
    return [limits.narrowed(quantity, index, half) for half in (Interval(interval.lo, cut), Interval(cut, interval.hi))]
