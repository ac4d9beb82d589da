"""A search for a few switching actions after which a net without a solution has one. Finding none proves nothing."""

import copy
import math
from dataclasses import replace

from pp_opfbounds.adapters.adviser import WhatIf, first_few
from pp_opfbounds.adapters.control_reader import Role
from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.reading import checked_limits
from pp_opfbounds.adapters.setting_space import SettingSpace, setting_space_of
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.context import Context
from pp_opfbounds.diagnosis.changes import describe_changes
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.network import Network
from pp_opfbounds.questions.decisions import DecideEntry, Decisions
from pp_opfbounds.search.run import Goal, search

_MOST_CHANGES = 4
"""That moves two open points, which is as much as a note can list and an operator would try at once."""
_MOST_SECONDS = 3.0
"""The user asked for no decisions, so the search for this advice may delay the answer only a little."""


def curing_switches(source: Source, nlp_solver: str, context: Context) -> tuple[WhatIf, str] | None:
    """Return the actions, and the arguments that would find the best ones. A radial net stays radial."""
    keys = [key for key, role in source.control_reader.roles.items() if role in (Role.SWITCH, Role.SERVICE)]
    keys = [key for key in keys if (source.editor.present(key) == 0).any()]
    if not keys or context.budget.spent:
        return None
    context = context.until(min(_MOST_SECONDS, context.budget.remaining / 2))
    try:
        space, network = _with_decisions(source, keys, is_radial=True)
        if not (is_radial := _own_setting_counts(network)):
            space, network = _with_decisions(source, keys, is_radial=False)
        limits = checked_limits(space.whole, network)
    except InputError:  # a net whose switches cannot be decided
        return None
    solution = search(network, limits, Goal(None, math.inf, True, nlp_solver), context, None).solution
    if solution is None:
        return None
    setting = solution.point.options > 0
    if not (changes := describe_changes(source, space.table(setting))):
        return None
    cure = WhatIf(f"Switching helps: {first_few(changes, _MOST_CHANGES)}", space.edits(setting))
    return cure, f"decide={keys!r}" + ", radial=True" * is_radial


def _with_decisions(source: Source, keys: list[Key], is_radial: bool) -> tuple[SettingSpace, Network]:
    """Return the source with all cells of these columns decided, and the network of its choices."""
    asked, entries = copy.copy(source), tuple(DecideEntry(key, None, None) for key in keys)
    asked.question = replace(source.question, decisions=Decisions(entries, is_radial, _MOST_CHANGES))
    space = setting_space_of(asked)
    assert space is not None
    return space, Network(space.whole.case)


def _own_setting_counts(network: Network) -> bool:
    nearest = network.topology.nearest_to_own()
    return nearest is not None and not network.topology.choices.changes[nearest].any()
