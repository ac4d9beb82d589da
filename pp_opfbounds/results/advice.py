"""What a finished search means for the user: the causes, in the order in which to look at them, and the next step."""

import math
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from pp_opfbounds.adapters.source import Source
from pp_opfbounds.results.conflicts import Explanation, explain, no_conflicts
from pp_opfbounds.results.findings import Status
from pp_opfbounds.results.islands import cut_off_islands
from pp_opfbounds.results.shifts import Mismatch, shift_mismatch
from pp_opfbounds.results.switching import curing_switches
from pp_opfbounds.results.taps import curing_taps
from pp_opfbounds.results.trials import Trials
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.bounds import Bounds
from pp_opfbounds.search.ledger import Ledger
from pp_opfbounds.search.run import Goal

_NOTICEABLE = 1e3
"""A saving gets a note only if it is this many times the resolution of the cost, and so far above a solve's noise."""
NO_PRICES = "The solution has no prices, as the search for it stopped short of a local optimum."
_UNLIMITED_VM = 2
"""An upper voltage limit of this many per unit, which is pandapower's default, counts as missing."""


@dataclass(frozen=True)
class Advice:
    """Advice is the part of a certificate that is in words: its notes, its causes and what to do next."""

    next_step: str
    notes: list[str]
    causes: list[str] = field(default_factory=list)
    """Why there is no solution: structure first, then what-ifs. Limits come last, as `conflicts`."""
    conflicts: pd.DataFrame = field(default_factory=no_conflicts)


NO_SETTING = Advice("Decide more cells, or allow more changes.", [])


def advise(source: Source, ledger: Ledger, goal: Goal, status: Status, is_loop: bool, spare: Budget | None) -> Advice:
    """Return the advice on a finished search.

    `is_loop` says that the caller is `runopp`, which writes the results itself. `spare` is time for what-ifs on a
    solved net, in place of what the search has left.
    """
    if ledger.solution is None:
        return _without_solution(source, ledger, goal)
    trials = Trials(source, goal.nlp_solver, spare or ledger.context.budget)
    notes = [
        *(island.note for island in cut_off_islands(source)),
        *_gross_shift(shift_mismatch(source)),
        *source.adviser.on_solution(ledger.solution.point),
        *trials.savings(ledger.solution, _NOTICEABLE * ledger.resolution),
        *source.adviser.on_own_solver(is_replaced=is_loop),
    ]
    if ledger.solution.prices is None:
        notes.append(NO_PRICES)
    steps = [] if is_loop else [source.adviser.how_to_get_results]
    if status is Status.BOUNDED:
        closed = "The bounds agree as closely as a solution's tolerance allows, though not to the target."
        steps.append(closed if ledger.unresolvable else f"To narrow the gap, try {harder(goal, ledger)}.")
    return Advice(" ".join(steps), notes)


def _without_solution(source: Source, ledger: Ledger, goal: Goal) -> Advice:
    """Look for the causes: islands first, then what-ifs on shifts, flags, taps and switches, and limits last."""
    islands, mismatch, budget = cut_off_islands(source), shift_mismatch(source), ledger.context.budget
    if not goal.local_solve:
        wanted = "which limits are in conflict" if ledger.infeasible else "a solution and its gap"
        notes = [*(island.note for island in islands), *_gross_shift(mismatch)]
        return Advice(f"Run again with local_solve=True to get {wanted}.", notes)

    structure = [*(island.note for island in islands if island.is_unbalanced), *source.adviser.cut_off_plants]
    notes = [island.note for island in islands if not island.is_unbalanced]
    if any(island.is_dead for island in islands):
        return Advice("Reconnect what is cut off, or take it out of service. Then run again.", notes, structure)
    ledger.context.progress.stage("causes")
    trials = Trials(source, goal.nlp_solver, budget)
    shifts = trials.cures([mismatch.what_if] if mismatch else [])
    explanation = explain(source, goal.nlp_solver, budget) if ledger.infeasible else Explanation(no_conflicts(), [])
    flags = [] if shifts else trials.cures([flag.what_if for flag in source.adviser.held(None, None)])
    skips_what_ifs = shifts or source.question.decisions
    positions = None if skips_what_ifs else curing_taps(source, goal.nlp_solver, budget)
    taps = trials.cures([positions] if positions else [])
    switching = None if skips_what_ifs or taps else curing_switches(source, goal.nlp_solver, ledger.context)
    switches = trials.cures([switching[0]] if switching else [])
    doubts = [] if shifts else _gross_shift(mismatch)
    ways = {
        "reconnect what is cut off": structure,
        "correct the phase shifts": shifts or doubts,
        "set the taps as above": taps,
        "switch as above": switches,
        "set controllable=True as above": flags,
        "change the limits in `conflicts` together": len(explanation.conflicts),
    }
    edits = ", or ".join(way for way, applies in ways.items() if applies)
    steps = [f"{edits[0].upper()}{edits[1:]}. Then run again."] if edits else []
    if taps and positions and (keys := [key for key in positions.edits if key in source.decider.roles]):
        steps.append(f"To find the best taps, pass decide={keys!r}.")
    if switches and switching:
        steps.append(f"To find the best switching, pass {switching[1]}.")
    if not ledger.infeasible:
        steps.append(f"{'Or try' if edits else 'Try'} {harder(goal, ledger)}. {_easier(source)}")
    cures = [*shifts, *taps, *switches, *flags]
    is_superseded = cures and explanation.conflicts.empty
    notes += [*doubts, *explanation.summary, *([] if is_superseded else explanation.notes)]
    notes += source.adviser.on_conflicts(explanation.conflicts)
    notes += [*source.adviser.on_no_solution(), *([] if cures else trials.suspects(explanation.conflicts))]
    return Advice(" ".join(steps), notes, [*structure, *cures], explanation.conflicts)


def _gross_shift(mismatch: Mismatch | None) -> list[str]:
    """Return a note if the phase shifts round some loop are too far from cancelling to be meant."""
    return [f"{mismatch.finding}, so a current circulates. Check them."] if mismatch and mismatch.is_gross else []


def harder(goal: Goal, ledger: Bounds[Any]) -> str:
    """Return words for the argument that would make the search try harder."""
    budget = ledger.context.budget
    if goal.recipe is None:
        return f"a time_limit above {max(budget.elapsed, 1):.0f} s"
    lacked_time = (budget.spent or ledger.cut_short) and math.isfinite(budget.seconds) and not budget.interrupted
    return f"a time_limit above {max(budget.elapsed, budget.seconds, 1):.0f} s" if lacked_time else 'relaxation="auto"'


def _easier(source: Source) -> str:
    """Return advice on what would make an undecided problem easier to settle."""
    case = source.case
    lacking = {
        "voltages": ((case.buses.vm_min == 0) | (case.buses.vm_max >= _UNLIMITED_VM)).any(),
        "branch loading": (case.branches.rating == math.inf).all(axis=1).any(),
    }
    limits = " and ".join(name for name, lacks in lacking.items() if lacks)
    start = "If a power flow converges, run it first: its result is used as a start."
    return f"{start} Limits on {limits}, where they are missing, make a proof much easier." if limits else start
