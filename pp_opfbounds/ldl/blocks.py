"""A symmetric matrix of dense blocks, in one lane, with its factor."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pp_opfbounds.arrays import Bools, Floats, Ints, expand_ranges, pair_keys
from pp_opfbounds.ldl.analysis import Elements, Entries, analyse
from pp_opfbounds.ldl.factor import Factor


class BlockMatrix:
    """The unknowns come in groups, and a block links two groups. A group's unknowns stay together in the factor."""

    def __init__(
        self, rows: Ints, columns: Ints, widths: Ints, negative: Bools, threads: int, host: Ints | None = None
    ) -> None:
        """Analyse the pattern of these blocks and their mirror images. `negative` marks groups, as in `analyse`.

        Groups with the same `host` are eliminated together, the positive ones first.
        """
        groups = np.arange(len(widths))
        self._node = groups if host is None else np.unique(host, return_inverse=True)[1]
        a, b = self._node[np.append(rows, groups)], self._node[np.append(columns, groups)]
        links = sp.coo_array((np.ones(len(a), bool), (np.minimum(a, b), np.maximum(a, b)))).tocsr().tocoo()
        ends = np.column_stack([links.row, links.col]).astype(np.intp)
        is_member = np.column_stack([np.ones(len(ends), bool), ends[:, 0] != ends[:, 1]])
        elements = Elements(np.append(0, np.cumsum(is_member.sum(axis=1))), ends[is_member])
        group, nothing = np.repeat(groups, widths), np.empty(0, np.intp)
        order = np.argsort(self._node[group], kind="stable")
        node_widths = np.bincount(self._node[group])
        self.analysis = analyse(elements, Entries(nothing, nothing), negative[group[order]], threads, node_widths)
        self.position: Ints = self.analysis.position[np.argsort(order)]
        """Each unknown's place in the factor."""
        self._first = self.position[np.cumsum(widths) - widths]

    @cached_property
    def factor(self) -> Factor:
        return Factor.of(self.analysis, np.empty(0), 1)

    def cleared(self) -> Floats:
        """Return room for the entries of all blocks, as zeros. A factorisation overwrites it."""
        values = self.factor.values[: self.analysis.fronts.panel[-1], 0]
        values[:] = 0.0
        return values

    def is_stored(self, rows: Ints, columns: Ints) -> Bools:
        """Return which blocks have room. The others are their mirror images."""
        return self._first[rows] >= self._first[columns]

    def places(self, rows: Ints, columns: Ints) -> tuple[Ints, Ints]:
        """Return where these stored blocks start in what `cleared` returns, and the stride from column to column."""
        fronts, count = self.analysis.fronts, len(self.position)
        blocks, block = np.unique(pair_keys(rows, columns, len(self._node)), return_inverse=True)
        row, column = (self._first[each] for each in np.divmod(blocks, len(self._node)))
        start, pivots = fronts.start[fronts.old_count :], np.diff(fronts.first_pivot)
        members = pair_keys(np.repeat(np.arange(len(pivots)), np.diff(start)), fronts.members[start[0] :], count)
        front = np.searchsorted(fronts.first_pivot, column, "right") - 1
        below = np.searchsorted(members, pair_keys(front, row, count)) + start[0] - start[front]
        first, height = fronts.first_pivot[front], (pivots + np.diff(start))[front]
        i = np.minimum(row - first, pivots[front]) + below
        return (fronts.panel[front] + (column - first) * height + i)[block], height[block]

    def solve(self, right: Floats) -> Floats:
        """Return the solution for a right-hand side, both in the order of the unknowns."""
        x = np.empty((len(right), 1))
        x[self.position, 0] = right
        self.factor.solve(x)
        return x[self.position, 0]

    def lower(self) -> sp.csc_array:
        """Return the factor L, in its own order of the unknowns."""
        places, rows, starts = self._lower_pattern
        entries = self.factor.values[places, 0]
        entries[starts[:-1]] = 1 / entries[starts[:-1]]
        return sp.csc_array((entries, rows, starts), (len(self.position),) * 2)

    @cached_property
    def _lower_pattern(self) -> tuple[Ints, Ints, Ints]:
        """The place of each entry of L among the factor's values, its row, and where each column starts."""
        fronts = self.analysis.fronts
        pivots, start = np.diff(fronts.first_pivot), fronts.start[fronts.old_count :]
        height = pivots + np.diff(start)
        j, front = expand_ranges(np.zeros_like(pivots), pivots)
        i, column = expand_ranges(j, height[front] - j)
        front, members = front[column], np.append(fronts.members, 0)
        below = i - pivots[front]
        rows = np.where(below < 0, fronts.first_pivot[front] + i, members[start[front] + np.maximum(below, 0)])
        starts = np.searchsorted(column, np.arange(len(j) + 1))
        return fronts.panel[front] + j[column] * height[front] + i, rows, starts
