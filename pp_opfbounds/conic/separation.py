"""Linear cuts that separate a point from a lifted convex set."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.conic.expr import Cone, Expr
from pp_opfbounds.conic.program import Program
from pp_opfbounds.conic.solvers.interface import Solver
from pp_opfbounds.conic.verify import into_dual_cone
from pp_opfbounds.rounding import Interval
from pp_opfbounds.runtime.budget import Budget

_LARGEST_SHORTFALL = 100.0
"""How far a group's cones may be pushed out to admit the point. Like every variable, that needs a box."""
_SMALLEST_VIOLATION = 1e-8
"""A cut that the point violates by less is dropped, since that may be the solver's noise."""
_TOLERANCE = 1e-8
"""The tolerance of the solve that finds the cuts."""


def independent_groups(hull: Program, shared_count: int) -> Ints:
    """Return a group for each cone, such that groups have only the first `shared_count` variables in common."""
    terms = hull.matrix[:, shared_count:].tocoo()
    size = len(hull.cone) + terms.shape[1]
    graph = sp.coo_array(
        (np.ones(terms.nnz), (hull.cone_of_row[terms.row], len(hull.cone) + terms.col)), shape=(size, size)
    )
    return np.unique(connected_components(graph, directed=False)[1][: len(hull.cone)], return_inverse=True)[1]


def separate(hull: Program, group: Ints, x: Floats, solver: Solver, budget: Budget) -> Expr:
    """Return at most one cut per group: a quantity that is negative at x, but nowhere on the hull.

    Cuts mention only the first `len(x)` variables. The solver finds how far each group's cones must be pushed out to
    admit x. Its duals only choose the weights: any combination of rows with weights from the dual cone is nonnegative,
    and the lifted variables leave it at their worst value, as in the verifier.
    """
    group = np.unique(group, return_inverse=True)[1]
    count, lifted = group.max() + 1, np.arange(len(hull.box)) >= len(x)
    elastic = _elastic(hull, group, x)
    shortfall = np.concatenate([np.zeros(len(elastic.box) - count), np.ones(count)])
    duals = into_dual_cone(hull, next(solver(elastic, [shortfall], _TOLERANCE, budget)).duals)
    cuts = (
        (hull.rows * (duals * _LARGEST_SHORTFALL))
        .sum_by(group[hull.cone_of_row], count)
        .merged()
        .fixed(hull.box, lifted)
    )
    return cuts[cuts.value(x) + cuts.error < -_SMALLEST_VIOLATION]


def _elastic(hull: Program, group: Ints, x: Floats) -> Program:
    """Return the hull with the shared variables fixed at x, and a new variable per group that moves its cones out."""
    rows = [np.empty(0, np.intp)]
    for cone, block in hull.blocks:
        if cone is Cone.HERMITIAN:
            rows.append(block[:, :: int(np.sqrt(block.shape[1])) + 1].ravel())
        elif cone is not Cone.ZERO:
            rows.append(block[:, 0])
    inward, count = np.concatenate(rows), group.max() + 1
    where = (inward, group[hull.cone_of_row[inward]])
    push = sp.csr_array((np.full(len(inward), _LARGEST_SHORTFALL), where), shape=(len(hull.constant), count))
    return replace(
        hull,
        matrix=sp.hstack([hull.matrix[:, len(x) :], push], "csr"),
        constant=hull.constant + hull.matrix[:, : len(x)] @ x,
        box=Interval.concatenate([hull.box[len(x) :], Interval(np.zeros(count), np.ones(count))]),
        enforced=np.concatenate([hull.enforced[len(x) :], np.ones(count, bool)]),
        unit=np.concatenate([hull.unit[len(x) :], np.full(count, 1 / _LARGEST_SHORTFALL)]),
    )
