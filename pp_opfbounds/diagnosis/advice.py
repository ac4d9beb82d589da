"""What one net's solution, or its lack of one, means for the user."""

from dataclasses import dataclass, field

import pandas as pd

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.elastic import Remedy
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.context import Context
from pp_opfbounds.diagnosis.conflicts import Explanation, conflicts_of, explain, no_conflicts, unserved_notes
from pp_opfbounds.diagnosis.islands import cut_off_islands
from pp_opfbounds.diagnosis.shifts import Mismatch, shift_mismatch
from pp_opfbounds.diagnosis.switching import curing_switches
from pp_opfbounds.diagnosis.taps import curing_taps
from pp_opfbounds.diagnosis.trials import Trials


@dataclass(frozen=True)
class Advice:
    """Advice is what an outcome says beyond its bounds."""

    next_step: str = ""
    """A `string.Template` for the words that differ between Python and the command line, such as $time_limit."""
    notes: list[str] = field(default_factory=list)
    causes: list[str] = field(default_factory=list)
    """Why there is no solution: structure first, then what-ifs. Limits come last, as `conflicts`."""
    conflicts: pd.DataFrame = field(default_factory=no_conflicts)


def on_structure(source: Source) -> list[str]:
    """Return the notes on islands and phase shifts, which take no solve."""
    return [*(island.note for island in cut_off_islands(source)), *_gross_shift(shift_mismatch(source))]


def on_solution(source: Source, solution: Solution, least: float, nlp_solver: str, context: Context) -> list[str]:
    """Return notes on what is implausible in a solution, and on flags that cost more than `least`."""
    trials = Trials(source, nlp_solver, context.budget)
    return [*source.adviser.on_solution(solution.point), *trials.savings(solution, least)]


def from_remedy(source: Source, remedy: Remedy | None) -> Advice:
    """Return the causes of an infeasible net that take no further solve."""
    causes = [island.note for island in cut_off_islands(source) if island.is_unbalanced][:1]
    if (mismatch := shift_mismatch(source)) and mismatch.is_gross:
        causes.append(f"{mismatch.finding}.")
    if remedy and remedy.unserved.any():
        causes = causes or unserved_notes(source, remedy.unserved)[:1]
    return Advice(causes=causes, conflicts=conflicts_of(source, remedy.changes if remedy else []))


def without_solution(source: Source, is_infeasible: bool, nlp_solver: str, context: Context) -> Advice:
    """Look for the causes: islands first, then what-ifs on shifts, flags, taps and switches, and limits last."""
    islands, mismatch, budget = cut_off_islands(source), shift_mismatch(source), context.budget
    structure = [*(island.note for island in islands if island.is_unbalanced), *source.adviser.cut_off_plants]
    notes = [island.note for island in islands if not island.is_unbalanced]
    if any(island.is_dead for island in islands):
        return Advice("Reconnect what is cut off, or take it out of service. Then run again.", notes, structure)
    trials = Trials(source, nlp_solver, budget)
    shifts = trials.cures([mismatch.what_if] if mismatch else [])
    explanation = explain(source, nlp_solver, budget) if is_infeasible else Explanation(no_conflicts(), [])
    flags = [] if shifts else trials.cures([flag.what_if for flag in source.adviser.held(None, None)])
    skips_what_ifs = shifts or source.question.decisions
    positions = None if skips_what_ifs else curing_taps(source, nlp_solver, budget)
    taps = trials.cures([positions] if positions else [])
    switching = None if skips_what_ifs or taps else curing_switches(source, nlp_solver, context)
    switches = trials.cures([switching[0]] if switching else [])
    doubts = [] if shifts else _gross_shift(mismatch)
    ways = {
        "reconnect what is cut off": structure,
        "correct the phase shifts": shifts or doubts,
        "set the taps as above": taps,
        "switch as above": switches,
        "set controllable=True as above": flags,
        "change the limits $in_conflicts together": len(explanation.conflicts),
    }
    edits = ", or ".join(way for way, applies in ways.items() if applies)
    steps = [f"{edits[0].upper()}{edits[1:]}. Then run again."] if edits else []
    if taps and positions and (keys := [key for key in positions.edits if key in source.control_reader.roles]):
        steps.append(f"To find the best taps, $pass decide={keys!r}.")
    if switches and switching:
        steps.append(f"To find the best switching, $pass {switching[1]}.")
    cures = [*shifts, *taps, *switches, *flags]
    is_superseded = cures and explanation.conflicts.empty
    notes += [*doubts, *explanation.summary, *([] if is_superseded else explanation.notes)]
    notes += source.adviser.on_conflicts(explanation.conflicts)
    if source.tap_controllers and len(explanation.conflicts):
        notes.append("The conflicts hold the controlled taps where they rest. Check the controllers' bands first.")
    notes += [*source.adviser.on_no_solution(), *([] if cures else trials.suspects(explanation.conflicts))]
    return Advice(" ".join(steps), notes, [*structure, *cures], explanation.conflicts)


def _gross_shift(mismatch: Mismatch | None) -> list[str]:
    """Return a note if the phase shifts round some loop are too far from cancelling to be meant."""
    return [f"{mismatch.finding}, so a current circulates. Check them."] if mismatch and mismatch.is_gross else []
