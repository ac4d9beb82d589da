"""The solution of a schedule, step by step, in the user's tables."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_opfbounds.ac.check import Solution, linear_values
from pp_opfbounds.adapters.editor import Key, merged
from pp_opfbounds.adapters.labels import label_at
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.pipeline.outcome import Outcome
from pp_opfbounds.pipeline.outputs import Outputs, output_keys
from pp_opfbounds.pipeline.storages import CHARGE, POWER

_PLOTTED = "res_ext_grid", "res_gen", "res_sgen", "res_load", "gen"


class StepOutputs(NamedTuple):
    """The outputs of a schedule. A storage's charge is in no step's own result tables."""

    keys: list[Key]
    of_tables: Outputs

    @classmethod
    def of(cls, net: Source, given: Any) -> "StepOutputs":
        keys = output_keys(given)
        return cls(keys, Outputs(net, [key for key in keys if not (key == CHARGE and POWER in net.layout.columns)]))


class ScheduleResults:
    """It reads a schedule's outcome step by step."""

    def __init__(self, outcome: Outcome) -> None:
        problem, self.solutions = outcome.problem, outcome.solutions
        assert problem.schedule is not None
        assert problem.timeline is not None
        self._net, self._profiles, self._steps = problem.source, problem.schedule.profiles, problem.steps
        self._storages, self.soc_percent = problem.timeline.storages, np.empty((0, 0))
        self.notes = [*self._storages.input_notes, *problem.schedule.notes]
        if self.solutions:
            power = self._values(POWER) if len(self._storages.labels) else np.empty((len(self._steps), 0))
            self.soc_percent = self._storages.soc_percent(outcome.result.solution.scalars, power)
            self.notes = [*self._storages.notes(self.soc_percent), *self.notes]

    def table(self, wanted: StepOutputs) -> pd.DataFrame:
        """Return each step's cost, its lost load and its outputs."""
        keys, outputs = wanted
        charges = [f"{'.'.join(CHARGE)}.{label}" for label in self._storages.labels] * (CHARGE in keys)
        names = ["cost", "unserved_mw", *outputs.names, *charges]
        values = np.full((len(self._profiles), len(names)), np.nan)
        values[: len(self._steps), 1] = [step.unserved.sum() if len(step.unserved) else 0.0 for step in self._steps]
        for row, (step, own) in enumerate(zip(self._steps, self.solutions, strict=False)):
            values[row, 0], values[row, 2:] = (
                self._net.question.sense.turned(own.cost),
                np.r_[outputs.of(step, own), self.soc_percent[row, : len(charges)]],
            )
        order = {".".join(key): place for place, key in enumerate(keys)}
        frame = pd.DataFrame(values, self._profiles.index, names)
        return frame[sorted(names, key=lambda name: order.get(name.rpartition(".")[0], -1))]

    def _values(self, key: Key) -> Floats:
        """Return a result column with a row for each step."""
        rows = []
        for step, own, terms in zip(
            self._steps, self.solutions, self._profiles.result_terms(self._steps, key), strict=True
        ):
            values = linear_values(step.case, own.point, terms)
            if np.isinf(values).any():  # a load that varies with the square of its voltage
                values = step.source.result_tables(own.point)[key[0]][key[1]].to_numpy()
            rows.append(values)
        return np.array(rows)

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
        edits = merged(self._profiles.values(int(position)), self._steps[int(position)].chosen)
        source = self._net.with_setting(edits)
        if len(self._storages.labels):
            source.further_results = {CHARGE: pd.Series(self.soc_percent[position], self._storages.labels)}
        return source, self.solutions[position]

    def over_time(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        index, layout, powers = self._profiles.index, self._net.layout, dict[str, Floats]()
        for key in layout.columns:
            if key[0] in _PLOTTED and key[1] in ("p_mw", "PG") and len(layout.labels[key[0]]):
                values, element = self._values(key), key[0].removeprefix("res_")
                names = [self._net.title_of(element, label) for label in layout.labels[key[0]]]
                powers |= dict(zip(names, values.T, strict=True)) if element == "gen" else {element: values.sum(axis=1)}
        names = [self._net.title_of("storage", label) for label in self._storages.labels]
        if names:
            powers["storage (charging)"] = self._values(POWER).sum(axis=1)
        charges = pd.DataFrame(np.vstack([self._storages.start_percent, self.soc_percent]), columns=names)
        return pd.DataFrame(powers, index), charges.dropna(axis=1)
