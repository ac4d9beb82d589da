"""What counts as an outage, and the limits that hold after one."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.editor import Editor, Edits, Key, NoSuchColumn
from pp_opfbounds.errors import InputError

_LOADINGS = ("max_loading_percent_nminus1", "max_loading_nminus1_percent")
"""pandapower's contingency analysis reads one limit under both of these names."""
_RATINGS = ("RATE_C", "RATE_B")
"""These are MATPOWER's emergency rating and its short term rating. The first that is not 0 counts."""
_REPLACED_BY: dict[Key, tuple[str, ...]] = {
    **{(element, "max_loading_percent"): _LOADINGS for element in ("line", "trafo", "trafo3w")},
    ("bus", "min_vm_pu"): ("min_vm_nminus1_pu",),
    ("bus", "max_vm_pu"): ("max_vm_nminus1_pu",),
    ("branch", "RATE_A"): _RATINGS,
}
OUTAGE_COLUMNS = frozenset((key[0], column) for key, columns in _REPLACED_BY.items() for column in columns)
"""These columns count only after an outage."""
LIMIT_COLUMNS = OUTAGE_COLUMNS.union(_REPLACED_BY)
"""The limits after an outage depend on these columns alone."""
_WHEN_OFF = {"in_service": 0.0, "closed": 0.0, "BR_STATUS": 0.0, "GEN_STATUS": 0.0, "BUS_TYPE": 4.0}


def switched_off(cells: Edits) -> dict[Key, pd.Series]:
    """Return those of the cells whose values take an element out of service or open a switch."""
    off = {key: values[values == _WHEN_OFF[key[1]]] for key, values in cells.items() if key[1] in _WHEN_OFF}
    return {key: values for key, values in off.items() if len(values)}


def is_outage(editor: Editor, cells: Edits) -> bool:
    """Return whether these cells switch off anything that is on in the editor's input."""
    return any((editor.present(key)[values.index] != values).any() for key, values in switched_off(cells).items())


class OutageLimits:
    """These are the limits that replace the normal ones after an outage, in an input with some cells edited.

    A stated one wins even over a normal limit that the edits set, as it would on the edited input.
    """

    def __init__(self, editor: Editor, edits: Edits) -> None:
        self.stated: dict[Key, pd.DataFrame] = {}
        """By normal limit, the cells that replace it: a row for each element that has one, and NaN for the others."""
        self.edits: dict[Key, pd.Series] = {}
        """The edits that put them in force. A limit that stays as it is needs none."""
        for key, columns in _REPLACED_BY.items():
            found = {column: _column(editor, (key[0], column), edits) for column in columns}
            cells = pd.DataFrame({column: values for column, values in found.items() if values is not None})
            cells = _counting(key[0], cells).dropna(how="all")
            if len(cells):
                self.stated[key], limits, normal = cells, cells.max(axis=1), _column(editor, key, edits)
                assert normal is not None
                if len(limits := limits[limits != normal[limits.index]]):
                    self.edits[key] = limits

    def named(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return `conflicts` or `binding` with the user's own columns as `limit`.

        A limit that is stated in both spellings gets a row for each, under one label, since both have to change.
        """
        names = [self.columns_of(*cell) for cell in table[["element", "index", "limit"]].itertuples(index=False)]
        rows = table.iloc[np.repeat(np.arange(len(table)), [len(each) for each in names])]
        return rows.assign(limit=[name for each in names for name in each]) if names else table

    def columns_of(self, element: str, label: int, column: str) -> list[str]:
        cells = self.stated.get((element, column))
        return [column] if cells is None or label not in cells.index else cells.loc[label].dropna().index.tolist()


def _column(editor: Editor, key: Key, edits: Mapping[Key, pd.Series]) -> pd.Series | None:
    try:
        present = editor.present(key)
    except NoSuchColumn:  # few inputs have these columns
        return None
    return edits[key].reindex(present.index).fillna(present) if key in edits else present


def _counting(element: str, cells: pd.DataFrame) -> pd.DataFrame:
    """Return the cells with NaN for those that do not count, or raise if they do not state one limit."""
    for row, column in np.argwhere(cells.to_numpy() < 0)[:1]:
        raise InputError(
            f"{cells.columns[column]} of {element} {cells.index[row]} is {cells.iloc[row, column]:g}, "
            "but a limit after an outage cannot be negative."
        )
    if tuple(cells.columns) == _RATINGS:
        is_given = cells > 0
        return cells.where(is_given & (is_given.cumsum(axis=1) == 1))
    for label in cells.index[cells.min(axis=1) < cells.max(axis=1)][:1]:
        values = " and ".join(f"{column} = {value:.15g}" for column, value in cells.loc[label].items())
        raise InputError(f"{element} {label} has {values}, which are two names of one limit. Keep one of them.")
    return cells
