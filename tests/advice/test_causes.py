import math
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import pp_opfbounds as ob
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.matpower.columns import Bus, Gen
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.diagnosis import conflicts
from pp_opfbounds.diagnosis.trials import Trials
from pp_opfbounds.runtime.budget import Budget
from tests.advice.examples import certify, cut_off_bus, note_with, without_costs, words
from tests.pandapower_nets.small_nets import add_bus, add_line, add_trafo, add_unit, feeder, runopp, solve

OUTAGE = "branch row 2 (bus 2 to bus 3) is out of service"


def light_case14(share):
    net = pn.case14()
    net.load[["p_mw", "q_mvar"]] *= share
    return net


def test_a_cut_off_plant_is_named_and_gets_no_negative_minimum():
    case = cut_off_bus(plant=(15, 80))
    certificate = certify(case)
    note_with(certificate, "bus 3 is cut off", OUTAGE, "gen row 2", "no load to serve")
    assert words(certificate).index("cut off") < words(certificate).index("PMIN")
    assert certificate.conflicts.values.tolist() == [["gen", 2, "PMIN", 15, 0]]
    case["gen"][1, Gen.PMIN] = 0
    assert certify(case).upper_bound == pytest.approx(904.66, abs=0.05)


@pytest.mark.parametrize(
    ("load", "shunt", "subject"), [(20, 8, "bus 3 (20 MW)"), (20, 0, "bus 3 (20 MW)"), (0, 8, "bus 3")]
)
def test_a_bus_without_a_generator_is_named_with_the_open_branch(load, shunt, subject):
    certificate = certify(cut_off_bus(load, shunt))
    assert certificate.notes == [f"{subject} is cut off from every generator: {OUTAGE}."]
    assert "Reconnect" in words(certificate)


@pytest.mark.parametrize(
    ("plant", "status", "saying"),
    [
        ((0, 5), "infeasible", "can give only 5 MW"),
        ((30, 80), "infeasible", "must give 30"),
        ((0, 80), "optimal", "runs as"),
    ],
)
def test_an_island_is_told_by_its_balance(plant, status, saying):
    certificate = certify(cut_off_bus(20, plant=plant))
    assert certificate.status == status
    note_with(certificate, "bus 3 is cut off", OUTAGE, saying)


def test_harmless_and_intended_islands_get_no_note():
    assert certify(cut_off_bus()).notes == []
    case = cut_off_bus(20, plant=(0, 80))
    case["bus"][2, Bus.BUS_TYPE] = 3
    assert certify(case).notes == []


def open_line(net, bus):
    return f"line {add_line(net, 2, bus, in_service=False)} is out of service"


def open_line_switch(net, bus):
    line = add_line(net, 2, bus)
    return f"switch {pp.create_switch(net, bus, line, 'l', closed=False)} on line {line} is open"


def open_coupler(net, bus):
    return f"switch {pp.create_switch(net, 2, bus, 'b', closed=False)} is open"


def idle_bus(net, bus):
    between = add_bus(net, in_service=False)
    add_line(net, 2, between), add_line(net, between, bus)
    return f"bus {between} is out of service"


@pytest.mark.parametrize("cut", [open_line, open_line_switch, open_coupler, idle_bus])
def test_a_nets_lost_plant_comes_before_the_limits(cut):
    net = feeder()
    net.ext_grid["max_p_mw"] = 2.0
    bus = add_bus(net)
    add_unit(net, "sgen", bus=bus)
    link = cut(net, bus)
    certificate = certify(net)
    assert certificate.status == "infeasible"
    assert note_with(certificate, f"bus {bus}", "cut off", link, "with sgen 0.") == certificate.notes[0]
    assert "Cause No slack reaches" in words(certificate)


def test_a_plant_is_never_asked_to_consume_but_a_grid_may_be_asked_to_take_power():
    net = feeder()
    net.ext_grid["min_p_mw"] = 0.0
    add_unit(net, "sgen", min_p_mw=0.5, max_p_mw=500.0)
    pp.create_sgen(net, 1, 4.0, controllable=False)
    suggested = conflicts.explain(read(net), "auto", Budget()).conflicts.set_index(["element", "limit"])["suggested"]
    assert suggested["ext_grid", "min_p_mw"] < 0
    assert suggested.get(("sgen", "min_p_mw"), 0) >= 0


