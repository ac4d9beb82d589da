import pandapower as pp
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.adapters.reading import read
from tests.advice.examples import certify, note_with, without_costs
from tests.matpower.cases import triangle
from tests.pandapower_nets.small_nets import add_dcline, add_unit, feeder, solve

HELD = {"min_p_mw": 2.0, "max_p_mw": 2.0, "min_q_mvar": 0.5, "max_q_mvar": 0.5}
TERMS = {"cp0_eur": 100, "cp2_eur_per_mw2": 1, "cq0_eur": 7, "cq1_eur_per_mvar": 4, "cq2_eur_per_mvar2": 8}


def cost_as_written(net):
    return solve(read(net, costs="as_written")).cost


def priced_load():
    net = without_costs(feeder())
    pp.create_poly_cost(net, add_unit(net, "load", **HELD), "load", 10, **TERMS)
    return net


@pytest.mark.parametrize("element", ["gen", "sgen", "load", "storage"])
def test_a_polynomial_counts_by_the_elements_own_power(element):
    net = without_costs(feeder())
    pp.create_poly_cost(net, add_unit(net, element, **HELD), element, 10, **TERMS)
    assert cost_as_written(net) == pytest.approx(124 + 11)
    assert read(net, costs="as_written").notes == []


@pytest.mark.parametrize("element", ["sgen", "load", "storage"])
@pytest.mark.parametrize(
    ("power", "points", "expected"),
    [("p", [[0.5, 1, 1], [1, 1.5, 3]], 4), ("p", [[0, 1, 3]], 6), ("q", [[-1, 0.2, 1], [0.2, 1, 10]], 3.2)],
)
def test_a_piecewise_cost_does_too_and_leaves_a_polynomial_whole(element, power, points, expected):
    net = without_costs(feeder())
    pp.create_poly_cost(net, add_unit(net, "gen", **HELD), "gen", 10, **TERMS)
    pp.create_pwl_cost(net, add_unit(net, element, **HELD), element, points, power_type=power)
    assert cost_as_written(net) == pytest.approx(135 + expected)


def test_a_dclines_cost_stays_on_its_flow():
    net = without_costs(feeder())
    add_unit(net, "gen", index=2, **HELD)
    pp.create_poly_cost(net, add_dcline(net), "dcline", -3, cp0_eur=100, cp2_eur_per_mw2=1)
    ob.runopp(net, costs="as_written")
    assert (net.res_dcline.p_from_mw[0], net.res_cost) == pytest.approx((1.5, 97.75), abs=1e-4)


@pytest.mark.parametrize("idle", [{"in_service": False}, {"controllable": False}])
def test_an_idle_elements_cost_goes_to_no_other(idle):
    net = without_costs(feeder())
    add_unit(net, "sgen", 1000.0, **idle)
    add_unit(net, "sgen", 1.0, **HELD)
    assert cost_as_written(net) == pytest.approx(2)
    note_with(read(net), "to sgen 1 instead: sgen 0 is", 'costs="as_written"')


def test_a_piecewise_cost_that_is_not_convex_is_refused():
    net = feeder()
    pp.create_pwl_cost(net, add_unit(net, "sgen"), "sgen", [[0, 1, 3], [1, 2, 1]], index=4)
    with pytest.raises(ob.InputError, match=r"pwl_cost 4.*not convex"):
        certify(net, costs="as_written")


def test_the_two_readings_are_two_problems():
    net = priced_load()
    default, written = certify(net), certify(net, costs="as_written")
    note_with(default, "negates", 'costs="as_written"')
    assert default._source.fingerprint != written._source.fingerprint
    assert "costs as written" in str(written)
    written.write_solution(net)
    assert (default.upper_bound, net.res_cost) == pytest.approx((-84 - 7, 135))
    assert written.lower_bound == pytest.approx(135)


def test_the_option_reaches_studies(tmp_path):
    net, loads = priced_load(), {("load", "p_mw"): pd.DataFrame({0: [1.0]})}
    options = {"checkpoint": tmp_path / "study.jsonl", "n_jobs": 1}
    assert ob.certify_scenarios(net, loads, costs="as_written", **options).upper_bound[0] == pytest.approx(135)
    with pytest.raises(ob.InputError):
        ob.certify_scenarios(net, loads, **options)


def test_a_matpower_case_has_one_reading():
    assert read(triangle(), costs="as_written").fingerprint == read(triangle()).fingerprint
    with pytest.raises(ob.InputError, match="costs is"):
        read(triangle(), costs=None)
