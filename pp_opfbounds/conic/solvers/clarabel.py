"""Solves programs with Clarabel."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from pp_opfbounds.arrays import Floats
from pp_opfbounds.conic.expr import Cone
from pp_opfbounds.conic.program import Program
from pp_opfbounds.conic.solvers.interface import CAREFUL, LOOSEST_FEASIBILITY, Answer, Traits
from pp_opfbounds.conic.solvers.standard_form import StandardForm
from pp_opfbounds.runtime.budget import Budget

TRAITS = Traits(
    lanes=1, embeds_blocks=True, seconds_per_row=1e-5, seconds_per_block=((1.3e-6, 5),), bytes_per_entry=160
)

_CONES = {
    Cone.ZERO: clarabel.ZeroConeT,
    Cone.NONNEGATIVE: clarabel.NonnegativeConeT,
    Cone.SECOND_ORDER: clarabel.SecondOrderConeT,
    Cone.HERMITIAN: clarabel.PSDTriangleConeT,
}
_ROUGH, _ROUGH_ITERATIONS = 1e-6, 50
"""A solve to a rougher tolerance gets this many iterations. Such solves come in their hundreds, and one that crawls is
better given up."""
_WATCHED_ROWS = 15000
"""Without Hermitian blocks, a program of fewer rows is not stopped by the budget. It finishes before anyone waits, and
a callback would only make threads queue for the GIL."""
_REGULARISATION, _CAREFUL_REGULARISATION = 1e-7, 1e-8
"""Clarabel's static regularisation, in ordinary and in careful solves. The larger is steadier on semidefinite cones."""


def solve(program: Program, objectives: Iterable[Floats], tolerance: float, budget: Budget) -> Iterator[Answer]:
    form = StandardForm(program)
    watched = len(form.constant) > _WATCHED_ROWS or (program.cone == Cone.HERMITIAN).any()
    engine = None
    for coefficient in objectives:
        objective, factor = form.objective(coefficient)
        try:
            if engine is None:
                engine = _engine(form, objective, _settings(tolerance))
            else:
                engine.update(q=objective)
            if watched:
                engine.set_termination_callback(_stop_in_time(budget))
            result = engine.solve()
            converged = result.status in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)
            answer = form.answer(np.array(result.x), np.array(result.z), factor, converged, result.iterations)
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException:  # a Rust panic is no Exception
            engine, answer = None, form.failure()
        yield answer


def _engine(form: StandardForm, objective: Floats, settings: Any) -> Any:
    quadratic = sp.csc_matrix((len(objective), len(objective)))
    cones = [_CONES[cone](dimension) for cone, dimension in form.cones]
    return clarabel.DefaultSolver(quadratic, objective, sp.csc_matrix(-form.matrix), form.constant, cones, settings)


def _settings(tolerance: float) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    # Both would forbid `update`, and neither finds anything in our programs.
    settings.presolve_enable = settings.chordal_decomposition_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    settings.tol_feas = min(tolerance, LOOSEST_FEASIBILITY)
    settings.tol_ktratio = max(settings.tol_ktratio, settings.tol_feas)
    # Refinement doubles the time.
    careful = tolerance <= CAREFUL
    settings.iterative_refinement_enable = careful
    settings.static_regularization_constant = _CAREFUL_REGULARISATION if careful else _REGULARISATION
    settings.dynamic_regularization_enable = False
    if tolerance > _ROUGH:
        settings.max_iter = _ROUGH_ITERATIONS
    return settings


def _stop_in_time(budget: Budget) -> Callable[[Any], bool]:
    """Return a callback that stops Clarabel when another iteration like the last would overrun the budget."""
    last = time.monotonic()

    def should_stop(_: Any) -> bool:
        nonlocal last
        previous, last = last, time.monotonic()
        return budget.remaining <= last - previous

    return should_stop
