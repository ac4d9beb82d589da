"""Places for buses that have no geodata. pandapower's own layouts need igraph or Graphviz."""

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra

from pp_opfbounds.arrays import Floats, Ints

_PIVOTS = 50
"""The first layout uses the distances from this many buses only, which keeps its time linear in the net's size."""
_MOST_REFINED = 1000
"""A net of more buses keeps its first layout, since refining takes time and memory for every pair of buses."""
_REFINEMENTS = 100
"""The number of iterations, both for the principal axes and for refining."""
_SQUARE = 0.1
"""The side of the squares within which buses are spread out, in branch lengths."""


def complete_places(known: Floats, start: Ints, end: Ints) -> Floats:
    """Return an x and a y for each bus, given the branches' ends. `known` is NaN where a bus has none."""
    count = len(known)
    graph = _joined(coo_matrix((np.ones(len(start)), (start, end)), (count, count)).tocsr())
    located = np.isfinite(known.sum(axis=1))
    if 2 * located.sum() <= count or not np.ptp(known[located], axis=0).any():
        return _layout(graph)
    nearest = dijkstra(graph, False, np.flatnonzero(located), True, True, min_only=True)[2]
    beside = 0.03 * np.ptp(known[located], axis=0).max() * _scatter(count)
    return known[nearest] + np.where(located[:, None], 0.0, beside)


def _joined(graph: csr_matrix) -> csr_matrix:
    """Return the graph with unseen links between its islands, so that they lie side by side."""
    first = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
    return graph + coo_matrix((np.ones(len(first) - 1), (0 * first[1:], first[1:])), graph.shape)


def _scatter(count: int) -> Floats:
    """Return unit vectors, no two alike."""
    golden_angle = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.c_[np.cos(golden_angle), np.sin(golden_angle)]


def _principal_coordinates(matrix: Floats) -> Floats:
    """Return the rows' coordinates along the two principal axes.

    Those come by iteration from a fixed start. A symmetric net has many equal axes, among which an SVD picks by
    rounding.
    """
    gram, axes = matrix.T @ matrix, _scatter(matrix.shape[1])
    gram += 1e-6 * np.trace(gram) * np.eye(len(gram))  # A chain has one axis, and the second must not be noise.
    for _ in range(_REFINEMENTS):
        axes, triangle = np.linalg.qr(gram @ axes)
        axes *= np.sign(np.diag(triangle))
    return matrix @ axes / np.abs(np.diag(triangle)) ** 0.25


def _apart(places: Floats) -> Floats:
    """Set out the buses in each square of a grid like a sunflower's seeds, so that no two can meet."""
    squares, square, counts = np.unique(np.round(places / _SQUARE), axis=0, return_inverse=True, return_counts=True)
    square = square.ravel()
    rank = np.argsort(np.argsort(square, kind="stable")) - (np.cumsum(counts) - counts)[square]
    seeds = 0.45 * np.sqrt(rank / counts[square])[:, None] * _scatter(counts.max())[rank]
    return _SQUARE * (squares[square] + seeds)


def _layout(graph: csr_matrix) -> Floats:
    """Place buses so that distances follow the number of branches between them: pivot MDS, then stress majorisation."""
    count = graph.shape[0]
    if count < 3:
        return np.c_[np.arange(count), np.zeros(count)]
    pivots = np.unique(np.linspace(0, count - 1, _PIVOTS).astype(int))
    squares = dijkstra(graph, False, pivots, unweighted=True).T ** 2
    squares -= squares.mean(axis=0)
    places = _principal_coordinates(squares - squares.mean(axis=1, keepdims=True))
    # Leaves of one bus are equally far from all pivots, and would hide each other.
    places = _apart(places * np.sqrt(squares.max()) / np.ptp(places) + 0.2 * _scatter(count))
    if count > _MOST_REFINED:
        return places
    hops = dijkstra(graph, False, unweighted=True) + np.diag(np.full(count, np.inf))
    weights = hops**-2
    for _ in range(_REFINEMENTS):
        push = 1 / (hops * np.maximum(np.linalg.norm(places[:, None] - places, axis=2), 1e-9))
        pulled = (weights - push) @ places + push.sum(axis=1, keepdims=True) * places
        places = pulled / weights.sum(axis=1, keepdims=True)
    return places
