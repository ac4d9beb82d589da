"""The order and the length of a schedule's steps, from the timestamps of its profiles."""

import math
import numbers
import zoneinfo
from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.scenarios.timestamps import times_of

_HOUR = 3600.0
_SLACK = 0.5
"""Two lengths that differ by fewer seconds are the same. Spreadsheets store times inexactly."""


def in_order_of_time(profiles: Any, step_hours: Any, own_profiles: Any) -> tuple[Any, float]:
    """Return the profiles with their rows in order of time, and the hours that each row lasts.

    `own_profiles` are those that a SimBench net carries. What is no frame of profiles is left for their check.
    """
    is_number = isinstance(step_hours, numbers.Real) and not isinstance(step_hours, bool)
    if step_hours is not None and not (is_number and 0 < float(step_hours) < math.inf):
        raise InputError(f"step_hours must be a positive number, not {step_hours!r}.")
    if not isinstance(profiles, Mapping):
        return profiles, 1.0
    ordered, hours = dict(profiles), step_hours
    for key, frame in profiles.items():
        if isinstance(frame, pd.DataFrame) and frame.size:
            try:
                if (times := times_of(frame.index)) is not None:
                    seconds, step = _evenly_spaced(frame.index, times, step_hours)
                    ordered[key], hours = frame.iloc[np.argsort(seconds)], hours or step / _HOUR
                elif step_hours is None and frame.index.dtype.kind == "f" and (frame.index % 1 != 0).any():
                    raise InputError("the rows' labels are not whole numbers, so they may be times. Pass step_hours.")
            except InputError as error:
                raise InputError(f"profiles[{key!r}]: {error}") from None
    return ordered, float(hours or _hours_without_timestamps(own_profiles))


def labels_of_steps(profiles: Any) -> pd.Index:
    """Return the labels of the profiles' rows, in order of time."""
    for frame in profiles.values() if isinstance(profiles, Mapping) else ():
        if isinstance(frame, pd.DataFrame) and frame.size:
            times = times_of(frame.index)
            return frame.index if times is None else frame.index[np.argsort(_seconds(times))]
    raise InputError('profiles must map keys such as ("load", "p_mw") to frames with a row for each step.')


def _evenly_spaced(index: pd.Index, times: pd.Index, step_hours: float | None) -> tuple[Floats, float]:
    """Return each row's time and the length of a step, in seconds, or raise if the rows do not follow each other."""
    seconds = _seconds(times)
    lengths = np.diff(np.sort(seconds))
    stated = _stated_length(index)
    asked = stated or (step_hours and step_hours * _HOUR)
    if len(times) == 1 and not asked:
        if not isinstance(frequency := getattr(index, "freq", None), pd.offsets.Tick):
            raise InputError("a single timestamp does not say how long its step lasts. Pass step_hours.")
        asked = abs(pd.Timedelta(frequency)).total_seconds()
    if stated and step_hours and abs(stated - step_hours * _HOUR) >= _SLACK:
        raise _disagreement(step_hours, stated)
    for clock in _clocks(times):
        own = np.diff(np.sort(clock))
        step = asked or round(own[0])
        if step and (abs(own - step) < _SLACK).all():
            return clock, step

    order = np.argsort(seconds, kind="stable")
    for row in order[1:][lengths < _SLACK][:1]:
        raise InputError(f"the timestamp {index[row]} is repeated. Give each step one row.")
    step = stated or lengths.min()
    for k in np.flatnonzero(abs(lengths - step) >= _SLACK)[:1]:
        raise InputError(
            f"the timestamps have a gap of {lengths[k] / _HOUR:g} h from {index[order[k]]} to {index[order[k + 1]]}, "
            f"but a step lasts {step / _HOUR:g} h. All steps need one length: add the missing rows, or resample."
        )
    raise _disagreement(step_hours or 0.0, step)


def _disagreement(step_hours: float, seconds: float) -> InputError:
    return InputError(
        f"step_hours is {step_hours:g}, but by the timestamps a step lasts {seconds / _HOUR:g} h. Leave step_hours out."
    )


def _stated_length(index: pd.Index) -> float | None:
    """Return the seconds of the first period, if the labels are periods."""
    if not isinstance(index, pd.PeriodIndex):
        return None
    return float(((index[0] + 1).start_time - index[0].start_time).total_seconds())


def _seconds(times: pd.Index) -> Floats:
    return np.asarray((times - times.min()).total_seconds())


def _clocks(times: pd.Index) -> Iterator[Floats]:
    """Yield the rows' times as they stand, and then as they read across a change of daylight saving time."""
    yield _seconds(times)
    if not isinstance(times, pd.DatetimeIndex):
        return
    if times.tz is not None:  # days that begin at midnight are steps, though one of them is an hour short
        if (np.diff(np.sort(_seconds(times))) > 2 * _HOUR).all():
            yield _seconds(times.tz_localize(None))
        return
    # Local times do not name their zone. So a jump counts if the clocks of some zone made it at that very time.
    is_summer = ~times.duplicated("first" if times[0] <= times[-1] else "last")
    ordered, day = times.sort_values(), timedelta(days=1)
    lengths = np.diff(_seconds(ordered))
    jump = ordered[abs(lengths - np.median(lengths)).argmax()].floor("s").to_pydatetime()
    for zone in map(zoneinfo.ZoneInfo, sorted(zoneinfo.available_timezones())):
        if zone.utcoffset(jump - day) != zone.utcoffset(jump + day):
            local = times.tz_localize(zone, ambiguous=is_summer, nonexistent="NaT")
            if not local.hasnans:
                yield _seconds(local)


def _hours_without_timestamps(own_profiles: Any) -> float:
    """Return an hour, unless the net's own profiles suggest that the rows were cut from steps of another length."""
    for frame in own_profiles.values() if isinstance(own_profiles, Mapping) else ():
        if isinstance(frame, pd.DataFrame) and "time" in frame and len(frame) > 1:
            first, second = pd.to_datetime(frame["time"].iloc[:2], format="mixed", dayfirst=True, errors="coerce")
            if (hours := (second - first).total_seconds() / _HOUR) > 0 and hours != 1:
                raise InputError(
                    f"The profiles have no timestamps, and the steps of the net's own profiles last {hours:g} h. "
                    f"Pass step_hours={hours:g} if yours do too, or else their length."
                )
    return 1.0
