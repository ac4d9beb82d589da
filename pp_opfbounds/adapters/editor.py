"""The cells of the user's tables that a scenario may set."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.errors import InputError

Key: TypeAlias = tuple[str, str]
"""A table and one of its columns."""
Edits: TypeAlias = Mapping[Key, pd.Series]
"""New values, by the user's index."""

NO_OUTPUT = -1
"""The number that a cell has in place of an output's, if it sets none."""


class NoSuchColumn(InputError):
    """The input lacks a column that was asked for."""


def merged(earlier: Edits, later: Edits) -> Edits:
    """Return both edits in one. Where they set the same cell, the later wins."""
    both = {key: later[key].combine_first(values) for key, values in earlier.items() if key in later}
    return {**earlier, **later, **both}


def direct_cells(
    index: Any,
    sign: Floats | float = 1.0,
    margin: float = 0.0,
    *,
    lower: Ints | int = NO_OUTPUT,
    upper: Ints | int = NO_OUTPUT,
    price: Ints | int = NO_OUTPUT,
) -> pd.DataFrame:
    """Describe cells that each set no more than the limits or the linear price of one output, given by its number.

    The limits become `(sign * value -+ margin) / base_mva`, and the price `sign * value * base_mva`.
    """
    columns = {"sign": sign, "margin": margin, "lower": lower, "upper": upper, "price": price}
    return pd.DataFrame(columns, pd.Index(index))


class Editor(ABC):
    """Tells a study what the cells of an input hold, and what setting them does. Each adapter has one."""

    branch_flags: Sequence[Key]
    """The columns that put branches in service."""
    unit_flags: Sequence[Key]
    """Those that put plants, loads and storages in service."""

    @abstractmethod
    def present(self, key: Key) -> pd.Series:
        """Return a column's values as floats, or raise an `InputError` if a scenario may not set it."""

    @abstractmethod
    def is_flag(self, key: Key) -> bool: ...

    def can_fail(self, key: Key) -> pd.Series:
        """Return which elements an outage can take out by this flag."""
        return self.present(key) > 0

    def own_name(self, key: Key) -> Key:
        """Return the input's own name for a column that has two."""
        return key

    @abstractmethod
    def direct(self, key: Key) -> pd.DataFrame:
        """Return the `direct_cells` of a column. The cells that are left out may change more than that."""

    @abstractmethod
    def bus_loads(self) -> pd.Series:
        """Return the MW that consumers in service ask for at each of the user's buses, supplied or not."""

    @abstractmethod
    def inputs(self) -> Sequence[Any]:
        """Return arrays and words that identify the whole input, even what only an edit would bring into play."""
