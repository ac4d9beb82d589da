"""The user's frames of scenarios, checked."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.adviser import Adviser, first_few
from pp_opfbounds.adapters.editor import Editor, Key
from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.errors import InputError

_NEED_A_NUMBER = ("p_mw", "q_mvar", "PD", "QD")
_COST_TABLES = ("poly_cost", "pwl_cost")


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
    """Return the scenarios' index, and their columns in the order of the keys. Errors call the frames `argument`."""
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
        if len(frame) and not frame.index.equals(first.index):
            row = next((k for k in range(len(first)) if not frame.index[[k]].equals(first.index[[k]])), 0)
            own, other = (each.index[[row]].tolist()[0] for each in (frame, first))
            raise InputError(
                f"{key!r} and {first_key!r} do not have the same index: row {row} is {own!r} in the first, "
                f"and {other!r} in the second. Give them one index, for example with set_axis."
            )
        if same := columns.get(editor.own_name(key)):
            raise InputError(f"{key!r} and {same.key!r} are the same column. Give one of them.")
        columns[editor.own_name(key)] = Column(key, present, _values(frame, key, present, editor.is_flag(key)))
    return first.index, sorted(columns.values(), key=lambda column: column.key)


def is_key(key: Any) -> bool:
    return isinstance(key, tuple) and len(key) == 2 and all(isinstance(part, str) for part in key)


def chosen_rows(table: Any, key: Key, index: pd.Index) -> Any:
    """Return the table's rows with these labels, or raise if one is unknown or repeated."""
    if index.has_duplicates:
        raise InputError(f"{key!r} names {key[0]} {index[index.duplicated()][0]!r} twice.")
    if not (exists := index.isin(table.index)).all():
        unknown, choice = index[~exists].tolist()[0], what_to_choose(key[0], table.index)
        raise InputError(f"{key!r} names {key[0]} {unknown!r}, which the net does not have. {choice}")
    return table.loc[index]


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
    try:
        return frame.to_numpy(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{key!r} holds something that is not a number: {error}") from None


def _refuse(wrong: Bools, frame: pd.DataFrame, key: Key, values: Floats, ending: str = "") -> None:
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        place = f"{key[0]} {frame.columns[column]} in row {frame.index[row]}"
        raise InputError(f"{key!r} is {values[row, column]} for {place}{ending}.")
