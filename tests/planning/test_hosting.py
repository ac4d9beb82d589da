"""A hosting capacity is what bisection with pandapower's power flow finds."""

import copy
import math
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from pandapower.control.controller.DERController import DERController, QModelConstQ, QModelQVCurve

import pp_opfbounds as ob
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.planning.climbing import Climb, Grid
from pp_opfbounds.planning.hosting import Hosting
from pp_opfbounds.planning.new_plant import NewPlant
from pp_opfbounds.reports.planning import hosting_document
from tests.pandapower_nets.small_nets import assert_unchanged
from tests.planning.nets import add_plant, droop, excess, substation

CASES = {
    ("load", "p_mw"): pd.DataFrame({0: [2.0, 0.1]}, ["high", "low"]),
    ("ext_grid", "vm_pu"): pd.DataFrame({0: [1.0, 1.02]}, ["high", "low"]),
}


def fits(net, bus, p_mw, kind="sgen", power_factor=1.0, q_model=None, max_iter=100):
    net, drawn = copy.deepcopy(net), 0.0 if q_model else p_mw * math.tan(math.acos(power_factor))
    new = getattr(pp, f"create_{kind}")(
        net, bus, p_mw, drawn * (1 if kind == "load" else -1), sn_mva=p_mw / power_factor
    )
    if q_model:
        DERController(net, [new], kind, q_model=q_model)
    try:
        return excess(net, max_iter) < 1e-7
    except pp.LoadflowNotConverged:
        return False


def bisected(net, bus, **plant):
    ends = [0.0, 32.0]
    for _ in range(17):
        middle = sum(ends) / 2
        ends[not fits(net, bus, middle, **plant)] = middle
    return ends[0]


def with_droop(net):
    DERController(net, [pp.create_sgen(net, 2, 2.0, sn_mva=4.0)], q_model=droop())
    return net


def with_tap(net, controller=control.DiscreteTapControl, *band, **options):
    controller(net, 0, *band or (0.98, 1.035), **options)
    return net


@pytest.mark.parametrize("plant", [{}, {"power_factor": 0.9}, {"kind": "load", "power_factor": 0.95}], ids=str)
def test_it_agrees_with_bisection(plant):
    net = substation(vm_pu=1.02)
    table = ob.hosting_capacity(net, [1, 3], n_jobs=1, **plant)
    assert (table.status == "optimal").all()
    for bus, row in table.iterrows():
        assert row.p_mw == pytest.approx(bisected(net, bus, **plant), abs=1e-3)
        assert row.p_mw < row.p_mw_upper <= 1.001 * row.p_mw
    assert_unchanged(net, substation(vm_pu=1.02))


@pytest.mark.parametrize(
    ("make", "plant"),
    [
        (lambda: with_droop(substation(vm_pu=1.03)), {}),
        (lambda: substation(vm_pu=1.02), {"q_model": droop(), "power_factor": 0.95}),
        (lambda: with_tap(substation(-2)), {}),
        (lambda: with_tap(substation(4)), {}),
        (lambda: with_tap(substation(3), control.ContinuousTapControl, 1.02, tol=1e-6), {}),
    ],
)
def test_the_controllers_run(make, plant):
    (row,) = ob.hosting_capacity(net := make(), 3, n_jobs=1, **plant).itertuples()
    assert (row.status, row.element, row.limit) == ("optimal", "bus", "max_vm_pu")
    assert fits(net, 3, 0.9999 * row.p_mw, **plant)
    assert not fits(net, 3, row.p_mw_upper, **plant)


def test_taps_and_plants_that_move_together_end_where_pandapower_ends():
    (row,) = ob.hosting_capacity(net := with_tap(with_droop(substation(-5))), 3, n_jobs=1).itertuples()
    assert row.p_mw == pytest.approx(bisected(net, 3), abs=1e-3)
    assert not any(fits(net, 3, factor * row.p_mw_upper) for factor in (1.0, 1.2, 1.5))


