"""A net's grid as the power flow's conversion gives it, and its units as the tables state them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.pypower.idx_brch import F_BUS, T_BUS

from pp_opfbounds.adapters.pandapower import facts, internals
from pp_opfbounds.adapters.pandapower.columns import (
    controllable,
    flags,
    in_service,
    load_shares,
    numbers,
    refuse,
    with_index_as_columns,
)
from pp_opfbounds.adapters.pandapower.controllers import is_dispatched
from pp_opfbounds.adapters.pandapower.elements import LOAD_LIKE, POWER_COLUMNS, WINDINGS
from pp_opfbounds.adapters.pandapower.internals import Matrices
from pp_opfbounds.adapters.pandapower.validation import DC_ELEMENTS
from pp_opfbounds.arrays import Bools, Ints

_UNIT_TABLES = ("ext_grid", "gen", "dcline", *LOAD_LIKE, "xward", "svc", "ssc")


@dataclass(frozen=True)
class Conversion:
    """A conversion says where each element of a net went in its case. Row -1 is nowhere."""

    net: pandapowerNet
    """A private copy of the net."""
    options: dict[str, Any]
    matrices: Matrices
    bus_rows: pd.Series
    inner_rows: dict[str, Ints]
    """The bus inside each trafo3w, xward and ssc."""
    branches: pd.DataFrame
    """The `element`, `label`, `winding` and `row` of every branch, in the problem or not."""
    units: pd.DataFrame
    """The `element`, `label`, dcline `terminal`, `position` in its table and `bus` row of each unit."""

    def unit_rows(self, element: str) -> tuple[Ints, Ints]:
        """Return the units of one table's elements, and their positions in that table."""
        rows = np.flatnonzero(self.units["element"].to_numpy() == element)
        return rows, self.units["position"].to_numpy()[rows]

    def rows_at(self, table: pd.DataFrame, column: str = "bus") -> Ints:
        """Return the bus row of each of a table's elements. One that is out of service has none."""
        return _rows_at(self.bus_rows, table, column)

    @property
    def is_only_driven(self) -> Bools:
        """Whether each unit is not controllable, and is a unit only since a controller sets its Q."""
        marks = np.zeros(len(self.units), bool)
        for element in LOAD_LIKE:
            rows, positions = self.unit_rows(element)
            if len(rows):
                marks[rows] = ~controllable(self.net[element], element)[positions]
        return marks

    @property
    def ends(self) -> Ints:
        """Shape (branches, 2): the from bus and the to bus of each branch in the problem."""
        return self.matrices.branch[:, [F_BUS, T_BUS]].real.astype(np.intp)

    @property
    def is_open_end(self) -> np.ndarray:
        """Whether each bus is in no table, but the end of a branch at an open switch or an idle bus."""
        known = np.concatenate([self.bus_rows.to_numpy(), *self.inner_rows.values()])
        return ~np.isin(np.arange(len(self.matrices.bus)), known)


def convert(net: pandapowerNet, options: dict[str, Any]) -> Conversion:
    """Convert a copy from `copy_inputs`, which the result then owns."""
    matrices = internals.convert(net, grid_tables(net, options), options)
    bus_rows, inner_rows = pd.Series(matrices.bus_rows, net.bus.index), facts.split(net, matrices.inner_rows)
    branches = _branches(net, facts.split(net, matrices.branch_rows))
    return Conversion(
        net, options, matrices, bus_rows, inner_rows, branches, _units(net, options, bus_rows, inner_rows)
    )


