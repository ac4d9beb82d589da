"""Objectives and constraints over the steps of a schedule, against enumeration."""

import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.adapters.matpower.files import read_fields
from pp_opfbounds.joint import setting_bounds
from tests.cases import pglib
from tests.decisions.test_priced import PARALLEL, assert_optimum, overloaded
from tests.pipeline.nets import SOC, add_battery, add_plant, edited, feeder, prices, ring, schedule, violation

TAP, TAPS, STATUS = ("trafo", "tap_pos"), range(-2, 3), ("gen", "GEN_STATUS")


def loads(net, factors, index=None):
    return {("load", "p_mw"): pd.DataFrame(np.outer(factors, net.load.p_mw), index)}


def regulated(seed):
    """Return a net whose best tap varies, its profiles, and each step's losses at each tap."""
    net, rng = feeder(3, max_i_ka=1.0), np.random.default_rng(seed)
    net.ext_grid["bus"] = pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_transformer(net, 3, 0, "25 MVA 110/20 kV", max_loading_percent=100.0)
    net.trafo = net.trafo.assign(tap_min=-2, tap_max=2, pfe_kw=40.0, i0_percent=0.2)
    profiles, losses = loads(net, rng.uniform(-3, 6, 4)), np.full((4, len(TAPS)), np.inf)
    for step, (place, tap) in itertools.product(range(4), enumerate(TAPS)):
        own = edited(net, profiles, step)
        own.trafo["tap_pos"] = tap
        if violation(own) <= 0:
            losses[step, place] = own.res_line.pl_mw.sum() + own.res_trafo.pl_mw.sum()
    return net, profiles, losses


def cheapest(costs, further):
    steps = range(len(costs))
    return min(
        costs[steps, each].sum() + further(np.array(each))
        for each in itertools.product(range(costs.shape[1]), repeat=len(costs))
    )


@pytest.mark.parametrize(("seed", "few"), [(0, 64), (1, 64), (2, 64), (3, 1), (4, 1)])
def test_a_limit_on_tap_moves(seed, few, monkeypatch):
    monkeypatch.setattr(setting_bounds, "_FEW", few)
    net, profiles, losses = regulated(seed)
    moves = abs(ob.variables(net, profiles).trafo.tap_pos.diff()).sum()
    found = schedule(net, profiles, decide=[TAP], minimize="losses", subject_to=[moves <= 1])
    best = cheapest(losses, lambda taps: 0 if abs(np.diff(taps)).sum() <= 1 else np.inf)
    assert best > losses.min(axis=1).sum()
    assert_optimum(found, best)
    assert abs(found.decisions.chosen.diff()).sum() <= 1


@pytest.mark.parametrize("seed", range(2))
def test_a_price_on_tap_moves_is_not_multiplied_by_the_hours(seed):
    net, profiles, losses = regulated(seed)
    v = ob.variables(net, profiles)
    lost = v.res_line.pl_mw.sum(axis=None) + v.res_trafo.pl_mw.sum(axis=None)
    cost = lost + 0.001 * abs(v.trafo.tap_pos[0].diff()).sum() + 0.01
    found = schedule(net, profiles, decide=[TAP], minimize=cost, step_hours=0.25)
    assert_optimum(found, cheapest(losses, lambda taps: 0.001 * abs(np.diff(taps)).sum()) + 0.01)


def test_a_cell_that_is_decided_once():
    net, profiles, losses = regulated(0)
    found = schedule(net, profiles, decide_once=[TAP], minimize="losses")
    assert_optimum(found, losses.sum(axis=0).min())
    assert set(found.decisions.chosen) == {TAPS[losses.sum(axis=0).argmin()]}


