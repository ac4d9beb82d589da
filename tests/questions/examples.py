"""Small nets on which the users' own questions have answers that differ from runopp's."""

import copy
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandapower as pp

from tests.pandapower_nets.random_nets import empty_net


def solar_feeder():
    """A 20 kV chain of five buses with three plants, which together would raise the far end above its limit."""
    return copy.deepcopy(_solar_feeder())


@cache
def _solar_feeder():
    net = empty_net(10.0)
    pp.create_buses(net, 5, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 40.0)
    for bus in range(4):
        pp.create_line_from_parameters(net, bus, bus + 1, 4.0, 0.3, 0.35, 10.0, 0.4, max_loading_percent=100.0)
    pp.create_loads(net, [1, 2, 3, 4], [1.0, 0.6, 0.5, 0.4], [0.4, 0.3, 0.2, 0.1], controllable=False)
    limits = {"min_p_mw": 0.0, "max_p_mw": [2.0, 3.0, 4.0], "min_q_mvar": -1.0, "max_q_mvar": 1.0}
    pp.create_sgens(net, [2, 3, 4], 0.0, sn_mva=[2.0, 3.0, 4.0], index=[7, 3, 5], controllable=True, **limits)
    return net


def results(net):
    """The result tables in the shape of `variables`, so that one formula serves for both."""
    return SimpleNamespace(**{name: net[name] for name in net if name.startswith("res_")})


def total_losses(net):
    return sum(np.nansum(net[f"res_{name}"].pl_mw) for name in ("line", "trafo", "trafo3w", "impedance", "dcline"))
