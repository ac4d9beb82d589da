"""Seeded random nets that draw on all of pandapower's elements, with limits close around a power flow."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
from packaging.version import Version

from tests.pandapower_nets import replay
from tests.pandapower_nets.random_nets import empty_net

_RING = 5
_STYLES = ["straightLineYValues", "straightLineYValues", "constantYValue"]
_IS_RECENT = Version(pp.__version__) >= Version("3.4")
"""An older runpp lacks capability curves, backward dclines and the results of shunts with a table."""


def varied_net(seed):
    """A net with the results of runpp, which meet its limits. Seeds 2k and 2k + 1 have all features between them."""
    return copy.deepcopy(_varied_net(seed))


@cache
def _varied_net(seed):
    rng, net = np.random.default_rng(seed), empty_net([1.0, 10.0, 100.0][seed % 3])
    _add_ring(net, rng)
    lots = np.random.default_rng([seed // 2, 1]).choice(3, len(_FEATURES), p=[0.4, 0.4, 0.2])
    for add, lot in zip(_FEATURES, lots, strict=True):
        if lot in (seed % 2, 2):
            add(net, rng)
    for element in ("bus", "line", "trafo", "load", "sgen", "gen", "ext_grid", "shunt", "switch"):
        net[element] = net[element].iloc[rng.permutation(len(net[element]))]
    net = replay.power_flow(net)
    assert net.res_bus.vm_pu.min() > 0.8
    _set_limits(net, rng)
    _add_curves(net, rng)
    if rng.random() < 0.9:
        _add_costs(net, rng)
    return net


def _on_ring(rng):
    return int(rng.integers(_RING))


def _new_bus(net, kv=20.0, **more):
    return pp.create_bus(net, kv, index=net.bus.index.max() + 2, **more)


def _line(net, rng, start, end, **more):
    data = {"g_us_per_km": rng.uniform(0, 2), "df": rng.uniform(0.7, 1), "parallel": rng.integers(1, 3)}
    return pp.create_line_from_parameters(
        net, start, end, rng.uniform(2, 6), rng.uniform(0.1, 0.3), 0.35, rng.uniform(0, 250), 0.3, **data | more
    )


def _spur(net, rng):
    """Return a new bus at the end of a line, where an element can hold the voltage."""
    _line(net, rng, _on_ring(rng), bus := _new_bus(net))
    return bus


def _load(net, rng, bus, **more):
    data = {"scaling": rng.uniform(0.5, 1.2), "controllable": False} | more
    return pp.create_load(net, bus, rng.uniform(0.3, 1.5), rng.uniform(-0.1, 0.4), **data)


def _voltage(rng):
    return rng.uniform(1.0, 1.015)


def _add_ring(net, rng):
    pp.create_buses(net, _RING, 20.0)
    for bus in range(_RING):
        _line(net, rng, bus, (bus + 1) % _RING)
        _load(net, rng, bus)
    pp.create_ext_grid(net, 0, 1.02, controllable=bool(rng.integers(2)), index=3)
    pp.create_sgen(net, 2, 1.0, 0.1, controllable=True, index=4)


def _add_flexible_units(net, rng):
    pp.create_sgen(net, _on_ring(rng), 0.5, -0.2, scaling=rng.choice([0.0, 0.7]), controllable=True)
    _load(net, rng, _on_ring(rng), controllable=True)
    pp.create_storage(net, _on_ring(rng), rng.uniform(-1, 1), 3.0, soc_percent=50.0, controllable=True)


def _add_fixed_units(net, rng):
    limits = {"min_p_mw": 0.0, "max_p_mw": 0.1, "min_q_mvar": 0.0, "max_q_mvar": 0.1, "controllable": False}
    pp.create_sgen(net, _on_ring(rng), 0.8, 0.2, scaling=0.9, **limits)
    pp.create_storage(net, _on_ring(rng), 0.4, 3.0, q_mvar=-0.1, scaling=0.5, **limits)
    pp.create_gen(net, _spur(net, rng), 1.0, _voltage(rng), scaling=0.6, **limits)


def _add_stopped_units(net, rng):
    for create in (pp.create_gen, pp.create_sgen, pp.create_load):
        create(net, _on_ring(rng), 9.0, in_service=False, controllable=True, min_p_mw=5.0, max_p_mw=9.0)
    pp.create_ext_grid(net, _on_ring(rng), 0.8, in_service=False, controllable=False)
    pp.create_dcline(net, 1, 3, 5.0, 1.0, 0.1, 1.0, 1.0, in_service=False)
    pp.create_xward(net, _on_ring(rng), 1.0, 1.0, 1.0, 1.0, 1.0, 20.0, 1.1, in_service=False, index=7)
    pp.create_shunt(net, _on_ring(rng), 5.0, in_service=False)
    pp.create_impedance(net, 0, 2, 0.01, 0.01, 1.0, in_service=False)
    pp.create_sgen(net, _new_bus(net, in_service=False), 1.0, controllable=True, min_p_mw=0.5, max_p_mw=1.0)


def _add_gens(net, rng):
    bus, vm_pu = _spur(net, rng), _voltage(rng)
    for _ in range(rng.integers(1, 3)):
        pp.create_gen(net, bus, rng.uniform(0.5, 2), vm_pu, scaling=rng.choice([1, 0.8]), controllable=True)


def _add_second_ext_grid(net, rng):
    angle, is_free = rng.uniform(-0.5, 0.5), bool(rng.integers(2))
    pp.create_ext_grid(net, _spur(net, rng), _voltage(rng), angle, controllable=is_free, index=1)


def _add_slack_gen(net, rng):
    if rng.integers(2):
        bus = _spur(net, rng)
    else:
        _line(net, rng, bus := _new_bus(net), end := _new_bus(net))
        _load(net, rng, end)
    pp.create_gen(net, bus, 0.0, _voltage(rng), slack=True, controllable=bool(rng.integers(2)))


def _add_dead_island(net, rng):
    _line(net, rng, start := _new_bus(net), end := _new_bus(net))
    _load(net, rng, end)
    pp.create_sgen(net, start, 1.0, controllable=True, min_p_mw=0.5, max_p_mw=1.0)
    pp.create_gen(net, end, 1.0, controllable=True)
    pp.create_ward(net, end, 1.0, 1.0, 1.0, 1.0)
    pp.create_switch(net, _on_ring(rng), start, "b", closed=False)


def _add_voltage_dependent_loads(net, rng):
    """Each is alone at its bus, since runpp would average the shares there."""
    for is_flexible in (False, bool(rng.integers(2))):
        label = _load(net, rng, _spur(net, rng), controllable=is_flexible)
        columns = [column for column in net.load if column.startswith("const_")]
        net.load.loc[label, columns] = rng.choice([0.0, 20.0, 50.0], len(columns))


def _add_dcline(net, rng):
    p_mw, losses = rng.uniform(-1, 1), rng.choice([0, 1, 1], 2) * [rng.uniform(1, 8), 0.02]
    p_mw = p_mw if _IS_RECENT else abs(p_mw)
    pp.create_dcline(net, _spur(net, rng), _spur(net, rng), p_mw, *losses, _voltage(rng), _voltage(rng))


def _add_svc(net, rng):
    pp.create_svc(net, _spur(net, rng), 20.0, -60.0, _voltage(rng), 126.0, controllable=bool(rng.integers(2)))


def _add_ssc(net, rng):
    """It is controlled, since runpp fails on a fixed one where the buses' index has gaps."""
    pp.create_ssc(net, _spur(net, rng), 0.2, 8.0, _voltage(rng))


