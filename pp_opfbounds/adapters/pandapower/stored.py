"""The results that came with the net, and whether they are runopp's answer to today's problem."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.pypower import idx_brch, idx_bus, idx_gen

from pp_opfbounds.ac.check import TOLERANCE, max_violation, rough_tolerance
from pp_opfbounds.ac.completion import admittance_matrix, completed_voltages
from pp_opfbounds.adapters.pandapower import internals
from pp_opfbounds.adapters.pandapower.cells import POWER_COLUMNS, TAKERS_OF_P, demand_cells
from pp_opfbounds.adapters.pandapower.columns import numbers
from pp_opfbounds.adapters.pandapower.costs import costs_as_solved
from pp_opfbounds.adapters.pandapower.internals import Conversion
from pp_opfbounds.adapters.pandapower.notes import depends_on_voltage
from pp_opfbounds.arrays import Complexes, Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Case, Point

_RUNOPP_BARRIER_GAP = 1e-2
"""The share by which runopp's stopping rule lets the variables of piecewise costs lie above those costs."""
_PROBLEM_COLUMNS = {
    "bus": [idx_bus.PD, idx_bus.QD, idx_bus.GS, idx_bus.BS, idx_bus.VMIN, idx_bus.VMAX],
    "gen": [idx_gen.GEN_BUS, idx_gen.PMIN, idx_gen.PMAX, idx_gen.QMIN, idx_gen.QMAX],
    "branch": [*range(idx_brch.BR_STATUS), idx_brch.BR_G],
}


def stored_point(net: pandapowerNet, conversion: Conversion, case: Case) -> Point | None:
    """Return the net's last AC result, of any calculation, completed where it has no values; or else None."""
    if "res_bus" not in net:
        return None
    magnitudes = numbers(net.res_bus, "vm_pu")
    # JSON forgets the kind of calculation, but a DC one leaves every magnitude at 1 or NaN, or no Q.
    is_flat = len(case.branches) > 0 and not (abs(magnitudes - 1) > 0).any()
    if internals.last_run_was_dc(net) or is_flat or np.isnan(numbers(net.res_bus, "q_mvar")).all():
        return None
    point = _completed_point(net, conversion, case)
    return point and replace(point, output=np.nan_to_num(point.output))


def given_point(net: pandapowerNet, conversion: Conversion, case: Case) -> Point:
    """Return the net's results, which must be complete for every bus and dispatched element."""
    buses, units = conversion.bus_rows[conversion.bus_rows >= 0], conversion.units
    wanted = [("bus", column, buses.index) for column in ("vm_pu", "va_degree")]
    for (element, terminal), rows in units[units["element"] != "xward"].groupby(["element", "terminal"]):
        wanted += [(element, column, pd.Index(rows["label"])) for column in _power_columns(terminal)]
    for element, column, labels in wanted:
        values = _result(net, element, column, labels)
        for label in labels[~np.isfinite(values)][:1]:
            raise InputError(
                f"There is no AC result to check: res_{element}.{column} has no number for {element} {label}. "
                "Run a power flow or an OPF first, or fill the result tables."
            )
        if element == "bus":
            spread = pd.Series(values).groupby(buses.to_numpy()).transform("first").to_numpy() - values
            for label in labels[abs(spread) > TOLERANCE][:1]:
                raise InputError(
                    f"res_bus.{column} of bus {label} differs from that of a bus that a switch joins it to."
                )
    if (point := _completed_point(net, conversion, case)) is None:
        raise InputError("The voltages in res_bus leave those of star points or open ends undetermined.")
    return point


def _completed_point(net: pandapowerNet, conversion: Conversion, case: Case) -> Point | None:
    """Return the point in the result tables, with the voltages of the buses that are in no table worked out."""
    vm, va = np.full((2, len(case.buses)), np.nan)
    for element, rows, columns in (
        ("bus", conversion.bus_rows.to_numpy(), ("vm_pu", "va_degree")),
        ("xward", conversion.inner_rows["xward"], ("vm_internal_pu", "va_internal_degree")),
    ):
        labels = conversion.net[element].index[rows >= 0]
        vm[rows[rows >= 0]], va[rows[rows >= 0]] = (_result(net, element, c, labels) for c in columns)
    if not np.isfinite(vm + va).any():
        return None
    vm, va = completed_voltages(case, vm, np.radians(va))
    voltage, admittance = vm * np.exp(1j * va), admittance_matrix(case)
    if not np.isfinite(voltage).all():
        return None
    power = _unit_powers(net, conversion)
    xwards, _ = conversion.unit_rows("xward")
    power[xwards] = (voltage * np.conj(admittance @ voltage))[case.units.bus[xwards]]
    return Point(vm, va, np.r_[power.real, power.imag])


