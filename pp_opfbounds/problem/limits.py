"""Intervals that hold every point of interest. Relaxations are built on them, and tightening shrinks them."""

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from pp_opfbounds.arrays import Bools, Ints
from pp_opfbounds.rounding import Interval

RIGHT_ANGLE = np.pi / 2
"""This float lies just below the real number, so `angle <= RIGHT_ANGLE` is safe."""


class Quantity(Enum):
    """The fields of `Limits`."""

    VM = "vm"
    ANGLE = "angle"
    RATIO = "ratio"
    VM_DIFF = "vm_diff"
    REAL = "real"
    IMAG = "imag"
    OUTPUT = "output"
    FLOW = "flow"
    DEMAND = "demand"
    OPTION = "option"


@dataclass(frozen=True, eq=False)
class Limits:
    """Limits are an interval for each quantity of a network. The literature calls them variable bounds."""

    vm: Interval
    """Per bus: |V|."""
    angle: Interval
    """Per pair (i, j): the angle of V_i minus that of V_j, less the pair's shift.

    Up to whole turns, unless the case states limits for the pair.
    """
    ratio: Interval
    """Per pair: tap |V_j| / |V_i|. Unbounded where |V_i| may be zero."""
    vm_diff: Interval
    """Per pair: |V_i| - |V_j|."""
    real: Interval
    """Per pair, with `imag`: the product |V_i| |V_j| exp(j angle)."""
    imag: Interval
    output: Interval
    """Per output. For any feasible voltages, these intervals hold a cheapest way to dispatch the units."""
    flow: Interval
    """P into each branch end, then Q."""
    demand: Interval
    """P at each bus, then Q. It replaces the case's demand, so that one model can serve many."""
    option: Interval
    """Per option of the case's choices: 1 if it is chosen, and else 0."""

    @property
    def possible(self) -> Bools:
        """The options that may still be chosen."""
        return self.option.hi >= 1

    def __getitem__(self, quantity: Quantity) -> Interval:
        interval: Interval = getattr(self, quantity.value)
        return interval

    def __and__(self, other: "Limits") -> "Limits":
        return Limits(*(self[quantity] & other[quantity] for quantity in Quantity))

    def narrowed(self, quantity: Quantity, index: Ints, interval: Interval) -> "Limits":
        """Return the limits with these entries of a quantity intersected with `interval`."""
        return replace(self, **{quantity.value: self[quantity].narrowed_at(index, interval)})

    def emptied(self) -> "Limits":
        """Return limits that hold no point."""
        return replace(self, vm=Interval(self.vm.hi + 1.0, self.vm.hi))

    @property
    def empty(self) -> bool:
        """Whether some limits cross, which proves that there is no point of interest."""
        return any(self[quantity].empty.any() for quantity in Quantity)

    @property
    def acute(self) -> Bools:
        """Pairs that are known to lie within a right angle of their shift."""
        return self.angle.magnitude <= RIGHT_ANGLE
