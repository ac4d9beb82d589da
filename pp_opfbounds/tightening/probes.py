"""For each limit, a linear objective whose lower bound tells where the limit may move."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.conic.expr import Expr
from pp_opfbounds.problem.limits import Limits, Quantity
from pp_opfbounds.relaxations.angles import add_angles
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.relaxations.qc import add_qc
from pp_opfbounds.rounding import Ball, Interval

QUANTITIES = list(Quantity)
_PIVOT_REACH = 1.57
"""An angle's pivot lies at most this far above its floor. The probe holds only within a right angle, and this is just
less."""
_FAR_FLOOR = -1.5
"""An angle whose floor lies below this is all but unlimited. Its guess is ignored, and its pivot is as high as may
be."""


@dataclass(frozen=True, eq=False)
class Targets:
    """The ends of limits that are to be tightened.

    A lower end has the sign 1 and an upper end -1, so that each is a lower bound, or *floor*, on `sign * quantity`.
    """

    kind: Ints
    """Each target's quantity, as a position in `QUANTITIES`."""
    index: Ints
    sign: Floats

    @classmethod
    def both_ends(cls, quantity: Quantity, index: Ints) -> "Targets":
        return cls(
            np.full(2 * len(index), QUANTITIES.index(quantity)),
            np.repeat(index, 2),
            np.tile([1.0, -1.0], len(index)),
        )

    @classmethod
    def concatenate(cls, parts: Iterable["Targets"]) -> "Targets":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, chosen: Any) -> "Targets":
        return Targets(self.kind[chosen], self.index[chosen], self.sign[chosen])

    def by_quantity(self) -> list[tuple[Quantity, Ints]]:
        return [(QUANTITIES[kind], np.flatnonzero(self.kind == kind)) for kind in np.unique(self.kind)]

    def intervals(self, limits: Limits) -> Interval:
        """Return the range of each target's `sign * quantity` within the limits."""
        lo, hi = np.empty((2, len(self)))
        for quantity, places in self.by_quantity():
            lo[places], hi[places] = (
                limits[quantity].lo[self.index[places]],
                limits[quantity].hi[self.index[places]],
            )
        return Interval.where(self.sign > 0, Interval(lo, hi), Interval(-hi, -lo))

    def raised(self, limits: Limits, floors: Floats) -> Limits:
        """Return the limits narrowed to `sign * quantity >= floors`."""
        proved = Interval(floors, np.full(len(self), np.inf))
        proved = Interval.where(self.sign > 0, proved, -proved)
        for quantity, places in self.by_quantity():
            limits = limits.narrowed(quantity, self.index[places], proved[places])
        return limits


class Probes:
    """The linear objectives by which targets are tightened in one model. `objectives` has a row for each."""

    def __init__(self, model: Model, targets: Targets, guess: Floats | None = None) -> None:
        """Build the objectives. Angles are probed best near `guess`, where `sign * quantity` is expected to end."""
        self._model, self._targets = model, targets
        self._groups = targets.by_quantity()
        floor = targets.intervals(model.limits).lo
        guess = floor if guess is None else guess
        self.pivots = np.minimum(np.where(floor < _FAR_FLOOR, np.inf, guess), floor + _PIVOT_REACH)
        """For each target that is an angle, the angle from which its probe measures."""
        probes = [
            _probe(model, quantity, targets.index[at], targets.sign[at], self.pivots[at])
            for quantity, at in self._groups
        ]
        self._converters = [convert for _, convert in probes]
        order = np.argsort(np.concatenate([places for _, places in self._groups]))
        self.objectives = Expr.concatenate([objective for objective, _ in probes])[order].merged()

    def near(self, values: Floats) -> Floats:
        """Return about what each objective is where its target has this value."""
        kind, sign = self._targets.kind, self._targets.sign
        values = np.where(kind == QUANTITIES.index(Quantity.ANGLE), values - self.pivots, values)
        return np.where(kind == QUANTITIES.index(Quantity.VM), sign * values**2, values)

    def floors(self, bounds: Floats) -> Floats:
        """Turn lower bounds on the objectives into floors of the targets."""
        floors = np.empty(len(bounds))
        for (_, places), convert in zip(self._groups, self._converters, strict=True):
            floors[places] = convert(Interval(bounds[places], np.full(len(places), np.inf)))
        return np.where(np.isposinf(bounds), np.inf, floors)


