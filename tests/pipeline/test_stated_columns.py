"""A schedule reads the losses of SimBench's storages and the ramps of a MATPOWER case, and reports lost load."""

import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import linprog

import pp_opfbounds as ob
from tests.pipeline.nets import SOC, add_battery, feeder, prices, schedule

LEAK = "self-discharge_percent_per_day"
RAMP_10, RAMP_30 = 17, 18
PG = "gen", "PG"


def lossy_battery(efficiency, leak):
    net = feeder()
    net.line[["r_ohm_per_km", "c_nf_per_km"]] = 0.0
    add_battery(net, bus=1, power=0.3)
    net.storage["efficiency_percent"], net.storage[LEAK] = efficiency, leak
    return net


def best_of_all_modes(price, efficiency, kept, hours):
    """Return the optimum of `lossy_battery`, whose grid has no losses, by a linear program for each choice of modes."""
    steps, best = np.arange(len(price)), np.inf
    idle = kept ** (steps + 1.0)
    for charges in itertools.product([True, False], repeat=len(price)):
        gain = np.tril(kept ** np.subtract.outer(steps, steps)) * np.where(charges, efficiency, 1 / efficiency) * hours
        bounds = [(0, 0.3) if each else (-0.3, 0) for each in charges]
        found = linprog(price, np.r_[gain, -gain], np.r_[2 - idle, idle - (steps == steps[-1])], bounds=bounds)
        best = min(best, found.fun if found.success else np.inf)
    return (best + 1.6 * sum(price)) * hours


@pytest.mark.parametrize("price", [[20, 90, 10, 150], [-50, -60, -40, 30]])
@pytest.mark.parametrize(("cell", "argument", "efficiency"), [(0.9, None, 0.9), (80, None, 0.8), (0.5, 1.0, 1.0)])
def test_a_storage_has_the_losses_that_its_cells_state(price, cell, argument, efficiency):
    certificate = schedule(lossy_battery(cell, 40.0), prices(price), step_hours=6, efficiency=argument)
    best = best_of_all_modes(price, efficiency, 0.6**0.25, 6)
    assert (certificate.status, certificate.notes) == ("optimal", [])
    assert certificate.lower_bound <= best + 1e-6 * abs(best)
    assert certificate.upper_bound == pytest.approx(best, rel=1e-3)


def test_a_fixed_storage_loses_its_charge_too():
    net = lossy_battery(0.9, 50.0)
    net.storage[["controllable", "p_mw"]] = False, 0.01
    steps = schedule(net, prices([20, 20]), step_hours=24, outputs=SOC).steps
    assert steps["res_storage.soc_percent.0"].tolist() == pytest.approx([35.8, 28.7])


def test_losses_can_have_profiles():
    profiles = prices([20, 20]) | {("storage", LEAK): pd.DataFrame({0: [0.0, 50.0]})}
    net = lossy_battery(1.0, 0.0)
    net.storage[["min_p_mw", "max_p_mw"]] = 0.0, 1e-9
    steps = schedule(net, profiles, step_hours=24, final_soc_percent=0, outputs=SOC).steps
    assert steps["res_storage.soc_percent.0"].tolist() == pytest.approx([50, 25], abs=1e-3)


@pytest.mark.parametrize(("cells", "message"), [((0.0, 0.0), "efficiency_percent is 0"), ((1.0, -1.0), "day is -1")])
def test_losses_that_cannot_be_are_refused(cells, message):
    with pytest.raises(ob.InputError, match=f"storage 0: .*{message}"):
        schedule(lossy_battery(*cells), prices([20]))


def two_plants(ramp_10, ramp_30, spare=200):
    """Return a case without losses, whose cheap plant has these ramps."""
    gen = np.zeros((2, 21))
    gen[:, :10] = [[1, 0, 0, 99, -99, 1, 100, 1, size, 0] for size in (200, spare)]
    gen[0, [RAMP_10, RAMP_30]] = ramp_10, ramp_30
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": [[number, kind, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9] for number, kind in ((1, 3), (2, 1))],
        "gen": gen,
        "branch": [[1, 2, 0, 0.05, 0, 0, 0, 0, 0, 0, 1, -360, 360]],
        "gencost": [[2, 0, 0, 2, price, 0] for price in (10, 50)],
    }


JUMP = {("bus", "PD"): pd.DataFrame({2: [10.0, 90.0]})}


@pytest.mark.parametrize(
    ("cells", "ramps", "rise", "binding"),
    [
        ((1, 5), None, 20, ["RAMP_30", 5, -320]),
        ((2, 0), None, 24, ["RAMP_10", 2, -960]),
        ((0, 5), {PG: {2: 100.0}}, 20, ["RAMP_30", 5, -320]),
        ((1, 5), {PG: {1: 30.0}}, 30, ["ramp_PG", 30, -80]),
        ((1, 5), {PG: np.inf}, 80, []),
        ((0, 0), None, 80, []),
    ],
)
def test_a_case_has_its_own_ramps_unless_the_argument_replaces_them(cells, ramps, rise, binding):
    certificate = schedule(two_plants(*cells), JUMP, step_hours=2, ramps=ramps, outputs=[PG])
    assert certificate.steps["gen.PG.1"].tolist() == pytest.approx([10, 10 + rise], abs=1e-3)
    rows = certificate.binding[certificate.binding.limit.str.lower().str.startswith("ramp")]
    assert rows[["limit", "value", "price"]].to_numpy().ravel().tolist() == pytest.approx(binding, abs=0.01)


def test_a_conflict_names_the_ramp_in_the_cases_own_unit():
    case = two_plants(0, 5)
    case["gen"][1, 7] = 0
    (row,) = schedule(case, JUMP).conflicts.itertuples()
    assert (row.element, row.index, row.limit, row.value, row.step) == ("gen", 1, "RAMP_30", 5, 1)
    assert row.suggested == pytest.approx(40, rel=0.03)
    case["gen"][0, RAMP_30] = row.suggested
    assert schedule(case, JUMP).status == "optimal"


def test_a_negative_ramp_is_refused():
    with pytest.raises(ob.InputError, match=r"gen row 1 .* RAMP_30 = -5"):
        schedule(two_plants(0, -5), JUMP)


@pytest.mark.parametrize("is_closed", [True, False])
def test_each_step_has_the_load_that_it_cuts_off_whatever_is_decided(is_closed):
    net = feeder(4)
    pp.create_switch(net, 1, 1, "l", closed=is_closed)
    profiles = {("line", "in_service"): pd.DataFrame({1: [True, False]})}
    certificate = schedule(net, profiles, decide=[("switch", "closed")])
    assert certificate.steps.unserved_mw.tolist() == pytest.approx([0, 1.6])
    assert "Load is cut off in step 1 (1.6 MW), and the cost leaves it out." in certificate.notes


@pytest.mark.filterwarnings("ignore:p_mw of load 1 has no effect")
def test_load_that_the_net_itself_cuts_off_counts_with_its_profile():
    net = feeder()
    net.line.loc[1, "in_service"] = False
    certificate = schedule(net, {("load", "p_mw"): pd.DataFrame({0: [0.1, 0.2], 1: [0.3, 0.4]})})
    assert certificate.steps.unserved_mw.tolist() == pytest.approx([0.3, 0.4])
