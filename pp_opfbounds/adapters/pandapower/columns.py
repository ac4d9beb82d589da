"""Reading columns that may be missing, and naming elements in sentences."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.arrays import Bools, Floats

_MOST_NAMED = 5


def numbers(table: pd.DataFrame, column: str) -> Floats:
    """A column as floats, NaN where it is empty or missing."""
    if column not in table:
        return np.full(len(table), np.nan)
    return table[column].to_numpy(dtype=float, na_value=np.nan, copy=True)


def flags(table: pd.DataFrame, column: str, *, default: bool) -> Bools:
    values = numbers(table, column)
    return np.where(np.isnan(values), default, values != 0)


def in_service(table: pd.DataFrame) -> Bools:
    return flags(table, "in_service", default=True)


def controllable(table: pd.DataFrame, element: str) -> Bools:
    return flags(table, "controllable", default=element == "gen")


def has_capability_curve(table: pd.DataFrame) -> Bools:
    return flags(table, "reactive_capability_curve", default=False)


def named(element: str, labels: Iterable[Any]) -> str:
    """Such as "load 3", "load 3 and 5" or "load 0, 1, 2, 3, 4 and 12 more"."""
    words = [str(label) for label in dict.fromkeys(labels)]
    if len(words) > _MOST_NAMED:
        words[_MOST_NAMED:] = [f"{len(words) - _MOST_NAMED} more"]
    return f"{element} {', '.join(words[:-1])} and {words[-1]}" if words[1:] else f"{element} {words[0]}"


def remark(sentence: str, element: str, labels: Any) -> list[str]:
    """The sentence with these elements in place of its {}, or nothing if there are none."""
    return [sentence.format(named(element, labels))] if len(labels) else []


def remark_mixed(sentence: str, elements: Iterable[str], labels: Iterable[Any]) -> list[str]:
    """Like `remark`, for elements of several tables."""
    by_table: dict[str, list[Any]] = {}
    for element, label in zip(elements, labels, strict=True):
        by_table.setdefault(element, []).append(label)
    names = " and ".join(named(element, group) for element, group in by_table.items())
    return [sentence.format(names)] if names else []
