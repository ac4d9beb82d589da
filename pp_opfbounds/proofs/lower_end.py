"""The steps that prove a search's lower bound, from its journal."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pp_opfbounds.arrays import Floats
from pp_opfbounds.checker import Refusal
from pp_opfbounds.checker.problem import Form
from pp_opfbounds.checker.ranges import Range
from pp_opfbounds.checker.replay import Replay, Step
from pp_opfbounds.conic.squares import pattern_of
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.proofs.derivation import Deriver
from pp_opfbounds.proofs.units import below, nearest
from pp_opfbounds.relaxations.hints import Hints, Premises, hints_for_cost
from pp_opfbounds.relaxations.journal import End, Journal, Narrowing, Node

_NEGLIGIBLE = 1e-10
"""The share of a bound that rounding the hints may always take. They are rounded to keep the file short."""
_FIRST_SHARE, _COARSEST = 1e-4, 1e-2
"""Rounding one hint may cost a share of what its step can spare. That share starts at the first, and grows to the
second at most."""
_FINER, _COARSER = 0.1, 1.05
"""The share is multiplied by these: after a rounding that lost too much, and after one that did not."""


class LowerEnd:
    """Turns a journal into steps, puts each to the checker, and writes those that it accepts."""

    def __init__(self, replay: Replay, network: Network, write: Callable[[Step], None]) -> None:
        self._replay, self._network, self._write = replay, network, write
        self._deriver = Deriver(replay, network)
        self._premises: Premises | None = None
        self._lasting: dict[str, Any] = {}
        """The last values of the fields that stay in force until a step gives them again."""
        self._share = _FIRST_SHARE
        """The share of what a step can spare that rounding one hint may take at present."""

    @property
    def bound(self) -> float:
        """The lower bound that the steps so far have proved."""
        known = self._replay.known
        return below(min(known.floor, known.excluded))

    def prove(self, journal: Journal, limits: Limits, goal: float) -> Limits:
        """Raise the bound to the goal if possible, and return the search's last limits, as far as they are proved."""
        for step in self._deriver.bound_unlimited_outputs():
            self._write(step)
        reported = journal.steps[: journal.reported_steps]
        self._follow(reported)
        if not limits.empty:
            self._state(limits, {})
            limits = self._deriver.stated(limits, self._network)
        self._follow(journal.steps[len(reported) :])
        for relaxed in filter(None, (journal.refutation, journal.best)):
            self._raise_floor(hints_for_cost(relaxed), goal)
        if self.bound < _nearly(goal):
            if _covers(journal.nodes, goal):
                self._branch(journal.nodes, goal)
            else:
                self._write(self._deriver.exhaust())
        return limits

    def _follow(self, steps: list[Narrowing | float]) -> None:
        """Prove tightened limits, each under the cutoffs before it."""
        for entry in steps:
            if isinstance(entry, Narrowing):
                self._narrow(entry)
            elif entry < math.inf:
                self._take({"rule": "split", "on": "cost", "index": 0, "side": -1, "at": entry}, {"rule": "close"})

    def _take(self, *steps: Step) -> None:
        for step in steps:
            self._replay.take(step)
            self._write(step)

    def _changed_fields(self, **fields: Any) -> dict[str, Any]:
        """Return those of the lasting fields that differ from their last values, and remember them."""
        changed = {name: value for name, value in fields.items() if value != self._lasting.get(name)}
        self._lasting |= changed
        return changed

    def _state(self, limits: Limits, fields: dict[str, Any]) -> None:
        """Derive the limits as far as possible, and state them in a `limits` step with these further fields."""
        derive, statement = self._deriver.reach(limits)
        if derive["by"]:
            self._write(derive)
        self._take(statement | fields)
        self._premises = None

    def _enter(self, premises: Premises) -> bool:
        """State a model's premises unless they are in force, and return whether the present case still has points."""
        if premises is not self._premises and not self._replay.known.is_empty:
            centres = np.pad(premises.centres, (0, len(self._replay.problem.output) - len(premises.centres)))
            self._state(
                premises.limits, self._changed_fields(chords=premises.chords.tolist(), centres=centres.tolist())
            )
            self._premises = premises
        return not self._replay.known.is_empty

    def _narrow(self, narrowing: Narrowing) -> None:
        """Prove one tightened limit, with hints rounded as coarsely as the checker accepts."""
        (quantity, _position, sign, floor), pivot, hints = narrowing
        if floor == math.inf:
            self._raise_floor(hints, math.inf)
        elif floor > -math.inf and self._enter(hints.premises):
            claim: Step = self._sides(narrowing.end) | ({"pivot": sign * pivot} if quantity.value == "angle" else {})
            known = self._replay.known.ranges[quantity.value][claim["index"]]
            if floor <= nearest(known.lo if sign > 0 else -known.hi):
                return
            spare = hints.bound - nearest(self._replay.target(claim)[1].hi)
            for step in self._bound_steps(claim, hints, spare):
                if self._is_accepted(step):
                    return

    def _is_accepted(self, bound: Step) -> bool:
        try:
            self._take(bound)
        except Refusal:
            self._lasting.pop("pattern", None)
            return False
        return True

    def _raise_floor(self, hints: Hints, goal: float) -> None:
        """Prove a bound on the cost in the present case, up to the goal or to what the hints are worth."""
        if not self._enter(hints.premises):
            return
        wanted = _nearly(min(goal, hints.bound))
        for step in self._bound_steps({"on": "cost"}, hints, hints.bound - wanted if hints.bound < math.inf else 0.0):
            self._is_accepted(step)
            if nearest(self._replay.known.floor) >= wanted:
                return

    def _losses(self, spare: float) -> Iterable[float]:
        """Yield what rounding a hint may cost, for one try after another. The last try rounds nothing."""
        if spare > 0:
            self._share = min(self._share * _COARSER, _COARSEST)
            yield self._share * spare
            self._share *= _FINER
            yield _FINER * self._share * spare
        yield 0.0

    def _bound_steps(self, claim: Step, hints: Hints, spare: float) -> Iterable[Step]:
        """Yield the claim's step, with its hints rounded ever less."""
        for loss in self._losses(spare):
            step = self._bound_step(claim, hints, loss)
            yield self._with_rigid_links(step, hints) | self._changed_fields(pattern=pattern_of(hints.factor))

    def _with_rigid_links(self, step: Step, hints: Hints) -> Step:
        """Give to `along` what is left on the products of the rigid links. `drop` knows no lower limit for them."""
        replay, links = self._replay, hints.premises.rigid_links.tolist()
        if not links or replay.combiner is None:
            return step
        target = Form() if step["on"] == "cost" else replay.target(step)[0]
        rest = replay.combiner.rest(target, Range.of(hints.weight).lo, step, pattern_of(hints.factor))
        along = step["multipliers"].setdefault("along", [])
        along += [0] * (links[-1] + 1 - len(along))
        for link in links:
            along[link] = 2 * nearest(replay.combiner.projection(rest, link, "drop"))
        return step

    def _bound_step(self, claim: Step, hints: Hints, loss: float) -> Step:
        spans, factor = hints.premises.spans, hints.factor
        multipliers = {name: _rounded(values, loss, spans[name]) for name, values in hints.multipliers.items()}
        multipliers = {name: values for name, values in multipliers.items() if any(values)}
        apparent = {"apparent": multipliers.pop("apparent")} if "apparent" in multipliers else {}
        sizes = np.diff(factor.indptr)
        largest = np.repeat(abs(factor).max(axis=0).toarray().ravel(), 2 * sizes)
        step = {"rule": "bound", **claim, "weight": hints.weight, "multipliers": multipliers, **apparent}
        return step | {"factor": _rounded(factor.data.view(float), loss, largest)}

    def _sides(self, end: End) -> Step:
        """Return the fields that name the case beyond this end of a limit."""
        is_of_link = end.quantity.value == "angle"
        index = int(self._network.proper[: end.position].sum()) if is_of_link else end.position
        return {"on": end.quantity.value, "index": index, "side": end.sign, "at": end.sign * end.floor}

    def _branch(self, nodes: dict[int, Node], goal: float) -> None:
        """Replay the branch-and-bound tree depth first, down to the nodes that reach the goal."""
        waiting: list[int | None] = [0]
        while waiting:
            if (number := waiting.pop()) is None:
                self._take({"rule": "close"})
                self._premises = None
            elif self._replay.known.is_empty:
                continue
            elif (node := nodes[number]).bound < goal and node.cut:
                self._take({"rule": "split"} | self._sides(node.cut))
                waiting += [node.children[1], None, node.children[0]]
            elif node.hints:
                self._raise_floor(node.hints, goal)
            else:
                self._write(self._deriver.exhaust())


def _nearly(bound: float) -> float:
    return bound - _NEGLIGIBLE * abs(bound) if math.isfinite(bound) else bound


def _covers(nodes: dict[int, Node], goal: float) -> bool:
    """Return whether every path from the root meets a node that reaches the goal."""
    waiting = [0]
    while waiting:
        node = nodes.get(waiting.pop())
        if node is None or (node.bound < goal and not node.children):
            return False
        waiting += node.children if node.bound < goal else []
    return True


def _rounded(values: Floats, loss: float, span: Floats) -> list[float]:
    """Round values to as few decimals as keep each one's error, times its span, within the loss."""
    if loss:
        with np.errstate(all="ignore"):
            scale = 10.0 ** np.ceil(np.log10(span / loss)).clip(0, 22)
        values = np.where(scale < 1e22, np.round(values * scale) / scale, values)
    return [value or 0 for value in np.where(abs(values) < 1e100, values, 0.0).tolist()]
