"""What a finished search means for the user: the causes, in the order in which to look at them, and the next step."""

from dataclasses import dataclass, field

import pandas as pd

from pp_opfbounds.adapters.source import Source
from pp_opfbounds.results.conflicts import Explanation, explain, no_conflicts
from pp_opfbounds.results.findings import Status
from pp_opfbounds.results.islands import cut_off_islands
from pp_opfbounds.results.trials import Trials
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.ledger import Ledger
from pp_opfbounds.search.run import Goal

_NOTICEABLE = 1e3
"""A saving, in resolutions."""


@dataclass(frozen=True)
class Advice:
    next_step: str
    notes: list[str]
    causes: list[str] = field(default_factory=list)
    """Why there is no solution: structure first, then flags. Limits come last, as `conflicts`."""
    conflicts: pd.DataFrame = field(default_factory=no_conflicts)


def advise(source: Source, ledger: Ledger, goal: Goal, status: Status, is_loop: bool, spare: Budget | None) -> Advice:
    """`spare` is time for trials on a solved net, in place of what the search has left."""
    if ledger.solution is None:
        return _without_solution(source, ledger, goal)
    trials = Trials(source, goal.nlp_solver, spare or ledger.context.budget)
    notes = [
        *(island.note for island in cut_off_islands(source)),
        *source.adviser.on_solution(ledger.solution.point),
        *trials.savings(ledger.solution, _NOTICEABLE * ledger.resolution),
    ]
    if ledger.solution.prices is None:
        notes.append("The solution has no prices, as the search for it stopped short of a local optimum.")
    steps = [] if is_loop else [source.adviser.how_to_get_results]
    if status is Status.BOUNDED:
        closed = "The bounds agree as closely as a solution's tolerance allows, though not to the target."
        steps.append(closed if ledger.unresolvable else f"To narrow the gap, try {_harder(goal, ledger)}.")
    return Advice(" ".join(steps), notes)


def _without_solution(source: Source, ledger: Ledger, goal: Goal) -> Advice:
    islands, budget = cut_off_islands(source), ledger.context.budget
    if not goal.local_solve:
        wanted = "which limits are in conflict" if ledger.infeasible else "a solution and its gap"
        return Advice(f"Run again with local_solve=True to get {wanted}.", [island.note for island in islands])

    structure = [*(island.note for island in islands), *source.adviser.cut_off_plants]
    if any(island.is_dead for island in islands):
        return Advice("Reconnect what is cut off, or take it out of service. Then run again.", [], structure)
    ledger.context.progress.stage("causes")
    explanation = explain(source, goal.nlp_solver, budget) if ledger.infeasible else Explanation(no_conflicts(), [])
    trials = Trials(source, goal.nlp_solver, budget)
    remedies = trials.cures([flag.setting for flag in source.adviser.held(None, None)])
    ways = {
        "reconnect what is cut off": structure,
        "set controllable=True as above": remedies,
        "change the limits in `conflicts` together": len(explanation.conflicts),
    }
    edits = ", or ".join(way for way, applies in ways.items() if applies)
    steps = [f"{edits[0].upper()}{edits[1:]}. Then run again."] if edits else []
    if not ledger.infeasible:
        steps.append(f"{'Or try' if edits else 'Try'} {_harder(goal, ledger)}. {_easier(source)}")
    flags = [] if remedies else trials.suspects(explanation.conflicts)
    notes = [*explanation.summary, *explanation.notes, *source.adviser.on_no_solution(), *flags]
    return Advice(" ".join(steps), notes, [*structure, *remedies], explanation.conflicts)


def _harder(goal: Goal, ledger: Ledger) -> str:
    return 'relaxation="auto"' if goal.recipe else f"a time_limit above {max(ledger.context.budget.elapsed, 1):.0f} s"


def _easier(source: Source) -> str:
    case = source.case
    lacking = {
        "voltages": ((case.buses.vm_min == 0) | (case.buses.vm_max >= 2)).any(),
        "branch loading": (case.branches.rating == float("inf")).any(),
    }
    limits = " and ".join(name for name, lacks in lacking.items() if lacks)
    start = "If a power flow converges, run it first: its result is used as a start."
    return f"{start} Limits on {limits}, where they are missing, make a proof much easier." if limits else start
