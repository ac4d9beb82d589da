"""Reading columns that may be missing, and naming elements in sentences."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.arrays import Bools, Floats

MOST_NAMED = 5
"""A message names at most this many elements or columns, so that it stays one sentence."""


def numbers(table: pd.DataFrame, column: str) -> Floats:
    """Return a column as floats, with NaN where it is empty or missing."""
    if column not in table:
        return np.full(len(table), np.nan)
    return table[column].to_numpy(dtype=float, na_value=np.nan, copy=True)


def flags(table: pd.DataFrame, column: str, *, default: bool) -> Bools:
    """Return a column as truth values, with the default where it is empty or missing."""
    values = numbers(table, column)
    return np.where(np.isnan(values), default, values != 0)


def in_service(table: pd.DataFrame) -> Bools:
    return flags(table, "in_service", default=True)


def controllable(table: pd.DataFrame, element: str) -> Bools:
    return flags(table, "controllable", default=element == "gen")


def has_capability_curve(net: Any, element: str) -> Bools:
    """Return which elements follow a capability curve.

    The flag counts only in a net that has curves: creating an element can turn the others' empty flags into True.
    """
    is_flagged = flags(net[element], "reactive_capability_curve", default=False)
    return is_flagged & any(name.startswith("q_capability") and name.endswith("characteristic") for name in net)


def own_gen_count(net: Any) -> int:
    """Count the user's own gens in a `Conversion.net`, whose last gens are the terminals of its dclines."""
    return len(net.gen) - 2 * len(net.dcline)


def named(element: str, labels: Iterable[Any]) -> str:
    """Name elements of one table, as in "load 3", "load 3 and 5" or "load 0, 1, 2, 3, 4 and 12 more"."""
    return f"{element} {first_few([str(label) for label in dict.fromkeys(labels)], MOST_NAMED)}"


def remark(sentence: str, element: str, labels: Any) -> list[str]:
    """Return the sentence with these elements in place of its {}, or nothing if there are none."""
    return [sentence.format(named(element, labels))] if len(labels) else []


def remark_mixed(sentence: str, elements: Iterable[str], labels: Iterable[Any]) -> list[str]:
    """Do as `remark`, for elements of several tables."""
    by_table: dict[str, list[Any]] = {}
    for element, label in zip(elements, labels, strict=True):
        by_table.setdefault(element, []).append(label)
    names = " and ".join(named(element, group) for element, group in by_table.items())
    return [sentence.format(names)] if names else []
