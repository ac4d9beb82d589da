import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_opfbounds.adapters.pandapower import read_net
from pp_opfbounds.problem.case import LimitKind
from tests.pandapower_nets.small_nets import (
    BASE,
    add_bus,
    add_dcline,
    add_trafo,
    add_unit,
    assert_note,
    assert_runopp_crashes,
    box,
    feeder,
    like_runopp,
    since,
    solve,
    solved,
    vm_limits,
)


def demand(source, bus):
    return pytest.approx(source.case.buses.demand[source.bus_rows[bus]] * BASE)


def test_fixed_gen_ignores_scaling_and_p_limits():
    net = feeder()
    add_unit(net, "gen", p_mw=2.5, scaling=0.5, vm_pu=0.997, controllable=False)
    source = like_runopp(net)
    assert box(source, "gen 0") == (2.5, 2.5, -1, 1)
    assert vm_limits(source, 2) == (0.997, 0.997)
    assert_note(source, "gen 0", "scaling")


def test_gen_is_controllable_by_default():
    net = feeder()
    add_unit(net, "gen")
    net.gen["controllable"] = None
    assert box(read_net(net), "gen 0") == (0, 2, -1, 1)
    assert box(like_runopp(net), "gen 0") == (0, 2, -1, 1)


def test_units_come_in_runopps_order_with_consumers_negated_and_limits_unscaled():
    net = feeder()
    pp.create_xward(net, 1, 0, 0, 0, 0, 1.0, 20.0, 1.0)
    for element in ("storage", "load", "sgen", "gen"):
        add_unit(net, element, min_p_mw=0.5, max_q_mvar=0.3, scaling=0.1)
    add_dcline(net)
    source = like_runopp(net)
    assert [source.name_unit(row) for row in range(len(source.case.units))] == [
        "ext_grid 0", "gen 0", "the to end of dcline 0", "the from end of dcline 0",
        "sgen 0", "load 1", "storage 0", "xward 0",
    ]  # fmt: skip
    assert box(source, "sgen 0") == (0.5, 2, -1, 0.3)
    assert box(source, "load 1") == (-2, -0.5, -0.3, 1)
    assert box(source, "storage 0") == (-2, -0.5, -0.3, 1)


@since("3.4")
def test_fixed_sgen_is_clipped_then_scaled():
    net = feeder()
    add_unit(net, "sgen", bus=1, p_mw=3.0, q_mvar=-2.0, scaling=0.5, controllable=False)
    source = like_runopp(net)
    assert demand(source, 1) == -1 + 0.5j
    assert_note(source, "clips p_mw of sgen 0")
    assert_note(source, "clips q_mvar of sgen 0")


@since("3.4")
def test_capability_curve_is_read_once_at_the_set_point():
    net = feeder()
    curve = {"id_q_capability_characteristic": 0, "reactive_capability_curve": True}
    add_unit(net, "gen", p_mw=1.0, curve_style="straightLineYValues", **curve)
    add_unit(net, "sgen", bus=1, q_mvar=0.9, controllable=False, curve_style="straightLineYValues", **curve)
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0.0, 2.0], "q_min_mvar": [-0.8, -0.4], "q_max_mvar": [0.6, 0.2]}
    )
    pp.control.create_q_capability_characteristics_object(net)
    source = like_runopp(net)
    assert box(source, "gen 0") == (0, 2, -0.6, 0.4)
    assert source.adjustable(LimitKind.OUTPUT_MAX).tolist() == [True, True, True, False]
    assert demand(source, 1) == -1 - 0.4j
    assert source.demands().loc[("sgen", "q_mvar", 0), "highest"] == pytest.approx(0.4)
    assert_note(source, "capability curve of gen 0")


