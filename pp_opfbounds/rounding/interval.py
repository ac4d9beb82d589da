"""Ranges of real quantities, rounded outward: limits and the boxes of variables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.rounding.ball import ROUNDING, Ball, round_up

_SWAMPING = 1e12
"""In `sum_of_others`, a term beyond this size counts as infinite. The rounding error of a limit such as 1e30 would
swamp the other terms."""


class Interval:
    """An array of intervals. Ends may be infinite; an undefined end (0/0, inf - inf) becomes infinite."""

    __slots__ = ("hi", "lo")
    __array_ufunc__ = None

    def __init__(self, lo: Any, hi: Any) -> None:
        self.lo: Floats = np.asarray(lo, float)
        self.hi: Floats = np.asarray(hi, float)

    @staticmethod
    def of(value: Any) -> Interval:
        """Return the interval around an exact array or a real ball."""
        if isinstance(value, Interval):
            return value
        return _outward(value.lower, value.upper) if isinstance(value, Ball) else Interval(value, value)

    @staticmethod
    def around_zero(radius: Any) -> Interval:
        return Interval(-np.asarray(radius), radius)

    @staticmethod
    def unbounded(count: int) -> Interval:
        return Interval.around_zero(np.full(count, np.inf))

    @staticmethod
    def where(condition: Any, chosen: Interval, otherwise: Interval) -> Interval:
        return Interval(np.where(condition, chosen.lo, otherwise.lo), np.where(condition, chosen.hi, otherwise.hi))

    @staticmethod
    def concatenate(parts: Sequence[Interval]) -> Interval:
        return Interval(np.concatenate([p.lo for p in parts]), np.concatenate([p.hi for p in parts]))

    def __len__(self) -> int:
        return len(self.lo)

    def __getitem__(self, index: Any) -> Interval:
        return Interval(self.lo[index], self.hi[index])

    @property
    def mid(self) -> Floats:
        """The midpoints. Like `width`, they are not rounded outward: good for choices, never for proofs."""
        return (self.lo + self.hi) / 2

    @property
    def width(self) -> Floats:
        return self.hi - self.lo

    @property
    def magnitude(self) -> Floats:
        return np.maximum(np.abs(self.lo), np.abs(self.hi))

    @property
    def empty(self) -> Bools:
        return self.lo > self.hi

    def ball(self) -> Ball:
        mid = self.mid
        return Ball(mid, round_up(np.maximum(self.hi - mid, mid - self.lo)))

    def __and__(self, other: Interval) -> Interval:
        return Interval(np.fmax(self.lo, other.lo), np.fmin(self.hi, other.hi))

    def __or__(self, other: Interval) -> Interval:
        return Interval(np.minimum(self.lo, other.lo), np.maximum(self.hi, other.hi))

    def narrowed_at(self, index: Ints, other: Interval) -> Interval:
        """Intersect the entries `index`, which may repeat, with those of `other`."""
        lo, hi = self.lo.copy(), self.hi.copy()
        np.fmax.at(lo, index, other.lo)
        np.fmin.at(hi, index, other.hi)
        return Interval(lo, hi)

    def widened_to(self, width: Any) -> Interval:
        """Return the intervals, with those narrower than `width` widened to it about their midpoints."""
        spare = np.maximum(width - self.width, 0.0) / 2
        return Interval(self.lo - spare, self.hi + spare)

    def __neg__(self) -> Interval:
        return Interval(-self.hi, -self.lo)

    @np.errstate(invalid="ignore", over="ignore")
    def __add__(self, other: Any) -> Interval:
        other = Interval.of(other)
        return _outward(self.lo + other.lo, self.hi + other.hi)

    @np.errstate(invalid="ignore", over="ignore")
    def __mul__(self, other: Any) -> Interval:
        other = Interval.of(other)
        corners = np.array([self.lo * other.lo, self.lo * other.hi, self.hi * other.lo, self.hi * other.hi])
        return _outward(corners.min(axis=0), corners.max(axis=0))

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Any) -> Interval:
        return self + -Interval.of(other)

    def __rsub__(self, other: Any) -> Interval:
        return -self + other

    @np.errstate(divide="ignore", over="ignore")
    def __truediv__(self, other: Any) -> Interval:
        """Divide. The quotient is unbounded where the divisor may be zero."""
        other = Interval.of(other)
        signed = (other.lo > 0) | (other.hi < 0)
        return self * _outward(np.where(signed, 1 / other.hi, np.nan), np.where(signed, 1 / other.lo, np.nan))

    def __abs__(self) -> Interval:
        return Interval(np.abs(np.clip(0.0, self.lo, self.hi)), self.magnitude)

    def nonnegative(self) -> Interval:
        """Return the range of max(x, 0)."""
        return Interval(np.maximum(self.lo, 0.0), np.maximum(self.hi, 0.0))

    @np.errstate(over="ignore")
    def square(self) -> Interval:
        return _outward(np.clip(0.0, self.lo, self.hi) ** 2, self.magnitude**2).nonnegative()

    def sqrt(self) -> Interval:
        positive = self.nonnegative()
        return _outward(np.sqrt(positive.lo), np.sqrt(positive.hi)).nonnegative()

    def arctan(self) -> Interval:
        return _outward(np.arctan(self.lo), np.arctan(self.hi))

    def arcsin(self) -> Interval:
        return _outward(np.arcsin(np.clip(self.lo, -1, 1)), np.arcsin(np.clip(self.hi, -1, 1)))

    def cos(self) -> Interval:
        return self._wave(np.cos(self.lo), np.cos(self.hi), peak=0.0)

    def sin(self) -> Interval:
        return self._wave(np.sin(self.lo), np.sin(self.hi), peak=np.pi / 2)

    def _wave(self, at_lo: Floats, at_hi: Floats, peak: float) -> Interval:
        """Return the range of a sinusoid, from its values at the ends and an angle at which it is 1."""

        def may_reach(angle: float) -> Bools:
            turns_lo, turns_hi = (self.lo - angle) / (2 * np.pi), (self.hi - angle) / (2 * np.pi)
            return np.ceil(turns_lo - 1e-9) <= np.floor(turns_hi + 1e-9)

        ends = _outward(np.minimum(at_lo, at_hi), np.maximum(at_lo, at_hi))
        return Interval(np.where(may_reach(peak + np.pi), -1.0, ends.lo), np.where(may_reach(peak), 1.0, ends.hi))

    def sum_by(self, group: Ints, count: int) -> Interval:
        """Add up the entries of each of `count` groups."""
        slack = ROUNDING * np.bincount(group, minlength=count)

        def lower_sum(values: Floats) -> Floats:
            return np.bincount(group, values, count).astype(float) - slack * np.bincount(group, np.abs(values), count)

        with np.errstate(invalid="ignore"):
            return _outward(lower_sum(self.lo), -lower_sum(-self.hi))

    def hull_by(self, group: Ints, count: int) -> Interval:
        """Return the least interval that holds all entries of each of `count` groups."""
        lo, hi = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(lo, group, self.lo)
        np.maximum.at(hi, group, self.hi)
        return Interval(lo, hi)

    def sum_of_others(self, group: Ints) -> Interval:
        """Return, for each entry, the sum of the other entries of its group."""

        def lowest(values: Floats) -> Floats:
            infinite = np.isinf(values) | (values < -_SWAMPING)
            finite = Interval.of(np.where(infinite, 0.0, values))
            others = finite.sum_by(group, group.max(initial=0) + 1)[group] - finite
            return np.where(np.bincount(group, infinite)[group] > infinite, -np.inf, others.lo)

        return Interval(lowest(self.lo), -lowest(-self.hi))


@np.errstate(invalid="ignore", over="ignore")
def _outward(lo: Floats, hi: Floats) -> Interval:
    """Return the intervals widened by one operation's rounding error."""
    # fmax and fmin turn NaN into the infinite end.
    return Interval(
        np.fmax(lo - (ROUNDING * np.abs(lo) + 1e-150), -np.inf),
        np.fmin(hi + (ROUNDING * np.abs(hi) + 1e-150), np.inf),
    )
