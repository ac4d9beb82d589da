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
    """The number of unknowns that each block mentions."""
    offset: Ints
    """Where each block's element starts among the factor's values."""
    is_first: Ints
    """One for the first of the blocks that share an element, and zero for the others."""
    matrix: Sparse
    """The matrix G, with each column numbered by its place among its block's unknowns."""

    @kernel
    def clear(self, block: int, element: Lanes) -> None:
        """Set the element to zero, if this block is the first to add to it."""
        width = self.width[block]
        if self.is_first[block] == 1:
            for j in range(width):
                for i in range(j, width):
                    element[j * width + i] = 0.0

    @kernel
    def add_square(self, block: int, element: Lanes, row: int, weight: Real) -> None:
        """Add weight * g g' to the element, where g is that row of G."""
        matrix = self.matrix
        for j in range(matrix.start[row], matrix.start[row + 1]):
            column, factor = element[matrix.column[j] * self.width[block] :], weight * matrix.coefficient[j]
            for i in range(j, matrix.start[row + 1]):
                column[matrix.column[i]] += factor * matrix.coefficient[i]


class ConeKernels(Protocol):
    """The operations on all blocks of one kind of cone.

    Slacks s lie in the cone and duals z in its dual. The central path has s o z = mu e, in the cone's own product.
    Linearised, that is `dz = aim - H ds`, for a positive definite H, the *Hessian*. Methods take whole vectors, and
    touch their own rows alone.
    """

    @classmethod
    def of(cls, blocks: Blocks, lanes: int) -> "ConeKernels": ...

    @staticmethod
    def identity(size: int) -> Ints:
        """Return the rows of a block in which e has its ones. Their number is the cone's degree."""

    def linearise(self, s: Lanes, z: Lanes, elements: Lanes) -> None:
        """Find H at this point, and sum each block's G_b' H G_b into its element."""

    def apply_hessian(self, ds: Lanes, result: Lanes) -> None:
        """Set result = H ds."""

    def aim(self, s: Lanes, z: Lanes, mu: Real, ds: Lanes, dz: Lanes, result: Lanes) -> None:
        """Write the aim for the central point `mu`, less the second-order term of the predicted step (ds, dz)."""

    def inverse_step(self, v: Lanes, dv: Lanes, least: Real, dual: int) -> Real:
        """Return the least t >= `least` for which `v + dv / t` is in the cone or, if `dual`, in its dual."""
