import numpy as np
import pandapower as pp
import pytest

from pp_opfbounds.adapters.pandapower import read_net
from tests.pandapower_nets.small_nets import (
    BASE,
    add_bus,
    add_dcline,
    add_unit,
    assert_note,
    assert_runopp_crashes,
    feeder,
    like_runopp,
    runopp,
    solve,
    solved,
)

AT_2_MW = {"min_p_mw": 2.0, "max_p_mw": 2.0}
AT_HALF_MVAR = {"min_q_mvar": 0.5, "max_q_mvar": 0.5}


def free_feeder():
    net = feeder()
    net.poly_cost = net.poly_cost.iloc[:0]
    return net


def assert_costs(net, expected, *words):
    """runopp and the case agree on this optimum, and a note has these words."""
    source = like_runopp(net)
    assert solve(source).cost == pytest.approx(expected, abs=1e-4)
    if words:
        assert_note(source, *words)
    else:
        assert source.notes == []


def test_polynomial_on_p_and_q():
    net = free_feeder()
    add_unit(net, "sgen", **AT_2_MW, **AT_HALF_MVAR)
    pp.create_poly_cost(net, 0, "sgen", 10, 100, cq1_eur_per_mvar=4, cq0_eur=7, cp2_eur_per_mw2=1, cq2_eur_per_mvar2=8)
    assert_costs(net, 124 + 11)


@pytest.mark.parametrize("element", ["load", "storage"])
def test_every_term_of_a_consumers_cost_is_negated(element):
    net = free_feeder()
    label = add_unit(net, element, **AT_2_MW, **AT_HALF_MVAR)
    pp.create_poly_cost(net, label, element, 10, cp0_eur=100, cp2_eur_per_mw2=1, cq2_eur_per_mvar2=4)
    assert_costs(net, -84 - 1, "negates", f"{element} {label}")
    assert read_net(net).case.costs.polynomial[1, 2] < 0


def test_cost_of_a_dcline_is_negated_too():
    net = free_feeder()
    add_dcline(net)
    pp.create_poly_cost(net, 0, "dcline", -10, cp0_eur=100, cp2_eur_per_mw2=1)
    assert_costs(net, -124, "negates", "dcline 0")


@pytest.mark.parametrize("idle", [{"in_service": False}, {"controllable": False}])
def test_cost_of_an_idle_element_lands_on_the_last_unit(idle):
    net = free_feeder()
    add_unit(net, "sgen", **idle)
    add_unit(net, "sgen", 1.0, **AT_2_MW)
    pp.create_poly_cost(net, 0, "sgen", 1000.0)
    assert_costs(net, 2000, "cost of sgen 0 to sgen 1")


def test_cost_of_a_dcline_lands_on_a_gen_with_an_unusual_index():
    net = free_feeder()
    add_unit(net, "gen", index=2, **AT_2_MW)
    add_dcline(net)
    pp.create_poly_cost(net, 0, "dcline", 7.0)
    assert_costs(net, -14, "cost of dcline 0 to gen 2")


def test_cost_of_a_fixed_load_is_dropped_but_a_fixed_gens_counts():
    net = free_feeder()
    add_unit(net, "gen", 3.0, bus=0, controllable=False)
    pp.create_poly_cost(net, 0, "load", 1000.0)
    assert_costs(net, 3, "leaves out the cost of load 0")


def test_stale_lookups_of_an_earlier_runopp_are_not_followed():
    net = free_feeder()
    pp.create_poly_cost(net, 0, "ext_grid", 0.0)
    add_unit(net, "sgen", 1000.0)
    add_unit(net, "load", min_p_mw=1.0, max_p_mw=1.0)
    runopp(net)
    net.sgen["controllable"] = False
    assert_note(read_net(net), "earlier run", "sgen 0")
    runopp(net)
    assert net.res_cost == pytest.approx(-1000)
    source = read_net(net)
    assert solve(source).cost == 0
    assert np.isnan(source.runopp_cost)


def test_convex_piecewise_cost_starts_at_the_origin_and_extends_past_its_range():
    net = free_feeder()
    add_unit(net, "sgen", **AT_2_MW)
    pp.create_pwl_cost(net, 0, "sgen", [[0.5, 1, 1], [1, 1.5, 3]])
    assert_costs(net, 4)


def test_nonconvex_piecewise_cost_is_the_largest_of_its_lines():
    net = free_feeder()
    add_unit(net, "sgen", **AT_2_MW)
    pp.create_pwl_cost(net, 0, "sgen", [[0, 1, 3], [1, 2, 1]])
    assert_costs(net, 6, "sgen 0", "not convex")


def test_piecewise_cost_of_a_load_is_not_mirrored():
    net = free_feeder()
    load = add_unit(net, "load", **AT_2_MW)
    pp.create_pwl_cost(net, load, "load", [[0, 1, 1], [1, 2, 3]])
    assert_costs(net, 8, "load 1", "mirroring")


