import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.ac.check import branch_flows
from pp_opfbounds.adapters.pandapower import read_net
from tests.pandapower_nets.small_nets import (
    BASE,
    add_bus,
    add_line,
    add_trafo,
    add_trafo3w,
    add_unit,
    assert_note,
    feeder,
    replayed,
    since,
    solve,
    solved,
)

TAP = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 2, "tap_min": -3, "tap_max": 3}


def rating(source, *key):
    return (source.case.branches.rating[source.branch_rows[key]] * BASE).tolist()


def test_ratings():
    net = feeder()
    line = add_line(net, 0, 1, max_loading_percent=80.0, df=0.9, parallel=2)
    add_trafo(net, max_loading_percent=70.0, df=0.9, parallel=2)
    add_trafo3w(net, max_loading_percent=60.0)
    source = replayed(net)
    assert rating(source, "line", line, "") == pytest.approx([0.8 * 0.4 * 0.9 * 2 * np.sqrt(3) * 20] * 2)
    assert rating(source, "trafo", 0, "") == pytest.approx([0.7 * 4 * 0.9 * 2] * 2)
    assert [min(rating(source, "trafo3w", 0, side)) for side in ("hv", "mv", "lv")] == pytest.approx([3.6, 2.4, 1.2])


@pytest.mark.parametrize("limit", [None, np.nan, 0.0, 1e12])
def test_no_rating(limit):
    net = feeder()
    if limit is not None:
        net.line["max_loading_percent"] = limit
    source = replayed(net)
    assert np.isinf(source.case.branches.rating).all()
    assert any("line 0 and 1 is 0" in note for note in source.notes) == (limit == 0)


def test_rating_limits_current_unless_apparent_power_is_asked_for():
    net = feeder()
    net.ext_grid["vm_pu"] = 1.08
    net.line["max_loading_percent"] = [15.0, np.nan]
    add_unit(net, "sgen", 50.0)
    source = replayed(net)
    limit = source.case.branches.rating[0, 0]
    assert abs(np.array(branch_flows(source.case, solve(source).point))[:, 0]).max() > 1.07 * limit
    apparent = read_net(net, "apparent")
    flows = np.array(branch_flows(apparent.case, solve(apparent).point))
    assert abs(flows[:, 0]).max() == pytest.approx(limit, rel=1e-5)
    assert np.isnan(apparent.runopp_cost)
    assert_note(apparent, "apparent power")


def test_an_impedances_base_is_no_limit():
    net = feeder()
    net.line.loc[1, "in_service"] = False
    pp.create_impedance(net, 1, 2, 0.01, 0.02, 2.0, rtf_pu=0.011, xtf_pu=0.022)
    source = replayed(net)
    assert net.res_impedance.p_from_mw[0] > 2.5
    assert source.branch_rows["line", 1, ""] == -1


def test_a_line_between_two_voltage_levels_is_limited_at_the_lower_one():
    net = feeder()
    net.bus.loc[2, "vn_kv"], net.line["max_loading_percent"] = 10.0, 30.0
    add_unit(net, "sgen", 50.0)
    replayed(net)
    assert net.res_line.loading_percent[1] == pytest.approx(30)


@pytest.mark.parametrize("kind", ["l", "t", "b"])
def test_a_switchs_rated_current_is_a_limit(kind):
    net = feeder()
    element = {"l": lambda: add_line(net, 2, add_bus(net)), "t": lambda: add_trafo(net), "b": lambda: 2}[kind]()
    bus = add_bus(net) if kind == "b" else 3
    pp.create_switch(net, bus, element, kind, z_ohm=0.1 * (kind == "b"), in_ka=0.03)
    add_unit(net, "sgen", 1.0, bus=bus)
    replayed(net)
    assert net.res_switch.loading_percent[0] == pytest.approx(100)


def test_a_switch_is_not_closed_beyond_its_rated_current():
    net = feeder()
    pp.create_switch(net, 2, add_line(net, 0, 2), "l", closed=False, in_ka=0.01)
    assert ob.runopp(net, decide=[("switch", "closed")], n_jobs=1).upper_bound > 30.1
    assert not net.res_switch.closed[0]
    net.switch["in_ka"] = 0.1
    assert ob.runopp(net, decide=[("switch", "closed")], n_jobs=1).upper_bound < 30.1


def test_non_reciprocal_impedance_may_create_power():
    net = feeder()
    net.line.loc[1, "in_service"] = False
    pp.create_impedance(net, 1, 2, 0.02, 0.04, 5.0, rtf_pu=0.01, xtf_pu=0.02)
    replayed(net)
    assert net.res_impedance.pl_mw[0] < -1


