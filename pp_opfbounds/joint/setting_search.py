"""One setting of a case's choices for all its contingencies, and with its tap controllers at rest.

A case that relaxes both bounds each branch of the tree, and a setting that this leaves open gets a joint search.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

import numpy as np

from pp_opfbounds.arrays import Bools
from pp_opfbounds.context import Context
from pp_opfbounds.joint.problem import JointSolution
from pp_opfbounds.joint.search import JointSearch
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.option_propagation import with_options
from pp_opfbounds.search.auto.branching import Branching
from pp_opfbounds.search.auto.state import SearchState
from pp_opfbounds.search.bounds import Bounds
from pp_opfbounds.search.ledger import Ledger
from pp_opfbounds.search.run import Goal, search

BARE_SHARE = 0.2
"""The search without contingencies gets this share of the time. Its best setting is the first candidate."""
_SETTING_SHARE = 0.5
"""The search of one setting gets this share of the time that is left."""
_ROUND = 0.3
"""The tree does this much work between two looks at its bound."""


class Rule(Protocol):
    """A rule says which settings count, beyond what the case's choices say. It may raise a `TimeoutError`."""

    def counts(self, setting: Bools) -> bool: ...

    def mended(self, setting: Bools) -> Bools | None:
        """Return a setting that counts, if possible near this one, or None if none counts."""

    def possible(self) -> Bools:
        """Return a mask that has every option of every setting that counts."""


class AnySetting:
    """By this rule, all settings of so many options count."""

    def __init__(self, options: int) -> None:
        self._options = options

    def counts(self, setting: Bools) -> bool:
        return True

    def mended(self, setting: Bools) -> Bools:
        return setting

    def possible(self) -> Bools:
        return np.ones(self._options, bool)


class SettingSearch(Bounds[JointSolution]):
    """It searches the settings of one dispatch by branch and bound, with a joint search at each leaf."""

    def __init__(
        self, goal: Goal, context: Context, search_of: Callable[[Bools, Context], JointSearch], rule: Rule
    ) -> None:
        super().__init__(context, goal.target_gap_percent)
        self._goal, self._search_of, self._rule, self.allowance = goal, search_of, rule, goal.allowance
        self.best: JointSearch | None = None
        """The search that has found the solution."""
        self.bare_cost = math.inf
        """The cost of the best solution that ignored all contingencies."""
        self._bounds: dict[bytes, float] = {}
        self._troublesome: list[int] = []
        """The contingencies that the best setting needed, which later settings admit from the start."""

    def _resolution_at(self, solution: JointSolution) -> float:
        assert self.best is not None
        return self.best.resolution

    def run(self, network: Network, limits: Limits) -> None:
        bare = search(network, limits, self._goal, self.context.until(BARE_SHARE * self.context.budget.remaining), None)
        self.bare_cost = bare.upper_bound
        self.dropped += bare.dropped
        self.prove("without scenarios", bare.lower_bound)
        found = bare.solution.point.options > 0 if bare.solution else None
        with suppress(TimeoutError):
            for setting in (found, network.topology.nearest_to_own()):
                if setting is not None and not self.closed:
                    if (counting := self._rule.mended(setting)) is None:
                        self.prove("no setting counts", math.inf)
                        return
                    self._bound_of(counting)
            if not (self.closed or self.context.budget.spent or self._goal.recipe):
                self._branch(network, with_options(network, limits, self._rule.possible()))

    def _branch(self, network: Network, limits: Limits) -> None:
        ledger = Ledger(network, limits, self.context, None, self.target)

        def bound_of(setting: Bools) -> float:
            bound = self._bound_of(setting) if self._rule.counts(setting) else math.inf
            ledger.compete_with(self)  # type: ignore[arg-type]
            return bound

        state = SearchState(ledger, None)
        tree = Branching(state, bound_of, splits_ranges=False)
        ledger.compete_with(self)  # type: ignore[arg-type]
        while tree.is_open and not (self.closed or self.context.budget.spent):
            tree.take(_ROUND)
            self.prove("settings", ledger.lower_bound)

    def _bound_of(self, setting: Bools) -> float:
        """Return the lower bound of one setting with all contingencies, and keep its solution if that is the best."""
        if (key := setting.tobytes()) not in self._bounds:
            own = self._search_of(setting, self.context.until(_SETTING_SHARE * self.context.budget.remaining))
            own.compete_with(self)
            own.screening.admit(self._troublesome)
            own.run()
            self._bounds[key] = own.lower_bound
            self.dropped += own.dropped
            if own.upper_bound < self.upper_bound:
                self.best = own
                self.offer("AC of a setting", own.solution)
            if own is self.best or not self._troublesome:
                self._troublesome = own.screening.admitted
        return self._bounds[key]
