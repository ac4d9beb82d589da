"""Who certifies which scenario, and for how long.

Every scenario has a quick round before any has its whole time. The first ones run here, to learn what they need.
"""

import math
import statistics
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from pp_opfbounds.context import Context
from pp_opfbounds.problem.propagation import propagate
from pp_opfbounds.relaxations.recipes import parse
from pp_opfbounds.runtime.workers import Workers
from pp_opfbounds.search.named import tightening_rounds
from pp_opfbounds.studies.scenario_solver import ScenarioSolver, certify_batch
from pp_opfbounds.studies.tasks import Common, Reply, Scenario
from pp_opfbounds.studies.window import LENGTH

_ROUNDS = 3
"""There is a quick round, a full one, and one for the scenarios that a worker lost in the full one."""
_QUICK_SECONDS = 1.0
"""A scenario gets at least this time in the quick round, so that one straggler holds up no other."""
_QUICK_FACTOR = 4
"""It gets this many times the median of the recent scenarios, if that is more."""
_PILOTS = 2
"""This many scenarios run here first. One finds the model that is needed, and the next how long one takes with it."""
_SECONDS_PER_BATCH = 0.5
"""In the quick round, a worker gets as many scenarios at once as should take this long, or as two windows hold."""
_LARGEST_BATCH = 50
"""It never gets more than this many at once."""
_SHARE_FOR_TIGHTENING = 0.2
"""If the first scenario is hard, tightening the hull gets this share of the time that the others would take."""
_TIGHTENING_FOR_AUTO = "qc-n+lnc+current"
"""`auto` tightens the hull over this relaxation."""
_RECENT = 15
"""The usual time of a scenario is judged from this many of the latest."""

Replies = Iterator[tuple[int, Reply]]


def run_rounds(study: Common, hand_out: Callable[[int], Scenario], waiting: list[int], context: Context) -> Replies:
    """Yield replies as they come. One that is not final may be followed by another for the same position."""
    if study.goal.recipe is not None:
        study = _tightened(study, context.until(study.seconds))
    rounds = _Rounds(study, hand_out, context)
    earlier: dict[int, Reply | None] = dict.fromkeys(waiting)
    for number in range(_ROUNDS):
        if not earlier or context.budget.spent:
            return
        context.progress.stage("open scenarios" if number else "scenarios", len(earlier))
        left: dict[int, Reply | None] = {}
        for position, reply in rounds.round(earlier, is_quick=not number):
            yield position, reply
            context.progress.advance()
            if not reply.is_final:
                left[position] = reply if reply.result else None
        earlier = dict(sorted(left.items()))


class _Rounds:
    """It runs a study's rounds: here while that is quicker, and then in batches on the workers."""

    def __init__(self, study: Common, hand_out: Callable[[int], Scenario], context: Context) -> None:
        self._solver, self._hand_out, self._context = ScenarioSolver(study), hand_out, context
        self._shared: Common | None = None
        self._recent: deque[float] = deque(maxlen=_RECENT)
        self._earlier: dict[int, Reply | None] = {}
        self._is_quick = True

    def round(self, earlier: dict[int, Reply | None], is_quick: bool) -> Replies:
        self._earlier, self._is_quick = earlier, is_quick
        waiting, context = deque(earlier), self._context
        quiet = Context(context.solver, context.budget, context.workers)
        while waiting:
            if workers := self._workers_for(len(waiting)):
                yield from self._distribute(waiting, workers)
                return
            scenario = self._scenario(waiting.popleft())
            reply = self._solver.certify(replace(scenario, upcoming=map(self._hand_out, waiting)), quiet)
            if context.budget.interrupted:
                return
            yield scenario.position, self._noted(reply)
            study = self._solver.study
            if len(self._recent) == 1 and study.goal.recipe is None and self._solver.needed_more_than_a_model:
                seconds = min(_SHARE_FOR_TIGHTENING * reply.seconds * len(waiting), study.seconds)
                self._solver.study = _tightened(study, quiet.until(seconds))

    def _workers_for(self, count: int) -> Workers | None:
        """Return the workers for this many scenarios, or None if the next is best done here."""
        if self._is_quick and len(self._recent) < _PILOTS:
            return None
        seconds = self._mean_seconds * count if self._is_quick else math.inf if count > 1 else 0.0
        return self._context.workers.elsewhere_for(seconds)

    @property
    def _mean_seconds(self) -> float:
        return max(statistics.fmean(self._recent or [0.0]), 1e-3)

    def _noted(self, reply: Reply) -> Reply:
        if reply.seconds > 0:
            self._recent.append(reply.seconds)
        return reply

    def _scenario(self, position: int) -> Scenario:
        study = self._solver.study
        seconds = max(_QUICK_SECONDS, _QUICK_FACTOR * statistics.median_low(self._recent or [0.0]))
        never_settles = study.goal.recipe is None and not study.goal.local_solve
        if never_settles or not self._is_quick or 2 * seconds > study.seconds:
            seconds = math.inf
        return replace(self._hand_out(position), quick_seconds=seconds, earlier=self._earlier[position])

    def _distribute(self, waiting: deque[int], workers: Workers) -> Replies:
        """Run the waiting scenarios on the workers, and yield their replies."""
        budget, running = self._context.budget, 0
        self._shared = self._shared or workers.share(self._solver.study)

        def batches() -> Iterator[tuple[Any, ...] | None]:
            nonlocal running
            while (waiting or running) and not budget.spent:
                wanted = max(_SECONDS_PER_BATCH / self._mean_seconds, 2 * LENGTH if self._solver.study.hull else 0)
                size = min(wanted, _LARGEST_BATCH, len(waiting) / workers.count)
                count = min(max(int(size), 1) if self._is_quick else 1, len(waiting))
                batch = [self._scenario(waiting.popleft()) for _ in range(count)]
                running += bool(batch)
                yield (self._shared, batch, 2 * _SECONDS_PER_BATCH, budget) if batch else None

        def lost(arguments: tuple[Any, ...], error: BaseException) -> tuple[list[tuple[int, Reply]], list[int]]:
            failure = Reply(None, math.nan, False, setback=f"its worker was lost ({type(error).__name__})")
            return [(scenario.position, scenario.earlier or failure) for scenario in arguments[1]], []

        for replies, not_started in workers.run(certify_batch, batches(), on_loss=lost):
            running -= 1
            waiting.extendleft(reversed(not_started))
            yield from ((position, self._noted(reply)) for position, reply in replies)


def _tightened(study: Common, context: Context) -> Common:
    """Return the study with its hull tightened. Empty limits are dropped, so each scenario finds its own proof."""
    if study.hull is None:
        return study
    (network, limits), recipe = study.hull, study.goal.recipe
    limits = limits if recipe else propagate(network, limits)
    if limits.empty:
        return study
    for tighter in tightening_rounds(network, limits, recipe or parse(_TIGHTENING_FOR_AUTO), context):
        limits = limits if tighter.empty else tighter
    return replace(study, hull=study.hull._replace(limits=limits))
