"""What is left of a case when branches are out, and the buses that they supplied are dead."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_opfbounds.arrays import Bools, Ints
from pp_opfbounds.problem.case import Buses, Case, Costs, LimitKind, Point, Regulation, Units
from pp_opfbounds.problem.rows import Linear


@dataclass(frozen=True, eq=False)
class Remainder:
    """A remainder is a case's live buses and branches, with the units there. All keep their order.

    Terms on what is gone drop out. No curve may mention it.
    """

    whole: Case
    buses: Bools
    branches: Bools

    @property
    def units(self) -> Bools:
        return self.buses[self.whole.units.bus]

    @property
    def outputs(self) -> Bools:
        return np.tile(self.units, 2)

    def has(self, linear: Linear) -> Bools:
        """Return which terms of the whole case are on something that is left."""
        return np.concatenate(self._operands)[self.whole.places(linear)]

    def limits(self, kind: LimitKind) -> Bools:
        """Return which of the whole case's limits of this kind are left."""
        of_branches = {"rating": self.branches.repeat(2), "angle": self.branches}
        kept = {"vm": self.buses, "output": self.outputs, "row": np.ones(len(self.whole.rows), bool)} | of_branches
        return kept[kind.value.split("_")[0]]

    @cached_property
    def case(self) -> Case:
        whole, outputs = self.whole, self.outputs
        bus, output = _renumbered(self.buses), _renumbered(outputs)
        units, costs, branches, held = whole.units, whole.costs, whole.branches[self.branches], whole.regulation
        operand = _renumbered(np.tile(self.units, 3))
        segments = outputs[costs.segment_output]
        return replace(
            whole,
            buses=Buses(*(array[self.buses] for array in vars(whole.buses).values())),
            branches=replace(branches, from_bus=bus[branches.from_bus], to_bus=bus[branches.to_bus]),
            units=Units(bus[units.bus[self.units]], units.output_min[outputs], units.output_max[outputs]),
            rows=replace(whole.rows, sums=whole.rows.sums.mapped(self._terms)),
            costs=Costs(
                costs.polynomial[outputs],
                output[costs.segment_output[segments]],
                costs.segment_slope[segments],
                costs.segment_intercept[segments],
            ),
            objective=whole.objective.mapped(self._terms),
            curves=replace(whole.curves, x=operand[whole.curves.x], y=operand[whole.curves.y]),
            regulation=held and Regulation(held.is_free[outputs], bus[held.bus[self.units]], held.follows[outputs]),
        )

    @property
    def padded(self) -> Case:
        """The same problem in the shape of the whole case. What is gone draws, gives and carries nothing."""
        whole, live = self.whole, self.buses
        buses, units, gone = whole.buses, whole.units, np.flatnonzero(~self.branches)
        drawn = {name: getattr(buses, name) * live for name in ("demand", "shunt", "current_demand")}
        vm_min, vm_max = np.where(live, [buses.vm_min, buses.vm_max], 1.0)
        idle = replace(whole.branches[gone].idle(), rating=whole.branches.rating[gone])
        return replace(
            whole,
            buses=replace(buses, vm_min=vm_min, vm_max=vm_max, **drawn),
            branches=whole.branches.with_rows(gone, idle),
            units=Units(units.bus, *np.where(self.outputs, [units.output_min, units.output_max], 0.0)),
            regulation=None,
        )

    def point_of(self, padded: Point) -> Point:
        return replace(padded, vm=padded.vm[self.buses], va=padded.va[self.buses], output=padded.output[self.outputs])

    @cached_property
    def _operands(self) -> list[Bools]:
        """For each `Operand`, the elements that are left."""
        return [self.units, self.units, np.ones(len(self.whole.scalars), bool), self.buses, *[self.branches] * 4]

    def _terms(self, linear: Linear) -> Linear:
        linear = linear.keeping(self.has(linear))
        element = np.concatenate([_renumbered(kept) for kept in self._operands])[self.whole.places(linear)]
        return replace(linear, element=element)


def _renumbered(kept: Bools) -> Ints:
    return np.cumsum(kept, dtype=np.intp) - 1
