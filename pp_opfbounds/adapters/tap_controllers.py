"""What a tap controller does, in the terms of a case."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Branches

Positions: TypeAlias = tuple[float, ...]
"""A position for each controller. That of a continuous one may be NaN, which leaves its ratio free."""
Reach: TypeAlias = tuple[tuple[float, ...], ...]
"""For each controller, the positions that it may have."""
Grids: TypeAlias = dict[object, Sequence[Branches]]
"""The branches of controlled taps at each of their positions, by all that they depend on."""

ON_THE_WAY = 0.7, 1.4
"""While the controllers move, no limit holds but this range of voltages, which rules out a collapsed grid."""
_AT_THE_END = 1e-4
"""A solve leaves a continuous tap this many steps from the end that holds it."""


def only(positions: Positions) -> Reach:
    return tuple((each,) for each in positions)


def refusal(name: str, reason: str) -> InputError:
    return InputError(f"{name}: {reason}. Pass run_control=False to leave the net's controllers out.")


@dataclass(frozen=True)
class TapController:
    """It moves a tap from `start` until the voltage of a bus lies in its band, or the tap is at an end."""

    name: str
    number: int
    """Its index among the net's controllers."""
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

    @property
    def is_stuck(self) -> bool:
        return self.vm_upper == math.inf and self.vm_lower == 0

    @property
    def takes_steps(self) -> bool:
        return not (self.is_continuous or self.is_stuck)

    def stuck(self) -> "TapController":
        """Return one that leaves the tap where it finds it, at any voltage."""
        return replace(self, bus=0, vm_lower=0.0, vm_upper=math.inf, gain=0.0)

    @property
    def samples(self) -> list[float]:
        """All positions of a discrete controller, or the ends and the middle of a continuous one."""
        if self.is_continuous:
            return [self.lowest, (self.lowest + self.highest) / 2, self.highest]
        return [self.lowest + step for step in range(round(self.highest - self.lowest) + 1)]

    def is_free_at(self, position: float) -> bool:
        """Return whether it is continuous, acts, and is at neither end."""
        return self.is_continuous and not self.is_stuck and self.lowest < position < self.highest

    def span(self, positions: Sequence[float]) -> tuple[float, float]:
        """Return the lowest and the highest of some positions. NaN stands for any."""
        return (self.lowest, self.highest) if any(map(math.isnan, positions)) else (min(positions), max(positions))

    def nearest(self, positions: Sequence[float], to: float) -> float:
        """Return the nearest of some positions, which is an end if a continuous one is all but there."""
        own = min((at for at in positions if not math.isnan(at)), key=lambda at: abs(at - to), default=math.inf)
        return to if any(map(math.isnan, positions)) and abs(own - to) > _AT_THE_END else own

    def band_at(self, position: float) -> tuple[float, float]:
        """Return the voltages at which it rests in this position."""
        raised, lowered = (self.lowest, self.highest)[:: self.lowering]
        return (0.0 if position == raised else self.vm_lower), (math.inf if position == lowered else self.vm_upper)

    def miss(self, vm: float) -> float:
        """Return by how much a voltage lies outside those at which it rests where it starts."""
        lower, upper = self.band_at(self.start)
        return max(lower - vm, vm - upper, 0.0)

    def cell_missed(self, vm: float) -> tuple[str, float]:
        """Return the name and the value of the setting that a voltage outside its band misses."""
        if self.vm_set is not None:
            return "vm_set_pu", self.vm_set
        return ("vm_lower_pu", self.vm_lower) if vm < self.vm_lower else ("vm_upper_pu", self.vm_upper)

    def moved(self, position: float, vm: float, acts: bool = False) -> float:
        """Return the position after one step. A continuous one that `acts` for another tap ignores its tolerance."""
        if self.vm_lower < vm < self.vm_upper and not (acts and self.is_continuous):
            return position
        steps = (1.0 if vm >= self.vm_upper else -1.0) if self.vm_set is None else self.gain * (vm - self.vm_set)
        return min(max(position + self.lowering * steps, self.lowest), self.highest)
