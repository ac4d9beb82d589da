import numpy as np
import pandapower.networks as pn
import pytest

from pp_opfbounds.ac.check import flows_at_ends, max_violation
from pp_opfbounds.adapters.pandapower import read_net
from pp_opfbounds.adapters.pandapower.internals import silence
from tests.pandapower_nets.random_nets import meshed_net, net_of_all_elements
from tests.pandapower_nets.small_nets import (
    replayed,
    runopp,
    runpp,
    since,
    solve,
    solved,
)


@pytest.mark.parametrize("name", ["case9", "case14", "case30", "case33bw"])
def test_shipped_case_costs_what_runopp_finds_and_needs_no_note(name):
    runopp(net := getattr(pn, name)())
    theirs = net.res_cost
    assert replayed(net).notes == []
    assert net.res_cost == pytest.approx(theirs, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_meshed_net_has_a_binding_rating_and_no_note(seed):
    source = replayed(meshed_net(seed))
    loading = flows_at_ends(source.case, solve(source).point).T / source.case.branches.rating
    assert loading.max() == pytest.approx(1, abs=1e-5)
    assert source.notes == []


@since("3.2")
@pytest.mark.parametrize("seed", range(2))
def test_high_voltage_net_of_all_elements_replays(seed):
    replayed(net_of_all_elements(seed))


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
