"""Absolute values and maxima across situations, each as a scalar that lies above its pieces."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.joint.problem import Joint
from pp_opfbounds.problem.case import Scalars
from pp_opfbounds.problem.rows import MAXIMUM, Linear, Operand, Rows, Sums
from pp_opfbounds.rounding import Interval


class Epigraphs:
    """It adds scalars to those of a joint problem. That changes no optimum, as all sums are convex."""

    def __init__(self, scalars: Scalars) -> None:
        self._known, self._count = scalars, len(scalars)
        self._levels: list[tuple[Linear, Ints, int]] = []
        """The pieces of some scalars, which of those each belongs to, and their number. Inner ones come first."""
        self.rows: list[Rows] = []

    def linear(self, sums: Sums, sizes: Iterator[Floats]) -> Linear:
        """Return sums without squares as linear ones. `sizes` gives the units of the bends, the inner ones first."""
        absolute = np.flatnonzero(sums.power != MAXIMUM)
        parts, owners = [sums.inner[absolute], sums.inner[absolute] * -1.0], [absolute, absolute]
        if sums.pieces:
            parts.append(self.linear(sums.pieces.sums, sizes))
            owners.append(sums.pieces.bend)
        size, owner = next(sizes), np.concatenate(owners)
        unit = 2.0 ** np.round(np.log2(size))  # a power of two rounds nothing
        pieces, scalars = Linear.concatenate(parts) * (1 / unit[owner]), self._count + np.arange(len(unit))
        self._count += len(unit)
        self._levels.append((pieces, owner, len(unit)))
        self.rows.append(Rows.within(pieces + Linear.of(Operand.SCALAR, scalars[owner], -1.0), -np.inf, 0.0))
        return sums.linear + Linear.of(Operand.SCALAR, scalars, sums.weight * unit).sum_by(sums.entry, len(sums))

    def completed(self, joint: Joint, objective: Linear) -> Joint:
        """Return a problem that has the rows, with the scalars and with this cost of them.

        A last scalar is always 1, and carries the cost's constant.
        """
        ones = np.ones(self._count + 1 - len(self._known))
        joint = replace(
            joint, scalars=Scalars(np.r_[self._known.scalar_min, ones], np.r_[self._known.scalar_max, ones])
        )
        lower, upper, first = joint.box.lo.copy(), joint.box.hi.copy(), len(self._known)
        for pieces, owner, count in self._levels if not joint.box.empty.any() else ():
            terms = Interval(lower, upper)[joint.places(pieces)] * pieces.weight
            reach = (terms.sum_by(pieces.entry, len(pieces)) + pieces.constant).hull_by(owner, count)
            room = reach.width + 1.0  # with that, no limit of a scalar takes the price of a row
            lower[first : first + count], upper[first : first + count] = reach.lo - room, reach.hi + room
            first += count
        price = np.r_[np.bincount(objective.element, objective.weight, self._count), objective.constant.sum()]
        return joint.with_scalars(Scalars(lower[: len(price)], upper[: len(price)]), price)
