"""Scenarios of limits, prices, taps and flags."""

import copy
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.adapters.matpower.files import read_fields
from pp_opfbounds.adapters.pandapower import internals
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.conic.solvers import clarabel
from pp_opfbounds.problem.identity import arrays_in
from pp_opfbounds.scenarios.scenarios import Scenarios
from pp_opfbounds.scenarios.steps import Step
from tests.cases import pglib, triangle
from tests.pandapower_nets.random_nets import meshed_net, net_of_all_elements
from tests.pandapower_nets.small_nets import BOX, assert_unchanged, feeder, since
from tests.studies.comparing import assert_agrees_with_a_loop, edited
from tests.studies.examples import P, two_buses, with_curve

pytestmark = pytest.mark.filterwarnings("ignore:.*has no effect")

PRICE = "poly_cost", "cp1_eur_per_mw"
LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")


def scaled(values, rng, rows, spread=0.3):
    return pd.DataFrame(rng.uniform(1 - spread, 1 + spread, (rows, len(values))), columns=values.index) * values


def direct_scenarios(net, rng, rows):
    scenarios = {key: scaled(net[key[0]][key[1]], rng, rows, 0.1) for key in (P, ("sgen", "q_mvar"), ("gen", "p_mw"))}
    scenarios[PRICE] = scaled(net.poly_cost.cp1_eur_per_mw, rng, rows, 0.8)
    scenarios["poly_cost", "cq1_eur_per_mvar"] = scaled(
        net.poly_cost.query("et != 'ext_grid'").cq1_eur_per_mvar + 1, rng, rows
    )
    for element in ("ext_grid", "gen", "sgen", "load", "storage"):
        table = net[element][net[element].controllable.astype(bool)] if element == "sgen" else net[element]
        scenarios |= {
            (element, column): scaled(table[column].dropna(), rng, rows) for column in LIMITS if column in table
        }
    return scenarios


def structural_scenarios(net, rng, rows):
    def flipped(values, share):
        return pd.DataFrame(rng.random((rows, len(values))) < share, columns=values.index) ^ values.astype(bool)

    def drawn(table, low, high):
        return pd.DataFrame(rng.integers(low, high + 1, (rows, len(table))), columns=table.index)

    return {
        ("line", "in_service"): flipped(net.line.in_service, 0.05),
        ("switch", "closed"): flipped(net.switch.closed, 0.3),
        ("sgen", "in_service"): flipped(net.sgen.in_service[net.sgen.p_mw < 10], 0.3),
        ("trafo", "tap_pos"): drawn(net.trafo, -2, 2),
        ("shunt", "step"): drawn(net.shunt, 0, 2),
        ("ext_grid", "vm_pu"): scaled(net.ext_grid.vm_pu, rng, rows, 0.005),
        ("bus", "max_vm_pu"): scaled(net.bus.max_vm_pu, rng, rows, 0.01),
        ("line", "max_loading_percent"): scaled(net.line.max_loading_percent, rng, rows),
        ("poly_cost", "cp2_eur_per_mw2"): scaled(net.poly_cost.cp2_eur_per_mw2, rng, rows),
        P: scaled(net.load.p_mw[~net.load.controllable.astype(bool)], rng, rows, 0.1),
    }


