"""The scenarios of `secure=` in each step, made when the screening needs them, and the load that they cut off."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.diagnosis.islands import unserved_loads
from pp_opfbounds.joint.contingencies import Contingency
from pp_opfbounds.joint.trials import Batch
from pp_opfbounds.pipeline.security import Security
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.scenarios.steps import Step

_BUSES_KEPT = 100_000
"""The contingencies that were read last are kept, up to this many buses in all."""
_STEPS_KEPT = 100


class ScenarioCases:
    """It numbers the contingencies by their step, and then by their scenario."""

    def __init__(self, security: Security, steps: Sequence[Step]) -> None:
        self._security, self._steps = security, steps
        self.cut_off: dict[int, tuple[int, float]] = {}
        """By scenario, the number of buses that it cuts off, and their load."""
        self._unserved = np.full((len(steps), len(security)), np.nan)
        keep = lru_cache(max(_BUSES_KEPT // len(steps[0].case.buses), 1))
        self.step_at = keep(lambda step, scenario: security.step_of(steps[step], scenario))
        self.contingency = keep(self._read)
        self._differences = lru_cache(_STEPS_KEPT)(lambda step: security.differences(steps[step]))

    def __len__(self) -> int:
        return len(self._security)

    def _read(self, number: int) -> Contingency:
        step, scenario = divmod(number, len(self))
        base = self._steps[step]
        own = self.step_at(step, scenario)
        if (lost := (base.source.bus_rows >= 0) & (own.source.bus_rows < 0)).any():
            self.cut_off[scenario] = int(lost.sum()), float(own.source.editor.bus_loads()[lost].sum())
        self._unserved[step, scenario] = unserved_loads(own.source, own.source.bus_rows.to_numpy() >= 0).sum()
        return self._security.contingency(step, base, scenario, own)

    def batches(self, base: int, scenarios: Ints) -> Iterator[Batch]:
        differences = self._differences(base)
        for batch in differences.batches(scenarios):
            for scenario, buses, lost, unserved in differences.cut_off(batch):
                self._unserved[base, scenario] = unserved
                if buses:
                    self.cut_off[scenario] = buses, lost
            yield batch

    def unserved_mw(self, budget: Budget) -> Floats:
        """Return the load without supply by step and scenario. It is NaN where the time did not allow a look."""
        for number, (step, own) in enumerate(zip(self._steps, self._unserved, strict=True)):
            if np.isnan(own).any() and not (budget.spent or step.is_open):
                next((None for _ in self.batches(number, np.flatnonzero(np.isnan(own))) if budget.spent), None)
            for scenario in np.flatnonzero(np.isnan(own)).tolist():
                if not budget.spent:
                    own[scenario] = self._security.unserved_mw(step, scenario)
        return self._unserved
