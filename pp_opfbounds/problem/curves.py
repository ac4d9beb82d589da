"""Sets of two outputs that are not convex, such as the powers at both ends of a DC line with losses.

A curve is a union of *pieces*, and its outputs x and y lie on one of them:

    start <= x <= end,   slope[0] x + intercept[0] <= y <= slope[1] x + intercept[1]
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_opfbounds.arrays import Floats, FrozenArrays, Ints, members_of
from pp_opfbounds.rounding import Interval


@dataclass(frozen=True, eq=False)
class Curves(FrozenArrays):
    """These arrays have an entry for each piece. The pieces with the same output y form one curve."""

    x: Ints
    y: Ints
    start: Floats
    end: Floats
    slope: Floats
    """Shape (pieces, 2), like `intercept`: the line below y, and the one above it. Both are finite."""
    intercept: Floats

    @classmethod
    def concatenate(cls, parts: Sequence["Curves"]) -> "Curves":
        none = cls(*np.empty((2, 0), np.intp), *np.empty((2, 0)), *np.empty((2, 0, 2)))
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in (none, *parts)), strict=True)))

    @classmethod
    def none(cls) -> "Curves":
        return cls.concatenate([])

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Any) -> "Curves":
        return Curves(*(array[index] for array in vars(self).values()))

    def widened(self, by: float) -> "Curves":
        return replace(self, start=self.start - by, end=self.end + by, intercept=self.intercept + np.array([-by, by]))

    def distances(self, output: Floats) -> Floats:
        """Return by how much the outputs miss each piece. It is not positive where they lie on it."""
        x, y = output[self.x], output[self.y]
        below, above = self.slope.T * x + self.intercept.T
        return np.max([self.start - x, x - self.end, below - y, y - above], axis=0)

    def nearest(self, distances: Floats) -> Ints:
        """Return the piece of each curve that has the least distance."""
        order = np.lexsort((distances, self.y))
        return order[np.unique(self.y[order], return_index=True)[1]]

    def narrowed(self, output: Interval) -> Interval:
        """Return the outputs' ranges without what lies on no piece."""
        x, (curves, first, curve) = self._x_ranges(output), np.unique(self.y, True, True)
        y = self._heights(np.arange(len(self)), x, np.zeros(len(self)))
        live = np.flatnonzero(~x.empty)
        output = output.narrowed_at(self.x[first], x[live].hull_by(curve[live], len(curves)))
        return output.narrowed_at(curves, y[live].hull_by(curve[live], len(curves)))

    def strips(self, output: Interval) -> Interval:
        """Return the range of `y - slope x` over the whole curve, for each line of each piece.

        Together these relax the curve, exactly so where the outputs' ranges leave it one piece.
        """
        x = self._x_ranges(output)
        live = np.flatnonzero(~x.empty)
        members, line = members_of(self.y[live], len(output), np.repeat(self.y, 2))
        pieces = live[members]
        return self._heights(pieces, x[pieces], self.slope.ravel()[line]).hull_by(line, 2 * len(self))

    def widest_strips(self, outputs: int) -> Interval:
        """Return the `strips` that hold whatever the limits of these many outputs are."""
        return self.strips(Interval.unbounded(outputs))

    def _x_ranges(self, output: Interval) -> Interval:
        """Return the x that each piece has within the outputs' ranges."""
        y, x = output[self.y], output[self.x] & Interval(self.start, self.end)
        unlimited = np.full(len(self), np.inf)
        for side, room in enumerate((Interval(-unlimited, y.hi), Interval(y.lo, unlimited))):
            x &= (room - self.intercept[:, side]) / self.slope[:, side]
        return x

    def _heights(self, pieces: Ints, x: Interval, slope: Floats) -> Interval:
        """Return the range of `y - slope x` on each of these pieces."""
        ends = []
        for own, intercept in zip(self.slope[pieces].T, self.intercept[pieces].T, strict=True):
            rise = Interval.where(own == slope, Interval.of(0.0), x * (Interval.of(own) - slope))
            ends.append(rise + intercept)
        return Interval(ends[0].lo, ends[1].hi)
