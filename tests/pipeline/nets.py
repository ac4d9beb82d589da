"""Small nets and calls for schedules and secure dispatches, and replays that use pandapower alone."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd

import pp_opfbounds as ob

SOC = [("res_storage", "p_mw"), ("res_storage", "soc_percent")]


def feeder(buses=3, closed=False, max_i_ka=0.2):
    net = pp.create_empty_network()
    pp.create_buses(net, buses, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, 1.0)
    for bus in range(buses - 1 + closed):
        pp.create_line_from_parameters(
            net, bus, (bus + 1) % buses, 4.0, 0.25, 0.3, 10.0, max_i_ka, max_loading_percent=100.0
        )
    pp.create_loads(net, range(1, buses), 0.8, q_mvar=0.2)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    return net


def add_battery(net, bus=2, power=1.0, energy=2.0, soc=50.0, **cells):
    limits = {"min_p_mw": -power, "max_p_mw": power, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    return pp.create_storage(net, bus, 0.0, energy, soc_percent=soc, controllable=True, **limits | cells)


def add_plant(net, bus, size, price=0.0, reactive=0.0):
    limits = {"min_p_mw": 0.0, "max_p_mw": size, "min_q_mvar": -reactive, "max_q_mvar": reactive}
    plant = pp.create_sgen(net, bus, 0.0, controllable=True, **limits)
    pp.create_poly_cost(net, plant, "sgen", price)
    return plant


def schedule(net, profiles, **arguments):
    return ob.certify_schedule(net, profiles, **{"n_jobs": 1, "time_limit": 600} | arguments)


def secure(net, scenarios, **arguments):
    return ob.certify(net, secure=scenarios, **{"n_jobs": 1, "time_limit": 600} | arguments)


def ring(max_i_ka=0.1):
    net = feeder(4, closed=True, max_i_ka=max_i_ka)
    add_plant(net, 2, 20.0)
    return net


def legend_of(ax):
    return [each.get_text() for each in ax.get_legend().texts]


def prices(values, index=None):
    return {("poly_cost", "cp1_eur_per_mw"): pd.DataFrame({0: np.array(values, float)}, index)}


def edited(net, frames, position):
    net = copy.deepcopy(net)
    for (table, column), frame in frames.items():
        net[table].loc[frame.columns, column] = frame.iloc[position].to_numpy()
    return net


def violation(net, loading="max_loading_percent", **options):
    """Run a power flow, and return by how much it misses the net's limits, each in its own unit."""
    pp.runpp(net, tolerance_mva=1e-10, numba=False, **options)
    misses = [net.res_bus.vm_pu - net.bus.max_vm_pu, net.bus.min_vm_pu - net.res_bus.vm_pu]
    for table in ("line", "trafo"):
        if "max_loading_percent" in net[table]:
            limit = net[table].get(loading, net[table].max_loading_percent).fillna(net[table].max_loading_percent)
            misses.append((net[f"res_{table}"].loading_percent - limit) / 100)
    for table in ("ext_grid", "gen"):
        for column in ("p_mw", "q_mvar"):
            result = net[f"res_{table}"][column][net[table].in_service]
            misses += [
                result - net[table].get(f"max_{column}", np.inf),
                net[table].get(f"min_{column}", -np.inf) - result,
            ]
    return max(each.astype(float).max() if each.notna().any() else 0.0 for each in misses)


def worst_after(certificate, net, scenarios, **step):
    """Return the worst violation in the net and its scenarios, with the certificate's set points."""
    net = copy.deepcopy(net)
    certificate.write_setpoints(net, **step)
    count = len(next(iter(scenarios.values())))
    others = (violation(edited(net, scenarios, k), "max_loading_percent_nminus1") for k in range(count))
    return max(violation(net), *others)


def charge_by_hand(net, power_mw, efficiency, step_hours=1.0, storage=0):
    energy = np.where(power_mw > 0, power_mw * efficiency, power_mw / efficiency).cumsum() * step_hours
    return net.storage.soc_percent[storage] + 100 * energy / net.storage.max_e_mwh[storage]
