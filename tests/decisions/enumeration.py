"""Seeded small nets with decisions, and the best of their settings by trying each on the edited net."""

import copy
import itertools

import networkx as nx
import numpy as np
import pandapower as pp

import pp_opfbounds as ob
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.questions.question import Question
from pp_opfbounds.runtime.budget import Budget
from tests.pandapower_nets.random_nets import empty_net

TAPS = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -1, "tap_max": 1, "tap_pos": 0}


def random_net(rng):
    """A 20 kV ring with a chord, behind two transformers that shift by 150 degrees, with plants and charging."""
    net = empty_net(rng.choice([1.0, 100.0]))
    pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_buses(net, 6, 20.0, min_vm_pu=rng.choice([0.9, 0.97]), max_vm_pu=rng.choice([1.04, 1.1]))
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, 1.02), "ext_grid", 40.0)
    kind = rng.choice(["Ratio", "Ideal", "Symmetrical"], p=[0.6, 0.2, 0.2])
    steps = (
        {"tap_step_degree": 1.5}
        if kind == "Ideal"
        else {"tap_step_percent": 2.5, "tap_step_degree": 60 * (kind != "Ratio")}
    )
    for lv_bus in (1, rng.choice([1, 2])):
        pp.create_transformer_from_parameters(
            net,
            0,
            lv_bus,
            10,
            110,
            20,
            0.5,
            10,
            10,
            0.2,
            150,
            tap_changer_type=kind,
            max_loading_percent=100,
            **TAPS,
            **steps,
        )
    for start, end in ((1, 3), (3, 4), (5, 4), (5, 2), (3, 5), (5, 6), rng.choice([(4, 6), (3, 4)])):
        charging, rating = rng.choice([0, 300]), rng.choice([0.08, 0.2, 0.4])
        line = pp.create_line_from_parameters(
            net, start, end, rng.uniform(1, 7), 0.3, 0.2, charging, rating, max_loading_percent=100
        )
        net.line.loc[line, "in_service"] = rng.random() < 0.9
        for bus in (start, end):
            pp.create_switch(net, bus, line, "l", closed=rng.random() < 0.9)
    pp.create_switch(net, 1, 2, "b", closed=rng.random() < 0.6, z_ohm=rng.choice([0, 0, 0.05]))
    pp.create_switch(net, 1, 0, "t")
    pp.create_switch(net, 0, 1, "t")
    pp.create_loads(net, range(2, 7), rng.uniform(0, 1.5, 5), rng.uniform(-0.1, 0.5, 5), controllable=False)
    pp.create_sgen(net, 6, rng.choice([0, 2]), controllable=False)
    box = {"min_p_mw": 0, "max_p_mw": rng.choice([0.5, 6]), "min_q_mvar": -0.5, "max_q_mvar": 0.5}
    pp.create_poly_cost(net, pp.create_sgen(net, 4, 0, controllable=True, **box), "sgen", rng.choice([0, 45]))
    pp.create_shunt(net, 5, rng.choice([-0.4, 0.4]), step=1, max_step=2)
    if rng.random() < 0.4:
        _add_substation(net, rng)
    return net


def _add_substation(net, rng):
    """A three-winding transformer from a second slack, or from the first."""
    hv, lv = (
        pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1),
        pp.create_bus(net, 10.0, min_vm_pu=0.9, max_vm_pu=1.1),
    )
    if rng.random() < 0.5:
        pp.create_poly_cost(net, pp.create_ext_grid(net, hv, 1.01), "ext_grid", 42.0)
    else:
        pp.create_line_from_parameters(net, 0, hv, 5.0, 0.1, 0.4, 10.0, 0.5)
    sizes, shifts = (110, 20, 10, 10, 10, 5, 10, 10, 10, 0.3, 0.3, 0.3, 10, 0.2), (150, 150)
    trafo = pp.create_transformer3w_from_parameters(
        net, hv, 6, lv, *sizes, *shifts, tap_step_percent=2.0, tap_changer_type="Ratio", max_loading_percent=100, **TAPS
    )
    pp.create_load(net, lv, 0.5, 0.1, controllable=False)
    for bus in (hv, 6, lv):
        pp.create_switch(net, bus, trafo, "t3", closed=rng.random() < 0.8)


