"""Assignments in interval arithmetic, run in their order by a kernel. Each only narrows its variable's range."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.jit import Lanes, Real, Record, anywhere, kernel, sqrt, where
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.rounding import Interval
from pp_opfbounds.rounding.ball import ROUNDING

_SUM, _SQUARES, _ROOT, _CURVE = range(4)
_SETTLED, _NARROWED, _EMPTY = range(3)
_LITTLE, _NEGLIGIBLE = 0.02, 1e-9
"""A range counts as settled if it loses less than this share of its width, plus this much."""
_MOST_PASSES = 200
_UNDERFLOW, _ENDLESS = 1e-150, -math.inf


class Batch(NamedTuple):
    """Assignments of one kind. Those of a lower `rank` run first."""

    kind: int
    rank: Floats
    target: Ints
    owner: Ints
    """For each term, its assignment."""
    operand: Ints
    numbers: Floats
    """Shape (terms, 2)."""

    @classmethod
    def sums(cls, rank: Any, target: Ints, terms: Sequence[tuple[Any, Any, Any]]) -> "Batch":
        """Return `target = sum of factor * operand`, from terms of owners, operands and factors."""
        parts = [np.broadcast_arrays(*own[:2], Interval.of(own[2]).lo, Interval.of(own[2]).hi) for own in terms]
        owner, operand, *factor = map(np.concatenate, zip(*parts, strict=True))
        is_used = np.any(factor, axis=0)
        return cls(_SUM, rank, target, owner[is_used], operand[is_used], np.transpose(factor)[is_used])

    @classmethod
    def squares(cls, rank: Any, target: Ints, pairs: Ints, divisor: Any) -> "Batch":
        """Return `target = (x^2 + y^2) / divisor`, for the two rows of `pairs`. No divisor may be negative."""
        return cls._of(_SQUARES, rank, target, *pairs, divisor)

    @classmethod
    def roots(cls, rank: Any, target: Ints, square: Ints) -> "Batch":
        return cls._of(_ROOT, rank, target, square)

    @classmethod
    def curves(cls, rank: Any, curves: Curves, scale: int, also: Ints) -> "Batch":
        """Return `y = scale * curve(x)`, or anything between that and `also`. The pieces are lines between variables.

        The scale may not be negative. `also` has a variable for each piece, whose range may be empty.
        """
        first = np.unique(curves.curve, return_index=True)[1]
        operand = np.c_[curves.x, also, np.full(len(curves), scale)].ravel()
        numbers = np.c_[curves.start, curves.end, curves.slope, curves.intercept].reshape(-1, 2)
        return cls(_CURVE, np.full(len(first), rank), curves.y[first], curves.curve.repeat(3), operand, numbers)

    @classmethod
    def _of(cls, kind: int, rank: Any, target: Ints, *operands: Any) -> "Batch":
        operand = np.transpose(np.broadcast_arrays(*operands)).ravel()
        owner = np.arange(len(target)).repeat(len(operands))
        return cls(kind, rank, target, owner, operand, np.zeros((len(owner), 2)))


@dataclass(frozen=True, eq=False)
class Assignments(Record):
    """The terms of the assignment k are those from `start[k]` to `start[k + 1]`."""

    count: int
    kind: Ints
    target: Ints
    start: Ints
    operand: Ints
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, batches: Sequence[Batch]) -> "Assignments":
        sizes, (kinds, *columns) = [len(each.target) for each in batches], zip(*batches, strict=True)
        rank, target, owner, operand, numbers = map(np.concatenate, columns)
        order, first = np.argsort(rank, kind="stable"), np.cumsum(sizes) - sizes
        owner = np.argsort(order)[owner + first.repeat([len(each.owner) for each in batches])]
        terms = np.argsort(owner, kind="stable")
        start = np.searchsorted(owner[terms], np.arange(len(order) + 1))
        indices = np.repeat(kinds, sizes)[order], target[order], start, operand[terms]
        arrays: list[Any] = [*(each.astype(np.int64) for each in indices), *numbers[terms].T.copy()]
        return cls(len(order), *arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out the addresses that a record remembers."""
        return type(self), tuple(getattr(self, each.name) for each in fields(self))

    @kernel
    def run(self, lo: Lanes, hi: Lanes) -> int:
        outcome = _SETTLED
        for k in range(self.count):
            target, first, end = self.target[k], self.start[k], self.start[k + 1]
            width = hi[target] - lo[target]
            if self.kind[k] == _SUM:
                self._sum(target, first, end, lo, hi)
            elif self.kind[k] == _SQUARES:
                self._squares(target, first, lo, hi)
            elif self.kind[k] == _ROOT:
                _narrow(target, sqrt(lo[self.operand[first]]), sqrt(hi[self.operand[first]]), lo, hi)
            else:
                self._curve(target, first, end, lo, hi)
            if anywhere(lo[target] > hi[target]):
                return _EMPTY
            if anywhere(hi[target] - lo[target] < (1.0 - _LITTLE) * width - _NEGLIGIBLE):
                outcome = _NARROWED
        return outcome

    @kernel
    def _sum(self, target: int, first: int, end: int, lo: Lanes, hi: Lanes) -> None:
        least, most = 0.0, 0.0
        for term in range(first, end):
            x, lower, upper = self.operand[term], self.lower[term], self.upper[term]
            least = _down(least + _least_product(lower, upper, lo[x], hi[x]))
            most = _up(most - _least_product(lower, upper, -hi[x], -lo[x]))
        _narrow(target, least, most, lo, hi)

    @kernel
    def _squares(self, target: int, first: int, lo: Lanes, hi: Lanes) -> None:
        least, most, divisor = 0.0, 0.0, self.operand[first + 2]
        for x in (self.operand[first], self.operand[first + 1]):
            near, far = max(max(0.0, lo[x]), -hi[x]), max(hi[x], -lo[x])
            least, most = _down(least + near * near), _up(most + far * far)
        _narrow(target, least / _up(hi[divisor]), most / abs(lo[divisor]), lo, hi)

    @kernel
    def _curve(self, target: int, first: int, end: int, lo: Lanes, hi: Lanes) -> None:
        """Each piece has three terms: its x with its ends, `also` with its slope, and the scale with its intercept."""
        least, most = lo[self.operand[first + 1]], hi[self.operand[first + 1]]
        for term in range(first, end, 3):
            x, scale = self.operand[term], self.operand[term + 2]
            left, right = max(lo[x], self.lower[term]), min(hi[x], self.upper[term])
            if anywhere(left <= right):
                slope, intercept = self.lower[term + 1], self.lower[term + 2]
                below = _down(intercept + _least_product(slope, slope, left, right))
                above = _up(intercept - _least_product(-slope, -slope, left, right))
                least = min(least, _least_product(lo[scale], hi[scale], below, above))
                most = max(most, -_least_product(lo[scale], hi[scale], -above, -below))
        lo[target], hi[target] = max(lo[target], least), min(hi[target], most)


