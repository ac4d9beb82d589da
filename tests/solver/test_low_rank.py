"""The low-rank method reaches the bound of the semidefinite blocks that it stands in for."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from pp_opfbounds.adapters.reading import read
from pp_opfbounds.conic.solvers import builtin, clarabel
from pp_opfbounds.conic.solvers.builtin.low_rank import settings
from pp_opfbounds.problem.cliques import chordal_cover
from pp_opfbounds.problem.flow_propagation import initial_limits, propagate_flows
from pp_opfbounds.problem.limits import Quantity
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.low_rank import LowRank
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
