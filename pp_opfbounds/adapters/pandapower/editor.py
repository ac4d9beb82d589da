"""The cells of a net that a scenario may set."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.adapters.editor import NO_OUTPUT, Editor, Edits, Key, NoSuchColumn, direct_cells, merged
from pp_opfbounds.adapters.pandapower.columns import capability_curve_ids, controllable, flags, in_service, numbers
from pp_opfbounds.adapters.pandapower.controllers import DER, active
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.adapters.pandapower.costs import has_terms, priced_units
from pp_opfbounds.adapters.pandapower.elements import BRANCH_ELEMENTS, CONSUMERS, TAKERS_OF_P, UNITS
from pp_opfbounds.adapters.pandapower.fingerprint import PROBLEM_TABLES, TEXT_COLUMNS
from pp_opfbounds.adapters.pandapower.new_nets import bare_net
from pp_opfbounds.adapters.pandapower.validation import OUTPUT_LIMITS
from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError

_MAY_BE_MISSING = {
    *((element, column) for element in UNITS for column in (*OUTPUT_LIMITS, "controllable")),
    *((element, column) for element in ("bus", "gen") for column in ("min_vm_pu", "max_vm_pu")),
    *((element, "max_loading_percent") for element in ("line", "trafo", "trafo3w")),
    ("switch", "in_ka"),
    ("dcline", "min_p_mw"),
    *(("line", column) for column in ("temperature_degree_celsius", "alpha")),
}
"""The columns that a scenario may set even if the net lacks them."""
_FLAGS = ("in_service", "closed", "controllable", "slack", "reactive_capability_curve")
_LINEAR_PRICES = ("cp1_eur_per_mw", "cq1_eur_per_mvar")


class NetEditor(Editor):
    """The `Editor` of a pandapower net."""

    branch_flags = tuple((element, "in_service") for element in BRANCH_ELEMENTS)
    unit_flags = tuple((element, "in_service") for element in ("gen", "sgen", "load", "storage"))

    def __init__(self, net: pandapowerNet, conversion: Conversion, cells_hash: str) -> None:
        self._net, self._conversion, self._cells_hash = net, conversion, cells_hash

    def present(self, key: Key) -> pd.Series:
        element, column = key
        if element not in PROBLEM_TABLES or element not in self._net:
            raise NoSuchColumn(f"{key!r} cannot be varied: the OPF of this net reads no table {element!r}.")
        table = self._net[element]
        if column not in table and key not in _MAY_BE_MISSING:
            raise NoSuchColumn(f"{key!r} cannot be varied: the {element} table has no column {column!r}.")
        try:
            if column not in (*TEXT_COLUMNS, "points"):
                return pd.Series(numbers(table, column), table.index)
        except (TypeError, ValueError):
            pass
        raise InputError(f"{key!r} cannot be read or varied: it holds neither numbers nor flags.")

    def is_flag(self, key: Key) -> bool:
        return _is_flag(self._net[key[0]], key[1])

    def can_fail(self, key: Key) -> pd.Series:
        is_slack = flags(self._net.gen, "slack", default=False) & in_service(self._net.gen)
        is_needed = key[0] == "gen" and is_slack.sum() + in_service(self._net.ext_grid).sum() == 1
        return super().can_fail(key) & ~is_slack if is_needed else super().can_fail(key)

    def direct(self, key: Key) -> pd.DataFrame:
        element, column = key
        if element == "poly_cost" and column in _LINEAR_PRICES:
            return self._prices(is_reactive=column == _LINEAR_PRICES[1])
        if key == ("gen", "p_mw") or (element in UNITS and column in OUTPUT_LIMITS):
            return self._limits(element, column)
        return direct_cells([])

    def _limits(self, element: str, column: str) -> pd.DataFrame:
        conversion, table = self._conversion, self._net[element]
        outputs, (rows, positions) = np.full(len(table), NO_OUTPUT), conversion.unit_rows(element)
        outputs[positions] = rows + len(conversion.units) * column.endswith("q_mvar")
        is_free, margin = controllable(table, element), float(conversion.options["delta"])
        sign: Floats | float = -1.0 if element in CONSUMERS else 1.0
        if column == "p_mw":
            outputs[is_free | flags(table, "slack", default=False)] = NO_OUTPUT
            sides, sign = {"lower": outputs, "upper": outputs}, np.where(is_free, 1.0, numbers(table, "scaling"))
        else:
            outputs[~is_free & (element != "ext_grid")] = NO_OUTPUT
            sides = {"lower" if column.startswith("min") == (element not in CONSUMERS) else "upper": outputs}
        # The range of P decides which lines of a curve count, and runpp's options read further limits.
        does_more = ~np.isnan(capability_curve_ids(self._net, element)) & column.endswith("_p_mw")
        does_more |= ~is_free & bool(conversion.options["enforce_p_lims"] or conversion.options["enforce_q_lims"])
        does_more |= bool(active(conversion.net, conversion.options, DER)) & (element != "gen")
        return direct_cells(table.index, sign, margin, **sides)[~does_more]

    def _prices(self, is_reactive: bool) -> pd.DataFrame:
        table = self._net.poly_cost
        units = priced_units(self._conversion, table)
        is_taken = table["et"].isin(CONSUMERS if is_reactive else TAKERS_OF_P)
        outputs = np.where(units < 0, NO_OUTPUT, units + is_reactive * len(self._conversion.units))
        # A further ext_grid's price decides whether its angle is free.
        does_more = (table["et"] == "ext_grid") & (len(self._net.ext_grid) > 1) & (has_terms(table, "q") | is_reactive)
        return direct_cells(table.index, np.where(is_taken, -1.0, 1.0), price=outputs)[~does_more]

    def bus_loads(self) -> pd.Series:
        net = self._conversion.net
        motor = {column: numbers(net.motor, column) for column in ("pn_mech_mw", "loading_percent", "scaling")}
        powers = {
            "load": numbers(net.load, "p_mw") * numbers(net.load, "scaling"),
            "motor": np.prod(list(motor.values()), axis=0) / numbers(net.motor, "efficiency_percent"),
            "asymmetric_load": sum(numbers(net.asymmetric_load, f"p_{phase}_mw") for phase in "abc")
            * numbers(net.asymmetric_load, "scaling"),
            **{name: numbers(net[name], "ps_mw") + numbers(net[name], "pz_mw") for name in ("ward", "xward")},
        }
        total = np.zeros(len(net.bus))
        for element, power in powers.items():
            counts = in_service(net[element]) & (power > 0)
            np.add.at(total, net.bus.index.get_indexer(net[element]["bus"][counts]), power[counts])
        return pd.Series(total, net.bus.index)

    def inputs(self) -> list[Any]:
        return [self._cells_hash, *self._characteristic_points()]

    def _characteristic_points(self) -> Iterator[np.ndarray]:
        for name, table in sorted(self._net.items()):
            if name.endswith("characteristic") and isinstance(table, pd.DataFrame):
                for curve in table.to_numpy().ravel():
                    points = (getattr(curve, axis, None) for axis in ("x_vals", "y_vals"))
                    yield from (np.array(values, float) for values in points if values is not None)


def with_edits(net: pandapowerNet, edits: Edits) -> pandapowerNet:
    """Return an edited net, which shares all other tables with this one."""
    edited, edits = bare_net(), with_type_data(net, edits)
    edited.update(net)
    edited.update({element: net[element].copy() for element in {element for element, _ in edits}})
    for (element, column), values in edits.items():
        table = edited[element]
        table[column] = _edited_column(table, element, column, values)
    return edited


def with_type_data(net: pandapowerNet, edits: Edits) -> Edits:
    """Return the edits with the data of each line's new type, as `change_std_type` sets them."""
    types = edits.get(("line", "std_type"), pd.Series())
    if not len(types := types[types != net.line["std_type"].reindex(types.index)] if len(types) else types):
        return edits
    data = pd.DataFrame([net.std_types["line"][name] for name in types], types.index)
    columns = data.columns.intersection(net.line.columns)
    return merged(edits, {("line", column): data[column].dropna() for column in columns})


def _is_flag(table: pd.DataFrame, column: str) -> bool:
    return column in _FLAGS or (column in table and pd.api.types.is_bool_dtype(table[column]))


def _edited_column(table: pd.DataFrame, element: str, column: str, values: pd.Series) -> Any:
    """Return a column with new values, of the type that pandapower expects there if the values fit that."""
    if _is_flag(table, column):
        default = column in ("in_service", "closed")
        cells = controllable(table, element) if column == "controllable" else flags(table, column, default=default)
        cells[table.index.get_indexer(values.index)] = values.to_numpy() != 0
        return cells
    if column in TEXT_COLUMNS:
        words = table[column].astype(object) if column in table else pd.Series(None, table.index, object)
        return words.mask(table.index.isin(values.index), values)
    new = numbers(table, column)
    new[table.index.get_indexer(values.index)] = values.to_numpy()
    given = new[~np.isnan(new)]
    if column in table and pd.api.types.is_integer_dtype(table[column]) and (given == given.clip(-1e9, 1e9) // 1).all():
        return new.astype(np.int64) if len(given) == len(new) else pd.array(new, dtype="Int64")
    return new
