"""A relaxation solved for its least cost, with the bound that its duals prove."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pp_opfbounds.arrays import Floats
from pp_opfbounds.conic.program import Program
from pp_opfbounds.conic.solvers import traits_of
from pp_opfbounds.conic.solvers.interface import CAREFUL, Answer, Solver
from pp_opfbounds.conic.verify import Objective, Verified, Verifier
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.relaxations.pair_model import looseness_of
from pp_opfbounds.relaxations.recipes import Part, build
from pp_opfbounds.relaxations.sdp import Semidefinite
from pp_opfbounds.runtime.budget import Budget

TOLERANCE = 1e-8
"""The solver's tolerance for a bound on the cost."""
_MISJUDGED = 20.0
"""If the duals are off by this factor from the size that a model was scaled for, scaling it anew is worth a solve."""
_ACCURATE = 1e-5
"""A solve is accurate if its bound lies within this share of its point's cost."""


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A solved model, with the solver's answer and the bound that the verifier made of it."""

    model: Model
    program: Program
    answer: Answer
    verified: Verified
    dual_size: float
    """The size that the duals turned out to have, by which to scale a similar model."""

    @property
    def bound(self) -> float:
        return self.verified.bound

    @property
    def shortfall(self) -> float:
        """Roughly how much a perfect solve would have added to the bound."""
        if not self.answer.x.any():
            return math.inf
        return abs(float(self.model.cost.value(self.answer.x)[0]) - self.bound)

    def is_accurate(self) -> bool:
        """Return whether the bound is close enough to the model's optimum to be taken for it."""
        return self.shortfall <= _ACCURATE * abs(self.bound)

    @property
    def looseness(self) -> Floats:
        """Per pair, the losses that the relaxed point has beyond those of any true voltages."""
        model, x = self.model, self.answer.x
        own = looseness_of(model.w_from.value(x), model.cross.value(x), model.drop_squared.value(x))
        own[model.network.is_open] = 0.0  # no current depends on these
        return own + model.options.looseness(x) if model.options else own


def least_cost(
    model: Model,
    solver: Solver,
    budget: Budget,
    tolerance: float = TOLERANCE,
    dual_size: float = 1.0,
    ample: Callable[[], float] | None = None,
) -> Relaxed:
    """Solve a model for its least cost. The solve may stop at the bound that `ample` returns.

    The bound is never worse than the least cost within the variables' boxes.
    """
    program, objective = replace(model.program(), dual_size=dual_size), Objective.of(model.cost, model.column_count)
    verifier = Verifier(program)
    nothing = Answer(np.zeros(model.column_count), np.zeros(model.row_count), converged=False)
    task = replace(program, ample=lambda: ample() - objective.constant) if ample else program
    answer = nothing if budget.spent else next(solver(task, [objective.coefficient], tolerance, budget))
    verified = max((verifier.prove(objective, each.duals) for each in (answer, nothing)), key=lambda each: each.bound)
    return Relaxed(model, program, answer, verified, program.measure_duals(objective.coefficient, answer.duals))


def attempts(
    network: Network,
    limits: Limits,
    parts: tuple[Part, ...],
    solver: Solver,
    budget: Budget,
    enough: Callable[[Relaxed], bool],
    dual_size: float = 1.0,
    ample: Callable[[], float] | None = None,
    tolerance: float = TOLERANCE,
) -> Iterator[Relaxed]:
    """Yield a quick solve of the model, and then solves in other ways until one is good `enough`.

    Those ways are: scaled for the duals that it turned out to have; with cones in place of its semidefinite blocks,
    which Clarabel finds much easier; and as carefully as the solver can. An answer of our own solver is final.
    """

    def wanting(relaxed: Relaxed) -> bool:
        return not (relaxed.bound == math.inf or relaxed.answer.is_final or enough(relaxed) or budget.spent)

    model = build(network, limits, parts)
    yield (relaxed := least_cost(model, solver, budget, tolerance, dual_size, ample))
    may_stall = traits_of(solver).embeds_blocks
    if may_stall and wanting(relaxed) and not 1 / _MISJUDGED < relaxed.dual_size / dual_size < _MISJUDGED:
        yield (relaxed := least_cost(model, solver, budget, dual_size=relaxed.dual_size))
    if may_stall and wanting(relaxed) and any(isinstance(part, Semidefinite) for part in parts):
        model = build(network, limits, with_cones_for_blocks(parts, relaxed))
        yield (relaxed := least_cost(model, solver, budget, dual_size=relaxed.dual_size))
    if wanting(relaxed):
        yield least_cost(model, solver, budget, CAREFUL, relaxed.dual_size)


def with_cones_for_blocks(parts: tuple[Part, ...], relaxed: Relaxed) -> tuple[Part, ...]:
    """Return the parts of a solved model, with cones along the duals in place of its semidefinite blocks."""
    model, duals = relaxed.model, relaxed.answer.duals
    return tuple(part.as_cones(model, duals) if isinstance(part, Semidefinite) else part for part in parts)