@pytest.mark.parametrize("is_meshed", [False, True])
def test_a_constant_q_comes_too_late_to_keep_the_tap_in_place(is_meshed):
    net = with_tap(substation(vm_pu=1.035), control.DiscreteTapControl, 0.98, 1.03)
    net.trafo["tap_min"], net.trafo["tap_max"] = 0, 1
    pp.create_line(net, 1, 3, 90, "94-AL1/15-ST1A 20.0", max_loading_percent=100, in_service=is_meshed)
    plant = {"q_model": QModelConstQ(-0.3), "power_factor": 0.95}
    (row,) = ob.hosting_capacity(net, 3, n_jobs=1, **plant).itertuples()
    assert row.status == "optimal"
    assert [fits(net, 3, size, **plant) for size in (0.9999 * row.p_mw, row.p_mw_upper)] == [True, False]


def test_a_slow_controller_is_at_rest_as_soon_as_pandapower_says_so():
    net = with_tap(substation())
    DERController(net, [pp.create_sgen(net, 1, 1.0, sn_mva=10.0)], q_model=QModelConstQ(-0.3), damping_coef=3)
    assert fits(net, 3, 0.9999 * ob.hosting_capacity(net, 3, n_jobs=1).p_mw[3])


def test_a_plant_with_a_steep_curve_grows_only_while_its_controller_converges():
    net, steep = substation(vm_pu=1.02), QModelQVCurve({"vm_points_pu": [1.03, 1.035], "q_points_pu": [0, -0.4]})
    (row,) = ob.hosting_capacity(net, 3, q_model=steep, n_jobs=1).itertuples()
    assert (row.status, row.limit) == ("bounded", "no power flow")
    assert fits(net, 3, row.p_mw, q_model=steep, max_iter=30)
    with pytest.raises(pp.ControllerNotConverged):
        fits(net, 3, 1.02 * row.p_mw, q_model=steep, max_iter=30)


def test_a_power_flow_that_fails_beside_a_tap_controller_ends_the_growth():
    net = with_tap(substation())
    net.bus["min_vm_pu"] = net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = np.nan
    grid = Grid.of(read(net))
    size, beyond = Climb(grid, NewPlant(-1.0), 3).up_to()
    assert beyond.point is None
    assert 0 < size < beyond.size < 1.001 * size


def test_it_fits_in_each_scenario_with_the_units_at_their_set_points():
    net = substation()
    add_plant(net)
    net.sgen["p_mw"], net.load["p_mw"] = 0.5, 99.0
    table = ob.hosting_capacity(net, scenarios=CASES, n_jobs=1)
    assert table.loc[3, ["element", "index", "limit", "scenario"]].tolist() == ["bus", 3, "max_vm_pu", "low"]
    assert table.p_mw[0] == math.inf
    net.load["p_mw"], net.ext_grid["vm_pu"] = 0.1, 1.02
    assert table.p_mw[3] == pytest.approx(bisected(net, 3), abs=1e-3)
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(ob.hosting_capacity(net, scenarios=CASES, executor=executor), table)


def test_it_takes_the_best_setting():
    net, taps = substation(), [-1, 0, 1, 2]
    table = ob.hosting_capacity(net, [0, 3], decide={("trafo", "tap_pos"): {0: taps}}, n_jobs=1)
    assert table.p_mw[3] == pytest.approx(bisected(substation(2), 3), abs=1e-3)
    assert table.loc[3, ["status", "limit"]].tolist() == ["optimal", "max_vm_pu"]
    assert table.p_mw[0] == math.inf


