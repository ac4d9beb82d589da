import errno
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pandapower as pp
import pytest

import pp_opfbounds as ob
from pp_opfbounds import cli
from tests.decisions.test_interface import ring as switched_ring
from tests.pandapower_nets.small_nets import since
from tests.presentation.examples import MATPOWER_FILE, NET_FILE, overloaded_ring, quickly, ring


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capfd.readouterr()
        code = cli.main(["--n-jobs", "1", "--relaxation", "soc", *map(str, arguments)])
        return code, *capfd.readouterr()

    return run


def strict_json(text):
    return json.loads(text, parse_constant=lambda token: pytest.fail(f"{token} is not JSON"))


def test_the_module_prints_one_object_and_nothing_else():
    command = [sys.executable, "-m", "pp_opfbounds", MATPOWER_FILE, "--json"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert strict_json(result.stdout)["status"] == "optimal"


def test_the_example_net_is_optimal_by_default(run):
    code, out, _ = run(NET_FILE, "--relaxation", "auto")
    assert code == 0
    assert out.startswith("Optimal:")


def test_json_is_the_row_of_the_table(run):
    net = ring()
    quickly(net, flow_limit="apparent", delta=1e-3)
    expected = net.res_opf_bounds.iloc[0]
    code, out, _ = run(NET_FILE, "--json", "--flow-limit", "apparent", "--delta", "1e-3")
    row = strict_json(out)
    assert (code, row["status"], row["runopp_cost"]) == (0, "bounded", None)
    assert list(row) == list(expected.index)
    assert row["fingerprint"] == expected["fingerprint"]
    assert row["lower_bound"] == pytest.approx(expected["lower_bound"])


def test_infeasible(run):
    pp.to_json(overloaded_ring(), "net.json")
    code, out, _ = run("net.json", "--json")
    assert (code, strict_json(out)["status"], strict_json(out)["lower_bound"]) == (3, "infeasible", None)
    assert "Change the limits above" in run("net.json")[1]


def test_undecided_is_a_success_only_if_a_bound_was_all_that_was_asked(run):
    assert run(MATPOWER_FILE, "--time-limit", 0)[0] == 4
    code, out, _ = run("case9", "--no-local-solve")
    assert code == 0
    assert "without --no-local-solve" in out


def test_a_file_goes_before_a_name(run):
    shutil.copy(MATPOWER_FILE, "case9")
    assert "MATPOWER's AC OPF of case9" in run("case9")[1]


@pytest.mark.parametrize(
    ("name", "load"),
    [("a.json", pp.from_json), pytest.param("a.xlsx", pp.from_excel, marks=since("3.2")), ("a.p", pp.from_pickle)],
)
def test_output_holds_the_tables(run, name, load):
    row = strict_json(run(NET_FILE, "--json", "--output", name)[1])
    net = load(name)
    assert net.res_opf_bounds["lower_bound"][0] == pytest.approx(row["lower_bound"], rel=1e-12)
    assert len(net.res_bus_bounds) == len(net.bus)
    assert list(Path().iterdir()) == [Path(name)]


@pytest.mark.parametrize(
    ("name", "load"),
    [("a.json", pp.from_json), pytest.param("a.xlsx", pp.from_excel, marks=since("3.2")), ("a.p", pp.from_pickle)],
)
@pytest.mark.parametrize("decide", [[], ["--decide", "switch.closed", "--decide", "trafo.tap_pos", "--radial"]])
def test_output_holds_the_solution(run, name, load, decide):
    net = switched_ring()
    pp.create_sgen(net, 3, 0.1, controllable=True, min_p_mw=0, max_p_mw=2, min_q_mvar=0, max_q_mvar=0)
    pp.runpp(net, numba=False)
    pp.to_json(net, "net.json")
    row = strict_json(run("net.json", "--json", "--output", name, *decide)[1])
    saved = load(name)
    assert saved.res_sgen.p_mw[0] == pytest.approx(2, abs=1e-4)
    assert saved.res_cost == pytest.approx(row["upper_bound"])
    assert saved.switch.closed.tolist() == net.switch.closed.tolist()
    if decide:
        assert saved.res_switch.closed.tolist() != net.switch.closed.tolist()
        net.switch["closed"], net.trafo["tap_pos"] = saved.res_switch.closed, saved.res_trafo.tap_pos
    net.sgen["p_mw"] = saved.res_sgen.p_mw
    pp.runpp(net, numba=False)
    assert saved.res_bus.vm_pu.tolist() == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-6)


