"""Schedules with decisions that differ by step, with storages out of reach, and with unusual labels."""

import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_opfbounds as ob
from tests.pipeline.nets import SOC, add_battery, feeder, legend_of, prices, schedule, violation

STEP = "shunt", "step"


def with_shunt(**battery):
    net = feeder()
    add_battery(net, **battery)
    pp.create_shunt(net, 2, q_mvar=-0.2, step=0, max_step=2)
    return net


def test_a_step_may_take_out_all_that_is_decided():
    net, profiles = with_shunt(), prices([20, 90]) | {("shunt", "in_service"): pd.DataFrame({0: [False, True]})}
    net.shunt["step"] = 1
    certificate = schedule(net, profiles, decide=[STEP], target_gap_percent=1.0)
    (row,) = certificate.decisions.itertuples()
    fixed = schedule(net, profiles | {STEP: pd.DataFrame({0: [row.chosen] * 2})})
    assert (certificate.status, row.step) == ("optimal", 1)
    assert certificate.upper_bound == pytest.approx(fixed.upper_bound)
    for step, (position, price) in enumerate([(1, 20), (row.chosen, 90)]):
        certificate.write_setpoints(net, step=step)
        assert violation(net) < 1e-6
        assert net.shunt.step[0] == position
        assert price * net.res_ext_grid.p_mw[0] == pytest.approx(certificate.steps.cost[step])


@pytest.mark.parametrize(
    ("load", "final", "limit"), [(0.8, 100, "final_soc_percent"), (7.0, 50, "max_loading_percent")]
)
def test_an_infeasible_schedule_with_decisions_names_the_step_and_the_limit(load, final, limit):
    net, profiles = with_shunt(power=0.1), {("load", "p_mw"): pd.DataFrame({0: [0.5, load]})}
    certificate = schedule(net, profiles, decide=[STEP], final_soc_percent=final)
    assert certificate.status == "infeasible"
    assert certificate.notes[0].startswith("No setting of the decided cells has a solution")
    assert certificate.conflicts[["limit", "step"]].to_numpy().tolist() == [[limit, 1]]
    assert any(limit in text and text.endswith("in step 1") for text in legend_of(certificate.plot_grid(net)))


def test_a_schedule_says_if_no_setting_counts():
    arguments = {"decide": [("line", "in_service")], "radial": True, "max_changes": 0}
    certificate = schedule(feeder(closed=True), prices([20]), **arguments)
    assert certificate.status == "infeasible"
    assert "is radial, with max_changes=0" in certificate.notes[0]


def test_a_storage_that_a_decision_supplies_is_scheduled():
    net, profiles = feeder(), prices([20, 90])
    add_battery(net)
    expected = schedule(net, profiles).upper_bound
    net.line.loc[1, "in_service"] = False
    certificate = schedule(net, profiles, decide={("line", "in_service"): [1]})
    assert certificate.upper_bound == pytest.approx(expected)
    assert certificate.notes == []
    assert "2. line 1: in_service from False to True in step 1" in legend_of(certificate.plot_grid(net))


def test_a_final_charge_that_nothing_can_bring_about_gets_a_note():
    net = feeder()
    add_battery(net)
    net.line.loc[1, "in_service"] = False
    for final, is_missed in ((80, True), (50, False)):
        notes = schedule(net, prices([20]), final_soc_percent=final).notes
        assert any("storage 0 ends below final_soc_percent" in note for note in notes) == is_missed


def test_units_that_trade_without_limit_are_named_whichever_step_has_them():
    net = feeder()
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 50.0)
    profiles = {("ext_grid", "in_service"): pd.DataFrame({1: [False, True]})}
    with pytest.raises(ob.InputError, match="ext_grid 0 and ext_grid 1 can trade"):
        schedule(net, profiles, ramps={("ext_grid", "p_mw"): 1.0})


def test_a_label_that_names_several_steps_is_refused():
    net = feeder()
    certificate = schedule(net, prices([20, 90, 40], [5, 5, 6]))
    certificate.write_solution(net, step=6)
    assert net.res_cost == pytest.approx(certificate.steps.cost[6])
    with pytest.raises(ob.InputError, match="step=5 names several steps"):
        certificate.write_solution(net, step=5)
    with pytest.raises(ob.InputError, match="such as 5, not 7"):
        certificate.write_solution(net, step=7)


def test_the_base_power_changes_nothing_and_a_certificate_survives_pickling():
    net, costs = feeder(), []
    add_battery(net, power=np.inf, scaling=0.5)
    for net.sn_mva in (1.0, 100.0):
        certificate = schedule(net, prices([20, 90]), efficiency=0.9, step_hours=0.5, outputs=SOC)
        costs.append(certificate.upper_bound)
    assert costs[0] == pytest.approx(costs[1], rel=1e-5)
    pickle.loads(pickle.dumps(certificate)).write_setpoints(net, step=0)
    assert violation(net) < 1e-6
    assert net.res_storage.p_mw[0] == pytest.approx(1.0 / 0.9 / 0.5)
