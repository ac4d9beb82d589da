"""Limits on how far a unit's power may move from one step to the next."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.source import Cell
from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.joint.stack import across
from pp_opfbounds.problem.rows import Linear, Rows
from pp_opfbounds.questions.posing import refuse_nonlinear
from pp_opfbounds.scenarios.columns import chosen_rows
from pp_opfbounds.scenarios.scenarios import Scenarios
from pp_opfbounds.scenarios.steps import Step

_CASE_POWER = "gen", "PG"
_PER_HOUR = {"RAMP_10": 6.0, "RAMP_30": 2.0}
"""These columns of a case are MW in 10 and in 30 minutes. 0 is no limit, and the later one wins."""
RAMP_COLUMNS = [("gen", column) for column in _PER_HOUR]
_POWERS = ("p_mw", "q_mvar", "PG", "QG")
_ROUNDING = 1e-12
"""A ramp is wider by this share, so that converting it to per unit excludes nothing."""
_MET_BY_CONSTANTS = 1e-9
"""A fixed power may miss its ramp by this many MW, which is the rounding of a profile."""


class _Cells(NamedTuple):
    """The cells that limit a power, with a row for each step after the first and a column for each element."""

    name: np.ndarray
    value: Floats
    scale: Floats
    """The MW or Mvar per step that each unit of the value allows."""

    @classmethod
    def unlimited(cls, shape: tuple[int, int], name: str) -> "_Cells":
        return cls(np.full(shape, name, object), np.full(shape, np.inf), np.ones(shape))


class Ramps:
    """Ramps are rows on the results: an element out of service has no power, and a fixed one has its profile."""

    def __init__(self, profiles: Scenarios, steps: Sequence[Step], step_hours: float, ramps: Any) -> None:
        net = profiles.source
        if not isinstance(ramps := {} if ramps is None else ramps, Mapping):
            raise InputError('ramps must map keys such as ("gen", "p_mw") to a Series of the largest changes.')
        results = {(table.removeprefix("res_"), name): (table, name) for table, name in net.layout.columns}
        results = {key: result for key, result in results.items() if key[1] in _POWERS}
        for key in ramps:
            if key not in results:
                raise InputError(f"ramps: {key!r} cannot be limited. These can: {', '.join(map(repr, results))}.")
        base, parts = net.case.base_mva, []
        self._cells: list[tuple[int, Cell]] = []
        for key in dict.fromkeys([*ramps, *results.keys() & {_CASE_POWER}]):
            labels = net.layout.labels[results[key][0]]
            cells = _Cells.unlimited((len(steps) - 1, len(labels)), f"ramp_{key[1]}")
            given = checked_moves("ramps", key, ramps.get(key, pd.Series(index=labels[:0], dtype=float)), labels)
            cells.value[:, labels.get_indexer(given.index)] = given.to_numpy()
            if key == _CASE_POWER:
                _fill_from_case(cells, profiles, step_hours, ~labels.isin(given.index))
            if not len(chosen := np.flatnonzero(np.isfinite(cells.value).any(axis=0))):
                continue
            result_terms = profiles.result_terms(steps, results[key])
            for meaning in set(result_terms):
                refuse_nonlinear(results[key], labels, meaning, labels[chosen])
            powers = [across(number, meaning[chosen]) for number, meaning in enumerate(result_terms)]
            change = Linear.concatenate(powers[1:]) + Linear.concatenate(powers[:-1]) * -1.0
            name, value, scale = (each[:, chosen].ravel() for each in cells)
            limit = value * scale
            is_at_stake = (change.term_counts > 0) | (abs(change.constant) > limit + _MET_BY_CONSTANTS)
            kept = np.flatnonzero(is_at_stake & np.isfinite(limit))
            change, most = change[kept], (limit + _ROUNDING * (limit + abs(change.constant)))[kept] / base
            change = replace(change, weight=change.weight / base, constant=change.constant / base)
            parts.append(Rows.within(change, -most, most))
            elements = np.tile(labels[chosen], len(steps) - 1).tolist()
            self._cells += [
                (k // len(chosen) + 1, Cell(key[0], elements[k], name[k], float(value[k]), float(scale[k]) / base))
                for k in kept.tolist()
            ]
        self.rows = Rows.concatenate(parts)

    def cell_of(self, row: int, is_upper: bool) -> tuple[int, Cell]:
        step, cell = self._cells[row]
        return step, cell if is_upper else cell._replace(scale=-cell.scale)


def _fill_from_case(cells: _Cells, profiles: Scenarios, step_hours: float, is_read: Bools) -> None:
    """Enter the ramps that a MATPOWER case states, as MOST scales RAMP_30 to the length of a step."""
    count = len(cells.value) + 1
    is_on = profiles.by_row(("gen", "GEN_STATUS"))[:count] > 0
    rows = pd.RangeIndex(1, len(is_read) + 1)
    counts = is_read & (is_on.any(axis=0) | profiles.source.question.is_decided(("gen", "GEN_STATUS"), rows))
    for column, per_hour in _PER_HOUR.items():
        stated = profiles.by_row(("gen", column))[1:count]
        for step, row in np.argwhere(counts & (stated < 0)).tolist():
            name = profiles.source.name_element("gen", row + 1)
            raise InputError(f"{name} has a negative ramp: {column} = {stated[step, row]:g}. 0 sets no limit.")
        has = counts & (stated > 0)
        cells.name[has], cells.value[has], cells.scale[has] = column, stated[has], per_hour * step_hours


def checked_moves(argument: str, key: Key, given: Any, labels: pd.Index) -> pd.Series:
    """Return the largest changes that an entry of this argument allows, by label. One number holds for all elements."""
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        given = pd.Series(float(given), labels)
    given, name = pd.Series(given) if isinstance(given, dict) else given, f"{argument}[{key!r}]"
    if not (isinstance(given, pd.Series) and pd.api.types.is_numeric_dtype(given)):
        raise InputError(f"{name} must be a number, or a Series of numbers by {key[0]}.")
    largest = given.astype(float).set_axis(chosen_rows(labels.to_series(), key, given.index).index)
    for label, value in largest[~(largest >= 0)].items():
        raise InputError(f"{name} is {value} for {key[0]} {label}. It must not be negative; inf sets no limit.")
    return largest
