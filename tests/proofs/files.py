"""Proof files as lists of steps, and small problems whose proofs use every rule."""

import gzip
import json
from unittest import mock

import numpy as np
import pandapower as pp
from pandapower.control.controller.DERController import DERController

import pp_opfbounds as ob
from pp_opfbounds.adapters.matpower.files import read_fields
from tests.cases import matpower_case, triangle
from tests.planning.nets import add_plant, droop, substation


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


def least_losses():
    return triangle(), {"minimize": "losses"}


def own_constraints():
    """A circle, an equation, a maximum and absolute values, all of which matter."""
    v = ob.variables(net := triangle())
    gen, line, vm = v.res_gen, v.res_line, v.res_bus.vm_pu
    objective = v.res_cost + 2e3 * abs(vm - 1.01).sum() + 1e4 * ((vm - 1) ** 2).sum() + 5 * line.p_from_mw.max()
    rows = [gen.p_mw**2 + gen.q_mvar**2 <= 48**2, line.p_from_mw[0] == 0.5 * line.p_from_mw[1] - 8]
    return net, {"minimize": objective, "subject_to": rows}


def highest_voltage():
    return (net := triangle()), {"maximize": ob.variables(net).res_bus.vm_pu.min()}


def impossible_voltage():
    net, question = highest_voltage()
    return net, question | {"subject_to": [ob.variables(net).res_line.pl_mw.sum() <= 0.01]}


def discount():
    """The gen's cost is not convex, and its hull promises less than the optimum. Loads draw constant currents."""
    net = triangle()
    net.poly_cost = net.poly_cost[net.poly_cost.et != "gen"]
    pp.create_pwl_cost(net, 0, "gen", [[0, 20, 60], [20, 40, 10], [40, 60, 55]])
    net.load[[column for column in net.load if column.startswith("const_i")]] = 40.0
    net.ext_grid["min_p_mw"] = 62.0
    return net, {}


def droop_control():
    """A plant follows a Q(U) rule, behind a transformer whose ends have different ratings."""
    net = substation(vm_pu=1.02)
    net.trafo["vn_lv_kv"] = 20.2
    DERController(net, [add_plant(net)], q_model=droop())
    return net, {}


OF_FORMAT_2 = {
    make.__name__: make
    for make in (least_losses, own_constraints, highest_voltage, impossible_voltage, discount, droop_control)
}
"""Each returns a net and a question. The folder format_2 has a file of each, which must stay as it is."""
