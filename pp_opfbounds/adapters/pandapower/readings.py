"""Result columns that can be read straight off a solution, which spares building all of pandapower's tables."""

import numpy as np

from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.pandapower.cells import CONSUMERS, POWER_COLUMNS
from pp_opfbounds.adapters.pandapower.columns import in_service
from pp_opfbounds.adapters.pandapower.internals import Conversion
from pp_opfbounds.adapters.source import Reading
from pp_opfbounds.arrays import Floats
from pp_opfbounds.problem.case import Point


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
