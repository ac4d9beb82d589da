"""Small inputs with one fault each."""

import re

import numpy as np

import pp_opfbounds as ob
from tests.pandapower_nets.small_nets import add_unit, feeder


def certify(net, **options):
    return ob.certify(net, "soc", n_jobs=1, **options)


def words(certificate):
    return " ".join(str(certificate).split())


def note_with(certificate, *parts):
    found = [note for note in certificate.notes if all(part in note for part in parts)]
    assert len(found) == 1, certificate.notes
    return found[0]


def promised_cost(note):
    return float(re.search(r"(?:a cost of|solution costs) (-?[\d.]*\d)", note)[1])


def congested():
    """Line 1 is full, so that the expensive sgen 0 behind it has to run."""
    net = feeder()
    net.line["max_loading_percent"] = [100.0, 15.0]
    add_unit(net, "sgen", 30.0, min_q_mvar=-0.1, max_q_mvar=0.1)
    return net


def cut_off_bus(load=0.0, shunt=0.0, plant=None):
    """Branch 2, the only one to bus 3, is out of service. `plant` is the PMIN and PMAX of a generator there."""
    plants = [[3, 0, 0, 30, -30, 1, 100, 1, plant[1], plant[0]]] if plant else []
    case = {
        "bus": [
            [number, kind, pd, pd / 6, 0, bs, 1, 1, 0, 110, 1, 1.1, 0.9]
            for number, kind, pd, bs in ((1, 3, 0, 0), (2, 1, 30, 0), (3, 1, load, shunt))
        ],
        "gen": [[1, 0, 0, 100, -100, 1, 100, 1, 200, 0], *plants],
        "branch": [[bus, bus + 1, 0.02, 0.06, 0, 0, 0, 0, 0, 0, bus == 1, -360, 360] for bus in (1, 2)],
        "gencost": [[2, 0, 0, 2, 30, 0]] * (1 + len(plants)),
    }
    return {name: np.array(rows, dtype=float) for name, rows in case.items()} | {"version": "2", "baseMVA": 100.0}


def without_costs(net):
    net.poly_cost = net.poly_cost.iloc[:0]
    return net
