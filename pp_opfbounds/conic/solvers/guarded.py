"""Our own solver where it works, and Clarabel where it does not."""

import itertools
from collections.abc import Iterable, Iterator

from pp_opfbounds import jit
from pp_opfbounds.arrays import Floats
from pp_opfbounds.conic.program import Program
from pp_opfbounds.conic.solvers import builtin, clarabel
from pp_opfbounds.conic.solvers.interface import Answer
from pp_opfbounds.conic.solvers.trial import put_on_trial
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.runtime.fallbacks import note_fallback


def solve(
    program: Program, objectives: Iterable[Floats], tolerance: float, budget: Budget, threads: int = 1
) -> Iterator[Answer]:
    waiting = iter(objectives)
    first = list(itertools.islice(waiting, builtin.WORTH_LANES))
    reason = obstacle(in_lanes=len(first) == builtin.WORTH_LANES)
    if reason is None:
        return builtin.solve(program, itertools.chain(first, waiting), tolerance, budget, threads)
    note_fallback(
        "builtin",
        f"The built-in solver does not work here ({reason}), so Clarabel took its place. The bounds hold all the same, "
        "but large nets take longer.",
    )
    return clarabel.solve(program, itertools.chain(first, waiting), tolerance, budget)


def obstacle(in_lanes: bool) -> str | None:
    """Why ours cannot be used. The kernels for several lanes take seconds to compile, so only their users wait."""
    for objectives in (1, builtin.WORTH_LANES) if in_lanes else (1,):
        if jit.obstacle() is None:
            put_on_trial(objectives)
    return jit.obstacle()
