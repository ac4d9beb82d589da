"""A solution is one that a power flow reaches."""

import copy

import numpy as np
import pytest

import pp_opfbounds as ob
from pp_opfbounds.ac.check import max_violation
from pp_opfbounds.ac.collapse import is_collapsed
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.pandapower import read_net
from pp_opfbounds.runtime.budget import Budget
from tests.pandapower_nets import replay
from tests.pandapower_nets.small_nets import add_trafo, add_unit, feeder, solve


def unlimited(price=10.0):
    net = feeder()
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    net.ext_grid[["max_p_mw", "max_q_mvar"]], net.poly_cost["cp1_eur_per_mw"] = np.nan, price
    return net


def collapsed_point(net):
    flow = replay.power_flow(net, init_vm_pu=[1.0, 0.5, 0.02], init_va_degree=[0.0, 0.0, -40.0])
    assert flow.res_bus.vm_pu[2] < 0.1
    return read_net(flow).stored_point


def test_only_the_lower_of_two_power_flows_is_collapsed():
    net = unlimited()
    case, lower = read_net(net).case, collapsed_point(net)
    assert max_violation(case, lower) < 1e-8
    assert is_collapsed(case, lower)
    assert not is_collapsed(case, read_net(replay.power_flow(net)).stored_point)


def test_a_low_voltage_or_a_large_shift_that_a_power_flow_reaches_is_no_collapse():
    net = unlimited()
    net.line["length_km"] = 25.0
    add_trafo(net, shift_degree=150.0)
    net.bus["min_vm_pu"] = np.nan
    solution = solve(read_net(net))
    assert solution.point.vm.min() < 0.8
    assert (solution.is_collapsed, solution.collapsed_cost) == (False, np.inf)


def test_a_start_at_the_collapsed_point_ends_at_the_other_one():
    net = unlimited(price=-1.0)
    solution = LocalSolver(read_net(net).case).solve(collapsed_point(net), Budget())
    assert not solution.is_collapsed
    assert solution.point.vm.min() > 0.98
    assert solution.collapsed_cost < -50 < solution.cost


def test_a_collapsed_solution_is_marked_where_there_is_no_other():
    net = unlimited()
    net.bus["max_vm_pu"] = [np.nan, np.nan, 0.3]
    case = read_net(net).case
    assert LocalSolver(case).solve(collapsed_point(net), Budget()).is_collapsed
    assert LocalSolver(case).solve(flat_start(case), Budget()).is_collapsed


@pytest.mark.parametrize(("price", "status"), [(0.0, "optimal"), (-1.0, "bounded")])
def test_a_net_without_voltage_limits_gets_the_solution_that_runpp_reaches(price, status):
    net = unlimited(price)
    add_unit(net, "sgen", -1.0 if price == 0 else 1.0)
    certificate = ob.runopp(copy.deepcopy(net), n_jobs=1, time_limit=0.5 if price else 60)
    assert (certificate.status, replay.faults_of(net, certificate)) == (status, [])
