"""A relaxation that the user named: exactly that model, with no cost cutoff."""

from collections.abc import Iterator

from pp_opfbounds.conic.solvers.interface import Traits
from pp_opfbounds.context import Context
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.cliques import chordal_cover
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.recipes import Recipe
from pp_opfbounds.relaxations.sdp import Semidefinite
from pp_opfbounds.relaxations.solving import Relaxed
from pp_opfbounds.search.cutting import cutting_rounds
from pp_opfbounds.search.ledger import Ledger
from pp_opfbounds.tightening.minimal_network import minimal_network
from pp_opfbounds.tightening.neighbourhoods import bound_consistency, local_bounds

_MOST_GIGABYTES = 16
"""A semidefinite model that would need more memory is refused, since running out would end the whole process."""
_LEAST_SHARE = 0.4
"""A semidefinite solve starts only if this share of its expected time is left.

With less it would prove nothing, and its set-up could overrun.
"""
_SOLVES_KEPT_BACK = 3
"""Tightening leaves the time of this many solves for the model that it is tightening for."""


def run_named(ledger: Ledger, recipe: Recipe, stored: Point | None) -> Relaxed | None:
    """Run a named relaxation on the ledger.

    Return its finished model, solved, or None if there is no feasible point.
    """
    context, parts = ledger.context, recipe.parts
    blocks = (_whole_matrix(ledger.network, context.traits),) if recipe.semidefinite else ()
    relaxed = first = ledger.relax("soc" if blocks else "untightened", parts, Relaxed.is_accurate)[0]
    seconds = context.budget.elapsed
    for solve in ledger.usual_starts(relaxed, stored):
        solve()

    if blocks and _LEAST_SHARE * context.traits.seconds(0, blocks[0].cover.orders) > context.budget.remaining:
        blocks, ledger.cut_short = (), True
    if blocks and not ledger.infeasible:
        started = context.budget.elapsed
        relaxed = ledger.relax("sdp", (*parts, *blocks), Relaxed.is_accurate)[0]
        seconds = context.budget.elapsed - started

    if (recipe.tightening or recipe.local_bounds) and not ledger.infeasible:
        round_work = context.until(context.budget.remaining - _SOLVES_KEPT_BACK * seconds)
        for limits in tightening_rounds(ledger.network, ledger.limits, recipe, round_work):
            ledger.narrow("tightening", limits)
        ledger.cut_short |= round_work.budget.spent
        # Within narrow limits, the model without its blocks can verify to more than the one with them.
        if not ledger.infeasible:
            relaxed = ledger.relax("tightened", parts, Relaxed.is_accurate)[0]
        if blocks and not ledger.infeasible:
            relaxed = ledger.relax("sdp, tightened", (*parts, *blocks), Relaxed.is_accurate)[0]

    if recipe.hulls and not ledger.infeasible:
        for number, after_cuts in enumerate(cutting_rounds(relaxed, recipe, (*parts, *blocks), context), 1):
            relaxed = after_cuts
            ledger.prove_by(f"cuts {number}", relaxed)
    if relaxed is not first:
        ledger.solve_from_relaxation(relaxed)
    return None if ledger.infeasible else relaxed


def tightening_rounds(network: Network, limits: Limits, recipe: Recipe, context: Context) -> Iterator[Limits]:
    """Yield the limits after each round of the recipe's tightening."""
    if recipe.local_bounds:
        yield (limits := local_bounds(network, limits, context))
    if recipe.tightening and not limits.empty:
        rounds = minimal_network if recipe.tightening == "n" else bound_consistency
        yield from rounds(network, limits, recipe.tightening_parts, context)


def _whole_matrix(network: Network, traits: Traits) -> Semidefinite:
    """Return the part that states the whole semidefinite constraint, or raise if it would not fit into memory."""
    cover = chordal_cover(network)
    gigabytes = traits.gigabytes(cover.orders)
    if gigabytes > _MOST_GIGABYTES:
        raise InputError(
            f"This grid is too meshed for 'sdp': its cliques of up to {cover.largest} buses would need about "
            f"{gigabytes:.0f} GB. Use 'auto' or 'ssdp', which keep to small blocks."
        )
    return Semidefinite(cover)
