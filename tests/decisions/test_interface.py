"""What users get from `decide=`: tables, text, errors, and the other calls."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_opfbounds as ob
from pp_opfbounds.cli import main
from tests import cases
from tests.decisions.enumeration import TAPS
from tests.matpower.cases import triangle
from tests.pandapower_nets.random_nets import empty_net
from tests.pandapower_nets.small_nets import assert_unchanged, runpp
from tests.questions.examples import total_losses

SWITCHES, TAP = ("switch", "closed"), ("trafo", "tap_pos")
ALL = {"minimize": "losses", "decide": [SWITCHES, TAP, ("shunt", "step")], "radial": True}


def ring():
    """A 20 kV ring of four lines behind a transformer. It is open at the busbar, the worst place."""
    net = empty_net()
    pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_buses(net, 4, 20.0, min_vm_pu=0.9, max_vm_pu=1.05)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 40.0)
    steps = {"tap_step_percent": 2.0, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 0, 1, 20, 110, 20, 0.4, 10, 0, 0, 150, **TAPS, **steps)
    for line, (start, end) in enumerate([(1, 2), (2, 3), (3, 4), (4, 1)]):
        pp.create_line_from_parameters(net, start, end, 3.0 + line, 0.3, 0.2, 200, 0.2, max_loading_percent=100.0)
        pp.create_switch(net, end, line, "l", closed=line != 3)
    pp.create_loads(net, [2, 3, 4], [1.0, 1.0, 2.0], [0.3, 0.3, 0.8], controllable=False)
    pp.create_shunt(net, 4, -0.3, step=0, max_step=4)
    return net


@pytest.mark.parametrize("dtype", [bool, object, "boolean"])
def test_a_mask_names_cells_by_its_labels(dtype):
    net = ring()
    net.switch.index = [7, 1, 0, 5]
    mask = (net.switch.element >= 2).astype(dtype).sort_index()
    decisions = ob.certify(net, "soc", decide={SWITCHES: mask}, n_jobs=1).decisions
    assert sorted(decisions["index"]) == [0, 5]


@pytest.mark.parametrize("form", [np.array, list, pd.array])
def test_a_mask_without_labels_goes_by_the_rows(form):
    net = ring()
    net.switch.index = [7, 1, 0, 5]
    decisions = ob.certify(net, "soc", decide={SWITCHES: form([True, False, False, True])}, n_jobs=1).decisions
    assert decisions["index"].tolist() == [7, 5]
    with pytest.raises(ob.InputError, match="the mask has 2 entries, for 4 rows"):
        ob.certify(net, decide={SWITCHES: form([True, False])})


def test_runopp_fills_the_tables_of_the_best_setting_and_leaves_the_input():
    net, before = ring(), ring()
    certificate = ob.runopp(net, time_limit=600, **ALL)
    assert_unchanged(net, before, skip=("res_", "_", "OPF_"))
    assert list(certificate.decisions) == ["element", "index", "column", "value", "chosen"]
    assert certificate.decisions.chosen.tolist() == [True, True, False, True, -1, 3]
    assert net.res_switch.closed.tolist() == [True, True, False, True]
    assert (net.res_trafo.tap_pos[0], net.res_shunt.step[0]) == (-1, 3)
    assert net.res_cost == pytest.approx(total_losses(net))
    text = " ".join(str(certificate).split())
    assert "switch 3: closed from False to True" in text
    assert f"they save {ob.certify(before, minimize='losses').upper_bound - net.res_cost:.3g}"[:-1] in text
    assert "4. shunt 0: step from 0 to 3" in [each.get_text() for each in certificate.plot_grid(net).get_legend().texts]

    certificate.write_solution(before)
    pd.testing.assert_frame_equal(before.res_switch, net.res_switch)
    certificate.write_setpoints(net)
    runpp(net)
    assert total_losses(net) == pytest.approx(before.res_cost)
    assert net.switch.closed.dtype == bool


def test_the_best_open_points_of_the_feeder_of_baran_and_wu():
    certificate = ob.certify(
        pn.case33bw(), minimize="losses", decide=[("line", "in_service")], radial=True, time_limit=600
    )
    assert certificate.status == "optimal"
    assert certificate.decisions.query("not chosen")["index"].tolist() == [6, 8, 13, 31, 36]
    assert certificate.upper_bound == pytest.approx(0.139551, abs=1e-6)


def test_of_equally_good_settings_the_one_with_the_fewest_changes_is_taken():
    net = ring()
    indifferent = ob.certify(net, **ALL | {"minimize": ob.variables(net).res_load.p_mw.sum()})
    assert (indifferent.decisions.chosen == indifferent.decisions.value).all()
    assert "own setting is kept" in str(indifferent)
    net.line.loc[0, "max_loading_percent"] = 50.0
    needed = ob.certify(net, **ALL | {"minimize": ob.variables(net).res_load.p_mw.sum()}).decisions
    assert needed.query("chosen != value").element.tolist() == ["switch", "switch"]


def test_an_open_tie_feeds_the_buses_that_a_fault_has_left_dark():
    net = ring()
    net.line.loc[1, "in_service"] = False
    ob.runopp(net, time_limit=600, **ALL)
    assert net.res_load.p_mw.tolist() == [1, 1, 2]
    assert net.res_switch.closed[3]

    net.line.loc[3, "max_loading_percent"] = 20.0
    with pytest.raises(pp.OPFNotConverged, match="No setting of the decided cells has a solution") as error:
        ob.runopp(net, time_limit=600, **ALL)
    certificate = error.value.certificate
    assert certificate.conflicts[["element", "index"]].to_numpy().tolist() == [["line", 3]]
    assert "switch 3: closed from False to True" in certificate.notes[0]
    assert certificate.decisions.chosen.isna().all()
    assert "supplies every bus and is radial, with max_changes=0" in ob.certify(net, max_changes=0, **ALL).notes[0]


def test_an_objective_may_need_the_voltage_of_a_bus_that_only_a_decision_supplies():
    net = ring()
    net.line.loc[1, "in_service"] = False
    objective = -ob.variables(net).res_bus.vm_pu.sum()
    with pytest.raises(ob.InputError, match="bus 3 has none"):
        ob.certify(net, minimize=objective)
    certificate = ob.certify(net, minimize=objective, decide={SWITCHES: [3]}, time_limit=600)
    assert certificate.decisions.chosen.tolist() == [True]
    certificate.write_setpoints(net)
    runpp(net)
    assert certificate.upper_bound == pytest.approx(-net.res_bus.vm_pu.sum(skipna=False))
    net.switch.loc[3, "closed"] = False
    with pytest.raises(ob.InputError, match="bus 3 has none"):
        ob.certify(net, minimize=objective, decide=[TAP])


def test_the_results_of_a_chosen_setting_are_judged_on_that_setting():
    net = ring()
    certificate = ob.runopp(net, time_limit=600, decide=ALL["decide"], radial=True)
    assert (certificate.decisions.chosen != certificate.decisions.value).any()
    check = ob.check_solution(net)
    assert (check.feasible, check.cost) == (True, pytest.approx(net.res_cost))
    net.res_trafo["tap_pos"] += 1
    assert not ob.check_solution(net).feasible


def test_an_outage_study_keeps_the_rows_that_take_out_a_named_switchs_line():
    net = ring()
    outages = {("line", "in_service"): ob.single_outages(net)["line", "in_service"].loc["line"]}
    study = ob.certify_scenarios(net, outages, decide={SWITCHES: [1, 3]}, radial=True, n_jobs=1)
    assert study.status.tolist() == ["optimal"] * 4
    assert study.unserved_mw.tolist() == [0.0] * 4
    net.line.loc[1, "in_service"], net.switch.loc[3, "closed"] = False, True
    assert study.upper_bound[1] == pytest.approx(ob.certify(net).upper_bound)


def test_advice_points_to_the_decisions_that_cure_a_net():
    net = ring()
    net.line.loc[0, "max_loading_percent"] = 50.0
    certificate = ob.certify(net, time_limit=600)
    assert "decide=[('switch', 'closed')], radial=True" in certificate._outcome.advice.next_step
    assert any(note.startswith("Switching helps") for note in certificate.notes)
    net = ring()
    net.bus.loc[1, "min_vm_pu"] = 1.005
    assert "decide=[('trafo', 'tap_pos')]" in ob.certify(net, time_limit=600)._outcome.advice.next_step


def changed(table, **cells):
    net = ring()
    net[table] = net[table].assign(**cells)
    return net


def with_coupler(**limits):
    net = ring()
    pp.create_switch(net, 4, pp.create_bus(net, **{"vn_kv": 20.0, "min_vm_pu": 0.9, "max_vm_pu": 1.05} | limits), "b")
    return net


@pytest.mark.parametrize(
    ("make", "arguments", "words"),
    [
        (
            lambda: changed("trafo", tap_changer_type=None),
            {"decide": [TAP]},
            'tap_pos of trafo 0 has no effect.*= "Ratio"',
        ),
        (lambda: changed("trafo", tap_min=None), {"decide": [TAP]}, "tap_pos of trafo 0 has no range. Set tap_min"),
        (lambda: changed("shunt", q_mvar=0.0), {"decide": {("shunt", "step"): [0]}}, "step of shunt 0 has no effect"),
        (lambda: changed("line", in_service=[True, False] * 2), {"decide": {SWITCHES: [1]}}, "switch 1 has no effect"),
        (lambda: with_coupler(vn_kv=21.0), {"decide": [SWITCHES]}, "switch 4 would fuse buses"),
        (ring, {"decide": [("trafo3w", "tap_pos")]}, "no trafo3w that is in service"),
        (ring, {"decide": [("line", "length_km")]}, "cannot be decided"),
        (ring, {"decide": "taps"}, "list or a dict"),
        (ring, {"decide": {SWITCHES: [9]}}, "no switch 9"),
        (ring, {"decide": {SWITCHES: [1, (1, 2)]}}, "closed of switch 1 twice"),
        (ring, {"decide": {SWITCHES: {1: [2]}}}, "True or False"),
        (ring, {"decide": {TAP: {0: [float("nan")]}}}, "finite numbers"),
        (ring, {"radial": True}, "radial= needs decide="),
        (ring, {"decide": [TAP], "max_changes": -1}, "whole number"),
        (ring, {"decide": [TAP], "proof": "never.json"}, "proof= cannot yet be combined with decide="),
        (triangle, {"decide": [("branch", "TAP")]}, "give the values"),
    ],
)
def test_a_decision_without_effect_or_range_is_refused(make, arguments, words):
    with pytest.raises(ob.InputError, match=words):
        ob.certify(make(), **arguments)


def test_a_study_decides_each_scenario_and_its_checkpoint_knows(tmp_path):
    net, path = ring(), tmp_path / "rows.jsonl"
    loads = {("load", "p_mw"): pd.DataFrame({0: [1.0, 5.0], 2: [2.0, 0.0]})}
    study = ob.certify_scenarios(net, loads, outputs=[("res_switch", "closed")], checkpoint=path, n_jobs=1, **ALL)
    assert study.filter(like="closed").to_numpy().tolist() == [[1, 1, 0, 1], [1, 0, 1, 1]]
    other = copy.deepcopy(net)
    other.load.p_mw = [5.0, 1.0, 0.0]
    assert study.upper_bound[1] == pytest.approx(ob.certify(other, **ALL).upper_bound)
    with pytest.raises(ob.InputError, match="other options"):
        ob.certify_scenarios(net, loads, checkpoint=path, **ALL | {"radial": False})
    faults = ob.certify_scenarios(net, {("line", "in_service"): pd.DataFrame({0: [False]})}, n_jobs=1, **ALL)
    assert (faults.status.item(), faults.unserved_mw.item()) == ("optimal", 0.0)


def test_a_time_series_logs_the_chosen_taps():
    net = ring()
    ConstControl(net, "ext_grid", "vm_pu", 0, profile_name="vm", data_source=DFData(pd.DataFrame({"vm": [1.0, 1.07]})))
    writer = OutputWriter(net, range(2), output_path=None, log_variables=[("res_trafo", "tap_pos")])
    run_timeseries(net, range(2), run=ob.runopp, minimize="losses", decide=[TAP], time_limit=600, verbose=False)
    assert writer.output["res_trafo.tap_pos"][0].tolist() == [-1, 1]


def test_a_cases_solution_carries_its_setting():
    path, solved = cases.pglib("case5_pjm"), {}
    ob.certify(path, decide=[("branch", "BR_STATUS")], time_limit=600).write_solution(solved)
    assert solved["branch"][:, 10].tolist() == [1, 1, 1, 1, 0, 1]
    assert ob.check_solution(solved).cost == pytest.approx(15174.03, abs=0.01)
    assert ob.check_solution(solved).feasible


def test_the_command_takes_decisions(capsys):
    arguments = ["--minimize", "losses", "--decide", "branch.TAP:8+9,10=0.95,1", "--max-changes", "3"]
    assert main([str(cases.pglib("case14_ieee")), *arguments]) == 0
    assert "branch row 9 (bus 4 to bus 9): TAP from 0.969 to" in capsys.readouterr().out
    assert main([str(cases.pglib("case14_ieee")), "--decide", "branch.TAP:x"]) == 2
    assert "expected indices" in capsys.readouterr().err
