"""Graphs of buses."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pp_opfbounds.arrays import Ints


def islands(count: int, from_bus: Ints, to_bus: Ints) -> Ints:
    """Return the number of each bus's island. Islands are numbered in the order of their first buses."""
    graph = coo_array((np.ones(len(from_bus)), (from_bus, to_bus)), shape=(count, count))
    return connected_components(graph, directed=False)[1]
