"""A case as a nonlinear program in polar voltages."""

from dataclasses import replace
from functools import cache

import casadi as ca
import numpy as np

from pp_opfbounds.ac.check import flows_at_ends, sum_values
from pp_opfbounds.ac.curves import CurveRows
from pp_opfbounds.ac.ipopt import Iterate
from pp_opfbounds.ac.nlp import ElementFunction, Nlp, Terms
from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.ac.starts import anchors
from pp_opfbounds.ac.sums import OBJECTIVE, SumTerms
from pp_opfbounds.arrays import Complexes, Floats, Ints
from pp_opfbounds.problem.case import Branches, Case, FlowLimit, Point
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.problem.identity import arrays_in
from pp_opfbounds.problem.rows import Operand, Sums

NARROW = 1e-8
"""A range narrower than this is one value: a barrier has no room in it."""

CLEARANCE_MW = 1.01e-10
"""A solution keeps this far from an output's limits, since pandapower widens those of its tables by 1e-10."""

NO_BUSES: Ints = np.empty(0, np.intp)

_SMALLEST_FLOW_UNIT = 1e-4
"""A flow is measured in units of its rating, or of this if that is more, so that a tiny rating gives no huge row."""
_MOST_SEGMENTS = 1000
"""IPOPT sees about this many segments of one cost, as far more stall it where it cannot be stopped.

The cost of its solution is worked out from all of them.
"""
_STEEPEST_COST = 100.0
"""The objective is scaled to this largest slope, so that tolerances mean the same in any currency."""
_TYPICAL_VM_RANGE = 0.05
"""In estimating a slope, a voltage is taken to be this many per unit from the minimum of its square."""
_RESCALING = 10.0
"""Costs that have changed by this factor need a model with another scale."""
_NO_MULTIPLIER = 1e-6
"""A multiplier of the scaled objective that is no larger than this counts as zero."""
_STATIONARY = 1e-2
"""An unconverged solve still has prices if it leaves at most this much of the scaled objective's gradient."""


