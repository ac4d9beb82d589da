"""The reports of a hosting capacity and of a flexibility area."""

from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.errors import InputError
from pp_opfbounds.reports import words
from pp_opfbounds.reports.document import Document, Picture, Table
from pp_opfbounds.results.area import FlexibilityArea
from pp_opfbounds.results.plots.hosting import connection, plot_hosting_capacity
from pp_opfbounds.results.report import percent_above

HOSTING_COLUMNS = {"p_mw", "p_mw_upper", "status", "element", "index", "limit", "scenario"}
_PER_MW = 1e4
"""Powers are stated in tenths of a kW, and rounded so that what is said of them stays true."""


def hosting_document(table: pd.DataFrame, net: Any) -> Document:
    table = table.set_index("bus") if "bus" in table else table  # after reset_index, or from a file
    if net is not None and not table.index.isin(net.bus.index).all():
        raise InputError("This table has buses that the net lacks.")
    rows = hosting_rows(table, net)
    causes = rows.loc[rows["Limited by"] != "", ["Limited by", "Limit"]].value_counts().reset_index(name="Buses")
    caption = "The colour is what each bus can take by itself, and the shape is what limits that."
    pictures = (
        [] if net is None else [Picture.of(caption, lambda each: plot_hosting_capacity(net, table, each.subplots()))]
    )
    return Document(
        "Hosting capacity",
        f"How large may one new {connection(table)} be at each bus of {words.grid_name(net)}, before a limit is broken?"
        + _reactive_power(table)
        + _conditions(table),
        hosting_answer(table, net),
        [
            f"Each capacity was {words.CHECKED}.",
            "It is proved that nothing larger than the bus's upper bound fits.",
            "Each figure is for that bus by itself, with the existing units at their set points. "
            "The figures of several buses cannot be added.",
            words.ONLY_THE_MODEL,
        ],
        table.attrs.get("notes", []),
        pictures,
        [*[Table("Binding limits", causes)] * bool(len(causes)), Table("Buses", rows)],
    )


def _reactive_power(table: pd.DataFrame) -> str:
    """Return a further sentence on the new plant or load, if the table says what that does."""
    if (factor := table.attrs.get("power_factor")) is None:
        return ""
    if model := table.attrs.get("q_model"):
        return f" Its reactive power follows a {model}, and its active power is {factor:g} times its rated power."
    if factor == 1:
        return " It has no reactive power."
    return f" It draws reactive power, at a power factor of {factor:g}."


def _conditions(table: pd.DataFrame) -> str:
    """Return further sentences on the states in which it has to fit, and on what may change for that."""
    count, decided = table.attrs.get("scenarios"), [" ".join(key) for key in table.attrs.get("decided", ())]
    states = f" It has to fit in {words.counted(count, 'scenario', 'scenarios')}." if count else ""
    if not decided:
        return states
    anew = "each bus and scenario" if count else "each bus"
    return f"{states} These settings are chosen anew for {anew}, and may differ from the grid's: {', '.join(decided)}."


