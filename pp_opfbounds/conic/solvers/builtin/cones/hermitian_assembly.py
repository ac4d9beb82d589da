"""A Hermitian block's G_b' H G_b, without ever holding H, which has the fourth power of the block's order in entries.

Entry (p, q) of a block has two rows, for its real and its imaginary part. Between those and the two rows of entry
(i, j), H has the four numbers Re(u + v), Im(u + v), Im(v - u) and Re(u - v), where with T = S^-1

    u = Z_ip T_qj + T_ip Z_qj,    v = Z_iq T_pj + T_iq Z_pj,

halved for each of the two entries that lies on the diagonal. Inner loops run over a batch of (p, q), as vectors.
"""

from dataclasses import dataclass

import numpy as np

from pp_opfbounds.arrays import Ints
from pp_opfbounds.conic.solvers.builtin.cones.interface import Blocks
from pp_opfbounds.conic.solvers.builtin.settings import NUMBERS_PER_BATCH
from pp_opfbounds.jit import ComplexLanes, Lanes, Real, Record, independent, kernel, lane_zeros, where


@dataclass(frozen=True, eq=False)
class Assembly(Record):
    """Room for work on one block at a time."""

    batch: int
    p: Ints
    """The rows `p` and columns `q` of the entries of the upper triangle, column by column."""
    q: Ints
    factors: Lanes
    """For each j: the real and imaginary parts of Z_pj, Z_qj, T_pj and T_qj, each over the batch."""
    hessian: Lanes
    """H between the batch's rows, real parts first, and the two rows of one entry."""
    weighed: Lanes
    """The product G_b' H, for the batch's rows."""
    column: Lanes

    @classmethod
    def of(cls, order: int, width: int, lanes: int) -> "Assembly":
        batch, (q, p) = max(NUMBERS_PER_BATCH // lanes, 1), np.tril_indices(order)
        sizes = (8 * order * batch, 4 * batch, 2 * width * batch, width)
        return cls(batch, p.astype(np.intp), q.astype(np.intp), *(lane_zeros(size, lanes) for size in sizes))

    @kernel
    def add(
        self, blocks: Blocks, block: int, order: int, dual: ComplexLanes, inverse: ComplexLanes, element: Lanes
    ) -> None:
        """Add a block's G_b' H G_b to its element."""
        row, width, entries = blocks.row[block], blocks.width[block], order * (order + 1) // 2
        for first in range(0, entries, self.batch):
            count, p, q = min(self.batch, entries - first), self.p[first:], self.q[first:]
            self.spread(dual, p, order, count, 0)
            self.spread(dual, q, order, count, 2)
            self.spread(inverse, p, order, count, 4)
            self.spread(inverse, q, order, count, 6)
            for place in range(2 * count * width):
                self.weighed[place] = 0.0
            for i in range(order):
                for j in range(i, order):
                    self.between(i, j, count)
                    self.weigh_row(blocks, row + i * order + j, self.hessian, 2 * count, where(i == j, 0.5, 1.0))
                    if i < j:
                        self.weigh_row(blocks, row + j * order + i, self.hessian[2 * count :], 2 * count, 1.0)
            for k in range(count):
                share = where(p[k] == q[k], 0.5, 1.0)
                self.add_row(blocks, row + p[k] * order + q[k], self.weighed[k:], 2 * count, share, width, element)
                if p[k] < q[k]:
                    imaginary = self.weighed[count + k :]
                    self.add_row(blocks, row + q[k] * order + p[k], imaginary, 2 * count, 1.0, width, element)

    @kernel
    def spread(self, matrix: ComplexLanes, rows: Ints, order: int, count: int, part: int) -> None:
        """Copy the batch's `rows` of a matrix into `factors`, as the parts `part` and `part + 1`."""
        for k in range(count):
            for j in range(order):
                entry, place = matrix[rows[k] * order + j], (8 * j + part) * count + k
                self.factors[place], self.factors[place + count] = entry.real, entry.imag

    @kernel
    def between(self, i: int, j: int, count: int) -> None:
        """Fill `hessian` for entry (i, j)."""
        left, right, hessian = self.factors[8 * i * count :], self.factors[8 * j * count :], self.hessian
        for k in independent(count):
            z_ip, z_iq = _at(left, 0, count, k).conjugate(), _at(left, 2, count, k).conjugate()
            t_ip, t_iq = _at(left, 4, count, k).conjugate(), _at(left, 6, count, k).conjugate()
            u = z_ip * _at(right, 6, count, k) + t_ip * _at(right, 2, count, k)
            v = z_iq * _at(right, 4, count, k) + t_iq * _at(right, 0, count, k)
            hessian[k], hessian[count + k] = (u + v).real, (v - u).imag
            hessian[2 * count + k], hessian[3 * count + k] = (u + v).imag, (u - v).real

    @kernel
    def weigh_row(self, blocks: Blocks, row: int, hessian: Lanes, length: int, share: Real) -> None:
        """Add to `weighed` what one row of G contributes, given that row's entries of H."""
        matrix = blocks.matrix
        for term in range(matrix.start[row], matrix.start[row + 1]):
            weighed, coefficient = self.weighed[matrix.column[term] * length :], share * matrix.coefficient[term]
            for k in independent(length):
                weighed[k] += coefficient * hessian[k]

    @kernel
    def add_row(
        self, blocks: Blocks, row: int, weighed: Lanes, stride: int, share: Real, width: int, element: Lanes
    ) -> None:
        """Add share * g t' to the element, where g is that row of G, and t is `weighed[::stride]`."""
        matrix, first, last = blocks.matrix, blocks.matrix.start[row], blocks.matrix.start[row + 1]
        if first < last:
            for i in range(matrix.column[first], width):
                self.column[i] = share * weighed[i * stride]
        for term in range(first, last):
            j, coefficient = matrix.column[term], matrix.coefficient[term]
            target, source = element[j * width + j :], self.column[j:]
            for i in independent(width - j):
                target[i] += coefficient * source[i]


@kernel
def _at(factors: Lanes, part: int, count: int, k: int) -> complex:
    return complex(factors[part * count + k], factors[(part + 1) * count + k])
