"""Quadratic forms of one complex vector, and the proof that a weighted sum of them is never negative."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pp_opfbounds.arrays import Complexes, Floats, Ints, pair_keys
from pp_opfbounds.conic.squares import nearly_definite_factor
from pp_opfbounds.rounding import ROUNDING, Ball, round_up


@dataclass(frozen=True, eq=False)
class Phasors:
    """Linear functions of a complex vector V. Function k is the sum of `weight` V[`entry`] over its terms."""

    count: int
    function: Ints
    entry: Ints
    weight: Ball

    @classmethod
    def picking(cls, entries: Ints, weight: Ball | complex = 1.0) -> "Phasors":
        """Return the functions that are each a multiple of one entry."""
        ball, zeros = Ball.of(weight), np.zeros(len(entries))
        return cls(len(entries), np.arange(len(entries)), entries, Ball(ball.mid + 0j + zeros, ball.radius + zeros))

    @classmethod
    def concatenate(cls, parts: "list[Phasors]") -> "Phasors":
        starts = np.cumsum([0, *(part.count for part in parts)])
        return cls(
            int(starts[-1]),
            np.concatenate([part.function + start for part, start in zip(parts, starts, strict=False)]),
            np.concatenate([part.entry for part in parts]),
            Ball(*(np.concatenate([getattr(part.weight, name) for part in parts]) for name in ("mid", "radius"))),
        )

    def sum_by(self, group: Ints, count: int) -> "Phasors":
        """Add up the functions of each of `count` groups. Those in group -1 are left out."""
        kept = group[self.function] >= 0
        return Phasors(count, group[self.function[kept]], self.entry[kept], self.weight[kept])

    def __add__(self, other: "Phasors") -> "Phasors":
        return Phasors.concatenate([self, other]).sum_by(np.tile(np.arange(self.count), 2), self.count)

    def matrices(self, size: int) -> tuple[sp.csr_array, sp.csr_array]:
        """Return the weights as a matrix with a row per function, and a bound on the error of each of its entries."""
        places, shape = (self.function, self.entry), (self.count, size)
        summands = np.bincount(self.function, minlength=self.count)[self.function]
        error = round_up(self.weight.radius + summands * (ROUNDING / 8) * np.abs(self.weight.mid))
        return sp.csr_array((self.weight.mid, places), shape), sp.csr_array((error, places), shape)


@dataclass(frozen=True, eq=False)
class Forms:
    """The forms Re(a conj(b)), for a pair of `Phasors` a and b. The first ones must be |V|^2, for each entry of V.

    A constraint in `Cone.FORMS` says that its rows are a sum of such vectors, each for some V. That is the semidefinite
    constraint on the whole of V V*, stated without any of the entries that the forms do not mention.
    """

    left: Phasors
    right: Phasors
    guess: Complexes
    """A V from which a solver may start."""

    def __post_init__(self) -> None:
        size = len(self.guess)
        for mid, error in self.matrices:
            if (mid[:size] != sp.eye_array(size)).nnz or error[:size].max() > ROUNDING:
                raise ValueError("the first forms must be the squares of the entries")

    @cached_property
    def matrices(self) -> tuple[tuple[sp.csr_array, sp.csr_array], tuple[sp.csr_array, sp.csr_array]]:
        return self.left.matrices(len(self.guess)), self.right.matrices(len(self.guess))

    @cached_property
    def terms(self) -> tuple[Ints, Ints, Complexes, Complexes]:
        """Each form with each entry of V that it mentions, in order, and that entry's weights in a and in b."""
        size, sides = len(self.guess), (self.left, self.right)
        keys = np.unique(np.concatenate([pair_keys(side.function, side.entry, size) for side in sides]))
        weights = np.zeros((2, len(keys)), complex)
        for total, side in zip(weights, sides, strict=True):
            np.add.at(total, np.searchsorted(keys, pair_keys(side.function, side.entry, size)), side.weight.mid)
        return *np.divmod(keys, size), weights[0], weights[1]

    def weighted_sum(self, weights: Floats) -> sp.csc_array:
        """Return the Hermitian Z for which V* Z V is the weighted sum of the forms, but for rounding."""
        (left, _), (right, _) = self.matrices
        product = right.conj().T @ (sp.diags_array(weights) @ left)
        return sp.csc_array((product + product.conj().T) / 2)

    def never_negative(self, weights: Floats) -> Floats:
        """Return weights near these with which the forms add up to at least zero for every V, exactly.

        V* L L* V is not negative for any L. What Z differs from L L* by, rounding included, is made up for on the
        diagonal, by Gershgorin's theorem. Weights whose Z has no factor are given up.
        """
        matrix, size = self.weighted_sum(weights), len(self.guess)
        if weights.any() and (factor := nearly_definite_factor(matrix)[0]) is not None:
            raised = round_up(_distance(matrix, factor) + self._error_of_sum(weights))
            if np.isfinite(raised).all():
                return np.append(np.nextafter(weights[:size] + raised, np.inf), weights[size:])
        return np.zeros(len(weights))

    def _error_of_sum(self, weights: Floats) -> Floats:
        """Bound the row sums of the difference between `weighted_sum` and the exact matrix, in absolute values."""
        sizes, ones = np.abs(weights), np.ones(len(self.guess))
        summands = np.bincount(self.terms[1], minlength=len(ones))
        (left, left_error), (right, right_error) = ((abs(mid), error) for mid, error in self.matrices)

        def row_sums(a: sp.csr_array, b: sp.csr_array) -> Floats:
            return (a.T @ (sizes * (b @ ones)) + b.T @ (sizes * (a @ ones))) / 2

        of_weights = row_sums(left_error, right + right_error) + row_sums(left, right_error)
        return of_weights + (summands + 8) * (ROUNDING / 8) * row_sums(left, right)


def _distance(matrix: sp.csc_array, factor: sp.csc_array) -> Floats:
    """Bound the row sums of |matrix - factor factor*|."""
    ones, sizes = np.ones(matrix.shape[0]), abs(factor)
    summands = np.bincount(factor.indices, minlength=len(ones))
    difference = abs(sp.csr_array(factor) @ factor.conj().T - matrix)
    return difference @ ones + (summands + 8) * (ROUNDING / 8) * (sizes @ (sizes.T @ ones))
