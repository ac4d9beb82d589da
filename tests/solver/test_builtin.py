"""Our solver, judged by what the verifier makes of its duals."""

import logging
import math
from dataclasses import replace

import numpy as np
import pytest

import pp_opfbounds as ob
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.conic.expr import Expr
from pp_opfbounds.conic.program import Builder
from pp_opfbounds.conic.solvers import builtin, clarabel
from pp_opfbounds.conic.solvers.builtin import layout
from pp_opfbounds.conic.verify import Objective, Verifier
from pp_opfbounds.jit import can_compile, machine
from pp_opfbounds.ldl import tree
from pp_opfbounds.problem.cliques import chordal_cover
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.propagation import propagate
from pp_opfbounds.relaxations.recipes import build, parse
from pp_opfbounds.relaxations.sdp import Semidefinite
from pp_opfbounds.relaxations.solving import least_cost
from pp_opfbounds.rounding import Interval
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.runtime.host import one_blas_thread
from tests.cases import best_cost, pglib
from tests.solver.programs import KINDS, random_program

pytestmark = pytest.mark.skipif(not can_compile(), reason="too slow without llvmlite")


@pytest.fixture(autouse=True)
def _one_blas_thread():
    with one_blas_thread():
        yield


def bounds(solve, program, objectives, tolerance=1e-8, budget=None, **options):
    answers = solve(program, (each.coefficient for each in objectives), tolerance, budget or Budget(), **options)
    return [Verifier(program).prove(each, answer.duals).bound for each, answer in zip(objectives, answers, strict=True)]


def with_injection_limits(name):
    network = Network(read(pglib(name), None).case)
    stars = np.arange(network.bus_count)
    block = Semidefinite(chordal_cover(network, stars=stars.tolist()), stars)
    return build(network, propagate(network, initial_limits(network)), (*parse("soc+lnc+current").parts, block))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(25))
def test_proves_the_optimum_or_the_infeasibility_as_well_as_clarabel(kind, seed):
    program, objective, least = random_program(seed, kind, variables=[12, 30, 60][seed % 3])
    (ours,), (theirs,) = (bounds(solver.solve, program, [objective]) for solver in (builtin, clarabel))
    tolerance = 1e-5 * np.abs(objective.coefficient).max()
    assert ours >= theirs - tolerance
    assert least - tolerance <= ours <= least + 1e-6 * tolerance


@pytest.mark.parametrize("kind", KINDS)
def test_objectives_in_step_get_what_each_gets_alone_and_in_their_order(kind):
    program = replace(random_program(0, kind)[0], enforced=np.ones(30, bool))
    objectives = [Objective(row) for row in np.random.default_rng(0).normal(size=(21, 30))]
    alone = [bounds(builtin.solve, program, [objective])[0] for objective in objectives]
    assert bounds(builtin.solve, program, objectives) == pytest.approx(alone, abs=1e-4)


def test_an_objective_of_nan_spoils_no_other_lane():
    program, objective, least = random_program(0, "feasible")
    objectives = [Objective(np.full(30, np.nan)), *[objective] * 20]
    assert bounds(builtin.solve, program, objectives) == pytest.approx([-math.inf, *[least] * 20], abs=1e-5)


@pytest.mark.parametrize("threads", [2, 3])
def test_threads_change_nothing_but_rounding(monkeypatch, threads):
    monkeypatch.setattr(tree, "_WORTH_THREADS", 0)
    model = with_injection_limits("case57_ieee")
    program, objective = model.program(), Objective.of(model.cost, model.column_count)
    alone = bounds(builtin.solve, program, [objective])
    assert bounds(builtin.solve, program, [objective], threads=threads) == pytest.approx(alone, rel=1e-6)


def test_the_thin_interior_of_injection_limits_is_resolved():
    relaxed = least_cost(with_injection_limits("case240_pserc"), builtin.solve, Budget(), dual_size=10.0)
    assert relaxed.is_accurate()
    assert 0.998 * best_cost("case240_pserc") < relaxed.bound < best_cost("case240_pserc")


class Iterations(Budget):
    """A budget that runs out after it was asked so many times."""

    def __init__(self, count):
        super().__init__()
        self.count = count

    @property
    def remaining(self):
        self.count -= 1
        return math.inf if self.count >= 0 else 0.0


def test_a_stopped_solve_proves_more_the_later_it_stops():
    model = with_injection_limits("case30_ieee")
    program, objective = model.program(), Objective.of(model.cost, model.column_count)
    proved = [bounds(builtin.solve, program, [objective], budget=Iterations(count))[0] for count in range(1, 30, 2)]
    assert np.all(np.diff(proved) >= -1e-6)
    assert proved[0] < 0.9 * proved[-1] < proved[6] < proved[-1]


@pytest.mark.parametrize("trouble", ["no time", "no memory"])
def test_every_objective_gets_an_answer(monkeypatch, trouble):
    def exhausted(*_):
        raise MemoryError

    if trouble == "no memory":
        monkeypatch.setattr(builtin.Method, "of", exhausted)
    program, objective, _ = random_program(0, "feasible")
    answers = list(
        builtin.solve(program, [objective.coefficient] * 11, 1e-8, Budget(0 if trouble == "no time" else 600))
    )
    assert [answer.converged for answer in answers] == [False] * 11


