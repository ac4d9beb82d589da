"""The cone of `Forms`. Its slacks are the forms summed over the columns of R, and its duals give a matrix Z."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pp_opfbounds.arrays import Complexes, Floats, Ints, expand_ranges, pair_keys
from pp_opfbounds.conic.forms import Forms
from pp_opfbounds.ldl import BlockMatrix


class ScaledForms:
    """The forms, each multiplied by a scale, with their derivatives and the matrix Z of their weighted sum."""

    def __init__(self, forms: Forms, scale: Floats) -> None:
        self.size, self.count = len(forms.guess), len(scale)
        self.form, self.entry, left, self._right = forms.terms
        """The terms: a form, and an entry of V that it mentions."""
        self._left = left * scale[self.form]
        self.first_term: Ints = np.searchsorted(self.form, np.arange(self.count + 1))
        self._a, self._b = (
            sp.csr_array((weights, self.entry, self.first_term), (self.count, self.size))
            for weights in (self._left, self._right)
        )
        self.reach = abs(self._a).sum(axis=1) * abs(self._b).sum(axis=1)
        """The sum of the sizes of each form's products, against which its rounding errors count."""
        self.is_square = np.bincount(self.form, left != self._right, self.count) == 0

        q, p = expand_ranges(self.first_term[self.form], np.diff(self.first_term)[self.form])
        keys, place = np.unique(pair_keys(self.entry[p], self.entry[q], self.size), return_inverse=True)
        self.rows, self.columns = np.divmod(keys, self.size)
        """The pattern of Z."""
        self._row_start = np.searchsorted(self.rows, np.arange(self.size + 1))
        weights = (self._right[p].conj() * self._left[q] + self._left[p].conj() * self._right[q]) / 2
        self._to_entries = sp.csr_array((weights, (place, self.form[p])), (len(keys), self.count))

    def values(self, factor: Complexes) -> Floats:
        """Return each form, summed over the factor's columns."""
        return np.einsum("ij,ij->i", (self._a @ factor).view(float), (self._b @ factor).view(float))

    def slopes(self, factor: Complexes) -> Floats:
        """Return, for each term, its form's derivatives by the real and imaginary parts of that row of the factor."""
        a, b = (self._a @ factor)[self.form], (self._b @ factor)[self.form]
        a *= self._right.conj()[:, None]
        b *= self._left.conj()[:, None]
        a += b
        return a.view(float)

    def matrix(self, weights: Floats) -> sp.csr_array:
        """Return Z."""
        return sp.csr_array((self._to_entries @ weights, self.columns, self._row_start), (self.size, self.size))


class Embedding:
    """The places in a `BlockMatrix` of Z, acting on each of `rank` complex columns. V's entries come first in it."""

    def __init__(self, forms: ScaledForms, blocks: BlockMatrix, rank: int) -> None:
        self._stored = np.flatnonzero(blocks.is_stored(forms.rows, forms.columns))
        start, stride = (each[:, None] for each in blocks.places(forms.rows[self._stored], forms.columns[self._stored]))
        self._corner, self._stride = start + 2 * np.arange(rank) * (stride + 1), stride

    def write(self, entries: Complexes, values: Floats) -> None:
        """Write each entry x + jy of Z as [[x, -y], [y, x]]."""
        z = entries[self._stored, None]
        values[self._corner], values[self._corner + self._stride + 1] = z.real, z.real
        values[self._corner + 1], values[self._corner + self._stride] = z.imag, -z.imag


class Cholesky:
    """The factor L of Z = L L*, for one Z at a time."""

    def __init__(self, forms: ScaledForms, threads: int) -> None:
        self._forms, size = forms, forms.size
        self._blocks = BlockMatrix(forms.rows, forms.columns, np.full(size, 2), np.zeros(size, bool), threads)
        self._embedding = Embedding(forms, self._blocks, 1)
        self._order = np.argsort(self._blocks.position[::2])
        links = sp.csr_array((np.ones(len(forms.rows)), (forms.rows, forms.columns)), (size, size))
        island = connected_components(links, directed=False)[1][self._order]
        _, from_the_end, members = np.unique(island[::-1], return_index=True, return_counts=True)
        self.island_ended = np.bincount(size - 1 - from_the_end, members, size)
        """Z may fall apart into islands. This has the size of each at its last column of L, and zeros elsewhere."""

    def is_definite(self, weights: Floats) -> bool:
        """Factorise the Z of these weights, and return whether all its pivots are positive."""
        self._embedding.write(self._forms.matrix(weights).data, self._blocks.cleared())
        self._blocks.factor.factorise(0.0, 1e-300, 0.0)
        return self._blocks.factor.has_expected_signs

    def keep(self) -> None:
        """Make the last factor the one that the products use."""
        self._lower = self._blocks.lower()

    def times(self, columns: Complexes) -> Complexes:
        """Return L times these columns."""
        result = np.empty_like(columns)
        result[self._order] = _complex(self._lower @ _real(columns))
        return result

    def transposed_times(self, columns: Complexes) -> Complexes:
        """Return L* times these columns."""
        return _complex(self._lower.T @ _real(columns[self._order]))

    def solve(self, columns: Complexes) -> Complexes:
        """Return the inverse of the last Z that was factorised, times these columns."""
        return _complex(np.column_stack([self._blocks.solve(each) for each in _real(columns).T]))


def _real(columns: Complexes) -> Floats:
    return np.stack([columns.real, columns.imag], axis=1).reshape(-1, columns.shape[1])


def _complex(columns: Floats) -> Complexes:
    return np.ascontiguousarray(columns[::2] + 1j * columns[1::2])
