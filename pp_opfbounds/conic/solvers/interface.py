"""What every solver gets and gives."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

from pp_opfbounds.arrays import Floats
from pp_opfbounds.conic.program import Program
from pp_opfbounds.runtime.budget import Budget

CAREFUL = 1e-9
"""A tolerance that asks a solver for its slowest and most exact settings."""
LOOSEST_FEASIBILITY = 1e-5
"""The verifier charges every residual, so a rougher tolerance than this applies to the duality gap alone."""


@dataclass(frozen=True, eq=False)
class Answer:
    """A solver's last iterate. Nothing in it is trusted: a failed solve may give zeros."""

    x: Floats
    duals: Floats
    """One per row, such that `objective - matrix' duals` vanishes for variables inside their box.

    For an infeasible program, a ray instead.
    """
    converged: bool


class Solver(Protocol):
    def __call__(
        self, program: Program, objectives: Iterable[Floats], tolerance: float, budget: Budget
    ) -> Iterator[Answer]:
        """Minimise each objective in turn. The next is drawn only once the last answer was taken."""
