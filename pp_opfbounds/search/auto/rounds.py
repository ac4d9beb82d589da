"""Which step comes next."""

import math
from contextlib import suppress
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
from pp_opfbounds.search.ledger import Contradiction, Ledger

_WORTH_A_THREAD = 0.3
"""If the cone relaxation has this much work, IPOPT takes long enough to have the first rung solved beside it."""
_STINT, _LEAST_STINT = 0.3, 0.6
"""A stint of tightening or branching gets this share of the work so far, and at least this much work."""
_GOOD_STINT = 0.05
"""On the low-rank model, branching waits while each stint of tightening closes this share of the gap. Few nodes are
affordable there, and their first gains would hide those of tightening, which add up."""
_MOST_LOOSE_SETTINGS = 10
"""After this many nodes that a cheap model leaves open although they have a setting, the ladder takes over."""
_SETTING_SHARE = 0.5
"""The search of one setting gets this share of the time that is left."""
_DOUBT = 0.03
"""A step is credited with closing this share of the gap, beyond what it has shown, so that it gets another try."""


def run_auto(ledger: Ledger, stored: Point | None) -> None:
    """Go from cheap steps to dear ones until the ledger is closed or the time is up. docs/auto.md has the phases."""
    ledger.narrow("limits", propagate_flows(ledger.network, ledger.limits))
    if ledger.infeasible:
        return
    bench = Workbench(ledger, stored)
    ladder, tree = Strengthening(bench), Branching(bench, partial(_bound_of_setting, bench))
    if ledger.network.case.choices:
        bench.try_first_start()
        bench.find_first_solution()
        _branch_on_options(bench, tree)
    elif ledger.context.cores > 1 and ledger.seeks_solutions and not bench.done and bench.work > _WORTH_A_THREAD:
        ladder.take(meanwhile=bench.try_first_start)
    else:
        bench.try_first_start()
        if ledger.seeks_solutions and ledger.solution is None and ladder.is_open and not bench.done:
            ladder.take()  # it may prove that there is none, in less time than IPOPT needs to fail again
    bench.find_first_solution()
    while ladder.is_open and not bench.done:
        before = ledger.lower_bound
        ladder.take()
        bench.look_for_solutions()
        if _is_negligible(ledger, ledger.lower_bound - before):
            break
    _tighten_and_branch(bench, tree)
    ledger.widen()


def _bound_of_setting(bench: Workbench, setting: Bools) -> float:
    """Search the plain case of one setting, until it is shown to be no better than the best solution."""
    ledger = bench.ledger
    case, place = case_of_setting(ledger.network.case, setting)
    network, context = Network(case), ledger.context.until(_SETTING_SHARE * bench.budget.remaining)
    own = ledger.part(network, initial_limits(network), replace(context, progress=Progress()))
    with suppress(Contradiction):  # only the whole search can allow for a solution's tolerance
        run_auto(own, None)
    ledger.dropped += own.dropped
    bench.work += bench.top.work * len(own.history)
    if own.solution and own.upper_bound < ledger.upper_bound:
        ledger.offer("AC of a setting", of_setting(own.solution, place, setting))
    return own.lower_bound


def _branch_on_options(bench: Workbench, tree: Branching) -> None:
    """Branch over a cheap model while it seems exact for each setting, so that all of the gap lies in the options."""
    rung = None if bench.done else bench.rung_for_options()
    while rung and tree.is_open and not bench.done and tree.loose_settings <= _MOST_LOOSE_SETTINGS:
        before = bench.ledger.lower_bound
        tree.take(max(_STINT * bench.work, _LEAST_STINT), rung)
        if _is_negligible(bench.ledger, bench.ledger.lower_bound - before):
            return


def _tighten_and_branch(bench: Workbench, tree: Branching) -> None:
    """Give each stint to the step that last closed the gap faster. One that has long waited is given the doubt."""
    ledger, steps = bench.ledger, (Tightening(bench), tree)
    gain, rate, spent = (dict.fromkeys(steps, value) for value in (math.inf, 0.0, 0.0))
    last_share = 1.0
    while not bench.done:
        available = [step for step in steps if step.is_open]
        if all(_is_negligible(ledger, gain[step]) for step in available):
            return
        step = max(available, key=lambda each: rate[each] + _DOUBT / (spent[each] + 1.0))
        if ledger.network.case.choices and tree in available and spent[tree] <= spent[steps[0]]:
            step = tree  # no narrowing of ranges mends a mixture of options
        if bench.top.is_low_rank and not spent[tree] and steps[0] in available and last_share > _GOOD_STINT:
            step = steps[0]
        lower, upper, work = ledger.lower_bound, ledger.upper_bound, bench.work
        step.take(max(_STINT * work, _LEAST_STINT, 3 * bench.top.work))
        gain[step], left = ledger.lower_bound - lower, upper - ledger.lower_bound
        spent[step] += max(bench.work - work, _LEAST_STINT)
        rate[step] = math.log1p(gain[step] / left) / max(bench.work - work, 1e-3) if 0 < left < math.inf else 0.0
        last_share = gain[step] / (upper - lower) if upper < math.inf else 0.0
        bench.look_for_solutions(random_starts=3)


def _is_negligible(ledger: Ledger, gain: float) -> bool:
    """Where no solution is sought there is no gap to close, so the search ends once the bound levels off."""
    return not ledger.seeks_solutions and gain <= max(ledger.target / 1000, 1e-6) * abs(ledger.lower_bound)
