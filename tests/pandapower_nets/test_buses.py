import numpy as np
import pandapower as pp
import pytest

import pp_opfbounds as ob
from pp_opfbounds.adapters.pandapower import read_net
from pp_opfbounds.problem.case import LimitKind
from tests.pandapower_nets.small_nets import (
    WIDE,
    add_bus,
    add_line,
    add_trafo,
    add_trafo3w,
    add_unit,
    box,
    feeder,
    replayed,
    solve,
    solved,
    unit_row,
    vm_limits,
)


def test_plain_feeder_has_no_notes_and_no_angle_limits():
    source = replayed(feeder())
    assert source.notes == []
    assert source.problem == "the net as it is written"
    assert source.case.flow_limit == "current"
    assert np.isneginf(source.case.branches.angle_min).all()
    assert np.isposinf(source.case.branches.angle_max).all()


def test_missing_voltage_limits_are_0_and_2():
    net = feeder()
    net.bus = net.bus.drop(columns="min_vm_pu")
    net.bus.loc[1, "max_vm_pu"] = np.nan
    source = replayed(net)
    assert vm_limits(source, 1) == (0, 2)
    assert vm_limits(source, 2) == (0, 1.1)


@pytest.mark.parametrize("numba", [False, True])
def test_the_limits_of_all_fused_buses_hold(numba, monkeypatch):
    # Without numba installed, its code path runs as plain Python.
    monkeypatch.setattr("pandapower.auxiliary._check_if_numba_is_installed", lambda *_: True)
    net = feeder()
    bus = add_bus(net, min_vm_pu=0.8, max_vm_pu=1.001)
    pp.create_switch(net, 2, bus, "b")
    add_unit(net, "sgen", 1.0, max_p_mw=20.0)
    source = solved(net, numba=numba)
    assert source.bus_rows[bus] == source.bus_rows[2]
    assert vm_limits(source, 2) == (0.9, 1.001)
    assert net.res_bus.vm_pu[2] == pytest.approx(1.001)
    assert source.suggest(LimitKind.VM_MAX, source.bus_rows[bus], 1.05) == [("bus", bus, "max_vm_pu", 1.001, 1.05)]


def test_line_between_fused_buses_is_a_self_loop():
    net = feeder()
    pp.create_switch(net, 1, 2, "b")
    source = replayed(net)
    row = source.branch_rows["line", 1, ""]
    assert source.case.branches.from_bus[row] == source.case.branches.to_bus[row]


def test_switch_with_impedance_is_a_branch_without_limit():
    net = feeder()
    pp.create_switch(net, 1, 2, "b", z_ohm=0.5)
    branches = replayed(net, switch_rx_ratio=3).case.branches
    impedance = -1 / branches.yft[-1]
    assert impedance.real / impedance.imag == pytest.approx(3)
    assert branches.rating[-1].tolist() == [np.inf, np.inf]


@pytest.mark.parametrize(("element", "kind"), [("line", "l"), ("trafo", "t"), ("trafo3w", "t3")])
def test_open_switch_ends_in_a_bus_without_limits(element, kind):
    net = feeder()
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.8, 1.2
    net.ext_grid["vm_pu"] = 0.88
    label = {"line": lambda n: add_line(n, 2, add_bus(n)), "trafo": add_trafo, "trafo3w": add_trafo3w}[element](net)
    net.bus["min_vm_pu"] = 0.8
    pp.create_switch(net, net.bus.index[-1], label, kind, closed=False)
    source = replayed(net)
    row = len(source.case.buses) - 1
    assert source.name_bus(row) == f"the open end of {element} {label}"
    assert not source.adjustable(LimitKind.VM_MAX)[row]
    assert source.suggest(LimitKind.VM_MAX, row, 1.2) == []


def test_line_to_a_bus_out_of_service_stays_energised():
    net = feeder()
    line = add_line(net, 1, add_bus(net, in_service=False))
    source = replayed(net)
    assert net.res_line.q_from_mvar[line] < -0.01
    assert source.bus_rows[3] == -1
    assert source.notes == []


@pytest.mark.parametrize("losses", ["hv", "star"])
def test_star_point_has_no_limits_of_its_own(losses):
    net = feeder()
    net.bus.loc[2, "min_vm_pu"] = 0.93
    add_trafo3w(net, index=6)
    source = replayed(net, trafo3w_losses=losses)
    star = source.case.branches.to_bus[source.branch_rows["trafo3w", 6, "hv"]]
    assert source.name_bus(star) == "the star point of trafo3w 6"
    assert source.case.buses.vm_min[star] == 0
    assert source.case.branches.to_bus[source.branch_rows["trafo3w", 6, "lv"]] == source.bus_rows[4]
    assert (source.case.buses.shunt[star] != 0) == (losses == "star")


