"""Solutions and bounds of random nets, against an independent judge. Set REPLAY_SEEDS=100:200 to try other nets."""

import copy
import os
from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pp_opfbounds as ob
from pp_opfbounds.adapters.pandapower import read_net
from tests.pandapower_nets import replay
from tests.pandapower_nets.varied_nets import varied_net

pytestmark = pytest.mark.parametrize("seed", range(*map(int, os.environ.get("REPLAY_SEEDS", "0:4").split(":"))))
TAKERS = ("load", "storage", "dcline")
RELAXATIONS = ("qc", "sdp+lnc+current", "socpa", "iqc", "ssdp", "qc-b", "s34a")


@cache
def solution(seed):
    """The certificate, and copies of the net with its results and with its set points."""
    solved, dispatched = varied_net(seed), varied_net(seed)
    certificate = ob.runopp(solved, relaxation="soc", time_limit=600, n_jobs=1)
    certificate.write_setpoints(dispatched)
    return certificate, solved, dispatched


@cache
def feasible_flows(seed):
    """The net's own power flow, and that with the solution's set points if runpp shares out the power within limits."""
    net, optimum = varied_net(seed), replay.power_flow(solution(seed)[2])
    assert replay.broken_limits(net, 0.0) == []
    return [net] if replay.broken_limits(optimum, 1e-7) else [net, optimum]


def test_the_solution_is_what_runpp_gives_and_meets_all_limits(seed):
    certificate, solved, dispatched = solution(seed)
    assert replay.faults(varied_net(seed), solved, dispatched, certificate.upper_bound) == []


def test_no_bound_lies_above_a_power_flow(seed):
    least = min(map(replay.cost, feasible_flows(seed)))
    certificate = ob.certify(varied_net(seed), RELAXATIONS[seed % len(RELAXATIONS)], local_solve=False, n_jobs=1)
    assert -np.inf < max(certificate.lower_bound, solution(seed)[0].lower_bound) <= least + 1e-5 * (1 + abs(least))


def test_the_search_ends_with_a_true_bound_and_a_true_solution(seed):
    net, least = varied_net(seed), min(map(replay.cost, feasible_flows(seed)))
    certificate = ob.certify(net, target_gap_percent=0.5, n_jobs=1)
    assert certificate.lower_bound <= least + 1e-5 * (1 + abs(least))
    assert replay.faults_of(net, certificate) == []


def test_tightening_cuts_off_no_power_flow(seed):
    net = varied_net(seed)
    ob.tighten(net, "qc-b" if seed % 4 == 1 else "local", n_jobs=1)
    for flow in feasible_flows(seed):
        live = flow.res_bus.vm_pu.dropna()
        angles = flow.res_line.eval("va_from_degree - va_to_degree")[flow.res_line.i_ka > 0].dropna()
        for values, table, name in (
            (live, net.res_bus_bounds, "vm_pu"),
            (angles, net.res_line_bounds, "va_diff_degree"),
        ):
            lower, upper = (table[f"{name}_{side}"][values.index] for side in ("lower", "upper"))
            assert values.between(lower - 1e-5, upper + 1e-5).all()


def is_feasible(net):
    try:
        return ob.check_solution(net).feasible
    except ob.InputError as error:
        if "both hold for one voltage" in str(error):
            return False
        raise


def test_check_solution_agrees_with_the_judge_on_either_side_of_a_limit(seed):
    net, rng = varied_net(seed), np.random.default_rng(seed)
    check = ob.check_solution(net)
    assert (check.feasible, check.cost) == (True, pytest.approx(replay.cost(net), abs=1e-5))
    results = [(element, f"max_{quantity}", values) for element, quantity, values in replay.limited_results(net)]
    results = [
        (element, column, abs(v) if column == "max_p_mw" and element == "dcline" else v)
        for element, column, v in results
    ]
    results.append(("switch", "in_ka", net.res_switch.i_ka))
    for element, column, values in (results[k] for k in rng.permutation(len(results))[:8]):
        for label in rng.permutation(values.index[values.abs() > (0.2 if "percent" in column else 0.002)])[:1]:
            table = net[element]
            net[element] = table.drop(
                columns=table.filter(like=column.replace("max_", "min_")).columns.drop(column, "ignore")
            )
            for share in (-1e-3, 1e-3):
                net[element].loc[label, column] = values[label] + share * (100 if "percent" in column else 1)
                assert is_feasible(net) == (share > 0) == (not replay.broken_limits(net, 0.0)), (element, label, column)
            net[element] = table


