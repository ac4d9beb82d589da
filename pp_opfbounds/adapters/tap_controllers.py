"""What a tap controller does, in the terms of a case."""

import math
from dataclasses import dataclass

from pp_opfbounds.errors import InputError


def refusal(name: str, reason: str) -> InputError:
    return InputError(f"{name}: {reason}. Pass run_control=False to leave the net's controllers out.")


@dataclass(frozen=True)
class TapController:
    """It moves a tap from `start` until the voltage of a bus lies in its band, or the tap is at an end."""

    name: str
    element: str
    labels: tuple[int, ...]
    """The transformers whose taps move together."""
    bus: int
    start: float
    lowest: float
    highest: float
    lowering: int
    """The direction, 1 or -1, in which it moves the tap when the voltage is too high."""
    vm_lower: float
    vm_upper: float
    vm_set: float | None = None
    """The aim of a continuous controller, whose band is its tolerance. A discrete one has none."""
    gain: float = 0.0
    """By how many steps a continuous controller moves for each per unit of voltage."""

    @property
    def is_continuous(self) -> bool:
        return self.vm_set is not None

    def band_at(self, position: float) -> tuple[float, float]:
        """Return the voltages at which it rests in this position."""
        raised, lowered = (self.lowest, self.highest)[:: self.lowering]
        return (0.0 if position == raised else self.vm_lower), (math.inf if position == lowered else self.vm_upper)

    def moved(self, position: float, vm: float) -> float:
        """Return the position after one step of the controller."""
        if self.vm_lower < vm < self.vm_upper:
            return position
        steps = (1.0 if vm >= self.vm_upper else -1.0) if self.vm_set is None else self.gain * (vm - self.vm_set)
        return min(max(position + self.lowering * steps, self.lowest), self.highest)
