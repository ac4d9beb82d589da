import numpy as np
import pandapower as pp
import pytest

from pp_opfbounds.adapters.pandapower import read_net
from pp_opfbounds.problem.case import LimitKind
from tests.pandapower_nets.small_nets import (
    WIDE,
    add_bus,
    add_line,
    add_trafo,
    add_trafo3w,
    add_unit,
    assert_note,
    assert_runopp_crashes,
    box,
    feeder,
    like_runopp,
    solve,
    solved,
    unit_row,
    vm_limits,
)


def test_plain_feeder_has_no_notes_and_no_angle_limits():
    source = like_runopp(feeder())
    assert source.notes == []
    assert source.problem == "the problem that runopp solves"
    assert source.case.flow_limit == "current"
    assert np.isneginf(source.case.branches.angle_min).all()
    assert np.isposinf(source.case.branches.angle_max).all()


def test_missing_voltage_limits_are_0_and_2():
    net = feeder()
    net.bus = net.bus.drop(columns="min_vm_pu")
    net.bus.loc[1, "max_vm_pu"] = np.nan
    source = like_runopp(net, init="pf")
    assert vm_limits(source, 1) == (0, 2)
    assert vm_limits(source, 2) == (0, 1.1)


@pytest.mark.parametrize("numba", [False, True])
def test_fused_buses_keep_the_limits_of_one(numba, monkeypatch):
    # Without numba installed, its code path runs as plain Python.
    monkeypatch.setattr("pandapower.auxiliary._check_if_numba_is_installed", lambda *_: True)
    net = feeder()
    bus = add_bus(net, min_vm_pu=0.999, max_vm_pu=1.001)
    pp.create_switch(net, 2, bus, "b")
    source = like_runopp(net, numba=numba)
    assert source.bus_rows[bus] == source.bus_rows[2]
    kept = 2 if source.case.buses.vm_min[source.bus_rows[2]] == 0.9 else bus
    assert source.name_bus(source.bus_rows[bus]) == f"bus {kept}"
    assert source.suggest(LimitKind.VM_MIN, source.bus_rows[bus], 0.8)[0].index == kept
    assert_note(source, "min_vm_pu of bus 3", "min_vm_pu of bus 2")


def test_line_between_fused_buses_is_a_self_loop():
    net = feeder()
    pp.create_switch(net, 1, 2, "b")
    source = like_runopp(net)
    row = source.branch_rows["line", 1, ""]
    assert source.case.branches.from_bus[row] == source.case.branches.to_bus[row]


def test_switch_with_impedance_is_a_branch_without_limit():
    net = feeder()
    pp.create_switch(net, 1, 2, "b", z_ohm=0.5)
    branches = like_runopp(net, switch_rx_ratio=3).case.branches
    impedance = -1 / branches.yft[-1]
    assert impedance.real / impedance.imag == pytest.approx(3)
    assert branches.rating[-1] == np.inf


@pytest.mark.parametrize(("element", "kind"), [("line", "l"), ("trafo", "t"), ("trafo3w", "t3")])
def test_open_switch_ends_in_a_bus_with_hidden_limits(element, kind):
    net = feeder()
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.8, 1.2
    label = {"line": lambda n: add_line(n, 2, add_bus(n)), "trafo": add_trafo, "trafo3w": add_trafo3w}[element](net)
    pp.create_switch(net, net.bus.index[-1], label, kind, closed=False)
    source = like_runopp(net)
    row = len(source.case.buses) - 1
    assert source.name_bus(row) == f"the open end of {element} {label}"
    assert (source.case.buses.vm_min[row], source.case.buses.vm_max[row]) == (0.9, 1.1)
    assert not source.adjustable(LimitKind.VM_MAX)[row]
    assert source.suggest(LimitKind.VM_MAX, row, 1.2) == []
    assert_note(source, f"{element} {label}", "0.9 and 1.1")


