"""The net's controllers are part of the problem. pandapower's own loop judges each answer."""

import copy
import itertools
import json
from functools import partial
from unittest.mock import patch

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from pandapower.control.controller import DERController as der

import pp_opfbounds as ob
from pp_opfbounds import cli
from pp_opfbounds.adapters.pandapower import QRule
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.scenarios.scenarios import Scenarios
from pp_opfbounds.scenarios.steps import Step
from tests.planning.nets import add_plant, droop, excess, replayed, substation

RULES = {
    "Q(U)": lambda: {"q_model": droop()},
    "constant Q": lambda: {"q_model": der.QModelConstQ(-0.1)},
    "cos phi of P": lambda: {"q_model": der.QModelCosphiP(-0.99)},
    "cos phi": lambda: {"q_model": der.QModelCosphiPQ(-0.99)},
    "Q(U) in a box": lambda: {"q_model": droop(), "pqv_area": der.PQAreaSTATCOM(-0.08, 0.1)},
    "constant Q in an area": lambda: {"q_model": der.QModelConstQ(0.5), "pqv_area": der.PQVArea4120V2()},
    "Q(U) in an area": lambda: {"q_model": droop(), "pqv_area": der.PQVArea4120V1()},
    "saturated": lambda: {"q_model": droop(), "saturate_sn_mva": 4.0},
    "free Q in an area": lambda: {"pqv_area": der.PQVArea4120V2(), "saturate_sn_mva": 6.0},
}


def with_rule(rule, least=0.0, **cells):
    net = substation(vm_pu=1.02)
    der.DERController(net, [add_plant(net, least=least, **cells)], **RULES[rule]())
    return net


@pytest.mark.parametrize("rule", RULES)
def test_a_plant_gives_the_most_that_its_controller_allows(rule):
    net = with_rule(rule, least=1.7 * (rule == "Q(U) in an area"))
    certificate = ob.certify(net, n_jobs=1)
    assert certificate.status == "optimal"
    after = replayed(net, certificate)
    assert after.res_sgen.p_mw[0] == pytest.approx(-certificate.upper_bound, abs=1e-4)
    after.sgen["p_mw"] = -1.002 * certificate.lower_bound
    assert excess(after) > 0 or after.res_sgen.p_mw[0] < -certificate.lower_bound


@pytest.mark.parametrize("vm_pu", [0.96, 1.0, 1.04, 1.1])
@pytest.mark.parametrize(
    ("element", "rule"),
    [
        ("sgen", lambda: {"q_model": droop(), "pqv_area": der.PQVArea4120V1()}),
        ("sgen", lambda: {"q_model": droop(), "saturate_sn_mva": 1.02, "q_prio": False}),
        ("sgen", lambda: {"q_model": der.QModelCosphiPCurve({"p_points_pu": [0, 1], "cosphi_points": [1, -0.9]})}),
        ("storage", lambda: {"q_model": droop()}),
    ],
)
def test_a_fixed_plant_gets_the_q_of_its_controller(element, rule, vm_pu):
    net = substation(vm_pu=vm_pu)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.8, 1.2
    getattr(pp, f"create_{element}")(net, 3, 1.0, sn_mva=2.0, scaling=0.5, max_e_mwh=1.0)
    pp.create_poly_cost(net, 0, element, 1000)
    pp.create_poly_cost(net, 0, "ext_grid", 1)
    der.DERController(net, [0], element, **rule())
    excess(theirs := copy.deepcopy(net))
    assert ob.runopp(net, n_jobs=1).upper_bound == pytest.approx(theirs.res_ext_grid.p_mw[0], abs=1e-5)
    for table in f"res_{element}", "res_bus":
        assert np.allclose(net[table][["p_mw", "q_mvar"]], theirs[table][["p_mw", "q_mvar"]], atol=2e-5)


