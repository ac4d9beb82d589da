"""An independent judge of solutions. It knows `runpp` and the tables of a net, and nothing of the package."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd

UNITS = ("ext_grid", "gen", "sgen", "load", "storage")
POWERS = ("p_mw", "q_mvar")
BRANCHES = ("line", "trafo", "trafo3w")
_SET_POINTS = {
    "ext_grid": ("vm_pu", "va_degree"),
    "gen": ("p_mw", "vm_pu", "scaling"),
    **dict.fromkeys(("sgen", "load", "storage"), (*POWERS, "scaling")),
    "dcline": ("p_mw", "vm_from_pu", "vm_to_pu"),
}


def cells(table, column):
    return table.reindex(columns=[column])[column].astype(float)


def may_move(net, element):
    default = element in ("gen", "dcline")
    return cells(net[element], "controllable").fillna(default).astype(bool) & net[element].in_service


def power_flow(net, **options):
    """A copy of the net with the results of runpp."""
    net = copy.deepcopy(net)
    with warnings.catch_warnings(action="ignore"):
        pp.runpp(net, **{"numba": False, "tolerance_mva": 1e-10, "max_iteration": 40} | options)
    return net


def is_supplied(net, element, column="bus"):
    return net[element].in_service & net[element][column].map(net.res_bus.vm_pu > 0)


def cost(net):
    """What the net's results cost."""
    if net.poly_cost.empty and net.pwl_cost.empty:
        given = [net[f"res_{et}"].p_mw[_counts(net, et)].sum() for et in UNITS]
        return np.dot(given, [1, 1, 1, -1, -1]) - net.res_dcline.pl_mw.sum()
    total = 0.0
    for row in net.poly_cost.itertuples():
        if _counts(net, row.et)[row.element]:
            p, q = (_priced_power(net, row, kind) for kind in "pq")
            total += row.cp0_eur + row.cp1_eur_per_mw * p + row.cp2_eur_per_mw2 * p**2
            total += row.cq0_eur + row.cq1_eur_per_mvar * q + row.cq2_eur_per_mvar2 * q**2
    for row in net.pwl_cost.itertuples():
        if _counts(net, row.et)[row.element]:
            (start, end, slope), power = np.array(row.points, float).T, _priced_power(net, row, row.power_type)
            start[0], end[-1] = -np.inf, np.inf
            total += slope[0] * min(power, end[0]) + slope[1:] @ (power - start[1:]).clip(0, (end - start)[1:])
    return total


def _counts(net, element):
    if element == "dcline":
        return is_supplied(net, element, "from_bus")
    return is_supplied(net, element) & (may_move(net, element) | (element in ("ext_grid", "gen")))


def _priced_power(net, row, kind):
    if row.et == "dcline":
        return net.res_dcline.p_from_mw[row.element] if kind == "p" else -net.res_dcline.q_from_mvar[row.element]
    return net[f"res_{row.et}"].at[row.element, POWERS[kind == "q"]]


def limited_results(net):
    """Yield each table and quantity that has the limits min_<quantity> and max_<quantity>, with its results."""
    fixing = pd.concat([net[et].bus[net[et].in_service & ~may_move(net, et)] for et in ("ext_grid", "gen")])
    yield "bus", "vm_pu", net.res_bus.vm_pu.drop(fixing).dropna()
    yield "gen", "vm_pu", net.gen.bus[may_move(net, "gen")].map(net.res_bus.vm_pu).dropna()
    for element in UNITS:
        counts = is_supplied(net, element) & (may_move(net, element) | (element == "ext_grid"))
        for power in POWERS:
            yield element, power, net[f"res_{element}"][power][counts]
    for end in ("from", "to"):
        yield "dcline", f"q_{end}_mvar", -net.res_dcline[f"q_{end}_mvar"][is_supplied(net, "dcline", f"{end}_bus")]
    yield "dcline", "p_mw", _sent(net)[net.dcline.in_service]
    for element in BRANCHES:
        yield element, "loading_percent", net[f"res_{element}"].loading_percent.dropna()


def _sent(net):
    """What each dcline's sending end takes, negative if that is its to end."""
    taken = net.res_dcline
    forward_loss = net.dcline.loss_mw + taken.p_from_mw * net.dcline.loss_percent / 100
    is_forward = np.isclose(taken.pl_mw, forward_loss, rtol=0, atol=1e-6) & (taken.p_from_mw > -1e-6)
    return taken.p_from_mw.where(is_forward, -taken.p_to_mw)


