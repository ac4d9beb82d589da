import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.adapters.pandapower import read_net
from tests.pandapower_nets import replay
from tests.pandapower_nets.small_nets import (
    BASE,
    add_bus,
    add_dcline,
    add_trafo,
    add_unit,
    assert_note,
    box,
    feeder,
    replayed,
    since,
    solve,
    solved,
    vm_limits,
)


def demand(source, bus):
    return pytest.approx(source.case.buses.demand[source.bus_rows[bus]] * BASE)


def test_fixed_gen_has_its_scaled_power_and_no_limits():
    net = feeder()
    add_unit(net, "gen", p_mw=2.5, scaling=0.5, vm_pu=0.997, controllable=False)
    source = replayed(net)
    assert box(source, "gen 0") == (1.25, 1.25, -np.inf, np.inf)
    assert vm_limits(source, 2) == (0.997, 0.997)


def test_gen_is_controllable_by_default():
    net = feeder()
    add_unit(net, "gen")
    net.gen["controllable"] = None
    assert box(read_net(net), "gen 0") == (0, 2, -1, 1)
    assert box(replayed(net), "gen 0") == (0, 2, -1, 1)


def test_units_come_in_order_with_consumers_negated_and_limits_unscaled():
    net = feeder()
    pp.create_xward(net, 1, 0, 0, 0, 0, 1.0, 20.0, 1.0)
    for element in ("storage", "load", "sgen", "gen"):
        add_unit(net, element, min_p_mw=0.5, max_q_mvar=0.3, scaling=0.1)
    add_dcline(net)
    source = read_net(net)
    assert [source.name_unit(row) for row in range(len(source.case.units))] == [
        "ext_grid 0", "gen 0", "the to end of dcline 0", "the from end of dcline 0",
        "sgen 0", "load 1", "storage 0", "xward 0",
    ]  # fmt: skip
    assert box(source, "sgen 0") == (0.5, 2, -1, 0.3)
    assert box(source, "load 1") == (-2, -0.5, -0.3, 1)
    assert box(source, "storage 0") == (-2, -0.5, -0.3, 1)


def test_fixed_sgen_is_scaled_and_not_clipped():
    net = feeder()
    add_unit(net, "sgen", bus=1, p_mw=3.0, q_mvar=-2.0, scaling=0.5, controllable=False)
    assert demand(replayed(net), 1) == -1.5 + 1j


def test_a_controllable_unit_needs_a_p_limit():
    net = feeder()
    pp.create_sgen(net, 2, 1.0, controllable=True)
    with pytest.raises(ob.InputError, match=r"sgen 0: .* both empty.* create_sgen"):
        read_net(net)
    net.sgen["max_p_mw"] = np.inf
    assert box(read_net(net), "sgen 0") == (-np.inf, np.inf, -np.inf, np.inf)


def with_curve(q_max_mvar, element="sgen"):
    """A plant that is paid for Q, with a capability curve through these values at 0, 1 and 2 MW."""
    net = feeder()
    curve = {"id_q_capability_characteristic": 0, "reactive_capability_curve": True}
    add_unit(net, element, curve_style="straightLineYValues", **curve)
    points = {"p_mw": [0.0, 1.0, 2.0], "q_min_mvar": -0.5, "q_max_mvar": q_max_mvar}
    net["q_capability_curve_table"] = pd.DataFrame(points | {"id_q_capability_curve": 0})
    pp.control.create_q_capability_characteristics_object(net)
    pp.create_poly_cost(net, 0, element, 9.0, cq1_eur_per_mvar=-20.0)
    return net


@since("3.4")
@pytest.mark.parametrize("element", ["gen", "sgen"])
@pytest.mark.parametrize(
    ("q_max_mvar", "best"), [([0.6, 0.6, 0.2], [1, 0.6]), ([0.7, 0.2, 0.8], [2, 0.8]), ([0.9, 0.2, 0.7], [0, 0.9])]
)
def test_capability_curve_holds_at_every_p_convex_or_not(element, q_max_mvar, best):
    net = with_curve(q_max_mvar, element)
    certificate = ob.runopp(net, n_jobs=1, time_limit=60)
    assert (certificate.status, replay.faults_of(net, certificate)) == ("optimal", [])
    assert net[f"res_{element}"].loc[0, ["p_mw", "q_mvar"]].tolist() == pytest.approx(best, abs=1e-3)


@since("3.4")
def test_a_curve_of_constant_values_has_steps():
    net = with_curve([0.6, 0.2, 0.1])
    net.sgen[["curve_style", "max_p_mw"]] = "constantYValue", 0.9
    replayed(net)
    assert net.res_sgen.loc[0].tolist() == pytest.approx([0.9, 0.6], abs=1e-5)


