"""MOSEK builds, writes and judges solutions without a licence. Only `optimize` needs one."""

import math
import pickle
import sys

import clarabel
import numpy as np
import pandapower.networks as pn
import pytest
import scipy.sparse as sp

from pp_opfbounds import InputError, certify
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.conic.expr import Cone
from pp_opfbounds.conic.solvers import choose_solver
from pp_opfbounds.conic.solvers import mosek as seam
from pp_opfbounds.conic.solvers.standard_form import StandardForm
from pp_opfbounds.conic.verify import Objective, Verifier
from pp_opfbounds.problem.cliques import chordal_cover
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.qc import add_qc
from pp_opfbounds.relaxations.recipes import build
from pp_opfbounds.relaxations.sdp import Semidefinite
from pp_opfbounds.relaxations.solving import least_cost
from pp_opfbounds.runtime.budget import Budget

mosek = pytest.importorskip("mosek")
ITR, DOMAIN = mosek.soltype.itr, mosek.domaintype


def licensed():
    try:
        choose_solver("mosek")
    except InputError:
        return False
    return True


def relaxation():
    """Build a relaxation that has all four kinds of cone."""
    network = Network(read(pn.case9()).case)
    return build(network, initial_limits(network), [add_qc, Semidefinite(chordal_cover(network))])


def contents(task):
    """Return a task's F and g, and each constraint's kind and rows."""
    row, column, value = task.getaccftrip()
    constant = np.array(task.getaccgvector())
    matrix = sp.csr_array((value, (row, column)), shape=(len(constant), task.getnumvar()))
    cones, start = [], 0
    for number in range(task.getnumacc()):
        size = task.getaccn(number)
        cones.append((task.getdomaintype(task.getaccdomain(number)), np.arange(start, start + size)))
        start += size
    return matrix, constant, cones


def places_in_svec(size):
    """The position of each matrix entry in MOSEK's sVec: (X11, X21, ..., Xd1, X22, X32, ..., Xdd)."""
    order = (math.isqrt(8 * size + 1) - 1) // 2
    entries = [(row, column) for column in range(order) for row in range(column, order)]
    places = np.zeros((order, order), int)
    for place, (row, column) in enumerate(entries):
        places[row, column] = places[column, row] = place
    return places


def optimize_with_clarabel(task):
    """A mock of `Task.optimize`. It knows the task and MOSEK's manual, and nothing of our program."""
    matrix, constant, cones = contents(task)
    simple = {
        DOMAIN.rzero: clarabel.ZeroConeT,
        DOMAIN.rplus: clarabel.NonnegativeConeT,
        DOMAIN.quadratic_cone: clarabel.SecondOrderConeT,
    }
    order, kinds = [], []
    for kind, rows in cones:
        if kind == DOMAIN.svec_psd_cone:
            places = places_in_svec(len(rows))
            order += [rows[places[i, j]] for j in range(len(places)) for i in range(j + 1)]
            kinds.append(clarabel.PSDTriangleConeT(len(places)))
        else:
            order += list(rows)
            kinds.append(simple[kind](len(rows)))
    settings, count = clarabel.DefaultSettings(), task.getnumvar()
    settings.verbose, settings.max_threads = False, 1
    problem = np.array(task.getc()), sp.csc_matrix(-matrix[order]), constant[order], kinds
    result = clarabel.DefaultSolver(sp.csc_matrix((count, count)), *problem, settings).solve()
    duals = np.empty(len(order))
    duals[order] = result.z
    task.putxx(ITR, np.array(result.x))
    task.putsolutionnew(ITR, *[None] * 4, np.array(result.x), *[None] * 6, duals)
    task.updatesolutioninfo(ITR)


@pytest.fixture
def tasks(monkeypatch):
    """The task of each call of `optimize`, which Clarabel answers."""
    seen = []

    def optimize(task):
        seen.append(task)
        optimize_with_clarabel(task)

    monkeypatch.setattr(mosek.Task, "optimize", optimize)
    return seen


def fail_with(monkeypatch, code):
    def optimize(_):
        raise mosek.Error(code, "what went wrong")

    monkeypatch.setattr(mosek.Task, "optimize", optimize)


def test_the_task_read_back_is_our_program(tasks, tmp_path):
    model = relaxation()
    program = least_cost(model, seam.solve, Budget()).program
    tasks[0].writedata(str(tmp_path / "relaxation.task"))
    task = mosek.Task()
    task.readdata(str(tmp_path / "relaxation.task"))

    form = StandardForm(program)
    objective, _ = form.objective(Objective.of(model.cost, model.column_count).coefficient)
    assert task.getobjsense() == mosek.objsense.minimize
    assert np.array_equal(task.getc(), objective)
    assert set(task.getvarboundslice(0, task.getnumvar())[0]) == {mosek.boundkey.fr}

    matrix, constant, cones = contents(task)
    domains = [DOMAIN.rzero, DOMAIN.rplus, DOMAIN.quadratic_cone, DOMAIN.svec_psd_cone]
    assert {cone for cone, _ in form.cones} == set(Cone) - {Cone.FORMS}  # which only our own solver takes
    assert [kind for kind, _ in cones] == [domains[cone] for cone, _ in form.cones]
    x = np.random.default_rng(0).uniform(-1, 1, model.column_count)
    theirs, ours = matrix @ x + constant, form.matrix @ x + form.constant
    for (kind, rows), (_, dimension) in zip(cones, form.cones, strict=True):
        if kind == DOMAIN.svec_psd_cone:
            column, row = np.tril_indices(dimension)
            assert theirs[rows][places_in_svec(len(rows))[row, column]] == pytest.approx(ours[rows])
        else:
            assert theirs[rows] == pytest.approx(ours[rows])


