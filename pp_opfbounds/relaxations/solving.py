"""A relaxation solved for its least cost, with the bound that its duals prove."""

from dataclasses import dataclass

import numpy as np

from pp_opfbounds.budget import Budget
from pp_opfbounds.conic.program import Program
from pp_opfbounds.conic.solvers.interface import Answer, Solver
from pp_opfbounds.conic.verify import Objective, Proof, Verifier
from pp_opfbounds.relaxations.model import Model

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
        return float(self.model.cost.value(self.answer.x)[0]) - self.bound


def least_cost(model: Model, solver: Solver, budget: Budget, tolerance: float = TOLERANCE) -> Relaxed:
    """Never worse than the least cost within the variables' boxes, which needs no solve."""
    program, objective = model.program(), Objective.of(model.cost, model.column_count)
    verifier = Verifier(program)
    nothing = Answer(np.zeros(model.column_count), np.zeros(model.row_count), converged=False)
    answer = nothing if budget.spent else next(solver(program, [objective.coefficient], tolerance, budget))
    proofs = verifier.prove(objective, answer.duals), verifier.prove(objective, nothing.duals)
    return Relaxed(model, program, answer, max(proofs, key=lambda proof: proof.bound))
