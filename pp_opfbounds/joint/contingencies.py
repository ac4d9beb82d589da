"""A scenario that a dispatch has to survive, and the rows that tie it to that dispatch's set points.

A *place* is the position of an output or a voltage magnitude among all outputs and then all magnitudes. For each tie:

    -move <= own value - base's value - weight * surplus <= move

The *surplus* is what a distributed slack makes up for. A tie on a voltage also ends where a unit lets go of that.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_opfbounds.ac.completion import at_reference_angles, completed_voltages
from pp_opfbounds.ac.power_flow import Flows, PowerFlow, Response
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.joint.problem import Joint, Situation
from pp_opfbounds.joint.stack import across
from pp_opfbounds.problem.case import Branches, Case, Point, Scalars
from pp_opfbounds.problem.identity import arrays_in
from pp_opfbounds.problem.rows import Linear, Operand, Rows
from pp_opfbounds.rounding import Interval

_LIFTED_VM = 10.0
"""A lifted voltage limit is at least this many per unit, since a case needs a finite one."""


class Ties(NamedTuple):
    """These arrays have an entry for each set point that a contingency takes from its base."""

    base: Ints
    own: Ints
    move: Floats
    """How far curative action may move it."""
    weight: Floats
    """Its share of a distributed slack."""
    lets_go: Bools
    """Whether it is a voltage that its units let go of at a Q limit."""

    @property
    def is_rigid(self) -> Bools:
        return (self.move == 0) & (self.weight == 0) & ~self.lets_go

    def where(self, chosen: Bools) -> "Ties":
        return Ties._make(each[chosen] for each in self)


@dataclass(frozen=True, eq=False)
class Contingency:
    """A contingency is a scenario that takes its set points from another situation, its *base*."""

    base: int
    case: Case
    """Its own case, which has no cost."""
    demand: Interval | None
    response: Response
    ties: Ties
    """An output that is neither free nor tied has a set point of its own."""
    most_surplus: float
    """No surplus is larger in size."""
    slacks: Ints
    """Shape (2, 2, kept): pairs of slack buses, between which the angle is kept, in the base and then here."""
    base_bus: Ints
    """For each of its buses, the same bus in the base, or -1."""

    def start_from(self, base: Point) -> Point:
        """Return a point with the set points of the base, and with its voltages elsewhere."""
        buses, units = self.case.buses, self.case.units
        vm, va = completed_voltages(self.case, *(np.append(each, np.nan)[self.base_bus] for each in (base.vm, base.va)))
        regulated = self.case.regulated_bus[self.response.is_free[len(units) :]]
        vm[regulated] = (buses.vm_min + buses.vm_max)[regulated] / 2
        fixed = np.flatnonzero(np.isfinite(buses.fixed_angle))
        va = at_reference_angles(self.case, va)
        va[fixed] = buses.fixed_angle[fixed]
        va[self.slacks[1, 1]] = va[self.slacks[1, 0]] + base.va[self.slacks[0, 1]] - base.va[self.slacks[0, 0]]
        start = Point(vm, va, np.clip(0.0, units.output_min, units.output_max))
        return _with_values(start, self.ties.own, _values(base)[self.ties.base])

    def flows_from(self, base: Point) -> Flows:
        """Return the power flow with the set points of the base."""
        flows = PowerFlow(self.case, self.start_from(base), self.response).solve()
        return flows._replace(va=at_reference_angles(self.case, flows.va[0])[None])

    def moved(self, base: Point, own: Point) -> Point:
        """Return the base's point with the set points that give this one, after the least curative action."""
        ties, before = self.ties, _values(base)[self.ties.base]
        change, surplus = _values(own)[ties.own] - before, 0.0
        if (shares := ties.weight > 0).any():
            least, most = ((change + sign * ties.move)[shares] / ties.weight[shares] for sign in (-1, 1))
            surplus = min(max(change[shares].sum() / ties.weight.sum(), least.max()), most.min())
        return _with_values(base, ties.base, before + np.clip(change - ties.weight * surplus, -ties.move, ties.move))

    def moved_by(self, base: Point, moves: Floats | float) -> Point:
        """Return the base's point after these moves of the set points that allow any."""
        ties = self.ties.where(self.ties.move > 0)
        return _with_values(base, ties.base, _values(base)[ties.base] + np.clip(moves, -ties.move, ties.move))

    def within_reach(self, base: Point) -> Case | None:
        """Return the case of the least curative action from the base's set points, or None if it has no point."""
        case, ties, given = self.case, self.ties, _values(base)[self.ties.base]
        shares, reach = ties.weight > 0, np.where(ties.weight > 0, np.inf, ties.move)
        limits = limits_at(case)
        centre = np.clip(given, limits.lo[ties.own], limits.hi[ties.own])
        given = np.where(abs(centre - given) <= 1e-8, centre, given)  # a solution may be that far outside its limits
        limits = limits.narrowed_at(ties.own, Interval(given - reach, given + reach))
        if limits.empty.any():
            return None
        sharers = ties.where(shares)
        taken = terms_at(case, sharers.own) + Linear.of(Operand.SCALAR, 0 * sharers.own, -sharers.weight)
        rows = Rows.within(taken, given[shares] - sharers.move, given[shares] + sharers.move)
        polynomial, is_output = np.zeros_like(case.costs.polynomial), ties.own < 2 * len(case.units)
        polynomial[ties.own[is_output], 1:3] = np.c_[-2 * given, np.ones(len(given))][is_output] / case.typical_power
        angles, slacks = case.buses.fixed_angle.copy(), self.slacks[1, 1]
        angles[slacks] = self.start_from(base).va[slacks]
        case = _with_limits(replace(case, buses=replace(case.buses, fixed_angle=angles)), limits)
        costs, rows = replace(case.costs, polynomial=polynomial), Rows.concatenate([case.rows, rows])
        return replace(case, rows=rows, costs=costs, scalars=self.surplus, regulation=None)

    @property
    def surplus(self) -> Scalars:
        most = np.full(int(self.ties.weight.any()), self.most_surplus)
        return Scalars(-most, most)

    def alone(self, base: Case) -> Situation:
        """Return it as a situation without rows, within what the base's limits allow."""
        limits = _KeptLimits(self.ties, base, self.case)
        return Situation(limits.narrowed, self.demand)

    def angle_error(self, base: Point, own: Point) -> float:
        """Return by how much the angles between the slacks differ. The rows only make their sines equal."""
        turn = np.diff(base.va[self.slacks[0]], axis=0) - np.diff(own.va[self.slacks[1]], axis=0)
        return float(abs(np.exp(1j * turn) - 1).max(initial=0.0))


