"""Rounds of cuts that bring a relaxation's solution into the hulls of its cycles."""

from collections.abc import Iterator

import numpy as np

from pp_opfbounds.arrays import expand_ranges
from pp_opfbounds.conic.separation import independent_groups, separate
from pp_opfbounds.context import Context
from pp_opfbounds.problem.cliques import cycle_cover
from pp_opfbounds.relaxations.recipes import Part, Recipe, build
from pp_opfbounds.relaxations.solving import Relaxed, least_cost

ROUNDS = 5
"""There are at most this many rounds of cuts."""
_GROUPS_PER_TASK = 40
"""One task separates this many independent groups of cones."""


def cutting_rounds(relaxed: Relaxed, recipe: Recipe, parts: tuple[Part, ...], context: Context) -> Iterator[Relaxed]:
    """Yield the relaxation after each round. Its model, which was built from `parts`, gains the cuts."""
    model = relaxed.model
    # A second model numbers its first variables like the first, so that its cuts apply there.
    lifted, cover = build(model.network, model.limits, parts), cycle_cover(model.network)
    first_row = lifted.row_count
    for add_hull in recipe.hulls:
        add_hull(lifted, cover)
    if lifted.row_count == first_row:
        return
    hull = lifted.program(first_row)
    group = independent_groups(hull, model.column_count)
    task = np.unique(group // _GROUPS_PER_TASK, return_inverse=True)[1]
    pieces = []
    for number in range(task.max() + 1):
        cones = np.flatnonzero(task == number)
        rows, _ = expand_ranges(hull.cone_start[cones], hull.cone_size[cones])
        columns = np.union1d(np.arange(model.column_count), hull.matrix[rows].indices)
        pieces.append((context.workers.share(hull.selection(cones, columns)), group[cones]))

    for number in range(1, ROUNDS + 1):
        context.progress.stage(f"cuts, round {number}", len(pieces))
        x, rows_before = relaxed.answer.x, model.row_count
        tasks = ((*piece, x, context.solver, context.budget) for piece in pieces if not context.budget.spent)
        for cuts in context.workers.run(separate, tasks):
            model.add(cuts >= 0.0)
            context.progress.advance()
        if model.row_count == rows_before or context.budget.spent:
            return
        relaxed = least_cost(model, context.lone_solver, context.budget)
        yield relaxed
