"""The steps that tighten limits."""

import math

import numpy as np

from pp_opfbounds.arrays import Floats
from pp_opfbounds.problem.limits import Quantity
from pp_opfbounds.problem.propagation import propagate
from pp_opfbounds.relaxations.recipes import build
from pp_opfbounds.relaxations.solving import stand_ins
from pp_opfbounds.search.auto.focus import blame
from pp_opfbounds.search.auto.workbench import BASE, WORKING_SECONDS, Workbench
from pp_opfbounds.tightening.neighbourhoods import RADIUS, tighten_near
from pp_opfbounds.tightening.probes import Readings, Targets
from pp_opfbounds.tightening.sweep import Sweep, run_sweep

_QUANTITIES = (Quantity.ANGLE, Quantity.RATIO, Quantity.VM, Quantity.OUTPUT)
_LEAST_WIDTH = 1e-5
_LEAST_GAIN = 0.03
"""As a share of a limit's width."""
_SOLVES_PER_WORKER = 32
_PAIRS_PER_SECOND = 80
"""Per worker and second of the working model's solve, so that a turn takes about as long as proving its gain."""
_LARGE = 300
"""Buses from which a neighbourhood is much smaller than the network."""


class Tightening:
    """Tightens the limits most to blame for the gap, under the cost of the best solution."""

    optimism = 1.0

    def __init__(self, bench: Workbench) -> None:
        self._bench, self._ledger = bench, bench.ledger
        limits = bench.ledger.limits
        self._targets = Targets.concatenate(Targets.both_ends(q, np.arange(len(limits[q]))) for q in _QUANTITIES)
        self._promise = np.ones(len(self._targets))
        """What each target gained when last tried. It recovers as the other limits shrink."""
        self.last_gain = 1.0
        """The share of their widths that the last turn took off its targets."""

    @property
    def is_open(self) -> bool:
        return self.last_gain > 0 and self._bench.seconds < min(3 * WORKING_SECONDS, self._bench.spare_seconds)

    def take(self) -> None:
        bench, ledger, targets = self._bench, self._ledger, self._targets
        cutoff = ledger.upper_bound + ledger.resolution
        self._take_reduced_costs(cutoff)
        if bench.done:
            return
        before, seen = (
            targets.intervals(ledger.limits),
            Readings(bench.relaxed.model, targets).at(bench.relaxed.answer.x),
        )
        least_gain = _LEAST_GAIN * before.width
        movable = (seen - before.lo > least_gain) & (before.width > 1.01 * _LEAST_WIDTH)
        score = np.where(movable, (self._blame() + 1e-12) ** 0.5 * self._promise, 0.0)
        chosen = np.argsort(-score)[: min(_SOLVES_PER_WORKER * ledger.context.workers.count, np.count_nonzero(score))]

        bench.use_envelopes()
        sweep = Sweep(
            stand_ins(bench.parts, bench.relaxed),
            targets[chosen],
            least_gain[chosen],
            _LEAST_WIDTH,
            cutoff,
            derive=True,
        )
        ledger.context.progress.stage("tightening", len(chosen))
        limits = run_sweep(
            ledger.network, ledger.limits, sweep, ledger.context.until(bench.spare_seconds), seen[chosen]
        )
        gain = np.minimum((targets.intervals(limits).lo[chosen] - before.lo[chosen]) / before.width[chosen], 1.0)
        self._promise = np.minimum(1.5 * self._promise, 1.0)
        self._promise[chosen] = np.maximum(gain, 0.02)
        self.last_gain = float(gain.mean()) if len(gain) else 0.0
        bench.adopt("tightening", limits, cutoff)

    def _blame(self) -> Floats:
        shares = blame(self._bench.relaxed, self._ledger.upper_bound)
        return np.concatenate([np.repeat(shares[quantity], 2) for quantity in _QUANTITIES])

    def _take_reduced_costs(self, cutoff: float) -> None:
        """A variable that is dear to move off its limit cannot move far within the cutoff."""
        if not math.isfinite(cutoff):
            return
        relaxed, limits = self._bench.relaxed, self._ledger.limits
        box = relaxed.proof.box_below(cutoff, relaxed.program.box)
        reaches = {
            Quantity.VM: relaxed.model.w.range(box).sqrt(),
            Quantity.OUTPUT: relaxed.model.output.range(box),
        }
        for quantity, reach in reaches.items():
            limits = limits.narrowed(quantity, np.arange(len(reach)), reach.widened_to(_LEAST_WIDTH))
        self._ledger.narrow("reduced costs", propagate(self._ledger.network, limits), cutoff)


class Neighbourhoods:
    """Tightens a large network's loosest pairs, each within its own surroundings. It pays where ratings are missing."""

    optimism = 0.5

    def __init__(self, bench: Workbench) -> None:
        self._bench, self._ledger = bench, bench.ledger
        self._unvisited = bench.ledger.network.proper & (bench.ledger.network.bus_count > _LARGE)

    @property
    def is_open(self) -> bool:
        return bool(self._unvisited.any()) and self._bench.spare_seconds > self._bench.seconds

    def take(self) -> None:
        bench, ledger = self._bench, self._ledger
        count = int(_PAIRS_PER_SECOND * max(bench.seconds, 0.5)) * ledger.context.workers.count
        order = np.argsort(-np.where(self._unvisited, bench.relaxed.looseness, -1.0))
        pairs = order[: min(count, np.count_nonzero(self._unvisited))]
        self._unvisited[pairs] = False
        targets = Targets.concatenate(Targets.both_ends(q, pairs) for q in (Quantity.ANGLE, Quantity.RATIO))
        ledger.context.progress.stage("neighbourhoods", len(pairs))
        model, turn = build(ledger.network, ledger.limits, BASE), ledger.context.until(bench.spare_seconds)
        limits = tighten_near(model, targets, targets.index, RADIUS, _LEAST_WIDTH, turn)
        bench.adopt("neighbourhoods", propagate(ledger.network, limits))
