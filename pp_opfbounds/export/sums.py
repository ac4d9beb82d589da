"""A case's sums, in the exact model."""

from typing import Any

import pyomo.environ as pyo

from pp_opfbounds.export.components import Export
from pp_opfbounds.problem.rows import MAXIMUM, Linear, Sums


class SumExpressions:
    """It writes sums in Pyomo. An absolute value or a maximum is a variable above its pieces, which keeps it smooth."""

    def __init__(self, export: Export, operands: list[Any]) -> None:
        """`operands` are per unit, and in the order of `Case.places`."""
        self._case, self._model, self._operands = export.case, export.model, operands
        self._model.maximum, self._model.maximum_piece = pyo.VarList(), pyo.ConstraintList()

    def of(self, sums: Sums) -> list[Any]:
        values, inner = self._linear(sums.linear), self._linear(sums.inner)
        pieces = [[] if power == MAXIMUM else [each, -each] for each, power in zip(inner, sums.power, strict=True)]
        for bend, piece in zip(sums.pieces.bend, self.of(sums.pieces.sums), strict=True) if sums.pieces else ():
            pieces[bend].append(piece)
        for bend, (entry, weight) in enumerate(zip(sums.entry, sums.weight.tolist(), strict=True)):
            values[entry] += weight * (inner[bend] ** 2 if sums.power[bend] == 2 else self._above(pieces[bend]))
        return values

    def _linear(self, linear: Linear) -> list[Any]:
        values = linear.constant.tolist()
        for entry, place, weight in zip(linear.entry, self._case.places(linear), linear.weight.tolist(), strict=True):
            values[entry] += weight * self._operands[place]
        return values

    def _above(self, pieces: list[Any]) -> Any:
        variable = self._model.maximum.add()
        variable.value = max(map(pyo.value, pieces))
        for piece in pieces:
            self._model.maximum_piece.add(variable >= piece)
        return variable
