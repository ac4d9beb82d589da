"""The report of a certificate."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from pp_opfbounds.adapters.labels import label_text, own_name
from pp_opfbounds.adapters.source import CONSTRAINT
from pp_opfbounds.diagnosis.changes import changed
from pp_opfbounds.reports import words
from pp_opfbounds.reports.document import Document, Picture, Table
from pp_opfbounds.results import plots, sentences
from pp_opfbounds.results.certificate import Certificate
from pp_opfbounds.results.plots.grid import check_net
from pp_opfbounds.results.report import report_of
from pp_opfbounds.results.states import State, net_of, state_of

_POWERS = "bus p_mw q_mvar min_p_mw max_p_mw"
_OF_NETS = {
    "bus": ("Buses", "vn_kv vm_pu min_vm_pu max_vm_pu va_degree lam_p"),
    "line": ("Lines", "from_bus to_bus loading_percent max_loading_percent i_ka p_from_mw pl_mw"),
    "trafo": ("Transformers", "hv_bus lv_bus tap_pos loading_percent max_loading_percent p_hv_mw q_hv_mvar pl_mw"),
    "trafo3w": ("Three-winding transformers", "hv_bus tap_pos loading_percent max_loading_percent p_hv_mw pl_mw"),
    "dcline": ("DC lines", "from_bus to_bus p_from_mw pl_mw"),
    "ext_grid": ("External grids", _POWERS),
    "gen": ("Generators", f"{_POWERS} vm_pu"),
    "sgen": ("Static generators", _POWERS),
    "storage": ("Storages", _POWERS),
    "load": ("Loads", "bus p_mw q_mvar"),
}
"""The title and the columns of each table. A column of the results goes before one of the input."""
_OF_CASES = {
    "bus": ("Buses", "VM VMIN VMAX VA PD QD LAM_P"),
    "branch": ("Branches", "F_BUS T_BUS PF QF PT QT RATE_A"),
    "gen": ("Generators", "GEN_BUS PG QG PMIN PMAX QMIN QMAX"),
}
_TOLD_ELSEWHERE = {"For", "Changes", "Conflicts", "Binding", "Notes", "Next"}
"""The rows of the printed certificate that have a place of their own here, or that only serve a programmer."""


def certificate_document(certificate: Certificate, net: Any) -> Document:
    if net is None:
        net = net_of(certificate._source)
    else:
        check_net(net, certificate.limits)
    printed, problem = report_of(certificate, for_command=True), certificate._outcome.problem
    state = state_of(certificate) if certificate._outcome.solutions else None
    answer, label = [printed.headline], ""
    for own, text in printed.rows:
        if (label := own or label) not in _TOLD_ELSEWHERE:
            answer.append(words.sentence(f"{own}: {text}" if own else text))
    sought = "schedule" if problem.schedule else "operating point"
    return Document(
        "Schedule" if problem.schedule else "Secure dispatch" if problem.security else "Optimal power flow",
        f"Which {sought} of {words.grid_name(net)} is best, within all limits? It is sought for {problem.description}.",
        answer,
        [*_proved(certificate), words.ONLY_THE_MODEL],
        [note for note in certificate.notes if note not in certificate._outcome.advice.causes],
        [*_pictures(certificate, net)],
        [*_findings(certificate, net), *(_results(state, net) if state else ())],
    )


def _proved(certificate: Certificate) -> Iterator[str]:
    is_solved = bool(certificate._outcome.solutions)
    if certificate.status == "infeasible":
        yield "It is proved that no operating point meets all the limits. That is not just a search that has failed."
    elif is_solved:
        yield f"The solution was {words.CHECKED}."
    else:
        yield "It is proved neither that there is a solution, nor that there is none."
    if pd.notna(certificate.gap_percent):
        yield "The bound is proved for every operating point within the limits, not just for those near the solution."
    if certificate.scenarios["skipped"].any():
        yield "Nothing is checked or proved about the scenarios that were skipped."
    if is_solved:
        yield "Prices, and the order of the binding limits, hold for small changes only. They are not proved."


def _pictures(certificate: Certificate, net: Any) -> Iterator[Picture]:
    is_solved = bool(certificate._outcome.solutions)
    if is_solved and certificate._steps:
        yield Picture.of(
            "The schedule, the price of more load, and how much of its limits the grid uses.",
            lambda figure: plots.plot_schedule(certificate, make_axes=lambda rows, _: figure.subplots(rows)),
            height=8,
        )
    if net is not None and (is_solved or certificate.status == "infeasible"):
        caption = (
            "The loading of each branch and the voltage of each bus. Rings mark changes and binding limits."
            if is_solved
            else "Where the limits are in conflict."
        )
        yield Picture.of(caption, lambda figure: plots.plot_grid(certificate, net, figure.subplots()))
    elif not certificate._steps:
        yield Picture.of("How the bounds were found.", lambda figure: certificate.plot(figure.subplots()), height=4)


def _findings(certificate: Certificate, net: Any) -> Iterator[Table]:
    def limit_of(element: str, index: int, column: Any, is_decided: bool) -> tuple[str, str]:
        if net is not None and element != CONSTRAINT:
            return words.element_name(net, element, index), column
        source = certificate._source
        return (
            (source.name_cells_element(element, index), column)
            if is_decided
            else source.name_limit(element, index, column)
        )

    def cells(frame: pd.DataFrame, what: str, **values: str) -> pd.DataFrame:
        """Return rows that start with an element, its index and one of its columns."""
        named = [limit_of(row[0], row[1], row[2], what == "Setting") for row in frame.itertuples(index=False)]
        table = {"Element": [name for name, _ in named], what: [words.quantity(column) for _, column in named]}
        table |= {title: frame[column].tolist() for column, title in values.items()}
        for column in frame.columns.intersection(["step", "scenario"]):
            table[column.capitalize()] = [words.situation(net, label) for label in frame[column]]
        return pd.DataFrame(table)

    if len(changes := changed(certificate.decisions)):
        note = words.sentence(sentences.on_own_setting(certificate._outcome).strip("()"))
        yield Table("Changes", cells(changes, "Setting", value="Before", chosen="After"), note)
    if len(certificate.conflicts):
        note = "The changes belong together, and others may do as well. The notes say if they are not enough."
        yield Table("Limits in conflict", cells(certificate.conflicts, "Limit", value="Is", suggested="Needed"), note)
    if len(certificate.binding):
        note = f"The most valuable come first. A price is the change in {certificate._sense.noun} per unit of value."
        yield Table("Binding limits", cells(certificate.binding, "Limit", value="Value", price="Price"), note)
    if len(certificate.scenarios):
        yield Table("Scenarios", words.by_situation(certificate.scenarios, net, "Scenario"))
    if len(certificate.steps) and certificate._outcome.solutions:
        yield Table("Steps", words.by_situation(certificate.steps, net, "Step"), "The cost is per hour.")


def _results(state: State, net: Any) -> Iterator[Table]:
    note = "" if state.step is None else f"In step {label_text(state.step)}, in which the branches are fullest."
    inputs = net_of(state.source)
    for element, (title, columns) in (_OF_CASES if inputs is None else _OF_NETS).items():
        results = state.tables.get(element if inputs is None else f"res_{element}")
        if results is None or results.empty:
            continue
        frame = pd.DataFrame({"No.": results.index}, results.index)
        if any(names := [own_name(net, element, index) for index in results.index]):
            frame["Name"] = names
        for column in columns.split():
            values = results.get(column, None if inputs is None else inputs[element].get(column))
            if values is not None and values.notna().any():
                if inputs is not None and column.endswith("bus"):
                    values = values.map(lambda bus: words.element_name(net, "bus", bus))
                frame[words.heading(column)] = values
        yield Table(title, frame, note)