def test_missing_power_limits_are_infinite():
    net = feeder()
    net.ext_grid = net.ext_grid.drop(columns=["min_p_mw", "max_q_mvar"])
    add_unit(net, "sgen", 20.0)
    net.sgen["max_p_mw"] = np.nan
    source = read_net(net)
    assert box(source, "ext_grid 0") == (-np.inf, 50, -50, np.inf)
    assert box(source, "sgen 0") == (0, np.inf, -1, 1)
    assert source.notes == []


def test_missing_limit_columns_mean_no_limit():
    net = feeder()
    pp.create_sgen(net, 2, 1.0, controllable=True, min_p_mw=0.0)
    add_dcline(net)
    net.dcline = net.dcline.drop(columns="max_p_mw")
    source = read_net(net)
    assert box(source, "sgen 0") == (0, np.inf, -np.inf, np.inf)
    assert box(source, "the to end of dcline 0") == (-np.inf, np.inf, -0.5, 0.6)


def test_limits_of_none_as_in_a_saved_simbench_net_are_infinite():
    net = feeder()
    net.ext_grid[["min_q_mvar", "max_p_mw"]] = None
    net.line["max_loading_percent"] = None
    source = read_net(net)
    assert box(source, "ext_grid 0") == (-50, np.inf, -np.inf, 50)
    assert np.isinf(source.case.branches.rating).all()


def test_nan_in_an_idle_load_does_not_spread():
    net = feeder()
    pp.create_load(net, 1, np.nan, in_service=False)
    source = read_net(net)
    assert (demand(source, 1), demand(source, 2)) == (0, 3 + 0.5j)


def test_motor_ward_and_shunt():
    net = feeder()
    pp.create_motor(net, 0, 0.4, 0.8, efficiency_percent=50.0)
    pp.create_ward(net, 1, 0.1, 0.2, 0.3, 0.4)
    pp.create_shunt(net, 2, -0.1, 0.01, vn_kv=10.0, step=3, max_step=3)
    source = replayed(net)
    assert (demand(source, 0), demand(source, 1)) == (0.8 + 0.6j, 0.1 + 0.2j)
    assert source.case.buses.shunt * BASE == pytest.approx([0, 0.3 - 0.4j, (0.01 + 0.1j) * 3 * 4])


@since("3.4")
def test_shunt_step_table_is_honoured():
    net = feeder()
    pp.create_shunt(net, 2, -0.1, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.1, -0.7], "p_mw": 0.0}
    )
    assert replayed(net).case.buses.shunt[2] * BASE == pytest.approx(0.7j)


def test_step_0_of_a_shunts_table_has_results():
    net = feeder()
    pp.create_shunt(net, 2, 1.0, step=1, max_step=2, step_dependency_table=True, id_characteristic_table=0)
    steps = {"id_characteristic": 0, "step": [0, 1, 2], "q_mvar": [0, 1.0, 2.5], "p_mw": 0.0}
    net["shunt_characteristic_table"] = pd.DataFrame(steps)
    ob.runopp(net, decide=[("shunt", "step")], n_jobs=1)
    assert (net.res_shunt.step[0], net.res_shunt.q_mvar[0], net.res_bus.p_mw[2]) == (0, 0, 3)


def with_shares(kind, percent=100.0):
    net = feeder()
    net.load[[column for column in net.load if column.startswith(f"const_{kind}")]] = percent
    return net


@pytest.mark.parametrize(("kind", "exponent"), [("i", 1), ("z", 2)])
def test_a_voltage_dependent_load_is_cheapest_at_the_lowest_voltage(kind, exponent):
    net = with_shares(kind)
    net.ext_grid["controllable"] = True
    assert replayed(net).notes == []
    assert net.res_load.p_mw[0] == pytest.approx(3 * 0.9**exponent)
    assert demand(replayed(net, voltage_depend_loads=False), 2) == 3 + 0.5j


def test_voltage_dependence_is_each_loads_own():
    net = with_shares("z")
    pp.create_load(net, 2, 1.0, controllable=False)
    assert_note(solved(net), "voltage dependence of load 0", "runpp averages")
    assert net.res_load.p_mw.tolist() == pytest.approx([3 * net.res_bus.vm_pu[2] ** 2, 1])
    assert net.res_line.p_to_mw[1] == pytest.approx(-net.res_load.p_mw.sum())


