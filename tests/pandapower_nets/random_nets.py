"""Seeded random nets. Each is built around a power flow, so it has a feasible point."""

import copy
from functools import cache

import numpy as np
import pandapower as pp

from pp_opfbounds.adapters.pandapower.internals import silence

_empty = cache(pp.create_empty_network)


def empty_net(sn_mva=1.0):
    """Return a copy of an empty net, which is several times faster than creating one."""
    net = copy.deepcopy(_empty())
    net.sn_mva = sn_mva
    return net


def meshed_net(seed, buses=6):
    """A 110 kV ring with chords, taps, a phase shifter, shunts and convex costs.

    The cheap gen is held back by the limits of its lines.
    """
    rng = np.random.default_rng(seed)
    net = _meshed_grid(rng, buses)
    _limit_lines(net, rng)
    return net


def net_of_all_elements(seed):
    """A meshed net with every element that runopp models, under unordered indices."""
    rng = np.random.default_rng(seed)
    net = _meshed_grid(rng, 6)
    _add_substation(net, rng)
    _add_switches(net, rng)
    _add_injections(net, rng)
    _add_islands(net, rng)
    _limit_lines(net, rng)
    for element in ("bus", "line", "load", "sgen", "shunt", "trafo"):
        net[element] = net[element].iloc[rng.permutation(len(net[element]))]
    return net


