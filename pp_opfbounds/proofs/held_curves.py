"""A case with each of its curves held to one piece, as a `solution` step has them."""

from dataclasses import replace

import numpy as np

from pp_opfbounds.ac.check import TOLERANCE
from pp_opfbounds.ac.model import NARROW
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.problem.rows import Linear, Operand, Rows
from pp_opfbounds.rounding import Interval


class HeldCurves:
    """Its `case` has rows in place of the pieces nearest to a point, so that their limits can be moved inward."""

    def __init__(self, case: Case, near: Point) -> None:
        self._whole, curves, costs = case, case.curves, case.costs.curves
        operands = case.curve_operands(near.output, near.vm)
        own = self._nearest(curves, curves.distances(operands))
        of_costs = self._nearest(costs, np.maximum(costs.start - operands[costs.x], operands[costs.x] - costs.end))
        self.pieces = _ranks(curves, own) + _ranks(costs, of_costs)
        """The number of each piece within its curve, in the order of the file's curves."""

        held, self._costs = curves[own], costs[of_costs]
        rows = [Rows.within(self._operands(each.x), each.start, each.end) for each in (held, self._costs)]
        below, above = (self._operands(held.y) + self._operands(held.x) * -slope for slope in held.slope.T)
        least, most = held.intercept.T
        rows.append(Rows.within(below, least, np.where(held.is_line, least, np.inf)))
        rows.append(Rows.within(above, -np.inf, most)[~held.is_line])
        polynomial = case.costs.polynomial.copy()
        polynomial[self._costs.x, 1] += self._costs.slope[:, 0]
        self.case = replace(
            case,
            rows=Rows.concatenate([case.rows, *rows]),
            costs=replace(case.costs.convex_part, polynomial=polynomial),
            curves=Curves.none(),
        )

    def costs_at(self, point: Point) -> Floats:
        """Return the value of each piecewise cost that is not convex, on its piece."""
        return self._costs.slope[:, 0] * point.output[self._costs.x] + self._costs.intercept[:, 0]

    def _nearest(self, curves: Curves, distances: Floats) -> Ints:
        """Return the nearest piece of each curve. At a corner, that is one in which the limits of x leave room."""
        units, buses = self._whole.units, self._whole.buses
        limits = Interval(units.output_min, units.output_max), Interval(buses.vm_min, buses.vm_max)
        x = self._whole.curve_operands(*limits, Interval.concatenate)[curves.x] & Interval(curves.start, curves.end)
        return curves.nearest(distances + 2 * TOLERANCE * (x.width < NARROW))

    def _operands(self, numbers: Ints) -> Linear:
        kind, unit = np.divmod(numbers, max(len(self._whole.units), 1))
        operand = np.array([Operand.P, Operand.Q, Operand.VM])[kind]
        return Linear.of(operand, np.where(operand == Operand.VM, self._whole.units.bus[unit], unit))


def _ranks(curves: Curves, pieces: Ints) -> list[int]:
    return [int(np.count_nonzero(curves.curve[:piece] == curves.curve[piece])) for piece in pieces]
