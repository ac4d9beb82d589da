"""The user's frames of scenarios, checked."""

import datetime
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.adviser import Adviser, first_few
from pp_opfbounds.adapters.editor import Editor, Key
from pp_opfbounds.adapters.idle_profiles import idle_profiles
from pp_opfbounds.adapters.labels import label_at
from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.scenarios.timestamps import are_same_times

_NEED_A_NUMBER = ("p_mw", "q_mvar", "PD", "QD")
_COST_TABLES = ("poly_cost", "pwl_cost")
_TRUTH = {"true": 1.0, "false": 0.0}
_ONE_HEADER = "A frame needs one header row, with the elements' indices, and its times in the index (index_col=0)."


class Column(NamedTuple):
    """Some elements' cells of one column."""

    key: Key
    present: pd.Series
    values: np.ndarray
    """The values, with a row per scenario. Flags stay bytes, since outages have a row and a column per branch."""

    def changes(self, row: np.ndarray) -> pd.Series:
        """Return the cells in which a row differs from the net."""
        differs = (row != self.present.to_numpy()) & ~np.isnan(row)
        return pd.Series(row[differs].astype(float), self.present.index[differs])

    def furthest(self) -> Floats:
        """Return, for each cell, an extreme of its values that is not the present one, if there is any."""
        lowest, highest = np.fmin.reduce(self.values), np.fmax.reduce(self.values)
        return np.array(np.where(highest != self.present.to_numpy(), highest, lowest), float)


def checked_columns(editor: Editor, frames: Any, argument: str) -> tuple[pd.Index, list[Column]]:
    """Return the scenarios' index, and their columns in the order of the keys.

    Errors call the frames `argument`. The "profiles" of a schedule may hold set points for the storages that it
    schedules, as SimBench's do.
    """
    if not isinstance(frames, Mapping):
        raise InputError(
            f'{argument} must map keys such as ("load", "p_mw") to DataFrames, but is of type {type(frames).__name__}.'
        )
    for key, frame in frames.items():
        if not isinstance(frame, pd.DataFrame):
            cure = " For one element, use series.to_frame(element_index)." * isinstance(frame, pd.Series)
            raise InputError(
                f"{argument}[{key!r}] must be a DataFrame with a column per element, "
                f"but is of type {type(frame).__name__}.{cure}"
            )
        if not frame.shape[1] and (separator := re.search(r"[;\t]", str(frame.index.name))):
            raise InputError(f"{argument}[{key!r}] has no columns. Read its file with sep={separator[0]!r}.")
    # SimBench lists empty frames for the kinds of element that a net lacks.
    frames = {key: frame for key, frame in frames.items() if frame.shape[1]}
    if not frames:
        raise InputError(f"The {argument} set no element.")
    first_key, first = next(iter(frames.items()))
    columns: dict[Key, Column] = {}
    for key, frame in frames.items():
        if not is_key(key):
            raise InputError(f'{key!r} cannot be varied: a key is a table and a column, such as ("load", "p_mw").')
        present = chosen_rows(editor.present(key), key, frame.columns)
        if len(frame) != len(first):
            raise InputError(f"{key!r} has {len(frame)} rows, but {first_key!r} has {len(first)}.")
        if len(frame) and not (frame.index.equals(first.index) or are_same_times(frame.index, first.index)):
            row = next((k for k, label in enumerate(frame.index) if label != first.index[k]), 0)
            own, other = (each.index[[row]].tolist()[0] for each in (frame, first))
            raise InputError(
                f"{key!r} and {first_key!r} do not have the same index: row {row} is {own!r} in the first, "
                f"and {other!r} in the second. Give them one index, for example with set_axis."
            )
        if same := columns.get(editor.own_name(key)):
            raise InputError(f"{key!r} and {same.key!r} are the same column. Give one of them.")
        columns[editor.own_name(key)] = Column(key, present, _values(frame, key, present, editor.is_flag(key)))
    profiles = {
        key: pd.DataFrame(values, columns=present.index)
        for key, (_, present, values) in columns.items()
        if not (argument == "profiles" and key[0] == "storage")
    }
    for sentence in idle_profiles(editor.present, profiles):
        raise InputError(sentence)
    return first.index, sorted(columns.values(), key=lambda column: column.key)


def is_key(key: Any) -> bool:
    return isinstance(key, tuple) and len(key) == 2 and all(isinstance(part, str) for part in key)