def test_line_to_a_bus_out_of_service_stays_energised():
    net = feeder()
    line = add_line(net, 1, add_bus(net, in_service=False))
    source = like_runopp(net)
    row = source.case.branches.to_bus[source.branch_rows["line", line, ""]]
    assert (source.case.buses.vm_min[row], source.case.buses.vm_max[row]) == (0, 2)
    assert source.bus_rows[3] == -1
    assert source.notes == []


@pytest.mark.parametrize("losses", ["hv", "star"])
def test_star_point_copies_the_limits_of_the_hv_bus(losses):
    net = feeder()
    net.bus.loc[2, "min_vm_pu"] = 0.93
    add_trafo3w(net, index=6)
    source = like_runopp(net, trafo3w_losses=losses)
    star = source.case.branches.to_bus[source.branch_rows["trafo3w", 6, "hv"]]
    assert source.name_bus(star) == "the star point of trafo3w 6"
    assert source.case.buses.vm_min[star] == 0.93
    assert source.case.branches.to_bus[source.branch_rows["trafo3w", 6, "lv"]] == source.bus_rows[4]
    assert (source.case.buses.shunt[star] != 0) == (losses == "star")
    assert_note(source, "star point of trafo3w 6")


def test_inner_voltage_of_an_xward_is_free():
    net = feeder()
    pp.create_xward(net, 2, 0.1, 0.1, 0.1, 0.1, 1.0, 20.0, 1.05)
    source = like_runopp(net)
    inner = source.case.units.bus[unit_row(source, "xward 0")]
    assert source.name_bus(inner) == "the inner bus of xward 0"
    assert (source.case.buses.vm_min[inner], source.case.buses.vm_max[inner]) == (0.9, 1.1)
    assert box(source, "xward 0") == (0, 0, -np.inf, np.inf)
    assert_note(source, "vm_pu of xward 0")


@pytest.mark.parametrize("slack", [False, True])
def test_island_is_dropped_unless_it_has_a_slack(slack):
    net = feeder()
    line = add_line(net, add_bus(net), add_bus(net))
    pp.create_load(net, 4, 1.0, controllable=False)
    add_unit(net, "gen", bus=3, slack=slack)
    source = like_runopp(net)
    assert (source.branch_rows["line", line, ""] >= 0) == slack
    assert np.isfinite(source.case.buses.fixed_angle).sum() == 1 + slack
    assert any("bus 3 and 4" in note for note in source.notes) != slack


@pytest.mark.parametrize("check_connectivity", [True, False])
def test_second_slack_keeps_its_angle_only_without_the_connectivity_check(check_connectivity):
    net = feeder()
    pp.create_ext_grid(net, 2, va_degree=-0.2, controllable=False, **WIDE)
    pp.create_poly_cost(net, 1, "ext_grid", 10.0)
    source = like_runopp(net, check_connectivity=check_connectivity)
    assert vm_limits(source, 2) == (1, 1)
    if check_connectivity:
        assert np.isnan(source.case.buses.fixed_angle[2])
        assert_note(source, "va_degree of ext_grid 1")
    else:
        assert source.case.buses.fixed_angle[2] == pytest.approx(np.radians(-0.2))


def test_ext_grid_overrides_the_bus_limits_unless_controllable():
    net = feeder()
    net.ext_grid["vm_pu"] = 1.02
    net.bus.loc[0, "max_vm_pu"] = 1.01
    source = like_runopp(net)
    assert vm_limits(source, 0) == (1.02, 1.02)
    assert_note(source, "max_vm_pu of bus 0", "vm_pu of ext_grid 0")
    net.ext_grid["controllable"] = True
    assert vm_limits(like_runopp(net), 0) == (0.9, 1.01)


def test_ext_grids_in_reverse_order_swap_their_set_points():
    net = feeder()
    add_line(net, add_bus(net), add_bus(net))
    pp.create_ext_grid(net, 3, vm_pu=1.03, controllable=False, **WIDE)
    net.ext_grid.index = [1, 0]
    source = like_runopp(net)
    assert vm_limits(source, 0) == (1.03, 1.03)
    assert_note(source, "does not enforce vm_pu of ext_grid")
    assert source.suggest(LimitKind.VM_MAX, 0, 1.05) == [("ext_grid", 0, "vm_pu", 1.03, 1.05)]


