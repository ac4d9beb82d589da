import copy
import html
import re
import sys

import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_opfbounds as ob
from tests.disks import disk_with
from tests.pipeline import nets
from tests.presentation.examples import quickly, ring
from tests.reports.examples import FORMULA, KINDS, MARKUP, example


@pytest.fixture
def sheets(tmp_path):
    def sheets(result, net=None):
        """Return the workbook's sentences, and its tables by their titles."""
        ob.write_report(result, path := tmp_path / "report.xlsx", net)
        summary, *others = openpyxl.load_workbook(path)
        assert {cell.data_type for sheet in (summary, *others) for row in sheet for cell in row} <= {*"snb"}
        rows = {sheet.title: list(sheet.values)[0 if sheet["B1"].value else 2 :] for sheet in others}
        tables = {title: pd.DataFrame(own[1:], columns=own[0]) for title, own in rows.items()}
        return " ".join(filter(None, (row[0] for row in summary.values))), tables

    return sheets


@pytest.fixture
def page(tmp_path):
    def page(result, net=None):
        ob.write_report(result, path := tmp_path / "report.html", net)
        return html.unescape(re.sub("<[^>]*>", "|", path.read_text(encoding="utf-8")))

    return page


@pytest.mark.parametrize("kind", KINDS)
def test_a_workbook_has_no_formula_and_leaves_no_figure(sheets, kind):
    before = plt.get_fignums()
    text, tables = sheets(*example(kind))
    assert re.search("Question .+ Answer .+ What is proved", text)
    assert all(len(table) for table in tables.values())
    assert plt.get_fignums() == before


def test_the_tables_are_those_of_a_power_flow_under_the_elements_names(sheets):
    certificate, net = example("secure")
    text, tables = sheets(certificate)
    certificate.write_setpoints(net := copy.deepcopy(net))
    pp.runpp(net, numba=False, voltage_depend_loads=False)
    assert str(certificate).splitlines()[0] in text
    assert tables["Buses"]["Name"].tolist() == net.bus["name"].tolist()
    assert tables["Buses"]["Voltage (pu)"].tolist() == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-6)
    assert tables["Lines"]["Loading (%)"].tolist() == pytest.approx(net.res_line.loading_percent.tolist(), abs=1e-3)
    assert tables["Binding limits"].iloc[0, :3].tolist() == [f"{MARKUP} (line 2)", "max. loading (%)", 100]
    assert tables["Scenarios"]["Scenario"][1] == f"{MARKUP} (line 1)"
    assert FORMULA in tables["Buses"]["Name"].tolist()


def test_a_report_is_of_the_net_as_it_was_certified(sheets):
    certificate = quickly(net := ring())
    net.line["max_loading_percent"] = 1.0
    assert set(sheets(certificate, net)[1]["Lines"]["Max. loading (%)"]) == {100}


def test_changes_come_before_the_binding_limits(sheets):
    net = ring()
    net.trafo = net.trafo.assign(tap_pos=2, tap_neutral=0, tap_min=-2, tap_max=2, tap_step_percent=1.0, tap_side="hv")
    net.trafo["tap_changer_type"] = "Ratio"
    certificate = ob.certify(net, decide={("trafo", "tap_pos"): {0: [0]}}, n_jobs=1)
    _, tables = sheets(certificate)
    assert list(tables)[:2] == ["Changes", "Binding limits"]
    assert tables["Changes"].iloc[0, 1:].tolist() == ["tap position", 2, 0]
    assert tables["Transformers"]["Tap position"].tolist() == [0]


def test_a_constraint_goes_by_its_own_name(sheets):
    v = ob.variables(net := ring())
    _, tables = sheets(quickly(net, maximize=v.res_sgen.p_mw[0], subject_to={"permit": v.res_sgen.p_mw[0] <= 3}))
    assert tables["Binding limits"].iloc[0].tolist() == ["constraint 'permit'", "limit", 3, pytest.approx(1)]