@pytest.mark.parametrize(("width", "floor", "least"), [(0.0, None, 1.0), (0.0, 2.0, math.inf), (1.0, None, 1.0)])
def test_programs_without_variables_or_without_rows(width, floor, least):
    builder = Builder()
    x = builder.variable("x", Interval([1.0], [1.0 + width]))
    builder.add(Expr.of(1.0, 1) >= 0.0 if floor is None else x >= floor)
    objective = Objective.of(x, builder.column_count)
    assert bounds(builtin.solve, builder.program(), [objective] * 4) == pytest.approx([least] * 4, abs=1e-6)


def test_a_pattern_is_analysed_once(monkeypatch):
    analyses, analyse = [], layout.analyse
    monkeypatch.setattr(layout, "analyse", lambda *arguments: analyses.append(1) or analyse(*arguments))
    program, objective, least = random_program(1000, "feasible")
    for scale in (1.0, 2.0, 3.0):
        scaled = replace(program, matrix=program.matrix * scale, constant=program.constant * scale)
        assert bounds(builtin.solve, scaled, [objective]) == pytest.approx([least], abs=1e-5)
    assert len(analyses) == 1


def test_as_plain_python_with_every_index_checked(monkeypatch):
    monkeypatch.setattr(machine, "can_compile", lambda: False)
    program, objective, least = random_program(3, "feasible")
    assert bounds(builtin.solve, program, [objective]) == pytest.approx([least], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "relaxation", "ours"), [("case14_ieee", "sdp", False), ("case162_ieee_dtc", "sdp", True)]
)
def test_auto_leaves_small_programs_to_clarabel(monkeypatch, name, relaxation, ours):
    calls, solve = [], builtin.solve
    monkeypatch.setattr(builtin, "solve", lambda *arguments: calls.append(1) or solve(*arguments))
    assert ob.certify(pglib(name), relaxation, local_solve=False).lower_bound > 0.98 * best_cost(name)
    assert bool(calls) == ours


def test_a_solve_stops_once_its_bound_is_ample():
    model = with_injection_limits("case30_ieee")
    whole = least_cost(model, builtin.solve, Budget())
    short = least_cost(model, builtin.solve, Budget(), ample=lambda: 0.99 * whole.bound)
    assert 0.99 * whole.bound <= short.bound < whole.bound
    assert short.answer.iterations < whole.answer.iterations


def logged_solves(caplog):
    """Return, for each objective, the numbers in its lines of iterations, and its last line."""
    solves = {}
    for line in caplog.messages[2:]:
        label, rest = line.split(maxsplit=1)
        solves.setdefault(int(label.split(".")[1]), []).append(rest)
    return {key: (np.array([line.split() for line in lines[:-1]], float), lines[-1]) for key, lines in solves.items()}


@pytest.mark.parametrize("count", [1, 11])
def test_the_log_follows_each_objective_to_its_optimum_and_changes_nothing(caplog, count):
    program, objective, least = random_program(0, "feasible")
    objectives = [objective.coefficient * (number + 1) for number in range(count)]
    silent = list(builtin.solve(program, objectives, 1e-6, Budget()))
    with caplog.at_level(logging.DEBUG, "pp_opfbounds.solver"):
        answers = list(builtin.solve(program, objectives, 1e-6, Budget()))
    assert "30 variables" in caplog.messages[0]
    solves = logged_solves(caplog)
    for number, answer in enumerate(answers):
        rows, last = solves[number]
        assert np.array_equal(answer.duals, silent[number].duals)
        assert rows[:, 0].tolist() == list(range(1, answer.iterations + 1))
        assert rows[-1, 1:3] == pytest.approx(least * (number + 1), rel=1e-4)
        assert np.all(rows[-1, 3:6] < 1e-3 * rows[0, 3:6])
        assert np.all((rows[0, 6:] > 0) & (rows[0, 6:] <= 1))
        assert last.startswith("stopped: converged")


@pytest.mark.parametrize("reason", ["infeasible", "out of time", "the bound is ample", "numerical failure"])
def test_the_log_says_why_a_solve_stopped(caplog, reason):
    program, objective, least = random_program(0, "infeasible" if reason == "infeasible" else "feasible")
    program = replace(program, ample=(lambda: least - 1) if reason == "the bound is ample" else None)
    coefficient = objective.coefficient * (np.nan if reason == "numerical failure" else 1.0)
    with caplog.at_level(logging.DEBUG, "pp_opfbounds.solver"):
        list(builtin.solve(program, [coefficient], 1e-8, Iterations(3) if reason == "out of time" else Budget()))
    assert f"stopped: {reason};" in caplog.messages[-1]


def test_the_log_is_not_even_opened_above_the_level_debug(caplog, monkeypatch):
    monkeypatch.setattr(builtin.log, "IterationLog", lambda *_: pytest.fail("The log was opened."))
    program, objective, least = random_program(0, "feasible")
    with caplog.at_level(logging.INFO):
        assert bounds(builtin.solve, program, [objective]) == pytest.approx([least], abs=1e-5)
    assert caplog.messages == []
