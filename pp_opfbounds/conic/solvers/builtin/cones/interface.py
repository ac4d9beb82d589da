"""What the method needs of a cone, and what all cones share."""

from dataclasses import dataclass
from typing import Protocol

from pp_opfbounds.arrays import Ints
from pp_opfbounds.conic.solvers.builtin.vectors import Sparse
from pp_opfbounds.jit import Lanes, Real, Record, kernel


@dataclass(frozen=True, eq=False)
class Blocks(Record):
    """Cones of one kind. Block b has the rows G_b of G, from `row[b]` on, and an element of the Newton matrix."""

    count: int
    row: Ints
    size: Ints
    width: Ints
    """The unknowns that a block mentions."""
    offset: Ints
    """Of its element."""
    is_first: Ints
    """Among the blocks of its element."""
    matrix: Sparse
    """G, with each column numbered by its place among its block's unknowns."""

    @kernel
    def clear(self, block: int, element: Lanes) -> None:
        width = self.width[block]
        if self.is_first[block] == 1:
            for j in range(width):
                for i in range(j, width):
                    element[j * width + i] = 0.0

    @kernel
    def add_square(self, block: int, element: Lanes, row: int, weight: Real) -> None:
        """element += weight * g g', for that row g of G."""
        matrix = self.matrix
        for j in range(matrix.start[row], matrix.start[row + 1]):
            column, factor = element[matrix.column[j] * self.width[block] :], weight * matrix.coefficient[j]
            for i in range(j, matrix.start[row + 1]):
                column[matrix.column[i]] += factor * matrix.coefficient[i]


class Cone(Protocol):
    """Slacks s lie in the cone and duals z in its dual. The central path has s o z = mu e, in the cone's own product.

    Linearised, that is `dz = aim - H ds`, for a positive definite H. Methods take whole vectors, and touch their own
    rows alone.
    """

    @classmethod
    def of(cls, blocks: Blocks, lanes: int) -> "Cone": ...

    @staticmethod
    def identity(size: int) -> Ints:
        """Where e has its ones, among the rows of a block. Their number is the cone's degree."""

    def linearise(self, s: Lanes, z: Lanes, elements: Lanes) -> None:
        """Find H at this point, and sum each block's G_b' H G_b into its element."""

    def weigh(self, ds: Lanes, result: Lanes) -> None:
        """result = H ds"""

    def aim(self, s: Lanes, z: Lanes, mu: Real, ds: Lanes, dz: Lanes, result: Lanes) -> None:
        """The aim for the central point `mu`, less the second-order term of a predicted step."""

    def steepness(self, v: Lanes, dv: Lanes, least: Real, dual: int) -> Real:
        """The least t, from `least` on, for which `v + dv / t` is still in the cone, or if `dual` in its dual."""
