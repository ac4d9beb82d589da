"""Convex sums of a case's quantities, and the rows that limit them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np

from pp_opfbounds.arrays import Bools, Floats, FrozenArrays, Ints, members_of, pair_keys

_TERMS = ("entry", "operand", "element", "weight")
_CANCELLED = 1e-13
"""Weights that cancel to this share of their size were meant to. A limit on what is left would pin the operand."""
MAXIMUM = 0
"""This takes the place of the power in a bend that is the largest of its pieces."""


class Operand(IntEnum):
    """What a term can mention: an output, a scalar, a voltage magnitude, a branch end's power, or an option."""

    P = 0
    Q = 1
    SCALAR = 2
    VM = 3
    P_FROM = 4
    P_TO = 5
    Q_FROM = 6
    Q_TO = 7
    OPTION = 8
    """It is 1 if that option of the case's choices is chosen, and else 0."""


@dataclass(frozen=True, eq=False)
class Linear(FrozenArrays):
    """A vector whose every entry is a constant plus terms, each `weight` times one operand of one element."""

    entry: Ints
    operand: Ints
    element: Ints
    weight: Floats
    constant: Floats

    @classmethod
    def constants(cls, values: Any) -> Linear:
        none = np.empty(0, np.intp)
        return cls(none, none, none, np.empty(0), np.array(values, float))

    @classmethod
    def of(cls, operand: Any, element: Any, weight: Any = 1.0) -> Linear:
        """Return an entry with one term for each element."""
        count = len(element)
        columns = np.full(count, operand, np.intp), np.asarray(element, np.intp), np.full(count, weight, float)
        return cls(np.arange(count, dtype=np.intp), *columns, np.zeros(count))

    @classmethod
    def concatenate(cls, parts: Sequence[Linear]) -> Linear:
        parts = [cls.constants([]), *parts]
        entries = (part.entry + start for part, start in zip(parts, _starts(parts), strict=True))
        rest = (np.concatenate([getattr(part, name) for part in parts]) for name in (*_TERMS[1:], "constant"))
        return cls(np.concatenate(list(entries)), *rest)

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, chosen: Any) -> Linear:
        chosen = np.arange(len(self))[chosen]
        terms, entry = members_of(self.entry, len(self), chosen)
        return Linear(entry, self.operand[terms], self.element[terms], self.weight[terms], self.constant[chosen])

    def entries(self) -> list[Linear]:
        """Return each entry as a vector of its own. Indexing for each would take time in the square of their number."""
        order, ends = np.argsort(self.entry, kind="stable"), np.cumsum(self.term_counts)
        return [
            Linear(0 * own, self.operand[own], self.element[own], self.weight[own], self.constant[k : k + 1])
            for k, own in enumerate(np.split(order, ends)[:-1])
        ]

    def __add__(self, other: Linear) -> Linear:
        terms = (np.concatenate([getattr(self, name), getattr(other, name)]) for name in _TERMS)
        return Linear(*terms, self.constant + other.constant)  # type: ignore[call-arg]

    def __mul__(self, factor: Any) -> Linear:
        factor = np.broadcast_to(factor, len(self))
        return replace(self, weight=self.weight * factor[self.entry], constant=self.constant * factor)

    def sum_by(self, group: Ints, count: int) -> Linear:
        return replace(self, entry=group[self.entry], constant=np.bincount(group, self.constant, count).astype(float))

    def keeping(self, terms: Bools) -> Linear:
        return Linear(self.entry[terms], self.operand[terms], self.element[terms], self.weight[terms], self.constant)

    def merged(self) -> Linear:
        """Return the same vector with its like terms added up, and none that cancel."""
        if len(self.entry) <= 1 and self.weight.all():
            return self
        elements = np.unique(self.element, return_inverse=True)[1]
        kinds = pair_keys(self.entry, self.operand, int(self.operand.max(initial=0)) + 1)
        _, first, like = np.unique(pair_keys(kinds, elements, len(elements)), return_index=True, return_inverse=True)
        weight = np.bincount(like, self.weight, len(first)).astype(float)
        merged = Linear(self.entry[first], self.operand[first], self.element[first], weight, self.constant)
        return merged.keeping(abs(weight) > _CANCELLED * np.bincount(like, abs(self.weight), len(first)))

    def substituted(self, values: Linear) -> Linear:
        """Return the vector with the operand of each term replaced by that term's entry of `values`."""
        return (values * self.weight).sum_by(self.entry, len(self)) + Linear.constants(self.constant)

    @property
    def term_counts(self) -> Ints:
        return np.bincount(self.entry, minlength=len(self))

    @property
    def lone_terms(self) -> Bools:
        """Whether each term is the only one of its entry."""
        return self.term_counts[self.entry] == 1


