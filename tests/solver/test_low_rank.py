"""The low-rank method reaches the bound of the semidefinite blocks that it stands in for."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.conic.solvers import builtin, clarabel
from pp_opfbounds.conic.solvers.builtin.low_rank import settings
from pp_opfbounds.conic.verify import Objective, Verifier
from pp_opfbounds.problem.cliques import chordal_cover
from pp_opfbounds.problem.flow_propagation import initial_limits, propagate_flows
from pp_opfbounds.problem.limits import Quantity
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.low_rank import CalmPairs, LowRank
from pp_opfbounds.relaxations.recipes import build
from pp_opfbounds.relaxations.sdp import Semidefinite
from pp_opfbounds.relaxations.solving import least_cost
from pp_opfbounds.rounding import Interval
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.auto.state import BASE
from pp_opfbounds.search.ledger import start_near
from tests.cases import best_cost, pglib


def solved(network, limits, *parts, solver=builtin.solve):
    return least_cost(build(network, limits, (*BASE, *parts)), solver, Budget(), 1e-6)


def posed(name):
    """Return a case's network and limits, and the low-rank part that starts from the cones' point."""
    network = Network(read(pglib(name)).case)
    limits = propagate_flows(network, initial_limits(network))
    start = start_near(solved(network, limits))
    return network, limits, LowRank(start.vm * np.exp(1j * start.va))


def with_blocks(network, limits):
    stars = np.arange(network.bus_count)
    return solved(network, limits, Semidefinite(chordal_cover(network, stars=stars.tolist()), stars))


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("name", ["case5_pjm", "case30_as__api", "case118_ieee__api", "case300_ieee__sad"])
def test_it_proves_what_the_blocks_with_all_injection_limits_prove(name, threads):
    network, limits, part = posed(name)
    bound = solved(network, limits, part, solver=partial(builtin.solve, threads=threads)).bound
    assert bound == pytest.approx(with_blocks(network, limits).bound, rel=1e-4)
    assert solved(network, limits).bound < bound <= best_cost(name)


@pytest.mark.parametrize("name", ["case30_as__api", "case118_ieee__api"])
def test_extending_the_factor_too_eagerly_does_not_run_away(name, monkeypatch):
    network, limits, part = posed(name)
    bound = solved(network, limits, part).bound
    monkeypatch.setattr(settings, "LEAST_COMPLEMENTARITY", 1000 * settings.LEAST_COMPLEMENTARITY)
    assert solved(network, limits, part).bound == pytest.approx(bound, rel=1e-4)


def test_a_fixed_voltage_stays_tied_to_its_form():
    network, limits, part = posed("case30_as__api")
    limits = limits.narrowed(Quantity.VM, np.array([0, 7]), Interval.of(np.array([1.03, 1.0])))
    assert solved(network, limits, part).bound == pytest.approx(with_blocks(network, limits).bound, rel=1e-4)


def test_it_proves_that_a_case_has_no_solution():
    network, limits, part = posed("case30_as__api")
    assert solved(network, replace(limits, demand=limits.demand * 1.2), part).bound == math.inf


def test_another_solver_leaves_the_forms_out():
    network, limits, part = posed("case30_as__api")
    assert solved(network, limits, part, solver=clarabel.solve).bound == pytest.approx(
        solved(network, limits).bound, rel=1e-4
    )


def around_the_solution(name):
    """Return a case's network and limits, the low-rank part that starts from its solution, and that one's cost."""
    network = Network(read(pglib(name)).case)
    solution = LocalSolver(network.case).solve(flat_start(network.case), Budget())
    return network, propagate_flows(network, initial_limits(network)), LowRank.near(solution.point), solution.cost


def test_objectives_that_start_from_the_centre_prove_what_each_does_alone_in_fewer_iterations():
    network, limits, part, cost = around_the_solution("case118_ieee__api")
    model = build(network, limits, (*BASE, part))
    model.add(model.cost <= cost)
    program, voltages = model.program(), model.w[[10, 40, 70, 100]].merged()
    objectives = [Objective.of(voltages, model.column_count, row) for row in range(4)]
    together = list(builtin.solve(program, [each.coefficient for each in objectives], 1e-3, Budget()))
    alone = [next(builtin.solve(program, [each.coefficient], 1e-3, Budget())) for each in objectives]
    bounds = [
        [Verifier(program).prove(each, answer.duals).bound for each, answer in zip(objectives, answers, strict=True)]
        for answers in (together, alone)
    ]
    assert bounds[0] == pytest.approx(bounds[1], abs=1e-3)
    assert max(bounds[0] - limits.vm.lo[[10, 40, 70, 100]] ** 2) > 0.02
    assert sum(each.iterations for each in together) < 0.8 * sum(each.iterations for each in alone)


def test_calm_pairs_are_spared_until_their_rows_break():
    network, limits, part, _ = around_the_solution("case118_ieee__api")
    whole = solved(network, limits, part).bound
    assert solved(network, limits, part.sparing(network, limits)).bound == pytest.approx(whole, rel=2e-3)

    calm = CalmPairs(np.ones(len(network.pairs), bool), limits)
    relaxed = solved(network, limits, replace(part, calm=calm))
    assert relaxed.bound < 0.9 * whole
    for _ in range(5):
        calm = calm.after(relaxed.model, relaxed.program, relaxed.answer.x)
        relaxed = solved(network, limits, replace(part, calm=calm))
    assert relaxed.bound == pytest.approx(whole, rel=1e-4)
    assert calm.is_calm.mean() > 0.3


def test_a_pair_whose_flow_is_narrowed_is_no_longer_spared():
    network, limits, part, _ = around_the_solution("case30_as")
    calm = part.sparing(network, limits).calm
    branch = np.flatnonzero(calm.is_calm[network.pair_of_branch])[:1]
    narrowed = limits.narrowed(Quantity.FLOW, branch, Interval(limits.flow.mid[branch], limits.flow.hi[branch]))
    for each, is_spared in ((limits, True), (narrowed, False)):
        assert (network.pair_of_branch[branch[0]] in calm.rows(build(network, each, BASE))[1]) == is_spared
