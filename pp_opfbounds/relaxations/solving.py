"""A relaxation solved for its least cost, with the bound that its duals prove."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pp_opfbounds.arrays import Floats
from pp_opfbounds.conic.program import Program
from pp_opfbounds.conic.solvers.interface import CAREFUL, Answer, Solver
from pp_opfbounds.conic.verify import Objective, Proof, Verifier
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.relaxations.recipes import Part, build
from pp_opfbounds.relaxations.sdp import Semidefinite
from pp_opfbounds.runtime.budget import Budget

TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Relaxed:
    model: Model
    program: Program
    answer: Answer
    proof: Proof

    @property
    def bound(self) -> float:
        return self.proof.bound

    @property
    def shortfall(self) -> float:
        """Roughly how much a perfect solve would have added to the bound."""
        if not self.answer.x.any():
            return math.inf
        return abs(float(self.model.cost.value(self.answer.x)[0]) - self.bound)

    @property
    def looseness(self) -> Floats:
        """Per pair, the losses that the relaxed point has beyond those of any true voltages."""
        model, x = self.model, self.answer.x
        true_size = np.abs(model.cross.value(x)) ** 2 / np.maximum(model.w_from.value(x), 1e-9)
        return np.maximum(model.drop_squared.value(x) - true_size, 0.0)


def least_cost(model: Model, solver: Solver, budget: Budget, tolerance: float = TOLERANCE) -> Relaxed:
    """Never worse than the least cost within the variables' boxes, which needs no solve."""
    program, objective = model.program(), Objective.of(model.cost, model.column_count)
    verifier = Verifier(program)
    nothing = Answer(np.zeros(model.column_count), np.zeros(model.row_count), converged=False)
    answer = nothing if budget.spent else next(solver(program, [objective.coefficient], tolerance, budget))
    proofs = verifier.prove(objective, answer.duals), verifier.prove(objective, nothing.duals)
    return Relaxed(model, program, answer, max(proofs, key=lambda proof: proof.bound))


def attempts(
    network: Network,
    limits: Limits,
    parts: tuple[Part, ...],
    solver: Solver,
    budget: Budget,
    enough: Callable[[Relaxed], bool],
) -> Iterator[Relaxed]:
    """The model solved quickly, and then in dearer ways until the outcome is good `enough`.

    A stalled semidefinite solve is followed by its stand-in, which solvers find much easier.
    """
    yield (relaxed := least_cost(build(network, limits, parts), solver, budget))
    model = relaxed.model
    if any(isinstance(part, Semidefinite) and part.directions is None for part in parts):
        if relaxed.bound == math.inf or enough(relaxed) or budget.spent:
            return
        model = build(network, limits, stand_ins(parts, relaxed))
        yield (relaxed := least_cost(model, solver, budget))
    if not (relaxed.bound == math.inf or enough(relaxed) or budget.spent):
        yield least_cost(model, solver, budget, CAREFUL)


def stand_ins(parts: tuple[Part, ...], relaxed: Relaxed) -> tuple[Part, ...]:
    """The parts of a solved model, with its semidefinite blocks replaced."""
    model, duals = relaxed.model, relaxed.answer.duals
    return tuple(part.stand_in(model, duals) if isinstance(part, Semidefinite) else part for part in parts)