@dataclass(frozen=True, eq=False)
class Pieces(FrozenArrays):
    """Convex sums, of which each maximum takes the largest that it has."""

    sums: Sums
    bend: Ints
    """The bend that each is a piece of."""

    def largest(self, values: Floats, count: int) -> Floats:
        """Return the largest of the pieces' values in each of `count` bends, and 0 in one that is no maximum."""
        largest = np.zeros(count)
        largest[self.bend] = -np.inf
        np.maximum.at(largest, self.bend, values)
        return largest


@dataclass(frozen=True, eq=False)
class Sums(FrozenArrays):
    """A vector whose every entry is a linear part plus *bends*, each `weight * |inner| ** power` or a maximum.

    The power is 1 or 2. A maximum is `weight` times the largest of its `pieces`, and its `inner` is zero.
    In a case no weight is negative, so each entry is convex in the operands.
    """

    linear: Linear
    inner: Linear
    """The inside of each bend."""
    entry: Ints
    """The entry that each bend adds to."""
    weight: Floats
    power: Ints
    pieces: Pieces | None = None
    """None unless a bend is a maximum."""

    @classmethod
    def of(cls, linear: Linear) -> Sums:
        none = np.empty(0, np.intp)
        return cls(linear, Linear.constants([]), none, np.empty(0), none)

    @classmethod
    def bends(cls, inner: Linear, power: int) -> Sums:
        count = len(inner)
        nothing = Linear.constants(np.zeros(count))
        return cls(nothing, inner, np.arange(count, dtype=np.intp), np.ones(count), np.full(count, power, np.intp))

    def max_by(self, group: Ints, count: int) -> Sums:
        """Return the largest entry of each group. The entries must be convex, and no group may be empty."""
        maxima = Sums.bends(Linear.constants(np.zeros(count)), MAXIMUM)
        return replace(maxima, pieces=Pieces(self, group) if count else None)

    @classmethod
    def concatenate(cls, parts: Sequence[Sums]) -> Sums:
        parts = [cls.of(Linear.constants([])), *parts]
        first_bends = _starts([part.inner for part in parts])
        own = [(part.pieces, first) for part, first in zip(parts, first_bends, strict=True) if part.pieces]
        pieces = None
        if own:
            bend = np.concatenate([each.bend + first for each, first in own])
            pieces = Pieces(cls.concatenate([each.sums for each, _ in own]), bend)
        return cls(
            Linear.concatenate([part.linear for part in parts]),
            Linear.concatenate([part.inner for part in parts]),
            np.concatenate([part.entry + start for part, start in zip(parts, _starts(parts), strict=True)]),
            np.concatenate([part.weight for part in parts]),
            np.concatenate([part.power for part in parts]),
            pieces,
        )

    def __len__(self) -> int:
        return len(self.linear)

    def __getitem__(self, chosen: Any) -> Sums:
        chosen = np.arange(len(self))[chosen]
        if not len(self.inner):
            return replace(self, linear=self.linear[chosen])
        bends, entry = members_of(self.entry, len(self), chosen)
        return replace(self.keeping(bends), linear=self.linear[chosen], entry=entry)

    def __add__(self, other: Sums) -> Sums:
        if not len(other.inner):
            return replace(self, linear=self.linear + other.linear)
        return Sums.concatenate([self, other]).sum_by(np.tile(np.arange(len(self)), 2), len(self))

    def __mul__(self, factor: Any) -> Sums:
        factor = np.broadcast_to(factor, len(self))
        return replace(self, linear=self.linear * factor, weight=self.weight * factor[self.entry])

    def sum_by(self, group: Ints, count: int) -> Sums:
        return replace(self, linear=self.linear.sum_by(group, count), entry=group[self.entry])

    def sum(self) -> Sums:
        return self.sum_by(np.zeros(len(self), np.intp), 1)

    def keeping(self, bends: Bools | Ints) -> Sums:
        bends, pieces = np.arange(len(self.inner))[bends], None
        if self.pieces:
            kept, bend = members_of(self.pieces.bend, len(self.inner), bends)
            pieces = Pieces(self.pieces.sums[kept], bend) if len(kept) else None
        return Sums(self.linear, self.inner[bends], self.entry[bends], self.weight[bends], self.power[bends], pieces)

    def merged(self) -> Sums:
        """Return the same vector with its like terms added up, and the bends of constants in its constant."""
        sums = replace(self, linear=self.linear.merged(), inner=self.inner.merged())
        if not len(sums.inner):
            return sums
        values = abs(sums.inner.constant) ** sums.power
        if sums.pieces:
            pieces = replace(sums.pieces, sums=sums.pieces.sums.merged())
            values = np.where(sums.power == MAXIMUM, pieces.largest(pieces.sums.linear.constant, len(values)), values)
            sums = replace(sums, pieces=pieces)
        is_constant = (sums.bent_terms.term_counts == 0) | (sums.weight == 0)
        values = np.where(is_constant, sums.weight * values, 0.0)
        linear = sums.linear + Linear.constants(np.bincount(sums.entry, values, len(sums)))
        return replace(sums.keeping(~is_constant), linear=linear)

    def mapped(self, change: Callable[[Linear], Linear]) -> Sums:
        """Return the sums with this change made to their linear part and to all that is inside their bends."""
        pieces = self.pieces and replace(self.pieces, sums=self.pieces.sums.mapped(change))
        return replace(self, linear=change(self.linear), inner=change(self.inner), pieces=pieces)

    def without_maxima(self) -> Sums:
        """Return the sums with each maximum replaced by all terms of its pieces. That serves to estimate slopes."""
        if not self.pieces:
            return self
        pieces, bend = self.pieces.sums.without_maxima(), self.pieces.bend
        pieces = replace(pieces, linear=replace(pieces.linear, constant=np.zeros(len(pieces))))
        return self.keeping(self.power != MAXIMUM) + (pieces * self.weight[bend]).sum_by(self.entry[bend], len(self))

    @property
    def bent_terms(self) -> Linear:
        """The terms inside each bend."""
        if not self.pieces:
            return self.inner
        return self.inner + self.pieces.sums.terms.sum_by(self.pieces.bend, len(self.inner))

    @property
    def terms(self) -> Linear:
        """The terms of each entry, those inside its bends included."""
        return self.linear + self.bent_terms.sum_by(self.entry, len(self))


