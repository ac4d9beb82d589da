"""A scenario's outcome as its row of the study's table."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.adapters.source import CONSTRAINT
from pp_opfbounds.arrays import Floats
from pp_opfbounds.diagnosis.binding import binding_of
from pp_opfbounds.pipeline.outcome import Outcome, Unserved
from pp_opfbounds.pipeline.outputs import Outputs
from pp_opfbounds.results import outward, sentences
from pp_opfbounds.scenarios.outages import OutageStep
from pp_opfbounds.search.bounds import gap_percent
from pp_opfbounds.search.result import Status, Stop

FAILED = "failed"
_LEADING = 3
"""A reason names this many conflicts, and counts the rest."""
_STOPS = {
    Stop.TOLERANCE: "the bounds agree as closely as a solution's tolerance allows",
    Stop.UNDERCUT: "voltage limits are missing, so a collapsed solution is {}",
    Stop.INTERRUPT: "the study was interrupted",
    Stop.TIME: "the time ran out",
    Stop.RELAXATION: "this relaxation proves no more",
}


class Row(NamedTuple):
    """A row is one scenario's line of the result table."""

    status: str
    lower_bound: float
    upper_bound: float
    gap_percent: float
    seconds: float
    reason: str
    unserved_mw: float
    limit: str = ""
    outputs: Floats | None = None
    """The values of the outputs, in the order of `Outputs.names`."""

    @classmethod
    def failed(cls, reason: str, seconds: float = math.nan) -> "Row":
        return cls(FAILED, math.nan, math.nan, math.nan, seconds, reason, math.nan)


COLUMNS = Row._fields[:-1]


def row_of(outcome: Outcome, outputs: Outputs, setback: str = "") -> Row:
    """Return the row of an outcome. A `setback` says why that is not the last word."""
    result, (step,) = outcome.result, outcome.problem.steps
    sense, status = outcome.problem.sense, result.status
    lower, upper = sense.ends(result.lower_bound, result.upper_bound)
    lost, secured = step.unserved, outcome.security.unserved if outcome.security else Unserved()
    reasons = [
        *[sentences.COLLAPSED] * bool(result.solution and result.solution.is_collapsed),
        *sentences.on_skipped(outcome),
        *(on_lost_load(lost, secured, sense.noun) if status is not Status.INFEASIBLE else ()),
        *map(_as_clause, sentences.on_dropped(result, sense)),
        _why(outcome, setback),
    ]
    return Row(
        status.value,
        float(outward.round_down(lower)),
        float(outward.round_up(upper)),
        float(outward.round_up(gap_percent(result.lower_bound, result.upper_bound))),
        result.seconds,
        "; ".join(filter(None, reasons)),
        max(float(lost.sum()), secured.mw),
        _leading_limit(outcome),
        outputs.of(step, outcome.solutions[0]) if result.solution and outputs.names else None,
    )


def on_lost_load(lost: pd.Series, secured: Unserved, objective: str = "cost") -> Iterator[str]:
    """Yield words on the load that a row's net does not supply, and on a scenario of `secure=` that loses more."""
    if len(lost):
        buses = first_few([str(label) for label in lost.index])
        yield f"{lost.sum():.4g} MW of load is cut off, at bus {buses}, and the {objective} leaves it out"
    if secured.mw > lost.sum():
        yield f"{secured.mw:.4g} MW of load is cut off in {secured.where}"


def _why(outcome: Outcome, setback: str) -> str:
    result, advice = outcome.result, outcome.advice
    if result.status is Status.OPTIMAL:
        return ""
    if result.status is Status.BOUNDED:
        return setback or _STOPS[result.stop].format(outcome.problem.sense.either("cheaper", "better"))
    if result.status is Status.UNDECIDED:
        return setback or ("no solution was found" if result.goal.local_solve else "no solution was sought")
    causes = [_as_clause(cause) for cause in advice.causes]
    for element, index, limit, _, suggested, *_ in advice.conflicts.head(_LEADING).itertuples(index=False):
        causes.append(f"{_named(outcome, element, index, limit)} would have to be {suggested:.6g}")
    if len(advice.conflicts) > _LEADING:
        causes.append(f"and {len(advice.conflicts) - _LEADING} more")
    ending = f": {'; '.join(causes)}" if causes else "; certify this scenario alone to see why"
    return f"proved to have no solution{ending}"


def _leading_limit(outcome: Outcome) -> str:
    """Return the binding limit with the largest effect or, without a solution, the first conflict."""
    (step,), solution = outcome.problem.steps, outcome.result.solution
    table = outcome.binding if solution else outcome.advice.conflicts
    if table is not None:
        return _named(outcome, *table.iloc[0, :3]) if len(table) else ""
    # Steps that were worked out have the cells of the net that they came from, and need not be read for their names.
    if isinstance(step, OutageStep):
        rows = binding_of(step.outages.source, solution.point, solution.prices, step.remainder)
    else:
        rows = binding_of(outcome.problem.source if step.demand else step.source, solution.point, solution.prices)
    if not rows:
        return ""
    element, index, limit = rows[0][:3]
    columns = step.outage_limits.columns_of(element, index, limit) if step.outage_limits else [limit]
    return _named(outcome, element, index, columns[0])


def _named(outcome: Outcome, element: str, index: int, limit: object) -> str:
    source = outcome.problem.source
    name, word = source.name_limit(element, index, limit)
    return f"{word} of {name if element == CONSTRAINT else source.title_of(element, index)}"


def _as_clause(sentence: str) -> str:
    return sentence[0].lower() + sentence[1:].removesuffix(".")
