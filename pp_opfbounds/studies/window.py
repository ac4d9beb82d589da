"""Limits and bounds that a few scenarios in a row share, as neighbouring steps of a time series can.

The hull of a whole year is too wide for its congested hours. That of a few hours is not, once it is tightened under a
cutoff just above their costs. A point of such a scenario then either costs more than the cutoff, or lies within the
limits, so the lesser of the cutoff and a relaxation's bound holds.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress, islice

import numpy as np

from pp_opfbounds.problem.flow_propagation import propagate_flows
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.relaxations.recipes import Part
from pp_opfbounds.relaxations.solving import attempts
from pp_opfbounds.rounding import Ball, Interval
from pp_opfbounds.scenarios.shortcut import Variation
from pp_opfbounds.search.auto.narrowing import Tightening
from pp_opfbounds.search.auto.state import BASE, SearchState
from pp_opfbounds.search.auto.strengthening import Strengthening
from pp_opfbounds.search.ledger import Ledger
from pp_opfbounds.studies.patience import Patience
from pp_opfbounds.studies.planes import Given, Planes
from pp_opfbounds.studies.tasks import Hull, Scenario

LENGTH = 24
"""A window holds at most this many scenarios."""
_LIKE_COST = 0.025
"""A window that is tightened holds only scenarios whose costs seem to lie within this share of the first one's."""
_HEADROOM = 0.005
"""Its cutoff lies this share above what the most expensive of them seems to cost, since that is an underestimate."""
_SHARE_OF_TIME = 0.5
"""Tightening a window gets this share of what is left of that scenario's time."""
_FEWEST = 3
"""A window pays from this many scenarios on."""


class Window:
    """A window is the hull of some variations that have the same prices, with its own model and planes."""

    def __init__(self, hull: Hull, variations: Sequence[Variation]) -> None:
        self._hull, self._price = hull, variations[0].price
        demand, output = (_hull_of([getattr(each, name) for each in variations]) for name in ("demand", "output"))
        self._box = Variation(demand, output, self._price)
        self._network = hull.network.varied(self._box.of(hull.network.case))
        limits = replace(hull.limits, demand=demand, output=hull.limits.output & output)
        self._limits = limits if limits.empty else propagate_flows(self._network, limits)
        self._cutoff, self._parts, self._planes = np.inf, BASE, Planes()

    def holds(self, variation: Variation) -> bool:
        pairs = (self._box.demand, variation.demand), (self._box.output, variation.output)
        is_inside = all(((ours.lo <= theirs.lo) & (theirs.hi <= ours.hi)).all() for ours, theirs in pairs)
        return is_inside and np.array_equal(variation.price, self._price) and not self._limits.empty

    def settle(self, ledger: Ledger) -> bool:
        """Try to close the gap of a variation that it holds: by its planes, and else by a solve, which adds one."""
        given, context = self._given(ledger.limits), ledger.context
        if self._cutoff < ledger.sufficient_bound or given.output.empty.any():
            return False
        ledger.prove("earlier duals", min(self._planes.bound(given), self._cutoff))
        if not ledger.closed:
            parts: tuple[Part, ...] = (*self._parts, given)
            relaxed = next(attempts(self._network, self._limits, parts, context.solver, context.budget, lambda _: True))
            self._planes.add(relaxed, given)
            ledger.prove("window", min(relaxed.bound, self._cutoff))
        return ledger.closed

    def tightened(self, row: Ledger, variations: Sequence[Variation]) -> "Window | None":
        """Return a stronger window for the first variation, which `row` is of, and those of a like cost, if any are."""
        held = [each for each in variations if self.holds(each)]
        bounds, size = np.array([self._planes.bound(self._given(each)) for each in held]), abs(row.upper_bound)
        if not np.isfinite(bounds[0]):
            return None
        is_alike = abs(bounds - bounds[0]) <= _LIKE_COST * size
        if is_alike.sum() < 2:
            return None
        window = Window(self._hull, list(compress(held, is_alike)))
        window._tighten(row, row.upper_bound + bounds[is_alike].max() - bounds[0] + _HEADROOM * size)
        return window

    def _given(self, own: Variation | Limits) -> Given:
        return Given(own.demand, own.output & self._limits.output, Ball(np.zeros(len(own.output))))

    def _tighten(self, row: Ledger, cutoff: float) -> None:
        """Take one step of strengthening and one of tightening, as if the row's solution cost as much as the cutoff."""
        assert row.solution is not None
        context = row.context.until(_SHARE_OF_TIME * row.context.budget.remaining)
        rival, own = (Ledger(self._network, self._limits, context, None, row.target) for _ in range(2))
        rival.solution = replace(row.solution, cost=cutoff)
        own.compete_with(rival)
        state = SearchState(own, None)
        if (strengthening := Strengthening(state)).is_open and not state.done:
            strengthening.take()
        if (tightening := Tightening(state)).is_open and not state.done:
            tightening.take(0.0)
        self._limits, self._parts, self._cutoff = own.limits, state.top.parts, min(own.cutoff, rival.upper_bound)


class Windows:
    """It keeps the latest window and the latest tightened one, and makes new ones while they help."""

    def __init__(self) -> None:
        self._wide: Window | None = None
        self._tight: Window | None = None
        self._with_wide, self._with_tight = Patience(), Patience()

    def hold(self, variation: Variation) -> bool:
        return any(each and each.holds(variation) for each in (self._tight, self._wide))

    def settle(self, hull: Hull, variation: Variation, upcoming: Iterable[Scenario], ledger: Ledger) -> bool:
        """Try to close the gap of a variation that has a solution."""
        if self._tight and self._tight.holds(variation) and self._tight.settle(ledger):
            return True
        is_held = self._wide is not None and self._wide.holds(variation)
        if self._wide and is_held and self._wide.settle(ledger):
            self._with_wide.succeed()
            return True
        later = (each.problem for each in islice(upcoming, LENGTH - 1))
        alike = [each for each in later if isinstance(each, Variation) and (each.price == variation.price).all()]
        if not is_held:
            if 1 + len(alike) < _FEWEST or not self._with_wide.allows():
                return False
            self._wide = Window(hull, [variation, *alike])
        assert self._wide is not None
        if not self._wide.holds(variation):  # its limits are empty
            return False
        if not is_held and self._wide.settle(ledger):
            return True
        if not (self._with_tight.allows() and (tight := self._wide.tightened(ledger, [variation, *alike]))):
            return False
        self._tight = tight
        if tight.holds(variation) and tight.settle(ledger):
            self._with_wide.succeed()
            self._with_tight.succeed()
        return ledger.closed


def _hull_of(ranges: list[Interval]) -> Interval:
    return Interval(np.min([each.lo for each in ranges], axis=0), np.max([each.hi for each in ranges], axis=0))