@pytest.mark.parametrize("few", [1, 64])
def test_cables_for_several_load_cases(few, monkeypatch):
    monkeypatch.setattr(setting_bounds, "_FEW", few)
    net = overloaded(0)
    profiles, km, costs = loads(net, [0.3, 1, 0.6]), net.line.length_km, []
    for added in itertools.product((0, 1), repeat=4):
        nets = (edited(net, profiles | {PARALLEL: pd.DataFrame([added] * 3) + 1}, step) for step in range(3))
        costs += [km @ added] * all(violation(each) <= 0 for each in nets)
    cost = (km * (ob.variables(net, profiles).line.parallel.iloc[0] - 1)).sum()
    found = schedule(net, profiles, decide_once={PARALLEL: dict.fromkeys(km.index, (1, 2))}, minimize=cost)
    assert_optimum(found, min(costs))


def test_no_single_tap_suits_all_steps():
    net, _, _ = regulated(0)
    net.bus.loc[2, ["min_vm_pu", "max_vm_pu"]] = 0.99, 1.01
    profiles = loads(net, [-2, 2])
    assert schedule(net, profiles, decide=[TAP]).status == "optimal"
    assert schedule(net, profiles, decide_once=[TAP]).status == "infeasible"


@pytest.fixture(scope="module")
def committed():
    """Return a case with two units that may stop, its profiles, and each step's cost in each of their states."""
    case = {name: np.array(value) for name, value in read_fields(pglib("case5_pjm")).items() if name != "version"}
    case["gen"][[2, 4], 9], case["gencost"][[2, 4], 6] = [200, 240], [900, 700]
    profiles = {("bus", "PD"): pd.DataFrame(np.outer([0.55, 1, 0.6, 0.95], case["bus"][:, 2]), columns=range(1, 6))}
    costs = []
    for state in itertools.product((0, 1), repeat=2):
        case["gen"][[2, 4], 7] = state
        costs.append(ob.certify_scenarios(case, profiles, target_gap_percent=0.01, n_jobs=1).upper_bound)
    return case, profiles, np.array(costs).T


@pytest.mark.parametrize(("start", "stop", "least_run"), [(300, 0, 1), (6000, 500, 1), (0, 0, 2)])
def test_starts_and_stops_cost_what_the_case_says(committed, start, stop, least_run):
    case, profiles, costs = committed
    case = case | {"gencost": case["gencost"].copy()}
    case["gencost"][:, 1:3] = start, stop

    def further(states):
        is_on = np.array(np.divmod(np.r_[3, states], 2))
        starts = pd.DataFrame(np.diff(is_on).T).clip(lower=0)
        runs = (starts.rolling(least_run, min_periods=1).sum() <= is_on.T[1:]).all(axis=None)
        return start * starts.sum().sum() + stop * (np.diff(is_on) < 0).sum() if runs else np.inf

    status = ob.variables(case, profiles).gen.GEN_STATUS[[3, 5]]
    runs = status.diff().clip(lower=0).rolling(least_run).sum() <= status
    found = schedule(case, profiles, decide={STATUS: [3, 5]}, subject_to=[runs] * (least_run > 1))
    assert_optimum(found, cheapest(costs, further))


def test_a_status_that_a_profile_changes_costs_its_start(committed):
    case, profiles, costs = committed
    case = case | {"gencost": case["gencost"].copy()}
    case["gencost"][:, 1:3] = 300, 20
    found = schedule(case, profiles | {STATUS: pd.DataFrame({3: [0, 1, 0, 1]})})
    assert_optimum(found, costs[range(4), [1, 3, 1, 3]].sum() + 2 * 320)


def with_battery():
    net = feeder()
    add_battery(net)
    return net, loads(net, [0.5, 2, 1.5, 0.5])


def test_a_peak_charge_is_the_best_of_all_limits_on_the_peak():
    net, profiles = with_battery()
    v = ob.variables(net, profiles)
    found = schedule(net, profiles, minimize=v.res_cost.sum() + 300 * v.res_ext_grid.p_mw[0].max(), outputs=SOC)
    assert found.status == "optimal"
    # The battery is full after the first step, and gives at most 1 MW in the second.
    net.storage["p_mw"] = -1.0
    violation(peak := edited(net, profiles, 1))
    net.ext_grid["max_p_mw"] = most = peak.res_ext_grid.p_mw[0] + 1e-6
    assert_optimum(found, schedule(net, profiles).upper_bound + 300 * most)