def test_no_voltage_is_suggested_beyond_the_plausible():
    net = feeder()
    net.line["length_km"] = 47.0
    net.load["p_mw"] = 6.0
    net.bus["min_vm_pu"] = 1.09
    net.ext_grid["vm_pu"], net.ext_grid["controllable"] = 1.1, True
    net.line["max_loading_percent"] = 20.0
    suggested = certify(net).conflicts.query("limit == 'max_vm_pu'")["suggested"]
    assert suggested.max() == 1.5


def test_a_change_that_the_others_can_make_up_for_is_dropped(monkeypatch):
    def found(share):
        monkeypatch.setattr("pp_opfbounds.ac.elastic._PRUNING_SHARE", share)
        return conflicts.explain(read(net), "casadi", Budget(1e6)).conflicts

    net = pn.case30()
    net.load[["p_mw", "q_mvar"]] *= 2
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.98, 1.02
    few, many = found(0.5), found(0.0)
    assert len(few) < len(many)
    assert_each_is_needed(net, few)


def test_no_conflict_is_needless():
    net = pn.case57()
    assert_each_is_needed(net, certify(net).conflicts)


def assert_each_is_needed(net, found):
    for element, index, limit, _, suggested in found.itertuples(index=False):
        net[element].loc[index, limit] = suggested
    assert solve(read(net))
    for element, index, limit, value, suggested in found.tail(3).itertuples(index=False):
        net[element].loc[index, limit] = value
        case = read(net).case
        assert LocalSolver(case).solve(flat_start(case), Budget()) is None
        net[element].loc[index, limit] = suggested


def test_a_search_for_fewer_conflicts_says_that_it_was_cut_short(monkeypatch):
    monkeypatch.setattr("pp_opfbounds.ac.elastic._PRUNING_SHARE", 0.0)
    explanation = conflicts.explain(read(pn.case57()), "auto", Budget(1e6))
    assert len(explanation.conflicts)
    assert "cut short" in explanation.notes[0]


def test_many_conflicts_are_summarised_and_a_converted_net_points_to_its_original():
    net = pn.case57()
    net.bus["zone"] = np.where(net.bus.index < 18, 1, 2)
    certificate = certify(net)
    low = certificate.conflicts.query("limit == 'min_vm_pu'")
    note_with(certificate, f"{len(low)} of bus min_vm_pu", "in zone 2", f"as far as {low.suggested.min():g}")
    note_with(certificate, "MATPOWER", ".m file")


def test_a_net_built_by_hand_is_not_called_converted():
    net = feeder()
    net.line["length_km"], net.ext_grid["max_p_mw"] = 1.0, 1.0
    assert certify(net).notes == []


@pytest.mark.parametrize("share", [0.4, 0.2])
def test_a_held_slack_voltage_is_named_as_the_cause(share):
    net = light_case14(share)
    certificate = ob.certify(net, n_jobs=1)
    assert certificate.status == "infeasible"
    assert "controllable" not in net.ext_grid
    net.ext_grid["controllable"] = True
    note = note_with(certificate, "ext_grid 0 holds its voltage because controllable is not set; set it to True")
    assert f"{solve(read(net)).cost:.6g}" in note
    assert words(certificate).index("controllable") < words(certificate).index("change vm_pu")


def test_a_held_slack_voltage_is_named_untried_when_the_time_is_up():
    certificate = ob.certify(light_case14(0.5), time_limit=0, n_jobs=1)
    note_with(certificate, "ext_grid 0 holds its voltage", "may help")


def test_a_held_slack_voltage_is_named_where_it_costs_much():
    net = without_costs(feeder())
    net.ext_grid["vm_pu"] = 1.08
    add_unit(net, "sgen", -1.0, max_p_mw=40.0, min_q_mvar=0.0, max_q_mvar=0.0)
    note_with(certify(net), "ext_grid 0 holds its voltage because controllable is False", "Then a solution costs -40")
    source = read(net)
    [untried] = Trials(source, "auto", Budget(0)).savings(solve(source), 0.0)
    assert "no time left to try" in untried
    assert certify(feeder()).notes == []


