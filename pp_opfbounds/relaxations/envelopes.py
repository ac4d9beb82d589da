"""Convex envelopes of squares and products, scaled to their boxes so that narrow ones stay well conditioned."""

import numpy as np

from pp_opfbounds.arrays import Bools
from pp_opfbounds.conic.expr import Constraint, Expr, squares_at_most
from pp_opfbounds.conic.program import Builder
from pp_opfbounds.rounding import Ball, Interval

_NARROWEST_SCALE = 1e-3
"""A square is scaled by its box's half-width, but by no less than this, which keeps the coefficients moderate."""
LEAST_VARYING = 1e-8
"""A quantity with a narrower range is as good as constant, and gets no envelope."""


def square_at_most(x: Expr, box: Interval, bound: Expr) -> Constraint:
    """Return the constraints x^2 <= bound, scaled to the box of x."""
    mid, half = box.mid, np.maximum(box.width / 2, _NARROWEST_SCALE)
    return squares_at_most([(x - mid) / half], (bound - x * (2 * mid) + Ball(mid) * mid) / (Ball(half) * half))


def secant(x: Expr, box: Interval) -> Expr:
    """Return the secant of x^2 across the box, which is at least x^2 within it."""
    return x * (Ball(box.lo) + box.hi) - Ball(box.lo) * box.hi


def add_square(model: Builder, square: Expr, x: Expr, box: Interval) -> tuple[slice, Bools]:
    """Hold `square` between x^2 and its secant. Return the secants' rows, and which entries vary enough for one."""
    varies = box.width > LEAST_VARYING
    model.add(square_at_most(x, box, square).where(varies))
    return model.add((square <= secant(x, box)).where(varies)), varies


def add_product(model: Builder, product: Expr, x: Expr, x_box: Interval, y: Expr, y_box: Interval) -> None:
    """Hold `product` between McCormick's four planes around x y."""

    def plane(x_end: np.ndarray, y_end: np.ndarray) -> Expr:
        return x * y_end + y * x_end - Ball(x_end) * y_end

    model.add(product >= plane(x_box.lo, y_box.lo))
    model.add(product >= plane(x_box.hi, y_box.hi))
    model.add(product <= plane(x_box.lo, y_box.hi))
    model.add(product <= plane(x_box.hi, y_box.lo))