def grid_tables(net: pandapowerNet, options: dict[str, Any]) -> dict[str, pd.DataFrame]:
    """Return the tables that pandapower gets in place of the net's, so that it converts only what cannot move."""
    hidden = ("dcline", "bus_dc", *DC_ELEMENTS)
    tables = {name: net[name].iloc[:0] for name in hidden if len(net.get(name, ()))} | facts.equivalents(net)
    for element in LOAD_LIKE:
        if (is_free := is_dispatched(net, options, element)).any():
            tables[element] = net[element].assign(in_service=in_service(net[element]) & ~is_free)
    if (shares := load_shares(net.load, options)).any():
        constant = {
            name: numbers(net.load, name) * (1 - own.sum(axis=0))
            for name, own in zip(POWER_COLUMNS, shares, strict=True)
        }
        tables["load"] = tables.get("load", net.load).assign(**constant)
    if len(net.gen) + len(net.ext_grid) > 1:  # runpp refuses set points that differ at a bus, even if they are free
        tables |= {"gen": net.gen.assign(vm_pu=1.0), "ext_grid": net.ext_grid.assign(vm_pu=1.0, va_degree=0.0)}
    if flags(net.shunt, "step_dependency_table", default=False).any():
        tables["shunt"] = _looked_up_shunts(net)
    return tables


def _looked_up_shunts(net: pandapowerNet) -> pd.DataFrame:
    """Return the shunts with the powers of their characteristics. pandapower's results would divide by the step."""
    shunt, steps = net.shunt, with_index_as_columns(net.get("shunt_characteristic_table", pd.DataFrame()))
    has_table = flags(shunt, "step_dependency_table", default=False) & in_service(shunt)
    listed = zip(numbers(steps, "id_characteristic"), numbers(steps, "step"), strict=True)
    rows = {key: row for row, key in enumerate(listed)}
    keys = zip(numbers(shunt, "id_characteristic_table"), numbers(shunt, "step"), strict=True)
    found = np.array([rows.get(key, -1) for key in keys])
    refuse(shunt, "shunt", has_table & (found < 0), "net.shunt_characteristic_table has no row for its id and its step")
    powers = {c: np.where(has_table, np.append(numbers(steps, c), 0)[found], shunt[c]) for c in POWER_COLUMNS}
    return shunt.assign(**powers, step=np.where(has_table, 1, shunt["step"]), step_dependency_table=False)


def _rows_at(bus_rows: pd.Series, table: pd.DataFrame, column: str) -> Ints:
    if not len(table):
        return np.empty(0, np.intp)
    return np.where(in_service(table), bus_rows.to_numpy()[bus_rows.index.get_indexer(table[column])], -1)


def _branches(net: pandapowerNet, rows: dict[str, Ints]) -> pd.DataFrame:
    parts = [(np.empty(0, object), np.empty(0, np.int64), np.empty(0, object), np.empty(0, np.intp))]
    for element, own in rows.items():
        windings, labels = WINDINGS if element == "trafo3w" else ("",), net[element].index.to_numpy(np.int64)
        names = np.full(len(own), element, object), np.repeat(np.array(windings, object), len(labels))
        parts.append((names[0], np.tile(labels, len(windings)), names[1], own))
    return _stacked(parts, "element", "label", "winding", "row")


def _units(
    net: pandapowerNet, options: dict[str, Any], bus_rows: pd.Series, inner_rows: dict[str, Ints]
) -> pd.DataFrame:
    parts = []
    for element in _UNIT_TABLES:
        table = net[element]
        terminals = ("to", "from") if element == "dcline" else ("",)
        buses = np.column_stack([_rows_at(bus_rows, table, f"{end}_bus".lstrip("_")) for end in terminals])
        is_unit = buses >= 0
        if element in inner_rows:
            buses = inner_rows[element][:, None]
        elif element in (*LOAD_LIKE, "svc"):
            is_unit &= is_dispatched(net, options, element)[:, None]
        position, end = np.nonzero(is_unit)
        names = np.full(len(end), element, object), np.array(terminals, object)[end]
        parts.append((names[0], table.index.to_numpy(np.int64)[position], names[1], position, buses[is_unit]))
    return _stacked(parts, "element", "label", "terminal", "position", "bus")


def _stacked(parts: Sequence[tuple[np.ndarray, ...]], *columns: str) -> pd.DataFrame:
    return pd.DataFrame(dict(zip(columns, map(np.concatenate, zip(*parts, strict=True)), strict=True)))
