"""A case's fields as checked matrices, in the layout of version 2 of the format."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.adapters.losses import POINTER
from pp_opfbounds.adapters.matpower.columns import Branch, Bus, BusType, DcLine, Gen
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.errors import InputError

_READ = {"version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline", "dclinecost", "A", "l", "u"}
_LABELS = {"areas", "bus_name", "gen_name", "branch_name", "gentype", "genfuel", "name"}
_RESULTS = {"f", "success", "et", "iterations", "order", "x", "mu", "var", "lin", "nle", "nli", "nln", "qdc"}
_RESULTS |= {"cost", "raw", "om"}
_REFUSED = {
    "user constraints": ("user_constraints",),
    "user costs": ("N", "Cw", "H", "fparm"),
    "user variables": ("z0", "zl", "zu"),
    "reserve requirements": ("reserves",),
    "interface flow limits": ("if",),
    "soft limits": ("softlims",),
    "callbacks": ("userfcn",),
    "a DC grid": ("dcbus", "dcconv", "dcbranch", "busdc", "convdc", "branchdc", "bus_dc", "branch_dc"),
}
_COST_OF_A_MEGAWATT = (2.0, 0.0, 0.0, 2.0, 1.0, 0.0)
"""The row of gencost that every generator gets in a case without costs."""


@dataclass(frozen=True)
class Table:
    """One matrix. Indexed by a column, it gives the values of the rows that are in service."""

    name: str
    matrix: Floats
    rows: Ints

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, column: IntEnum) -> Floats:
        return self.matrix[self.rows, column]

    def where(self, kept: Bools) -> "Table":
        return Table(self.name, self.matrix, self.rows[kept])

    def positions(self) -> Ints:
        """Return, for each row of the matrix, its place among those in service, or -1."""
        positions = np.full(len(self.matrix), -1)
        positions[self.rows] = np.arange(len(self))
        return positions

    def name_row(self, position: int) -> str:
        return self.name_matrix_row(int(self.rows[position]))

    def names(self) -> list[str]:
        return [self.name_matrix_row(row) for row in self.rows.tolist()]

    def name_matrix_row(self, row: int) -> str:
        """Name a bus by its number, and any other element, which has none, by its row and its buses."""
        first, second = (f"bus {number:.16g}" for number in self.matrix[row, :2].tolist())
        if self.name == "bus":
            return f"{first} (row {row + 1})"
        place = f"at {first}" if self.name == "gen" else f"{first} to {second}"
        return f"{self.name} row {row + 1} ({place})"

    def refuse(self, bad: Bools, fault: str, *shown: IntEnum) -> None:
        """Raise an `InputError` if any row is `bad`. It names the first, and shows its values in these columns."""
        if bad.any():
            first = int(bad.argmax())
            values = ", ".join(f"{column.name} = {self[column][first]:.12g}" for column in shown)
            others = f" {bad.sum()} rows have this fault." if bad.sum() > 1 else ""
            raise InputError(f"{self.name_row(first)} has {fault}: {values}.{others}")

    def require_finite(self, *columns: IntEnum) -> None:
        for column in columns:
            self.refuse(~np.isfinite(self[column]), "a value that is not a finite number", column)

    def require_range(self, low: IntEnum, high: IntEnum) -> None:
        self.refuse(np.isnan(self[low]) | np.isnan(self[high]), "a limit that is NaN", low, high)
        self.refuse(self[low] > self[high], "a minimum above its maximum", low, high)
        self.refuse(np.isposinf(self[low]) | np.isneginf(self[high]), "a limit that no value meets", low, high)


class CaseData:
    """A private copy of the matrices. Of a row that is out of service, only the buses and status count."""

    def __init__(self, fields: Mapping[str, Any]) -> None:
        self.notes = _notes_on_unread(fields)
        self.constraints = {name: copy.deepcopy(fields[name]) for name in "Alu" if not is_empty(fields.get(name))}
        self.cost_notes: list[str] = []
        self.base_mva = _base_mva(fields)
        bus = _table(fields, "bus", Bus.VMIN + 1)
        gen = _table(fields, "gen", Gen.PMIN + 1)
        branch = _table(fields, "branch", Branch.BR_STATUS + 1)
        dcline = _table({"dcline": [], **fields}, "dcline", DcLine.LOSS1 + 1)
        self.dclinecost = None if is_empty(fields.get("dclinecost")) else as_matrix(fields, "dclinecost")
        self.has_costs = not is_empty(fields.get("gencost"))
        if not self.has_costs:
            self.gencost, self.dclinecost = np.tile(_COST_OF_A_MEGAWATT, (len(gen), 1)), None
            loads = " minus dispatchable load" if (gen[Gen.PMIN] < 0).any() else ""
            self.cost_notes.append(
                f"The case has no costs (gencost), so the cost is generation{loads}, in MW. {POINTER}"
            )
        else:
            self.gencost = as_matrix(fields, "gencost")

        has_result_columns = bus.matrix.shape[1] > Bus.LAM_P or branch.matrix.shape[1] > Branch.QT
        self.is_solved = has_result_columns or "success" in fields or "f" in fields
        """Whether the case says that its voltages and outputs are results, and not just a start."""
        gen_matrix, branch_matrix = gen.matrix, branch.matrix
        if _is_version_1(fields, gen_matrix, branch_matrix):
            gen_matrix, branch_matrix = gen_matrix[:, : Gen.PC1], branch_matrix[:, : Branch.ANGMIN]
            if branch.matrix.shape[1] > Branch.ANGMIN or gen.matrix.shape[1] > Gen.PC1:
                self.notes.append(
                    "As in MATPOWER, the case counts as version 1, so no angle limits or capability curves "
                    "are read; if it has some, store it as a struct with version = '2'."
                )
        elif branch_matrix.shape[1] == Branch.ANGMAX:
            raise InputError("branch has 12 columns: ANGMIN, but no ANGMAX.")
        gen = Table("gen", widened(gen_matrix, Gen.APF + 1), gen.rows)
        branch = Table("branch", widened(branch_matrix, Branch.ANGMAX + 1), branch.rows)

        _check_buses(bus)
        if untyped := first_few(bus.where(bus[Bus.BUS_TYPE] == 0).names(), 5):
            self.notes.append(f"BUS_TYPE 0 is taken for 1, which in an OPF means the same as 2: {untyped}.")
        self._order = np.argsort(bus[Bus.BUS_I])
        self.bus = bus.where(bus[Bus.BUS_TYPE] != BusType.NONE)
        if not len(self.bus):
            raise InputError("The case has no bus in service.")
        # MATPOWER's makeYbus scales a branch by its status, while its newer core only switches it.
        status = Branch.BR_STATUS
        branch.refuse(~np.isin(branch[status], (0, 1)), "a status other than 0 or 1", status)
        self.gen = self._in_service(gen, Gen.GEN_STATUS, Gen.GEN_BUS)
        self.branch = self._in_service(branch, Branch.BR_STATUS, Branch.F_BUS, Branch.T_BUS)
        self.dcline = self._in_service(dcline, DcLine.BR_STATUS, DcLine.F_BUS, DcLine.T_BUS)

    def buses_of(self, table: Table, column: IntEnum) -> Ints:
        """Return the place, among the buses in service, of each bus that a column names, or -1."""
        numbers = self.bus.matrix[self._order, Bus.BUS_I]
        found = np.searchsorted(numbers, table[column]).clip(max=len(numbers) - 1)
        table.refuse(numbers[found] != table[column], "an unknown bus", column)
        return self.bus.positions()[self._order[found]]

    def _in_service(self, table: Table, status: IntEnum, *ends: IntEnum) -> Table:
        table.require_finite(status)
        connected = np.all([self.buses_of(table, end) >= 0 for end in ends], axis=0)
        switched_on = table[status] > 0
        if (cut_off := switched_on & ~connected).any():
            rows = first_few(table.where(cut_off).names(), 5)
            self.notes.append(f"As in MATPOWER, what touches an isolated bus (type 4) is left out: {rows}.")
        return table.where(switched_on & connected)


def labels_of(name: str, matrix: Floats) -> pd.Index:
    """Return the labels by which users know a matrix's rows: buses by their number, the rest by their row from 1."""
    return pd.Index(
        matrix[:, Bus.BUS_I].astype(np.int64) if name == "bus" else np.arange(1, len(matrix) + 1, dtype=np.int64)
    )


