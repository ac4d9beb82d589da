"""Finds the `derive` and `exchange` steps that bring the checker's known ranges within a model's limits.

The checker's formulas are at least as strong as the package's propagation. So it is enough to apply those that bear on
a range that is still too wide, until none is.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from pp_opfbounds.checker import Refusal
from pp_opfbounds.checker.deriving import FORMULAS
from pp_opfbounds.checker.limits import Empty, Grid, Known
from pp_opfbounds.checker.ranges import ANY, Range
from pp_opfbounds.checker.reading import limits as range_between
from pp_opfbounds.checker.replay import STATED_KINDS, Replay, Step
from pp_opfbounds.problem.limits import Limits, Quantity
from pp_opfbounds.problem.network import Network
from pp_opfbounds.proofs.statement import cost_curves, rows, stated_outputs
from pp_opfbounds.proofs.units import above, below
from pp_opfbounds.rounding import Interval

Place = tuple[str, int]
"""A kind of quantity or a formula, and an index."""

_ORDER = "ratio", "balance", "coupling", "curve", "sums", "port", "drop", "disc", "size"
"""Among formulas equally deep in the grid, the cheap ones come first and may spare the others."""
_MOST_ROUNDS = 1000
"""The limit on rounds of formulas for one step, since ranges can go on shrinking by ever less."""
_SLIGHT = 10_000
"""In a search for crossed ranges, a round that takes less than one part in so many off each is the last."""
_DOUBLINGS = 30
"""How often the threshold of an `exchange` is doubled in search of one that the checker accepts."""
_FIRST_ROUNDS = 3
"""The rounds of formulas that bound the flows, and through them the unlimited outputs, before any `exchange`."""


class _Watched(Known):
    """Known ranges that count how often one is narrowed, and how often by more than a little."""

    changes = large_changes = 0

    def narrow(self, kind: str, k: int, to: Range) -> None:
        old = self.ranges[kind][k]
        super().narrow(kind, k, to)
        if (new := self.ranges[kind][k]) is not old:
            self.changes += 1
            self.large_changes += (
                old.size == math.inf or _SLIGHT * (new.lo - old.lo + old.hi - new.hi) > old.hi - old.lo
            )


class Deriver:
    """Finds `derive` and `exchange` steps. The replay has already taken those that it returns."""

    def __init__(self, replay: Replay, network: Network) -> None:
        self._replay, self._proper, self._case = replay, network.proper, network.case
        self._known = replay.known = _Watched(replay.grid)
        self._bearing_on = _formulas_by_quantity(replay.grid)
        self._depth = _depth_of_formulas(replay.grid)
        self._wanted = {kind: [ANY] * len(self._known.ranges[kind]) for kind in STATED_KINDS}
        self._asked = {kind: Interval.unbounded(len(ranges)) for kind, ranges in self._wanted.items()}
        self._stated = dict(self._asked)

    def bound_unlimited_outputs(self) -> Iterator[Step]:
        """Yield the steps that give finite ranges to the outputs that have no limits."""
        problem, outputs = self._replay.problem, self._known.ranges["output"]
        if all(output.size < math.inf for output in outputs):
            return
        first = [place for place in self._all_formulas() if place[0] not in ("port", "drop")]
        yield self._step([place for _ in range(_FIRST_ROUNDS) for place in self._apply(first)])
        for balance, members in enumerate(problem.outputs_in):
            if self._known.is_empty or all(outputs[member].size < math.inf for member in members):
                continue
            ends = [above(abs(end)) for member in members for end in (outputs[member].lo, outputs[member].hi)]
            least = max([1.0, *(end for end in ends if end < math.inf)])
            for doublings in range(_DOUBLINGS):
                with suppress(Refusal):
                    self._replay.take(
                        step := {"rule": "exchange", "balance": balance, "threshold": least * 2**doublings}
                    )
                    yield step
                    break

    def exhaust(self) -> Step:
        """Apply all formulas until ranges cross or settle, and return that as a step."""
        applied, formulas = [], self._all_formulas()
        sweeps = self._swept(formulas, inward=True) + self._swept(formulas, inward=False)
        for _ in range(_MOST_ROUNDS):
            before = self._known.large_changes
            applied += self._apply(sweeps)
            if self._known.is_empty or self._known.large_changes == before:
                break
        return self._step(applied)

    def reach(self, limits: Limits) -> tuple[Step, Step]:
        """Return a `derive` step towards the limits, and the `limits` step to follow it, which has yet to be taken.

        That states the limits, or what is known where they could not be reached.
        """
        known = self._known.ranges
        for kind in STATED_KINDS:
            asked = limits[Quantity(kind)][self._proper if kind in ("angle", "ratio") else slice(None)]
            if kind == "output" and len(asked) < len(known[kind]):
                further = stated_outputs(self._case)[len(asked) :]
                asked = cost_curves(self._case).narrowed(Interval.concatenate([asked, further]))
            for k, lower, upper in _changes(self._asked[kind], asked):
                self._wanted[kind][k] = range_between(lower, upper)
            self._asked[kind] = asked

        def too_wide(places: Iterable[Place]) -> list[Place]:
            return [(kind, k) for kind, k in places if not self._wanted[kind][k].holds(known[kind][k])]

        missing = too_wide(self._bearing_on)
        applied: list[Place] = []
        for number in range(_MOST_ROUNDS):
            served = defaultdict(list)
            for place in missing:
                for formula in self._bearing_on[place]:
                    served[formula].append(place)
            sweep = self._swept(served, inward=number % 2 == 0)
            if not (useful := self._apply(formula for formula in sweep if too_wide(served[formula]))):
                break
            applied, missing = applied + useful, too_wide(missing)
        if self._replay.problem.sums:  # a bound step takes their ranges as they are known
            applied += self._apply([("sums", 0)])
        return self._step(applied), self._statement(missing)

    def stated(self, limits: Limits, network: Network) -> Limits:
        """Return the limits that were last asked for, widened where they were not reached."""
        if not any(_changes(self._asked[kind], self._stated[kind]) for kind in STATED_KINDS):
            return limits
        vm, pairs = self._stated["vm"], network.pairs
        angle = network.angle_limits.narrowed_at(np.flatnonzero(self._proper), self._stated["angle"])
        return replace(limits, vm=vm, angle=angle, vm_diff=limits.vm_diff | (vm[pairs.from_bus] - vm[pairs.to_bus]))

    def _statement(self, missing: list[Place]) -> Step:
        """Return the `limits` step for what was asked, with the `missing` ranges widened to the known ones."""
        stated = {kind: Interval(asked.lo.copy(), asked.hi.copy()) for kind, asked in self._asked.items()}
        for kind, k in missing:
            known, interval = self._known.ranges[kind][k], stated[kind]
            interval.lo[k], interval.hi[k] = min(interval.lo[k], below(known.lo)), max(interval.hi[k], above(known.hi))
        before, self._stated = self._stated, stated
        return {"rule": "limits"} | {kind: _changes(before[kind], stated[kind]) for kind in STATED_KINDS}

    def _all_formulas(self) -> list[Place]:
        formulas = {place for places in self._bearing_on.values() for place in places}
        formulas |= {("balance", k) for k in range(2 * self._replay.problem.n)}
        formulas |= {("sums", 0)} if self._replay.problem.sums else set()
        return sorted(formulas, key=lambda place: (_ORDER.index(place[0]), place[1]))

    def _swept(self, formulas: Iterable[Place], inward: bool) -> list[Place]:
        """Order formulas so that one round carries a range along a whole feeder, from its ends or towards them."""
        sign = -1 if inward else 1
        return sorted(formulas, key=lambda place: (sign * self._depth[place], _ORDER.index(place[0]), place[1]))

    def _apply(self, formulas: Iterable[Place]) -> list[Place]:
        """Apply formulas in turn, and return those that had an effect."""
        known = self._known
        useful: list[Place] = []
        for name, k in () if known.is_empty else formulas:
            before = known.changes
            try:
                FORMULAS[name](known, k)
            except Empty:
                return [*useful, (name, k)]
            if known.changes > before:
                useful.append((name, k))
        return useful

    def _step(self, applied: list[Place]) -> Step:
        return {"rule": "derive", "by": [[name, [k for _, k in run]] for name, run in groupby(applied, lambda f: f[0])]}


def _changes(before: Interval, after: Interval) -> list[list[Any]]:
    changed = np.flatnonzero((before.lo != after.lo) | (before.hi != after.hi))
    return rows(changed, after.lo[changed], after.hi[changed])


def _depth_of_formulas(grid: Grid) -> dict[Place, int]:
    """Count the branches from a reference bus to the bus that each formula starts from."""
    problem = grid.problem
    ends = np.array([link[:2] for link in grid.links], int).reshape(-1, 2).T
    # Unlike an array, a matrix has the indices of 32 bits that dijkstra needs in SciPy 1.13.
    graph = sp.csr_matrix((np.ones(len(grid.links)), tuple(ends)), (problem.n, problem.n))
    references = [bus for bus, angle in enumerate(problem.fixed_angle) if angle] or [0]
    depth = dijkstra(graph, directed=False, indices=references, min_only=True).clip(max=problem.n).astype(int).tolist()
    of_formula = {("balance", k): depth[k % problem.n] for k in range(2 * problem.n)}
    of_formula |= {(name, k): 0 for name in ("coupling", "curve", "sums") for k in range(grid.counts.get(name, 0))}
    of_formula |= {("ratio", k): max(depth[link.i], depth[link.j]) for k, link in enumerate(grid.links)}
    for k, end in enumerate(problem.ends):
        of_formula |= {(name, k): depth[end.bus] for name in ("port", "drop", "disc", "size")}
    return of_formula


def _formulas_by_quantity(grid: Grid) -> dict[Place, list[Place]]:
    """Return, for each quantity, the formulas that can narrow it."""
    problem, count = grid.problem, len(grid.problem.ends)
    bearing: dict[Place, list[Place]] = defaultdict(list, {("vm", bus): [] for bus in range(problem.n)})
    for k, (link, ends) in enumerate(zip(grid.links, grid.ends_of, strict=True)):
        for place in (("vm", link.i), ("vm", link.j), ("ratio", k)):
            bearing[place].append(("ratio", k))
        for kind in ("angle", "ratio"):
            bearing[kind, k] += [(name, end) for name in ("disc", "drop") for end in ends]
    for end, (_, other_bus, *_) in enumerate(problem.ends):
        bearing["vm", other_bus].append(("port", end))
        for flow in (end, count + end):
            bearing["flow", flow] += [("size", end), ("port", (end + count // 2) % count)]
    for k, (flows, outputs) in enumerate(zip(problem.flows_in, problem.outputs_in, strict=True)):
        for place in [*(("flow", flow) for flow in flows), *(("output", output) for output in outputs)]:
            bearing[place].append(("balance", k))
    for k, ((part,), _) in enumerate(problem.couplings):
        for _, output, _ in part.terms:
            bearing["output", output].append(("coupling", k))
    for k, curve in enumerate(problem.curves):
        for place in (curve.x, ("output", curve.y)):
            bearing[place].append(("curve", k))
    for place in dict.fromkeys(term[:2] for _, part in problem.parts for term in part.terms if term[0] in STATED_KINDS):
        bearing[place].append(("sums", 0))
    return dict(bearing)
