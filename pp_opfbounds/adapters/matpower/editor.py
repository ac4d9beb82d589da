"""The cells of a MATPOWER case that a scenario may set. Buses go by their number, and the rest by their row from 1."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.editor import NO_OUTPUT, Editor, Edits, Key, NoSuchColumn, direct_cells
from pp_opfbounds.adapters.matpower.columns import Branch, Bus, DcLine, Gen
from pp_opfbounds.adapters.matpower.data import CaseData, labels_of
from pp_opfbounds.adapters.matpower.dispatch import has_curve, unit_count
from pp_opfbounds.adapters.matrices import COST, MODEL, NCOST, POLYNOMIAL
from pp_opfbounds.arrays import Floats, Ints

LOAD_NAMES = {("load", "p_mw"): ("bus", "PD"), ("load", "q_mvar"): ("bus", "QD")}
_COLUMNS = {"bus": Bus, "gen": Gen, "branch": Branch, "dcline": DcLine}
_OUTPUT_LIMITS = ("PMIN", "PMAX", "QMIN", "QMAX")


class _Places(NamedTuple):
    """Where a column's cells lie in a matrix, and their labels."""

    matrix: str
    index: pd.Index
    rows: Ints
    columns: Ints


class CaseEditor(Editor):
    """The `Editor` of a MATPOWER case."""

    branch_flags = (("branch", "BR_STATUS"),)
    unit_flags = (("gen", "GEN_STATUS"),)

    def __init__(self, data: CaseData) -> None:
        self._data = data
        self._matrices: dict[str, Floats] = {name: getattr(data, name).matrix for name in _COLUMNS}
        self._matrices["gencost"] = data.gencost
        if data.dclinecost is not None:
            self._matrices["dclinecost"] = data.dclinecost

    def present(self, key: Key) -> pd.Series:
        name, index, rows, columns = self._places(key)
        return pd.Series(self._matrices[name][rows, columns], index)

    def is_flag(self, key: Key) -> bool:
        return key == ("branch", "BR_STATUS")

    def own_name(self, key: Key) -> Key:
        return LOAD_NAMES.get(key, key)

    def direct(self, key: Key) -> pd.DataFrame:
        data, (name, column), places = self._data, key, self._places(key)
        unit = data.gen.positions()
        outputs = np.where(unit < 0, NO_OUTPUT, [unit, unit + unit_count(data)])
        if key == ("gencost", "C1"):
            return direct_cells(places.index, price=outputs.ravel()[places.rows])
        if name != "gen" or column not in _OUTPUT_LIMITS:
            return direct_cells([])
        own, does_more = outputs[int(column[0] == "Q")], np.zeros(len(unit), bool)
        # A piecewise cost of a single point is valid only for an output that is held there.
        is_piecewise = data.gencost[:, MODEL].reshape(-1, len(unit))[:, data.gen.rows] != POLYNOMIAL
        is_held = data.gen[Gen[column[0] + "MIN"]] == data.gen[Gen[column[0] + "MAX"]]
        does_more[data.gen.rows] = has_curve(data.gen) | (is_held & is_piecewise.any(axis=0))
        cells = direct_cells(places.index, lower=own) if "MIN" in column else direct_cells(places.index, upper=own)
        return cells[~does_more]

    def bus_loads(self) -> pd.Series:
        return self.present(("bus", "PD")).clip(lower=0.0)

    def inputs(self) -> list[Any]:
        return list(self._matrices.values())

    def fields_with(self, edits: Edits) -> dict[str, Any]:
        """Return the edited case, as a dict."""
        matrices = {name: matrix.copy() for name, matrix in self._matrices.items()}
        for key, values in edits.items():
            name, index, rows, columns = self._places(key)
            chosen = index.get_indexer(values.index)
            matrices[name][rows[chosen], columns[chosen]] = values.to_numpy()
        return {"version": "2", "baseMVA": self._data.base_mva, **matrices, **self._data.constraints}

    def _places(self, key: Key) -> _Places:
        name, column = self.own_name(key)
        if name not in self._matrices:
            raise NoSuchColumn(f"{key!r} cannot be varied: this case has the matrices {', '.join(self._matrices)}.")
        matrix = self._matrices[name]
        rows, index = np.arange(len(matrix)), labels_of(name, matrix)
        if name in _COLUMNS:
            known = {each.name: each.value for each in _COLUMNS[name] if each < matrix.shape[1]}
        elif power := re.fullmatch(r"C(\d)", column):
            columns = COST + matrix[:, NCOST] - 1 - int(power[1])
            has_term = (matrix[:, MODEL] == POLYNOMIAL) & (columns >= COST) & (columns < matrix.shape[1])
            return _Places(name, index[has_term], rows[has_term], columns[has_term].astype(np.intp))
        else:
            known = {f"COST+{k}" if k else "COST": COST + k for k in range(matrix.shape[1] - COST)}
        if column not in known:
            names = ", ".join(known) if name in _COLUMNS else "C0, C1, C2, ..., or by place COST, COST+1, ..."
            raise NoSuchColumn(f"{key!r} cannot be varied: the columns of {name} are {names}.")
        return _Places(name, index, rows, np.full(len(rows), known[column]))
