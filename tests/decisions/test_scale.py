"""The work of preparing choices grows with their number, and no faster."""

import networkx as nx
import numpy as np
import pandapower as pp
import pytest

import pp_opfbounds as ob
from pp_opfbounds.adapters import controls
from pp_opfbounds.adapters.pandapower.editor import NetEditor
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.adapters.setting_space import setting_space_of
from pp_opfbounds.problem.graphs import bridges
from pp_opfbounds.problem.topology import Topology
from pp_opfbounds.questions.question import Question
from tests.pipeline.nets import feeder


def calls_to_prepare(count, monkeypatch):
    net, calls = feeder(count), []
    pp.create_switches(net, net.line.to_bus, net.line.index, "l")
    source = read(net, question=Question.of(decide={("switch", "closed"): net.switch.index}, radial=True))
    with monkeypatch.context() as patch:
        for owner, name in ((NetEditor, "present"), (Topology, "supplied")):
            method = getattr(owner, name)
            patch.setattr(owner, name, lambda *given, method=method: calls.append(1) or method(*given))
        topology = Topology(setting_space_of(source).whole.case)
        assert topology.counts(topology.without_cuts() & (topology.choices.changes == 0))
    return len(calls)


def test_no_element_takes_its_own_pass_over_all_others(monkeypatch):
    assert calls_to_prepare(30, monkeypatch) == calls_to_prepare(5, monkeypatch)


@pytest.mark.parametrize("function", [ob.certify, ob.runopp])
def test_more_cells_than_the_time_allows_are_refused_at_once(function, monkeypatch):
    monkeypatch.setattr(controls, "_CELLS_PER_SECOND", 2)
    with pytest.raises(ob.InputError, match="7 cells, but at most 6 can be prepared with time_limit=1"):
        function(feeder(8), decide=[("line", "in_service")], time_limit=1)


@pytest.mark.parametrize("seed", range(10))
def test_bridges_are_the_edges_on_no_loop(seed):
    tail, head = np.random.default_rng(seed).integers(20, size=(2, 4 * seed))
    graph = nx.MultiGraph(zip(tail.tolist(), head.tolist(), strict=True))
    expected = {frozenset(edge) for edge in nx.bridges(graph)}
    assert bridges(20, tail, head).tolist() == [frozenset(edge) in expected for edge in zip(tail, head, strict=True)]
