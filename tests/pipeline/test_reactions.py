"""Secure dispatches with outages of units, a distributed slack, Q limits, curative action and skipped scenarios."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.contingency import run_contingency

import pp_opfbounds as ob
from pp_opfbounds.ac.overloads import overloads
from pp_opfbounds.ac.power_flow import PowerFlow
from pp_opfbounds.adapters.matpower.columns import Gen
from pp_opfbounds.adapters.matpower.files import read_fields
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.joint.trials import Trials
from pp_opfbounds.pipeline.reaction import Reaction
from pp_opfbounds.pipeline.scenario_cases import ScenarioCases
from pp_opfbounds.pipeline.security import Security
from pp_opfbounds.scenarios.steps import Step
from tests.cases import pglib
from tests.pipeline.nets import add_plant, edited, feeder, prices, ring, schedule, secure, violation

GEN_P = "gen", "p_mw"


def replayed(certificate, net, scenarios, **step):
    """Return the worst violation that runpp finds in the net and in each scenario that was kept."""
    intact, misses = copy.deepcopy(net), []
    certificate.write_setpoints(intact, **step)
    for position, label in enumerate(certificate.scenarios.index):
        if not certificate.scenarios.skipped.iloc[position]:
            own = copy.deepcopy(net)
            certificate.write_setpoints(own, scenario=label, **step)
            misses.append(violation(edited(own, scenarios, position)))
    return max(violation(intact), *misses)


def add_gen(net, bus, size, price, reactive=2.0, **cells):
    limits = {"min_p_mw": 0.0, "max_p_mw": size, "min_q_mvar": -reactive, "max_q_mvar": reactive, "controllable": True}
    pp.create_poly_cost(net, pp.create_gen(net, bus, 0.0, **limits | cells), "gen", price)


def two_plants(**options):
    """The ext_grid can import 1.5 MW of the 2.4 MW of load, and export nothing."""
    net = feeder(4, closed=True)
    net.ext_grid = net.ext_grid.assign(min_p_mw=0.0, max_p_mw=1.5)
    add_gen(net, 1, 3.0, 10.0, slack_weight=2.0)
    add_gen(net, 3, 3.0, 30.0, slack_weight=1.0)
    pp.set_user_pf_options(net, **options)
    return net


def weak_gen(**cells):
    """Without a line, the gen has too little Q to hold its voltage."""
    net = feeder(4, closed=True)
    net.bus["min_vm_pu"] = 0.979
    add_gen(net, 2, 2.0, 80.0, reactive=0.3, **cells)
    return net


def test_outages_of_units_come_by_table():
    net = two_plants()
    add_plant(net, 2, 1.0)
    outages = ob.single_outages(net, ["sgen", "gen"])
    assert outages["gen", "in_service"].index.tolist() == [("sgen", 0), ("gen", 0), ("gen", 1)]
    assert outages["gen", "in_service"].to_numpy().tolist() == [[True, True], [False, True], [True, False]]
    net.ext_grid["in_service"], net.gen["slack"] = False, [True, False]
    assert ob.single_outages(net, "gen")["gen", "in_service"].index.tolist() == [("gen", 1)]
    assert ob.single_outages(pglib("case5_pjm"), "gen")["gen", "GEN_STATUS"].shape == (5, 5)


def test_the_slack_alone_makes_up_for_a_lost_gen():
    net = two_plants()
    certificate = secure(net, outages := ob.single_outages(net, ["line", "gen"]))
    assert certificate.status == "optimal"
    assert abs(replayed(certificate, net, outages)) < 1e-5
    assert certificate.scenarios.binds["gen", 0]
    certificate.write_solution(net)
    assert net.res_gen.p_mw[0] + net.res_ext_grid.p_mw[0] == pytest.approx(1.5, abs=0.02)


@pytest.mark.parametrize("enforce_q_lims", [False, True])
def test_a_distributed_slack_shares_a_lost_gen_as_runpp_does(enforce_q_lims):
    net = two_plants(distributed_slack=True, enforce_q_lims=enforce_q_lims)
    certificate = secure(net, outages := ob.single_outages(net, ["line", "gen"]))
    assert certificate.status == "optimal"
    assert replayed(certificate, net, outages) < 1e-5
    assert certificate.upper_bound < secure(net, outages, distributed_slack=False).lower_bound - 10
    certificate.write_solution(net)
    solved = net.res_gen.p_mw.to_numpy(copy=True)
    certificate.write_setpoints(net)
    pp.runpp(net, numba=False)
    assert net.res_gen.p_mw.to_numpy() == pytest.approx(solved, abs=1e-5)


def test_a_distributed_slack_passes_the_contingency_analysis_of_pandapower():
    net = pn.case9()
    net.line["max_loading_percent"], net.gen["slack_weight"] = 85.0, 1.0
    pp.set_user_pf_options(net, distributed_slack=True, numba=False)
    lines = [1, 2, 4, 5, 7]
    certificate = secure(net, {key: frame.iloc[lines] for key, frame in ob.single_outages(net).items()})
    certificate.write_setpoints(net)
    found = run_contingency(net, {"line": {"index": lines}})
    assert found["line"]["max_loading_percent"].max() < 85.001
    assert 0.9 - 1e-6 < found["bus"]["min_vm_pu"].min() < found["bus"]["max_vm_pu"].max() < 1.1 + 1e-6


@pytest.mark.parametrize("apf", [None, [1.0, 0.0, 3.0, 1.0, 2.0]])
def test_a_case_shares_by_apf_or_else_by_pmax(apf):
    case = read_fields(pglib("case5_pjm"))
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, Gen.APF + 1 - case["gen"].shape[1])))
    case["gen"][:, Gen.APF] = apf or 0.0
    security = Security(source := read(case), ob.single_outages(case, "gen"), Reaction(source, distributed_slack=True))
    base = ob.certify(case)._outcome.solutions[0].point
    flows = ScenarioCases(security, [Step(source)]).contingency(0).flows_from(base)
    change, weights = flows.output[0, :4] - base.output[1:5], np.array(apf or case["gen"][:, Gen.PMAX])[1:]
    assert change / change.sum() == pytest.approx(weights / weights.sum(), abs=1e-9)


def test_a_gen_lets_go_of_its_voltage_as_in_runpp():
    net = weak_gen()
    firm = secure(net, outages := ob.single_outages(net))
    certificate = secure(net, outages, enforce_q_lims=True)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    assert abs(replayed(certificate, net, outages)) < 1e-5
    assert certificate.status == "optimal"
    assert certificate.upper_bound < firm.lower_bound


def test_a_fixed_gen_lets_go_too():
    net = weak_gen(controllable=False, vm_pu=0.998)
    net.gen["p_mw"] = 1.0
    net.bus["min_vm_pu"] = 0.95
    pp.set_user_pf_options(net, enforce_q_lims=True)
    certificate = secure(net, outages := ob.single_outages(net))
    assert certificate.status == "optimal"
    assert replayed(certificate, net, outages) < 1e-5
    assert "In the net itself, vm_pu and the Q limits of gen 0 both hold" in " ".join(certificate.notes)
    net.bus["min_vm_pu"] = 0.995
    assert violation(edited(net, outages, 0)) > 1e-3
    assert secure(net, outages).status == "infeasible"


@pytest.mark.parametrize("move", [0.0, 1.0, np.inf])
def test_curative_action_allows_as_much_more_feed_in_as_can_be_taken_back(move):
    net = ring()
    goal, outages = {"minimize": -ob.variables(net).res_sgen.p_mw.sum()}, ob.single_outages(net)
    certificate = secure(net, outages, curative={("sgen", "p_mw"): move}, **goal)
    most = min(move - secure(net, outages, **goal).upper_bound, -ob.certify(net, **goal).upper_bound)
    assert (certificate.status, -certificate.upper_bound) == ("optimal", pytest.approx(most, abs=1e-4))
    assert replayed(certificate, net, outages) < 1e-5
    for label in certificate.scenarios.index:
        certificate.write_setpoints(net, scenario=label)
        assert abs(net.sgen.p_mw[0] + certificate.upper_bound) <= move + 1e-6


@pytest.mark.parametrize("options", [{}, {"distributed_slack": True}, {"enforce_q_lims": True}])
def test_curative_action_combines_with_the_options_of_runpp(options):
    net = two_plants(**options)
    net.ext_grid["max_p_mw"] = 0.5
    outages, moves = (
        ob.single_outages(net, ["line", "gen"]),
        {GEN_P: pd.Series({0: 1.0, 1: 1.2}), ("gen", "vm_pu"): 0.01},
    )
    certificate = secure(net, outages, curative=moves)
    assert certificate.status == "optimal"
    assert replayed(certificate, net, outages) < 1e-5
    certificate.write_setpoints(net)
    before = net.gen.p_mw.copy()
    certificate.write_setpoints(net, scenario=("gen", 0))
    assert 0.1 < net.gen.p_mw[1] - before[1] <= 1.2 + 1e-6


def test_each_step_of_a_schedule_and_each_row_of_a_study_react(tmp_path):
    net = two_plants(distributed_slack=True)
    outages, profiles = ob.single_outages(net, "gen"), prices([50.0, 5.0])
    arguments = {"secure": outages, "curative": {GEN_P: 0.1}, "skip_insecure": True}
    whole = schedule(net, profiles, **arguments)
    assert max(replayed(whole, net, outages, step=step) for step in (0, 1)) < 1e-5
    rows = ob.certify_scenarios(net, profiles, n_jobs=1, checkpoint=tmp_path / "rows", **arguments)
    assert rows.upper_bound.sum() == pytest.approx(whole.upper_bound, rel=1e-4)
    for other in ({"curative": {GEN_P: 0.2}}, {"skip_insecure": False}, {"enforce_q_lims": True}):
        with pytest.raises(ob.InputError, match=r"other options|another"):
            ob.certify_scenarios(net, profiles, n_jobs=1, checkpoint=tmp_path / "rows", **arguments | other)


def test_curative_action_combines_with_decisions():
    net = ring()
    pp.create_shunt(net, 2, 0.5, step=0, max_step=2)
    outages, arguments = ob.single_outages(net), {"curative": {("sgen", "p_mw"): 0.5}}
    certificate = secure(net, outages, decide=[("shunt", "step")], **arguments)
    assert replayed(certificate, net, outages) < 1e-5
    assert certificate.upper_bound <= secure(net, outages, **arguments).upper_bound + 1e-4


def test_hopeless_scenarios_are_named_and_skipped():
    net = feeder(4, closed=True, max_i_ka=0.06)
    add_plant(net, 2, 0.1)
    refused = secure(net, outages := ob.single_outages(net))
    assert "leave scenario line 0 and line 3 out" in " ".join(str(refused).split())
    certificate = secure(net, outages, skip_insecure=True)
    assert certificate.scenarios.skipped.tolist() == [True, False, False, True]
    assert str(certificate).startswith("Optimal, with 2 of 4 scenarios skipped:")
    assert replayed(certificate, net, outages) < 1e-6
    with pytest.raises(ob.InputError, match="line 0 was skipped"):
        certificate.write_setpoints(net, scenario=("line", 0))


def test_with_q_limits_enforced_a_scenario_in_conflict_is_skipped_too():
    net = ring(0.2)
    net.ext_grid = net.ext_grid.assign(min_p_mw=-0.5, max_p_mw=0.5)
    loads = {("load", "p_mw"): pd.DataFrame({0: [0.0, 1.6]})}
    certificate = secure(net, loads, skip_insecure=True, enforce_q_lims=True)
    assert (certificate.status, certificate.scenarios.skipped.sum()) == ("optimal", 1)
    assert replayed(certificate, net, loads) < 1e-6


def test_all_outages_of_a_transmission_grid_leave_a_dispatch_that_runpp_bears_out():
    net = pn.case30()
    net.gen["slack_weight"], net.line["max_loading_percent"] = 1.0, 130.0
    pp.set_user_pf_options(net, distributed_slack=True, enforce_q_lims=True)
    outages = ob.single_outages(net, ["line", "gen"])
    certificate = secure(net, outages, skip_insecure=True, relaxation="soc")
    assert 0 < certificate.scenarios.skipped.sum() < 10
    assert replayed(certificate, net, outages) < 1e-5


def test_of_scenarios_in_conflict_the_fewest_are_skipped():
    net = ring(0.2)
    net.ext_grid = net.ext_grid.assign(min_p_mw=-0.5, max_p_mw=0.5)
    loads = {("load", "p_mw"): pd.DataFrame({0: [0.0, 0.05, 0.1, 1.6]})}
    assert secure(net, loads).status == "infeasible"
    certificate = secure(net, loads, skip_insecure=True)
    assert certificate.scenarios.skipped.tolist() == [False, False, False, True]
    kept = secure(net, {key: frame.iloc[:3] for key, frame in loads.items()})
    assert certificate.upper_bound == pytest.approx(kept.upper_bound, abs=1e-4)
    assert certificate.lower_bound <= kept.upper_bound


def test_a_net_without_a_solution_skips_nothing():
    certificate = secure(net := feeder(4, closed=True, max_i_ka=0.01), ob.single_outages(net), skip_insecure=True)
    assert (certificate.status, certificate.scenarios.skipped.any()) == ("infeasible", False)


def test_the_table_of_scenarios_has_the_load_that_each_cuts_off():
    table = secure(net := feeder(), ob.single_outages(net)).scenarios
    assert table.to_dict("list") == {"unserved_mw": [1.6, 0.8], "binds": [False] * 2, "skipped": [False] * 2}
    assert table.index.tolist() == [("line", 0), ("line", 1)]


def test_the_bound_without_scenarios_is_returned_if_the_time_ends_during_the_screening(monkeypatch):
    def run_out(trials, _):
        trials._context.budget.shorten(0.0)

    monkeypatch.setattr(Trials, "screen", run_out)
    monkeypatch.setattr("pp_opfbounds.runtime.budget._GRACE_SECONDS", 600.0)
    certificate = secure(net := ring(), ob.single_outages(net))
    assert certificate.status == "undecided"
    assert certificate.lower_bound == pytest.approx(ob.certify(net).upper_bound, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [("case14_ieee", {}), ("case14_ieee", {"distributed_slack": True, "enforce_q_lims": True}), ("oberrhein", {})],
)
def test_a_difference_from_the_net_has_the_flow_of_the_net_read_again(name, options):
    if name == "oberrhein":
        net = pn.mv_oberrhein(separation_by_sub=True)[0]
        outages = {
            key: frame.iloc[::9] for key, frame in ob.single_outages(net, ["line", "trafo", "sgen", "load"]).items()
        }
    else:
        outages = ob.single_outages(net := pglib(name), ["branch", "gen"])
    source = read(net)
    security, step = Security(source, outages, Reaction(source, **options)), Step(source)
    base, cases = (
        ob.certify(net, time_limit=600, target_gap_percent=100)._outcome.solutions[0].point,
        ScenarioCases(security, [step]),
    )
    compared = 0
    for case, response, scenarios, states in cases.batches(0, np.arange(len(security))):
        flows = PowerFlow(case, base, response).solve(states)
        for row in np.flatnonzero(np.isfinite(overloads(case, states, flows).size)):
            own, rows = (
                cases.contingency(scenarios[row]).flows_from(base),
                security.step_of(step, scenarios[row]).source.bus_rows,
            )
            assert (states.is_dark[row, source.bus_rows] == (rows < 0)).all()
            assert flows.vm[row, source.bus_rows[rows >= 0]] == pytest.approx(own.vm[0, rows[rows >= 0]], abs=1e-7)
            compared += 1
    assert compared >= len(security) - 4


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"secure": None, "curative": {GEN_P: 1.0}}, "curative= needs"),
        ({"secure": None, "skip_insecure": True}, "skip_insecure= needs"),
        ({"curative": {("gen", "q_mvar"): 1.0}}, "is no set point"),
        ({"curative": {GEN_P: -1.0}}, "must not be negative"),
        ({"curative": {GEN_P: {7: 1.0}}}, "names gen 7"),
        ({"skip_insecure": "yes"}, "True or False"),
        ({"skip_insecure": True, "local_solve": False}, "local_solve=False"),
        ({"skip_insecure": True, "decide": [("line", "in_service")]}, "decide="),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(arguments, words):
    net = two_plants()
    with pytest.raises(ob.InputError, match=words):
        ob.runopp(net, **{"secure": ob.single_outages(net)} | arguments)
