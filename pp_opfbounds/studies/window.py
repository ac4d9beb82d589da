"""Limits and bounds that a few scenarios in a row share, as neighbouring steps of a time series can.

The hull of a whole year is too wide for its congested hours. That of a few hours is not, once it is tightened under a
cutoff just above their costs. A point of such a scenario then either costs more than the cutoff, or lies within the
limits, so the lesser of the cutoff and a relaxation's bound holds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pp_opfbounds.problem.flow_propagation import propagate_flows
from pp_opfbounds.relaxations.solving import attempts
from pp_opfbounds.rounding import Ball, Interval
from pp_opfbounds.scenarios.shortcut import Variation
from pp_opfbounds.search.auto.narrowing import Tightening
from pp_opfbounds.search.auto.state import BASE, SearchState
from pp_opfbounds.search.auto.strengthening import Strengthening
from pp_opfbounds.search.ledger import Ledger
from pp_opfbounds.studies.planes import Given, Planes
from pp_opfbounds.studies.tasks import Hull

LENGTH = 16
"""A window holds at most this many scenarios."""
_HEADROOM = 0.015
"""The cutoff lies this share above the cost of the scenario that needs it, so that it serves the next ones too."""
_SHARE_OF_TIME = 0.5
"""Tightening a window gets this share of what is left of that scenario's time."""


class Window:
    """A window is the hull of some variations that have the same prices, with its own model and planes."""

    def __init__(self, hull: Hull, variations: Sequence[Variation]) -> None:
        self._price = variations[0].price
        demand, output = (_hull_of([getattr(each, name) for each in variations]) for name in ("demand", "output"))
        self._box = Variation(demand, output, self._price)
        self._network = hull.network.varied(self._box.of(hull.network.case))
        limits = replace(hull.limits, demand=demand, output=hull.limits.output & output)
        self._limits = limits if limits.empty else propagate_flows(self._network, limits)
        self._cutoff, self._parts, self._planes = np.inf, BASE, Planes()
        self.served = 0
        """How many scenarios it has closed."""

    def holds(self, variation: Variation) -> bool:
        pairs = (self._box.demand, variation.demand), (self._box.output, variation.output)
        is_inside = all(((ours.lo <= theirs.lo) & (theirs.hi <= ours.hi)).all() for ours, theirs in pairs)
        return is_inside and np.array_equal(variation.price, self._price) and not self._limits.empty

    def settle(self, ledger: Ledger) -> bool:
        """Try to close the gap of a variation that it holds, and that has a solution. It is tightened at most once."""
        for _ in self._efforts(ledger):
            if ledger.closed:
                self.served += 1
                return True
        return False

    def _efforts(self, ledger: Ledger) -> Iterator[None]:
        """Prove ever better bounds, and yield after each."""
        if self._cutoff < ledger.sufficient_bound:
            return
        yield from self._bounds(ledger)
        if self._cutoff == np.inf and not ledger.context.budget.spent:
            self._tighten(ledger)
            yield from self._bounds(ledger)

    def _bounds(self, ledger: Ledger) -> Iterator[None]:
        output, context = ledger.limits.output & self._limits.output, ledger.context
        if output.empty.any():
            return
        given = Given(ledger.limits.demand, output, Ball(np.zeros(len(output))))
        ledger.prove("earlier duals", min(self._planes.bound(given), self._cutoff))
        yield
        parts = (*self._parts, given)
        for relaxed in attempts(self._network, self._limits, parts, context.solver, context.budget, lambda _: True):
            self._planes.add(relaxed, given)
            ledger.prove("window", min(relaxed.bound, self._cutoff))
            yield

    def _tighten(self, row: Ledger) -> None:
        """Take one step of strengthening and one of tightening, as if a solution cost a little more than the row's."""
        assert row.solution is not None
        context = row.context.until(_SHARE_OF_TIME * row.context.budget.remaining)
        rival, own = (Ledger(self._network, self._limits, context, None, row.target) for _ in range(2))
        rival.solution = replace(row.solution, cost=row.upper_bound + _HEADROOM * abs(row.upper_bound))
        own.compete_with(rival)
        state = SearchState(own, None)
        if (strengthening := Strengthening(state)).is_open and not state.done:
            strengthening.take()
        if (tightening := Tightening(state)).is_open and not state.done:
            tightening.take(0.0)
        self._limits, self._parts, self._cutoff = own.limits, state.top.parts, min(own.cutoff, rival.upper_bound)


def _hull_of(ranges: list[Interval]) -> Interval:
    return Interval(np.min([each.lo for each in ranges], axis=0), np.max([each.hi for each in ranges], axis=0))
