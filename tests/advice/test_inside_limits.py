"""Scripts compare results with limits, in the tables' units and without a tolerance."""

import pandapower as pp
import pandapower.networks as pn
import pytest

import pp_opfbounds as ob


def two_feeders(sn_mva):
    """A voltage stops the far unit, two parallel lines the near one, and its own limit the expensive one."""
    net = pp.create_empty_network(sn_mva=sn_mva)
    pp.create_buses(net, 3, 20.0, min_vm_pu=0.96, max_vm_pu=1.03)
    pp.create_ext_grid(net, 0)
    for bus, km in ((1, 12), (2, 1), (2, 1)):
        pp.create_line(net, 0, bus, km, "NA2XS2Y 1x95 RM/25 12/20 kV", max_loading_percent=70)
    for bus, least_mw, price in ((1, 0, -10), (2, 0, -10), (2, 0.1, 5)):
        limits = {"min_p_mw": least_mw, "max_p_mw": 20, "min_q_mvar": 0.07, "max_q_mvar": 0.07}
        pp.create_poly_cost(net, pp.create_sgen(net, bus, 0, controllable=True, **limits), "sgen", price)
    return net


def least_room(net, element, column):
    values, table = net[f"res_{element}"][column], net[element]
    rooms = [table[f"max_{column}"] - values]
    if f"min_{column}" in table:
        rooms.append(values - table[f"min_{column}"])
    return min(room.min() for room in rooms)


@pytest.mark.parametrize("sn_mva", [0.01, 1, 100])
def test_limits_that_bind_are_kept_to_the_last_digit(sn_mva):
    net = two_feeders(sn_mva)
    certificate = ob.runopp(net)
    for element, column in (("bus", "vm_pu"), ("line", "loading_percent"), ("sgen", "p_mw")):
        assert 0 < least_room(net, element, column) < 1e-4
    assert net.res_sgen.q_mvar.tolist() == [0.07] * 3
    assert certificate.status == "optimal"
    assert certificate.max_violation < 2e-8


@pytest.mark.parametrize("name", ["case5", "case30", "case39", "case118"])
def test_so_they_are_in_meshed_grids(name):
    net = getattr(pn, name)()
    ob.certify(net, "soc").write_solution(net)
    for element, column in (("bus", "vm_pu"), ("line", "loading_percent"), ("gen", "p_mw"), ("gen", "q_mvar")):
        assert least_room(net, element, column) >= 0


def test_a_limit_that_leaves_no_room_still_has_its_solution():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0), min_p_mw=0, max_p_mw=3.0)
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, 20.0), 1.0, 0.0, 0.1, 0.0, 1.0)
    pp.create_load(net, 1, 3.0)
    assert ob.runopp(net).max_violation < 2e-8
    assert net.res_ext_grid.p_mw[0] == pytest.approx(3.0, abs=1e-8)
