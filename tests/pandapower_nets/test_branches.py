import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_opfbounds.ac.check import branch_flows
from pp_opfbounds.adapters.pandapower import read_net
from tests.pandapower_nets.small_nets import (
    BASE,
    add_line,
    add_trafo,
    add_trafo3w,
    add_unit,
    assert_note,
    feeder,
    like_runopp,
    runopp,
    solve,
)

TAP = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 2, "tap_min": -3, "tap_max": 3}


def rating(source, *key):
    return source.case.branches.rating[source.branch_rows[key]] * BASE


def test_ratings():
    net = feeder()
    line = add_line(net, 0, 1, max_loading_percent=80.0, df=0.9, parallel=2)
    add_trafo(net, max_loading_percent=70.0, df=0.9, parallel=2)
    add_trafo3w(net, max_loading_percent=60.0)
    source = like_runopp(net)
    assert rating(source, "line", line, "") == pytest.approx(0.8 * 0.4 * 0.9 * 2 * np.sqrt(3) * 20)
    assert rating(source, "trafo", 0, "") == pytest.approx(0.7 * 4 * 0.9 * 2)
    assert [rating(source, "trafo3w", 0, side) for side in ("hv", "mv", "lv")] == pytest.approx([3.6, 2.4, 1.2])


@pytest.mark.parametrize("limit", [None, np.nan, 0.0, 1e12])
def test_no_rating(limit):
    net = feeder()
    if limit is not None:
        net.line["max_loading_percent"] = limit
    source = like_runopp(net)
    assert np.isinf(source.case.branches.rating).all()
    assert any("line 0 and 1 is 0" in note for note in source.notes) == (limit == 0)


def test_rating_limits_current_unless_apparent_power_is_asked_for():
    net = feeder()
    net.ext_grid["vm_pu"] = 1.08
    net.line["max_loading_percent"] = [15.0, np.nan]
    add_unit(net, "sgen", 50.0)
    source = like_runopp(net)
    limit = source.case.branches.rating[0]
    assert abs(np.array(branch_flows(source.case, solve(source).point))[:, 0]).max() > 1.07 * limit
    apparent = read_net(net, "apparent")
    flows = np.array(branch_flows(apparent.case, solve(apparent).point))
    assert abs(flows[:, 0]).max() == pytest.approx(limit, rel=1e-5)
    assert np.isnan(apparent.runopp_cost)
    assert_note(apparent, "apparent power")


def test_impedance_is_limited_by_its_base():
    net = feeder()
    net.line.loc[1, "in_service"] = False
    pp.create_impedance(net, 1, 2, 0.01, 0.02, 2.0, rtf_pu=0.011, xtf_pu=0.022)
    add_unit(net, "sgen", 50.0)
    source = like_runopp(net)
    assert rating(source, "impedance", 0, "") == 2
    assert net.res_impedance.i_to_ka[0] < net.res_impedance.i_from_ka[0] == pytest.approx(2 / 20 / 3**0.5, 1e-4)
    assert source.branch_rows["line", 1, ""] == -1
    assert_note(source, "sn_mva of impedance 0")


def test_non_reciprocal_impedance_may_create_power():
    net = feeder()
    net.line.loc[1, "in_service"] = False
    pp.create_impedance(net, 1, 2, 0.02, 0.04, 5.0, rtf_pu=0.01, xtf_pu=0.02)
    like_runopp(net)
    assert net.res_impedance.pl_mw[0] < -1


def test_trafo_limit_uses_the_voltages_of_the_buses():
    net = feeder()
    add_trafo(net, vn_hv_kv=21.0, vn_lv_kv=10.5, max_loading_percent=20.0)
    add_unit(net, "sgen", 50.0, bus=3)
    source = like_runopp(net)
    assert net.res_trafo.loading_percent[0] == pytest.approx(21.0, rel=1e-3)
    assert_note(source, "current of trafo 0")


def test_trafo_is_always_a_t_model_with_its_own_leakage_ratios():
    net = feeder()
    add_trafo(net, leakage_resistance_ratio_hv=0.2, leakage_reactance_ratio_hv=0.3)
    plain = read_net(net).case.branches
    pp.set_user_pf_options(net, trafo_model="pi")
    source = like_runopp(net)
    assert source.case.branches.yff[-1] == plain.yff[-1] != plain.ytt[-1]
    assert_note(source, "T model")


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
    branches = like_runopp(net).case.branches
    assert branches.ratio[-1] * np.exp(1j * branches.shift[-1]) == pytest.approx(ratio)


def test_tap_table():
    net = feeder()
    add_trafo(net, **TAP, tap_changer_type="Tabular", tap_dependency_table=True, id_characteristic_table=0)
    row = {"id_characteristic": 0, "step": 2, "voltage_ratio": 1.04, "angle_deg": 0.0}
    net["trafo_characteristic_table"] = pd.DataFrame([row | {"vk_percent": 7.0, "vkr_percent": 0.6}])
    assert like_runopp(net).case.branches.ratio[-1] == pytest.approx(1.04)


def test_150_degree_trafo_defeats_runopp_but_costs_the_same_as_without_angles():
    net = feeder()
    add_trafo(net, shift_degree=150.0, **TAP, tap_changer_type="Ideal", tap_step_degree=1.0)
    with pytest.raises(pp.OPFNotConverged):
        runopp(net)
    shifted = read_net(net)
    assert np.degrees(shifted.case.branches.shift[-1]) == pytest.approx(152)
    unshifted = like_runopp(net, calculate_voltage_angles=False)
    assert np.degrees(unshifted.case.branches.shift[-1]) == pytest.approx(2)
    assert solve(shifted).cost == pytest.approx(net.res_cost)


def test_line_temperature():
    net = feeder()
    net.line[["temperature_degree_celsius", "alpha"]] = 70.0, 0.004
    cold, hot = read_net(net), like_runopp(net, consider_line_temperature=True)
    assert (1 / hot.case.branches.yft).real == pytest.approx(1.2 * (1 / cold.case.branches.yft).real)


@pytest.mark.parametrize("sn_mva", [0.1, 1000.0])
def test_base_power_does_not_change_the_cost(sn_mva):
    net = feeder()
    add_unit(net, "sgen", 5.0)
    expected = solve(read_net(net)).cost
    net.sn_mva = sn_mva
    assert solve(read_net(net)).cost == pytest.approx(expected, rel=1e-4)
