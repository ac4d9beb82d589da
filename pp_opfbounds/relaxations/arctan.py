"""Four planes around angle = arctan(imag / real): section 4.2 of Kocuk, Dey and Sun (arXiv:1504.06770)."""

import numpy as np

from pp_opfbounds.arrays import Floats
from pp_opfbounds.relaxations.angles import add_angles
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.rounding import Interval

_SMALLEST_REAL = 1e-3
"""A pair gets planes only if its product's real part stays above this, since their slopes grow without limit near
zero."""
_LEAST_WIDTH = 1e-6
"""A narrower box is widened to this, since the slopes are differences divided by its width."""


def add_product_box(model: Model) -> None:
    """Hold the real and the imaginary part of each pair's product within their limits."""
    limits, product = model.limits, model.pairs.product
    model.add_within(product.real, limits.real)
    model.add_within(product.imag, limits.imag)


def add_arctan(model: Model) -> None:
    """Add the four planes, for the pairs whose product is known to have a positive real part."""
    model.include(add_product_box)
    pairs, angle = model.include(add_angles)
    chosen = model.limits.real.lo[pairs.index] > _SMALLEST_REAL
    pairs, angle = pairs[chosen], angle[chosen]
    c, s = (
        model.limits.real[pairs.index].widened_to(_LEAST_WIDTH),
        model.limits.imag[pairs.index].widened_to(_LEAST_WIDTH),
    )

    # The plane through three corners has the slopes of the two edges that meet at the middle one.
    for c_end, s_end, ceiling in (
        (c.lo, s.lo, True),
        (c.hi, s.hi, True),
        (c.lo, s.hi, False),
        (c.hi, s.lo, False),
    ):
        on_c = (np.arctan(s_end / c.hi) - np.arctan(s_end / c.lo)) / c.width
        on_s = (np.arctan(s.hi / c_end) - np.arctan(s.lo / c_end)) / s.width
        excess = angle - pairs.product.real * on_c - pairs.product.imag * on_s
        worst = plane_error(c, s, on_c, on_s)
        model.add(excess <= worst.hi if ceiling else excess >= worst.lo)


def plane_error(c: Interval, s: Interval, on_c: Floats, on_s: Floats) -> Interval:
    """Return the range of arctan(s / c) - on_c c - on_s s over the box, for c > 0.

    The function is harmonic, so its extremes lie at corners or where it is level along an edge.
    """

    def level(fixed: Floats, slope: Floats) -> Interval:
        """Return the x >= 0 with fixed / (fixed^2 + x^2) = slope, or anything if there is none."""
        return (Interval.of(fixed) / np.where(slope == 0, 1.0, slope) - Interval.of(fixed).square()).sqrt()

    def onto(edge: Interval, x: Interval) -> Interval:
        return Interval(np.clip(x.lo, edge.lo, edge.hi), np.clip(x.hi, edge.lo, edge.hi))

    points = [(Interval.of(c_end), Interval.of(s_end)) for c_end in (c.lo, c.hi) for s_end in (s.lo, s.hi)]
    points += [(Interval.of(end), onto(s, level(end, on_s) * sign)) for end in (c.lo, c.hi) for sign in (1.0, -1.0)]
    points += [(onto(c, level(-end, on_c)), Interval.of(end)) for end in (s.lo, s.hi)]
    errors = [(y / x).arctan() - x * on_c - y * on_s for x, y in points]
    return Interval(np.min([error.lo for error in errors], axis=0), np.max([error.hi for error in errors], axis=0))
