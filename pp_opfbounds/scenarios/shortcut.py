"""Scenarios of injections, output limits and linear prices, worked out without converting the net again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.editor import NO_OUTPUT, Key
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.propagation import stated_demand
from pp_opfbounds.rounding import Interval
from pp_opfbounds.scenarios.cells import Cells
from pp_opfbounds.scenarios.columns import Column

_LARGEST = 1e8
"""A scenario with a number this large is read in full, since an adapter may take that for no limit, or refuse it."""
_JUST_UNDER = 0.999
"""A range may be this share of its cells' margins, so that rounding does not refuse one whose limits are equal."""


@dataclass(frozen=True, eq=False)
class Variation:
    """A variation is all in which a scenario's case differs from the study's."""

    demand: Interval
    """The demands, widened to hold an adapter's own sums, which add up a bus's loads in another order."""
    output: Interval
    price: Floats

    def of(self, case: Case) -> Case:
        (p, q), polynomial = np.split(self.demand.mid, 2), case.costs.polynomial.copy()
        polynomial[:, 1] = self.price
        return replace(
            case,
            buses=replace(case.buses, demand=p + 1j * q),
            units=replace(case.units, output_min=self.output.lo, output_max=self.output.hi),
            costs=replace(case.costs, polynomial=polynomial),
        )


class _Direct:
    """These cells of one column each set an output's limit or its price. They come with their values."""

    def __init__(self, cells: pd.DataFrame, values: Floats) -> None:
        self.values, self.sign, self.margin = values, cells["sign"].to_numpy(), cells["margin"].to_numpy()
        self.outputs = cells[["lower", "upper", "price"]].to_numpy().T
        self.sets: Bools = self.outputs != NO_OUTPUT

    def write(self, arrays: Floats, ends: Floats, base_mva: float) -> None:
        """Write into the rows of lower limits, upper limits and prices, for cells anywhere between the two `ends`."""
        low, high = np.sort(ends * self.sign, axis=0)
        new = (low - self.margin) / base_mva, (high + self.margin) / base_mva, low * base_mva
        for array, outputs, sets, values in zip(arrays, self.outputs, self.sets, new, strict=True):
            array[outputs[sets]] = values[sets]


class Shortcut:
    """The shortcut makes each scenario's variation straight from its values, if all columns allow that."""

    def __init__(self, source: Source, columns: list[Column]) -> None:
        self._case = case = source.case
        self._demand = stated_demand(case)
        self._stated = np.array([case.units.output_min, case.units.output_max, case.costs.polynomial[:, 1]])
        self._injections: list[tuple[Cells, Floats]] = []
        self._direct: list[_Direct] = []
        self.unread: dict[Key, pd.Index] = {}
        demands, editor = source.demands(), source.editor
        self.applies = not (source.question.decisions or source.controlled_taps) and all(
            self._add(source, demands, editor.direct(column.key), column) for column in columns
        )
        """Whether the shortcut can serve these columns. If not, nothing else here may be used."""

        self._varies, self._least_width = np.zeros(self._stated.shape, bool), np.zeros(self._stated.shape[1])
        for direct in self._direct:
            for varies, outputs, sets in zip(self._varies, direct.outputs, direct.sets, strict=True):
                varies[outputs[sets]] = True
                self._least_width[outputs[sets]] += _JUST_UNDER * direct.margin[sets] / case.base_mva * 2
        self._least_width /= np.maximum(self._varies[:2].sum(axis=0), 1)
        self.applies = self.applies and not (self._has_power_factor(self._stated) or self._trades_without_limit())

    def _add(self, source: Source, demands: pd.DataFrame, direct: pd.DataFrame, column: Column) -> bool:
        """Take in a column, and return whether the shortcut can serve it."""
        key, index = column.key, column.present.index
        if source.question.depends_on(key):
            return False
        if index.isin(direct.index).all():
            self._direct.append(cells := _Direct(direct.loc[index], column.values))
            self.unread[key] = index[~cells.sets.any(axis=0)]
            return True
        if key[0] == "gen":  # as a demand, it would leave its cost behind
            return False
        try:
            self._injections.append((injections := Cells(source, demands, key, index), column.values))
        except InputError:
            return False
        self.unread[key] = injections.unread
        return injections.is_exact

    def variation(self, position: int) -> Variation | None:
        """Return a scenario's variation, or None if it has values that an adapter treats apart, or refuses."""
        rows = [direct.values[position][direct.sets.any(axis=0)] for direct in self._direct]
        if not all((abs(row) < _LARGEST).all() for row in (*rows, *(each[position] for _, each in self._injections))):
            return None
        arrays = self._stated.copy()
        for direct in self._direct:
            direct.write(arrays, direct.values[[position, position]], self._case.base_mva)
        if (arrays[1] - arrays[0] < self._least_width).any() or self._has_power_factor(arrays):
            return None
        changes = (cells.demand_change(values[position], values[position]) for cells, values in self._injections)
        return Variation(sum(changes, self._demand), Interval(arrays[0], arrays[1]), arrays[2])

    def hull(self) -> Variation:
        """Return a variation that holds the demands and the outputs of all. Its prices are the net's."""
        arrays = self._stated.copy()
        for direct in self._direct:
            direct.write(arrays, _extremes(direct.values), self._case.base_mva)
        changes = (cells.demand_change(*_extremes(values)) for cells, values in self._injections)
        return Variation(sum(changes, self._demand), Interval(arrays[0], arrays[1]), self._stated[2])

    def effects(self) -> Iterator[Any]:
        """Yield all that decides what the scenarios' values do to the case."""
        for cells, _ in self._injections:
            yield from cells.effect
        for direct in self._direct:
            yield from (direct.sign, direct.margin, direct.outputs)

    def _has_power_factor(self, arrays: Floats) -> bool:
        """Return whether a unit with varied limits can only consume.

        MATPOWER ties the Q of such a unit to its P, in a ratio that its limits give.
        """
        count = len(self._case.units)
        is_limited_anew = self._varies[:2].reshape(4, count).any(axis=0)
        return bool((is_limited_anew & (arrays[0, :count] < 0) & (arrays[1, :count] == 0)).any())

    def _trades_without_limit(self) -> bool:
        """Return whether a varied output's bus has several unlimited ones.

        Their boxes rest on the limits and the prices there, so scenarios cannot share them.
        """
        case = self._case
        place = np.concatenate([case.units.bus, case.units.bus + len(case.buses)])
        is_unlimited = (np.isinf(self._stated[:2]) & ~self._varies[:2]).any(axis=0)
        return bool((np.bincount(place, is_unlimited)[place[self._varies.any(axis=0)]] > 1).any())


def _extremes(values: Floats) -> Floats:
    """Return the least and the most of each column, among the values that a variation can have, or else zero."""
    is_usual = (values > -_LARGEST) & (values < _LARGEST)
    ends = np.array([values.min(0, where=is_usual, initial=np.inf), values.max(0, where=is_usual, initial=-np.inf)])
    return np.where(np.isfinite(ends), ends, 0.0)
