"""The cells of the user's tables behind the case's output limits, ratings and demands."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.pandapower import internals
from pp_opfbounds.adapters.pandapower.columns import (
    controllable,
    has_capability_curve,
    in_service,
    numbers,
    own_gen_count,
)
from pp_opfbounds.adapters.pandapower.couplings import dclines_run_forward
from pp_opfbounds.adapters.pandapower.internals import Conversion
from pp_opfbounds.adapters.source import Cell, Suggestion
from pp_opfbounds.arrays import Floats

CONSUMERS = ("load", "storage")
TAKERS_OF_P = (*CONSUMERS, "dcline")
"""The elements whose P counts as taken from the bus. A dcline's is that at its from end."""
POWER_COLUMNS = ("p_mw", "q_mvar")


class OutputCell(NamedTuple):
    """The cell that holds one limit of an output."""

    element: str
    label: int
    column: str
    sign: float
    """The cell is this times the injection."""


def output_cells(conversion: Conversion, *, upper: bool) -> list[OutputCell | None]:
    """Return the cell behind the lower or the upper limit of each output, or None where there is none."""
    net, units = conversion.net, conversion.units
    side, opposite = ("max", "min") if upper else ("min", "max")
    is_fixed = ~controllable(net.gen, "gen")
    is_forward = dclines_run_forward(conversion)
    has_curve = {element: has_capability_curve(net, element) for element in ("gen", "sgen")}
    active: list[OutputCell | None] = []
    reactive: list[OutputCell | None] = []
    for element, label, terminal, position in units.itertuples(index=False):
        sign, prefix = (-1.0, opposite) if element in CONSUMERS else (1.0, side)
        p: OutputCell | None = OutputCell(element, label, f"{prefix}_p_mw", sign)
        q: OutputCell | None = OutputCell(element, label, f"{prefix}_q_mvar", sign)
        if element == "xward":
            p = q = None
        elif element == "dcline":
            # The other limit of a terminal is the zero that fixes the direction.
            receives = (terminal == "to") == is_forward[net.dcline.index.get_loc(label)]
            p = OutputCell(element, label, "max_p_mw", 1.0 if upper else -1.0) if receives == upper else None
            q = OutputCell(element, label, f"{side}_q_{terminal}_mvar", 1.0)
        elif element == "gen" and is_fixed[position]:
            p = OutputCell(element, label, "p_mw", 1.0)
        if element in has_curve and has_curve[element][position]:
            q = None
        active.append(p)
        reactive.append(q)
    return active + reactive


def behind_output(conversion: Conversion, cell: OutputCell) -> Cell:
    value = float(conversion.net[cell.element].at[cell.label, cell.column])
    return Cell(cell.element, cell.label, cell.column, value, cell.sign / conversion.net.sn_mva)


def behind_rating(conversion: Conversion, element: str, label: int, rating: float) -> Cell:
    column = "sn_mva" if element == "impedance" else "max_loading_percent"
    value = float(conversion.net[element].at[label, column])
    return Cell(element, label, column, value, rating / value)


def suggest_output(conversion: Conversion, cell: OutputCell, needed: float) -> list[Suggestion]:
    value = float(conversion.net[cell.element].at[cell.label, cell.column])
    suggested = cell.sign * needed * conversion.net.sn_mva
    return [Suggestion(cell.element, cell.label, cell.column, value, suggested)]


def suggest_rating(conversion: Conversion, element: str, label: int, factor: float) -> list[Suggestion]:
    """Return the edits that multiply a branch's rating by `factor`."""
    factors = {"max_loading_percent": factor}
    if element == "impedance":
        # Its rating is also the base of its per-unit values, which must follow to keep the same ohms.
        factors = dict.fromkeys(("sn_mva", "rft_pu", "xft_pu", "rtf_pu", "xtf_pu"), factor)
        factors |= dict.fromkeys(("gf_pu", "bf_pu", "gt_pu", "bt_pu"), 1 / factor)
    values = conversion.net[element].loc[label]
    return [
        Suggestion(element, label, column, float(values[column]), float(values[column] * scale))
        for column, scale in factors.items()
        if values.get(column, 0.0) != 0
    ]


def demand_cells(conversion: Conversion, element: str, column: str) -> dict[str, np.ndarray]:
    """Return the columns of `Source.demands` for one column of one table."""
    net, table = conversion.net, conversion.net[element]
    rows = conversion.bus_rows.to_numpy()[net.bus.index.get_indexer(table["bus"])]
    is_read = in_service(table) & ~controllable(table, element) & (rows >= 0)
    sign = 1.0 if element in CONSUMERS else -1.0
    scaling = 1.0 if element == "gen" else numbers(table, "scaling")  # runopp does not scale a fixed gen
    moves_limits = has_capability_curve(net, element) & in_service(table) & (column == "p_mw")
    return {
        "row": np.where(is_read, rows, -1),
        "reactive": np.full(len(table), column == "q_mvar"),
        "factor": np.where(moves_limits, np.nan, np.where(is_read, sign * scaling / net.sn_mva, 0.0)),
        "value": numbers(table, column),
        "lowest": _clip(conversion, element, f"min_{column}", -np.inf),
        "highest": _clip(conversion, element, f"max_{column}", np.inf),
    }


def _clip(conversion: Conversion, element: str, column: str, none: float) -> Floats:
    """Return the limit to which runopp clips each fixed element, or `none` where it does not."""
    net = conversion.net
    if element != "sgen" or not len(net.sgen) or not internals.clips_fixed_sgens(net):
        return np.full(len(net[element]), none)
    curve = numbers(internals.sgen_capability_limits(net), column)
    limit = np.where(np.isnan(curve), numbers(net.sgen, column), curve)
    return np.where(np.isnan(limit), none, limit)


def demands(conversion: Conversion) -> pd.DataFrame:
    net = conversion.net
    parts = {
        (element, column): pd.DataFrame(demand_cells(conversion, element, column), net[element].index)
        for element in ("load", "sgen", "storage", "gen")
        for column in POWER_COLUMNS
        if (element, column) != ("gen", "q_mvar")
    }
    parts["gen", "p_mw"] = parts["gen", "p_mw"].iloc[: own_gen_count(net)]
    return pd.concat(parts, names=["element", "column", "index"])
