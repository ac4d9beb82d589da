"""The steps that `auto` chooses from. Each takes a short while and leaves the ledger better or unchanged."""

import math

import numpy as np

from pp_opfbounds.arrays import Floats
from pp_opfbounds.problem.limits import Limits, Quantity
from pp_opfbounds.problem.propagation import propagate
from pp_opfbounds.relaxations.current import add_current_limits
from pp_opfbounds.relaxations.lnc import add_lnc, add_ratio_cuts
from pp_opfbounds.relaxations.qc import add_qc
from pp_opfbounds.relaxations.recipes import Part, build
from pp_opfbounds.relaxations.solving import Relaxed, stand_ins
from pp_opfbounds.search.branching import Tree
from pp_opfbounds.search.covers import cover_within
from pp_opfbounds.search.focus import blame, per_bus
from pp_opfbounds.search.ledger import Ledger
from pp_opfbounds.tightening.neighbourhoods import RADIUS, tighten_near
from pp_opfbounds.tightening.probes import Readings, Targets
from pp_opfbounds.tightening.sweep import Sweep, run_sweep

import os

E = lambda k, d: type(d)(os.environ.get(k, d))

BASE: tuple[Part, ...] = (add_lnc, add_current_limits, add_ratio_cuts)
_FIRST_EFFORT = (2e5, 3e3)
"""Of the first semidefinite model: a fixed part, and a part per pair."""
_GROWTH = 3.0
_SECONDS_PER_EFFORT = 3e-7
"""Until a solve has been timed."""
_WORKING_SECONDS = E("WS", 1.5)
"""A model that takes longer than this to solve gives bounds, but is not used for tightening or branching."""
_LEAST_WIDTH = 1e-5
_LEAST_GAIN = 0.03
"""As a share of a limit's width."""
_LARGE = 300
"""Buses from which a neighbourhood is much smaller than the network."""
_QUANTITIES = (Quantity.ANGLE, Quantity.RATIO, Quantity.VM, Quantity.OUTPUT)


