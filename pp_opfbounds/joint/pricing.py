"""Each situation searched by itself, with the joining rows replaced by prices."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from pp_opfbounds.ac.check import Solution, cost_of
from pp_opfbounds.context import Context
from pp_opfbounds.joint.problem import Situation
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.rows import Linear, Operand, Sums
from pp_opfbounds.problem.unlimited import UnlimitedUnits
from pp_opfbounds.rounding import Interval
from pp_opfbounds.runtime.progress import Progress
from pp_opfbounds.search.bounds import Dropped
from pp_opfbounds.search.run import Goal, search

_LEAST_GAP_SHARE = 0.25
"""The open situations get at least this share of the target gap, and of a gap that no search can close."""
_WIDEST_GAP = 1e3
"""A situation counts as at most this many target gaps off, even if it has no bound yet."""


class Priced(NamedTuple):
    """A situation whose cost has `slope` added to it."""

    number: int
    case: Case
    demand: Interval | None
    slope: Linear
    """The added terms, as one entry. Each weight is within one rounding of what was really added."""
    known: Solution | None


class Found(NamedTuple):
    """What the search of a priced situation has shown."""

    number: int
    lower_bound: float
    solution: Solution | None
    is_closed: bool
    seconds: float
    dropped: Sequence[Dropped] = ()


def priced(number: int, situation: Situation, surcharge: Linear, known: Solution | None) -> Priced:
    """Return the situation with the surcharge added to its cost, and to that of its known solution."""
    case, is_output = situation.case, surcharge.operand <= Operand.Q
    polynomial, outputs = case.costs.polynomial.copy(), case.places(surcharge)[is_output]
    polynomial[outputs, 1] += surcharge.weight[is_output]
    weight = surcharge.weight.copy()
    weight[is_output] = polynomial[outputs, 1] - case.costs.polynomial[outputs, 1]
    dearer = replace(case, costs=replace(case.costs, polynomial=polynomial))
    if not is_output.all():
        dearer = replace(dearer, objective=Sums.concatenate([case.objective, Sums.of(surcharge.keeping(~is_output))]))
    if known:  # the flows of a case with choices are not known here, but they drop out of the difference
        known = replace(known, cost=known.cost + (cost_of(dearer, known.point) - cost_of(case, known.point)))
    return Priced(number, dearer, situation.demand, replace(surcharge, weight=weight), known)


class GapShares:
    """It says how much of a gap each priced situation may leave, below the cost of its known solution."""

    def __init__(self, tasks: Mapping[int, Priced], total: float) -> None:
        self._costs, self._total = {number: task.known.cost for number, task in tasks.items() if task.known}, total

    def allowance(self, number: int, found: Mapping[int, Found]) -> float:
        """Share what the closed situations leave of the total among the open ones, by what each of those lacks."""
        if not found:
            return self._total / len(self._costs)
        gaps = {
            each: min(self._costs[each] - own.lower_bound, _WIDEST_GAP * self._total) for each, own in found.items()
        }
        used = sum(gap for each, gap in gaps.items() if found[each].is_closed)
        left = max(self._total - used, _LEAST_GAP_SHARE * self._total, self._savings(found) * _LEAST_GAP_SHARE)
        return left * min(gaps.get(number, self._total) / (sum(gaps.values()) - used or self._total), 1.0)

    def is_out_of_reach(self, found: Mapping[int, Found]) -> bool:
        """Return whether points are known that keep these prices from ever proving enough."""
        return self._savings(found) > self._total

    def cheaper(self, found: Mapping[int, Found]) -> dict[int, Point]:
        """Return the points that undercut their known solutions by more than an even share of the gap."""
        return {
            number: each.solution.point
            for number, each in found.items()
            if each.solution and self._costs[number] - each.solution.cost > self._total / len(self._costs)
        }

    def _savings(self, found: Mapping[int, Found]) -> float:
        return sum(self._costs[number] - each.solution.cost for number, each in found.items() if each.solution)


def search_priced(tasks: Sequence[tuple[Priced, Goal]], seconds: float, context: Context) -> Iterator[Found]:
    """Yield results as they come. Each search may take `seconds`, and none starts after the budget is spent."""
    context.progress.stage("bounds", len(tasks))
    if len(tasks) == 1:
        yield _search(*tasks[0], seconds, replace(context, progress=Progress()))
        return
    alone, budget = Context(context.solver, context.budget), context.budget
    calls = ((*task, seconds, alone) for task in tasks if not budget.spent)
    workers, usual = context.workers.elsewhere_for(0.0), math.inf
    if workers is None:  # the first few tell whether the rest are worth starting processes
        for found in context.workers.run(_search, islice(calls, pilots := 2 * context.workers.count)):
            usual = min(usual, found.seconds)
            context.progress.advance()
            yield found
        workers = (
            context.workers.elsewhere_for(0.0 if budget.spent else usual * (len(tasks) - pilots)) or context.workers
        )
    for found in workers.run(_search, calls):
        context.progress.advance()
        yield found


def _search(task: Priced, goal: Goal, seconds: float, context: Context) -> Found:
    context, network = context.until(seconds), Network(task.case)
    try:
        limits = initial_limits(network, task.demand)
    except UnlimitedUnits:  # at these prices the cost has no lower bound
        return Found(task.number, -math.inf, task.known, True, context.budget.elapsed)
    ledger = search(network, limits, goal, context, task.known.point if task.known else None, known=task.known)
    is_closed = ledger.closed or not (context.budget.spent or ledger.cut_short or goal.recipe is None)
    return Found(task.number, ledger.lower_bound, ledger.solution, is_closed, context.budget.elapsed, ledger.dropped)
