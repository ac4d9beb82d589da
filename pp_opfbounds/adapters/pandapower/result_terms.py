"""What the columns of a net's result tables are, in the operands of its case."""

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.adapters.pandapower.columns import numbers
from pp_opfbounds.adapters.pandapower.control_reader import NetControlReader
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.adapters.pandapower.demands import fixed_power, fixed_rows
from pp_opfbounds.adapters.pandapower.elements import CONSUMERS, POWER_COLUMNS, UNITS
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.rows import Linear, Operand
from pp_opfbounds.questions.layout import Layout

_SIDES = {
    "line": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
    "impedance": ("from", "to"),
    "dcline": ("from", "to"),
}
_COLUMNS = (
    ("res_bus", "vm_pu"),
    *((f"res_{element}", column) for element in UNITS for column in POWER_COLUMNS),
    *(
        (f"res_{element}", column)
        for element, sides in _SIDES.items()
        for column in (*(f"p_{side}_mw" for side in sides), *(f"q_{side}_mvar" for side in sides), "pl_mw")
    ),
    *((f"res_{element}", "ql_mvar") for element in _SIDES if element != "dcline"),
)


def layout_of(net: pandapowerNet) -> Layout:
    """Return the result columns that a question can mention, with their elements."""
    ends: dict[str, list[str]] = {"bus": []} | {element: ["bus"] for element in UNITS}
    ends |= {element: [f"{side}_bus" for side in sides] for element, sides in _SIDES.items()}
    for element in ends:
        if len(net[element]) and not (net[element].index.dtype.kind in "iu" and net[element].index.is_unique):
            raise InputError(f"The index of net.{element} must be whole numbers that do not repeat.")
    tables = {element: net[element] for element in ends}
    labels = {f"res_{element}": table.index.astype(np.int64) for element, table in tables.items()}
    buses = {
        f"res_{element}": np.nan_to_num([numbers(tables[element], column) for column in columns], nan=-1)
        for element, columns in ends.items()
    }
    squares = np.nan_to_num([numbers(net.poly_cost, column) for column in ("cp2_eur_per_mw2", "cq2_eur_per_mvar2")])
    cells = {key: net[key[0]].index for key in NetControlReader.roles}
    return Layout(_COLUMNS, labels, buses, ("res_cost",), bool(squares.any() or len(net.pwl_cost)), cells)


class NetResultTerms:
    """Writes a net's result columns, and its losses, as linear sums of operands."""

    def __init__(self, conversion: Conversion) -> None:
        self._conversion, self._base = conversion, float(conversion.net.sn_mva)

    def of_column(self, table: str, column: str) -> tuple[pd.Index, Linear]:
        element, net = table.removeprefix("res_"), self._conversion.net
        labels = net[element].index
        if element == "bus":
            rows = self._conversion.bus_rows.to_numpy()
            undefined = Linear.constants(np.where(rows < 0, np.nan, 0))
            return labels, Linear.of(Operand.VM, rows).keeping(rows >= 0) + undefined
        is_reactive = column.startswith("q")
        if element in UNITS:
            return labels, self._of_units(element, labels, is_reactive) + self._of_fixed(element, len(labels), column)
        sides = _SIDES[element] if column in ("pl_mw", "ql_mvar") else column.split("_")[1:2]
        first, *others = (self._into(element, labels, side, is_reactive) for side in sides)
        return labels, sum(others, first)

    def of_losses(self) -> Linear:
        """Return the sum of all branches' losses, with switches that have an impedance, but not the xwards' insides."""
        branches = self._conversion.branches
        rows = branches["row"][(branches["element"] == "switch") & (branches["row"] >= 0)]
        parts = [self.of_column(f"res_{element}", "pl_mw")[1] for element in _SIDES]
        parts += [Linear.of(operand, rows, self._base) for operand in (Operand.P_FROM, Operand.P_TO)]
        losses = Linear.concatenate(parts)
        return losses.sum_by(np.zeros(len(losses), np.intp), 1)

    def _of_units(self, element: str, labels: pd.Index, is_reactive: bool, terminal: str = "") -> Linear:
        units = self._conversion.units
        rows = np.flatnonzero((units["element"] == element) & (units["terminal"] == terminal))
        weight = -self._base if element in (*CONSUMERS, "dcline") else self._base
        terms = Linear.of(Operand.Q if is_reactive else Operand.P, rows, weight)
        return terms.sum_by(labels.get_indexer(units["label"].iloc[rows]), len(labels))

    def _of_fixed(self, element: str, count: int, column: str) -> Linear:
        if element in ("gen", "ext_grid"):
            return Linear.constants(np.zeros(count))
        constant, current, impedance = fixed_power(self._conversion, element, column)
        by_voltage = Linear.of(Operand.VM, fixed_rows(self._conversion, element), current).keeping(current != 0)
        return by_voltage + Linear.constants(np.where(impedance != 0, np.inf, constant))

    def _into(self, element: str, labels: pd.Index, side: str, is_reactive: bool) -> Linear:
        """Return the power into one side of each of a table's branches."""
        if element == "dcline":
            return self._of_units(element, labels, is_reactive, side)
        branches = self._conversion.branches
        winding = side if element == "trafo3w" else ""
        own = branches[(branches["element"] == element) & (branches["winding"] == winding) & (branches["row"] >= 0)]
        operand = (Operand.Q_FROM if is_reactive else Operand.P_FROM) + (side not in ("from", "hv"))
        return Linear.of(operand, own["row"], self._base).sum_by(labels.get_indexer(own["label"]), len(labels))
