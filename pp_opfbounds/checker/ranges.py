"""Ranges of real numbers. Their ends are integers in units of 2^-128, rounded outward, or infinite."""

from functools import lru_cache
from math import inf, isqrt
from typing import Any, NamedTuple

BITS = 128
UNIT = 1 << BITS
End = Any
"""An int, or a float infinity. No finite float is ever computed with."""

_HUGE = 1 << 200
"""A larger number is read as the range from here up, which keeps all integers short."""
_SERIES_ERROR = 1 << 16
"""A bound on a series' error, in units. A series has under 140 terms, and each is off by under 100."""


def _down(a: End, b: End) -> End:
    """Return the product, rounded down. An infinite end is never reached, so zero times it is zero."""
    product = a * b if a and b else 0
    return product >> BITS if type(product) is int else product


class Range:
    """The real numbers from `lo` to `hi`, which count units."""

    __slots__ = ("hi", "lo")

    def __init__(self, lo: End, hi: End) -> None:
        self.lo, self.hi = lo, hi

    @staticmethod
    def of(number: float) -> "Range":
        if abs(number) > _HUGE:
            return Range(_HUGE * UNIT, inf) if number > 0 else Range(-inf, -_HUGE * UNIT)
        numerator, denominator = number.as_integer_ratio()
        return Range(numerator * UNIT // denominator, -(-numerator * UNIT // denominator))

    @property
    def size(self) -> End:
        return max(-self.lo, self.hi)

    def ends(self) -> tuple["Range", "Range"]:
        """Return the two ends of a finite range, each as a range."""
        return Range(self.lo, self.lo), Range(self.hi, self.hi)

    def holds(self, other: "Range") -> bool:
        return bool(self.lo <= other.lo and other.hi <= self.hi)

    def __and__(self, other: "Range") -> "Range":
        return Range(max(self.lo, other.lo), min(self.hi, other.hi))

    def __neg__(self) -> "Range":
        return Range(-self.hi, -self.lo)

    def __add__(self, other: "Range") -> "Range":
        return Range(self.lo + other.lo, self.hi + other.hi)

    def __sub__(self, other: "Range") -> "Range":
        return Range(self.lo - other.hi, self.hi - other.lo)

    def __mul__(self, other: "Range") -> "Range":
        a, b, c, d = self.lo, self.hi, other.lo, other.hi
        if type(a) is type(b) is type(c) is type(d) is int:  # the same as below, only faster
            corners = a * c, a * d, b * c, b * d
            return Range(min(corners) >> BITS, -(-max(corners) >> BITS))
        pairs = (a, c), (a, d), (b, c), (b, d)
        return Range(min(_down(x, y) for x, y in pairs), max(-_down(-x, y) for x, y in pairs))

    def __truediv__(self, other: "Range") -> "Range":
        """Divide. The quotient is unbounded unless the divisor is known not to be zero."""
        if other.hi < 0:
            return -self / -other
        if other.lo <= 0:
            return ANY
        return self * Range(0 if other.hi == inf else UNIT * UNIT // other.hi, UNIT * UNIT // other.lo + 1)

    def square(self) -> "Range":
        least = max(self.lo, -self.hi, 0)
        return Range(_down(least, least), -_down(-self.size, self.size))

    def root(self) -> "Range":
        """Return the square root of the part that is not negative."""
        return Range(isqrt(max(self.lo, 0) * UNIT), inf if self.hi == inf else isqrt(max(self.hi, 0) * UNIT) + 1)

    def cos(self) -> "Range":
        if self.size > 1000 * UNIT or self.hi - self.lo > 7 * UNIT:
            return within(UNIT)
        ends, half_turns = (_cos(self.lo), _cos(self.hi)), self / PI
        signs = {k % 2 for k in range(-(-half_turns.lo >> BITS), (half_turns.hi >> BITS) + 1)}
        lo, hi = min(end.lo for end in ends), max(end.hi for end in ends)
        return Range(-UNIT if 1 in signs else lo, UNIT if 0 in signs else hi)

    def sin(self) -> "Range":
        return (self - RIGHT_ANGLE).cos()

    def arctan(self) -> "Range":
        return Range(_arctan(self.lo).lo, _arctan(self.hi).hi)


def within(size: End) -> Range:
    return Range(-size, size)


def _arctan(x: End) -> Range:
    """Enclose the arctangent by Euler's series, each term of which is at most half the last."""
    if x < 0:
        return -_arctan(-x)
    if x > UNIT:
        return RIGHT_ANGLE - (ONE / Range(x, x)).arctan() if x < inf else RIGHT_ANGLE
    squares = UNIT * UNIT + x * x
    term, ratio, total, k = x * UNIT * UNIT // squares, x * x * UNIT // squares, 0, 0
    while term:
        total, k = total + term, k + 2
        term = (term * ratio >> BITS) * k // (k + 1)
    return Range(total - _SERIES_ERROR, total + _SERIES_ERROR)


@lru_cache(1 << 16)
def _cos(x: int) -> Range:
    """Enclose the cosine by Taylor's series, within half a turn of zero.

    Its slope is at most one, which covers the error of pi.
    """
    turns = (x + PI.lo) // (2 * PI.lo)
    square, term, total, k = (x - 2 * turns * PI.lo) ** 2 >> BITS, UNIT, 0, 0
    while term:
        total, k = total + (-term if k % 4 else term), k + 2
        term = (term * square >> BITS) // (k * (k - 1))
    return Range(total, total) + within(_SERIES_ERROR + 2 * abs(turns) * (PI.hi - PI.lo))


ZERO, HALF, ONE, TWO, FOUR = map(Range.of, (0, 0.5, 1, 2, 4))
ANY, NOT_NEGATIVE = within(inf), Range(0, inf)
RIGHT_ANGLE, PI = _arctan(UNIT) * TWO, _arctan(UNIT) * FOUR


class Complex(NamedTuple):
    """A rectangle of complex numbers."""

    re: Range
    im: Range = ZERO

    @staticmethod
    def at(angle: Range) -> "Complex":
        """Return exp(j angle)."""
        return Complex(angle.cos(), angle.sin())

    def plus(self, other: "Complex") -> "Complex":
        return Complex(self.re + other.re, self.im + other.im)

    def times(self, other: "Complex") -> "Complex":
        return Complex(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)

    def scaled(self, factor: Range) -> "Complex":
        return Complex(self.re * factor, self.im * factor)

    def over(self, other: "Complex") -> "Complex":
        return self.times(other.conj()).scaled(ONE / other.square())

    def conj(self) -> "Complex":
        return Complex(self.re, -self.im)

    def square(self) -> Range:
        """Return the square of the magnitude."""
        return self.re.square() + self.im.square()
