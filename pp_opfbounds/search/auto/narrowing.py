"""The step that tightens the limits most to blame for the gap, under the cost of the best solution."""

import math

import numpy as np

from pp_opfbounds.problem.flow_propagation import propagate_flows
from pp_opfbounds.problem.limits import Limits, Quantity
from pp_opfbounds.problem.option_propagation import with_options
from pp_opfbounds.search.auto.blame import QUANTITIES, blame
from pp_opfbounds.search.auto.option_splits import dear_options
from pp_opfbounds.search.auto.workbench import Workbench
from pp_opfbounds.tightening.probes import Readings, Targets
from pp_opfbounds.tightening.sweep import Sweep, run_sweep

_LEAST_WIDTH = 1e-5
_LEAST_GAIN = 0.03
"""As a share of a limit's width."""
_LEAST_SOLVES = 128
"""In a stint. Limits gain from each other, so fewer would show little."""


class Tightening:
    def __init__(self, bench: Workbench) -> None:
        self._bench, self._ledger = bench, bench.ledger
        limits = bench.ledger.limits
        self._targets = Targets.concatenate(Targets.both_ends(q, np.arange(len(limits[q]))) for q in QUANTITIES)
        self._promise = np.ones(len(self._targets))
        """What each target gained when last tried. It recovers as the other limits shrink."""

    @property
    def is_open(self) -> bool:
        return self._bench.can_go_on

    def take(self, work: float) -> None:
        bench, ledger, targets = self._bench, self._ledger, self._targets
        cutoff = ledger.upper_bound + ledger.resolution
        if ledger.journal:  # proof files have no rule for reduced costs
            ledger.journal.add(cutoff)
        limits = ledger.limits if ledger.journal else self._by_reduced_costs(cutoff)
        if not limits.empty:
            before, seen = targets.intervals(limits), Readings(bench.relaxed.model, targets).at(bench.relaxed.answer.x)
            least_gain, shares = _LEAST_GAIN * before.width, blame(bench.relaxed, ledger.upper_bound)
            movable = (seen - before.lo > least_gain) & (before.width > 1.01 * _LEAST_WIDTH)
            score = movable * self._promise * np.concatenate([np.repeat(shares[q], 2) for q in QUANTITIES]) ** 0.5
            count = min(max(int(work / self._work_per_solve), _LEAST_SOLVES), int(np.count_nonzero(score)))
            chosen = np.argsort(-score, kind="stable")[:count]
            bench.work += count * self._work_per_solve

            sweep = Sweep(
                bench.top.parts,
                targets[chosen],
                least_gain[chosen],
                _LEAST_WIDTH,
                cutoff,
                derive=True,
                tolerance=_LEAST_GAIN,
            )
            ledger.context.progress.stage("tightening", len(chosen))
            stint = bench.context.until(bench.spare_seconds)
            limits = run_sweep(ledger.network, limits, sweep, stint, seen[chosen], ledger.journal)
            gain = (targets.intervals(limits).lo[chosen] - before.lo[chosen]) / before.width[chosen]
            self._promise = np.minimum(1.5 * self._promise, 1.0)
            self._promise[chosen] = gain.clip(0.02, 1.0)
        bench.adopt("tightening", propagate_flows(ledger.network, limits), cutoff)

    @property
    def _work_per_solve(self) -> float:
        """A rough solve takes half the iterations. Lanes share the index work, which is less of a block's."""
        rung, lanes = self._bench.top, self._ledger.context.traits.lanes
        return (rung.row_work / lanes + rung.block_work / lanes**0.25) / 2 + 1e-3

    def _by_reduced_costs(self, cutoff: float) -> Limits:
        """A variable that is dear to move off its limit cannot move far within the cutoff."""
        relaxed, limits = self._bench.relaxed, self._ledger.limits
        if not math.isfinite(cutoff):
            return limits
        box = relaxed.verified.box_below(cutoff, relaxed.program.box)
        reaches = {Quantity.VM: relaxed.model.w.range(box).sqrt(), Quantity.OUTPUT: relaxed.model.output.range(box)}
        for quantity, reach in reaches.items():
            limits = limits.narrowed(quantity, np.arange(len(reach)), reach.widened_to(_LEAST_WIDTH))
        is_dear = dear_options(relaxed, cutoff)
        return with_options(self._ledger.network, limits, ~is_dear) if is_dear.any() and not limits.empty else limits
