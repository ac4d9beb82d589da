"""The sums and the curves of format 2, and the ranges that they have."""

from math import inf
from typing import Any, NamedTuple

from .ranges import Range
from .reading import index, limits, number, require

Ranges = dict[str, list[Range]]
Term = tuple[str, int, Range]
"""A quantity, by its kind and its index, and a weight."""


def range_of(ranges: Ranges, kind: str, k: int) -> Range:
    return ranges["sum"][k].square() if kind == "square" else ranges[kind][k]


def largest(ranges: list[Range]) -> Range:
    return Range(max(each.lo for each in ranges), max(each.hi for each in ranges))


class Part(NamedTuple):
    """A constant plus terms."""

    constant: Range
    terms: list[Term]

    @staticmethod
    def of(row: Any, counts: dict[str, int], sums: int) -> "Part":
        """Read a part, which may mention the quantities in `counts`, and the first so many sums."""
        (constant, *terms), counts = row, counts | {"sum": sums, "square": sums}
        return Part(number(constant), [(kind, index(k, counts[kind]), number(weight)) for kind, k, weight in terms])

    def at(self, ranges: Ranges) -> Range:
        return sum((range_of(ranges, kind, k) * weight for kind, k, weight in self.terms), self.constant)


class Sum(NamedTuple):
    """The largest of some parts, and the limits that it has to keep."""

    parts: list[Part]
    allowed: Range

    @staticmethod
    def of(row: Any, counts: dict[str, int], sums: int) -> "Sum":
        lower, upper, *parts = row
        require(parts, "a sum has no part")
        return Sum([Part.of(part, counts, sums) for part in parts], limits(lower, upper))

    @property
    def is_linear(self) -> bool:
        return len(self.parts) == 1 and all(kind not in ("sum", "square") for kind, _, _ in self.parts[0].terms)

    def at(self, ranges: Ranges) -> Range:
        return largest([part.at(ranges) for part in self.parts])


class Piece(NamedTuple):
    """The points whose x lies in a range, and whose y lies between two lines. Each line is a slope and an intercept."""

    x: Range
    below: tuple[Range, Range]
    above: tuple[Range, Range]

    def least(self, on_x: Range, on_y: Range) -> Any:
        """Return a lower bound on `on_x` x + `on_y` y, in units. The ends of `on_y` must be equal."""
        slope, intercept = self.below if on_y.lo > 0 else self.above
        return ((on_x + on_y * slope) * self.x + on_y * intercept).lo

    @property
    def y(self) -> Range:
        lowest, highest = (slope * self.x + intercept for slope, intercept in (self.below, self.above))
        return Range(lowest.lo, highest.hi)


class Curve(NamedTuple):
    """The quantity `x` and the output `y` lie on one of the pieces."""

    x: tuple[str, int]
    y: int
    pieces: list[Piece]

    @staticmethod
    def of(row: Any, counts: dict[str, int]) -> "Curve":
        kind, x, y, *rows = row
        pieces = [
            Piece(limits(start, end), (number(a), number(b)), (number(c), number(d))) for start, end, a, b, c, d in rows
        ]
        return Curve((kind, index(x, counts[kind])), index(y, counts["output"]), pieces)

    def within(self, ranges: Ranges) -> list[Piece]:
        """Return the pieces that may have a point within the ranges, each cut to the x that it can have there."""
        x, y, left = range_of(ranges, *self.x), ranges["output"][self.y], []
        for own, below, above in self.pieces:
            own &= x & ((Range(-inf, y.hi) - below[1]) / below[0]) & ((Range(y.lo, inf) - above[1]) / above[0])
            if own.lo <= own.hi and (height := Piece(own, below, above).y & y).lo <= height.hi:
                left.append(Piece(own, below, above))
        return left
