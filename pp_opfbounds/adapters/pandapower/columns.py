"""Reading columns that may be missing, and naming elements in sentences."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.errors import InputError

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
    return flags(table, "controllable", default=element in ("gen", "svc", "ssc", "tcsc"))


def capability_curve_ids(net: Any, element: str) -> Floats:
    """Return the id of each element's capability curve, or NaN.

    The flag alone does not count: creating an element can turn the others' empty flags into True.
    """
    table = net[element]
    column = next((name for name in table if str(name).startswith("id_q_capability")), "")
    has_curve = flags(table, "reactive_capability_curve", default=False) & ("q_capability_curve_table" in net)
    return np.where(has_curve, numbers(table, column), np.nan)


def load_shares(load: pd.DataFrame, options: Mapping[str, Any]) -> Floats:
    """Return, in shape (2, 2, loads), the shares of constant current and of constant impedance, in P and in Q."""

    def share(kind: str, power: str) -> Floats:
        own = f"const_{kind}_{power}_percent"
        return numbers(load, own if own in load else f"const_{kind}_percent")  # pandapower 3.0 has one for both

    shares = np.nan_to_num([[share(kind, power) for kind in "iz"] for power in "pq"])
    return shares / 100 * bool(options["voltage_depend_loads"])


def with_index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table of characteristics with its ids and steps as columns, whichever way pandapower keeps them."""
    return table.reset_index() if "id_characteristic" in table.index.names else table


def refuse(table: pd.DataFrame, element: str, wrong: Bools, reason: str) -> None:
    if wrong.any():
        raise InputError(f"{named(element, table.index[wrong])}: {reason}.")


def named(element: str, labels: Iterable[Any]) -> str:
    """Name elements of one table, as in "load 3", "load 3 and 5" or "load 0, 1, 2, 3, 4 and 12 more"."""
    return f"{element} {first_few([str(label) for label in dict.fromkeys(labels)], MOST_NAMED)}"


def remark(sentence: str, element: Any, labels: Any) -> list[str]:
    """Return the sentence with these elements in place of its {}, or nothing if there are none.

    `element` is the table of all labels, or that of each.
    """
    tables, labels = np.broadcast_to(element, len(labels)), np.asarray(labels)
    names = " and ".join(named(table, labels[tables == table]) for table in dict.fromkeys(tables))
    return [sentence.format(names)] if names else []