def test_duals_that_mosek_calls_optimal_prove_the_tight_bound(tasks):
    bound = least_cost(relaxation(), seam.solve, Budget()).bound

    primal, *primal_violations = tasks[0].getsolutioninfonew(ITR)[:8]
    dual, *dual_violations = tasks[0].getsolutioninfonew(ITR)[8:]
    assert max(primal_violations + dual_violations) < 1e-6
    assert primal != 0
    assert dual == pytest.approx(primal, rel=1e-6)
    assert bound == pytest.approx(least_cost(relaxation(), choose_solver("clarabel"), Budget()).bound, rel=1e-5)


def test_a_certificate_in_moseks_convention_proves_infeasibility(tasks):
    model = relaxation()
    model.add(model.cost <= 5000.0)
    assert least_cost(model, seam.solve, Budget()).bound == math.inf

    matrix, constant, _ = contents(tasks[0])
    ray = np.array(tasks[0].getaccdotys(ITR))
    assert -constant @ ray > 1e3 * np.abs(matrix.T @ ray).max()


def test_one_task_on_one_thread_serves_all_objectives(tasks):
    model = relaxation()
    program, count = model.program(), model.column_count
    objectives = [Objective.of(sign * model.w[[4]], count) for sign in (1.0, -1.0)]

    def bounds(solver):
        answers = solver(program, (objective.coefficient for objective in objectives), 1e-8, Budget())
        return [Verifier(program).prove(o, a.duals).bound for o, a in zip(objectives, answers, strict=True)]

    assert bounds(pickle.loads(pickle.dumps(seam.solve))) == pytest.approx(bounds(choose_solver("clarabel")), abs=1e-4)
    assert tasks[0] is tasks[1]
    assert tasks[0].getintparam(mosek.iparam.num_threads) == 1


def test_mosek_is_told_the_deadline_and_of_an_interrupt(tasks, monkeypatch):
    callbacks = []
    monkeypatch.setattr(mosek.Task, "set_Progress", lambda _, callback: callbacks.append(callback))
    budget = Budget(1000.0)
    least_cost(relaxation(), seam.solve, budget)
    assert budget.remaining <= tasks[0].getdouparam(mosek.dparam.optimizer_max_time) <= 1000.0
    assert callbacks[0](mosek.callbackcode.intpnt) == 0
    budget.interrupt()
    assert callbacks[0](mosek.callbackcode.intpnt) == 1


def test_a_failed_solve_gives_an_empty_answer(monkeypatch):
    fail_with(monkeypatch, mosek.rescode.err_space)
    answer = least_cost(relaxation(), seam.solve, Budget()).answer
    assert not answer.converged
    assert not answer.duals.any()


def test_certify_runs_through_the_seam(tasks):
    cert = certify(pn.case9(), "sdp", solver="mosek", n_jobs=1)
    assert cert.status == "optimal"
    assert len(tasks) > 1


def test_a_licence_that_is_lost_later_is_not_taken_for_a_failed_solve(monkeypatch):
    fail_with(monkeypatch, mosek.rescode.err_license_expired)
    with pytest.raises(InputError, match=r"needs a MOSEK licence.*what went wrong"):
        least_cost(relaxation(), seam.solve, Budget())


def test_a_missing_licence_gets_a_plain_message():
    if licensed():
        pytest.skip("there is a MOSEK licence")
    net = pn.case9()
    with pytest.raises(InputError, match=r"needs a MOSEK licence.*solver='auto'"):
        certify(net, "soc", solver="mosek", n_jobs=1)
    assert "res_opf_bounds" not in net


def test_a_missing_package_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", None)
    with pytest.raises(ImportError, match=r"\[mosek\]"):
        choose_solver("mosek")


@pytest.mark.parametrize("name", ["soc", "qc-n", "sdp+qc+lnc"])
def test_a_real_solve_agrees_with_clarabel(name):
    if not licensed():
        pytest.skip("there is no MOSEK licence")
    ours, theirs = (certify(pn.case9(), name, solver=solver, n_jobs=1) for solver in ("clarabel", "mosek"))
    assert theirs.lower_bound == pytest.approx(ours.lower_bound, rel=1e-4)


def test_a_real_solve_proves_infeasibility():
    if not licensed():
        pytest.skip("there is no MOSEK licence")
    model = relaxation()
    model.add(model.cost <= 5000.0)
    assert least_cost(model, choose_solver("mosek"), Budget()).bound == math.inf
