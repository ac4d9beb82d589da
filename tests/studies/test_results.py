"""Outages, outputs and reasons."""

import copy
import json

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from matplotlib import pyplot

import pp_opfbounds as ob
from pp_opfbounds.adapters.matpower.files import read_fields
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.problem.propagation import stated_demand
from pp_opfbounds.scenarios.scenarios import Scenarios
from pp_opfbounds.scenarios.steps import Step
from pp_opfbounds.search.ledger import Ledger
from pp_opfbounds.studies.planes import Planes
from tests.cases import pglib, triangle
from tests.pandapower_nets.random_nets import net_of_all_elements
from tests.pandapower_nets.small_nets import add_bus, add_line, feeder
from tests.studies.comparing import assert_agrees_with_a_loop, edited
from tests.studies.examples import P, two_buses


def test_each_branch_in_service_is_out_once():
    net = net_of_all_elements(0)
    outages = ob.single_outages(net)
    branches = [(e, i) for e in ("line", "trafo", "trafo3w", "impedance") for i in net[e].index[net[e].in_service]]
    together = pd.concat({element: frame for (element, _), frame in outages.items()}, axis=1)
    assert together.index.tolist() == together.columns.tolist() == branches
    assert (together.to_numpy() != np.eye(len(branches), dtype=bool)).all()


def test_an_outage_that_cuts_off_load_says_so():
    net = feeder()
    pp.create_load(net, 1, 2.0, scaling=0.5, controllable=False)
    pp.create_load(net, 2, 9.0, in_service=False, controllable=False)
    add_line(net, 0, 1)
    outages = ob.single_outages(net)
    result = ob.certify_scenarios(net, outages, n_jobs=1)
    assert result.unserved_mw.to_dict() == {("line", 0): 0.0, ("line", 1): 3.0, ("line", 2): 0.0}
    assert result.reason.tolist() == ["", "3 MW of load is cut off, at bus 2, and the cost leaves it out", ""]
    assert_agrees_with_a_loop(net, outages, result)
    assert "load cut off (1)" in ob.plot_scenarios(result).get_legend_handles_labels()[1]
    pyplot.close("all")


def dark_feeder():
    """Line 2 would supply the 5 MW at bus 3, and line 3 changes nothing."""
    net = feeder()
    pp.create_load(net, add_bus(net), 5.0, controllable=False)
    add_line(net, 1, 3, in_service=False)
    add_line(net, 0, 1, in_service=False)
    return net


@pytest.mark.parametrize(
    ("scenarios", "unserved"),
    [
        ({("line", "in_service"): pd.DataFrame({2: [True, False], 3: [False, True]})}, [0.0, 5.0]),
        ({P: pd.DataFrame({0: [1.0, 2.0], 1: [0.0, 7.0]})}, [0.0, 7.0]),
    ],
    ids=["general", "direct"],
)
@pytest.mark.filterwarnings("ignore:.*load 1")
def test_load_that_the_net_itself_cuts_off_counts_also_in_older_checkpoints(scenarios, unserved, tmp_path):
    path = tmp_path / "study.jsonl"
    result = ob.certify_scenarios(dark_feeder(), scenarios, checkpoint=path, n_jobs=1)
    assert result.unserved_mw.tolist() == unserved
    assert result.reason.tolist() == [
        "",
        f"{unserved[1]:g} MW of load is cut off, at bus 3, and the cost leaves it out",
    ]
    pd.testing.assert_frame_equal(ob.certify_scenarios(dark_feeder(), scenarios, checkpoint=path), result)
    header, *rows = path.read_text().splitlines()
    older = [json.dumps(json.loads(row) | {"unserved_mw": 0.0, "reason": ""}) for row in rows]
    path.write_text("\n".join([header.replace(', "as_written": true', ""), *older, ""]))
    pd.testing.assert_frame_equal(ob.certify_scenarios(dark_feeder(), scenarios, checkpoint=path), result)


@pytest.mark.parametrize("finds_a_neighbour", [True, False])
def test_a_shared_bound_above_a_solution_shows_and_is_dropped(monkeypatch, finds_a_neighbour):
    scenarios = {P: pd.DataFrame({1: [60.0, 61.0]})}
    honest = ob.certify_scenarios(triangle(), scenarios, n_jobs=1)
    monkeypatch.setattr(Planes, "bound", lambda *_: 1e6)
    if not finds_a_neighbour:
        solve_from = Ledger.solve_from
        monkeypatch.setattr(Ledger, "solve_from", lambda *given, near=False: not near and solve_from(*given))
    result = ob.certify_scenarios(triangle(), scenarios, n_jobs=1)
    assert "a lower bound of 1000000 lay above the cost of a checked solution" in result.reason[1]
    assert result.lower_bound[1] <= honest.upper_bound[1]
    assert honest.reason.tolist() == ["", ""]


@pytest.mark.parametrize("p_mw", [290.7, 1e4 / 3, 1e-3 / 7])
def test_the_shortcut_holds_the_demands_of_the_edited_net_at_every_bus(p_mw):
    net = pn.case9()
    net.load["p_mw"] = [90.1, 0.1, 0.3]
    ours = Scenarios(Step(read(net)), {P: pd.DataFrame({0: [p_mw]})}).shortcut.variation(0).demand
    net.load.loc[0, "p_mw"] = p_mw
    theirs = stated_demand(read(net).case)
    assert (ours.lo <= theirs.lo).all()
    assert (theirs.hi <= ours.hi).all()
    assert ours.width.max() < 1e-10


