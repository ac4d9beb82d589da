"""Secure dispatches, replayed with runpp in every scenario."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_opfbounds as ob
from benchmarks.situations import cigre_rings
from tests.cases import pglib
from tests.pipeline.nets import add_plant, edited, feeder, prices, ring, secure, violation, worst_after


@pytest.mark.parametrize("after_outage", [None, 130.0])
def test_the_feed_in_under_outages_is_the_most_that_power_flows_allow(after_outage):
    net = ring()
    if after_outage:
        net.line["max_loading_percent_nminus1"] = [after_outage, after_outage, after_outage, np.nan]
    outages = ob.single_outages(net)
    certificate = secure(net, outages, minimize=-ob.variables(net).res_sgen.p_mw.sum())
    assert certificate.status == "optimal"
    assert worst_after(certificate, net, outages) < 1e-6
    net.sgen["p_mw"] = 1e-4 - certificate.upper_bound  # the one free power, and more of it only loads the lines more
    assert max(violation(edited(net, outages, k), "max_loading_percent_nminus1") for k in range(4)) > 1e-6
    lines = certificate.binding.query("element == 'line'")
    assert set(lines.scenario) <= set(outages["line", "in_service"].index)
    assert lines.limit.tolist() == [
        "max_loading_percent_nminus1" if after_outage and k < 3 else "max_loading_percent" for k in lines["index"]
    ]


def test_load_samples_make_a_dispatch_robust():
    net = ring()
    net.line["max_loading_percent_nminus1"] = 200.0  # it is for outages alone
    samples = ob.sample_loads(net, 0.5, 12, seed=1)
    certificate = secure(net, samples)
    assert certificate.status == "optimal"
    net.line.pop("max_loading_percent_nminus1")
    assert abs(worst_after(certificate, net, samples)) < 1e-6
    assert certificate.security_cost == pytest.approx(certificate.upper_bound - ob.certify(net).upper_bound, rel=1e-4)


def test_cigre_survives_each_outage_and_says_what_that_costs():
    net, arguments = cigre_rings()
    assert worst_after(ob.certify(net), net, arguments["secure"]) > 0.1
    certificate = ob.runopp(net, n_jobs=1, time_limit=600, **arguments)
    assert certificate.status == "optimal"
    assert net.res_cost == pytest.approx(certificate.upper_bound)
    assert worst_after(certificate, net, arguments["secure"]) < 1e-6
    assert "binds in scenario line 12" in str(certificate)
    assert f"security costs {certificate.security_cost:.6g}" in str(certificate)
    fingerprint = net.res_opf_bounds.fingerprint.iloc[0]
    ob.certify(net)
    assert net.res_opf_bounds.fingerprint.iloc[0] != fingerprint


def test_gens_keep_their_power_and_voltage():
    net = pn.case9()
    net.line["max_loading_percent"] = 85.0
    outages = {key: frame.iloc[[1, 2, 4, 5, 7]] for key, frame in ob.single_outages(net).items()}
    certificate = secure(net, outages)
    assert certificate.status == "optimal"
    assert worst_after(certificate, net, outages) < 1e-5


def test_further_slacks_keep_their_angles_as_in_runpp():
    net = ring()
    pp.create_ext_grid(net, 3, 1.0)
    pp.create_poly_cost(net, 1, "ext_grid", 45.0)
    outages = ob.single_outages(net)
    certificate = secure(net, outages)
    assert certificate.status == "optimal"
    assert abs(worst_after(certificate, net, outages)) < 1e-6
    assert certificate.security_cost > 0


def test_what_a_scenario_cuts_off_drops_out_with_a_note():
    net = feeder()
    add_plant(net, 2, 1.0)
    certificate = secure(net, ob.single_outages(net))
    assert certificate.upper_bound == pytest.approx(ob.certify(net).upper_bound, rel=1e-6)
    assert "line 0 (2 buses, 1.6 MW of load) and line 1 (1 bus, 0.8 MW of load)" in " ".join(certificate.notes)
    assert "none binds" in str(certificate)


def test_the_slack_takes_up_a_lost_plant_and_a_fixed_gen_follows_its_scenario():
    net = ring(0.2)
    pp.create_gen(net, 1, 1.0, 1.0, controllable=False, min_q_mvar=-9, max_q_mvar=9)
    net.ext_grid["min_p_mw"] = -1.0
    scenarios = {
        ("sgen", "in_service"): pd.DataFrame({0: [False, True]}),
        ("gen", "p_mw"): pd.DataFrame({0: [1.0, 2.0]}),
    }
    certificate = secure(net, scenarios)
    assert certificate.status == "optimal"
    assert abs(worst_after(certificate, net, scenarios)) < 1e-6
    assert certificate.binding.query("limit == 'min_p_mw'").scenario.tolist() == [1]


def test_a_set_point_has_to_fit_the_limits_of_every_scenario():
    net = ring()
    certificate = secure(net, {("sgen", "max_p_mw"): pd.DataFrame({0: [3.0, 1.5]})})
    certificate.write_solution(net)
    assert (certificate.status, net.res_sgen.p_mw[0]) == ("optimal", pytest.approx(1.5))


def test_own_constraints_hold_in_the_scenarios():
    net = ring()
    v, outages = ob.variables(net), ob.single_outages(net)
    limits = {"voltage": v.res_bus.vm_pu <= 1.01, "inverter": v.res_sgen.p_mw**2 + v.res_sgen.q_mvar**2 <= 100}
    certificate = secure(net, outages, subject_to=limits)
    net.bus["max_vm_pu"] = 1.01
    assert abs(worst_after(certificate, net, outages)) < 1e-6


def test_a_matpower_case_drops_islands_and_keeps_its_set_points():
    path = pglib("case14_ieee")
    outages = {key: frame.iloc[[5, 6, 13, 15]] for key, frame in ob.single_outages(path).items()}
    certificate = secure(path, outages, target_gap_percent=1.0)
    assert certificate.status == "optimal"
    assert "branch 14 (1 bus" in " ".join(certificate.notes)
    assert certificate.lower_bound <= certificate.upper_bound >= 2178.08


def test_scenarios_that_no_dispatch_survives_are_all_named():
    net = feeder(4, closed=True, max_i_ka=0.06)
    add_plant(net, 2, 0.1)
    certificate = secure(net, ob.single_outages(net))
    assert certificate.status == "infeasible"
    assert set(certificate.conflicts.scenario) == {("line", 0), ("line", 3)}
    with pytest.raises(
        pp.OPFNotConverged, match=r"scenario line 0 and scenario line 3|scenario line 3 and scenario line 0"
    ):
        ob.runopp(net, secure=ob.single_outages(net), time_limit=600)


def test_scenarios_that_only_conflict_with_each_other_are_named():
    net = feeder(max_i_ka=0.04)
    add_plant(net, 2, 5.0)
    scenarios = {("load", "p_mw"): pd.DataFrame({1: [0.0, 0.9, 3.5]}, ["night", "day", "peak"])}
    assert (ob.certify_scenarios(net, scenarios, n_jobs=1).status == "optimal").all()
    certificate = secure(net, scenarios)
    assert certificate.status == "infeasible"
    assert all(name in certificate.notes[0] for name in ("night", "peak"))
    assert "day" not in certificate.notes[0]
    for (element, index, limit), suggested in (
        certificate.conflicts.groupby(["element", "index", "limit"]).suggested.max().items()
    ):
        net[element].loc[index, limit] = suggested
    assert secure(net, scenarios).status == "optimal"


def test_one_setting_serves_all_scenarios():
    net = feeder(4, closed=True)
    net.bus["max_vm_pu"] = 1.02
    add_plant(net, 2, 20.0)
    pp.create_shunt(net, 2, q_mvar=0.5, step=0, max_step=4)
    outages = ob.single_outages(net)
    each = [secure(edited(net, {("shunt", "step"): pd.DataFrame({0: range(5)})}, k), outages) for k in range(5)]
    best = min(range(5), key=lambda k: each[k].upper_bound)
    certificate = secure(net, outages, decide=[("shunt", "step")])
    assert certificate.status == "optimal"
    assert certificate.lower_bound <= each[best].upper_bound + 1e-6
    assert certificate.decisions.chosen.tolist() == [best]
    assert worst_after(certificate, net, outages) < 1e-6


def test_an_outage_of_a_decided_line_holds_whatever_is_decided():
    net = ring()
    net.line.loc[3, "in_service"] = False
    net.bus["max_vm_pu"] = 1.1
    outage = {("line", "in_service"): pd.DataFrame({3: [False], 2: [True]})}
    certificate = secure(net, outage, decide={("line", "in_service"): [3]})
    assert certificate.status == "optimal"
    assert worst_after(certificate, net, outage) < 1e-6


def test_a_study_makes_each_row_secure(tmp_path):
    net, rows = ring(), prices([20, 90]) | {("load", "p_mw"): pd.DataFrame({1: [0.3, 1.2]})}
    outages, arguments = ob.single_outages(net), {"n_jobs": 1, "checkpoint": tmp_path / "rows"}
    study = ob.certify_scenarios(net, rows, secure=outages, outputs=[("res_sgen", "p_mw")], **arguments)
    expected = [secure(edited(net, rows, k), outages).upper_bound for k in range(2)]
    assert study.upper_bound.tolist() == pytest.approx(expected, rel=1e-6)
    assert study["res_sgen.p_mw.0"].notna().all()
    with pytest.raises(ob.InputError, match="secure"):
        ob.certify_scenarios(net, rows, outputs=[("res_sgen", "p_mw")], **arguments)


@pytest.mark.parametrize("arguments", [{"relaxation": "soc"}, {"local_solve": False, "relaxation": "sdp"}])
def test_other_methods_bound_the_secure_problem(arguments):
    net = ring()
    outages = ob.single_outages(net)
    assert (
        ob.certify(net).upper_bound < secure(net, outages, **arguments).lower_bound <= secure(net, outages).upper_bound
    )


def test_no_solution_counts_before_all_scenarios_are_checked():
    net = ring()
    certificate = secure(net, ob.single_outages(net), time_limit=0)
    assert (certificate.status, certificate.upper_bound) == ("undecided", np.inf)


def test_bad_input_is_named(tmp_path):
    net = ring()
    with pytest.raises(ob.InputError, match="proof= cannot yet be combined with secure="):
        secure(net, ob.single_outages(net), proof=tmp_path / "proof")
    with pytest.raises(ob.InputError, match=r"secure=: .* names line 9"):
        secure(net, {("line", "in_service"): pd.DataFrame({9: [False]})})
    spare = add_plant(net, 1, 1.0)
    net.sgen.loc[spare, "in_service"] = False
    with pytest.raises(ob.InputError, match="scenario 0 connects sgen 1"):
        secure(net, {("sgen", "in_service"): pd.DataFrame({spare: [True]})})


def test_outages_can_be_those_of_one_table():
    net = pn.create_cigre_network_mv()
    assert ob.single_outages(net, "trafo")["trafo", "in_service"].index.tolist() == [("trafo", 0), ("trafo", 1)]
    assert list(ob.single_outages(net, "line")) == [("line", "in_service")]
    with pytest.raises(ob.InputError, match="element is 'lines'"):
        ob.single_outages(net, "lines")
