"""Small nets with controllers, and pandapower's own loop as their judge."""

import copy

import numpy as np
import pandapower as pp
from pandapower.control.controller.DERController import QModelQVCurve

DROOP = {"vm_points_pu": [0, 0.93, 0.97, 1.03, 1.07, 2], "q_points_pu": [0.325, 0.325, 0, 0, -0.325, -0.325]}


def droop():
    return QModelQVCurve(DROOP)


def substation(tap_pos=0, vm_pu=1.0, tap_side="hv", sn_mva=2.0):
    """Return a transformer with a tap, and a feeder of two lines behind it."""
    net = pp.create_empty_network(sn_mva=sn_mva)
    pp.create_ext_grid(net, pp.create_bus(net, 110.0), vm_pu)
    pp.create_buses(net, 3, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=tap_pos, max_loading_percent=100)
    net.trafo["tap_changer_type"], net.trafo["tap_side"] = "Ratio", tap_side
    for start in (1, 2):
        pp.create_line(net, start, start + 1, 7, "94-AL1/15-ST1A 20.0", max_loading_percent=100)
    pp.create_load(net, 2, 1.0, 0.3)
    return net


def add_plant(net, most=8.0, sn_mva=8.0, least=0.0, **cells):
    """Add a plant that earns by its power at the end of the feeder."""
    plant = pp.create_sgen(net, 3, 0.0, sn_mva=sn_mva, controllable=True, min_p_mw=least, max_p_mw=most, **cells)
    pp.create_poly_cost(net, plant, "sgen", -1)
    return plant


def excess(net, max_iter=100):
    """Run the controllers, and return by how much the worst limit is broken, as a share."""
    pp.runpp(net, run_control=True, numba=False, max_iter=max_iter)
    vm, loadings = net.res_bus.vm_pu, (net[f"res_{name}"].loading_percent / 100 - 1 for name in ("line", "trafo"))
    return np.nanmax(np.r_[vm - net.bus.max_vm_pu, net.bus.min_vm_pu - vm, *loadings])


def replayed(net, certificate, **step):
    """Return a copy of the net with the set points, once the controllers have been found to keep all limits."""
    net = copy.deepcopy(net)
    certificate.write_setpoints(net, **step)
    assert excess(net) < 2e-6
    return net
