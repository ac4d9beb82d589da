import json

import pandapower as pp
import pytest

import pp_opfbounds as ob
from pp_opfbounds import cli
from tests.presentation.examples import NET_FILE, ring
from tests.reports.examples import example


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: (cli.main([*map(str, arguments), "--n-jobs", "1"]), *capfd.readouterr())


def test_a_secure_dispatch_is_saved_with_its_solution_and_reported(run, tmp_path):
    code, out, _ = run(NET_FILE, "--secure", "outages", "--output", "net.json", "--report", "report.html")
    assert (code, "checked in all 6 scenarios" in out) == (0, True)
    assert "<h1>Secure dispatch</h1>" in (tmp_path / "report.html").read_text(encoding="utf-8")
    ob.runopp(net := ring(), secure=ob.single_outages(net), n_jobs=1)
    assert pp.from_json("net.json").res_sgen.p_mw.tolist() == pytest.approx(net.res_sgen.p_mw.tolist(), abs=1e-3)


def test_several_cases_are_each_secured_against_their_own_outages(run):
    code, out, _ = run(NET_FILE, "case9", "--secure", "outages", "--skip-insecure", "--relaxation", "soc", "--json")
    assert code == 0
    assert json.loads(out.splitlines()[0])["upper_bound"] == pytest.approx(448.8, abs=0.1)


def test_a_hosting_map_is_printed_and_reported(run, tmp_path):
    code, out, _ = run(NET_FILE, "--hosting-capacity", "--json", "--report", "map.html")
    rows, (table, _) = [*map(json.loads, out.splitlines())], example("hosting")
    assert code == 0
    assert {row["bus"]: row["p_mw"] for row in rows[1:]} == pytest.approx(table["p_mw"][1:].to_dict())
    assert "<img" in (tmp_path / "map.html").read_text(encoding="utf-8")
    assert "Capacity (MW)" in run(NET_FILE, "--hosting-capacity", "--report", "map.html", "--overwrite")[1]


def test_an_overloaded_grid_has_no_hosting_capacity(run):
    net = ring()
    net.line["max_loading_percent"] = 1.0
    pp.to_json(net, "net.json")
    code, out, _ = run("net.json", "--hosting-capacity")
    assert (code, out.startswith("No bus has a hosting capacity")) == (3, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--report old.html", "exists"),
        ("--report a.pdf", "must end in"),
        ("--report a.xlsx --output a.xlsx", "name the same file"),
        ("case9 --report a.html", "--report is for a single case"),
        ("case9 --hosting-capacity", "--hosting-capacity is for a single case"),
        ("--hosting-capacity --secure outages", "--secure cannot be combined"),
        ("--hosting-capacity --output a.json", "--output cannot be combined"),
        ("--skip-insecure", "secure"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_work(run, tmp_path, arguments, message):
    (tmp_path / "old.html").write_text("old")
    code, out, error = run(NET_FILE, *arguments.split())
    assert (code, out, message in error) == (2, "", True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
