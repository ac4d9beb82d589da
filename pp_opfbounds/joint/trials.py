"""A dispatch tried in its contingencies: in bulk where they differ little from their base, and else one by one."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pp_opfbounds.ac.check import TOLERANCE, max_violation
from pp_opfbounds.ac.controlled_flow import ControlledFlow, rules_of
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.overloads import overloads
from pp_opfbounds.ac.power_flow import PowerFlow, Response, States
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.context import Context
from pp_opfbounds.joint.contingencies import Contingency
from pp_opfbounds.joint.letting_go import Grip
from pp_opfbounds.problem.case import Case, Point


class Batch(NamedTuple):
    """Some scenarios as states of a case that is numbered like their base. Batches often share that case."""

    case: Case
    response: Response
    scenarios: Ints
    states: States


class Contingencies(Protocol):
    """The scenarios of each base. Its length is their number."""

    def __len__(self) -> int: ...

    def contingency(self, number: int) -> Contingency: ...

    def batches(self, base: int, scenarios: Ints) -> Iterator[Batch]:
        """Yield those of these scenarios that need no case of their own."""


class Trial(NamedTuple):
    """A contingency in which a dispatch has failed."""

    number: int
    size: float
    limit: int
    """As in `Overloads`, like `size`."""
    start: Point | None = None
    grip: Grip | None = None
    """This and `start` are known once the contingency has been examined in its own case."""


class Trials:
    """It tries the set points of the bases in their contingencies, and remembers what came of that."""

    def __init__(
        self,
        contingencies: Contingencies,
        bases: Sequence[Point],
        moves: Mapping[int, Floats],
        nlp_solver: str,
        context: Context,
    ) -> None:
        """`moves` is curative action that is worth a try, as `Contingency.moved_by` takes it."""
        self._all, self._bases, self._moves = contingencies, bases, moves
        self._nlp_solver, self._context = nlp_solver, context
        self.violation = 0.0
        """The largest violation in the contingencies that have passed."""
        self.moved: dict[int, Point] = {}
        """Where passing took curative action, the base's point with those set points."""
        self._passed: set[int] = set()
        self._failed: dict[int, Trial] = {}

    def screen(self, numbers: Sequence[int]) -> list[Trial] | None:
        """Return the contingencies that may be violated, or None if the time ran out. The others have passed."""
        budget, progress, suspects = self._context.budget, self._context.progress, dict[int, Trial]()
        if numbers:
            progress.stage("checking scenarios", len(numbers))
        bases, scenarios = np.divmod(np.array(numbers, np.intp), len(self._all))
        for base in np.unique(bases).tolist():
            flows: dict[Case, PowerFlow] = {}
            for case, response, own, states in self._all.batches(base, scenarios[bases == base]):
                if budget.spent:
                    return None
                flows[case] = flows.get(case) or PowerFlow(case, self._bases[base], response)
                found = overloads(case, states, flows[case].solve(states))
                for number, violation, size, limit in zip((base * len(self._all) + own).tolist(), *found, strict=True):
                    if not self._passes_with(number, violation):
                        suspects[number] = Trial(number, size, limit)
                    progress.advance()
        for number in numbers:
            if number not in suspects and number not in self._passed:
                if budget.spent:
                    return None
                if failed := self._try(number, self._all.contingency(number)):
                    suspects[number] = failed._replace(start=None, grip=None)
                progress.advance()
        for number in suspects.keys() & self._moves.keys():
            if budget.spent:
                return None
            contingency = self._all.contingency(number)
            moved = contingency.moved_by(self._bases[contingency.base], self._moves[number])
            if not self._try(number, contingency, moved):
                del suspects[number]
        return list(suspects.values())

    def examine(self, number: int) -> Trial | None:
        """Try a contingency in its own case, with curative action if it allows that. Return None if it passes.

        None is also the answer once the time has run out, so only `passes` vouches for a contingency.
        """
        if not (number in self._passed or number in self._failed or self._context.budget.spent):
            contingency = self._all.contingency(number)
            if (failed := self._try(number, contingency)) and not self._cures(number, contingency, failed):
                self._failed[number] = failed
        return self._failed.get(number)

    def passes(self, numbers: Iterable[int]) -> bool:
        return all(self.examine(number) is None and number in self._passed for number in numbers)

    def confirm(self, number: int, contingency: Contingency, own: Point) -> Trial | None:
        """Take a point of the joint problem for a contingency's. Return what is wrong, if a new grip may mend that."""
        base = self._bases[contingency.base]
        moved = contingency.moved(base, own) if contingency.ties.move.any() else None
        if contingency.ties.lets_go.any():
            if failed := self._try(number, contingency, moved):
                self._failed[number] = failed
            return failed
        if not self._passes_with(number, contingency.angle_error(base, own), moved):
            self._failed[number] = Trial(number, math.inf, -1)
        return None

    def _passes_with(self, number: int, violation: float, moved: Point | None = None) -> bool:
        if not violation <= TOLERANCE:
            return False
        self._passed.add(number)
        self.violation = max(self.violation, float(violation))
        if moved:
            self.moved[number] = moved
        return True

    def _try(self, number: int, contingency: Contingency, moved: Point | None = None) -> Trial | None:
        """Run the power flow with the base's set points, or with moved ones. Return None if it meets all limits."""
        case, given = contingency.case, moved or self._bases[contingency.base]
        flows = contingency.flows_from(given)
        if self._passes_with(number, max_violation(case, flows.point(0)), moved):
            return None
        if (rules := rules_of(case)) and contingency.response.weights is None and contingency.response.lets_go is None:
            at_rest = ControlledFlow(case).solve(flows.point(0), rules)
            if at_rest and self._passes_with(number, max_violation(case, at_rest), moved):
                return None
        _, (size,), (limit,) = overloads(case, States.plain(case), flows)
        if size == math.inf:
            return Trial(number, size, limit, contingency.start_from(given), Grip.firm(contingency))
        return Trial(number, size, limit, flows.point(0), Grip.of(contingency, given, flows))

    def _cures(self, number: int, contingency: Contingency, failed: Trial) -> bool:
        """Look for curative action. A failed power flow alone does not show that a contingency is violated then."""
        base = self._bases[contingency.base]
        if not contingency.ties.move.any() or (case := contingency.within_reach(base)) is None:
            return False
        assert failed.start is not None
        found = LocalSolver(case, self._nlp_solver).solve(failed.start, self._context.budget)
        return bool(found and not self._try(number, contingency, contingency.moved(base, found.point)))
