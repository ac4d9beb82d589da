"""The `solution` step: a point just inside the limits, so near an exact solution that the checker can tell."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.model import NARROW
from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.checker.existence import Equation, box, equations
from pp_opfbounds.checker.problem import Problem
from pp_opfbounds.checker.replay import Step
from pp_opfbounds.conic.squares import sparse_factor
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.proofs.units import nearest
from pp_opfbounds.runtime.budget import Budget

_MARGINS = 1e-9, 3e-8, 1e-6
"""Per unit. A wider one costs more, and leaves more room for the way from IPOPT's point to the exact one."""
_NEWTON_STEPS = 8
_LEAST_RADIUS = 1e-22


def candidates(case: Case, problem: Problem, near: Point, nlp_solver: str, budget: Budget) -> Iterator[Step]:
    """The cheapest first."""
    ends = np.array([case.buses.vm_min, case.buses.vm_max]), np.array([case.units.output_min, case.units.output_max])
    vm, output = (upper - lower >= NARROW for lower, upper in ends)
    is_free = np.concatenate([vm, np.isnan(case.buses.fixed_angle), output])
    for margin in _MARGINS:
        inner = LocalSolver(_shrunk(case, margin), nlp_solver).polish(near, budget)
        if inner is None:
            return
        if step := _step(problem, np.concatenate([inner.point.vm, inner.point.va, inner.point.output]), is_free):
            yield step


def _shrunk(case: Case, margin: float) -> Case:
    def inside(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        width = upper - lower
        by = np.where(width < NARROW, 0.0, np.minimum(margin, width / 4))
        return lower + by, upper - by

    buses, branches, units, couplings = case.buses, case.branches, case.units, case.couplings
    vm, angle = inside(buses.vm_min, buses.vm_max), inside(branches.angle_min, branches.angle_max)
    output, coupled = inside(units.output_min, units.output_max), inside(couplings.lower, couplings.upper)
    rating = np.maximum(branches.rating - margin * np.clip(branches.rating, 1.0, 1e3), branches.rating / 2)
    return replace(
        case,
        buses=replace(buses, vm_min=vm[0], vm_max=vm[1]),
        branches=replace(branches, rating=rating, angle_min=angle[0], angle_max=angle[1]),
        units=replace(units, output_min=output[0], output_max=output[1]),
        couplings=replace(couplings, lower=coupled[0], upper=coupled[1]),
    )


def _step(problem: Problem, point: Floats, is_free: Bools) -> Step | None:
    """Newton's method of least norm, on the checker's residuals. Those are exact enough for a second double."""
    correction = np.zeros(len(point))
    step = {"rule": "solution", "point": point.tolist(), "free": np.flatnonzero(is_free).tolist()}

    def evaluated(radius: int) -> list[Equation]:
        return equations(problem, box(problem, step | {"correction": correction.tolist()}, radius)[0])

    around = evaluated(1 << 32)
    kept = [k for k, (value, _) in enumerate(around) if value.size]
    entries = [(row, column, nearest(slope.lo)) for row, k in enumerate(kept) for column, slope in around[k][1].items()]
    rows, columns, slopes = np.array(entries).reshape(-1, 3).T
    places = rows.astype(np.intp), columns.astype(np.intp)
    jacobian = sp.csr_array((slopes * is_free[places[1]], places), (len(kept), len(point)))
    norms = np.sqrt((jacobian**2).sum(axis=1))
    if not (norms > 0).all():
        return None
    scales = 2.0 ** -np.round(np.log2(norms))
    jacobian = sp.diags_array(scales) @ jacobian
    gram = sp.csc_array(jacobian @ jacobian.T)
    try:
        solve = splu(gram).solve
    except RuntimeError:
        return None

    lowest = np.random.default_rng(0).normal(size=len(kept))
    for _ in range(20):
        lowest = solve(lowest / np.linalg.norm(lowest))
    least_square = 0.25 / float(np.linalg.norm(lowest))
    factor = sparse_factor(sp.csc_array(gram - least_square * sp.eye_array(len(kept))))
    if factor is None or not least_square > 0:
        return None

    values, radius = around, np.inf
    for _ in range(_NEWTON_STEPS):
        correction -= jacobian.T @ solve(scales * [nearest((values[k][0].lo + values[k][0].hi) // 2) for k in kept])
        if not abs(correction).max() < 1.0:
            return None
        values = evaluated(0)
        radius = 4 * float(np.linalg.norm(scales * [nearest(values[k][0].size) for k in kept])) / least_square**0.5
        if radius < 1e-16:
            break
    return step | {
        "correction": correction.tolist(),
        "radius": max(radius, _LEAST_RADIUS),
        "scales": scales.tolist(),
        "pattern": [column.tolist() for column in np.split(factor.indices, factor.indptr[1:-1])],
        "factor": factor.data.tolist(),
    }
