"""Small square complex matrices, stored by rows."""

from pp_opfbounds.conic.solvers.builtin.settings import WORTH_BLAS
from pp_opfbounds.jit import ComplexLanes, Real, in_one_lane, kernel, sqrt
from pp_opfbounds.jit.blas import PLAIN, zgemm


@kernel
def multiply(a: ComplexLanes, b: ComplexLanes, order: int, result: ComplexLanes) -> None:
    if in_one_lane() and order >= WORTH_BLAS:
        zgemm(PLAIN, PLAIN, order, order, order, 1.0, b, order, a, order, 0.0, result, order)
        return
    for i in range(order):
        for j in range(order):
            total = 0j
            for k in range(order):
                total += a[i * order + k] * b[k * order + j]
            result[i * order + j] = total


@kernel
def cholesky(a: ComplexLanes, order: int) -> Real:
    """Overwrite the lower triangle with the factor L, its diagonal inverted, and return the least pivot.

    That is positive if `a` is definite.
    """
    least = a[0].real
    for i in range(order):
        own = a[i * order :]
        pivot = own[i].real
        for j in range(i):
            other, entry = a[j * order :], own[j]
            for k in range(j):
                entry -= own[k] * other[k].conjugate()
            own[j] = entry * other[j].real
            pivot -= own[j].real * own[j].real + own[j].imag * own[j].imag
        least = min(least, pivot)
        own[i] = 1 / sqrt(max(pivot, 1e-16 * abs(own[i].real)))
    return least


@kernel
def invert(a: ComplexLanes, order: int, result: ComplexLanes) -> None:
    """Write the inverse of a positive definite `a` to `result`. `a` is overwritten with the inverse of its factor."""
    cholesky(a, order)
    for j in range(order):
        for i in range(j + 1, order):
            total = 0j
            for k in range(j, i):
                total -= a[i * order + k] * a[k * order + j]
            a[i * order + j] = total * a[i * order + i].real
    for i in range(order):
        for j in range(i + 1):
            total = 0j
            for k in range(i, order):
                total += a[k * order + i].conjugate() * a[k * order + j]
            result[j * order + i], result[i * order + j] = total.conjugate(), total
