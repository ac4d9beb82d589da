"""The step that tightens the limits most to blame for the gap, under the cost of the best solution."""

import math

import numpy as np

from pp_opfbounds.problem.flow_propagation import propagate_flows
from pp_opfbounds.problem.limits import Limits, Quantity
from pp_opfbounds.problem.option_propagation import with_options
from pp_opfbounds.search.auto.blame import QUANTITIES, blame
from pp_opfbounds.search.auto.option_splits import dear_options
from pp_opfbounds.search.auto.state import SearchState
from pp_opfbounds.tightening.probes import Readings, Targets
from pp_opfbounds.tightening.sweep import Sweep, run_sweep

_LEAST_WIDTH = 1e-5
"""No limit is made narrower than this, which would only make the models hard to solve."""
_LEAST_GAIN = 0.03
"""A limit is worth a solve if it may move by this share of its width."""
_LEAST_SOLVES = 128
"""A round has at least this many solves. Limits gain from each other, so fewer would show little."""
_LOW_RANK_ROUND, _LEAST_LOW_RANK_SOLVES = 12.0, 24
"""Where those would take more than this work on the low-rank model, a round has fewer, down to this many."""
_LOW_RANK_LANES = 3
"""Low-rank solves share the search for their start, so their batches are as large as for this many lanes."""
_WORTH_A_ROUND = 6
"""With time for fewer solves than this, branching gains more, since it needs no further solve to show its gain."""
_RECOVERY, _LEAST_PROMISE = 1.5, 0.02
"""A target's promise recovers by this factor in each round, from no less than the least."""
_NEAR_THE_TARGET = 5.0
"""Within this multiple of the target gap, the cutoff is the bound that would suffice, and not the solution's cost.
That narrows much more, but its limits are of no use to the user, since they may leave out the optimum."""


class Tightening:
    """This step narrows limits by solves over the top level, a round at a time."""

    def __init__(self, state: SearchState) -> None:
        self._state, self._ledger = state, state.ledger
        limits = state.ledger.limits
        self._targets = Targets.concatenate(Targets.both_ends(q, np.arange(len(limits[q]))) for q in QUANTITIES)
        self._promise = np.ones(len(self._targets))
        """What each target gained when last tried. It recovers as the other limits shrink."""

    @property
    def is_open(self) -> bool:
        return self._state.can_go_on and self._solves_for(0.0) >= _WORTH_A_ROUND

    def _solves_for(self, work: float) -> int:
        """Return the number of solves in a round. Low-rank ones are held to what fits, since half of one is lost."""
        state, each = self._state, self._work_per_solve
        if not state.top.is_low_rank:
            return max(int(work / each), _LEAST_SOLVES)
        wanted = max(work / each, min(_LOW_RANK_ROUND / each, _LEAST_SOLVES), _LEAST_LOW_RANK_SOLVES)
        rounds = np.floor(max(state.spare_seconds, 0.0) / (state.pace * each))
        return int(min(wanted, rounds * state.context.workers.count))

    def take(self, work: float) -> None:
        """Spend about this much work on the most promising limits, and then solve the top level within them."""
        state, ledger, targets = self._state, self._ledger, self._targets
        is_near = ledger.is_within(_NEAR_THE_TARGET) and ledger.target_gap > ledger.resolution
        cutoff = ledger.sufficient_bound if is_near else ledger.upper_bound + ledger.resolution
        ledger.cut_off(cutoff)
        # Proof files have no rule for reduced costs.
        limits = ledger.limits if ledger.journal else self._by_reduced_costs(cutoff)
        if not limits.empty:
            before, seen = targets.intervals(limits), Readings(state.relaxed.model, targets).at(state.relaxed.answer.x)
            least_gain, shares = _LEAST_GAIN * before.width, blame(state.relaxed, ledger.upper_bound)
            movable = (seen - before.lo > least_gain) & (before.width > 1.01 * _LEAST_WIDTH)
            score = movable * self._promise * np.concatenate([np.repeat(shares[q], 2) for q in QUANTITIES]) ** 0.5
            count = min(self._solves_for(work), int(np.count_nonzero(score)))
            chosen = np.argsort(-score, kind="stable")[:count]
            state.work += count * self._work_per_solve

            sweep = Sweep(
                state.top.parts,
                targets[chosen],
                least_gain[chosen],
                _LEAST_WIDTH,
                cutoff,
                derive=True,
                tolerance=_LEAST_GAIN,
                lanes=_LOW_RANK_LANES if state.top.is_low_rank else state.top.lanes,
            )
            ledger.context.progress.stage("tightening", len(chosen))
            round_work = state.context.until(state.spare_seconds)
            limits = run_sweep(ledger.network, limits, sweep, round_work, seen[chosen], ledger.journal)
            gain = (targets.intervals(limits).lo[chosen] - before.lo[chosen]) / before.width[chosen]
            self._promise = np.minimum(_RECOVERY * self._promise, 1.0)
            self._promise[chosen] = gain.clip(_LEAST_PROMISE, 1.0)
        state.adopt("tightening", propagate_flows(ledger.network, limits))

    @property
    def _work_per_solve(self) -> float:
        """The work of one solve. A rough one takes half the iterations. Lanes save less on blocks than on rows."""
        level, lanes = self._state.top, self._state.top.lanes
        return (level.row_work / lanes + level.block_work / lanes**0.25) / 2 + 1e-3

    def _by_reduced_costs(self, cutoff: float) -> Limits:
        """Return narrower limits: a variable with a high price on its limit cannot move far within the cutoff."""
        relaxed, limits = self._state.relaxed, self._ledger.limits
        if not math.isfinite(cutoff):
            return limits
        box = relaxed.verified.box_below(cutoff, relaxed.program.box)
        reaches = {Quantity.VM: relaxed.model.w.range(box).sqrt(), Quantity.OUTPUT: relaxed.model.output.range(box)}
        for quantity, reach in reaches.items():
            limits = limits.narrowed(quantity, np.arange(len(reach)), reach.widened_to(_LEAST_WIDTH))
        is_dear = dear_options(relaxed, cutoff)
        return with_options(self._ledger.network, limits, ~is_dear) if is_dear.any() and not limits.empty else limits
