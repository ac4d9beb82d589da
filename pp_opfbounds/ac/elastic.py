"""The AC problem with limits that give way at a price, to find out which of them are in the way."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_opfbounds.ac.check import TOLERANCE, max_violation
from pp_opfbounds.ac.engines import choose_engine
from pp_opfbounds.ac.ipopt import CAUTIOUS, COLD, WARM, Iterate, Options
from pp_opfbounds.ac.limits import Change, changed_case, is_set_point, lifted, limited_values, limits_of, outward
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.model import NARROW, NetworkModel
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.arrays import Bools, Complexes, Floats, Ints
from pp_opfbounds.problem.case import Case, LimitKind
from pp_opfbounds.runtime.budget import Budget

# Slacks are measured in steps: changes of different limits that are about equally drastic.
_VM_STEP = 0.05
"""A voltage limit's step, per unit."""
_ANGLE_STEP = np.radians(10.0)
"""An angle limit's step."""
_SQUARED_LOADING_STEP = 3.0
"""A rating's step doubles it, which raises the squared loading from 1 to 4."""
_OUTPUT_STEPS = 0.1, 0.5
"""The steps of P and of Q are these shares of the output's largest limit, or of a typical load if that is more."""
_ROW_STEP = 10.0
"""A row's step is this many times the larger of its limit and a typical load.

The user's own rows are the first that they would reconsider.
"""

_NO_SLACK = 1e-6
"""A slack of at most this many steps counts as no change."""
_SMALL_SLACK = 0.05
"""This is added to a slack before it is inverted or scaled, so that one near zero gets a finite price and some room."""
_REWEIGHTINGS = 5
"""`sparser` solves at most this many times."""
_SETTLED_SHARE, _SETTLED_STEPS = 0.01, 1e-3
"""It stops sooner once no slack moves by more than this share of itself, plus this many steps."""
_ROOM = 0.1
"""A change may grow by this share, since the least one leaves only a single feasible point."""
_LIMIT_MARGIN = 0.02
"""A moved limit lies beyond the solution by this share of its change."""
_SET_POINT_ROUNDINGS = 3e-2, 3e-3, 3e-4
"""Moved set points are rounded to the first of these shares of their change that leaves a solution."""
_SET_POINT_KINDS = LimitKind.VM_MIN, LimitKind.OUTPUT_MIN
"""A set point's two limits are equal, so the lower ones stand for them."""
_SHEDDING_PRICE = 1e4
"""Shedding a typical load costs as much as this many steps, so that it is the last resort."""
_GROWTH = 2.0
"""The other changes may grow by this factor to make one needless."""
_PRUNING_SHARE = 0.5
"""The search for needless changes gets this share of the time that is left."""
_BYSTANDER_PRICE = 1e-3
"""While one change is tried for being needless, at the price 1, the others have this price."""

_BRIEF: Options = WARM | {"max_iter": 100}
"""IPOPT's options for such a trial, of which there is one for each change."""
_CENTRE: Options = CAUTIOUS | {"mu_init": 1e-2, "mu_target": 1e-2, "max_iter": 60}
"""With these options the barrier stays high, so IPOPT ends in the middle of the feasible set."""


class Remedy(NamedTuple):
    """A remedy is what it takes for the case to have a solution."""

    changes: list[Change]
    """The moved limits, the most drastic first. Empty if demand goes unserved, or if the case needs no change."""
    unserved: Complexes
    """The demand that each bus gives up. It is zero if changes of limits are enough."""
    cut_short: bool = False
    """Whether the time ran out before each change was tried for being needless."""


class Freedom(NamedTuple):
    """It marks the limits that a remedy may move."""

    adjustable: Mapping[LimitKind, Bools]
    one_way: Bools
    """The units whose P limits give way no further than to zero."""


