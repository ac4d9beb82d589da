"""MOSEK, through its Optimizer API.

Every cone becomes an affine conic constraint `F x + g in D`. MOSEK's duals of those satisfy `F'y = c`, and
its certificate of infeasibility `F'y = 0` and `g'y < 0`, both with y in the dual cone. Those are the signs
that `Answer` wants.
"""

import math
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any

import numpy as np

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.conic.expr import Cone
from pp_opfbounds.conic.program import Program
from pp_opfbounds.conic.solvers.interface import LOOSEST_FEASIBILITY, Answer
from pp_opfbounds.conic.solvers.standard_form import StandardForm
from pp_opfbounds.errors import InputError, import_extra
from pp_opfbounds.runtime.budget import Budget

_TOLERANCES = ("pfeas", "dfeas", "rel_gap")


def check_licence() -> None:
    """Raise an `InputError` if MOSEK has no licence for conic programs.

    MOSEK asks for its licence only when it optimises, and for the conic one only when it meets a cone.
    """
    mosek = _mosek()
    with mosek.Task() as task:
        task.appendvars(2)
        task.appendafes(2)
        task.putafefentrylist([0, 1], [0, 1], [1.0, 1.0])
        task.appendaccseq(task.appendquadraticconedomain(2), 0, None)
        try:
            task.optimize()
        except mosek.Error as error:
            raise _unlicensed(error) from None


def solve(program: Program, objectives: Iterable[Floats], tolerance: float, budget: Budget) -> Iterator[Answer]:
    mosek, form = _mosek(), StandardForm(program)
    order = _row_order(form)
    task = None
    for coefficient in objectives:
        objective, factor = form.objective(coefficient)
        try:
            if task is None:
                task = _task(form, order, tolerance)
                task.set_Progress(lambda _: int(budget.spent))
            task.putcslice(0, len(objective), objective)
            seconds = budget.remaining
            task.putdouparam(mosek.dparam.optimizer_max_time, seconds if math.isfinite(seconds) else -1.0)
            task.optimize()
            duals = np.empty(len(order))
            duals[order] = task.getaccdotys(mosek.soltype.itr)
            converged = task.getsolsta(mosek.soltype.itr) == mosek.solsta.optimal
            iterations = task.getintinf(mosek.iinfitem.intpnt_iter)
            answer = form.answer(np.array(task.getxx(mosek.soltype.itr)), duals, factor, converged, iterations)
        except mosek.Error as error:
            # A worker on another machine may lack the licence that the caller has.
            if "license" in str(error.errno):
                raise _unlicensed(error) from None
            task, answer = None, form.failure()
        yield answer


def _mosek() -> ModuleType:
    return import_extra("mosek", "mosek")


def _unlicensed(error: Any) -> InputError:
    return InputError(
        "solver='mosek' needs a MOSEK licence. Put one at ~/mosek/mosek.lic or name it in "
        "MOSEKLM_LICENSE_FILE, or use solver='auto', which needs none. "
        f"MOSEK says: {error.msg.strip()}"
    )


def _row_order(form: StandardForm) -> Ints:
    """Return the form's row for each of MOSEK's, which lists a semidefinite matrix's lower triangle by columns."""
    order, start = np.arange(len(form.constant)), 0
    for cone, dimension in form.cones:
        size = _row_count(cone, dimension)
        if cone is Cone.HERMITIAN:
            low, high = np.triu_indices(dimension)
            order[start : start + size] = start + high * (high + 1) // 2 + low
        start += size
    return order


def _row_count(cone: Cone, dimension: int) -> int:
    return dimension * (dimension + 1) // 2 if cone is Cone.HERMITIAN else dimension


def _task(form: StandardForm, order: Ints, tolerance: float) -> Any:
    mosek = _mosek()
    task = mosek.Task()
    terms = form.matrix[order].tocoo()
    rows, columns = terms.shape
    task.appendvars(columns)
    # New variables are fixed at zero. Their boxes are among the form's rows.
    task.putvarboundsliceconst(0, columns, mosek.boundkey.fr, -math.inf, math.inf)
    task.appendafes(rows)
    task.putafefentrylist(terms.row.astype(np.int64), terms.col.astype(np.int32), terms.data)
    task.putafegslice(0, rows, form.constant[order])
    append_domain = {
        Cone.ZERO: task.appendrzerodomain,
        Cone.NONNEGATIVE: task.appendrplusdomain,
        Cone.SECOND_ORDER: task.appendquadraticconedomain,
        Cone.HERMITIAN: task.appendsvecpsdconedomain,
    }
    domain = {cone: append_domain[cone[0]](_row_count(*cone)) for cone in dict.fromkeys(form.cones)}
    task.appendaccsseq([domain[cone] for cone in form.cones], rows, 0, None)

    task.putobjsense(mosek.objsense.minimize)
    task.putintparam(mosek.iparam.num_threads, 1)
    task.putintparam(mosek.iparam.intpnt_basis, mosek.basindtype.never)
    for name in _TOLERANCES:
        for optimizer in ("intpnt_tol", "intpnt_co_tol"):
            value = min(tolerance, LOOSEST_FEASIBILITY) if name.endswith("feas") else tolerance
            task.putdouparam(getattr(mosek.dparam, f"{optimizer}_{name}"), value)
    return task
