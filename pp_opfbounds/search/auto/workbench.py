"""The models that the steps of `auto` share."""

import math
from dataclasses import dataclass

from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.relaxations.current import add_current_limits
from pp_opfbounds.relaxations.lnc import add_lnc, add_ratio_cuts
from pp_opfbounds.relaxations.qc import add_qc
from pp_opfbounds.relaxations.recipes import Part
from pp_opfbounds.relaxations.sdp import Semidefinite
from pp_opfbounds.relaxations.solving import Relaxed
from pp_opfbounds.search.ledger import Ledger

BASE: tuple[Part, ...] = (add_lnc, add_current_limits, add_ratio_cuts)
WORKING_SECONDS = 1.5
"""A model that takes longer than this to solve gives bounds, but is not used for tightening or branching."""


@dataclass(frozen=True)
class _DearModel:
    block: Semidefinite
    seconds: float
    bound: float
    working_bound: float
    """What the working model proved within the same limits."""


class Workbench:
    """The *working* model is quick enough to solve after every step. A *dear* one may be stronger."""

    def __init__(self, ledger: Ledger) -> None:
        """Starts by solving the cone relaxation."""
        self.ledger, self.budget = ledger, ledger.context.budget
        self._cuts = BASE
        self._block: Semidefinite | None = None
        self._dear: _DearModel | None = None
        self.relaxed, self.seconds, self._working_bound = self._solve("soc", None)

    @property
    def parts(self) -> tuple[Part, ...]:
        """Of the working model, whose latest solve is `relaxed` and took `seconds`."""
        return self._with(self._block)

    @property
    def done(self) -> bool:
        return self.ledger.settled or self.ledger.unresolvable or self.budget.spent

    @property
    def spare_seconds(self) -> float:
        """What a step may use and still have its result count."""
        return self.budget.remaining - 1.3 * (self.seconds + (self._dear.seconds if self._dear else 0.0))

    @property
    def prospect(self) -> float:
        """The bound to expect once the dear model is solved again, if its gap shrinks like the working one's."""
        dear, ledger = self._dear, self.ledger
        if dear is None or not dear.working_bound < ledger.upper_bound < math.inf:
            return ledger.lower_bound
        shrunk = (ledger.upper_bound - self._working_bound) / (ledger.upper_bound - dear.working_bound)
        return max(ledger.lower_bound, ledger.upper_bound - (ledger.upper_bound - dear.bound) * shrunk)

    def try_block(self, block: Semidefinite) -> tuple[Relaxed, float]:
        relaxed, seconds, bound = self._solve("sdp", block)
        if seconds <= WORKING_SECONDS or self._block is None:
            self._block, self._dear = block, None
            self.relaxed, self.seconds, self._working_bound = relaxed, seconds, bound
        elif bound > self._working_bound and (self._dear is None or bound > self._dear.bound):
            self._dear = _DearModel(block, seconds, bound, self._working_bound)
        self._look_for_solution(relaxed)
        return relaxed, seconds

    def use_envelopes(self) -> None:
        """QC adds next to nothing within the case's own limits, but doubles the pace of tightening."""
        self._cuts = (*BASE, add_qc)

    def adopt(self, stage: str, limits: Limits, cutoff: float = math.inf) -> None:
        self.ledger.narrow(stage, limits, cutoff)
        if not self.done:
            self.relaxed, self.seconds, bound = self._solve(stage, self._block)
            self._working_bound = max(self._working_bound, bound)
            self._look_for_solution(self.relaxed)

    def cash_in_if_due(self) -> None:
        """When that should end the search, or cut the gap to a third."""
        ledger = self.ledger
        third = ledger.upper_bound - (ledger.upper_bound - ledger.lower_bound) / 3
        if self.prospect >= min(ledger.sufficient_bound, third):
            self.cash_in()

    def cash_in(self) -> None:
        """Solve the dear model again, if the limits have shrunk since."""
        if self._dear is not None and self._working_bound > self._dear.working_bound and not self.done:
            _, seconds, bound = self._solve("sdp", self._dear.block)
            self._dear = _DearModel(self._dear.block, seconds, bound, self._working_bound)

    def _with(self, block: Semidefinite | None) -> tuple[Part, ...]:
        return self._cuts if block is None else (*self._cuts, block)

    def _solve(self, stage: str, block: Semidefinite | None) -> tuple[Relaxed, float, float]:
        ledger, started = self.ledger, self.budget.elapsed

        def enough(relaxed: Relaxed) -> bool:
            gap = min(ledger.upper_bound - relaxed.bound, 0.02 * abs(relaxed.bound))
            return ledger.settled or relaxed.shortfall <= 0.05 * gap

        solves = ledger.relax(stage, self._with(block), enough)
        whole = [relaxed for relaxed in solves if relaxed.model is solves[0].model]
        return (
            max(whole, key=lambda relaxed: relaxed.bound),
            self.budget.elapsed - started,
            max(relaxed.bound for relaxed in solves),
        )

    def _look_for_solution(self, relaxed: Relaxed) -> None:
        if self.ledger.can_afford_local_solve:
            self.ledger.solve_from_relaxation(relaxed)
