"""Nets that pandapower has converted from MATPOWER cases."""

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.adapters.pandapower.columns import numbers
from pp_opfbounds.arrays import Floats

_USUAL_BASE_MVA = 100.0
"""The base of most MATPOWER generators, which the converter writes into sn_mva."""


def looks_converted(net: pandapowerNet) -> bool:
    """Return whether the net has what the converter leaves: numbered zones, and lines of 1 km without a type."""
    if "zone" not in net.bus or "std_type" not in net.line or not len(net.line):
        return False
    has_zones = pd.to_numeric(net.bus["zone"], errors="coerce").notna().all()
    return bool(has_zones and (net.line["length_km"] == 1).all() and net.line["std_type"].isna().all())


def rated_mva(net: pandapowerNet, element: str) -> Floats:
    """Return each plant's sn_mva, or infinity where there is none or the converter has put a mere base there."""
    rating = numbers(net[element], "sn_mva")
    is_base = np.isin(rating, (net.sn_mva, _USUAL_BASE_MVA))
    if is_base.any() and looks_converted(net):
        rating[is_base] = np.inf
    return np.where(rating > 0, rating, np.inf)
