import itertools
import multiprocessing
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import pp_opfbounds as ob
from pp_opfbounds import jit
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.conic.solvers import auto as engine
from pp_opfbounds.conic.solvers import guarded
from pp_opfbounds.context import Context
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.auto import branching, narrowing, rounds, strengthening
from pp_opfbounds.search.run import Goal, search
from tests.cases import assert_within_limits, best_cost, matpower_case, pglib
from tests.pandapower_nets.random_nets import empty_net, meshed_net, net_of_all_elements


def assert_proves_the_best_cost(certificate, name, target):
    assert certificate.status == "optimal"
    assert certificate.gap_percent <= target
    assert best_cost(name) * (1 - target / 99) <= certificate.lower_bound <= best_cost(name) * (1 + 1e-7)


@pytest.mark.parametrize(
    "name",
    ["case3_lmbd__api", "case5_pjm", "case5_pjm__api", "case14_ieee__sad", "case30_as__api", "case118_ieee"],
)
def test_closes_gaps_that_the_published_relaxations_leave(name):
    certificate = ob.certify(pglib(name), target_gap_percent=0.01, time_limit=600)
    assert_proves_the_best_cost(certificate, name, 0.01)
    assert certificate.history.lower_bound.is_monotonic_increasing
    assert certificate.history.upper_bound.is_monotonic_decreasing


@pytest.mark.parametrize("name", ["case9", "case14", "case30", "case39", "case118"])
def test_easy_nets_need_no_tightening(name):
    certificate = ob.certify(getattr(pn, name)())
    assert (certificate.status, certificate.limits.hold_for) == ("optimal", "feasible")


@pytest.mark.parametrize("build", [meshed_net, net_of_all_elements])
@pytest.mark.parametrize("seed", range(4))
def test_random_nets_are_proved_optimal(build, seed):
    assert ob.certify(build(seed), time_limit=600).status == "optimal"


def test_a_poor_local_optimum_of_runopp_is_left_behind():
    net = pn.case9()  # changed into case9mod of Bukhsh et al., whose best cost is 3087.84
    net.load[["p_mw", "q_mvar"]] *= 0.6
    net.gen["min_q_mvar"] = net.ext_grid["min_q_mvar"] = -5.0
    net.ext_grid["controllable"] = True
    pp.runopp(net, numba=False)
    certificate = ob.certify(net, time_limit=600)
    assert certificate.status == "optimal"
    assert certificate.upper_bound == pytest.approx(3087.84, abs=0.01)
    assert certificate.runopp_cost > 3390


def test_a_cutoff_makes_the_limits_hold_for_optimal_points_only():
    certificate = ob.certify(pglib("case3_lmbd__api"), target_gap_percent=0.01)
    bus, branch = certificate.limits.bus, certificate.limits.branch
    assert certificate.limits.hold_for == "optimal"
    assert bus.vm_pu.between(bus.vm_pu_lower - 1e-7, bus.vm_pu_upper + 1e-7).all()
    assert branch.va_diff_degree.between(branch.va_diff_degree_lower - 1e-5, branch.va_diff_degree_upper + 1e-5).all()
    assert certificate.limits.angle_shrinkage_percent > 50


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_branching_alone_proves_the_optimum(monkeypatch, n_jobs):
    monkeypatch.setattr(narrowing.Tightening, "is_open", False)
    certificate = ob.certify(pglib("case3_lmbd__api"), target_gap_percent=0.01, n_jobs=n_jobs, time_limit=600)
    assert_proves_the_best_cost(certificate, "case3_lmbd__api", 0.01)
    assert certificate.history.stage.iloc[-1] == "branching"


@pytest.fixture
def low_rank_at_once(monkeypatch):
    monkeypatch.setattr(strengthening, "_WORTH_LOW_RANK", np.inf)


@pytest.mark.usefixtures("low_rank_at_once")
@pytest.mark.parametrize("name", ["case3_lmbd__api", "case14_ieee__sad", "case30_as__api", "case118_ieee"])
def test_the_low_rank_model_closes_gaps_and_its_proof_holds(name, tmp_path):
    certificate = ob.certify(pglib(name), target_gap_percent=0.01, time_limit=600, proof=tmp_path / "proof.gz")
    assert "low-rank sdp" in certificate.history.stage.tolist()
    assert_proves_the_best_cost(certificate, name, 0.01)
    assert ob.check_proof(tmp_path / "proof.gz").lower_bound >= certificate.lower_bound


@pytest.fixture
def small_is_large(monkeypatch):
    monkeypatch.setattr(strengthening, "_LARGE", 0)
    monkeypatch.setattr("pp_opfbounds.ac.interior_point._LEAST_VARIABLES", 0)


