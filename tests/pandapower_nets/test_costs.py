import numpy as np
import pandapower as pp
import pytest

import pp_opfbounds as ob
from pp_opfbounds.adapters.pandapower import read_net
from pp_opfbounds.errors import InputError
from tests.pandapower_nets.small_nets import (
    add_bus,
    add_dcline,
    add_unit,
    assert_note,
    feeder,
    replayed,
    runopp,
    solve,
    solved,
)

HELD = {"min_p_mw": 2.0, "max_p_mw": 2.0, "min_q_mvar": 0.5, "max_q_mvar": 0.5}
TERMS = {"cp0_eur": 100, "cp2_eur_per_mw2": 1, "cq0_eur": 7, "cq1_eur_per_mvar": 4, "cq2_eur_per_mvar2": 8}


def free_feeder():
    net = feeder()
    net.poly_cost = net.poly_cost.iloc[:0]
    return net


def assert_costs(net, expected, *words):
    """The judge and the case agree on this optimum, and a note has these words."""
    source = replayed(net)
    assert net.res_cost == pytest.approx(expected, abs=1e-4)
    if words:
        assert_note(source, *words)
    else:
        assert source.notes == []


@pytest.mark.parametrize("element", ["gen", "sgen", "load", "storage"])
def test_a_polynomial_counts_by_the_elements_own_power(element):
    net = free_feeder()
    pp.create_poly_cost(net, add_unit(net, element, **HELD), element, 10, **TERMS)
    assert_costs(net, 124 + 11)


@pytest.mark.parametrize("element", ["sgen", "load", "storage"])
@pytest.mark.parametrize(
    ("power", "points", "expected"),
    [("p", [[0.5, 1, 1], [1, 1.5, 3]], 4), ("p", [[0, 1, 3]], 6), ("q", [[-1, 0.2, 1], [0.2, 1, 10]], 3.2)],
)
def test_a_piecewise_cost_does_too_and_leaves_a_polynomial_whole(element, power, points, expected):
    net = free_feeder()
    pp.create_poly_cost(net, add_unit(net, "gen", **HELD), "gen", 10, **TERMS)
    pp.create_pwl_cost(net, add_unit(net, element, **HELD), element, points, power_type=power)
    assert_costs(net, 135 + expected)


def test_a_loads_quadratic_cost_holds_it_back():
    net = free_feeder()
    pp.create_poly_cost(net, add_unit(net, "load"), "load", -30, cp2_eur_per_mw2=10)
    assert_costs(net, -22.5)


def test_a_dclines_cost_stays_on_its_flow():
    net = free_feeder()
    add_unit(net, "gen", bus=1, index=2, **HELD)
    pp.create_poly_cost(net, add_dcline(net), "dcline", -3, cp0_eur=100, cp2_eur_per_mw2=1)
    solved(net)
    assert (net.res_dcline.p_from_mw[0], net.res_cost) == pytest.approx((1.5, 97.75), abs=1e-4)


@pytest.mark.parametrize(
    ("idle", "words"), [({"in_service": False}, ()), ({"controllable": False}, ["cost of sgen 0 is left out"])]
)
def test_an_idle_elements_cost_goes_to_no_other(idle, words):
    net = free_feeder()
    add_unit(net, "sgen", 1000.0, **idle)
    add_unit(net, "sgen", 1.0, **HELD)
    assert_costs(net, 2, *words)


def test_costs_of_fixed_loads_are_left_out_in_one_note_but_a_fixed_gens_counts():
    net = free_feeder()
    add_unit(net, "gen", 3.0, bus=0, controllable=False)
    pp.create_poly_cost(net, 0, "load", 1000.0)
    pp.create_pwl_cost(net, add_unit(net, "load", controllable=False), "load", [[0, 1, 1000]])
    assert_costs(net, 3, "cost of load 0 and 1 is left out")


