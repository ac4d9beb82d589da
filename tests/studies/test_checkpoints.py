import json
import subprocess
import sys
import time

import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.studies.checkpoint import open_checkpoint
from pp_opfbounds.studies.scenario_solver import ScenarioSolver
from tests.cases import pglib, triangle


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
    case, path, count = str(pglib("case14_ieee")), tmp_path / "study.jsonl", 300
    script = (
        f"import pp_opfbounds as ob; case = {case!r}; "
        f"ob.certify_scenarios(case, ob.sample_loads(case, 0.05, {count}, seed=0), checkpoint={str(path)!r}, n_jobs=1)"
    )
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while process.poll() is None and not (path.exists() and path.read_bytes().count(b"\n") > 5):
            time.sleep(0.005)
        process.kill()
    saved = path.read_bytes().count(b"\n") - 1
    assert 5 <= saved < count
    result = ob.certify_scenarios(case, ob.sample_loads(case, 0.05, count, seed=0), checkpoint=path, n_jobs=1)
    assert certified == list(range(saved, count))
    assert (result.status == "optimal").all()


def test_format_version_1_stays_readable(tmp_path):
    path = tmp_path / "study.jsonl"
    path.write_text(
        '{"format": "pp_opfbounds checkpoint", "version": 1, "net": "a", "scenarios": "b", "options": {}}\n'
        '{"position": 1, "status": "undecided", "lower_bound": 2.5, "upper_bound": "inf", "gap_percent": "nan", '
        '"seconds": 0.5, "reason": "no solution was found"}\n'
    )
    with open_checkpoint(path, {"net": "a", "scenarios": "b", "options": {}}, 2) as checkpoint:
        assert checkpoint.rows[1][:3] == ("undecided", 2.5, float("inf"))
