"""FACTS devices, as the ordinary elements that they equal.

A fixed svc is a ward, an ssc is an xward without load, and a fixed tcsc is an impedance. They follow the net's own
elements in those tables. A controlled svc is a unit.
"""

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from scipy.optimize import brentq

from pp_opfbounds.adapters.pandapower.columns import controllable, in_service, numbers
from pp_opfbounds.arrays import Floats, Ints

_EQUIVALENTS = {"svc": "ward", "ssc": "xward", "tcsc": "impedance"}
_ANGLE = "thyristor_firing_angle_degree"


def equivalents(net: pandapowerNet) -> dict[str, pd.DataFrame]:
    """Return the tables in which the devices have become ordinary elements."""
    tables: dict[str, pd.DataFrame] = {}
    for device, element in _EQUIVALENTS.items():
        if len(own := net[device]):
            first = net[element].index.to_numpy().max(initial=-1) + 1
            added = pd.DataFrame(_cells(net, device), index=first + np.arange(len(own)))
            missing = {name: 0.0 for name in net[element].select_dtypes(float) if name not in added}
            joined = pd.concat([net[element], added.assign(**missing)])
            tables |= {device: own.iloc[:0], element: joined.astype({"in_service": bool})}
    return tables


def _cells(net: pandapowerNet, device: str) -> dict[str, np.ndarray]:
    table = net[device]
    buses = {name: table[name].to_numpy(np.int64) for name in ("bus", "from_bus", "to_bus") if name in table}
    cells, one = buses | {"in_service": in_service(table)}, np.ones(len(table))
    if device == "ssc":
        return cells | {"r_ohm": numbers(table, "r_ohm"), "x_ohm": numbers(table, "x_ohm"), "vm_pu": one}
    mvar = np.nan_to_num(_susceptance(table, numbers(table, _ANGLE)) * _kv(net, device) ** 2)
    if device == "svc":
        return cells | {"qz_mvar": np.where(controllable(table, device), 0.0, mvar)}
    return cells | {"xft_pu": 1 / mvar, "xtf_pu": 1 / mvar, "sn_mva": one}


def _kv(net: pandapowerNet, device: str) -> Floats:
    return numbers(net.bus.loc[net[device]["from_bus" if device == "tcsc" else "bus"]], "vn_kv")


def _susceptance(table: pd.DataFrame, degrees: Floats) -> Floats:
    """Return the inductive susceptance, in siemens, of a capacitor beside a reactor with this firing angle."""
    angle = np.radians(degrees)
    conducting = (2 * (np.pi - angle) + np.sin(2 * angle)) / np.pi
    return conducting / numbers(table, "x_l_ohm") + 1 / numbers(table, "x_cvar_ohm")


def firing_angles(table: pd.DataFrame, siemens: Floats) -> Floats:
    """Return the angles, in degrees, at which the devices have these susceptances. They may lie beyond any range."""
    shares = (siemens - 1 / numbers(table, "x_cvar_ohm")) * numbers(table, "x_l_ohm") * np.pi

    def angle_for(share: float) -> float:
        middle = np.pi - share / 2
        return brentq(lambda angle: 2 * (np.pi - angle) + np.sin(2 * angle) - share, middle - 1, middle + 1)

    return np.degrees([angle_for(share) if np.isfinite(share) else np.nan for share in shares])


def split(net: pandapowerNet, rows: dict[str, Ints]) -> dict[str, Ints]:
    """Return rows by table, with those of the devices under their own names."""
    rows = dict(rows)
    for device, element in _EQUIVALENTS.items():
        if element in rows:
            rows[element], rows[device] = np.split(rows[element], [len(net[element])])
    return rows


def split_results(net: pandapowerNet, tables: dict[str, pd.DataFrame]) -> None:
    """Move the devices' rows from the result tables of their equivalents to their own."""
    for device, element in _EQUIVALENTS.items():
        if len(table := net[device]):
            both = tables[f"res_{element}"]
            tables[f"res_{element}"], own = both.iloc[: len(net[element])], both.iloc[len(net[element]) :]
            tables[f"res_{device}"] = _results(net, device, own.set_axis(table.index), tables["res_bus"])


def _results(net: pandapowerNet, device: str, own: pd.DataFrame, res_bus: pd.DataFrame) -> pd.DataFrame:
    table = net[device]

    def voltages(side: str) -> dict[str, Floats]:
        at = res_bus.loc[table[f"{side}_bus".lstrip("_")]]
        names = {"vm_pu": f"vm_{side}_pu", "va_degree": f"va_{side}_degree"}
        return {new.replace("__", "_"): numbers(at, old) for old, new in names.items()}

    if device == "ssc":
        return own[["q_mvar", "vm_internal_pu", "va_internal_degree"]].assign(**voltages(""))
    angle = numbers(table, _ANGLE)
    setting = pd.DataFrame({_ANGLE: angle, "x_ohm": 1 / _susceptance(table, angle)}, table.index)
    if device == "svc":
        return setting.assign(q_mvar=own["q_mvar"], **voltages(""))
    current = own[["i_from_ka", "i_to_ka"]].max(axis=1)
    flows = own.drop(columns=["i_from_ka", "i_to_ka"])
    return setting.join(flows).assign(i_ka=current, **voltages("from"), **voltages("to"))


def with_controlled_angles(net: pandapowerNet, res_svc: pd.DataFrame) -> pd.DataFrame:
    """Return the results with the firing angle and the reactance that give each controlled svc its power."""
    siemens = numbers(res_svc, "q_mvar") / (numbers(res_svc, "vm_pu") * _kv(net, "svc")) ** 2
    controlled = res_svc.assign(**{_ANGLE: firing_angles(net.svc, siemens), "x_ohm": 1 / siemens})
    return controlled.where(pd.Series(controllable(net.svc, "svc"), res_svc.index), res_svc, axis=0)
