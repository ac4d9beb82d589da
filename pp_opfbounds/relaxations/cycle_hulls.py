"""What each cycle must satisfy, after Kocuk, Dey and Sun (arXiv:1504.06770).

These rows are too many to solve over. They go into a second model, from which cuts are separated.
"""

import numpy as np

from pp_opfbounds.arrays import Ints
from pp_opfbounds.conic.expr import Expr
from pp_opfbounds.problem.cliques import Cover
from pp_opfbounds.relaxations.envelopes import add_product
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.relaxations.products import Aligned, VoltageProducts
from pp_opfbounds.relaxations.sdp import add_semidefinite
from pp_opfbounds.rounding import Ball, Interval


def add_semidefinite_cycles(model: Model, cover: Cover) -> None:
    """Require that W can be completed to a semidefinite matrix on each cycle (section 4.3)."""
    add_semidefinite(model, VoltageProducts(model, cover))


def add_bilinear_cycles(model: Model, cover: Cover) -> None:
    """Add the envelopes of section 4.1.

    They are those of W_ab W_bc = W_bb W_ac on triangles, and of W_ab W_cd = W_ad W_cb on quadrilaterals.
    """
    if not cover.cliques:
        return
    products, triangles = VoltageProducts(model, cover), cover.cliques[0].nodes
    a, b, c = np.concatenate([np.roll(triangles, shift, axis=1) for shift in range(3)]).T

    first, second, closing = products.aligned(a, b), products.aligned(b, c), products.aligned(a, c)
    w = (model.w[cover.bus[b]], model.limits.vm.square()[cover.bus[b]])
    real, imag = (_product(model, w, part) for part in closing.parts)
    _add_equal(model, _complex_product(model, first, second), (real + 1j * imag) * Ball(closing.shift).phasor())

    a, b, c, d = _quadrilaterals(a, b, c)
    left = _complex_product(model, products.aligned(a, b), products.aligned(c, d))
    _add_equal(model, left, _complex_product(model, products.aligned(a, d), products.aligned(c, b)))


def _quadrilaterals(a: Ints, b: Ints, c: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Return the corners of the quadrilaterals formed by two triangles that share their side (a, c)."""
    order = np.lexsort((np.minimum(a, c), np.maximum(a, c)))
    low, high = np.minimum(a, c)[order], np.maximum(a, c)[order]
    shared = np.flatnonzero((low[1:] == low[:-1]) & (high[1:] == high[:-1]))
    return low[shared], b[order][shared], high[shared], b[order][shared + 1]


def _product(model: Model, x: tuple[Expr, Interval], y: tuple[Expr, Interval]) -> Expr:
    product = model.variable("bilinear", x[1] * y[1])
    add_product(model, product, *x, *y)
    return product


def _complex_product(model: Model, x: Aligned, y: Aligned) -> Expr:
    (rr, ri), (ir, ii) = [[_product(model, p, q) for q in y.parts] for p in x.parts]
    return (rr - ii + 1j * (ri + ir)) * (Ball(x.shift) + y.shift).phasor()


def _add_equal(model: Model, left: Expr, right: Expr) -> None:
    model.add(left.real.equals(right.real))
    model.add(left.imag.equals(right.imag))