@pytest.mark.parametrize(
    "rule",
    [
        lambda: {"q_model": droop(), "q_prio": False},
        lambda: {"q_model": der.QModelCosphiPQ(-0.8), "damping_coef": 1},
    ],
)
def test_saturation_cuts_a_fixed_p_as_far_as_the_controller_does(rule):
    net = substation(vm_pu=1.04)
    der.DERController(net, [pp.create_sgen(net, 3, 1.0, sn_mva=2.0)], saturate_sn_mva=0.9, **rule())
    excess(theirs := copy.deepcopy(net))
    ob.runopp(net, n_jobs=1)
    assert net.res_sgen.p_mw[0] <= 0.9
    assert np.allclose(net.res_sgen, theirs.res_sgen, atol=5e-5)
    control.DiscreteTapControl(net, 0, 0.98, 1.035)
    with pytest.raises(ob.InputError, match=r"controller 0.*while the taps move.*run_control=False"):
        ob.runopp(net)


VDE_AREAS = {"4105-1": lambda: der.PQVArea4105(1), "4105-2": lambda: der.PQVArea4105(2), "4110": der.PQVArea4110}


@pytest.mark.parametrize("name", VDE_AREAS)
def test_a_polygon_of_vde_gives_the_q_and_the_room_that_pandapower_gives(name):
    pytest.importorskip("shapely")
    area, vm = VDE_AREAS[name](), np.linspace(0.8913, 1.1087, 12)
    for p, model in itertools.product((0.05, 0.15, 0.6), (droop(), der.QModelConstQ(-0.4), der.QModelConstQ(0.4))):
        own = np.full(len(vm), p)
        wanted = np.clip(model.step(vm_pu=vm, p_pu=own), *area.q_flexibility(own, vm).T)
        curve = QRule(getattr(model, "q_pu", model), area).of_voltage(p).between(0, 1)
        assert max(curve.distances(np.array(each)).min() for each in zip(vm, wanted, strict=True)) < 1e-9

    net = substation(vm_pu=1.02)
    der.DERController(net, [add_plant(net)], pqv_area=area)
    certificate = ob.certify(net, n_jobs=1)
    after = replayed(net, certificate)
    p, q = after.res_sgen.loc[0] / 8
    assert (certificate.status, 8 * p) == ("optimal", pytest.approx(-certificate.upper_bound, abs=1e-4))
    assert q == pytest.approx(area.q_flexibility([p], after.res_bus.vm_pu[[3]])[0, 0], abs=1e-5) or p > 0.9999


def test_the_rule_holds_in_each_scenario_and_step():
    net, loads = with_rule("Q(U)"), {("load", "p_mw"): pd.DataFrame({0: [0.1, 3.0]})}
    rows = ob.certify_scenarios(net, loads, n_jobs=1, progress=False)
    secure, schedule = ob.certify(net, secure=loads, n_jobs=1), ob.certify_schedule(net, loads, n_jobs=1)
    assert secure.upper_bound == pytest.approx(rows.upper_bound[0], rel=1e-4)
    assert schedule.upper_bound == pytest.approx(rows.upper_bound.sum(), rel=1e-4)
    for step, load in enumerate([0.1, 3.0]):
        net.load["p_mw"] = load
        replayed(net, secure)
        assert replayed(net, schedule, step=step).res_bus.vm_pu[3] == pytest.approx(1.05, abs=1e-5)


def test_a_study_may_vary_the_power_of_a_driven_plant():
    net = substation(vm_pu=1.02)
    der.DERController(net, [pp.create_sgen(net, 3, 1.0, sn_mva=4.0)], q_model=der.QModelCosphiPQ(-0.8))
    pp.create_sgen(net, 2, 0.1)
    powers = {("sgen", "p_mw"): pd.DataFrame({0: [1.0, 2.0]})}
    rows = ob.certify_scenarios(net, powers, outputs=[("res_sgen", "q_mvar")], n_jobs=1)
    assert np.allclose(rows["res_sgen.q_mvar.0"], [-0.75, -1.5], atol=1e-6)
    with pytest.raises(ob.InputError, match="sgen 0, which a controller drives"):
        ob.tighten(net, load_uncertainty=powers)