def test_ext_grid_whose_index_is_no_position_keeps_its_set_point():
    net = feeder()
    net.ext_grid["vm_pu"] = 1.02
    expected = solve(read_net(net)).cost
    net.ext_grid.index = [5]
    net.poly_cost["element"] = 5
    assert_runopp_crashes(net)
    source = solved(net)
    assert net.res_bus.vm_pu[0] == pytest.approx(1.02)
    assert net.res_ext_grid.p_mw[5] * 10 == pytest.approx(expected)
    assert_note(source, "runopp fails", "ext_grid 5")


def test_empty_controllable_of_an_ext_grid_means_false():
    net = feeder()
    net.ext_grid["controllable"] = np.nan
    assert_runopp_crashes(net)
    source = read_net(net)
    assert vm_limits(source, 0) == (1, 1)
    assert_note(source, "controllable of ext_grid 0")


def test_fixed_gen_overrides_an_ext_grid():
    net = feeder()
    add_unit(net, "gen", bus=0, vm_pu=1.03, controllable=False)
    source = like_runopp(net)
    assert vm_limits(source, 0) == (1.03, 1.03)
    assert_note(source, "vm_pu of ext_grid 0", "vm_pu of gen 0")


def test_last_gen_on_a_bus_sets_its_limits_where_not_wider():
    net = feeder()
    add_unit(net, "gen", min_vm_pu=0.97, max_vm_pu=1.03)
    add_unit(net, "gen", min_vm_pu=0.95, max_vm_pu=1.05)
    add_unit(net, "gen", bus=1, min_vm_pu=0.96, max_vm_pu=1.2)
    source = like_runopp(net)
    assert vm_limits(source, 2) == (0.95, 1.05)
    assert vm_limits(source, 1) == (0.96, 1.1)
    assert_note(source, "min_vm_pu of gen 0", "min_vm_pu of gen 1")


def test_empty_gen_limits_erase_those_of_the_bus():
    net = feeder()
    add_unit(net, "gen", bus=0)
    net.gen[["min_vm_pu", "max_vm_pu"]] = np.nan
    source = like_runopp(net)
    assert vm_limits(source, 0) == (0, 2)
    assert_note(source, "vm_pu of ext_grid 0", "the empty max_vm_pu of gen 0")


def test_wrong_mask_moves_a_lower_limit_to_another_gen():
    net = feeder()
    add_unit(net, "gen", bus=1, min_vm_pu=0.8, max_vm_pu=1.05)
    add_unit(net, "gen", bus=2, min_vm_pu=0.95, max_vm_pu=1.2)
    source = like_runopp(net)
    assert vm_limits(source, 1) == (0.95, 1.05)
    assert vm_limits(source, 2) == (0.9, 1.1)
    assert_note(source, "gen 0", "mixes up")
    assert_note(source, "does not enforce min_vm_pu of gen 1")


def test_wrong_mask_that_crashes_runopp_leaves_each_gen_its_limit():
    net = feeder()
    for bus, lowest in ((1, 0.8), (2, 0.95), (2, 0.95)):
        add_unit(net, "gen", bus=bus, min_vm_pu=lowest, max_vm_pu=1.05)
    assert_runopp_crashes(net)
    source = read_net(net)
    assert [vm_limits(source, bus) for bus in range(3)] == [(1, 1), (0.9, 1.05), (0.95, 1.05)]
    assert_note(source, "runopp fails", "gen 0")


def test_delta_widens_set_points_and_boxes_but_no_bus_limit():
    net = feeder()
    add_unit(net, "sgen", 1.0)
    source = like_runopp(net, delta=0.01)
    assert vm_limits(source, 0) == (0.99, 1.01)
    assert vm_limits(source, 1) == (0.9, 1.1)
    assert box(source, "sgen 0") == (-0.01, 2.01, -1.01, 1.01)
