"""Schedules, against known optima, against enumeration, and replayed with runpp."""

import copy
import functools
import itertools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import linprog, minimize_scalar

import pp_opfbounds as ob
from benchmarks.situations import battery_day, with_ramps
from pp_opfbounds.joint import pricing
from tests.cases import pglib
from tests.pipeline.nets import (
    SOC,
    add_battery,
    add_plant,
    charge_by_hand,
    edited,
    feeder,
    prices,
    schedule,
    violation,
    worst_after,
)


def assert_replays(certificate, net, profiles, efficiency=1.0, step_hours=1.0):
    steps, replay = certificate.steps, copy.deepcopy(net)
    for label in steps.index:
        certificate.write_setpoints(replay, step=label)
        assert violation(replay) < 1e-6
        assert replay.res_storage.p_mw.tolist() == pytest.approx(
            steps.filter(like="res_storage.p_mw").loc[label], abs=1e-8
        )
        if (replay.poly_cost.et == "ext_grid").all():
            cost = replay.res_ext_grid.p_mw.sum() * replay.poly_cost.cp1_eur_per_mw.sum()
            assert steps.cost[label] == pytest.approx(cost, abs=1e-4)
    for storage in net.storage.index:
        charge = charge_by_hand(net, steps[f"res_storage.p_mw.{storage}"].to_numpy(), efficiency, step_hours, storage)
        assert steps[f"res_storage.soc_percent.{storage}"].tolist() == pytest.approx(charge, abs=1e-4)
    assert steps.cost.sum() * step_hours == pytest.approx(certificate.upper_bound)


def test_a_battery_day_has_its_known_optimum():
    net, arguments = battery_day()
    before = pp.to_json(net)
    certificate = schedule(net, outputs=SOC, target_gap_percent=0.01, **arguments)
    assert certificate.status == "optimal"
    assert certificate.lower_bound <= 5736.3615
    assert certificate.upper_bound == pytest.approx(5736.361, abs=1e-3)
    assert certificate.steps["res_storage.soc_percent.0"].between(10, 100).all()
    assert pp.to_json(net) == before
    assert_replays(certificate, net, arguments["profiles"], 0.95)


def test_ramps_have_their_published_optimum():
    path, arguments = with_ramps(Path(pglib("case5_pjm")), [1, 0.9, 0.8, 0.95, 1], 0.1)
    certificate = schedule(path, outputs=[("gen", "PG")], target_gap_percent=0.01, **arguments)
    assert (certificate.status, certificate.upper_bound) == ("optimal", pytest.approx(78491.04, abs=0.01))
    moves = certificate.steps.filter(like="PG").diff().abs().max().to_numpy()
    assert (moves <= np.array([4, 17, 52, 20, 60]) + 1e-9).all()
    assert "ramp_PG" in certificate.binding.limit.tolist()
    certificate.write_solution(case := {}, step=2)
    assert case["bus"][:, 2].sum() == pytest.approx(800)
    assert ob.check_solution(case).cost == pytest.approx(certificate.steps.cost[2])


def test_without_anything_that_joins_them_the_steps_are_a_study():
    net, profiles = feeder(), prices([30, 60]) | {("load", "p_mw"): pd.DataFrame({1: [0.2, 1.5]})}
    add_plant(net, 2, 1.0, 40.0)
    study = ob.certify_scenarios(net, profiles, n_jobs=1)
    certificate = schedule(net, profiles, step_hours=0.5)
    assert certificate.steps.cost.tolist() == pytest.approx(study.upper_bound.tolist(), rel=1e-6)
    assert certificate.lower_bound <= certificate.upper_bound == pytest.approx(study.upper_bound.sum() / 2, rel=1e-6)
    assert certificate.history.upper_bound.iloc[-1] == certificate.upper_bound


@functools.cache
def import_at(power):
    net = feeder()
    pp.create_storage(net, 2, power, 1.0)
    return net.res_ext_grid.p_mw[0] if violation(net) < 1e-9 else np.inf


