"""Load without supply: its figure, and the rule that no decision gains by it."""

import copy
import itertools
import math

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_opfbounds as ob
from tests.pipeline.nets import add_plant, edited, feeder, schedule, secure

LINES, SWITCHES = ("line", "in_service"), ("switch", "closed")


def headline(certificate):
    return str(certificate).splitlines()[0]


def add_line(net, start, end, km=4.0, max_i_ka=0.2, **cells):
    return pp.create_line_from_parameters(
        net, start, end, km, 0.25, 0.3, 0.0, max_i_ka, max_loading_percent=100.0, **cells
    )


def test_a_plain_net_has_its_lost_load_in_the_first_line():
    net = feeder()
    assert headline(certificate := ob.runopp(net)).startswith("Optimal: ")
    assert certificate.unserved_mw == 0
    net.line.loc[1, "in_service"] = False
    certificate = ob.runopp(net)
    assert headline(certificate).startswith("Optimal, with 0.8 MW of load cut off: ")
    assert "<strong>Optimal, with 0.8 MW of load cut off: " in certificate._repr_html_()
    assert certificate.unserved_mw == net.res_opf_bounds.iloc[0, -1] == net.res_opf_bounds.unserved_mw[0] == 0.8


def test_the_most_that_any_scenario_loses_is_told_everywhere(tmp_path):
    net, loads = feeder(), {("load", "p_mw"): pd.DataFrame({1: [0.5, 1.0]})}
    outages = ob.single_outages(net)
    assert "with 1.6 MW of load cut off in scenario line 0: " in headline(secure(net, outages))
    certificate = schedule(net, loads, secure=outages)
    assert certificate.unserved_mw == pytest.approx(1.8)
    assert "1.8 MW of load cut off in step 1" in headline(certificate)
    for _ in ("afresh", "resumed"):
        study = ob.certify_scenarios(net, loads, secure=outages, n_jobs=1, checkpoint=tmp_path / "rows.jsonl")
        assert study.unserved_mw.tolist() == pytest.approx([1.3, 1.8])
        assert study.reason[1] == "1.8 MW of load is cut off in scenario line 0"


def test_scenarios_that_the_search_never_reached_count_or_are_said_not_to():
    net = feeder()
    net.line["max_loading_percent"] = 1.0
    outages = {LINES: pd.DataFrame({1: [False, False]}), ("load", "p_mw"): pd.DataFrame({1: [0.8, 2.0]})}
    certificate = secure(net, outages)
    assert (certificate.status, certificate.unserved_mw) == ("infeasible", 2.0)
    assert "before all scenarios were examined" in str(secure(net, outages, time_limit=1e-9))


def test_an_outage_that_cuts_the_slack_off_is_named_in_place_of_a_conflict():
    net = pn.case9()
    outages, words = ob.single_outages(net), "cuts the slack, ext_grid 0, off from 315 MW of load"
    certificate = secure(net, outages)
    assert (certificate.status, certificate.unserved_mw) == ("infeasible", 315)
    assert certificate.conflicts.empty
    assert f"scenario line 0, which {words}" in certificate.notes[0]
    assert "Leave scenario line 0 out" in str(certificate)
    assert ob.certify_scenarios(net, {LINES: outages[LINES][:1]}, n_jobs=1).reason.iloc[0].endswith(words)
    assert secure(net, {LINES: outages[LINES][1:]}).status == "optimal"


def supplied_buses(net):
    pp.runpp(net, numba=False)
    return set(net.bus.index[net.res_bus.vm_pu.notna()])


def costs_by_enumeration(net, scenarios, key, labels, max_changes):
    """Return the cost of each setting that counts, by a power flow of every setting in every scenario."""
    own, nets, supplies = net[key[0]].loc[labels, key[1]].to_numpy(), {}, {}
    for setting in itertools.product((False, True), repeat=len(labels)):
        if (own != setting).sum() <= max_changes:
            each = edited(net, {key: pd.DataFrame([setting], columns=labels)}, 0)
            if len(supplied_buses(each)) == len(net.bus):
                nets[setting], supplies[setting] = each, []
                for position in range(len(next(iter(scenarios.values())))):
                    after = copy.deepcopy(each)
                    for (table, column), frame in scenarios.items():
                        after[table].loc[frame.columns[~frame.iloc[position]], column] = False
                    supplies[setting].append(supplied_buses(after))
    most = [set().union(*each) for each in zip(*supplies.values(), strict=True)]
    costs = {}
    for setting in (setting for setting in nets if supplies[setting] == most):
        offs = {at: frame & nets[setting][at[0]].loc[frame.columns, at[1]] for at, frame in scenarios.items()}
        costs[setting] = secure(nets[setting], offs).upper_bound
    return costs


@pytest.mark.parametrize(
    ("seed", "key", "max_changes"),
    [(0, LINES, None), (1, LINES, 1), (2, LINES, 2), (3, SWITCHES, None), (4, SWITCHES, 1), (5, LINES, 0)],
)
def test_no_setting_gains_by_losing_load(seed, key, max_changes):
    rng, net = np.random.default_rng(seed), feeder(4, closed=True, max_i_ka=0.06)
    add_line(net, 0, 2, rng.uniform(1, 3), rng.uniform(0.02, 0.04))
    add_plant(net, 2, 3.0, price=200.0)
    for line in net.line.index:
        pp.create_switch(net, net.line.from_bus[line], line, "l")
    labels = [1, 2, 4]
    net[key[0]].loc[rng.choice(labels, 1 + seed % 2, replace=False)[: 1 + (seed == 3)], key[1]] = False
    scenarios = {key: pd.DataFrame(~np.eye(5, dtype=bool))[[0, 3]].iloc[[0, 3]]} if key == SWITCHES else None
    scenarios = scenarios or ob.single_outages(net)
    costs = costs_by_enumeration(net, scenarios, key, labels, math.inf if max_changes is None else max_changes)
    certificate = secure(net, scenarios, decide={key: labels}, max_changes=max_changes)
    assert certificate.status == "optimal"
    assert tuple(certificate.decisions.chosen) in costs
    assert certificate.lower_bound - 1e-6 <= min(costs.values()) == pytest.approx(certificate.upper_bound, rel=1e-3)


def test_a_ring_is_not_opened_to_black_out_what_it_cannot_carry():
    net = feeder(4, closed=True, max_i_ka=0.06)
    outages = ob.single_outages(net)
    certificate = secure(net, outages, decide=[LINES])
    assert certificate.status == "infeasible"
    assert "Those do not count with which a scenario cuts off a bus" in certificate.notes[0]
    radial = secure(net, outages, decide=[LINES], radial=True)
    assert (radial.status, radial.unserved_mw) == ("optimal", pytest.approx(1.6))


def test_the_cause_is_named_if_no_setting_counts():
    net = feeder(3)
    net.line.loc[1, "from_bus"] = 0
    spares = [add_line(net, 0, bus, in_service=False) for bus in (1, 2)]
    outages = ob.single_outages(net)
    certificate = secure(net, outages, decide={LINES: spares}, max_changes=1)
    assert certificate.status == "infeasible"
    assert "cut off a bus that another setting keeps supplied" in certificate.notes[0]
    assert secure(net, outages, decide={LINES: spares}, max_changes=2).unserved_mw == 0
    assert secure(net, outages, decide={LINES: spares}, max_changes=0).unserved_mw == 0.8