class NetworkModel:
    """This model has a case's constraints, and no objective. Its attributes index the program."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.nlp = nlp = Nlp()
        buses, branches, units = case.buses, case.branches, case.units
        self.vm = nlp.variables.add(*_snapped(buses.vm_min, buses.vm_max))
        self.va = nlp.variables.add(np.full(len(buses), -np.inf), np.inf)
        self.output = nlp.variables.add(*_snapped(units.output_min, units.output_max))
        self.scalars = nlp.variables.add(*_snapped(case.scalars.scalar_min, case.scalars.scalar_max))
        self._anchors = anchors(buses.fixed_angle, branches.from_bus, branches.to_bus)

        self.balance = self._add_balance()
        """Shape (2, buses): the rows of P and of Q, as consumption."""
        self.set_demand(buses.demand)
        self.rated = np.flatnonzero(np.isfinite(branches.rating).any(axis=1))
        self.loading = nlp.rows.add(-np.inf, (self._ratings / self._flow_units) ** 2).reshape(2, -1)
        """Shape (2, rated): the rows of the squared flow over the squared rating, at both ends."""
        self.angle_limited = np.flatnonzero(np.isfinite(branches.angle_min) | np.isfinite(branches.angle_max))
        self.angle = self._add_angle_limits()
        constant = case.rows.sums.linear.constant
        self.rows = nlp.rows.add(*_snapped(case.rows.row_min - constant, case.rows.row_max - constant))
        self._row_terms = self._sum_terms(case.rows.sums, self.rows)
        self._sums = [self._row_terms]
        self.curves = CurveRows(nlp, *self._curves(case.curve_operands(self.output, self.vm)), len(self.output))
        nlp.row_terms = self._terms()

    def _curves(self, operands: Ints) -> tuple[Curves, Ints]:
        """Return the curves to hold, and the variables that are their operands."""
        return self.case.curves, operands

    def set_demand(self, demand: Complexes) -> None:
        self.nlp.rows.fix(self.balance, [-demand.real, -demand.imag])

    def start_at(self, point: Point) -> Floats:
        """Return the variables at this point. An island without a reference is held where the point has it."""
        fixed_angle = self.case.buses.fixed_angle
        held = np.where(np.isnan(fixed_angle), point.va, fixed_angle)[self._anchors]
        self.nlp.variables.fix(self.va[self._anchors], held)
        x = np.zeros(len(self.nlp.variables))
        x[self.vm], x[self.va], x[self.output] = point.vm, point.va, point.output
        if len(point.scalars) != len(self.scalars):
            point = replace(point, scalars=np.clip(0.0, self.case.scalars.scalar_min, self.case.scalars.scalar_max))
        x[self.scalars] = point.scalars
        for sums in self._sums:
            sums.start_at(self.case, point, x)
        return x

    def point(self, x: Floats) -> Point:
        return Point(x[self.vm], x[self.va], x[self.output], scalars=x[self.scalars])

    @property
    def clearance(self) -> Floats:
        """How far each variable of a solution keeps from its limits."""
        clearance = np.zeros(len(self.nlp.variables))
        clearance[self.output] = CLEARANCE_MW / self.case.base_mva
        return clearance

    def _add_balance(self) -> Ints:
        balance = self.nlp.rows.add(np.zeros(2 * len(self.case.buses)), 0.0).reshape(2, -1)
        self.nlp.add_linear(balance[:, self.case.units.bus].ravel(), self.output, -1.0)
        return balance

    @property
    def _ratings(self) -> Floats:
        return self.case.branches.rating[self.rated].T.ravel()

    @property
    def _flow_units(self) -> Floats:
        return np.maximum(np.nan_to_num(self._ratings, posinf=1.0), _SMALLEST_FLOW_UNIT)

    def _terms(self) -> list[Terms]:
        shunt, current, branches = self.case.buses.shunt, self.case.buses.current_demand, self.case.branches
        near = np.concatenate([branches.from_bus, branches.to_bus])
        rated, admittances = self._ends(self.rated)
        return [
            Terms(_POWER, *self._ends(np.arange(len(branches))), self.balance[:, near]),
            Terms(_DRAWN, self.vm[None], np.array([shunt.real, shunt.imag, current.real, current.imag]), self.balance),
            Terms(
                _SQUARED_FLOW[self.case.flow_limit], rated, admittances / self._flow_units, self.loading.reshape(1, -1)
            ),
            *(sums.squares(in_objective=False) for sums in self._sums),
            *(self._flow_terms(sums, in_objective=False) for sums in self._sums),
        ]

    def _sum_terms(self, sums: Sums, rows: Ints) -> SumTerms:
        return SumTerms(self.nlp, self.case, np.concatenate([self.output, self.scalars, self.vm]), sums, rows)

    def _flow_terms(self, sums: SumTerms, in_objective: bool) -> Terms:
        """Return the terms for the flows that some sums mention, in the rows or in the objective.

        a P + b Q is the active power of a branch whose admittances are a + j b times as large.
        """
        rows, ends, weights = (each[(sums.flows[0] == OBJECTIVE) == in_objective] for each in sums.flows)
        variables, admittances = self._ends(np.arange(len(self.case.branches)))
        g, b, g_mutual, b_mutual = admittances[:, ends]
        own, mutual = weights * (g + 1j * b), weights * (g_mutual + 1j * b_mutual)
        admittances = np.array([own.real, own.imag, mutual.real, mutual.imag])
        return Terms(_ACTIVE_POWER, variables[:, ends], admittances, np.maximum(rows, 0)[None])

    def _add_angle_limits(self) -> Ints:
        branches, limited = self.case.branches, self.angle_limited
        rows = self.nlp.rows.add(*_snapped(branches.angle_min[limited], branches.angle_max[limited]))
        self.nlp.add_linear(rows, self.va[branches.from_bus[limited]], 1.0)
        self.nlp.add_linear(rows, self.va[branches.to_bus[limited]], -1.0)
        return rows

    def _ends(self, chosen: Ints) -> tuple[Ints, Floats]:
        """Return the variables and constants of `_current` at these branches' from ends, then at their to ends."""
        branches = self.case.branches
        near = np.concatenate([branches.from_bus[chosen], branches.to_bus[chosen]])
        far = np.concatenate([branches.to_bus[chosen], branches.from_bus[chosen]])
        own = np.concatenate([branches.yff[chosen], branches.ytt[chosen]])
        mutual = np.concatenate([branches.yft[chosen], branches.ytf[chosen]])
        variables = np.array([self.vm[near], self.vm[far], self.va[near], self.va[far]])
        return variables, np.array([own.real, own.imag, mutual.real, mutual.imag])