def _add_tcsc(net, rng):
    pp.create_tcsc(net, _on_ring(rng), _spur(net, rng), 1.0, -10.0, 0.0, rng.uniform(100, 130), controllable=False)


def _add_equivalents(net, rng):
    pp.create_ward(net, _on_ring(rng), *rng.uniform(-0.2, 0.4, 4))
    pp.create_xward(net, _on_ring(rng), *rng.uniform(-0.2, 0.4, 4), 1.0, 20.0, _voltage(rng), index=2)


def _add_other_loads(net, rng):
    pp.create_motor(net, _on_ring(rng), 0.6, 0.85, efficiency_percent=90.0, loading_percent=70.0, scaling=0.9)
    for create in (pp.create_asymmetric_load, pp.create_asymmetric_sgen):
        create(net, _on_ring(rng), *rng.uniform(0, 0.2, 6), scaling=0.8)


def _add_impedance(net, rng):
    r, x = rng.uniform(0.001, 0.003), rng.uniform(0.002, 0.005)
    pp.create_impedance(net, 1, 3, r, x, 0.5, rtf_pu=1.05 * r, xtf_pu=0.98 * x, gf_pu=0.01, bf_pu=0.02, bt_pu=0.05)


def _add_shunts(net, rng):
    pp.create_shunt(net, _on_ring(rng), -0.2, 0.01, vn_kv=21.0, step=2, max_step=3)
    pp.create_shunt(
        net, _on_ring(rng), 0.0, step=2, max_step=2, step_dependency_table=_IS_RECENT, id_characteristic_table=0
    )
    rows = {"id_characteristic": 0, "step": [1, 2], "q_mvar": [0.1, 0.35], "p_mw": [0.001, 0.003]}
    net["shunt_characteristic_table"] = pd.DataFrame(rows)


