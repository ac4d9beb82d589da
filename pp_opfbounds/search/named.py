"""A relaxation that the user named: exactly that model, with no cost cutoff."""

from collections.abc import Iterator
from dataclasses import replace

from pp_opfbounds.context import Context
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.cliques import chordal_cover
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.recipes import Part, Recipe, build
from pp_opfbounds.relaxations.sdp import Semidefinite
from pp_opfbounds.relaxations.solving import Relaxed, least_cost
from pp_opfbounds.search.cutting import cutting_rounds
from pp_opfbounds.search.ledger import Ledger
from pp_opfbounds.tightening.minimal_network import minimal_network
from pp_opfbounds.tightening.neighbourhoods import bound_consistency, local_bounds

_SOLVES_KEPT_BACK = 3
"""Tightening leaves the time of this many solves for the model that it is tightening for."""


def run_named(ledger: Ledger, recipe: Recipe, stored: Point | None) -> None:
    context = ledger.context
    relaxed = _solve(ledger, "soc" if recipe.semidefinite else "untightened", recipe.parts)
    seconds = context.budget.elapsed
    ledger.solve_from_usual_starts(relaxed, stored)
    first = relaxed
    block = Semidefinite(chordal_cover(ledger.network)) if recipe.semidefinite else None
    parts = recipe.parts

    if block and not ledger.infeasible:
        started = context.budget.elapsed
        relaxed, parts = _solve_semidefinite(ledger, "untightened", recipe.parts, block)
        seconds = context.budget.elapsed - started

    if (recipe.tightening or recipe.local_bounds) and not ledger.infeasible:
        spare = max(context.budget.remaining - _SOLVES_KEPT_BACK * seconds, 0.0)
        for limits in tightening_rounds(
            ledger.network, ledger.limits, recipe, replace(context, budget=context.budget.slice(spare))
        ):
            ledger.narrow("tightening", limits)
        if ledger.infeasible:
            return
        if block:
            _solve(ledger, "tightened, without the semidefinite blocks", recipe.parts)
            relaxed, parts = _solve_semidefinite(ledger, "tightened", recipe.parts, block)
        else:
            relaxed = _solve(ledger, "tightened", recipe.parts)

    if recipe.hulls and not ledger.infeasible:
        for number, after_cuts in enumerate(cutting_rounds(relaxed, recipe, parts, context), 1):
            relaxed = after_cuts
            ledger.prove(f"cuts {number}", relaxed.bound)
    if relaxed is not first:
        ledger.solve_from_relaxation(relaxed)


def tightening_rounds(network: Network, limits: Limits, recipe: Recipe, context: Context) -> Iterator[Limits]:
    if recipe.local_bounds:
        yield (limits := local_bounds(network, limits, context))
    if recipe.tightening and not limits.empty:
        rounds = minimal_network if recipe.tightening == "n" else bound_consistency
        yield from rounds(network, limits, recipe.tightening_parts, context)


def _solve(ledger: Ledger, stage: str, parts: tuple[Part, ...]) -> Relaxed:
    ledger.context.progress.stage(stage)
    relaxed = least_cost(
        build(ledger.network, ledger.limits, parts), ledger.context.solver, ledger.context.budget
    )
    ledger.prove(stage, relaxed.bound)
    return relaxed


def _solve_semidefinite(
    ledger: Ledger, stage: str, parts: tuple[Part, ...], block: Semidefinite
) -> tuple[Relaxed, tuple[Part, ...]]:
    """Solvers often stall on semidefinite cones. The stand-in from their last duals then finishes the job."""
    relaxed = _solve(ledger, f"sdp, {stage}", (*parts, block))
    if not ledger.infeasible and (
        not relaxed.answer.converged or relaxed.shortfall > 1e-6 * abs(relaxed.bound)
    ):
        _solve(
            ledger, f"sdp, {stage}, polished", (*parts, block.stand_in(relaxed.model, relaxed.answer.duals))
        )
    return relaxed, (*parts, block)
