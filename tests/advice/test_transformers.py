"""Taps and phase shifts as causes. Each piece of advice is followed as it is worded."""

import copy
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.adapters.matpower.columns import Branch
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.diagnosis.shifts import shift_mismatch
from tests.advice.examples import certify, cut_off_bus, note_with, promised_cost, words
from tests.pandapower_nets.small_nets import (
    add_bus,
    add_line,
    add_trafo,
    add_trafo3w,
    assert_unchanged,
    feeder,
    solve,
)

TAPS = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_step_percent": 1.5}
TAPS |= {"tap_changer_type": "Ratio"}


def tapped(add, *positions, **more):
    net = feeder()
    for position in positions:
        add(net, tap_pos=position, **TAPS | more)
    net.bus.loc[3:, ["min_vm_pu", "max_vm_pu"]] = 0.97, 1.03
    return net


def in_parallel(net):
    net.trafo["lv_bus"] = net.load.loc[1:, "bus"] = 3
    net.trafo["max_loading_percent"] = 60.0
    net.bus = net.bus.loc[:3]
    return net


def in_series():
    """The lower transformer has no tap, so the cure lies a level above the voltage that is too low."""
    net = tapped(add_trafo, 2)
    net.bus.loc[3, ["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    pp.create_transformer_from_parameters(net, 3, add_bus(net, 0.4, min_vm_pu=1.0), 1.0, 10.0, 0.4, 1.0, 6.0, 0, 0)
    return net


def second_tap():
    net = tapped(add_trafo, np.nan, tap_side=None)
    for name, value in (TAPS | {"tap_pos": 6, "tap_step_degree": 0.0}).items():
        net.trafo[name.replace("tap", "tap2")] = value
    return net


def with_open_end():
    """The open end has voltage limits that no cell states."""
    net = tapped(add_trafo, 9)
    pp.create_switch(net, 2, add_line(net, 3, 2), "l", closed=False)
    return net


def without_type(position):
    net = tapped(add_trafo, position)
    net.trafo["tap_changer_type"], net.bus.loc[3, "min_vm_pu"] = None, 1.0
    return net


TAP_FAULTS = {
    "low, with an open line": (with_open_end, 1),
    "high, on the LV side": (lambda: tapped(add_trafo, 7, tap_side="lv"), 1),
    "trafo3w": (lambda: tapped(add_trafo3w, -8, tap_side="mv"), 1),
    "opposite ways, and one that is right": (lambda: tapped(add_trafo, 7, 0, -7), 2),
    "parallel": (lambda: in_parallel(tapped(add_trafo, 6, 6)), 2),
    "parallel and unequal": (lambda: in_parallel(tapped(add_trafo, 0, 8)), 1),
    "upstream": (in_series, 1),
    "second tap": (second_tap, 1),
    "no type": (lambda: without_type(0), 1),
    "no type, but the right position": (lambda: without_type(-2), 1),
}


@pytest.mark.parametrize(("make", "count"), TAP_FAULTS.values(), ids=TAP_FAULTS)
def test_the_taps_that_are_named_cure_the_net(make, count):
    net = make()
    certificate = certify(net)
    assert certificate.upper_bound == np.inf
    assert_unchanged(net, make(), skip="res_")
    note, moved = note_with(certificate, "Another tap position"), 0
    for names, cells in re.findall(r"on (trafo[^;]*?), set ([^;]*?)(?:;|\. )", note):
        for element, index in re.findall(r"(trafo\w*) (\d+)", names):
            moved += 1
            for column, word, number in re.findall(r'(\w+) to (?:"(\w+)"|(-?\d+))', cells):
                net[element].loc[int(index), column] = word or int(number)
    assert moved == count
    assert solve(read(net)).cost == pytest.approx(promised_cost(note), rel=1e-5)


def test_no_tap_is_named_beyond_its_range_or_for_a_lack_of_power():
    short_range, short_of_power = tapped(add_trafo, 7, tap_min=5), tapped(add_trafo, 1)
    short_of_power.ext_grid["max_p_mw"] = 1.0
    for net in (short_range, short_of_power):
        certificate = certify(net)
        assert certificate.status == "infeasible"
        assert "tap" not in words(certificate)


@pytest.mark.parametrize(
    ("add", "cells", "cause"),
    [
        (add_trafo, {}, None),
        (add_trafo, {"tap_changer_type": "Ideal", "tap_step_percent": np.nan, "tap_step_degree": 1.0}, None),
        (add_trafo, {"tap_changer_type": None}, "tap_changer_type"),
        (add_trafo, {"tap_changer_type": "ratio"}, "tap_changer_type"),
        (add_trafo, {"tap_side": None}, "tap_side"),
        (add_trafo, {"tap_neutral": np.nan}, "tap_neutral"),
        (add_trafo, {"tap_step_percent": np.nan}, "tap_step_percent"),
        (add_trafo3w, {}, None),
        (add_trafo3w, {"tap_changer_type": None}, "tap_changer_type"),
        (add_trafo3w, {"tap_at_star_point": True, "tap_step_degree": 0.0}, None),
        (add_trafo3w, {"tap_at_star_point": True, "tap_step_degree": np.nan}, "tap_step_degree"),
    ],
)
def test_a_tap_position_is_called_ignored_exactly_where_it_has_no_effect(add, cells, cause):
    net = tapped(add, 2)
    table = net.trafo if add is add_trafo else net.trafo3w
    table[list(cells)] = list(cells.values()) or np.empty((1, 0))
    moved = read(net)
    table["tap_pos"] = 0
    neutral = read(net)
    assert np.allclose(moved.case.branches.yft, neutral.case.branches.yft) == bool(cause)
    assert [cause in note for note in moved.notes if "ignores tap_pos" in note] == [True] * bool(cause)
    assert not any("tap" in note for note in neutral.notes)


def test_a_study_says_why_its_tap_positions_have_no_effect():
    net = tapped(add_trafo, 0)
    net.trafo["tap_changer_type"] = None
    with pytest.warns(UserWarning, match="no effect.*tap_changer_type"):
        ob.certify_scenarios(net, {("trafo", "tap_pos"): pd.DataFrame({0: [2.0]})}, n_jobs=1)


def shifted(*shifts):
    net = feeder()
    for shift in shifts:
        add_trafo(net, shift_degree=shift)
    return in_parallel(net)


def ring_through_trafo3w():
    net = feeder()
    add_trafo3w(net, shift_mv_degree=0.0, shift_lv_degree=150.0, max_loading_percent=100.0)
    add_trafo(net, shift_degree=150.0, max_loading_percent=100.0)
    add_line(net, 3, 5)
    return net


def two_steps_beside_one():
    net = shifted(150.0)
    low = add_bus(net, 6.0)
    for high, kv, shift in ((3, 10.0, 150.0), (2, 20.0, 0.0)):
        pp.create_transformer_from_parameters(net, high, low, 4.0, kv, 6.0, 0.5, 6.0, 0, 0, shift)
    return net


SHIFT_FAULTS = {
    "30": (lambda: shifted(30.0, 0.0), ["trafo 1"]),
    "small": (lambda: shifted(8.0, 0.0), ["trafo 0"]),
    "the odd one out": (lambda: shifted(150.0, 0.0, 0.0), ["trafo 0"]),
    "two slips": (lambda: shifted(150.0, 150.0, 0.0, 330.0), ["trafo 2", "trafo 3"]),
    "trafo3w": (ring_through_trafo3w, ["trafo3w 0"]),
    "three levels": (two_steps_beside_one, ["trafo 2"]),
}


@pytest.mark.parametrize(("make", "culprits"), SHIFT_FAULTS.values(), ids=SHIFT_FAULTS)
def test_the_shifts_that_are_named_cure_the_net(make, culprits):
    net = make()
    certificate = certify(net)
    note = note_with(certificate, "round the loop through")
    assert note == certificate.notes[0]
    assert "Next Correct the phase shifts" in words(certificate)
    edits = re.findall(r"(shift_\w+) of (\w+) (\d+) from \S+ to (-?\d+)", note)
    assert sorted(f"{element} {index}" for _, element, index, _ in edits) == culprits
    for column, element, index, value in edits:
        net[element].loc[int(index), column] = float(value)
    assert solve(read(net)).cost == pytest.approx(promised_cost(note), rel=1e-5)


def test_a_matpower_shift_is_named_by_its_row():
    case = cut_off_bus()
    case["branch"] = case["branch"][[1, 0, 0]]
    case["branch"][:, Branch.RATE_A], case["branch"][2, Branch.SHIFT] = 50, 30
    note = note_with(certify(case), "SHIFT of branch row 3", "from 30 to 0")
    case["branch"][2, Branch.SHIFT] = 0
    assert certify(case).upper_bound == pytest.approx(promised_cost(note), rel=1e-5)


def test_shifts_that_cancel_or_close_no_loop_are_no_mismatch():
    opened = shifted(150.0, 0.0)
    whole = copy.deepcopy(opened)
    pp.create_switch(opened, 3, 1, "t", closed=False)
    sources = read(shifted(330.0, -30.0)), read(opened), read(whole, calculate_voltage_angles=False)
    assert [shift_mismatch(source) for source in sources] == [None] * 3


def test_a_solved_net_hears_of_a_wrong_vector_group_but_not_of_a_phase_shifter():
    wrong = shifted(30.0, 0.0)
    wrong.trafo["max_loading_percent"], wrong.bus["min_vm_pu"] = np.nan, 0.8
    note_with(ob.runopp(wrong, relaxation="soc"), "trafo 0 and trafo 1", "30 degrees", "circulates")
    assert certify(shifted(1.0, 0.0)).notes == []


def test_a_scenario_names_the_loop_that_it_closes():
    net = shifted(30.0, 0.0)
    net.trafo.loc[1, "in_service"] = False
    rows = ob.certify_scenarios(net, {("trafo", "in_service"): pd.DataFrame({1: [True]})}, n_jobs=1)
    assert "loop through trafo 0 and trafo 1" in rows["reason"][0]