def _tap(rng, sides):
    kind = rng.choice(["Ratio", "Symmetrical", "Ideal", None])
    steps = {"tap_step_percent": np.nan if kind == "Ideal" else 1.0, "tap_step_degree": rng.choice([0.2, 30.0])}
    positions = {"tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_pos": rng.integers(-2, 3)}
    steps["tap_step_degree"] = 0.2 if kind == "Ideal" else steps["tap_step_degree"]
    return {"tap_changer_type": kind, "tap_side": str(rng.choice(sides))} | steps | positions


def _shift(net, rng):
    """With FACTS devices, runpp starts flat and does not get past a large shift."""
    return rng.choice([0.0, 10.0 if len(net.svc) + len(net.ssc) + len(net.tcsc) else 150.0])


def _trafo(net, rng, **more):
    _load(net, rng, bus := _new_bus(net, 10.0))
    pp.create_sgen(net, bus, rng.uniform(0, 3), controllable=True)
    rated = 20.0 * rng.choice([1, 1.04]), 10.0 * rng.choice([1, 1.05])
    data = {"df": rng.uniform(0.8, 1), "parallel": rng.integers(1, 3), "shift_degree": _shift(net, rng)}
    return pp.create_transformer_from_parameters(net, _on_ring(rng), bus, 4.0, *rated, 0.6, 6, 8, 0.5, **data | more)


def _add_trafo(net, rng):
    trafo = _trafo(net, rng, **_tap(rng, ["hv", "lv"]))
    pp.create_switch(net, net.trafo.at[trafo, rng.choice(["hv_bus", "lv_bus"])], trafo, "t")
    pp.set_user_pf_options(net, trafo_model=str(rng.choice(["t", "pi"])))


def _add_tabular_trafo(net, rng):
    tap = _tap(rng, ["hv", "lv"]) | {"tap_changer_type": "Tabular"}
    _trafo(net, rng, **tap, tap_dependency_table=True, id_characteristic_table=0)
    steps = np.arange(-2, 3)
    rows = {"id_characteristic": 0, "step": steps, "voltage_ratio": 1 + steps / 90, "angle_deg": steps / 10}
    net["trafo_characteristic_table"] = pd.DataFrame(rows | {"vk_percent": 6 + steps / 5, "vkr_percent": 0.5})


def _add_trafo3w(net, rng):
    mv, lv = _new_bus(net, 10.0), _new_bus(net, 6.0)
    _load(net, rng, mv, controllable=True)
    pp.create_sgen(net, lv, 0.7, controllable=True, max_p_mw=1.0)
    more = _tap(rng, ["hv", "mv", "lv"]) | {"shift_lv_degree": _shift(net, rng)}
    trafo = pp.create_transformer3w_from_parameters(
        net, _on_ring(rng), mv, lv, 20.5, 10.0, 6.3, 6.0, 4.0, 2.0, 8.0, 6.0, 7.0, 0.3, 0.3, 0.3, 5.0, 0.5, **more
    )
    pp.create_switch(net, lv, trafo, "t3", closed=rng.random() < 0.7)
    pp.set_user_pf_options(net, trafo3w_losses=str(rng.choice(["hv", "mv", "star"])))


def _add_bus_switches(net, rng):
    for z_ohm in (0.0, 0.5):
        pp.create_switch(net, _on_ring(rng), bus := _new_bus(net), "b", z_ohm=z_ohm)
        _load(net, rng, bus, controllable=bool(rng.integers(2)))


def _add_line_switches(net, rng):
    pp.create_switch(net, 2, 2, "l")
    pp.create_switch(net, rng.choice([1, 4]), _line(net, rng, 1, 4), "l", closed=False)
    _line(net, rng, 0, 2, in_service=False)
    _line(net, rng, _on_ring(rng), _new_bus(net, in_service=False))