def test_a_fraction_of_uncertainty_does_not_pass_over_a_driven_element():
    net = substation()
    net.load["sn_mva"] = 2.0
    pp.create_sgens(net, [2, 3], 1.0, sn_mva=2.0)
    for element in "load", "sgen":
        der.DERController(net, [0], element, q_model=droop())
    for element, uncertainty in ("load", 0.5), ("sgen", {("sgen", "p_mw"): 0.5}):
        with pytest.raises(ob.InputError, match=f"{element} 0, which a controller drives"):
            ob.tighten(net, load_uncertainty=uncertainty)


def test_the_rule_of_a_plant_that_may_stop_counts_below_its_least_power():
    net, curve = substation(), {"p_points_pu": [0, 0.45, 0.5, 1], "cosphi_points": [1, 1, -0.8, -0.8]}
    der.DERController(net, [add_plant(net, 4.0, 4.0, least=2.4)], q_model=der.QModelCosphiPCurve(curve))
    assert read(net).plants
    with pytest.raises(ob.InputError, match=r"controller 0.*not piecewise linear"):
        ob.tighten(net, generators_may_stop=True)


def with_taps(kind, tap_pos=0, **cells):
    net = substation(tap_pos, **cells)
    add_plant(net, min_q_mvar=0, max_q_mvar=0)
    if kind == "discrete":
        control.DiscreteTapControl(net, 0, 0.98, 1.035)
    else:
        control.ContinuousTapControl(net, 0, 1.01, tol=1e-6)
    return net


@pytest.mark.parametrize("kind", ["discrete", "continuous"])
@pytest.mark.parametrize(
    ("tap_pos", "tap_side", "vm_pu"), [(-2, "hv", 1), (-5, "hv", 1), (4, "hv", 1), (4, "lv", 1), (0, "hv", 1.16)]
)
def test_a_tap_rests_where_its_controller_leaves_it(kind, tap_pos, tap_side, vm_pu):
    net = with_taps(kind, tap_pos, tap_side=tap_side, vm_pu=vm_pu)
    certificate = ob.certify(net, n_jobs=1)
    assert certificate.status == "optimal"
    position = replayed(net, certificate).trafo.tap_pos[0]
    for p_mw, fits in (-certificate.upper_bound, True), (-1.002 * certificate.lower_bound, False):
        trial = copy.deepcopy(net)
        trial.sgen["p_mw"] = p_mw
        assert (excess(trial) < 2e-6) == fits
        assert trial.trafo.tap_pos[0] == pytest.approx(position, abs=1e-2)


def test_the_kindest_tap_in_the_band_is_no_solution():
    net = with_taps("discrete", -2)
    kindest = ob.certify(net, decide={("trafo", "tap_pos"): {0: [-2, -1, 0, 1]}}, run_control=False, n_jobs=1)
    assert -ob.certify(net, n_jobs=1).lower_bound < -0.6 * kindest.upper_bound


def test_the_results_have_the_tap_and_the_table_keeps_its_own():
    ob.runopp(net := with_taps("discrete", -5), n_jobs=1)
    assert (net.trafo.tap_pos[0], net.res_trafo.tap_pos[0]) == (-5, -2)
    assert ob.check_solution(net).feasible


@pytest.mark.parametrize(("kind", "limit"), [("discrete", "vm_upper_pu"), ("continuous", "vm_set_pu")])
def test_results_count_only_with_the_tap_controller_at_rest(kind, limit):
    net = with_taps(kind, vm_pu=1.045)
    pp.runpp(net, numba=False)
    assert ob.check_solution(net, run_control=False).feasible
    check = ob.check_solution(net)
    assert not check.feasible
    assert check.violations.iloc[0, :3].tolist() == ["controller", 0, limit]
    assert check.violations.result[0] == pytest.approx(net.res_bus.vm_pu[1])
    net.trafo["tap_max"] = 0
    assert ob.check_solution(net).feasible


