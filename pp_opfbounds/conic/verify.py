"""From any vector of duals to a bound that is true (Neumaier and Shcherbina 2004; Jansson 2007).

For y in the dual cone and a feasible x, y . (A x + b + e) >= 0 with |e| <= error. Hence

    c . x  >=  (c - A'y) . x - y . b - |y| . error,

and the right side is minimised over the box. Good duals make the bound tight; nothing can make it false.
"""

import math
from dataclasses import dataclass

import numpy as np

from pp_opfbounds.arrays import Complexes, Floats, Ints
from pp_opfbounds.conic.expr import Cone, Expr
from pp_opfbounds.conic.program import Program
from pp_opfbounds.rounding import ROUNDING, Ball, Interval, round_up


@dataclass(frozen=True, eq=False)
class Objective:
    """A real quantity within `error` of `coefficient @ x + constant`."""

    coefficient: Floats
    constant: float = 0.0
    error: float = 0.0

    @classmethod
    def of(cls, quantities: Expr, column_count: int, row: int = 0) -> "Objective":
        """Return one row of merged quantities as an objective."""
        terms = quantities.row == row
        dense = np.zeros(column_count)
        dense[quantities.column[terms]] = quantities.coefficient[terms]
        if np.count_nonzero(dense) != terms.sum():
            raise ValueError("an objective must be merged")
        return cls(dense, float(quantities.constant[row]), float(quantities.error[row]))


@dataclass(frozen=True, eq=False)
class Verified:
    """A proved bound on an objective.

    Every feasible x has `objective >= bound + sum of |reduced_cost| * (distance from the cheap end of the box)`.
    """

    bound: float
    reduced_cost: Floats
    duals: Floats
    """The duals that prove the bound. They lie in the dual cone."""

    def box_below(self, cutoff: float, box: Interval) -> Interval:
        """Return the box in which the variables lie at all points whose objective is at most `cutoff`."""
        step = ((Interval.of(cutoff) - self.bound) / np.abs(self.reduced_cost)).hi
        return box & Interval(
            np.where(self.reduced_cost < 0, (Interval.of(box.hi) - step).lo, -np.inf),
            np.where(self.reduced_cost > 0, (Interval.of(box.lo) + step).hi, np.inf),
        )


class Verifier:
    """Proves bounds over one program, from duals that it does not trust."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._transposed = program.matrix.T.tocsr()
        self._transposed_size = abs(self._transposed)
        self._rounding_per_column = (np.diff(self._transposed.indptr) + 2) * (ROUNDING / 8)

    @np.errstate(all="ignore")
    def prove(self, objective: Objective, duals: Floats) -> Verified:
        """Return the bound that the duals prove. It is infinite if they prove that no point is feasible."""
        y = into_dual_cone(self._program, duals)
        pull, pull_size = self._transposed @ y, self._transposed_size @ np.abs(y)
        nothing = Objective(np.zeros(len(pull)))
        # Without an objective the bound is rarely positive, and its sign is cheap to foresee.
        promising = -np.maximum(pull * self._program.box.lo, pull * self._program.box.hi).sum()
        if promising > y @ self._program.constant and self._lagrangian(nothing, y, pull, pull_size).bound > 0:
            return Verified(math.inf, -pull, y)
        return self._lagrangian(objective, y, pull, pull_size)

    def _lagrangian(self, objective: Objective, y: Floats, pull: Floats, pull_size: Floats) -> Verified:
        """Minimise the Lagrangian over the box, and charge all errors. `pull` is A'y, and `pull_size` is |A|'|y|."""
        program = self._program
        reduced = objective.coefficient - pull
        reduced_error = self._rounding_per_column * (np.abs(objective.coefficient) + pull_size)
        cheapest = np.minimum(reduced * program.box.lo, reduced * program.box.hi)
        terms = np.concatenate([cheapest, -y * program.constant, [objective.constant]])
        error = reduced_error.sum() + np.abs(y) @ program.error + objective.error
        error = round_up(error + (len(terms) + 2) * (ROUNDING / 8) * np.abs(terms).sum())
        bound = float(Ball(terms.sum(), error).lower)
        return (
            Verified(bound, reduced, y) if math.isfinite(bound) else Verified(-math.inf, np.zeros(len(reduced)), 0 * y)
        )


def into_dual_cone(program: Program, duals: Floats) -> Floats:
    """Return a vector near `duals` that lies in the dual cone exactly."""
    y = np.where(np.abs(duals) < 1e100, duals, 0.0)
    for cone, rows in program.blocks:
        if cone is Cone.NONNEGATIVE:
            y[rows] = np.maximum(y[rows], 0.0)
        elif cone is Cone.SECOND_ORDER:
            _lift_heads(y, rows)
        elif cone is Cone.HERMITIAN:
            y[rows] = _packed(_semidefinite(dual_matrices(y[rows])))
        elif cone is Cone.FORMS:
            y[rows[0]] = program.forms.never_negative(y[rows[0]]) if program.forms else 0.0
    return y


def _lift_heads(y: Floats, rows: Ints) -> None:
    """Raise the first dual of each second-order cone to at least the norm of the others, in place."""
    tails = y[rows[:, 1:]]
    norm = np.sqrt(np.einsum("ij,ij->i", tails, tails)) * (1 + rows.shape[1] * ROUNDING) + 1e-150
    y[rows[:, 0]] = np.maximum(y[rows[:, 0]], norm)


def dual_matrices(duals: Floats) -> Complexes:
    """Return, for the duals of each Hermitian cone, the Z with `trace(Z H) = duals . rows`."""
    order = math.isqrt(duals.shape[1])
    square = duals.reshape(-1, order, order)
    upper = np.triu(square) + 1j * np.triu(square.swapaxes(1, 2), 1)
    return (upper + upper.conj().swapaxes(1, 2)) / 2


def _packed(matrices: Complexes) -> Floats:
    """Undo `dual_matrices`. This reads the upper triangle alone, and rounds nothing."""
    packed = np.triu(matrices.real) + np.triu(matrices.real, 1) + 2 * np.triu(matrices.imag, 1).swapaxes(1, 2)
    return packed.reshape(len(matrices), -1)


def _semidefinite(matrices: Complexes) -> Complexes:
    """Return matrices near these that are semidefinite exactly.

    L L* is semidefinite for any L, and a diagonal that dominates the product's rounding keeps it so.
    """
    order = matrices.shape[1]
    values, vectors = np.linalg.eigh(matrices)
    factor = vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :]
    product = factor @ factor.conj().swapaxes(1, 2)
    size = np.abs(factor) @ np.abs(factor).swapaxes(1, 2)
    diagonal = np.arange(order)
    product[:, diagonal, diagonal] += round_up((order + 2) * ROUNDING * size.sum(axis=2))
    return product
