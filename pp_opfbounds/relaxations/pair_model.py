"""The second-order cone relaxation of a network's branches.

Every row is true at every AC point within the limits, each variable taking the value that its name says.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pp_opfbounds.arrays import Bools, Floats, Ints, Numbers
from pp_opfbounds.conic.expr import Constraint, Expr, norm_at_most, squares_at_most
from pp_opfbounds.conic.program import Builder
from pp_opfbounds.problem.limits import RIGHT_ANGLE, Limits
from pp_opfbounds.problem.network import Network, PairPhasor
from pp_opfbounds.problem.propagation import largest_drop
from pp_opfbounds.rounding import Ball, Interval


@dataclass(frozen=True, eq=False)
class PairTerms:
    """Some pairs' quantities and limits. `product` is |V_i| |V_j| exp(j angle)."""

    index: Ints
    w_from: Expr
    w_to: Expr
    product: Expr
    vm_from: Interval
    vm_to: Interval
    angle: Interval

    def __getitem__(self, chosen: Any) -> "PairTerms":
        return self if chosen.all() else PairTerms(*(field[chosen] for field in vars(self).values()))

    def rotated(self, angle: Any) -> Expr:
        """Return the product with its angle measured from `angle`."""
        return self.product * Ball(-angle).phasor()


@dataclass(frozen=True, eq=False)
class Ceiling:
    """Rows that keep some currents from being too large. Their duals tell which ranges are worth narrowing."""

    power: Expr
    p: Interval
    q: Interval
    current: Interval
    """The range of |I|^2."""
    buses: Ints
    branches: Ints | None
    """The branch of each current, or None for the currents that the buses inject."""
    rows: Ints
    """The two rows of each current, in the shape (2, currents). Where there is no second row, the first is repeated."""


class Fact(NamedTuple):
    """Rows that are `scale` times those of that name in docs/proof-format.md, each for one of the `elements`."""

    name: str
    elements: Ints
    rows: slice
    scale: Floats | float = 1.0


