import networkx as nx
import numpy as np
import pytest

from pp_opfbounds.adapters.matpower import read_matpower
from pp_opfbounds.problem.cliques import chordal_cover, cycle_cover
from pp_opfbounds.problem.cycles import short_cycles
from pp_opfbounds.problem.network import Network
from tests.cases import pglib


@pytest.fixture(scope="module")
def network():
    return Network(read_matpower(pglib("case118_ieee")).case)


@pytest.mark.parametrize("seed", range(12))
def test_short_cycles_are_a_basis_that_is_nearly_the_shortest(seed):
    graph = nx.gnm_random_graph(30, 42, seed)
    edges = list(graph.edges)
    cycles = short_cycles((number, *edge) for number, edge in enumerate(edges))
    incidence = np.zeros((len(cycles), len(edges)))
    for row, (nodes, along) in zip(incidence, cycles, strict=True):
        assert len(set(nodes)) == len(nodes)
        for a, b, edge in zip(nodes, np.roll(nodes, -1), along, strict=True):
            assert {a, b} == set(edges[edge])
            row[edge] = 1 if a == edges[edge][0] else -1
    shortest = nx.minimum_cycle_basis(graph)
    assert np.linalg.matrix_rank(incidence) == len(cycles) == len(shortest)
    assert np.abs(incidence).sum() <= 1.1 * sum(map(len, shortest))


@pytest.mark.parametrize("stars", [[], [4, 11, 48]])
def test_the_cover_lists_the_cliques_of_a_chordal_extension(network, stars):
    cover = chordal_cover(network, stars=stars)
    graph = nx.Graph(zip(cover.tail.tolist(), cover.head.tolist(), strict=True))
    assert cover.chordal
    assert nx.is_chordal(graph)
    listed = {frozenset(nodes) for group in cover.cliques for nodes in group.nodes.tolist()}
    assert listed == {frozenset(clique) for clique in nx.find_cliques(graph) if len(clique) > 2}
    grid = nx.Graph(zip(network.pairs.from_bus.tolist(), network.pairs.to_bus.tolist(), strict=True))
    assert all(any({bus, *grid[bus]} <= clique for clique in listed) for bus in stars)


def test_a_capped_cover_keeps_to_its_size(network):
    cover = chordal_cover(network, largest=3)
    assert (cover.largest, cover.chordal) == (3, False)


def test_each_cycle_gets_its_own_triangles(network):
    lengths = [len(buses) for buses, _ in network.cycles(network.proper)]
    cover = cycle_cover(network)
    assert len(cover.bus) == sum(lengths)
    assert len(cover.cliques[0].nodes) == sum(length - 2 for length in lengths)
