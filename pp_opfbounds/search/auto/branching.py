"""Branch and bound, on options and then on ranges. Only a verified bound or crossed limits close a node."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.conic.solvers.interface import Solver
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.flow_propagation import propagate_flows
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.option_propagation import with_options
from pp_opfbounds.relaxations.hints import Hints, hints_for_cost
from pp_opfbounds.relaxations.journal import End, Node
from pp_opfbounds.relaxations.low_rank import LowRank
from pp_opfbounds.relaxations.recipes import Part
from pp_opfbounds.relaxations.solving import TOLERANCE, Relaxed, attempts
from pp_opfbounds.rounding import Interval
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.auto.blame import blame
from pp_opfbounds.search.auto.option_splits import FRACTIONAL, OptionSplit, OptionSplits, dear_options
from pp_opfbounds.search.auto.state import Level, SearchState
from pp_opfbounds.search.ledger import start_near
from pp_opfbounds.tightening.probes import Readings, Targets

_NARROWEST = 1e-6
"""A range that is narrower than this is not split, since its halves would leave the solver no room."""
_ROUGH = 1e-6
"""The cones alone are solved to this tolerance, which takes a quarter fewer iterations."""
_INSISTED_STARTS = 20
"""So many relaxed points that have a setting are solved whatever the work, if they stay open."""
_FEW_CHOICES = 12
"""With more choices than this in question, a range is split first, since settling them all would take too long."""
_MOST_LIMITS_STORED = 2e7
"""The open nodes times their pairs stay below this, which keeps the tree's memory near a gigabyte."""
_SHORTFALL_SHARE = 0.2
"""A node is not solved again if its bound falls short by less than this share of what it lacks to be closed."""


@dataclass(frozen=True, eq=False)
class _SolvedNode:
    """What a worker has found out about one node."""

    ticket: int
    bound: float
    hints: Hints | None = None
    start: Point | None = None
    cut: End | None = None
    """Where the node is split, or None if it need not or cannot be."""
    children: tuple[Limits, ...] = ()
    """The limits below the cut, and those above it."""
    limits: Limits | None = None
    """The limits of a node that stays open, less the options that would cost too much."""
    carried: Floats = field(default_factory=lambda: np.empty(0))
    """The apparent power in each option."""
    dropped: float = math.inf
    """A bound on the cost with any of those options."""


class _Node(NamedTuple):
    """A node that waits to be solved, with the bound of its parent."""

    bound: float
    ticket: int
    limits: Limits
    split: OptionSplit | None = None
    """The split of options that made this node, if any."""


class Branching:
    """The tree's leaves cover the ledger's limits, so the least of their bounds holds for those."""

    def __init__(
        self, state: SearchState, bound_of_setting: Callable[[Bools], float], splits_ranges: bool = True
    ) -> None:
        """A node that has just one setting left gets a search of its own, through `bound_of_setting`.

        Without `splits_ranges` all options are settled first, as that search proves more than the case can.
        """
        self._splits_ranges = splits_ranges
        self._state, self._ledger, self._bound_of_setting = state, state.ledger, bound_of_setting
        network = state.ledger.network
        self._tickets = itertools.count()
        self._open = [_Node(-math.inf, next(self._tickets), state.ledger.limits)]
        self._in_work: dict[int, _Node] = {}
        self._closed = math.inf
        self._splits = OptionSplits(network.topology) if network.case.choices else None
        self.loose_settings = 0
        """How many nodes stayed open although their relaxed point had a setting that counts."""

    @property
    def _bound(self) -> float:
        return min([self._closed, *(node.bound for node in (*self._in_work.values(), *self._open[:1]))])

    @property
    def _can_grow(self) -> bool:
        most = _MOST_LIMITS_STORED / (len(self._ledger.network.pairs) + 100)
        return 0 < len(self._open) < most and self._ledger.has_room_to_prove

    @property
    def is_open(self) -> bool:
        return self._unfinished and self._state.can_go_on

    def take(self, work: float, level: Level | None = None) -> None:
        """Spend this much work on the nodes with the weakest bounds, on that level or else on the top one."""
        state, ledger, context = self._state, self._ledger, self._state.context
        until, level = state.work + work, level or state.top.whole
        network, shared_parts = context.workers.share(ledger.network), context.workers.share(level.parts)

        def tasks() -> Iterator[tuple[Any, ...] | None]:
            while state.work < until and not state.budget.spent and (self._in_work or self._unfinished):
                if not self._unfinished:
                    yield None
                    continue
                node = heapq.heappop(self._open)
                self._in_work[node.ticket] = node
                state.work += level.work
                yield (
                    network,
                    shared_parts,
                    node.limits & ledger.limits,
                    node.ticket,
                    ledger.sufficient_bound,
                    context.solver,
                    context.budget,
                    ledger.journal is not None,
                )

        context.progress.stage("branching")
        is_solved = level.is_low_rank and state.relaxed.model.limits is ledger.limits
        if is_solved and self._open[0].ticket == 0:
            root = _judged(state.relaxed, 0, ledger.sufficient_bound, ledger.journal is not None)
            self._enter(heapq.heappop(self._open), root)  # the search has just solved it
        for outcome in context.workers.run(_examine, tasks()):
            self._enter(self._in_work.pop(outcome.ticket), outcome)
            context.progress.advance()
        ledger.prove("branching", self._bound)

    def _enter(self, node: _Node, outcome: _SolvedNode) -> None:
        """Close a solved node, or put its children in its place."""
        bound, children = max(outcome.bound, node.bound), self._children(node, outcome)
        if self._splits and (left := outcome.limits) and (left.option.width == 0).all():
            bound, children = max(bound, self._bound_of_setting(left.possible)), []
        tickets = [next(self._tickets) for _ in children]
        for ticket, (limits, split) in zip(tickets, children, strict=True):
            heapq.heappush(self._open, _Node(bound, ticket, limits, split))
        if journal := self._ledger.journal:
            journal.add_node(outcome.ticket, Node(outcome.bound, outcome.hints, outcome.cut, tickets))
        self._closed = min(self._closed, outcome.dropped if children else min(bound, outcome.dropped))

    def _children(self, node: _Node, outcome: _SolvedNode) -> list[tuple[Limits, OptionSplit | None]]:
        """Return the children of a solved node, and look for a solution near its relaxed point."""
        splits, start, limits, network = self._splits, outcome.start, outcome.limits, self._ledger.network
        if splits and node.split:
            splits.learn(node.split, min(outcome.bound, self._ledger.upper_bound) - node.bound)
        if start is None or limits is None:
            return []
        sides = splits.of_fractional(start.options, limits.possible, outcome.carried) if splits else []
        if splits and not sides:
            counts = network.topology.counts(start.options > 0.5)
            self._state.try_start("branching", start, insist=counts and self.loose_settings < _INSISTED_STARTS)
            if outcome.bound >= self._ledger.sufficient_bound:
                return []
            self.loose_settings += counts
            has_many = np.count_nonzero(network.topology.choices.sum(limits.possible) > 1) > _FEW_CHOICES
            is_range_next = counts and has_many and outcome.children and self._splits_ranges
            sides = [] if is_range_next else splits.of_any(start.options, limits.possible)
        else:
            self._state.try_start("branching", start)
        if sides:
            return [(with_options(network, limits, side.possible), side) for side in sides]
        return [(child, None) for child in outcome.children]

    @property
    def _unfinished(self) -> bool:
        return self._can_grow and self._open[0].bound < self._ledger.sufficient_bound