def runopp_cost(net: pandapowerNet, conversion: Conversion, case: Case, point: Point | None) -> float:
    """Return `res_cost`, or NaN if something shows that it is not runopp's answer to this case."""
    if point is None or not net.get("OPF_converged") or net.get("res_cost") is None:
        return np.nan
    reported, cost = float(net.res_cost), case.costs.total(point.output)
    size = 1 + abs(case.costs.per_output(point.output)).sum()
    rounding = 1e-6 * size + 1e-5  # The absolute part is for lines drawn between limits of 1e9.
    gap = _RUNOPP_BARRIER_GAP * size if len(case.costs.segment_output) else 0.0
    is_current = (
        -rounding <= reported - cost <= rounding + gap
        and max_violation(case, point) <= rough_tolerance(point)
        and _served_these_demands(net, conversion)
        and _solved_these_matrices(net, conversion, case, point, rounding)
    )
    return reported if is_current else np.nan


def runopp_converged(net: pandapowerNet, conversion: Conversion) -> bool | None:
    """Return whether pandapower's own AC OPF converged on today's network.

    Return None unless that was the last calculation on this very object.
    """
    solved = internals.last_opf_matrices(net)
    if solved is None or not internals.last_runopp_options(net) or not _has_same_network(solved, conversion):
        return None
    return bool(net.get("OPF_converged"))


def _result(net: pandapowerNet, element: str, column: str, labels: pd.Index) -> Floats:
    table = net.get(f"res_{element}", pd.DataFrame())
    if not table.index.is_unique:
        return np.full(len(labels), np.nan)
    return np.append(numbers(table, column), np.nan)[table.index.get_indexer(labels)]


def _power_columns(terminal: str) -> tuple[str, str]:
    return (f"p_{terminal}_mw", f"q_{terminal}_mvar") if terminal else POWER_COLUMNS


def _unit_powers(net: pandapowerNet, conversion: Conversion) -> Complexes:
    power = np.zeros(len(conversion.units), dtype=complex)
    labels = conversion.units["label"].to_numpy()
    for (element, terminal), rows in conversion.units.groupby(["element", "terminal"]).indices.items():
        p, q = (_result(net, element, column, labels[rows]) for column in _power_columns(terminal))
        sign = -1 if element in TAKERS_OF_P else 1
        power.real[rows], power.imag[rows] = sign * p, sign * q
    return power / conversion.net.sn_mva


def _served_these_demands(net: pandapowerNet, conversion: Conversion) -> bool:
    """Return whether the results show today's demands.

    This catches edits too small for the balance, such as to a household's load on a base of 100 MVA.
    """
    for element in ("load", "sgen", "storage"):
        table = conversion.net[element]
        for column in POWER_COLUMNS if len(table) else ():
            cells = demand_cells(conversion, element, column)
            served = _result(net, element, column, table.index)
            scaling = numbers(table, "scaling")
            # The result tables do not always show the clipping or the constant power that was solved.
            comparable = (cells["row"] >= 0) & ~depends_on_voltage(table)
            comparable &= (cells["lowest"] <= cells["value"]) & (cells["value"] <= cells["highest"])
            if not np.allclose(served[comparable], (cells["value"] * scaling)[comparable], 1e-9, 1e-12):
                return False
    return True


def _solved_these_matrices(
    net: pandapowerNet, conversion: Conversion, case: Case, point: Point, rounding: float
) -> bool:
    """Return whether the last OPF solved today's matrices, as far as the net remembers.

    This catches edits that leave the old result feasible, such as a wider limit.
    """
    solved = internals.last_opf_matrices(net)
    if solved is None:
        return True
    if not _has_same_network(solved, conversion):
        return False
    costs = costs_as_solved(solved["gencost"], len(case.units), case.base_mva)
    return abs(costs.total(point.output) - case.costs.total(point.output)) <= rounding


def _has_same_network(solved: internals.Matrices, conversion: Conversion) -> bool:
    for name, columns in _PROBLEM_COLUMNS.items():
        then, now = solved[name][:, columns], conversion.matrices[name][:, columns]
        if then.shape != now.shape or not np.allclose(then, now, 1e-9, 1e-12, equal_nan=True):
            return False
    return True
