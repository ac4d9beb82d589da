"""A checked set of scenarios, from which each one's problem is worked out when it is needed.

A scenario is the net edited and read again. The `Shortcut` gives the same case sooner, where it applies.
"""

import hashlib
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.ac.elastic import Freedom
from pp_opfbounds.adapters.decided import Decided, decided_of
from pp_opfbounds.adapters.editor import Edits, Key, merged
from pp_opfbounds.adapters.magnitudes import LARGEST
from pp_opfbounds.adapters.outages import LIMIT_COLUMNS, OUTAGE_COLUMNS, OutageLimits, is_outage
from pp_opfbounds.adapters.reading import checked_limits, read_edited
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.problem.identity import Identity
from pp_opfbounds.problem.network import Network
from pp_opfbounds.results.conflicts import freedom_of
from pp_opfbounds.results.islands import cut_off_islands, is_supplied
from pp_opfbounds.studies.columns import Column, checked_columns
from pp_opfbounds.studies.shortcut import Shortcut, Variation
from pp_opfbounds.studies.tasks import Scenario

_UNIT_TABLES = ("load", "sgen", "gen", "storage", "poly_cost", "gencost")
"""No edit of these tables changes what a tap or a step does."""


class Scenarios:
    """It holds the user's checked frames, and makes the problem of each scenario on demand."""

    def __init__(self, source: Source, frames: Any, argument: str = "scenarios", *, has_outages: bool = False) -> None:
        """With `has_outages`, a row that switches something off is an outage. Without, that is planned."""
        self.source, self._has_outages = source, has_outages
        self.index, self._columns = checked_columns(source.editor, frames, argument)
        decided = decided_of(source)  # a wrong argument is an error, and no reason in every row
        self._like = decided if all(column.key[0] in _UNIT_TABLES for column in self._columns) else None
        shortcut = Shortcut(source, self._columns)
        self.shortcut = shortcut if shortcut.applies else None
        self.is_all_supplied = bool(is_supplied(source).all())
        """Whether every bus is supplied in the net as it is, and so in every variation."""
        self._under_way: dict[int, Source | Decided] = {}
        self._freedom: Freedom | None = None
        """What a remedy may change in a variation, which is the same in all of them."""
        # Limits that contradict each other are an error too, and no reason in every row.
        next(filter(None, map(self.outage_limits, self._may_be_outages)), None)

    def __len__(self) -> int:
        return len(self.index)

    def hand_out(self, position: int) -> Scenario:
        """Return a scenario as a worker's task. If it had to be read, its source is kept until `take_back`."""
        if variation := self.variation(position):
            self._freedom = self._freedom or freedom_of(self.varied_source(position))
            return Scenario(position, variation, self._freedom)
        try:
            source = self._under_way.get(position) or self.decided(plain := self._read(position)) or plain
        except Exception as error:  # one scenario must not end a study of thousands
            return Scenario(position, f"{type(error).__name__}: {error}")
        self._under_way[position] = source
        if isinstance(source, Decided):
            return Scenario(position, source.whole.case)
        is_hopeless = any(island.is_dead for island in cut_off_islands(source))
        return Scenario(position, source.case, None if is_hopeless else freedom_of(source))

    def _read(self, position: int) -> Source:
        source = read_edited(self.source, self.edits(position))
        units = source.case.units
        if (np.abs([units.output_min, units.output_max]) > LARGEST).any():  # a worker could not name the units
            checked_limits(source, Network(source.case))
        return source

    def take_back(self, position: int) -> Source | Decided | None:
        """Return and forget the source of a scenario that was handed out. A variation or a refused one has none."""
        return self._under_way.pop(position, None)

    def source_of(self, position: int) -> Source:
        return self.varied_source(position) if self.variation(position) else self._read(position)

    def variation(self, position: int) -> Variation | None:
        """Return what the shortcut makes of a scenario, or None if that has to be read."""
        return self.shortcut.variation(position) if self.shortcut else None

    def decided(self, source: Source) -> Decided | None:
        return decided_of(source, self._like, is_scenario=True)

    def varied_source(self, position: int) -> Source:
        """Return the source of a variation, without converting the net again."""
        variation = self.variation(position)
        assert variation is not None
        return self.source.edited(self.edits(position), variation.of(self.source.case))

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

    def has_other_limits(self) -> bool:
        """Return whether the limits after an outage make any scenario another problem than its cells alone do."""
        return any(
            limits and limits.edits and self.differ(self.changes(position), self.edits(position))
            for position, limits in enumerate(map(self.outage_limits, self._may_be_outages))
        )

    def differ(self, edits: Edits, others: Edits) -> bool:
        """Return whether the net states different problems with these two sets of edits, or refuses either."""

        def digest(edits: Edits) -> str:
            source = read_edited(self.source, edits) if edits else self.source
            return Identity.of(source.case, *([decided.whole.case] if (decided := self.decided(source)) else [])).digest

        try:
            return digest(edits) != digest(others)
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

    def identity(self, *further: Any) -> Identity:
        """Return the identity of the net's problem, and of how its cells act. With `digest`, it fixes each scenario."""
        effects = self.shortcut.effects() if self.shortcut else self.source.editor.inputs()
        return Identity.of(self.source.case, *effects, *further)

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