@pytest.mark.parametrize("price", [(20, 90), (-40, -35), (-50, 30), (60, -20)])
def test_two_steps_cost_what_a_search_over_the_charge_gives(price):
    """With the final charge at the capacity, only the first step's power is free."""
    net = feeder()
    add_battery(net, energy=1.0, soc=100.0)

    def cost(discharge):
        return price[0] * import_at(-discharge) + price[1] * import_at(discharge / 0.64)

    best = min(cost(0.0), cost(0.64), minimize_scalar(cost, bounds=(0, 0.64), options={"xatol": 1e-2}).fun)
    certificate = schedule(net, prices(price), efficiency=0.8, outputs=SOC)
    assert certificate.status == "optimal"
    assert certificate.lower_bound <= best + 1e-6
    assert certificate.upper_bound == pytest.approx(best, abs=1e-3)
    assert_replays(certificate, net, prices(price), 0.8)


def test_negative_prices_are_met_by_taking_turns_and_never_by_both_at_once():
    net, profiles = feeder(), prices([-30, -32, -31, -33, -30, -34])
    add_battery(net, energy=1.0)
    certificate = schedule(net, profiles, efficiency=0.8, outputs=SOC, target_gap_percent=1.0)
    assert certificate.status == "optimal"
    assert (certificate.steps["res_storage.p_mw.0"] < -0.1).any()
    assert_replays(certificate, net, profiles, 0.8)


def least_over_all_modes(price, efficiency, hours, start, final, ramp, least_power):
    """Return the least cost of a battery of 1 MW and 1 MWh, by a linear program for each sequence of modes."""
    count, best = len(price), np.inf
    moves = np.diff(np.eye(count), axis=0)
    for charges in itertools.product((False, True), repeat=count):
        stored = np.tri(count) * np.where(charges, efficiency, 1 / efficiency) * hours
        rows = np.r_[stored, -stored, -stored[-1:], moves, -moves, -np.eye(count)]
        most = np.repeat(
            [1 - start, start, start - final, ramp, -least_power], [count, count, 1, 2 * len(moves), count]
        )
        found = linprog(np.multiply(price, hours), rows, most, bounds=[(0, 1) if each else (-1, 0) for each in charges])
        best = min(best, found.fun if found.success else np.inf)
    return best


@pytest.mark.parametrize(
    ("price", "efficiency", "hours", "start", "final", "ramp", "least_power"),
    [
        ([-30, -32, -31, -33, -30, -34], 0.8, 1.0, 0.5, 0.5, 9.0, -9.0),
        ([-50, 10, -40, 60], 0.5, 3.0, 1.0, 0.0, 0.3, -9.0),
        ([40, -5, -60], 0.9, 0.25, 0.0, 0.5, 0.6, -0.1),
        ([10, 20, 30], 0.5, 1.0, 0.95, 0.5, 9.0, 0.05),
    ],
)
def test_a_battery_at_the_slack_earns_what_the_best_of_all_modes_gives(
    price, efficiency, hours, start, final, ramp, least_power
):
    """The grid's flows do not depend on such a battery, so linear programs are exact."""
    net, demand = feeder(), import_at(0.0)
    add_battery(net, bus=0, energy=1.0, soc=100 * start)
    net.ext_grid["min_p_mw"] = demand + least_power
    own = {"step_hours": hours, "final_soc_percent": 100 * final, "ramps": {("storage", "p_mw"): ramp}}
    certificate = schedule(net, prices(price), efficiency=efficiency, **own)
    best = least_over_all_modes(price, efficiency, hours, start, final, ramp, least_power) + sum(price) * hours * demand
    assert certificate.status == ("optimal" if np.isfinite(best) else "infeasible")
    assert certificate.lower_bound <= best + 1e-6
    assert certificate.upper_bound == pytest.approx(best, rel=1e-3)


def test_curtailment_is_not_hidden_in_a_battery():
    net = feeder(max_i_ka=0.05)
    add_battery(net, energy=0.5)
    add_plant(net, 2, 4.0)
    v, profiles = ob.variables(net), {("sgen", "max_p_mw"): pd.DataFrame({0: [4.0, 4.0, 4.0, 0.5]})}
    certificate = schedule(
        net, profiles, efficiency=0.9, minimize=-v.res_sgen.p_mw.sum(), outputs=SOC, target_gap_percent=1
    )
    assert certificate.status == "optimal"
    assert_replays(certificate, net, profiles, 0.9)