def test_a_checkpoint_resumes_only_with_the_same_controllers(tmp_path):
    net, voltages = with_taps("discrete"), {("ext_grid", "vm_pu"): pd.DataFrame({0: [1.0, 1.01]})}
    net.trafo["tap_min"], net.trafo["tap_max"] = -1, 1
    der.DERController(net, [pp.create_sgen(net, 2, 0.1, sn_mva=0.2)], q_model=droop())
    study = partial(ob.certify_scenarios, net, voltages, checkpoint=(path := tmp_path / "study.jsonl"), n_jobs=1)
    whole = study()
    path.write_bytes(path.read_bytes()[:-30])
    resumed = study()
    assert resumed.seconds[0] == whole.seconds[0]
    pd.testing.assert_frame_equal(resumed.drop(columns="seconds"), whole.drop(columns="seconds"))
    with pytest.raises(ob.InputError, match="checkpoint"):
        study(run_control=False)
    for number, setting, value in (0, "vm_upper_pu", 1.04), (1, "q_model", der.QModelConstQ(0.1)):
        with (
            patch.object(net.controller.object[number], setting, value),
            pytest.raises(ob.InputError, match="checkpoint"),
        ):
            study()


def test_the_command_leaves_the_controllers_out_only_if_told_to(tmp_path, capfd):
    net = substation(vm_pu=1.04)
    net.trafo["tap_min"], net.trafo["tap_max"] = -1, 0
    control.DiscreteTapControl(net, 0, 1.06, 1.08)
    pp.to_json(net, path := str(tmp_path / "net.json"))
    for flags, status in ([], "infeasible"), (["--no-run-control"], "optimal"):
        cli.main([path, "--n-jobs", "1", "--json", *flags])
        assert json.loads(capfd.readouterr().out)["status"] == status


def test_a_study_runs_the_taps_in_each_scenario():
    net, voltages = with_taps("discrete"), [0.95, 1.0, 1.07]
    rows = ob.certify_scenarios(net, {("ext_grid", "vm_pu"): pd.DataFrame({0: voltages})}, n_jobs=1)
    for vm_pu, cost in zip(voltages, rows.upper_bound, strict=True):
        assert cost == pytest.approx(ob.certify(with_taps("discrete", vm_pu=vm_pu), n_jobs=1).upper_bound)


def test_the_cells_that_only_a_controller_reads_have_an_effect():
    net = with_taps("discrete")
    der.DERController(net, [pp.create_sgen(net, 2, 0.1, sn_mva=0.2)], q_model=droop())
    cells = ("trafo", "tap_min", 0, -1), ("trafo", "tap_max", 0, 1), ("sgen", "q_mvar", 1, 0.1)
    frames = {(table, column): pd.DataFrame({label: [value]}) for table, column, label, value in cells}
    assert not Scenarios(Step(read(net)), frames).unread()
    assert {*Scenarios(Step(read(net, run_control=False)), frames).unread()} == {*[*frames][:2]}


def test_a_tap_that_works_only_in_a_step_is_not_left_without_its_controller():
    net, profiles = with_taps("discrete", vm_pu=1.075), {("trafo", "tap_step_percent"): pd.DataFrame({0: [1.5]})}
    net.trafo["tap_step_percent"] = 0.0
    (row,) = ob.certify_scenarios(net, profiles, n_jobs=1).itertuples()
    assert row.status == "failed"
    assert "has to work in the net itself" in row.reason
    with pytest.raises(ob.InputError, match=r"controller 0.*has to work in the net itself"):
        ob.certify_schedule(net, profiles)


def test_a_tap_controller_can_make_a_net_infeasible():
    net = substation()
    control.DiscreteTapControl(net, 0, 1.06, 1.08)
    assert ob.certify(net, n_jobs=1).status == "infeasible"
    assert ob.certify(net, run_control=False, n_jobs=1).status == "optimal"


