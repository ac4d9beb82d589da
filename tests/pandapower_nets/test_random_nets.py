import copy

import numpy as np
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.toolbox import clear_result_tables

from pp_opfbounds.ac.check import flows_at_ends, max_violation
from pp_opfbounds.adapters.pandapower import read_net
from pp_opfbounds.adapters.pandapower.internals import silence
from tests.pandapower_nets.random_nets import meshed_net, net_of_all_elements
from tests.pandapower_nets.small_nets import (
    like_runopp,
    runpp,
    solve,
    solved,
)


@pytest.mark.parametrize("name", ["case9", "case14", "case30", "case33bw"])
def test_shipped_case_is_runopps_problem_and_needs_no_note(name):
    assert like_runopp(getattr(pn, name)()).notes == []


@pytest.mark.parametrize("seed", range(3))
def test_meshed_net_has_a_binding_rating_and_no_note(seed):
    source = like_runopp(meshed_net(seed))
    loading = flows_at_ends(source.case, solve(source).point).T / source.case.branches.rating
    assert loading.max() == pytest.approx(1, abs=1e-5)
    assert source.notes == []


@pytest.mark.parametrize("seed", range(6))
def test_net_of_all_elements_agrees_with_runopp_and_runpp(seed):
    net = net_of_all_elements(seed)
    source = like_runopp(net)
    assert source.case.costs.total(source.stored_point.output) == pytest.approx(net.res_cost, rel=1e-10)
    assert_writes_runopps_tables(source, net)
    source.write_solution(net, solve(source).point)
    replay = with_results_as_set_points(net)
    runpp(replay)
    voltages = ["vm_pu", "va_degree"]
    np.testing.assert_allclose(replay.res_bus[voltages], net.res_bus[voltages], atol=1e-6)


def assert_writes_runopps_tables(source, net):
    written = copy.deepcopy(net)
    clear_result_tables(written)
    source.write_solution(written, source.stored_point)
    assert written.res_bus.loc[source.bus_rows >= 0, ["lam_p", "lam_q"]].isna().all(axis=None)
    written.res_bus[["lam_p", "lam_q"]] = net.res_bus[["lam_p", "lam_q"]]
    for name in (name for name in net if name.startswith("res_") and name != "res_cost" and len(net[name])):
        pd.testing.assert_frame_equal(written[name], net[name], atol=1e-4, obj=name)
    assert written.res_cost == pytest.approx(net.res_cost, rel=1e-10)


def with_results_as_set_points(solved_net):
    net = copy.deepcopy(solved_net)
    for element in ("load", "sgen", "storage"):
        net[element][["p_mw", "q_mvar"]] = net[f"res_{element}"][["p_mw", "q_mvar"]]
        net[element]["scaling"] = 1.0
    net.gen[["p_mw", "vm_pu"]] = net.res_gen[["p_mw", "vm_pu"]]
    net.xward["vm_pu"] = net.res_xward.vm_internal_pu
    # runpp has another loss formula, so it is given the losses themselves.
    net.dcline["loss_percent"] = 0.0
    results = net.res_dcline[["p_from_mw", "pl_mw", "vm_from_pu", "vm_to_pu"]]
    net.dcline[["p_mw", "loss_mw", "vm_from_pu", "vm_to_pu"]] = results.to_numpy()
    return net


def cigre_mv():
    return pn.create_cigre_network_mv(with_der="pv_wind")


@pytest.mark.parametrize("build", [cigre_mv, pn.mv_oberrhein])
def test_distribution_grid_with_shifting_trafos_solves_to_its_power_flow(build):
    with silence():
        net = build()
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    runpp(net, calculate_voltage_angles=True)
    expected = net.res_bus[["vm_pu", "va_degree"]].copy()
    assert max_violation((source := read_net(net)).case, source.stored_point) < 1e-6
    solved(net)
    np.testing.assert_allclose(net.res_bus[["vm_pu", "va_degree"]], expected, atol=1e-4)
