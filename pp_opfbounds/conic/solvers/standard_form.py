"""A program as solvers want it: scaled, with its boxes as rows, and with real semidefinite cones if need be."""

import math
from functools import cache

import numpy as np
import scipy.sparse as sp

from pp_opfbounds.arrays import Floats
from pp_opfbounds.conic.expr import Cone
from pp_opfbounds.conic.program import Program
from pp_opfbounds.conic.solvers.interface import Answer
from pp_opfbounds.rounding import Interval

_LARGEST_DUAL = 10.0
"""Objectives are scaled so that the largest dual is about this. With duals of 1,000, regularisation costs a
semidefinite bound its third digit."""
_NATIVE_DUAL = 50.0
"""The `dual_size` that our own solver assumes for semidefinite programs, which always have large duals, and the most
for others. It only takes its start from that size."""
_WEAK_HOLD = 1e-2
"""A variable whose coefficients add up to less would drift far out of its box, unless the solver is told of it."""
_FAR_OUTSIDE = 100.0
"""A solver may leave the boxes that it is not told of, but not by this factor. An inequality that holds even that far
out is dropped."""
_LARGEST_X = 1e6
"""The point of a failed solve is clipped to this size, so that callers can compute with it."""


class StandardForm:
    """`matrix @ x + constant` lies in the `cones`: zeros, nonnegatives, second-order, semidefinite.

    A cone is its kind and its dimension. A semidefinite one has the order of its real symmetric matrix for
    that, and the upper triangle, by columns and with off-diagonal entries times sqrt(2), for rows. The `native`
    form is our own solver's: Hermitian cones keep their rows, whose number is their dimension, and since it has no
    equilibration, each cone is scaled to bring its constants within one.
    """

    def __init__(self, program: Program, native: bool = False) -> None:
        self._unit, self._dual_size = program.unit, program.dual_size
        if native:
            has_blocks = (program.cone >= Cone.HERMITIAN).any()
            self._dual_size = _NATIVE_DUAL if has_blocks else min(program.dual_size, _NATIVE_DUAL)
        scaled = sp.csr_array(program.matrix * program.unit)
        size = abs(scaled) @ np.ones(len(program.box))
        constant = program.constant + _slack_for_errors(program)
        never_binding = constant >= abs(program.matrix) @ np.where(program.enforced, 1.0, _FAR_OUTSIDE)

        self.cones: list[tuple[Cone, int]] = []
        maps = [sp.csr_array((0, len(constant)))]
        self.form_scale = np.empty(0)
        """What each of the program's forms is multiplied by. They come last before the boxes, and only if `native`."""
        is_needed = np.ones(len(constant), bool)
        is_needed[program.spared] = not native
        for cone, rows in sorted(program.blocks, key=lambda block: block[0]):
            rows = rows[is_needed[rows].all(axis=1)]
            if not len(rows) or (cone is Cone.FORMS and not native):
                continue
            if cone is Cone.FORMS:
                self.form_scale = 1 / size[rows[0]]
                self.cones.append((cone, rows.size))
                maps.append(_selection(rows[0], self.form_scale, len(constant)))
                continue
            if cone <= Cone.NONNEGATIVE:
                useful = np.maximum(size, np.abs(constant)) > program.error if cone is Cone.ZERO else ~never_binding
                rows = rows[useful[rows]]
                self.cones.append((cone, len(rows)))
                maps.append(_selection(rows, 1 / np.maximum(size, np.abs(constant))[rows], len(constant)))
                continue
            weight = 1 / np.abs(constant)[rows].max(axis=1, initial=1.0) if native else np.ones(len(rows))
            chosen = _selection(rows.ravel(), np.repeat(weight, rows.shape[1]), len(constant))
            if cone is Cone.SECOND_ORDER or native:
                self.cones += [(cone, rows.shape[1])] * len(rows)
                maps.append(chosen)
            else:
                order = math.isqrt(rows.shape[1])
                self.cones += [(cone, 2 * order)] * len(rows)
                maps.append(sp.kron(sp.eye_array(len(rows)), _real_embedding(order), "csr") @ chosen)
        self._row_map = sp.vstack(maps, "csr")
        self._dual_map = self._row_map.T
        self.box = Interval(program.box.lo / program.unit, program.box.hi / program.unit)
        self.error = self._row_map @ program.error
        """The error of each row. Only equations still have one: the cones were loosened by theirs."""
        self.first_box_row: int = self._row_map.shape[0]

        rows_matrix = self._row_map @ scaled
        hold = np.bincount(rows_matrix.indices, np.abs(rows_matrix.data), len(program.box))
        boxed = np.flatnonzero(program.enforced | (hold <= (_WEAK_HOLD if native else 0.0)))
        identity = _selection(boxed, np.ones(len(boxed)), len(program.box))
        ends = np.concatenate([-self.box.lo[boxed], self.box.hi[boxed]])
        reach = np.maximum(np.abs(ends), 1.0)
        box_rows = sp.diags_array(1 / reach) @ sp.vstack([identity, -identity], "csr")
        self.cones.append((Cone.NONNEGATIVE, 2 * len(boxed)))
        self.cones = [cone for cone in self.cones if cone[1]]
        self.matrix = sp.vstack([rows_matrix, box_rows], "csr")
        self.constant = np.concatenate([self._row_map @ constant, ends / reach])

    @property
    def cost_unit(self) -> float:
        """A tenth of a scaled objective's largest term."""
        return 1 / self._dual_size

    def objective(self, coefficient: Floats) -> tuple[Floats, float]:
        """Return the objective in the solver's variables, and the factor that it was divided by."""
        scaled = coefficient * self._unit
        factor = (float(np.abs(scaled).max(initial=0.0)) or 1.0) * self._dual_size / _LARGEST_DUAL
        return scaled / factor, factor

    def answer(self, x: Floats, duals: Floats, factor: float, converged: bool, iterations: int) -> Answer:
        """Return a solver's result in the program's terms. The boxes' duals are dropped: the verifier does better."""
        with np.errstate(all="ignore"):
            original = self._dual_map @ duals[: self.first_box_row] * factor
        return Answer(
            np.where(np.isnan(x), 0.0, x * self._unit).clip(-_LARGEST_X, _LARGEST_X), original, converged, iterations
        )

    def failure(self) -> Answer:
        """Return the answer of a solve that gave nothing: all zeros."""
        return Answer(np.zeros(len(self._unit)), np.zeros(self._row_map.shape[1]), converged=False)


