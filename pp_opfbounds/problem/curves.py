"""Sets of two operands that are not convex, such as a plant's Q(U) rule, or the powers at both ends of a DC line.

A curve is a union of *pieces*, and its operands x and y lie on one of them:

    start <= x <= end,   slope[0] x + intercept[0] <= y <= slope[1] x + intercept[1]

The operands are the units' P, then their Q, and then the |V| at their buses. Going by unit, a voltage keeps its number
when buses are fused or added. Each y is an output, or the cost of one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pp_opfbounds.arrays import Bools, Floats, FrozenArrays, Ints, members_of, pair_keys
from pp_opfbounds.rounding import Interval


@dataclass(frozen=True, eq=False)
class Curves(FrozenArrays):
    """These arrays have an entry for each piece. The pieces with the same two operands form one curve."""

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
        return cls(*map(np.concatenate, zip(*(part._arrays for part in (none, *parts)), strict=True)))

    @classmethod
    def none(cls) -> "Curves":
        return cls.concatenate([])

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Any) -> "Curves":
        return Curves(*(array[index] for array in self._arrays))

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.x, self.y, self.start, self.end, self.slope, self.intercept

    @cached_property
    def curve(self) -> Ints:
        """The number of each piece's curve, counted in the order of y."""
        return np.unique(pair_keys(self.y, self.x, int(self.x.max(initial=0)) + 1), return_inverse=True)[1]

    @property
    def is_line(self) -> Bools:
        """Whether each piece has only one y for each x."""
        return (self.slope[:, 0] == self.slope[:, 1]) & (self.intercept[:, 0] == self.intercept[:, 1])

    def between(self, x: int, y: int) -> "Curves":
        """Return these pieces as one curve between two operands."""
        return replace(self, x=np.full(len(self), x, np.intp), y=np.full(len(self), y, np.intp))

    def scaled(self, of_x: float, of_y: float) -> "Curves":
        """Return the curves of these multiples of x and y. Neither factor is zero."""
        start, end = np.sort(of_x * np.array([self.start, self.end]), axis=0)
        lines = (of_y * each[:, :: 1 if of_y > 0 else -1] for each in (self.slope / of_x, self.intercept))
        return Curves(self.x, self.y, start, end, *lines)

    def renumbered(self, count: int, first: int, total: int) -> "Curves":
        """Return the curves of `count` units, once those stand from `first` on among `total`."""
        x, y = (each // max(count, 1) * total + first + each % max(count, 1) for each in (self.x, self.y))
        return replace(self, x=x, y=y)

    def with_own_y(self, first: int) -> "Curves":
        """Return the curves with a new operand as the y of each, numbered from `first` on."""
        return replace(self, y=first + self.curve)

    def widened(self, by: float) -> "Curves":
        return replace(self, start=self.start - by, end=self.end + by, intercept=self.intercept + np.array([-by, by]))

    def distances(self, operands: Floats) -> Floats:
        """Return by how much the operands miss each piece. It is not positive where they lie on it."""
        x, y = operands[self.x], operands[self.y]
        below, above = self.slope.T * x + self.intercept.T
        return np.max([self.start - x, x - self.end, below - y, y - above], axis=0)

    def nearest(self, distances: Floats) -> Ints:
        """Return the piece of each curve that has the least distance."""
        order = np.lexsort((distances, curve := self.curve))
        return order[np.unique(curve[order], return_index=True)[1]]

    def at_x(self, operands: Floats) -> Ints:
        """Return the piece of each curve that its x lies in, or next to."""
        return self.nearest(np.maximum(self.start - operands[self.x], operands[self.x] - self.end))

    def narrowed(self, operands: Interval) -> Interval:
        """Return the operands' ranges without what lies on no piece."""
        x, curve = self._x_ranges(operands), self.curve
        y = self._heights(np.arange(len(self)), x, np.zeros(len(self)))
        live, first = np.flatnonzero(~x.empty), np.unique(curve, return_index=True)[1]
        operands = operands.narrowed_at(self.x[first], x[live].hull_by(curve[live], len(first)))
        return operands.narrowed_at(self.y[first], y[live].hull_by(curve[live], len(first)))

    def strips(self, operands: Interval, pieces: Ints, slope: Floats) -> Interval:
        """Return the range of `y - slope x` over the whole curve of each of these pieces."""
        x, curve = self._x_ranges(operands), self.curve
        live = np.flatnonzero(~x.empty)
        members, line = members_of(curve[live], len(self), curve[pieces])
        return self._heights(live[members], x[live[members]], slope[line]).hull_by(line, len(pieces))

    def widest_strips(self, operands: int) -> Interval:
        """Return the `strips` along each line of each piece, which hold whatever the limits of the operands are."""
        return self.strips(Interval.unbounded(operands), np.arange(len(self)).repeat(2), self.slope.ravel())

    def hull_slopes(self, operands: Interval) -> tuple[Ints, Floats]:
        """Return pieces and slopes whose `strips` are the convex hull of what the operands' ranges leave of the curves.

        They are those of the pieces, and of the chords from both ends of a curve to each of its corners. Only a
        hull's edge that bridges two inner corners is missed.
        """
        x, curve = self._x_ranges(operands), self.curve
        live = np.flatnonzero(~x.empty)
        live = live[np.lexsort((x.lo[live], curve[live]))]
        own, ends = curve[live], np.array([x.lo[live], x.hi[live]])[:, :, None]
        first, last = np.searchsorted(own, own), np.searchsorted(own, own, "right") - 1
        with np.errstate(all="ignore"):
            y = self.slope[live] * ends + self.intercept[live]
            chords = [
                (y[1] - y[0, first]) / (ends[1] - ends[0, first]),
                (y[1, last] - y[0]) / (ends[1, last] - ends[0]),
            ]
        slopes = np.array([self.slope[live], *chords])
        slopes[1, first == np.arange(len(live))] = slopes[2, last == np.arange(len(live))] = np.nan
        pieces, is_used = np.broadcast_to(live[:, None], slopes.shape), np.isfinite(slopes)
        pieces, slopes = pieces[is_used], slopes[is_used]
        distinct = np.unique(np.c_[curve[pieces], slopes], axis=0, return_index=True)[1]
        return pieces[distinct], slopes[distinct]

    def _x_ranges(self, operands: Interval) -> Interval:
        """Return the x that each piece has within the operands' ranges."""
        y, x = operands[self.y], operands[self.x] & Interval(self.start, self.end)
        unlimited = np.full(len(self), np.inf)
        for side, room in enumerate((Interval(-unlimited, y.hi), Interval(y.lo, unlimited))):
            room -= self.intercept[:, side]
            is_missed = (self.slope[:, side] == 0) & ((room.lo > 0) | (room.hi < 0))
            x &= Interval.where(is_missed, Interval(unlimited, -unlimited), room / self.slope[:, side])
        return x

    def _heights(self, pieces: Ints, x: Interval, slope: Floats) -> Interval:
        """Return the range of `y - slope x` on each of these pieces."""
        ends = []
        for own, intercept in zip(self.slope[pieces].T, self.intercept[pieces].T, strict=True):
            rise = Interval.where(own == slope, Interval.of(0.0), x * (Interval.of(own) - slope))
            ends.append(rise + intercept)
        return Interval(ends[0].lo, ends[1].hi)
