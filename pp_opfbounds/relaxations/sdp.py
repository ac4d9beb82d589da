"""Semidefinite blocks, and second-order cones that can replace them."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Complexes, Floats, Ints
from pp_opfbounds.conic.expr import Cone, Constraint, Expr, squares_at_most
from pp_opfbounds.conic.verify import dual_matrices
from pp_opfbounds.problem.cliques import Cover
from pp_opfbounds.relaxations.injections import add_injection_limits
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.relaxations.products import VoltageProducts
from pp_opfbounds.rounding import Ball


class Squares(NamedTuple):
    """For each group of buses, a sum that is not negative: of `weights[p, q] b_p conj(b_q)`, with b = `phasors` V."""

    buses: Ints
    phasors: Complexes
    weights: Complexes

    @classmethod
    def of_cones(cls, buses: Ints, phasors: Complexes, duals: Floats) -> "Squares":
        """Return the sums that the duals of `squares_at_most` on two phasors' product give."""
        mean, spread, real, imag = duals.reshape(-1, 4).T / 2
        weights = np.array([[mean + spread, real - 1j * imag], [real + 1j * imag, mean - spread]])
        return cls(buses, phasors, weights.transpose(2, 0, 1))


def add_semidefinite(model: Model, products: VoltageProducts) -> list[slice]:
    """Hold each clique's block of W semidefinite, and return the rows for each size of clique."""
    places = []
    for cliques in products.cover.cliques:
        count, size = cliques.nodes.shape
        blocks = products.blocks(cliques)
        below_diagonal = np.tile(np.tri(size, k=-1, dtype=bool).ravel(), count)
        rows = (blocks * np.where(below_diagonal, 1j, 1.0)).real
        places.append(model.add(Constraint(Cone.HERMITIAN, rows, size * size)))
    return places


@dataclass(frozen=True, eq=False)
class Semidefinite:
    """The part that holds W semidefinite on the cliques of a cover."""

    cover: Cover
    stars: Ints = field(default_factory=lambda: np.empty(0, np.intp))
    """Buses whose injected current is limited too. The cover must hold their stars."""
    directions: list[Complexes] | None = None
    """If given, cones along these replace the blocks: per size of clique, vectors as columns."""

    def __call__(self, model: Model) -> list[slice]:
        products = VoltageProducts(model, self.cover)
        if len(self.stars):
            add_injection_limits(model, products, self.stars)
        if self.directions is None:
            return add_semidefinite(model, products)
        return _add_cones_along(model, products, self.directions)

    def squares(self, model: Model, duals: Floats) -> Iterator[Squares]:
        """Yield the sums of squares that the duals of this part's cones give, for each size of clique."""
        for size, (cliques, rows) in enumerate(zip(self.cover.cliques, model.include(self), strict=True)):
            buses = self.cover.bus[cliques.nodes]
            if self.directions is None:
                yield Squares(buses, cliques.basis, dual_matrices(duals[rows].reshape(len(buses), -1)).conj())
                continue
            phasors, others = self.directions[size].conj().swapaxes(1, 2) @ cliques.basis, buses.shape[1] - 1
            both = np.stack([np.repeat(phasors[:, 0], others, axis=0), np.concatenate(phasors[:, 1:])], axis=1)
            yield Squares.of_cones(np.repeat(buses, others, axis=0), both, duals[rows])

    def as_cones(self, model: Model, duals: Floats) -> "Semidefinite":
        """Return the part whose directions are the eigenvectors of the dual blocks, smallest eigenvalue first."""
        duals = np.nan_to_num(duals, posinf=0.0, neginf=0.0)
        places = zip(self.cover.cliques, model.include(self), strict=True)
        blocks = (dual_matrices(duals[rows].reshape(len(cliques.nodes), -1)) for cliques, rows in places)
        return replace(self, directions=[np.linalg.eigh(block)[1] for block in blocks])


def _add_cones_along(model: Model, products: VoltageProducts, directions: list[Complexes]) -> list[slice]:
    """Add |u_0* W u_k|^2 <= (u_0* W u_0)(u_k* W u_k) for each further direction u_k of each clique.

    True for any vectors. With those of the optimal duals it has the semidefinite bound, at a fraction of the cost.
    """
    places = []
    for cliques, vectors in zip(products.cover.cliques, directions, strict=True):
        count, size = cliques.nodes.shape
        blocks = products.blocks(cliques)
        first = np.repeat(vectors[:, :, :1], size - 1, axis=2)
        mixed = _sandwich(blocks, first, vectors[:, :, 1:])
        squares = _sandwich(blocks, vectors, vectors).real
        position = np.arange(count * size).reshape(count, size)
        leading = squares[np.repeat(position[:, 0], size - 1)]
        places.append(model.add(squares_at_most([mixed.real, mixed.imag], leading, squares[position[:, 1:].ravel()])))
    return places


def _sandwich(blocks: Expr, left: Complexes, right: Complexes) -> Expr:
    """Return left_k* W right_k for each column k of each clique."""
    count, size, columns = left.shape
    clique, k, p, q = np.indices((count, columns, size, size)).reshape(4, -1)
    weight = Ball(left[clique, p, k].conj()) * right[clique, q, k]
    return (blocks[(clique * size + p) * size + q] * weight).sum_by(clique * columns + k, count * columns).merged()
