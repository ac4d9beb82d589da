"""The matrix of a Newton step, over the factor R and the unknowns that are no forms.

With M = K + G'HG as in the plain method, and T the derivative of its unknowns by these, the matrix is T'MT + 2 Z.
A clique of k entries of V makes a front whose rows grow with k, where a semidefinite block would have k^2.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pp_opfbounds.arrays import Complexes, Floats, Ints, expand_ranges, pair_keys
from pp_opfbounds.conic.solvers.builtin.layout import Layout
from pp_opfbounds.conic.solvers.builtin.low_rank.cone import Embedding, ScaledForms
from pp_opfbounds.conic.solvers.builtin.low_rank.settings import EQUATION_REGULARISATION, RANK, RELATIVE_REGULARISATION
from pp_opfbounds.conic.solvers.builtin.problem import Problem
from pp_opfbounds.conic.solvers.builtin.settings import VARIABLE_REGULARISATION
from pp_opfbounds.jit import Lanes, Record, independent, kernel, lane_zeros, on_threads
from pp_opfbounds.ldl import BlockMatrix

_WIDTH = 2 * RANK
"""The real unknowns in a row of R."""


@dataclass(frozen=True, eq=False)
class _OuterProducts(Record):
    """Each adds an entry of M, times a column and a row of slopes, to one block. They are sorted by block."""

    threads: int
    shares: Ints
    """Thread t has the products from `shares[t]` to `shares[t + 1]`, and their blocks to itself."""
    entry: Ints
    down: Ints
    """Where the column starts among the slopes. `across` is the same for the row."""
    across: Ints
    height: Ints
    width: Ints
    start: Ints
    stride: Ints

    @kernel
    def add(self, entries: Floats, slopes: Floats, values: Lanes) -> None:
        on_threads(self.threads, self.add_share, entries, slopes, values)

    @kernel
    def add_share(self, thread: int, entries: Floats, slopes: Floats, values: Lanes) -> None:
        for k in range(self.shares[thread], self.shares[thread + 1]):
            down, across = slopes[self.down[k] :], slopes[self.across[k] :]
            for j in range(self.width[k]):
                column, factor = values[self.start[k] + j * self.stride[k] :], entries[self.entry[k]] * across[j]
                for i in independent(self.height[k]):
                    column[i] += factor * down[i]


class ReducedMatrix:
    """The matrix and its factor. Its unknowns are the real and imaginary parts of R, row by row, then the others."""

    def __init__(
        self, problem: Problem, layout: Layout, forms: ScaledForms, variables: Ints, guess: Complexes, threads: int
    ) -> None:
        """`variables` are the unknowns of the problem that the forms are equal to."""
        unknowns, equations = problem.equations.rows, problem.equations
        self._forms, self._variables, self._equation_entries = forms, variables, equations.coefficient
        self._others = others = np.setdiff1d(np.arange(unknowns), variables)
        self.elements = lane_zeros(int(layout.analysis.fronts.panel[0]), 1)
        """The cones write their parts of G'HG here."""
        rows, columns, self._in_elements = _entries_of_elements(layout)
        keys = pair_keys(np.append(rows, equations.row), np.append(columns, equations.column), unknowns)
        keys, self._entry = np.unique(keys, return_inverse=True)
        rows, columns = np.divmod(keys, unknowns)

        # Each unknown has terms: a form in some rows of R, and any other one in itself, with a slope of one.
        terms = len(forms.entry)
        first, length = np.empty(unknowns, np.intp), np.ones(unknowns, np.intp)
        first[variables], length[variables] = forms.first_term[:-1], np.diff(forms.first_term)
        first[others] = terms + np.arange(len(others))
        group = np.append(forms.entry, forms.size + np.arange(len(others)))
        widths = np.append(np.full(forms.size, _WIDTH), np.ones(len(others), np.intp))
        self._slopes = np.ones(terms * _WIDTH + 1)
        down, entry = expand_ranges(first[rows], length[rows])
        across, which = expand_ranges(first[columns[entry]], length[columns[entry]])
        down, entry = down[which], entry[which]

        links = np.append(group[down], forms.rows), np.append(group[across], forms.columns)
        negative = np.append(np.zeros(forms.size, bool), problem.is_variable[others] == 0)
        self._blocks = blocks = BlockMatrix(*links, widths, negative, threads, self._hosts(problem, guess))
        self._embedding = Embedding(forms, blocks, RANK)

        stored = np.flatnonzero(blocks.is_stored(group[down], group[across]))
        start, stride = blocks.places(group[down[stored]], group[across[stored]])
        order, threads = np.argsort(start, kind="stable"), blocks.analysis.threads
        start, stride, stored = start[order], stride[order], stored[order]
        shares = np.append(np.searchsorted(start, start[np.arange(threads) * len(start) // threads]), len(start))
        down, across = down[stored], across[stored]
        self._products = _OuterProducts(
            threads=threads,
            shares=shares,
            entry=entry[stored],
            down=np.minimum(down, terms) * _WIDTH,
            across=np.minimum(across, terms) * _WIDTH,
            height=widths[group[down]],
            width=widths[group[across]],
            start=start,
            stride=stride,
        )

    def _hosts(self, problem: Problem, guess: Complexes) -> Ints:
        """Return the group with which each is eliminated: an equation goes with the row of R that moves it most.

        Eliminated before that, its pivot would be the regularisation alone, and drown the curvature of V.
        """
        forms, others = self._forms, self._others
        slopes = np.abs(forms.slopes(guess[:, None])).sum(axis=1)
        jacobian = sp.csr_array((slopes, forms.entry, forms.first_term), (forms.count, forms.size))
        pulls = abs(problem.equations.as_array(problem.equations.rows)[others][:, self._variables]) @ jacobian
        hosts, is_hosted = np.arange(forms.size + len(others)), np.diff(pulls.indptr) > 0
        strongest = np.lexsort((-pulls.data, np.repeat(np.arange(len(others)), np.diff(pulls.indptr))))
        hosts[forms.size :][is_hosted] = pulls.indices[strongest[pulls.indptr[:-1][is_hosted]]]
        return hosts

    def factorise(self, factor: Complexes, weighted_sum: sp.csr_array, regularisation: float) -> bool:
        """Factorise the matrix at this R and Z, and return whether that went without replacing a pivot."""
        forms, blocks, slopes = self._forms, self._blocks, self._forms.slopes(factor)
        self._slopes[:-1] = slopes.ravel()
        shape = forms.count, forms.size * _WIDTH
        self._jacobian = sp.bsr_array((slopes[:, None], forms.entry, forms.first_term), shape).tocsr()
        entries = np.bincount(self._entry, np.append(self.elements[self._in_elements, 0], self._equation_entries))
        self._embedding.write(2 * weighted_sum.data, blocks.cleared())
        self._products.add(entries.astype(float, copy=False), self._slopes, blocks.factor.values)
        blocks.factor.factorise(
            regularisation * RELATIVE_REGULARISATION, VARIABLE_REGULARISATION, regularisation * EQUATION_REGULARISATION
        )
        return blocks.factor.has_expected_signs

    def solve(self, on_unknowns: Floats, on_factor: Complexes) -> tuple[Floats, Complexes]:
        """Solve for T' `on_unknowns` + `on_factor`, and return the step of the problem's unknowns and that of R."""
        by_factor = self._jacobian.T @ on_unknowns[self._variables] + on_factor.view(float).ravel()
        of_factor, of_others = np.split(
            self._blocks.solve(np.append(by_factor, on_unknowns[self._others])), [len(by_factor)]
        )
        step = np.empty(len(on_unknowns))
        step[self._variables], step[self._others] = self._jacobian @ of_factor, of_others
        return step, of_factor.view(complex).reshape(-1, RANK)


def _entries_of_elements(layout: Layout) -> tuple[Ints, Ints, Ints]:
    """Return the row and the column of each entry of the layout's elements, and where its lower triangle has it."""
    fronts = layout.analysis.fronts
    start, size, written = fronts.start, np.diff(fronts.start), layout.written_elements
    place, which = expand_ranges(np.zeros_like(written), size[written] ** 2)
    element = written[which]
    i, j = np.divmod(place, size[element])
    stored = fronts.offset[element] + np.minimum(i, j) * size[element] + np.maximum(i, j)
    return fronts.members[start[element] + i], fronts.members[start[element] + j], stored
