"""A symmetric matrix of dense blocks, in one lane, with its factor."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pp_opfbounds.arrays import Bools, Ints, pair_keys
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
        self.first: Ints = self.analysis.position[np.argsort(order)][np.cumsum(widths) - widths]
        """Each group's place in the factor."""

    @cached_property
    def factor(self) -> Factor:
        return Factor.of(self.analysis, np.empty(0), 1)

    def is_stored(self, rows: Ints, columns: Ints) -> Bools:
        """Return which blocks have room. The others are their mirror images."""
        return self.first[rows] >= self.first[columns]

    def places(self, rows: Ints, columns: Ints) -> tuple[Ints, Ints]:
        """Return where these stored blocks start among the factor's values, and the stride from column to column."""
        fronts, count = self.analysis.fronts, len(self.analysis.position)
        blocks, block = np.unique(pair_keys(rows, columns, len(self._node)), return_inverse=True)
        row, column = (self.first[each] for each in np.divmod(blocks, len(self._node)))
        start, pivots = fronts.start[fronts.old_count :], np.diff(fronts.first_pivot)
        members = pair_keys(np.repeat(np.arange(len(pivots)), np.diff(start)), fronts.members[start[0] :], count)
        front = np.searchsorted(fronts.first_pivot, column, "right") - 1
        below = np.searchsorted(members, pair_keys(front, row, count)) + start[0] - start[front]
        first, height = fronts.first_pivot[front], (pivots + np.diff(start))[front]
        i = np.minimum(row - first, pivots[front]) + below
        return (fronts.panel[front] + (column - first) * height + i)[block], height[block]