class CostModel(NetworkModel):
    """This model has the objective too. That is scaled, so that tolerances mean the same in any currency."""

    _dead: Ints = NO_BUSES

    def __init__(self, case: Case) -> None:
        self._scale = _STEEPEST_COST / _steepest_slope(case)
        self._epigraph_scale = self._scale / _STEEPEST_COST
        super().__init__(case)
        nlp = self.nlp
        self._costs = costs = case.costs.convex_part.thinned(_MOST_SEGMENTS)
        self._objective = self._sum_terms(case.objective * self._scale, np.full(len(case.objective), OBJECTIVE))
        self._sums.append(self._objective)
        self._renew_terms()

        piecewise, owner = np.unique(costs.segment_output, return_inverse=True)
        epigraphs = nlp.variables.add(np.full(len(piecewise), -np.inf), np.inf)
        self._segment_epigraph = epigraphs[owner]
        rows = nlp.rows.add(self._epigraph_scale * costs.segment_intercept, np.inf)
        nlp.add_linear(rows, self._segment_epigraph, 1.0)
        nlp.add_linear(rows, self.output[costs.segment_output], -self._epigraph_scale * costs.segment_slope)
        self._places: Ints = np.arange(len(case.branches))
        """The position of each of the adopted case's branches among the model's."""
        self._spare = 0
        self._spare = len(nlp.variables.add(np.full(max(self._missing_variables, 0), -1.0), 1.0))
        self.price = np.zeros(len(nlp.variables))
        self.price[np.r_[epigraphs, self._curved_costs]] = _STEEPEST_COST
        for variables, prices in self._objective.priced:
            np.add.at(self.price, variables, prices)
        self._output_price = self.price[self.output]

    def _curves(self, operands: Ints) -> tuple[Curves, Ints]:
        own = self.case.costs.curves.scaled(1.0, self._epigraph_scale).with_own_y(len(operands))
        self._curved_costs = self.nlp.variables.add(np.full(len(np.unique(own.x)), -np.inf), np.inf)
        return Curves.concatenate([self.case.curves, own]), np.r_[operands, self._curved_costs]

    def _renew_terms(self) -> None:
        polynomial = self._scale * self._costs.polynomial.T
        self.nlp.row_terms = self._terms()
        self.nlp.objective_terms = [
            Terms(_polynomial(len(polynomial)), self.output[None], polynomial, np.zeros_like(self.output)[None]),
            self._objective.squares(in_objective=True),
            self._flow_terms(self._objective, in_objective=True),
        ]

    @property
    def is_overdetermined(self) -> bool:
        """Whether the case has more equations than free variables."""
        return self._missing_variables > 1

    def set_demand(self, demand: Complexes) -> None:
        super().set_demand(demand)
        empty = self.balance[:, self._dead]  # as equations, they would make IPOPT's matrix singular
        self.nlp.rows.lower[empty], self.nlp.rows.upper[empty] = -np.inf, np.inf

    def adopt(self, case: Case, dead: Ints = NO_BUSES) -> bool:
        """Take over the numbers of a case that has the same parts, or fewer branches. Its `dead` buses have no power.

        If that fails, the model is of no use until it has adopted another.
        """
        steepness = self._scale * _steepest_slope(case) / _STEEPEST_COST
        if not (_has_same_parts(case, self.case) and 1 / _RESCALING < steepness < _RESCALING):
            return False
        if case.branches is not self.case.branches and not self._adopt_branches(case):
            return False
        self.case = replace(case, branches=self.case.branches)
        self._renew_terms()
        variables, buses, units = self.nlp.variables, case.buses, case.units
        variables.lower[self.vm], variables.upper[self.vm] = _snapped(buses.vm_min, buses.vm_max)
        variables.lower[self.output], variables.upper[self.output] = _snapped(units.output_min, units.output_max)
        variables.lower[self.va[self._dead]], variables.upper[self.va[self._dead]] = -np.inf, np.inf
        variables.fix(self.va[dead], 0.0)
        self._dead = dead
        self.set_demand(buses.demand)
        surcharge = case.costs.polynomial[:, 1] - self._costs.polynomial[:, 1]
        self.price[self.output] = self._output_price + self._scale * surcharge
        return self._missing_variables <= self._spare

    def _adopt_branches(self, case: Case) -> bool:
        """Take over the case's branches, and return whether they fit the rows that the model has."""
        given, rows = case.branches, self.nlp.rows
        places = given.places_among(self.case.branches)
        held = anchors(case.buses.fixed_angle, given.from_bus, given.to_bus)
        if places is None or not np.array_equal(held, self._anchors):
            return False
        has_angle_limits = np.isfinite(given.angle_min) | np.isfinite(given.angle_max)
        if (np.isfinite(given.rating).any(axis=1) != np.isin(places, self.rated)).any():
            return False
        if not np.isin(places[has_angle_limits], self.angle_limited).all():
            return False
        branches, limited = _filled_up(given, places, self.case.branches), self.angle_limited
        self.case, self._places = replace(self.case, branches=branches), places
        rows.upper[self.loading.ravel()] = (self._ratings / self._flow_units) ** 2
        rows.lower[self.angle], rows.upper[self.angle] = _snapped(
            branches.angle_min[limited], branches.angle_max[limited]
        )
        return True

    def start_at(self, point: Point) -> Floats:
        x, costs = super().start_at(point), self._costs
        x[self._segment_epigraph] = self._epigraph_scale * costs.piecewise(point.output)[costs.segment_output]
        if curves := self.case.costs.curves:
            x[self._curved_costs] = self._epigraph_scale * self.case.costs.piecewise(point.output)[np.unique(curves.x)]
        return x

    def prices(self, at: Iterate, reduced_gradient: Floats) -> Prices | None:
        """Return the multipliers in the case's units, or None if they do not belong to a local optimum."""
        variables, rows, branches = self.nlp.variables, self.nlp.rows, self.case.branches
        room = np.where(reduced_gradient > 0, at.x - variables.lower, variables.upper - at.x)
        if not (at.converged or np.minimum(abs(reduced_gradient), room).max() <= _STATIONARY):
            return None
        on_bounds = _where_binding(reduced_gradient, room) / self._scale
        on_rows, point = -at.row_multipliers, self.point(at.x)

        angle, limited = np.zeros(len(branches)), self.angle_limited
        difference = point.va[branches.from_bus[limited]] - point.va[branches.to_bus[limited]]
        room = np.minimum(difference - rows.lower[self.angle], rows.upper[self.angle] - difference)
        angle[limited] = _where_binding(on_rows[self.angle], room) / self._scale

        rating, unit = np.zeros((2, len(branches))), self._flow_units.reshape(2, -1)
        limit = np.minimum(self._ratings.reshape(2, -1), unit)
        room = rows.upper[self.loading] - (flows_at_ends(self.case, point)[:, self.rated] / unit) ** 2
        rating[:, self.rated] = _where_binding(on_rows[self.loading], room) * 2 * limit / unit**2 / self._scale

        stated, values = self.case.rows, sum_values(self.case, point, self.case.rows.sums)
        row = _where_binding(on_rows[self.rows], np.minimum(values - stated.row_min, stated.row_max - values))

        p, q = at.row_multipliers[self.balance] / self._scale
        of_branches = rating[:, self._places], angle[self._places]
        of_rows = row / self._scale, on_bounds[self.scalars]
        return Prices(p + 1j * q, on_bounds[self.vm], on_bounds[self.output], *of_branches, *of_rows)

    @property
    def _missing_variables(self) -> int:
        """How many spare variables it takes to outnumber the equations, which may well repeat each other.

        With fewer, IPOPT lets the fixed ones move a little, and across a strong branch that is a real flow.
        With just as many, it ignores the cost.
        """
        variables, rows = self.nlp.variables, self.nlp.rows
        is_free = variables.lower < variables.upper
        is_free[self.va[self._anchors]] = False
        return int(
            np.count_nonzero(rows.lower == rows.upper)
            + self.curves.idle_equations
            + 1
            - (np.count_nonzero(is_free) - self._spare)
        )


