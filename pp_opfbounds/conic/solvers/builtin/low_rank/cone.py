"""The cone of `Forms`. Its slacks are the forms summed over the columns of R, and its duals give a matrix Z.

Complex matrices of a few columns, such as R, are stored row by row.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pp_opfbounds.arrays import Floats, Ints, expand_ranges, pair_keys
from pp_opfbounds.conic.forms import Forms
from pp_opfbounds.conic.solvers.builtin.low_rank.settings import RANK
from pp_opfbounds.jit import ComplexLanes, Lanes, Real, Record, kernel, lane_zeros, where
from pp_opfbounds.ldl import BlockMatrix, Factor


@dataclass(frozen=True, eq=False)
class ScaledForms(Record):
    """The forms, each multiplied by a scale. A form has a *term* for each entry of V that it mentions."""

    size: int
    count: int
    first_term: Ints
    form: Ints
    entry: Ints
    left: ComplexLanes
    right: ComplexLanes

    @classmethod
    def of(cls, forms: Forms, scale: Floats) -> "ScaledForms":
        form, entry, left, right = forms.terms
        first_term = np.searchsorted(form, np.arange(len(scale) + 1))
        return cls(len(forms.guess), len(scale), first_term, form, entry, (left * scale[form])[:, None], right[:, None])

    @kernel
    def side(self, form: int, weights: ComplexLanes, column: ComplexLanes, stride: int) -> complex:
        total = 0j
        for term in range(self.first_term[form], self.first_term[form + 1]):
            total = total + weights[term] * column[stride * self.entry[term]]
        return total

    @kernel
    def values(self, factor: ComplexLanes, columns: int, scale: Real, result: Lanes) -> None:
        """Write a multiple of each form, summed over the factor's columns."""
        for form in range(self.count):
            total = 0.0
            for j in range(columns):
                a, b = self.side(form, self.left, factor[j:], columns), self.side(form, self.right, factor[j:], columns)
                total = total + a.real * b.real + a.imag * b.imag
            result[form] = scale * total

    @kernel
    def slopes(self, factor: ComplexLanes, result: ComplexLanes) -> None:
        """Write, for each term, its form's derivatives by the real and imaginary parts of that row of the factor."""
        for form in range(self.count):
            for j in range(RANK):
                a, b = self.side(form, self.left, factor[j:], RANK), self.side(form, self.right, factor[j:], RANK)
                for term in range(self.first_term[form], self.first_term[form + 1]):
                    result[RANK * term + j] = a * self.right[term].conjugate() + b * self.left[term].conjugate()

    @kernel
    def add_product(self, weights: Lanes, scale: Real, factor: ComplexLanes, columns: int, sums: ComplexLanes) -> None:
        """Add a multiple of the Z of these weights, times the factor, to the sums."""
        for form in range(self.count):
            half = scale * weights[form] / 2
            for j in range(columns):
                a, b = self.side(form, self.left, factor[j:], columns), self.side(form, self.right, factor[j:], columns)
                for term in range(self.first_term[form], self.first_term[form + 1]):
                    slope = a * self.right[term].conjugate() + b * self.left[term].conjugate()
                    sums[columns * self.entry[term] + j] += half * slope


class WeightedSum:
    """The pattern of Z, and the map from the forms' weights to its entries."""

    def __init__(self, forms: ScaledForms) -> None:
        form, entry, left, right = forms.form, forms.entry, forms.left[:, 0], forms.right[:, 0]
        q, p = expand_ranges(forms.first_term[form], np.diff(forms.first_term)[form])
        keys, place = np.unique(pair_keys(entry[p], entry[q], forms.size), return_inverse=True)
        self.rows, self.columns = np.divmod(keys, forms.size)
        weights = (right[p].conj() * left[q] + left[p].conj() * right[q]) / 2
        self.to_entries = sp.csr_array((weights, (place, form[p])), (len(keys), forms.count))


