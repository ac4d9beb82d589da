"""Steps and scenarios, as they read in a sentence."""

from typing import Any

import pandas as pd


def label_at(index: pd.Index, position: int) -> Any:
    """Return a label as the user would write it, without NumPy's types."""
    return index[[position]].tolist()[0]


def label_text(label: Any) -> str:
    """Return the label of a step or a scenario in words, such as "line 3" for a pair."""
    return " ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def situation_of(row: Any) -> str:
    """Return the words that follow a table's row if it belongs to a step or a scenario, such as " in step 3"."""
    labels = ((word, getattr(row, word, None)) for word in ("step", "scenario"))
    words = ", ".join(f"{word} {label_text(label)}" for word, label in labels if label is not None)
    return words and f" in {words}"


def own_name(net: Any, element: str, index: Any) -> str:
    """Return the name that an element has in the net, or nothing."""
    table = None if net is None else net.get(element)
    name = table["name"].get(index) if isinstance(table, pd.DataFrame) and "name" in table else None
    return "" if name is None or pd.isna(name) is True else str(name)


def element_name(net: Any, element: str, index: Any) -> str:
    """Return words such as "Mill Road (line 3)". The index stays, since names repeat and the pictures go by it."""
    name = own_name(net, element, index)
    return f"{name} ({element} {index})" if name else f"{element} {index}"