def _meshed_grid(rng, count):
    net = empty_net(sn_mva=100.0)
    buses = pp.create_buses(net, count, 110.0, min_vm_pu=0.92, max_vm_pu=1.08)
    for bus in buses:
        _add_line(net, rng, bus, (bus + 1) % count)
    for _ in range(max(1, count // 4)):
        _add_line(net, rng, *rng.choice(buses, 2, replace=False))
    for shift in (0.0, rng.uniform(-2, 2)):
        pp.create_transformer_from_parameters(
            net, *rng.choice(buses, 2, replace=False), sn_mva=60, vn_hv_kv=110, vn_lv_kv=110,
            vkr_percent=0.4, vk_percent=rng.uniform(9, 14), pfe_kw=20, i0_percent=0.1, shift_degree=shift,
            tap_side=rng.choice(["hv", "lv"]).item(), tap_neutral=0, tap_min=-2, tap_max=2,
            tap_pos=rng.choice([-2, -1, 1, 2]), tap_step_percent=1.0, tap_changer_type="Ratio",
            max_loading_percent=100.0,
        )  # fmt: skip
    demand = rng.uniform(60, 180, count - 1) / count
    pp.create_loads(net, buses[1:], demand, demand * rng.uniform(0.1, 0.4, count - 1), controllable=False)
    for bus in rng.choice(buses, 2, replace=False):
        pp.create_shunt(net, bus, rng.uniform(-3, 2), rng.uniform(0, 0.1), step=rng.integers(1, 3), max_step=2)

    box = {"min_p_mw": 0.0, "max_p_mw": 250.0, "min_q_mvar": -120.0, "max_q_mvar": 120.0}
    pp.create_ext_grid(net, 0, vm_pu=1.02, **box)
    pp.create_poly_cost(net, 0, "ext_grid", rng.uniform(40, 50), cp2_eur_per_mw2=0.05)
    for bus, price in zip(rng.choice(buses[1:], 2, replace=False), (10, 30), strict=True):
        gen = pp.create_gen(net, bus, 15.0, vm_pu=1.02, controllable=True, **box)
        pp.create_poly_cost(net, gen, "gen", price * rng.uniform(1, 1.3), cp2_eur_per_mw2=rng.uniform(0, 0.05))
    return net


def _add_line(net, rng, start, end, **more):
    return pp.create_line_from_parameters(
        net, start, end, length_km=rng.uniform(10, 40), r_ohm_per_km=rng.uniform(0.06, 0.2),
        x_ohm_per_km=0.4, c_nf_per_km=9.0, max_i_ka=1.0, max_loading_percent=100.0, **more,
    )  # fmt: skip


def _limit_lines(net, rng):
    """Rate the cheap gen's lines a little above their currents in a power flow, and the others well above."""
    flow = copy.deepcopy(net)
    with silence():
        pp.runpp(flow, numba=False)
    bus = net.gen.bus.iloc[0]
    near = (net.line.from_bus == bus) | (net.line.to_bus == bus)
    margin = np.where(near, rng.uniform(0.02, 0.04, len(near)), 0.15)
    net.line["max_i_ka"] = (flow.res_line.i_ka.fillna(0.0) + margin) / net.line.parallel


def _add_bus(net, kv, **more):
    return pp.create_bus(net, kv, index=net.bus.index.max() + 3, min_vm_pu=0.9, max_vm_pu=1.1, **more)


def _add_substation(net, rng):
    mv, lv = _add_bus(net, 20.0), _add_bus(net, 10.0)
    pp.create_transformer3w(
        net, rng.integers(6), mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=rng.integers(-1, 2),
        max_loading_percent=90.0, index=4,
    )  # fmt: skip
    pp.create_load(net, mv, rng.uniform(2, 6), 1.0, scaling=0.8, controllable=False, index=20)
    pp.create_motor(net, lv, rng.uniform(0.5, 2), 0.9, efficiency_percent=95.0)
    r, x = rng.uniform(0.01, 0.03), rng.uniform(0.1, 0.2)
    ends = rng.choice(6, 2, replace=False)
    pp.create_impedance(net, *ends, r, x, 80.0, rtf_pu=1.1 * r, xtf_pu=0.95 * x, bf_pu=0.01, index=7)


def _add_switches(net, rng):
    for z_ohm in (0.0, 0.5):
        bus = _add_bus(net, 110.0)
        pp.create_switch(net, rng.integers(6), bus, "b", z_ohm=z_ohm)
        pp.create_load(net, bus, rng.uniform(1, 4), 0.5, controllable=False)
    start, end = rng.choice(6, 2, replace=False)
    pp.create_switch(net, end, _add_line(net, rng, start, end, index=30), "l", closed=False)
    _add_line(net, rng, start, end, in_service=False)
    _add_line(net, rng, start, _add_bus(net, 110.0, in_service=False), parallel=2)


def _add_injections(net, rng):
    def bus():
        return rng.integers(6)

    box = {"controllable": True, "min_q_mvar": -2.0, "max_q_mvar": 3.0, "max_p_mw": 6.0}
    pp.create_ward(net, bus(), *rng.uniform(0, 1, 4))
    pp.create_xward(net, bus(), *rng.uniform(0, 1, 4), r_ohm=5.0, x_ohm=200.0, vm_pu=1.02, index=2)
    pp.create_sgen(net, bus(), rng.uniform(1, 3), 0.3, scaling=0.9, controllable=False, index=8)
    pp.create_sgen(net, bus(), 50.0, in_service=False, controllable=False)
    pp.create_storage(net, bus(), rng.uniform(-1, 1), 10.0, controllable=False)
    sgen = pp.create_sgen(net, bus(), 1.0, min_p_mw=0.0, index=3, **box)
    load = pp.create_load(net, bus(), 2.0, min_p_mw=1.0, **box)
    storage = pp.create_storage(net, bus(), 0.0, 10.0, min_p_mw=-4.0, **box)
    pp.create_poly_cost(net, sgen, "sgen", rng.uniform(20, 60), cq2_eur_per_mvar2=0.5)
    pp.create_poly_cost(net, load, "load", -rng.uniform(20, 60), cp0_eur=5.0)
    pp.create_poly_cost(net, storage, "storage", -rng.uniform(20, 60))
    free = np.setdiff1d(np.arange(1, 6), net.gen.bus)
    fixed, start, end = rng.permutation(free)
    pp.create_gen(net, fixed, 5.0, vm_pu=1.02, controllable=False, min_q_mvar=-80.0, max_q_mvar=80.0)
    pp.create_dcline(
        net, start, end, 3.0, rng.uniform(0, 3), 0.05, 1.02, 1.02, max_p_mw=10.0, index=5,
        min_q_from_mvar=-60.0, max_q_from_mvar=60.0, min_q_to_mvar=-60.0, max_q_to_mvar=60.0,
    )  # fmt: skip
    pp.create_poly_cost(net, 5, "dcline", rng.uniform(0, 2))


def _add_islands(net, rng):
    for has_slack in (True, False):
        start, end = _add_bus(net, 110.0), _add_bus(net, 110.0)
        _add_line(net, rng, start, end)
        pp.create_load(net, end, rng.uniform(1, 5), 1.0, controllable=False)
        if has_slack:
            box = {"min_p_mw": 0.0, "max_p_mw": 20.0, "min_q_mvar": -20.0, "max_q_mvar": 20.0}
            grid = pp.create_ext_grid(net, start, vm_pu=1.01, va_degree=rng.uniform(-5, 5), **box)
            pp.create_poly_cost(net, grid, "ext_grid", 35.0)