def widened(matrix: Floats, width: int) -> Floats:
    """Return a copy with at least this many columns, the new ones zero."""
    return np.pad(matrix, [(0, 0), (0, max(width - matrix.shape[1], 0))])


def _notes_on_unread(fields: Mapping[str, Any]) -> list[str]:
    """Return notes on the fields that are left out, and refuse those that would change the problem."""
    known = _READ | _LABELS | _RESULTS
    unread = [name for name, value in fields.items() if name not in known and not is_empty(value)]
    for meaning, names in _REFUSED.items():
        if found := [name for name in names if name in unread]:
            raise InputError(
                f"The case has {meaning} ({', '.join(found)}), which cannot be certified. "
                "Remove that from the case to solve the rest."
            )
    others = first_few([*map(str, unread)], 5)
    return [f"These fields are no part of MATPOWER's AC OPF and are left out: {others}."] if unread else []


def is_empty(value: Any) -> bool:
    if hasattr(value, "shape"):
        return 0 in value.shape
    return value is None or (hasattr(value, "__len__") and not len(value))


def as_matrix(fields: Mapping[str, Any], name: str) -> Floats:
    if name not in fields:
        raise InputError(f"The case has no {name}.")
    value = fields[name]
    try:
        matrix = np.array([] if value is None else value, ndmin=2)
        if np.iscomplexobj(matrix) and not matrix.imag.any():
            matrix = matrix.real
        if matrix.ndim == 2 and matrix.dtype.kind in "biufO":
            return matrix.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must be a matrix of real numbers, with rows of equal length.")


