"""Studies and proofs that the releases have written into `release/`, by running this file with each of them."""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

import pp_opfbounds as ob

FOLDER = Path(__file__).parent / "release"
RELEASES = "0.1", "0.2", "0.3"
LOADS = {("load", "p_mw"): pd.DataFrame({0: [2.0, 3.0, 80.0]}, ["low", "high", "too high"])}
FIRST_OUT = {("line", "in_service"): pd.DataFrame({0: [False]})}


def ring():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    box = {"min_p_mw": 0.0, "min_q_mvar": -5.0, "max_q_mvar": 5.0}
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, max_p_mw=20.0, **box), "ext_grid", 10.0)
    for bus, price in ((1, 40.0), (2, 20.0)):
        pp.create_poly_cost(net, pp.create_gen(net, bus, 0.0, max_p_mw=2.0, controllable=True, **box), "gen", price)
    pp.create_lines_from_parameters(net, [0, 1, 2], [1, 2, 0], 2.0, 0.3, 0.4, 200.0, 0.07, max_loading_percent=100.0)
    pp.create_load(net, 2, 3.0, 0.5)
    pp.create_sgen(net, 1, 0.5, min_p_mw=0.0, max_p_mw=1.0, controllable=False)
    pp.create_shunt(net, 2, -0.2, step=0, max_step=1)
    return net


def with_open_switch():
    net = ring()
    pp.create_switch(net, 2, 1, "l", closed=False)
    return net


def with_cells(**cells):
    def make():
        net = ring()
        net.line = net.line.assign(**cells)
        return net

    return make


class Stored(NamedTuple):
    is_same: bool
    """Whether its problem is the net as it is written."""
    since: str
    scenarios: dict
    net: object = ring
    options: dict = {}  # noqa: RUF012
    options_then: dict = {}  # noqa: RUF012


def plants(*values):
    return {("sgen", "p_mw"): pd.DataFrame({0: values})}


STORED = {
    "loads": Stored(True, "0.1", LOADS),
    "plant_within_limits": Stored(True, "0.1", plants(0.2, 1.0)),
    "plant_beyond_limits": Stored(False, "0.1", plants(0.2, 1.5)),
    "open_switch": Stored(False, "0.1", LOADS, with_open_switch),
    "outputs": Stored(True, "0.2", LOADS, ring, {"outputs": [("res_bus", "vm_pu")]}, {"costs": "as_written"}),
    "outage": Stored(True, "0.2", FIRST_OUT, ring, {}, {"costs": "as_written"}),
    "stopped_gen": Stored(False, "0.2", {("gen", "in_service"): pd.DataFrame({0: [True, False]})}),
    "emergency_rating": Stored(False, "0.2", FIRST_OUT, with_cells(max_loading_nminus1_percent=130.0)),
    "idle_rating": Stored(True, "0.2", FIRST_OUT, with_cells(max_loading_nminus1_percent=[130.0, np.nan, np.nan])),
    "decided": Stored(True, "0.3", LOADS, ring, {"decide": [("shunt", "step")]}),
    "secure": Stored(True, "0.3", LOADS, with_cells(max_loading_percent_nminus1=130.0), {"secure": FIRST_OUT}),
    "secure_rating": Stored(False, "0.3", LOADS, with_cells(max_loading_nminus1_percent=130.0), {"secure": FIRST_OUT}),
}

if __name__ == "__main__":
    release = sys.argv[1]
    for name, each in STORED.items():
        if each.since <= release:
            options = each.options | each.options_then | {"checkpoint": FOLDER / f"{name}-{release}.jsonl"}
            ob.certify_scenarios(each.net(), each.scenarios, n_jobs=1, **options)
    for make in (ring, with_open_switch) if release > "0.1" else ():
        ob.certify(make(), "soc", proof=FOLDER / f"{make.__name__}-{release}.jsonl.gz", n_jobs=1)