def random_question(seed, most_settings=24):
    """Return a net, the arguments for `certify`, and each group of cells with its values."""
    rng = np.random.default_rng(seed)
    net = random_net(rng)
    taps = [(0, 1)] if rng.random() < 0.5 else [(0,), (1,)]
    pool = [(("trafo", "tap_pos"), labels, (-1, 0, 1)) for labels in taps] + [(("shunt", "step"), (0,), (0, 1, 2))]
    pool += [(("trafo3w", "tap_pos"), (label,), (-1, 0, 1)) for label in net.trafo3w.index]
    for table, column in (("switch", "closed"), ("line", "in_service"), ("trafo", "in_service")):
        pool += [((table, column), (label,), (False, True)) for label in net[table].index if _acts(net, table, label)]
    is_rare = [key[0] != "line" and (key[0] != "switch" or net.switch.et[labels[0]] != "l") for key, labels, _ in pool]
    weights, controls = np.where(is_rare, 2.0, 1.0), []
    for number in rng.choice(len(pool), 8, replace=False, p=weights / weights.sum()):
        if np.prod([len(control[2]) for control in (*controls, pool[number])]) <= most_settings:
            controls.append(pool[number])
    decide = {key: [labels for own, labels, _ in controls if own == key] for key, _, _ in controls}
    v = ob.variables(net)
    objectives = [None, "losses", ((v.res_bus.vm_pu - 1) ** 2).sum(), -v.res_bus.vm_pu[1], -v.res_sgen.p_mw.sum()]
    objectives.append(
        (rng.normal(size=2) * v.res_trafo.q_hv_mvar).sum() + v.res_line.p_to_mw[1] + v.res_line.pl_mw.sum()
    )
    radial, most = rng.random() < 0.5, rng.choice([None, None, 1, 2])
    return (
        net,
        {"minimize": objectives[rng.integers(6)], "decide": decide, "radial": radial, "max_changes": most},
        controls,
    )


def _acts(net, table, label):
    """Whether the cell has an effect even if no other cell of its line is decided."""
    if table == "trafo" or (table == "switch" and net.switch.et[label] != "l"):
        return True
    line = label if table == "line" else net.switch.element[label]
    return net.switch.closed[[2 * line, 2 * line + 1]].any() if table == "line" else net.line.in_service[line]


def edited(net, controls, values):
    net = copy.deepcopy(net)
    for ((table, column), labels, _), value in zip(controls, values, strict=True):
        net[table].loc[list(labels), column] = value
    return net


def links(net, controls):
    """Each closed connection, and whether a decided cell can open it. A star point is a bus of its own."""
    decided = {(key, label) for key, labels, _ in controls for label in labels}
    switches = net.switch.assign(is_decided=[(("switch", "closed"), label) in decided for label in net.switch.index])
    for table, kind, ends in (("line", "l", ["from_bus", "to_bus"]), ("trafo", "t", ["hv_bus", "lv_bus"])):
        for label, row in net[table][net[table].in_service].iterrows():
            own = switches[(switches.et == kind) & (switches.element == label)]
            if own.closed.all():
                yield *row[ends], own.is_decided.any() or ((table, "in_service"), label) in decided
    for switch in switches[switches.closed & switches.et.isin(["b", "t3"])].itertuples():
        yield switch.bus, switch.element if switch.et == "b" else -1, switch.is_decided


def supplied(net, controls):
    graph = nx.Graph([*(link[:2] for link in links(net, controls)), *(("grid", bus) for bus in net.ext_grid.bus)])
    return nx.node_connected_component(graph, "grid") - {-1}


def is_radial(net, controls):
    """Buses that a fixed switch fuses are one, and so are elements between the same two buses."""
    decided = {label for key, labels, _ in controls for label in labels if key[0] == "switch"}
    is_fused = net.switch.closed[14] and net.switch.z_ohm[14] == 0 and 14 not in decided
    graph = nx.Graph([("grid", bus, {"decided": False}) for bus in net.ext_grid.bus])
    for *ends, is_decided in links(net, controls):
        a, b = (1 if is_fused and bus == 2 else bus for bus in ends)
        if a != b:
            graph.add_edge(a, b, decided=is_decided and graph.get_edge_data(a, b, {"decided": True})["decided"])
    bridges = {frozenset(bridge) for bridge in nx.bridges(graph)}
    return all(frozenset((a, b)) in bridges for a, b, is_decided in graph.edges(data="decided") if is_decided)


def costs_of_settings(net, arguments, controls):
    """The cost of a solution of each setting that counts; infinite where none was found."""
    nets = {
        values: edited(net, controls, values) for values in itertools.product(*(control[2] for control in controls))
    }
    reach = {values: supplied(each, controls) for values, each in nets.items()}
    costs, wanted = {}, set().union(*reach.values())
    for values, each in nets.items():
        changes = sum((each[table][column] != net[table][column]).sum() for table, column in {*arguments["decide"]})
        if (
            reach[values] == wanted
            and changes <= (arguments["max_changes"] or 99)
            and (not arguments["radial"] or is_radial(each, controls))
        ):
            case = read(each, question=Question.of(arguments["minimize"])).case
            solution = LocalSolver(case).solve(flat_start(case), Budget())
            costs[values] = solution.cost if solution else np.inf
    return costs
