"""A basis of short cycles."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

Cycle: TypeAlias = tuple[list[int], list[int]]
"""A cycle is its nodes in order, and the edge that leaves each."""
Neighbours: TypeAlias = Mapping[int, Mapping[int, int]]

_LONGEST_SEARCH = 12
"""Cycles up to this length are chosen shortest first. The few longer ones are just short."""


def short_cycles(edges: Iterable[tuple[int, int, int]]) -> list[Cycle]:
    """Return a basis of short cycles of the simple graph with these (edge, node, node).

    The shortest cycle through each edge is a candidate. Those do not always span the cycle space, so a
    second set that does follows them. Independence is settled over GF(2), with integers as bit sets.
    """
    neighbours: dict[int, dict[int, int]] = {}
    for edge, a, b in edges:
        neighbours.setdefault(a, {})[b] = neighbours.setdefault(b, {})[a] = edge
    _prune_trees(neighbours)
    spanning = _closing_cycles(neighbours)
    through_edges = (_path(neighbours, a, b, _LONGEST_SEARCH) for a in neighbours for b in neighbours[a] if a < b)

    basis: list[Cycle] = []
    reduced: dict[int, int] = {}
    for nodes in sorted([*filter(None, through_edges), *spanning], key=len):
        if len(basis) == len(spanning):
            break
        along = [neighbours[a][b] for a, b in zip(nodes, [*nodes[1:], nodes[0]], strict=True)]
        bits = sum(1 << edge for edge in along)
        while bits.bit_length() in reduced:
            bits ^= reduced[bits.bit_length()]
        if bits:
            reduced[bits.bit_length()] = bits
            basis.append((nodes, along))
    return basis


def _prune_trees(neighbours: dict[int, dict[int, int]]) -> None:
    """Remove leaves until none is left, since they lie on no cycle."""
    leaves = [node for node, around in neighbours.items() if len(around) == 1]
    while leaves:
        leaf = leaves.pop()
        for other in neighbours.pop(leaf):
            del neighbours[other][leaf]
            if len(neighbours[other]) == 1:
                leaves.append(other)


def _closing_cycles(neighbours: Neighbours) -> list[list[int]]:
    """Return a cycle basis. The graph grows breadth first, and each edge that closes a cycle gives its shortest."""
    grown: dict[int, dict[int, int]] = {}
    cycles = []
    for root in neighbours:
        queue = [] if root in grown else [root]
        grown.setdefault(root, {})
        for node in queue:
            for other, edge in neighbours[node].items():
                if other not in grown:
                    grown[other] = {}
                    queue.append(other)
                elif other not in grown[node]:
                    cycles.append(_path(grown, node, other, len(grown)))
                grown[node][other] = grown[other][node] = edge
    return cycles


def _path(neighbours: Neighbours, start: int, goal: int, longest: int) -> list[int]:
    """Return a shortest path that avoids the direct edge, or none if all are too long. It grows from both ends."""
    parents: Sequence[dict[int, int]] = ({start: start}, {goal: goal})
    fronts = [[start], [goal]]
    for _ in range(longest - 1):
        side = int(len(fronts[1]) < len(fronts[0]))
        own, opposite = parents[side], parents[1 - side]
        front, fronts[side] = fronts[side], []
        for node in front:
            for other in neighbours[node]:
                if other in own or (node == (start, goal)[side] and other == (goal, start)[side]):
                    continue
                own[other] = node
                if other in opposite:
                    return _ancestors(parents[0], other)[::-1] + _ancestors(parents[1], other)[1:]
                fronts[side].append(other)
    return []


def _ancestors(parent: Mapping[int, int], node: int) -> list[int]:
    line = [node]
    while parent[line[-1]] != line[-1]:
        line.append(parent[line[-1]])
    return line
