"""Small programs with known optima, which our own solver has to solve before a process relies on it."""

from functools import cache

import numpy as np

from pp_opfbounds import jit
from pp_opfbounds.conic.expr import Cone, Constraint, Expr, norm_at_most
from pp_opfbounds.conic.forms import Forms, Phasors
from pp_opfbounds.conic.program import Builder
from pp_opfbounds.conic.solvers import builtin
from pp_opfbounds.conic.solvers.builtin.settings import WORTH_BLAS
from pp_opfbounds.conic.verify import Objective, Verifier
from pp_opfbounds.errors import in_brief
from pp_opfbounds.rounding import Interval
from pp_opfbounds.runtime.budget import Budget

_ORDER = WORTH_BLAS
"""The order of the Hermitian block: the least at which the trial also tests the calls of BLAS."""
_TOLERANCE, _ALLOWED_ERROR = 1e-6, 1e-3
"""The solver is asked for the first, and passes within the second. The trial looks for broken code, not for digits."""


@cache
def put_on_trial(objectives: int, with_forms: bool = False) -> None:
    """Solve a program once per process, and make a failure the `jit.obstacle`.

    The number of objectives decides whether the kernels for one lane or for several are tried, and `with_forms` tries
    those of the low-rank method.
    """
    try:
        problem = _with_forms() if with_forms else _with_small_cones()
        if not (error := _largest_error(*problem, objectives)) <= _ALLOWED_ERROR:
            jit.distrust(f"it missed a known optimum by {error:.2g}")
    except Exception as failure:
        jit.distrust(in_brief(failure))


def _with_forms() -> tuple[Builder, Expr, float]:
    """Return a program, its cost and its optimum: the least Re(a conj(b)) for |a| = 1 and |b| <= 2."""
    builder = Builder()
    x = builder.variable("x", Interval.around_zero(np.full(3, 10.0)))
    builder.add(x[[0]].equals(1.0))
    builder.add(x[[1]] <= 4.0)
    left, right = Phasors.picking(np.array([0, 1, 0])), Phasors.picking(np.array([0, 1, 1]))
    builder.add_forms(x, Forms(left, right, np.array([1.0, -2.0 + 0.1j])), np.empty(0, np.intp))
    return builder, x[[2]], -2.0


def _with_small_cones() -> tuple[Builder, Expr, float]:
    """Return a program in which each other kind of cone binds, its cost and its optimum."""
    builder = Builder()
    x = builder.variable("x", Interval.around_zero(np.full(4, 10.0)))
    builder.add(x[[0]].equals(3.0))
    builder.add(x[[1]] >= 4.0)
    builder.add(norm_at_most([x[[0]], x[[1]]], x[[2]]))
    # Ones beside the diagonal, real above and imaginary below, give the eigenvalues of a path, times sqrt(2).
    beside = (np.eye(_ORDER, k=1) + np.eye(_ORDER, k=-1)).ravel()
    diagonal = Expr.concatenate([x[[3]]] * _ORDER**2) * np.eye(_ORDER).ravel()
    builder.add(Constraint(Cone.HERMITIAN, diagonal + beside, _ORDER**2))
    return builder, x.sum(), 3 + 4 + 5 + 2 * np.sqrt(2) * np.cos(np.pi / (_ORDER + 1))


def _largest_error(builder: Builder, cost: Expr, least: float, objectives: int) -> float:
    """Return by how much the verified bounds on some multiples of the cost miss its optimum."""
    program, weights = builder.program(), np.arange(1.0, objectives + 1)
    wanted = [Objective.of(cost * weight, builder.column_count) for weight in weights]
    answers = builtin.solve(program, (each.coefficient for each in wanted), _TOLERANCE, Budget())
    bounds = [Verifier(program).prove(each, answer.duals).bound for each, answer in zip(wanted, answers, strict=True)]
    return float(np.abs(bounds / weights - least).max())
