"""Curves, relaxed to their hulls."""

import numpy as np

from pp_opfbounds.conic.expr import Expr
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.relaxations.pair_model import Fact, PairModel
from pp_opfbounds.rounding import Interval

_LEAST_STRIP = 1e-9
"""A narrower strip around a curve is an equation, so that the model keeps an interior."""


def add_hulls(model: PairModel, curves: Curves, operands: Expr, box: Interval, first: int = 0) -> None:
    """Hold the operands of each curve within the strips around what their box leaves of it.

    A proof file numbers these curves from `first` on.
    """
    pieces, slope = curves.hull_slopes(box)
    height, strips = operands[curves.y[pieces]] - operands[curves.x[pieces]] * slope, curves.strips(box, pieces, slope)
    is_line = strips.width < _LEAST_STRIP
    added = [(np.flatnonzero(is_line), model.add(height[is_line].equals(strips[is_line].ball())), 1.0)]
    for chosen, rows, sign in model.add_within(height[~is_line], strips[~is_line]):
        added.append((np.flatnonzero(~is_line)[chosen], rows, sign))
    for own, rows, sign in added:
        on_x = 2 * (first + curves.curve[pieces[own]])
        model.facts += Fact("curve", on_x, rows, -sign * slope[own]), Fact("curve", on_x + 1, rows, sign)
