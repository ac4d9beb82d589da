"""The report of a study."""

from typing import Any

import pandas as pd

from pp_opfbounds.reports import words
from pp_opfbounds.reports.document import Document, Picture, Table
from pp_opfbounds.results.plots import plot_scenarios

_STATUSES = {
    "optimal": "Solved, and proved to be optimal within the target gap",
    "bounded": "Solved, with a larger gap",
    "infeasible": "Proved to have no solution",
    "undecided": "Neither solved nor proved to have no solution",
    "failed": "Not computed",
}


def study_document(study: pd.DataFrame, net: Any) -> Document:
    counts, all_of = study["status"].value_counts(), words.counted(len(study), "scenario")
    answer = [f"A solution was found in {counts.get('optimal', 0) + counts.get('bounded', 0):,} of {all_of}."]
    answer += [f"{text}: {counts[status]:,}." for status, text in _STATUSES.items() if status in counts]
    if "unserved_mw" in study and (count := (study["unserved_mw"] > 0).sum()):
        answer.append(
            f"Load is cut off in {words.counted(count, 'scenario')}, up to {study['unserved_mw'].max():.4g} MW. "
            "The bounds leave that load out."
        )
    idle = [column for column in study if column == "seconds" or (column == "reason" and not study[column].any())]
    tables = [Table("Scenarios", words.by_situation(study.drop(columns=idle), net, "Scenario"))]
    if "limit" in study and len(limited := study[study["limit"].fillna("") != ""]):
        leading = limited[["limit", "status"]].value_counts().reset_index()
        note = "Each scenario counts once: for the limit with the largest effect, or else for its first conflict."
        tables.insert(0, Table("Binding limits", leading.set_axis(["Limit", "Status", "Scenarios"], axis=1), note))
    is_by_element = isinstance(study.index, pd.MultiIndex)
    named = study.set_axis([words.situation(net, label) for label in study.index]) if is_by_element else study
    caption = "The range in which the optimum of each scenario lies."
    return Document(
        "Study of scenarios",
        f"Which operating point of {words.grid_name(net)} is best, within all limits, in each of {all_of}?",
        answer,
        [
            f"Each solution was {words.CHECKED}.",
            "It is proved that the optimum of each scenario lies between its lower and its upper bound.",
            "Each scenario has a solution of its own. Nothing is proved about states between the scenarios.",
            words.ONLY_THE_MODEL,
        ],
        study.attrs.get("notes", []),
        [Picture.of(caption, lambda figure: plot_scenarios(named, figure.subplots()), height=5.5)],
        tables,
    )
