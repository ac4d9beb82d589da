"""Schedules that are solved in windows, against the same ones solved at once."""

import copy
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.joint import schedule_search, window_solver
from pp_opfbounds.joint.horizon import Horizon
from pp_opfbounds.pipeline import schedule as reading
from pp_opfbounds.runtime import budget
from tests.pipeline.nets import SOC, add_battery, add_plant, charge_by_hand, feeder, prices, ring, schedule, violation

STEPS = 36


@pytest.fixture
def in_windows(monkeypatch):
    def shrink():
        monkeypatch.setattr(schedule_search, "_SMALL_BUSES", 0)
        monkeypatch.setattr(schedule_search, "_WINDOW_BUSES", 48)

    return shrink


def batteries(seed, lowest_price=20):
    """The first line limits the charging, and one battery is out of service for a while."""
    net, rng = feeder(4, max_i_ka=0.1), np.random.default_rng(seed)
    add_battery(net, 3), add_battery(net, 2, power=0.5, energy=3.0, soc=20.0)
    profiles = prices(rng.uniform(lowest_price, 100, STEPS))
    profiles["load", "p_mw"] = pd.DataFrame(rng.uniform(0.2, 1.0, (STEPS, 3)))
    return net, profiles, {"efficiency": 0.9, "outputs": SOC}


def paid_to_waste(seed):
    return batteries(seed, lowest_price=-10)


