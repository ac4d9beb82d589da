"""`auto`: cheap steps first, then whichever step has lately closed the gap fastest."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.propagation import propagate
from pp_opfbounds.search.ledger import Ledger
from pp_opfbounds.search.steps import Steps

import os


@dataclass
class _Option:
    take: Callable[[], None]
    is_open: Callable[[], bool]
    rate: float
    """The expected fall of the gap's logarithm per second."""
    optimism: float
    """The next rate, as a share of the last."""
    seconds: float = 0.0
    gained: float = math.inf


def run_auto(ledger: Ledger, stored: Point | None) -> None:
    ledger.narrow("limits", propagate(ledger.network, ledger.limits))
    if ledger.infeasible:
        return
    steps = Steps(ledger)
    ledger.solve_from_usual_starts(steps.relaxed, stored)
    budget = ledger.context.budget
    options = [
        _Option(steps.strengthen, steps.can_strengthen, math.inf, 0.5),
        _Option(steps.tighten, steps.can_tighten, 0.0, 1.0),
        _Option(steps.tighten_neighbourhoods, steps.can_tighten_neighbourhoods, 0.0, 0.5),
        _Option(steps.branch, steps.can_branch, 0.0, 0.7),
    ]
    while not (ledger.settled or ledger.unresolvable or budget.spent):
        if not (available := [option for option in options if option.is_open()]):
            return
        if not ledger.seeks_solutions and all(
            100 * option.gained <= ledger.target / 10 * abs(ledger.lower_bound) for option in available
        ):
            return
        # An option that has had little time gets the benefit of the doubt.
        option = max(
            available,
            key=lambda o: (
                o.rate + float(os.environ.get("DOUBT", 0.2)) / (o.seconds + 1.0 + 0.1 * budget.elapsed)
            ),
        )
        if options[0] in available and steps.strengthening_is_cheap:
            option = options[0]
        started, lower = budget.elapsed, ledger.lower_bound
        option.take()
        seconds, option.gained = budget.elapsed - started, ledger.lower_bound - lower
        option.seconds += seconds
        left = ledger.upper_bound - ledger.lower_bound
        progress = float(np.log1p(option.gained / left)) if 0 < left < math.inf else 0.0
        option.rate = option.optimism * progress / seconds
        if os.environ.get("V"):
            print(
                f"   {budget.elapsed:6.1f} {option.take.__name__:12} {seconds:5.1f}s gap {ledger.gap_percent:.4f} rate {option.rate:.4f} {steps.info}",
                flush=True,
            )
