"""A net over the rows of its profiles, and what joins those steps."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.idle_profiles import SET_POINTS
from pp_opfbounds.adapters.labels import label_text
from pp_opfbounds.errors import InputError
from pp_opfbounds.pipeline.ramps import RAMP_COLUMNS, Ramps
from pp_opfbounds.pipeline.step_length import in_order_of_time
from pp_opfbounds.pipeline.step_terms import StepTerms
from pp_opfbounds.pipeline.storages import STORAGE_COLUMNS, Storages
from pp_opfbounds.pipeline.switching_costs import switching_costs
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.scenarios.scenarios import Scenarios
from pp_opfbounds.scenarios.steps import Step

_MOST_SIZE, _MOST_CONVERTED, _OVERHEAD = 30_000_000, 3_000_000, 100
"""Steps may have this many buses and units in all, each counting for some more, which takes about 20 GB."""
_MOST_STACKED = 400_000
"""IPOPT takes about as much for this many buses."""
_ALWAYS_READ = 50
_AFTER_READING = 0.5
"""Joining the steps takes this share of the time that reading them took."""


class Timeline(NamedTuple):
    """A timeline is the labels of a schedule's steps, and what joins those steps."""

    index: pd.Index
    storages: Storages
    ramps: Ramps
    terms: StepTerms | None
    """None if there was no time to read all steps."""


class Schedule:
    """It holds the arguments of a schedule, and makes its steps and their timeline."""

    def __init__(
        self, net: Step, profiles: Any, step_hours: Any, efficiency: Any, final_soc_percent: Any, ramps: Any
    ) -> None:
        self._is_timed = step_hours is None
        profiles, self.step_hours = in_order_of_time(profiles, step_hours, net.given.own_profiles)
        self.profiles, self._net = Scenarios(net, profiles, "profiles"), net.given
        self._whole = net
        self._losses, self._ramps = (efficiency, final_soc_percent), ramps
        if not len(self.profiles):
            raise InputError("The profiles have no row, so there is no step to schedule.")
        question = self._net.question
        if question.over_steps and question.over_steps.layout:
            question.over_steps.layout.require_same_steps(self.profiles.index)
        if ("storage", "in_service") in question.decided_keys:
            raise InputError("decide: a storage cannot be switched in a schedule. Make it controllable instead.")

    @property
    def description(self) -> str:
        return f"over {len(self.profiles)} step{'s' * (len(self.profiles) > 1)} of {self.step_hours:g} h"

    @property
    def notes(self) -> list[str]:
        """A note if the last hour has only its first step, as `resample` leaves hourly rows."""
        count, hours = len(self.profiles), self.step_hours
        is_cut = hours < 1 and count > 1 and math.isclose((count - 1) * hours, round((count - 1) * hours))
        return [f"The {count} steps cover {count * hours:g} h. The last hour has one step only."] * (
            is_cut and self._is_timed
        )

    def steps(self, budget: Budget) -> list[Step]:
        """Return the steps, or as many as could be read in time."""
        steps, budget = list[Step](), budget.with_grace()
        for position, label in enumerate(self.profiles.index):
            try:
                steps.append(self.profiles.step(position))
            except InputError as error:
                raise InputError(f"Step {label_text(label)}: {error}") from None
            if budget.remaining < _AFTER_READING * budget.elapsed and position >= _ALWAYS_READ:
                break
        return steps

    def refuse_size(self, is_stacked: bool) -> None:
        """Raise if the steps would not fit into memory. With `is_stacked`, IPOPT may have to solve all at once."""
        case, count = self._net.case, len(self.profiles)
        size = len(case.buses) + len(case.units) + _OVERHEAD
        limits = {"": _MOST_SIZE // size}
        limits |= {} if self.profiles.shortcut else {" if each has to be converted": _MOST_CONVERTED // size}
        limits |= {" with secure=, decide= or a tap controller": _MOST_STACKED // len(case.buses)} if is_stacked else {}
        if count > limits[which := min(limits, key=limits.__getitem__)]:
            raise InputError(
                f"A schedule of {count:,} steps of {len(case.buses):,} buses is too large for memory. "
                f"The limit is {limits[which]:,} such steps{which}. Split it, or make the steps longer."
            )

    def timeline(self, steps: Sequence[Step]) -> Timeline:
        profiles, hours = self.profiles, self.step_hours
        storages, ramps = Storages(profiles, steps, hours, *self._losses), Ramps(profiles, steps, hours, self._ramps)
        is_read = len(steps) == len(profiles)
        terms = (
            StepTerms(self._whole, steps, profiles.index, hours, storages, switching_costs(profiles))
            if is_read
            else None
        )
        return Timeline(profiles.index, storages, ramps, terms)

    def unread(self, storages: Storages) -> dict[Key, pd.Index]:
        """Return the cells of the profiles whose values change nothing."""
        timed = self._net.question.over_steps
        return {
            key: labels.difference(storages.scheduled) if key in SET_POINTS and key[0] == "storage" else labels
            for key, labels in self.profiles.unread().items()
            if key not in (*STORAGE_COLUMNS, *RAMP_COLUMNS) and not (timed and timed.depends_on(key))
        }