def hosting_answer(table: pd.DataFrame, net: Any) -> list[str]:
    """Return sentences on the whole of a hosting table."""
    is_unsolved = table["p_mw"].isna() & (table["limit"] == "no power flow") & (table["status"] == "undecided")
    if len(table) and (is_unsolved.all() or (table["status"] == "infeasible").all()):
        element, index, limit, scenario = table.iloc[0][["element", "index", "limit", "scenario"]]
        where = (label := words.situation(net, scenario)) and f" in scenario {label}"
        if is_unsolved.all():
            return [f"There is no answer: even without any new {connection(table)}, no power flow was found{where}."]
        what = "has no solution within its limits"
        if pd.notna(element):
            what = f"breaks the {words.quantity(limit)} of {words.element_name(net, element, index)}"
        return [f"No bus has a hosting capacity: without any new {connection(table)}, the grid already {what}{where}."]
    sizes, endless = _down(table["p_mw"][np.isfinite(table["p_mw"])]), table.index[table["p_mw"] == np.inf]
    answer = [] if len(endless) else ["No capacity was found."]
    if len(sizes):
        least, most = (words.element_name(net, "bus", bus) for bus in (sizes.idxmin(), sizes.idxmax()))
        answer = [f"There is room for {_mw(sizes.min())} at {least}."]
    if len(sizes) > 1:
        which = f"The {len(sizes):,}" if len(sizes) == len(table) else f"{len(sizes):,} of the"
        answer = [
            f"{which} buses can take between {_mw(sizes.min())} and {_mw(sizes.max())} each.",
            f"The least fits at {least}, and the most at {most}. The median is {_mw(_down(sizes.median()))}.",
        ]
    if len(endless):
        where = words.element_name(net, "bus", endless[0]) if len(endless) == 1 else f"{len(endless):,} buses"
        answer.append(f"Nothing in the grid limits the size at {where}, where the slack takes the power.")
    if count := (table["status"] == "bounded").sum():
        answer.append(f"At {words.counted(count, 'bus', 'buses')}, more may fit than was found: see the upper bound.")
    if count := table["p_mw"].isna().sum():
        answer.append(f"There is no answer for {words.counted(count, 'bus', 'buses')}.")
    return answer


def hosting_rows(table: pd.DataFrame, net: Any) -> pd.DataFrame:
    """Return a hosting table under its headings."""
    causes = table[["element", "index"]].itertuples(index=False)
    rows = {
        "Bus": [words.element_name(net, "bus", bus) for bus in table.index],
        "Capacity (MW)": _down(table["p_mw"]).to_numpy(),
        "Upper bound (MW)": _up(table["p_mw_upper"]).to_numpy(),
        "Status": table["status"].to_numpy(),
        "Limited by": ["" if pd.isna(cause[0]) else words.element_name(net, *cause) for cause in causes],
        "Limit": [*map(words.quantity, table["limit"].fillna(""))],
    }
    if table["scenario"].notna().any():
        rows["Scenario"] = [words.situation(net, label) for label in table["scenario"]]
    return pd.DataFrame(rows)


def area_document(area: FlexibilityArea, net: Any) -> Document:
    points, outer = area.points, area.outer
    proved = [f"Each point was {words.CHECKED}. What lies between the points need not be possible."] * bool(len(points))
    if outer.empty:
        answer = ["There is none: the grid has no operating point within its limits."]
        proved.append("It is proved that no operating point meets all the limits.")
    else:
        answer = ["No operating point was found."]
        proved.append("It is proved that no operating point lies outside the polygon.")
    if len(points):
        p, q = (f"{points[column].min():.4g} to {points[column].max():.4g}" for column in ("p_mw", "q_mvar"))
        answer = [f"The exchange can range from {p} MW, and from {q} Mvar, though not in every combination."]
        if np.isfinite(area.gap_percent):
            lack = percent_above(area.gap_percent)
            answer.append(f"The hull of the {len(points):,} checked points lacks at most {lack} of the polygon's area.")
    frames = {"Checked points": points, "Corners of the polygon": outer}
    place = f"at {words.element_name(net, *area.at)}" if area.at else "with the external grid"
    caption = "The checked points, and the polygon outside which there is no solution."
    return Document(
        "Flexibility area",
        f"Which active and reactive power can {words.grid_name(net)} exchange {place}, within all limits?",
        answer,
        [*proved, words.ONLY_THE_MODEL],
        area.notes,
        [] if outer.empty else [Picture.of(caption, lambda figure: area.plot(figure.subplots()), height=5.5)],
        [Table(title, frame.rename(columns=words.heading)) for title, frame in frames.items() if len(frame)],
    )


def _down(mw: Any) -> Any:
    return np.floor(mw * _PER_MW) / _PER_MW


def _up(mw: Any) -> Any:
    return np.ceil(mw * _PER_MW) / _PER_MW


def _mw(value: float) -> str:
    return f"{value:.10g} MW"
