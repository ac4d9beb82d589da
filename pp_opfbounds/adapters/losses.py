"""Costs that only measure the losses, for which there is a sharper objective."""

import numpy as np

from pp_opfbounds.ac.model import NARROW
from pp_opfbounds.problem.case import Case

POINTER = 'For a gap on the losses themselves, pass minimize="losses".'


def notes_on_losses(case: Case) -> list[str]:
    """Return a note if only the losses change the cost.

    With one price on all active power that can vary, the cost is a constant plus that price times the losses.
    """
    units, costs, buses = case.units, case.costs, case.buses
    is_free = units.output_max - units.output_min >= NARROW
    (free_p, free_q), (price, q_price) = np.split(is_free, 2), np.split(costs.polynomial[:, 1], 2)
    is_linear = not (
        costs.polynomial[is_free, 2:].any() or is_free[costs.segment_output].any() or q_price[free_q].any()
    )
    prices, is_slack = np.unique(price[free_p]), np.isfinite(buses.fixed_angle)[units.bus]
    if not (is_linear and len(prices) == 1 and prices[0] > 0):
        return []
    only_q_is_chosen = (free_q & ~is_slack).any() and not (free_p & ~is_slack).any()
    has_choice = is_free.sum() > 2 or (buses.vm_max - buses.vm_min >= NARROW)[units.bus[is_slack]].any()
    if only_q_is_chosen or (has_choice and prices[0] == case.base_mva):
        return [f"Only the losses change this cost, but its gap is relative to the whole of it. {POINTER}"]
    return []
