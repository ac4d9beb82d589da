"""Which step comes next."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

from pp_opfbounds.ac.setting_solver import of_setting
from pp_opfbounds.arrays import Bools
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.flow_propagation import initial_limits, propagate_flows
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.settings import case_of_setting
from pp_opfbounds.runtime.progress import Progress
from pp_opfbounds.search.auto.branching import Branching
from pp_opfbounds.search.auto.narrowing import Tightening
from pp_opfbounds.search.auto.state import SearchState
from pp_opfbounds.search.auto.strengthening import Strengthening, low_rank_at_once
from pp_opfbounds.search.ledger import Contradiction, Ledger

_WORTH_A_THREAD = 0.3
"""If the cone relaxation has this much work, IPOPT takes long enough to have the first level solved beside it."""
_ROUND, _LEAST_ROUND = 0.3, 0.6
"""A round of tightening or branching gets this share of the work so far, and at least this much work."""
_GOOD_ROUND = 0.05
"""On the low-rank model, branching waits while each round of tightening closes this share of the gap. Few nodes are
affordable there, and their first gains would hide those of tightening, which add up."""
_NEARLY_CLOSED = 1.5
"""Within this multiple of the target gap, the rows that a low-rank solve was spared may be all that it lacks."""
_MOST_LOOSE_SETTINGS = 10
"""After this many nodes that a cheap model leaves open although they have a setting, strengthening takes over."""
_SETTING_SHARE = 0.5
"""The search of one setting gets this share of the time that is left."""
_DOUBT = 0.03
"""A step is credited with closing this share of the gap, beyond what it has shown, so that it gets another try."""


def run_auto(ledger: Ledger, stored: Point | None) -> None:
    """Go from quick steps to slow ones until the ledger is closed or the time is up. docs/auto.md has the phases."""
    ledger.narrow("limits", propagate_flows(ledger.network, ledger.limits))
    if ledger.infeasible:
        return
    state = SearchState(ledger, stored, low_rank_at_once(ledger))
    strengthening, tree = Strengthening(state), Branching(state, partial(_bound_of_setting, state))
    if ledger.network.case.choices:
        state.try_first_start()
        state.find_first_solution()
        _branch_on_options(state, tree)
    elif state.top.is_low_rank:
        state.try_first_start()
    elif ledger.context.cores > 1 and ledger.seeks_solutions and not state.done and state.work > _WORTH_A_THREAD:
        strengthening.take(meanwhile=state.try_first_start)
    else:
        state.try_first_start()
        if ledger.seeks_solutions and ledger.solution is None and strengthening.is_open and not state.done:
            strengthening.take()  # it may prove that there is none, in less time than IPOPT needs to fail again
    state.find_first_solution()
    while strengthening.is_open and not state.done:
        before = ledger.lower_bound
        strengthening.take()
        state.look_for_solutions()
        if _is_negligible(ledger, ledger.lower_bound - before):
            break
    _tighten_and_branch(state, tree)
    ledger.widen()


def _bound_of_setting(state: SearchState, setting: Bools) -> float:
    """Search the plain case of one setting, until it is shown to be no better than the best solution."""
    ledger = state.ledger
    case, place = case_of_setting(ledger.network.case, setting)
    network, context = Network(case), ledger.context.until(_SETTING_SHARE * state.budget.remaining)
    own = ledger.part(network, initial_limits(network), replace(context, progress=Progress()))
    with suppress(Contradiction):  # only the whole search can allow for a solution's tolerance
        run_auto(own, None)
    ledger.dropped += own.dropped
    state.work += state.top.work * len(own.history)
    if own.solution and own.upper_bound < ledger.upper_bound:
        ledger.offer("AC of a setting", of_setting(own.solution, place, setting))
    return own.lower_bound


def _branch_on_options(state: SearchState, tree: Branching) -> None:
    """Branch over a cheap model while it seems exact for each setting, so that all of the gap lies in the options."""
    level = None if state.done else state.level_for_options()
    while level and tree.is_open and not state.done and tree.loose_settings <= _MOST_LOOSE_SETTINGS:
        before = state.ledger.lower_bound
        tree.take(max(_ROUND * state.work, _LEAST_ROUND), level)
        if _is_negligible(state.ledger, state.ledger.lower_bound - before):
            return


def _tighten_and_branch(state: SearchState, tree: Branching) -> None:
    """Give each round to the step that last closed the gap faster. One that has long waited is given the doubt."""
    ledger, steps = state.ledger, (Tightening(state), tree)
    gain, rate, spent = (dict.fromkeys(steps, value) for value in (math.inf, 0.0, 0.0))
    last_share = 1.0
    while not state.done:
        available = [step for step in steps if step.is_open]
        may_suffice = ledger.is_within(_NEARLY_CLOSED) or steps[0] not in available
        if may_suffice and state.has_broken_rows and state.can_go_on and not any(spent.values()):
            state.adopt("low-rank sdp", ledger.limits)
            continue
        if all(_is_negligible(ledger, gain[step]) for step in available):
            return
        step = max(available, key=lambda each: rate[each] + _DOUBT / (spent[each] + 1.0))
        if ledger.network.case.choices and tree in available and spent[tree] <= spent[steps[0]]:
            step = tree  # no narrowing of ranges mends a mixture of options
        if state.top.is_low_rank and not spent[tree] and steps[0] in available and last_share > _GOOD_ROUND:
            step = steps[0]
        lower, upper, work = ledger.lower_bound, ledger.upper_bound, state.work
        step.take(max(_ROUND * work, _LEAST_ROUND, 3 * state.top.work))
        gain[step], left = ledger.lower_bound - lower, upper - ledger.lower_bound
        spent[step] += max(state.work - work, _LEAST_ROUND)
        rate[step] = math.log1p(gain[step] / left) / max(state.work - work, 1e-3) if 0 < left < math.inf else 0.0
        last_share = gain[step] / (upper - lower) if upper < math.inf else 0.0
        state.look_for_solutions(random_starts=3)


def _is_negligible(ledger: Ledger, gain: float) -> bool:
    """Where no solution is sought there is no gap to close, so the search ends once the bound levels off."""
    return not ledger.seeks_solutions and gain <= max(ledger.target / 1000, 1e-6) * abs(ledger.lower_bound)