@dataclass(frozen=True, eq=False)
class Rows(FrozenArrays):
    """Rows `row_min <= sums <= row_max`. A row with bends has no lower limit."""

    sums: Sums
    row_min: Floats
    row_max: Floats

    @classmethod
    def concatenate(cls, parts: Sequence[Rows]) -> Rows:
        ends = (np.concatenate([[], *(getattr(part, name) for part in parts)]) for name in ("row_min", "row_max"))
        return cls(Sums.concatenate([part.sums for part in parts]), *ends)

    @classmethod
    def none(cls) -> Rows:
        return cls.concatenate([])

    @classmethod
    def within(cls, linear: Linear, lower: Any, upper: Any) -> Rows:
        return cls(Sums.of(linear), np.full(len(linear), lower, float), np.full(len(linear), upper, float))

    @classmethod
    def of_couplings(cls, output: Ints, weight: Floats, lower: Floats, upper: Floats, unit_count: int) -> Rows:
        """Return rows that each join two outputs, as a DC line, a power factor or a capability curve does."""
        operand, unit = np.divmod(output.ravel(), max(unit_count, 1))
        terms = Linear.of(operand, unit, weight.ravel())
        return cls(Sums.of(terms.sum_by(terms.entry // 2, len(lower))), lower, upper)

    def as_couplings(self, unit_count: int) -> tuple[Ints, Floats, Floats, Floats] | None:
        """Return what `of_couplings` was given, or None if these rows are of another kind."""
        linear = self.sums.linear
        is_paired = np.array_equal(linear.entry, np.arange(2 * len(self)) // 2) and (linear.operand <= Operand.Q).all()
        if not is_paired or len(self.sums.inner) or linear.constant.any():
            return None
        output = linear.operand * unit_count + linear.element
        return output.reshape(-1, 2), linear.weight.reshape(-1, 2), self.row_min, self.row_max

    def __len__(self) -> int:
        return len(self.row_min)

    def __getitem__(self, chosen: Any) -> Rows:
        return Rows(self.sums[chosen], self.row_min[chosen], self.row_max[chosen])


def _starts(parts: Sequence[Linear] | Sequence[Sums]) -> Ints:
    return np.cumsum([0, *map(len, parts[:-1])], dtype=np.intp)
