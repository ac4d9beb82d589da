"""Tap controllers in schedules, with `secure=` and with `decide=`. pandapower's own loop is the judge."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from pandapower.control.controller.DERController import DERController

import pp_opfbounds as ob
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.pipeline.tap_situations import ControlledStep
from pp_opfbounds.scenarios.steps import Step
from tests.pipeline.nets import add_battery, edited, prices, schedule, secure
from tests.planning.nets import add_plant, droop, excess, replayed, substation

VOLTAGE, STEP = ("ext_grid", "vm_pu"), ("shunt", "step")


def controlled(kind="discrete", tap_pos=0, ends=(-5, 5), **cells):
    net = substation(tap_pos, **cells)
    net.trafo["tap_min"], net.trafo["tap_max"] = ends
    add_plant(net, min_q_mvar=0, max_q_mvar=0)
    if kind == "discrete":
        control.DiscreteTapControl(net, 0, 0.98, 1.035)
    else:
        control.ContinuousTapControl(net, 0, 1.01)
    return net


def voltages(*values):
    return {VOLTAGE: pd.DataFrame({0: values})}


def survives(net, scenarios=None):
    """Return whether the net keeps its limits, and then each scenario from where the controllers have come to rest."""
    rows = range(len(next(iter(scenarios.values())))) if scenarios else ()
    return excess(net) < 2e-6 and all(excess(edited(net, scenarios, row)) < 2e-6 for row in rows)


def assert_is_the_most(net, certificate, scenarios=None, **step):
    """The set points hold, also with the taps run from the table's, and a little more than the bound does not."""
    written = copy.deepcopy(net)
    certificate.write_setpoints(written, **step)
    assert survives(written, scenarios)
    for p_mw, fits in (written.sgen.p_mw[0], True), (-1.002 * certificate.lower_bound, False):
        trial = copy.deepcopy(written)
        trial.sgen["p_mw"] = p_mw
        if isinstance(net.controller.object[0], control.DiscreteTapControl):
            trial.trafo["tap_pos"] = net.trafo.tap_pos
        assert survives(trial, scenarios) == fits


def test_each_step_starts_from_its_own_position():
    net, profiles = controlled(ends=(-1, 2)), voltages(1.045, 1.0)
    profiles["trafo", "tap_pos"] = pd.DataFrame({0: [0, -1]})
    certificate = schedule(net, profiles, outputs=[("res_trafo", "tap_pos"), ("res_sgen", "p_mw")])
    assert certificate.status == "optimal"
    assert certificate.steps["res_trafo.tap_pos.0"].tolist() == [1, -1]
    for step, row in certificate.steps.iterrows():
        assert replayed(net, certificate, step=step).trafo.tap_pos[0] == row["res_trafo.tap_pos.0"]
        own = edited(net, profiles, step)
        own.sgen["p_mw"] = row["res_sgen.p_mw.0"] * 1.003
        assert excess(own) > 0
        assert own.trafo.tap_pos[0] == row["res_trafo.tap_pos.0"]


def test_a_battery_and_a_peak_join_steps_in_which_only_the_tap_keeps_the_limits():
    net, profiles = controlled("continuous", ends=(-7, 7)), voltages(0.92, 1.07) | prices([-1, -3])
    add_battery(net, 3)
    v = ob.variables(net, profiles)
    certificate = schedule(net, profiles, minimize=v.res_cost.sum() + 0.1 * v.res_line.p_to_mw[0].max())
    assert certificate.status == "optimal"
    nets = [replayed(net, certificate, step=step) for step in (0, 1)]
    cost = -np.dot([1, 3], [each.res_sgen.p_mw[0] for each in nets]) + 0.1 * max(n.res_line.p_to_mw[0] for n in nets)
    assert certificate.upper_bound == pytest.approx(cost, rel=1e-5)
    assert nets[1].res_storage.p_mw[0] == pytest.approx(1.0, abs=1e-4)


