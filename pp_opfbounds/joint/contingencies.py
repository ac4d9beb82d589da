"""A scenario that a dispatch has to survive with the same set points, and the rows that say so."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_opfbounds.ac.completion import at_reference_angles, completed_voltages
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.arrays import Bools, Ints
from pp_opfbounds.joint.problem import Joint, Situation
from pp_opfbounds.joint.stack import across
from pp_opfbounds.problem.case import Branches, Case, Point
from pp_opfbounds.problem.identity import arrays_in
from pp_opfbounds.problem.rows import Linear, Operand, Rows
from pp_opfbounds.rounding import Interval

_LIFTED_VM = 10.0
"""A lifted voltage limit is at least this many per unit, since a case needs a finite one."""


@dataclass(frozen=True, eq=False)
class Contingency:
    """A contingency is a scenario that keeps the set points of another situation, its *base*.

    Each array of what is kept has the base's positions in its first row, and its own in the second.
    """

    base: int
    case: Case
    """Its own case, which has no cost."""
    demand: Interval | None
    is_free: Bools
    """The outputs that a power flow leaves free. The others are kept, or else have a set point of their own."""
    outputs: Ints
    """Shape (2, kept): the outputs that are kept."""
    buses: Ints
    """Shape (2, kept): the buses whose voltage magnitude is kept."""
    slacks: Ints
    """Shape (2, 2, kept): pairs of slack buses, between which the angle is kept."""
    base_bus: Ints
    """For each of its buses, the same bus in the base, or -1."""

    def start_from(self, base: Point) -> Point:
        """Return a point with the set points of the base, and with its voltages elsewhere."""
        buses, units = self.case.buses, self.case.units
        vm, va = completed_voltages(self.case, *(np.append(each, np.nan)[self.base_bus] for each in (base.vm, base.va)))
        regulated = self.case.regulated_bus[self.is_free[len(units) :]]
        vm[regulated] = (buses.vm_min + buses.vm_max)[regulated] / 2
        vm[self.buses[1]] = base.vm[self.buses[0]]
        fixed = np.flatnonzero(np.isfinite(buses.fixed_angle))
        va = at_reference_angles(self.case, va)
        va[fixed] = buses.fixed_angle[fixed]
        va[self.slacks[1, 1]] = va[self.slacks[1, 0]] + base.va[self.slacks[0, 1]] - base.va[self.slacks[0, 0]]
        output = np.clip(0.0, units.output_min, units.output_max)
        output[self.outputs[1]] = base.output[self.outputs[0]]
        return Point(vm, va, output)

    def angle_error(self, base: Point, own: Point) -> float:
        """Return by how much the angles between the slacks differ. The rows only make their sines equal."""
        turn = np.diff(base.va[self.slacks[0]], axis=0) - np.diff(own.va[self.slacks[1]], axis=0)
        return float(abs(np.exp(1j * turn) - 1).max(initial=0.0))


class Joiner:
    """It adds contingencies to a joint problem. What it has numbered keeps its number."""

    def __init__(self, joint: Joint) -> None:
        self._bare, self._situations, self._rows = joint, list(joint.situations), [joint.rows]
        self._meters: dict[tuple[int, ...], int] = {}
        """The branch that measures the angle between two buses of a base."""

    @property
    def first_rows(self) -> list[int]:
        """Where the rows of each contingency begin: for its outputs, then its voltages, and then its angles."""
        return np.cumsum([len(rows) for rows in self._rows[:-1]]).tolist()

    @property
    def joint(self) -> Joint:
        return replace(self._bare, situations=tuple(self._situations), rows=Rows.concatenate(self._rows))

    def add(self, contingency: Contingency) -> None:
        """Add a contingency as a further situation, with the rows that make it keep its base's set points."""
        base, case, meters = self._situations[contingency.base], contingency.case, []
        for ends, own_ends in contingency.slacks.transpose(2, 0, 1):
            meter = _meter(self._bare.situations[contingency.base].case, ends)
            if (key := (contingency.base, *ends.tolist())) not in self._meters:
                self._meters[key] = len(base.case.branches)
                base = replace(base, case=_with_meter(base.case, meter, ends))
            meters.append((self._meters[key], len(case.branches)))
            case = _with_meter(case, meter, own_ends)

        sides = []
        for side, (number, each) in enumerate(((contingency.base, base.case), (len(self._situations), case))):
            operand, unit = np.divmod(contingency.outputs[side], max(len(each.units), 1))
            kept = [
                Linear.of(operand, unit),
                Linear.of(Operand.VM, contingency.buses[side]),
                Linear.of(Operand.P_FROM, [meter[side] for meter in meters]),
            ]
            sides.append(across(number, Linear.concatenate(kept)))
        self._rows.append(Rows.within(sides[1] + sides[0] * -1.0, 0.0, 0.0))
        self._situations[contingency.base] = base
        limits = _KeptLimits(contingency, base.case, case)
        self._situations.append(Situation(limits.narrowed, contingency.demand, limits.lifted))