def _examine(
    network: Network,
    parts: tuple[Part, ...],
    limits: Limits,
    ticket: int,
    sufficient: float,
    solver: Solver,
    budget: Budget,
    wants_hints: bool,
) -> _SolvedNode:
    """Solve one node on a worker."""
    # Only the cuts use the ranges of flows.
    limits = (
        propagate_flows(network, limits) if parts or limits.empty else with_options(network, limits, limits.possible)
    )
    if limits.empty:
        return _SolvedNode(ticket, math.inf)

    def enough(relaxed: Relaxed) -> bool:
        return relaxed.bound >= sufficient or relaxed.shortfall < _SHORTFALL_SHARE * (sufficient - relaxed.bound)

    tolerance = TOLERANCE if parts else _ROUGH
    ample = (lambda: sufficient) if parts and isinstance(parts[-1], LowRank) else None
    solves = attempts(network, limits, parts, solver, budget, enough, ample=ample, tolerance=tolerance)
    return _judged(max(solves, key=lambda solve: solve.bound), ticket, sufficient, wants_hints)


def _judged(relaxed: Relaxed, ticket: int, sufficient: float, wants_hints: bool) -> _SolvedNode:
    """Return what a node's solve shows, and how to split the node unless that closes it."""
    network, limits = relaxed.model.network.whole, relaxed.model.limits
    hints = hints_for_cost(relaxed) if wants_hints else None
    if relaxed.bound >= sufficient:
        return _SolvedNode(ticket, relaxed.bound, hints)
    shares, is_dear = relaxed.model.shares_at(relaxed.answer.x), dear_options(relaxed, sufficient)
    is_mixed = (np.minimum(shares, 1 - shares) > FRACTIONAL).any()
    start = Point(np.empty(0), np.empty(0), np.empty(0), shares) if is_mixed else start_near(relaxed)
    carried = relaxed.model.options.carried(relaxed.answer.x) if relaxed.model.options else 0 * shares
    cut, children = (None, ()) if is_mixed else _split(relaxed, sufficient)
    if not is_dear.any():
        return _SolvedNode(ticket, relaxed.bound, hints, start, cut, children, limits, carried)
    limits = with_options(network, limits, ~is_dear)
    if limits.empty:
        return _SolvedNode(ticket, sufficient)
    children = tuple(child & limits for child in children) if not is_mixed else (limits,)
    return _SolvedNode(ticket, relaxed.bound, hints, start, cut, children, limits, carried, sufficient)


def _split(relaxed: Relaxed, goal: float) -> tuple[End | None, tuple[Limits, ...]]:
    """Split the limit that is most to blame, halfway between its middle and the relaxed point."""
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
