"""`certify(proof=...)` and `check_proof`, as a user meets them."""

import ast
import copy
import math
import pkgutil
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import pp_opfbounds as ob
from benchmarks.feeders import chain
from pp_opfbounds import cli
from pp_opfbounds.adapters.matpower.files import read_fields
from pp_opfbounds.checker.ranges import Range
from pp_opfbounds.proofs.lower_end import LowerEnd
from pp_opfbounds.relaxations.journal import Journal
from pp_opfbounds.relaxations.solving import Relaxed
from tests.cases import ROOT, best_cost, matpower_case, pglib, triangle
from tests.disks import disk_with
from tests.pandapower_nets.random_nets import empty_net, meshed_net, net_of_all_elements
from tests.proofs.files import concave, load, overloaded, store, unlimited_pair, with_local_optima, without_tightening

CHECKER = ROOT / "pp_opfbounds" / "checker"
FIVE_TOWNS = ROOT / "data" / "examples" / "five_towns.m"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof.jsonl.gz"


def proved(net, path, *arguments, **options):
    certificate = ob.certify(net, *arguments, proof=path, **{"n_jobs": 1} | options)
    result = ob.check_proof(path, net)
    assert certificate.lower_bound <= result.lower_bound <= result.upper_bound
    assert certificate.history.lower_bound.max() <= result.lower_bound
    return certificate, result


def assert_both_ends(certificate, result):
    assert certificate.status == "optimal"
    assert result.upper_bound == pytest.approx(certificate.upper_bound, rel=1e-5)


@pytest.mark.parametrize(
    "name", ["case3_lmbd", "case5_pjm", "case14_ieee__sad", "case30_as__api", "case24_ieee_rts__sad"]
)
def test_both_ends_enclose_the_known_optimum(name, path):
    certificate, result = proved(pglib(name), path, target_gap_percent=0.01)
    assert_both_ends(certificate, result)
    assert result.lower_bound <= best_cost(name) * (1 + 1e-7)
    assert result.upper_bound == pytest.approx(best_cost(name), rel=1e-5)


@pytest.mark.parametrize(
    ("make", "search", "uses"),
    [
        (with_local_optima, nullcontext, ("bound", "vm")),
        (concave, without_tightening, ("split", "output")),
        (unlimited_pair, nullcontext, ("exchange", None)),
    ],
)
def test_tightening_branching_and_unlimited_units_have_rules(make, search, uses, path):
    with search():
        assert_both_ends(*proved(make(), path))
    assert uses in {(step.get("rule"), step.get("on")) for step in load(path)}


def test_a_full_journal_ends_the_search_and_says_so(path, monkeypatch):
    monkeypatch.setattr("pp_opfbounds.relaxations.journal._MOST_NUMBERS", 1)
    certificate, _ = proved(with_local_optima(), path, target_gap_percent=1e-4)
    assert certificate.status == "bounded"
    assert any("as large as" in note for note in certificate.notes)


def test_hints_come_back_from_other_processes(path):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert_both_ends(*proved(with_local_optima(), path, n_jobs=None, executor=pool))


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize("relaxation", ["soc", "soc+lnc+current", "sdp", "sdp+lnc"])
def test_a_named_relaxation_keeps_its_bound(relaxation, solver, path):
    case = pglib("case30_as__sad")
    certificate, _ = proved(case, path, relaxation, solver=solver)
    assert certificate.lower_bound == pytest.approx(ob.certify(case, relaxation, solver=solver).lower_bound, rel=1e-8)


def test_cones_that_replace_blocks_keep_their_bound(path, monkeypatch):
    def only_cones(journal, relaxed):
        if any(getattr(part, "directions", None) for part in relaxed.model.parts):
            journal.best = relaxed

    monkeypatch.setattr(Relaxed, "is_accurate", lambda _: False)
    monkeypatch.setattr(Journal, "offer", only_cones)
    monkeypatch.setattr("pp_opfbounds.conic.solvers.interface.Answer.is_final", False, raising=False)
    assert proved(pglib("case30_ieee"), path, "sdp", solver="clarabel")[0].gap_percent < 0.01


@pytest.mark.parametrize("relaxation", ["qc", "soc-n", "sdp-b", "socpa", "ssdp", "sdp+trilinear"])
def test_other_relaxations_are_refused_before_any_work(relaxation, path):
    with pytest.raises(ob.InputError, match="no rules for the relaxation"):
        ob.certify("no such file.m", relaxation, proof=path)
    assert not path.exists()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("make", [meshed_net, net_of_all_elements])