def test_the_fingerprint_sees_the_controllers_and_survives_saving():
    nets = [with_rule(rule) for rule in ("Q(U)", "Q(U) in a box", "saturated")]
    nets += [with_taps("discrete"), with_taps("discrete"), with_taps("continuous")]
    nets[4].controller.object[0].vm_upper_pu = 1.04
    prints = [read(net).fingerprint for net in nets]
    assert len({*prints}) == len(nets)
    assert prints[3:] == [read(pp.from_json_string(pp.to_json(net))).fingerprint for net in nets[3:]]
    assert read(nets[0], run_control=False).fingerprint == read(nets[1], run_control=False).fingerprint


class OwnTap(control.DiscreteTapControl):
    pass


def add_pushed_plant(net):
    der.DERController(net, [pp.create_sgen(net, 2, 1, 0.3, sn_mva=2)], pqv_area=der.PQVArea4120V2())


def control_a_spare_transformer_too(net):
    far = pp.create_bus(net, 20.0)
    for is_on in False, True:
        pp.create_transformer(net, 0, far, "25 MVA 110/20 kV", tap_changer_type="Ratio", in_service=is_on)
    control.ContinuousTapControl(net, [0, 1], 1.0)


def drive_fixed(net, **rule):
    return der.DERController(net, [pp.create_sgen(net, 2, 1.0, sn_mva=2.0)], **rule)


def drive_an_impedance(net):
    der.DERController(net, [pp.create_load(net, 2, 1.0, const_z_p_percent=100, sn_mva=2.0)], "load", q_model=droop())


def drive_a_spare_plant_too(net):
    der.DERController(net, [0, pp.create_sgen(net, 2, 1.0, in_service=False)], q_model=droop())


def control_a_tap_outside_its_range(net):
    net.trafo["tap_min"] = net.trafo["tap_max"] = -1
    control.DiscreteTapControl(net, 0, 1.03, 1.05)


def test_beside_a_tap_an_area_counts_beyond_the_voltage_limits():
    net, area = substation(), der.PQVArea4120V2()
    net.bus["max_vm_pu"] = 1.1
    der.DERController(
        net, [add_plant(net, 4.3, 20.0, 4.1)], q_model=der.QModelCosphiPQ(-0.9), pqv_area=area, damping_coef=1
    )
    assert read(net).plants
    control.DiscreteTapControl(net, 0, 0.975, 1.06)
    with pytest.raises(ob.InputError, match=r"controller 0.*both the voltage"):
        read(net)
    net.sgen["p_mw"], net.sgen["q_mvar"] = 4.3, 8.0
    assert excess(net) < 0
    assert net.trafo.tap_pos[0] == -1  # only the area, at the first voltage, takes it there


def test_a_saturation_that_is_switched_off_cuts_nothing():
    net = substation()
    controller = drive_fixed(net, q_model=droop(), saturate_sn_mva=0.5, q_prio=False)
    if not hasattr(controller, "saturate_sn_mva_activated"):
        pytest.skip("This pandapower cannot switch a saturation off.")
    controller.saturate_sn_mva_activated = False
    excess(theirs := copy.deepcopy(net))
    ob.runopp(net, n_jobs=1)
    assert np.allclose(net.res_sgen, theirs.res_sgen, atol=5e-5)


def test_enforce_q_lims_is_refused_only_where_it_may_clip_a_rule():
    net = substation()
    drive_fixed(net, q_model=droop())
    net.sgen["min_q_mvar"] = -0.65
    assert read(net, enforce_q_lims=True).plants
    net.sgen["min_q_mvar"] = -0.6
    assert read(net).plants
    with pytest.raises(ob.InputError, match=r"controller 0.*enforce_q_lims may clip"):
        read(net, enforce_q_lims=True)