def interrupted_battery(seed):
    net, profiles, arguments = batteries(seed)
    return net, profiles | {("storage", "in_service"): pd.DataFrame({0: np.arange(STEPS) // 3 != 4})}, arguments


def ramps(seed):
    net, profiles, _ = batteries(seed)
    net.storage = net.storage[:0]
    add_plant(net, 2, 3.0, price=60.0)
    return net, profiles, {"ramps": {("sgen", "p_mw"): 0.5}, "outputs": [("res_sgen", "p_mw")]}


def nothing_joins(seed):
    return ring(), {("load", "p_mw"): batteries(seed)[1]["load", "p_mw"]}, {}


@pytest.mark.parametrize("make", [batteries, paid_to_waste, interrupted_battery, ramps, nothing_joins])
def test_windows_give_a_true_bound_and_a_solution_that_replays(make, in_windows):
    net, profiles, arguments = make(1)
    whole = schedule(net, profiles, **arguments)
    in_windows()
    cut = schedule(net, profiles, **arguments)
    assert "AC from flat start" not in cut.history.stage.tolist()
    assert cut.history.lower_bound.max() <= whole.upper_bound + 1e-7 * abs(whole.upper_bound)
    assert not cut._outcome.result.dropped
    assert cut.status == "optimal"
    assert ("AC from the windows" in cut.history.stage.tolist()) == (make is not nothing_joins)
    assert cut.upper_bound == pytest.approx(cut.steps.cost.sum())
    for step in range(0, STEPS, 7):
        cut.write_setpoints(own := copy.deepcopy(net), step)
        assert violation(own) < 1e-6
    for storage in net.storage.index:
        charge = charge_by_hand(net, cut.steps[f"res_storage.p_mw.{storage}"].fillna(0), 0.9, storage=storage)
        assert cut.steps[f"res_storage.soc_percent.{storage}"].tolist() == pytest.approx(list(charge), abs=1e-4)
        assert -1e-4 < charge.min() <= charge.max() < 100 + 1e-4
        assert charge[STEPS - 1] > net.storage.soc_percent[storage] - 1e-4
    if "ramps" in arguments:
        assert cut.steps["res_sgen.p_mw.0"].diff().abs().max() <= 0.5 + 1e-6


def test_prices_are_those_of_the_whole_schedule(in_windows, monkeypatch):
    net, profiles, arguments = batteries(0)
    arguments |= {"outputs": [("res_bus", "lam_p")]}
    whole = schedule(net, profiles, **arguments)
    monkeypatch.setattr(schedule_search, "_SMALL_BUSES", 0)
    relaxed = schedule(net, profiles, **arguments)
    assert "AC from the relaxation" in relaxed.history.stage.tolist()
    pd.testing.assert_frame_equal(relaxed.steps.filter(like="lam_p"), whole.steps.filter(like="lam_p"), rtol=1e-2)
    ours, theirs = (each.binding.groupby("limit").price.sum() for each in (relaxed, whole))
    assert ours["max_loading_percent"] == pytest.approx(theirs["max_loading_percent"], rel=1e-2)


def test_wrong_prices_at_the_cuts_give_a_weak_bound_and_never_a_false_one(in_windows, monkeypatch):
    net, profiles, arguments = batteries(0)
    best, right, noise = schedule(net, profiles, **arguments).upper_bound, Horizon.prices_of, np.random.default_rng(0)
    in_windows()
    monkeypatch.setattr(Horizon, "prices_of", lambda *given: right(*given) * noise.uniform(-1, 3))
    certificate = schedule(net, profiles, **arguments)
    assert not certificate._outcome.result.dropped
    assert certificate.history.query("stage == 'windows'").lower_bound.iloc[0] < best - 1
    assert certificate.history.lower_bound.max() <= best


def test_ipopt_mends_the_steps_whose_power_flow_fails(in_windows, monkeypatch):
    net, profiles, arguments = batteries(1)
    best, checked, calls = schedule(net, profiles, **arguments).upper_bound, window_solver.checked, []
    monkeypatch.setattr(schedule_search, "_SMALL_BUSES", 0)
    monkeypatch.setattr(
        window_solver, "checked", lambda *given: calls.append(1) or (len(calls) != 9 and checked(*given)) or None
    )
    certificate = schedule(net, profiles, **arguments)
    assert certificate.history.stage.tolist()[-1] == "AC from the relaxation"
    assert certificate.upper_bound == pytest.approx(best, rel=1e-4)


def test_windows_run_on_the_users_executor(in_windows):
    net, profiles, arguments = batteries(0)
    in_windows()
    with ThreadPoolExecutor(2) as pool:
        submit, tasks = pool.submit, []
        pool.submit = lambda *given: tasks.append(1) or submit(*given)
        assert schedule(net, profiles, executor=pool, n_jobs=2, **arguments).status == "optimal"
    assert len(tasks) >= 8


def test_a_long_schedule_without_a_solution_names_its_step(in_windows):
    net, profiles, arguments = batteries(0)
    profiles["load", "p_mw"].loc[20] = 3.0
    in_windows()
    certificate = schedule(net, profiles, **arguments)
    assert (certificate.status, set(certificate.conflicts.step)) == ("infeasible", {20})


def test_a_setting_that_serves_one_step_is_tried_on_the_next():
    net = feeder(4, closed=True)
    net.line.loc[3, "in_service"], net.bus["min_vm_pu"] = False, 0.985
    profiles = {("load", "scaling"): pd.DataFrame(np.outer([1.0, 0.95, 0.9], np.ones(3)))}
    certificate = schedule(net, profiles, decide=[("line", "in_service")], radial=True, minimize="losses")
    assert ob.certify(net).status == "infeasible"
    assert certificate.status == "optimal"
    assert "AC from the step before" in certificate.history.stage.tolist()


def test_steps_that_there_is_no_time_to_read_leave_it_undecided(monkeypatch):
    monkeypatch.setattr(budget, "_GRACE_SECONDS", 0.0)
    certificate = schedule(feeder(), prices(np.arange(200)), time_limit=0)
    assert (certificate.status, certificate.lower_bound, len(certificate.steps)) == ("undecided", -math.inf, 200)
    assert "of the 200 steps had been read" in certificate.notes[0]


def test_a_schedule_that_cannot_fit_into_memory_is_refused_before_it_is_read(monkeypatch):
    monkeypatch.setattr(reading.Schedule, "steps", lambda *_: pytest.fail("a step was read"))
    with pytest.raises(ob.InputError, match=r"400,000 steps of 3 buses is too large for memory\. The limit is 288,461"):
        schedule(feeder(), prices(np.ones(400_000)))
    net = feeder()
    pp.create_shunt(net, 1, 1.0, max_step=1)
    with pytest.raises(ob.InputError, match="such steps if each has to be converted"):
        schedule(net, prices(np.ones(50_000)), decide=[("shunt", "step")])