def test_random_nets_keep_their_status(make, seed, path):
    net = make(seed)
    assert proved(net, path, target_gap_percent=1)[0].status == ob.certify(net, target_gap_percent=1).status


def test_piecewise_and_cubic_costs(path):
    assert_both_ends(*proved(matpower_case("case30pwl"), path))
    case = dict(read_fields(matpower_case("case9")))
    case["gencost"] = np.c_[case["gencost"][:, :3], np.full(3, 4), [1e-4, -1e-4, 2e-4], case["gencost"][:, 4:]]
    assert_both_ends(*proved(case, path))


def crossed_limits():
    net = triangle()
    net.load["p_mw"] *= 10
    return net


@pytest.mark.parametrize("make", [overloaded, crossed_limits, pn.case57])
def test_infeasibility(make, path):
    certificate, result = proved(make(), path)
    assert (certificate.status, result.lower_bound, result.upper_bound) == ("infeasible", math.inf, math.inf)
    assert "no solution." in str(result)
    assert len(certificate.conflicts)


def test_a_net_just_beyond_the_edge_of_feasibility(path):
    net = triangle()
    net.line["r_ohm_per_km"] = 0.0
    net.ext_grid["max_p_mw"] = 30 - 2e-5
    assert proved(net, path)[0].status == ob.certify(net).status


def test_without_room_inside_the_limits_only_the_lower_end_is_proved(path):
    net = triangle()
    net.line["r_ohm_per_km"] = 0.0
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 30.0
    net.gen[["min_p_mw", "max_p_mw"]] = 60.0
    certificate, result = proved(net, path)
    assert (certificate.status, result.upper_bound) == ("optimal", math.inf)
    assert "Only this lower end" in str(result)
    assert any("only the lower bound" in note for note in certificate.notes)


def test_a_single_bus_without_cost_and_a_run_without_time(path):
    net = empty_net()
    pp.create_load(net, pp.create_bus(net, 20.0), 2.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 0.0)
    certificate, result = proved(net, path)
    assert (certificate.gap_percent, result.lower_bound, result.upper_bound) == (0.0, 0.0, 0.0)
    assert -math.inf < proved(FIVE_TOWNS, path, time_limit=0)[1].lower_bound < 6122


def test_runopp_writes_one_too(path):
    net = triangle()
    certificate = ob.runopp(net, proof=path)
    assert_both_ends(certificate, ob.check_proof(path, net))


def test_the_proof_is_tied_to_the_net_and_names_how_it_was_read(path, tmp_path):
    net = triangle()
    _, result = proved(net, path, flow_limit="apparent", delta=1e-9)
    assert result.options.items() >= {"flow_limit": "apparent", "delta": 1e-9}.items()
    pp.to_json(net, str(tmp_path / "net.json"))
    assert ob.check_proof(path, tmp_path / "net.json") == result
    for table, column, part in [
        ("load", "p_mw", "buses"),
        ("line", "length_km", "branches"),
        ("gen", "max_p_mw", "outputs"),
    ]:
        other = copy.deepcopy(net)
        other[table][column] *= 1 + 1e-9
        with pytest.raises(ob.InputError, match=f"another problem: step 1: row . of its {part}"):
            ob.check_proof(path, other)
    with pytest.raises(ob.InputError, match="step 1"):
        ob.check_proof(path, FIVE_TOWNS)


def test_only_a_proof_is_ever_replaced_and_never_by_half_of_one(path, tmp_path):
    case = Path(shutil.copy(FIVE_TOWNS, tmp_path))
    for place in (case, tmp_path, tmp_path / "missing" / "proof", 3):
        with pytest.raises(ob.InputError, match=r"Cannot write|must be the path"):
            ob.certify(case, proof=place)
    assert case.read_bytes() == FIVE_TOWNS.read_bytes()
    ob.certify(case, "soc", proof=path)
    before = path.read_bytes()
    with disk_with(500), pytest.raises(ob.InputError, match="Cannot write"):
        ob.certify(case, "soc", proof=path)
    assert path.read_bytes() == before
    assert sorted(tmp_path.iterdir()) == [case, path]
    assert proved(case, path)[0].status == "optimal"


