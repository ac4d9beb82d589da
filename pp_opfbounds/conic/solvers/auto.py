"""Picks the faster solver for each program. The choice depends on the program alone, so that runs can be repeated.

A careful solve is always ours, which copes better with a thin interior.
"""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from pp_opfbounds.arrays import Floats
from pp_opfbounds.conic.expr import Cone
from pp_opfbounds.conic.program import Program
from pp_opfbounds.conic.solvers import clarabel, guarded
from pp_opfbounds.conic.solvers.builtin.settings import LANES
from pp_opfbounds.conic.solvers.interface import CAREFUL, Answer
from pp_opfbounds.runtime.budget import Budget

_WORTH_OURS = 0.1
"""Our solver is used if Clarabel would take this many seconds. Below, Clarabel is done before ours has analysed the
pattern and loaded its kernels."""


def solve(
    program: Program, objectives: Iterable[Floats], tolerance: float, budget: Budget, threads: int = 1
) -> Iterator[Answer]:
    orders = np.sqrt(program.cone_size[program.cone == Cone.HERMITIAN])
    seconds, waiting = clarabel.TRAITS.seconds(len(program.constant), orders), iter(objectives)
    first = list(itertools.islice(waiting, LANES if seconds < _WORTH_OURS <= LANES * seconds else 1))
    if len(first) * seconds >= _WORTH_OURS or tolerance <= CAREFUL or program.forms:
        return guarded.solve(program, itertools.chain(first, waiting), tolerance, budget, threads)
    return clarabel.solve(program, itertools.chain(first, waiting), tolerance, budget)
