"""Moves IPOPT's answer, which lies a hair outside the limits that bind, to just inside them.

Scripts compare results with limits and allow no tolerance. Giving IPOPT narrower limits instead would strain it
wherever they leave no room.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_opfbounds.ac.nlp import Nlp, Ranges
from pp_opfbounds.arrays import Floats

_ROUNDS = 6
"""The move takes at most this many Newton steps."""
_RESIDUAL = 1e-8
"""The move may miss an equation by this much, as IPOPT may."""
_ROW_MARGIN = 1e-10
"""An inequality is to end this far inside its range, beyond what its rounding needs."""
_ROUNDING = 1e-15
"""This share of a value is allowed for its rounding error."""
_AMPLE_ROOM = 1e-6
"""A variable this far from its limits moves freely. A nearer one moves less, and one on a limit not at all."""
_DAMPING = 1e-12
"""This regularises the step, since limits that bind together may repeat each other.

Those of parallel lines do, and so do those of an idle storage.
"""


def moved_inside(
    nlp: Nlp, x: Floats, margin: Floats, rows_at: Callable[[Floats], tuple[Floats, sp.csc_array]]
) -> Floats:
    """Return a point near `x` with each variable `margin` inside its range, and each row inside its own.

    Newton steps of least norm restore the equations. The caller has to check the result, as there may be no room.
    """
    lower, upper = _inner(nlp.variables, margin + 10 * _ROUNDING * abs(x))
    is_equation = nlp.rows.lower == nlp.rows.upper
    held = is_equation.copy()
    for _ in range(_ROUNDS):
        x = x.clip(lower, upper)
        rows, jacobian = rows_at(x)
        row_margin = _ROW_MARGIN + _ROUNDING * (abs(jacobian) @ abs(x))
        miss = rows - rows.clip(*_inner(nlp.rows, row_margin))
        if (abs(miss) <= np.where(is_equation, _RESIDUAL, row_margin / 2)).all():
            break
        held |= miss != 0
        freedom = (np.minimum(x - lower, upper - x) / _AMPLE_ROOM).clip(max=1.0)
        x = x - freedom * _least_step(sp.csr_array(jacobian)[held] * freedom, miss[held])
    return x.clip(lower, upper)


def _inner(ranges: Ranges, margin: Floats) -> tuple[Floats, Floats]:
    """Return the ranges narrowed by the margin at both ends, at most to their middle."""
    margin = np.minimum(margin, (ranges.upper - ranges.lower) / 2)
    return ranges.lower + margin, ranges.upper - margin


def _least_step(jacobian: sp.sparray, miss: Floats) -> Floats:
    """Return the step of least norm for which `jacobian @ step` is `miss`.

    The augmented system keeps the digits that the normal equations would lose across a strong branch.
    """
    count, size = jacobian.shape
    norms = np.sqrt(jacobian.power(2) @ np.ones(size))
    scales = 1 / np.where(norms > 0, norms, np.inf)
    scaled = jacobian * scales[:, None]
    system = sp.block_array([[sp.eye_array(size), scaled.T], [scaled, -_DAMPING * sp.eye_array(count)]], format="csc")
    try:
        return splu(system).solve(np.r_[np.zeros(size), scales * miss])[:size]
    except RuntimeError:
        return np.zeros(size)