def test_the_commands(path, capsys):
    assert cli.main([str(FIVE_TOWNS), "--proof", str(path)]) == 0
    assert cli.check_main([str(path), str(FIVE_TOWNS)]) == 0
    assert "an exact solution exists that costs at most 6122.6" in capsys.readouterr().out
    assert cli.check_main([str(path), str(pglib("case5_pjm"))]) == 2
    assert "another problem" in capsys.readouterr().err


def test_the_checker_runs_by_itself_from_anywhere(path, tmp_path):
    def run():
        return subprocess.run([sys.executable, "-I", "-S", copied, path], capture_output=True, text=True, cwd=tmp_path)

    copied = shutil.copytree(CHECKER, tmp_path / "a copy", ignore=shutil.ignore_patterns("__pycache__"))
    ob.certify(FIVE_TOWNS, proof=path)
    assert (run().returncode, run().stdout.strip()) == (0, str(ob.check_proof(path)))
    path.write_bytes(path.read_bytes()[:-20])
    assert (run().returncode, run().stderr[:14]) == (1, "Refused: step ")


def test_the_checker_imports_the_standard_library_alone():
    nodes = [node for file in CHECKER.glob("*.py") for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))]
    modules = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    modules |= {node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.level != 1}
    assert "gzip" in modules
    assert {module.partition(".")[0] for module in modules} <= sys.stdlib_module_names


@pytest.mark.parametrize(
    ("name", "lower", "upper"),
    [
        ("five_towns", 6122.6, 6122.7),
        ("concave", 3650.4, 3650.5),
        ("branched", 3650.1, 3650.5),
        ("unlimited_pair", 2191.07, 2191.08),
        ("overloaded", math.inf, math.inf),
    ],
)
def test_files_of_format_1_keep_their_meaning(name, lower, upper):
    result = ob.check_proof(Path(__file__).parent / "format_1" / f"{name}.jsonl.gz")
    assert lower <= result.lower_bound <= result.upper_bound <= upper


def test_the_time_that_writing_takes_is_not_the_runs(path, monkeypatch):
    now, prove = [0.0], LowerEnd.prove

    def slowly(*arguments):
        now[0] += 1000.0
        return prove(*arguments)

    monkeypatch.setattr("pp_opfbounds.runtime.budget.time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(LowerEnd, "prove", slowly)
    certificate, _ = proved(overloaded(), path, time_limit=10)
    assert (certificate.seconds, len(certificate.conflicts) > 0) == (1000.0, True)


def test_a_net_with_small_full_precision_loads_matches_after_saving(path, tmp_path):
    net = triangle()
    net.sn_mva, net.load["q_mvar"] = 1.0, 1e-5 / 3
    ob.certify(net, "soc", proof=path)
    pp.to_json(net, str(tmp_path / "net.json"))
    assert ob.check_proof(path, tmp_path / "net.json").options["flow_limit"] == "current"


def test_bad_options_in_the_file_and_a_missing_net_are_told_apart(path):
    ob.certify(triangle(), "soc", proof=path)
    with pytest.raises(ob.InputError, match=r"^Cannot read"):
        ob.check_proof(path, "missing.json")
    steps = load(path)
    steps[0]["options"]["check_connectivity"] = None
    with pytest.raises(ob.InputError, match="step 1: check_connectivity is None"):
        ob.check_proof(store(path, steps), triangle())


@pytest.mark.parametrize("during", ["lower_end.LowerEnd._raise_floor", "upper_end.moved_inward", "upper_end._step"])
def test_ctrl_c_stops_the_writing_and_keeps_the_old_file(during, path, monkeypatch):
    ob.certify(FIVE_TOWNS, "soc", proof=path)
    before, original = path.read_bytes(), pkgutil.resolve_name(f"pp_opfbounds.proofs.{during}")

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(f"pp_opfbounds.proofs.{during}", interrupted)
    monkeypatch.setattr("pp_opfbounds.checker.replay.Replay._conclusion", lambda *_: pytest.fail("it wrote on"))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ob.runopp(triangle(), proof=path)
        assert any(note.startswith("No proof was written") for note in ob.certify(triangle(), proof=path).notes)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


def test_the_work_of_deriving_grows_with_a_feeders_length_and_no_faster(path):
    def tries(bus_count):
        with mock.patch.object(Range, "holds", autospec=True, side_effect=Range.holds) as holds:
            ob.certify(chain(bus_count), proof=path, n_jobs=1)
        return holds.call_count

    assert tries(120) < 6 * tries(30)
