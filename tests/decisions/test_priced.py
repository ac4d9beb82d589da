"""Decided cells with a price, units that may be off, and cables, against enumeration."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.adapters.matpower.files import read_fields
from tests.cases import pglib
from tests.pipeline.nets import feeder, violation

PARALLEL, TYPE = ("line", "parallel"), ("line", "std_type")
CABLES = {
    "NA2XS2Y 1x95 RM/25 12/20 kV": 0.0,
    "NA2XS2Y 1x185 RM/25 12/20 kV": 30.0,
    "NA2XS2Y 1x240 RM/25 12/20 kV": 45.0,
}


def certify(net, **arguments):
    return ob.certify(net, **{"n_jobs": 1, "time_limit": 600} | arguments)


def assert_optimum(certificate, best):
    assert (certificate.status, certificate._outcome.result.dropped) == ("optimal", [])
    assert certificate.lower_bound <= best + 1e-6 * abs(best)
    assert certificate.upper_bound == pytest.approx(best, rel=1e-3)


def overloaded(seed):
    net, rng = feeder(5, max_i_ka=0.1), np.random.default_rng(seed)
    net.line["length_km"], net.load["p_mw"] = rng.uniform(2, 7, 4), rng.uniform(0.8, 1.5, 4)
    return net


@pytest.mark.parametrize("seed", range(3))
def test_the_cheapest_second_cables(seed):
    net = overloaded(seed)
    km, own, costs = net.line.length_km, copy.deepcopy(net), []
    for added in itertools.product((0, 1), repeat=4):
        own.line["parallel"] = 1 + np.array(added)
        costs += [km @ added] * bool(violation(own) <= 0)
    cost = (km * (ob.variables(net).line.parallel - 1)).sum()
    certificate = certify(net, decide={PARALLEL: dict.fromkeys(km.index, (1, 2))}, minimize=cost)
    assert min(costs) > 0
    assert_optimum(certificate, min(costs))
    certificate.write_setpoints(net)
    assert violation(net) <= 1e-9
    assert km @ (net.line.parallel - 1) == pytest.approx(min(costs))


def with_types():
    net = overloaded(0)
    net.load["p_mw"] *= 2.1
    net.bus["min_vm_pu"] = 0.93
    for line in net.line.index:
        pp.change_std_type(net, line, next(iter(CABLES)))
    return net


def test_the_cheapest_types():
    net, costs = with_types(), []
    own = copy.deepcopy(net)
    for names in itertools.product(CABLES, repeat=2):
        for line, name in enumerate(names):
            pp.change_std_type(own, line, name)
        costs += [net.line.length_km[:2] @ [CABLES[name] for name in names]] * bool(violation(own) <= 0)
    cost = (ob.variables(net).line.std_type.map(CABLES) * net.line.length_km).sum()
    certificate = ob.runopp(net, decide={TYPE: dict.fromkeys([0, 1], CABLES)}, minimize=cost, time_limit=600)
    assert min(costs) > 0
    assert_optimum(certificate, min(costs))
    assert "line 0: std_type from NA2XS2Y 1x95" in str(certificate)
    assert ob.check_solution(net).feasible
    certificate.write_setpoints(net)
    assert net.line.std_type.equals(net.res_line.std_type)
    assert violation(net) <= 1e-9


def plants(seed):
    """Controllable plants with least outputs and constant costs, a gen that holds its voltage, and fixed elements."""
    net, rng = feeder(4), np.random.default_rng(seed)
    net.ext_grid["max_p_mw"] = 1.5
    for element, bus in (("gen", 1), ("sgen", 2)):
        box = {"min_p_mw": rng.uniform(0.3, 0.8), "max_p_mw": 1.5, "min_q_mvar": 0.05, "max_q_mvar": 0.5}
        unit = getattr(pp, f"create_{element}")(net, bus, 0.0, controllable=True, **box)
        pp.create_poly_cost(net, unit, element, rng.uniform(30, 60), cp0_eur=rng.uniform(0, 30), cp2_eur_per_mw2=3.0)
    pp.create_poly_cost(net, pp.create_gen(net, 3, 0.4, vm_pu=rng.uniform(0.99, 1.0), controllable=False), "gen", 70.0)
    pp.create_poly_cost(net, pp.create_sgen(net, 3, 0.6, scaling=0.5, in_service=False, controllable=False), "sgen", 99)
    return net


@pytest.mark.parametrize("seed", range(4))
def test_units_that_are_off_have_no_power_no_cost_and_hold_no_voltage(seed):
    net, keys = plants(seed), [("gen", "in_service"), ("sgen", "in_service")]
    states = pd.DataFrame(itertools.product((False, True), repeat=4))
    frames = {keys[0]: states[[0, 1]], keys[1]: states[[2, 3]].set_axis([0, 1], axis=1)}
    each = ob.certify_scenarios(net, frames, n_jobs=1).upper_bound
    assert_optimum(certificate := certify(net, decide=keys), each.min())
    certificate.write_setpoints(own := copy.deepcopy(net))
    pp.runpp(own, numba=False)
    assert own.res_ext_grid.p_mw[0] <= 1.5 + 1e-6
    assert own.res_bus.vm_pu.between(0.95, 1.05).all()

    v = ob.variables(net)
    at_most_two = v.gen.in_service.sum() + v.sgen.in_service.sum() <= 2
    fees = v.res_cost + 7 * v.sgen.in_service[1]
    best = (each + 7 * states[3])[states.sum(axis=1) <= 2].min()
    assert_optimum(certify(net, decide=keys, minimize=fees, subject_to=[at_most_two]), best)


def test_a_matpower_case_stops_its_generators():
    case = dict(read_fields(pglib("case14_ieee")))
    case["gen"], case["gencost"] = case["gen"].copy(), case["gencost"].copy()
    case["gencost"][:, 6], case["gen"][1, 9] = [0, 50, 20, 5, 40], 20.0
    states = pd.DataFrame(itertools.product((0, 1), repeat=4), columns=[2, 3, 4, 5])
    each = ob.certify_scenarios(case, {("gen", "GEN_STATUS"): states}, n_jobs=1).upper_bound
    certificate = certify(case, decide={("gen", "GEN_STATUS"): [2, 3, 4, 5]})
    assert_optimum(certificate, each.min())
    assert certificate.decisions.chosen.tolist() == states.loc[each.idxmin()].tolist()


def test_of_identical_units_the_first_run():
    net = feeder(3)
    net.ext_grid["max_p_mw"] = 0.0
    for _ in range(8):
        box = {"min_p_mw": 0.3, "max_p_mw": 0.6, "min_q_mvar": -1.0, "max_q_mvar": 1.0}
        pp.create_poly_cost(net, pp.create_sgen(net, 1, 0.0, controllable=True, **box), "sgen", 60.0, cp0_eur=40.0)
    certificate = certify(net, decide=[("sgen", "in_service")])
    assert certificate.status == "optimal"
    assert certificate.decisions.chosen.tolist() == [True] * 3 + [False] * 5


def test_a_cell_that_is_not_decided_is_a_constant():
    net = feeder()
    net.line["parallel"] = [2, 3]
    assert certify(net, minimize=ob.variables(net).line.parallel.sum()).upper_bound == pytest.approx(5)


def with_slack_gen():
    net = feeder()
    net.ext_grid = net.ext_grid[:0]
    net.poly_cost["et"] = "gen"
    pp.create_gen(net, 0, 0.0, slack=True, min_p_mw=0.0, max_p_mw=9.0)
    return net


@pytest.mark.parametrize(
    ("make", "arguments", "words"),
    [
        (with_slack_gen, lambda v: {"decide": {("gen", "in_service"): [0]}}, "in_service of gen 0 .* it is a slack"),
        (feeder, lambda v: {"decide": [PARALLEL]}, "parallel of line 0 has no range. Give the values"),
        (feeder, lambda v: {"decide": {PARALLEL: {0: [0, 1]}}}, "whole numbers from 1"),
        (feeder, lambda v: {"decide": {TYPE: {0: ["thick"]}}}, "no line type 'thick'"),
        (with_types, lambda v: {"minimize": v.line.std_type[0]}, r"which is no number. Leave it out, or use \.map"),
        (with_types, lambda v: {"minimize": v.line.std_type.map({"a": 1}).sum()}, "has no number for 'NA2XS2Y 1x95"),
        (with_types, lambda v: {"minimize": v.line.std_type.map({"a": np.nan})}, "from values to finite numbers"),
    ],
)
def test_a_mistake_is_named(make, arguments, words):
    net = make()
    with pytest.raises(ob.InputError, match=words):
        certify(net, **arguments(ob.variables(net)))
