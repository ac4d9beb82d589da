"""A case's rows and objective, in a model's variables."""

from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Bools, Ints
from pp_opfbounds.conic.expr import Expr, squares_at_most
from pp_opfbounds.conic.program import Builder
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.row_propagation import inner_ranges, inside_ranges, operand_box
from pp_opfbounds.problem.rows import MAXIMUM, Linear, Operand, Sums
from pp_opfbounds.relaxations.envelopes import add_square
from pp_opfbounds.relaxations.pair_model import Fact, PairModel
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


def first_parts(sums: Sums, start: int = 0) -> Ints:
    """Return the number that a proof file gives to the first part of each bend, and then the next free one.

    The bends within maxima come first, from `start` on. A square has one part, an absolute value has three, and a
    maximum has its pieces.
    """
    counts = np.where(sums.power == 1, 3, sums.power == 2)
    if sums.pieces:
        counts += np.bincount(sums.pieces.bend, minlength=len(counts))
        start = first_parts(sums.pieces.sums, start)[-1]
    return np.cumsum(np.r_[start, counts], dtype=np.intp)


class SumWriter:
    """Writes sums as expressions of a model.

    Each can take its true value at every AC point, and no bend in it can fall below its own.
    """

    def __init__(self, model: PairModel, output: Expr, vm: Expr, share: Expr) -> None:
        self._model, self._limits, flow = model, model.limits, model.flow
        self._case = case = model.network.case
        scalars = model.variable("scalar", Interval(case.scalars.scalar_min, case.scalars.scalar_max), enforce=True)
        self._operands = Expr.concatenate([output, scalars, vm, flow.real, flow.imag, share])

    def rows(self) -> Expr:
        return self._written("row", self._case.rows.sums, inner_ranges(self._case, self._limits), 0)

    def objective(self) -> Expr:
        rows = self._case.rows
        return self._unlimited("objective", self._case.objective, first_parts(rows.sums)[-1] + len(rows))

    def _unlimited(self, name: str, sums: Sums, start: int) -> Expr:
        return self._written(name, sums, inside_ranges(self._case, sums, operand_box(self._case, self._limits)), start)

    def _written(self, name: str, sums: Sums, inner_box: Interval, start: int) -> Expr:
        """Return the sums as expressions. `start` is as for `first_parts`."""
        inner = sums.inner
        if not len(inner):
            return self._linear(sums.linear)
        of_one_voltage = np.bincount(inner.entry, inner.lone_terms & (inner.operand == Operand.VM), len(inner)) > 0
        is_expanded, first = of_one_voltage & (sums.power == 2), first_parts(sums, start)[:-1]
        parts = [
            (is_expanded, self._squared_voltages(inner[is_expanded])),
            *(self._bends(name, sums, inner_box, first, ~is_expanded, power) for power in (1, 2)),
        ]
        if sums.pieces:
            is_maximum = sums.power == MAXIMUM
            pieces = self._unlimited(f"{name}_piece", sums.pieces.sums, start)
            # Where a row cannot hold, the range is empty, and any other will do.
            box = Interval(inner_box.lo, np.maximum(inner_box.lo, inner_box.hi))[is_maximum]
            largest = self._model.variable(f"{name}_maximum", box)
            bend = sums.pieces.bend
            rows = self._model.add(largest[(np.cumsum(is_maximum) - 1)[bend]] >= pieces)
            rank = np.argsort(np.argsort(bend, kind="stable")) - np.searchsorted(np.sort(bend), bend)
            self._model.facts.append(Fact("part", first[bend] + rank, rows, -1.0))
            parts.append((is_maximum, largest))
        bends = ((values * sums.weight[chosen]).sum_by(sums.entry[chosen], len(sums)) for chosen, values in parts)
        return sum(bends, self._linear(sums.linear))

    def _linear(self, linear: Linear) -> Expr:
        terms = self._operands[self._case.places(linear)] * linear.weight
        return (terms.sum_by(linear.entry, len(linear)) + linear.constant).merged()

    def _squared_voltages(self, inner: Linear) -> Expr:
        """Return (a |V| + b)^2 with |V|^2 multiplied out, which makes it exact where |V| is pulled up."""
        a, b = Ball(inner.weight), Ball(inner.constant)
        return self._model.w[inner.element] * (a * a) + self._operands[self._case.places(inner)] * (a * b * 2.0) + b * b

    def _bends(self, name: str, sums: Sums, box: Interval, first: Ints, among: Bools, power: int) -> tuple[Bools, Expr]:
        """Return the absolute values (power 1) or the squares (power 2) among some bends, and variables above them."""
        chosen = among & (sums.power == power)
        model, reach, first = self._model, box.magnitude[chosen], first[chosen]
        inner = self._linear(sums.inner[chosen])
        # A range that only the balance limits can be far wider than any value that will occur.
        sizes = np.where(sums.inner.operand == Operand.VM, 1.0, self._case.typical_power) * abs(sums.inner.weight)
        scale = np.minimum(reach, np.bincount(sums.inner.entry, sizes, len(chosen))[chosen] + abs(inner.constant))
        scale = np.maximum(scale, 1e-100)
        inner, most = inner / scale, Interval.of(reach) / scale
        # The checker's ranges settle a bend that has no variable. Its duals, over a tiny scale, would only be noise.
        per_part = (inner.spread > 0) / scale
        if power == 1:
            size = model.variable(f"{name}_absolute_value", Interval(0 * scale, most.hi))
            for part, signed in enumerate((inner, -inner)):
                model.facts.append(Fact("part", first + part, model.add(size >= signed), -per_part))
            return chosen, size * scale
        square = model.variable(f"{name}_square", Interval(0 * scale, most.square().hi))
        cones = model.add(squares_at_most([inner], square))
        model.facts.append(Fact("part", first, slice(cones.start + 2, cones.stop, 3), per_part))
        return chosen, square * (Ball(scale) * scale)
