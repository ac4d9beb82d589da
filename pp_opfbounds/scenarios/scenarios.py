"""A checked set of scenarios, from which each one's problem is worked out when it is needed.

A scenario is the net edited and read again. The `Shortcut` gives the same case sooner, where it applies.
"""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.editor import Edits, Key, merged
from pp_opfbounds.adapters.magnitudes import LARGEST
from pp_opfbounds.adapters.outages import LIMIT_COLUMNS, OUTAGE_COLUMNS, OutageLimits, is_outage
from pp_opfbounds.adapters.reading import checked_limits, read_edited
from pp_opfbounds.adapters.setting_space import SettingSpace, setting_space_of
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Floats
from pp_opfbounds.diagnosis.islands import is_supplied, unserved_loads
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.identity import Identity
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.rows import Linear
from pp_opfbounds.scenarios.columns import Column, checked_columns
from pp_opfbounds.scenarios.shortcut import Shortcut, Variation
from pp_opfbounds.scenarios.steps import Step

_UNIT_TABLES = ("load", "sgen", "gen", "storage", "poly_cost", "gencost")
"""No edit of these tables changes what a tap or a step does."""
_NO_LOAD = pd.Series(dtype=float)


class Scenarios:
    """It holds the user's checked frames, and makes the problem of each scenario on demand."""

    def __init__(self, net: Step, frames: Any, argument: str = "scenarios", *, has_outages: bool = False) -> None:
        """With `has_outages`, a row that switches something off is an outage. Without, that is planned."""
        self.source, self._has_outages = (source := net.given), has_outages
        self.index, self._columns = checked_columns(source.editor, frames, argument)
        self._decides = net.space is not None
        self._like = net.space if all(column.key[0] in _UNIT_TABLES for column in self._columns) else None
        shortcut = Shortcut(source, self._columns)
        self.shortcut = shortcut if shortcut.applies else None
        self.is_all_supplied = bool(is_supplied(source).all())
        """Whether every bus is supplied in the net as it is, and so in every variation."""
        # Limits that contradict each other are an error, and no reason in every row.
        next(filter(None, map(self.outage_limits, self._may_be_outages)), None)

    def __len__(self) -> int:
        return len(self.index)

    @property
    def columns(self) -> list[Column]:
        return self._columns

    @property
    def keys(self) -> list[Key]:
        return [column.key for column in self._columns]

    def step(self, position: int) -> Step:
        """Return the net with one row's cells."""
        if variation := self.variation(position):
            return VariedStep(self, position, variation)
        return self.read(position)

    def read(self, position: int) -> Step:
        """Return the net with one row's cells, converted anew."""
        source = read_edited(self.source, edits := self.edits(position))
        units = source.case.units
        if (np.abs([units.output_min, units.output_max]) > LARGEST).any():  # a worker could not name the units
            checked_limits(source, Network(source.case))
        return Step(source, edits, self.outage_limits(position), self._space(source, self.changes(position)))

    def variation(self, position: int) -> Variation | None:
        """Return what the shortcut makes of a scenario, or None if that has to be read."""
        return self.shortcut.variation(position) if self.shortcut else None

    def _space(self, source: Source, row: Edits) -> SettingSpace | None:
        return setting_space_of(source, self._like, row) if self._decides else None

    def by_row(self, key: Key) -> Floats:
        """Return all cells of a column, with a row for each scenario."""
        editor = self.source.editor
        present = editor.present(key)
        table = np.tile(present.to_numpy(float), (len(self), 1))
        for own, cells, values in self._columns:
            if editor.own_name(own) == key:
                places = present.index.get_indexer(cells.index)
                table[:, places] = np.where(np.isnan(values), table[:, places], values)
        return table

    def result_terms(self, steps: Sequence[Step], key: Key) -> list[Linear]:
        """Return a result column in the terms of each of the first steps. Those from the shortcut share the net's."""
        labels, own = self.source.result_terms.of_column(*key)
        fixed, column = labels[(own.term_counts == 0) | (own.constant != 0)], (key[0].removeprefix("res_"), key[1])
        is_same = not any(each.key == column and each.present.index.isin(fixed).any() for each in self._columns)
        return [own if step.demand and is_same else step.source.result_terms.of_column(*key)[1] for step in steps]

    def values(self, position: int) -> dict[Key, pd.Series]:
        """Return all cells of a scenario, also those that it leaves as they are."""
        return {
            key: pd.Series(values[position], present.index, float).dropna() for key, present, values in self._columns
        }

    def changes(self, position: int) -> Edits:
        """Return the cells in which a scenario differs from the net."""
        return {column.key: column.changes(column.values[position]) for column in self._columns}

    def edits(self, position: int) -> Edits:
        """Return a scenario's changes and, if it is an outage, the limits that hold then."""
        limits = self.outage_limits(position)
        return merged(self.changes(position), limits.edits if limits else {})

    def outage_limits(self, position: int) -> OutageLimits | None:
        """Return the limits that hold in a scenario if it is an outage, and else None."""
        if position in self._may_be_outages and is_outage(self.source.editor, changes := self.changes(position)):
            return self.limits_after(changes)
        return None

    @cached_property
    def _may_be_outages(self) -> range:
        return range(len(self) if self._has_outages and not self.shortcut else 0)

    def limits_after(self, edits: Edits) -> OutageLimits:
        """Return the limits after an outage in the net with these edits."""
        if any(len(values) for key, values in edits.items() if key in LIMIT_COLUMNS):
            return OutageLimits(self.source.editor, edits)
        return self._own_limits

    @cached_property
    def _own_limits(self) -> OutageLimits:
        return OutageLimits(self.source.editor, {})

    def differ(self, edits: Edits, others: Edits) -> bool:
        """Return whether the net states different problems with these two sets of edits, or refuses either."""

        def stated(edits: Edits) -> list[object]:
            source = read_edited(self.source, edits) if edits else self.source
            space = self._space(source, edits)
            return [_statement(each) for each in (source, *([space.whole] if space else []))]

        try:
            return stated(edits) != stated(others)
        except Exception:  # then they were read
            return True

    def unread(self) -> dict[Key, pd.Index]:
        """Return the cells whose values change nothing.

        Without the shortcut, only whole columns are found, by trial.
        """
        if self.shortcut:
            return self.shortcut.unread
        idle = (
            column
            for column in self._columns
            if len(self) and column.key not in OUTAGE_COLUMNS and self._is_idle(column)
        )
        return {column.key: column.present.index for column in idle}

    def _is_idle(self, column: Column) -> bool:
        probe = {column.key: column.changes(column.furthest())}
        others = {key: values for key, values in self.changes(0).items() if key != column.key}
        return not (probe[column.key].empty or any(self.differ(rest | probe, rest) for rest in ({}, others)))

    def effects(self) -> list[Any]:
        """Return all that decides what the cells do to the net's case. With `digest`, that fixes each scenario."""
        return [*(self.shortcut.effects() if self.shortcut else self.source.editor.inputs())]

    def extremes(self) -> list[Edits]:
        """Return the least value of every cell, and the largest."""
        return [
            {
                key: pd.Series(end.reduce(values), present.index, float).dropna()
                for key, present, values in self._columns
            }
            for end in (np.fmin, np.fmax)
        ]

    def digest(self) -> str:
        """Return a hash of the frames' labels and values. Checkpoints hold it."""
        digest = hashlib.sha256()
        for (element, column), present, values in self._columns:
            digest.update(f"{element},{column},{','.join(map(str, present.index))};".encode())
            for row in values:
                digest.update(row.astype("<f8").tobytes())
        for label in self.index:
            digest.update(f"{label};".encode())
        return digest.hexdigest()


def _statement(source: Source) -> object:
    """Return all that a source's problem consists of. Where its taps rest also depends on the plants' first Q."""
    taps = source.tap_controllers
    return Identity.of(source.case, *(source.plant_dynamics if taps else ())).digest, [*taps]


class VariedStep(Step):
    """This step has its case from the shortcut. All else is worked out only if it is needed."""

    def __init__(self, scenarios: Scenarios, position: int, variation: Variation) -> None:
        self._scenarios, self._position = scenarios, position
        self.variation, self.demand = variation, variation.demand

    @cached_property
    def case(self) -> Case:
        return self.variation.of(self._scenarios.source.case)

    @cached_property
    def cells(self) -> dict[Key, pd.Series]:  # type: ignore[override]
        return dict(self._scenarios.edits(self._position))

    @cached_property
    def given(self) -> Source:  # type: ignore[override]
        return self._scenarios.source.edited(self.cells, self.case)

    @cached_property
    def unserved(self) -> pd.Series:
        return _NO_LOAD if self._scenarios.is_all_supplied else unserved_loads(self.source)
