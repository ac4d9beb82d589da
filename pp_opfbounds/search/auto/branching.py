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
from pp_opfbounds.relaxations.hints import Hints, hints_for_cost
from pp_opfbounds.relaxations.journal import End, Node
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
    hints: Hints | None = None
    start: Point | None = None
    cut: End | None = None
    """None if the node need not or cannot be split."""
    children: tuple[Limits, ...] = ()
    """Below the cut, and above it."""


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
        most = _MOST_LIMITS_STORED / (len(self._ledger.network.pairs) + 100)
        return 0 < len(self._open) < most and self._ledger.has_room_to_prove

    @property
    def is_open(self) -> bool:
        return self._unfinished and self._bench.can_go_on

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
                    ledger.journal is not None,
                )

        context.progress.stage("branching")
        for outcome in context.workers.run(_examine, tasks()):
            bound = max(outcome.bound, self._in_work.pop(outcome.ticket))
            tickets = [next(self._tickets) for _ in outcome.children]
            for ticket, child in zip(tickets, outcome.children, strict=True):
                heapq.heappush(self._open, (bound, ticket, child))
            if ledger.journal:
                ledger.journal.add_node(outcome.ticket, Node(outcome.bound, outcome.hints, outcome.cut, tickets))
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
    wants_hints: bool,
) -> _Outcome:
    limits = propagate_flows(network, limits)
    if limits.empty:
        return _Outcome(ticket, math.inf)

    def enough(relaxed: Relaxed) -> bool:
        return relaxed.bound >= sufficient or relaxed.shortfall < 0.2 * (sufficient - relaxed.bound)

    relaxed = max(attempts(network, limits, parts, solver, budget, enough), key=lambda solve: solve.bound)
    hints = hints_for_cost(relaxed) if wants_hints else None
    if relaxed.bound >= sufficient:
        return _Outcome(ticket, relaxed.bound, hints)
    return _Outcome(ticket, relaxed.bound, hints, start_near(relaxed), *_split(relaxed, sufficient))


def _split(relaxed: Relaxed, goal: float) -> tuple[End | None, tuple[Limits, ...]]:
    """In the limit that is most to blame, between its middle and the relaxed point."""
    limits = relaxed.model.limits
    scores = {}
    for quantity, share in blame(relaxed, goal).items():
        width = limits[quantity].width
        scores[quantity] = np.where(np.isfinite(width) & (width > _NARROWEST), share, 0.0)
    quantity = max(scores, key=lambda each: scores[each].max(initial=0.0))
    if not scores[quantity].any():
        return None, ()
    index = np.array([scores[quantity].argmax()])
    interval = limits[quantity][index]
    value = Readings(relaxed.model, Targets.both_ends(quantity, index)).at(relaxed.answer.x)[0]
    cut = (np.clip(value, interval.lo, interval.hi) + interval.mid) / 2
    halves = Interval(interval.lo, cut), Interval(cut, interval.hi)
    children = tuple(limits.narrowed(quantity, index, half) for half in halves)
    return End(quantity, int(index[0]), 1, float(cut[0])), children
