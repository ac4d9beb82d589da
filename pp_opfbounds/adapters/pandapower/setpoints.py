"""The input cells with which a power flow gives a solution."""

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.pandapower.columns import controllable, numbers
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.adapters.pandapower.demands import voltage_shares
from pp_opfbounds.adapters.pandapower.elements import LOAD_LIKE, POWER_COLUMNS
from pp_opfbounds.adapters.pandapower.options import slack_weights
from pp_opfbounds.arrays import Floats

_FROM_RESULTS = {
    "gen": ("p_mw", "vm_pu"),
    **dict.fromkeys(LOAD_LIKE, POWER_COLUMNS),
    "ext_grid": ("vm_pu", "va_degree"),
    "dcline": ("p_mw", "vm_from_pu", "vm_to_pu"),
}
_SAME = 1e-9
"""A cell this near its result stays, so that a fixed set point keeps its digits."""
_JUST_FORWARD_MW = 1e-8
"""runpp takes a dcline whose p_mw is 0 to run backward, so an idle one that runs forward gets this."""


def setpoints(
    conversion: Conversion, results: dict[str, pd.DataFrame], target: dict[str, pd.DataFrame]
) -> dict[Key, pd.Series]:
    """Return the cells of the target's tables that have to change, for the elements that were dispatched."""
    edits = {}
    for element, columns in _FROM_RESULTS.items():
        own, positions = conversion.net[element], np.unique(conversion.unit_rows(element)[1])
        positions = positions[controllable(own, element)[positions]] if element == "gen" else positions
        if not len(positions):
            continue
        table = target[element].loc[own.index[positions]]
        result, scaling = results[f"res_{element}"].loc[table.index], np.ones(len(table))
        if element == "dcline":
            result = result.assign(p_mw=_sent(own.iloc[positions], result))
        else:
            voltages = results["res_bus"].loc[table["bus"], ["vm_pu", "va_degree"]].set_axis(table.index)
            result = voltages.join(result[[*POWER_COLUMNS]])
        if element == "gen" and conversion.options["distributed_slack"]:
            result["p_mw"] -= slack_weights(conversion.net, "gen")[positions] * _surplus(conversion, results)
        if element in ("gen", *LOAD_LIKE):
            given = numbers(table, "scaling")
            scaling = np.where(abs(given) > 0, given, 1.0)
            edits[element, "scaling"] = pd.Series(scaling, table.index)[scaling != given]
        for column in columns:
            values = numbers(result, column)
            if column in POWER_COLUMNS and element != "dcline":
                shares = voltage_shares(conversion, element, column)[:, positions]
                values /= scaling * np.polynomial.polynomial.polyval(numbers(result, "vm_pu"), shares, tensor=False)
            edits[element, column] = pd.Series(values, table.index)[~(abs(values - numbers(table, column)) <= _SAME)]
    return {key: values for key, values in edits.items() if len(values)}


def _surplus(conversion: Conversion, results: dict[str, pd.DataFrame]) -> float:
    """Return the MW that a distributed slack adds per unit of weight. runpp has no set point for an ext_grid."""
    weight = slack_weights(conversion.net, "ext_grid").sum()
    return float(results["res_ext_grid"]["p_mw"].sum() / weight) if weight else 0.0


def _sent(dcline: pd.DataFrame, result: pd.DataFrame) -> Floats:
    """Return each dcline's p_mw: what its sending end takes, and negative if that is the to bus."""
    taken = np.array([numbers(result, "p_from_mw"), numbers(result, "p_to_mw")])
    loss, kept = numbers(dcline, "loss_mw"), 1 - numbers(dcline, "loss_percent") / 100
    is_dead = np.array([numbers(result, "vm_from_pu"), numbers(result, "vm_to_pu")]) == 0
    miss = abs(taken * kept - loss + taken[::-1]) + np.maximum(-taken, 0.0) + np.where(is_dead, np.inf, 0.0)
    return np.where(miss[0] <= miss[1], np.maximum(taken[0], _JUST_FORWARD_MW * (loss > 0)), -np.maximum(taken[1], 0.0))
