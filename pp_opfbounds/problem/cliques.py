"""Groups of buses whose voltage products form semidefinite blocks, and the chords that complete them."""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Complexes, Ints
from pp_opfbounds.ldl.ordering import eliminate
from pp_opfbounds.problem.cycles import short_cycles
from pp_opfbounds.problem.network import Network, Pairs

_LEAST_ADMITTANCE = 1e-3
"""A pair counts as tied at least this strongly, so that one without a branch has a finite impedance."""


@dataclass(frozen=True, eq=False)
class Cliques:
    """These are the cliques of one size, with a row of `nodes` for each."""

    nodes: Ints
    basis: Complexes
    """Shape (cliques, size, size): rows give one voltage, then the drops along the strongest spanning tree."""


@dataclass(frozen=True, eq=False)
class Cover:
    """A cover is cliques in a graph whose nodes stand for buses, and whose links are the pairs and then chords.

    A chord joins the far ends of two earlier links, from which it takes its frame and its limits.
    """

    bus: Ints
    """The bus of each node. Several nodes share a bus where cycles are to keep their chords to themselves."""
    tail: Ints
    head: Ints
    link: Ints
    """For each (tail, head), its number among the network's pairs followed by the chords."""
    chords: Pairs
    via: Ints
    """Shape (chords, 2): the links that a chord spans, from its from bus on."""
    via_sign: Ints
    """It is -1 where a chord passes such a link backwards, and else 1."""
    depth: Ints
    """The depth of each chord. A chord spans only links of lesser depth."""
    cliques: list[Cliques]
    chordal: bool
    """Whether the blocks are as strong as the whole matrix."""

    @property
    def largest(self) -> int:
        return max((group.nodes.shape[1] for group in self.cliques), default=0)

    @property
    def orders(self) -> Ints:
        """The size of each clique."""
        return np.array([len(nodes) for group in self.cliques for nodes in group.nodes], np.intp)


class _Link(NamedTuple):
    """A pair or a chord, as it is seen from one of its ends."""

    number: int
    sign: int
    tap: float
    shift: float
    impedance: float
    depth: int


class CoverBuilder:
    """It builds a `Cover` from nodes and pairs, and adds the chords that its cliques need."""

    def __init__(self, network: Network) -> None:
        self._pairs = network.pairs
        self._bus: list[int] = []
        self._links: list[dict[int, _Link]] = []
        self._chords: list[tuple[int, int, _Link, _Link, _Link]] = []
        self._cliques: list[Sequence[int]] = []

    def add_nodes(self, buses: Sequence[int]) -> range:
        self._bus += buses
        self._links += [{} for _ in buses]
        return range(len(self._bus) - len(buses), len(self._bus))

    def add_pair(self, pair: int, a: int, b: int) -> None:
        pairs = self._pairs
        if self._bus[a] != pairs.from_bus[pair]:
            a, b = b, a
        self._connect(
            a,
            b,
            _Link(pair, 1, pairs.tap[pair], pairs.shift[pair], 1 / max(pairs.admittance[pair], _LEAST_ADMITTANCE), 0),
        )

    def _connect(self, a: int, b: int, link: _Link) -> None:
        self._links[a][b] = link
        self._links[b][a] = link._replace(sign=-1, tap=1 / link.tap, shift=-link.shift)

    def join(self, a: int, middle: int, b: int) -> None:
        """Link a and b, if they are not yet, by a chord past their common neighbour."""
        if b in self._links[a]:
            return
        first, second = self._links[a][middle], self._links[middle][b]
        chord = _Link(
            len(self._pairs) + len(self._chords),
            1,
            first.tap * second.tap,
            first.shift + second.shift,
            first.impedance + second.impedance,
            max(first.depth, second.depth) + 1,
        )
        self._chords.append((self._bus[a], self._bus[b], chord, first, second))
        self._connect(a, b, chord)

    def add_star(self, centre: int, around: Iterable[int]) -> None:
        """Make a clique of a node and some of its neighbours."""
        around = list(around)
        for a, b in itertools.combinations(around, 2):
            self.join(a, centre, b)
        self._cliques.append([centre, *around])

    def triangulate(self, cycle: Sequence[int]) -> None:
        """Cover a cycle with triangles, by cutting off the corner with the shortest chord again and again."""
        ring = list(cycle)
        while len(ring) >= 3:
            corners = [(ring[k - 1], ring[k], ring[(k + 1) % len(ring)]) for k in range(len(ring))]
            a, corner, b = min(corners, key=self._corner_length)
            self.add_star(corner, (a, b))
            ring.remove(corner)

    def _corner_length(self, corner: tuple[int, int, int]) -> float:
        a, middle, b = corner
        return 0.0 if b in self._links[a] else self._links[middle][a].impedance + self._links[middle][b].impedance

    def eliminate(self, largest: float) -> dict[int, set[int]]:
        """Take out nodes by least fill while their cliques stay within `largest`. Return the graph that is left."""
        graph = {node: set(links) for node, links in enumerate(self._links)}

        def priority(node: int) -> tuple[float, int]:
            around = graph[node]
            if len(around) >= largest:
                return math.inf, 0
            return sum(len(around - graph[other]) - 1 for other in around), len(around)

        current = {node: priority(node) for node in graph}
        heap = [(key, node) for node, key in current.items()]
        heapq.heapify(heap)
        while heap and heap[0][0][0] < math.inf:
            key, node = heapq.heappop(heap)
            if node not in graph or key != current[node]:
                continue
            around = graph.pop(node)
            self.add_star(node, sorted(around))
            for other in around:
                graph[other] |= around
                graph[other] -= {node, other}
            for other in around:
                current[other] = priority(other)
                heapq.heappush(heap, (current[other], other))
        return graph

    def cover(self, chordal: bool = False) -> Cover:
        forward = [
            (a, b, link.number) for a, links in enumerate(self._links) for b, link in links.items() if link.sign > 0
        ]
        tail, head, link = np.array(forward, np.intp).reshape(-1, 3).T
        from_bus, to_bus = np.array([chord[:2] for chord in self._chords], np.intp).reshape(-1, 2).T
        links = np.array([chord[2:] for chord in self._chords], float).reshape(-1, 3, len(_Link._fields))
        number, sign, tap, shift, impedance, depth = np.moveaxis(links, 2, 0)
        chords = Pairs(from_bus, to_bus, tap[:, 0], shift[:, 0], 1 / impedance[:, 0])

        by_size = defaultdict(list)
        for clique in _maximal(self._cliques):
            by_size[len(clique)].append(clique)
        cliques = [
            Cliques(np.array(same), np.array([self._basis(c) for c in same])) for _, same in sorted(by_size.items())
        ]
        via, via_sign = number[:, 1:].astype(np.intp), sign[:, 1:].astype(np.intp)
        return Cover(
            np.array(self._bus, np.intp),
            tail,
            head,
            link,
            chords,
            via,
            via_sign,
            depth[:, 0].astype(np.intp),
            cliques,
            chordal,
        )

    def _basis(self, clique: Sequence[int]) -> Complexes:
        """Return a clique's `Cliques.basis`. Its spanning tree comes from Prim's algorithm on the impedances."""
        basis = np.zeros((len(clique), len(clique)), complex)
        basis[0, 0] = 1.0
        nearest = {k: (self._links[clique[0]][clique[k]].impedance, 0) for k in range(1, len(clique))}
        while nearest:
            k = min(nearest, key=nearest.__getitem__)
            impedance, parent = nearest.pop(k)
            link, gain = self._links[clique[parent]][clique[k]], math.sqrt(max(1 / impedance, 1.0))
            basis[k, parent], basis[k, k] = gain, -gain * link.tap * np.exp(1j * link.shift)
            for other in nearest:
                nearest[other] = min(nearest[other], (self._links[clique[k]][clique[other]].impedance, k))
        return basis


