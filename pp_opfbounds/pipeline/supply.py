"""Which settings count under `secure=`: those with which no scenario cuts off a bus that another keeps supplied.

Without this rule a setting could meet the limits by letting an outage black out the load behind them.
"""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.adapters.labels import label_text
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Bools
from pp_opfbounds.diagnosis.islands import connected_to
from pp_opfbounds.pipeline.security import Security, rows_of
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.scenarios.steps import Step

_INTACT = -1
"""This position stands for the net itself among the scenarios."""


def can_lose_supply(whole: Source, security: Security) -> bool:
    """Return whether the rule applies to these choices and scenarios. With `radial=True`, every setting loses load."""
    choices = whole.case.choices
    may_cut = (security.branches_out(position) != [] for position in range(len(security)))
    return choices is not None and not choices.is_radial and bool(choices.variants.is_switched.any()) and any(may_cut)


class SupplyRule:
    """It judges settings by their topology alone. Masks of buses go by the user's buses."""

    def __init__(self, step: Step, security: Security, budget: Budget) -> None:
        """A search that outlasts the `budget` raises a `TimeoutError`, since either verdict could then be false."""
        whole = step.source
        assert whole.case.choices is not None
        self._whole, self._choices, self._budget = whole, whole.case.choices, budget
        self._security, self._step = security, step
        choices, variants = self._choices, self._choices.variants
        self._is_link = variants.is_switched & variants.joins
        self._links = np.bincount(variants.option, self._is_link, len(choices))
        self._fewest_changes = choices.best(-choices.changes)
        self._most_closed = choices.best(self._links * (choices.changes.max() + 1) - choices.changes)
        self._rows_out = {_INTACT: np.empty(0, np.intp)}
        """By scenario, the branches that it takes out, if it does no more than that to the topology."""
        to_read = []
        for position in range(len(security)) if can_lose_supply(whole, security) else ():
            if (branches := security.branches_out(position)) is None:
                to_read.append(position)
            elif len(rows := rows_of(whole, branches)):
                self._rows_out[position] = rows
        self._scenarios = [*self._rows_out, *to_read][1:]
        self._required = cache(self._supplied_by_any)
        self._read = cache(self._supplied_as_read)
        self.example = ""
        """What the first setting that was barred loses, such as "scenario line 2 cuts off bus 3"."""

    def counts(self, setting: Bools) -> bool:
        """Return whether the setting keeps supplied, in each scenario, all that any setting does."""
        for position in self._scenarios:
            if (lost := self._lost(setting, position)).any():
                buses = first_few([str(label) for label in self._whole.bus_rows.index[lost]])
                self.example = (
                    self.example or f"scenario {label_text(self._security.index[position])} cuts off bus {buses}"
                )
                return False
        return True

    def mended(self, setting: Bools) -> Bools | None:
        """Return a setting that counts, if possible this one with further branches closed, or None if none does."""
        if self.counts(setting):
            return setting
        for start in (setting, self._fewest_changes):
            if (found := self._closed_until(start, [_INTACT, *self._scenarios], self._required)) is not None:
                return found
        return None

    def possible(self) -> Bools:
        """Return the options less some that cannot count, whatever else is closed.

        Each is tried against the outages next to it, which finds the usual case of branches in series.
        """
        choices, variants, branches = self._choices, self._choices.variants, self._whole.case.branches
        possible, opened = np.ones(len(choices), bool), variants.is_switched & ~variants.joins
        outages_at: dict[int, list[int]] = {}
        for position, rows in self._rows_out.items():
            for bus in branches.ends[:, rows].ravel().tolist():
                outages_at.setdefault(bus, []).append(position)
        for option in np.unique(variants.option[opened]).tolist() if self._scenarios else ():
            self._mind_the_time()
            ends = branches.ends[:, variants.branch[opened & (variants.option == option)]].ravel().tolist()
            near = {position for bus in ends for position in outages_at.get(bus, ())}
            setting = self._with(self._most_closed, option)
            possible[option] = not any(self._lost(setting, position).any() for position in near)
        return possible

    def _lost(self, setting: Bools, position: int) -> Bools:
        return self._required(position) & ~self._supplied(setting, position)

    def _supplied(self, setting: Bools, position: int) -> Bools:
        if position not in self._rows_out:
            return self._read(setting.tobytes(), position)
        variants = self._choices.variants
        is_open = setting[variants.option] & variants.is_switched & ~variants.joins
        without = np.r_[variants.branch[is_open], self._rows_out[position]]
        return connected_to(self._whole, self._choices.slack_buses, without)

    def _supplied_as_read(self, setting: bytes, position: int) -> Bools:
        return self._security.supplied(self._step.with_setting(np.frombuffer(setting, bool)), position)

    def _supplied_by_any(self, position: int) -> Bools:
        """Return the buses that some setting within `max_changes` keeps supplied in a scenario."""
        most = self._supplied(self._most_closed, position)
        if position == _INTACT or self._is_allowed(self._most_closed):
            return most
        known = np.zeros_like(most)
        for bus in np.flatnonzero(most).tolist():
            if not known[bus]:
                wanted = {_INTACT: self._required(_INTACT), position: np.arange(len(most)) == bus}
                if (found := self._closed_until(self._fewest_changes, wanted, wanted.__getitem__)) is not None:
                    known |= self._supplied(found, position)
        return known

    def _closed_until(self, setting: Bools, positions: Iterable[int], wanted: Callable[[int], Bools]) -> Bools | None:
        """Return the setting with further branches closed until these scenarios supply the `wanted` buses, or None.

        Some branch at a dark bus has to close, so a depth-first search over those misses no such setting.
        """
        choices, variants, rows = self._choices, self._choices.variants, self._whole.bus_rows.to_numpy()
        ends = self._whole.case.branches.ends[:, variants.branch]
        waiting = [(setting, np.ones(len(choices), bool), list(positions))]
        while waiting:
            self._mind_the_time()
            setting, is_untried, unmet = waiting.pop()
            if not self._is_allowed(setting):
                continue
            supplies = ((position, self._supplied(setting, position)) for position in unmet)
            short = next(((at, lit) for at, lit in supplies if (wanted(at) & ~lit).any()), None)
            if short is None:
                return setting
            is_lit = np.isin(ends, np.setdiff1d(rows[short[1]], rows[~short[1]])).all(axis=0)
            is_closed = np.isin(variants.branch, variants.branch[self._is_link & setting[variants.option]])
            options = np.unique(variants.option[self._is_link & ~is_closed & ~is_lit & is_untried[variants.option]])
            children = []
            for option in options[np.lexsort((choices.changes[options], -self._links[options]))].tolist():
                is_untried = is_untried & (np.arange(len(choices)) != option)
                is_free = is_untried & (choices.choice != choices.choice[option])
                children.append((self._with(setting, option), is_free, unmet))
            waiting += reversed(children)
        return None

    def _mind_the_time(self) -> None:
        if self._budget.spent:
            raise TimeoutError

    def _is_allowed(self, setting: Bools) -> bool:
        return bool(self._choices.changes[setting].sum() <= self._choices.max_changes)

    def _with(self, setting: Bools, option: int) -> Bools:
        choice = self._choices.choice
        return np.where(choice == choice[option], np.arange(len(choice)) == option, setting)
