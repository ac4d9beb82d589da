"""One pass over many limits, each tightened over the whole network's relaxation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.conic.solvers.interface import Solver
from pp_opfbounds.conic.verify import Objective, Verified, Verifier
from pp_opfbounds.context import Context
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.propagation import propagate
from pp_opfbounds.relaxations.hints import Hints, Translator
from pp_opfbounds.relaxations.journal import End, Journal, Narrowing
from pp_opfbounds.relaxations.recipes import Part, build
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.tightening.probes import QUANTITIES, Probes, Readings, Targets

_BATCH = (4, 12)
"""The fewest and the most solves per model and lane. More save building it; fewer put new limits to use sooner."""
_LAST_GAIN = 0.025
"""A low-rank solve stops once its bound can gain no more than this share of the way to a relaxed point."""
_LEAST_PROVED_GAIN = 5e-3
"""A limit is worth a step in a proof file if it moves by this share of its width. With a proof, smaller moves are
dropped."""
_ROOM = 2e-3
"""With a proof, a limit gives back this share of its move, which leaves room for rounding its hints."""
_AT_LEAST_WIDTH = 1.01
"""A limit within this multiple of the least width has reached it, but for rounding, and is not tightened further."""


@dataclass(frozen=True, eq=False)
class Sweep:
    """What one pass tightens, over which model, and how closely."""

    parts: tuple[Part, ...]
    targets: Targets
    """The ends to tighten, the most important first."""
    least_gain: Floats
    """A target is skipped once a relaxed point shows that it cannot move this far."""
    least_width: float
    """No limit is made narrower than this, which would only make the models hard to solve."""
    cutoff: float = math.inf
    """Only points that cost no more than this are of interest."""
    derive: bool = False
    """Whether ratings may narrow angles that the case already limits. The papers' models do not let them."""
    tolerance: float = 1e-2
    """The solver's tolerance. Rough solves are safe, since they are verified, and take half the time."""
    lanes: int | None = None
    """The objectives that share most of their work over this model, if not as many as the solver has lanes."""


@dataclass(frozen=True, eq=False)
class _Batch:
    """What a worker proved for the targets at `places` in the sweep."""

    places: Ints
    floors: Floats
    seen: Floats
    """For every target of the sweep, its least value at the relaxed points met so far."""
    reasons: dict[int, tuple[Hints, float]]
    """If a proof is wanted, the hints and the pivot of each floor, by its position in `places`."""


def run_sweep(
    network: Network,
    limits: Limits,
    sweep: Sweep,
    context: Context,
    readings: Floats | None = None,
    journal: Journal | None = None,
) -> Limits:
    """Return the limits after one pass. Workers take batches as they become free, each over the latest limits.

    `readings` are the targets' values at a relaxed point that is already known.
    """
    targets, workers = sweep.targets, context.workers
    seen = np.full(len(targets), np.inf) if readings is None else readings
    fewest, most = (solves * (sweep.lanes or context.traits.lanes) for solves in _BATCH)
    shared = workers.share(network), workers.share(sweep)

    def batches() -> Iterator[tuple[Any, ...]]:
        start = 0
        while not (limits.empty or context.budget.spent or (journal and journal.is_full)):
            current = targets.intervals(limits)
            worthwhile = (seen - current.lo > sweep.least_gain) & (current.width > _AT_LEAST_WIDTH * sweep.least_width)
            waiting = start + np.flatnonzero(worthwhile[start:])
            if not len(waiting):
                return
            places = waiting[: np.clip(len(waiting) // workers.count, fewest, most)]
            context.progress.advance(int(places[-1]) + 1 - start)
            start = int(places[-1]) + 1
            yield *shared, limits, places, seen, journal is not None, context.solver, context.budget

    for batch in workers.run(_solve_batch, batches()):
        seen = np.minimum(seen, batch.seen)
        moved = targets[batch.places]
        limits = raised(limits, moved, batch.floors, sweep.least_width)
        if journal:
            floors = np.minimum(moved.intervals(limits).lo, batch.floors)
            for k, (hints, pivot) in batch.reasons.items():
                end = End(QUANTITIES[moved.kind[k]], int(moved.index[k]), int(moved.sign[k]), float(floors[k]))
                journal.add(Narrowing(end, pivot, hints))
        limits = propagate(network, limits, None if sweep.derive else ~limits.acute)
    return limits


def raised(limits: Limits, targets: Targets, floors: Floats, least_width: float) -> Limits:
    """Apply proved floors, but leave each interval `least_width` unless they prove it empty."""
    proved = targets.raised(limits, floors)
    if proved.empty:
        return proved
    return targets.raised(limits, np.minimum(floors, targets.intervals(proved).widened_to(least_width).lo))


def _solve_batch(
    network: Network,
    sweep: Sweep,
    limits: Limits,
    places: Ints,
    seen: Floats,
    wants_hints: bool,
    solver: Solver,
    budget: Budget,
) -> _Batch:
    """Build one model over the limits, and tighten those of the targets at `places` that can still move."""
    model = build(network, limits, sweep.parts)
    cutoff_rows = model.add(model.cost <= sweep.cutoff) if math.isfinite(sweep.cutoff) else slice(0)
    program, floor = model.program(), sweep.targets.intervals(limits).lo
    guess = (np.where(np.isfinite(seen), seen, floor) + floor) / 2
    probes, readings = Probes(model, sweep.targets[places], guess[places]), Readings(model, sweep.targets)
    verifier, bounds = Verifier(program), np.full(len(places), -np.inf)
    posed: list[tuple[int, Objective]] = []
    outcomes: dict[int, Verified] = {}

    def objectives() -> Iterator[Floats]:
        for position, place in enumerate(places):
            if budget.spent or np.isposinf(bounds).any():
                return
            if seen[place] - floor[place] > sweep.least_gain[place]:
                posed.append((position, Objective.of(probes.objectives, model.column_count, position)))
                yield posed[-1][1].coefficient

    reach = np.minimum(seen[places], sweep.targets[places].intervals(limits).hi) - floor[places]
    known, worthwhile = probes.near(floor[places]), probes.near(floor[places] + _LAST_GAIN * reach)

    def aims(number: int) -> tuple[float, float]:
        position, objective = posed[number]
        return known[position] - objective.constant, worthwhile[position] - known[position]

    task = replace(program, aims=aims) if program.forms else program
    for number, answer in enumerate(solver(task, objectives(), sweep.tolerance, budget)):
        position, objective = posed[number]
        verified = verifier.prove(objective, answer.duals)
        bounds[position] = verified.bound
        if wants_hints:
            outcomes[position] = verified
        if answer.converged:
            seen = np.minimum(seen, readings.at(answer.x))
    if not wants_hints:
        return _Batch(places, probes.floors(bounds), seen, {})

    # Each limit leaves the room that rounding its hints takes.
    before, translator = sweep.targets[places].intervals(limits), Translator(model, program)
    is_worth_proving = probes.floors(bounds) - before.lo > _LEAST_PROVED_GAIN * before.width
    reasons = {}
    for k in np.flatnonzero(is_worth_proving).tolist():
        hints = translator.hints(outcomes[k], float(outcomes[k].duals[cutoff_rows].sum()))
        reasons[k], bounds[k] = (hints, float(probes.pivots[k])), bounds[k] - hints.noise
    floors = np.where(is_worth_proving, (1 - _ROOM) * probes.floors(bounds) + _ROOM * before.lo, -np.inf)
    return _Batch(places, floors, seen, reasons)
