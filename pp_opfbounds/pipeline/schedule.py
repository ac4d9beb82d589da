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
from pp_opfbounds.pipeline.storages import STORAGE_COLUMNS, Storages
from pp_opfbounds.scenarios.scenarios import Scenarios
from pp_opfbounds.scenarios.steps import Step


class Timeline(NamedTuple):
    """A timeline is the labels of a schedule's steps, and what joins those steps."""

    index: pd.Index
    storages: Storages
    ramps: Ramps


class Schedule:
    """It holds the arguments of a schedule, and makes its steps and their timeline."""

    def __init__(
        self, net: Step, profiles: Any, step_hours: Any, efficiency: Any, final_soc_percent: Any, ramps: Any
    ) -> None:
        self._is_timed = step_hours is None
        profiles, self.step_hours = in_order_of_time(profiles, step_hours, net.given.own_profiles)
        self.profiles, self._net = Scenarios(net, profiles, "profiles"), net.given
        self._losses, self._ramps = (efficiency, final_soc_percent), ramps
        if not len(self.profiles):
            raise InputError("The profiles have no row, so there is no step to schedule.")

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

    def steps(self) -> list[Step]:
        steps = []
        for position, label in enumerate(self.profiles.index):
            try:
                steps.append(self.profiles.step(position))
            except InputError as error:
                raise InputError(f"Step {label_text(label)}: {error}") from None
        return steps

    def timeline(self, steps: Sequence[Step]) -> Timeline:
        sources = [step.source for step in steps]
        storages = Storages(self._net, sources, self.step_hours, *self._losses)
        return Timeline(self.profiles.index, storages, Ramps(self._net, sources, self.step_hours, self._ramps))

    def unread(self, storages: Storages) -> dict[Key, pd.Index]:
        """Return the cells of the profiles whose values change nothing."""
        return {
            key: labels.difference(storages.scheduled) if key in SET_POINTS and key[0] == "storage" else labels
            for key, labels in self.profiles.unread().items()
            if key not in (*STORAGE_COLUMNS, *RAMP_COLUMNS)
        }