def test_missing_power_limits_are_infinite():
    net = feeder()
    net.ext_grid = net.ext_grid.drop(columns=["min_p_mw", "max_q_mvar"])
    add_unit(net, "sgen", 20.0)
    net.sgen["max_p_mw"] = np.nan
    source = read_net(net)
    assert box(source, "ext_grid 0") == (-np.inf, 50, -50, np.inf)
    assert box(source, "sgen 0") == (0, np.inf, -1, 1)
    assert source.notes == []


def test_missing_limit_columns_crash_runopp_but_mean_no_limit():
    net = feeder()
    pp.create_sgen(net, 2, 1.0, controllable=True, min_p_mw=0.0)
    add_dcline(net)
    net.dcline = net.dcline.drop(columns="max_p_mw")
    assert_runopp_crashes(net)
    source = read_net(net)
    assert box(source, "sgen 0") == (0, np.inf, -np.inf, np.inf)
    assert box(source, "the to end of dcline 0") == (0, np.inf, -0.5, 0.6)
    assert_note(source, "max_p_mw", "sgen 0")
    assert_note(source, "max_p_mw", "dcline 0")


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
    assert_note(source, "p_mw of load 1")


def test_motor_ward_and_shunt():
    net = feeder()
    pp.create_motor(net, 0, 0.4, 0.8, efficiency_percent=50.0)
    pp.create_ward(net, 1, 0.1, 0.2, 0.3, 0.4)
    pp.create_shunt(net, 2, -0.1, 0.01, vn_kv=10.0, step=3, max_step=3)
    source = like_runopp(net)
    assert (demand(source, 0), demand(source, 1)) == (0.8 + 0.6j, 0.1 + 0.2j)
    assert source.case.buses.shunt * BASE == pytest.approx([0, 0.3 - 0.4j, (0.01 + 0.1j) * 3 * 4])


def test_shunt_step_table_is_honoured():
    net = feeder()
    pp.create_shunt(net, 2, -0.1, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.1, -0.7], "p_mw": 0.0}
    )
    assert like_runopp(net).case.buses.shunt[2] * BASE == pytest.approx(0.7j)


def test_voltage_dependent_load_is_constant_power():
    net = feeder()
    net.load[[column for column in net.load if column.startswith("const_z")]] = 100.0
    source = like_runopp(net, voltage_depend_loads=True)
    assert demand(source, 2) == 3 + 0.5j
    assert_note(source, "voltage dependence of load 0")


IGNORED = {
    "asymmetric_load": lambda net: pp.create_asymmetric_load(net, 2, 1.0, 1.0, 1.0),
    "asymmetric_sgen": lambda net: pp.create_asymmetric_sgen(net, 2, 1.0, 1.0, 1.0),
    "svc": lambda net: pp.create_svc(net, 2, 1.0, -10.0, 1.0, 145.0),
    "ssc": lambda net: pp.create_ssc(net, 2, 0.0, 5.0, 1.0),
    "tcsc": lambda net: pp.create_tcsc(net, 1, 2, 1.0, -10.0, 1.0, 145.0),
    "vsc": lambda net: pp.create_vsc(
        net, 2, pp.create_bus_dc(net, 20.0), 0.1, 5.0, 0.1, control_mode_dc="vm_pu", control_value_dc=1.0
    ),
}


@pytest.mark.parametrize("element", IGNORED)
def test_ignored_element_warns_and_changes_nothing(element):
    net, plain = feeder(), feeder()
    IGNORED[element](net)
    with pytest.warns(UserWarning, match=f"runopp ignores {element} 0"):
        source = like_runopp(net)
    assert_note(source, f"ignores {element} 0")
    assert solve(source).cost == pytest.approx(solve(read_net(plain)).cost)
    net[element]["in_service"] = False
    assert read_net(net).notes == []


def test_dc_grid_without_a_slack_is_ignored_like_any_other():
    net = feeder()
    pp.create_vsc(net, 2, pp.create_bus_dc(net, 20.0), 0.1, 5.0, 0.1, control_mode_dc="p_mw")
    with pytest.warns(UserWarning, match="runopp ignores vsc 0"):
        solved(net)
    assert net.res_cost == pytest.approx(solve(read_net(feeder())).cost)


