"""Vectors of affine expressions, and the constraints made from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from pp_opfbounds.arrays import Floats, Ints, Numbers, members_of
from pp_opfbounds.rounding import ROUNDING, Ball, Interval, Number, round_up

Operand: TypeAlias = "Expr | Number"

_NO_TERMS = np.empty(0, np.intp)


class Expr:
    """A vector of real or complex quantities, each within `error` of an affine function of real variables.

    Every variable lies in [-1, 1], so a row's coefficients bound its value, and thereby what rounding costs.
    Terms are (row, column, coefficient) triples, and may repeat.
    """

    __slots__ = ("coefficient", "column", "constant", "error", "row")
    __array_ufunc__ = None

    def __init__(self, row: Ints, column: Ints, coefficient: Numbers, constant: Numbers, error: Floats) -> None:
        self.row = row
        self.column = column
        self.coefficient = coefficient
        self.constant = constant
        self.error = error

    @staticmethod
    def of(value: Operand, count: int) -> Expr:
        """Return an operand as `count` expressions. A number is repeated."""
        if isinstance(value, Expr):
            if len(value) != count:
                raise ValueError(f"expected {count} expressions, got {len(value)}")
            return value
        ball, zeros = Ball.of(value), np.zeros(count)
        return Expr(_NO_TERMS, _NO_TERMS, np.empty(0), zeros + ball.mid, zeros + ball.radius)

    @staticmethod
    def from_matrix(matrix: sp.csr_array, constant: Floats, error: Floats) -> Expr:
        row = np.repeat(np.arange(len(constant)), np.diff(matrix.indptr))
        return Expr(row, matrix.indices.astype(np.intp), matrix.data, constant, error)

    @staticmethod
    def concatenate(parts: Sequence[Expr]) -> Expr:
        parts = parts or [Expr.of(0.0, 0)]
        starts = np.cumsum([0] + [len(part) for part in parts[:-1]])
        return Expr(
            np.concatenate([part.row + start for part, start in zip(parts, starts, strict=True)]),
            np.concatenate([part.column for part in parts]),
            np.concatenate([part.coefficient for part in parts]),
            np.concatenate([part.constant for part in parts]),
            np.concatenate([part.error for part in parts]),
        )

    @staticmethod
    def interleave(parts: Sequence[Expr]) -> Expr:
        """Return the first entry of each part, then the second of each, and so on."""
        joined = Expr.concatenate(parts)
        source = np.arange(len(joined)).reshape(len(parts), len(parts[0])).T.ravel()
        row = np.argsort(source)[joined.row]
        return Expr(row, joined.column, joined.coefficient, joined.constant[source], joined.error[source])

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, index: Any) -> Expr:
        index = np.arange(len(self))[index]
        terms, row = members_of(self.row, len(self), index)
        return Expr(row, self.column[terms], self.coefficient[terms], self.constant[index], self.error[index])

    def _mapped(self, exact: Any) -> Expr:
        """Apply a function that rounds nothing to the coefficients and the constants."""
        return Expr(self.row, self.column, exact(self.coefficient), exact(self.constant), self.error)

    @property
    def real(self) -> Expr:
        return self._mapped(np.real)._without_zeros()

    @property
    def imag(self) -> Expr:
        return self._mapped(np.imag)._without_zeros()

    def conj(self) -> Expr:
        return self._mapped(np.conj)

    def __neg__(self) -> Expr:
        return self._mapped(np.negative)

    def _without_zeros(self) -> Expr:
        kept = np.flatnonzero(self.coefficient)
        return Expr(self.row[kept], self.column[kept], self.coefficient[kept], self.constant, self.error)

    @property
    def spread(self) -> Floats:
        """How far the variables can move each entry from its constant, before rounding."""
        return np.bincount(self.row, np.abs(self.coefficient), len(self)).astype(float, copy=False)

    def __add__(self, other: Operand) -> Expr:
        other = Expr.of(other, len(self))
        constant = self.constant + other.constant
        return Expr(
            np.concatenate([self.row, other.row]),
            np.concatenate([self.column, other.column]),
            np.concatenate([self.coefficient, other.coefficient]),
            constant,
            round_up(self.error + other.error + ROUNDING * np.abs(constant)),
        )

    def __mul__(self, factor: Number) -> Expr:
        ball = Ball.of(factor)
        size = np.abs(ball.mid)
        error = (size + ball.radius) * self.error
        error += (ball.radius + ROUNDING * size) * (self.spread + np.abs(self.constant))
        per_term = ball.mid[self.row] if ball.mid.ndim else ball.mid
        return Expr(self.row, self.column, self.coefficient * per_term, self.constant * ball.mid, round_up(error))

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Operand) -> Expr:
        return self + -other

    def __rsub__(self, other: Number) -> Expr:
        return -self + other

    def __truediv__(self, divisor: Number) -> Expr:
        return self * Ball.of(divisor).reciprocal()

    def sum_by(self, group: Ints, count: int) -> Expr:
        """Add up the entries of each of `count` groups."""
        constant = np.zeros(count, self.constant.dtype)
        np.add.at(constant, group, self.constant)
        summands = np.bincount(group, minlength=count)[group]
        error = np.bincount(group, self.error + summands * (ROUNDING / 8) * np.abs(self.constant), count)
        return Expr(group[self.row], self.column, self.coefficient, constant, round_up(error))

    def sum(self) -> Expr:
        return self.sum_by(np.zeros(len(self), np.intp), 1)

    def merged(self) -> Expr:
        """Return the same quantities with one term per variable, sorted by row.

        What is left of a cancellation moves into the error, so that solvers do not see it.
        """
        columns = self.column.max(initial=0) + 1
        matrix = sp.csr_array((self.coefficient, (self.row, self.column)), shape=(len(self), columns))
        merged = Expr.from_matrix(matrix, self.constant, self.error)
        spread = self.spread
        noise = np.abs(merged.coefficient) <= ROUNDING * spread[merged.row]
        error = self.error + np.bincount(self.row, minlength=len(self)) * (ROUNDING / 8) * spread
        error += np.bincount(merged.row[noise], np.abs(merged.coefficient[noise]), len(self))
        kept = ~noise
        return Expr(merged.row[kept], merged.column[kept], merged.coefficient[kept], self.constant, round_up(error))

    def fixed(self, box: Interval, columns: Any) -> Expr:
        """Drop the variables marked in `columns`: what they can be, within `box`, moves into constant and error."""
        gone = columns[self.column]
        values = box[self.column[gone]].ball() * self.coefficient[gone]
        rest = Expr(self.row[~gone], self.column[~gone], self.coefficient[~gone], self.constant, self.error)
        return rest + Expr.of(values, int(gone.sum())).sum_by(self.row[gone], len(self))

    def over(self, columns: Ints) -> Expr:
        """Return the same quantities with each variable numbered by its place in the sorted `columns`."""
        if not np.isin(self.column, columns).all():
            raise ValueError("the expressions need other variables")
        return Expr(self.row, np.searchsorted(columns, self.column), self.coefficient, self.constant, self.error)

    def range(self, box: Interval) -> Interval:
        """Enclose real quantities, for variables in `box`."""
        terms = (box[self.column] * self.coefficient).sum_by(self.row, len(self))
        return terms + Ball(self.constant, self.error)

    def value(self, x: Floats) -> Numbers:
        result = self.constant.astype(np.result_type(self.constant, self.coefficient))
        np.add.at(result, self.row, self.coefficient * x[self.column])
        return result

    def __ge__(self, other: Operand) -> Constraint:
        return Constraint(Cone.NONNEGATIVE, self - other)

    def __le__(self, other: Operand) -> Constraint:
        return Constraint(Cone.NONNEGATIVE, other - self)

    def equals(self, other: Operand) -> Constraint:
        return Constraint(Cone.ZERO, self - other)


class Cone(IntEnum):
    """The kinds of cone in which a constraint's rows can lie."""

    ZERO = 0
    NONNEGATIVE = 1
    SECOND_ORDER = 2
    """The first row is at least the norm of the others."""
    HERMITIAN = 3
    """n^2 rows form a matrix M, and H is semidefinite, where H[p, q] = M[p, q] + j M[q, p] for p < q."""
    FORMS = 4
    """The rows are the values of the program's `Forms`, or a sum of such values. A program has one at most."""


@dataclass(frozen=True, eq=False)
class Constraint:
    """A vector of conic constraints: each run of `size` real rows lies in the cone."""

    cone: Cone
    rows: Expr
    size: int = 1

    def __len__(self) -> int:
        return len(self.rows) // self.size

    def where(self, chosen: Any) -> Constraint:
        """Return only the constraints that the mask `chosen` marks."""
        if chosen.all():
            return self
        return Constraint(self.cone, self.rows[np.repeat(chosen, self.size)], self.size)


def norm_at_most(parts: Sequence[Expr], bound: Operand) -> Constraint:
    """Return the constraints that, entry by entry, the Euclidean norm of `parts` is at most `bound`."""
    rows = Expr.interleave([Expr.of(bound, len(parts[0])), *parts])
    return Constraint(Cone.SECOND_ORDER, rows, len(parts) + 1)


def squares_at_most(parts: Sequence[Expr], a: Expr, b: Operand = 1.0) -> Constraint:
    """Return the constraints that the sum of the squares of `parts` is at most `a * b`, with a, b >= 0."""
    return norm_at_most([(a - b) * 0.5, *parts], (a + b) * 0.5)
