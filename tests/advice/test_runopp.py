import contextlib
import copy
import inspect
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, DiscreteTapControl, run_control
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_opfbounds as ob
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.runtime.budget import Budget
from tests.advice.examples import congested, note_with
from tests.pandapower_nets.small_nets import add_dcline, add_trafo, assert_unchanged, feeder, runopp


def test_it_takes_the_arguments_of_both_in_pandapowers_order():
    ours, theirs, certifys = (inspect.signature(function).parameters for function in (ob.runopp, pp.runopp, ob.certify))
    shared = [name for name in theirs if name != "kwargs"]
    assert [(name, ours[name].default) for name in list(ours)[: len(shared)]] == [
        (name, theirs[name].default) for name in shared
    ]
    assert set(certifys) - set(ours) == {"runopp_options"}


def test_it_leaves_the_net_as_pandapower_does_and_prints_nothing(capfd):
    ours = congested()
    add_dcline(ours, max_p_mw=0.2, **dict.fromkeys(("min_q_from_mvar", "max_q_from_mvar"), 0.0), max_q_to_mvar=0.1)
    theirs, before = copy.deepcopy(ours), copy.deepcopy(ours)
    certificate = ob.runopp(ours, verbose=True, init="pf", PDIPM_MAX_IT=1, OPF_VIOLATION=1e-3, algorithm="nr")
    assert capfd.readouterr() == ("", "")
    assert_unchanged(ours, before, skip=("res_", "_", "OPF_converged"))
    runopp(theirs, PDIPM_COSTTOL=1e-10, PDIPM_COMPTOL=1e-9)
    assert (ours.OPF_converged, ours.converged) == (theirs.OPF_converged, theirs.converged)
    assert ours.res_cost == certificate.upper_bound == pytest.approx(theirs.res_cost)
    for name in ("res_bus", "res_line", "res_ext_grid", "res_sgen", "res_load", "res_dcline"):
        pd.testing.assert_frame_equal(ours[name], theirs[name], atol=1e-3)
    assert ours.res_opf_bounds.status[0] == "optimal"


def test_options_of_an_earlier_run_do_not_carry_over():
    net = feeder()
    add_trafo(net, shift_degree=150.0)
    ob.runopp(net, calculate_voltage_angles=False)
    assert abs(net.res_bus.va_degree[3]) < 10
    ob.runopp(net)
    assert net.res_bus.va_degree[3] < -150


def test_no_solution_raises_the_explanation_and_leaves_no_stale_result():
    net = congested()
    ob.runopp(net)
    net.load["p_mw"] = 9.0
    with pytest.raises(pp.OPFNotConverged, match="line 1: change max_loading_percent") as raised:
        ob.runopp(net)
    for error in (raised.value, pickle.loads(pickle.dumps(raised.value))):
        assert str(error) == str(error.certificate)
        assert error.certificate.status == "infeasible"
    assert not net.OPF_converged
    assert "res_cost" not in net
    assert all(net[name].isna().all(axis=None) for name in ("res_bus", "res_line", "res_sgen", "res_bus_bounds"))
    assert net.res_opf_bounds.status[0] == "infeasible"


def test_an_undecided_run_raises_too():
    with pytest.raises(pp.OPFNotConverged, match="Undecided"):
        ob.runopp(feeder(), time_limit=0)


@pytest.mark.parametrize(("code", "meaning"), [(0, "apparent"), (2, "current")])
def test_the_kind_of_flow_limit_is_honoured(code, meaning):
    net = congested()
    net.ext_grid["vm_pu"] = 1.05
    ob.runopp(net, OPF_FLOW_LIM=code)
    assert net.res_opf_bounds.flow_limit[0] == meaning
    assert (net.res_line.loading_percent[1] == pytest.approx(15)) == (meaning == "current")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"OPF_FLOW_LIM": 1}, "OPF_FLOW_LIM is 1"),
        ({"OPF_FLOW_LIM": 0, "flow_limit": "current"}, "contradicts"),
        ({"opf_flow_lim": "S"}, "Did you mean OPF_FLOW_LIM"),
        ({"time_limt": 3}, "Did you mean time_limit"),
        ({"solver": "clarabell"}, "Did you mean clarabel. If not, drop it"),
        ({"PF_DC": True}, "PF_DC"),
        ({"costs": "mine"}, "no argument costs"),
        ({"delta": -1}, "delta"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(options, message):
    net = feeder()
    with pytest.raises(ob.InputError, match=message):
        ob.runopp(net, **options)
    assert_unchanged(net, feeder())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cost_function": "linear"}, "do nothing: cost_function"),
        ({"solver": "ipopt"}, "solver='ipopt' does nothing"),
        ({"solver": None}, "solver=None does nothing"),
    ],
)
def test_options_that_pandapower_ignores_get_a_note(options, words):
    note_with(ob.runopp(feeder(), **options), words)