def test_each_storage_has_its_own_efficiency_and_final_charge():
    net, profiles = feeder(), prices([20, 90, 40], pd.date_range("2026-01-01", periods=3, freq="15min"))
    for bus in (1, 2):
        add_battery(net, bus, energy=0.4)
    own = {"efficiency": pd.Series({1: 0.9}), "final_soc_percent": pd.Series({0: 80.0})}
    steps = schedule(net, profiles, step_hours=0.25, outputs=SOC, **own).steps
    for storage, (efficiency, final) in enumerate([(1.0, 80), (0.9, 50)]):
        charge = charge_by_hand(net, steps[f"res_storage.p_mw.{storage}"].to_numpy(), efficiency, 0.25, storage)
        assert steps[f"res_storage.soc_percent.{storage}"].tolist() == pytest.approx(charge, abs=1e-4)
        assert charge[-1] == pytest.approx(final, abs=1e-4)


def test_profiles_can_take_a_storage_away_and_ask_for_a_charge():
    net = feeder()
    add_battery(net)
    away = {("storage", "in_service"): pd.DataFrame({0: [True, False, True]})}
    profiles = prices([90, 10, 20]) | away | {("storage", "min_e_mwh"): pd.DataFrame({0: [1.5, 0, 0]})}
    certificate = schedule(net, profiles, outputs=SOC)
    assert certificate.steps["res_storage.soc_percent.0"].tolist() == pytest.approx([75, 75, 50], abs=1e-4)


def test_prices_are_the_slopes_of_the_cost():
    net, profiles = feeder(), prices([20, 90])
    add_battery(net, energy=0.4)
    certificate = schedule(net, profiles, step_hours=0.5, efficiency=0.9)
    price = certificate.binding.set_index("limit").price["final_soc_percent"]
    dearer = schedule(net, profiles, step_hours=0.5, efficiency=0.9, final_soc_percent=50.1)
    assert (dearer.upper_bound - certificate.upper_bound) / 0.1 == pytest.approx(price, rel=1e-2)
    assert certificate.binding.query("limit == 'max_e_mwh'").step.tolist() == [0]


def test_own_constraints_hold_in_each_step():
    net = feeder()
    add_battery(net)
    limit = {"import": ob.variables(net).res_ext_grid.p_mw.sum() <= 2.0}
    certificate = schedule(net, prices([10, 20, 90]), subject_to=limit, outputs=[("res_ext_grid", "p_mw")])
    assert certificate.steps["res_ext_grid.p_mw.0"].max() == pytest.approx(2.0, abs=1e-6)
    assert certificate.binding.query("limit == 'import'").step.tolist() == [0, 1]


def test_each_step_has_its_own_setting():
    net = feeder()
    pp.create_shunt(net, 2, q_mvar=-0.2, step=0, max_step=6)
    add_battery(net)
    profiles = {("load", "q_mvar"): pd.DataFrame({1: [0.1, 0.9]}), ("load", "p_mw"): pd.DataFrame({1: [0.2, 1.5]})}
    certificate = schedule(
        net, profiles, minimize="losses", decide=[("shunt", "step")], outputs=[*SOC, ("res_shunt", "step")]
    )
    best = min(
        (schedule(net, profiles | {("shunt", "step"): pd.DataFrame({0: steps})}, minimize="losses").upper_bound, steps)
        for steps in itertools.product((0, 1, 2), (4, 5, 6))
    )
    assert certificate.status == "optimal"
    assert certificate.lower_bound <= best[0] + 1e-8
    assert certificate.upper_bound == pytest.approx(best[0], rel=1e-3)
    assert certificate.decisions[["step", "chosen"]].to_numpy().tolist() == [[0, best[1][0]], [1, best[1][1]]]
    assert certificate.steps["res_shunt.step.0"].tolist() == list(best[1])
    assert "in step 1" in str(certificate)
    certificate.write_setpoints(net, step=1)
    assert violation(net) < 1e-6
    assert net.res_line.pl_mw.sum() == pytest.approx(certificate.steps.cost[1], rel=1e-5)


def test_each_step_can_be_secure():
    net, profiles = feeder(4, closed=True, max_i_ka=0.09), prices([10, 90])
    add_battery(net, energy=4.0)
    outages = ob.single_outages(net)
    certificate = schedule(net, profiles, secure=outages, outputs=SOC)
    assert certificate.status == "optimal"
    assert certificate.security_cost > 1
    assert max(worst_after(certificate, net, outages, step=step) for step in (0, 1)) < 1e-6
    assert certificate.binding.dropna().query("element == 'line'").step.unique().tolist() == [0]


