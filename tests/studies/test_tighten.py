import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.adapters.matpower.columns import Branch
from tests.cases import assert_within_limits, pglib, triangle
from tests.pandapower_nets.random_nets import meshed_net
from tests.studies.examples import two_buses


def solved(net, **loads):
    net = copy.deepcopy(net)
    for column, values in loads.items():
        net.load[column] = values
    ob.certify(net, "soc").write_solution(net)
    return net


def assert_holds_for(net, other):
    assert_within_limits(net, other.res_bus.vm_pu, other.res_bus.va_degree)
    for flow in ("p_from_mw", "q_from_mvar"):
        if f"{flow}_lower" in (bounds := net.res_line_bounds):
            assert other.res_line[flow].between(bounds[f"{flow}_lower"] - 1e-4, bounds[f"{flow}_upper"] + 1e-4).all()


@pytest.mark.parametrize("method", ["qc-n", "qc-b", "local", "iqc-n"])
def test_limits_hold_the_solution_and_are_written(method):
    net = meshed_net(1)
    limits = ob.tighten(net, method)
    assert_holds_for(net, solved(net))
    assert limits.hold_for == "feasible"
    assert limits.angle_shrinkage_percent > 90
    assert "res_opf_bounds" not in net
    assert limits.bus.vm_pu_lower.tolist() == net.res_bus_bounds.vm_pu_lower.tolist()


def test_the_papers_measures():
    limits = ob.tighten(pglib("case14_ieee"))
    branch, bus = limits.branch, limits.bus
    angles = branch.va_diff_degree_upper - branch.va_diff_degree_lower
    assert limits.angle_shrinkage_percent == pytest.approx(100 * (1 - angles.mean() / 60))
    assert limits.vm_shrinkage_percent == pytest.approx(100 * (1 - (bus.vm_pu_upper - bus.vm_pu_lower).mean() / 0.12))
    assert limits.directions_known == (branch.va_diff_degree_lower * branch.va_diff_degree_upper > 0).sum() > 10
    assert f"on {limits.directions_known} of 20 branches" in str(limits)


def test_dv_tightens_the_voltage_differences():
    plain, with_dv = (ob.tighten(pglib("case5_pjm"), method).branch for method in ("qc-n", "qc-n+dv"))
    assert (with_dv.vm_diff_pu_upper - with_dv.vm_diff_pu_lower).sum() < 0.8 * (
        plain.vm_diff_pu_upper - plain.vm_diff_pu_lower
    ).sum()


def test_uncertain_limits_hold_at_every_corner_and_inside():
    net = triangle()
    certain = ob.tighten(net, flows=True).branch
    uncertain = ob.tighten(net, load_uncertainty=0.1, flows=True).branch
    assert (
        uncertain.p_from_mw_upper - uncertain.p_from_mw_lower > certain.p_from_mw_upper - certain.p_from_mw_lower
    ).all()
    for corner in itertools.product((0.9, 1.1), repeat=4):
        assert_holds_for(net, solved(net, p_mw=net.load.p_mw * corner[:2], q_mvar=net.load.q_mvar * corner[2:]))
    scenarios = ob.sample_loads(net, 0.1, 5, seed=1)
    for row in range(5):
        assert_holds_for(net, solved(net, **{column: frame.loc[row] for (_, column), frame in scenarios.items()}))


def test_intervals_per_load_and_sgen():
    net = triangle()
    sgen = pp.create_sgen(net, 2, 10.0)
    ob.tighten(
        net,
        load_uncertainty={("sgen", "p_mw"): ({sgen: 0.0}, {sgen: 40.0}), ("load", "p_mw"): 0.05},
        flows=True,
    )
    for p_mw, factor in itertools.product((0.0, 40.0), (0.95, 1.05)):
        net.sgen["p_mw"] = p_mw
        assert_holds_for(net, solved(net, p_mw=net.load.p_mw * factor))


def test_generators_may_stop():
    net = triangle()
    net.line["max_loading_percent"], net.gen["min_p_mw"] = 200.0, 50.0
    stopped = copy.deepcopy(net)
    stopped.gen["in_service"] = False
    stopped.poly_cost = stopped.poly_cost.iloc[:1]
    ob.tighten(net)
    with pytest.raises(AssertionError):
        assert_holds_for(net, solved(stopped))
    ob.tighten(net, generators_may_stop=True)
    assert_holds_for(net, solved(stopped))


def test_an_infeasible_net_has_no_limits():
    net = triangle()
    net.load["p_mw"] *= 3
    assert "no feasible point" in str(ob.tighten(net))
    assert net.res_bus_bounds.isna().all().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "qc"}, "Unknown method"),
        ({"load_uncertainty": -0.1}, "fraction"),
        ({"load_uncertainty": {("load", "p_mw"): ({7: 1.0}, {7: 2.0})}}, "load 7"),
        ({"load_uncertainty": {("load", "p_mw"): ({0: 3.0}, {0: 2.0})}}, "load 0 is above"),
        ({"load_uncertainty": {("load", "p_mw"): ({0: 1.0}, {1: 2.0})}}, "nan"),
        ({"load_uncertainty": {("line", "length_km"): pd.DataFrame({0: [1.0]})}}, "cannot be varied"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ob.InputError, match=message):
        ob.tighten(triangle(), **options)


def assert_covers(limits, case):
    flows = ob.certify(case, "soc")
    flows.write_solution(case)
    for name, column in (("p_from_mw", Branch.PF), ("q_from_mvar", Branch.QF)):
        assert (limits.branch[f"{name}_lower"] - 1e-4 <= case["branch"][:, column]).all()
        assert (case["branch"][:, column] <= limits.branch[f"{name}_upper"] + 1e-4).all()


@pytest.mark.parametrize("tied_by", ["a capability curve", "a DC line's constant loss"])
def test_a_unit_may_stop_although_its_outputs_are_tied(tied_by):
    case = two_buses()
    if tied_by == "a capability curve":  # P from 20 to 100 MW; Q within 5 Mvar at the one, and 50 at the other
        unit = [2, 0, 0, 50, -50, 1, 100, 1, 100, 20, 20, 100, -5, 5, -50, 50]
        case["gen"] = np.array([[*case["gen"][0], *[0] * 6], unit])
        case["gencost"] = np.repeat(case["gencost"], 2, axis=0)
    else:
        case["dcline"] = np.array([[2, 1, 1, 0, 0, 0, 0, 1, 1, 5, 8, 0, 0, 0, 0, 2, 0]], float)
    limits = ob.tighten(case, generators_may_stop=True, flows=True)
    assert_covers(limits, two_buses())
    assert_covers(limits, case)


def test_a_fixed_gen_may_stop_whatever_its_range_and_a_note_says_that_its_voltage_stays():
    net = triangle()
    net.line["max_loading_percent"] = 200.0
    net.gen[["controllable", "vm_pu", "min_q_mvar", "max_q_mvar"]] = False, 0.99, -90.0, 90.0
    uncertainty = {("gen", "p_mw"): ({0: 40.0}, {0: 50.0})}
    limits = ob.tighten(net, load_uncertainty=uncertainty, generators_may_stop=True, flows=True)
    net.gen["p_mw"] = 0.0
    assert_holds_for(net, solved(net))
    assert "voltage stays held at the bus of gen 0" in limits.notes[-1]
