import errno
import json
import pickle
import subprocess
import sys
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.adapters.pandapower import network, read_net
from pp_opfbounds.problem.identity import Identity
from pp_opfbounds.studies.checkpoint import Checkpoint
from pp_opfbounds.studies.scenario_solver import ScenarioSolver
from tests.cases import pglib, triangle
from tests.disks import disk_with
from tests.pandapower_nets.random_nets import meshed_net
from tests.pandapower_nets.small_nets import add_line, feeder, since
from tests.studies.examples import STUDIES, P, two_buses

RELEASE = Path(__file__).parent / "release"


@pytest.fixture
def finished(tmp_path):
    net, path = triangle(), tmp_path / "study.jsonl"
    scenarios = ob.sample_loads(net, 0.05, 5, seed=0)
    scenarios["load", "p_mw"].loc[2] *= 3
    return net, scenarios, path, ob.certify_scenarios(net, scenarios, checkpoint=path)


@pytest.fixture
def certified(monkeypatch):
    positions, certify = [], ScenarioSolver.certify
    monkeypatch.setattr(
        ScenarioSolver,
        "certify",
        lambda self, one, context: positions.append(one.position) or certify(self, one, context),
    )
    return positions


def test_a_finished_study_is_read_back_whole_from_strict_json(finished, certified):
    net, scenarios, path, result = finished
    for line in path.read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)
    pd.testing.assert_frame_equal(
        ob.certify_scenarios(net, scenarios, checkpoint=path, n_jobs=1), result, check_exact=True
    )
    assert (certified, result.status[2]) == ([], "infeasible")


@pytest.mark.parametrize(
    ("kept", "missing"), [(slice(-30), [4]), (slice(40), [0, 1, 2, 3, 4]), (slice(0), [0, 1, 2, 3, 4])]
)
def test_a_half_written_last_line_does_no_harm(finished, certified, kept, missing):
    net, scenarios, path, result = finished
    path.write_bytes(path.read_bytes()[kept])
    assert ob.certify_scenarios(net, scenarios, checkpoint=path, n_jobs=1).status.equals(result.status)
    assert certified == missing
    assert len([json.loads(line) for line in path.read_text().splitlines()]) == 6


@pytest.mark.parametrize(
    "difference",
    ["another net", "other scenarios", "other options", "not a checkpoint", "Line 3", "version 2"],
)
def test_a_checkpoint_that_does_not_fit_is_refused_and_left_intact(finished, difference):
    net, scenarios, path, _ = finished
    lines, options = path.read_text().splitlines(keepends=True), {}
    match difference:
        case "another net":
            net.line.loc[0, "length_km"] += 1
        case "other scenarios":
            scenarios["load", "q_mvar"].loc[4, 0] += 1e-9
        case "other options":
            options["target_gap_percent"] = 1.0
        case "not a checkpoint":
            lines = ["my notes"]
        case "Line 3":
            lines[2] = lines[2][:20] + "\n"
        case "version 2":
            lines[0] = lines[0].replace('"version": 1', '"version": 2')
    path.write_text(content := "".join(lines) + '{"position": 4, "sta')
    with pytest.raises(ob.InputError, match=difference):
        ob.certify_scenarios(net, scenarios, checkpoint=path, **options)
    assert path.read_text() == content


