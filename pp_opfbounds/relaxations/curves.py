"""Curves, relaxed to their hulls."""

from pp_opfbounds.conic.expr import Expr
from pp_opfbounds.conic.program import Builder
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.rounding import Interval

_LEAST_STRIP = 1e-9
"""A narrower strip around a curve is an equation, so that the model keeps an interior."""


def add_hulls(model: Builder, curves: Curves, operands: Expr, box: Interval) -> None:
    """Hold the operands of each curve within the strips around what their box leaves of it."""
    pieces, slope = curves.hull_slopes(box)
    height, strips = operands[curves.y[pieces]] - operands[curves.x[pieces]] * slope, curves.strips(box, pieces, slope)
    is_line = strips.width < _LEAST_STRIP
    model.add(height[is_line].equals(strips[is_line].ball()))
    model.add_within(height[~is_line], strips[~is_line])
