"""The part of a solve that depends on the program's pattern alone. It is cached, since searches repeat patterns."""

import hashlib
import threading
from collections import OrderedDict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Floats, Ints, pair_keys
from pp_opfbounds.conic.expr import Cone
from pp_opfbounds.conic.solvers.builtin.cones import CONES
from pp_opfbounds.conic.solvers.builtin.cones.interface import Blocks
from pp_opfbounds.conic.solvers.builtin.settings import LONGEST_ROW, MOST_TERMS_CACHED, TERMS_PER_LAYOUT
from pp_opfbounds.conic.solvers.builtin.vectors import Sparse
from pp_opfbounds.conic.solvers.standard_form import StandardForm
from pp_opfbounds.ldl import Elements, Entries, analyse


class Pattern(NamedTuple):
    """A sparse matrix, without its numbers."""

    row: Ints
    column: Ints
    source: Ints
    """Each term's place among the coefficients."""
    rows: int

    def where(self, chosen: np.ndarray) -> "Pattern":
        return Pattern(self.row[chosen], self.column[chosen], self.source[chosen], self.rows)

    def by_rows(self) -> "Pattern":
        return self.where(np.argsort(pair_keys(self.row, self.column, self.column.max(initial=0) + 1)))

    def transposed(self, columns: int) -> "Pattern":
        return Pattern(self.column, self.row, self.source, columns).by_rows()

    def filled(self, coefficients: Floats) -> Sparse:
        start = np.append(0, np.cumsum(np.bincount(self.row, minlength=self.rows)))
        return Sparse(self.rows, start, self.row, self.column, coefficients[self.source])


class Layout:
    """The form's rows, split into equations `E x + e = 0` and cone rows `G x + h`.

    The *unknowns* are the variables, the slacks of long rows, and the multipliers of the equations, in the order of
    their elimination. The coefficients are those of the form, followed by -1 and 1.
    """

    def __init__(self, form: StandardForm, threads: int) -> None:
        terms, kind, size, self.long_rows = _with_slacks(form)
        is_equation, variables = np.repeat(kind == Cone.ZERO, size), len(form.box) + len(self.long_rows)
        self.equation_rows, self.cone_rows = np.flatnonzero(is_equation), np.flatnonzero(~is_equation)
        self.first_box_row = int(np.searchsorted(self.cone_rows, form.first_box_row))
        unknowns = variables + len(self.equation_rows)
        number = np.where(is_equation, variables + np.cumsum(is_equation), np.cumsum(~is_equation)).astype(np.intp) - 1
        renumbered = terms._replace(row=number[terms.row], rows=len(self.cone_rows))
        equations, rows = renumbered.where(is_equation[terms.row]), renumbered.where(~is_equation[terms.row])
        kind, size = kind[kind != Cone.ZERO], size[kind != Cone.ZERO]
        block_of_row = np.repeat(np.arange(len(size)), size)

        element, elements = _elements(block_of_row[rows.row], rows.column, kind, unknowns)
        entries = Entries(equations.row, equations.column)
        self.analysis = analyse(elements, entries, np.arange(unknowns) >= variables, threads)
        position = self.analysis.position
        self.variables, self.multipliers = position[:variables], position[variables:]
        self.equation_source = equations.source

        both = (
            position[np.append(equations.row, equations.column)],
            position[np.append(equations.column, equations.row)],
        )
        self.equations = Pattern(*both, np.tile(equations.source, 2), unknowns).by_rows()
        """The symmetric matrix of E and its transpose."""
        self.rows = rows._replace(column=position[rows.column]).by_rows()
        self.transposed = self.rows.transposed(unknowns)
        self.boxes_transposed = self.transposed.where(self.transposed.column >= self.first_box_row)
        self.identity = _identity(kind, size)

        width, fronts, own = np.diff(elements.start), self.analysis.fronts, element[block_of_row[self.rows.row]]
        keys = pair_keys(np.repeat(np.arange(len(width)), width), fronts.members[: elements.start[-1]], unknowns)
        self._local_column = np.searchsorted(keys, pair_keys(own, self.rows.column, unknowns)) - elements.start[own]
        self._row, self._size, self._element = np.cumsum(size) - size, size, element
        self._width, self._offset = width[element], fronts.offset[element]
        self.written_elements = np.unique(element[kind != Cone.FORMS])
        """The elements that the cones write. Forms have no Hessian."""
        self._blocks_by_thread = _share_out(kind, size, element, self.analysis.threads)

    def shares(self, rows: Sparse) -> list[dict[Cone, Blocks]]:
        """Return each thread's blocks of G, by kind of cone."""
        local = replace(rows, column=self._local_column)

        def blocks(own: Ints) -> Blocks:
            is_first = np.sign(np.diff(self._element[own], prepend=-1))
            return Blocks(
                len(own), self._row[own], self._size[own], self._width[own], self._offset[own], is_first, local
            )

        return [{kind: blocks(own) for kind, own in share.items()} for share in self._blocks_by_thread]