def _table(fields: Mapping[str, Any], name: str, width: int) -> Table:
    matrix = as_matrix(fields, name)
    if not matrix.size:
        matrix = np.empty((0, width))
    if matrix.shape[1] < width:
        raise InputError(f"{name} has {matrix.shape[1]} columns, but needs at least {width}.")
    return Table(name, matrix, np.arange(len(matrix)))


def _base_mva(fields: Mapping[str, Any]) -> float:
    base = as_matrix(fields, "baseMVA")
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError("baseMVA must be one positive number.")
    return float(base.item())


def _is_version_1(fields: Mapping[str, Any], gen: Floats, branch: Floats) -> bool:
    if "version" not in fields:
        # loadcase goes by gen alone, and so drops the angle limits of a branch matrix that only version 2 can have.
        has_angle_limits = branch.shape[1] in (Branch.ANGMAX + 1, Branch.MU_ANGMAX + 1)
        has_angle_limits |= branch.shape[1] == Branch.QT + 1 and gen.shape[1] == Gen.PC1
        return gen.shape[1] <= Gen.APF and not has_angle_limits
    version = fields["version"]
    if isinstance(version, np.ndarray) and version.size == 1:
        version = version.item()
    if str(version) not in ("1", "1.0", "2", "2.0"):
        raise InputError(f"The case's version must be '1' or '2', not {str(version)[:20]!r}.")
    return str(version).startswith("1")


def _check_buses(bus: Table) -> None:
    number = bus[Bus.BUS_I]
    is_whole = (number == np.floor(number)) & (number >= 0) & (number < 2**53)
    bus.refuse(~is_whole, "a bus number that is negative or not whole", Bus.BUS_I)
    repeated = np.ones(len(bus), dtype=bool)
    repeated[np.unique(number, return_index=True)[1]] = False
    bus.refuse(repeated, "the number of an earlier bus", Bus.BUS_I)
    bus.refuse(~np.isin(bus[Bus.BUS_TYPE], [0, *BusType]), "a type other than 1, 2, 3 or 4", Bus.BUS_TYPE)
