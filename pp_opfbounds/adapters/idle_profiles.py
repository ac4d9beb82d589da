"""Profiles on set points that the OPF chooses. Nothing would follow them, so they belong on the limits."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.arrays import Bools


class _SetPoint(NamedTuple):
    limits: tuple[str, str]
    status: str = "in_service"
    bus: str = ""
    """For a voltage, the column that names the bus which has the limits."""


_P, _Q, _VM = ((f"min_{column}", f"max_{column}") for column in ("p_mw", "q_mvar", "vm_pu"))
_NET_SET_POINTS = {
    **{
        (element, column): _SetPoint(_P)
        for element in ("gen", "sgen", "load", "storage")
        for column in ("p_mw", "scaling")
    },
    **{(element, "q_mvar"): _SetPoint(_Q) for element in ("sgen", "load", "storage")},
    **{(element, "vm_pu"): _SetPoint(_VM, bus="bus") for element in ("gen", "ext_grid")},
}
"""The OPF chooses these where `controllable` says so."""
SET_POINTS = {
    **_NET_SET_POINTS,
    ("dcline", "p_mw"): _SetPoint(_P),
    **{("dcline", f"vm_{end}_pu"): _SetPoint(_VM, bus=f"{end}_bus") for end in ("from", "to")},
    **{("gen", f"{power}G"): _SetPoint((f"{power}MIN", f"{power}MAX"), "GEN_STATUS") for power in "PQ"},
    ("gen", "VG"): _SetPoint(("VMIN", "VMAX"), "GEN_STATUS", "GEN_BUS"),
    **{("dcline", f"P{end}"): _SetPoint(("PMIN", "PMAX"), "BR_STATUS") for end in "FT"},
    **{("dcline", f"Q{end}"): _SetPoint((f"QMIN{end}", f"QMAX{end}"), "BR_STATUS") for end in "FT"},
    **{("dcline", f"V{end}"): _SetPoint(("VMIN", "VMAX"), "BR_STATUS", f"{end}_BUS") for end in "FT"},
}


def idle_profiles(present: Callable[[Key], pd.Series], profiles: Mapping[Key, pd.DataFrame]) -> Iterator[str]:
    """Yield a sentence on each profile that moves a set point which the OPF chooses, with none on its limits.

    `present` gives a column of the input. NaN in a profile stands for a value that is not known yet.
    """

    def flags(key: Key, labels: pd.Index, default: bool) -> Bools:
        values = present(key).loc[labels].to_numpy(float)[None]
        if key in profiles:
            given = profiles[key].reindex(columns=labels).to_numpy(float)
            values = np.where(np.isnan(given), values, given)
        return np.where(np.isnan(values), default, values > 0)

    for key, frame in profiles.items():
        if key not in SET_POINTS:
            continue
        (element, column), labels, (limits, status, bus) = key, frame.columns, SET_POINTS[key]
        is_on, is_idle = flags((element, status), labels, True), np.ones(len(labels), bool)
        if key in _NET_SET_POINTS:  # an element that is fixed in some rows needs its profile for those
            is_idle &= ~(is_on & ~flags((element, "controllable"), labels, element == "gen")).any(axis=0)
        for limit in limits:
            is_idle &= ~labels.isin(profiles.get((element, limit), ()))
            if bus:
                is_idle &= ~present((element, bus)).loc[labels].isin(list(profiles.get(("bus", limit), ()))).to_numpy()
        if is_idle.any():
            own, values = present(key).loc[labels].to_numpy(float), frame.to_numpy(float)
            is_idle &= (is_on & (values != own) & ~(np.isnan(values) & np.isnan(own))).any(axis=0)
        if is_idle.any():
            is_availability = limits == _P and element in ("gen", "sgen")
            place = limits[1] if is_availability else "the bus's " * bool(bus) + " and ".join(limits)
            yield (
                f"The OPF chooses the set point of {element} {first_few([*map(str, labels[is_idle])], 5)}, so it would "
                f"not follow a profile on {column}. Put the profile on {place}"
                + (", or set controllable=False." if key in _NET_SET_POINTS else ".")
            )
