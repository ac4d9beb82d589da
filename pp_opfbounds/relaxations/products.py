"""The matrix W = V V* on the links of a cover."""

from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Floats, Ints, pair_keys
from pp_opfbounds.conic.expr import Expr
from pp_opfbounds.problem.cliques import Cliques, Cover
from pp_opfbounds.problem.network import Pairs
from pp_opfbounds.problem.propagation import drop_squared
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.rounding import Ball, Interval, Number


class Aligned(NamedTuple):
    """The products V_a conj(V_b) exp(-j shift), which lie near the real axis."""

    parts: tuple[tuple[Expr, Interval], tuple[Expr, Interval]]
    """The real and the imaginary part, each with its box."""
    shift: Floats


class VoltageProducts:
    """The entries of W on a cover. Each chord gets two new variables: |d|^2 and the imaginary part of V_i conj(d)."""

    def __init__(self, model: Model, cover: Cover) -> None:
        self.cover = cover
        chords, vm = cover.chords, model.limits.vm
        angle, ratio = _chord_limits(model, cover)
        size = drop_squared(chords, vm, angle, ratio).hi
        across = -(vm[chords.from_bus] * vm[chords.to_bus] * angle.sin() * chords.tap * chords.gain)
        variables = (
            model.variable("chord_drop_squared", Interval(0 * size, size)),
            model.variable("chord_cross_imag", across),
        )

        of_pairs = _products(model, model.network.pairs, model.drop_squared, model.cross.imag)
        links = Expr.concatenate([of_pairs, _products(model, chords, *variables)])[cover.link]
        self._entries = Expr.concatenate([model.w[cover.bus], links, links.conj()])
        nodes = np.arange(len(cover.bus))
        self._keys = self._key(
            np.concatenate([nodes, cover.tail, cover.head]), np.concatenate([nodes, cover.head, cover.tail])
        )
        self._order = np.argsort(self._keys)

        limits, both = model.limits, vm[chords.from_bus] * vm[chords.to_bus]
        self._link_real = Interval.concatenate([limits.real, both * angle.cos()])
        self._link_imag = Interval.concatenate([limits.imag, both * angle.sin()])
        self._link_shift = np.concatenate([model.network.pairs.shift, chords.shift])

    def _key(self, a: Ints, b: Ints) -> Ints:
        return pair_keys(a, b, len(self.cover.bus))

    def _position(self, a: Ints, b: Ints) -> Ints:
        key = self._key(a, b)
        position = self._order[np.searchsorted(self._keys, key, sorter=self._order)]
        if (self._keys[position] != key).any():
            raise KeyError("these nodes are not linked")
        return position

    def entries(self, a: Ints, b: Ints) -> Expr:
        """Return V_a conj(V_b), for nodes that are linked or the same."""
        return self._entries[self._position(a, b)]

    def aligned(self, a: Ints, b: Ints) -> Aligned:
        """Return the products of linked nodes, turned back by their links' shifts."""
        backward, place = np.divmod(self._position(a, b) - len(self.cover.bus), len(self.cover.link))
        link, sign = self.cover.link[place], 1.0 - 2.0 * backward
        shift = self._link_shift[link] * sign
        value = self.entries(a, b) * Ball(-shift).phasor()
        return Aligned(((value.real, self._link_real[link]), (value.imag, self._link_imag[link] * sign)), shift)

    def weighted_sums(self, a: Ints, b: Ints, weight: Number, group: Ints, count: int) -> Expr:
        """Return the sum of `weight` V_a conj(V_b) in each of `count` groups."""
        return (self.entries(a, b) * weight).sum_by(group, count).merged()

    def blocks(self, cliques: Cliques) -> Expr:
        """Return each clique's matrix in its basis, row by row."""
        basis, (count, size) = cliques.basis, cliques.nodes.shape
        used = basis != 0
        clique, row, column, p, q = np.nonzero(used[:, :, None, :, None] & used[:, None, :, None, :])
        weight = Ball(basis[clique, row, p]) * basis[clique, column, q].conj()
        entry = (clique * size + row) * size + column
        return self.weighted_sums(
            cliques.nodes[clique, p], cliques.nodes[clique, q], weight, entry, count * size * size
        )


def _products(model: Model, pairs: Pairs, drop_size: Expr, across: Expr) -> Expr:
    """Return V_i conj(V_j) by the law of cosines, in which the voltages cancel when two drops are multiplied."""
    tap, gain = Ball(pairs.tap), Ball(pairs.gain)
    real = (model.w[pairs.from_bus] + model.w[pairs.to_bus] * (tap * tap) - drop_size / (gain * gain)) * 0.5
    return (real - across * (1j / gain)) * (Ball(pairs.shift).phasor() / tap)


def _chord_limits(model: Model, cover: Cover) -> tuple[Interval, Interval]:
    """Return the chords' ranges of angle and ratio. Along a chord's two links, angles add up and ratios multiply."""
    pairs, chords, limits = model.network.pairs, cover.chords, model.limits
    unknown = Interval.unbounded(len(chords))
    angle = Interval.concatenate([limits.angle + pairs.shift, unknown])
    ratio = Interval.concatenate([limits.ratio / pairs.tap, unknown])
    for depth in range(1, cover.depth.max(initial=0) + 1):
        chosen = np.flatnonzero(cover.depth == depth)
        link, forward = cover.via[chosen], cover.via_sign[chosen] > 0
        angles = Interval.where(forward, angle[link], -angle[link])
        factors = Interval.where(forward, ratio[link], Interval.of(1.0) / ratio[link])
        angle = angle.narrowed_at(len(pairs) + chosen, angles[:, 0] + angles[:, 1])
        ratio = ratio.narrowed_at(len(pairs) + chosen, factors[:, 0] * factors[:, 1])
    return angle[len(pairs) :] - chords.shift, ratio[len(pairs) :] * chords.tap
