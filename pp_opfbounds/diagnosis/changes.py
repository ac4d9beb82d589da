"""Decided cells that differ from the net's, in words."""

import pandas as pd

from pp_opfbounds.adapters.labels import situation_of
from pp_opfbounds.adapters.source import Source


def describe_changes(source: Source, decisions: pd.DataFrame) -> list[str]:
    return [
        describe_change(source.name_cells_element(*row[:2]), *row[2:5]) + situation_of(row)
        for row in changed(decisions).itertuples(index=False)
    ]


def describe_change(name: str, column: str, value: object, chosen: object) -> str:
    return f"{name}: {column} from {_word(value)} to {_word(chosen)}"


def changed(decisions: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of `decisions` whose chosen value differs from the net's."""
    return decisions[decisions["chosen"].notna() & (decisions["chosen"] != decisions["value"])]


def _word(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
