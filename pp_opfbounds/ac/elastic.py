"""The AC problem with limits that give way at a price, to find out which of them are in the way."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_opfbounds.ac.check import TOLERANCE, limited_flows, max_violation
from pp_opfbounds.ac.ipopt import CAUTIOUS, COLD, WARM, Iterate, Options
from pp_opfbounds.ac.local import choose_engine
from pp_opfbounds.ac.model import NARROW, NetworkModel
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.arrays import Bools, Complexes, Floats, Ints
from pp_opfbounds.problem.case import Case, LimitKind, Point
from pp_opfbounds.runtime.budget import Budget

PLAUSIBLE_VM = 0.5, 1.5
"""Voltage limits give way no further. At a high enough voltage any line would carry any load."""

# Slacks are measured in steps: changes of different limits that are about equally drastic.
_VM_STEP = 0.05
_ANGLE_STEP = np.radians(10.0)
_SQUARED_LOADING_STEP = 3.0
_OUTPUT_STEPS = 0.1, 0.5
"""Of P and of Q, as a share of the output's reach, or of a typical load if that is more."""

_NO_SLACK = 1e-6
_SMALL_SLACK = 0.05
_REWEIGHTINGS = 5
_ROOM = 0.1
_LIMIT_MARGIN = 0.02
_SET_POINT_ROUNDINGS = 3e-2, 3e-3, 3e-4
"""Room, margin and roundings are shares of a change."""
_SET_POINT_KINDS = LimitKind.VM_MIN, LimitKind.OUTPUT_MIN
_SHEDDING_PRICE = 1e4

_CENTRE: Options = CAUTIOUS | {"mu_init": 1e-2, "mu_target": 1e-2, "max_iter": 60}


class Change(NamedTuple):
    """A limit, and the per-unit value that it has to admit."""

    kind: LimitKind
    position: int
    needed: float
    exact: bool
    """True for a set point, which has to take this very value."""


class Remedy(NamedTuple):
    """What it takes for the case to have a solution."""

    changes: list[Change]
    """The most drastic first. Empty if demand goes unserved, or if the case has a solution as it is."""
    unserved: Complexes
    """By bus. Zero if changes of limits are enough."""


def find_remedy(case: Case, adjustable: Mapping[LimitKind, Bools], nlp_solver: str, budget: Budget) -> Remedy | None:
    """Few changes of the adjustable limits, or else the demand to give up. None if neither was found."""
    problem = _ElasticProblem(case, adjustable, nlp_solver, budget)
    found = problem.least_change(may_shed=False) or problem.least_change(may_shed=True)
    if found is None:
        return None
    unserved = problem.unserved(found.x)
    if abs(unserved).max() > TOLERANCE:
        return Remedy([], unserved)
    found = problem.with_round_set_points(problem.centred(problem.sparser(found)))
    return Remedy(problem.changes(found.x), np.zeros_like(unserved))


class _Slacks(NamedTuple):
    """The slack variables of one kind of limit."""

    positions: Ints
    variables: Ints