def test_an_earlier_runopp_misplaces_no_cost():
    net = free_feeder()
    pp.create_poly_cost(net, 0, "ext_grid", 0.0)
    add_unit(net, "sgen", 1000.0)
    add_unit(net, "load", min_p_mw=1.0, max_p_mw=1.0)
    runopp(net)
    net.sgen["controllable"] = False
    runopp(net)
    assert read_net(net).runopp_cost == 0
    assert_costs(net, 0, "cost of sgen 0")


def discounted(price, element="sgen", sign=1):
    """Return a net whose unit has a cost that is not convex, and that cost less the worth of its power."""
    net = pp.create_empty_network(sn_mva=10)
    bus = pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_poly_cost(net, pp.create_ext_grid(net, bus), "ext_grid", price)
    limits = {"min_p_mw": 0, "max_p_mw": 5, "min_q_mvar": 0, "max_q_mvar": 0}
    unit = getattr(pp, f"create_{element}")(net, bus, 0.0, controllable=True, **limits)
    pp.create_pwl_cost(net, unit, element, [[0, 1, 9], [1, 2, 2], [2, 3, 2], [3, 4, 7], [4, 5, 6]])
    return net, np.array([0, 9, 11, 13, 20, 26]) - sign * price * np.arange(6)


@pytest.mark.parametrize(("element", "sign"), [("sgen", 1), ("load", -1)])
@pytest.mark.parametrize("price", [4.0, 5.0, 6.2, 6.8])
def test_a_piecewise_cost_need_not_be_convex(element, sign, price):
    net, at_corners = discounted(sign * price, element, sign)
    certificate = ob.certify(net, n_jobs=1, time_limit=10)
    assert certificate.status == "optimal"
    assert certificate.upper_bound == pytest.approx(at_corners.min(), abs=1e-5)
    assert certificate.lower_bound <= at_corners.min() + 1e-8


def test_what_needs_a_convex_cost_refuses_another(tmp_path):
    net, _ = discounted(5.0)
    with pytest.raises(InputError, match="not convex"):
        ob.certify(net, subject_to=[ob.variables(net).res_cost <= 3])
    with pytest.raises(InputError, match="not convex"):
        ob.certify(net, n_jobs=1).write_case(tmp_path / "case.m")


def test_piecewise_q_costs_stay_on_their_own_elements():
    net = free_feeder()
    for q in (0.5, 0.1, 0.7):
        add_unit(net, "sgen", min_q_mvar=q, max_q_mvar=q)
    pp.create_pwl_cost(net, 0, "ext_grid", [[-9, 10, 0], [10, 20, 1]], power_type="q")
    pp.create_pwl_cost(net, 1, "sgen", [[0, 0.2, 1], [0.2, 1, 10]], power_type="q")
    pp.create_pwl_cost(net, 2, "sgen", [[0, 1, 100]], power_type="q")
    assert_costs(net, 0.1 + 70)


def test_a_constant_q_cost_counts_by_itself():
    net = free_feeder()
    pp.create_poly_cost(net, add_unit(net, "sgen", **HELD), "sgen", 1.0, cq0_eur=100.0)
    assert_costs(net, 102)


def test_costs_that_reach_no_unit_are_zero():
    net = free_feeder()
    pp.create_poly_cost(net, 0, "load", 1000.0)
    assert_costs(net, 0, "No cost belongs")


def test_cost_of_a_deleted_dcline_is_left_out():
    net = feeder()
    pp.create_poly_cost(net, 4, "dcline", 1000.0)
    source = read_net(net)
    assert solve(source).cost == pytest.approx(solve(read_net(feeder())).cost)
    assert_note(source, "cost of dcline 4 is left out")


def test_costs_stay_with_their_elements_when_a_unit_has_no_branch():
    net = free_feeder()
    add_unit(net, "sgen", 1000.0, bus=add_bus(net))
    add_unit(net, "sgen", 3.0, **HELD)
    assert_costs(net, 6, "cost of sgen 0", "cut off")


def test_without_costs_the_objective_is_fixed_demand_plus_losses():
    net = free_feeder()
    add_unit(net, "load", min_p_mw=1.0)
    source = replayed(net)
    assert net.res_cost == pytest.approx(3 + net.res_line.pl_mw.sum())
    assert_note(source, "no costs")
