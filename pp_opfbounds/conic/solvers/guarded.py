"""Our own solver where it works, and Clarabel where it does not."""

import itertools
from collections.abc import Iterable, Iterator

from pp_opfbounds import jit
from pp_opfbounds.arrays import Floats
from pp_opfbounds.conic.program import Program
from pp_opfbounds.conic.solvers import builtin, clarabel
from pp_opfbounds.conic.solvers.builtin.settings import WORTH_LANES
from pp_opfbounds.conic.solvers.interface import Answer
from pp_opfbounds.conic.solvers.trial import put_on_trial
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.runtime.fallbacks import note_fallback


def solve(
    program: Program, objectives: Iterable[Floats], tolerance: float, budget: Budget, threads: int = 1
) -> Iterator[Answer]:
    waiting = iter(objectives)
    first = list(itertools.islice(waiting, WORTH_LANES))
    reason = obstacle(in_lanes=len(first) == WORTH_LANES and not program.forms, with_forms=program.forms is not None)
    if reason is None:
        return builtin.solve(program, itertools.chain(first, waiting), tolerance, budget, threads)
    note_fallback(
        "builtin",
        f"The built-in solver does not work here ({reason}), so Clarabel took its place. The bounds hold all the same, "
        "but large nets take longer.",
    )
    return clarabel.solve(program, itertools.chain(first, waiting), tolerance, budget)


def obstacle(in_lanes: bool, with_forms: bool = False) -> str | None:
    """Return why our solver cannot be used, or None if it has passed its trial.

    The kernels for several lanes take seconds to compile, so they are tried only if `in_lanes`. Those of the low-rank
    method are tried only `with_forms`.
    """
    for is_wanted, trial in ((True, (1,)), (in_lanes, (WORTH_LANES,)), (with_forms, (1, True))):
        if is_wanted and jit.obstacle() is None:
            put_on_trial(*trial)
    return jit.obstacle()
