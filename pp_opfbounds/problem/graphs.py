"""Graphs of buses."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from pp_opfbounds.arrays import Ints, pair_keys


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
