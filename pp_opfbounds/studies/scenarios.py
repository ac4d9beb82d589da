"""A checked set of scenarios, from which each one's demand is worked out when its turn comes."""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.identity import Identity
from pp_opfbounds.problem.propagation import stated_demand
from pp_opfbounds.rounding import Interval
from pp_opfbounds.studies.cells import Cells, finite_values


class Scenario(NamedTuple):
    position: int
    demand: Interval
    fixed_cost: Interval
    """What the scenario's fixed generators cost beyond the case's. Their change of power is in `demand`."""


class Scenarios:
    def __init__(self, source: Source, frames: Any) -> None:
        if not isinstance(frames, Mapping) or not all(isinstance(f, pd.DataFrame) for f in frames.values()):
            raise InputError('scenarios must map keys such as ("load", "p_mw") to DataFrames with a row per scenario.')
        # SimBench lists empty frames for the kinds of element that a net lacks.
        frames = {key: frame for key, frame in frames.items() if frame.shape[1]}
        if not frames:
            raise InputError("The scenarios set no element.")
        demands, (first_key, first) = source.demands(), next(iter(frames.items()))
        self.index: pd.Index = first.index
        self._source, self._stated = source, stated_demand(source.case)
        self._columns: list[tuple[Cells, Floats]] = []
        for key, frame in frames.items():
            cells = Cells(source, demands, key, frame.columns)
            if len(frame) != len(first):
                raise InputError(f"{key!r} has {len(frame)} rows, but {first_key!r} has {len(first)}.")
            if not frame.index.equals(first.index):
                raise InputError(f"{key!r} and {first_key!r} do not have the same index of scenarios.")
            self._columns.append((cells, finite_values(frame, key)))
        self._columns.sort(key=lambda column: (column[0].element, column[0].column))
        for cells, _ in self._columns:
            cells.warn_of_unread()
        self._generators = [
            (cells, values, self._units_of(cells)) for cells, values in self._columns if cells.element == "gen"
        ]

    def _units_of(self, cells: Cells) -> Ints:
        rows = {self._source.label_unit(row)[:2]: row for row in range(len(self._source.case.units))}
        return np.array([rows["gen", index] for index in cells.index[cells.factor != 0]], np.intp)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, position: int) -> Scenario:
        changes = (cells.demand_change(values[position], values[position]) for cells, values in self._columns)
        return Scenario(position, sum(changes, self._stated), self._fixed_cost(position))

    def _fixed_cost(self, position: int) -> Interval:
        """runopp leaves a fixed gen a narrow range. The change of its cost is extreme at one of that range's ends."""
        case, total = self._source.case, Interval.of(0.0)
        for cells, values, units in self._generators:
            stated = np.zeros((2, 2 * len(case.units)))
            stated[:, units] = case.units.output_min[units], case.units.output_max[units]
            moved = stated.copy()
            moved[:, units] -= cells.change(values[position])[cells.factor != 0]
            before, after = (np.array([case.costs.per_output(end)[units] for end in ends]) for ends in (stated, moved))
            rounding = Interval.around_zero(1e-12 * (np.abs(before) + np.abs(after)).sum())
            total += Interval((after - before).min(axis=0).sum(), (after - before).max(axis=0).sum()) + rounding
        return total

    def demand_range(self) -> Interval:
        """Holds the demand of every scenario."""
        changes = (cells.demand_change(values.min(axis=0), values.max(axis=0)) for cells, values in self._columns)
        return sum(changes, self._stated)

    def identity(self) -> Identity:
        """Of the case and of how the scenarios change it. With `digest`, that settles each one's problem."""
        effects = (array for cells, _ in self._columns for array in cells.effect)
        return Identity.of(self._source.case, *effects, *(units for _, _, units in self._generators))

    def digest(self) -> str:
        digest = hashlib.sha256()
        for cells, values in self._columns:
            digest.update(f"{cells.element},{cells.column},{','.join(map(str, cells.index))};".encode())
            for row in values:
                digest.update(row.astype("<f8").tobytes())
        for label in self.index:
            digest.update(f"{label};".encode())
        return digest.hexdigest()