@dataclass(frozen=True, eq=False)
class Embedding(Record):
    """The places in a `BlockMatrix` of Z, acting on each of `rank` complex columns. V's entries come first in it."""

    rank: int
    count: int
    start: Ints
    form: Ints
    weight: ComplexLanes
    corner: Ints
    stride: Ints

    @classmethod
    def of(cls, matrix: WeightedSum, blocks: BlockMatrix, rank: int) -> "Embedding":
        stored = np.flatnonzero(blocks.is_stored(matrix.rows, matrix.columns))
        own, places = matrix.to_entries[stored], blocks.places(matrix.rows[stored], matrix.columns[stored])
        return cls(
            rank, len(stored), own.indptr.astype(np.intp), own.indices.astype(np.intp), own.data[:, None], *places
        )

    @kernel
    def write(self, weights: Lanes, scale: Real, factor: Factor) -> None:
        """Make a multiple of Z the factor's matrix, with each entry x + jy as [[x, -y], [y, x]]."""
        factor.clear()
        for k in range(self.count):
            z, stride = 0j, self.stride[k]
            for term in range(self.start[k], self.start[k + 1]):
                z = z + self.weight[term] * (scale * weights[self.form[term]])
            for j in range(self.rank):
                block = factor.values[self.corner[k] + 2 * j * (stride + 1) :]
                block[0], block[1], block[stride], block[stride + 1] = z.real, z.imag, -z.imag, z.real


@dataclass(frozen=True, eq=False)
class Cholesky(Record):
    """The factor L of Z = L L*, for the Z that was tried last. The columns of L are in its own order."""

    size: int
    embedding: Embedding
    factor: Factor
    place: Ints
    """The column of L for each entry of V."""
    own: Ints
    """The numbers of the columns themselves."""
    island_ended: Floats
    """Z may fall apart into islands. This has the size of each at its last column of L, and zeros elsewhere."""
    given: Lanes
    found: Lanes

    @classmethod
    def of(cls, matrix: WeightedSum, size: int, threads: int) -> "Cholesky":
        blocks = BlockMatrix(matrix.rows, matrix.columns, np.full(size, 2), np.zeros(size, bool), threads)
        place = blocks.first // 2
        links = sp.csr_array((np.ones(len(matrix.rows)), (matrix.rows, matrix.columns)), (size, size))
        island = connected_components(links, directed=False)[1][np.argsort(place)]
        _, from_the_end, members = np.unique(island[::-1], return_index=True, return_counts=True)
        ended = np.bincount(size - 1 - from_the_end, members, size).astype(float)
        room = lane_zeros(2 * size, 1), lane_zeros(2 * size, 1)
        return cls(
            size, Embedding.of(matrix, blocks, 1), blocks.factor, place, np.arange(size, dtype=np.intp), ended, *room
        )

    @kernel
    def is_definite(self, weights: Lanes) -> int:
        """Factorise the Z of these weights, and return 1 if all its pivots are positive."""
        self.embedding.write(weights, 1.0, self.factor)
        self.factor.factorise(0.0, 1e-300, 0.0)
        return self.factor.has_expected_signs()

    @kernel
    def multiply(self, matrix: ComplexLanes, columns: int, is_transposed: int, result: ComplexLanes) -> None:
        """Write L, or L*, times the matrix."""
        before, after = where(is_transposed == 1, self.place, self.own), where(is_transposed == 1, self.own, self.place)
        for j in range(columns):
            self.load(matrix[j:], columns, before)
            self.factor.multiply(self.given, is_transposed, self.found)
            self.unload(self.found, after, result[j:], columns)

    @kernel
    def solve(self, matrix: ComplexLanes, columns: int) -> None:
        """Overwrite the matrix with the inverse of Z times it."""
        for j in range(columns):
            self.load(matrix[j:], columns, self.place)
            self.factor.solve(self.given)
            self.unload(self.given, self.place, matrix[j:], columns)

    @kernel
    def load(self, column: ComplexLanes, stride: int, place: Ints) -> None:
        for i in range(self.size):
            self.given[2 * place[i]], self.given[2 * place[i] + 1] = column[stride * i].real, column[stride * i].imag

    @kernel
    def unload(self, parts: Lanes, place: Ints, column: ComplexLanes, stride: int) -> None:
        for i in range(self.size):
            column[stride * i] = complex(parts[2 * place[i]], parts[2 * place[i] + 1])
