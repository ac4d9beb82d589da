"""A quick lower bound on a case of which no solution is wanted, as when it is to be shown that it has none."""

import math
from dataclasses import replace

from pp_opfbounds.context import Context
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.flow_propagation import initial_limits, propagate_flows
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.unlimited import UnlimitedUnits
from pp_opfbounds.runtime.progress import Progress
from pp_opfbounds.search.auto import run_auto
from pp_opfbounds.search.auto.state import SearchState
from pp_opfbounds.search.auto.strengthening import Strengthening
from pp_opfbounds.search.ledger import Ledger

_LEVELLED_PERCENT = 0.1
"""The ledger's target, from which the whole search tells when its bound has levelled off."""


def bound_on(case: Case, context: Context, enough: float = math.inf, persists: bool = False) -> float:
    """Return a bound on the cost, which is infinite if there is no solution.

    It takes the relaxations, until one proves `enough`. With `persists`, it takes tightening and branching too.
    """
    try:
        limits = initial_limits(network := Network(case))
    except UnlimitedUnits:
        return -math.inf
    ledger = Ledger(network, limits, replace(context, progress=Progress()), None, _LEVELLED_PERCENT)
    if persists and not limits.empty:
        run_auto(ledger, None)
    elif not limits.empty:
        ledger.narrow("limits", propagate_flows(network, limits))
        if not ledger.infeasible:
            strengthening = Strengthening(state := SearchState(ledger, None))
            if strengthening.is_open and not state.done and ledger.lower_bound < enough:
                strengthening.take()
    return ledger.lower_bound
