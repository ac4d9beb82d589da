"""Elements and columns as a reader knows them: by their own names, and with units."""

from typing import Any

import pandas as pd

from pp_opfbounds.ac.check import TOLERANCE
from pp_opfbounds.adapters.labels import element_name as element_name
from pp_opfbounds.adapters.labels import label_text

_QUANTITIES = {
    "vm_pu": "voltage (pu)",
    "va_degree": "angle (°)",
    "vn_kv": "rated voltage (kV)",
    "p_mw": "P (MW)",
    "q_mvar": "Q (Mvar)",
    "p_from_mw": "P at start (MW)",
    "q_from_mvar": "Q at start (Mvar)",
    "p_hv_mw": "P at HV side (MW)",
    "q_hv_mvar": "Q at HV side (Mvar)",
    "pl_mw": "losses (MW)",
    "i_ka": "current (kA)",
    "loading_percent": "loading (%)",
    "loading_nminus1_percent": "loading after an outage (%)",
    "lam_p": "price (per MW)",
    "e_mwh": "energy (MWh)",
    "soc_percent": "charge (%)",
    "final_soc_percent": "final charge (%)",
    "sn_mva": "rating (MVA)",
    "tap_pos": "tap position",
    "in_service": "in service",
    "std_type": "type",
    "unserved_mw": "load cut off (MW)",
    "gap_percent": "gap (%)",
    "lower_bound": "lower bound",
    "upper_bound": "upper bound",
    "from_bus": "from bus",
    "to_bus": "to bus",
    "hv_bus": "HV bus",
    "lv_bus": "LV bus",
    # MATPOWER's
    **{name: f"{name} (MW)" for name in ("PD", "PG", "PMIN", "PMAX", "PF", "PT")},
    **{name: f"{name} (Mvar)" for name in ("QD", "QG", "QMIN", "QMAX", "QF", "QT")},
    **{name: f"{name} (pu)" for name in ("VM", "VG", "VMIN", "VMAX")},
    **{name: f"{name} (°)" for name in ("VA", "ANGMIN", "ANGMAX", "SHIFT")},
    "RATE_A": "RATE_A (MVA)",
    "LAM_P": "LAM_P (per MW)",
}


def quantity(column: Any) -> str:
    """Return a column in words with its unit, such as "max. voltage (pu)". An unknown one stays as it is."""
    side, _, rest = str(column).partition("_")
    if side in ("min", "max") and rest in _QUANTITIES:
        return f"{side}. {_QUANTITIES[rest]}"
    return _QUANTITIES.get(column, str(column))


def heading(column: Any, net: Any = None) -> str:
    """Return the heading of a column, which may be an output such as "res_sgen.p_mw.3"."""
    table, *rest = str(column).split(".")
    if len(rest) == 2 and rest[1].isdigit():
        return f"{element_name(net, table.removeprefix('res_'), int(rest[1]))}: {quantity(rest[0])}"
    words = quantity(column)
    return words[:1].upper() + words[1:]


def situation(net: Any, label: Any) -> str:
    """Return the label of a step or a scenario. That of a single outage gets its element's name."""
    if isinstance(label, tuple) and len(label) == 2 and isinstance(label[0], str):
        return element_name(net, *label)
    return "" if label is None or pd.isna(label) is True else label_text(label)


def by_situation(frame: pd.DataFrame, net: Any, title: str) -> pd.DataFrame:
    """Return a frame of steps or scenarios under its headings, with their labels as its first column."""
    table = frame.set_axis([heading(column, net) for column in frame], axis=1)
    table.insert(0, title, [situation(net, label) for label in frame.index], allow_duplicates=True)
    return table


def sentence(text: str) -> str:
    return text and f"{text[0].upper()}{text[1:].removesuffix('.')}."


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def grid_name(net: Any) -> str:
    return f"the grid “{net.name}”" if net is not None and net.get("name") else "the grid"


CHECKED = f"checked against the AC power flow equations and all limits, to within {TOLERANCE:g} per unit"
ONLY_THE_MODEL = "All this rests on the grid's data as they were given. Short circuits and stability were not examined."
