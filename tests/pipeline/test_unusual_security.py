"""Secure dispatches whose scenarios meet decisions, objectives and limits of their own."""

import pandapower as pp
import pandas as pd
import pytest

import pp_opfbounds as ob
from tests.pipeline.nets import add_plant, feeder, legend_of, ring, secure, worst_after

LINES = "line", "in_service"


def test_losing_a_line_that_was_decided_into_service_is_an_outage():
    net, outage = ring(), {LINES: pd.DataFrame({3: [False]})}
    net.line["max_loading_percent_nminus1"] = 200.0
    closed = secure(net, outage)
    net.line.loc[3, "in_service"] = False
    certificate = secure(net, outage, decide={LINES: [3]})
    assert certificate.lower_bound <= closed.upper_bound == pytest.approx(certificate.upper_bound)


def test_what_is_cut_off_is_told_of_the_chosen_setting():
    net, outages = ring(), ob.single_outages(ring())
    certificate = secure(net, outages, decide=[LINES], radial=True)
    certificate.write_setpoints(net)
    assert certificate.notes == secure(net, ob.single_outages(net)).notes != []


def test_a_scenario_may_cut_off_a_bus_whose_voltage_the_objective_needs():
    net = feeder()
    add_plant(net, 1, 9.0)
    objective, outages = -ob.variables(net).res_bus.vm_pu.sum(), {LINES: pd.DataFrame({1: [False]})}
    certificate = secure(net, outages, minimize=objective)
    assert certificate.status == "optimal"
    assert abs(worst_after(certificate, net, outages)) < 1e-6
    certificate.write_solution(net)
    assert certificate.upper_bound == pytest.approx(-net.res_bus.vm_pu.sum())


def test_a_scenario_whose_limits_exclude_the_nets_is_explained():
    net = ring()
    net.sgen["min_p_mw"] = 2.0
    certificate = secure(
        net, {("sgen", "min_p_mw"): pd.DataFrame({0: [0.0]}), ("sgen", "max_p_mw"): pd.DataFrame({0: [1.0]})}
    )
    assert certificate.status == "infeasible"
    assert certificate.conflicts.limit.tolist() in (["min_p_mw"], ["max_p_mw"])


def test_conflicts_carry_their_scenarios_as_plain_labels_and_are_plotted():
    net = feeder(4, closed=True, max_i_ka=0.06)
    certificate = secure(net, {LINES: ob.single_outages(net)[LINES].iloc[:1]})
    assert repr(certificate.conflicts.scenario[0]) == "('line', 0)"
    assert any(text.endswith("in scenario line 0") for text in legend_of(certificate.plot_grid(net)))


def test_a_slack_gen_beside_another_slack_holds_its_angle_as_in_runpp():
    net = ring()
    pp.create_gen(net, 3, 0.0, slack=True, controllable=True, min_p_mw=-9, max_p_mw=9, min_q_mvar=-9, max_q_mvar=9)
    outages = ob.single_outages(net)
    assert worst_after(secure(net, outages), net, outages) < 1e-6


def test_a_studys_row_may_take_out_what_is_decided_and_its_notes_tell_what_is_cut_off():
    net = feeder()
    pp.create_shunt(net, 1, q_mvar=-0.2, step=0, max_step=2)
    rows, outage = {("shunt", "in_service"): pd.DataFrame({0: [False]})}, {LINES: pd.DataFrame({1: [False]})}
    study = ob.certify_scenarios(net, rows, secure=outage, decide={("shunt", "step"): [0]}, n_jobs=1)
    assert study.upper_bound[0] == pytest.approx(ob.certify(feeder()).upper_bound)
    assert any("scenario 0 (1 bus, 0.8 MW of load)" in note for note in study.attrs["notes"])


@pytest.mark.parametrize("call", [ob.tighten, ob.check_solution, lambda net, **more: ob.to_pyomo(net, "soc", **more)])
def test_calls_that_cannot_be_secure_refuse_by_name(call):
    with pytest.raises(ob.InputError, match="secure"):
        call(ring(), secure=ob.single_outages(ring()))


@pytest.mark.parametrize("cells", [{"p_mw": 3.0}, {"max_p_mw": 0.2}])
def test_a_scenario_may_put_a_fixed_plant_beyond_its_limits_as_runpp_does(cells):
    net = ring()
    pp.create_sgen(net, 1, 0.5, min_p_mw=0.0, max_p_mw=1.0, controllable=False)
    scenario = {("sgen", column): pd.DataFrame({1: [value]}) for column, value in cells.items()}
    assert abs(worst_after(secure(net, scenario), net, scenario)) < 1e-6


def test_a_scenario_may_raise_a_fixed_plant_together_with_its_limit():
    net = ring()
    pp.create_sgen(net, 1, 0.5, min_p_mw=0.0, max_p_mw=1.0, controllable=False)
    scenario = {("sgen", column): pd.DataFrame({1: [3.0]}) for column in ("p_mw", "max_p_mw")}
    assert abs(worst_after(secure(net, scenario), net, scenario)) < 1e-6
