"""The example cases, and variations of them."""

from pathlib import Path

import pandapower as pp

from pp_opfbounds import certify

FOLDER = Path(__file__).parents[2] / "data" / "examples"
MATPOWER_FILE = FOLDER / "five_towns.m"
NET_FILE = FOLDER / "valley_ring.json"


def ring():
    return pp.from_json(NET_FILE)


def overloaded_ring():
    net = ring()
    net.sgen["max_p_mw"] = 0.1
    net.line["max_loading_percent"] = 30.0
    net.ext_grid["max_p_mw"] = 6.0
    return net


def quickly(net, relaxation="soc", **options):
    return certify(net, relaxation, n_jobs=1, **options)
