"""What the steps of `auto` share: the strongest model so far, and the count of the work done.

Work is counted from the size of each program, in about the seconds of one core. Deciding by that, and not by the
clock, makes a run repeatable.
"""

from dataclasses import dataclass, replace

import numpy as np

from pp_opfbounds.arrays import Ints
from pp_opfbounds.context import Context
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.flow_propagation import propagate_flows
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.option_propagation import with_options
from pp_opfbounds.relaxations.current import add_current_limits
from pp_opfbounds.relaxations.flows import add_flow_cuts
from pp_opfbounds.relaxations.lnc import add_lnc, add_ratio_cuts
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.relaxations.recipes import Part, build
from pp_opfbounds.relaxations.sdp import Semidefinite
from pp_opfbounds.relaxations.solving import Relaxed, least_cost
from pp_opfbounds.runtime.workers import Workers
from pp_opfbounds.search.ledger import Ledger, start_near

_CUTS = (add_lnc, add_current_limits, add_ratio_cuts, add_flow_cuts)


def _add_cuts_of_options(model: Model) -> None:
    if model.options:
        model.options.include(*_CUTS)


BASE: tuple[Part, ...] = (*_CUTS, _add_cuts_of_options)

MOST_GIGABYTES = 3.5
"""In the blocks of all models that are being solved."""

_SET_UP_WORK = 0.03
_LOCAL_WORK_PER_BUS = 1e-3
_LOCAL_SHARE = 0.15
"""Of the work, for local solves that look for a better solution. Without any solution they get half."""
_CONES_SHARE = 0.4
"""Of the rows of the model with all cuts."""


@dataclass(frozen=True)
class Rung:
    """A model on the ladder from the cone relaxation upward, with the work of one solve."""

    parts: tuple[Part, ...]
    row_work: float
    block_work: float
    gigabytes: float

    @property
    def work(self) -> float:
        return _SET_UP_WORK + self.row_work + self.block_work


class Workbench:
    def __init__(self, ledger: Ledger, stored: Point | None) -> None:
        """Starts by solving the cone relaxation."""
        self.ledger, self.budget = ledger, ledger.context.budget
        self.relaxed = _best_of(ledger.relax("soc", BASE, self.is_enough))
        """The latest solve of `top`."""
        self.top = self._rung(BASE, self.relaxed, np.empty(0, np.intp))
        self.work, self._local_work = self.top.work, 0.0
        self.pace = 1.0
        """Seconds per unit of work on the last rung. It only tells what still fits into the time limit."""
        self._usual_starts = ledger.usual_starts(self.relaxed, stored)
        self._random = np.random.default_rng(0)

    @property
    def done(self) -> bool:
        return self.ledger.closed or self.budget.spent

    @property
    def spare_seconds(self) -> float:
        """What a step may use and still have the top rung solved after it."""
        return self.budget.remaining - 1.3 * self.pace * self.top.work

    @property
    def can_go_on(self) -> bool:
        """With tightening or branching."""
        return self.spare_seconds > 0 and self.ledger.has_room_to_prove

    @property
    def context(self) -> Context:
        """For many solves of the top rung. They go one by one if each worker cannot have the memory for one."""
        context = self.ledger.context
        if self.top.gigabytes * min(context.workers.count, context.cores) <= MOST_GIGABYTES:
            return context
        return replace(context, solver=context.lone_solver, workers=Workers())

    def is_enough(self, relaxed: Relaxed) -> bool:
        gap = min(self.ledger.upper_bound - relaxed.bound, 0.02 * abs(relaxed.bound))
        return relaxed.bound >= self.ledger.sufficient_bound or relaxed.shortfall <= 0.1 * gap

    def ample_bound(self) -> float:
        """Halfway into the target gap. A large solve spends half its iterations on the digits beyond."""
        return (self.ledger.sufficient_bound + self.ledger.upper_bound) / 2

    def climb(self, block: Semidefinite, solves: list[Relaxed], seconds: float) -> None:
        """Take over the solves of a new model. It becomes the top rung unless it proves less."""
        relaxed = _best_of(self.ledger.enter("sdp", (*BASE, block), solves))
        rung = self._rung((*BASE, block), relaxed, block.cover.orders)
        self.work += rung.work * len(solves)
        self.pace = seconds / (rung.work * len(solves))
        if relaxed.bound + (relaxed.shortfall if relaxed.answer.converged else 0.0) >= self.relaxed.bound:
            self.relaxed, self.top = relaxed, rung

    def adopt(self, stage: str, limits: Limits, cutoff: float) -> None:
        self.ledger.narrow(stage, limits, cutoff)
        if not self.done:
            solves = self.ledger.relax(stage, self.top.parts, self.is_enough)
            self.relaxed = _best_of(solves)
            self.work += self.top.work * len(solves)

    def rung_for_options(self) -> Rung | None:
        """Return the cheapest model that would close the gap if the best setting so far were the only one.

        None if that takes semidefinite blocks. Without a solution, the cones have the benefit of the doubt.
        """
        ledger, solution = self.ledger, self.ledger.solution
        cones = replace(self.top, parts=(), row_work=_CONES_SHARE * self.top.row_work)
        if solution is None:
            return cones
        limits = propagate_flows(
            ledger.network, with_options(ledger.network, ledger.limits, solution.point.options > 0)
        )
        for rung in () if limits.empty else (cones, self.top):
            self.work += rung.work
            model = build(ledger.network, limits, rung.parts)
            if least_cost(model, ledger.context.lone_solver, self.budget).bound >= self.ample_bound():
                return rung
        return None

    def _rung(self, parts: tuple[Part, ...], relaxed: Relaxed, orders: Ints) -> Rung:
        traits = self.ledger.context.traits
        return Rung(
            parts,
            traits.seconds(relaxed.model.row_count, orders[:0]),
            traits.seconds(0, orders),
            traits.gigabytes(orders),
        )

    def find_first_solution(self) -> None:
        while self._usual_starts and self.ledger.solution is None:
            self._usual_starts.pop(0)()
        self._count_local_solves(1)

    def look_for_solutions(self, random_starts: int = 0) -> None:
        """From the relaxed point, from the usual starts that are left, and with outputs drawn from their limits.

        Where the bound levels off, the relaxed point is a mixture of true ones, and leads to the same one each time.
        """
        if not (self._may_look and self.relaxed.answer.x.any()):
            return
        start, box = start_near(self.relaxed), self.ledger.limits.output
        self.try_start("relaxation", start)
        while self._usual_starts and self._may_look:
            self._usual_starts.pop(0)()
            self._count_local_solves(1)
        for _ in range(random_starts):
            self.try_start("a random start", replace(start, output=box.lo + self._random.random(len(box)) * box.width))

    def try_start(self, origin: str, start: Point, insist: bool = False) -> None:
        if self._may_look or (insist and not self.done):
            before = self.ledger.local_solves
            self.ledger.solve_from(origin, start)
            self._count_local_solves(self.ledger.local_solves - before)

    @property
    def _may_look(self) -> bool:
        share = _LOCAL_SHARE if self.ledger.solution else 0.5
        return self.ledger.seeks_solutions and not self.done and self._local_work <= share * self.work

    def _count_local_solves(self, count: float) -> None:
        work = (_SET_UP_WORK + _LOCAL_WORK_PER_BUS * self.ledger.network.bus_count) * count
        self.work, self._local_work = self.work + work, self._local_work + work


def _best_of(solves: list[Relaxed]) -> Relaxed:
    """Of those of the whole model, with no blocks replaced."""
    return max((each for each in solves if each.model is solves[0].model), key=lambda each: each.bound)
