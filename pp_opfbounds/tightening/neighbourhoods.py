"""Tightening over small pieces of the network, in time that grows linearly with it."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.conic.expr import Expr
from pp_opfbounds.conic.program import Program
from pp_opfbounds.conic.solvers.interface import Solver
from pp_opfbounds.conic.verify import Objective, Verifier
from pp_opfbounds.context import Context
from pp_opfbounds.problem.limits import Limits, Quantity
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.propagation import balance, propagate
from pp_opfbounds.relaxations.lnc import add_product_floor
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.relaxations.recipes import Part, build
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.tightening.minimal_network import PRECISION
from pp_opfbounds.tightening.probes import Probes, Targets, linear_quantity
from pp_opfbounds.tightening.sweep import raised

_RADIUS = 2
"""For `local_bounds`, a pair's piece has the balances of the buses within this many branches of it."""
_PIECES_PER_TASK = 16
"""A piece solves too quickly to be worth a task by itself, so a worker gets this many at once."""
_TOLERANCE = 1e-6
"""The tolerance of each solve, which lies well below `PRECISION`."""


def local_bounds(network: Network, limits: Limits, context: Context) -> Limits:
    """Return the limits with each pair's product bounded by the cone relaxation of its neighbourhood.

    Section 4.4 of Kocuk, Dey and Sun (arXiv:1504.06770).
    """
    pairs = np.flatnonzero(network.proper)
    targets = Targets.concatenate(Targets.both_ends(quantity, pairs) for quantity in (Quantity.REAL, Quantity.IMAG))
    context.progress.stage("local bounds", len(pairs))
    limits = _tighten_near(
        build(network, limits, [add_product_floor]), targets, targets.index, _RADIUS, PRECISION, context
    )
    return propagate(network, limits, ~limits.acute)


def bound_consistency(network: Network, limits: Limits, parts: tuple[Part, ...], context: Context) -> Iterator[Limits]:
    """Make every pair and every balance consistent by itself, and yield the limits after each round.

    This is the suffix `-b`, from section 5 of Coffrin, Hijazi and Van Hentenryck (CP 2015).
    """
    pairs, ends = np.flatnonzero(network.proper), network.ends
    flows = np.flatnonzero(np.tile(network.proper[ends.pair], 2))
    targets = Targets.concatenate(
        [
            Targets.both_ends(Quantity.ANGLE, pairs),
            Targets.both_ends(Quantity.VM, network.pairs.from_bus[pairs]),
            Targets.both_ends(Quantity.VM, network.pairs.to_bus[pairs]),
            Targets.both_ends(Quantity.FLOW, flows),
        ]
    )
    pair = np.repeat(np.concatenate([pairs, pairs, pairs, np.tile(ends.pair, 2)[flows]]), 2)
    stale = pairs
    for number in itertools.count(1):
        before, chosen = targets.intervals(limits).lo, np.isin(pair, stale)
        if limits.empty or context.budget.spent or not chosen.any():
            return
        context.progress.stage(f"bound consistency, round {number}", len(stale))
        model = build(network, limits, [*parts, _add_flow_limits])
        limits = _tighten_near(model, targets[chosen], pair[chosen], -1, PRECISION, context)
        limits = balance(network, propagate(network, limits, ~limits.acute))
        yield limits
        stale = np.unique(pair[targets.intervals(limits).lo - before > PRECISION])


def _add_flow_limits(model: Model) -> None:
    model.add_within(linear_quantity(model, Quantity.FLOW), model.limits.flow)


def _tighten_near(
    model: Model, targets: Targets, pair: Ints, radius: int, least_width: float, context: Context
) -> Limits:
    """Tighten each target over the piece around its `pair`.

    For a negative radius that is the pair alone, and else all that the balances of the buses within `radius` steps
    need.
    """
    if not len(targets):
        return model.limits
    centres, piece = np.unique(pair, return_inverse=True)
    columns, probes = _columns_near(model, centres, radius), Probes(model, targets)
    order = np.argsort(piece, kind="stable")
    first = np.searchsorted(piece[order], np.arange(len(centres) + 1))
    program, objectives = context.workers.share(model.program()), probes.objectives[order]

    def tasks() -> Iterator[tuple[Any, ...]]:
        for start in range(0, len(centres), _PIECES_PER_TASK):
            if context.budget.spent:
                return
            stop = min(start + _PIECES_PER_TASK, len(centres))
            rows = slice(first[start], first[stop])
            yield (
                program,
                columns[start:stop],
                order[rows],
                piece[order[rows]] - start,
                objectives[rows],
                context.solver,
                context.budget,
            )
            context.progress.advance(stop - start)

    bounds = np.full(len(targets), -np.inf)
    for places, proved in context.workers.run(_solve_pieces, tasks()):
        bounds[places] = proved
    return raised(model.limits, targets, probes.floors(bounds), least_width)


def _columns_near(model: Model, centres: Ints, radius: int) -> sp.csr_array:
    """Return a matrix with a row for each centre pair, which marks the variables of its piece."""
    network, pairs = model.network, model.network.pairs

    def marks(rows: Ints, columns: Ints, shape: tuple[int, int]) -> sp.csr_array:
        return sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)

    ends = marks(
        np.tile(np.arange(len(pairs)), 2),
        np.concatenate([pairs.from_bus, pairs.to_bus]),
        (len(pairs), network.bus_count),
    )
    near = marks(np.arange(len(centres)), centres, (len(centres), len(pairs)))
    for _ in range(radius + 1):
        near = near @ ends @ ends.T
    owned = [(d.owner[d.quantity.row], d.quantity.column) for d in model.declarations if d.owner is not None]
    owner, column = map(np.concatenate, zip(*owned, strict=True))
    columns = sp.hstack([near @ ends, near], "csr") @ marks(
        owner, column, (network.bus_count + len(pairs), model.column_count)
    )
    columns.sort_indices()
    return columns


def _solve_pieces(
    program: Program,
    pieces: sp.csr_array,
    places: Ints,
    piece: Ints,
    objectives: Expr,
    solver: Solver,
    budget: Budget,
) -> tuple[Ints, Floats]:
    """Minimise each objective over its own piece of the program, and return `places` with the proved bounds."""
    bounds = np.full(len(places), -np.inf)
    for number in range(pieces.shape[0]):
        if budget.spent:
            break
        columns = pieces.indices[pieces.indptr[number] : pieces.indptr[number + 1]]
        local, rows = program.restricted(columns), np.flatnonzero(piece == number)
        verifier, renumbered = Verifier(local), objectives[rows].over(columns)
        posed = [Objective.of(renumbered, len(columns), row) for row in range(len(rows))]
        answers = solver(local, (objective.coefficient for objective in posed), _TOLERANCE, budget)
        bounds[rows] = [
            verifier.prove(objective, answer.duals).bound for objective, answer in zip(posed, answers, strict=True)
        ]
    return places, bounds
