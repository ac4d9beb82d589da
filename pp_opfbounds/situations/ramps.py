"""Limits on how far a unit's power may move from one step to the next."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.source import Cell, Source
from pp_opfbounds.errors import InputError
from pp_opfbounds.joint.stack import across
from pp_opfbounds.problem.rows import Linear, Rows
from pp_opfbounds.studies.columns import chosen_rows

_POWERS = ("p_mw", "q_mvar", "PG", "QG")
_ROUNDING = 1e-12
"""A ramp is wider by this share, so that converting it to per unit excludes nothing."""
_MET_BY_CONSTANTS = 1e-9
"""A fixed power may miss its ramp by this many MW, which is the rounding of a profile."""


class Ramps:
    """Ramps are rows on the results: an element out of service has no power, and a fixed one has its profile."""

    def __init__(self, net: Source, steps: Sequence[Source], ramps: Any) -> None:
        if not isinstance(ramps := {} if ramps is None else ramps, Mapping):
            raise InputError('ramps must map keys such as ("gen", "p_mw") to a Series of the largest changes.')
        results = {(table.removeprefix("res_"), name): (table, name) for table, name in net.layout.columns}
        results = {key: result for key, result in results.items() if key[1] in _POWERS}
        self._base, parts = net.case.base_mva, []
        self._cells: list[tuple[int, Key, int, float]] = []
        for key, given in ramps.items():
            if key not in results:
                raise InputError(f"ramps: {key!r} cannot be limited. These can: {', '.join(map(repr, results))}.")
            labels = net.layout.labels[results[key][0]]
            largest = _checked(key, given, labels)
            chosen = labels.get_indexer(largest.index)
            powers = [
                across(number, step.meanings.of_column(*results[key])[1][chosen]) for number, step in enumerate(steps)
            ]
            change = Linear.concatenate(powers[1:]) + Linear.concatenate(powers[:-1]) * -1.0
            limit = np.tile(largest.to_numpy(), len(steps) - 1)
            kept = np.flatnonzero((change.term_counts > 0) | (abs(change.constant) > limit + _MET_BY_CONSTANTS))
            change, most = change[kept], (limit[kept] + _ROUNDING * (limit + abs(change.constant))[kept]) / self._base
            change = replace(change, weight=change.weight / self._base, constant=change.constant / self._base)
            parts.append(Rows.within(change, -most, most))
            step, element = np.divmod(kept, max(len(chosen), 1))
            self._cells += zip((step + 1).tolist(), [key] * len(kept), largest.index[element], limit[kept], strict=True)
        self.rows = Rows.concatenate(parts)

    def cell_of(self, row: int, is_upper: bool) -> tuple[int, Cell]:
        step, (element, column), label, value = self._cells[row]
        return step, Cell(element, int(label), f"ramp_{column}", float(value), (1 if is_upper else -1) / self._base)


def _checked(key: Key, given: Any, labels: pd.Index) -> pd.Series:
    """Return the finite ramps. One number holds for all elements."""
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        given = pd.Series(float(given), labels)
    given = pd.Series(given) if isinstance(given, dict) else given
    if not (isinstance(given, pd.Series) and pd.api.types.is_numeric_dtype(given)):
        raise InputError(f"ramps[{key!r}] must be a number, or a Series of numbers by {key[0]}.")
    chosen_rows(labels.to_series(), key, given.index)
    largest = given.astype(float)
    for label, value in largest[~(largest >= 0)].items():
        raise InputError(f"ramps[{key!r}] is {value} for {key[0]} {label}. It must not be negative; inf sets no limit.")
    return largest[np.isfinite(largest)]
