"""The matrix of a Newton step, over the factor R and the unknowns that are no forms.

With M = K + G'HG as in the plain method, and T the derivative of its unknowns by these, the matrix is T'MT + 2 Z.
A clique of k entries of V makes a front whose rows grow with k, where a semidefinite block would have k^2.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pp_opfbounds.arrays import Complexes, Ints, expand_ranges, pair_keys
from pp_opfbounds.conic.solvers.builtin.layout import Layout, Pattern
from pp_opfbounds.conic.solvers.builtin.low_rank.cone import Embedding, ScaledForms, WeightedSum
from pp_opfbounds.conic.solvers.builtin.low_rank.settings import EQUATION_REGULARISATION, RANK, RELATIVE_REGULARISATION
from pp_opfbounds.conic.solvers.builtin.problem import Problem
from pp_opfbounds.conic.solvers.builtin.settings import VARIABLE_REGULARISATION
from pp_opfbounds.conic.solvers.builtin.vectors import Sparse, dot
from pp_opfbounds.jit import ComplexLanes, Lanes, Real, Record, independent, kernel, lane_zeros, on_threads
from pp_opfbounds.ldl import BlockMatrix, Factor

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

    @classmethod
    def of(
        cls, blocks: BlockMatrix, widths: Ints, group: Ints, terms: int, entry: Ints, down: Ints, across: Ints
    ) -> "_OuterProducts":
        """`down` and `across` number the forms' terms and then the other unknowns, each of which is in a `group`."""
        stored = np.flatnonzero(blocks.is_stored(group[down], group[across]))
        start, stride = blocks.places(group[down[stored]], group[across[stored]])
        order, threads = np.argsort(start, kind="stable"), blocks.analysis.threads
        start, stride, stored = start[order], stride[order], stored[order]
        shares = np.append(np.searchsorted(start, start[np.arange(threads) * len(start) // threads]), len(start))
        down, across = down[stored], across[stored]
        in_slopes, sizes = np.minimum([down, across], terms) * _WIDTH, widths[group[[down, across]]]
        return cls(threads, shares, entry[stored], in_slopes[0], in_slopes[1], sizes[0], sizes[1], start, stride)

    @kernel
    def add(self, entries: Lanes, slopes: Lanes, values: Lanes) -> None:
        on_threads(self.threads, self.add_share, entries, slopes, values)

    @kernel
    def add_share(self, thread: int, entries: Lanes, slopes: Lanes, values: Lanes) -> None:
        for k in range(self.shares[thread], self.shares[thread + 1]):
            down, across = slopes[self.down[k] :], slopes[self.across[k] :]
            for j in range(self.width[k]):
                column, factor = values[self.start[k] + j * self.stride[k] :], entries[self.entry[k]] * across[j]
                for i in independent(self.height[k]):
                    column[i] += factor * down[i]


@dataclass(frozen=True, eq=False)
class ReducedMatrix(Record):
    """The matrix and its factor. Its unknowns are the real and imaginary parts of R, and the others of the problem."""

    forms: ScaledForms
    variables: Ints
    """The unknowns of the problem that the forms are equal to."""
    other_count: int
    others: Ints
    place: Ints
    """Where the factor has each row of R, and after those each of the others."""
    elements: Lanes
    """The cones write their parts of G'HG here."""
    to_entries: Sparse
    """This adds the elements up to the entries of M, but for those of K."""
    equation_entries: Lanes
    entries: Lanes
    slopes: Lanes
    complex_slopes: ComplexLanes
    """The same memory, as the forms write it."""
    embedding: Embedding
    products: _OuterProducts
    factor: Factor
    solution: Lanes

    @classmethod
    def of(
        cls,
        problem: Problem,
        layout: Layout,
        forms: ScaledForms,
        weighted_sum: WeightedSum,
        variables: Ints,
        guess: Complexes,
        threads: int,
    ) -> "ReducedMatrix":
        unknowns, equations = problem.equations.rows, problem.equations
        others = np.delete(np.arange(unknowns, dtype=np.intp), variables)
        rows, columns, in_elements = _entries_of_elements(layout)
        keys = pair_keys(np.append(rows, equations.row), np.append(columns, equations.column), unknowns)
        keys, which = np.unique(keys, return_inverse=True)
        of_elements, of_equations = np.split(which, [len(rows)])
        adding = Pattern(of_elements, in_elements, 0 * in_elements, len(keys)).by_rows().filled(np.ones(1))
        rows, columns = np.divmod(keys, unknowns)

        # Each unknown has terms: a form in some rows of R, and any other one in itself, with a slope of one.
        terms = len(forms.entry)
        first, length = np.empty(unknowns, np.intp), np.ones(unknowns, np.intp)
        first[variables], length[variables] = forms.first_term[:-1], np.diff(forms.first_term)
        first[others] = terms + np.arange(len(others))
        group = np.append(forms.entry, forms.size + np.arange(len(others)))
        widths = np.append(np.full(forms.size, _WIDTH), np.ones(len(others), np.intp))
        down, entry = expand_ranges(first[rows], length[rows])
        across, which = expand_ranges(first[columns[entry]], length[columns[entry]])
        down, entry = down[which], entry[which]

        links = np.append(group[down], weighted_sum.rows), np.append(group[across], weighted_sum.columns)
        negative = np.append(np.zeros(forms.size, bool), problem.is_variable[others] == 0)
        blocks = BlockMatrix(*links, widths, negative, threads, _hosts(problem, forms, variables, others, guess))
        slopes = np.ones((terms * _WIDTH + 1, 1))
        return cls(
            forms=forms,
            variables=variables,
            other_count=len(others),
            others=others,
            place=blocks.first,
            elements=lane_zeros(int(layout.analysis.fronts.panel[0]), 1),
            to_entries=adding,
            equation_entries=np.bincount(of_equations, equations.coefficient, len(keys)).astype(float)[:, None],
            entries=lane_zeros(len(keys), 1),
            slopes=slopes,
            complex_slopes=slopes[:-1, 0].view(complex)[:, None],
            embedding=Embedding.of(weighted_sum, blocks, RANK),
            products=_OuterProducts.of(blocks, widths, group, terms, entry, down, across),
            factor=blocks.factor,
            solution=lane_zeros(widths.sum(), 1),
        )

    @kernel
    def factorise(self, factor: ComplexLanes, weights: Lanes, regularisation: Real) -> int:
        """Factorise the matrix at this R and Z, and return 1 if that went without replacing a pivot."""
        self.forms.slopes(factor, self.complex_slopes)
        self.to_entries.multiply(self.elements, 1.0, self.equation_entries, 1.0, self.entries)
        self.embedding.write(weights, 2.0, self.factor)
        self.products.add(self.entries, self.slopes, self.factor.values)
        self.factor.factorise(
            regularisation * RELATIVE_REGULARISATION, VARIABLE_REGULARISATION, regularisation * EQUATION_REGULARISATION
        )
        return self.factor.has_expected_signs()

    @kernel
    def solve(self, on_unknowns: Lanes, factor: ComplexLanes, step: Lanes) -> None:
        """Solve for T' `on_unknowns` + 2 `factor`. The step of R overwrites that, and `step` gets the unknowns'."""
        forms, x, other_place = self.forms, self.solution, self.place[self.forms.size :]
        for i in range(forms.size):
            for j in range(RANK):
                pull, own = 2 * factor[RANK * i + j], x[self.place[i] + 2 * j :]
                own[0], own[1] = pull.real, pull.imag
        for term in range(forms.first_term[forms.count]):
            row, weight = x[self.place[forms.entry[term]] :], on_unknowns[self.variables[forms.form[term]]]
            for j in independent(_WIDTH):
                row[j] += weight * self.slopes[_WIDTH * term + j]
        for k in range(self.other_count):
            x[other_place[k]] = on_unknowns[self.others[k]]
        self.factor.solve(x)
        for i in range(forms.size):
            for j in range(RANK):
                factor[RANK * i + j] = complex(x[self.place[i] + 2 * j], x[self.place[i] + 2 * j + 1])
        for form in range(forms.count):
            change = 0.0
            for term in range(forms.first_term[form], forms.first_term[form + 1]):
                change = change + dot(_WIDTH, self.slopes[_WIDTH * term :], x[self.place[forms.entry[term]] :])
            step[self.variables[form]] = change
        for k in range(self.other_count):
            step[self.others[k]] = x[other_place[k]]


def _hosts(problem: Problem, forms: ScaledForms, variables: Ints, others: Ints, guess: Complexes) -> Ints:
    """Return the group with which each is eliminated: an equation goes with the row of R that moves it most.

    Eliminated before that, its pivot would be the regularisation alone, and drown the curvature of V.
    """
    slopes = np.empty((RANK * len(forms.entry), 1), complex)
    forms.slopes(np.repeat(guess, RANK)[:, None], slopes)
    sizes = np.abs(slopes[::RANK, 0].real) + np.abs(slopes[::RANK, 0].imag)
    jacobian = sp.csr_array((sizes, forms.entry, forms.first_term), (forms.count, forms.size))
    pulls = abs(problem.equations.as_array(problem.equations.rows)[others][:, variables]) @ jacobian
    hosts, is_hosted = np.arange(forms.size + len(others)), np.diff(pulls.indptr) > 0
    strongest = np.lexsort((-pulls.data, np.repeat(np.arange(len(others)), np.diff(pulls.indptr))))
    hosts[forms.size :][is_hosted] = pulls.indices[strongest[pulls.indptr[:-1][is_hosted]]]
    return hosts


def _entries_of_elements(layout: Layout) -> tuple[Ints, Ints, Ints]:
    """Return the row and the column of each entry of the layout's elements, and where its lower triangle has it."""
    fronts = layout.analysis.fronts
    start, size, written = fronts.start, np.diff(fronts.start), layout.written_elements
    place, which = expand_ranges(np.zeros_like(written), size[written] ** 2)
    element = written[which]
    i, j = np.divmod(place, size[element])
    stored = fronts.offset[element] + np.minimum(i, j) * size[element] + np.maximum(i, j)
    return fronts.members[start[element] + i], fronts.members[start[element] + j], stored
