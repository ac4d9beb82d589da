"""The search for a locally optimal AC solution."""

from dataclasses import replace
from functools import cached_property

from pp_opfbounds.ac.check import Solution, checked
from pp_opfbounds.ac.collapse import holds_back, is_collapsed, reached_with, without_collapse
from pp_opfbounds.ac.engines import check_choice, choose_engine
from pp_opfbounds.ac.inside import moved_inside
from pp_opfbounds.ac.interior_point import InteriorPoint
from pp_opfbounds.ac.ipopt import CAUTIOUS, COLD, DISSECTING, WARM, YIELDING, Engine, Iterate, Options
from pp_opfbounds.ac.model import NO_BUSES, CostModel
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.arrays import Complexes, Ints
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.runtime.budget import Budget

FAILURE = 10
"""A solve that fails counts as the work of this many that succeed."""

_STRAINED_MULTIPLIER = 1e5
"""A larger multiplier marks a solution as marginal. This is a thousand times the steepest scaled cost.

Multipliers grow without end where the limits just fail to meet.
"""
_HARMLESS_VIOLATION = 2e-8
"""Moving a solution inside its limits may raise its violation to this, which is twice what IPOPT may leave."""
_FROM_NEARBY: Options = WARM | {"max_iter": 40, "fast_step_computation": "yes"}
"""A start from a similar problem's optimum gives up early and refines no step, since its caller has other means."""
_FINE: Options = {"constr_viol_tol": 1e-10, "bound_relax_factor": 1e-12, "max_iter": 200}
"""`polish` meets the equations and the limits a hundred times more closely than other solves do."""


class LocalSolver:
    """It solves one case locally. The model is built when first needed, and serves all starts and similar cases.

    Any thread may use a solver, but only one at a time.
    """

    def __init__(self, case: Case, nlp_solver: str = "auto") -> None:
        self._case, self.nlp_solver = case, nlp_solver
        check_choice(nlp_solver)
        self._last: Iterate | None = None
        self.solve_count = 0.0
        """A measure of the work done, in solves that succeed."""

    @cached_property
    def _model(self) -> CostModel:
        return CostModel(self._case)

    @cached_property
    def _engine(self) -> Engine:
        return choose_engine(self.nlp_solver)(self._model.nlp)

    @cached_property
    def _own_engine(self) -> InteriorPoint:
        return InteriorPoint(self._model.nlp, self._engine.functions)

    @property
    def is_quick(self) -> bool:
        """Whether our own method goes before IPOPT. It needs no good start, and fails in little time."""
        return self._own_engine.suits

    def adopt(self, case: Case) -> bool:
        """Reuse the model for `case`, and return whether it fits. If not, it is of no use until it adopts another."""
        return self.adopt_padded(case, NO_BUSES)

    def adopt_padded(self, case: Case, dead: Ints) -> bool:
        """Adopt a case in which nothing is connected to the `dead` buses."""
        fits = self._model.adopt(case, dead)
        self._case = case
        return fits

    def solve(
        self, start: Point, budget: Budget, demand: Complexes | None = None, near: bool = False
    ) -> Solution | None:
        """Return a checked solution, or None, which proves nothing.

        `demand` replaces the case's. `near` says that the caller has other means if this start does not lead to a
        solution soon. Unless the solver `is_quick`, the start should then be the optimum of a similar problem.
        """
        if budget.spent:
            return None
        case, model = self._case, self._model
        if demand is not None:
            case = replace(case, buses=replace(case.buses, demand=demand))
        model.set_demand(case.buses.demand)
        x = model.start_at(start)
        cold = Iterate.cold(model.nlp, x)
        attempts = [(self._engine, cold, each) for each in (COLD, CAUTIOUS, *[YIELDING] * model.is_overdetermined)]
        if self.is_quick:
            own = self._own_engine, cold, COLD
            attempts = [own] if near else [own, *attempts]
        elif near and self._last:
            attempts = [(self._engine, self._last._replace(x=x), _FROM_NEARBY)]
        solution = self._first_solution(case, attempts, budget)
        self.solve_count += 1 if solution else FAILURE
        if solution is None:
            return None
        if case.regulation and is_collapsed(case, solution.point):
            return self._in_place_of(case, solution, budget)
        return self._inside_limits(case, solution)

    def simplest(self, solution: Solution, allowance: float, budget: Budget) -> Solution:
        """Return the solution itself, since without choices none is simpler than another."""
        return solution

    def polish(self, start: Point, budget: Budget) -> Solution | None:
        """Return the solution next to a point that is nearly one, with its equations met as closely as IPOPT can."""
        first = Iterate.cold(self._model.nlp, self._model.start_at(start))
        return self._first_solution(self._case, [(self._engine, first, each | _FINE) for each in (WARM, COLD)], budget)

    def _in_place_of(self, case: Case, collapsed: Solution, budget: Budget) -> Solution:
        """Return a solution that a power flow reaches, or the collapsed one if none is found."""
        self._last, found = None, checked(case, reached_with(case, collapsed.point))
        for narrower in without_collapse(case):
            solution = LocalSolver(narrower, self.nlp_solver).solve(flat_start(narrower), budget)
            if solution and not is_collapsed(case, solution.point):
                is_priced = solution.prices and not holds_back(case, narrower, solution.prices)
                found = solution if is_priced else replace(solution, prices=None)
                break
        if found is None or is_collapsed(case, found.point):
            return replace(collapsed, is_collapsed=True)
        return replace(found, collapsed_cost=collapsed.cost)

    def _inside_limits(self, case: Case, solution: Solution) -> Solution:
        """Return the last solution, moved inside the limits where they leave room."""
        assert self._last is not None
        model = self._model
        moved = checked(case, model.point(moved_inside(model.nlp, self._last.x, model.clearance, self._engine.rows_at)))
        if moved is None or moved.violation > max(solution.violation, _HARMLESS_VIOLATION):
            return solution
        return replace(moved, is_marginal=solution.is_marginal, prices=solution.prices)

    def _first_solution(
        self, case: Case, attempts: list[tuple[Engine, Iterate, Options]], budget: Budget
    ) -> Solution | None:
        """Try each engine with its start and options, and return the first result that passes the check."""
        model = self._model
        for engine, first, options in attempts:
            options = options | DISSECTING if case.scalars else options
            last = model.curves.solve(engine, first, model.price, options, budget)
            if last and (solution := checked(case, model.point(last.x))):
                self._last = last
                is_strained = abs(last.row_multipliers).max() > _STRAINED_MULTIPLIER
                prices = model.prices(last, engine.reduced_gradient(last, model.price))
                return replace(solution, is_marginal=bool(is_strained or not last.converged), prices=prices)
        return None