@pytest.mark.parametrize("kind", ["discrete", "continuous"])
def test_a_scenario_starts_from_where_the_tap_rests_in_the_net(kind):
    net, scenarios = controlled(kind, 2, (-2, 4) if kind == "continuous" else (0, 3)), voltages(0.99, 1.06)
    scenarios["load", "p_mw"] = pd.DataFrame({0: [1.0, 0.5]})
    certificate = secure(net, scenarios, target_gap_percent=0.1 if kind == "discrete" else 4)
    assert certificate.status == "optimal"
    assert certificate.scenarios.binds.tolist() == [False, True]
    assert_is_the_most(net, certificate, scenarios)


def test_parallel_transformers_survive_the_outage_of_either():
    net = controlled(vm_pu=1.05)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=0, max_loading_percent=100, tap_changer_type="Ratio")
    control.DiscreteTapControl(net, 1, 0.98, 1.035)
    net.trafo["tap_min"], net.trafo["tap_max"] = -1, [3, 4]
    pp.create_load(net, 1, 10.0, -4.0)
    outages = ob.single_outages(net, "trafo")
    certificate = secure(net, outages)
    assert certificate.status == "optimal"
    assert_is_the_most(net, certificate, outages)


@pytest.mark.parametrize("kind", ["discrete", "continuous"])
def test_a_tap_whose_controller_loses_its_voltage_stays_where_it_was(kind):
    net = substation()
    net.trafo["in_service"] = False
    add_plant(net, min_q_mvar=0, max_q_mvar=0)
    side = pp.create_bus(net, 10.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_transformer3w(net, 0, 1, side, "63/25/38 MVA 110/20/10 kV", tap_pos=-3, tap_changer_type="Ratio")
    net.trafo3w["tap_min"], net.trafo3w["tap_max"] = -3, 1
    controller, *band = (
        (control.DiscreteTapControl, 0.99, 1.01) if kind == "discrete" else (control.ContinuousTapControl, 1.0)
    )
    controller(net, 0, *band, element="trafo3w")
    pp.create_switch(net, side, 0, "t3")
    scenarios = {("switch", "closed"): pd.DataFrame({0: [False]})} | voltages(1.01)
    certificate = secure(net, scenarios, target_gap_percent=0.1 if kind == "discrete" else 50)
    assert certificate.status == "optimal"
    assert_is_the_most(net, certificate, scenarios)


def test_a_continuous_controller_of_two_taps_moves_both_when_one_has_to():
    net = substation(vm_pu=1.015)
    far = pp.create_bus(net, 20.0)
    pp.create_transformer(net, 0, far, "25 MVA 110/20 kV", tap_pos=0, tap_changer_type="Ratio")
    pp.create_load(net, far, 1.0, 8.0)
    control.ContinuousTapControl(net, [0, 1], 1.01, tol=5e-3)
    step = ControlledStep(Step(read(net)), {})
    rest = step.rest(flat_start(step.case), step.taps.start)
    excess(net)
    assert rest.positions == pytest.approx(net.trafo.tap_pos.tolist(), abs=1e-5)
    assert all(rest.positions)


def test_plants_follow_the_voltage_while_the_tap_of_a_scenario_moves():
    net, scenarios = controlled(ends=(0, 1)), voltages(1.05)
    net.sgen["min_q_mvar"], net.sgen["max_q_mvar"] = -3.0, 3.0
    net.sgen["min_p_mw"] = 3.0
    DERController(net, [0], q_model=droop())
    assert_is_the_most(net, secure(net, scenarios, target_gap_percent=20), scenarios)


def test_curative_action_counts_with_the_controllers_running():
    net, scenarios = controlled(ends=(0, 2)), voltages(1.06)
    certificate = secure(net, scenarios, curative={("sgen", "p_mw"): pd.Series({0: 0.5})})
    assert survives(after := edited(replayed(net, certificate, scenario=0), scenarios, 0))
    assert (after.trafo.tap_pos[0], after.res_bus.vm_pu[3]) == (2, pytest.approx(1.05, abs=1e-5))
    assert certificate.upper_bound == pytest.approx(-after.sgen.p_mw[0] - 0.5, abs=1e-4)


@pytest.mark.parametrize("option", ["distributed_slack", "enforce_q_lims"])
def test_the_power_flows_of_a_scenario_have_their_options(option):
    net, scenarios = controlled(ends=(0, 2)), voltages(1.06) | {("load", "p_mw"): pd.DataFrame({0: [0.5]})}
    limits = {"min_p_mw": 0.0, "max_p_mw": 1.0, "min_q_mvar": -0.2, "max_q_mvar": 0.2}
    if option == "enforce_q_lims":
        pp.create_gen(net, 2, 0.5, controllable=True, **limits)
    else:
        pp.create_line(net, 0, far := pp.create_bus(net, 110.0), 90, "48-AL1/8-ST1A 110.0")
        pp.create_gen(net, far, 0.5, slack_weight=1.0, min_p_mw=-9.0, max_p_mw=9.0, min_vm_pu=1.0, max_vm_pu=1.05)
    certificate = secure(net, scenarios, target_gap_percent=30, **{option: True})
    after = edited(replayed(net, certificate), scenarios, 0)
    pp.set_user_pf_options(after, **{option: True})
    assert -1e-4 < excess(after) < 2e-6


def test_a_gen_at_its_q_limit_lets_the_tap_move():
    net = substation(3)
    net.trafo["tap_min"], net.trafo["tap_max"] = 0, 3
    limits = {"min_p_mw": 0, "max_p_mw": 1, "min_q_mvar": -1, "max_q_mvar": 1, "min_vm_pu": 0.995, "max_vm_pu": 1.005}
    pp.create_poly_cost(net, pp.create_gen(net, 1, 1.0, controllable=True, **limits), "gen", -1)
    control.DiscreteTapControl(net, 0, 0.99, 1.01)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    certificate = ob.certify(net, n_jobs=1)
    assert (certificate.status, certificate.upper_bound) == ("optimal", pytest.approx(-1))
    assert survives(net)
    assert replayed(net, certificate).trafo.tap_pos[0] == net.trafo.tap_pos[0] == 0


def test_a_dispatched_load_whose_power_moves_with_the_tap_is_refused():
    net = controlled()
    pp.create_load(net, 2, 1.0, const_z_p_percent=50, controllable=True, min_p_mw=0, max_p_mw=1)
    with pytest.raises(ob.InputError, match=r"load 1.*voltage-dependent"):
        ob.certify(net)


def test_a_decision_is_the_best_of_its_settings_with_the_controller():
    net = controlled(ends=(0, 1), vm_pu=1.03)
    pp.create_shunt(net, 1, -2.0, step=0, max_step=1)
    certificate = ob.certify(net, decide=[STEP], n_jobs=1)
    assert (certificate.status, certificate.decisions.chosen.tolist()) == ("optimal", [1])  # it drives the tap up
    assert_is_the_most(net, certificate)
    net.sgen["p_mw"] = -certificate.upper_bound
    assert not survives(net)


def test_the_controlled_transformer_may_be_switched():
    net = controlled("continuous", 1, (1, 4), vm_pu=1.06)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=2, max_loading_percent=100, tap_changer_type="Ratio")
    net.trafo["in_service"] = [False, True]
    certificate = ob.certify(net, decide=[("trafo", "in_service")], radial=True, n_jobs=1)
    assert certificate.status == "optimal"
    assert certificate.decisions.chosen.tolist() == [True, False]
    assert_is_the_most(net, certificate)


def test_a_tap_that_shifts_the_angle_is_searched_position_by_position():
    net, profiles = controlled(tap_pos=2, ends=(2, 4)), voltages(1.07)
    net.trafo["tap_step_degree"], net.sgen["min_q_mvar"], net.sgen["max_q_mvar"] = 20.0, -1.0, 1.0
    certificate = schedule(net, profiles)
    assert certificate.status == "optimal"  # the dispatch that takes the tap to 4 is not the one that gains by it
    assert replayed(net, certificate, step=0).trafo.tap_pos[0] == 3


def test_the_step_or_scenario_in_which_the_band_is_too_high_is_named():
    net = substation()
    net.trafo["tap_min"], net.trafo["tap_max"] = -1, 1
    control.DiscreteTapControl(net, 0, 0.98, 1.08)
    for certificate, name in (
        (schedule(net, voltages(1.0, 1.07)), "step 1"),
        (secure(net, voltages(1.07)), "scenario 0"),
    ):
        assert certificate.status == "infeasible"
        assert any(f"cannot all be met in {name}" in note for note in certificate.notes)
        assert certificate.conflicts.suggested.tolist() == [pytest.approx(1.05, abs=1e-3)]
