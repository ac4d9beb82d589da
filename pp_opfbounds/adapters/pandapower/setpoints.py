"""The input cells with which a power flow gives a solution."""

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.pandapower.cells import POWER_COLUMNS, demand_cells
from pp_opfbounds.adapters.pandapower.columns import controllable, numbers
from pp_opfbounds.adapters.pandapower.internals import Conversion

_FROM_RESULTS = {
    "gen": ("p_mw", "vm_pu"),
    **dict.fromkeys(("sgen", "load", "storage"), ("p_mw", "q_mvar")),
    "ext_grid": ("vm_pu", "va_degree"),
    "xward": ("vm_pu",),
    "dcline": ("p_mw", "vm_from_pu", "vm_to_pu"),
}
_SAME = 1e-9
"""A cell this near its result stays, so that a fixed set point keeps its digits."""


def setpoints(
    conversion: Conversion, results: dict[str, pd.DataFrame], target: dict[str, pd.DataFrame]
) -> dict[Key, pd.Series]:
    """Return the cells of the target's tables that have to change, for the elements that were dispatched or clipped."""
    units, edits = conversion.units, {}
    for element, columns in _FROM_RESULTS.items():
        table = target[element].loc[units["label"][units["element"] == element].unique()]
        result, scaling = results[f"res_{element}"].loc[table.index], np.ones(len(table))
        if element == "ext_grid":
            result = results["res_bus"].loc[table["bus"]]
        elif element == "xward":
            result = result.assign(vm_pu=result["vm_internal_pu"])
        elif element == "dcline":  # p_mw is what the sending end takes, and negative if that is the to bus
            result = result.assign(p_mw=result["p_from_mw"].where(result["p_from_mw"] >= 0, -result["p_to_mw"]))
        else:
            # runpp scales the cell. runopp takes that of a fixed gen as it stands, so there the scaling has to go.
            given = numbers(table, "scaling")
            scaling = np.where((abs(given) > 0) & controllable(table, element), given, 1.0)
            edits[element, "scaling"] = pd.Series(scaling, table.index)[scaling != given]
        for column in columns:
            values = numbers(result, column) / (scaling if column in ("p_mw", "q_mvar") else 1.0)
            edits[element, column] = pd.Series(values, table.index)[~(abs(values - numbers(table, column)) <= _SAME)]
    for column in POWER_COLUMNS:  # runopp clips a fixed sgen to its limits, and runpp does not
        cells, stated = demand_cells(conversion, "sgen", column), numbers(target["sgen"], column)
        clipped = pd.Series(stated.clip(cells["lowest"], cells["highest"]), target["sgen"].index)
        is_moved = (cells["row"] >= 0) & (abs(clipped - stated) > 0)
        edits["sgen", column] = edits["sgen", column].combine_first(clipped[is_moved])
    return {key: values for key, values in edits.items() if len(values)}
