"""Which step comes next."""

import math
from dataclasses import dataclass
from typing import Protocol

from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.propagation import propagate
from pp_opfbounds.search.auto.branching import Branching
from pp_opfbounds.search.auto.narrowing import Neighbourhoods, Tightening
from pp_opfbounds.search.auto.strengthening import Strengthening
from pp_opfbounds.search.auto.workbench import Workbench
from pp_opfbounds.search.ledger import Ledger

_DOUBT = 0.2
"""The fall of the gap's logarithm that a step is credited with before it has shown anything."""


class Step(Protocol):
    optimism: float
    """How fast its next turn is expected to close the gap, as a share of its last."""

    @property
    def is_open(self) -> bool: ...

    def take(self) -> None: ...


@dataclass
class _Record:
    step: Step
    rate: float = 0.0
    """The expected fall of the gap's logarithm per second."""
    seconds: float = 0.0
    last_gain: float = math.inf

    def priority(self, elapsed: float) -> float:
        """A step that has had little of the time gets the benefit of the doubt."""
        return self.rate + _DOUBT / (1.0 + self.seconds + 0.1 * elapsed)


def run_auto(ledger: Ledger, stored: Point | None) -> None:
    ledger.narrow("limits", propagate(ledger.network, ledger.limits))
    if ledger.infeasible:
        return
    bench = Workbench(ledger)
    starts = ledger.usual_starts(bench.relaxed, stored)
    while starts and ledger.solution is None:
        starts.pop(0)()
    strengthening, tightening = Strengthening(bench), Tightening(bench)
    records = [
        _Record(step) for step in (strengthening, tightening, Neighbourhoods(bench), Branching(bench, tightening))
    ]
    while not bench.done:
        urgent = strengthening.is_open and strengthening.is_urgent
        if starts and not urgent:
            starts.pop(0)()
            continue
        available = [record for record in records if record.step.is_open]
        if not available or _has_levelled_off(ledger, available):
            break
        fastest = max(available, key=lambda record: record.priority(bench.budget.elapsed))
        _take(records[0] if urgent else fastest, bench)
        bench.cash_in_if_due()
    bench.cash_in()


def _take(record: _Record, bench: Workbench) -> None:
    started, before = bench.budget.elapsed, bench.prospect
    record.step.take()
    seconds, left = bench.budget.elapsed - started, bench.ledger.upper_bound - bench.prospect
    record.seconds += seconds
    record.last_gain = max(bench.prospect - before, 0.0)
    progress = math.log1p(record.last_gain / left) if 0 < left < math.inf else 0.0
    record.rate = record.step.optimism * progress / max(seconds, 1e-3)


def _has_levelled_off(ledger: Ledger, available: list[_Record]) -> bool:
    """Where no solution is sought there is no gap to close, so stop once no step raises the bound by much."""
    worthwhile = max(ledger.target / 1000, 1e-6) * abs(ledger.lower_bound)
    return not ledger.seeks_solutions and all(record.last_gain <= worthwhile for record in available)
