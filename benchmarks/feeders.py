"""Four questions that distribution planners put to an optimal power flow, for any SimBench grid."""

import copy
from functools import cache
from typing import Any

import numpy as np
import pandapower as pp
import simbench


@cache
def _loaded(code: str) -> Any:
    return simbench.get_simbench_net(code)


def _grid(code: str) -> Any:
    net = copy.deepcopy(_loaded(code))
    for table in ("ext_grid", "sgen", "load", "storage"):
        net[table]["controllable"] = False
    net.storage["in_service"] = False
    return net


def _dispatch(net: Any, least: Any, most: Any, reactive: Any) -> None:
    net.sgen = net.sgen.assign(
        controllable=True, min_p_mw=least, max_p_mw=most, min_q_mvar=-reactive, max_q_mvar=reactive
    )


def hosting(code: str) -> Any:
    """The most that one new plant can feed in, at the bus of the load 30 % down the table."""
    net = _grid(code)
    bus = net.load.bus.iloc[int(0.3 * len(net.load))]
    plant = pp.create_sgen(net, bus, 0, controllable=True, min_p_mw=0, max_p_mw=1000, min_q_mvar=0, max_q_mvar=0)
    net.sgen["controllable"] = net.sgen.index == plant
    pp.create_poly_cost(net, plant, "sgen", -1)
    return net


def curtailment(code: str, growth: float = 3.0) -> Any:
    """The most feed-in at low load, with the plants grown and giving Q up to a third of their size."""
    net = _grid(code)
    net.load[["p_mw", "q_mvar"]] *= 0.1
    size = growth * net.sgen.p_mw
    _dispatch(net, 0.0, size, size / 3)
    pp.create_poly_costs(net, net.sgen.index, "sgen", -1)
    return net


def losses(code: str) -> Any:
    """The least losses by reactive power: the cost is the import, less the fixed balance."""
    net = _grid(code)
    net.sgen["p_mw"] *= 0.5
    _dispatch(net, net.sgen.p_mw, net.sgen.p_mw, net.sgen.p_mw / 2)
    balance = (net.sgen.p_mw.sum() - net.load.p_mw.sum()) / len(net.ext_grid)
    pp.create_poly_costs(net, net.ext_grid.index, "ext_grid", 1, cp0_eur=balance)
    return net


def flexibility(code: str) -> Any:
    """The most reactive power that the grid can draw from above."""
    net = _grid(code)
    _dispatch(net, 0.0, net.sgen.p_mw, net.sgen.p_mw / 3)
    pp.create_poly_costs(net, net.ext_grid.index, "ext_grid", 0, cq1_eur_per_mvar=-1)
    return net


def chain(bus_count: int) -> Any:
    """A 9 km cable in that many sections, with 5 MW of load spread along it and five plants."""
    net, ends = pp.create_empty_network(), np.arange(1, bus_count)
    pp.create_buses(net, bus_count, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_lines_from_parameters(net, ends - 1, ends, 9 / bus_count, 0.2, 0.12, 10.0, 0.4, max_loading_percent=100.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 50.0)
    pp.create_loads(net, ends, 5 / len(ends), 1.5 / len(ends), controllable=False)
    limits = {"min_p_mw": 0, "max_p_mw": 2.0, "min_q_mvar": -0.5, "max_q_mvar": 0.5}
    plants = pp.create_sgens(net, np.arange(1, 6) * bus_count // 6, 0, controllable=True, **limits)
    pp.create_poly_costs(net, plants, "sgen", [30.0, 10.0, 40.0, 20.0, 5.0])
    return net


QUESTIONS = (hosting, curtailment, losses, flexibility)
GRIDS = (
    "1-LV-rural3--2-sw",
    "1-LV-urban6--2-sw",
    "1-MV-rural--2-sw",
    "1-MV-semiurb--0-sw",
    "1-MV-comm--1-sw",
    "1-HV-mixed--0-sw",
    "1-HV-urban--0-sw",
)
