"""From values in the user's tables of loads to demands of the case."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.rounding import Interval
from pp_opfbounds.scenarios.columns import chosen_rows

_ROUNDING = 1e-15
"""Each term of a bus's demand is allowed this share of the net's total as its rounding error."""
_OTHER_TERMS = 50
"""A bus is allowed this many terms beyond its cells: for wards, motors, and the steps from MW to per unit."""


class Cells:
    """It maps some elements' cells of one column, such as ("load", "p_mw"), to the demands of the case."""

    def __init__(self, source: Source, demands: pd.DataFrame, key: Any, index: pd.Index) -> None:
        known = list(dict.fromkeys(demands.index.droplevel("index")))
        if (own := next((each for each in known if source.editor.own_name(each) == key), key)) not in known:
            raise InputError(f"{key!r} cannot be varied in this net. These can: {', '.join(map(repr, known))}.")
        self.element, _column = key
        table = demands.xs(own, level=("element", "column"))
        if not index.isin(table.index).all():
            for label in index.difference(table.index).intersection(source.editor.present(key).index):
                raise InputError(f"{key!r} cannot be varied for {key[0]} {label}, which a controller drives.")
        table = chosen_rows(table, key, index)
        self.index, self.present = index, table["value"].to_numpy(float)
        self.factor = table["factor"].to_numpy(float)
        self._spread = np.where(self.factor != 0, table["spread"].to_numpy(float), 0.0)
        self.is_exact = not self._spread.any()
        """Whether the cells do nothing but add to the demands."""
        read = np.flatnonzero(self.factor)
        buses = len(source.case.buses)
        self._place = (table["row"].to_numpy() + buses * table["reactive"].to_numpy())[read]
        self._to_demand = sp.csr_array((np.ones(len(read)), (self._place, read)), shape=(2 * buses, len(index)))
        # pandapower takes each bus's demand from one running sum over all elements, those that it then drops too.
        # So a change anywhere moves every demand by a rounding error of that sum, and the bounds must hold for that.
        case, rows = source.case, demands["row"].to_numpy()
        self._weight = np.maximum(abs(self.factor), 1 / case.base_mva)
        weights = np.fmax(abs(demands["factor"].to_numpy()), 1 / case.base_mva)
        self._total = np.nansum(weights * abs(demands["value"].to_numpy())) + abs(case.buses.demand).sum()
        terms = np.bincount(rows[rows >= 0], minlength=buses)
        self._error_rate = np.tile(_ROUNDING * (terms + _OTHER_TERMS) * ((terms > 0) | (case.buses.demand != 0)), 2)

    @property
    def effect(self) -> tuple[Any, ...]:
        """All that decides what a value in these cells does to the case."""
        read = self.factor != 0
        ranges = (np.where(read, values, 0.0) for values in (self.present, -np.inf, np.inf))  # as checkpoints hold them
        return self._place, self.factor, *ranges

    @property
    def unread(self) -> pd.Index:
        """The labels of the cells that the problem does not read."""
        return self.index[self.factor == 0]

    def change(self, values: Floats) -> Floats:
        """Return what each cell adds to its bus's demand, per unit, when it is set to `values`."""
        return np.where(self.factor != 0, self.factor * (values - self.present), 0.0)

    def demand_changes(self, values: Floats) -> Floats:
        """Return what each row of values adds to the demands, P and then Q, with no allowance for rounding."""
        return (self._to_demand @ self.change(values).T).T

    def demand_change(self, lower: Floats, upper: Floats) -> Interval:
        """Return how far the demands can change, P and then Q, with the cells anywhere between `lower` and `upper`."""
        ends = np.array([self.change(lower), self.change(upper)])
        ends = ends if self.is_exact else np.r_[ends * (1 + self._spread), ends * (1 - self._spread)]
        error = self._error_rate * (self._total + np.nansum(self._weight * np.maximum(abs(lower), abs(upper))))
        return Interval(self._to_demand @ ends.min(axis=0) - error, self._to_demand @ ends.max(axis=0) + error)