def find_remedy(case: Case, freedom: Freedom, nlp_solver: str, budget: Budget) -> Remedy | None:
    """Return few changes of the adjustable limits, or else the demand to give up, or None if neither was found."""
    problem = _ElasticProblem(case, freedom, nlp_solver, budget)
    doubtful = None
    for options in (COLD, CAUTIOUS):
        if found := problem.least_change(options, may_shed=False):
            found = problem.sparser(found)
            changes = problem.changes(found)
            if problem.is_found_again(changes):
                return problem.pruned(found, changes)
            doubtful = doubtful or (found, changes)
    if doubtful:
        return problem.pruned(*doubtful)
    found = problem.least_change(COLD, may_shed=True) or problem.least_change(CAUTIOUS, may_shed=True)
    if found is None:
        return None
    unserved = problem.unserved(found.x)
    if abs(unserved).max() > TOLERANCE:
        return Remedy([], unserved)
    found = problem.sparser(found)
    return problem.pruned(found, problem.changes(found))


def least_excess(case: Case, freedom: Freedom, nlp_solver: str, budget: Budget) -> tuple[float, Floats] | None:
    """Return by how many steps in all the adjustable limits give way at a local minimum, and the voltages there."""
    problem = _ElasticProblem(case, freedom, nlp_solver, budget)
    found = problem.least_change(COLD, may_shed=False)
    return problem.excess(found.x) if found else None


class _Slacks(NamedTuple):
    """The slack variables of one kind of limit."""

    positions: Ints
    variables: Ints