def test_a_tap_lowers_the_voltage_of_a_constant_impedance():
    net = feeder()
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -2, "tap_max": 2, "tap_step_percent": 2.0}
    add_trafo(net, tap_changer_type="Ratio", **taps)
    net.load.loc[1, [column for column in net.load if column.startswith("const_z")]] = 60.0
    ob.runopp(net, decide=[("trafo", "tap_pos")], n_jobs=1)
    assert net.res_trafo.tap_pos[0] == 2


DEVICES = {
    "asymmetric_load": lambda net: pp.create_asymmetric_load(net, 2, 1.0, 0.5, 0.2),
    "asymmetric_sgen": lambda net: pp.create_asymmetric_sgen(net, 2, 1.0, 0.5, 0.2),
    "svc": lambda net: pp.create_svc(net, 2, 20.0, -60.0, 1.0, 140.0),
    "fixed svc": lambda net: pp.create_svc(net, 2, 20.0, -60.0, 1.0, 140.0, controllable=False),
    "ssc": lambda net: pp.create_ssc(net, 2, 0.1, 5.0, 1.0),
    "fixed ssc": lambda net: pp.create_ssc(net, 2, 0.1, 5.0, 1.0, vm_internal_pu=1.03, controllable=False),
    "fixed tcsc": lambda net: pp.create_tcsc(net, 1, 2, 1.0, -10.0, 1.0, 120.0, controllable=False),
}


@pytest.mark.parametrize("name", DEVICES)
def test_a_device_acts_as_in_runpp_while_it_is_in_service(name):
    net, plain = feeder(), solve(read_net(feeder())).cost
    DEVICES[name](net)
    replayed(net)
    assert abs(net.res_cost - plain) > 1e-3
    assert ob.check_solution(net).feasible
    net[name.split()[-1]]["in_service"] = False
    assert solve(read_net(net)).cost == pytest.approx(plain)


@pytest.mark.parametrize("name", DEVICES)
def test_a_device_that_is_cut_off_does_nothing(name):
    net = feeder()
    DEVICES[name](net)
    net.line.loc[0, "in_service"] = False
    solved(net)
    assert net.res_cost == pytest.approx(0, abs=1e-6)


def test_an_svc_spares_a_dear_plant_and_a_note_names_an_angle_beyond_its_range():
    net = feeder()
    net.bus.loc[2, "min_vm_pu"] = 0.995
    add_unit(net, "sgen", 100.0, min_q_mvar=0.0, max_q_mvar=0.0)
    pp.create_svc(net, 2, 20.0, -60.0, 1.0, 140.0, max_angle_degree=100.0)
    assert_note(ob.runopp(net, n_jobs=1), "svc 0", "max_angle_degree")
    assert (net.res_sgen.p_mw[0], net.res_bus.vm_pu[2]) == pytest.approx((0, 1), abs=1e-6)


@pytest.mark.parametrize(
    ("element", "add"),
    [
        ("tcsc", lambda net: pp.create_tcsc(net, 1, 2, 1.0, -10.0, 1.0, 145.0)),
        ("vsc", lambda net: pp.create_vsc(net, 2, pp.create_bus_dc(net, 20.0), 0.1, 5.0, 0.1)),
    ],
)
def test_what_is_not_modelled_is_refused_while_it_is_in_service(element, add):
    net = feeder()
    add(net)
    with pytest.raises(ob.InputError, match=f"{element} 0: .* not modelled"):
        read_net(net)
    net[element]["in_service"] = False
    solved(net)
    assert net.res_cost == pytest.approx(solve(read_net(feeder())).cost)


@pytest.mark.parametrize(
    ("option", "element", "cells"),
    [
        ("tdpf", "line", {"tdpf": True}),
        ("distributed_slack", "gen", {"slack_weight": 1.0, "controllable": False}),
        ("enforce_p_lims", "gen", {"controllable": False, "p_mw": 3.0}),
        ("enforce_q_lims", "gen", {"controllable": False}),
    ],
)
def test_an_option_that_is_not_modelled_is_refused_where_it_matters(option, element, cells):
    net = feeder()
    add_unit(net, "gen")
    pp.set_user_pf_options(net, **{option: True})
    read_net(net)
    net[element] = net[element].assign(**cells)
    with pytest.raises(ob.InputError, match=f"{element} 0.*the option {option}"):
        read_net(net)
    read_net(net, **{option: False})


def test_a_tap_controller_without_a_tap_changer_type_moves_nothing():
    net = feeder()
    trafo = add_trafo(net, tap_side="hv", tap_neutral=0, tap_pos=0, tap_min=-2, tap_max=2, tap_step_percent=2.0)
    pp.control.DiscreteTapControl(net, trafo, 1.03, 1.05)
    source = read_net(net)
    assert source.case.branches.ratio[-1] == 1
    assert_note(source, "controller 0")