def test_a_matpower_outage_that_cuts_off_load_is_infeasible():
    result = ob.certify_scenarios(two_buses(), ob.single_outages(two_buses()))
    row = result.loc["branch", 1]
    assert (row.status, row.unserved_mw) == ("infeasible", 40.0)
    assert "bus 2 (40 MW) is cut off from every generator: branch row 1" in row.reason


@pytest.mark.parametrize("more", [{}, {("line", "df"): pd.DataFrame({0: [1.0, 0.9, 1.0]})}], ids=["direct", "general"])
def test_outputs_are_the_result_tables_of_each_edited_net(more):
    net = triangle()
    scenarios = {P: pd.DataFrame({1: [60.0, 75.0, 500.0]}), ("gen", "max_p_mw"): pd.DataFrame({0: [60, 45, 60]})} | more
    outputs = [
        ("res_gen", "p_mw"),
        ("res_load", "p_mw"),
        ("res_bus", "p_mw"),
        ("res_bus", "lam_p"),
        ("res_line", "loading_percent"),
    ]
    result = ob.certify_scenarios(net, scenarios, outputs=outputs, n_jobs=1)
    names = [f"{table}.{column}.{index}" for table, column in outputs for index in net[table[4:]].index]
    assert result.columns.tolist()[8:] == names
    for label in (0, 1):
        ob.runopp(single := edited(net, scenarios, label))
        expected = np.concatenate([single[table][column] for table, column in outputs])
        assert result.loc[label, names].to_numpy(float) == pytest.approx(expected, abs=1e-2)
    assert result.loc[2, names].isna().all()


def test_plain_readings_are_those_of_the_result_tables():
    net = net_of_all_elements(1)
    net.sgen.loc[8, "in_service"] = False
    net.storage.loc[0, "in_service"] = False
    for each, expected in ((net, {"res_sgen", "res_storage"}), (triangle(), {"res_bus", "res_sgen", "res_storage"})):
        certificate = ob.certify(each)
        source, *solution = certificate._solution(None)
        tables = source.result_tables(*solution)
        readings = {(name, column): source.plain_reading((name, column)) for name in tables for column in tables[name]}
        assert {name for (name, _), read in readings.items() if read} == expected
        for (name, column), reading in readings.items():
            assert reading is None or reading(*solution) == pytest.approx(tables[name][column].to_numpy(), abs=1e-12)


def test_outputs_of_a_matpower_case():
    outputs = [("gen", "PG"), ("bus", "PD"), ("bus", "LAM_P")]
    result = ob.certify_scenarios(two_buses(), {P: pd.DataFrame({2: [30.0]})}, outputs=outputs)
    assert result.loc[0, ["gen.PG.1", "bus.PD.2", "bus.LAM_P.2"]].tolist() == pytest.approx([30.0, 30.0, 10.0])


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ([("gen", "p_mw")], "no result table 'gen'. These have rows: res_bus"),
        ([("res_gen", "p")], "res_gen has no column 'p', but p_mw"),
        (("res_gen", "p_mw"), "must be a list of"),
        ("res_gen", "must be a list of"),
    ],
)
def test_bad_outputs_are_refused_before_any_work(tmp_path, outputs, message):
    with pytest.raises(ob.InputError, match=message):
        ob.certify_scenarios(triangle(), {P: pd.DataFrame({0: [1.0]})}, outputs=outputs, checkpoint=tmp_path / "rows")
    assert not list(tmp_path.iterdir())


def test_the_reason_has_the_conflicts_of_certify_and_the_plot_counts_them():
    net = feeder()
    net.line["max_loading_percent"] = 100.0, 50.0
    scenarios = {
        P: pd.DataFrame({0: [3.0, 8.0, 9.0, 3.0]}),
        ("ext_grid", "max_p_mw"): pd.DataFrame({0: [50, 50, 50, 2]}),
    }
    result = ob.certify_scenarios(net, scenarios, n_jobs=1)
    for label in (1, 2, 3):
        ((element, index, limit, _, needed),) = ob.certify(edited(net, scenarios, label)).conflicts.to_numpy()
        assert (
            result.reason[label]
            == f"proved to have no solution: {limit} of {element} {index} would have to be {needed:g}"
        )

    for ax in (None, pyplot.subplots()[1], pyplot.figure().add_axes((0.1, 0.5, 0.8, 0.4))):
        ax = ob.plot_scenarios(copy.deepcopy(result), ax)
        bars = [*ax.figure.axes, *ax.child_axes][1]
        blamed = {
            label.get_text(): bar.get_width() for label, bar in zip(bars.get_yticklabels(), bars.patches, strict=True)
        }
        assert blamed == {"max_loading_percent of line 1": 2, "max_p_mw of ext_grid 0": 1}
    pyplot.close("all")


def test_outages_that_reuse_a_neighbours_model_mean_what_certify_gives():
    case = dict(read_fields(pglib("case30_ieee")))
    outages = {key: frame.iloc[[2, 3, 5, 8, 0, 13, 17]] for key, frame in ob.single_outages(case).items()}
    result = ob.certify_scenarios(case, outages, n_jobs=1)
    assert set(result.status) == {"optimal", "infeasible"}
    assert_agrees_with_a_loop(case, outages, result)