def test_a_killed_study_resumes(tmp_path, certified):
    case, path = str(pglib("case14_ieee")), tmp_path / "study.jsonl"
    script = f"""
import os, pp_opfbounds as ob
from pp_opfbounds.studies.checkpoint import Checkpoint

save = Checkpoint.save
Checkpoint.save = lambda self, position, row: os._exit(9) if position == 5 else save(self, position, row)
ob.certify_scenarios({case!r}, ob.sample_loads({case!r}, 0.05, 9, seed=0), checkpoint={str(path)!r}, n_jobs=1)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    result = ob.certify_scenarios(case, ob.sample_loads(case, 0.05, 9, seed=0), checkpoint=path, n_jobs=1)
    assert certified == [5, 6, 7, 8]
    assert (result.status == "optimal").all()


def from_release(name, tmp_path, rows=4):
    path = tmp_path / "study.jsonl"
    path.write_bytes(b"".join((RELEASE / f"{name}.jsonl").read_bytes().splitlines(keepends=True)[: 1 + rows]))
    return STUDIES[name][0](), STUDIES[name][1], path


@pytest.mark.parametrize("rows", [4, 2])
@pytest.mark.parametrize("name", ["case", *(pytest.param(name, marks=since("3.5")) for name in ("net", "curve"))])
def test_a_checkpoint_of_the_release_resumes_whole(tmp_path, certified, name, rows):
    net, scenarios, path = from_release(name, tmp_path, rows)
    before = path.read_bytes()
    result = ob.certify_scenarios(net, scenarios, checkpoint=path, n_jobs=1)
    for saved in map(json.loads, before.splitlines()[1:]):
        row = result.loc[saved.pop("position")].drop("limit")
        assert row.map(str).to_dict() == {name: str(value) for name, value in saved.items()} | {"unserved_mw": "0.0"}
    assert result.status.tolist() == ["optimal", "optimal", "infeasible", "optimal"]
    assert sorted(certified) == list(range(0 if name == "curve" else rows, 4))
    assert any("certified again" in note for note in result.attrs["notes"]) == (name == "curve")
    assert path.read_bytes().startswith(before)
    assert path.read_bytes().count(b"\n") == 5


def test_rows_of_the_release_are_certified_again_for_outputs(tmp_path, certified):
    net, scenarios, path = from_release("case", tmp_path)
    before = path.read_bytes()
    for _ in range(2):
        result = ob.certify_scenarios(net, scenarios, outputs=[("gen", "PG")], checkpoint=path, n_jobs=1)
        assert result["gen.PG.1"].dropna().to_dict() == pytest.approx({0: 30.0, 1: 40.0, 3: 45.0})
    assert certified == [0, 1, 3]
    assert path.read_bytes().startswith(before)


def test_outputs_and_unserved_load_are_read_back_whole(tmp_path, certified):
    net, path, outputs = feeder(), tmp_path / "study.jsonl", [("res_bus", "vm_pu"), ("res_line", "p_from_mw")]
    add_line(net, 0, 1)
    outages = ob.single_outages(net)
    result = ob.certify_scenarios(net, outages, outputs=outputs, checkpoint=path, n_jobs=1)
    assert (result.unserved_mw.max(), result["res_bus.vm_pu.2"].isna().sum()) == (3.0, 1)
    for line in path.read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)
    for wanted in (outputs, outputs[1:], None):
        again = ob.certify_scenarios(net, outages, outputs=wanted, checkpoint=path)
        pd.testing.assert_frame_equal(again, result[again.columns], check_exact=True)
    assert certified == [0, 1, 2]


def test_what_only_a_scenario_brings_into_the_problem_counts(tmp_path):
    net, path = feeder(), tmp_path / "study.jsonl"
    scenarios = {("line", "in_service"): pd.DataFrame({add_line(net, 0, 2, in_service=False): [True]})}
    result = ob.certify_scenarios(net, scenarios, checkpoint=path)
    assert ob.certify_scenarios(pp.from_json_string(pp.to_json(net)), scenarios, checkpoint=path).equals(result)
    net.line.loc[2, "length_km"] = 9.0
    with pytest.raises(ob.InputError, match="another net"):
        ob.certify_scenarios(net, scenarios, checkpoint=path)


@since("3.5")
def test_rows_without_an_identity_are_refused_unless_they_are_confirmed(tmp_path):
    net, scenarios, path = from_release("curve", tmp_path)
    path.write_text(path.read_text().replace("57.605190665", "57.7").replace("57.6051927287", "57.7"))
    before = path.read_bytes()
    with pytest.raises(ob.InputError, match="another net, for all that scenario 1 shows") as refusal:
        ob.certify_scenarios(net, scenarios, checkpoint=path, n_jobs=1)
    assert (path.read_bytes(), len(refusal.value.result)) == (before, 4)


def test_an_input_that_no_hash_of_cells_knows_makes_another_net(finished, monkeypatch):
    net, scenarios, path, _ = finished
    read_buses = network.read_buses
    monkeypatch.setattr(network, "read_buses", lambda conversion, limits: read_buses(conversion, 1.000001 * limits))
    with pytest.raises(ob.InputError, match="another net"):
        ob.certify_scenarios(net, scenarios, checkpoint=path)


def test_what_the_scenarios_do_to_the_case_counts_although_the_case_is_the_same(tmp_path):
    net, path, scenarios = triangle(), tmp_path / "study.jsonl", {P: pd.DataFrame({0: [10.0]})}
    net.load.loc[0, ["p_mw", "q_mvar"]] = 0.0
    ob.certify_scenarios(net, scenarios, checkpoint=path)
    net.load.loc[0, "scaling"] = 2.0
    with pytest.raises(ob.InputError, match="another net"):
        ob.certify_scenarios(net, scenarios, checkpoint=path)

    case, path, scenarios = two_buses(), tmp_path / "case.jsonl", STUDIES["case"][1]
    ob.certify_scenarios(case, scenarios, checkpoint=path)
    case["bus"][:, 0], case["branch"][0, :2], case["gen"][0, 0] = (2, 1), (2, 1), 2
    with pytest.raises(ob.InputError, match="another net"):
        ob.certify_scenarios(case, scenarios, checkpoint=path)


@pytest.mark.parametrize("change", ["saved and loaded", "cells that the problem does not read", "solver"])
def test_the_same_problem_resumes(tmp_path, certified, change):
    net, path, options = meshed_net(1), tmp_path / "study.jsonl", {}
    net.line["c_nf_per_km"] /= 3e3
    scenarios = ob.sample_loads(net, 0.05, 2, seed=0)
    result = ob.certify_scenarios(net, scenarios, "soc", checkpoint=path)
    match change:
        case "saved and loaded":
            net, before = pp.from_json_string(pp.to_json(net)), net
            assert Identity.of(read_net(net).case).digest != Identity.of(read_net(before).case).digest
        case "cells that the problem does not read":
            net.load["customers"] = 12
        case "solver":
            path.write_text(path.read_text().replace('"options": {', '"options": {"solver": "mosek", '))
            options["nlp_solver"] = "casadi"
    assert ob.certify_scenarios(net, scenarios, "soc", checkpoint=path, **options).equals(result)
    assert certified == [0, 1]


def test_a_second_study_is_refused_while_the_first_runs(tmp_path, monkeypatch):
    (make, scenarios), path, save = STUDIES["case"], tmp_path / "study.jsonl", Checkpoint.save
    script = f"""
