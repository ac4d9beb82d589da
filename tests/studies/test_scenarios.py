import copy
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import simbench

import pp_opfbounds as ob
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.conic.solvers import clarabel as engine
from pp_opfbounds.studies import scenario_solver
from tests.cases import pglib, triangle
from tests.pandapower_nets.random_nets import meshed_net
from tests.pandapower_nets.small_nets import assert_unchanged, feeder
from tests.studies.comparing import assert_agrees_with_a_loop

P, Q = ("load", "p_mw"), ("load", "q_mvar")


def test_sampling_is_seeded_and_within_the_spread():
    net = triangle()
    first, again, other = (ob.sample_loads(net, 0.05, 200, seed=seed) for seed in (1, 1, 2))
    assert list(first) == [P, Q]
    assert first[P].equals(again[P])
    assert not first[P].equals(other[P])
    factors = np.array([first[P] / net.load.p_mw, first[Q] / net.load.q_mvar])
    assert 0.95 <= factors.min() < 0.955
    assert 1.045 < factors.max() <= 1.05


@pytest.mark.parametrize("relaxation", ["auto", "soc", "sdp+lnc", "qc-n", "ssdp"])
def test_no_bound_exceeds_the_cost_of_its_own_scenario(relaxation):
    net = meshed_net(3)
    before, scenarios = copy.deepcopy(net), ob.sample_loads(net, 0.1, 6, seed=0)
    scenarios[P].loc[0], scenarios[P].loc[1] = 0.9 * net.load.p_mw, 1.1 * net.load.p_mw
    result = ob.certify_scenarios(net, scenarios, relaxation)
    assert_agrees_with_a_loop(net, scenarios, result)
    assert relaxation != "auto" or (result.status == "optimal").all()
    assert_unchanged(net, before)


def test_limits_from_one_scenarios_cutoff_do_not_reach_another():
    case = pglib("case3_lmbd__api")
    scenarios = ob.sample_loads(case, 0.03, 6, seed=0)
    result = ob.certify_scenarios(case, scenarios, target_gap_percent=0.01, n_jobs=1)
    backwards = ob.certify_scenarios(
        case, {key: frame[::-1] for key, frame in scenarios.items()}, target_gap_percent=0.01, n_jobs=1
    )
    assert result.status.equals(backwards.status.sort_index())
    assert (result.status == "optimal").sum() >= 3
    assert (result.lower_bound <= backwards.upper_bound.sort_index()).all()


def test_earlier_duals_spare_most_solves_and_prove_infeasibility_too(monkeypatch):
    solves, solve = [], engine.solve
    monkeypatch.setattr(engine, "solve", lambda *arguments: solves.append(1) or solve(*arguments))
    net = triangle()
    scenarios = ob.sample_loads(net, 0.02, 40, seed=0)
    scenarios[P].iloc[10::2] *= 2
    result = ob.certify_scenarios(net, scenarios, n_jobs=1)
    assert result.status.value_counts().to_dict() == {"optimal": 25, "infeasible": 15}
    assert "no solution" in result.reason[10]
    assert len(solves) < 10


def test_a_scenario_that_raises_is_a_row_with_a_reason(monkeypatch):
    search = scenario_solver.ScenarioSolver._search

    def fails_on_heavy_load(self, case, *rest):
        if case.buses.demand[2].real > 0.75:
            raise MemoryError("too big")
        return search(self, case, *rest)

    monkeypatch.setattr(scenario_solver.ScenarioSolver, "_search", fails_on_heavy_load)
    result = ob.certify_scenarios(triangle(), {P: pd.DataFrame({1: [60.0, 80.0, 65.0]})}, n_jobs=1)
    assert result.status.tolist() == ["optimal", "failed", "optimal"]
    assert result.reason[1] == "MemoryError: too big"


@pytest.mark.parametrize("delta", [1e-10, 1e-3])
def test_fixed_gens_sgens_and_storages_can_vary(delta):
    net = triangle()
    gen = pp.create_gen(net, 2, 10.0, vm_pu=0.99, min_q_mvar=-50, max_q_mvar=50, controllable=False)
    pp.create_poly_cost(net, gen, "gen", 5.0, cp2_eur_per_mw2=1.0)
    pp.create_sgen(net, 1, 3.0, scaling=0.5)
    pp.create_storage(net, 2, 1.0, 10.0)
    values = {"gen": {gen: [2.0, 25.0, 10.0]}, "sgen": {0: [0.0, 9.0, 1.0]}, "storage": {0: [-4.0, 4.0, 0.0]}}
    scenarios = {(element, "p_mw"): pd.DataFrame(columns) for element, columns in values.items()}
    result = ob.certify_scenarios(net, scenarios, delta=delta, target_gap_percent=0.01)
    assert_agrees_with_a_loop(net, scenarios, result, delta=delta)
    assert (result.status == "optimal").all()


