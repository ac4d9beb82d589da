"""Maxima, minima and `maximize=` are proved, and printed in the objective's own sign."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import pp_opfbounds as ob
from tests import cases
from tests.matpower.cases import triangle
from tests.pandapower_nets.small_nets import runpp
from tests.questions.examples import results, solar_feeder

CONVEX = {
    "worst voltage": lambda r: abs(r.res_bus.vm_pu - 1.002).max(),
    "spread": lambda r: r.res_bus.vm_pu.max() - r.res_bus.vm_pu.min(),
    "squares": lambda r: (r.res_line.pl_mw**2 + 9 * r.res_line.q_from_mvar**2).max(),
    "dead band": lambda r: (abs(r.res_line.q_from_mvar) - 0.05).clip(lower=0).sum(),
    "nested": lambda r: (r.res_line.q_from_mvar.clip(lower=-r.res_line.q_from_mvar / 2) + np.r_[0, 0.1, 0.2, 0]).max(),
    "capped": lambda r: r.res_sgen.q_mvar[5] - 3 * np.minimum(r.res_sgen.q_mvar[5], 0.3),
}


def crowded_feeder():
    """The solar feeder with too little Q to hold the voltage down."""
    net = solar_feeder()
    net.sgen["min_q_mvar"] = -0.1
    return net


@pytest.mark.parametrize("name", CONVEX)
def test_the_bounds_enclose_the_best_of_many_power_flows(name):
    net = solar_feeder()
    net.sgen["p_mw"], net.sgen["controllable"] = 0.7, [False, False, True]
    net.sgen.loc[5, ["min_p_mw", "max_p_mw"]] = 0.7
    certificate = ob.certify(net, maximize=-CONVEX[name](ob.variables(net)), n_jobs=1, target_gap_percent=1)

    def by_power_flow(q_mvar):
        net.sgen.loc[5, "q_mvar"] = q_mvar
        runpp(net, tolerance_mva=1e-11)
        return CONVEX[name](results(net))

    best = -minimize_scalar(by_power_flow, bounds=(-1, 1), options={"xatol": 1e-7}).fun
    assert certificate.status == "optimal"
    assert certificate.upper_bound >= best
    assert certificate.objective == certificate.lower_bound == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda p: (p**2).min(), r"min\(\) is not concave"),
        (lambda p: (-abs(p)).max(), r"max\(\) is not convex"),
        (lambda p: p.clip(0, 1), "not concave at index 7"),
        (lambda p: p.max() >= 1, "not convex"),
        (lambda p: p.min() <= 1, "not convex"),
        (lambda p: p.max() == 1, "not convex"),
        (lambda p: p.max() + p.min(), "not convex"),
        (lambda p: p.max() ** 2, "linear expression"),
        (lambda p: p[[]].max(), "no entries"),
        (lambda p: p.clip(lower=np.nan), "NaN"),
        (lambda p: p.clip(lower=np.inf), "infinite"),
        (lambda p: ob.certify(solar_feeder(), maximize=p.max()), "maximize=.* is not concave"),
        (lambda p: ob.certify(solar_feeder(), minimize=p.min()), "minimize=.* is not convex"),
        (lambda p: ob.certify(solar_feeder(), maximize=p), "maximize= takes one value"),
        (lambda p: ob.certify(solar_feeder(), maximize="losses"), "maximize= takes an expression"),
        (lambda p: ob.certify(solar_feeder(), minimize=p[3], maximize=p[3]), "not both"),
    ],
)
def test_a_mistake_is_refused_where_it_is_written(mistake, words):
    with pytest.raises(ob.InputError, match=words):
        mistake(ob.variables(solar_feeder()).res_sgen.p_mw)


def test_a_limit_on_a_maximum_is_one_on_each_entry():
    net = solar_feeder()
    p = ob.variables(net).res_sgen.p_mw
    peak, each = (ob.certify(net, subject_to={"cap": x <= 1.5}, n_jobs=1) for x in (p.max(), p))
    prices = [c.binding.query("limit == 'cap'").price.sum() for c in (peak, each)]
    assert peak.status == "optimal"
    assert peak.objective == pytest.approx(each.objective)
    assert prices[0] == pytest.approx(prices[1], rel=1e-4)

    impossible = ob.certify(net, maximize=p.sum(), subject_to={"floor": p.min() >= 2.5}, n_jobs=1)
    assert (impossible.status, impossible.lower_bound, impossible.upper_bound) == ("infeasible", -np.inf, -np.inf)
    assert np.isnan(impossible.objective)
    assert len(impossible.conflicts)
    with pytest.raises(ob.InputError, match="no solution to write"):
        impossible.write_solution(net)


def test_a_bus_without_supply_is_skipped():
    net = solar_feeder()
    net.line.loc[3, "in_service"] = False
    vm = ob.variables(net).res_bus.vm_pu
    rules = [vm[[4, 4]].min() >= 2, vm.clip(upper=1.0) >= 0.96]
    certificate = ob.runopp(net, maximize=vm[1:].min(), subject_to=rules, n_jobs=1)
    assert certificate.objective == pytest.approx(net.res_bus.vm_pu[1:].min())
    with pytest.raises(ob.InputError, match="bus 4 has none"):
        ob.certify(net, maximize=vm[[4, 4]].min())


def test_a_curved_cost_can_be_clipped():
    net = cases.triangle()
    least, cost = ob.certify(net, n_jobs=1).objective, ob.variables(net).res_cost
    for floor in (least - 10, least + 10):
        certificate = ob.certify(net, minimize=cost.clip(lower=floor), n_jobs=1)
        assert certificate.lower_bound <= max(floor, least) == pytest.approx(certificate.objective)


def test_a_maximum_is_printed_in_its_own_sign():
    net, mirror = crowded_feeder(), crowded_feeder()
    share = (ob.variables(net).res_sgen.p_mw / net.sgen.max_p_mw).min()
    ours, theirs = ob.runopp(net, maximize=share, n_jobs=1), ob.runopp(mirror, minimize=-share, n_jobs=1)
    assert net.res_cost == pytest.approx((net.res_sgen.p_mw / net.sgen.max_p_mw).min()) == ours.objective
    assert ours.objective == ours.lower_bound <= ours.upper_bound <= ours.lower_bound * 1.001
    assert (
        net.res_opf_bounds.lower_bound[0] <= ours.lower_bound <= ours.upper_bound <= net.res_opf_bounds.upper_bound[0]
    )
    assert ours.history.iloc[-1].upper_bound == ours.upper_bound
    np.testing.assert_allclose(ours.binding.price, -theirs.binding.price)
    np.testing.assert_allclose(net.res_bus.lam_p, -mirror.res_bus.lam_p)
    assert ours.binding.query("limit == 'max_vm_pu'").price.sum() > 0
    assert "Upper bound" in str(ours)
    assert not any(word in str(ours) for word in ("cost", "cheap", "Lower"))
    check = ob.check_solution(net, maximize=share)
    assert check.cost == pytest.approx(ours.objective)
    assert "They reach 0." in str(check)
    ax = ours.plot()
    assert ax.get_ylabel() == "objective"
    assert ax.get_ylim()[0] < ours.objective < ax.get_ylim()[1]


def test_a_case_gets_the_maximum_as_its_f():
    case = triangle()
    certificate = ob.certify(case, maximize=ob.variables(case).bus.VM.min(), n_jobs=1)
    certificate.write_solution(case)
    assert case["f"] == pytest.approx(case["bus"][:, 7].min()) == certificate.objective


def test_studies_and_schedules_maximise_too(tmp_path):
    net = crowded_feeder()
    share = (ob.variables(net).res_sgen.p_mw / net.sgen.max_p_mw).min()
    loads = {("load", "p_mw"): pd.DataFrame([net.load.p_mw * 0.5, net.load.p_mw], [0, 1])}
    options = {"outputs": [("res_bus", "lam_p")], "n_jobs": 1}
    alone = ob.runopp(net, maximize=share, n_jobs=1)
    study = ob.certify_scenarios(net, loads, maximize=share, checkpoint=tmp_path / "rows", **options)
    assert study.lower_bound[1] == pytest.approx(alone.objective)
    assert (study.lower_bound <= study.upper_bound).all()
    assert study["res_bus.lam_p.4"][1] == pytest.approx(net.res_bus.lam_p[4], rel=1e-3)
    resumed = ob.certify_scenarios(net, loads, maximize=share, checkpoint=tmp_path / "rows", **options)
    pd.testing.assert_frame_equal(resumed, study)
    with pytest.raises(ob.InputError, match="other options"):
        ob.certify_scenarios(net, loads, minimize=-share, checkpoint=tmp_path / "rows", **options)
    assert "upper bound" in ob.plot_scenarios(study).get_title()

    schedule = ob.certify_schedule(net, loads, maximize=share, step_hours=0.5, n_jobs=1)
    np.testing.assert_allclose(schedule.steps.cost, study.lower_bound, rtol=1e-5)
    assert schedule.upper_bound >= schedule.objective == pytest.approx(study.lower_bound.sum() / 2, rel=1e-5)

    over_steps = ob.variables(net, loads).res_sgen.p_mw[5].min()
    worst = ob.certify_schedule(net, loads, maximize=over_steps, outputs=[("res_sgen", "p_mw")], n_jobs=1)
    assert worst.upper_bound >= worst.objective == pytest.approx(worst.steps["res_sgen.p_mw.5"].min(), rel=1e-5)

    secure = ob.certify(net, maximize=share, secure=loads, n_jobs=1)
    assert secure.status == "optimal"
    assert secure.security_cost == pytest.approx(secure.objective - alone.objective, abs=1e-5)
    assert "security lowers the objective by 0." in str(secure)


def test_a_maximum_of_decided_cells():
    net = solar_feeder()
    v = ob.variables(net)
    gain = v.res_sgen.p_mw.min() - 0.01 * (v.line.parallel - 1).clip(lower=1).sum() - 0.02 * v.line.parallel[:2].max()
    certificate = ob.certify(net, maximize=gain, decide={("line", "parallel"): {0: [1, 2, 3], 1: [1, 3]}}, n_jobs=1)

    def alone(first, second):
        net.line.loc[[0, 1], "parallel"] = np.array([first, second], np.uint32)
        return ob.certify(net, "soc", maximize=gain, n_jobs=1).objective

    best = max(alone(first, second) for first in (1, 2, 3) for second in (1, 3))
    assert certificate.status == "optimal"
    assert certificate.upper_bound >= best - 1e-7
    assert certificate.objective == pytest.approx(best, rel=1e-3)