def chosen_rows(table: Any, key: Key, index: pd.Index) -> Any:
    """Return the table's rows with these labels, or raise if one is unknown or repeated."""
    if isinstance(index, pd.MultiIndex):
        raise InputError(f"{key!r} has labels on {index.nlevels} levels, such as {label_at(index, 0)!r}. {_ONE_HEADER}")
    if not pd.api.types.is_numeric_dtype(index):  # a file's header is text
        index = pd.Index([label if label in table.index else _as_label(label) for label in index])
    if index.has_duplicates:
        raise InputError(f"{key!r} names {key[0]} {index[index.duplicated()][0]!r} twice.")
    if not (exists := index.isin(table.index)).all():
        unknown, choice = index[~exists].tolist()[0], what_to_choose(key[0], table.index)
        cure = f" {_ONE_HEADER}" * isinstance(unknown, str)
        raise InputError(f"{key!r} names {key[0]} {unknown!r}, which the net does not have. {choice}{cure}")
    return table.loc[index]


def _as_label(label: Any) -> Any:
    return int(match[1]) if isinstance(label, str) and (match := re.fullmatch(r"\s*(\d+)(\.0)?\s*", label)) else label


def what_to_choose(element: str, labels: pd.Index) -> str:
    """Return the cure for a label that a table lacks."""
    choice = f"Choose from {element} {first_few([*map(str, labels)], 5)}." if len(labels) else "It has none."
    return f"{choice} Add a cost with pandapower's create_{element}." if element in _COST_TABLES else choice


def finite_values(frame: pd.DataFrame, key: Key) -> Floats:
    values = _numbers(frame, key)
    _refuse(~np.isfinite(values), frame, key, values)
    return values


def warn_of_unread(adviser: Adviser, key: Key, labels: pd.Index, stacklevel: int) -> None:
    if len(labels):
        cause = adviser.why_unread(key, labels)
        warnings.warn(
            f"{key[1]} of {key[0]} {first_few([*map(str, labels)], 5)} has no effect: the OPF does not read it"
            + (f", as {cause}." if cause else ". That can depend on `controllable` and `in_service`."),
            stacklevel=stacklevel + 1,
        )


def _values(frame: pd.DataFrame, key: Key, present: pd.Series, is_flag: bool) -> np.ndarray:
    """Return a frame's checked values.

    NaN may only repeat an empty cell. Elsewhere it is a gap in a profile, which must not pass for "no limit".
    """
    if is_flag and (frame.dtypes == np.dtype(bool)).all():
        return frame.to_numpy()
    if key[1] in _NEED_A_NUMBER:
        return finite_values(frame, key)
    values = _numbers(frame, key)
    _refuse(np.isnan(values) & present.notna().to_numpy(), frame, key, values)
    if is_flag:
        _refuse(~np.isin(values, (0, 1)) & ~np.isnan(values), frame, key, values, ", but must be True or False")
    return values


def _numbers(frame: pd.DataFrame, key: Key) -> Floats:
    if all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return frame.to_numpy(float, na_value=np.nan)
    values = np.empty(frame.shape)
    for (row, column), cell in np.ndenumerate(frame.astype(object).to_numpy()):
        try:
            values[row, column] = _as_number(cell)
        except (TypeError, ValueError):
            raise InputError(
                f"{key!r} holds something that is not a number: {cell!r}, for {key[0]} {frame.columns[column]} "
                f"in row {frame.index[row]}.{_cause(cell, row)}"
            ) from None
    return values


def _as_number(cell: Any) -> float:
    if isinstance(cell, str) and (word := cell.strip().lower()) in _TRUTH:
        return _TRUTH[word]
    return np.nan if cell is None or cell is pd.NA else float(cell)


def _cause(cell: Any, row: int) -> str:
    """Return the likely reason why a file gave this cell in place of a number."""
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta | pd.Period):
        return " That is a date or a time, and those belong in the index."
    if isinstance(cell, str) and re.fullmatch(r"[-+\d. ]*,\d+\s*", cell):
        return ' If the comma is a decimal one, read the file with decimal=",".'
    return f" {_ONE_HEADER}" if row == 0 else ""


def _refuse(wrong: Bools, frame: pd.DataFrame, key: Key, values: Floats, ending: str = "") -> None:
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        place = f"{key[0]} {frame.columns[column]} in row {frame.index[row]}"
        raise InputError(f"{key!r} is {values[row, column]} for {place}{ending}.")
