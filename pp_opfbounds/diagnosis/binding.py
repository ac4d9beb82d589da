"""The limits and set points that hold a solution back, by the user's own cells."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_opfbounds.ac.check import linear_values
from pp_opfbounds.ac.limits import limits_of
from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.adapters.source import Cell, Source
from pp_opfbounds.arrays import Floats
from pp_opfbounds.problem.case import Case, LimitKind, Point
from pp_opfbounds.problem.remainder import Remainder
from pp_opfbounds.problem.rows import Linear, Operand

_COLUMNS = {"element": object, "index": int, "limit": object, "value": float, "price": float}
_VM_STEP = 0.01
"""Limits are ranked by what a comparable step of each would save. For a voltage, that step is this many per unit."""
_SHARE = 0.1
"""For any other limit, the step is this share of a branch's limit, or of what a unit gives."""


class Binding(NamedTuple):
    """A cell whose limit binds."""

    element: str
    index: int  # type: ignore[assignment]
    limit: Any
    value: float
    price: float
    worth: float
    """What a comparable step of the limit would save. Prices in different units do not compare, but these do."""

    @property
    def rank(self) -> tuple[float, float]:
        """The key that sorts the most valuable cell first."""
        return -abs(self.worth), -abs(self.price)


def binding_of(
    source: Source, point: Point | None, prices: Prices | None, left: Remainder | None = None
) -> list[Binding]:
    """Return the cells that bind, the most valuable first. The point may be of what is `left` of the source's case."""
    # One cell can stand behind several limits, such as those of a transformer's three windings.
    totals: dict[tuple[str, int, str, float], tuple[float, float]] = {}
    if point is not None and prices is not None:
        for kind in LimitKind:
            price = prices.of(kind)
            if len(positions := np.flatnonzero(price)):
                worth = price[positions] * comparable_steps(left.case if left else source.case, point, kind)[positions]
                cells = source.cells_behind(kind, np.flatnonzero(left.limits(kind))[positions] if left else positions)
                for cell, own, gain in zip(cells, price[positions].tolist(), worth.tolist(), strict=True):
                    if cell is not None:
                        total = totals.get(cell[:4], (0.0, 0.0))
                        totals[cell[:4]] = total[0] + own * cell.scale, total[1] + gain
    return sorted((Binding(*cell, *total) for cell, total in totals.items()), key=lambda each: each.rank)


def worth_of(cell: Cell, price: float) -> Binding:
    """Return the binding of a cell whose limit has this price per unit."""
    return Binding(*cell[:4], price * cell.scale, price * cell.scale * _SHARE * cell.value)


def binding_frame(rows: Sequence[Binding]) -> pd.DataFrame:
    return pd.DataFrame([row[: len(_COLUMNS)] for row in rows], columns=list(_COLUMNS)).astype(_COLUMNS)


def comparable_steps(case: Case, point: Point, kind: LimitKind) -> Floats:
    """Return the comparable step of each limit of this kind.

    A plant that is off has none, so it comes last: its limit binds, but nobody can move it.
    """
    if kind in (LimitKind.VM_MIN, LimitKind.VM_MAX):
        return np.full(len(case.buses), _VM_STEP)
    if kind in (LimitKind.OUTPUT_MIN, LimitKind.OUTPUT_MAX):
        p, q = np.split(point.output, 2)
        return _SHARE * np.r_[abs(p), np.hypot(p, q)].round(6)
    if kind in (LimitKind.ROW_MIN, LimitKind.ROW_MAX):  # such a limit is often zero, so its terms tell the size
        terms, sizes = case.rows.sums.terms, np.zeros(len(case.rows))
        values = abs(linear_values(case, point, Linear.of(terms.operand, terms.element)))
        np.maximum.at(sizes, terms.entry, np.where(terms.operand == Operand.VM, _VM_STEP, _SHARE * values))
        return sizes
    return _SHARE * abs(limits_of(case, kind))
