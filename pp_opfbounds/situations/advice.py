"""What the search of several situations means for the user."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.ac.elastic import find_remedy
from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.adapters.decided import Decided
from pp_opfbounds.joint.search import JointSearch
from pp_opfbounds.joint.settings import SettingSearch
from pp_opfbounds.results.advice import NO_PRICES, NO_SETTING, Advice, harder
from pp_opfbounds.results.changes import without_setting
from pp_opfbounds.results.conflicts import explain
from pp_opfbounds.results.findings import SecurityFindings
from pp_opfbounds.results.islands import cut_off_islands, stranded_slack
from pp_opfbounds.results.labels import label_text
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.bounds import Bounds
from pp_opfbounds.search.run import Goal
from pp_opfbounds.situations.situations import Place, Situations

_MOST_NAMED = 6
"""A sentence names this many steps, scenarios or limits, and counts the rest."""
_LEAST_SECONDS = 2.0
"""The first situation without a solution gets this time to be explained, even if naming them has used up all."""
_MOST_EXPLAINED = 25
"""At most this many situations without a solution are explained, since each takes several local solves."""


def on_solution(situations: Situations, bounds: Bounds, goal: Goal, first_step: str) -> Advice:
    """Return the advice that goes with a solution. `first_step` says how to get at it."""
    assert bounds.solution is not None
    notes = [island.note for island in cut_off_islands(situations.steps[0].source)]
    if bounds.solution.row_prices is None:
        notes.append(NO_PRICES)
    narrow = "" if bounds.closed else f"To narrow the gap, try {harder(goal, bounds)}."
    return Advice(f"{first_step} {narrow}".strip(), notes, conflicts=situations.conflicts([]))


def security_cost(search: JointSearch | SettingSearch) -> float:
    """Return how much more the solution costs than the best one found without the scenarios."""
    return max(search.upper_bound - search.bare_cost, 0.0) if math.isfinite(search.bare_cost) else math.nan


def on_security(situations: Situations, bounds: Bounds, cost: float) -> SecurityFindings | None:
    """Return the load that the scenarios cut off, and sentences on which bind and on the `cost` of security."""
    if situations.security is None:
        return None
    unserved = situations.unserved(bounds.context.budget)
    if bounds.solution is None:
        partly = "the time ran out before all scenarios were examined, so they may cut off more load than `unserved_mw`"
        return SecurityFindings([partly] * unserved.is_partial, unserved)
    places = situations.held_back(bounds.solution)
    binding = dict.fromkeys(place.scenario for place in places if place.scenario is not None)
    names = [label_text(situations.security.index[position]) for position in binding]
    checked = f"checked in all {len(situations.security)} scenarios"
    lines = [
        f"{checked}; a limit binds in scenario {first_few(names, _MOST_NAMED)}" if names else f"{checked}; none binds"
    ]
    if names and cost > 0:
        lines.append(f"security costs {cost:.6g}, against the best solution found without the scenarios")
    return SecurityFindings(lines, unserved)


def on_no_setting(situations: Situations, decided: Decided) -> Advice:
    """Return the advice for decided cells of which no setting counts."""
    return replace(NO_SETTING, causes=[*without_setting(decided)], conflicts=situations.conflicts([]))


def on_all_barred(situations: Situations, loss: str) -> Advice:
    """Return the advice if every setting loses a bus that another keeps. `loss` is an example."""
    cause = (
        "Within max_changes, every setting lets some scenario cut off a bus that another setting keeps supplied. "
        f"With the first that was tried, {loss}."
    )
    return Advice("Allow more changes, or leave such scenarios out.", [], [cause], situations.conflicts([]))


def of_one_setting(words: Advice, bounds: Bounds[Any], which: str, has_barred: bool = False) -> Advice:
    """Return the advice on one setting as that on a problem with decisions that has no solution."""
    verdict = "has a solution" if bounds.infeasible else "was found to have a solution"
    barred = " Those do not count with which a scenario cuts off a bus that another keeps supplied." * has_barred
    cause = f"No setting of the decided cells {verdict}.{barred} What follows is about {which}."
    return replace(words, causes=[cause, *words.causes])


def without_solution(situations: Situations, search: JointSearch, goal: Goal) -> Advice:
    """Return why the search has no solution, and what to change."""
    none = situations.conflicts([])
    if not goal.local_solve:
        wanted = "what is in conflict" if search.infeasible else "a solution and its gap"
        return Advice(f"Run again with local_solve=True to get {wanted}.", [], conflicts=none)
    search.context.progress.stage("causes")
    stranding = _stranding(situations, search)
    hopeless = [number for number in search.hopeless if not (number in stranding or situations.is_narrowed(number))]
    if stranding:
        rest = (
            _by_themselves(situations, hopeless, search, goal) if hopeless else Advice("Then run again.", [], [], none)
        )
        labels = (situations.labels(situations.place_of(number))["scenario"] for number in stranding)
        names = first_few([*dict.fromkeys(map(label_text, labels))], _MOST_NAMED)
        step = f"Leave scenario {names} out of `secure`, since no dispatch can make up for the slack. {rest.next_step}"
        return replace(rest, next_step=step, causes=[*stranding.values(), *rest.causes])
    if hopeless:
        return _by_themselves(situations, hopeless, search, goal)
    causes = _together(situations, search)
    if not search.infeasible:
        return Advice(f"Try {harder(goal, search)}.", causes, conflicts=none)
    conflicts = none if search.joint.has_choices else _remedy(situations, search, goal)
    if conflicts.empty:
        return Advice("Ease the limits, and run again.", [], causes or [_roughly(situations, search)], none)
    is_partial = len(search.screening.admitted) < search.screening.count
    notes = ["The conflicts are those of the scenarios that were examined. Others may need more."] * is_partial
    causes = causes or [f"The limits cannot all be met in {_names(situations, conflicts)}."]
    return Advice("Change the limits in `conflicts` together. Then run again.", notes, causes, conflicts)


def _stranding(situations: Situations, search: JointSearch) -> dict[int, str]:
    """Return a sentence for each hopeless scenario that cuts a slack off, by its number. No limit is to blame there."""
    found = {}
    for number in search.hopeless:
        place = situations.place_of(number)
        base = situations.steps[place.step].source
        if place.step not in search.hopeless and (words := stranded_slack(base, situations.source_of(place))):
            found[number] = f"There is no solution in {situations.name(place)}, which {words}."
    return found


def _roughly(situations: Situations, search: JointSearch) -> str:
    """Return what can be said of an infeasible problem when no limit is known to be at fault."""
    if names := [situations.name(situations.place_of(number)) for number in search.hopeless]:
        return f"No set points that the net itself allows meet the limits in {first_few(names, _MOST_NAMED)}."
    return f"The {'steps' if situations.timeline else 'scenarios'} have no solution together."


def _by_themselves(situations: Situations, hopeless: list[int], search: JointSearch, goal: Goal) -> Advice:
    """Return the advice on situations that have no solution even without the joining rows."""
    places = [situations.place_of(number) for number in hopeless]
    places = [place for place in places if place.scenario is None] or places  # a scenario inherits its base's trouble
    names = first_few([situations.name(place) for place in places], _MOST_NAMED)
    causes = [f"There is no solution in {names}, even {'each ' * (len(places) > 1)}taken by itself."]
    if places == [Place(0)] and not situations.timeline:
        causes = ["There is no solution even without the scenarios."]
    parts: list[tuple[pd.DataFrame, Place]] = []
    notes = []
    for place in places[:_MOST_EXPLAINED]:
        source, budget = situations.source_of(place), search.context.budget
        if source.case.choices or (parts and budget.spent):
            break
        if not (parts or budget.interrupted):
            budget = Budget(max(budget.remaining, _LEAST_SECONDS))
        islands = [island for island in cut_off_islands(source) if island.is_unbalanced]
        causes += [f"In {situations.name(place)}: {island.note}" for island in islands[:1]]
        if not any(island.is_dead for island in islands):
            explanation = explain(source, goal.nlp_solver, budget)
            parts.append((explanation.conflicts, place))
            notes += explanation.notes
    conflicts = situations.conflicts(parts)
    if len(conflicts) and len(parts) < len(places):
        notes.append(f"The conflicts cover {len(parts)} of those {len(places)}.")
    step = (
        "Change the limits in `conflicts`, which each of those needs for itself." if len(conflicts) else "Mend those."
    )
    return Advice(f"{step} Then run again.", notes, causes, conflicts)


def _together(situations: Situations, search: JointSearch) -> list[str]:
    """Return a sentence on the limits that hold back the point that is nearest to being a solution."""
    if search.nearest is None or (binding := situations.binding(search.nearest)).empty:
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


def _remedy(situations: Situations, search: JointSearch, goal: Goal) -> pd.DataFrame:
    """Return a few changes of limits after which all admitted situations have a solution together."""
    joint, nearest = search.joint, search.nearest
    modes = nearest.modes if nearest else np.full(len(joint.exclusive), -1)
    stack = joint.stack([each.lifted or each.case for each in joint.situations], joint.rows_in(modes))
    remedy = find_remedy(stack.case, situations.freedom(joint, stack), goal.nlp_solver, search.context.budget)
    return situations.conflicts_in(stack, remedy.changes if remedy else [])
