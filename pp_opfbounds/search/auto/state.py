"""What the steps of `auto` share: the strongest model so far, and the count of the work done.

Work is counted from the size of each program, in about the seconds of one core. Deciding by that, and not by the
clock, makes a run repeatable.
"""

from dataclasses import dataclass, replace

import numpy as np

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.context import Context
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.flow_propagation import propagate_flows
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.option_propagation import with_options
from pp_opfbounds.relaxations.circles import heed_circles
from pp_opfbounds.relaxations.current import add_current_limits
from pp_opfbounds.relaxations.flows import add_flow_cuts
from pp_opfbounds.relaxations.lnc import add_lnc, add_ratio_cuts
from pp_opfbounds.relaxations.low_rank import LowRank
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.relaxations.recipes import Part, build
from pp_opfbounds.relaxations.solving import Relaxed, least_cost
from pp_opfbounds.runtime.workers import Workers
from pp_opfbounds.search.ledger import Ledger, start_near

_CUTS = (add_lnc, add_current_limits, add_ratio_cuts, add_flow_cuts)


def _add_cuts_of_options(model: Model) -> None:
    if model.options:
        model.options.include(*_CUTS)


BASE: tuple[Part, ...] = (*_CUTS, _add_cuts_of_options)

MOST_GIGABYTES = 3.5
"""The blocks of all models that are being solved may take this much memory."""

_SET_UP_WORK = 0.03
"""Building any model, for either kind of solver, takes about this much work."""
_LOCAL_WORK_PER_BUS = 1e-3
"""A local solve that succeeds takes about this much work per bus."""
_LOCAL_SHARE = 0.15
"""Local solves that look for a better solution get this share of the work. Without any solution they get half."""
_LOW_RANK_WORK = 0.08, 1e-3, 6e-8
"""The work of a low-rank solve: a fixed part, one per bus, and one per cube of a clique's size. Fitted on PGLib."""
_LOW_RANK_GIGABYTES = 8e-5, 2e-7
"""Its memory, per bus and per square of a clique's size."""
_AMPLE = 0.1
"""A bound is ample once it lies this share of the target gap inside it, which leaves room for the verifier."""
_CONES_SHARE = 0.4
"""The cones alone have about this share of the rows of the model with all cuts."""


def parts_with(ledger: Ledger, block: Part) -> tuple[Part, ...]:
    """Return the parts of the model with this semidefinite one. For a proof file, they leave out what it cannot use."""
    has_use = ledger.journal is None and len(ledger.network.case.rows.sums.inner) > 0
    return *BASE, *[heed_circles] * has_use, block


@dataclass(frozen=True)
class Level:
    """A model on strengthening from the cone relaxation upward, with the work of one solve."""

    parts: tuple[Part, ...]
    row_work: float
    block_work: float
    gigabytes: float
    lanes: int
    """The objectives that are solved in step, at little more than the work of one."""

    @classmethod
    def of_low_rank(cls, buses: int, cliques: Floats) -> "Level":
        """Estimate the low-rank model from the sizes that the cliques would have, with a star at every bus."""
        fixed, per_bus, per_cube = _LOW_RANK_WORK
        in_rows, in_factor = _LOW_RANK_GIGABYTES
        gigabytes = in_rows * buses + in_factor * float(np.sum(cliques**2))
        return cls(BASE, fixed + per_bus * buses, per_cube * float(np.sum(cliques**3)), gigabytes, 1)

    @property
    def is_low_rank(self) -> bool:
        return bool(self.parts) and isinstance(self.parts[-1], LowRank)

    def after(self, relaxed: Relaxed) -> "Level":
        """Return the level for the next solves, which no longer spares the rows that this one has broken."""
        if not (isinstance(last := self.parts[-1], LowRank) and last.calm):
            return self
        if (calm := last.calm.after(relaxed.model, relaxed.program, relaxed.answer.x)) is last.calm:
            return self
        return replace(self, parts=(*self.parts[:-1], replace(last, calm=calm)))

    @property
    def whole(self) -> "Level":
        """The same level, with no row spared."""
        parts = (replace(part, calm=None) if isinstance(part, LowRank) else part for part in self.parts)
        return replace(self, parts=tuple(parts))

    @property
    def work(self) -> float:
        return _SET_UP_WORK + self.row_work + self.block_work


