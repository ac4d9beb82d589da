"""A hosting capacity with both decisions and controllers.

A relaxation bounds the settings that have not been tried, and proposes the next. The net is converted with that one,
and gets a hosting capacity of its own.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Bools
from pp_opfbounds.context import Context
from pp_opfbounds.planning.climbing import Climb, Grid
from pp_opfbounds.planning.hosting import Capacity, Hosting
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.rows import Linear, Operand, Rows
from pp_opfbounds.problem.topology import Topology
from pp_opfbounds.problem.unlimited import UnlimitedUnits
from pp_opfbounds.scenarios.steps import Step

_SHARE = 0.25
"""Each search and each proof gets this share of the time that is left."""
_STARTS = np.linspace(1 - 1e-4, 0.0, 20, endpoint=False)
"""These shares of a proposed size are tried. It is at a limit, with the taps where they may not come to rest."""


@dataclass(frozen=True, eq=False)
class ControlledSettings(Hosting):
    """Its `steps` are the nets behind the grids."""

    steps: Sequence[Step]
    _converted: dict[tuple[int, bytes], tuple[Source, Hosting]] = field(default_factory=dict, init=False)
    is_plain_data: ClassVar[bool] = False

    def converted(self, scenario: int, setting: Bools) -> tuple[Source, Hosting]:
        """Return the net in one scenario and one setting, with the hosting of just that."""
        if (key := (scenario, setting.tobytes())) not in self._converted:
            source = self.steps[scenario].with_setting(setting).source
            self._converted[key] = source, Hosting([Grid.of(source)], self.plant, self.goal, self.solver, self.seconds)
        return self._converted[key]

    def _with_decisions(self, buses: Sequence[int], context: Context) -> Capacity:
        scenarios, upper = [_Settings(self, number, bus) for number, bus in enumerate(buses)], math.inf
        for number, own in enumerate(scenarios):
            upper = own.narrowed(upper, context.until(context.budget.remaining / (len(buses) - number)))
        least = min((each.best for each in scenarios), key=lambda each: each.size)
        if least.size == math.inf:
            return Capacity(math.inf, math.inf)
        if least.size < 0 or not all(each.fit(least.size) for each in scenarios):
            return Capacity(math.nan, upper, least.scenario)
        return least._replace(upper=upper)


class _Settings:
    """It tries the plant at one bus of one scenario in one setting after another, and keeps the best."""

    def __init__(self, hosting: ControlledSettings, scenario: int, bus: int) -> None:
        self._hosting, self._scenario, self._grid, self._bus = hosting, scenario, hosting.grids[scenario], bus
        self._tried, self._climbs = list[Bools](), list[Climb]()
        self.best = Capacity(-math.inf, 0.0, scenario)
        """Its `upper` holds for the settings that have been tried."""

    def fit(self, size: float) -> bool:
        return size == self.best.size or any(each.fits(size) for each in self._climbs)

    def narrowed(self, most: float, context: Context) -> float:
        """Return a size, at most `most`, beyond which nothing fits in any setting."""
        hosting, case, rest = self._hosting, self._grid.case, most
        if not case.choices:  # the scenario has taken out all that is decided
            self._try(np.empty(0, bool), 0.0, context)
            return min(most, self.best.upper)
        if (nearest := Topology(case).nearest_to_own()) is not None:
            self._try(nearest, 0.0, _share(context))
        while (least := hosting.just_beyond(self.best.size) if self.best.size >= 0 else 0.0) < rest:
            try:
                ledger = hosting.searched(self._untried(least, rest, _share(context)), _share(context))
            except UnlimitedUnits:  # a slack at this very bus takes any size
                break
            before, rest = rest, min(rest, max(least, -ledger.lower_bound))
            if ledger.solution:
                self._try(ledger.solution.point.options > 0, -ledger.upper_bound, _share(context))
            if context.budget.spent or not (ledger.solution or before - rest > hosting.resolution(rest)):
                break
        return min(most, max(rest, self.best.upper))

    def _untried(self, least: float, most: float, context: Context) -> Case:
        """Return a relaxation of these sizes in all other settings."""
        grid, case = self._grid, self._hosting.plant.added(self._grid.case, self._bus, least, most)
        others = (
            Rows.within(
                Linear.of(Operand.OPTION, np.arange(len(each)), 2.0 * each - 1).sum_by(np.zeros(len(each), np.intp), 1),
                -np.inf,
                each.sum() - 1.0,
            )
            for each in self._tried
        )
        case = replace(case, rows=Rows.concatenate([case.rows, *others]))
        if most == math.inf:  # an endless plant could drive the taps anywhere
            return grid.taps.anywhere(case)
        return grid.taps.resting_in(case, grid.reach(case, context))

    def _try(self, setting: Bools, proposed: float, context: Context) -> None:
        """Let the plant grow in a setting. If the grid needs the plant to keep its limits, start near the proposal."""
        source, own = self._hosting.converted(self._scenario, setting)
        rows = self._hosting.steps[self._scenario].source.bus_rows
        bus = int(source.bus_rows[rows.index[rows == self._bus][0]])
        self._tried.append(setting)
        self._climbs.append(climb := own.climb(0, bus))
        trials = itertools.chain([climb.idle], map(climb.at, np.trim_zeros(proposed * _STARTS).tolist()))
        first = next((each for each in trials if each.fits), None)
        size, beyond = climb.up_to(first=first) if first else (-math.inf, None)
        if size > self.best.size:
            self.best = self.best._replace(size=size, limit=beyond and climb.broken_limit(beyond), source=source)
        size = max(self.best.size, 0.0)
        upper = size if size == math.inf else own.upper([climb], [bus], 0, size, context)
        self.best = self.best._replace(upper=max(self.best.upper, upper))


def _share(context: Context) -> Context:
    return context.until(_SHARE * context.budget.remaining)
