"""Power flows: of one case by Newton's method, and of many states of it from one factorisation.

An outage changes the Jacobian in a few rows only, and Broyden's updates find that change within a few steps.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pp_opfbounds.ac.completion import admittance_matrix
from pp_opfbounds.arrays import Bools, Complexes, Floats, Ints
from pp_opfbounds.problem.case import Case, Point

_MOST_ITERATIONS, _MOST_UPDATES = 30, 40
"""Newton's method, and Broyden's, stop after this many steps, settled or not."""
_SETTLED = 1e-10
"""A step this small, per unit or in radians, is the last."""
_LONGEST_STEP = 0.3
"""Newton's steps of voltages are clipped to this, so that an island without a solution lets the others converge."""
_SLOW = 0.1
"""Newton's method factors the Jacobian anew when a step is more than this share of the one before it."""
_FULL_STEPS, _NEAR = 8, 1e-4
"""With a rule, its later steps above this size are halved, since it can jump to and fro across a corner."""
_RUNAWAY = 1e3
"""Broyden's method gives a state up after a step of this size."""
_PAST_THE_LIMIT = 1e-7
"""A Q counts as beyond its limit from this far, per unit. A solution that rests on the limit holds its voltage."""

Rule: TypeAlias = Callable[[Floats], tuple[Ints, Floats, Floats]]
"""It takes the buses' |V|, and returns the outputs of Q that follow them, their values and their slopes."""


@dataclass(frozen=True, eq=False)
class Response:
    """It says how the units of a case make up for a change."""

    is_free: Bools
    """The outputs that are computed: the P of each slack, and the Q of each unit that holds a voltage."""
    weights: Floats | None = None
    """If the one slack is distributed, each unit's share of it, in any scale."""
    lets_go: Bools | None = None
    """If Q limits are enforced, the buses whose units then let go of the voltage."""


class States(NamedTuple):
    """States of a case, with a row for each."""

    demand: Complexes
    is_out: Bools
    """The branches that are out of service."""
    is_off: Bools
    """The units that are."""
    is_dark: Bools
    """The buses that no slack reaches. Their branches and units count as out of service."""

    @classmethod
    def plain(cls, case: Case, count: int = 1) -> "States":
        flags = (np.zeros((count, len(each)), bool) for each in (case.branches, case.units, case.buses))
        return cls(np.tile(case.buses.demand, (count, 1)), *flags)

    def rows(self, chosen: Ints | Bools) -> "States":
        return States._make(each[chosen] for each in self)


class Flows(NamedTuple):
    """The results of power flows, with a row for each state. The caller has to check them."""

    vm: Floats
    va: Floats
    output: Floats
    at_limit: Ints
    """For each bus, 1 if its units have let go of the voltage at their upper Q limit, -1 at the lower, and else 0."""

    def point(self, row: int) -> Point:
        return Point(self.vm[row].copy(), self.va[row].copy(), self.output[row].copy())


def power_flow(case: Case, start: Point, is_free: Bools) -> Point:
    """Return the point at which only the free outputs and the voltages differ from the start, and all buses balance."""
    point = PowerFlow(case, start, Response(is_free)).solve().point(0)
    return replace(start, vm=point.vm, va=point.va, output=point.output)