def test_controllers_are_not_run():
    net = feeder()
    trafo = add_trafo(net, tap_side="hv", tap_neutral=0, tap_pos=0, tap_min=-2, tap_max=2, tap_step_percent=2.0)
    pp.control.DiscreteTapControl(net, trafo, 1.03, 1.05)
    source = like_runopp(net)
    assert source.case.branches.ratio[-1] == 1
    assert_note(source, "controller 0")


@pytest.mark.parametrize(("min_q", "max_q", "q_mvar"), [(0.0, 1.0, 1.0), (-0.5, 0.0, -0.5), (-0.5, 1.0, 0.0)])
def test_delta_0_holds_a_controllable_load_at_constant_power_factor(min_q, max_q, q_mvar):
    net = feeder()
    add_unit(net, "load", -20.0, min_q_mvar=min_q, max_q_mvar=max_q)
    assert len(read_net(net).case.rows) == 0
    source = like_runopp(net, delta=0)
    source.write_solution(net, solve(source).point)
    assert net.res_load.loc[1].tolist() == pytest.approx([2.0, q_mvar], abs=1e-5)
    assert_note(source, "load 1", "power factor")


def test_dcline_loses_a_share_of_what_arrives_and_loss_mw_per_unit():
    net = feeder()
    add_dcline(net, loss_percent=10.0, loss_mw=0.01)
    pp.create_poly_cost(net, 0, "dcline", -20.0)
    source = like_runopp(net)
    assert net.res_dcline.p_to_mw[0] == pytest.approx(-(2 - 0.01 * BASE) / 1.1, abs=1e-3)
    assert vm_limits(source, 2) == (0.9, 1.1)
    assert_note(source, "loss_percent of dcline 0")
    assert_note(source, "loss_mw of dcline 0", "sn_mva = 10")


@since("3.2")
@pytest.mark.parametrize("p_mw", [0.0, -1.0])
def test_dcline_runs_in_reverse_from_0_down_and_then_gains(p_mw):
    net = feeder()
    add_dcline(net, p_mw=p_mw, loss_percent=10.0)
    source = like_runopp(net)
    assert box(source, "the to end of dcline 0") == (-2, 0, -0.5, 0.6)
    assert net.res_dcline.pl_mw[0] < -0.1
    assert any("p_mw of dcline 0 is 0" in note for note in source.notes) == (p_mw == 0)


def test_dcline_out_of_service_beside_another_is_left_out():
    net = feeder()
    add_dcline(net, loss_percent=5.0, index=3)
    pp.create_poly_cost(net, 3, "dcline", -20.0)
    alone = copy.deepcopy(net)
    expected = solve(like_runopp(alone)).cost
    add_dcline(net, loss_percent=50.0, in_service=False, index=1)
    net.dcline = net.dcline.sort_index()
    assert_runopp_crashes(net)
    source = solved(net)
    assert net.res_cost == pytest.approx(expected)
    assert len(net.gen) == len(net.res_gen) == 0
    assert_note(source, "dcline 1 is out of service")


def test_dcline_into_a_dropped_island_is_balanced_with_the_last_unit():
    net = feeder()
    add_dcline(net, 1, add_bus(net))
    add_unit(net, "sgen", 1.0)
    source = like_runopp(net)
    assert net.res_dcline.p_from_mw[0] == pytest.approx(net.res_sgen.p_mw[0], abs=1e-5)
    assert_note(source, "balance of dcline 0")


def test_dcline_from_a_dropped_island_carries_nothing():
    net = feeder()
    add_dcline(net, add_bus(net), 1)
    assert_runopp_crashes(net)
    source = solved(net)
    assert net.res_dcline.p_to_mw[0] == pytest.approx(0, abs=1e-5)
    assert_note(source, "dcline 0", "no active power")
