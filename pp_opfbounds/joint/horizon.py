"""A schedule cut into windows of steps, each of which is a joint problem of its own.

A *quantity* is a scalar, or something of a step that the rows mention. A window has a copy of each quantity that it
shares with the window before or after it. Pinned copies give a solution of the whole. Priced ones give a bound, since
what one window pays for a quantity, the other earns.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_opfbounds.ac.check import TOLERANCE, Solution, linear_values
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.joint.problem import Exclusive, Joint, JointSolution
from pp_opfbounds.joint.stack import across, whose
from pp_opfbounds.problem.case import Scalars
from pp_opfbounds.problem.rows import Linear, Operand, Rows, Sums

_AT_LIMIT = 1e-5
"""A scalar that is further than this share of its range from a limit has no price. What it seems to have is noise."""


class Window(NamedTuple):
    """A window's scalars are its own ones, and then the copies. Its first rows are those of the whole."""

    joint: Joint
    steps: range
    rows: Ints
    quantities: Ints
    """The quantity of the whole that each of its scalars stands for."""
    side: Ints
    """For each of its scalars: -1 if it comes from the window before, 1 if the next one needs it, and else 0."""

    def priced(self, prices: Floats) -> Joint:
        """Return its problem with the shared quantities bought and sold at these prices."""
        own = 0.0 if self.joint.scalar_price is None else self.joint.scalar_price
        return replace(self.joint, scalar_price=own + self.side * prices[self.quantities])

    def pinned(self, values: Floats, prices: Floats, is_free: np.ndarray) -> Joint:
        """Return its problem with the shared quantities at these values. It hands on free ones at their prices."""
        scalars, is_priced = self.joint.scalars, (self.side > 0) & is_free[self.quantities]
        at = values[self.quantities].clip(scalars.scalar_min, scalars.scalar_max)
        ends = np.where((self.side != 0) & ~is_priced, at, [scalars.scalar_min, scalars.scalar_max])
        return replace(self._replace(side=self.side * is_priced).priced(prices), scalars=Scalars(*ends))