class Joiner:
    """It adds contingencies to a joint problem. What it has numbered keeps its number.

    A voltage that may be let go of has a row that limits nothing, which keeps all bounds true.
    """

    def __init__(self, joint: Joint) -> None:
        self._bare, self._situations, self._rows = joint, list(joint.situations), [joint.rows]
        self._scalars = [joint.scalars]
        self._meters: dict[tuple[int, ...], int] = {}
        """The branch that measures the angle between two buses of a base."""
        self.ties: list[tuple[Ties, Ints]] = []
        """For each contingency, the ties that have a row, and those rows."""

    @property
    def joint(self) -> Joint:
        scalars = Scalars(*map(np.concatenate, zip(*(vars(each).values() for each in self._scalars), strict=True)))
        return replace(
            self._bare, situations=tuple(self._situations), rows=Rows.concatenate(self._rows), scalars=scalars
        )

    def add(self, contingency: Contingency) -> None:
        """Add a contingency as a further situation, with the rows that tie it to its base."""
        base, case, meters = self._situations[contingency.base], contingency.case, []
        for ends, own_ends in contingency.slacks.transpose(2, 0, 1):
            meter = _meter(self._bare.situations[contingency.base].case, ends)
            if (key := (contingency.base, *ends.tolist())) not in self._meters:
                self._meters[key] = len(base.case.branches)
                base = replace(base, case=with_meter(base.case, meter, ends))
            meters.append((self._meters[key], len(case.branches)))
            case = with_meter(case, meter, own_ends)

        ties, sides = contingency.ties.where(np.isfinite(contingency.ties.move)), []
        for side, (number, each) in enumerate(((contingency.base, base.case), (len(self._situations), case))):
            kept = [terms_at(each, (ties.base, ties.own)[side]), Linear.of(Operand.P_FROM, [at[side] for at in meters])]
            sides.append(across(number, Linear.concatenate(kept)))
        weights, scalar = np.pad(ties.weight, (0, len(meters))), sum(map(len, self._scalars))
        surplus = Linear.of(Operand.SCALAR, np.full(len(weights), scalar), -weights).keeping(weights > 0)
        widest = max(each.buses.vm_max.max() for each in (case, base.case))
        reach = np.pad(np.where(ties.lets_go, widest, ties.move), (0, len(meters)))
        self.ties.append((ties, sum(map(len, self._rows)) + np.arange(len(ties.own))))
        self._rows.append(Rows.within(sides[1] + sides[0] * -1.0 + surplus, -reach, reach))
        self._scalars.append(contingency.surplus)
        self._situations[contingency.base] = base
        limits = _KeptLimits(ties, base.case, case)
        self._situations.append(Situation(limits.narrowed, contingency.demand, limits.lifted))


