"""The `solution` step: a point just inside the limits, so near an exact solution that the checker can tell."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_opfbounds.ac.limits import moved_inward
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.model import NARROW
from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.checker import Refusal
from pp_opfbounds.checker.existence import Enclosure, Equation, box
from pp_opfbounds.checker.problem import Problem
from pp_opfbounds.checker.ranges import Range
from pp_opfbounds.checker.replay import Replay, Step
from pp_opfbounds.conic.squares import pattern_of, sparse_factor
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.propagation import stated_limits
from pp_opfbounds.problem.row_propagation import operand_box
from pp_opfbounds.proofs.held_curves import HeldCurves
from pp_opfbounds.proofs.statement import stated_outputs
from pp_opfbounds.proofs.units import nearest
from pp_opfbounds.runtime.budget import Budget

_MARGINS = 1e-9, 3e-8, 1e-6
"""By how much the limits are moved inward, per unit, in one try after another. A wider margin costs more, and leaves
more room for the way from IPOPT's point to the exact one."""
_SECONDS = 300.0
"""The time for all of IPOPT's solves. It only guards against one that never ends."""
_NEWTON_STEPS, _SMALL_ENOUGH = 8, 1e-14
"""Newton's method takes at most so many steps, and stops once the box is this small: far inside the least margin."""
_LEAST_RADIUS = 1e-26
"""The checker needs a radius above zero, and well above the 2^-128 to which it rounds."""
_INVERSE_ITERATIONS, _EIGENVALUE_SHARE = 20, 0.25
"""Inverse iteration estimates the least eigenvalue of J J'. Only a share of that is claimed, since the estimate is from
above."""
_RADIUS_FACTOR = 4
"""The radius is this multiple of the least that could pass the checker's test, to leave room for its enclosures."""


def prove_solution(replay: Replay, case: Case, near: Point, nlp_solver: str) -> Step | None:
    """Find a `solution` step near a checked solution, and return it, already taken. Return None if none is found."""
    budget, held = Budget(_SECONDS), HeldCurves(case, near)
    movable = _without_settled_rows(held.case)
    for margin in _MARGINS:
        with budget.catching_interrupts():  # IPOPT would swallow the exception
            inner = LocalSolver(moved_inward(movable, margin), nlp_solver).polish(near, budget)
        if budget.interrupted:
            raise KeyboardInterrupt
        if inner is None:
            break
        point = inner.point
        values = np.concatenate([point.vm, point.va, point.output, point.scalars, held.costs_at(point)])
        if step := prove_near(replay, case, values, held.pieces):
            return step
    return None


def _without_settled_rows(case: Case) -> Case:
    """Leave out the rows on fixed operands alone, such as an idle plant's circle. Their limits cannot move inward."""
    terms = case.rows.sums.terms
    is_free = operand_box(case, stated_limits(Network(case))).width >= NARROW
    return replace(case, rows=case.rows[np.unique(terms.entry[is_free[case.places(terms)]])])


def prove_near(replay: Replay, case: Case, point: Floats, pieces: list[int]) -> Step | None:
    """Do as `prove_solution`, from a point that lies inside the limits wherever they leave room.

    The point lists all vm, all va and all of the file's outputs. It is near these pieces of the curves.
    """
    buses, outputs = case.buses, stated_outputs(case)
    lower = np.concatenate([buses.vm_min, np.nan_to_num(buses.fixed_angle, nan=-np.inf), outputs.lo])
    upper = np.concatenate([buses.vm_max, np.nan_to_num(buses.fixed_angle, nan=np.inf), outputs.hi])
    with suppress(Refusal):
        if step := _step(replay.problem, point.clip(lower, upper), upper - lower >= NARROW, pieces):
            replay.take(step)
            return step
    return None


def _step(problem: Problem, point: Floats, is_free: Bools, pieces: list[int]) -> Step | None:
    """Refine a point into a `solution` step, or return None if that fails.

    This is Newton's method of least norm, on the checker's residuals. Those are exact enough to give each variable a
    second double, its `correction`.
    """
    correction, weights = np.zeros(len(point)), is_free.astype(float)

    def placed() -> Step:
        return {"point": point.tolist(), "correction": correction.tolist(), "weights": weights.tolist()}

    def evaluated(radius: float) -> list[Equation]:
        return Enclosure(problem, box(problem, placed(), Range.of(radius))[0], pieces).equations()

    around = evaluated(1e-30)
    kept = [k for k, (value, _) in enumerate(around) if value.size]
    entries = [(row, column, nearest(slope.lo)) for row, k in enumerate(kept) for column, slope in around[k][1].items()]
    rows, columns, slopes = np.array(entries).reshape(-1, 3).T
    places = rows.astype(np.intp), columns.astype(np.intp)
    jacobian = sp.csr_array((slopes * is_free[places[1]], places), (len(kept), len(point)))
    norms = np.sqrt((jacobian**2).sum(axis=1))
    if not (norms > 0).all():
        return None
    scales = 2.0 ** -np.round(np.log2(norms))
    # Beside the admittances of strong branches, an output's column would all but vanish.
    largest = abs(sp.diags_array(scales) @ jacobian).max(axis=0).toarray().ravel()[2 * problem.n :]
    weights[2 * problem.n :] *= 2.0 ** -np.round(np.log2(np.where(largest > 0, largest, 1.0)))
    jacobian = sp.diags_array(scales) @ jacobian @ sp.diags_array(weights)
    gram = sp.csc_array(jacobian @ jacobian.T)
    try:
        solve = splu(gram).solve
    except RuntimeError:
        return None

    lowest = np.random.default_rng(0).normal(size=len(kept))
    for _ in range(_INVERSE_ITERATIONS):
        lowest = solve(lowest / np.linalg.norm(lowest))
    least_square = _EIGENVALUE_SHARE / float(np.linalg.norm(lowest))
    factor = sparse_factor(sp.csc_array(gram - least_square * sp.eye_array(len(kept))))
    if factor is None or not least_square > 0:
        return None

    values, radius = around, np.inf
    for _ in range(_NEWTON_STEPS):
        residual = scales * [nearest((values[k][0].lo + values[k][0].hi) // 2) for k in kept]
        correction -= weights * (jacobian.T @ solve(residual))
        if not abs(correction).max() < 1.0:
            return None
        values = evaluated(0)
        size = float(np.linalg.norm(scales * [nearest(values[k][0].size) for k in kept]))
        radius = _RADIUS_FACTOR * size / least_square**0.5
        if radius * weights.max() < _SMALL_ENOUGH:
            break
    return {
        "rule": "solution",
        **placed(),
        **({"pieces": pieces} if pieces else {}),
        "radius": max(radius, _LEAST_RADIUS),
        "scales": np.bincount(kept, scales, len(around)).tolist(),
        "pattern": pattern_of(factor),
        "factor": factor.data.tolist(),
    }
