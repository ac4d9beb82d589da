"""Writes the tables of bounds onto the net."""

import re

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.adapters.pandapower.elements import BRANCH_ELEMENTS, WINDINGS
from pp_opfbounds.adapters.source import Tables

_BEFORE_UNIT = re.compile(r"(?=_(?:degree|pu|mw|mvar|mva|ka|percent)(?:_|$))|$")


def write_tables(net: pandapowerNet, inputs: pandapowerNet, tables: Tables) -> None:
    """Replace the net's `res_*_bounds` tables. `inputs` is the net as it was read, and gives the rows."""
    frames = {"bus": tables.bus.reindex(inputs.bus.index.copy())}
    if tables.summary is not None:
        # Plain strings, so that a pickled net loads without this package.
        row = {name: str(value) if isinstance(value, str) else value for name, value in tables.summary.items()}
        frames["opf"] = pd.DataFrame([row])
    for element in BRANCH_ELEMENTS:
        if len(inputs[element]):
            frames[element] = _branch_table(tables.branch, element, inputs[element].index.copy())
    for name in ("opf", "bus", *BRANCH_ELEMENTS):
        net.pop(f"res_{name}_bounds", None)
    net.update({f"res_{name}_bounds": frame for name, frame in frames.items()})


def _branch_table(branch: pd.DataFrame, element: str, index: pd.Index) -> pd.DataFrame:
    elements, labels, windings = (branch.index.get_level_values(level) for level in range(3))

    def of_winding(winding: str) -> pd.DataFrame:
        rows = (elements == element) & (windings == winding)
        return branch[rows].set_axis(labels[rows]).reindex(index)

    if element != "trafo3w":
        return of_winding("")
    parts = {winding: of_winding(winding) for winding in WINDINGS}
    return pd.DataFrame(
        {
            _BEFORE_UNIT.sub(f"_{winding}", column, count=1): parts[winding][column]
            for winding in WINDINGS
            for column in branch.columns
        },
        index,
    )