def _has_same_parts(case: Case, other: Case) -> bool:
    """Return whether two cases agree in all that a model fixes when it is built, the branches apart."""

    def parts(case: Case) -> list[np.ndarray]:
        costs = case.costs
        return [
            *(
                np.isnan(case.buses.fixed_angle),
                case.units.bus,
                *arrays_in(case.rows, case.objective, case.scalars, case.curves),
            ),
            *(costs.polynomial[:, 2:], costs.segment_output, costs.segment_slope, costs.segment_intercept),
        ]

    has_flows = (case.terms.operand > Operand.VM).any()  # they go by the number of their branch
    if has_flows and len(case.branches) != len(other.branches):
        return False
    return case.flow_limit == other.flow_limit and all(map(np.array_equal, parts(case), parts(other)))


def _filled_up(given: Branches, places: Ints, whole: Branches) -> Branches:
    """Return the given branches at their places in the whole. The others carry nothing, and limit no angle."""
    if len(given) == len(whole):
        return given
    idle = dict.fromkeys(("yff", "yft", "ytf", "ytt"), 0j) | {"rating": 1.0, "angle_min": -np.inf, "angle_max": np.inf}
    arrays = {name: np.full(values.shape, idle.get(name, values)) for name, values in vars(whole).items()}
    for name, values in arrays.items():
        values[places] = getattr(given, name)
    return Branches(**arrays)


