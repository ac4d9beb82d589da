import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.matpower import read_matpower
from pp_opfbounds.adapters.matpower.columns import Branch, Bus, Gen
from pp_opfbounds.adapters.pandapower import read_net
from pp_opfbounds.diagnosis.conflicts import explain
from pp_opfbounds.runtime.budget import Budget
from tests.ac.cases import each_engine

COLUMNS = ["element", "index", "limit", "value", "suggested"]


def is_solved(source):
    return LocalSolver(source.case, "casadi").solve(flat_start(source.case), Budget()) is not None


def repair(net, engine="casadi"):
    """Apply the suggestions, which must make the net feasible, and return them."""
    explanation = explain(read_net(net), engine, Budget())
    assert explanation.notes == []
    for element, index, limit, value, suggested in explanation.conflicts.itertuples(index=False):
        assert net[element].loc[index, limit] == value != suggested
        net[element].loc[index, limit] = suggested
    assert is_solved(read_net(net))
    return explanation.conflicts


def feeder(p_mw, max_loading_percent=1000.0, min_vm_pu=0.9):
    net = pp.create_empty_network()
    for index in (3, 7):
        pp.create_bus(net, 20, index=index, min_vm_pu=min_vm_pu, max_vm_pu=1.1)
    pp.create_ext_grid(net, 3)
    pp.create_line_from_parameters(net, 3, 7, 10, 0.2, 0.3, 0, 0.2, index=5, max_loading_percent=max_loading_percent)
    pp.create_load(net, 7, p_mw)
    return net


@pytest.mark.parametrize("name", ["case57", "case89pegase", "case145", "case_illinois200", "case300"])
def test_suggestions_repair_the_infeasible_nets_of_pandapower(name):
    net = getattr(pn, name)()
    assert not is_solved(read_net(net))
    conflicts = repair(net)
    assert list(conflicts) == COLUMNS
    assert 1 <= len(conflicts) <= 30


@each_engine
def test_an_overloaded_line_gets_a_readable_rating_just_above_its_loading(engine):
    net = feeder(10, max_loading_percent=100.0)
    [(*cell, suggested)] = repair(net, engine).itertuples(index=False)
    pp.runpp(net, numba=False)
    assert cell == ["line", 5, "max_loading_percent", 100]
    assert 1 < suggested / net.res_line.loading_percent[5] < 1.1
    assert suggested == round(suggested)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["case9", "case33bw", "case39"])
def test_suggestions_repair_nets_in_which_set_points_must_move(name, seed):
    random = np.random.default_rng(seed)
    net = getattr(pn, name)()
    net.load[["p_mw", "q_mvar"]] *= random.uniform(1.2, 2.0)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 1 + random.uniform(0.01, 0.04) * np.array([-1, 1])
    net.gen["controllable"] = False
    assert repair(net)["limit"].isin(["vm_pu", "p_mw"]).any()


def test_the_worst_conflict_comes_first():
    net = feeder(4, max_loading_percent=100.0)
    far = pp.create_bus(net, 20)
    pp.create_line_from_parameters(net, 7, far, 1, 0.2, 0.3, 0, 0.05, index=9, max_loading_percent=100.0)
    pp.create_load(net, far, 4)
    assert repair(net)["index"].tolist() == [9, 5]


def test_a_voltage_set_point_moves_when_that_cures_many_buses():
    net = feeder(10, min_vm_pu=0.97)
    for _ in range(3):
        bus = pp.create_bus(net, 20, min_vm_pu=0.97, max_vm_pu=1.1)
        pp.create_line_from_parameters(net, 7, bus, 1, 0.2, 0.3, 0, 0.2)
    assert repair(net)[["element", "limit"]].values.tolist() == [["ext_grid", "vm_pu"]]


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("branch", Branch.RATE_A, 30),
        ("branch", Branch.ANGMAX, 1),
        ("gen", Gen.PMAX, 40),
        ("bus", Bus.VMIN, 1.099),
    ],
)
def test_a_matpower_case_is_repaired_in_its_own_words(table, column, value):
    case = {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array(
            [[1, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], [2, 1, 80, 20, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9]]
        ),
        "gen": np.array([[1, 0, 0, 100, -100, 1, 100, 1, 200, 0.0]]),
        "branch": np.array([[1, 2, 0.01, 0.1, 0, 200, 0, 0, 0, 0, 1, -30, 30]]),
        "gencost": np.array([[2, 0, 0, 2, 10, 0.0]]),
    }
    case[table][-1, column] = value
    assert not is_solved(read_matpower(case))
    [edit] = explain(read_matpower(case), "casadi", Budget()).conflicts.to_dict("records")
    case[edit["element"]][edit["index"] - 1, type(column)[edit["limit"]]] = edit["suggested"]
    assert edit["element"] == table
    assert is_solved(read_matpower(case))


@each_engine
@pytest.mark.parametrize(("p_mw", "trouble"), [(100, "load cannot be served"), (-1000, "generation cannot be")])
def test_power_beyond_any_limit_is_located(engine, p_mw, trouble):
    net = feeder(p_mw)
    pp.create_load(net, 3, 5)
    net.bus["min_vm_pu"], net.line["length_km"] = 0.9, 100.0
    explanation = explain(read_net(net), engine, Budget())
    [note] = explanation.notes
    assert trouble in note
    assert "MW at bus 7" in note
    assert "bus 3" not in note
    assert explanation.conflicts.empty


@pytest.mark.parametrize(("p_mw", "seconds", "words"), [(1, np.inf, "No limit needs"), (30, 0, "stopped early")])
def test_no_conflicts_come_with_the_reason(p_mw, seconds, words):
    explanation = explain(read_net(feeder(p_mw)), "casadi", Budget(seconds))
    assert words in explanation.notes[0]
    assert explanation.conflicts.empty
    assert list(explanation.conflicts) == COLUMNS


def test_a_net_that_nothing_repairs_says_so():
    net = feeder(0)
    pp.create_shunt(net, 7, q_mvar=1e5)
    [note] = explain(read_net(net), "casadi", Budget()).notes
    assert "even with the limits lifted and load shed" in note
