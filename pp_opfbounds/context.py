"""What every step of one run works with."""

from dataclasses import dataclass, field, replace

from pp_opfbounds.conic.solvers.interface import Solver
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.runtime.progress import Progress
from pp_opfbounds.runtime.workers import Workers


@dataclass(frozen=True)
class Context:
    solver: Solver
    budget: Budget = field(default_factory=Budget)
    workers: Workers = field(default_factory=Workers)
    progress: Progress = field(default_factory=Progress)

    def until(self, seconds: float) -> "Context":
        """The same, for a step that may take no longer than that."""
        return replace(self, budget=self.budget.slice(seconds))