class PairModel(Builder):
    """A model of the voltages, flows and ratings, without any balance."""

    def __init__(self, network: Network, limits: Limits) -> None:
        super().__init__()
        self.network = network
        self.limits = limits
        self.ceilings: list[Ceiling] = []
        self.facts: list[Fact] = []

        self.w = self.bus_variable("vm_squared", limits.vm.square(), enforce=True)
        self._add_pairs()
        self._add_angle_limits()
        self.flow = self.times_conjugate(network.ends.voltage, network.ends.current)
        """The power into each branch end."""
        self._add_ratings()

    def state(self, name: str, index: Ints, constraint: Constraint, chosen: Bools | None = None) -> slice:
        """Add the chosen rows, as the fact that proof files know by that name."""
        if chosen is not None:
            index, constraint = index[chosen], constraint.where(chosen)
        self.facts.append(Fact(name, index, self.add(constraint)))
        return self.facts[-1].rows

    def bus_variable(self, name: str, box: Interval, buses: Ints | None = None, **options: Any) -> Expr:
        """Declare variables that belong to buses: by default, one to each."""
        return self.variable(name, box, np.arange(len(box)) if buses is None else buses, **options)

    def pair_variable(self, name: str, box: Interval, pairs: Ints | None = None, **options: Any) -> Expr:
        """Declare variables that belong to pairs. As owners, the pairs are numbered after the buses."""
        pairs = np.arange(len(box)) if pairs is None else pairs
        return self.variable(name, box, self.network.bus_count + pairs, **options)

    def _add_pairs(self) -> None:
        """Declare each pair's variables, and add the cone and the equation that tie them to its buses' voltages."""
        pairs, limits = self.network.pairs, self.limits
        vm_from, gain = limits.vm[pairs.from_bus], pairs.gain
        reach = largest_drop(self.network, limits)
        disc = Interval.around_zero((vm_from * reach).hi)
        along = (vm_from.square() - limits.real * pairs.tap) & (
            vm_from.square() * (1.0 - limits.ratio * limits.angle.cos())
        )
        across = -limits.imag * pairs.tap

        self.w_from = self.w[pairs.from_bus]
        self.cross = self.pair_variable("cross_real", _meet(along * gain, disc)) + 1j * self.pair_variable(
            "cross_imag", _meet(across * gain, disc)
        )
        """The product V_i conj(d) of each pair, where d is its scaled drop."""
        self.drop_squared = self.pair_variable("drop_squared", Interval(0 * reach, Interval.of(reach).square().hi))

        # |V_j|^2 in the pair's own variables, so that a cut's large terms cancel before a solver sees them.
        w_to = (self.w_from - self.cross.real * (2 / Ball(gain)) + self.drop_squared / (Ball(gain) * gain)) / (
            Ball(pairs.tap) * pairs.tap
        )
        product = (self.w_from - self.cross / gain) / pairs.tap
        is_needed = self.network.proper & ~self.network.is_idle
        ties = self.add(w_to.equals(self.w[pairs.to_bus]).where(is_needed))
        cones = squares_at_most([self.cross.real, self.cross.imag], self.w_from, self.drop_squared)
        self.cone_rows = self.add(cones.where(is_needed))
        self.pair_rows = slice(ties.start, self.cone_rows.stop)
        """The rows that hold for any voltages at all."""
        self.pairs = PairTerms(
            np.arange(len(pairs)), self.w_from, w_to, product, vm_from, limits.vm[pairs.to_bus], limits.angle
        )

    @cached_property
    def wedged(self) -> PairTerms:
        """The pairs whose angles span less than half a turn, so that their products lie in a convex wedge."""
        return self.pairs[(self.limits.angle.ball().radius <= RIGHT_ANGLE) & self.network.proper]

    def _add_angle_limits(self) -> None:
        pairs = self.wedged
        self.state("wedge_min", pairs.index, pairs.rotated(pairs.angle.lo).imag >= 0.0)
        self.state("wedge_max", pairs.index, pairs.rotated(pairs.angle.hi).imag <= 0.0)

    def times_conjugate(self, a: PairPhasor, b: PairPhasor) -> Expr:
        """Return a conj(b) at each branch end."""
        w, cross, drop_squared = self._terms_at_ends
        return (
            w * (a.on_voltage * b.on_voltage.conj())
            + cross * (a.on_voltage * b.on_drop.conj())
            + cross.conj() * (a.on_drop * b.on_voltage.conj())
            + drop_squared * (a.on_drop * b.on_drop.conj())
        ).merged()

    @cached_property
    def _terms_at_ends(self) -> tuple[Expr, Expr, Expr]:
        pair = self.network.ends.pair
        return self.w_from[pair], self.cross[pair], self.drop_squared[pair]

    @cached_property
    def current_squared(self) -> Expr:
        return self.times_conjugate(self.network.ends.current, self.network.ends.current).real

    def _add_ratings(self) -> None:
        rating = self.network.ends.rating
        if self.network.case.flow_limit == "current":
            rated = np.flatnonzero(np.isfinite(rating))
            self.state("current", rated, self.current_squared[rated] <= Ball(rating[rated]) * rating[rated])
        else:
            box = self.box
            reach = np.hypot(self.flow.real.range(box).magnitude, self.flow.imag.range(box).magnitude)
            within_reach = np.flatnonzero(reach > rating)
            scale = np.maximum(rating[within_reach], 1e-6)
            flow = self.flow[within_reach] / scale
            first = self.add(norm_at_most([flow.real, flow.imag], Ball(rating[within_reach]) / scale)).start
            for part in (0, 1):
                rows = slice(first + 1 + part, self.row_count, 3)
                self.facts.append(Fact("apparent", part * len(rating) + within_reach, rows, 1 / scale))

    def state_within(self, name: str, index: Ints, quantity: Expr, interval: Interval) -> None:
        """Hold quantities to the finite ends of their intervals, as facts of this name and index."""
        self.facts += (
            Fact(name, index[chosen], rows, sign) for chosen, rows, sign in self.add_within(quantity, interval)
        )


def looseness_of(w_from: Numbers, cross: Numbers, drop_squared: Numbers) -> Floats:
    """Return by how much |d|^2 exceeds what the other two would give for true voltages."""
    return np.maximum(drop_squared - np.abs(cross) ** 2 / np.maximum(w_from, 1e-9), 0.0)


def _meet(a: Interval, b: Interval) -> Interval:
    """Intersect two enclosures. Where they miss each other there is no point, and any box will do."""
    return Interval.where((a & b).empty, b, a & b)
