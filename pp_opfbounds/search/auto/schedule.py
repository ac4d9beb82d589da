"""Which step comes next."""

import math

from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.flow_propagation import propagate_flows
from pp_opfbounds.search.auto.branching import Branching
from pp_opfbounds.search.auto.narrowing import Tightening
from pp_opfbounds.search.auto.strengthening import Strengthening
from pp_opfbounds.search.auto.workbench import Workbench
from pp_opfbounds.search.ledger import Ledger

_WORTH_A_THREAD = 0.3
"""The work of the cone relaxation, from which IPOPT takes long enough to have the first rung solved beside it."""
_STINT = 0.3
"""As a share of the work so far."""
_LEAST_STINT = 0.6
_DOUBT = 0.03
"""The share of the gap that a step is credited with closing, beyond what it has shown."""


def run_auto(ledger: Ledger, stored: Point | None) -> None:
    ledger.narrow("limits", propagate_flows(ledger.network, ledger.limits))
    if ledger.infeasible:
        return
    bench = Workbench(ledger, stored)
    ladder = Strengthening(bench)
    if ledger.context.cores > 1 and ledger.seeks_solutions and not bench.done and bench.work > _WORTH_A_THREAD:
        ladder.take(meanwhile=bench.find_first_solution)
    else:
        bench.find_first_solution()
    while ladder.is_open and not bench.done:
        before = ledger.lower_bound
        ladder.take()
        bench.look_for_solutions()
        if _is_negligible(ledger, ledger.lower_bound - before):
            break
    _tighten_and_branch(bench)


def _tighten_and_branch(bench: Workbench) -> None:
    """Each stint goes to whichever last closed the gap faster. One that has long waited gets the benefit of doubt."""
    ledger, steps = bench.ledger, (Tightening(bench), Branching(bench))
    gain, rate, spent = (dict.fromkeys(steps, value) for value in (math.inf, 0.0, 0.0))
    while not bench.done:
        available = [step for step in steps if step.is_open]
        if all(_is_negligible(ledger, gain[step]) for step in available):
            return
        step = max(available, key=lambda each: rate[each] + _DOUBT / (spent[each] + 1.0))
        lower, upper, work = ledger.lower_bound, ledger.upper_bound, bench.work
        step.take(max(_STINT * work, _LEAST_STINT, 3 * bench.top.work))
        gain[step], left = ledger.lower_bound - lower, upper - ledger.lower_bound
        spent[step] += bench.work - work
        rate[step] = math.log1p(gain[step] / left) / max(bench.work - work, 1e-3) if 0 < left < math.inf else 0.0
        bench.look_for_solutions(random_starts=3)


def _is_negligible(ledger: Ledger, gain: float) -> bool:
    """Where no solution is sought there is no gap to close, so the search ends once the bound levels off."""
    return not ledger.seeks_solutions and gain <= max(ledger.target / 1000, 1e-6) * abs(ledger.lower_bound)