def _with_slacks(form: StandardForm) -> tuple[Pattern, Ints, Ints, Ints]:
    """Turn each long inequality into an equation with a slack variable.

    Return the terms, each block's kind and size, and the rows that became equations. A linear row is a block by itself.
    """
    matrix, (kind, dimension) = form.matrix, np.array(form.cones, np.intp).reshape(-1, 2).T
    count = np.where((kind <= Cone.NONNEGATIVE) | (kind == Cone.FORMS), dimension, 1)
    kind, size, length = np.repeat(kind, count), np.repeat(dimension // count, count), np.diff(matrix.indptr)
    long_rows = np.flatnonzero((np.repeat(kind, size) == Cone.NONNEGATIVE) & (length > LONGEST_ROW))
    kind[np.searchsorted(np.cumsum(size), long_rows, "right")] = Cone.ZERO
    slacks = np.arange(len(long_rows))
    terms = Pattern(
        np.concatenate([np.repeat(np.arange(len(length)), length), long_rows, len(length) + slacks]),
        np.append(matrix.indices, np.tile(matrix.shape[1] + slacks, 2)),
        np.append(np.arange(matrix.nnz), np.repeat([matrix.nnz, matrix.nnz + 1], len(slacks))),
        len(length) + len(slacks),
    )
    return terms, np.append(kind, 0 * slacks + Cone.NONNEGATIVE), np.append(size, 0 * slacks + 1), long_rows


def _elements(block: Ints, column: Ints, kind: Ints, unknowns: int) -> tuple[Ints, Elements]:
    """Return the number of each block's element of the Newton matrix, and the elements.

    Blocks of one kind on the same variables share an element.
    """
    keys = np.sort(pair_keys(block, column, unknowns))
    block, column = np.divmod(keys[np.diff(keys, prepend=-1) > 0], max(unknowns, 1))
    start = np.searchsorted(block, np.arange(len(kind) + 1))
    # Sums of random 64-bit numbers tell the sets apart, with a chance of error far below that of the hardware.
    marks = np.random.default_rng(0).integers(2**64, size=unknowns + len(Cone), dtype=np.uint64)
    sums = np.diff(np.append(np.uint64(0), np.cumsum(marks[column]))[start]) + marks[unknowns + kind]
    _, first, which = np.unique(sums, return_index=True, return_inverse=True)
    leaders, element = np.unique(first[which], return_inverse=True)
    return element, Elements(np.append(0, np.cumsum(np.diff(start)[leaders])), column[leaders[element[block]] == block])


def _identity(kind: Ints, size: Ints) -> Floats:
    """Return the identity e of the product of the cones."""
    identity, first_row = np.zeros(size.sum()), np.cumsum(size) - size
    for like, cone in CONES.items():
        for rows in np.unique(size[kind == like]).tolist():
            identity[first_row[(kind == like) & (size == rows), None] + cone.identity(rows)] = 1.0
    return identity


def _share_out(kind: Ints, size: Ints, element: Ints, threads: int) -> list[dict[Cone, Ints]]:
    """Return each thread's blocks by kind, element by element. An element stays on one thread.

    Hermitian ones go largest first to the thread with the least work, which grows with the square of their size.
    """
    thread, load = np.zeros(len(kind), np.intp), [0] * threads
    for like in CONES if threads > 1 else ():
        own, first = np.unique(element[kind == like], return_index=True)
        thread[own] = np.arange(len(own)) * threads // max(len(own), 1)
        if like is Cone.HERMITIAN:
            for rows, each in sorted(zip(size[kind == like][first].tolist(), own.tolist(), strict=True), reverse=True):
                thread[each] = load.index(min(load))
                load[thread[each]] += rows**2
    order = np.argsort(element, kind="stable")
    return [{like: order[((kind == like) & (thread[element] == t))[order]] for like in CONES} for t in range(threads)]


_recent: OrderedDict[bytes, Layout] = OrderedDict()
_RECENT_LOCK = threading.Lock()


def layout_of(form: StandardForm, threads: int) -> Layout:
    """Return the layout of the form's pattern, from the cache if it was used recently."""
    matrix, digest = form.matrix, hashlib.sha256()
    for part in (np.array([matrix.shape, (form.first_box_row, threads), *form.cones]), matrix.indptr, matrix.indices):
        digest.update(part.tobytes())
    with _RECENT_LOCK:
        layout = _recent.pop(digest.digest(), None)
    layout = layout or Layout(form, threads)
    with _RECENT_LOCK:
        _recent[digest.digest()] = layout
        while sum(len(each.rows.row) + TERMS_PER_LAYOUT for each in _recent.values()) > MOST_TERMS_CACHED:
            _recent.popitem(last=False)
    return layout
