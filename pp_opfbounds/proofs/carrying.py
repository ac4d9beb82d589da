"""A proof, carried over to a case whose numbers differ from the file's by rounding.

However small, such a difference can reverse a verdict. So the checker replays the steps on the case's own numbers.
Each step is only a hint there: one that it refuses is weakened or left out.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pp_opfbounds.checker import Refusal
from pp_opfbounds.checker.problem import Problem
from pp_opfbounds.checker.ranges import ANY, Range
from pp_opfbounds.checker.reading import MALFORMED, limits, lines, parsed
from pp_opfbounds.checker.replay import STATED_KINDS, Replay, Step
from pp_opfbounds.problem.case import Case
from pp_opfbounds.proofs.units import above, below
from pp_opfbounds.proofs.upper_end import prove_near

_CONCESSIONS = 1e-12, 1e-10, 1e-8, 1e-6, 1e-4
"""By how much a refused step's number is weakened, relative to its size, in one try after another."""


def carried_over(path: str | os.PathLike[str], case: Case, problem: Problem) -> tuple[float, float]:
    """Return the bounds on the cost that the steps of a valid file prove for the case, which has this problem."""
    steps = map(parsed, lines(path))
    next(steps)
    replay = Replay(problem, next(steps))
    stated = {kind: [ANY] * len(replay.known.ranges[kind]) for kind in STATED_KINDS}
    for step in steps:
        # The file's own replay skips, unread, what follows a contradiction.
        with suppress(Refusal, *MALFORMED):
            if step["rule"] == "solution":
                prove_near(replay, case, np.array(step["point"], float), step["pieces"] if problem.curves else [])
            elif step["rule"] == "limits":
                replay.take(step | _widened_to_known(replay, stated, step))
            elif step["rule"] != "conclusion":
                _take_first(replay, _weaker_and_weaker(step))
    known = replay.known
    return -math.inf if known.cases else below(min(known.floor, known.excluded)), above(replay.solution_cost)


def _take_first(replay: Replay, steps: Iterator[Step]) -> None:
    """Take the first of the steps that the checker accepts, if any."""
    for step in steps:
        with suppress(Refusal):
            return replay.take(step)


def _weaker_and_weaker(step: Step) -> Iterator[Step]:
    yield step
    for concession in _CONCESSIONS:
        if step["rule"] == "exchange":
            yield step | {"threshold": step["threshold"] * (1 + concession)}
        elif step["rule"] == "bound" and step["on"] != "cost":
            yield step | {"at": step["at"] - step["side"] * concession * max(1.0, abs(step["at"]))}


def _widened_to_known(replay: Replay, stated: dict[str, list[Range]], step: Step) -> Step:
    """Return the rows that state the file's ranges, each widened to hold what is known here."""
    rows: Step = {}
    for kind, ranges in stated.items():
        changed = {k: limits(lower, upper) for k, lower, upper in step.get(kind, [])}
        rows[kind] = []
        for k, known in enumerate(replay.known.ranges[kind]):
            ranges[k] = changed.get(k, ranges[k])
            if k in changed or not ranges[k].holds(known):
                ends = below(min(ranges[k].lo, known.lo)), above(max(ranges[k].hi, known.hi))
                rows[kind].append([k, *(end if math.isfinite(end) else None for end in ends)])
    return rows