def test_delta_0_ties_no_power_factor():
    net = feeder()
    add_unit(net, "load", -20.0, min_q_mvar=0.0)
    solved(net, delta=0)
    assert net.res_load.loc[1].tolist() == pytest.approx([2.0, 0.0], abs=1e-3)


@pytest.mark.parametrize("p_mw", [1.0, 0.0, -1.0])
@pytest.mark.parametrize(
    ("price", "taken"), [(-20.0, [2.0, -1.79]), pytest.param(20.0, [-1.79, 2.0], marks=since("3.2"))]
)
def test_dcline_runs_either_way_with_the_losses_of_runpp(p_mw, price, taken):
    net = feeder()
    add_dcline(net, start=1, p_mw=p_mw, loss_percent=10.0, loss_mw=0.01)
    pp.create_poly_cost(net, 0, "dcline", price)
    assert replayed(net).notes == []
    assert net.res_dcline.loc[0, ["p_from_mw", "p_to_mw"]].tolist() == pytest.approx(taken, abs=1e-5)


@pytest.mark.parametrize(
    ("min_p_mw", "sent"),
    [(0.5, 0.5), (0.0, 0.0), (-0.05, 0.0), *(pytest.param(*each, marks=since("3.2")) for each in ((-1, -1), (-9, -2)))],
)
def test_min_p_mw_of_a_dcline_holds(min_p_mw, sent):
    net = feeder()
    add_dcline(net, start=1, loss_percent=10.0, loss_mw=0.1)
    net.dcline["min_p_mw"] = min_p_mw
    pp.create_poly_cost(net, 0, "dcline", 50.0)
    certificate = ob.runopp(net, n_jobs=1)
    assert replay.faults_of(net, certificate) == []
    certificate.write_setpoints(net)
    assert net.dcline.p_mw[0] == pytest.approx(sent, abs=1e-5)


def test_dcline_cannot_burn_power_by_running_both_ways():
    net = feeder()
    net.poly_cost["cp1_eur_per_mw"] = -10.0
    add_dcline(net, start=1, loss_percent=10.0)
    certificate = ob.runopp(net, n_jobs=1, time_limit=60)
    assert certificate.status == "optimal"
    assert net.res_dcline.pl_mw[0] == pytest.approx(0.2, abs=1e-5)


def test_dcline_out_of_service_beside_another_is_left_out():
    net = feeder()
    add_dcline(net, loss_percent=5.0, index=3)
    pp.create_poly_cost(net, 3, "dcline", -20.0)
    expected = solve(read_net(net)).cost
    add_dcline(net, loss_percent=50.0, in_service=False, index=1)
    net.dcline = net.dcline.sort_index()
    solved(net)
    assert net.res_cost == pytest.approx(expected)
    assert len(net.gen) == len(net.res_gen) == 0


@pytest.mark.parametrize("ends", [(1, 3), (3, 1)])
def test_dcline_with_a_dead_end_carries_nothing(ends):
    net = feeder()
    add_bus(net)
    add_dcline(net, *ends)
    add_unit(net, "sgen", 1.0)
    assert_note(solved(net), "dcline 0", "no active power")
    assert net.res_dcline.loc[0, ["p_from_mw", "p_to_mw"]].tolist() == pytest.approx([0, 0], abs=1e-5)


def with_lossy_dcline():
    net = feeder()
    add_dcline(net, loss_percent=5.0)
    return net


def with_unequal_ratings():
    net = feeder()
    add_trafo(net, vn_lv_kv=10.5, max_loading_percent=100.0)
    return net


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: with_shares("i", 30.0), "constant current at bus 2"),
        (with_lossy_dcline, "curve of .*dcline 0"),
        (with_unequal_ratings, "limits of trafo 0"),
        pytest.param(lambda: with_curve([0.7, 0.2, 0.8]), "curve of sgen 0", marks=since("3.4")),
    ],
)
def test_a_proof_covers_what_format_1_cannot_state(make, words, tmp_path):
    net, path = make(), tmp_path / "proof"
    certificate, proved = ob.certify(net, proof=path, n_jobs=1), ob.check_proof(path, net)
    assert certificate.status == "optimal"
    assert certificate.lower_bound <= proved.lower_bound <= proved.upper_bound == pytest.approx(certificate.upper_bound)
    ob.certify(feeder(), "soc", proof=path, n_jobs=1)
    with pytest.raises(ob.InputError, match=f"it does not state .*{words}"):
        ob.check_proof(path, net)
