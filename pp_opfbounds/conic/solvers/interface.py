"""What every solver gets and gives."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pp_opfbounds.arrays import Floats, Numbers
from pp_opfbounds.conic.program import Program
from pp_opfbounds.runtime.budget import Budget

CAREFUL = 1e-9
"""A tolerance that asks a solver for its slowest and most exact settings."""
LOOSEST_FEASIBILITY = 1e-5
"""The verifier charges every residual, so a rougher tolerance than this applies to the duality gap alone."""


@dataclass(frozen=True, eq=False)
class Answer:
    """A solver's best iterate. Nothing in it is trusted: a failed solve may give zeros."""

    x: Floats
    duals: Floats
    """A dual for each row, such that `objective - matrix' duals` vanishes for variables inside their box. For an
    infeasible program, they are a ray instead."""
    converged: bool
    iterations: int = 0
    is_final: bool = False
    """Whether this solver has done its best, so that another scaling or a finer tolerance would not help."""


@dataclass(frozen=True)
class Traits:
    """What a solver is good at, for planning. Times are counted work, in about the seconds of one ordinary core."""

    lanes: int
    """The number of objectives that the solver works on at once."""
    embeds_blocks: bool
    """Whether it takes a Hermitian block as a real one of twice the order, and often stalls on it."""
    seconds_per_row: float
    seconds_per_block: tuple[tuple[float, float], ...]
    """The time for a Hermitian block, as a polynomial in its order: pairs of a factor and a power."""
    bytes_per_entry: float
    """The memory for each entry of a block's Hessian, which has the fourth power of the block's order in entries."""
    takes_forms: bool = False
    """Whether it solves programs with `Forms`, by the low-rank method."""

    def seconds(self, rows: int, orders: Numbers) -> float:
        """Estimate the time of one solve, with this many rows and Hermitian blocks of these orders."""
        in_blocks = sum(factor * np.sum(orders ** float(power)) for factor, power in self.seconds_per_block)
        return float(self.seconds_per_row * rows + in_blocks)

    def gigabytes(self, orders: Numbers) -> float:
        """Estimate the memory of one solve, with Hermitian blocks of these orders."""
        return float(self.bytes_per_entry * np.sum(orders**4.0) / 1e9)


class Solver(Protocol):
    """The one function that a conic solver has to provide."""

    def __call__(
        self, program: Program, objectives: Iterable[Floats], tolerance: float, budget: Budget
    ) -> Iterator[Answer]:
        """Minimise each objective, and answer in their order. It may draw a few more than it has answered."""
