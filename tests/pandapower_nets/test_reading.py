import copy
import logging
import warnings

import numpy as np
import pandapower as pp
import pytest

from pp_opfbounds import certify
from pp_opfbounds.adapters.pandapower import read_net
from pp_opfbounds.adapters.pandapower.files import load_json
from pp_opfbounds.errors import InputError
from tests.pandapower_nets.random_nets import net_of_all_elements
from tests.pandapower_nets.small_nets import (
    add_unit,
    assert_unchanged,
    feeder,
)


@pytest.fixture(scope="module")
def everything():
    return net_of_all_elements(0)


@pytest.fixture
def net(everything):
    return copy.deepcopy(everything)


def test_reading_is_silent_and_leaves_the_net_alone(net, caplog, capsys):
    net.shunt["vn_kv"] = np.nan
    net.gen["controllable"] = None
    net.gen["vm_pu"] = 1.5
    before = copy.deepcopy(net)
    with caplog.at_level(logging.DEBUG), warnings.catch_warnings(action="error"):
        source = read_net(net)
        source.demands()
        logging.getLogger("pandapower").warning("heard again")
    assert source.net is net
    assert_unchanged(net, before)
    assert caplog.messages == ["heard again"]
    assert capsys.readouterr() == ("", "")


def test_source_is_a_snapshot():
    net = feeder()
    source = read_net(net)
    net.load.loc[0, "p_mw"] = 9.0
    pp.create_sgen(net, 1, 1.0)
    assert source.demands()["value"].tolist() == [3.0, 0.5]


@pytest.mark.parametrize(
    ("element", "label", "cells", "message"),
    [
        ("line", 2, {"r_ohm_per_km": np.nan}, "line 2: r_ohm_per_km is NaN"),
        ("line", 2, {"r_ohm_per_km": 0.0, "x_ohm_per_km": 0.0}, "line 2: the impedance is zero"),
        ("line", 2, {"length_km": 0.0}, "line 2: length_km must be positive"),
        ("line", 2, {"to_bus": 999}, "line 2: its to_bus is not in the bus table"),
        ("line", 2, {"max_loading_percent": -1.0}, "line 2: max_loading_percent is negative"),
        ("trafo", 1, {"vk_percent": 0.0}, "trafo 1: the impedance is zero"),
        ("trafo", 1, {"vkr_percent": 50.0}, "trafo 1: vkr_percent is above vk_percent"),
        ("trafo", 1, {"tap_pos": -100, "tap_side": "hv"}, "trafo 1: the parameters give"),
        ("trafo3w", 4, {"vk_mv_percent": np.nan}, "trafo3w 4: vk_mv_percent is NaN"),
        ("impedance", 7, {"rtf_pu": 0.0, "xtf_pu": 0.0}, "impedance 7: the impedance is zero"),
        ("impedance", 7, {"bf_pu": np.nan}, "impedance 7: the parameters give"),
        ("xward", 2, {"r_ohm": 0.0, "x_ohm": 0.0}, "xward 2: the impedance is zero"),
        ("load", 20, {"p_mw": np.inf}, "load 20: p_mw is NaN, infinite"),
        ("load", 20, {"bus": 998}, "load 20: its bus is not in the bus table"),
        ("shunt", 0, {"vn_kv": 0.0}, "shunt 0: vn_kv must be positive"),
        ("bus", 3, {"vn_kv": np.nan}, "bus 3: vn_kv is NaN"),
        ("bus", 3, {"min_vm_pu": 1.2}, "bus 3: min_vm_pu is above max_vm_pu"),
        ("bus", 8, {"max_vm_pu": np.inf}, "max_vm_pu of bus 8 .* must be finite"),
        ("gen", 1, {"min_p_mw": 300.0}, "gen 1: min_p_mw is above max_p_mw"),
        ("gen", 1, {"min_vm_pu": 1.09}, r"min_vm_pu of gen 1 \(1.09\) is above max_vm_pu of bus"),
        ("gen", 2, {"vm_pu": np.nan}, "gen 2: vm_pu is NaN"),
        ("dcline", 5, {"min_q_to_mvar": 99.0}, "dcline 5: min_q_to_mvar is above max_q_to_mvar"),
        ("switch", 0, {"element": 997}, "switch 0: its element is not in the bus table"),
        ("switch", 2, {"element": 997}, "switch 2: its element is not in the line table"),
        ("poly_cost", 1, {"cp1_eur_per_mw": np.nan}, "poly_cost 1: cp1_eur_per_mw is NaN"),
        ("poly_cost", 2, {"et": "line"}, "poly_cost 2: et is 'line', but must be one of"),
        ("poly_cost", 2, {"element": 0}, "poly_cost 2: gen 0 already has a cost, in poly_cost 1"),
        ("ext_grid", slice(None), {"in_service": False}, "no slack"),
    ],
)
def test_unsound_cell_is_named(net, element, label, cells, message):
    for column, value in cells.items():
        net[element].loc[label, column] = value
    with pytest.raises(InputError, match=message):
        read_net(net)