@pytest.mark.parametrize("more", [[], ["--no-local-solve"], ["--decide", "trafo.tap_pos"]])
def test_output_without_a_solution_holds_no_old_results(run, more):
    net = switched_ring()
    ob.runopp(net, relaxation="soc", n_jobs=1)
    net.line["max_loading_percent"] = 1.0
    pp.to_json(net, "net.json")
    assert run("net.json", "--output", "a.json", *more)[0] == 3
    saved = pp.from_json("a.json")
    assert saved.res_opf_bounds.status[0] == "infeasible"
    assert saved.res_bus.vm_pu.count() == saved.res_ext_grid.p_mw.count() == 0
    assert not saved.OPF_converged
    assert "res_cost" not in saved


def test_the_input_is_replaced_only_on_request(run):
    shutil.copy(NET_FILE, "net.json")
    code, _, err = run("net.json", "--output", "net.json")
    assert code == 2
    assert "--overwrite" in err
    assert Path("net.json").read_bytes() == NET_FILE.read_bytes()
    assert run("net.json", "--output", "net.json", "--overwrite")[0] == 0
    assert "res_opf_bounds" in pp.from_json("net.json")


def test_a_failed_write_leaves_the_old_file(run, monkeypatch):
    def fill_the_disk(net, name):
        Path(name).write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(pp, "to_json", fill_the_disk)
    Path("old.json").write_text("old")
    code, out, err = run(NET_FILE, "--output", "old.json", "--overwrite")
    assert code == 2
    assert "Lower bound" in out
    assert "No space left" in err
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((MATPOWER_FILE, "--output", "a.json"), "MATPOWER"),
        ((NET_FILE, "--output", "nowhere/a.json"), "Cannot write"),
        ((NET_FILE, "--output", "folder.json", "--overwrite"), "not a file"),
        ((NET_FILE, "--output", "a.csv"), "must end in"),
        ((NET_FILE, "--output", "a.xlsx"), "pip install xlsxwriter"),
    ],
)
def test_output_is_refused_before_any_work(run, monkeypatch, arguments, cause):
    monkeypatch.setattr(cli, "certify", lambda *_, **__: pytest.fail("work was started"))
    monkeypatch.setitem(sys.modules, "xlsxwriter", None)
    Path("folder.json").mkdir()
    code, out, err = run(*arguments)
    assert (code, out) == (2, "")
    assert cause in err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing.m"], "Cannot read missing.m"),
        (["case_30"], "Did you mean case30"),
        (["create_bus"], "neither a file nor a case"),
        (["net.xlsx"], "Cannot read net.xlsx"),
        (["cut.m"], "cut.m"),
        (["cut.json"], "not a pandapower net"),
        ([MATPOWER_FILE, "--relaxation", "best"], "Unknown relaxation"),
        ([MATPOWER_FILE, "--time-limit", "nan"], "time_limit"),
        ([MATPOWER_FILE, "--n-jobs", "0"], "n_jobs"),
        ([MATPOWER_FILE, "--nlp-solver", "cyipopt"], "[cyipopt]"),
    ],
)
def test_bad_input_gets_one_line(run, monkeypatch, arguments, cause):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    for example in (MATPOWER_FILE, NET_FILE):
        Path("cut").with_suffix(example.suffix).write_bytes(example.read_bytes()[:400])
    code, out, err = run(*arguments, "--json")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert cause in err