def test_conflicts_keep_all_their_digits(page):
    certificate, _ = example("infeasible")
    text = page(certificate)
    assert "It is proved that no operating point meets all the limits" in text
    assert all(f"|{value:.15g}|" in text for value in certificate.conflicts["suggested"])


def test_rounding_keeps_a_hosting_table_true(sheets, page):
    table, net = example("hosting")
    table = table.iloc[1:3].assign(
        p_mw=[1.23459, np.nan], p_mw_upper=[1.23461, np.inf], status=["optimal", "undecided"]
    )
    text, tables = sheets(table, net)
    assert tables["Buses"].iloc[0, 1:3].tolist() == [1.2345, 1.2347]
    assert "room for 1.2345 MW at Substation (bus 1). There is no answer for 1 bus." in text
    assert re.search(r"\|1\.2345\|+1\.2347\|.*\|∞\|", page(table), re.DOTALL)


def test_a_grid_that_is_already_overloaded_is_reported_with_its_limit(page):
    net = ring()
    net.line.loc[4, "max_loading_percent"] = 1.0
    with pytest.warns(UserWarning, match="Without any new plant"):
        table = ob.hosting_capacity(net, n_jobs=1)
    assert re.search(r"already breaks the max\. loading \(%\) of [^|]*line 4", page(table, net))


def test_a_long_study_says_what_the_page_leaves_out_and_rounds_outward(page, sheets):
    index = pd.date_range("2024-03-31", periods=2001, freq="h", tz="Europe/Berlin")
    study = pd.DataFrame({"status": "optimal", "lower_bound": 1.99999999, "upper_bound": 2.00000001}, index)
    text = page(study)
    assert "the first 2,000 of 2,001 rows" in text
    assert "|1.999999||2.000001|" in text
    assert len(sheets(study)[1]["Scenarios"]) == 2001
    assert "0 of 0 scenarios" in page(study[:0])


def test_a_bound_without_a_solution_claims_none(page):
    text = page(quickly(ring(), local_solve=False))
    assert "Lower bound: " in text
    assert "checked" not in text


def test_what_cannot_be_reported_is_refused(tmp_path, monkeypatch):
    (certificate, _), (table, _), path = example("secure"), example("hosting"), tmp_path / "a.html"
    for arguments, message in [
        ((certificate, tmp_path / "a.pdf"), r"must end in \.html or \.xlsx"),
        ((certificate, tmp_path / "missing" / "a.html"), "Cannot write"),
        ((certificate, ring()), "path must be"),
        ((certificate, path, pn.case9()), "other buses"),
        ((table, path, pn.case4gs()), "buses that the net lacks"),
        ((table[["p_mw"]], path), "takes a certificate"),
    ]:
        with pytest.raises(ob.InputError, match=message):
            ob.write_report(*arguments)
    monkeypatch.setitem(sys.modules, "jinja2", None)
    with pytest.raises(ImportError, match=r"\[report\]"):
        ob.write_report(certificate, path)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["a.html", "a.xlsx"])
def test_a_full_disk_leaves_the_old_report(tmp_path, name):
    (path := tmp_path / name).write_text("old")
    table, _ = example("hosting")
    with pytest.raises(ob.InputError, match="Cannot write"), disk_with(1000):
        ob.write_report(table, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_study_and_the_legend_of_a_schedule_give_the_names_of_elements():
    net, loads = nets.feeder(max_i_ka=0.05), {("load", "p_mw"): pd.DataFrame({0: [3.0]})}
    net.line.loc[0, "name"] = "Mill Road"
    assert ob.certify_scenarios(net, loads, n_jobs=1).limit[0] == "max_loading_percent of Mill Road (line 0)"
    nets.add_battery(net := nets.feeder(), name="Depot")
    assert "Depot (storage 0)" in nets.legend_of(nets.schedule(net, loads).plot_schedule()[1])
