"""A case's rows and objective, in a model's variables."""

from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Bools, Ints
from pp_opfbounds.conic.expr import Expr, squares_at_most
from pp_opfbounds.conic.program import Builder
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.row_propagation import inner_ranges, inside_ranges, operand_box
from pp_opfbounds.problem.rows import MAXIMUM, Linear, Operand, Sums
from pp_opfbounds.relaxations.envelopes import add_square
from pp_opfbounds.rounding import Ball, Interval


class Magnitudes(NamedTuple):
    """Variables for |V| at some buses, and the secants that keep each from falling far below the root of |V|^2."""

    buses: Ints
    vm: Expr
    secant_rows: Ints


def add_magnitudes(model: Builder, case: Case, limits: Limits, w: Expr) -> tuple[Expr, Magnitudes]:
    """Declare |V| where a sum or a curve mentions it, or a load draws a constant current. Elsewhere it is 0."""
    terms = case.terms
    buses = np.union1d(terms.element[terms.operand == Operand.VM], np.flatnonzero(case.buses.current_demand))
    buses = np.union1d(buses, case.followed_buses)
    vm = model.variable("mentioned_vm", limits.vm[buses], buses)
    secants, varies = add_square(model, w[buses], vm, limits.vm[buses])
    return vm.sum_by(buses, len(w)), Magnitudes(buses[varies], vm[varies], np.r_[secants])


class SumWriter:
    """Writes sums as expressions of a model.

    Each can take its true value at every AC point, and no bend in it can fall below its own.
    """

    def __init__(
        self, model: Builder, network: Network, limits: Limits, output: Expr, vm: Expr, w: Expr, flow: Expr, share: Expr
    ) -> None:
        self._model, self._network, self._limits, self._w = model, network, limits, w
        self._case = case = network.case
        scalars = model.variable("scalar", Interval(case.scalars.scalar_min, case.scalars.scalar_max), enforce=True)
        self._operands = Expr.concatenate([output, scalars, vm, flow.real, flow.imag, share])

    def rows(self) -> Expr:
        return self._written("row", self._case.rows.sums, inner_ranges(self._case, self._limits))

    def objective(self) -> Expr:
        return self._unlimited("objective", self._case.objective)

    def _unlimited(self, name: str, sums: Sums) -> Expr:
        return self._written(name, sums, inside_ranges(self._case, sums, operand_box(self._case, self._limits)))

    def _written(self, name: str, sums: Sums, inner_box: Interval) -> Expr:
        inner = sums.inner
        if not len(inner):
            return self._linear(sums.linear)
        of_one_voltage = np.bincount(inner.entry, inner.lone_terms & (inner.operand == Operand.VM), len(inner)) > 0
        is_expanded = of_one_voltage & (sums.power == 2)
        parts = [
            (is_expanded, self._squared_voltages(inner[is_expanded])),
            *(self._bends(name, sums, inner_box, (sums.power == power) & ~is_expanded, power) for power in (1, 2)),
        ]
        if sums.pieces:
            is_maximum = sums.power == MAXIMUM
            pieces = self._unlimited(f"{name}_piece", sums.pieces.sums)
            # Where a row cannot hold, the range is empty, and any other will do.
            box = Interval(inner_box.lo, np.maximum(inner_box.lo, inner_box.hi))[is_maximum]
            largest = self._model.variable(f"{name}_maximum", box)
            self._model.add(largest[(np.cumsum(is_maximum) - 1)[sums.pieces.bend]] >= pieces)
            parts.append((is_maximum, largest))
        bends = ((values * sums.weight[chosen]).sum_by(sums.entry[chosen], len(sums)) for chosen, values in parts)
        return sum(bends, self._linear(sums.linear))

    def _linear(self, linear: Linear) -> Expr:
        terms = self._operands[self._case.places(linear)] * linear.weight
        return (terms.sum_by(linear.entry, len(linear)) + linear.constant).merged()

    def _squared_voltages(self, inner: Linear) -> Expr:
        """Return (a |V| + b)^2 with |V|^2 multiplied out, which makes it exact where |V| is pulled up."""
        a, b = Ball(inner.weight), Ball(inner.constant)
        return self._w[inner.element] * (a * a) + self._operands[self._case.places(inner)] * (a * b * 2.0) + b * b

    def _bends(self, name: str, sums: Sums, box: Interval, chosen: Bools, power: int) -> tuple[Bools, Expr]:
        """Return `chosen`, and variables that lie above those absolute values (power 1) or squares (power 2)."""
        model, reach = self._model, box.magnitude[chosen]
        inner = self._linear(sums.inner[chosen])
        # A range that only the balance limits can be far wider than any value that will occur.
        sizes = np.where(sums.inner.operand == Operand.VM, 1.0, self._network.case.typical_power) * abs(
            sums.inner.weight
        )
        scale = np.minimum(reach, np.bincount(sums.inner.entry, sizes, len(chosen))[chosen] + abs(inner.constant))
        scale = np.maximum(scale, 1e-100)
        inner, most = inner / scale, Interval.of(reach) / scale
        if power == 1:
            size = model.variable(f"{name}_absolute_value", Interval(0 * scale, most.hi))
            model.add(size >= inner)
            model.add(size >= -inner)
            return chosen, size * scale
        square = model.variable(f"{name}_square", Interval(0 * scale, most.square().hi))
        model.add(squares_at_most([inner], square))
        return chosen, square * (Ball(scale) * scale)
