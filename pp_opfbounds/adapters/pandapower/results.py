"""A solution as pandapower's result tables."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower.pypower.idx_brch import PF, PT, QF, QT
from pandapower.pypower.idx_bus import VA, VM

from pp_opfbounds.ac.check import branch_flows
from pp_opfbounds.ac.model import CLEARANCE_MW
from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.pandapower import facts, internals
from pp_opfbounds.adapters.pandapower.columns import in_service, numbers
from pp_opfbounds.adapters.pandapower.conversion import Conversion, grid_tables
from pp_opfbounds.adapters.pandapower.demands import fixed_power, fixed_rows
from pp_opfbounds.adapters.pandapower.elements import CONSUMERS, LOAD_LIKE, POWER_COLUMNS
from pp_opfbounds.adapters.source import Reading
from pp_opfbounds.arrays import Floats
from pp_opfbounds.problem.case import Case, Point

_TAKERS = (*CONSUMERS, "svc")
"""The elements whose results count the power that they take from their bus."""


def result_tables(conversion: Conversion, case: Case, point: Point, prices: Prices | None) -> dict[str, pd.DataFrame]:
    """Return the tables that `runpp` would give at this point, with the prices."""
    net, matrices = conversion.net, conversion.matrices
    bus, branch = matrices.bus.copy(), matrices.branch.copy()
    point = replace(point, va=point.va - 2 * np.pi * np.round(point.va / (2 * np.pi)))
    bus[:, VM], bus[:, VA] = point.vm, np.degrees(point.va)
    s_from, s_to = case.base_mva * np.array(branch_flows(case, point))
    branch[:, [PF, QF, PT, QT]] = np.column_stack([s_from.real, s_from.imag, s_to.real, s_to.imag])
    with internals.silence():
        tables = internals.result_tables(
            matrices._replace(bus=bus, branch=branch),
            {element: net[element] for element in LOAD_LIKE} | grid_tables(net, conversion.options),
        )
        facts.split_results(net, tables)
        _add_powers(conversion, case, point, tables)
        if len(net.svc):
            tables["res_svc"] = facts.with_controlled_angles(net, tables["res_svc"])
    if len(net.dcline):
        tables["res_dcline"] = _dclines(conversion, case, point)
    nodal = np.append((prices or Prices.unknown(case)).demand, complex(np.nan, np.nan))[conversion.bus_rows.to_numpy()]
    tables["res_bus"]["lam_p"], tables["res_bus"]["lam_q"] = nodal.real / case.base_mva, nodal.imag / case.base_mva
    return tables


def _add_powers(conversion: Conversion, case: Case, point: Point, tables: dict[str, pd.DataFrame]) -> None:
    """Add what pandapower has not seen: the units' powers, and what loads draw by their voltage."""
    net, at_buses = conversion.net, np.zeros((2, len(conversion.net.bus)))
    for element in ("ext_grid", "gen", *LOAD_LIKE, "svc"):
        table, (rows, positions) = net[element], conversion.unit_rows(element)
        sign = -1.0 if element in _TAKERS else 1.0
        for half, column in enumerate(POWER_COLUMNS) if len(table) else ():
            if column not in (results := tables[f"res_{element}"]):
                continue
            power = np.zeros(len(table))
            power[positions] = sign * case.base_mva * point.output[half * len(case.units) + rows]
            power[positions] = _with_own_digits(table, element, column, positions, power[positions])
            if element == "load":
                _, current, impedance = fixed_power(conversion, element, column)
                vm = point.vm[fixed_rows(conversion, element)]
                power += (current + impedance * vm) * vm
            results[column] = numbers(results, column) + power
            np.add.at(at_buses[half], net.bus.index.get_indexer(table["bus"]), -sign * power)
    for column, power in zip(POWER_COLUMNS, at_buses, strict=True):
        tables["res_bus"][column] = numbers(tables["res_bus"], column) + power


def _with_own_digits(table: pd.DataFrame, element: str, column: str, positions: np.ndarray, power: Floats) -> Floats:
    """Return the powers with a set point's own value wherever they meet one. Per unit would change its last digit."""
    least, most = (numbers(table, f"{side}_{column}") for side in ("min", "max"))
    fixed = numbers(table, column) * numbers(table, "scaling") if element == "gen" else np.nan
    for value in (np.where(least == most, least, np.nan), np.broadcast_to(fixed, len(table))):
        power = np.where(abs(power - value[positions]) < CLEARANCE_MW, value[positions], power)
    return power


def _dclines(conversion: Conversion, case: Case, point: Point) -> pd.DataFrame:
    table, units = conversion.net.dcline, conversion.units
    powers: dict[str, Floats] = {}
    voltages: dict[str, Floats] = {}
    for end in ("from", "to"):
        rows = np.flatnonzero(units["terminal"] == end)
        results, bus = np.zeros((4, len(table))), case.units.bus[rows]
        taken = -case.base_mva * point.output.reshape(2, -1)[:, rows]
        results[:, units["position"].to_numpy()[rows]] = *taken, point.vm[bus], np.degrees(point.va[bus])
        powers |= {f"p_{end}_mw": results[0], f"q_{end}_mvar": results[1]}
        voltages |= {f"vm_{end}_pu": results[2], f"va_{end}_degree": results[3]}
    return pd.DataFrame(powers | {"pl_mw": powers["p_from_mw"] + powers["p_to_mw"]} | voltages, table.index)


def plain_reading(conversion: Conversion, key: Key) -> Reading | None:
    """Return a function that reads a result column off a solution, or None if that needs pandapower's tables."""
    element, column = key[0].removeprefix("res_"), key[1]
    if element == "bus" and column in ("vm_pu", "lam_p") and (conversion.bus_rows >= 0).all():
        return _of_buses(conversion, column)
    if element in ("sgen", "load", "storage") and column in POWER_COLUMNS:
        return _of_units(conversion, element, is_reactive=column == "q_mvar")
    return None


def _of_buses(conversion: Conversion, column: str) -> Reading:
    rows, base = conversion.bus_rows.to_numpy(), conversion.net.sn_mva

    def read(point: Point, prices: Prices) -> Floats:
        return point.vm[rows] if column == "vm_pu" else prices.demand.real[rows] / base

    return read


def _of_units(conversion: Conversion, element: str, is_reactive: bool) -> Reading | None:
    """Return the reading of a table's P or Q, or None unless all its elements in service are dispatched."""
    table, (rows, positions) = conversion.net[element], conversion.unit_rows(element)
    if len(rows) < in_service(table).sum():
        return None
    outputs = rows + is_reactive * len(conversion.units)
    scale = -conversion.net.sn_mva if element in CONSUMERS else conversion.net.sn_mva

    def read(point: Point, _: Prices) -> Floats:
        return np.bincount(positions, scale * point.output[outputs], len(table)).astype(float)

    return read
