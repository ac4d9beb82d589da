"""Which steps and scenarios leave a joint problem without a solution, and which of their limits."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pp_opfbounds.ac.elastic import find_remedy
from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.adapters.labels import label_text
from pp_opfbounds.adapters.reading import read_edited
from pp_opfbounds.context import Context
from pp_opfbounds.diagnosis import advice
from pp_opfbounds.diagnosis.advice import Advice
from pp_opfbounds.diagnosis.conflicts import explain
from pp_opfbounds.diagnosis.islands import stranded_slack
from pp_opfbounds.joint.search import JointSearch
from pp_opfbounds.pipeline.binding import binding_table
from pp_opfbounds.pipeline.situations import Place, Situations

_MOST_NAMED = 6
"""A sentence names this many steps, scenarios or limits, and counts the rest."""
_MOST_EXPLAINED = 25
"""At most this many situations without a solution are explained, since each takes several local solves."""
_SKIP = " Or let skip_insecure=True leave out what cannot be secured."


def blame(situations: Situations, search: JointSearch, nlp_solver: str, context: Context) -> Advice:
    """Return why the search has no solution, and what to change."""
    stranding = _stranding(situations, search)
    hopeless = [number for number in search.hopeless if not (number in stranding or situations.is_narrowed(number))]
    if hopeless or stranding:
        rest = _by_themselves(situations, hopeless, nlp_solver, context) if hopeless else Advice("Then run again.")
        labels = (situations.labels(situations.place_of(number))["scenario"] for number in stranding)
        names = first_few([*dict.fromkeys(map(label_text, labels))], _MOST_NAMED).replace("$", "$$")
        step = f"Leave scenario {names} out of `secure`, since no dispatch can make up for the slack. " * bool(names)
        return replace(
            rest,
            next_step=step + rest.next_step + _leave_out(situations, hopeless),
            causes=[*stranding.values(), *rest.causes],
        )
    causes, skip = _together(situations, search), _SKIP * bool(search.screening.admitted and _can_skip(situations))
    if not search.infeasible:
        return Advice(notes=causes)
    if (conflicts := _remedy(situations, search, nlp_solver, context)).empty:
        return Advice(f"Ease the limits, and run again.{skip}", [], causes or [_roughly(situations, search)])
    is_partial = len(search.screening.admitted) < search.screening.count
    notes = ["The conflicts are those of the scenarios that were examined. Others may need more."] * is_partial
    causes = causes or [f"The limits cannot all be met in {_names(situations, conflicts)}."]
    return Advice(f"Change the limits $in_conflicts together. Then run again.{skip}", notes, causes, conflicts)


def _can_skip(situations: Situations) -> bool:
    return not (situations.screening.may_skip or situations.problem.source.question.decisions)


def _leave_out(situations: Situations, hopeless: list[int]) -> str:
    """Return advice on the scenarios to leave out, unless a step has no solution even without them."""
    places = [situations.place_of(number) for number in hopeless]
    if not places or any(place.scenario is None for place in places):
        return ""
    labels = dict.fromkeys(label_text(situations.labels(place)["scenario"]) for place in places)
    names = first_few([*labels], _MOST_NAMED).replace("$", "$$")
    return f" Or leave scenario {names} out of `secure`{', as skip_insecure=True does' * _can_skip(situations)}."


def _stranding(situations: Situations, search: JointSearch) -> dict[int, str]:
    """Return a sentence for each hopeless scenario that cuts a slack off, by its number. No limit is to blame there."""
    found = {}
    for number in search.hopeless:
        place = situations.place_of(number)
        base = situations.steps[place.step].source
        if place.step not in search.hopeless and (words := stranded_slack(base, situations.step_at(place).source)):
            found[number] = f"There is no solution in {situations.name(place)}, which {words}."
    return found


def _roughly(situations: Situations, search: JointSearch) -> str:
    """Return what can be said of an infeasible problem when no limit is known to be at fault."""
    if names := [situations.name(situations.place_of(number)) for number in search.hopeless]:
        return f"No set points that the net itself allows meet the limits in {first_few(names, _MOST_NAMED)}."
    return f"The {'steps' if situations.timeline else 'scenarios'} have no solution together."


def _by_themselves(situations: Situations, hopeless: list[int], nlp_solver: str, context: Context) -> Advice:
    """Explain the first situation that has no solution by itself as any net, and find the conflicts of the others."""
    places = [situations.place_of(number) for number in hopeless]
    places = [place for place in places if place.scenario is None] or places  # a scenario inherits its base's trouble
    step, budget = situations.step_at(places[0]), context.budget
    source = read_edited(situations.problem.source, step.edits) if step.demand else step.source
    # It gets its turn even if naming them has used up all the time.
    first = advice.without_solution(source, True, nlp_solver, replace(context, budget=budget.with_grace()))
    parts, notes = [(first.conflicts, places[0])], [*first.notes]
    if places == [Place(0)] and not situations.problem.schedule:
        causes = ["There is no solution even without the scenarios.", *first.causes]
        return Advice(first.next_step, notes, causes, situations.conflicts(parts))
    for place in places[1:_MOST_EXPLAINED]:
        if not budget.spent:
            explanation = explain(situations.step_at(place).source, nlp_solver, budget)
            parts.append((explanation.conflicts, place))
            notes += explanation.notes
    conflicts, names = situations.conflicts(parts), [situations.name(place) for place in places]
    if len(conflicts) and len(parts) < len(places):
        notes.append(f"The conflicts cover {len(parts)} of those {len(places)}.")
    causes = [
        f"There is no solution in {first_few(names, _MOST_NAMED)}, even {'each ' * (len(places) > 1)}taken by itself.",
        *(f"In {names[0]}: {cause}" for cause in first.causes),
    ]
    each = "Change the limits $in_conflicts, which each of those needs for itself." if len(conflicts) else "Mend those."
    return Advice(first.next_step if first.causes else f"{each} Then run again.", notes, causes, conflicts)


def _together(situations: Situations, search: JointSearch) -> list[str]:
    """Return a sentence on the limits that hold back the point that is nearest to being a solution."""
    if search.nearest is None or (binding := binding_table(situations, search.nearest)).empty:
        return []
    source, limits = situations.steps[0].source, binding[["element", "index", "limit"]].drop_duplicates()
    names = ["{1} of {0}".format(*source.name_limit(*row)) for row in limits.itertuples(index=False)]
    verdict = "cannot be met together" if search.infeasible else "were not met together"
    return [f"The limits in {_names(situations, binding)} {verdict}. They are {first_few(names, _MOST_NAMED)}."]


def _names(situations: Situations, rows: pd.DataFrame) -> str:
    """Return the steps and the scenarios of these rows, in words."""
    parts = []
    for word in situations.labels(Place(0)):
        labels = rows[word].dropna().unique().tolist()
        if word == "step" and situations.timeline:
            labels = [label for label in situations.timeline.index.to_flat_index() if label in set(labels)]
        if labels:
            parts.append(f"{word}{'s' * (len(labels) > 1)} {first_few([*map(label_text, labels)], _MOST_NAMED)}")
    if not situations.timeline and (rows["scenario"].isna().any() or not parts):
        parts.insert(0, "the net itself")
    return " and in ".join(parts)


def _remedy(situations: Situations, search: JointSearch, nlp_solver: str, context: Context) -> pd.DataFrame:
    """Return a few changes of limits after which all admitted situations have a solution together."""
    joint, nearest = search.joint, search.nearest
    modes = nearest.modes if nearest else np.full(len(joint.exclusive), -1)
    stack = joint.stack([each.lifted or each.case for each in joint.situations], joint.rows_in(modes))
    remedy = find_remedy(stack.case, situations.freedom(joint, stack), nlp_solver, context.budget)
    return situations.conflicts_in(stack, remedy.changes if remedy else [])