def _slack_for_errors(program: Program) -> Floats:
    """Return what to add to the constants to loosen each cone by its errors.

    Without it, a row that is tight for a fixed quantity could look infeasible.
    """
    slack = np.zeros(len(program.constant))
    for cone, rows in program.blocks:
        if cone in (Cone.NONNEGATIVE, Cone.SECOND_ORDER):
            slack[rows[:, 0]] = program.error[rows].sum(axis=1)
        elif cone is Cone.HERMITIAN:
            order = math.isqrt(rows.shape[1])
            error = program.error[rows].reshape(-1, order, order)
            slack[rows[:, :: order + 1]] = error.sum(axis=1) + error.sum(axis=2)
    return slack


def _selection(indices: np.ndarray, weights: Floats, width: int) -> sp.csr_array:
    """Return the matrix that picks the entries `indices` of a vector, each times its weight."""
    return sp.csr_array((weights, indices, np.arange(len(indices) + 1)), shape=(len(indices), width))


@cache
def _real_embedding(order: int) -> sp.csr_array:
    """Return the map from a Hermitian cone's rows to the scaled triangle of [[Re H, -Im H], [Im H, Re H]]."""
    column, row = np.tril_indices(2 * order)
    p, q = row % order, column % order
    imaginary = (row < order) & (column >= order)
    low, high = np.minimum(p, q), np.maximum(p, q)
    source = np.where(imaginary, high * order + low, low * order + high)
    weight = np.where(imaginary, np.sign(p - q), 1.0) * np.where(row == column, 1.0, math.sqrt(2))
    embedding = _selection(source, weight, order * order)
    embedding.eliminate_zeros()
    return embedding
