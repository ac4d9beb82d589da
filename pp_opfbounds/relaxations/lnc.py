"""Linear cuts that keep each product from shrinking below its voltages: the far side of the cone."""

import numpy as np

from pp_opfbounds.relaxations.pair_model import PairModel
from pp_opfbounds.rounding import Ball, Interval

_LEAST_GAIN = 1e-9
"""A limit on a voltage ratio gets a row only if it beats by this much what the voltages' own limits imply."""


def add_lnc(model: PairModel) -> None:
    """Add the lifted nonlinear cuts, (36) of Coffrin, Hijazi and Van Hentenryck (arXiv:1512.04644).

    They hold for the pairs whose angles span at most half a turn.
    """
    pairs = model.wedged
    arc, i, j = pairs.angle.ball(), pairs.vm_from, pairs.vm_to
    sum_i, sum_j, cosine = Ball(i.lo) + i.hi, Ball(j.lo) + j.hi, Ball(arc.radius).cos()
    ahead = pairs.rotated(arc.mid).real * (sum_i * sum_j)
    spread = Ball(i.hi) * j.hi - Ball(i.lo) * j.lo
    for name, v_i, v_j, sign in (("plane_max", i.hi, j.hi, -1.0), ("plane_min", i.lo, j.lo, 1.0)):
        chord = pairs.w_from * (sum_j * v_j) + pairs.w_to * (sum_i * v_i) + spread * v_i * v_j * sign
        model.state(name, pairs.index, ahead >= chord * cosine)


def add_product_floor(model: PairModel) -> None:
    """Add the bounds of that paper's Lemma 2.2 that the cone and the angle limits do not imply. `add_lnc` does."""
    limits, product = model.limits, model.pairs.product
    model.state("real", model.pairs.index, product.real >= limits.real.lo, limits.real.lo > 0)
    lo, hi = limits.imag.lo, limits.imag.hi
    away_from_zero = Interval(np.where(lo > 0, lo, -np.inf), np.where(hi < 0, hi, np.inf))
    model.state_within("imag", model.pairs.index, product.imag, away_from_zero)


def add_ratio_cuts(model: PairModel) -> None:
    """Add the hull of each pair whose voltage ratio and angle are bounded, whatever the voltage level.

    From (ratio - lo)(ratio - hi) <= 0 and cos(angle - mid) >= cos(half width), times |V_i|^2. Across a short
    line the ratio is known far better than either voltage, and then this is much tighter than `add_lnc`.
    """
    pairs = model.wedged[np.isfinite(model.limits.ratio.hi[model.wedged.index])]
    ratio, arc = model.limits.ratio[pairs.index], pairs.angle.ball()
    lo, hi, tap = Ball(ratio.lo), Ball(ratio.hi), Ball(model.network.pairs.tap[pairs.index])
    tapped = pairs.w_to * (tap * tap)
    ahead = pairs.rotated(arc.mid).real * ((lo + hi) * tap)
    model.state("ratio_plane", pairs.index, (tapped + pairs.w_from * (lo * hi)) * Ball(arc.radius).cos() <= ahead)

    by_voltages = pairs.vm_to * tap / pairs.vm_from
    model.state("ratio_min", pairs.index, tapped >= pairs.w_from * (lo * lo), ratio.lo > by_voltages.lo + _LEAST_GAIN)
    model.state("ratio_max", pairs.index, tapped <= pairs.w_from * (hi * hi), ratio.hi < by_voltages.hi - _LEAST_GAIN)
