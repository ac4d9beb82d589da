"""Runs a set of scenarios: the first ones here, to learn what they need, and then the rest on the workers."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pp_opfbounds.context import Context
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.propagation import propagate
from pp_opfbounds.relaxations.recipes import parse
from pp_opfbounds.runtime.workers import Workers, process_workers
from pp_opfbounds.search.named import tightening_rounds
from pp_opfbounds.studies.scenario_solver import Row, ScenarioSolver, Study, certify_batch
from pp_opfbounds.studies.scenarios import Scenarios

_PILOTS = 2
"""The first scenario finds the model that is needed, and the second how long one takes with it."""
_SECONDS_PER_BATCH = 0.5
_LARGEST_BATCH = 50
_SECONDS_WORTH_PROCESSES = 3.0
"""Starting them takes about a second."""
_SHARE_FOR_TIGHTENING = 0.2
_TIGHTENING_FOR_AUTO = "qc-n+lnc+current"


def run_study(
    study: Study, scenarios: Scenarios, waiting: list[int], context: Context, own_workers: bool
) -> Iterator[tuple[int, Row]]:
    """Rows as they finish. With `own_workers`, processes take over from the context's threads if the rest is long."""
    if study.goal.recipe is not None:
        study = replace(study, limits=_tightened(study, context.until(study.seconds)))
    solver, quiet = ScenarioSolver(study), Context(context.solver, context.budget, context.workers)
    done, seconds = 0, math.inf
    context.progress.stage("scenarios", len(waiting))

    def best_done_here() -> bool:
        short = seconds * (len(waiting) - done) < _SECONDS_WORTH_PROCESSES
        return done < _PILOTS or (own_workers and (short or context.workers.count == 1))

    while done < len(waiting) and best_done_here():
        row = solver.certify(scenarios[waiting[done]], quiet)
        if context.budget.interrupted:
            return
        yield waiting[done], row
        context.progress.advance()
        seconds = row.seconds if done < _PILOTS else _smoothed(seconds, row)
        done += 1
        if done == 1 and study.goal.recipe is None and solver.needed_more_than_a_model:
            turn = quiet.until(_SHARE_FOR_TIGHTENING * seconds * (len(waiting) - done))
            solver.study = replace(solver.study, limits=_tightened(study, turn))
    if done == len(waiting):
        return
    if own_workers:
        with process_workers(context.workers, context.budget) as workers:
            yield from _distribute(solver.study, scenarios, waiting[done:], seconds, workers, context)
    else:
        yield from _distribute(solver.study, scenarios, waiting[done:], seconds, context.workers, context)


def _smoothed(seconds: float, row: Row) -> float:
    return 0.8 * seconds + 0.2 * row.seconds if math.isfinite(row.seconds) else seconds


def _tightened(study: Study, context: Context) -> Limits:
    """For the whole range of loads. Empty limits are kept from the models: each scenario finds its own proof."""
    limits = study.limits if study.goal.recipe else propagate(study.network, study.limits)
    if limits.empty:
        return study.limits
    for tighter in tightening_rounds(study.network, limits, study.goal.recipe or parse(_TIGHTENING_FOR_AUTO), context):
        limits = limits if tighter.empty else tighter
    return limits


def _distribute(
    study: Study, scenarios: Scenarios, waiting: list[int], seconds: float, workers: Workers, context: Context
) -> Iterator[tuple[int, Row]]:
    shared = workers.share(study)

    def batches() -> Iterator[tuple[Any, ...]]:
        start = 0
        while start < len(waiting) and not context.budget.spent:
            fair_share = (len(waiting) - start) / workers.count
            size = max(int(min(_SECONDS_PER_BATCH / max(seconds, 1e-3), _LARGEST_BATCH, fair_share)), 1)
            yield shared, [scenarios[position] for position in waiting[start : start + size]], context.budget
            start += size

    def lost(arguments: tuple[Any, ...], error: BaseException) -> list[tuple[int, Row]]:
        return [(each.position, Row.failed(f"its worker was lost ({type(error).__name__})")) for each in arguments[1]]

    for rows in workers.run(certify_batch, batches(), on_loss=lost):
        for position, row in rows:
            seconds = _smoothed(seconds, row)
            yield position, row
        context.progress.advance(len(rows))
