"""A search for a few switching actions after which a net without a solution has one. Finding none proves nothing."""

import copy
import math
from dataclasses import replace

from pp_opfbounds.adapters.adviser import WhatIf, first_few
from pp_opfbounds.adapters.decided import Decided
from pp_opfbounds.adapters.decider import Role
from pp_opfbounds.adapters.reading import checked_limits
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.context import Context
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.network import Network
from pp_opfbounds.questions.decisions import Decisions, Wish
from pp_opfbounds.results.changes import describe_changes
from pp_opfbounds.search.run import Goal, search

_MOST_CHANGES = 4
_MOST_SECONDS = 3.0


def curing_switches(source: Source, nlp_solver: str, context: Context) -> tuple[WhatIf, str] | None:
    """Return the actions, and the arguments that would find the best ones. A radial net stays radial."""
    keys = [key for key, role in source.decider.roles.items() if role in (Role.SWITCH, Role.SERVICE)]
    keys = [key for key in keys if (source.editor.present(key) == 0).any()]
    if not keys or context.budget.spent:
        return None
    context = context.until(min(_MOST_SECONDS, context.budget.remaining / 2))
    try:
        for is_radial in (True, False):
            asked, decisions = (
                copy.copy(source),
                Decisions(tuple(Wish(key, None, None) for key in keys), is_radial, _MOST_CHANGES),
            )
            asked.question = replace(source.question, decisions=decisions)
            decided = Decided(asked)
            network = Network(decided.whole.case)
            if (own := network.topology.nearest_to_own()) is not None and not network.topology.choices.changes[
                own
            ].any():
                break
        limits = checked_limits(decided.whole, network)
    except InputError:  # a net whose switches cannot be decided
        return None
    solution = search(network, limits, Goal(None, math.inf, True, nlp_solver), context, None).solution
    if solution is None or not (
        changes := describe_changes(source, decided.table(setting := solution.point.options > 0))
    ):
        return None
    cure = WhatIf(f"Switching helps: {first_few(changes, _MOST_CHANGES)}", decided.edits(setting))
    return cure, f"decide={keys!r}" + ", radial=True" * is_radial
