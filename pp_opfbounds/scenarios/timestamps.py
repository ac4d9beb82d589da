"""The times that the labels of a frame's rows stand for."""

import numpy as np
import pandas as pd

from pp_opfbounds.errors import InputError

_DATE = r"\d{4}-\d\d(-\d\d([T ].+)?)?|\d{8}T.+"
_OFFSET = r".+[T ]\d.*(Z|[+-]\d\d(:?\d\d)?)"
_DURATION = r"-?\d+ days?(,? \+?\d\d?:\d\d:\d\d)?"
_TIME_OF_DAY = r"\d\d?:\d\d(:\d\d)?"
_ANY_TIME = r"\d:\d\d|\d[./-]\w{1,3}[./-]\d|\d [A-Z][a-z]{2,8} \d{4}|[A-Z][a-z]{2,8} \d\d?, \d{4}"
_SECONDS_IN_A_DAY = 86_400


def times_of(index: pd.Index) -> pd.DatetimeIndex | pd.TimedeltaIndex | None:
    """Return the times of the rows, or None if their labels are numbers or names."""
    if isinstance(index, pd.MultiIndex):
        levels = (index.get_level_values(level) for level in range(index.nlevels))
        return next((times for level in levels if level.is_unique and (times := times_of(level)) is not None), None)
    if index.hasnans and times_of(index.dropna()) is not None:
        raise InputError(f"row {index.isna().argmax()} has no timestamp. Drop empty rows.")
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return index
    if pd.api.types.is_numeric_dtype(index) or index.empty:
        return None
    return _parsed(pd.Index([str(label).strip() for label in index]))


def are_same_times(first: pd.Index, second: pd.Index) -> bool:
    """Return whether two indices hold the same instants, in whatever unit, time zone or spelling."""
    try:
        one, other = times_of(first), times_of(second)
    except InputError:
        return False
    return one is not None and other is not None and one.tolist() == other.tolist()


def _parsed(text: pd.Index) -> pd.DatetimeIndex | pd.TimedeltaIndex | None:
    try:
        has_offset = text.str.fullmatch(_OFFSET)
        if text.str.fullmatch(_DATE).all() and has_offset.all() == has_offset.any():
            return pd.to_datetime(text, format="ISO8601", utc=bool(has_offset.any()))
        if text.str.fullmatch(_DURATION).all():
            return pd.to_timedelta(text)
        if text.str.fullmatch(_TIME_OF_DAY).all():
            seconds = pd.to_timedelta(text.where(text.str.count(":") == 2, text + ":00")).total_seconds()
            return pd.to_timedelta(np.unwrap(seconds, period=_SECONDS_IN_A_DAY), "s")  # they may pass midnight
    except ValueError:
        pass
    if len(timelike := text[text.str.contains(_ANY_TIME) | text.str.fullmatch(_DATE)]):
        odd = text[~text.str.fullmatch(_DATE)].append(timelike)[0]
        raise InputError(
            f"the rows' labels are text, such as {odd!r}, and not all of them are timestamps of one ISO form, such as "
            "'2024-06-30 14:15'. Convert the index with pd.to_datetime(index, format=...)."
        )
    return None
