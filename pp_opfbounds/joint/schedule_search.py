"""The search of a schedule with many steps, in time and memory that grow in proportion to them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.context import Context
from pp_opfbounds.joint.horizon import Horizon, Window
from pp_opfbounds.joint.local import Starts, points_of
from pp_opfbounds.joint.pricing import Found, priced, search_priced
from pp_opfbounds.joint.problem import Joint, JointSolution
from pp_opfbounds.joint.search import JointSearch
from pp_opfbounds.joint.step_solver import solve_steps
from pp_opfbounds.joint.window_solver import Solved, bound_of, solution_of
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.rows import Linear
from pp_opfbounds.rounding import Interval

_SMALL_BUSES = 1500
"""Steps with fewer buses in all are left to IPOPT at once, which needs no margin from the limits."""
_WINDOW_BUSES, _LEAST_STEPS, _MOST_STEPS = 30_000, 8, 1000
"""A window has about this many buses in all, which takes half a gigabyte, within these numbers of steps."""
_GROWTH = 1, 1, 2, 2, 4, 4
"""The windows of each round are this many times as long. Every other round cuts in the middle of those before."""
_PEAK_SHARE = 0.15
"""With decisions, the step with the most demand is searched first, for this share of the time."""
_STEPS_PER_TASK = 100
_SECONDS_PER_BUS = 2e-4
"""A step takes about this long for each of its buses, in a window or by itself."""


def suits(joint: Joint, contingencies: int) -> bool:
    """Return whether a joint problem's steps can be solved in windows, or one by one, and whether that pays."""
    if contingencies or len(joint.situations) < 2 or joint.scalar_price is not None:
        return False
    if joint.has_choices:
        return not len(joint.rows)
    return joint.bus_count > _SMALL_BUSES