def test_a_step_that_is_infeasible_by_itself_is_named():
    net, profiles = feeder(max_i_ka=0.06), {("load", "p_mw"): pd.DataFrame({1: [0.5, 2.5, 0.5]}, list("abc"))}
    add_battery(net, power=0.2)
    certificate = schedule(net, profiles)
    assert certificate.status == "infeasible"
    assert certificate.conflicts.step.unique().tolist() == ["b"]
    assert "no solution in step b" in str(certificate)
    assert certificate.steps.cost.isna().all()
    with pytest.raises(ob.InputError, match="no solution to write"):
        certificate.write_solution(net, step="a")


def test_a_battery_that_runs_empty_is_proved_so_with_the_steps_and_the_limits():
    net, profiles = feeder(max_i_ka=0.06), {("load", "p_mw"): pd.DataFrame({1: [0.1, 1.9, 1.9, 0.1]})}
    add_battery(net, energy=0.8)
    certificate = schedule(net, profiles, efficiency=0.9)
    assert certificate.status == "infeasible"
    cause = certificate.notes[0]
    assert all(words in cause for words in ("1", "2", "max_loading_percent of line 0", "max_e_mwh of storage 0"))
    for (element, index, limit), suggested in (
        certificate.conflicts.groupby(["element", "index", "limit"]).suggested.max().items()
    ):
        net[element].loc[index, limit] = suggested
    assert schedule(net, profiles, efficiency=0.9).status == "optimal"


def test_a_surplus_that_only_waste_could_take_is_proved_infeasible():
    net = feeder()
    net.ext_grid["min_p_mw"] = 1.66  # a little more than the loads and the lines take
    add_battery(net, energy=1.0, soc=100.0)
    assert schedule(net, prices([1, 1]), efficiency=0.8).status == "infeasible"


@pytest.mark.parametrize(
    ("arguments", "limit"),
    [({"final_soc_percent": 100}, "final_soc_percent"), ({"ramps": {("ext_grid", "p_mw"): 0.1}}, "ramp_p_mw")],
)
def test_a_final_charge_or_a_ramp_out_of_reach_is_among_the_conflicts(arguments, limit):
    net = feeder()
    add_battery(net, power=0.1)
    certificate = schedule(net, {("load", "p_mw"): pd.DataFrame({0: [0.2, 1.2]})}, **arguments)
    assert certificate.status == "infeasible"
    assert certificate.conflicts[["limit", "step"]].to_numpy().tolist() == [[limit, 1]]


@pytest.mark.parametrize("arguments", [{"relaxation": "soc"}, {"local_solve": False}, {"solver": "clarabel"}])
def test_other_methods_give_true_bounds(arguments):
    net, profiles = feeder(), prices([20, 90, 40])
    add_battery(net)
    best = schedule(net, profiles, efficiency=0.9).upper_bound
    assert best - 0.1 < schedule(net, profiles, efficiency=0.9, **arguments).lower_bound <= best


def test_wrong_prices_give_a_weak_bound_and_never_a_false_one(monkeypatch):
    from pp_opfbounds.joint.screening import Screening

    net, profiles, noise = feeder(), prices([20, 90, 40]), np.random.default_rng(0)
    add_battery(net)
    best = schedule(net, profiles, efficiency=0.9).upper_bound
    monkeypatch.setattr(
        Screening, "spread_prices", lambda _, each: each.row_prices + 9 * noise.normal(size=len(each.row_prices))
    )
    certificate = schedule(net, profiles, efficiency=0.9)
    history = certificate.history
    assert not certificate._outcome.result.dropped
    assert history.query("stage == 'prices'").lower_bound.iloc[0] < best - 1
    assert history.lower_bound.max() <= best


def test_the_steps_run_on_the_users_executor():
    class Counting(ThreadPoolExecutor):
        count = 0

        def submit(self, *arguments):
            self.count += 1
            return super().submit(*arguments)

    net = feeder()
    add_battery(net)
    with Counting(2) as pool:
        assert schedule(net, prices([20, 90, 40]), executor=pool, n_jobs=2).status == "optimal"
    assert pool.count == 3