@pytest.mark.usefixtures("small_is_large")
@pytest.mark.parametrize("name", ["case5_pjm", "case30_as__api", "case118_ieee"])
def test_a_large_meshed_grid_starts_with_a_solution_and_the_low_rank_model(name, tmp_path):
    certificate = ob.certify(pglib(name), target_gap_percent=0.01, time_limit=600, proof=tmp_path / "proof.gz")
    assert certificate.history.stage.tolist()[:2] == ["AC from flat start", "low-rank sdp"]
    assert_proves_the_best_cost(certificate, name, 0.01)
    assert ob.check_proof(tmp_path / "proof.gz").lower_bound >= certificate.lower_bound


@pytest.mark.usefixtures("small_is_large")
def test_a_large_grid_without_a_solution_is_left_to_the_cones_before_ipopt(monkeypatch):
    monkeypatch.setattr("pp_opfbounds.ac.casadi_engine.CasadiEngine._run", lambda *_: pytest.fail("IPOPT ran"))
    network = Network(read(pn.case57()).case)
    ledger = search(network, initial_limits(network), Goal(None, 0.1, True, "casadi"), Context(engine.solve), None)
    assert ledger.infeasible


@pytest.mark.usefixtures("small_is_large")
def test_blocks_take_over_if_the_low_rank_method_fails_its_trial(monkeypatch):
    monkeypatch.setattr(sys.modules["pp_opfbounds.jit.kernel"], "_FAILURES", [])
    monkeypatch.setattr(guarded, "put_on_trial", lambda _, with_forms=False: with_forms and jit.distrust("it failed"))
    certificate = ob.certify(pglib("case30_ieee"), target_gap_percent=0.01, time_limit=600)
    assert [stage for stage in certificate.history.stage if "sdp" in stage][:2] == ["low-rank sdp", "sdp"]
    assert_proves_the_best_cost(certificate, "case30_ieee", 0.01)


@pytest.mark.usefixtures("low_rank_at_once")
def test_blocks_take_over_from_a_low_rank_solve_that_stalls(monkeypatch):
    monkeypatch.setattr("pp_opfbounds.conic.solvers.builtin.low_rank.settings.MOST_BACKTRACKS", 0)
    monkeypatch.setattr(guarded, "obstacle", lambda *_, **__: None)
    certificate = ob.certify(pglib("case30_ieee"), target_gap_percent=0.01, time_limit=600)
    assert [stage for stage in certificate.history.stage if "sdp" in stage][:2] == ["low-rank sdp", "sdp"]
    assert_proves_the_best_cost(certificate, "case30_ieee", 0.01)


@pytest.mark.parametrize("with_proof", [False, True])
@pytest.mark.parametrize("name", ["case3_lmbd__api", "case3_lmbd__sad"])
def test_a_cutoff_below_the_solution_proves_only_itself_and_leaves_the_limits_true(
    monkeypatch, tmp_path, name, with_proof
):
    monkeypatch.setattr(narrowing, "_NEAR_THE_TARGET", np.inf)
    proof = tmp_path / "proof.gz" if with_proof else None
    certificate = ob.certify(pglib(name), target_gap_percent=0.01, time_limit=600, proof=proof)
    assert "tightening" in certificate.history.stage.tolist()
    assert_proves_the_best_cost(certificate, name, 0.01)
    assert certificate.gap_percent > 0.0099
    bus = certificate.limits.bus
    assert certificate.limits.hold_for == "feasible"
    assert bus.vm_pu.between(bus.vm_pu_lower - 1e-7, bus.vm_pu_upper + 1e-7).all()


def test_a_cutoff_between_a_poor_solution_and_the_optimum_leaves_the_bound_true(monkeypatch):
    """The only solution on offer is 0.5 % too expensive, so the cutoff lies above the optimum, and must not hide it."""
    monkeypatch.setattr(narrowing, "_NEAR_THE_TARGET", np.inf)
    solve = LocalSolver.solve
    monkeypatch.setattr(LocalSolver, "solve", lambda *a: (s := solve(*a)) and replace(s, cost=1.005 * s.cost))
    round_work, take = itertools.count(), narrowing.Tightening.take

    def at_most_five(step, work):
        take(step, work)
        if next(round_work) == 4:
            step._state.budget.shorten(0.0)

    monkeypatch.setattr(narrowing.Tightening, "take", at_most_five)
    monkeypatch.setattr(branching.Branching, "is_open", False)
    certificate = ob.certify(pglib("case3_lmbd__api"), time_limit=600)
    assert certificate.status == "bounded"
    assert 0.99 * best_cost("case3_lmbd__api") < certificate.lower_bound <= best_cost("case3_lmbd__api")


