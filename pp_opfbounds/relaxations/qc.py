"""The quadratic convex relaxation: envelopes of W = |V_i| |V_j| (cos + j sin) in polar variables.

After Coffrin, Hijazi and Van Hentenryck (arXiv:1512.04644, section 3, and CP 2015, section 3).
"""

from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Floats
from pp_opfbounds.conic.expr import Expr
from pp_opfbounds.relaxations.angles import add_angles
from pp_opfbounds.relaxations.envelopes import add_product, add_square, square_at_most
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.rounding import Ball, Interval


class Polar(NamedTuple):
    """The variables that QC adds."""

    vm: Expr
    vm_product: Expr
    """The product |V_i| |V_j| of every pair."""
    cos: Expr
    """The cosine of each pair that has an angle variable. `sin` is its sine."""
    sin: Expr


def add_qc(model: Model) -> Polar:
    """Add polar variables, and the envelopes that tie them to w and to the pairs' products."""
    every, (i, j) = model.pairs, (model.network.pairs.from_bus, model.network.pairs.to_bus)
    vm = model.bus_variable("vm", model.limits.vm)
    add_square(model, model.w, vm, model.limits.vm)
    product_box = every.vm_from * every.vm_to
    vm_product = model.pair_variable("vm_product", product_box)
    add_product(model, vm_product, vm[i], every.vm_from, vm[j], every.vm_to)

    pairs, angle = model.include(add_angles)
    cos = model.pair_variable("cos", pairs.angle.cos(), pairs.index)
    sin = model.pair_variable("sin", pairs.angle.sin(), pairs.index)
    _add_cosine(model, cos, angle, pairs.angle)
    _add_sine_ceiling(model, sin, angle, pairs.angle)
    _add_sine_ceiling(model, -sin, -angle, -pairs.angle)
    magnitude, magnitude_box = vm_product[pairs.index], product_box[pairs.index]
    add_product(model, pairs.product.real, magnitude, magnitude_box, cos, pairs.angle.cos())
    add_product(model, pairs.product.imag, magnitude, magnitude_box, sin, pairs.angle.sin())
    return Polar(vm, vm_product, cos, sin)


def _add_cosine(model: Model, cos: Expr, angle: Expr, box: Interval) -> None:
    """Hold the cosine below the parabola through the box's farthest end, and above the secant."""
    farthest = Ball(np.maximum(box.magnitude, 1e-6))
    chord = (farthest * 0.5).sin() / farthest
    model.add(square_at_most(angle, box, (1.0 - cos) / (2.0 * chord * chord)))
    slope = -np.sin(box.mid) * np.sinc(box.width / (2 * np.pi))
    ends = [(Ball(end).cos() - Ball(end) * slope).lower for end in (box.lo, box.hi)]
    model.add(cos >= angle * slope + np.minimum(*ends))


def _add_sine_ceiling(model: Model, sin: Expr, angle: Expr, box: Interval) -> None:
    """Hold the sine below its secant where it is convex, and else below tangents.

    The tangent at p >= 0 holds for all angles from -2p up.
    """

    def tangent(at: Floats) -> Expr:
        return (angle - at) * Ball(at).cos() + Ball(at).sin()

    convex, concave = box.hi <= 0, box.lo >= 0
    model.add((sin <= tangent(np.where(concave, box.lo + box.width / 4, box.magnitude / 2))).where(~convex))
    model.add((sin <= tangent(box.hi - box.width / 4)).where(concave))
    slope = np.cos(box.mid) * np.sinc(box.width / (2 * np.pi))
    ends = [(Ball(end).sin() - Ball(end) * slope).upper for end in (box.lo, box.hi)]
    model.add((sin <= angle * slope + np.maximum(*ends)).where(convex))
