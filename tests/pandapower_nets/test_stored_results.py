import copy
import inspect
from functools import cache

import numpy as np
import pandapower as pp
import pytest

import pp_opfbounds as ob
from pp_opfbounds.ac.check import max_violation
from pp_opfbounds.adapters.pandapower.internals import silence
from pp_opfbounds.adapters.pandapower.options import OF_RUNOPP
from pp_opfbounds.adapters.pandapower.reading import read_net
from pp_opfbounds.errors import InputError
from tests.pandapower_nets.random_nets import net_of_all_elements
from tests.pandapower_nets.small_nets import (
    add_bus,
    add_line,
    add_trafo,
    add_unit,
    assert_unchanged,
    box,
    feeder,
    runopp,
    runpp,
    since,
    solve,
    vm_limits,
)
from tests.studies.examples import with_curve


@cache
def _optimised():
    net = feeder()
    add_unit(net, "sgen", 5.0)
    runopp(net)
    return net


@pytest.fixture
def net():
    return copy.deepcopy(_optimised())


@cache
def _reloaded():
    return through_json(_optimised())


@pytest.fixture
def reloaded():
    return copy.deepcopy(_reloaded())


def through_json(net):
    return pp.from_json_string(pp.to_json(net))


def test_current_result_counts_also_after_json(net, reloaded):
    assert read_net(net).runopp_cost == pytest.approx(net.res_cost)
    assert read_net(reloaded).runopp_cost == pytest.approx(net.res_cost)


EDITS = [
    ("load", "p_mw", 3.01),
    ("line", "length_km", 2.1),
    ("sgen", "max_p_mw", 1.9),
    ("bus", "min_vm_pu", 0.9999),
    ("ext_grid", "vm_pu", 1.01),
    ("sgen", "in_service", False),
]


@pytest.mark.parametrize(("element", "column", "value"), EDITS)
def test_edit_makes_the_result_stale(net, reloaded, element, column, value):
    for edited in (net, reloaded):
        edited[element][column] = value
        source = read_net(edited)
        assert np.isnan(source.runopp_cost)
        assert source.stored_point is not None


def test_a_result_that_is_still_feasible_counts_at_todays_prices(net):
    net.sgen["max_p_mw"], net.poly_cost["cp1_eur_per_mw"] = 3.0, [20.0, 10.0]
    assert read_net(net).runopp_cost == pytest.approx(2 * net.res_cost)


def test_certify_names_the_limit_that_pandapowers_result_breaks(net):
    pp.create_switch(net, 2, add_bus(net, max_vm_pu=0.99), "b")
    runopp(net, numba=False)
    certificate = ob.certify(net, n_jobs=1)
    assert np.isnan(certificate.runopp_cost)
    assert "against max_vm_pu = 0.99" in " ".join(str(certificate).split())


def test_a_decided_column_that_pandapower_has_kept_is_not_believed():
    net = feeder()
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 1, "tap_min": -1, "tap_max": 1, "tap_step_percent": 2.0}
    add_trafo(net, tap_changer_type="Ratio", **taps)
    ob.runopp(net, decide={("trafo", "tap_pos"): {0: [-1, 0]}}, n_jobs=1)
    assert ob.check_solution(net).feasible
    runopp(net, init="results")
    assert ob.check_solution(net, 1e-4).feasible


def test_new_bus_makes_the_result_stale_and_gets_a_voltage(net):
    add_line(net, 2, add_bus(net))
    source = read_net(net)
    assert np.isnan(source.runopp_cost)
    assert source.stored_point.vm[3] == pytest.approx(net.res_bus.vm_pu[2], abs=1e-3)


def test_failed_runopp_leaves_a_cost_that_does_not_count(net):
    net.load["p_mw"] = 500.0
    with pytest.raises(pp.OPFNotConverged):
        runopp(net)
    net.load["p_mw"] = 3.0
    assert np.isfinite(net.res_cost)
    assert np.isnan(read_net(net).runopp_cost)
    assert read_net(net).stored_point is None


def test_dc_result_does_not_count(net):
    with silence():
        pp.rundcopp(net, delta=0.5)
    assert net.OPF_converged
    for source in (read_net(net), read_net(through_json(net))):
        assert np.isnan(source.runopp_cost)
        assert source.stored_point is None
        assert box(source, "sgen 0") == (0, 2, -1, 1)


def test_power_flow_gives_a_point_but_no_cost(net):
    runpp(net)
    source = read_net(net)
    assert np.isnan(source.runopp_cost)
    assert max_violation(source.case, source.stored_point) < 1e-8


