"""A note states what was established, its advice works, and a net that is fine gets none."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_opfbounds as ob
from pp_opfbounds.adapters.matpower.columns import Bus, Gen
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.diagnosis.trials import Trials
from pp_opfbounds.problem.case import LimitKind
from tests.advice.examples import certify, cut_off_bus, note_with, promised_cost, without_costs
from tests.pandapower_nets.small_nets import add_unit, feeder, solve


def runopp(net):
    return ob.runopp(net, relaxation="soc", n_jobs=1)


def on_solution(net):
    source = read(net)
    return source.adviser.on_solution(solve(source).point)


def test_prices_that_promise_much_are_not_believed():
    net = feeder()
    net.line["length_km"], net.load["q_mvar"] = 4.0, 2.0
    for _ in range(4):
        add_unit(net, "sgen", p_mw=0.0, controllable=False, max_p_mw=0.0, min_q_mvar=-3.0, max_q_mvar=3.0)
    source = read(net)
    solution = solve(source)
    assert max(flag.promise for flag in source.adviser.held(solution.point, solution.prices)) > 0.02 * solution.cost
    assert runopp(net).notes == []
    net.sgen["controllable"] = True
    assert solve(read(net)).cost > 0.98 * solution.cost


@pytest.mark.parametrize("element", ["gen", "sgen"])
def test_runopp_names_a_dear_flag_with_the_cost_that_setting_it_gives(element):
    net = feeder()
    add_unit(net, element, 2.0, controllable=False, min_q_mvar=-9.0, max_q_mvar=9.0)
    note = note_with(runopp(net), f"{element} 0 holds")
    net[element]["controllable"] = True
    assert solve(read(net)).cost == pytest.approx(promised_cost(note), rel=1e-5)


def test_a_held_gen_is_named_whose_cost_is_all_in_its_square():
    net = feeder()
    add_unit(net, "gen", p_mw=2.0, controllable=False, min_q_mvar=-9.0, max_q_mvar=9.0, vm_pu=0.995)
    pp.create_poly_cost(net, 0, "gen", 0.0, cp2_eur_per_mw2=20.0)
    note_with(runopp(net), "gen 0 holds", "% less")


def test_a_freed_voltage_gets_limits_with_which_the_promise_holds():
    net = feeder()
    net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]], net.bus.loc[2, "min_vm_pu"] = np.nan, 1.02
    note = note_with(certify(net), "set it to True, and min_vm_pu of bus 0 to 0.9, and max_vm_pu of bus 0 to 1.1")
    net.ext_grid["controllable"], net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]] = True, (0.9, 1.1)
    assert solve(read(net)).cost == pytest.approx(promised_cost(note), rel=1e-5)


def test_runopp_tries_nothing_on_a_net_that_is_fine(monkeypatch):
    monkeypatch.setattr(Trials, "_solve", lambda *_: pytest.fail("A what-if was tried."))
    assert [runopp(net).notes for net in (feeder(), pn.case33bw())] == [[]] * 2


@pytest.mark.parametrize(
    ("load", "plants", "saying"),
    [
        (0, [(0, 80), (-20, 0)], "runs as an island, on gen row 2 (at bus 3)."),
        (0, [(-20, 20)], "runs as an island"),
        (0, [(-20, 0)], "Nothing there can supply gen row 2"),
        (0, [(0, 5), (-20, -10)], "The load there is at least 10 MW, but gen row 2 (at bus 3) can give only 5 MW"),
        (5, [(30, 80), (-20, 0)], "The load there is at most 25 MW, but gen row 2 (at bus 3) must give 30 MW"),
        (-6, [(0, 80)], "exceeds all load by 6 MW"),
    ],
)
def test_an_islands_flexible_load_counts_as_load(load, plants, saying):
    case = cut_off_bus(load, plant=plants[0])
    case["gen"], case["gencost"] = (case[name][[0, *[1] * len(plants)]] for name in ("gen", "gencost"))
    case["gen"][1:, [Gen.PMIN, Gen.PMAX]] = plants
    note_with(certify(case), "bus 3 is cut off", saying)


def test_an_idle_island_can_be_taken_out_as_advised():
    case = cut_off_bus(shunt=8, plant=(15, 80))
    note_with(certify(case), "no load to serve", "take its buses out of service")
    case["bus"][2, Bus.BUS_TYPE] = 4
    assert certify(case).upper_bound == pytest.approx(904.66, abs=0.05)


@pytest.mark.parametrize("element", ["gen", "sgen"])
def test_a_flag_without_a_curve_is_no_curve(element):
    net = feeder()
    add_unit(net, element)
    net[element]["reactive_capability_curve"] = True
    source = read(net)
    assert source.notes == []
    assert source.adjustable(LimitKind.OUTPUT_MAX).all()


def test_a_solution_at_2_pu_is_named_until_the_buses_have_limits():
    net = feeder()
    net.ext_grid["controllable"], net.bus = True, net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    note_with(runopp(net), "bus 0, 1 and 2 have no max_vm_pu", "at 2 pu, which is pandapower's default")
    net.ext_grid["controllable"] = False
    assert on_solution(net) == []
    net.ext_grid["controllable"], net.bus[["min_vm_pu", "max_vm_pu"]] = True, (0.9, 1.1)
    assert runopp(net).notes == []


def test_a_collapsed_voltage_without_a_limit_is_named():
    net = feeder()
    net.bus["min_vm_pu"], net.line["length_km"] = np.nan, 35.0
    assert "default" not in note_with(runopp(net), "bus 2 has no min_vm_pu", "at 0.7")


@pytest.mark.parametrize(
    ("price", "soc", "saying", "column"),
    [
        (0.0, 0.0, "is empty by soc_percent, yet discharges 2 MW", "min_p_mw"),
        (0.0, 1.0, "is nearly empty", "min_p_mw"),
        (-50.0, 100.0, "is full by soc_percent, yet charges 2 MW", "max_p_mw"),
    ],
)
def test_a_storage_that_lacks_the_energy_is_named(price, soc, saying, column):
    net = feeder()
    add_unit(net, "storage", price, min_p_mw=-2.0, soc_percent=soc)
    note_with(runopp(net), "storage 0", saying, f"Set {column} to 0")
    net.storage["soc_percent"] = 50.0
    assert on_solution(net) == []
    net.storage["soc_percent"], net.storage[column] = soc, 0.0
    assert on_solution(net) == []


@pytest.mark.parametrize("element", ["gen", "sgen", "storage"])
def test_a_plant_above_its_rating_is_named(element):
    net = pn.case33bw() if element == "sgen" else feeder()  # A converted net keeps the ratings of new elements.
    add_unit(net, element, sn_mva=0.5, min_p_mw=-0.5 * (element == "storage"), max_p_mw=0.5)
    certificate = runopp(net)
    loading = np.hypot(*net[f"res_{element}"].loc[0, ["p_mw", "q_mvar"]]) / 0.5
    note_with(certificate, f"{element} 0 runs at {100 * loading:.0f} % of sn_mva")
    net[element][["min_q_mvar", "max_q_mvar"]] = 0.0
    assert on_solution(net) == []


def test_a_converted_base_is_no_rating():
    net = pn.case9()
    net.gen["sn_mva"] = 100.0
    assert runopp(net).notes == []
    assert net.res_gen.p_mw.max() > 110


def test_a_suggested_voltage_beyond_its_buss_limit_says_so_and_a_useless_flag_is_not_offered():
    net = feeder()
    net.bus.loc[0, "max_vm_pu"], net.bus.loc[2, "min_vm_pu"] = 1.01, 1.02
    [note] = certify(net).notes
    assert "of ext_grid 0 is beyond max_vm_pu = 1.01 of bus 0" in note
    net.bus.loc[0, "max_vm_pu"] = 1.1
    assert not any("beyond" in note for note in certify(net).notes)


@pytest.mark.parametrize(
    ("element", "column", "limit"), [("gen", "p_mw", "max_p_mw = 2 of gen 0"), ("sgen", "max_p_mw", "its sn_mva of 2")]
)
def test_a_suggested_power_beyond_another_limit_says_so(element, column, limit):
    net = without_costs(feeder())
    add_unit(net, element, sn_mva=2.0, controllable=element == "sgen")
    adviser = read(net).adviser
    [note] = adviser.on_conflicts(pd.DataFrame([(element, 0, column, 1.0, 2.5)]))
    assert f"{column} = 2.5 of {element} 0 is beyond {limit}" in note
    assert adviser.on_conflicts(pd.DataFrame([(element, 0, column, 1.0, 1.5)])) == []


def with_profiles(element, columns, controllable=True):
    net = feeder()
    label = add_unit(net, element, controllable=controllable)
    for column in columns:
        ConstControl(net, element, column, [label], ["day"], DFData(pd.DataFrame({"day": [0.0, 0.5]})))
    writer = OutputWriter(net, range(2), output_path=None, log_variables=[(f"res_{element}", "p_mw")])
    run_timeseries(net, range(2), run=ob.runopp, relaxation="soc", verbose=False)
    return net, writer.output[f"res_{element}.p_mw"][label].tolist()


@pytest.mark.parametrize("element", ["gen", "sgen", "load"])
def test_a_profile_on_a_controllable_unit_is_refused(element):
    with pytest.raises(ob.InputError, match=f"set point of {element} .* Put the profile on .*max_p_mw"):
        with_profiles(element, ["p_mw"])


@pytest.mark.parametrize(
    ("columns", "controllable"), [(["max_p_mw"], True), (["p_mw", "max_p_mw"], True), (["p_mw"], False)]
)
def test_a_profile_is_followed_as_advised(columns, controllable):
    net, powers = with_profiles("sgen", columns, controllable)
    assert read(net).notes == []
    assert powers == pytest.approx([0.0, 0.5], abs=1e-5)