@pytest.mark.parametrize(
    ("element", "column"),
    [
        ("poly_cost", "et"),
        ("switch", "element"),
        ("ext_grid", "bus"),
        ("line", "df"),
        ("bus", "in_service"),
        ("gen", "slack"),
        ("dcline", "to_bus"),
    ],
)
def test_missing_column_is_named(net, element, column):
    del net[element][column]
    with pytest.raises(
        InputError, match=f"{element} table has no column {column}|column {column} in its {element} table"
    ):
        read_net(net)


@pytest.mark.parametrize("name", ["load", "svc", "sn_mva"])
def test_missing_table_is_named(net, name):
    del net[name]
    with pytest.raises(InputError, match=f"lacks net.{name}"):
        read_net(net)


def test_piecewise_cost_without_points_is_named():
    net = feeder()
    pp.create_pwl_cost(net, add_unit(net, "sgen"), "sgen", [[0, 1, 1]])
    del net.pwl_cost["points"]
    with pytest.raises(InputError, match="column points in its pwl_cost table"):
        read_net(net)


def test_one_long_cost_takes_room_for_its_own_segments_only(monkeypatch):
    net = feeder()
    pp.create_sgens(net, [1] * 2000, 0.0, controllable=True, min_p_mw=0, max_p_mw=1, min_q_mvar=0, max_q_mvar=0)
    pp.create_pwl_cost(net, 0, "sgen", [[step, step + 1, step] for step in range(10_000)])
    assert read_net(net).case.costs.segment_slope.shape == (10_000,)
    monkeypatch.setattr("pp_opfbounds.adapters.pandapower.costs.MAX_SEGMENTS", 9_999)
    with pytest.raises(InputError, match=r"pwl_cost .* limit of 9,999 segments"):
        read_net(net)


def test_huge_voltage_limit_is_named(net):
    net.bus.loc[8, "max_vm_pu"] = 1e200
    with pytest.raises(InputError, match=r"bus 8: max_vm_pu = 1e\+200 is too large"):
        certify(net, "soc", n_jobs=1)


def test_text_for_a_number_is_named(net):
    net.load["p_mw"] = net.load["p_mw"].astype(object)
    net.load.loc[20, "p_mw"] = "1,5"
    with pytest.raises(InputError, match="load 20: p_mw is not a number"):
        read_net(net)


def test_repeated_index_is_named(net):
    net.gen.index = [0, 1, 1]
    with pytest.raises(InputError, match="gen 1: the index occurs more than once"):
        read_net(net)


def test_empty_net_has_no_slack():
    with pytest.raises(InputError, match="no slack"):
        read_net(pp.create_empty_network())


@pytest.mark.parametrize("points", [[], [[0, 1, 1], [2, 3, 1]], [[0, 0, 1]], [[0, 1]], [[0, 1, np.nan]]])
def test_unsound_piecewise_cost_is_named(points):
    net = feeder()
    pp.create_pwl_cost(net, add_unit(net, "sgen"), "sgen", [[0, 1, 1]], index=3)
    net.pwl_cost.at[3, "points"] = points
    with pytest.raises(InputError, match="pwl_cost 3: points"):
        read_net(net)


def test_polynomial_and_piecewise_cost_on_one_element_are_duplicates():
    net = feeder()
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 1, 1]], check=False)
    with pytest.raises(InputError, match="pwl_cost 0: ext_grid 0 already has a cost, in poly_cost 0"):
        read_net(net)


@pytest.mark.parametrize(
    "option",
    [
        {"flow_limit": "S"},
        {"delta": -1},
        {"trafo3w_losses": "x"},
        {"init": "pf"},
        {"costs": "as_written"},
        {"consider_line_temperature": True},
    ],
)
def test_unusable_option_is_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        certify(feeder(), **option)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_json_as_windows_saves_it(tmp_path, encoding):
    net, path = feeder(), tmp_path / "NET.JSON"
    net.name = "PLACE"
    path.write_text(pp.to_json(net).replace("PLACE", "Süd"), encoding=encoding, newline="\r\n")
    loaded = load_json(path)
    assert loaded.name == "Süd"
    assert read_net(loaded).fingerprint == read_net(net).fingerprint


@pytest.mark.parametrize("text", ["", "{", "[1, 2]", '{"a": 1}', '{"bus": 3}', "null", "mpc.bus = [];"])
def test_json_that_is_no_net(tmp_path, text):
    path = tmp_path / "net.json"
    path.write_text(text)
    with pytest.raises(InputError, match=r"net\.json"):
        load_json(path)


def test_a_flag_may_be_pandapowers_auto_but_not_none():
    net = feeder()
    shifts = (read_net(net, calculate_voltage_angles=flag).case.branches.shift.tolist() for flag in ("auto", True))
    assert next(shifts) == next(shifts)
    with pytest.raises(InputError, match="calculate_voltage_angles is None"):
        read_net(net, calculate_voltage_angles=None)