@pytest.mark.parametrize("plant", [{}, {"q_model": droop(), "power_factor": 0.95}], ids=["tap", "Q(U)"])
def test_the_controllers_run_in_the_best_setting(plant):
    net = substation(vm_pu=1.03)
    net.trafo["tap_min"], net.trafo["tap_max"] = 0, 1
    pp.create_shunt(net, 1, 2.0 if plant else -2.0, step=0, max_step=1)  # a capacitor drives the tap up
    net = net if plant else with_tap(net)
    (row,) = ob.hosting_capacity(net, 3, decide=[("shunt", "step")], time_limit=600, **plant).itertuples()
    assert (row.status, row.element, row.index, row.limit) == ("optimal", "bus", 3, "max_vm_pu")
    assert not fits(net, 3, row.p_mw, **plant)
    net.shunt["step"] = 1
    assert [fits(net, 3, size, **plant) for size in (0.9999 * row.p_mw, row.p_mw_upper)] == [True, False]


def test_a_slack_at_the_bus_in_one_scenario_leaves_the_limit_of_the_other():
    net = substation()
    pp.create_ext_grid(net, 3, in_service=False)
    feeds = {("ext_grid", "in_service"): pd.DataFrame({0: [False, True], 1: [True, False]})}
    table = ob.hosting_capacity(net, 3, scenarios=feeds, decide={("trafo", "tap_pos"): {0: [0, 1]}}, n_jobs=1)
    assert table.loc[3, ["status", "scenario"]].tolist() == ["optimal", 1]
    assert [fits(substation(1), 3, size) for size in (0.9999 * table.p_mw[3], 1.0001 * table.p_mw_upper[3])] == [
        True,
        False,
    ]
    assert re.search("fit in 2 scenarios.* chosen anew .*: trafo tap_pos", hosting_document(table, net).question)


def test_no_scenario_dispatches_a_unit():
    net = substation()
    add_plant(net, min_q_mvar=-1, max_q_mvar=1)
    dispatch = dict.fromkeys([("sgen", "controllable"), ("poly_cost", "cp1_eur_per_mw")], CASES["load", "p_mw"] > 0)
    tables = (ob.hosting_capacity(net, 3, scenarios=each, n_jobs=1) for each in (CASES, CASES | dispatch))
    pd.testing.assert_frame_equal(*tables)
    pp.create_dcline(net, 1, 3, 1.0, 1.0, 0.0, 1.0, 1.02, max_p_mw=5, in_service=False)
    with pytest.raises(ob.InputError, match=r"dcline 0.*set points"):
        ob.hosting_capacity(net, 2, scenarios={("dcline", "in_service"): pd.DataFrame({0: [True]})})


def test_a_mask_counts_by_its_labels():
    net = substation()
    assert ob.hosting_capacity(net, (net.bus.vn_kv > 50)[::-1]).index.tolist() == [0]


def test_notes_name_missing_limits_and_a_load_that_runpp_would_mix_with_the_plant():
    net = substation()
    net.load["const_z_p_percent"] = 50.0
    assert ob.hosting_capacity(net, 3).attrs["notes"] == []
    net.bus["min_vm_pu"] = net.bus["max_vm_pu"] = np.nan
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = np.nan
    notes = " ".join(ob.hosting_capacity(net, 2, time_limit=0).attrs["notes"])
    assert re.search("no voltage limits .* no loading limits .* At the bus of load 0, runpp", notes)


def test_the_report_keeps_the_slack_apart_and_finds_the_buses_in_a_column():
    table = ob.hosting_capacity(substation(), [3, 0, 1], n_jobs=1)
    answer = " ".join(hosting_document(table.reset_index(), None).answer)
    assert re.match("2 of the buses .* least fits at bus 3, and the most at bus 1.* limits the size at bus 0", answer)
    assert "inf" not in answer


def test_a_grid_that_breaks_a_limit_is_reported_once():
    net = substation()
    net.bus.loc[1, "max_vm_pu"] = 1.01
    with pytest.warns(UserWarning, match="max_vm_pu of bus 1 in scenario '?low") as caught:
        table = ob.hosting_capacity(net, scenarios=CASES, n_jobs=1)
    assert len(caught) == 1
    assert (table.status == "infeasible").all()
    assert table.p_mw.isna().all()


