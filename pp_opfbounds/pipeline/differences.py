"""The scenarios of `secure=` that only take out branches or units, or change loads, as differences from their base.

They are screened without reading the net again, and nothing is kept of them but the load that they cut off.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from pp_opfbounds.ac.power_flow import Response, States
from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Bools, Ints
from pp_opfbounds.diagnosis.islands import slack_buses
from pp_opfbounds.errors import InputError
from pp_opfbounds.joint.trials import Batch
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.graphs import islands
from pp_opfbounds.scenarios.cells import Cells
from pp_opfbounds.scenarios.columns import Column

_BUSES_PER_BATCH = 20_000
"""A batch has this many buses in all, which spreads the cost of each operation and still fits a processor's cache."""
_POWERS = ("p_mw", "q_mvar")
_INJECTIONS = ("load", "sgen", "storage")

Model = Callable[[bool], tuple[Case, Response]]
"""It returns the base's case as a scenario has it, with the limits after an outage or with the normal ones."""


class Differences:
    """It makes states of one base from the scenarios' cells."""

    def __init__(self, base: Source, columns: list[Column], model: Model) -> None:
        self._base, self._model, count = base, model, len(columns[0].values)
        self._outages: list[tuple[Column, int, Ints, Ints]] = []
        """A column, the field of `States` that it sets, and pairs of its cells and the rows that they take out."""
        self._injections: list[tuple[Column, Cells, bool]] = []
        """A column, the demands that it changes, and whether it does that by switching them off."""
        self._is_plain, self._is_outage, self._loses_unit, self._changes_demand = np.zeros((4, count), bool)
        self._is_plain[:] = True
        for column in columns:
            self._is_plain &= ~self._add(column).any(axis=1)
        if base.question.constraints:  # they are posed anew on what is left
            self._is_plain &= ~self._is_outage
        self._has_rows = bool(base.case.rows or base.case.curves)
        self._is_plain &= ~(self._loses_unit & self._has_rows)
        self._loads, self._rows = base.editor.bus_loads().to_numpy(), base.bus_rows.to_numpy()
        self._is_plain &= ~(self._changes_demand & self._loads[self._rows < 0].any())

    def _add(self, column: Column) -> Bools:
        """Take in a column, and return which of its values take a reading of the net."""
        (element, name), base, labels = column.key, self._base, column.present.index
        differs = column.values != column.present.to_numpy()
        if column.key in (*base.editor.branch_flags, *base.editor.unit_flags):
            is_on = base.editor.present(column.key)[labels].to_numpy() > 0
            is_off = (column.values == 0) & is_on
            self._is_outage |= is_off.any(axis=1)
            is_hard = self._add_branches(column) if column.key in base.editor.branch_flags else self._add_units(column)
            if column.key in base.editor.unit_flags:
                self._loses_unit |= is_off.any(axis=1)
            return (differs & (column.values != 0)) | (is_off & is_hard)
        if (element in _INJECTIONS and name in _POWERS) or column.key in (("bus", "PD"), ("bus", "QD")):
            return differs & self._add_demands(column, column.key, differs)
        return differs

    def _add_branches(self, column: Column) -> Bools:
        rows, labels = self._base.branch_rows.to_numpy(), self._base.branch_rows.index
        cells = column.present.index.get_indexer(labels.get_level_values(1))
        is_named = (labels.get_level_values(0) == column.key[0]) & (cells >= 0) & (rows >= 0)
        self._outages.append((column, 1, cells[is_named], rows[is_named]))
        return np.zeros(len(column.present), bool)

    def _add_units(self, column: Column) -> Bools:
        """Take in the outages of units, and return those that change the slack or a voltage limit."""
        base, (element, _), buses = self._base, column.key, self._base.case.buses
        labels = [base.label_unit(row) for row in range(len(base.case.units))]
        rows = np.array([row for row, label in enumerate(labels) if label[0] == element], np.intp)
        cells = column.present.index.get_indexer(pd.Index([labels[row][1] for row in rows]))
        rows, cells = rows[cells >= 0], cells[cells >= 0]
        self._outages.append((column, 2, cells, rows))
        is_hard, (is_slack, holds) = np.zeros(len(column.present), bool), np.split(base.free_outputs, 2)
        has_own_limits = (base.bus_voltage_limits != [buses.vm_min, buses.vm_max]).any(axis=0)
        is_hard[cells] = (is_slack | (holds & has_own_limits[base.case.units.bus]))[rows]
        for power in _POWERS if element in _INJECTIONS else ():
            is_hard |= self._add_demands(column, (element, power), column.values == 0)
        return is_hard

    def _add_demands(self, column: Column, key: Key, acts: Bools) -> Bools:
        """Take in cells that change demands where they `act`, and return those that do more than that."""
        with suppress(InputError):
            cells = Cells(self._base, self._base.demands(), key, column.present.index)
            if cells.is_exact:
                self._injections.append((column, cells, key != column.key))
                self._changes_demand |= acts.any(axis=1) & (key[0] != "sgen")
                return np.zeros(len(column.present), bool)
        return np.ones(len(column.present), bool)

    def batches(self, scenarios: Ints) -> Iterator[Batch]:
        """Yield those of these scenarios that are differences."""
        size = max(_BUSES_PER_BATCH // len(self._base.case.buses), 1)
        for is_outage in (False, True):
            own = scenarios[self._is_plain[scenarios] & (self._is_outage[scenarios] == is_outage)]
            if len(own):
                case, response = self._model(is_outage)
            for first in range(0, len(own), size):
                states = self._states(chosen := own[first : first + size], is_outage)
                fits = ~(states.is_dark.any(axis=1) & (self._has_rows | self._changes_demand[chosen]))
                if response.weights is not None:
                    fits &= ~states.is_off @ response.weights > 0
                if fits.any():
                    yield Batch(case, response, chosen[fits], states.rows(fits))

    def cut_off(self, batch: Batch) -> Iterator[tuple[int, int, float, float]]:
        """Yield each scenario with the number of buses that it cuts off, their load, and all load without supply."""
        is_lost = batch.states.is_dark[:, self._rows] & (self._rows >= 0)
        lost, never = is_lost @ self._loads, self._loads[self._rows < 0].sum()
        columns = batch.scenarios, is_lost.sum(axis=1), lost, lost + never
        return zip(*(each.tolist() for each in columns), strict=True)

    def _states(self, scenarios: Ints, is_outage: bool) -> States:
        case = self._base.case
        states, count = States.plain(case, len(scenarios)), len(case.buses)
        for column, field, cells, rows in self._outages:
            states[field][:, rows] |= column.values[scenarios][:, cells] == 0
        change = np.zeros((len(scenarios), 2 * count))
        for column, cells_of_demand, is_flag in self._injections:
            values, present = column.values[scenarios], cells_of_demand.present
            if is_flag:
                values = np.where(values == 0, 0.0, present)
            else:
                values = np.where(values == column.present.to_numpy(), present, values)
            change += cells_of_demand.demand_changes(values)
        # Without outages, one row stands for all.
        row, branch = np.nonzero(~states.is_out[: len(scenarios) if is_outage else 1])
        shape = (len(scenarios) if is_outage else 1, count)
        island = islands(shape[0] * count, *(case.branches.ends[:, branch] + row * count)).reshape(shape)
        is_dark = states.is_dark | ~np.isin(island, island[:, slack_buses(self._base)])
        demand = states.demand + change[:, :count] + 1j * change[:, count:]
        return States(demand, states.is_out, states.is_off | is_dark[:, case.units.bus], is_dark)
