"""Which step comes next."""

import math
from dataclasses import replace
from functools import partial

from pp_opfbounds.ac.settings import of_setting
from pp_opfbounds.arrays import Bools
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.flow_propagation import initial_limits, propagate_flows
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.settings import case_of_setting
from pp_opfbounds.runtime.progress import Progress
from pp_opfbounds.search.auto.branching import Branching
from pp_opfbounds.search.auto.narrowing import Tightening
from pp_opfbounds.search.auto.strengthening import Strengthening
from pp_opfbounds.search.auto.workbench import Workbench
from pp_opfbounds.search.bounds import Contradiction
from pp_opfbounds.search.ledger import Ledger

_WORTH_A_THREAD = 0.3
"""The work of the cone relaxation, from which IPOPT takes long enough to have the first rung solved beside it."""
_STINT = 0.3
"""As a share of the work so far."""
_LEAST_STINT = 0.6
_MOST_LOOSE_SETTINGS = 10
_SETTING_SHARE = 0.5
"""Of the time that is left, for the search of one setting."""
_DOUBT = 0.03
"""The share of the gap that a step is credited with closing, beyond what it has shown."""


def run_auto(ledger: Ledger, stored: Point | None) -> None:
    ledger.narrow("limits", propagate_flows(ledger.network, ledger.limits))
    if ledger.infeasible:
        return
    bench = Workbench(ledger, stored)
    ladder, tree = Strengthening(bench), Branching(bench, partial(_bound_of_setting, bench))
    if ledger.network.case.choices:
        bench.find_first_solution()
        _branch_on_options(bench, tree)
    elif ledger.context.cores > 1 and ledger.seeks_solutions and not bench.done and bench.work > _WORTH_A_THREAD:
        ladder.take(meanwhile=bench.find_first_solution)
    else:
        bench.find_first_solution()
    while ladder.is_open and not bench.done:
        before = ledger.lower_bound
        ladder.take()
        bench.look_for_solutions()
        if _is_negligible(ledger, ledger.lower_bound - before):
            break
    _tighten_and_branch(bench, tree)


def _bound_of_setting(bench: Workbench, setting: Bools) -> float:
    """Search the plain case of one setting, until it is shown to be no better than the best solution."""
    ledger = bench.ledger
    case, place = case_of_setting(ledger.network.case, setting)
    network, context = Network(case), ledger.context.until(_SETTING_SHARE * bench.budget.remaining)
    own = ledger.part(network, initial_limits(network), replace(context, progress=Progress()))
    try:
        run_auto(own, None)
    except Contradiction:  # only the whole search can allow for a solution's tolerance
        return -math.inf
    bench.work += bench.top.work * len(own.history)
    if own.solution and own.upper_bound < ledger.upper_bound:
        ledger.offer("AC of a setting", of_setting(own.solution, place, setting))
    return own.lower_bound


def _branch_on_options(bench: Workbench, tree: Branching) -> None:
    """Where a cheap model is exact for one setting, all of the gap lies in the options. Until that proves wrong."""
    rung = None if bench.done else bench.rung_for_options()
    while rung and tree.is_open and not bench.done and tree.loose_settings <= _MOST_LOOSE_SETTINGS:
        before = bench.ledger.lower_bound
        tree.take(max(_STINT * bench.work, _LEAST_STINT), rung)
        if _is_negligible(bench.ledger, bench.ledger.lower_bound - before):
            return


def _tighten_and_branch(bench: Workbench, tree: Branching) -> None:
    """Each stint goes to whichever last closed the gap faster. One that has long waited gets the benefit of doubt."""
    ledger, steps = bench.ledger, (Tightening(bench), tree)
    gain, rate, spent = (dict.fromkeys(steps, value) for value in (math.inf, 0.0, 0.0))
    while not bench.done:
        available = [step for step in steps if step.is_open]
        if all(_is_negligible(ledger, gain[step]) for step in available):
            return
        step = max(available, key=lambda each: rate[each] + _DOUBT / (spent[each] + 1.0))
        if ledger.network.case.choices and tree in available and spent[tree] <= spent[steps[0]]:
            step = tree  # no narrowing of ranges mends a mixture of options
        lower, upper, work = ledger.lower_bound, ledger.upper_bound, bench.work
        step.take(max(_STINT * work, _LEAST_STINT, 3 * bench.top.work))
        gain[step], left = ledger.lower_bound - lower, upper - ledger.lower_bound
        spent[step] += max(bench.work - work, _LEAST_STINT)
        rate[step] = math.log1p(gain[step] / left) / max(bench.work - work, 1e-3) if 0 < left < math.inf else 0.0
        bench.look_for_solutions(random_starts=3)


def _is_negligible(ledger: Ledger, gain: float) -> bool:
    """Where no solution is sought there is no gap to close, so the search ends once the bound levels off."""
    return not ledger.seeks_solutions and gain <= max(ledger.target / 1000, 1e-6) * abs(ledger.lower_bound)
