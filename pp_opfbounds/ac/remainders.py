"""AC solutions of what outages leave of one case, all from one model of the whole."""

from dataclasses import replace

import numpy as np

from pp_opfbounds.ac.check import Solution, checked
from pp_opfbounds.ac.collapse import is_collapsed
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.remainder import Remainder
from pp_opfbounds.runtime.budget import Budget


class RemainderSolver:
    """It starts each solve from the optimum of the whole case, and gives up early."""

    def __init__(self, whole: Case, nlp_solver: str, budget: Budget) -> None:
        self._local = LocalSolver(whole, nlp_solver)
        self._intact = self._local.solve(flat_start(whole), budget)

    def solve(self, left: Remainder, budget: Budget) -> Solution | None:
        """Return a solution of the remainder's own case, or None if there is no plain one near."""
        if not (self._intact and self._local.adopt_padded(left.padded, np.flatnonzero(~left.buses))):
            return None
        padded = self._local.solve(self._intact.point, budget, near=True)
        if not (padded and padded.prices) or padded.is_marginal:
            return None
        solution = checked(left.case, left.point_of(padded.point))
        if solution is None or (left.case.regulation and is_collapsed(left.case, solution.point)):
            return None
        return replace(solution, prices=_prices_of(left, padded.prices))


def _prices_of(left: Remainder, padded: Prices) -> Prices:
    return replace(
        padded,
        demand=padded.demand[left.buses],
        vm=padded.vm[left.buses],
        output=padded.output[left.outputs],
        rating=padded.rating[:, left.branches],
        angle=padded.angle[left.branches],
    )
