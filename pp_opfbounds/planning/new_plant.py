"""The plant or load whose largest size is sought, as a further unit of a case."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pp_opfbounds.arrays import Ints
from pp_opfbounds.joint.problem import without_cost
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.problem.rows import Linear, Operand, Rows
from pp_opfbounds.rounding import Interval


@dataclass(frozen=True, eq=False)
class NewPlant:
    """A plant's *size* is the magnitude of its P, per unit. It is the last unit of its case."""

    sign: float
    """1 for a plant, and -1 for a load."""
    q_ratio: float = 0.0
    """The Q that it injects for each unit of its size, unless it has a rule."""
    rule: Curves | None = None
    """That ratio over the voltage, if a controller sets it."""

    @property
    def is_linear(self) -> bool:
        """Whether its Q is proportional to its size at all times."""
        return self.rule is None

    def at_rest(self) -> "NewPlant":
        """Return it with a level rule as a ratio. That is the same, unless others act while Q is on its way there."""
        return NewPlant(self.sign, float(self.rule.intercept[0, 0])) if self.rule and len(self.rule) == 1 else self

    def outputs(self, case: Case) -> Ints:
        return np.array([len(case.units) - 1, 2 * len(case.units) - 1])

    def rule_at(self, case: Case, size: float) -> Curves:
        if self.rule is None or size == 0:
            return Curves.none()
        return self.rule.scaled(1.0, size).between(3 * len(case.units) - 1, 2 * len(case.units) - 1)

    def added(self, case: Case, bus: int, least: float = 0.0, most: float = math.inf) -> Case:
        """Return the case with the plant at any size in this range, and with minus that size as the only cost.

        It is a relaxation if the plant is not linear. Its rule counts only in a finite range that does not hold 0.
        """
        size, unit, ratios = Interval(np.array([least]), np.array([most])), len(case.units), self._ratios
        p, hull = np.sort([self.sign * least, self.sign * most]), self.ratio_range
        is_idle, has_rule = self.rule is None and not self.q_ratio, not self.is_linear and 0 < least <= most < math.inf
        hull = hull if self.is_linear or has_rule else hull | Interval(0.0, 0.0)  # its controller starts without Q
        reach = 0.0 if is_idle else np.inf
        case = without_cost(case).with_units(np.array([bus]), np.array([p[0], -reach]), np.array([p[1], reach]))
        polynomial = case.costs.polynomial.copy()
        polynomial[unit, 1] = -self.sign
        case = replace(case, costs=replace(case.costs, polynomial=polynomial))
        if is_idle:
            return case
        sides = [(hull.mid, 0.0, 0.0)] if self.is_linear else [(hull.lo, 0.0, np.inf), (hull.hi, -np.inf, 0.0)]
        rows = [
            Rows.within(Linear.of(Operand.Q, [unit]) + Linear.of(Operand.P, [unit], -self.sign * ratio), *ends)
            for ratio, *ends in sides
        ]
        case = replace(case, rows=Rows.concatenate([case.rows, *rows]))
        if not has_rule:
            return case
        assert case.regulation is not None
        smallest, further = self.rule_at(case, least), ratios * Interval(np.zeros(1), (size - least).hi)
        intercept = np.c_[(further + smallest.intercept[:, 0]).lo, (further + smallest.intercept[:, 1]).hi]
        follows = case.follows | (np.arange(2 * unit + 2) == 2 * unit + 1)
        curves = Curves.concatenate([case.curves, replace(smallest, intercept=intercept)])
        return replace(case, curves=curves, regulation=replace(case.regulation, follows=follows))

    @property
    def ratio_range(self) -> Interval:
        """The Q that it may inject for each unit of its size."""
        return Interval(self._ratios.lo.min(), self._ratios.hi.max())

    def ratio_within(self, vm: Interval) -> Interval:
        """Return the same in one range of voltages."""
        if self.rule is None:
            return self.ratio_range
        return self.rule.between(0, 1).narrowed(Interval.concatenate([vm, Interval.unbounded(1)]))[1]

    @property
    def _ratios(self) -> Interval:
        """The range of the ratio on each piece of the rule. Its first and last piece are level."""
        if (rule := self.rule) is None:
            return Interval.of(np.array([self.q_ratio]))
        vm = Interval(*np.where(rule.slope[:, 0] == 0, 0.0, [rule.start, rule.end]))
        return vm * rule.slope[:, 0] + rule.intercept[:, 0]
