"""Elements that could be dispatched, but for their `controllable` flag."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.adapters.adviser import Held, WhatIf
from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.pandapower.columns import controllable, in_service, named, numbers
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.adapters.pandapower.elements import CONSUMERS, POWER_COLUMNS
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.problem.case import Point

_SLOPES = {"p_mw": "cp1_eur_per_mw", "q_mvar": "cq1_eur_per_mvar"}
_VM_COLUMNS = ("min_vm_pu", "max_vm_pu")
_USUAL_VM = np.array([[0.9], [1.1]])
"""The voltage limits that a what-if gives a bus that has none. Without them, a freed voltage would run off to 2 pu."""


def find_held(conversion: Conversion, point: Point | None, prices: Prices | None) -> Iterator[Held]:
    """Yield the held elements of each table, with what the prices promise if there is a solution."""
    net = conversion.net
    for element in ("ext_grid", "gen", "sgen", "storage", "load"):
        table = net[element]
        if not len(table):
            continue
        buses = net.bus.index.get_indexer(table["bus"])
        rows = conversion.bus_rows.to_numpy()[buses]
        vm_limits = np.array([numbers(net.bus, column)[buses] for column in _VM_COLUMNS])
        is_held = in_service(table) & ~controllable(table, element) & (rows >= 0) & _has_room(table, element, vm_limits)
        if not is_held.any():
            continue
        table, rows, vm_limits = table[is_held], rows[is_held], vm_limits[:, is_held]
        holds_voltage, promise = element in ("ext_grid", "gen"), 0.0
        # pandapower fills a missing limit with 0 or 2 pu once another bus has one.
        is_missing = ~np.array([vm_limits[0] > 0, vm_limits[1] < 2]) & holds_voltage
        if point is not None and prices is not None:
            if holds_voltage:
                promise += _saving(prices.vm[rows], point.vm[rows], np.where(is_missing, _USUAL_VM, vm_limits))
            promise += _saving_by_dispatch(conversion, element, table, rows, prices)
        yield Held(element, _freeing(element, table, is_missing), promise, holds_voltage)


def _limits(table: pd.DataFrame, column: str) -> Floats:
    return np.array([numbers(table, f"{side}_{column}") for side in ("min", "max")])


def _has_room(table: pd.DataFrame, element: str, vm_limits: Floats) -> Bools:
    """Return which elements have limits to move within.

    Limits on a fixed element suggest that it was meant to move. Without them it would move without end.
    """
    if element == "ext_grid":
        return vm_limits[0] != vm_limits[1]
    (p_min, p_max), (q_min, q_max) = (_limits(table, column) for column in POWER_COLUMNS)
    return np.isfinite(p_max) & ((element == "gen") | ~(p_min >= p_max) | (q_min < q_max))


def _saving(price: Floats, present: Floats, limits: Floats) -> float:
    """Estimate the saving from moving each value to its better limit, if the cost kept its present slope."""
    return float(np.nan_to_num(price * (present - limits), posinf=0.0).max(axis=0).clip(min=0.0).sum())


def _saving_by_dispatch(conversion: Conversion, element: str, table: pd.DataFrame, rows: Ints, prices: Prices) -> float:
    net = conversion.net
    if element == "ext_grid":
        return 0.0
    if element == "gen":  # It is a unit even while held, so its price includes its own cost, of whatever shape.
        units, positions = conversion.unit_rows("gen")
        price = pd.Series(prices.output[units] / net.sn_mva, net.gen.index[positions]).reindex(table.index)
        return _saving(price.to_numpy(), numbers(table, "p_mw") * numbers(table, "scaling"), _limits(table, "p_mw"))
    costs = net.poly_cost[net.poly_cost["et"] == element].set_index("element").reindex(table.index)
    nodal = prices.demand[rows] / net.sn_mva * (1.0 if element in CONSUMERS else -1.0)
    # Shedding a load that has no cost would always save, and mean nothing.
    unpriced = np.nan if element == "load" else 0.0
    rates = {"p_mw": nodal.real, "q_mvar": nodal.imag}
    return sum(
        _saving(
            rates[column] + np.nan_to_num(numbers(costs, _SLOPES[column]), nan=unpriced),
            numbers(table, column),
            _limits(table, column),
        )
        for column in POWER_COLUMNS
    )


def _freeing(element: str, table: pd.DataFrame, lacks_vm_limit: Bools) -> WhatIf:
    """Return the what-if that makes these elements controllable, and gives their buses the limits that they lack."""
    held = {"ext_grid": "voltage", "gen": "power and voltage"}.get(element, "power")
    holds = "hold their" if len(table) > 1 else "holds its"
    flag = "not set" if np.isnan(numbers(table, "controllable")).all() else "False"
    text = f"{named(element, table.index)} {holds} {held} because controllable is {flag}; set it to True"
    edits: dict[Key, pd.Series] = {(element, "controllable"): pd.Series(1.0, table.index)}
    for column, (usual,), lacks in zip(_VM_COLUMNS, _USUAL_VM, lacks_vm_limit, strict=True):
        if len(buses := table["bus"][lacks].unique()):
            text += f", and {column} of {named('bus', buses)} to {usual:g}"
            edits["bus", column] = pd.Series(usual, buses)
    return WhatIf(text, edits)
