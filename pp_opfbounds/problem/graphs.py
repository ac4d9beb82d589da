"""Graphs of buses."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, depth_first_order, minimum_spanning_tree

from pp_opfbounds.arrays import Bools, Ints, pair_keys


def islands(count: int, from_bus: Ints, to_bus: Ints) -> Ints:
    """Return the number of each bus's island. Islands are numbered in the order of their first buses."""
    graph = coo_array((np.ones(len(from_bus)), (from_bus, to_bus)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def spanning_forest(count: int, tail: Ints, head: Ints) -> Ints:
    """Return the edges that close no loop, if they are taken in their order."""
    low, high = np.sort([tail, head], axis=0).astype(np.intc)
    first = np.unique(pair_keys(low, high, count), return_index=True)[1]
    graph = coo_array((first + 1.0, (low[first], high[first])), shape=(count, count))
    return minimum_spanning_tree(graph).data.astype(np.intp) - 1


def bridges(count: int, tail: Ints, head: Ints) -> Bools:
    """Return which edges lie on no loop.

    With a spanning forest's edges leading away from its roots, a subtree is a range of numbers. The edge above it is a
    bridge if no edge outside the forest leaves that range.
    """
    forest, roots = spanning_forest(count, tail, head), np.unique(islands(count, tail, head), return_index=True)[1]
    ends = np.r_[tail[forest], roots].astype(np.intc), np.r_[head[forest], 0 * roots + count].astype(np.intc)
    graph = coo_array((np.ones(len(ends[0])), ends), shape=(count + 1, count + 1))
    order, parent = depth_first_order(graph, count, directed=False)
    number, others = np.argsort(order), np.delete([tail, head], forest, axis=1)
    lowest, highest, last = number.copy(), number.copy(), number.copy()
    np.minimum.at(lowest, others, number[others[::-1]])
    np.maximum.at(highest, others, number[others[::-1]])
    for node, above in zip(order[:0:-1].tolist(), parent[order[:0:-1]].tolist(), strict=True):
        lowest[above], highest[above] = min(lowest[above], lowest[node]), max(highest[above], highest[node])
        last[above] = max(last[above], last[node])
    below = np.where(parent[head] == tail, head, tail)
    return np.isin(np.arange(len(tail)), forest) & ((lowest >= number) & (highest <= last))[below]