import pp_opfbounds as ob
case = {str(pglib("case3_lmbd"))!r}
ob.certify_scenarios(case, ob.sample_loads(case, 0.05, 2), checkpoint={str(path)!r})
"""

    def start_others(self, position, row):
        if position == 1:
            with pytest.raises(ob.InputError, match="Another study is using"):
                ob.certify_scenarios(make(), scenarios, checkpoint=path)
            other = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
            assert "Another study is using" in other.stderr
        save(self, position, row)

    monkeypatch.setattr(Checkpoint, "save", start_others)
    result = ob.certify_scenarios(make(), scenarios, checkpoint=path, n_jobs=1)
    assert ob.certify_scenarios(make(), scenarios, checkpoint=path).equals(result)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="needs flock")
def test_a_file_system_without_locks_will_do(finished, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    net, scenarios, path, result = finished
    monkeypatch.setattr("fcntl.flock", unsupported)
    assert ob.certify_scenarios(net, scenarios, checkpoint=path).equals(result)


@pytest.mark.parametrize("whole_lines", [0, 1, 3])
def test_a_full_disk_is_named_and_loses_no_row(finished, certified, whole_lines):
    net, scenarios, path, result = finished
    room = len(b"".join(path.read_bytes().splitlines(keepends=True)[:whole_lines])) + 60
    path.unlink()
    with pytest.raises(ob.InputError, match=r"Cannot write the checkpoint .*study\.jsonl") as caught, disk_with(room):
        ob.certify_scenarios(net, scenarios, checkpoint=path, n_jobs=1)
    error = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(error, OSError)
    if whole_lines:
        assert error.result.status.tolist() == [*result.status[:whole_lines], *["failed"] * (5 - whole_lines)]
    certified.clear()
    assert ob.certify_scenarios(net, scenarios, checkpoint=path, n_jobs=1).status.equals(result.status)
    assert certified == list(range(max(whole_lines - 1, 0), 5))