class _ElasticProblem:
    def __init__(self, case: Case, adjustable: Mapping[LimitKind, Bools], nlp_solver: str, budget: Budget) -> None:
        self._case, self._budget = case, budget
        self._adjustable = {kind: adjustable[kind] & np.isfinite(_limits(case, kind)) for kind in LimitKind}
        self._lifted = _lifted(case, self._adjustable)
        self._model = NetworkModel(case)
        self._nlp = self._model.nlp
        loads = abs(case.buses.demand[case.buses.demand != 0])
        self._typical_load = loads.mean() if len(loads) else 1.0
        self._slacks_of = self._add_slacks()
        self._slacks = np.concatenate([slacks.variables for slacks in self._slacks_of.values()])
        self._shed = self._nlp.variables.add(np.zeros(len(case.buses)), 0.0)
        """The share of each bus's demand that is given up."""
        demand = case.buses.demand
        self._nlp.add_linear(self._model.balance, self._shed, [-demand.real, -demand.imag])
        self._engine = choose_engine(nlp_solver)(self._nlp)

    def least_change(self, may_shed: bool) -> Iterate | None:
        demand = self._case.buses.demand
        self._nlp.variables.upper[self._shed] = may_shed & (demand != 0)
        price = self._price(1.0)
        if may_shed:
            price /= _SHEDDING_PRICE
            price[self._shed] = abs(demand) / self._typical_load
        start = Iterate.cold(self._nlp, self._model.start_at(flat_start(self._case)))
        return self._solve(start, price, COLD) or self._solve(start, price, CAUTIOUS)

    def sparser(self, found: Iterate) -> Iterate:
        """Reweighted L1 (Candes, Wakin and Boyd 2008): small slacks get dear, and large ones take over."""
        self._nlp.variables.fix(self._shed, 0.0)
        for _ in range(_REWEIGHTINGS):
            slack = found.x[self._slacks]
            better = self._solve(found, self._price(1 / (slack + _SMALL_SLACK)), WARM)
            if better is None:
                break
            found = better
            if np.allclose(found.x[self._slacks], slack, rtol=0.01, atol=1e-3):
                break
        return found

    def centred(self, found: Iterate) -> Iterate:
        """The centre of the room that slightly larger changes open up.

        The least change leaves a single feasible point, which a rounded set point would miss.
        """
        slack = found.x[self._slacks]
        room = slack + _ROOM * (slack + _SMALL_SLACK)
        self._nlp.variables.upper[self._slacks] = np.where(slack > _NO_SLACK, room, 0.0)
        return self._solve(found, self._price(0.0), _CENTRE) or found

    def with_round_set_points(self, found: Iterate) -> Iterate:
        """The solution with as few digits in its set points as the other limits allow.

        Rounding a limit outward is harmless, but rounding a set point moves every voltage and flow.
        """
        variables = np.concatenate([self._model.vm, self._model.output])
        to_user = np.repeat([1.0, self._case.base_mva], [len(self._model.vm), len(self._model.output)])
        pinned = np.concatenate([_is_set_point(self._case, kind) for kind in _SET_POINT_KINDS])
        present = np.concatenate([_limits(self._case, kind) for kind in _SET_POINT_KINDS])
        distance = abs(found.x[variables] - present)
        moved = pinned & (distance > NARROW)
        for share in _SET_POINT_ROUNDINGS if moved.any() else ():
            digit = 10 ** np.floor(np.log10(share * (distance * to_user)[moved])) / to_user[moved]
            self._nlp.variables.fix(variables[moved], digit * np.round(found.x[variables[moved]] / digit))
            if rounded := self._solve(found, self._price(0.0), _CENTRE):
                return rounded
        return found

    def unserved(self, x: Floats) -> Complexes:
        return x[self._shed] * self._case.buses.demand

    def changes(self, x: Floats) -> list[Change]:
        point = self._model.point(x)
        ranked = []
        for kind, (positions, variables) in self._slacks_of.items():
            values = _limited_values(self._case, point, kind)[positions]
            beyond = values - _limits(self._case, kind)[positions]
            exact = _is_set_point(self._case, kind)[positions]
            needed = np.where(exact, values, values + _LIMIT_MARGIN * beyond)
            for k in np.flatnonzero((_outward(kind) * beyond > 0) & (x[variables] > _NO_SLACK)):
                change = Change(kind, int(positions[k]), float(needed[k]), bool(exact[k]))
                ranked.append((x[variables[k]], change))
        return [change for _, change in sorted(ranked, key=lambda entry: -entry[0])]

    def _price(self, of_slacks: Floats | float) -> Floats:
        price = np.zeros(len(self._nlp.variables))
        price[self._slacks] = of_slacks
        return price

    def _solve(self, start: Iterate, price: Floats, options: Options) -> Iterate | None:
        """IPOPT's result, if it is a solution once the limits are lifted and the demand is shed."""
        last = self._engine.solve(start, price, options, self._budget)
        if last is None or self._budget.spent:
            return None
        buses = replace(self._lifted.buses, demand=self._case.buses.demand - self.unserved(last.x))
        violation = max_violation(replace(self._lifted, buses=buses), self._model.point(last.x))
        return last if violation <= TOLERANCE else None

    def _add_slacks(self) -> dict[LimitKind, _Slacks]:
        model, units = self._model, self._case.units
        reach = np.nan_to_num(np.abs([units.output_min, units.output_max]), posinf=0.0).max(axis=0)
        output_step = np.repeat(_OUTPUT_STEPS, len(units)) * np.maximum(reach, self._typical_load)
        vm = self._bounds_to_rows(model.vm, LimitKind.VM_MIN, LimitKind.VM_MAX)
        output = self._bounds_to_rows(model.output, LimitKind.OUTPUT_MIN, LimitKind.OUTPUT_MAX)
        angle = model.angle_limited, model.angle
        places: dict[LimitKind, tuple[Ints, Ints, Floats | float]] = {
            LimitKind.VM_MIN: (*vm, _VM_STEP),
            LimitKind.VM_MAX: (*vm, _VM_STEP),
            LimitKind.OUTPUT_MIN: (*output, output_step[output[0]]),
            LimitKind.OUTPUT_MAX: (*output, output_step[output[0]]),
            LimitKind.RATING: (model.rated, model.loading, _SQUARED_LOADING_STEP),
            LimitKind.ANGLE_MIN: (*angle, _ANGLE_STEP),
            LimitKind.ANGLE_MAX: (*angle, _ANGLE_STEP),
        }
        slacks = {}
        for kind, (positions, rows, step) in places.items():
            chosen = self._adjustable[kind][positions]
            variables = self._nlp.variables.add(np.zeros(chosen.sum()), np.inf)
            steps = np.broadcast_to(step, len(positions))[chosen]
            self._nlp.add_linear(rows[..., chosen], variables, -_outward(kind) * steps)
            slacks[kind] = _Slacks(positions[chosen], variables)
        return slacks

    def _bounds_to_rows(self, variables: Ints, lower: LimitKind, upper: LimitKind) -> tuple[Ints, Ints]:
        """Move adjustable bounds to rows, which can take a slack. Returns their positions, and the rows."""
        positions = np.flatnonzero(self._adjustable[lower] | self._adjustable[upper])
        moved, bounds = variables[positions], self._nlp.variables
        rows = self._nlp.rows.add(bounds.lower[moved], bounds.upper[moved])
        self._nlp.add_linear(rows, moved, 1.0)
        bounds.lower[moved] = _limits(self._lifted, lower)[positions]
        bounds.upper[moved] = _limits(self._lifted, upper)[positions]
        return positions, rows


