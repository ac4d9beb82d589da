"""Our own local method finds what IPOPT finds, and leaves to IPOPT what it cannot do."""

from dataclasses import replace

import numpy as np
import pytest

from pp_opfbounds.ac import interior_point
from pp_opfbounds.ac.casadi_engine import CasadiEngine
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.problem.rows import Linear, Operand, Rows
from pp_opfbounds.runtime.budget import Budget
from tests.cases import pglib


@pytest.fixture
def ipopt_runs(monkeypatch):
    """Let our method take small cases too, and list IPOPT's runs."""
    runs, run = [], CasadiEngine._run
    monkeypatch.setattr(interior_point, "_LEAST_VARIABLES", 0)
    monkeypatch.setattr(CasadiEngine, "_run", lambda *arguments: runs.append(1) or run(*arguments))
    return runs


def solved(case, **options):
    return LocalSolver(case, "casadi").solve(flat_start(case), Budget(), **options)


@pytest.mark.parametrize("name", ["case5_pjm", "case30_as__api", "case57_ieee__sad", "case300_ieee"])
def test_it_finds_ipopts_solution_with_its_prices_and_binding_limits(name, request):
    case = read(pglib(name)).case
    theirs, ipopt_runs = solved(case), request.getfixturevalue("ipopt_runs")
    ours = solved(case)
    assert not ipopt_runs
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-7)
    assert ours.violation < 2e-8
    assert not ours.is_marginal
    assert (case.buses.vm_min <= ours.point.vm).all()
    assert (ours.point.vm <= case.buses.vm_max).all()
    for field, expected in vars(theirs.prices).items():
        assert getattr(ours.prices, field) == pytest.approx(expected, abs=1e-3 * abs(expected).max(initial=1.0))


def test_a_penalty_that_is_never_paid_costs_no_digits(request):
    case = read(pglib("case197_snem")).case
    theirs, ipopt_runs = solved(case), request.getfixturevalue("ipopt_runs")
    assert solved(case).cost <= theirs.cost * (1 + 1e-6)
    assert not ipopt_runs


def test_without_a_solution_ipopt_has_its_turn_unless_the_caller_has_other_means(ipopt_runs):
    case = read(pglib("case14_ieee")).case
    case = replace(case, buses=replace(case.buses, demand=3 * case.buses.demand))
    assert solved(case, near=True) is None
    assert not ipopt_runs
    assert solved(case) is None
    assert ipopt_runs


def test_a_row_that_would_fill_the_matrix_goes_to_ipopt(ipopt_runs):
    case = read(pglib("case300_ieee")).case
    flows = Linear.of(Operand.P_FROM, np.arange(len(case.branches))).sum_by(np.zeros(len(case.branches), int), 1)
    assert solved(replace(case, rows=Rows.within(flows, -np.inf, 1e6)))
    assert ipopt_runs


def test_a_solver_serves_other_demands(ipopt_runs):
    case = read(pglib("case30_ieee")).case
    solver, lighter = LocalSolver(case, "casadi"), 0.9 * case.buses.demand
    again = solver.solve(solver.solve(flat_start(case), Budget()).point, Budget(), lighter, near=True)
    assert again.cost == pytest.approx(solved(replace(case, buses=replace(case.buses, demand=lighter))).cost, rel=1e-7)
    assert not ipopt_runs
