"""The search of a single dispatch whose net has tap controllers: one search for each place where they might rest."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.controlled_flow import rules_of
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.reading import checked_limits
from pp_opfbounds.context import Context
from pp_opfbounds.pipeline.tap_control import ControlLoop, Positions, TapControl, with_voltage_within
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.propagation import stated_limits
from pp_opfbounds.scenarios.steps import Step
from pp_opfbounds.search.bound_only import bound_on
from pp_opfbounds.search.ledger import Ledger
from pp_opfbounds.search.run import Goal, search

_INSIDE = 1e-6
"""A solution keeps its voltages this far from where a controller would act otherwise."""
_MOST_TRIES = 4
_SHARE = 0.5
"""Each step gets this share of the time that is left."""


class TapSearch:
    """Its `ledger` has the best solution at which the controllers do rest, and the least bound of all places."""

    def __init__(self, step: Step, goal: Goal, context: Context) -> None:
        self._step, self._goal, self._context, self._case = step, goal, context, step.case
        self._taps, (self._first_q, damping) = TapControl(step.source), step.source.plant_dynamics
        self._loop, self._positions = ControlLoop(self._case, self._taps, damping), self._taps.start
        checked_limits(step.source, network := Network(self._case))
        self.ledger = Ledger(network, stated_limits(network), context, None, goal.target_gap_percent)
        self.ledger.allowance = goal.allowance

    @property
    def step(self) -> Step:
        """The net with its taps where they rest in the solution."""
        step = self._step
        return Step(step.given.with_setting(self._taps.edits(self._positions)), step.cells, step.outage_limits)

    def run(self, after_solve: Callable[[bool], None] | None) -> None:
        ledger, budget, least = self.ledger, self._context.budget, math.inf
        goal = replace(self._goal, target_gap_percent=self._goal.target_gap_percent / 2)  # the margins cost a little

        def after_success(is_solved: bool) -> None:
            """A failure in one position says little about the others."""
            if is_solved and after_solve:
                after_solve(True)

        for positions in self._taps.possible_rests(self._case, self._first_q, self._share()):
            if budget.spent:
                least, ledger.cut_short = -math.inf, True
                break
            case = self._taps.resting_at(self._case, positions)
            if (bound := bound_on(case, self._context, ledger.sufficient_bound)) < ledger.sufficient_bound:
                network = Network(case)
                own = search(network, initial_limits(network), goal, self._share(), None, after_solve=after_success)
                bound, ledger.cut_short = own.lower_bound, ledger.cut_short or not own.closed
                ledger.dropped += own.dropped
                if own.solution and own.upper_bound < ledger.upper_bound:
                    self._offer(self._taps.positions_at(self._case, positions, own.solution.point), own.solution.point)
            least = min(least, bound)
        ledger.prove("tap positions", min(least, ledger.upper_bound))
        if ledger.solution is None:  # the advice is about these positions
            rest = self._loop.rest(flat_start(self._case), rules_of(self._case), self._taps.start)
            self._positions = rest[0] if rest else self._positions

    def _share(self) -> Context:
        return self._context.until(_SHARE * self._context.budget.remaining)

    def _offer(self, positions: Positions, near: Point) -> None:
        """Offer a solution near this point at which the controllers, run from where they stand, do rest there."""
        taps, buses, units = self._taps, len(self._case.buses), len(self._case.units)
        case, budget = taps.resting_at(self._case, positions, _INSIDE), self._context.budget.with_grace()
        point = Point(near.vm[:buses], near.va[:buses], near.output.reshape(2, -1)[:, :units].ravel())
        start = tuple(
            at if each.is_continuous else each.start for each, at in zip(taps.controllers, positions, strict=True)
        )
        for _ in range(_MOST_TRIES):
            if (case.buses.vm_min > case.buses.vm_max).any():
                return
            if (solution := LocalSolver(case, self._goal.nlp_solver).solve(point, budget)) is None:
                return
            point, rest = solution.point, self._loop.rest(solution.point, rules_of(case), start)
            if rest and taps.steps_of(rest[0]) == taps.steps_of(positions):
                self.ledger.offer("AC of a tap position", solution := self._with_own_prices(solution))
                self._positions = positions if self.ledger.solution is solution else self._positions
                return
            # A controller has stopped short. One step back, its voltage has to be outside the band.
            for number, (each, at) in enumerate(zip(taps.controllers, positions, strict=True)):
                if direction := np.sign(at - start[number]):
                    back = self._loop.flow_at((*positions[:number], at - direction, *positions[number + 1 :])).solve(
                        point
                    )
                    rise = back.vm[each.bus] - point.vm[each.bus] if back else 0.0
                    beyond = each.vm_upper - rise + 10 * _INSIDE, each.vm_lower - rise - 10 * _INSIDE
                    limits = (beyond[0], math.inf) if direction == each.lowering else (0.0, beyond[1])
                    case = with_voltage_within(case, each.bus, *limits)

    def _with_own_prices(self, solution: Solution) -> Solution:
        """Return the solution without the prices of the bands, which would pass for those of the buses' limits."""
        if (prices := solution.prices) is None:
            return solution
        buses, vm = self._case.buses, solution.point.vm
        is_at_limit = np.minimum(vm - buses.vm_min, buses.vm_max - vm) < _INSIDE
        return replace(solution, prices=replace(prices, vm=np.where(is_at_limit, prices.vm, 0.0)))