@pytest.mark.parametrize(
    ("add", "cause"),
    [
        (drive_an_impedance, "voltage-dependent"),
        (drive_a_spare_plant_too, "positive sn_mva"),
        (control_a_tap_outside_its_range, "between tap_min and tap_max"),
        (lambda net: drive_fixed(net, q_model=der.QModelConstQ(-1), pqv_area=der.PQVArea4120V2()), "of a float"),
        (lambda net: drive_fixed(net, q_model=der.QModelCosphiSn(0.9), saturate_sn_mva=1.5), "of a float"),
        (lambda net: drive_fixed(net, q_model=droop(), pqv_area=der.PQArea4120(-0.02, 0.3)), "outside its area"),
        (lambda net: drive_fixed(net, saturate_sn_mva=0.8, max_p_error=0.1), "max_p_error"),
        (lambda net: (add_pushed_plant(net), control.DiscreteTapControl(net, 0, 0.98, 1.02)), "q_mvar for good"),
        (lambda net: (add_pushed_plant(net), der.DERController(net, [0], q_model=droop())), "q_mvar for good"),
        (control_a_spare_transformer_too, "drives the others"),
        (lambda net: control.DiscreteTapControl(net, 0, 0.98, 1.02, initial_run=False), "initial_run"),
        (lambda net: OwnTap(net, 0, 0.99, 1.01), "a OwnTap"),
        (lambda net: control.DiscreteTapControl(net, 0, 1.01, 0.99), "vm_lower_pu below"),
        (lambda net: control.ContinuousTapControl(net, 0, 1.0, check_tap_bounds=False), "check_tap_bounds"),
        (lambda net: [der.DERController(net, [0], q_model=droop()) for _ in range(2)], "another controller"),
        (lambda net: der.DERController(net, [0], q_model=droop(), max_q_error=0.1), "max_q_error"),
        (lambda net: der.DERController(net, [0], q_model=droop(), saturate_sn_mva=4, q_prio=False), "circle"),
        (
            lambda net: der.DERController(
                net, [pp.create_sgen(net, 2, 1, sn_mva=1)], q_model=droop(), saturate_sn_mva=1
            ),
            "cut its fixed P",
        ),
        (
            lambda net: der.DERController(
                net, [0], q_model=der.QModelCosphiVCurve({"vm_points_pu": [1, 1.1], "cosphi_points": [1, -0.9]})
            ),
            "not piecewise linear",
        ),
        (lambda net: der.DERController(net, [0], q_model=droop(), pqv_area=der.PQVArea4120V1()), "both the voltage"),
        (
            lambda net: der.DERController(
                net, [0], q_model=der.QModelCosphiPCurve({"p_points_pu": [0, 1], "cosphi_points": [1, -0.9]})
            ),
            "not piecewise linear",
        ),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(add, cause):
    net = substation(vm_pu=1.02)
    add_plant(net, min_q_mvar=-3, max_q_mvar=3)
    add(net)
    with pytest.raises(ob.InputError, match=rf"controller \d.*{cause}.*run_control=False"):
        ob.runopp(net)
    assert ob.runopp(net, run_control=False, n_jobs=1).status == "optimal"


def test_what_cannot_honour_a_controller_refuses_it(tmp_path):
    net, loads = with_taps("discrete"), {("load", "p_mw"): pd.DataFrame({0: [0.1, 3.0]})}
    for call in (
        lambda: ob.certify(net, proof=tmp_path / "proof"),
        lambda: ob.certify(with_rule("saturated"), secure=loads),
        lambda: ob.certify(net, decide=[("trafo", "tap_pos")]),
        lambda: ob.certify(net, minimize=ob.variables(net).trafo.tap_pos[0]),
        lambda: ob.certify(net, secure={("trafo", "tap_min"): pd.DataFrame({0: [-1]})}),
        lambda: ob.certify(net, secure=loads, skip_insecure=True),
        lambda: ob.tighten(net),
        lambda: ob.to_pyomo(net, "ac"),
    ):
        with pytest.raises(ob.InputError, match=r"controller 0.*run_control=False"):
            call()
