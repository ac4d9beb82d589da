"""One search on one case, from its limits to a closed ledger."""

from dataclasses import dataclass, replace

from pp_opfbounds.ac.check import TOLERANCE, Solution
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.settings import local_solver
from pp_opfbounds.context import Context
from pp_opfbounds.problem.case import Branches, Case, Point
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.journal import Journal
from pp_opfbounds.relaxations.recipes import Recipe
from pp_opfbounds.rounding import Interval
from pp_opfbounds.search.auto import run_auto
from pp_opfbounds.search.bounds import Contradiction
from pp_opfbounds.search.ledger import Ledger
from pp_opfbounds.search.named import run_named


@dataclass(frozen=True)
class Goal:
    """A goal says what a search is to prove, and by which means."""

    recipe: Recipe | None
    """The named relaxation, or None for `auto`."""
    target_gap_percent: float
    local_solve: bool
    nlp_solver: str
    wants_proof: bool = False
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
) -> Ledger:
    """Search a case within these limits, and return the ledger. `stored` is a start, and `known` a solution.

    A solution may be up to the tolerance outside the case, and so cost less than a true bound, or exist where the case
    has none. Then a case wide enough to hold it settles the matter: a contradiction there is a bug.
    """
    if goal.local_solve and local is None:
        local = local_solver(network.case, goal.nlp_solver)

    def attempt(network: Network, limits: Limits, solution: Solution | None) -> Ledger:
        journal = Journal() if goal.wants_proof else None
        ledger = Ledger(network, limits, context, local, goal.target_gap_percent, journal)
        ledger.allowance = goal.allowance
        if solution is not None:
            ledger.offer("earlier solution", solution)
        if limits.empty:
            ledger.prove("limits", ledger.lower_bound)
        elif goal.recipe is None:
            run_auto(ledger, stored)
        else:
            run_named(ledger, goal.recipe, stored)
        ledger.simplify()
        return ledger

    def attempt_allowing(violation: float, solution: Solution) -> Ledger:
        lenient = Network(_widened(network.case, 2 * violation))
        demand = limits.demand + Interval.around_zero(2 * violation)
        ledger = attempt(lenient, initial_limits(lenient, demand), solution)
        ledger.notes.append(_note_on_tolerance(ledger))
        return ledger

    try:
        return attempt(network, limits, None if limits.empty else known)
    except Contradiction as alarm:
        solution = alarm.solution
    try:  # across a strong branch the whole tolerance is a large flow, which would ruin the bound
        return attempt_allowing(solution.violation, solution)
    except Contradiction as alarm:
        return attempt_allowing(TOLERANCE, alarm.solution)


def _note_on_tolerance(ledger: Ledger) -> str:
    """Return the note on a second search. One that was cut short has not shown that the tolerance was to blame."""
    tolerance = f"its tolerance of {TOLERANCE:g} per unit"
    if ledger.settled or not (ledger.context.budget.spent or ledger.cut_short):
        return f"The solution needs {tolerance}, so the bounds allow for what it uses of that."
    return (
        f"A bound came out above the solution's cost, and the time ran out before {tolerance} was confirmed as the "
        "cause. That bound was dropped, so the gap may be much smaller than shown; allow more time with time_limit."
    )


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
