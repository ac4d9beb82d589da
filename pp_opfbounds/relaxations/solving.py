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
_MISJUDGED = 20.0


@dataclass(frozen=True, eq=False)
class Relaxed:
    model: Model
    program: Program
    answer: Answer
    verified: Verified
    dual_size: float
    """To scale a similar model by."""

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
        """Enough to stand for its model's bound."""
        return self.shortfall <= 1e-5 * abs(self.bound)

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
    """Never worse than the least cost within the variables' boxes. The solve may stop at the bound `ample`."""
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
    """The model solved quickly, and then in other ways until the outcome is good `enough`.

    Those are: scaled for the duals that it turned out to have; with cones in place of its semidefinite
    blocks, which it finds much easier; and with its most careful settings. An answer of our own solver is final.
    """

    def wanting(relaxed: Relaxed) -> bool:
        return not (relaxed.bound == math.inf or relaxed.answer.is_final or enough(relaxed) or budget.spent)

    model = build(network, limits, parts)
    yield (relaxed := least_cost(model, solver, budget, tolerance, dual_size, ample))
    is_touchy = traits_of(solver).embeds_blocks
    if is_touchy and wanting(relaxed) and not 1 / _MISJUDGED < relaxed.dual_size / dual_size < _MISJUDGED:
        yield (relaxed := least_cost(model, solver, budget, dual_size=relaxed.dual_size))
    if is_touchy and wanting(relaxed) and any(isinstance(part, Semidefinite) for part in parts):
        model = build(network, limits, with_cones_for_blocks(parts, relaxed))
        yield (relaxed := least_cost(model, solver, budget, dual_size=relaxed.dual_size))
    if wanting(relaxed):
        yield least_cost(model, solver, budget, CAREFUL, relaxed.dual_size)


def with_cones_for_blocks(parts: tuple[Part, ...], relaxed: Relaxed) -> tuple[Part, ...]:
    """The parts of a solved model, with its semidefinite blocks replaced."""
    model, duals = relaxed.model, relaxed.answer.duals
    return tuple(part.as_cones(model, duals) if isinstance(part, Semidefinite) else part for part in parts)