class SearchState:
    """It has the strongest model so far, its latest solve, and the count of the work."""

    def __init__(self, ledger: Ledger, stored: Point | None, low_rank: Level | None = None) -> None:
        """Start by solving the low-rank model, if one is given, or else the cone relaxation."""
        self.ledger, self.budget = ledger, ledger.context.budget
        self.pace = 1.0
        """Seconds per unit of work on the last level. It only tells what still fits into the time limit."""
        self.relaxed: Relaxed
        """The latest solve of `top`."""
        if low_rank:
            started = self.budget.elapsed
            self.relaxed = _best_of(ledger.relax("low-rank sdp", low_rank.parts, self.is_enough, self.ample_bound))
            self.top, self.pace = low_rank.after(self.relaxed), (self.budget.elapsed - started) / low_rank.work
        else:
            self.relaxed = _best_of(ledger.relax("soc", BASE, self.is_enough))
            self.top = self.level_of(self.relaxed, np.empty(0, np.intp))
        self.work, self._local_work = self.top.work, 0.0
        self._usual_starts = ledger.usual_starts(self.relaxed, stored)
        self._random = np.random.default_rng(0)

    @property
    def done(self) -> bool:
        return self.ledger.closed or self.budget.spent

    @property
    def spare_seconds(self) -> float:
        """What a step may use and still have the top level solved after it."""
        return self.budget.remaining - 1.3 * self.pace * self.top.work

    @property
    def has_broken_rows(self) -> bool:
        """Whether the top level has rows that its latest solve was spared, and has broken."""
        return not self.relaxed.model.has(self.top.parts[-1])

    @property
    def can_go_on(self) -> bool:
        """Whether there is time, and room in a proof file, for more tightening or branching."""
        return self.spare_seconds > 0 and self.ledger.has_room_to_prove

    @property
    def context(self) -> Context:
        """The context for many solves of the top level. They go one by one if the memory does not suffice for more."""
        context = self.ledger.context
        if self.top.gigabytes * min(context.workers.count, context.cores) <= MOST_GIGABYTES:
            return context
        return replace(context, solver=context.lone_solver, workers=Workers())

    def is_enough(self, relaxed: Relaxed) -> bool:
        gap = min(self.ledger.upper_bound - relaxed.bound, 0.02 * abs(relaxed.bound))
        return relaxed.bound >= self.ledger.sufficient_bound or relaxed.shortfall <= 0.1 * gap

    def ample_bound(self) -> float:
        """Return a bound a little inside the target gap. A large solve spends half its iterations on digits beyond."""
        return (1 - _AMPLE) * self.ledger.sufficient_bound + _AMPLE * self.ledger.upper_bound

    def climb(self, block: Part, level: Level, solves: list[Relaxed], seconds: float) -> None:
        """Take over the solves of a new model. It becomes the top level unless it proves less."""
        level = replace(level, parts=parts_with(self.ledger, block))
        relaxed = _best_of(self.ledger.enter("low-rank sdp" if level.is_low_rank else "sdp", level.parts, solves))
        self.work += level.work * len(solves)
        self.pace = seconds / (level.work * len(solves))
        if relaxed.bound + (relaxed.shortfall if relaxed.answer.converged else 0.0) >= self.relaxed.bound:
            self.relaxed, self.top = relaxed, level.after(relaxed)

    def adopt(self, stage: str, limits: Limits) -> None:
        """Take narrower limits, and solve the top level within them."""
        self.ledger.narrow(stage, limits)
        if not self.done:
            ample = self.ample_bound if self.top.is_low_rank else None
            solves = self.ledger.relax(stage, self.top.parts, self.is_enough, ample)
            self.relaxed = _best_of(solves)
            self.top = self.top.after(self.relaxed)
            self.work += self.top.work * len(solves)

    def level_for_options(self) -> Level | None:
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
        for level in () if limits.empty else (cones, self.top):
            self.work += level.work
            model = build(ledger.network, limits, level.parts)
            bound = least_cost(model, ledger.context.lone_solver, self.budget).bound
            if bound >= (ledger.sufficient_bound + solution.cost) / 2:
                return level
        return None

    def level_of(self, relaxed: Relaxed, orders: Ints) -> Level:
        """Return the level of a solved model that has Hermitian blocks of these orders."""
        traits = self.ledger.context.traits
        row_work = traits.seconds(relaxed.model.row_count, orders[:0])
        return Level(BASE, row_work, traits.seconds(0, orders), traits.gigabytes(orders), traits.lanes)

    def try_first_start(self) -> None:
        self._usual_starts.pop(0)()
        self._count_local_solves(1)

    def find_first_solution(self) -> None:
        """Try the usual starts until one leads to a solution. Unlike later ones, they are not held to a share."""
        while self._usual_starts and self.ledger.solution is None:
            self._usual_starts.pop(0)()

    def look_for_solutions(self, random_starts: int = 0) -> None:
        """Solve from the relaxed point, from the usual starts that are left, and with outputs drawn from their limits.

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
    """Return the best of the solves of the whole model, with no blocks replaced."""
    return max((each for each in solves if each.model is solves[0].model), key=lambda each: each.bound)
