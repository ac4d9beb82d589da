"""Limits of a case, with the cells of the user's tables that state them. Where several do, all of them hold."""

from functools import cached_property
from typing import Any

import numpy as np

from pp_opfbounds.adapters.source import Cell, Suggestion
from pp_opfbounds.arrays import Bools, Floats, Ints

_CELLS = np.dtype(
    [
        ("element", "O"),
        ("label", "i8"),
        ("column", "O"),
        ("value", "f8"),
        ("scale", "f8"),
        ("at", np.intp),
        ("limit", "f8"),
    ]
)


class StatedLimits:
    """It collects the cells behind all limits of one kind. No cell is added once a limit has been read."""

    def __init__(self, defaults: Floats, outward: float) -> None:
        """`defaults` hold where no cell does. `outward` is 1 for upper limits, and -1 for lower ones."""
        self._defaults, self._outward, self._parts = defaults, outward, [np.empty(0, _CELLS)]

    def add(self, element: str, labels: Any, column: str, values: Floats, at: Ints, limits: Floats, scale: Any) -> None:
        """Add cells that put these limits `at` these positions. A limit moves by `scale` for each unit of its cell.

        A cell without a position or without a limit is left out.
        """
        cells = np.empty(len(at), _CELLS)
        for name, content in zip(_CELLS.names or (), (element, labels, column, values, scale, at, limits), strict=True):
            cells[name] = content
        self._parts.append(cells[(at >= 0) & ~np.isnan(limits)])

    @cached_property
    def _cells(self) -> np.ndarray:
        """All cells by position, the tightest first. Of equal ones, the first that was added leads."""
        cells = np.concatenate(self._parts)
        return cells[np.lexsort((self._outward * cells["limit"], cells["at"]))]

    @cached_property
    def _leaders(self) -> Ints:
        """For each position, the cell that sets its limit, or -1."""
        leaders, (positions, first) = np.full(len(self._defaults), -1), np.unique(self._cells["at"], return_index=True)
        leaders[positions] = first
        return leaders

    @property
    def limits(self) -> Floats:
        return np.where(self._leaders < 0, self._defaults, np.append(self._cells["limit"], 0.0)[self._leaders])

    @property
    def is_adjustable(self) -> Bools:
        return np.append(np.isfinite(self._cells["limit"]) & (self._cells["scale"] != 0), False)[self._leaders]

    def cells_behind(self, positions: Ints) -> list[Cell | None]:
        found = self._cells[self._leaders[positions]].tolist() if len(self._cells) else [()] * len(positions)
        return [
            Cell(*cell[:5]) if has else None for cell, has in zip(found, self.is_adjustable[positions], strict=True)
        ]

    def suggest(self, position: int, needed: float) -> list[Suggestion]:
        """Return the edits after which the limit admits this value: of its own cell, and of any other in the way."""
        cells = self._cells[self._cells["at"] == position]
        is_in_the_way = (self._outward * (needed - cells["limit"]) > 0) | (np.arange(len(cells)) == 0)
        return [
            Suggestion(element, label, column, value, needed / scale)
            for element, label, column, value, scale, *_ in cells[is_in_the_way].tolist()
            if scale
        ]

    def describe(self, position: int) -> str:
        """Return words for a limit, such as "max_vm_pu of bus 3 (1.1)"."""
        if (leader := self._leaders[position]) < 0:
            return f"the default limit of {self._defaults[position]:g}"
        element, label, column, value = self._cells[leader].tolist()[:4]
        return f"{column} of {element} {label} ({value:g})"