def test_simbench_profiles_go_in_as_they_are():
    net = simbench.get_simbench_net("1-LV-rural1--0-sw")
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    times = pd.date_range("2016-01-01", periods=len(profiles[P]), freq="15min")
    scenarios = {key: frame.set_axis(times).iloc[::6000] if len(frame) else frame for key, frame in profiles.items()}
    result = ob.certify_scenarios(net, scenarios)
    assert result.index.equals(times[::6000])
    assert (result.status == "optimal").all()
    assert_agrees_with_a_loop(net, {key: frame for key, frame in scenarios.items() if frame.shape[1]}, result)


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [
        ({P: pd.DataFrame({9: [1.0]})}, "load 9, which the net does not have. Choose from load 0"),
        ({P: pd.DataFrame({0: [1.0, np.nan]})}, "nan for load 0 in row 1"),
        ({P: pd.DataFrame({0: ["much"]})}, "not a number"),
        ({P: pd.DataFrame({0: [1.0, 2.0]}), Q: pd.DataFrame({0: [1.0]})}, "has 1 rows, but"),
        (
            {P: pd.DataFrame({0: [1.0]}), Q: pd.DataFrame({0: [1.0]}, index=[5])},
            "same index: row 0 is 5 in the first, and 0 in",
        ),
        ({P: pd.DataFrame([[1.0, 2.0]], columns=[0, 0])}, "twice"),
        ({}, "no element"),
        ([1, 2], "scenarios must map.* of type list"),
        ({P: pd.Series([1.0])}, r"scenarios\[\('load', 'p_mw'\)\] must be a DataFrame.*to_frame"),
    ],
)
def test_bad_scenarios_are_refused_before_any_work(tmp_path, scenarios, message):
    with pytest.raises(ob.InputError, match=message):
        ob.certify_scenarios(triangle(), scenarios, checkpoint=tmp_path / "study.jsonl")
    assert not list(tmp_path.iterdir())


def test_a_cell_that_the_opf_does_not_read_gets_a_warning():
    with pytest.warns(UserWarning, match="sn_mva of gen 0 has no effect"):
        ob.certify_scenarios(triangle(), {("gen", "sn_mva"): pd.DataFrame({0: [1.0]})})


def test_ctrl_c_returns_the_rows_so_far(monkeypatch):
    search = scenario_solver.ScenarioSolver._search
    made = []

    def interrupted(*arguments, **options):
        made.append(1)
        if len(made) == 4:
            signal.raise_signal(signal.SIGINT)
        return search(*arguments, **options)

    monkeypatch.setattr(scenario_solver.ScenarioSolver, "_search", interrupted)
    result = ob.certify_scenarios(triangle(), ob.sample_loads(triangle(), 0.05, 6, seed=0), n_jobs=1)
    assert result.status.tolist() == ["optimal"] * 3 + ["failed"] * 3
    assert "interrupted" in result.reason[5]


def test_worker_processes_need_no_main_guard(tmp_path):
    script = tmp_path / "study.py"
    script.write_text(
        "import pp_opfbounds as ob\n"
        "from pp_opfbounds.runtime import workers\n"
        "workers._SECONDS_WORTH_PROCESSES = 0\n"
        "print('started')\n"
        f"case = {str(pglib('case14_ieee'))!r}\n"
        "result = ob.certify_scenarios(case, ob.sample_loads(case, 0.05, 12, seed=0), n_jobs=2)\n"
        "print((result.status == 'optimal').sum())\n"
    )
    finished = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert (finished.stdout.split(), finished.stderr) == (["started", "12"], "")


def test_an_infeasible_first_scenario_does_not_turn_sdp_into_soc():
    case = pglib("case5_pjm")
    scenarios = ob.sample_loads(case, 0.0, 3)
    scenarios[P].loc[0] *= 1.6  # so that soc already proves it infeasible
    result = ob.certify_scenarios(case, scenarios, "sdp", n_jobs=1)
    assert result.status[0] == "infeasible"
    assert result.gap_percent[1:].tolist() == pytest.approx([5.22, 5.22], abs=0.01)


def test_a_poor_local_optimum_from_a_neighbour_is_not_the_last_word(monkeypatch):
    solve = LocalSolver.solve

    def poorly_when_near(self, start, budget, demand, near):
        solution = solve(self, start, budget, demand, near)
        return replace(solution, cost=1.5 * solution.cost) if near else solution

    monkeypatch.setattr(LocalSolver, "solve", poorly_when_near)
    result = ob.certify_scenarios(feeder(), ob.sample_loads(feeder(), 0.05, 3, seed=0), "soc", n_jobs=1)
    assert result.status.tolist() == ["optimal"] * 3