def test_net_without_results_has_no_point():
    assert read_net(feeder()).stored_point is None


def test_options_come_from_the_last_runopp_unless_given(net):
    runopp(net, delta=0.01)
    assert vm_limits(read_net(net), 0) == (0.99, 1.01)
    assert vm_limits(read_net(net, delta=0.02), 0) == (0.98, 1.02)
    runpp(net)
    assert vm_limits(read_net(net), 0) == (1, 1)


def test_options_have_runopps_names_and_defaults():
    parameters = inspect.signature(pp.runopp).parameters
    assert {name: parameters[name].default for name in OF_RUNOPP} == OF_RUNOPP


def test_fingerprint_survives_runopp_and_json():
    net = net_of_all_elements(0)
    net.bus["name"] = "before"
    before = read_net(net).fingerprint
    ob.runopp(net, relaxation="soc", n_jobs=1)
    net.bus["name"] = "after"
    assert read_net(net).fingerprint == before
    assert read_net(through_json(net)).fingerprint == before


def test_fingerprint_survives_json_with_piecewise_costs_and_infinite_limits():
    net = feeder()
    add_unit(net, "sgen", max_p_mw=np.inf, min_p_mw=1e-9 / 3)
    pp.create_pwl_cost(net, 0, "sgen", [[0, 1 / 3, 2 / 3], [1 / 3, 2, 100 / 7]])
    before = read_net(net).fingerprint
    assert read_net(through_json(net)).fingerprint == before
    net.pwl_cost.at[0, "points"] = [[0, 1 / 3, 2 / 3], [1 / 3, 2, 15]]
    assert read_net(net).fingerprint != before


def test_fingerprint_changes_with_the_problem_and_the_options(net):
    options = [{}, {"flow_limit": "apparent"}, {"delta": 0.0}, {"calculate_voltage_angles": False}]
    prints = [read_net(net, **changed).fingerprint for changed in options]
    for element, column, value in [*EDITS, ("poly_cost", "cp1_eur_per_mw", 10.01)]:
        net[element][column] = value
        prints.append(read_net(net).fingerprint)
    assert len(set(prints)) == len(prints)


def test_solution_goes_into_a_reloaded_net_and_sets_runopps_flags(reloaded):
    source = read_net(_optimised())
    solution = solve(source)
    runpp(reloaded)
    inputs = copy.deepcopy(reloaded)
    source.write_solution(reloaded, solution.point)
    assert (reloaded.res_cost, reloaded.OPF_converged, reloaded.converged) == (solution.cost, True, False)
    assert reloaded.res_sgen.p_mw[0] == pytest.approx(2, abs=1e-5)
    assert_unchanged(reloaded, inputs, skip=("res_", "_", "converged", "OPF_converged"))


def test_solution_is_refused_by_another_problem(net):
    source = read_net(net)
    net.load["p_mw"] = 3.1
    before = copy.deepcopy(net)
    with pytest.raises(InputError, match="another problem"):
        source.write_solution(net, source.stored_point)
    assert_unchanged(net, before)
    with pytest.raises(InputError, match="not a dict"):
        source.write_solution({}, source.stored_point)


def test_solution_is_refused_by_a_net_whose_last_digits_unbalance_it(net):
    add_trafo(net, vk_percent=1e-4, vkr_percent=0.0)
    source = read_net(net)
    point = solve(source).point
    net.trafo["vn_lv_kv"] *= 1 + 2e-10
    with pytest.raises(InputError, match="does not fit"):
        source.write_solution(net, point)


def tap_dependent_net():
    net = feeder()
    add_trafo(net)
    net.trafo = net.trafo.drop(columns="tap_dependency_table", errors="ignore")
    net.trafo[["tap_pos", "tap_dependent_impedance", "vk_percent_characteristic"]] = 0.0, True, 0
    pp.control.Characteristic(net, [-1, 1], [5.0, 7.0])
    return net


def test_fingerprint_follows_characteristics_and_survives_json():
    net = tap_dependent_net()
    before = read_net(net).fingerprint
    assert read_net(through_json(net)).fingerprint == before
    net.characteristic["object"].iloc[0].y_vals = [6.0, 8.0]
    assert read_net(net).fingerprint != before


@since("3.4")
def test_fingerprint_follows_a_capability_curves_table_and_survives_json():
    net = with_curve()
    before = read_net(net).fingerprint
    assert read_net(through_json(net)).fingerprint == before
    net.q_capability_curve_table["q_max_mvar"] = 0.9
    assert read_net(net).fingerprint != before