def feeder(length=12):
    """Plants that are paid to produce, behind cables that cannot take it all. The cones invent losses here."""
    net = empty_net(1.0)
    buses = pp.create_buses(net, length + 1, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_lines_from_parameters(net, buses[:-1], buses[1:], 1.0, 0.4, 0.15, 200, 0.3, max_loading_percent=100.0)
    pp.create_loads(net, buses[1:], 0.1, 0.03)
    plants = pp.create_sgens(
        net, buses[3::3], 0, min_p_mw=0, max_p_mw=2.0, min_q_mvar=-0.2, max_q_mvar=0.2, controllable=True
    )
    pp.create_poly_costs(net, plants, "sgen", -1.0)
    return net


def test_a_feeder_on_which_the_cones_invent_losses_is_closed():
    assert ob.certify(feeder(), "soc").gap_percent > 3
    net = feeder()
    assert ob.certify(net, target_gap_percent=0.01, time_limit=600).status == "optimal"
    assert_within_limits(net, net.res_bus_bounds.vm_pu, net.res_bus_bounds.va_degree)


def test_sweeps_along_a_tree_find_its_flows_without_a_solve():
    net = feeder()
    net.sgen["in_service"], net.poly_cost = False, net.poly_cost[:0]
    limits = ob.certify(net, time_limit=0).limits
    pp.runpp(net, numba=False)
    assert limits.hold_for == "feasible"
    assert (limits.bus.vm_pu_upper - limits.bus.vm_pu_lower < 2e-4).all()
    assert_within_limits(net, net.res_bus.vm_pu, net.res_bus.va_degree)


@pytest.mark.parametrize("name", ["case3_lmbd__api", "case5_pjm"])
def test_on_one_core_the_bounds_do_not_depend_on_the_speed_of_the_clock(monkeypatch, name):
    histories = []
    for tick in (0.0, 1e-3, 0.1):
        clock = itertools.count(0.0, tick)
        monkeypatch.setattr(Budget, "elapsed", property(lambda _, clock=clock: next(clock)))
        history = ob.certify(pglib(name), target_gap_percent=0.001, time_limit=1e6, n_jobs=1).history
        histories.append(history.drop(columns="seconds"))
    assert "tightening" in histories[0].stage.tolist()
    assert all(history.equals(histories[0]) for history in histories)


@pytest.mark.parametrize(("name", "target"), [("case30_ieee", 0.01), ("case14_ieee", 1.0)])
def test_the_first_level_may_be_solved_beside_ipopt(monkeypatch, name, target):
    monkeypatch.setattr(rounds, "_WORTH_A_THREAD", 0.0)
    monkeypatch.setattr("pp_opfbounds.api.arguments.cpu_count", lambda: 2)
    threads = threading.active_count()
    assert_proves_the_best_cost(ob.certify(pglib(name), target_gap_percent=target, time_limit=600), name, target)
    assert threading.active_count() <= threads


def test_without_a_local_solve_it_stops_by_itself():
    certificate = ob.certify(pglib("case5_pjm"), local_solve=False, time_limit=np.inf)
    assert certificate.status == "undecided"
    assert 0.998 * best_cost("case5_pjm") < certificate.lower_bound <= best_cost("case5_pjm")


def test_a_target_of_zero_ends_at_the_resolution_of_the_costs():
    assert ob.certify(matpower_case("case9"), target_gap_percent=0, time_limit=np.inf).gap_percent < 2e-4


@pytest.mark.parametrize("relaxation", ["auto", "qc-n"])
def test_ctrl_c_returns_the_best_result_so_far_and_leaves_no_worker(monkeypatch, relaxation):
    solve, threads, main = engine.solve, threading.active_count(), threading.main_thread()
    once = threading.Semaphore(1)

    def interrupted(*arguments, **options):
        if threading.current_thread() is not main and once.acquire(blocking=False):
            signal.raise_signal(signal.SIGINT)
        return solve(*arguments, **options)

    monkeypatch.setattr(engine, "solve", interrupted)
    certificate = ob.certify(pglib("case24_ieee_rts__sad"), relaxation, target_gap_percent=0, time_limit=600, n_jobs=2)
    assert certificate.status == "bounded"
    assert "interrupted" in certificate.notes[-1]
    assert certificate.lower_bound < best_cost("case24_ieee_rts__sad")
    assert threading.active_count() <= threads
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_runs_on_the_users_process_pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        certificate = ob.certify(pglib("case3_lmbd__api"), target_gap_percent=0.01, executor=pool)
        assert_proves_the_best_cost(certificate, "case3_lmbd__api", 0.01)
        assert ob.certify(pglib("case5_pjm"), "s34a", executor=pool).gap_percent < 14.3