def _meter(base: Case, ends: Ints) -> tuple[float, float]:
    """Return a susceptance whose flow is of the size of the grid's powers, and the angle at which it is idle."""
    angle = flat_start(base).va[ends]
    return base.typical_power, float(angle[0] - angle[1])


def _with_meter(case: Case, meter: tuple[float, float], ends: Ints) -> Case:
    """Return the case with two reactances whose flows cancel. Relaxations have no angles, but they have that flow."""
    own, shift, one = np.array([-1j, 1j]) * meter[0], np.full(2, meter[1]), np.ones(2)
    mutual = -own * np.exp(1j * shift), -own * np.exp(-1j * shift)
    limits = np.full((2, 2), np.inf), -np.inf * one, np.inf * one
    pair = Branches(np.full(2, ends[0]), np.full(2, ends[1]), own, *mutual, own, one, shift, *limits)
    return replace(case, branches=Branches.concatenate([case.branches, pair]))


class _KeptLimits:
    """What a contingency keeps is limited twice: by its own limits, and by those of its base."""

    def __init__(self, contingency: Contingency, base: Case, case: Case) -> None:
        self._case, self._base, self._outputs, self._buses = case, base, contingency.outputs, contingency.buses

    @cached_property
    def _ranges(self) -> list[tuple[Interval, Ints, Interval]]:
        """For outputs and then voltages: its own limits, those that are kept, and the base's limits on those."""
        outputs, voltages = zip(
            *(
                (Interval(each.units.output_min, each.units.output_max), Interval(each.buses.vm_min, each.buses.vm_max))
                for each in (self._base, self._case)
            ),
            strict=True,
        )
        pairs = (outputs, self._outputs), (voltages, self._buses)
        return [(own, kept[1], base[kept[0]]) for (base, own), kept in pairs]

    @property
    def narrowed(self) -> Case:
        """The contingency's case with its base's limits too, for the bounds."""
        return self._with(*(own.narrowed_at(kept, base) for own, kept, base in self._ranges))

    @property
    def lifted(self) -> Case:
        """The contingency's case without the limits that its base's imply, for IPOPT."""
        ranges = []
        for (own, kept, base), widest in zip(self._ranges, ((-np.inf, np.inf), (0.0, _LIFTED_VM)), strict=True):
            lower, upper = own.lo.copy(), own.hi.copy()
            lower[kept[base.lo >= own.lo[kept]]] = widest[0]
            upper[kept[base.hi <= own.hi[kept]]] = np.maximum(widest[1], upper.max(initial=0.0))
            ranges.append(Interval(lower, upper))
        rows, is_implied = self._case.rows, self._implied_rows()
        ends = np.where(is_implied, -np.inf, rows.row_min), np.where(is_implied, np.inf, rows.row_max)
        return replace(self._with(*ranges), rows=Rows(rows.sums, *ends))

    def _implied_rows(self) -> Bools:
        """Return the rows that mention only kept outputs, if the base has the very same rows."""
        case, base_output = self._case, np.full(2 * len(self._case.units) + 1, -1)
        base_output[self._outputs[1]] = self._outputs[0]

        def numbers(rows: Rows) -> list[np.ndarray]:
            unplaced = rows.sums.mapped(lambda linear: replace(linear, element=0 * linear.element))
            return list(arrays_in(replace(rows, sums=unplaced)))

        if not all(map(np.array_equal, numbers(case.rows), numbers(self._base.rows))):
            return np.zeros(len(case.rows), bool)
        ours, theirs = case.rows.sums.terms, self._base.rows.sums.terms
        differs = base_output[np.where(ours.operand <= Operand.Q, case.places(ours), -1)] != self._base.places(theirs)
        return np.bincount(ours.entry, differs, len(ours)) == 0

    def _with(self, output: Interval, vm: Interval) -> Case:
        case = self._case
        return replace(
            case,
            units=replace(case.units, output_min=output.lo, output_max=output.hi),
            buses=replace(case.buses, vm_min=vm.lo, vm_max=vm.hi),
        )
