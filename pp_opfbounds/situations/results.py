"""The solution of a schedule, step by step, in the user's tables."""

from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.ac.check import Solution, linear_values
from pp_opfbounds.adapters.editor import Edits, Key, merged
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.joint.problem import JointSolution
from pp_opfbounds.results.findings import StepResults
from pp_opfbounds.results.labels import label_at
from pp_opfbounds.situations.situations import Situations
from pp_opfbounds.situations.storages import CHARGE, POWER
from pp_opfbounds.studies.scenarios import Scenarios

_PLOTTED = "res_ext_grid", "res_gen", "res_sgen", "res_load", "gen"


class ScheduleResults(StepResults):
    """It holds a schedule's solution and no search, so that a certificate can be kept and pickled."""

    def __init__(
        self,
        net: Source,
        profiles: Scenarios,
        situations: Situations,
        solution: JointSolution | None,
        decided: list[Edits],
    ) -> None:
        assert situations.timeline is not None
        self._net, self._profiles, self._decided = net, profiles, decided
        self._sources, self._storages = [step.source for step in situations.steps], situations.timeline.storages
        self.solutions = solution.solutions[: len(profiles)] if solution else []
        self.soc_percent = np.empty((0, 0))
        if solution:
            power = self._values(POWER) if len(self._storages.labels) else np.empty((len(profiles), 0))
            self.soc_percent = self._storages.soc_percent(solution.scalars, power)
        self.notes = self._storages.notes(self.soc_percent) if solution else []

    def _values(self, key: Key) -> Floats:
        """Return a result column with a row for each step."""
        pairs = zip(self._sources, self.solutions, strict=True)
        return np.array(
            [linear_values(source.case, own.point, source.meanings.of_column(*key)[1]) for source, own in pairs]
        )

    def of_step(self, label: Any) -> tuple[Source, Solution]:
        index = self._profiles.index
        try:
            position = None if label is None else index.get_loc(label)
        except (KeyError, TypeError, pd.errors.InvalidIndexError):
            position = None
        if position is not None and not index.is_unique and not isinstance(position, int | np.integer):
            raise InputError(f"step={label!r} names several steps. Give the profiles an index without duplicates.")
        if not isinstance(position, int | np.integer):
            raise InputError(
                f"step= must be one label of the profiles' index, such as {label_at(index, 0)!r}, not {label!r}."
            )
        edits = merged(self._profiles.values(int(position)), self._decided[position])
        source = self._net.with_setting(edits)
        if len(self._storages.labels):
            source.further_results = {CHARGE: pd.Series(self.soc_percent[position], self._storages.labels)}
        return source, self.solutions[position]

    def over_time(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        index, layout, powers = self._profiles.index, self._net.layout, dict[str, Floats]()
        for key in layout.columns:
            if key[0] in _PLOTTED and key[1] in ("p_mw", "PG") and len(layout.labels[key[0]]):
                values, element = self._values(key), key[0].removeprefix("res_")
                names = [self._net.name_element(element, label) for label in layout.labels[key[0]]]
                powers |= dict(zip(names, values.T, strict=True)) if element == "gen" else {element: values.sum(axis=1)}
        names = [f"storage {label}" for label in self._storages.labels]
        if names:
            powers["storage (charging)"] = self._values(POWER).sum(axis=1)
        charges = pd.DataFrame(np.vstack([self._storages.start_percent, self.soc_percent]), columns=names)
        return pd.DataFrame(powers, index), charges.dropna(axis=1)