def _add_options(net, rng):
    net.line[["temperature_degree_celsius", "alpha"]] = 60.0, 0.004
    names = "consider_line_temperature", "neglect_open_switch_branches", "voltage_depend_loads"
    pp.set_user_pf_options(net, switch_rx_ratio=0.5, **{name: bool(rng.integers(2)) for name in names})


_FEATURES = (
    *(_add_flexible_units, _add_fixed_units, _add_stopped_units, _add_gens, _add_second_ext_grid, _add_slack_gen),
    *(_add_dead_island, _add_voltage_dependent_loads, _add_dcline, _add_svc, _add_ssc, _add_tcsc, _add_equivalents),
    *(_add_other_loads, _add_impedance, _add_shunts, _add_trafo, _add_tabular_trafo, _add_trafo3w),
    *(_add_bus_switches, _add_line_switches, _add_options),
)


def _room(rng, count, usual):
    """Draw the distances of limits from their results. Some all but touch them."""
    return usual * rng.choice([1e-3, 0.2, 1.0, 1.0, 2.0], count)


def _set_limits(net, rng):
    for element, quantity, values in replay.limited_results(net):
        usual = {"vm_pu": 0.04, "loading_percent": 30.0}.get(quantity, 4.0 if element == "ext_grid" else 1.0)
        is_one_sided = element in replay.BRANCHES
        for side, outward in (("min", -1), ("max", 1))[is_one_sided:] if len(values) else ():
            is_two_way = (element, side, quantity) == ("dcline", "max", "p_mw")
            limits = (values.abs() if is_two_way else values) + outward * _room(rng, len(values), usual)
            may_lack = element not in ("sgen", "load", "storage", "gen", "dcline") or quantity == "vm_pu"
            may_lack |= (element, side, quantity) == ("dcline", "min", "p_mw")
            column = replay.cells(net[element], f"{side}_{quantity}")
            column[values.index] = limits.mask(may_lack & (rng.random(len(values)) < 0.15))
            net[element][column.name] = column
    if not _IS_RECENT:
        net.dcline["min_p_mw"] = 0.0
    net.switch["in_ka"] = net.res_switch.i_ka.fillna(0.0) + _room(rng, len(net.switch), 0.03)


def _add_curves(net, rng):
    """Give some plants a capability curve around their result, convex or not."""
    curves = []
    for element in ("gen", "sgen") if _IS_RECENT else ():
        table = net[element]
        for label in table.index[replay.may_move(net, element) & (rng.random(len(table)) < 0.3)]:
            p, q = net[f"res_{element}"].loc[label, list(replay.POWERS)]
            widths = rng.uniform(0.05, 0.6, (2, 4)) if rng.integers(2) else np.array([[0.1, 0.5, 0.4, 0.05]] * 2)
            points = {"p_mw": p + np.array([-2.0, -0.3, 0.4, rng.choice([0.6, 2.0])]), "q_min_mvar": q - widths[0]}
            curves.append(pd.DataFrame(points | {"q_max_mvar": q + widths[1], "id_q_capability_curve": len(curves)}))
            table.loc[label, ["id_q_capability_characteristic", "curve_style"]] = len(curves) - 1, rng.choice(_STYLES)
            table.loc[label, "reactive_capability_curve"] = True
    if curves:
        net["q_capability_curve_table"] = pd.concat(curves, ignore_index=True)
        pp.control.create_q_capability_characteristics_object(net)


def _add_costs(net, rng):
    for element in (*replay.UNITS, "dcline"):
        for label in net[element].index:
            price = rng.uniform(10, 60) * {"load": -1, "storage": -1, "dcline": rng.uniform(-0.3, 0.3)}.get(element, 1)
            if (lot := rng.random()) < 0.25:
                kinks = np.sort(rng.uniform(-1, 2, 4))
                points = np.c_[kinks[:-1], kinks[1:], price + np.array([-5, 0, 8])].tolist()
                pp.create_pwl_cost(
                    net, label, element, points, power_type="p" if element == "ext_grid" else rng.choice([*"ppq"])
                )
            elif lot < 0.85 or (element, label) == ("ext_grid", 3):
                names = "cp0_eur", "cp2_eur_per_mw2", "cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"
                terms = rng.uniform(0, 3, 5) * rng.integers(2, size=5)
                pp.create_poly_cost(net, label, element, price, **dict(zip(names, terms, strict=True)))