def test_controllers_that_are_too_slow_prove_nothing():
    net = with_droop(substation(vm_pu=1.04))
    net.controller.object[0].damping_coef = 8
    assert fits(net, 3, 0.1)
    with pytest.warns(UserWarning, match="no power flow .* 30 steps was found"):
        table = ob.hosting_capacity(net, 3, n_jobs=1)
    assert table.loc[3, ["status", "p_mw_upper", "limit"]].tolist() == ["undecided", math.inf, "no power flow"]
    assert re.match("There is no answer: .* no power flow was found", *hosting_document(table, None).answer)


def test_a_grid_without_a_power_flow_is_infeasible_once_that_is_proved():
    net = substation()
    net.load["p_mw"] = 500.0
    with pytest.warns(UserWarning, match="no solution within its limits"):
        assert ob.hosting_capacity(net, 3, n_jobs=1).status[3] == "infeasible"


def test_a_tap_that_breaks_a_limit_in_each_setting_is_reported():
    net = with_tap(substation(-3), control.DiscreteTapControl, 1.06, 1.08)
    pp.create_shunt(net, 1, 0.1, step=0, max_step=1)
    with pytest.warns(UserWarning, match="no solution within its limits at which its controllers come to rest"):
        assert ob.hosting_capacity(net, 3, decide=[("shunt", "step")], time_limit=600).status[3] == "infeasible"


def test_a_plant_that_a_setting_needs_grows_until_a_limit_stops_it():
    net = with_tap(substation(), control.DiscreteTapControl, 0.9, 1.1)
    pp.create_shunt(net, 3, 0.0, 12.0, step=0, max_step=1)
    (row,) = ob.hosting_capacity(net, 3, decide=[("shunt", "step")], time_limit=600).itertuples()
    assert row.status == "optimal"
    net.shunt["step"] = 1
    assert [fits(net, 3, size) for size in (1e-3, 0.9999 * row.p_mw, 1.0001 * row.p_mw)] == [False, True, False]


def test_a_bus_without_supply_takes_nothing():
    net = substation()
    net.line.loc[1, "in_service"] = False
    assert ob.hosting_capacity(net, [3]).loc[3, ["p_mw", "p_mw_upper", "limit"]].tolist() == [0, 0, "no supply"]


def test_ctrl_c_keeps_the_finished_buses(monkeypatch):
    capacity = Hosting.capacity

    def interrupted_at_bus_2(self, rows, budget):
        if rows == (2,):
            budget.interrupt()
        return capacity(self, rows, budget)

    monkeypatch.setattr(Hosting, "capacity", interrupted_at_bus_2)
    assert ob.hosting_capacity(substation(), [1, 2, 3], n_jobs=1).status.tolist() == ["optimal", *["undecided"] * 2]


@pytest.mark.parametrize("wrong", [{"kind": "gen"}, {"power_factor": 0}, {"q_model": 0.3}, {"buses": [7]}], ids=str)
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(ob.InputError, match=next(iter(wrong))[:3]):
        ob.hosting_capacity(substation(), **wrong)


def test_the_map_has_a_mark_for_each_finite_capacity():
    table = ob.hosting_capacity(net := substation(), n_jobs=1)
    marks = [each.get_array() for each in ob.plot_hosting_capacity(net, table).collections[1:]]
    assert sorted(np.concatenate(marks)) == sorted(table.p_mw[1:])


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        ({}, "new plant .* no reactive power"),
        ({"kind": "load", "power_factor": 0.9}, "new load .* power factor of 0.9"),
        ({"q_model": droop()}, "new plant .* follows a QModelQVCurve"),
    ],
)
def test_the_report_says_what_is_connected(plant, words):
    table = ob.hosting_capacity(substation(), [3], n_jobs=1, **plant)
    assert table.attrs["kind"] == plant.get("kind", "sgen")
    assert re.search(words, hosting_document(table, None).question)
