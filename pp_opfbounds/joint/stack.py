"""Several cases as the islands of one."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.arrays import Ints
from pp_opfbounds.problem.case import Branches, Buses, Case, Costs, LimitKind, Point, Regulation, Scalars, Units
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.problem.rows import Linear, Operand, Rows, Sums

T = TypeVar("T", Buses, Branches)

_STRIDE = 2**32
"""A term across cases has `number of the case * _STRIDE + element` as its element."""


def across(number: Any, linear: Linear) -> Linear:
    """Return terms of the case with this number as terms that can stand beside those of other cases."""
    shift = _STRIDE * np.asarray(number, np.intp) * (linear.operand != Operand.SCALAR)
    return replace(linear, element=linear.element + shift)


def whose(linear: Linear) -> tuple[Ints, Ints]:
    """Return the number of the case that each term across cases belongs to, and its element there."""
    return np.divmod(linear.element, _STRIDE)


class Stack:
    """A stack is cases without choices or scalars, side by side. Their rows come first, then the joining ones."""

    def __init__(
        self,
        cases: Sequence[Case],
        rows: Rows | None = None,
        scalars: Scalars | None = None,
        objective: Linear | None = None,
    ) -> None:
        """Build the stack's `case`. `rows` and `objective` are in terms across the cases, and in the scalars."""
        sizes = np.array([[len(each) for each in (c.units, c.buses, c.branches, c.rows)] for c in cases], np.intp)
        self._units, self._buses, self._branches, self._rows = np.vstack([0 * sizes[0], sizes.cumsum(axis=0)]).T
        unit_count = self._units[-1]
        self._outputs = [
            np.r_[first:last, unit_count + first : unit_count + last]
            for first, last in zip(self._units, self._units[1:], strict=False)
        ]

        def moved(number: int, sums: Sums) -> Sums:
            return sums.mapped(lambda linear: self._renumbered(across(number, linear))) if len(sums) else sums

        rows = rows or Rows.none()
        own_rows = (replace(case.rows, sums=moved(number, case.rows.sums)) for number, case in enumerate(cases))
        objectives = [moved(number, case.objective) for number, case in enumerate(cases)]
        shift = np.repeat(self._buses[:-1], sizes[:, 2])
        branches = _side_by_side([case.branches for case in cases])
        self.case = Case(
            cases[0].base_mva,
            _side_by_side([case.buses for case in cases]),
            replace(branches, from_bus=branches.from_bus + shift, to_bus=branches.to_bus + shift),
            Units(
                np.concatenate([case.units.bus + first for case, first in zip(cases, self._buses, strict=False)]),
                self.outputs_of([case.units.output_min for case in cases]),
                self.outputs_of([case.units.output_max for case in cases]),
            ),
            Rows.concatenate([*own_rows, replace(rows, sums=rows.sums.mapped(self._renumbered))]),
            self._costs([case.costs for case in cases]),
            cases[0].flow_limit,
            Sums.concatenate([*objectives, *([Sums.of(self._renumbered(objective))] if objective else [])]),
            scalars=scalars or Scalars(),
            curves=self._curves([case.curves for case in cases]),
            regulation=self._regulation([case.regulation for case in cases if case.regulation]),
        )

    def __len__(self) -> int:
        return len(self._outputs)

    @property
    def joining_rows(self) -> slice:
        return slice(self._rows[-1], None)

    def outputs_of(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Return one array for the stack's outputs, from one for those of each case."""
        joined = np.concatenate(arrays)
        ordered = np.empty_like(joined)
        ordered[np.concatenate(self._outputs)] = joined
        return ordered

    def joined(self, points: Sequence[Point]) -> Point:
        vm, va = (np.concatenate([getattr(point, name) for point in points]) for name in ("vm", "va"))
        return Point(vm, va, self.outputs_of([point.output for point in points]))

    def point_of(self, number: int, point: Point) -> Point:
        buses = self._span(self._buses, number)
        return Point(point.vm[buses], point.va[buses], point.output[self._outputs[number]])

    def prices_of(self, number: int, prices: Prices) -> Prices:
        buses, branches, rows = (self._span(starts, number) for starts in (self._buses, self._branches, self._rows))
        of_branches = prices.rating[:, branches], prices.angle[branches]
        output = prices.output[self._outputs[number]]
        return Prices(prices.demand[buses], prices.vm[buses], output, *of_branches, prices.row[rows], np.empty(0))

    def locate(self, kind: LimitKind, position: int) -> tuple[int, int]:
        """Return the case that a limit belongs to, and its position there. A joining row belongs to `len(self)`."""
        quantity = kind.value.split("_")[0]
        starts: Any = {"vm": self._buses, "output": self._units, "row": self._rows}.get(quantity, self._branches)
        starts = 2 * starts if kind is LimitKind.RATING else starts
        is_reactive, position = divmod(position, starts[-1]) if quantity == "output" else (0, position)
        number = int(np.searchsorted(starts, position, side="right")) - 1
        first_reactive = len(self._outputs[number]) // 2 if is_reactive else 0
        return number, int(first_reactive + position - starts[number])

    @staticmethod
    def _span(starts: Ints, number: int) -> slice:
        return slice(starts[number], starts[number + 1])

    def _renumbered(self, linear: Linear) -> Linear:
        number, element = whose(linear)
        kinds = [linear.operand <= Operand.Q, linear.operand == Operand.SCALAR, linear.operand == Operand.VM]
        first = np.select(kinds, [self._units[number], 0, self._buses[number]], self._branches[number])
        return replace(linear, element=element + first)

    def _curves(self, curves: Sequence[Curves]) -> Curves:
        parts = zip(curves, np.diff(self._units), self._units, strict=False)
        return Curves.concatenate([own.renumbered(count, first, self._units[-1]) for own, count, first in parts if own])

    def _regulation(self, parts: Sequence[Regulation]) -> Regulation | None:
        if len(parts) < len(self):
            return None
        buses = [part.bus + first for part, first in zip(parts, self._buses, strict=False)]
        follows = self.outputs_of([part.follows for part in parts])
        return Regulation(self.outputs_of([part.is_free for part in parts]), np.concatenate(buses), follows)

    def _costs(self, costs: Sequence[Costs]) -> Costs:
        polynomial = np.zeros((2 * self._units[-1], max(each.polynomial.shape[1] for each in costs)))
        for outputs, each in zip(self._outputs, costs, strict=True):
            polynomial[outputs, : each.polynomial.shape[1]] = each.polynomial
        return Costs(
            polynomial,
            np.concatenate([outputs[each.segment_output] for outputs, each in zip(self._outputs, costs, strict=True)]),
            np.concatenate([each.segment_slope for each in costs]),
            np.concatenate([each.segment_intercept for each in costs]),
        )


def _side_by_side(parts: Sequence[T]) -> T:
    columns = (np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(parts[0]))
    return type(parts[0])(*columns)