def test_a_peak_charge_with_a_battery_and_a_plant_that_may_stop(capfd):
    net, profiles = with_battery()
    plant = add_plant(net, 1, 1.0, price=80.0)
    net.sgen["min_p_mw"] = 0.8

    def solved(cells, **arguments):
        v = ob.variables(net, profiles)
        starts = v.sgen.in_service[plant].diff().clip(lower=0).sum()
        bill = v.res_cost.sum() + 100 * v.res_ext_grid.p_mw[0].max() + 10 * starts
        return schedule(net, profiles | cells, minimize=bill, efficiency=0.9, **arguments)

    key, states = ("sgen", "in_service"), itertools.product((False, True), repeat=4)
    assert_optimum(solved({}, decide=[key]), min(solved({key: pd.DataFrame(each)}).upper_bound for each in states))
    assert capfd.readouterr().out == ""


def test_a_charge_by_a_time_has_a_price():
    net, _ = with_battery()
    profiles = prices([90, 80, 20, 10], pd.date_range("2030-01-01 05:00", periods=4, freq="h"))
    soc = ob.variables(net, profiles).res_storage.soc_percent
    found, more = (
        schedule(net, profiles, subject_to={"ready": soc.loc["2030-01-01 06:00", 0] >= each}, outputs=SOC)
        for each in (80, 81)
    )
    assert (found.status, found.steps["res_storage.soc_percent.0"].iloc[1]) == ("optimal", pytest.approx(80))
    (row,) = found.binding[found.binding.limit == "ready"].itertuples()
    assert (row.step.hour, row.value) == (6, 80)
    assert row.price == pytest.approx(more.upper_bound - found.upper_bound, rel=0.01)


def test_energy_that_cannot_be_had_is_the_conflict():
    net = feeder()
    add_plant(net, 2, 1.0)
    profiles = loads(net, [1, 1, 1])
    energy = ob.variables(net, profiles).res_sgen.p_mw.sum()
    found = schedule(net, profiles, subject_to={"energy": energy >= 3.5, "fine": energy <= 9})
    assert found.status == "infeasible"
    assert set(found.conflicts.limit) <= {"energy", "max_p_mw"}
    assert len(found.conflicts)


def test_a_sum_over_steps_holds_in_a_secure_schedule():
    net = ring()
    profiles, outages = loads(net, [1, 0.5]), ob.single_outages(net)
    v = ob.variables(net, profiles)
    most = -schedule(net, profiles, minimize=-v.res_sgen.p_mw[0].min(), secure=outages).upper_bound
    alone = schedule(net, loads(net, [0.5]), secure=outages, outputs=[("res_sgen", "p_mw")])
    assert most == pytest.approx(alone.steps["res_sgen.p_mw.0"].iloc[0], rel=1e-3)
    assert most < -0.7 * schedule(net, profiles, minimize=-v.res_sgen.p_mw[0].min()).upper_bound


def test_an_objective_of_separate_steps_is_that_of_each_step():
    net, profiles = with_battery()
    each, whole = ob.variables(net), ob.variables(net, profiles)
    plain = schedule(net, profiles, minimize=each.res_cost + 9 * each.res_ext_grid.p_mw[0] ** 2, step_hours=0.5)
    cost = (whole.res_cost + 9 * whole.res_ext_grid.p_mw[0] ** 2).sum() * 0.5
    assert_optimum(schedule(net, profiles, minimize=cost, step_hours=0.5), plain.upper_bound)


@pytest.mark.filterwarnings("error")
def test_the_cost_in_a_constraint_is_the_nets_whatever_is_minimised():
    net, _ = with_battery()
    profiles = prices([90, 10])
    with pytest.warns(UserWarning, match="has no effect"):
        free = schedule(net, profiles, minimize="losses", outputs=[("res_ext_grid", "p_mw")])
    budget = free.steps["res_ext_grid.p_mw.0"] @ [90, 10] - 20
    limit = ob.variables(net, profiles).res_cost.sum() <= budget
    found = schedule(net, profiles, minimize="losses", subject_to=limit, outputs=[("res_ext_grid", "p_mw")])
    assert (found.status, found.steps["res_ext_grid.p_mw.0"] @ [90, 10]) == ("optimal", pytest.approx(budget))