@pytest.mark.parametrize("load_mw", [1.0, 9.0])
def test_the_internal_case_of_an_earlier_run_is_gone(load_mw):
    net = congested()
    pp.runpp(net, numba=False)
    net.load["p_mw"] = load_mw
    with contextlib.suppress(pp.OPFNotConverged):
        ob.runopp(net)
    assert net._ppc is None
    pp.runpp(net, numba=False, init="flat", recycle={"bus_pq": True, "gen": False, "trafo": False})
    assert net.res_load.p_mw[0] == load_mw


def test_only_a_net_is_taken():
    with pytest.raises(ob.InputError, match="certify takes files"):
        ob.runopp("grid.m")


def series(loads):
    net = congested()
    ConstControl(net, "load", "p_mw", [0], profile_name=["p"], data_source=DFData(pd.DataFrame({"p": loads})))
    writer = OutputWriter(net, output_path=None, log_variables=[("res_sgen", "p_mw"), ("res_bus", "lam_p")])
    writer.log_variable("res_opf_bounds", "upper_bound", index=[0])
    return net, writer


def test_a_time_series_goes_on_past_a_step_without_a_solution():
    net, writer = series([1.0, 9.0, 3.0])
    run_timeseries(net, range(3), run=ob.runopp, continue_on_divergence=True, verbose=False)
    assert writer.output["Parameters"]["powerflow_failed"].tolist() == [False, True, False]
    alone = congested()
    ob.runopp(alone)
    np.testing.assert_allclose(writer.output["res_sgen.p_mw"][0][[0, 2]], [0, alone.res_sgen.p_mw[0]], atol=1e-5)
    np.testing.assert_allclose(writer.output["res_bus.lam_p"][2][[0, 2]], [10, 30], rtol=0.02)
    assert writer.output["res_opf_bounds.upper_bound"][0][2] == pytest.approx(alone.res_cost)


def test_a_time_series_stops_there_unless_told_otherwise():
    net, _ = series([1.0, 9.0])
    with pytest.raises(pp.LoadflowNotConverged) as raised:
        run_timeseries(net, range(2), run=ob.runopp, verbose=False)
    assert raised.value.__context__.certificate.status == "infeasible"


def test_a_tap_controller_reaches_its_band():
    net = feeder()
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -5, "tap_max": 5, "tap_step_percent": 1.5, "tap_pos": 3}
    DiscreteTapControl(net, add_trafo(net, tap_changer_type="Ratio", **taps), 0.99, 1.01)
    run_control(net, run=ob.runopp)
    assert net.trafo.tap_pos[0] < 0
    assert 0.99 <= net.res_bus.vm_pu[3] <= 1.01


def test_ctrl_c_ends_the_callers_loop(monkeypatch):
    net = feeder()
    monkeypatch.setattr(LocalSolver, "solve", lambda _, start, budget, *more, **options: budget.interrupt())
    with pytest.raises(KeyboardInterrupt):
        ob.runopp(net)
    assert_unchanged(net, feeder())


@pytest.mark.parametrize(("load", "took", "end"), [(3, 0.1, 2), (3, 7, 14), (900, 0.1, 10), (900, 7, 35)])
def test_the_first_solve_sets_the_time_for_the_rest(load, took, end, monkeypatch):
    net, ends, shorten = feeder(), [], Budget.shorten
    net.load["p_mw"] = load
    monkeypatch.setattr(Budget, "elapsed", took)
    monkeypatch.setattr(Budget, "shorten", lambda budget, seconds: ends.append(seconds) or shorten(budget, seconds))
    with contextlib.suppress(pp.OPFNotConverged):
        ob.runopp(net, n_jobs=1)
    assert min(ends) == end


def test_a_time_limit_overrides_that(monkeypatch):
    ends = []
    monkeypatch.setattr(Budget, "shorten", lambda _, seconds: ends.append(seconds))
    ob.runopp(feeder(), time_limit=100)
    assert not ends
    ob.runopp(feeder())
    assert ends