_TABLE = {
    LimitKind.VM_MIN: "buses",
    LimitKind.VM_MAX: "buses",
    LimitKind.OUTPUT_MIN: "units",
    LimitKind.OUTPUT_MAX: "units",
    LimitKind.RATING: "branches",
    LimitKind.ANGLE_MIN: "branches",
    LimitKind.ANGLE_MAX: "branches",
}


def _limits(case: Case, kind: LimitKind) -> Floats:
    return getattr(getattr(case, _TABLE[kind]), kind.value)


def _outward(kind: LimitKind) -> float:
    return -1.0 if kind in (LimitKind.VM_MIN, LimitKind.OUTPUT_MIN, LimitKind.ANGLE_MIN) else 1.0


def _is_set_point(case: Case, kind: LimitKind) -> Bools:
    width = {
        "buses": case.buses.vm_max - case.buses.vm_min,
        "units": case.units.output_max - case.units.output_min,
        "branches": np.full(len(case.branches), np.inf),
    }
    return width[_TABLE[kind]] < NARROW


def _limited_values(case: Case, point: Point, kind: LimitKind) -> Floats:
    if kind is LimitKind.RATING:
        return limited_flows(case, point)
    angle = point.va[case.branches.from_bus] - point.va[case.branches.to_bus]
    return {"buses": point.vm, "units": point.output, "branches": angle}[_TABLE[kind]]


def _lifted(case: Case, adjustable: Mapping[LimitKind, Bools]) -> Case:
    """The case with each adjustable limit as far out as it may go."""
    furthest = {
        LimitKind.VM_MIN: np.minimum(case.buses.vm_min, PLAUSIBLE_VM[0]),
        LimitKind.VM_MAX: np.maximum(case.buses.vm_max, PLAUSIBLE_VM[1]),
    }
    for kind, table in _TABLE.items():
        limits = np.where(adjustable[kind], furthest.get(kind, _outward(kind) * np.inf), _limits(case, kind))
        case = replace(case, **{table: replace(getattr(case, table), **{kind.value: limits})})
    return case