def _maximal(cliques: list[Sequence[int]]) -> list[Sequence[int]]:
    """Return the cliques but those inside another, and single links, which have their second-order cone."""
    kept = []
    containing: dict[int, list[set[int]]] = defaultdict(list)
    for clique in sorted(cliques, key=len, reverse=True):
        members = set(clique)
        if len(clique) > 2 and not any(members <= other for other in containing[clique[0]]):
            kept.append(clique)
            for node in clique:
                containing[node].append(members)
    return kept


def cycle_cover(network: Network) -> Cover:
    """Return triangles that fill each cycle of a short basis. No two cycles share a node or a chord."""
    builder = CoverBuilder(network)
    for buses, pairs in network.cycles(network.proper):
        nodes = builder.add_nodes(buses)
        for position, pair in enumerate(pairs):
            builder.add_pair(pair, nodes[position], nodes[(position + 1) % len(nodes)])
        builder.triangulate(nodes)
    return builder.cover()


def clique_sizes(network: Network, stars: Ints) -> Ints:
    """Estimate the sizes of the cliques of `chordal_cover`, in a hundredth of its time."""
    pairs, count = network.pairs[network.proper], network.bus_count
    centre, other = np.append(pairs.from_bus, pairs.to_bus), np.append(pairs.to_bus, pairs.from_bus)
    in_star = np.isin(centre, stars)
    element = np.concatenate([np.tile(count + np.arange(len(pairs)), 2), centre[in_star], stars])
    order = np.argsort(element, kind="stable")
    members = np.concatenate([centre, other[in_star], stars])[order]
    steps = eliminate(np.searchsorted(element[order], np.arange(count + len(pairs) + 1)), members, count)
    sizes = np.bincount(steps.step_of_unknown) + steps.remaining
    return np.sort(sizes[sizes > 2])


def chordal_cover(network: Network, largest: float = math.inf, stars: Sequence[int] = ()) -> Cover:
    """Return the cliques of a chordal extension, which state the whole semidefinite constraint.

    With `largest`, the core of the graph that would need larger cliques is covered by triangles instead.
    Each bus in `stars` shares a clique with all its neighbours.
    """
    builder, pairs = CoverBuilder(network), network.pairs
    builder.add_nodes(range(network.bus_count))
    around = defaultdict(list)
    for pair in np.flatnonzero(network.proper).tolist():
        a, b = int(pairs.from_bus[pair]), int(pairs.to_bus[pair])
        builder.add_pair(pair, a, b)
        around[a].append(b)
        around[b].append(a)
    for bus in stars:
        builder.add_star(bus, around[bus])
    core = builder.eliminate(largest)
    if core:
        edges = [(a, b) for a, others in core.items() for b in others if a < b]
        for nodes, _ in short_cycles((k, a, b) for k, (a, b) in enumerate(edges)):
            builder.triangulate(nodes)
        # Elimination can hide a short cycle of the network among many of the core's.
        for nodes, _ in network.cycles(network.proper):
            if sum(node in core for node in nodes) > 3:
                builder.triangulate(nodes)
    return builder.cover(chordal=not core)
