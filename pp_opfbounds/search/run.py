"""One search on one case, from its limits to a closed ledger."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from pp_opfbounds.ac.check import TOLERANCE, Solution
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.setting_solver import local_solver
from pp_opfbounds.context import Context
from pp_opfbounds.problem.case import Branches, Case, Point
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.journal import Journal
from pp_opfbounds.relaxations.recipes import Recipe
from pp_opfbounds.rounding import Interval
from pp_opfbounds.search.auto import run_auto
from pp_opfbounds.search.ledger import Contradiction, Ledger
from pp_opfbounds.search.named import run_named


@dataclass(frozen=True)
class Goal:
    """A goal says what a search is to prove, and by which means."""

    recipe: Recipe | None
    """The named relaxation, or None for `auto`."""
    target_gap_percent: float
    local_solve: bool
    nlp_solver: str
    proof: Any = None
    """The file to write a proof to."""
    allowance: float = 0.0
    """A gap, in the cost's unit, that is small enough whatever its percentage."""

    @property
    def name(self) -> str:
        return self.recipe.name if self.recipe else "auto"


def search(
    network: Network,
    limits: Limits,
    goal: Goal,
    context: Context,
    stored: Point | None,
    local: LocalSolver | None = None,
    known: Solution | None = None,
    after_solve: Callable[[bool], None] | None = None,
) -> Ledger:
    """Search a case within these limits, and return the ledger. `stored` is a start, and `known` a solution.

    A solution may be up to the tolerance outside the case, and so cost less than a true bound, or exist where the case
    has none. That bound is dropped, and a case wide enough to hold the solution gives another.
    """
    if goal.local_solve and local is None:
        local = local_solver(network.case, goal.nlp_solver)

    def opened(network: Network, limits: Limits) -> Ledger:
        journal = None if goal.proof is None else Journal()
        ledger = Ledger(network, limits, context, local, goal.target_gap_percent, journal)
        ledger.allowance, ledger.after_solve = goal.allowance, after_solve or ledger.after_solve
        return ledger

    ledger = opened(network, limits)
    if _completes(ledger, goal, stored, None if limits.empty else known):
        return ledger
    assert ledger.solution is not None
    # Across a strong branch the whole tolerance is a large flow, which would ruin the bound.
    for violation in (ledger.solution.violation, TOLERANCE):
        lenient, (dropped, *_), solution = (
            Network(_widened(network.case, 2 * violation)),
            ledger.dropped,
            ledger.solution,
        )
        ledger = opened(lenient, initial_limits(lenient, limits.demand + Interval.around_zero(2 * violation)))
        if _completes(ledger, goal, stored, solution):
            is_confirmed = ledger.settled or not (context.budget.spent or ledger.cut_short)
            ledger.dropped.append(dropped._replace(was_tolerance=is_confirmed or None))
            return ledger
    last, ledger = ledger, opened(network, limits)
    ledger.solution, ledger.dropped = last.solution, last.dropped
    return ledger


def _completes(ledger: Ledger, goal: Goal, stored: Point | None, known: Solution | None) -> bool:
    """Run the search on a new ledger, and return False if a contradiction ends it."""
    try:
        ledger.offer("earlier solution", known)
        if ledger.limits.empty:
            ledger.prove("limits", math.inf)
        elif goal.recipe is None:
            run_auto(ledger, stored)
        else:
            run_named(ledger, goal.recipe, stored)
    except Contradiction:
        return False
    ledger.simplify()
    return True


def _widened(case: Case, by: float) -> Case:
    """Return the case with its limits moved outward by this much."""
    buses, units, rows, choices = case.buses, case.units, case.rows, case.choices
    if choices:
        own = choices.variants
        choices = replace(choices, variants=replace(own, ports=_widened_branches(own.ports, by)))
    return replace(
        case,
        buses=replace(buses, vm_min=(buses.vm_min - by).clip(0.0), vm_max=buses.vm_max + by),
        branches=_widened_branches(case.branches, by),
        units=replace(units, output_min=units.output_min - by, output_max=units.output_max + by),
        rows=replace(rows, row_min=rows.row_min - by, row_max=rows.row_max + by),
        choices=choices,
        curves=case.curves.widened(by),
    )


def _widened_branches(branches: Branches, by: float) -> Branches:
    lower, upper = branches.angle_min - by, branches.angle_max + by
    return replace(branches, rating=branches.rating + by, angle_min=lower, angle_max=upper)