def limits_at(case: Case) -> Interval:
    """Return the limits at each place."""
    return Interval(np.r_[case.units.output_min, case.buses.vm_min], np.r_[case.units.output_max, case.buses.vm_max])


def _with_limits(case: Case, limits: Interval) -> Case:
    output, vm = limits[: 2 * len(case.units)], limits[2 * len(case.units) :]
    return replace(
        case,
        units=replace(case.units, output_min=output.lo, output_max=output.hi),
        buses=replace(case.buses, vm_min=vm.lo, vm_max=vm.hi),
    )


def _values(point: Point) -> Floats:
    return np.r_[point.output, point.vm]


def _with_values(point: Point, places: Ints, values: Floats) -> Point:
    new = _values(point)
    new[places] = values
    return replace(point, output=new[: len(point.output)], vm=new[len(point.output) :])


def terms_at(case: Case, places: Ints) -> Linear:
    """Return an entry for each of these places."""
    kind = np.minimum(places // len(case.units), 2)
    return Linear.of(np.array([Operand.P, Operand.Q, Operand.VM])[kind], places - kind * len(case.units))


def _meter(base: Case, ends: Ints) -> tuple[float, float]:
    """Return a susceptance whose flow is of the size of the grid's powers, and the angle at which it is idle."""
    angle = flat_start(base).va[ends]
    return base.typical_power, float(angle[0] - angle[1])


def with_meter(case: Case, meter: tuple[float, float], ends: Ints) -> Case:
    """Return the case with two reactances whose flows cancel. Relaxations have no angles, but they have that flow."""
    own, shift, one = np.array([-1j, 1j]) * meter[0], np.full(2, meter[1]), np.ones(2)
    mutual = -own * np.exp(1j * shift), -own * np.exp(-1j * shift)
    limits = np.full((2, 2), np.inf), -np.inf * one, np.inf * one
    pair = Branches(np.full(2, ends[0]), np.full(2, ends[1]), own, *mutual, own, one, shift, *limits)
    return replace(case, branches=Branches.concatenate([case.branches, pair]))


class _KeptLimits:
    """What a contingency keeps is limited twice: by its own limits, and by those of its base."""

    def __init__(self, ties: Ties, base: Case, case: Case) -> None:
        self._case, self._base, self._ties = case, base, ties

    @cached_property
    def _rigid(self) -> Ints:
        return np.array([self._ties.base, self._ties.own])[:, self._ties.is_rigid]

    @property
    def narrowed(self) -> Case:
        """The contingency's case within reach of its base's limits, for the bounds."""
        ties = self._ties.where((self._ties.weight == 0) & ~self._ties.lets_go & np.isfinite(self._ties.move))
        base = limits_at(self._base)[ties.base]
        reach = Interval.where(ties.move == 0, base, base + Interval.around_zero(ties.move))
        return _with_limits(self._case, limits_at(self._case).narrowed_at(ties.own, reach))

    @property
    def lifted(self) -> Case:
        """The contingency's case without the limits that its base's imply, for IPOPT."""
        own, base, kept = limits_at(self._case), limits_at(self._base)[self._rigid[0]], self._rigid[1]
        is_vm, highest = kept >= 2 * len(self._case.units), max(_LIFTED_VM, self._case.buses.vm_max.max())
        lower, upper = own.lo.copy(), own.hi.copy()
        lower[kept] = np.where(base.lo >= lower[kept], np.where(is_vm, 0.0, -np.inf), lower[kept])
        upper[kept] = np.where(base.hi <= upper[kept], np.where(is_vm, highest, np.inf), upper[kept])
        rows, is_implied = self._case.rows, self._implied_rows()
        ends = np.where(is_implied, -np.inf, rows.row_min), np.where(is_implied, np.inf, rows.row_max)
        return replace(_with_limits(self._case, Interval(lower, upper)), rows=Rows(rows.sums, *ends))

    def _implied_rows(self) -> Bools:
        """Return the rows that mention only kept outputs, if the base has the very same rows."""
        case, base_output = self._case, np.full(2 * len(self._case.units) + 1, -1)
        outputs = self._rigid[:, self._rigid[1] < 2 * len(case.units)]
        base_output[outputs[1]] = outputs[0]

        def numbers(rows: Rows) -> list[np.ndarray]:
            unplaced = rows.sums.mapped(lambda linear: replace(linear, element=0 * linear.element))
            return list(arrays_in(replace(rows, sums=unplaced)))

        if not all(map(np.array_equal, numbers(case.rows), numbers(self._base.rows))):
            return np.zeros(len(case.rows), bool)
        ours, theirs = case.rows.sums.terms, self._base.rows.sums.terms
        differs = base_output[np.where(ours.operand <= Operand.Q, case.places(ours), -1)] != self._base.places(theirs)
        return np.bincount(ours.entry, differs, len(ours)) == 0