def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    def interrupted(task, goal, seconds, context):
        context.budget.interrupt()
        return search(task, goal, seconds, context)

    net, search = feeder(), pricing._search
    add_battery(net)
    monkeypatch.setattr(pricing, "_search", interrupted)
    certificate = schedule(net, prices([20, 90, 40]))
    assert certificate.status == "bounded"
    assert certificate.steps.cost.notna().all()
    assert "interrupted" in str(certificate)


def test_one_steps_tables_are_those_of_its_own_net_whatever_becomes_of_the_input():
    net, profiles = feeder(), prices([20, 90]) | {("load", "p_mw"): pd.DataFrame({1: [0.8, 1.5]})}
    add_battery(net)
    target = copy.deepcopy(net)
    certificate = schedule(net, profiles, outputs=SOC)
    net.line["length_km"] = 1.0
    for each in (target, edited(target, profiles, 1)):
        certificate.write_solution(each, step=1)
        assert each.res_load.p_mw.tolist() == [0.8, 1.5]
        assert each.res_storage.soc_percent[0] == certificate.steps["res_storage.soc_percent.0"][1]
        assert each.res_cost == pytest.approx(certificate.steps.cost[1])
    assert target.load.p_mw.tolist() == [0.8, 0.8]
    for step in (None, 7):
        with pytest.raises(ob.InputError, match="step= must be one label"):
            certificate.write_solution(target, step=step)


def test_the_plot_shows_powers_and_charge():
    net = feeder()
    add_battery(net)
    certificate = schedule(net, prices([20, 90]), outputs=SOC)
    powers, charges = certificate.plot_schedule()
    assert {"ext_grid", "load", "storage (charging)"} == set(powers.get_legend_handles_labels()[1])
    assert charges.lines[0].get_ydata().tolist() == [50, *certificate.steps["res_storage.soc_percent.0"]]
    with pytest.raises(ob.InputError, match="schedule"):
        ob.certify(net).plot_schedule()


@pytest.mark.parametrize(
    ("cells", "arguments", "message"),
    [
        ({"max_e_mwh": np.nan}, {}, "storage 0 is controllable, so it needs a positive max_e_mwh"),
        ({"soc_percent": np.nan}, {}, "storage 0 is controllable, so it needs soc_percent"),
        ({"soc_percent": 120.0}, {}, "storage 0: soc_percent is 120"),
        ({"min_e_mwh": 1.5}, {}, "storage 0: soc_percent is 50, but .* only 75 to 100"),
        ({"min_e_mwh": 3.0}, {}, "storage 0: min_e_mwh is 3"),
        ({}, {"efficiency": 95}, "storage 0: efficiency is 95.* pass 0.95"),
        ({}, {"efficiency": 0}, "storage 0: efficiency is 0"),
        ({}, {"efficiency": pd.Series({4: 0.9})}, "efficiency names storage 4"),
        ({}, {"efficiency": "high"}, "efficiency must be a number"),
        ({}, {"final_soc_percent": 101}, "storage 0: final_soc_percent is 101"),
        ({}, {"step_hours": 0}, "step_hours"),
        ({}, {"ramps": {("line", "p_mw"): 1}}, "cannot be limited"),
        ({}, {"ramps": {("storage", "p_mw"): -1}}, "is -1.0 for storage 0"),
        ({}, {"ramps": {("storage", "p_mw"): pd.Series({3: 1.0})}}, "names storage 3"),
        ({}, {"proof": "day.proof"}, "proof= cannot"),
    ],
)
def test_bad_input_is_named(cells, arguments, message):
    net = feeder()
    add_battery(net)
    net.storage = net.storage.assign(**cells)
    with pytest.raises(ob.InputError, match=message):
        schedule(net, prices([20, 90]), **arguments)


def test_a_long_schedule_with_a_hopeless_step_spares_the_joint_solve(monkeypatch):
    from pp_opfbounds.joint import search

    monkeypatch.setattr(search, "_MANY_SITUATIONS", 4)
    monkeypatch.setattr(search, "_MANY_BUSES", 0)
    monkeypatch.setattr(search, "solve_jointly", lambda *_: pytest.fail("it was not spared"))
    loads = pd.DataFrame({1: [0.5, 2.5, 0.5, 2.6, 0.4, 2.4]})
    certificate = schedule(feeder(max_i_ka=0.06), {("load", "p_mw"): loads})
    assert certificate.conflicts.step.unique().tolist() == [1, 3, 5]
