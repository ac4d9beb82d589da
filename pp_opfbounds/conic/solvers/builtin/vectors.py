"""Arithmetic on vectors and sparse matrices, in every lane. NumPy is slow along so short an axis."""

from dataclasses import dataclass

import scipy.sparse as sp

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.jit import Lanes, Real, Record, kernel, where


@dataclass(frozen=True, eq=False)
class Sparse(Record):
    """A matrix by rows, which all lanes share."""

    rows: int
    start: Ints
    row: Ints
    column: Ints
    coefficient: Floats

    def as_array(self, columns: int) -> sp.csr_array:
        return sp.csr_array((self.coefficient, self.column, self.start), (self.rows, columns))

    @kernel
    def multiply(self, x: Lanes, factor: Real, base: Lanes, base_factor: Real, result: Lanes) -> None:
        """Set result = factor * self @ x + base_factor * base. If `base_factor` is zero, `base` may hold NaN."""
        for row in range(self.rows):
            total = 0.0
            for entry in range(self.start[row], self.start[row + 1]):
                total = total + self.coefficient[entry] * x[self.column[entry]]
            result[row] = factor * total + where(base_factor == 0, 0.0, base_factor * base[row])


@kernel
def combine(count: int, a: Real, x: Lanes, b: Real, y: Lanes, result: Lanes) -> None:
    """Set result = a x + b y."""
    for i in range(count):
        result[i] = a * x[i] + b * y[i]


@kernel
def dot(count: int, x: Lanes, y: Lanes) -> Real:
    total = 0.0
    for i in range(count):
        total += x[i] * y[i]
    return total
