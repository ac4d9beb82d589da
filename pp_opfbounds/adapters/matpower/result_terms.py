"""What the result columns of a MATPOWER case are, in the operands of its case."""

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.matpower.data import CaseData, labels_of
from pp_opfbounds.problem.case import Costs
from pp_opfbounds.problem.rows import Linear, Operand
from pp_opfbounds.questions.layout import Layout

_OPERANDS = {
    ("bus", "VM"): Operand.VM,
    ("gen", "PG"): Operand.P,
    ("gen", "QG"): Operand.Q,
    ("branch", "PF"): Operand.P_FROM,
    ("branch", "QF"): Operand.Q_FROM,
    ("branch", "PT"): Operand.P_TO,
    ("branch", "QT"): Operand.Q_TO,
    ("dcline", "PF"): Operand.P,
    ("dcline", "QF"): Operand.Q,
    ("dcline", "PT"): Operand.P,
    ("dcline", "QT"): Operand.Q,
}
_CELLS = ("branch", "BR_STATUS"), ("branch", "TAP"), ("branch", "SHIFT"), ("bus", "BS"), ("gen", "GEN_STATUS")
_BUS_COLUMNS = {"bus": 0, "gen": 1, "branch": 2, "dcline": 2}
"""How many of a matrix's first columns say where an element is connected."""


def layout_of(data: CaseData, costs: Costs) -> Layout:
    """Return the result columns that a question can mention, with their elements."""
    labels = {name: _labels(data, name) for name in _BUS_COLUMNS}
    buses = {name: getattr(data, name).matrix[:, :count] for name, count in _BUS_COLUMNS.items()}
    is_curved = bool(costs.polynomial[:, 2:].any() or len(costs.segment_output))
    return Layout(
        tuple(_OPERANDS), labels, buses, ("f", "res_cost"), is_curved, {key: labels[key[0]] for key in _CELLS}
    )


class CaseResultTerms:
    """Writes a case's result columns, and its losses, as linear sums of operands."""

    def __init__(self, data: CaseData) -> None:
        self._data = data

    def of_column(self, table: str, column: str) -> tuple[pd.Index, Linear]:
        data, positions = self._data, getattr(self._data, table).positions()
        weight = 1.0 if table == "bus" else -data.base_mva if (table, column) == ("dcline", "PF") else data.base_mva
        first = len(data.gen) + column.endswith("T") * len(data.dcline) if table == "dcline" else 0
        terms = Linear.of(_OPERANDS[table, column], first + positions, weight).keeping(positions >= 0)
        return _labels(data, table), terms + Linear.constants(np.where((positions < 0) & (table == "bus"), np.nan, 0.0))

    def of_losses(self) -> Linear:
        signs = {("branch", "PF"): 1.0, ("branch", "PT"): 1.0, ("dcline", "PF"): 1.0, ("dcline", "PT"): -1.0}
        losses = Linear.concatenate([self.of_column(*key)[1] * sign for key, sign in signs.items()])
        return losses.sum_by(np.zeros(len(losses), np.intp), 1)


def _labels(data: CaseData, table: str) -> pd.Index:
    return labels_of(table, getattr(data, table).matrix)
