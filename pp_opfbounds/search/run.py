"""One search on one case, from its limits to a closed ledger."""

from dataclasses import dataclass, replace

from pp_opfbounds.ac.check import TOLERANCE, Solution
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.context import Context
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.propagation import initial_limits
from pp_opfbounds.relaxations.recipes import Recipe
from pp_opfbounds.rounding import Interval
from pp_opfbounds.search.auto import run_auto
from pp_opfbounds.search.ledger import Contradiction, Ledger
from pp_opfbounds.search.named import run_named


@dataclass(frozen=True)
class Goal:
    recipe: Recipe | None
    """None for `auto`."""
    target_gap_percent: float
    local_solve: bool
    nlp_solver: str
    cost_offset: float = 0.0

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
) -> Ledger:
    """A solution may be up to the tolerance outside the case, and so cost less than a true bound, or exist where
    the case has none. Then the case with that tolerance added settles it: a contradiction there is a bug.
    """
    if goal.local_solve and local is None:
        local = LocalSolver(network.case, goal.nlp_solver)

    def attempt(network: Network, limits: Limits, solution: Solution | None) -> Ledger:
        ledger = Ledger(network, limits, context, local, goal.target_gap_percent, goal.cost_offset)
        if solution is not None:
            ledger.offer("earlier solution", solution)
        if limits.empty:
            ledger.prove("limits", ledger.lower_bound)
        elif goal.recipe is None:
            run_auto(ledger, stored)
        else:
            run_named(ledger, goal.recipe, stored)
        return ledger

    try:
        return attempt(network, limits, None)
    except Contradiction as contradiction:
        lenient = Network(_with_tolerance(network.case))
        demand = limits.demand + Interval.around_zero(2 * TOLERANCE)
        ledger = attempt(lenient, initial_limits(lenient, demand), contradiction.solution)
        ledger.notes.append(
            f"The solution needs its tolerance of {TOLERANCE:g} per unit, so the bounds allow for that too."
        )
        return ledger


def _with_tolerance(case: Case) -> Case:
    buses, branches, units, couplings, by = (
        case.buses,
        case.branches,
        case.units,
        case.couplings,
        2 * TOLERANCE,
    )
    return replace(
        case,
        buses=replace(buses, vm_min=(buses.vm_min - by).clip(0.0), vm_max=buses.vm_max + by),
        branches=replace(
            branches,
            rating=branches.rating + by,
            angle_min=branches.angle_min - by,
            angle_max=branches.angle_max + by,
        ),
        units=replace(units, output_min=units.output_min - by, output_max=units.output_max + by),
        couplings=replace(couplings, lower=couplings.lower - by, upper=couplings.upper + by),
    )
