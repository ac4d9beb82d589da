"""Proof files as lists of steps, and small problems whose proofs use every rule."""

import gzip
import json
from unittest import mock

import numpy as np
import pandapower as pp

from pp_opfbounds.adapters.matpower.files import read_fields
from tests.cases import matpower_case, triangle


def load(path):
    with gzip.open(path) as file:
        return [json.loads(line) for line in file]


def store(path, steps):
    path.write_bytes(gzip.compress("".join(json.dumps(step) + "\n" for step in steps).encode(), 1))
    return path


def without_tightening():
    """Switch tightening off, which leaves the gap to branching."""
    return mock.patch("pp_opfbounds.search.auto.narrowing.Tightening.is_open", False)


def with_local_optima():
    """The changes to the nine-bus case of Bukhsh et al. (2013). Its least cost is 3087.84, and a local one 3398.03."""
    case = {
        name: np.copy(value) if isinstance(value, np.ndarray) else value
        for name, value in read_fields(matpower_case("case9")).items()
    }
    case["bus"][:, 2:4] *= 0.6
    case["gen"][:, 4] = -5
    return case


def concave():
    net = triangle()
    net.line["max_loading_percent"] = 200.0
    net.poly_cost.loc[1, ["cp1_eur_per_mw", "cp2_eur_per_mw2"]] = 70.0, -0.45
    net.gen["max_p_mw"] = 150.0
    net.ext_grid["min_p_mw"] = 31.0
    return net


def unlimited_pair():
    net = triangle()
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = np.nan
    pp.create_poly_cost(net, pp.create_gen(net, 0, 0, controllable=True), "gen", 40.0)
    return net


def overloaded():
    net = triangle()
    net.line["max_loading_percent"] = 61.0
    return net