def test_inner_voltage_of_an_xward_is_held():
    net = feeder()
    pp.create_xward(net, 2, 0.1, 0.1, 0.1, 0.1, 1.0, 20.0, 1.05)
    source = replayed(net)
    inner = source.case.units.bus[unit_row(source, "xward 0")]
    assert source.name_bus(inner) == "the inner bus of xward 0"
    assert net.res_xward.vm_internal_pu[0] == pytest.approx(1.05)
    assert box(source, "xward 0") == (0, 0, -np.inf, np.inf)


@pytest.mark.parametrize("slack", [False, True])
def test_island_is_dropped_unless_it_has_a_slack(slack):
    net = feeder()
    line = add_line(net, add_bus(net), add_bus(net))
    pp.create_load(net, 4, 1.0, controllable=False)
    add_unit(net, "gen", bus=3, slack=slack)
    source = replayed(net)
    assert (source.branch_rows["line", line, ""] >= 0) == slack
    assert np.isfinite(source.case.buses.fixed_angle).sum() == 1 + slack
    assert any("bus 3 and 4" in note for note in source.notes) != slack
    assert read_net(net, check_connectivity=False).bus_rows.equals(source.bus_rows)


@pytest.mark.parametrize("check_connectivity", [True, False])
@pytest.mark.parametrize("freed_by", [None, "flag", "price"])
def test_second_ext_grid_keeps_its_angle_unless_it_is_controllable_or_priced(check_connectivity, freed_by):
    net = feeder()
    pp.create_ext_grid(net, 2, va_degree=-0.2, controllable=freed_by == "flag", **WIDE)
    if freed_by == "price":
        pp.create_poly_cost(net, 1, "ext_grid", 5.0)
    replayed(net, check_connectivity=check_connectivity)
    assert (net.res_bus.va_degree[2] == pytest.approx(-0.2)) == (freed_by is None)


def test_ext_grid_overrides_the_bus_limits_unless_controllable():
    net = feeder()
    net.ext_grid["vm_pu"] = 1.02
    net.bus.loc[0, "max_vm_pu"] = 1.01
    source = replayed(net)
    assert vm_limits(source, 0) == (1.02, 1.02)
    net.ext_grid["controllable"] = True
    assert vm_limits(replayed(net), 0) == (0.9, 1.01)


def test_ext_grids_in_reverse_order_keep_their_own_set_points():
    net = feeder()
    add_line(net, add_bus(net), add_bus(net))
    pp.create_ext_grid(net, 3, vm_pu=1.03, controllable=False, **WIDE)
    net.ext_grid.index = [1, 0]
    source = replayed(net)
    assert net.res_bus.vm_pu[[0, 3]].tolist() == pytest.approx([1.0, 1.03])
    assert source.suggest(LimitKind.VM_MAX, 0, 1.05) == [("ext_grid", 1, "vm_pu", 1.0, 1.05)]


def test_ext_grid_whose_index_is_no_position_keeps_its_set_point():
    net = feeder()
    net.ext_grid["vm_pu"] = 1.02
    expected = solve(read_net(net)).cost
    net.ext_grid.index = [5]
    net.poly_cost["element"] = 5
    replayed(net)
    assert net.res_bus.vm_pu[0] == pytest.approx(1.02)
    assert net.res_ext_grid.p_mw[5] * 10 == pytest.approx(expected)


def test_empty_controllable_of_an_ext_grid_means_false():
    net = feeder()
    net.ext_grid["controllable"] = np.nan
    source = read_net(net)
    assert vm_limits(source, 0) == (1, 1)


def test_two_set_points_for_one_voltage_are_refused():
    net = feeder()
    add_unit(net, "gen", bus=0, vm_pu=1.03, controllable=False)
    with pytest.raises(ob.InputError, match=r"vm_pu of gen 0 \(1.03\) is above vm_pu of ext_grid 0"):
        read_net(net)


@pytest.mark.parametrize(
    ("gens", "expected"),
    [
        ([(2, 0.97, 1.05), (2, 0.95, 1.03), (1, 0.96, 1.2)], [(0.96, 1.1), (0.97, 1.03)]),
        ([(1, np.nan, np.nan), (0, np.nan, np.nan), (2, 0.95, np.nan)], [(0.9, 1.1), (0.95, 1.1)]),
        ([(1, 0.8, 1.05), (2, 0.95, 1.2)], [(0.9, 1.05), (0.95, 1.1)]),
    ],
)
def test_the_voltage_limits_of_all_gens_and_of_their_buses_hold(gens, expected):
    net = feeder()
    for bus, *_ in gens:
        add_unit(net, "gen", bus=bus)
    net.gen[["min_vm_pu", "max_vm_pu"]] = np.array(gens)[:, 1:]
    source = replayed(net)
    assert [vm_limits(source, bus) for bus in range(3)] == [(1, 1), *expected]


def test_delta_widens_set_points_and_boxes_but_no_bus_limit():
    net = feeder()
    add_unit(net, "sgen", 1.0)
    source = read_net(net, delta=0.01)
    assert vm_limits(source, 0) == (0.99, 1.01)
    assert vm_limits(source, 1) == (0.9, 1.1)
    assert box(source, "sgen 0") == (-0.01, 2.01, -1.01, 1.01)