def _where_binding(multiplier: Floats, room: Floats) -> Floats:
    """Return the multipliers of the limits that bind, and zero for the others.

    A barrier leaves the product of a multiplier and its limit's room near zero, so the smaller one stands for zero.
    """
    return np.where(abs(multiplier) > np.maximum(room, _NO_MULTIPLIER), multiplier, 0.0)


def _steepest_slope(case: Case) -> float:
    """Return the largest marginal cost at outputs of a plausible size, or 1 if nothing costs anything."""
    units, costs = case.units, case.costs
    reach = np.maximum(abs(units.output_min), abs(units.output_max))
    reach = np.minimum(reach, case.typical_power)
    derivative = np.polynomial.polynomial.polyder(abs(costs.polynomial.T))
    slopes = np.polynomial.polynomial.polyval(reach, derivative, tensor=False)
    return float(np.concatenate([slopes, abs(costs.segment_slope), typical_slopes(case)]).max(initial=0.0)) or 1.0


def typical_slopes(case: Case) -> Floats:
    """Return how steeply each term of the objective rises, with its operand at a plausible size."""
    objective = case.objective.without_maxima()
    inner = objective.inner
    size = np.where(inner.operand == Operand.VM, _TYPICAL_VM_RANGE, case.typical_power)
    outer = np.where(objective.power[inner.entry] == 2, 2 * abs(inner.weight) * size, 1.0)
    return np.concatenate([abs(objective.linear.weight), objective.weight[inner.entry] * abs(inner.weight) * outer])


def _snapped(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return the ranges with each narrow one replaced by its middle."""
    narrow = abs(upper - lower) < NARROW
    lower, upper = lower.astype(float), upper.astype(float)
    lower[narrow] = upper[narrow] = (lower[narrow] + upper[narrow]) / 2
    return lower, upper


def _current(voltages: list[ca.SX], admittances: list[ca.SX]) -> list[ca.SX]:
    """Return the current into a branch end, in phase with that end's voltage and in quadrature."""
    vm, vm_far, va, va_far = voltages
    g, b, g_mutual, b_mutual = admittances
    real, imag = vm_far * ca.cos(va_far - va), vm_far * ca.sin(va_far - va)
    return [g * vm + g_mutual * real - b_mutual * imag, b * vm + b_mutual * real + g_mutual * imag]


def _power(voltages: list[ca.SX], admittances: list[ca.SX]) -> list[ca.SX]:
    in_phase, quadrature = _current(voltages, admittances)
    return [voltages[0] * in_phase, -voltages[0] * quadrature]


@cache
def _polynomial(coefficients: int) -> ElementFunction:
    return ElementFunction(lambda x, c: [ca.polyval(ca.vertcat(*reversed(c)), x[0])], 1, coefficients)


_POWER = ElementFunction(_power, 4, 4)
_ACTIVE_POWER = ElementFunction(lambda v, y: _power(v, y)[:1], 4, 4)
_DRAWN = ElementFunction(lambda vm, c: [(c[2] + c[0] * vm[0]) * vm[0], (c[3] - c[1] * vm[0]) * vm[0]], 1, 4)
_SQUARED_FLOW: dict[FlowLimit, ElementFunction] = {
    "current": ElementFunction(lambda v, y: [sum(part**2 for part in _current(v, y))], 4, 4),
    "apparent": ElementFunction(lambda v, y: [sum(part**2 for part in _power(v, y))], 4, 4),
}