def test_the_exact_pyomo_model_admits_the_solution_at_its_cost(seed):
    certificate, solved, _ = solution(seed)
    model, source = ob.to_pyomo(varied_net(seed), "ac"), read_net(solved)
    case, point = source.case, source.stored_point
    pieces = case.curves.nearest(case.curves.distances(point.output))
    p, q = case.base_mva * point.output.reshape(2, -1) * [-1 if key[0] in TAKERS else 1 for key in model.p_mw]
    in_no_table = {
        **{"vm_pu": point.vm, "va_degree": np.degrees(point.va), "p_mw": p, "q_mvar": q},
        "curve_share": np.isin(np.arange(len(case.curves)), pieces),
        "piecewise_cost": case.costs.piecewise(point.output)[np.unique(case.costs.segment_output)],
    }
    for component in model.component_objects(pyo.Var):
        name = component.name
        for position, (key, variable) in enumerate(component.items()):
            element, label = key[:2] if isinstance(key, tuple) else ("bus", key)
            is_listed = (
                element in ("bus", *replay.UNITS)
                and name in solved[f"res_{element}"]
                and label in solved[element].index
            )
            value = float(solved[f"res_{element}"].at[label, name] if is_listed else in_no_table[name][position])
            assert variable.lb is None or value >= variable.lb - 1e-6
            assert variable.ub is None or value <= variable.ub + 1e-6
            variable.set_value(value, skip_validation=True)
    assert min(row.slack() for row in model.component_data_objects(pyo.Constraint)) > -1e-5
    assert pyo.value(model.cost) == pytest.approx(certificate.upper_bound, abs=1e-5)


def test_each_step_of_a_schedule_replays_and_the_charge_adds_up(seed):
    net = varied_net(seed)
    net.storage[["max_e_mwh", "soc_percent"]] = 10.0, 50.0
    profiles = {
        ("load", "p_mw"): pd.DataFrame([net.load.p_mw[~replay.may_move(net, "load")] * f for f in (1, 0.9999, 1)]),
        ("sgen", "max_p_mw"): pd.DataFrame({4: net.sgen.max_p_mw[4] + np.array([0.0, 2.0, 1.0])}),
        ("bus", "max_vm_pu"): pd.DataFrame({2: net.res_bus.vm_pu[2] + np.array([0.01, 0.02, 0.001])}),
    }
    profiles = {key: frame.reset_index(drop=True) for key, frame in profiles.items()}
    certificate = ob.certify_schedule(net, profiles, step_hours=0.5, final_soc_percent=0.0, relaxation="soc", n_jobs=1)
    soc_percent, moves = 50.0, replay.may_move(net, "storage")
    for step in range(3):
        stated, solved, dispatched = (copy.deepcopy(net) for _ in range(3))
        certificate.write_solution(solved, step=step)
        certificate.write_setpoints(dispatched, step=step)
        for (element, column), frame in profiles.items():
            stated[element].loc[frame.columns, column] = solved[element].loc[frame.columns, column] = frame.loc[step]
        assert replay.faults(stated, solved, dispatched, certificate.steps.cost[step]) == []
        soc_percent += 5 * solved.res_storage.p_mw[moves]
        np.testing.assert_allclose(replay.cells(solved.res_storage, "soc_percent")[moves], soc_percent, atol=1e-4)
    assert certificate.lower_bound <= certificate.upper_bound == pytest.approx(certificate.steps.cost.sum() / 2)
