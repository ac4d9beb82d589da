"""The arithmetic of one front. Its *panel* has a row for each of its unknowns, and a column for each pivot."""

from pp_opfbounds.jit import Lanes, Real, in_one_lane, kernel, sqrt, where
from pp_opfbounds.jit.blas import LOWER, PLAIN, TRANSPOSED, dgemm, dsyrk

_LEAF = 8
"""Up to this many columns are eliminated one by one. More are split in two, so that BLAS can do the update."""
_WORTH_BLAS = 1500
"""With fewer multiplications than this, an update is done by our own loops, which have no call to pay for."""
_REPLACED_PIVOT = 1e3
"""A pivot below its floor becomes this multiple of the floor plus its own size, which keeps its column of L small."""


@kernel
def eliminate_columns(
    panel: Lanes, rows: int, positive: int, first: int, last: int, top: int, bottom: int, floor: Lanes
) -> None:
    """Turn the columns `first:last`, in the rows `top:bottom`, into those of L. Its diagonal is stored inverted.

    Rows below the pivots' own can be done apart, afterwards. A pivot that rounding has taken below its `floor` is
    replaced, which only makes the factor a rougher preconditioner. Afterwards, `floor` holds each pivot's excess.
    """
    if last - first > _LEAF:
        middle = first + (last - first + _LEAF) // (2 * _LEAF) * _LEAF
        eliminate_columns(panel, rows, positive, first, middle, top, bottom, floor)
        upper = max(top, middle)
        subtract(
            panel[middle * rows + upper :], rows, panel, rows, positive, first, middle, middle, last, upper, bottom
        )
        eliminate_columns(panel, rows, positive, middle, last, top, bottom, floor)
        return
    for j in range(first, last):
        column, upper, sign = panel[j * rows :], max(top, j), where(j < positive, 1.0, -1.0)
        _subtract_from_column(column[upper:], panel, rows, positive, first, j, j, upper, bottom)
        if top <= j:
            pivot = sign * column[j]
            column[j] = 1 / sqrt(where(pivot > floor[j], pivot, _REPLACED_PIVOT * (floor[j] + abs(pivot))))
            floor[j] = pivot - floor[j]
        factor = sign * column[j]
        for i in range(max(top, j + 1), bottom):
            column[i] *= factor


@kernel
def subtract(
    target: Lanes,
    stride: int,
    panel: Lanes,
    rows: int,
    positive: int,
    first: int,
    last: int,
    left: int,
    right: int,
    top: int,
    bottom: int,
) -> None:
    """Subtract from `target` the block `[top:bottom, left:right]` of the lower triangle of L S L'.

    Only L's columns `first:last` count. The block starts on the diagonal, or lies below it.
    """
    width = right - left
    if not in_one_lane() or width * (bottom - top) * (last - first) < _WORTH_BLAS:
        for j in range(left, right):
            upper = max(top, j)
            column = target[(j - left) * stride + upper - top :]
            _subtract_from_column(column, panel, rows, positive, first, last, j, upper, bottom)
        return
    below = max(top, right)
    for sign in range(-1, 2, 2):
        begin, end = where(sign < 0, first, max(first, positive)), where(sign < 0, min(last, positive), last)
        if begin < end:
            across, down, depth = panel[begin * rows + left :], panel[begin * rows + below :], end - begin
            if top == left:
                dsyrk(LOWER, PLAIN, width, depth, sign, across, rows, 1.0, target, stride)
            rest = target[below - top :]
            dgemm(PLAIN, TRANSPOSED, bottom - below, width, depth, sign, down, rows, across, rows, 1.0, rest, stride)


@kernel
def _subtract_from_column(
    target: Lanes, panel: Lanes, rows: int, positive: int, first: int, last: int, j: int, top: int, bottom: int
) -> None:
    """Do `subtract` for the one column j.

    It takes four of L's columns in each pass, since a pass costs more than its multiplications.
    """
    for k in range(first, last, 4):
        a, b = panel[k * rows + top :], panel[min(k + 1, last - 1) * rows + top :]
        c, d = panel[min(k + 2, last - 1) * rows + top :], panel[min(k + 3, last - 1) * rows + top :]
        p, q = _weight(panel, rows, positive, last, j, k), _weight(panel, rows, positive, last, j, k + 1)
        r, s = _weight(panel, rows, positive, last, j, k + 2), _weight(panel, rows, positive, last, j, k + 3)
        for i in range(bottom - top):
            target[i] = target[i] - p * a[i] - q * b[i] - r * c[i] - s * d[i]


@kernel
def _weight(panel: Lanes, rows: int, positive: int, last: int, j: int, k: int) -> Real:
    """Return entry (j, k) of L S, or zero for a column from `last` on."""
    if k >= last:
        return 0.0
    return where(k < positive, panel[k * rows + j], -panel[k * rows + j])


@kernel
def substitute_forward(panel: Lanes, rows: int, pivots: int, positive: int, x: Lanes) -> None:
    """Solve with one front's columns of L, and then with S, in place."""
    for j in range(pivots):
        column = panel[j * rows :]
        value = x[j] * column[j]
        x[j] = where(j < positive, value, -value)
        for i in range(j + 1, rows):
            x[i] -= value * column[i]


@kernel
def substitute_backward(panel: Lanes, rows: int, pivots: int, x: Lanes) -> None:
    """Solve with the transpose of one front's columns of L, in place."""
    for j in range(pivots - 1, -1, -1):
        column, known = panel[j * rows :], 0.0
        for i in range(j + 1, rows):
            known += column[i] * x[i]
        x[j] = (x[j] - known) * column[j]
