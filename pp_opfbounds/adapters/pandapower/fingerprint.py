"""A hash of the inputs that state the problem."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.adapters.pandapower.columns import numbers, with_index_as_columns
from pp_opfbounds.adapters.pandapower.validation import REQUIRED
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.identity import Identity

_CHARACTERISTICS = ("trafo_characteristic_table", "shunt_characteristic_table", "q_capability_curve_table")
_WORDS = {"et", "power_type", "tap_side", "tap2_side", "tap_changer_type", "tap2_changer_type", "curve_style"}
DESCRIPTIONS = {"name", "type", "std_type", "zone", "geo"}
PROBLEM_TABLES = (*REQUIRED, *_CHARACTERISTICS)
TEXT_COLUMNS = _WORDS | DESCRIPTIONS


def hash_cells(net: pandapowerNet, options: dict[str, Any]) -> str:
    """Return a hash of the options and of the cells, as `to_json` writes them.

    Checkpoints hold this hash, so it must stay as it is.
    """
    digest = hashlib.sha256()
    values = [np.array([net.sn_mva, net.f_hz], dtype=float)]
    for name, option in sorted(options.items()):
        digest.update(f"{name}={option if isinstance(option, str) else float(option)}".encode())
    for element in PROBLEM_TABLES:
        table = with_index_as_columns(net[element]) if element in net else pd.DataFrame()
        for column in sorted(set(table.columns) - DESCRIPTIONS, key=str) if len(table) else ():
            if column in _WORDS:
                words = [word if isinstance(word, str) else "" for word in table[column]]
                digest.update(f"{element}.{column}={words}".encode() if any(words) else b"")
            elif np.isfinite(cells := _as_numbers(table, column)).any():
                digest.update(f"{element}.{column}:{len(cells)}".encode())
                values.append(cells)
        if len(table):
            values.append(table.index.to_numpy(dtype=float))
    digest.update(pd.Series(np.concatenate(values) + 0.0).to_json(orient="values", double_precision=15).encode())
    return digest.hexdigest()[:32]


def with_characteristics(cells: str, net: pandapowerNet, case: Case) -> str:
    """Return the hash of the cells, extended by the net's characteristics if it has any.

    Those are functions, which have no cells to hash, so what they have made of the case is hashed instead.
    """
    if not any(name.endswith("characteristic") and len(net[name]) for name in net if hasattr(net[name], "columns")):
        return cells
    checksums = np.round(Identity.of(case).checksums, 6) + 0.0
    return hashlib.sha256(f"{cells}{checksums.tolist()}".encode()).hexdigest()[:32]


def _as_numbers(table: pd.DataFrame, column: str) -> np.ndarray:
    if column == "points":
        return np.concatenate([np.r_[len(points), np.ravel(points)] for points in table[column]])
    if table[column].dtype.kind in "mM":
        return np.empty(0)
    try:
        return numbers(table, column)
    except (TypeError, ValueError):
        return np.empty(0)  # The user's own text, which pandapower does not read.
