"""Refusing unsound nets, and mending sound ones on which pandapower would fail."""

from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.adapters.pandapower.columns import (
    controllable,
    flags,
    in_service,
    load_shares,
    named,
    numbers,
    refuse,
)
from pp_opfbounds.adapters.pandapower.elements import LOAD_LIKE, SWITCHED, UNITS, WINDINGS
from pp_opfbounds.errors import InputError

_POWER = ("p_mw", "q_mvar", "scaling")
_WARD = ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar")
_ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")
_TRAFO3W_RATINGS = tuple(
    name.format(winding) for name in ("sn_{}_mva", "vn_{}_kv", "vk_{}_percent") for winding in WINDINGS
)
REQUIRED = {
    "bus": ("vn_kv",),
    "ext_grid": ("vm_pu", "va_degree"),
    "gen": (),
    "sgen": _POWER,
    "load": _POWER,
    "storage": _POWER,
    "motor": ("pn_mech_mw", "cos_phi", "efficiency_percent", "loading_percent", "scaling"),
    "shunt": ("p_mw", "q_mvar", "step"),
    "ward": _WARD,
    "xward": (*_WARD, "r_ohm", "x_ohm", "vm_pu"),
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km", "parallel"),
    "trafo": (
        *("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent"),
        *("pfe_kw", "i0_percent", "shift_degree", "parallel"),
    ),
    "trafo3w": (
        *_TRAFO3W_RATINGS,
        *("vkr_hv_percent", "vkr_mv_percent", "vkr_lv_percent"),
        *("pfe_kw", "i0_percent", "shift_mv_degree", "shift_lv_degree"),
    ),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "sn_mva"),
    "dcline": ("loss_percent", "loss_mw"),
    "switch": (),
    "poly_cost": (
        *("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
        *("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
    ),
    "pwl_cost": (),
    **dict.fromkeys(
        _ASYMMETRIC, ("scaling", *(name.format(phase) for phase in "abc" for name in ("p_{}_mw", "q_{}_mvar")))
    ),
    **dict.fromkeys(("svc", "tcsc"), ("x_l_ohm", "x_cvar_ohm")),
    "ssc": ("r_ohm", "x_ohm"),
}
"""The tables that state the problem, and the columns in which an element in service needs a number."""

DC_ELEMENTS = ("vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "line_dc", "load_dc", "source_dc")

_POSITIVE = {
    "bus": ("vn_kv",),
    "ext_grid": ("vm_pu",),
    "motor": ("cos_phi", "efficiency_percent"),
    "shunt": ("vn_kv",),
    "line": ("length_km", "parallel"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df"),
    "trafo3w": _TRAFO3W_RATINGS[:6],
    "impedance": ("sn_mva",),
}
_IMPEDANCES: dict[str, list[tuple[str, ...]]] = {
    "line": [("r_ohm_per_km", "x_ohm_per_km")],
    "trafo": [("vk_percent",)],
    "trafo3w": [(column,) for column in _TRAFO3W_RATINGS[6:]],
    "impedance": [("rft_pu", "xft_pu"), ("rtf_pu", "xtf_pu")],
    **{element: [("r_ohm", "x_ohm")] for element in ("xward", "ssc")},
    **{element: [("x_l_ohm",), ("x_cvar_ohm",)] for element in ("svc", "tcsc")},
}
_SET_POINTS = {
    ("gen", False): ("p_mw", "vm_pu", "scaling"),
    **dict.fromkeys((("svc", True), ("ssc", True)), ("set_vm_pu",)),
    **dict.fromkeys((("svc", False), ("tcsc", False)), ("thyristor_firing_angle_degree",)),
    ("ssc", False): ("vm_internal_pu",),
}
"""The further columns that need a number, by element and by whether it is controllable."""
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
OUTPUT_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_PRICED = (*UNITS, "dcline")
_NO_P_LIMITS = (
    "it is controllable, but min_p_mw and max_p_mw are both empty. Set them, with inf for no limit, or set "
    "controllable=False. Where that column is empty, as on a SimBench net, create_{0}(controllable=True) turns it to "
    "True for every other {0} too"
)


def validate(net: pandapowerNet, options: dict[str, Any]) -> None:
    """Raise an `InputError` that names the element, if the net does not state a sound problem."""
    for name in ("sn_mva", "f_hz"):
        if not (isinstance(net[name], Real) and 0 < net[name] < np.inf):
            raise InputError(f"net.{name} is {net[name]!r}, but must be a positive number.")
    for element in REQUIRED:
        if len(net[element]):
            _check_references(net, element)
            _check_numbers(net[element], element)
            _check_limits(net[element], element)
    _check_modelled(net, options)
    _check_switches(net)
    _check_slack(net)
    _check_costs(net)


def mend(net: pandapowerNet) -> None:
    """Fill those gaps in a valid net on which pandapower would fail, and whose meaning is evident."""
    # Limits without a numeric type come from saving a SimBench net as JSON.
    for table in (net[element] for element in ("gen", "line", "trafo", "trafo3w") if len(net[element])):
        for column in table.columns.intersection([*OUTPUT_LIMITS, "max_loading_percent"]):
            if table[column].dtype != float:
                table[column] = numbers(table, column)
    if (empty := np.isnan(numbers(net.shunt, "vn_kv"))).any():
        net.shunt.loc[empty, "vn_kv"] = numbers(net.bus.loc[net.shunt["bus"][empty]], "vn_kv")
    # pandapower multiplies idle elements by zero, which does not remove a NaN.
    for element in (*LOAD_LIKE, "motor", "shunt", "ward", "xward", *_ASYMMETRIC):
        table = net[element]
        for column in REQUIRED[element] if len(table) else ():
            if (empty := ~np.isfinite(numbers(table, column))).any():
                table.loc[empty, column] = 1.0


def _numbers(table: pd.DataFrame, element: str, column: str) -> Any:
    try:
        return numbers(table, column)
    except (TypeError, ValueError):
        text = pd.to_numeric(table[column], errors="coerce").isna() & table[column].notna()
        raise InputError(f"{named(element, table.index[text])}: {column} is not a number.") from None


def _check_references(net: pandapowerNet, element: str) -> None:
    table = net[element]
    if not pd.api.types.is_integer_dtype(table.index):
        raise InputError(f"The index of the {element} table must hold integers.")
    refuse(table, element, table.index.duplicated(), "the index occurs more than once")
    refuse(table, element, table.index < 0, "the index is negative")
    for column in _BUS_COLUMNS:
        if column in table:
            unknown = ~np.isin(_numbers(table, element, column), net.bus.index)
            refuse(table, element, unknown, f"its {column} is not in the bus table")


def _check_numbers(table: pd.DataFrame, element: str) -> None:
    read = in_service(table)
    if element in LOAD_LIKE:
        read &= ~controllable(table, element)
    needs = dict.fromkeys(REQUIRED[element], read)
    for is_free in (False, True):
        for column in _SET_POINTS.get((element, is_free), ()):
            needs[column] = read & (controllable(table, element) == is_free)
    for column, needed in needs.items():
        wrong = needed & ~np.isfinite(_numbers(table, element, column))
        refuse(table, element, wrong, f"{column} is NaN, infinite or missing")
    for column in _POSITIVE.get(element, ()):
        refuse(table, element, read & (_numbers(table, element, column) <= 0), f"{column} must be positive")
    for columns in _IMPEDANCES.get(element, ()):
        zero = np.all([numbers(table, column) == 0 for column in columns], axis=0)
        refuse(table, element, read & zero, f"the impedance is zero ({' and '.join(columns)})")
    if element in ("trafo", "trafo3w"):
        for (total,) in _IMPEDANCES[element]:
            real = total.replace("vk", "vkr")
            wrong = read & (abs(numbers(table, real)) > abs(numbers(table, total)))
            refuse(table, element, wrong, f"{real} is above {total}")


def _check_limits(table: pd.DataFrame, element: str) -> None:
    read = in_service(table)
    if element in ("gen", *LOAD_LIKE):
        read &= controllable(table, element)
    for quantity in ("vm_pu", "p_mw", "q_mvar", "q_from_mvar", "q_to_mvar"):
        lower, upper = f"min_{quantity}", f"max_{quantity}"
        if lower in table or upper in table:
            low, high = _numbers(table, element, lower), _numbers(table, element, upper)
            crossed = read & ((low > high) | (low == np.inf) | (high == -np.inf))
            refuse(table, element, crossed, f"{lower} is above {upper}")
    of_dclines = ("max_p_mw", "loss_percent", "loss_mw") if element == "dcline" else ()
    for column in ("max_loading_percent", "max_i_ka", "in_ka", *of_dclines):
        if column in table:
            refuse(table, element, read & (_numbers(table, element, column) < 0), f"{column} is negative")


def _check_modelled(net: pandapowerNet, options: dict[str, Any]) -> None:
    def check(element: str, wrong: Any, reason: str) -> None:
        refuse(net[element], element, wrong & in_service(net[element]), reason)

    for element in LOAD_LIKE:
        is_empty = np.isnan(numbers(net[element], "min_p_mw")) & np.isnan(numbers(net[element], "max_p_mw"))
        check(element, is_empty & controllable(net[element], element), _NO_P_LIMITS.format(element))
    for element in DC_ELEMENTS:
        if len(net.get(element, ())):
            check(element, True, "DC grids and their converters are not modelled. Use a dcline")
    check("tcsc", controllable(net.tcsc, "tcsc"), "a controlled tcsc is not modelled. Set controllable=False")
    check("dcline", numbers(net.dcline, "loss_percent") >= 100, "loss_percent must be below 100")
    is_excessive = (load_shares(net.load, options).sum(axis=1) > 1 + 1e-12).any(axis=0)
    check("load", is_excessive, "its shares of constant impedance and constant current add up to more than 100 %")
    if options["consider_line_temperature"]:
        is_unknown = np.isnan(numbers(net.line, "temperature_degree_celsius"))
        check("line", is_unknown, "consider_line_temperature needs temperature_degree_celsius")


def _check_switches(net: pandapowerNet) -> None:
    switch = net.switch
    for kind, element in SWITCHED.items() if len(switch) else ():
        unknown = (switch["et"].to_numpy() == kind) & ~np.isin(switch["element"], net[element].index)
        if element != "bus":  # pandapower never looks at a closed switch on a branch.
            unknown &= ~flags(switch, "closed", default=True)
        refuse(switch, "switch", unknown, f"its element is not in the {element} table")


def _check_slack(net: pandapowerNet) -> None:
    slack_gens = in_service(net.gen) & flags(net.gen, "slack", default=False)
    buses = np.r_[net.ext_grid["bus"].to_numpy()[in_service(net.ext_grid)], net.gen["bus"].to_numpy()[slack_gens]]
    if not np.isin(buses, net.bus.index[in_service(net.bus)]).any():
        raise InputError("The net has no slack: no ext_grid, and no gen with slack=True, is in service.")


def _check_costs(net: pandapowerNet) -> None:
    poly, pwl = net.poly_cost, net.pwl_cost
    priced: dict[tuple[Any, ...], str] = {}
    rows = [
        *(("poly_cost", *row, power) for row in _cells(poly, "et", "element") for power in "pq"),
        *(("pwl_cost", *row) for row in _cells(pwl, "et", "element", "power_type")),
    ]
    for table, label, element, index, power in rows:
        name = f"{table} {label}"
        if element not in _PRICED:
            raise InputError(f"{name}: et is {element!r}, but must be one of {', '.join(_PRICED)}.")
        if power not in ("p", "q"):
            raise InputError(f'{name}: power_type is {power!r}, but must be "p" or "q".')
        if (first := priced.setdefault((element, index, power), name)) != name:
            raise InputError(f"{name}: {element} {index} already has a cost, in {first}.")
    for label, points in _cells(pwl, "points"):
        if not _are_consecutive(points):
            raise InputError(
                f"pwl_cost {label}: points must be finite [from, to, slope] triples, "
                "each starting where the one before it ends."
            )


def _cells(table: pd.DataFrame, *columns: str) -> list[tuple[Any, ...]]:
    return list(zip(table.index, *(table[column] for column in columns), strict=True))


def _are_consecutive(points: Any) -> bool:
    try:
        segments = np.array(points, dtype=float)
    except (TypeError, ValueError):
        return False
    if segments.ndim != 2 or segments.shape[1] != 3 or not np.isfinite(segments).all():
        return False
    return all(start != end for start, end, _ in segments) and all(a[1] == b[0] for a, b in pairwise(segments))
