"""Real or complex numbers known up to a radius: the coefficients of a model's rows."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from pp_opfbounds.arrays import Floats, Numbers

ROUNDING = 2.0**-49
"""The relative error charged per operation. It is 16 half-ulps, which covers complex products and `sin`."""

Number: TypeAlias = "Ball | Numbers | complex"
"""What a ball can be combined with. Plain floats count as exact."""


def round_up(error: Any) -> Any:
    """Cover the rounding and underflow made while adding up an error bound of under 2^30 terms."""
    return error * (1 + 2.0**-20) + 1e-150


class Ball:
    """An array of exact numbers, each within `radius` of `mid`."""

    __slots__ = ("mid", "radius")
    __array_ufunc__ = None  # makes `array * ball` call __rmul__

    def __init__(self, mid: Any, radius: Any = None) -> None:
        self.mid: Numbers = np.asarray(mid)
        self.radius: Floats = np.zeros(self.mid.shape) if radius is None else np.asarray(radius)

    @staticmethod
    def of(value: Number) -> Ball:
        return value if isinstance(value, Ball) else Ball(value)

    @staticmethod
    def where(condition: Any, chosen: Number, otherwise: Number) -> Ball:
        a, b = Ball.of(chosen), Ball.of(otherwise)
        return Ball(np.where(condition, a.mid, b.mid), np.where(condition, a.radius, b.radius))

    @staticmethod
    def _rounded(mid: Any, radius: Any) -> Ball:
        """Return the ball whose radius also covers the rounding of the operation that gave `mid`."""
        return Ball(mid, round_up(radius + ROUNDING * np.abs(mid)))

    @property
    def lower(self) -> Floats:
        return np.nextafter(self.mid - self.radius, -np.inf)

    @property
    def upper(self) -> Floats:
        return np.nextafter(self.mid + self.radius, np.inf)

    @property
    def real(self) -> Ball:
        return Ball(self.mid.real, self.radius)

    @property
    def imag(self) -> Ball:
        return Ball(self.mid.imag, self.radius)

    def conj(self) -> Ball:
        return Ball(self.mid.conj(), self.radius)

    def __getitem__(self, index: Any) -> Ball:
        return Ball(self.mid[index], self.radius[index])

    def __neg__(self) -> Ball:
        return Ball(-self.mid, self.radius)

    def __abs__(self) -> Ball:
        return Ball._rounded(np.abs(self.mid), self.radius)

    def __add__(self, other: Number) -> Ball:
        if not isinstance(other, _OPERANDS):
            return NotImplemented
        other = Ball.of(other)
        return Ball._rounded(self.mid + other.mid, self.radius + other.radius)

    def __mul__(self, other: Number) -> Ball:
        if not isinstance(other, _OPERANDS):
            return NotImplemented
        other = Ball.of(other)
        radius = np.abs(self.mid) * other.radius + self.radius * (np.abs(other.mid) + other.radius)
        return Ball._rounded(self.mid * other.mid, radius)

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Number) -> Ball:
        return self + -other if isinstance(other, _OPERANDS) else NotImplemented

    def __rsub__(self, other: Number) -> Ball:
        return -self + other

    def __truediv__(self, other: Number) -> Ball:
        return self * Ball.of(other).reciprocal()

    def __rtruediv__(self, other: Number) -> Ball:
        return self.reciprocal() * other

    def reciprocal(self) -> Ball:
        """Return 1 / self, with an infinite radius where zero cannot be ruled out."""
        size = np.abs(self.mid) * (1 - ROUNDING)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            radius = np.where(size > self.radius, self.radius / size / (size - self.radius), np.inf)
            return Ball._rounded(1 / self.mid, radius)

    # These two are for real balls, on which their slopes are at most one.
    def sin(self) -> Ball:
        return Ball._rounded(np.sin(self.mid), self.radius)

    def cos(self) -> Ball:
        return Ball._rounded(np.cos(self.mid), self.radius)

    def phasor(self) -> Ball:
        """Return exp(j self)."""
        return self.cos() + 1j * self.sin()


_OPERANDS = (Ball, np.ndarray, np.number, int, float, complex)