@pytest.mark.parametrize("rated_kv", [(21.0, 10.5), (19.0, 10.5), (21.0, 9.5)])
def test_trafo_limit_is_on_its_loading_percent(rated_kv):
    net = feeder()
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.8, 1.2
    add_trafo(net, vn_hv_kv=rated_kv[0], vn_lv_kv=rated_kv[1], max_loading_percent=20.0)
    add_unit(net, "sgen", 50.0, bus=3)
    replayed(net)
    assert net.res_trafo.loading_percent[0] == pytest.approx(20.0, rel=1e-5)


def test_trafo_model_is_the_given_one_or_else_the_saved_one():
    net = feeder()
    add_trafo(net, leakage_resistance_ratio_hv=0.2, leakage_reactance_ratio_hv=0.3)
    t_model = replayed(net).case.branches
    pp.set_user_pf_options(net, trafo_model="pi")
    pi_model = replayed(net).case.branches
    assert pi_model.yff[-1] == pi_model.ytt[-1] != t_model.ytt[-1] != t_model.yff[-1]
    assert read_net(net, trafo_model="t").case.branches.yff[-1] == t_model.yff[-1]


@pytest.mark.parametrize(
    ("changer", "ratio"),
    [
        ({"tap_changer_type": "Ratio", "tap_step_percent": 1.0}, 1.02),
        ({"tap_changer_type": "Symmetrical", "tap_step_percent": 1.0, "tap_step_degree": 90.0}, 1 + 0.02j),
        ({"tap_changer_type": "Ideal", "tap_step_degree": 1.0}, np.exp(1j * np.radians(2))),
        ({"tap_changer_type": None, "tap_step_percent": 1.0}, 1.0),
        (
            {"tap_changer_type": "Ratio", "tap_step_percent": 1.0, "tap2_changer_type": "Ratio"}
            | {
                "tap2_step_percent": 0.5,
                "tap2_step_degree": 0.0,
                **{name.replace("tap", "tap2"): TAP[name] for name in TAP},
            },
            1.02 * 1.01,
        ),
    ],
)
def test_tap_changers(changer, ratio):
    net = feeder()
    add_trafo(net, **TAP, **changer)
    branches = replayed(net).case.branches
    assert branches.ratio[-1] * np.exp(1j * branches.shift[-1]) == pytest.approx(ratio)


@pytest.mark.parametrize("index", [None, pytest.param(["id_characteristic", "step"], marks=since("3.5"))])
def test_tap_table_with_its_steps_in_columns_or_in_the_index(index):
    net = feeder()
    add_trafo(net, **TAP, tap_changer_type="Tabular", tap_dependency_table=True, id_characteristic_table=0)
    rows = {"id_characteristic": 0, "step": [1, 2], "voltage_ratio": [1.02, 1.04], "angle_deg": 0.0}
    table = pd.DataFrame(rows | {"vk_percent": 7.0, "vkr_percent": 0.6})
    net["trafo_characteristic_table"] = table.set_index(index) if index else table
    assert replayed(net).case.branches.ratio[-1] == pytest.approx(1.04)
    assert ob.certify(net, decide={("trafo", "tap_pos"): {0: [1, 2]}}, n_jobs=1).status == "optimal"
    with pytest.raises(ob.InputError, match="has no step 3"):
        ob.certify(net, decide={("trafo", "tap_pos"): {0: [2, 3]}})


def test_150_degree_trafo_costs_the_same_as_without_angles():
    net = feeder()
    add_trafo(net, shift_degree=150.0, **TAP, tap_changer_type="Ideal", tap_step_degree=1.0)
    shifted = replayed(net)
    assert np.degrees(shifted.case.branches.shift[-1]) == pytest.approx(152)
    unshifted = replayed(net, calculate_voltage_angles=False)
    assert np.degrees(unshifted.case.branches.shift[-1]) == pytest.approx(2)
    assert solve(shifted).cost == pytest.approx(net.res_cost)


def test_line_temperature():
    net = feeder()
    net.line[["temperature_degree_celsius", "alpha"]] = 70.0, 0.004
    cold, hot = read_net(net), replayed(net, consider_line_temperature=True)
    assert (1 / hot.case.branches.yft).real == pytest.approx(1.2 * (1 / cold.case.branches.yft).real)


@pytest.mark.parametrize("sn_mva", [0.1, 1000.0])
def test_base_power_does_not_change_the_cost(sn_mva):
    net = feeder()
    add_unit(net, "sgen", 5.0)
    expected = solve(read_net(net)).cost
    net.sn_mva = sn_mva
    assert solve(read_net(net)).cost == pytest.approx(expected, rel=1e-4)


def test_angles_stay_within_half_a_turn_as_in_runpp():
    net = feeder()
    net.ext_grid["va_degree"] = -100.0
    add_trafo(net, shift_degree=150.0)
    solved(net)
    assert net.res_bus.va_degree[[0, 3]].tolist() == pytest.approx([-100, 108.3], abs=0.1)
    assert ob.check_solution(net).feasible