@pytest.mark.parametrize("element", ["gen", "sgen", "storage", "load"])
def test_a_missing_controllable_is_named_as_the_cause(element):
    net = feeder()
    net.ext_grid["max_p_mw"] = 2.5
    label = add_unit(net, element, p_mw=0.0, controllable=False, min_p_mw=-2.0 * (element in ("storage", "load")))
    certificate = certify(net)
    assert certificate.status == "infeasible"
    assert note_with(certificate, f"{element} {label} holds", "Then there is a solution") == certificate.notes[0]


def test_flags_that_only_help_together_are_named_together():
    net = feeder()
    net.ext_grid["max_p_mw"] = 0.5
    add_unit(net, "sgen", p_mw=0.0, controllable=False)
    add_unit(net, "storage", p_mw=0.0, controllable=False, min_p_mw=-2.0)
    note_with(certify(net), "sgen 0", "storage 0", "Together")


def test_a_missing_controllable_is_named_where_it_costs_much():
    net = feeder()
    add_unit(net, "sgen", 2.0, controllable=False)
    note_with(certify(net), "sgen 0 holds its power", "% less")
    net.poly_cost.loc[1, "cp1_eur_per_mw"] = 10.0
    assert not any("holds" in note for note in certify(net).notes)


def test_an_unlimited_unit_that_takes_an_absurd_power_is_named():
    net = without_costs(feeder())
    net.line["max_loading_percent"] = 50.0
    add_unit(net, "sgen", -1.0, max_p_mw=50.0)
    pp.create_sgen(net, 2, 0.2, controllable=True, max_p_mw=np.inf)
    note_with(certify(net), "sgen 1 has no P or Q limits; in the solution it takes")


def test_an_unlimited_unit_with_a_sensible_power_is_not():
    net = feeder()
    add_unit(net, "gen", 20.0)
    net.gen[["min_q_mvar", "max_q_mvar"]] = np.nan
    assert certify(net).notes == []


@pytest.mark.parametrize(
    ("element", "flags", "cause"),
    [
        ("gen", {}, "no such element exists"),
        ("sgen", {"controllable": False}, "set controllable=True"),
    ],
)
def test_a_lost_cost_comes_with_its_cause(element, flags, cause):
    net = feeder()
    add_unit(net, "sgen", **flags)
    pp.create_poly_cost(net, 0, element, 20.0)
    note_with(read(net), f"cost of {element} 0", cause)


@pytest.mark.parametrize("element", ["gen", "sgen", "load", "storage"])
def test_an_ignored_scaling_is_named(element):
    net = feeder()
    label = add_unit(net, element, scaling=0.5)
    note_with(read(net), f"The scaling of controllable {element} {label}")


def test_no_note_speaks_of_what_the_net_lacks():
    net = without_costs(feeder())
    add_bus(net)
    text = words(certify(net, flow_limit="apparent"))
    assert "No slack reaches bus 3" in text
    assert not [word for word in ("load", "generators", "controllable", "ratings", "branch limits") if word in text]


def test_a_phase_shift_that_defeats_runopp_is_no_trouble():
    net = feeder()
    add_trafo(net, shift_degree=150.0)
    certificate = certify(net)
    assert certificate.notes == []
    assert "write_solution(net)" in words(certificate)
    runopp(net, calculate_voltage_angles=False)
    assert net.res_cost == pytest.approx(certificate.upper_bound, rel=1e-5)


def test_a_cost_near_zero_is_optimal_with_an_absolute_gap():
    net = without_costs(feeder())
    net.load["in_service"], net.line["c_nf_per_km"] = False, 0.0
    certificate = ob.certify(net, n_jobs=1)
    assert certificate.status == "optimal"
    assert "%" not in words(certificate)
    wide = replace(certificate, status=type(certificate.status).BOUNDED, lower_bound=-2.0, runopp_cost=1e-9)
    assert "save at most 2.1 (in the cost's unit)" in words(replace(wide, upper_bound=1e-9))
    assert "%" not in words(wide)
    assert "no bound" in words(replace(wide, lower_bound=-math.inf))


def test_the_print_keeps_to_the_first_notes():
    text = words(replace(certify(feeder()), notes=[f"Note {number}." for number in range(7)]))
    assert "Note 2. and 4 more in `notes`" in text
