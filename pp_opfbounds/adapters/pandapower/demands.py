"""The cells of a net that state fixed injections."""

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.pandapower.columns import controllable, flags, load_shares, numbers
from pp_opfbounds.adapters.pandapower.controllers import is_dispatched
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.adapters.pandapower.elements import CONSUMERS, LOAD_LIKE, POWER_COLUMNS
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.problem.case import Buses


def fixed_rows(conversion: Conversion, element: str) -> Ints:
    """Return the bus row of each element that has the power of its cells, and -1 for the others."""
    table = conversion.net[element]
    is_free = is_dispatched(conversion.net, conversion.options, element) | flags(table, "slack", default=False)
    return np.where(is_free, -1, conversion.rows_at(table))


def fixed_power(conversion: Conversion, element: str, column: str) -> Floats:
    """Return, in shape (3, elements), the factors of 1, |V| and |V|^2 in each fixed element's result."""
    table, is_fixed = conversion.net[element], fixed_rows(conversion, element) >= 0
    power = np.where(is_fixed, numbers(table, column) * numbers(table, "scaling"), 0.0)
    return power * voltage_shares(conversion, element, column)


def voltage_shares(conversion: Conversion, element: str, column: str) -> Floats:
    """Return, in shape (3, elements), the shares of constant power, constant current and constant impedance."""
    table = conversion.net[element]
    shares = np.zeros((2, len(table)))
    if element == "load":
        shares = load_shares(table, conversion.options)[POWER_COLUMNS.index(column)]
    return np.vstack([1 - shares.sum(axis=0), shares])


def dependent_demands(conversion: Conversion) -> np.ndarray:
    """Return, in shape (2, buses), the power that constant currents and constant impedances draw at 1 per unit."""
    drawn = np.zeros((2, len(conversion.matrices.bus)), complex)
    if load_shares(conversion.net.load, conversion.options).any():
        p, q = (fixed_power(conversion, "load", column)[1:] for column in POWER_COLUMNS)
        np.add.at(drawn.T, fixed_rows(conversion, "load"), (p + 1j * q).T / conversion.net.sn_mva)
    return drawn


def demands(conversion: Conversion, buses: Buses) -> pd.DataFrame:
    """Return the table that `Source.demands` describes."""
    net, parts = conversion.net, {}
    for element, column in (*((each, column) for each in LOAD_LIKE for column in POWER_COLUMNS), ("gen", "p_mw")):
        table, rows = net[element], fixed_rows(conversion, element)
        sign = 1.0 if element in CONSUMERS else -1.0
        factor = np.where(rows >= 0, sign * numbers(table, "scaling") / net.sn_mva, 0.0)
        _, current, impedance = abs(voltage_shares(conversion, element, column))
        vm = np.array([buses.vm_min[rows], buses.vm_max[rows]])
        spread = current * abs(vm - 1).max(axis=0) + impedance * abs(vm**2 - 1).max(axis=0)
        may_be_clipped = element in ("gen", "sgen") and conversion.options[f"enforce_{column[0]}_lims"]
        cells = {"row": rows, "reactive": column == "q_mvar", "factor": factor, "value": numbers(table, column)}
        parts[element, column] = pd.DataFrame(cells | {"spread": spread + may_be_clipped}, table.index)
        if (is_driven := is_dispatched(net, conversion.options, element) & ~controllable(table, element)).any():
            parts[element, column] = parts[element, column][~is_driven]
    return pd.concat(parts, names=["element", "column", "index"])
