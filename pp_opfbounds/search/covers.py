"""The strongest semidefinite part that a given effort buys."""

import math

import numpy as np

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.problem.cliques import chordal_cover
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.sdp import Semidefinite

_CAPPED = ((3, 0), (4, 2), (6, 3), (8, 3), (10, 3), (12, 4), (16, 4))
"""Largest clique, and the most neighbours of a bus with a star, for networks whose chordal extension is too dear."""
_LARGEST_CLIQUE = 32
"""Beyond it, a solver's dense block for one clique takes gigabytes."""
_BISECTIONS = 6


def cover_within(network: Network, effort: float, looseness: Floats) -> Semidefinite:
    """Triangles at the least, whatever the effort. `looseness` is per bus."""
    pairs = network.pairs[network.proper]
    degree = np.bincount(np.concatenate([pairs.from_bus, pairs.to_bus]), minlength=network.bus_count)

    def part(stars: Ints, largest: float = _LARGEST_CLIQUE) -> Semidefinite:
        return Semidefinite(chordal_cover(network, largest, stars.tolist()), stars)

    best = None
    for largest, most_neighbours in _CAPPED:
        if (candidate := part(np.flatnonzero(degree <= most_neighbours), largest)).cover.effort > effort:
            break
        best = candidate
        if candidate.cover.chordal:
            break
    if best is None:
        return candidate
    if (
        not best.cover.chordal
        and (best := _better(part(np.empty(0, np.intp)), best, effort)).cover.chordal is False
    ):
        return best

    # Stars are cheap where a bus has few neighbours, and pay where the relaxation is loose.
    order = np.argsort(degree / (1 + 2 * np.sqrt(looseness / (looseness.max() or math.inf))), kind="stable")
    fits, too_many = 0, len(order) + 1
    for count in [len(order), *[0] * _BISECTIONS]:
        count = count or (fits + too_many) // 2
        if count == fits:
            break
        candidate = part(np.sort(order[:count]))
        if candidate.cover.effort > effort:
            too_many = count
        else:
            fits, best = count, candidate if count >= len(best.stars) else best
    return best


def _better(chordal: Semidefinite, capped: Semidefinite, effort: float) -> Semidefinite:
    return chordal if chordal.cover.effort <= effort else capped