class _ElasticProblem:
    """This is IPOPT's model of a case, with a slack on each adjustable limit and on each bus's demand."""

    def __init__(self, case: Case, freedom: Freedom, nlp_solver: str, budget: Budget) -> None:
        self._case, self._nlp_solver, self._budget = case, nlp_solver, budget
        self._lifted = lifted(case, *freedom)
        self._adjustable = {
            kind: ~np.isclose(limits_of(self._lifted, kind), limits_of(case, kind), rtol=0.0, atol=NARROW)
            for kind in LimitKind
        }
        self._model = NetworkModel(case)
        self._nlp = self._model.nlp
        loads = abs(case.buses.demand[case.buses.demand != 0])
        self._typical_load = loads.mean() if len(loads) else 1.0
        self._slacks_of = self._add_slacks()
        self._slacks = np.unique(np.concatenate([slacks.variables for slacks in self._slacks_of.values()]))
        self._shed = self._nlp.variables.add(np.zeros(len(case.buses)), 0.0)
        """The share of each bus's demand that is given up."""
        demand = case.buses.demand
        self._nlp.add_linear(self._model.balance, self._shed, [-demand.real, -demand.imag])
        self._engine = choose_engine(nlp_solver)(self._nlp)

    def least_change(self, options: Options, may_shed: bool) -> Iterate | None:
        """Minimise the sum of the slacks, from a flat start."""
        demand = self._case.buses.demand
        self._nlp.variables.upper[self._shed] = may_shed & (demand != 0)
        price = self._price(1.0)
        if may_shed:
            price /= _SHEDDING_PRICE
            price[self._shed] = abs(demand) / self._typical_load
        start = Iterate.cold(self._nlp, self._model.start_at(flat_start(self._case)))
        return self._solve(start, price, options)

    def changes(self, found: Iterate) -> list[Change]:
        """Return the changes of limits that these slacks stand for, with some room and with round set points."""
        variables = self._nlp.variables
        ranges = variables.lower.copy(), variables.upper.copy()
        found = self._with_round_set_points(self._centred(found))
        variables.lower, variables.upper = ranges
        return self._changes_at(found.x)

    def is_found_again(self, changes: list[Change]) -> bool:
        """Return whether a flat start solves the changed case.

        IPOPT can leap to a far solution, which the user's next run would miss.
        """
        case = changed_case(self._case, changes)
        return LocalSolver(case, self._nlp_solver).solve(flat_start(case), self._budget) is not None

    def pruned(self, found: Iterate, changes: list[Change]) -> Remedy:
        """Return the remedy with these changes, or with fewer if some are needless."""
        budget = self._budget.slice(_PRUNING_SHARE * self._budget.remaining)
        least = self._irreducible(found, budget)
        cut_short = budget.spent and int(np.count_nonzero(found.x[self._slacks] > _NO_SLACK)) > 1
        if least is not found and self.is_found_again(fewer := self.changes(least)):
            changes = fewer
        return Remedy(changes, np.zeros_like(self._case.buses.demand), cut_short)

    def sparser(self, found: Iterate) -> Iterate:
        """Seek fewer changes by reweighted L1 (Candes, Wakin and Boyd 2008), in which small slacks get expensive."""
        self._nlp.variables.fix(self._shed, 0.0)
        for _ in range(_REWEIGHTINGS):
            slack = found.x[self._slacks]
            better = self._solve(found, self._price(1 / (slack + _SMALL_SLACK)), WARM)
            if better is None:
                break
            found = better
            if np.allclose(found.x[self._slacks], slack, rtol=_SETTLED_SHARE, atol=_SETTLED_STEPS):
                break
        return found

    def _irreducible(self, found: Iterate, budget: Budget) -> Iterate:
        """Drop each change, the smallest first, that the others can make up for.

        A change is made expensive rather than forbidden, since IPOPT is slow to find that a problem has no solution.
        """
        upper, first = self._nlp.variables.upper, found
        for variable in self._slacks[np.argsort(found.x[self._slacks])]:
            slack = found.x[self._slacks]
            is_needed = slack > _NO_SLACK
            if found.x[variable] <= _NO_SLACK or is_needed.sum() == 1 or budget.spent:
                continue
            upper[self._slacks] = np.where(is_needed, _GROWTH * (slack + _SMALL_SLACK), 0.0)
            price = self._price(_BYSTANDER_PRICE)
            price[variable] = 1.0
            without = self._solve(found, price, _BRIEF, budget)
            if without and without.x[variable] <= _NO_SLACK:
                found = without
        if found is first:
            return found
        upper[self._slacks] = np.where(found.x[self._slacks] > _NO_SLACK, np.inf, 0.0)
        return self._solve(found, self._price(1.0), WARM) or found

    def _centred(self, found: Iterate) -> Iterate:
        """Return the centre of the room that slightly larger changes open up.

        The least change leaves a single feasible point, which a rounded set point would miss.
        """
        slack = found.x[self._slacks]
        room = slack + _ROOM * (slack + _SMALL_SLACK)
        self._nlp.variables.upper[self._slacks] = np.where(slack > _NO_SLACK, room, 0.0)
        return self._solve(found, self._price(0.0), _CENTRE) or found

    def _with_round_set_points(self, found: Iterate) -> Iterate:
        """Return the solution with as few digits in its set points as the other limits allow.

        Rounding a limit outward is harmless, but rounding a set point moves every voltage and flow.
        """
        variables = np.concatenate([self._model.vm, self._model.output])
        to_user = np.repeat([1.0, self._case.base_mva], [len(self._model.vm), len(self._model.output)])
        pinned = np.concatenate([is_set_point(self._case, kind) for kind in _SET_POINT_KINDS])
        present = np.concatenate([limits_of(self._case, kind) for kind in _SET_POINT_KINDS])
        distance = abs(found.x[variables] - present)
        moved = pinned & (distance > NARROW)
        for share in _SET_POINT_ROUNDINGS if moved.any() else ():
            digit = 10 ** np.floor(np.log10(share * (distance * to_user)[moved])) / to_user[moved]
            self._nlp.variables.fix(variables[moved], digit * np.round(found.x[variables[moved]] / digit))
            if rounded := self._solve(found, self._price(0.0), _CENTRE):
                return rounded
        return found

    def excess(self, x: Floats) -> tuple[float, Floats]:
        return float(x[self._slacks][x[self._slacks] > _NO_SLACK].sum()), x[self._model.vm]

    def unserved(self, x: Floats) -> Complexes:
        return x[self._shed] * self._case.buses.demand

    def _changes_at(self, x: Floats) -> list[Change]:
        """Return a change for each limit that the point exceeds, the most drastic first."""
        point = self._model.point(x)
        ranked = []
        for kind, (positions, variables) in self._slacks_of.items():
            values = limited_values(self._case, point, kind)[positions]
            beyond = values - limits_of(self._case, kind)[positions]
            exact = is_set_point(self._case, kind)[positions]
            needed = np.where(exact, values, values + _LIMIT_MARGIN * beyond)
            furthest = limits_of(self._lifted, kind)[positions]
            at_end = outward(kind) * (needed - furthest) > -TOLERANCE
            needed, exact = np.where(at_end, furthest, needed), exact | at_end
            for k in np.flatnonzero((outward(kind) * beyond > 0) & (x[variables] > _NO_SLACK)):
                change = Change(kind, int(positions[k]), float(needed[k]), bool(exact[k]))
                ranked.append((x[variables[k]], change))
        return [change for _, change in sorted(ranked, key=lambda entry: -entry[0])]

    def _price(self, of_slacks: Floats | float) -> Floats:
        price = np.zeros(len(self._nlp.variables))
        price[self._slacks] = of_slacks
        return price

    def _solve(self, start: Iterate, price: Floats, options: Options, budget: Budget | None = None) -> Iterate | None:
        """Return IPOPT's result, if it is a solution once the limits are lifted and the demand is shed."""
        budget = budget or self._budget
        last = self._model.curves.solve(self._engine, start, price, options, budget)
        if last is None or budget.spent:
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
        angle, ends = (model.angle_limited, model.angle), np.add.outer(2 * model.rated, np.arange(2)).ravel()
        every = np.arange(len(rows := self._case.rows))
        size = np.nan_to_num(np.abs([rows.row_min, rows.row_max]), posinf=0.0).max(axis=0)
        stated = every, model.rows, _ROW_STEP * np.maximum(size, self._typical_load)
        places: dict[LimitKind, tuple[Ints, Ints, Floats | float]] = {
            LimitKind.VM_MIN: (*vm, _VM_STEP),
            LimitKind.VM_MAX: (*vm, _VM_STEP),
            LimitKind.OUTPUT_MIN: (*output, output_step[output[0]]),
            LimitKind.OUTPUT_MAX: (*output, output_step[output[0]]),
            LimitKind.RATING: (ends, model.loading.T.ravel(), _SQUARED_LOADING_STEP),
            LimitKind.ANGLE_MIN: (*angle, _ANGLE_STEP),
            LimitKind.ANGLE_MAX: (*angle, _ANGLE_STEP),
            LimitKind.ROW_MIN: stated,
            LimitKind.ROW_MAX: stated,
        }
        slacks = {}
        for kind, (positions, limited, step) in places.items():
            chosen = self._adjustable[kind][positions]
            # Both ends of a branch give way together, as one change.
            owners, owner = np.unique(positions[chosen] // (1 + (kind is LimitKind.RATING)), return_inverse=True)
            variables = self._nlp.variables.add(np.zeros(len(owners)), np.inf)[owner]
            steps = np.broadcast_to(step, len(positions))[chosen]
            self._nlp.add_linear(limited[chosen], variables, -outward(kind) * steps)
            slacks[kind] = _Slacks(positions[chosen], variables)
        return slacks

    def _bounds_to_rows(self, variables: Ints, lower: LimitKind, upper: LimitKind) -> tuple[Ints, Ints]:
        """Move adjustable bounds to rows, which can take a slack. Return their positions, and the rows."""
        positions = np.flatnonzero(self._adjustable[lower] | self._adjustable[upper])
        moved, bounds = variables[positions], self._nlp.variables
        rows = self._nlp.rows.add(bounds.lower[moved], bounds.upper[moved])
        self._nlp.add_linear(rows, moved, 1.0)
        bounds.lower[moved] = limits_of(self._lifted, lower)[positions]
        bounds.upper[moved] = limits_of(self._lifted, upper)[positions]
        return positions, rows
