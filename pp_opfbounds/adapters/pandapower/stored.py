"""The results that came with the net, and whether they solve today's problem."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.ac.check import TOLERANCE, max_violation, mismatch, rough_tolerance
from pp_opfbounds.ac.completion import completed_voltages
from pp_opfbounds.adapters.pandapower import internals
from pp_opfbounds.adapters.pandapower.columns import numbers
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.adapters.pandapower.elements import POWER_COLUMNS, TAKERS_OF_P
from pp_opfbounds.arrays import Complexes, Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Case, Point

_WORKED_OUT = ("xward", "svc", "ssc")
"""The powers of these units follow from the voltages."""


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
    for (element, terminal), rows in units[~units["element"].isin(_WORKED_OUT)].groupby(["element", "terminal"]):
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
        *((each, conversion.inner_rows[each], ("vm_internal_pu", "va_internal_degree")) for each in ("xward", "ssc")),
    ):
        labels = conversion.net[element].index[rows >= 0]
        vm[rows[rows >= 0]], va[rows[rows >= 0]] = (_result(net, element, c, labels) for c in columns)
    if not np.isfinite(vm + va).any():
        return None
    vm, va = completed_voltages(case, vm, np.radians(va))
    if not np.isfinite(vm + va).all():
        return None
    power = _unit_powers(net, conversion)
    if (is_unknown := conversion.units["element"].isin(_WORKED_OUT).to_numpy()).any():
        known = np.where(is_unknown, 0.0, np.nan_to_num(power))
        needed = mismatch(case, Point(vm, va, np.r_[known.real, known.imag])).imag
        buses = case.units.bus[is_unknown]
        power[is_unknown] = 1j * needed[buses] / np.bincount(buses)[buses]
    return Point(vm, va, np.r_[power.real, power.imag])


def runopp_cost(net: pandapowerNet, case: Case, point: Point | None) -> float:
    """Return what the net's OPF results cost as it is written, or NaN unless they are a solution of this case."""
    if point and net.get("OPF_converged") and max_violation(case, point) <= rough_tolerance(point):
        return case.costs.total(point.output)
    return np.nan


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
