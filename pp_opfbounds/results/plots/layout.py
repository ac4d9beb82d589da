"""Places for buses that have no geodata. pandapower's own layouts need igraph or Graphviz."""

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra

from pp_opfbounds.arrays import Floats, Ints

_PIVOTS = 50
_MOST_REFINED = 1000
"""Refining takes time and memory for every pair of buses."""
_REFINEMENTS = 100


def complete_places(known: Floats, start: Ints, end: Ints) -> Floats:
    """An x and y for each bus, given the branches' ends. `known` is NaN where a bus has none."""
    count = len(known)
    graph = _joined(coo_matrix((np.ones(len(start)), (start, end)), (count, count)).tocsr())
    located = np.isfinite(known.sum(axis=1))
    if 2 * located.sum() <= count or not np.ptp(known[located], axis=0).any():
        return _layout(graph)
    nearest = dijkstra(graph, False, np.flatnonzero(located), True, True, min_only=True)[2]
    beside = 0.03 * np.ptp(known[located], axis=0).max() * _scatter(count)
    return known[nearest] + np.where(located[:, None], 0.0, beside)


def _joined(graph: csr_matrix) -> csr_matrix:
    """With unseen links between the islands, so that they lie side by side."""
    first = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
    return graph + coo_matrix((np.ones(len(first) - 1), (0 * first[1:], first[1:])), graph.shape)


def _scatter(count: int) -> Floats:
    """Unit vectors, no two alike."""
    golden_angle = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.c_[np.cos(golden_angle), np.sin(golden_angle)]


def _layout(graph: csr_matrix) -> Floats:
    """Distances follow the number of branches between buses: pivot MDS, then stress majorisation."""
    count = graph.shape[0]
    if count < 3:
        return np.c_[np.arange(count), np.zeros(count)]
    pivots = np.unique(np.linspace(0, count - 1, _PIVOTS).astype(int))
    squares = dijkstra(graph, False, pivots, unweighted=True).T ** 2
    squares -= squares.mean(axis=0)
    vectors, sizes, _ = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)
    places = vectors[:, :2] * np.sqrt(sizes[:2])
    # Leaves of one bus are equally far from all pivots, and would hide each other.
    places = places * np.sqrt(squares.max()) / np.ptp(places) + 0.2 * _scatter(count)
    if count > _MOST_REFINED:
        return places
    hops = dijkstra(graph, False, unweighted=True) + np.diag(np.full(count, np.inf))
    weights = hops**-2
    for _ in range(_REFINEMENTS):
        push = 1 / (hops * np.maximum(np.linalg.norm(places[:, None] - places, axis=2), 1e-9))
        pulled = (weights - push) @ places + push.sum(axis=1, keepdims=True) * places
        places = pulled / weights.sum(axis=1, keepdims=True)
    return places
