"""Limits on currents that follow from limits on power, through |I|^2 |V|^2 = |S|^2."""

import numpy as np

from pp_opfbounds.relaxations.pair_model import PairModel
from pp_opfbounds.rounding import Ball


def add_current_limits(model: PairModel) -> None:
    """Hold |I|^2 <= rating^2 / w, with 1 / w replaced by its secant. Current ratings need no such row."""
    if model.network.case.flow_limit == "current":
        return
    ends = model.network.ends
    w = model.limits.vm.square()[ends.bus]
    rated = np.flatnonzero(np.isfinite(ends.rating) & (w.lo > 0))
    lo, hi, rating = Ball(w.lo[rated]), w.hi[rated], Ball(ends.rating[rated])
    secant = (lo + hi - model.w[ends.bus[rated]]) * (rating * rating)
    model.state("current", rated, model.current_squared[rated] * (lo * hi) <= secant)
