"""What every step of one run works with."""

from dataclasses import dataclass, field, replace

from pp_opfbounds.conic.solvers import on_threads, traits_of
from pp_opfbounds.conic.solvers.interface import Solver, Traits
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.runtime.progress import Progress
from pp_opfbounds.runtime.workers import Workers


@dataclass(frozen=True)
class Context:
    """A context bundles a run's solver, time budget, workers and progress bar."""

    solver: Solver
    budget: Budget = field(default_factory=Budget)
    workers: Workers = field(default_factory=Workers)
    progress: Progress = field(default_factory=Progress)
    cores: int = 1
    """How many of this machine's cores the run may use."""

    @property
    def traits(self) -> Traits:
        return traits_of(self.solver)

    @property
    def lone_solver(self) -> Solver:
        """The solver for a solve during which the workers are idle."""
        return on_threads(self.solver, self.cores)

    def until(self, seconds: float) -> "Context":
        """Return the same context, for a step that may take no longer than that."""
        return replace(self, budget=self.budget.slice(seconds))