class Horizon:
    """It cuts a joint problem whose situations are steps, and puts the windows' solutions together."""

    def __init__(self, joint: Joint) -> None:
        self.joint, self._linear = joint, joint.rows.sums.linear
        self._places = joint.places(self._linear)
        self._steps = np.r_[joint.scalar_step, whose(joint.shared)[0]]
        """The step of each quantity."""
        self.row_steps, self._last_uses = np.zeros(len(joint.rows), np.intp), self._steps.copy()
        np.maximum.at(self.row_steps, self._linear.entry, self._steps[self._places])
        np.maximum.at(self._last_uses, self._places, self.row_steps[self._linear.entry])
        self.is_of_a_step = np.arange(len(self._steps)) >= len(joint.scalars)
        self._ends = np.searchsorted(self._steps[self.is_of_a_step], np.arange(len(joint.situations) + 1))

    @property
    def can_be_cut(self) -> bool:
        """Whether no row reaches back more than one step."""
        return bool((self._last_uses - self._steps).max(initial=0) <= 1)

    @property
    def has_ramps(self) -> bool:
        """Whether a row ties a step to the one before it directly, and not through a scalar."""
        return bool((self._last_uses > self._steps)[self.is_of_a_step].any())

    def window(self, steps: range) -> Window:
        joint, first, count = self.joint, steps.start, len(self.joint.scalars)
        rows = np.flatnonzero((self.row_steps >= first) & (self.row_steps < steps.stop))
        is_inside = (self._steps >= first) & (self._steps < steps.stop)
        side = (is_inside & (self._last_uses >= steps.stop)) * 1 - ((self._steps < first) & (self._last_uses >= first))
        quantities = np.flatnonzero((is_inside & ~self.is_of_a_step) | (side != 0))

        own = joint.rows[rows]
        linear = own.sums.linear
        places = joint.places(linear)
        is_scalar = (linear.operand == Operand.SCALAR) | ~is_inside[places]
        linear = replace(
            linear,
            operand=np.where(is_scalar, Operand.SCALAR, linear.operand),
            element=np.where(is_scalar, np.searchsorted(quantities, places), across(-first, linear).element),
        )
        copies = np.flatnonzero(self.is_of_a_step[quantities] & (side[quantities] > 0))
        equal = across(-first, joint.shared[quantities[copies] - count]) + Linear.of(Operand.SCALAR, copies, -1.0)
        pairs = np.flatnonzero(np.isin(joint.exclusive.rows[0], rows))
        exclusive, box = joint.exclusive, joint.box[quantities]
        is_own = is_inside[quantities] & (quantities < count)
        part = Joint(
            joint.situations[first : steps.stop],
            Rows.concatenate([replace(own, sums=Sums.of(linear)), Rows.within(equal, 0.0, 0.0)]),
            Scalars(box.lo, box.hi),
            Exclusive(
                np.searchsorted(rows, exclusive.rows[:, pairs]), exclusive.reach[:, pairs], exclusive.chain[pairs]
            ),
            None
            if joint.scalar_price is None
            else is_own * np.append(joint.scalar_price, 0)[quantities.clip(max=count)],
            (self._steps[quantities] - first).clip(0),
        )
        return Window(part, steps, rows, quantities, side[quantities])

    def prices_of(self, row_prices: Floats) -> Floats:
        """Return what the rows of the next step would pay for each quantity, at these multipliers."""
        linear = self._linear
        is_later = self.row_steps[linear.entry] > self._steps[self._places]
        paid = -linear.weight * row_prices[linear.entry] * is_later
        return np.bincount(self._places, paid, len(self._steps)).astype(float)

    def row_values(self, values: Floats) -> Floats:
        linear = self._linear
        return linear.constant + np.bincount(linear.entry, linear.weight * values[self._places], len(linear))

    def enter(self, values: Floats, steps: range, solutions: list[Solution]) -> None:
        """Write the quantities of these steps' solutions into `values`."""
        shared, count = self.joint.shared, len(self.joint.scalars)
        for number, own in zip(steps, solutions, strict=True):
            span = slice(self._ends[number], self._ends[number + 1])
            terms = across(-number, Linear.of(shared.operand[span], shared.element[span]))
            values[count:][span] = linear_values(self.joint.situations[number].case, own.point, terms)

    def joined(self, solutions: list[Solution], values: Floats, row_prices: Floats) -> JointSolution | None:
        """Return the steps' solutions as one of the whole, or None unless these quantities meet all its rows."""
        joint, at = self.joint, self.row_values(values)
        scalars, rows = values[: len(joint.scalars)], joint.rows
        misses = np.r_[rows.row_min - at, at - rows.row_max, joint.scalars.scalar_min - scalars]
        misses = np.r_[misses, scalars - joint.scalars.scalar_max, (slack := -at[joint.exclusive.rows]).min(axis=0)]
        if not (violation := max(misses.max(initial=0.0), *(each.violation for each in solutions))) <= TOLERANCE:
            return None
        cost = sum(each.cost for each in solutions) + (joint.cost_of(scalars))
        paid = np.bincount(self._places, -self._linear.weight * row_prices[self._linear.entry], len(values))
        own = np.asarray(paid[: len(scalars)] + (0.0 if joint.scalar_price is None else joint.scalar_price), float)
        lower, upper = joint.scalars.scalar_min, joint.scalars.scalar_max
        is_at_limit = np.where(own > 0, scalars - lower, upper - scalars) <= _AT_LIMIT * (upper - lower)
        scalar_prices = np.where(is_at_limit, own, 0.0)
        is_collapsed = any(each.is_collapsed for each in solutions)
        return JointSolution(
            joint,
            solutions,
            scalars.copy(),
            float(cost),
            violation,
            slack,
            row_prices,
            scalar_prices,
            is_collapsed,
            np.inf,
        )