_Probe = tuple[Expr, Callable[[Interval], Floats]]
"""Objectives, and the function that turns their proved ranges into floors."""


def _probe(model: Model, quantity: Quantity, index: Ints, sign: Floats, pivot: Floats) -> _Probe:
    if quantity is Quantity.VM:
        return model.w[index] * sign, lambda proved: _signed_root(proved.lo, sign)
    if quantity is Quantity.ANGLE:
        return _angle_probe(model, index, sign, pivot)
    return linear_quantity(model, quantity)[index] * sign, lambda proved: proved.lo


def linear_quantity(model: Model, quantity: Quantity) -> Expr:
    """Return a quantity as expressions of the model, or raise a `ValueError` if it is not linear there."""
    match quantity:
        case Quantity.REAL:
            return model.pairs.product.real
        case Quantity.IMAG:
            return model.pairs.product.imag
        case Quantity.OUTPUT:
            return model.output
        case Quantity.FLOW:
            return Expr.concatenate([model.flow.real, model.flow.imag])
        case Quantity.VM_DIFF if model.has(add_qc):
            vm, pairs = model.include(add_qc).vm, model.network.pairs
            return vm[pairs.from_bus] - vm[pairs.to_bus]
    raise ValueError(f"{quantity} is not linear in this model")


def _signed_root(floor: Floats, sign: Floats) -> Floats:
    """Turn a floor of sign * x^2 into one of sign * x, for x >= 0."""
    root = Interval.of(floor * sign).sqrt()
    return np.where(sign > 0, root.lo, -root.hi)


def _angle_probe(model: Model, index: Ints, sign: Floats, pivot: Floats) -> _Probe:
    """Probe each angle by its own variable if it has one, and else by |V_i| |V_j| sin(sign * angle - pivot).

    That is linear in the pair's product. From a right angle below the pivot upward, a floor under the sine is a floor
    under the angle.
    """
    pairs = model.pairs
    objective = (pairs.product[index] * Ball(-sign * pivot).phasor()).imag * sign
    direct = np.zeros(len(index), bool)
    if model.has(add_angles):
        angles = model.include(add_angles)
        direct = np.isin(index, angles.pairs.index)
        own = angles.angle[np.searchsorted(angles.pairs.index, index[direct])] * sign[direct]
        place = np.where(direct, len(index) + np.cumsum(direct) - 1, np.arange(len(index)))
        objective = Expr.concatenate([objective, own])[place]

    def convert(proved: Interval) -> Floats:
        sine = proved / (pairs.vm_from[index] * pairs.vm_to[index])
        return np.where(direct, proved.lo, np.where(sine.lo > -1, (sine.arcsin() + pivot).lo, -np.inf))

    return objective, convert


class Readings:
    """Reads the targets' `sign * quantity` at relaxed points. That is only a guide to which solves are worth making."""

    def __init__(self, model: Model, targets: Targets) -> None:
        self._model, self._targets, self._groups = model, targets, targets.by_quantity()
        curved = (Quantity.VM, Quantity.ANGLE)
        self._linear = {
            quantity: linear_quantity(model, quantity) for quantity, _ in self._groups if quantity not in curved
        }

    def at(self, x: Floats) -> Floats:
        model = self._model
        vm = np.sqrt(np.maximum(model.w.value(x), 1e-12))
        angle = np.angle(model.pairs.product.value(x))
        if model.has(add_angles):
            angles = model.include(add_angles)
            angle[angles.pairs.index] = angles.angle.value(x)
        values = {Quantity.VM: vm, Quantity.ANGLE: angle}
        values |= {quantity: expression.value(x) for quantity, expression in self._linear.items()}
        readings = np.empty(len(self._targets))
        for quantity, places in self._groups:
            readings[places] = values[quantity][self._targets.index[places]]
        return readings * self._targets.sign