class ScheduleSearch(JointSearch):
    """It finds the solution and the first bound window by window. A gap that is left gets the usual search."""

    @cached_property
    def _horizon(self) -> Horizon:
        return Horizon(self.joint)

    @property
    def _is_long(self) -> bool:
        """Whether the stack of all steps is too large to solve."""
        return self.joint.bus_count > _WINDOW_BUSES and self._horizon.can_be_cut

    def run(self, starts: Starts = ()) -> None:
        self._may_relax &= not self._is_long
        super().run(starts)
        if self.solution and not all(each.prices for each in self.solution.solutions):
            self.solution = self._with_prices(self.solution)

    def find_solution(self, starts: Starts = ()) -> None:
        if not self._goal.local_solve:
            if self._is_long:
                self._bound_windows(self._cuts(0), np.zeros(len(self.joint.box)))
        elif not len(self.joint.rows):
            self._solve_from("the step before", starts or self._starts_in_one_setting())
        else:
            self._solve_windows()
        if self.solution is None and self._goal.local_solve and not self.context.budget.spent:
            self._search_alone(replace(self._goal, allowance=math.inf))  # to name all that are to blame
        if not (self._done or self._is_long or not self._goal.local_solve):
            if self.solution is None:
                super().find_solution(starts)
            elif len(self.joint.rows):  # the relaxation is not exact, so IPOPT may find better
                self._solve_from("the relaxation", points_of(self.solution))

    def _solve_from(self, origin: str, starts: Starts, modes: Ints | None = None) -> bool:
        if len(self.joint.rows):
            return not self._is_long and super()._solve_from(origin, starts, modes)
        cases = [each.case for each in self.joint.situations]
        solutions = self._solve_steps("AC solution", cases, [*starts, *[None] * (len(cases) - len(starts))])
        none = np.empty(0)
        if len(solutions) < len(cases) or not (solution := self._horizon.joined([*solutions.values()], none, none)):
            return False
        self._take(f"AC from {origin}", solution)
        return True

    def _starts_in_one_setting(self) -> Starts:
        """Search the step with the most demand, whose best setting tends to serve all the others well."""
        situations = self.joint.situations
        if not self.joint.has_choices:
            return []
        peak = int(np.argmax([abs(each.case.buses.demand.sum()) for each in situations]))
        task = priced(peak, situations[peak], Linear.constants([0.0]), None)
        (found,) = search_priced([(task, self._goal)], _PEAK_SHARE * self.context.budget.remaining, self.context)
        self.dropped += found.dropped
        return [found.solution.point] * len(situations) if found.solution else []

    def _rounds(self, *arguments: Any) -> Iterator[dict[int, Found]]:
        """Where nothing joins the steps, each step's better solution is taken at once, since the time may end."""
        for found in super()._rounds(*arguments):
            if self.solution and not len(self.joint.rows):
                better = {k: each.solution for k, each in found.items() if each.solution}
                pairs = ((own, better.get(k, own)) for k, own in enumerate(self.solution.solutions))
                best = [min(pair, key=lambda each: (each.is_collapsed, each.cost)) for pair in pairs]
                self.offer("AC of the steps", self._horizon.joined(best, np.empty(0), np.empty(0)))
            yield found

    def _search_stack(self) -> bool:
        return not self._is_long and super()._search_stack()

    def _take(self, stage: str, solution: JointSolution) -> None:
        assert solution.row_prices is not None
        self.offer(stage, solution)
        self._after_solve(True)
        self._unpriced.clear()
        self._unpriced.append((solution, solution.row_prices))

    def _cuts(self, number: int) -> list[range]:
        """Return the windows of a round. There are as many for each worker."""
        count, workers = len(self.joint.situations), self.context.workers.count
        if not self._is_long:
            return [range(count)]
        longest = np.clip(_WINDOW_BUSES * count // self.joint.bus_count, _LEAST_STEPS, _MOST_STEPS)
        longest *= _GROWTH[min(number, len(_GROWTH) - 1)]
        if longest >= count:
            return [range(count)]
        windows = workers * math.ceil(count / longest / workers)
        inner = (np.arange(windows) + 0.5 * (number % 2)) * count / windows
        return [range(*ends) for ends in pairwise(np.unique(np.r_[0, inner.astype(int), count]).tolist())]

    def _solve_windows(self) -> None:
        """Solve the windows between pinned ends, and bound them at the prices that this gives, by turns."""
        joint, horizon = self.joint, self._horizon
        if joint.box.empty.any():
            return self.prove("limits", math.inf)
        values = np.r_[joint.scalar_guess, np.zeros(len(joint.shared))]
        prices = 0 * values
        for number in range(len(_GROWTH)):
            solution = self._solve_round(cuts := self._cuts(number), values, prices)
            if solution and solution.cost < self.upper_bound:
                self._take("AC from the windows" if len(cuts) > 1 else "AC from the relaxation", solution)
                prices = horizon.prices_of(self._unpriced[0][1])
            if len(cuts) > 1 and not self._done:
                self._bound_windows(self._cuts(number + 1), prices)
            if self._done or len(cuts) == 1 or (number and self.solution is None):
                break
        return None

    def _solve_round(self, cuts: list[range], values: Floats, prices: Floats) -> JointSolution | None:
        """Return a solution whose scalars have these `values` at the cuts, and write its own into them."""
        horizon, windows, solutions = self._horizon, dict[int, Window](), dict[int, list[Solution]]()
        row_prices, has_failed = np.zeros(len(self.joint.rows)), False

        def tasks() -> Iterator[tuple[Any, ...] | None]:
            for number, steps in enumerate(cuts):
                while horizon.has_ramps and len(solutions) < number and not has_failed:  # it starts where that ends
                    yield None
                if has_failed:
                    return
                window = windows[number] = horizon.window(steps)
                yield number, solution_of, window.pinned(values, prices, horizon.is_of_a_step), self._goal.nlp_solver

        for number, (bound, found) in self._run("AC solution", tasks(), len(cuts)):
            window, has_failed = windows.pop(number), has_failed or found is None
            if len(cuts) == 1:
                self.prove("all steps together", bound)
            if found:
                solutions[number], is_own = found.solutions, window.side >= 0
                values[window.quantities[is_own]] = found.scalars[is_own]
                horizon.enter(values, window.steps, found.solutions)
                row_prices[window.rows] = 0.0 if found.row_prices is None else found.row_prices[: len(window.rows)]
        if len(solutions) < len(cuts):
            return None
        return horizon.joined([each for number in sorted(solutions) for each in solutions[number]], values, row_prices)

    def _bound_windows(self, cuts: list[range], prices: Floats) -> None:
        tasks = ((number, bound_of, self._horizon.window(steps).priced(prices)) for number, steps in enumerate(cuts))
        bounds = np.array([each.bound for _, each in self._run("bounds", tasks, len(cuts))])
        if math.inf in bounds:
            self.prove("windows", math.inf)
        elif len(bounds) == len(cuts) and np.isfinite(bounds).all():
            self.prove("windows", float(Interval.of(bounds).sum_by(np.zeros(len(cuts), np.intp), 1).lo[0]))

    def _run(self, stage: str, tasks: Iterator[tuple[Any, ...] | None], count: int) -> Iterator[tuple[int, Solved]]:
        """Yield each window's number with its result. A single one gets all cores."""
        context = self.context
        context.progress.stage(stage, count)
        own = Context(context.solver, context.budget, cores=context.cores if count == 1 else 1)
        calls = (task and (*task, own) for task in tasks if not context.budget.spent)
        workers = context.workers.elsewhere_for(_SECONDS_PER_BUS * self.joint.bus_count) if count > 1 else None
        for result in (workers or context.workers).run(_numbered, calls):
            context.progress.advance()
            yield result

    def _solve_steps(self, stage: str, cases: list[Case], starts: list[Point | None]) -> dict[int, Solution]:
        """Return the solutions that are found of these cases, by their numbers and in order."""
        context = self.context
        workers = context.workers.elsewhere_for(_SECONDS_PER_BUS * self.joint.bus_count)
        size = min(_STEPS_PER_TASK, math.ceil(len(cases) / (workers.count if workers else 1)))
        tasks, own = list(zip(cases, starts, strict=True)), Context(context.solver, context.budget)
        firsts, found = range(0, len(cases), size), dict[int, Solution]()
        calls = ((k, tasks[k : k + size], self._goal, own) for k in firsts if not context.budget.spent)
        context.progress.stage(stage, len(firsts))
        for first, solutions in (workers or context.workers).run(solve_steps, calls):
            found |= enumerate(solutions, first)
            context.progress.advance()
        return dict(sorted(found.items()))

    def _with_prices(self, solution: JointSolution) -> JointSolution:
        """Return the solution with the prices that each step has by itself, at the multipliers of the rows."""
        if solution.row_prices is None or self.context.budget.spent:
            return solution
        surcharges = self.joint.surcharges(solution.row_prices).entries()
        cases = [priced(0, *each, None).case for each in zip(self.joint.situations, surcharges, strict=True)]
        found = self._solve_steps("prices", cases, [*points_of(solution)])
        own = [
            replace(each, prices=found[k].prices) if k in found else each for k, each in enumerate(solution.solutions)
        ]
        return replace(solution, solutions=own)


def _numbered(number: int, function: Callable[..., Solved], *arguments: Any) -> tuple[int, Solved]:
    return number, function(*arguments)