def test_piecewise_q_cost_falls_on_the_unit_before_unless_it_has_one_segment():
    net = free_feeder()
    for q in (0.5, 0.1, 0.7):
        add_unit(net, "sgen", min_q_mvar=q, max_q_mvar=q)
    pp.create_pwl_cost(net, 1, "sgen", [[0, 0.2, 1], [0.2, 1, 10]], power_type="q")
    pp.create_pwl_cost(net, 2, "sgen", [[0, 1, 100]], power_type="q")
    assert_costs(net, 3.2 + 70, "Q cost of sgen 1 to")


def test_piecewise_q_costs_of_the_first_two_units_add_up_on_the_first():
    net = free_feeder()
    net.ext_grid[["min_q_mvar", "max_q_mvar"]] = 0.5
    add_unit(net, "sgen")
    add_unit(net, "sgen")
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 0.2, 1], [0.2, 1, 10]], power_type="q")
    pp.create_pwl_cost(net, 0, "sgen", [[0, 0.6, 100], [0.6, 1, 200]], power_type="q")
    assert_costs(net, 3.2 + 50, "Q cost of sgen 0 to")


def test_piecewise_q_costs_on_every_unit_crash_runopp_but_count_as_written():
    net = free_feeder()
    add_unit(net, "sgen", **AT_HALF_MVAR)
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 10, 0], [10, 20, 1]], power_type="q")
    pp.create_pwl_cost(net, 0, "sgen", [[0, 0.2, 1], [0.2, 1, 10]], power_type="q")
    assert_runopp_crashes(net)
    source = solved(net)
    assert net.res_cost == pytest.approx(3.2)
    assert_note(source, "runopp fails", "ext_grid 0 and sgen 0")


def test_linear_cost_beside_piecewise_keeps_only_its_slope():
    net = free_feeder()
    add_unit(net, "sgen", **AT_2_MW)
    add_unit(net, "sgen", **AT_2_MW, **AT_HALF_MVAR)
    pp.create_pwl_cost(net, 0, "sgen", [[0, 2, 1]])
    pp.create_poly_cost(net, 1, "sgen", 5.0, cp0_eur=100.0, cq1_eur_per_mvar=8.0)
    assert_costs(net, 12, "drops the constant", "sgen 1")


def test_default_limits_do_not_leak_into_a_linear_cost_beside_piecewise():
    net = feeder()
    net.poly_cost["cp1_eur_per_mw"] = 0.1
    net.ext_grid[["min_p_mw", "max_p_mw"]] = -0.3, np.nan
    add_unit(net, "sgen")
    pp.create_pwl_cost(net, 0, "sgen", [[0, 1, 1], [1, 2, 3]])
    assert read_net(net).case.costs.polynomial[0].tolist() == [0, 0.1 * BASE, 0]


def test_constant_q_cost_alone_is_dropped():
    net = free_feeder()
    add_unit(net, "sgen", **AT_2_MW)
    pp.create_poly_cost(net, 0, "sgen", 1.0, cq0_eur=100.0)
    assert_costs(net, 2, "cq0_eur of sgen 0")


def test_quadratic_beside_piecewise_crashes_runopp_but_both_count():
    net = free_feeder()
    add_unit(net, "sgen", **AT_2_MW)
    add_unit(net, "sgen", **AT_2_MW)
    pp.create_pwl_cost(net, 0, "sgen", [[0, 1, 1], [1, 2, 3]])
    pp.create_poly_cost(net, 1, "sgen", 10.0, cp0_eur=100.0, cp2_eur_per_mw2=1.0)
    assert_runopp_crashes(net)
    source = solved(net)
    assert net.res_cost == pytest.approx(4 + 124)
    assert_note(source, "quadratic cost of sgen 1")


def test_costs_that_reach_no_unit_crash_runopp_but_are_zero():
    net = free_feeder()
    pp.create_poly_cost(net, 0, "load", 1000.0)
    assert_runopp_crashes(net)
    source = read_net(net)
    assert solve(source).cost == 0
    assert_note(source, "No cost belongs")


def test_cost_of_a_deleted_dcline_is_left_out():
    net = feeder()
    pp.create_poly_cost(net, 4, "dcline", 1000.0)
    assert_runopp_crashes(net)
    source = read_net(net)
    assert solve(source).cost == pytest.approx(solve(read_net(feeder())).cost)
    assert_note(source, "leaves out the cost of dcline 4")


def test_costs_stay_with_their_elements_when_a_unit_has_no_branch():
    net = free_feeder()
    add_unit(net, "sgen", 1000.0, bus=add_bus(net))
    add_unit(net, "sgen", 3.0, **AT_2_MW)
    assert_runopp_crashes(net, check_connectivity=False)
    source = solved(net, check_connectivity=False)
    assert net.res_cost == pytest.approx(6)
    assert net.res_sgen.p_mw[1] == pytest.approx(2)
    assert_note(source, "has no branch")


def test_without_costs_the_objective_is_fixed_demand_plus_losses():
    net = free_feeder()
    add_unit(net, "load", min_p_mw=1.0)
    source = like_runopp(net)
    assert net.res_cost == pytest.approx(3 + net.res_line.pl_mw.sum())
    assert_note(source, "no costs")
