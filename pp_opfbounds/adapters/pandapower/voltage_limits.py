"""Which cell of the user's tables ends up as each voltage limit.

`runopp` does not intersect them. Buses, ext_grids, gens and fixed gens overwrite each other, in that order.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower.pypower.idx_bus import VMAX, VMIN
from pandapower.pypower.idx_gen import GEN_BUS

from pp_opfbounds.adapters.pandapower.columns import controllable, named, numbers, remark
from pp_opfbounds.adapters.pandapower.internals import Conversion
from pp_opfbounds.adapters.source import Cell, Suggestion
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.errors import InputError

LOWER, UPPER = 0, 1
_COLUMNS = ("min_vm_pu", "max_vm_pu")
_OUTWARD = np.array([[-1.0], [1.0]])
_DEFAULTS = np.array([[0.0], [2.0]])
_NO_CELL = -1


class _Cell(NamedTuple):
    element: str
    label: int
    column: str
    row: int
    """The bus that the user meant it for."""


class VoltageLimits:
    """Follows runopp's overwriting, to find the cell that governs each voltage limit.

    Arrays of shape (2, buses) hold the lower side, then the upper.
    """

    def __init__(self, conversion: Conversion) -> None:
        self._conversion = conversion
        self._cells: list[_Cell] = []
        self._values = np.empty(0)
        self._failures: list[str] = []
        self._converted = conversion.matrices["bus"][:, [VMIN, VMAX]].T
        self._unit_bus = conversion.matrices["gen"][:, GEN_BUS].astype(np.intp)
        self._read_buses()
        self._read_ext_grids()
        self._read_gens()
        self._is_set_point = np.array([cell.column == "vm_pu" for cell in self._cells])
        self._owner, self._mask_note = self._resolve(self._values)
        resolved = self._limits(self._owner, self._values)
        # pandapower has the last word, as its versions differ. Then the cell behind the limit is unknown.
        self.limits = self._converted if conversion.has_voltage_limits else resolved
        self._owner[self.limits != resolved] = _NO_CELL
        self._check()

    def adjustable(self, side: int) -> Bools:
        """Return which buses' limits on this side have a cell that the user can edit."""
        editable = np.isfinite(self._values) & [cell.element != "dcline" for cell in self._cells]
        return (self._owner[side] != _NO_CELL) & editable[self._owner[side]]

    def cells_behind(self, side: int, rows: Ints) -> list[Cell | None]:
        def cell(owner: int) -> Cell:
            element, label, column, _ = self._cells[owner]
            return Cell(element, label, column, float(self._values[owner]), 1.0)

        has_cell = self.adjustable(side)
        return [cell(self._owner[side, row]) if has_cell[row] else None for row in rows]

    def suggest(self, side: int, row: int, needed: float) -> list[Suggestion]:
        """Move the governing cell, then each one that governs in its place, until `needed` is admitted."""
        values, edits = self._values.copy(), []
        owner = self._owner[side, row]
        while owner != _NO_CELL and values[owner] != needed:
            cell = self._cells[owner]
            edits.append(Suggestion(cell.element, cell.label, cell.column, float(values[owner]), needed))
            values[owner] = needed
            owners, _ = self._resolve(values)
            lower, upper = self._limits(owners, values)[:, row]
            owner = _NO_CELL if lower <= needed <= upper else owners[int(needed > upper), row]
        return edits

    def notes(self) -> list[str]:
        """Return a sentence for each kind of cell that is overruled by another kind."""
        rows = np.array([cell.row for cell in self._cells])
        slack = self._conversion.options["delta"] + 1e-9
        looser = _OUTWARD * (self.limits[:, rows] - self._values) > slack
        groups: dict[tuple[str, str, str], list[tuple[int, int]]] = {}
        for side, number in np.argwhere(looser & (rows >= 0)):
            cell, owner = self._cells[number], self._owner[side, rows[number]]
            is_meant = cell.column == _COLUMNS[side] or number in self._enforced_set_points
            if is_meant and cell.element != "dcline" and owner != _NO_CELL:
                ruler = self._cells[owner]
                cause = f"{'the empty ' * bool(np.isnan(self._values[owner]))}{ruler.column} of {ruler.element}"
                groups.setdefault((cell.element, cell.column, cause), []).append((cell.label, ruler.label))
        overruled = [
            f"pandapower's runopp does not enforce {column} of {named(element, (label for label, _ in pairs))}: "
            f"it uses {named(cause, (label for _, label in pairs))} there instead."
            for (element, column, cause), pairs in groups.items()
        ]
        return self._failures + self._mask_note + overruled

    def _add(self, element: str, labels: pd.Index, column: str, rows: Ints, values: Floats) -> Ints:
        start = len(self._cells)
        self._cells += [_Cell(element, *cell) for cell in zip(labels.tolist(), [column] * len(rows), rows, strict=True)]
        self._values = np.r_[self._values, values]
        return np.arange(start, len(self._cells))

    def _read_buses(self) -> None:
        conversion, net = self._conversion, self._conversion.net
        rows = conversion.bus_rows.to_numpy()
        cells = np.array([self._add("bus", net.bus.index, c, rows, numbers(net.bus, c)) for c in _COLUMNS])
        counts = conversion.representative & (rows >= 0)
        self._bus_owner = np.full(self._converted.shape, _NO_CELL)
        self._bus_owner[:, rows[counts]] = cells[:, counts]
        for element, column in (("xward", "bus"), ("trafo3w", "hv_bus")):
            inner = conversion.inner_rows[element]
            outer = net.bus.index.get_indexer(net[element][column])
            # A star point can be alive while its HV bus is not.
            copied = np.where(rows[outer] >= 0, self._bus_owner[:, rows[outer]], cells[:, outer])
            self._bus_owner[:, inner[inner >= 0]] = copied[:, inner >= 0]

    def _read_ext_grids(self) -> None:
        table = self._conversion.net.ext_grid
        units, positions = self._conversion.unit_rows("ext_grid")
        rows = np.full(len(table), -1)
        rows[positions] = self._unit_bus[units]
        cells = self._add("ext_grid", table.index, "vm_pu", rows, numbers(table, "vm_pu"))
        fixed = positions[~controllable(table, "ext_grid")[positions]]
        self._enforced_set_points = set(cells[fixed])
        self._ext_grid_rows, self._ext_grid_cells = rows[fixed], cells[fixed]
        if "controllable" not in table:
            return
        labels = table.index[fixed].to_numpy()
        if self._conversion.has_voltage_limits:
            self._ext_grid_cells = cells[labels]  # runopp takes the labels for positions.
            return
        sentence = (
            "pandapower's runopp fails on {}, whose index is not a position in its table; here its own vm_pu holds."
        )
        self._failures += remark(sentence, "ext_grid", labels[labels >= len(table)])
        sentence = "pandapower's runopp fails on the empty controllable of {}; here that means False."
        self._failures += remark(sentence, "ext_grid", table.index[table["controllable"].isna()])

    def _read_gens(self) -> None:
        conversion, table = self._conversion, self._conversion.net.gen
        labels = conversion.units["label"].to_numpy()
        rows, cells, fixed = [], [], []
        for element in ("gen", "dcline"):
            units, positions = conversion.unit_rows(element)
            index, buses = pd.Index(labels[units]), self._unit_bus[units]
            columns = (*_COLUMNS, "vm_pu")
            cells.append([self._add(element, index, c, buses, numbers(table, c)[positions]) for c in columns])
            rows.append(buses)
            fixed.append(~controllable(table, "gen")[positions])
        self._gen_rows, self._gen_cells, self._gen_fixed = np.hstack(rows), np.hstack(cells), np.hstack(fixed)
        self._enforced_set_points.update(self._gen_cells[2, self._gen_fixed])

    def _resolve(self, values: Floats) -> tuple[Ints, list[str]]:
        """Return the cell behind each limit, and a note if runopp mixes up the gens' lower limits."""
        owner = self._bus_owner.copy()
        owner[:, self._ext_grid_rows] = self._ext_grid_cells
        rows, cells, note = self._gen_rows, self._gen_cells, []
        limits = self._limits(owner, values, empty=np.nan)[:, rows]
        narrower = ~(_OUTWARD * (values[cells[:2]] - limits) > 0)
        gen = self._conversion.net.gen
        if "max_vm_pu" in gen:
            owner[UPPER, rows[narrower[UPPER]]] = cells[UPPER, narrower[UPPER]]
        if "min_vm_pu" in gen:
            sources = targets = narrower[LOWER]
            if not sources.all():
                # runopp picks the buses for the lower limits with the mask of the upper ones.
                picked = narrower[UPPER] if "max_vm_pu" in gen else ~(values[cells[2]] > limits[UPPER])
                wider = [self._cells[cell].label for cell in cells[LOWER, ~sources]]
                if sources.sum() not in (1, picked.sum()):
                    note = remark(
                        "pandapower's runopp fails as min_vm_pu of {} is below its bus's, which holds here.",
                        "gen",
                        wider,
                    )
                elif self._conversion.has_voltage_limits and (picked != sources).any():
                    targets = picked
                    note = remark(
                        "As min_vm_pu of {} is below its bus's, pandapower's runopp mixes up the gens' lower limits.",
                        "gen",
                        wider,
                    )
            owner[LOWER, rows[targets]] = cells[LOWER, sources]
        owner[:, rows[self._gen_fixed]] = cells[2, self._gen_fixed]
        return owner, note

    def _limits(self, owner: Ints, values: Floats, empty: Floats | float = _DEFAULTS) -> Floats:
        limits = values[owner] + _OUTWARD * self._conversion.options["delta"] * self._is_set_point[owner]
        return np.where(owner == _NO_CELL, self._converted, np.where(np.isnan(limits), empty, limits))

    def _check(self) -> None:
        for row in np.flatnonzero(np.isinf(self.limits[UPPER])).tolist():
            raise InputError(f"{self._describe(UPPER, row)} must be finite; NaN stands for 2 pu.")
        for row in np.flatnonzero(self.limits[LOWER] > self.limits[UPPER]).tolist():
            raise InputError(f"{self._describe(LOWER, row)} is above {self._describe(UPPER, row)}.")

    def _describe(self, side: int, row: int) -> str:
        if (owner := self._owner[side, row]) == _NO_CELL:
            return f"the voltage limit {self.limits[side, row]:g}"
        cell = self._cells[owner]
        return f"{cell.column} of {cell.element} {cell.label} ({self._values[owner]:g})"