def broken_limits(net, tolerance=1e-5):
    """Name the limits in the tables that the net's results break."""
    found = []

    def check(name, values, lowest, highest, unit=1.0):
        excess = np.fmax(lowest - values, values - highest) / unit
        found.extend(f"{name} {label} is {values[label]:.8g}" for label in excess.index[excess > tolerance])

    for element, quantity, values in limited_results(net):
        lowest, highest = (cells(net[element], f"{side}_{quantity}")[values.index] for side in ("min", "max"))
        if element in BRANCHES:
            highest = highest.replace(0.0, np.nan)
        if (element, quantity) == ("dcline", "p_mw"):
            lowest = np.fmax(lowest, -highest)
        check(f"{quantity} of {element}", values, lowest, highest, 100.0 if element in BRANCHES else 1.0)
    check("i_ka of switch", cells(net.res_switch, "i_ka"), 0.0, cells(net.switch, "in_ka"), 0.1)
    for element in ("gen", "sgen"):
        table, results = net[element], net[f"res_{element}"]
        has_curve = cells(table, "reactive_capability_curve").eq(1) & may_move(net, element) & is_supplied(net, element)
        for label, curve in cells(table, "id_q_capability_characteristic")[has_curve].dropna().items():
            points = net.q_capability_curve_table.query(f"id_q_capability_curve == {curve}").sort_values("p_mw")
            p_mw = results.p_mw[label] + np.array([-tolerance, 0.0, tolerance])
            if table.curve_style[label] == "constantYValue":
                p_mw = points.p_mw.to_numpy()[(points.p_mw.searchsorted(p_mw, "right") - 1).clip(0)]
            lowest, highest = (np.interp(p_mw, points.p_mw, points[f"q_{side}_mvar"]) for side in ("min", "max"))
            check(f"q_mvar on the curve of {element}", results.q_mvar[[label]], lowest.min(), highest.max())
    return found


def moved_cells(net, dispatched):
    """Name the input cells that differ although no OPF may choose them."""
    found = []
    for element in (name for name in net if isinstance(net[name], pd.DataFrame) and name[:4] not in ("res_", "_emp")):
        for column in net[element].select_dtypes(["number", bool]) if len(net[element]) else ():
            before, after = cells(net[element], column), cells(dispatched[element], column)
            moved = ~np.isclose(before, after, rtol=0, atol=1e-8, equal_nan=True)
            if column in _SET_POINTS.get(element, ()):
                moved &= ~(may_move(net, element) | (_has_a_price(net, element) & (column == "va_degree")))
            found += [f"{column} of {element} {label} has moved" for label in before.index[moved]]
    return found


def _has_a_price(net, element):
    return net[element].index.isin(pd.concat([net[c].element[net[c].et == element] for c in ("poly_cost", "pwl_cost")]))


def other_results(solved, flow, tolerance=2e-5):
    """Name the results that differ from the power flow's.

    Units that hold one voltage together may share their power in any way, so those are compared in sum.
    """
    found = []
    for name in (f"res_{name}" for name in flow if f"res_{name}" in flow and len(flow[name])):
        for column in flow[name].columns.difference(["lam_p", "lam_q"]):
            ours, theirs = (cells(net[name], column).fillna(0.0) for net in (solved, flow))
            if name in ("res_gen", "res_ext_grid") and column in POWERS:
                ours, theirs = (_sums_by_voltage(net, flow, column) for net in (solved, flow))
            if name == "res_bus" and column in POWERS:  # runpp loses these beside dead buses, and an ssc's losses
                theirs = flow.res_bus[column].drop(flow.ssc.bus).dropna()
            unit = 100.0 if column.endswith(("percent", "degree", "ohm")) else 1.0
            for label in theirs.index[~np.isclose(ours[theirs.index], theirs, rtol=tolerance, atol=tolerance * unit)]:
                found.append(f"{name}.{column} of {label} is {ours[label]:.8g}, but runpp gives {theirs[label]:.8g}")
    return found


def _sums_by_voltage(net, flow, column):
    powers = pd.concat([net[f"res_{element}"][column] for element in ("gen", "ext_grid")], ignore_index=True)
    voltages = flow.res_bus.loc[[*net.gen.bus, *net.ext_grid.bus], ["vm_pu", "va_degree"]].sum(axis=1)
    return powers.groupby(voltages.to_numpy()).sum()


def faults(net, solved, dispatched, claimed_cost, **options):
    """Name all that is wrong with a solution of the net: `solved` has its results, and `dispatched` its set points."""
    found = moved_cells(net, dispatched) + other_results(solved, power_flow(dispatched, **options))
    found += broken_limits(solved)
    if not np.isclose(cost(solved), claimed_cost, rtol=1e-6, atol=1e-6):
        found.append(f"it costs {cost(solved):.8g}, not {claimed_cost:.8g}")
    return found


def faults_of(net, certificate, **options):
    """Do as `faults`, for the solution in a certificate."""
    solved, dispatched = copy.deepcopy(net), copy.deepcopy(net)
    certificate.write_solution(solved)
    certificate.write_setpoints(dispatched)
    return faults(net, solved, dispatched, certificate.upper_bound, **options)
