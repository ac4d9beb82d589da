"""Hermitian semidefinite blocks, with the direction of Helmberg, Rendl, Vanderbei and Wolkowicz, Kojima, and Monteiro.

H takes X to the Hermitian part of Z X S^-1. That needs no eigenvalues, so it runs in all lanes without a branch.
Slacks are packed as `Cone.HERMITIAN` says. Duals count entries off the diagonal twice, so that s'z = trace(S Z).
"""

import math
from dataclasses import dataclass

import numpy as np

from pp_opfbounds.arrays import Ints
from pp_opfbounds.conic.solvers.builtin.cones.hermitian_assembly import Assembly
from pp_opfbounds.conic.solvers.builtin.cones.interface import Blocks
from pp_opfbounds.conic.solvers.builtin.cones.matrices import cholesky, invert, multiply
from pp_opfbounds.conic.solvers.builtin.settings import BISECTIONS, LARGEST_INVERSE_STEP
from pp_opfbounds.jit import ComplexLanes, Lanes, Real, Record, anywhere, kernel, lane_zeros, where


@dataclass(frozen=True, eq=False)
class Hermitian(Record):
    """The `ConeKernels` of Hermitian blocks."""

    blocks: Blocks
    order: Ints
    start: Ints
    """Where each block starts in `dual` and `inverse`."""
    dual: ComplexLanes
    inverse: ComplexLanes
    """The matrices S^-1."""
    a: ComplexLanes
    """`a`, `b` and `c` are room for work."""
    b: ComplexLanes
    c: ComplexLanes
    assembly: Assembly

    @classmethod
    def of(cls, blocks: Blocks, lanes: int) -> "Hermitian":
        order, start = np.sqrt(blocks.size).round().astype(np.intp), np.cumsum(blocks.size) - blocks.size
        dual, inverse = (lane_zeros(blocks.size.sum(), lanes, complex) for _ in range(2))
        a, b, c = (lane_zeros(blocks.size.max(initial=0), lanes, complex) for _ in range(3))
        return cls(
            blocks,
            order,
            start,
            dual,
            inverse,
            a,
            b,
            c,
            Assembly.of(order.max(initial=0), blocks.width.max(initial=0), lanes),
        )

    @staticmethod
    def identity(size: int) -> Ints:
        return np.arange(0, size, math.isqrt(size) + 1)

    @kernel
    def linearise(self, s: Lanes, z: Lanes, elements: Lanes) -> None:
        blocks = self.blocks
        for block in range(blocks.count):
            row, order, element = blocks.row[block], self.order[block], elements[blocks.offset[block] :]
            dual, inverse = self.dual[self.start[block] :], self.inverse[self.start[block] :]
            _unpack(z[row:], order, 0.5, dual)
            _unpack(s[row:], order, 1.0, self.a)
            invert(self.a, order, inverse)
            blocks.clear(block, element)
            self.assembly.add(blocks, block, order, dual, inverse, element)

    @kernel
    def apply_hessian(self, ds: Lanes, result: Lanes) -> None:
        for block in range(self.blocks.count):
            row, order = self.blocks.row[block], self.order[block]
            _unpack(ds[row:], order, 1.0, self.a)
            multiply(self.dual[self.start[block] :], self.a, order, self.b)
            multiply(self.b, self.inverse[self.start[block] :], order, self.a)
            _pack_dual(self.a, order, result[row:])

    @kernel
    def aim(self, s: Lanes, z: Lanes, mu: Real, ds: Lanes, dz: Lanes, result: Lanes) -> None:
        """Write the Hermitian part of (mu I - dZ dS) S^-1 - Z."""
        for block in range(self.blocks.count):
            row, order = self.blocks.row[block], self.order[block]
            _unpack(dz[row:], order, 0.5, self.a)
            _unpack(ds[row:], order, 1.0, self.b)
            multiply(self.a, self.b, order, self.c)
            for i in range(order):
                self.c[i * order + i] -= mu
            multiply(self.c, self.inverse[self.start[block] :], order, self.a)
            _pack_dual(self.a, order, result[row:])
            for i in range(row, row + order * order):
                result[i] = -result[i] - z[i]

    @kernel
    def inverse_step(self, v: Lanes, dv: Lanes, least: Real, dual: int) -> Real:
        """Find t by bisection. Few blocks need a larger t than all before them, so most take one Cholesky test."""
        for block in range(self.blocks.count):
            row, order = self.blocks.row[block], self.order[block]
            _unpack(v[row:], order, where(dual == 1, 0.5, 1.0), self.a)
            _unpack(dv[row:], order, where(dual == 1, 0.5, 1.0), self.b)
            too_low, pivot = least, self.least_pivot(order, least)
            while anywhere(where(least < LARGEST_INVERSE_STEP, pivot, 1.0) <= 0):
                too_low = where(pivot <= 0, least, too_low)
                least = where(pivot <= 0, 2 * least, least)
                pivot = self.least_pivot(order, least)
            if anywhere(too_low < least):
                for _ in range(BISECTIONS):
                    middle = (too_low + least) / 2
                    outside = self.least_pivot(order, middle) <= 0
                    too_low, least = where(outside, middle, too_low), where(outside, least, middle)
        return least

    @kernel
    def least_pivot(self, order: int, t: Real) -> Real:
        """Return the least pivot of t a + b, which is positive if that matrix is definite."""
        for i in range(order):
            for entry in range(i * order, i * order + i + 1):
                self.c[entry] = t * self.a[entry] + self.b[entry]
        return cholesky(self.c, order)


@kernel
def _unpack(packed: Lanes, order: int, off_diagonal: Real, matrix: ComplexLanes) -> None:
    """Write a block's rows as a full matrix, with the entries off the diagonal multiplied by `off_diagonal`."""
    for p in range(order):
        matrix[p * order + p] = packed[p * order + p]
        for q in range(p + 1, order):
            entry = off_diagonal * complex(packed[p * order + q], packed[q * order + p])
            matrix[p * order + q], matrix[q * order + p] = entry, entry.conjugate()


@kernel
def _pack_dual(matrix: ComplexLanes, order: int, packed: Lanes) -> None:
    """Write a matrix's Hermitian part as a block's duals."""
    for p in range(order):
        packed[p * order + p] = matrix[p * order + p].real
        for q in range(p + 1, order):
            entry = matrix[p * order + q] + matrix[q * order + p].conjugate()
            packed[p * order + q], packed[q * order + p] = entry.real, entry.imag