def settled(ranges: Interval, *lists: Assignments) -> Interval | None:
    """Return the ranges once the assignments narrow them no further, or None if no point within them meets all."""
    lo, hi = ranges.lo[:, None].copy(), ranges.hi[:, None].copy()
    for _ in range(_MOST_PASSES):
        outcomes = []
        for each in lists:
            outcomes.append(each.run(lo, hi))
            if outcomes[-1] == _EMPTY:
                return None
        if _NARROWED not in outcomes:
            break
    return Interval(lo[:, 0], hi[:, 0])


@kernel
def _narrow(target: int, least: Real, most: Real, lo: Lanes, hi: Lanes) -> None:
    """Intersect a range with the result of one more operation."""
    lo[target], hi[target] = max(lo[target], _down(least)), min(hi[target], _up(most))


@kernel
def _least_product(lower: Real, upper: Real, left: Real, right: Real) -> Real:
    return _down(min(min(_times(lower, left), _times(lower, right)), min(_times(upper, left), _times(upper, right))))


@kernel
def _times(one: Real, other: Real) -> Real:
    """Return the product, which is 0 for zero and an infinite end."""
    product = one * other
    return where(product == product, product, 0.0)


@kernel
def _down(value: Real) -> Real:
    """Return a number below the exact result of the operation that gave this value. It is never NaN."""
    return max(_ENDLESS, value - (ROUNDING * abs(value) + _UNDERFLOW))


@kernel
def _up(value: Real) -> Real:
    return -_down(-value)