def test_a_unit_that_is_decided_on_has_its_ramp(committed):
    case, profiles, _ = committed
    case, costs = case | {"gen": np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))}, []
    case["gen"][4, 18] = 10
    for status in (1, 0):
        case["gen"][4, 7] = status
        found = schedule(case, profiles, decide={STATUS: [5]}, outputs=[("gen", "PG")])
        assert abs(found.steps["gen.PG.5"].diff()).max() <= 20.001
        costs.append(found.upper_bound)
    assert costs[0] == pytest.approx(costs[1], rel=1e-3)


@pytest.mark.parametrize("large", [1e3, 1e6, 1e9])
def test_a_large_weight_on_a_cell_widens_no_tolerance(large):
    net = feeder()
    add_plant(net, 2, 1.0, 80.0), add_plant(net, 1, 1.0, 80.0)
    net.sgen["min_p_mw"], profiles = 0.3, loads(net, [1, 2, 0.5])
    v = ob.variables(net, profiles)
    rule = v.res_sgen.p_mw[0].sum() >= large * (1 - v.sgen.in_service[1].iloc[0]) + 1
    found = schedule(net, profiles, decide=[("sgen", "in_service")], subject_to=rule, outputs=[("res_sgen", "p_mw")])
    assert found.lower_bound <= 320.2
    assert found.steps["res_sgen.p_mw.0"].sum() >= 0.9999


def test_an_objective_whose_terms_cancel_is_still_the_whole_schedules():
    net, profiles = with_battery()
    assert_optimum(schedule(net, profiles, minimize=0 * ob.variables(net, profiles).res_cost.sum() + 5), 5)


def test_what_a_row_takes_out_of_service_is_not_decided():
    net, key = ring(0.3), ("sgen", "in_service")
    profiles = {key: pd.DataFrame({0: [True, False, True]})}
    starts = ob.variables(net, profiles).sgen.in_service.diff().clip(lower=0).sum()
    found = schedule(net, profiles, decide=[key], subject_to=starts <= 1, outputs=[("res_sgen", "p_mw")])
    assert (found.steps["res_sgen.p_mw.0"] > 1).tolist() == [True, False, True]
    lines = {"decide": [("line", "in_service")], "outputs": [("res_line", "i_ka")], "n_jobs": 1}
    study = ob.certify_scenarios(net, ob.single_outages(net), **lines)
    assert not np.nan_to_num(np.diag(study.filter(like="i_ka"))).any()


def test_a_cell_across_steps_needs_its_element_in_each():
    net, profiles = ring(), {("line", "in_service"): pd.DataFrame({0: [False, True]})}
    with pytest.raises(ob.InputError, match="Step 0: parallel of line 0 is decided across steps"):
        schedule(net, profiles, decide_once={PARALLEL: {0: [1, 2]}})


def test_units_without_limits_are_named():
    net, profiles = with_battery()
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 50.0)
    with pytest.raises(ob.InputError, match="ext_grid 0"):
        schedule(net, profiles, minimize=ob.variables(net, profiles).res_ext_grid.p_mw[0].max())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (lambda v: {"minimize": (v.res_storage.p_mw.diff() ** 2).sum(axis=None)}, "square that joins steps"),
        (lambda v: {"subject_to": v.res_storage.soc_percent[1] >= 1}, "storage 1 is not controllable"),
        (lambda v: {"decide": [("storage", "in_service")]}, "storage cannot be switched"),
        (lambda v: {"decide_once": {("line", "parallel"): {0: [1, 2]}}, "secure": prices([1])}, "cannot yet"),
    ],
)
def test_what_is_not_supported_is_refused(arguments, words):
    net, profiles = with_battery()
    pp.create_storage(net, 1, 0.1, 1.0)
    with pytest.raises(ob.InputError, match=words):
        schedule(net, profiles, **arguments(ob.variables(net, profiles)))