class PowerFlow:
    """It keeps the set points of the start: a slack's angle, the voltage that a free Q holds, and the other outputs.

    The unknowns are the angles and then the magnitudes, but in place of a slack's angle the power that it adds. The
    equations are the balances of P and then Q, but in place of a free Q's balance the voltage that it holds.
    """

    def __init__(self, case: Case, start: Point, response: Response) -> None:
        self._case, self._response, self._admittance = case, response, admittance_matrix(case)
        count, bus = len(case.buses), case.units.bus
        self._is_slack, self._holds = np.split(response.is_free, 2)
        self._slacks = np.unique(bus[self._is_slack])
        self._at_bus = sparse.csr_array((np.ones(len(bus)), (bus, np.arange(len(bus)))), shape=(count, len(bus)))
        self._held = np.arange(count)
        self._held[bus[self._holds]] = case.regulated_bus[self._holds]
        self._stiffness = abs(self._admittance.diagonal()) + case.typical_power / count
        """A held voltage counts as this much Q, so that letting go of it changes the equations little."""
        if response.weights is None:
            self._weights, self._lead = self._is_slack.astype(float), bus
        else:
            self._weights, self._lead = response.weights / response.weights.sum(), np.full(len(bus), self._slacks[0])
        self._is_voltage = ~np.isin(np.arange(2 * count), self._slacks)
        self._start, self._plain = start, States.plain(case)
        self._kept: SuperLU | None = None

    @property
    def _first(self) -> Floats:
        return np.where(self._is_voltage, np.concatenate([self._start.va, self._start.vm]), 0.0)

    def settled_from(self, start: Point, rule: Rule | None = None) -> Point | None:
        """Take another start for good, and return its flow with no Q limit enforced, or None if that fails."""
        self._start = start
        vars(self).pop("_factor", None)
        with np.errstate(all="ignore"):
            x, is_settled = self._newton(self._first[None], self._plain_setting(), rule)
            if not is_settled:
                return None
            (vm,), (va,) = self._polar(x)
            if rule:
                (outputs, values, _), output = rule(vm), start.output.copy()
                output[outputs] = values
                self._start = replace(start, output=output)
            return Point(vm, va, self._outputs(x, self._plain)[0])

    def solve(self, states: States | None = None) -> Flows:
        """Return the flow of the case itself or, by a quicker method that fails more often, those of its states.

        As in pandapower, all units that pass a Q limit let go at once, and none takes hold again.
        """
        is_plain, states = states is None, states or self._plain
        x, at_limit = np.tile(self._first, (len(states.demand), 1)), np.zeros(states.demand.shape, np.intp)
        rows = np.arange(len(x))
        with np.errstate(all="ignore"):
            while len(rows):
                own = states.rows(rows)
                setting = self._setting(own, at_limit[rows])
                x[rows] = self._newton(x[rows], setting)[0] if is_plain else self._broyden(x[rows], setting)
                if self._response.lets_go is None:
                    break
                passed = self._passed_limits(x[rows], own) * (at_limit[rows] == 0)
                at_limit[rows] += passed
                rows, self._kept = rows[passed.any(axis=1)], None
            return Flows(*self._polar(x), self._outputs(x, states), at_limit)

    def nearby(self, moves: Floats) -> Flows:
        """Return the flows to first order, if the start is one and its outputs and then magnitudes move by each row."""
        states, start = States.plain(self._case, len(moves)), self._start
        at_limit, x = np.zeros(states.demand.shape, np.intp), np.tile(self._first, (len(moves), 1))
        moved, (output, vm) = copy.copy(self), np.split(moves, [len(start.output)], axis=1)
        moved._start = replace(start, output=start.output + output, vm=start.vm + vm)
        with np.errstate(all="ignore"):
            if self._factor:
                x -= self._factor.solve(moved._residual(x, moved._setting(states, at_limit)).T).T
            return Flows(*self._polar(x), moved._outputs(x, states), at_limit)

    @cached_property
    def _factor(self) -> SuperLU | None:
        return self._factored(self._first[None], self._plain_setting())

    def _plain_setting(self) -> "_Setting":
        return self._setting(self._plain, np.zeros(self._plain.demand.shape, np.intp))

    def _by_bus(self, values: Any) -> Any:
        """Add up the units' values at each bus, in each row."""
        return (self._at_bus @ values.T).T

    def _polar(self, x: Floats) -> tuple[Floats, Floats]:
        va, vm = _halves(x.copy())
        va[:, self._slacks] = self._start.va[self._slacks]
        return vm, va

    def _q_limits(self, is_off: Bools) -> list[Floats]:
        """Return the least and the most Q that the units which hold a voltage can give at each bus."""
        units = self._case.units
        ends = units.output_min[len(units) :], units.output_max[len(units) :]
        return [self._by_bus(np.where(self._holds & ~is_off, end, 0.0)) for end in ends]

    def _setting(self, states: States, at_limit: Ints) -> "_Setting":
        is_on, (p, q) = ~states.is_off, _halves(self._start.output)
        given = self._by_bus(is_on * (p + 1j * np.where(self._holds, 0.0, q)))
        if at_limit.any():
            given += 1j * np.select([at_limit < 0, at_limit > 0], self._q_limits(states.is_off))
        is_held = (self._by_bus(is_on & self._holds) > 0) & (at_limit == 0)
        return _Setting(states.demand - given, is_on * self._weights, is_held, states.is_out, states.is_dark)

    def _taken(self, x: Floats, is_out: Bools) -> Complexes:
        """Return the power that the branches, the shunts and the constant currents take from each bus."""
        (vm, va), lines = self._polar(x), self._case.branches
        voltage = vm * np.exp(1j * va)
        current = np.ascontiguousarray((self._admittance @ voltage.T).T)
        if is_out.any():
            row, out = np.divmod(np.flatnonzero(is_out), len(lines))
            ends = (row, lines.from_bus[out]), (row, lines.to_bus[out])
            for end, by_from, by_to in zip(ends, (lines.yff, lines.ytf), (lines.yft, lines.ytt), strict=True):
                np.subtract.at(current, end, by_from[out] * voltage[ends[0]] + by_to[out] * voltage[ends[1]])
        return voltage * current.conj() + self._case.buses.current_demand * vm

    def _residual(self, x: Floats, setting: "_Setting") -> Floats:
        excess, vm = self._taken(x, setting.is_out) + setting.demand, x[:, len(self._held) :]
        p = excess.real - self._by_bus(setting.weights * x[:, self._lead])
        q = np.where(setting.is_held, self._stiffness * (vm - self._start.vm)[:, self._held], excess.imag)
        return np.hstack([np.where(setting.is_dark, 0.0, each) for each in (p, q)])

    def _factored(self, x: Floats, setting: "_Setting", q_slope: Any = 0.0) -> SuperLU | None:
        """Return the factors of the Jacobian in the first row, less its outages, or None if that is singular."""
        ((vm,), (va,)), count, (is_held,) = self._polar(x), len(self._held), setting.is_held
        entries, buses, turn = self._admittance.tocoo(), np.arange(count), np.exp(1j * va)
        voltage = vm * turn
        own = (self._admittance @ voltage).conj() * turn
        mutual = voltage[entries.row] * (entries.data * turn[entries.col]).conj()
        row, column = np.r_[entries.row, buses], np.r_[entries.col, buses]
        by_angle = 1j * np.r_[-mutual, own] * vm[column] * ~np.isin(column, self._slacks)
        both = np.r_[by_angle, mutual, own + self._case.buses.current_demand - 1j * q_slope]
        row, column, held = np.tile(row, 2), np.r_[column, count + column], np.flatnonzero(is_held)
        values = np.r_[both.real, both.imag * ~is_held[row], -setting.weights[0], self._stiffness[held]]
        rows = np.r_[row, count + row, self._case.units.bus, count + held]
        columns = np.r_[column, column, self._lead, count + self._held[held]]
        places = rows[values != 0].astype(np.intc), columns[values != 0].astype(np.intc)
        try:
            return splu(sparse.csc_array((values[values != 0], places), shape=(2 * count, 2 * count)))
        except RuntimeError:
            return None

    def _newton(self, x: Floats, setting: "_Setting", rule: Rule | None = None) -> tuple[Floats, bool]:
        """Return the last iterate, and whether it has settled. The Jacobian's factors are kept while they serve."""
        longest, size = np.where(self._is_voltage, _LONGEST_STEP, np.inf), np.inf
        for iteration in range(_MOST_ITERATIONS):
            own, q_slope = self._following(x, setting, rule) if rule else (setting, 0.0)
            residual = self._residual(x, own)[0]
            step = None if self._kept is None else self._kept.solve(residual)
            if step is None or not abs(step[self._is_voltage]).max() <= _SLOW * size:
                self._kept = self._factored(x, own, q_slope)
                if self._kept is None:
                    break
                step = self._kept.solve(residual)
            size = abs(step[self._is_voltage]).max()
            is_halved = rule is not None and iteration > _FULL_STEPS and size > _NEAR
            x = x - np.where(np.isfinite(step), step, 0.0).clip(-longest, longest) / (1 + is_halved)
            if size < _SETTLED:
                return x, True
        self._kept = None
        return x, False

    def _following(self, x: Floats, setting: "_Setting", rule: Rule) -> tuple["_Setting", Any]:
        """Return the setting with the Q that the rule gives at x, and the slope of each bus's Q over its voltage."""
        count, units = len(self._held), self._case.units
        outputs, values, slopes = rule(x[0, count:])
        bus = units.bus[outputs - len(units)]
        further = np.bincount(bus, values - self._start.output[outputs], count)
        return setting._replace(demand=setting.demand - 1j * further), np.bincount(bus, slopes, count)

    def _broyden(self, x: Floats, setting: "_Setting") -> Floats:
        """Solve by Broyden's good method, in the form that stores only the steps (Kelley 1995, section 7.3)."""
        rows, steps, sizes = np.arange(len(x)), list[Floats](), list[Floats]()
        while self._factor and len(rows) and len(steps) < _MOST_UPDATES:
            step = -np.ascontiguousarray(self._factor.solve(self._residual(x[rows], setting).T).T)
            for earlier, later, size in zip(steps, steps[1:], sizes, strict=False):
                step += later * (_dots(earlier, step) / size)
            if steps:
                step /= 1 - _dots(steps[-1], step) / sizes[-1]
            x[rows] += step
            steps, sizes, length = [*steps, step], [*sizes, _dots(step, step)], abs(step).max(axis=1)
            if not (goes_on := (length > _SETTLED) & (length < _RUNAWAY)).all():
                rows, setting = rows[goes_on], _Setting(*(each[goes_on] for each in setting))
                steps, sizes = ([each[goes_on] for each in kept] for kept in (steps, sizes))
        return x

    def _needed(self, x: Floats, states: States) -> Complexes:
        """Return what the free outputs have to give at each bus."""
        p, q = _halves(np.where(self._response.is_free, 0.0, self._start.output))
        return self._taken(x, states.is_out) + states.demand - self._by_bus(~states.is_off * (p + 1j * q))

    def _passed_limits(self, x: Floats, states: States) -> Ints:
        needed, (least, most) = self._needed(x, states).imag, self._q_limits(states.is_off)
        side = (needed > most + _PAST_THE_LIMIT).astype(np.intp) - (needed < least - _PAST_THE_LIMIT)
        return side * (self._response.lets_go & (self._by_bus(self._holds & ~states.is_off) > 0))

    def _outputs(self, x: Floats, states: States) -> Floats:
        needed, is_on, units = self._needed(x, states), ~states.is_off, self._case.units
        (p, q), ends = (
            _halves(self._start.output),
            _halves(np.array([units.output_min, units.output_max])),
        )
        if self._response.weights is None:
            p = np.where(self._is_slack, self._shares(needed.real, self._is_slack & is_on, *ends[0]), p)
        else:
            p = p + self._weights * x[:, self._lead]
        q = np.where(self._holds, self._shares(needed.imag, self._holds & is_on, *ends[1]), q)
        return np.hstack([p * is_on, q * is_on])

    def _shares(self, needed: Floats, is_free: Bools, lower: Floats, upper: Floats) -> Floats:
        """Return what each free output gives, if those of a bus use the same share of their ranges."""
        bus, rest = self._case.units.bus, np.clip(0.0, lower, upper)
        reach = abs(needed[:, bus]) + self._case.typical_power
        lower, upper = np.maximum(lower, rest - reach) * is_free, np.minimum(upper, rest + reach) * is_free
        width = np.maximum(upper - lower, 1e-200 * is_free)
        share = width / np.maximum(self._by_bus(width), 1e-200)[:, bus]
        return lower + (needed - self._by_bus(lower))[:, bus] * share


class _Setting(NamedTuple):
    """What stays the same during one solve, with a row for each state."""

    demand: Complexes
    """The demand less the outputs that are given."""
    weights: Floats
    is_held: Bools
    is_out: Bools
    is_dark: Bools


def _halves(values: Floats) -> tuple[Floats, Floats]:
    """Split the last axis, in a tenth of the time of `np.split`."""
    middle = values.shape[-1] // 2
    return values[..., :middle], values[..., middle:]


def _dots(one: Floats, other: Floats) -> Floats:
    return np.einsum("ij,ij->i", one, other)[:, None]