def assert_same_case(ours, theirs):
    for a, b in zip(arrays_in(ours), arrays_in(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-14 * (a is ours.buses.demand))


def assert_states_the_edited_problems(net, frames, **options):
    """Returns for each row whether it took the shortcut."""
    source = read(net, **options)
    scenarios, took = Scenarios(Step(source), frames), []
    for position, label in enumerate(scenarios.index):
        took.append(scenarios.variation(position) is not None)
        try:
            step = scenarios.step(position)
        except ob.InputError as error:
            with pytest.raises(ob.InputError, match=re.escape(str(error))):
                ob.certify(edited(net, frames, label), **options)
            continue
        assert_same_case(step.case, expected := read(edited(net, frames, label), **options).case)
        if took[-1]:
            problem = step.variation
            demand, hull = np.r_[expected.buses.demand.real, expected.buses.demand.imag], scenarios.shortcut.hull()
            assert ((problem.demand.lo <= demand) & (demand <= problem.demand.hi)).all()
            assert ((hull.output.lo <= problem.output.lo) & (problem.output.hi <= hull.output.hi)).all()
    return took


@pytest.mark.parametrize("options", [{}, {"delta": 1e-3}], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_the_shortcut_states_the_problem_of_the_edited_net(seed, options):
    net = net_of_all_elements(seed)
    assert all(assert_states_the_edited_problems(net, direct_scenarios(net, np.random.default_rng(seed), 2), **options))


@pytest.mark.parametrize("seed", range(3))
def test_the_general_path_states_the_problem_of_the_edited_net(seed):
    net = net_of_all_elements(seed)
    assert not any(assert_states_the_edited_problems(net, structural_scenarios(net, np.random.default_rng(seed), 3)))


@pytest.mark.parametrize("make", [direct_scenarios, structural_scenarios])
@pytest.mark.parametrize("seed", range(2))
def test_each_row_is_what_certify_gives(make, seed):
    net = net_of_all_elements(seed)
    before, scenarios = copy.deepcopy(net), make(net, np.random.default_rng(seed), 4)
    result = ob.certify_scenarios(net, scenarios, n_jobs=1)
    assert_agrees_with_a_loop(net, scenarios, result)
    assert (result.status == "optimal").any()
    assert_unchanged(net, before)


@pytest.mark.parametrize("relaxation", ["auto", "soc", "sdp+lnc", "qc-n"])
def test_what_is_shared_holds_for_all_limits_and_prices(relaxation):
    net, rng = meshed_net(2), np.random.default_rng(0)
    scenarios = {
        PRICE: scaled(net.poly_cost.cp1_eur_per_mw, rng, 8, 1.5),
        ("gen", "max_p_mw"): pd.DataFrame(rng.uniform(10, 80, (8, 2))),
        ("gen", "min_p_mw"): pd.DataFrame(rng.uniform(0, 10, (8, 2))),
    }
    result = ob.certify_scenarios(net, scenarios, relaxation, target_gap_percent=1.0, n_jobs=1)
    assert (result.lower_bound <= result.upper_bound).all()
    for label, row in result.iterrows():
        best = ob.certify(edited(net, scenarios, label), target_gap_percent=0.01, n_jobs=1).upper_bound
        assert row.lower_bound <= best + 1e-7 * abs(best)
        assert relaxation != "auto" or row.lower_bound >= best - 0.0101 * abs(best)


def test_profiles_of_limits_and_prices_need_one_conversion_and_few_solves(monkeypatch):
    net, rng = feeder(), np.random.default_rng(0)
    pp.create_poly_cost(net, pp.create_sgen(net, 2, 0.0, controllable=True, **BOX), "sgen", 1.0)
    scenarios = {
        ("sgen", "max_p_mw"): pd.DataFrame({0: np.r_[0.0, rng.uniform(0, 2, 39)]}),
        PRICE: pd.DataFrame({1: rng.uniform(0, 5, 40)}),
    }
    calls, convert, solve = [], internals.convert, clarabel.solve
    monkeypatch.setattr(internals, "convert", lambda *given: calls.append("convert") or convert(*given))
    monkeypatch.setattr(clarabel, "solve", lambda *given: calls.append("solve") or solve(*given))
    result = ob.certify_scenarios(net, scenarios, outputs=[("res_sgen", "p_mw")], n_jobs=1)
    assert (result.status == "optimal").all()
    assert result["res_sgen.p_mw.0"].to_numpy() == pytest.approx(scenarios["sgen", "max_p_mw"][0], abs=1e-5)
    assert calls.count("convert") == 1
    assert calls.count("solve") < 15


def test_many_plants_at_night_cost_nothing_and_that_is_optimal():
    net = feeder()
    net.load[["p_mw", "q_mvar"]], net.poly_cost["cp1_eur_per_mw"] = 0.001, 0.0
    plants = pp.create_sgens(net, [1, 2] * 4, 0.0, controllable=True, **BOX)
    pp.create_poly_costs(net, plants, "sgen", -1.0)
    scenarios = {("sgen", "max_p_mw"): pd.DataFrame({plant: [0.0, 0.1, 0.0] for plant in plants})}
    assert ob.certify(edited(net, scenarios, 0)).status == "optimal"
    assert ob.certify_scenarios(net, scenarios, n_jobs=1).status.tolist() == ["optimal"] * 3


def test_rows_with_values_that_pandapower_treats_apart_are_read_anew():
    net = feeder()
    pp.create_storage(net, 1, 0.0, 1.0, controllable=True, **BOX | {"min_p_mw": -1.0})
    pp.create_poly_cost(net, 0, "storage", -20.0)
    scenarios = {
        ("storage", "min_p_mw"): pd.DataFrame({0: [-1.0, 0.0, -1e9, -np.inf]}),
        ("storage", "max_p_mw"): pd.DataFrame({0: [1.0] * 4}),
    }
    assert assert_states_the_edited_problems(net, scenarios, delta=0.0) == [True, False, False, False]


def test_a_row_that_certify_refuses_fails_with_its_message_and_the_rest_go_on():
    net, scenarios = triangle(), {("gen", "max_p_mw"): pd.DataFrame({0: [50.0, -1e-9, 40.0]})}
    result = ob.certify_scenarios(net, scenarios, n_jobs=1)
    assert result.status.tolist() == ["optimal", "failed", "optimal"]
    assert "gen 0: min_p_mw is above max_p_mw" in result.reason[1]


def stray_cost():
    net = feeder()
    pp.create_sgen(net, 1, 0.5, controllable=False)
    pp.create_sgen(net, 2, 0.5, controllable=True, **BOX)
    pp.create_poly_cost(net, 0, "sgen", 3.0)
    return net, {PRICE: pd.DataFrame({1: [1.0, 30.0]})}


def constant_q_cost():
    net = feeder()
    net.poly_cost["cq0_eur"] = 7.0
    return net, {("poly_cost", "cq1_eur_per_mvar"): pd.DataFrame({0: [0.0, 1.0]})}


def limited_sgen():
    net = feeder()
    pp.create_sgen(net, 1, 1.5, controllable=False, **BOX)
    return net, {("sgen", "max_p_mw"): pd.DataFrame({0: [1.0, 2.0]})}


def curve():
    net = with_curve()
    return net, {("gen", "max_q_mvar"): pd.DataFrame({0: [0.1, 0.2]})}


def unlimited_pair():
    net = feeder()
    net.ext_grid[["min_p_mw", "max_p_mw"]] = -np.inf, np.inf
    pp.create_poly_cost(net, pp.create_sgen(net, 0, 0.0, controllable=True, **BOX | {"max_p_mw": np.inf}), "sgen", 20.0)
    return net, {PRICE: pd.DataFrame({1: [15.0, 5.0]})}


def missing_column():
    return feeder(), {("line", "max_loading_percent"): pd.DataFrame({1: [50.0, 5.0]})}


@pytest.mark.parametrize(
    ("make", "is_direct"),
    [
        (stray_cost, True),
        (constant_q_cost, True),
        (limited_sgen, True),
        pytest.param(curve, True, marks=since("3.4")),
        (unlimited_pair, False),
        (missing_column, False),
    ],
)
def test_unusual_cells_state_the_problem_of_the_edited_net(make, is_direct):
    assert assert_states_the_edited_problems(*make()) == [is_direct] * 2


def test_a_price_at_which_the_cost_falls_without_end_fails_its_row():
    result = ob.certify_scenarios(*unlimited_pair(), n_jobs=1)
    assert result.status.tolist() == ["optimal", "failed"]
    assert "may fall without end" in result.reason[1]


def test_a_matpower_case_goes_by_its_own_names():
    case, rng = dict(read_fields(pglib("case14_ieee"))), np.random.default_rng(0)
    case["bus"][:, 0] += 100
    case["gen"][:, 0] += 100
    case["branch"][:, :2] += 100
    direct = {
        ("bus", "PD"): pd.DataFrame({103: [90.0, 70.0, 80.0]}),
        ("gen", "PMAX"): pd.DataFrame({1: [240.0, 300.0, 100.0], 2: [59.0, 10.0, 20.0]}),
        ("gen", "QMIN"): pd.DataFrame({2: [-5.0, 0.0, -30.0]}),
        ("gencost", "C1"): pd.DataFrame({1: rng.uniform(5, 40, 3)}),
    }
    general = direct | {
        ("branch", "BR_STATUS"): pd.DataFrame({5: [1, 0, 1]}),
        ("branch", "TAP"): pd.DataFrame({8: [0.97] * 3}),
    }
    for scenarios in (direct, general):
        assert assert_states_the_edited_problems(case, scenarios) == [scenarios is direct] * 3
        result = ob.certify_scenarios(case, scenarios, n_jobs=1)
        assert result.status.tolist() == ["optimal", "optimal", "infeasible"]
        assert_agrees_with_a_loop(case, scenarios, result)


def test_a_cost_may_be_named_by_its_place():
    result = ob.certify_scenarios(two_buses(), {("gencost", "COST+1"): pd.DataFrame({1: [0.0, 5.0]})})
    assert result.upper_bound.tolist() == pytest.approx([400.0, 405.0])


@pytest.mark.parametrize(
    ("make", "key", "values", "message"),
    [
        (triangle, ("load", "pmw"), [1.0], "load table has no column 'pmw'"),
        (triangle, ("res_bus", "vm_pu"), [1.0], "reads no table 'res_bus'"),
        (triangle, ("load", "name"), [1.0], "neither numbers nor flags"),
        (triangle, "load", [1.0], "a key is a table and a column"),
        (triangle, ("line", "in_service"), [0.5], "0.5 for line 1 in row 0, but must be True or False"),
        (triangle, ("line", "max_loading_percent"), [np.nan], "nan for line 1 in row 0"),
        (two_buses, ("gen", "max_p_mw"), [1.0], "the columns of gen are GEN_BUS, PG"),
        (two_buses, ("sgen", "p_mw"), [1.0], "has the matrices bus, gen"),
        (two_buses, ("gencost", "C2"), [1.0], "gencost 1, which the net does not have"),
    ],
)
def test_a_bad_key_or_value_is_named(make, key, values, message):
    with pytest.raises(ob.InputError, match=message):
        ob.certify_scenarios(make(), {key: pd.DataFrame({1: values})})


def test_one_column_under_two_names_is_refused():
    with pytest.raises(ob.InputError, match="are the same column"):
        ob.certify_scenarios(two_buses(), dict.fromkeys([P, ("bus", "PD")], pd.DataFrame({2: [1.0]})))


def test_only_the_column_that_the_opf_does_not_read_gets_a_warning():
    scenarios = {("load", "sn_mva"): pd.DataFrame({0: [1.0, 2.0]}), ("line", "df"): pd.DataFrame({0: [1.0, 0.9]})}
    with pytest.warns(UserWarning, match="has no effect") as caught:
        ob.certify_scenarios(triangle(), scenarios, n_jobs=1)
    assert [(str(each.message)[:16], each.filename) for each in caught] == [("sn_mva of load 0", __file__)]