class Steps:
    def __init__(self, ledger: Ledger) -> None:
        """Starts by solving the cone relaxation."""
        self.info = ""
        self._ledger, self._budget = ledger, ledger.context.budget
        self.relaxed, self._working_seconds = self._relax("soc", BASE)
        """The latest solve of the working model."""
        self._working = BASE
        self._strongest: tuple[Part, ...] | None = None
        """The stand-in for a model that is stronger than the working one."""
        self._effort = _FIRST_EFFORT[0] + _FIRST_EFFORT[1] * len(ledger.network.pairs)
        self._last_effort = 0.0
        self._seconds_per_effort = _SECONDS_PER_EFFORT
        self._looseness = per_bus(ledger.network, self.relaxed.looseness)
        self._targets = Targets.concatenate(
            Targets.both_ends(q, np.arange(len(ledger.limits[q]))) for q in _QUANTITIES
        )
        self._promise = np.ones(len(self._targets))
        self._last_gain = 1.0
        self._unvisited = ledger.network.proper.copy()
        self._tree: Tree | None = None

    def _relax(self, stage: str, parts: tuple[Part, ...]) -> tuple[Relaxed, float]:
        ledger, started = self._ledger, self._budget.elapsed

        def enough(relaxed: Relaxed) -> bool:
            gap = min(ledger.upper_bound - relaxed.bound, 0.02 * abs(relaxed.bound))
            return ledger.settled or relaxed.shortfall <= 0.05 * gap

        return ledger.relax(stage, parts, enough), self._budget.elapsed - started

    def _follow_up(self, relaxed: Relaxed) -> None:
        if self._ledger.can_afford_local_solve:
            self._ledger.solve_from_relaxation(relaxed)

    # A stronger semidefinite model

    @property
    def _affordable_effort(self) -> float:
        return min(self._effort, 0.6 * self._budget.remaining / self._seconds_per_effort)

    def can_strengthen(self) -> bool:
        return self._affordable_effort > max(1.3 * self._last_effort, self._effort / _GROWTH)

    @property
    def strengthening_is_cheap(self) -> bool:
        return self._effort * self._seconds_per_effort <= _WORKING_SECONDS

    def strengthen(self) -> None:
        ledger, effort = self._ledger, self._affordable_effort
        block = cover_within(ledger.network, effort, self._looseness)
        self._effort = max(effort, block.cover.effort) * _GROWTH
        if len(block.stars) == ledger.network.bus_count and block.cover.chordal:
            self._effort = self._last_effort = math.inf
        elif block.cover.effort <= 1.1 * self._last_effort:
            if self._effort > 1e10:
                self._last_effort = math.inf
            return
        parts = (*BASE, block)
        relaxed, seconds = self._relax("sdp", parts)
        self.info = f"L{block.cover.largest} stars {len(block.stars)} eff {block.cover.effort:.2g} chordal {block.cover.chordal}"
        self._last_effort = max(self._last_effort, block.cover.effort)
        self._seconds_per_effort = seconds / (block.cover.effort + _FIRST_EFFORT[0])
        looseness = per_bus(ledger.network, relaxed.looseness)
        self._looseness = self._looseness / (2 * self._looseness.max() or 1.0) + looseness / (
            looseness.max() or 1.0
        )
        if seconds <= _WORKING_SECONDS or self._working is BASE:
            self._working, self.relaxed, self._working_seconds = parts, relaxed, seconds
        else:
            self._strongest = stand_ins(parts, relaxed)
        self._follow_up(relaxed)

    # Tightening

    def can_tighten(self) -> bool:
        return self._last_gain > 0 and self._working_seconds < min(
            3 * _WORKING_SECONDS, self._budget.remaining / 3
        )

    def tighten(self) -> None:
        ledger, targets, context = self._ledger, self._targets, self._ledger.context
        cutoff = ledger.upper_bound + ledger.resolution
        self._take_reduced_costs(cutoff)
        if ledger.settled:
            return
        before = targets.intervals(ledger.limits)
        seen = Readings(self.relaxed.model, targets).at(self.relaxed.answer.x)
        movable = (seen - before.lo > _LEAST_GAIN * before.width) & (before.width > 1.01 * _LEAST_WIDTH)
        score = np.where(movable, (self._blame() + 1e-12) ** E("POW", 0.5) * self._promise, 0.0)
        chosen = np.argsort(-score)[: min(E("K", 32) * context.workers.count, np.count_nonzero(score))]

        parts = stand_ins(self._working, self.relaxed) + (add_qc,) * E("QC", 0)
        if self._working_seconds < E("SDPT", 0.0):
            parts = self._working
        sweep = Sweep(
            parts, targets[chosen], _LEAST_GAIN * before.width[chosen], _LEAST_WIDTH, cutoff, derive=True
        )
        context.progress.stage("tightening", len(chosen))
        turn = context.until(self._budget.remaining - 1.5 * self._working_seconds)
        limits = run_sweep(ledger.network, ledger.limits, sweep, turn, seen[chosen])
        gain = (targets.intervals(limits).lo - before.lo)[chosen] / before.width[chosen]
        self._promise = np.minimum(self._promise * E("REC", 1.5), 1.0)
        self._promise[chosen] = np.clip(gain, 0.02, 1.0)
        self._last_gain = float(gain.mean()) if len(gain) else 0.0
        self.info = str(
            [
                (
                    int(k),
                    int((targets.kind[chosen] == k).sum()),
                    round(float(gain[targets.kind[chosen] == k].mean()), 2),
                )
                for k in np.unique(targets.kind[chosen])
            ]
        )
        self._adopt("tightening", limits, cutoff)

    def _blame(self) -> Floats:
        ledger = self._ledger
        shares = blame(
            self.relaxed, min(ledger.upper_bound - ledger.lower_bound, abs(ledger.lower_bound) + 1.0)
        )
        return np.concatenate([np.repeat(shares[quantity], 2) for quantity in _QUANTITIES])

    def _take_reduced_costs(self, cutoff: float) -> None:
        """A variable that is dear to move off its limit cannot move far within the cutoff."""
        if not math.isfinite(cutoff):
            return
        model, limits = self.relaxed.model, self._ledger.limits
        box = self.relaxed.proof.box_below(cutoff, self.relaxed.program.box)
        for quantity, reach in (
            (Quantity.VM, model.w.range(box).sqrt()),
            (Quantity.OUTPUT, model.output.range(box)),
        ):
            limits = limits.narrowed(quantity, np.arange(len(reach)), reach.widened_to(_LEAST_WIDTH))
        self._ledger.narrow("reduced costs", propagate(self._ledger.network, limits), cutoff)

    def _adopt(self, stage: str, limits: Limits, cutoff: float = math.inf) -> None:
        ledger = self._ledger
        ledger.narrow(stage, limits, cutoff)
        if not (ledger.settled or self._budget.spent):
            self.relaxed, self._working_seconds = self._relax(stage, self._working + (add_qc,) * E("QC2", 0))
            self._follow_up(self.relaxed)
        if self._strongest and not (ledger.settled or self._budget.spent):
            self._relax(stage, self._strongest)

    def can_tighten_neighbourhoods(self) -> bool:
        return (
            self._ledger.network.bus_count > _LARGE
            and self._unvisited.any()
            and self._budget.remaining > 4 * self._working_seconds
        )

    def tighten_neighbourhoods(self) -> None:
        """The loosest pairs that have not had their turn, for about twice as long as the bound then takes."""
        ledger, context = self._ledger, self._ledger.context
        order = np.argsort(-np.where(self._unvisited, self.relaxed.looseness, -1.0))
        pairs = order[: min(len(order) // 4 + 1, int(self._unvisited.sum()))]
        self._unvisited[pairs] = False
        targets = Targets.concatenate(
            Targets.both_ends(quantity, pairs) for quantity in (Quantity.ANGLE, Quantity.RATIO)
        )
        context.progress.stage("neighbourhoods", len(pairs))
        turn = context.until(self._budget.remaining - 2 * self._working_seconds)
        limits = tighten_near(
            build(ledger.network, ledger.limits, BASE), targets, targets.index, RADIUS, _LEAST_WIDTH, turn
        )
        self._adopt("neighbourhoods", propagate(ledger.network, limits))

    # Branching

    def can_branch(self) -> bool:
        stalled = self._last_gain < E("STALL", 0.1) or self._working_seconds < 0.05
        return (
            stalled
            and self._working_seconds < _WORKING_SECONDS
            and (self._tree is None or self._tree.can_grow)
        )

    def branch(self) -> None:
        self._tree = self._tree or Tree(self._ledger)
        self._tree.grow(self._working, max(0.3, 8 * self._working_seconds, 0.1 * self._budget.elapsed))
        self.info = f"open {len(self._tree._open)}"
