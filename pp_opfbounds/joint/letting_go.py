"""Solutions in which units let go of their voltages at a Q limit.

The joint problem leaves those voltages untied, so its points are no solutions. Here each of them is either held, or
let go of with the units at a limit, as the last power flow had it. Only the next power flow makes that a solution.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_opfbounds.ac.power_flow import Flows
from pp_opfbounds.arrays import Bools, Ints
from pp_opfbounds.joint.contingencies import Contingency, Ties
from pp_opfbounds.joint.problem import Joint
from pp_opfbounds.problem.case import Point


class Grip(NamedTuple):
    """It says how the units of a contingency treat the voltage of each bus."""

    at_limit: Ints
    """1 where they give their most Q, -1 where their least, and 0 where they hold the voltage."""
    sags: Bools
    """Whether the voltage has given way, as opposed to overshooting because other units let go too."""

    @classmethod
    def firm(cls, contingency: Contingency) -> "Grip":
        count = len(contingency.case.buses)
        return cls(np.zeros(count, np.intp), np.zeros(count, bool))

    @classmethod
    def of(cls, contingency: Contingency, base: Point, flows: Flows) -> "Grip":
        """Return the grip in a power flow from these set points."""
        return cls(flows.at_limit[0], flows.at_limit[0] * (flows.vm[0] - contingency.start_from(base).vm) <= 0)


def with_grips(
    joint: Joint, contingencies: Sequence[Contingency], ties: Sequence[tuple[Ties, Ints]], grips: Sequence[Grip]
) -> Joint:
    """Return the joint problem, whose last situations are these contingencies, narrowed to these grips."""
    situations, row_min, row_max = list(joint.situations), joint.rows.row_min.copy(), joint.rows.row_max.copy()
    first = len(situations) - len(contingencies)
    for number, (contingency, (own, rows), grip) in enumerate(zip(contingencies, ties, grips, strict=True), first):
        case = situations[number].lifted
        assert case is not None
        units, rows, own = case.units, rows[own.lets_go], own.where(own.lets_go)
        side, sags = (each[own.own - 2 * len(units)] for each in grip)
        row_max[rows] = np.where((side == 0) | ((side > 0) & sags), own.move, row_max[rows])
        row_min[rows] = np.where((side == 0) | ((side < 0) & sags), -own.move, row_min[rows])
        at_limit = np.r_[0 * units.bus, grip.at_limit[units.bus]] * contingency.response.is_free
        lower = np.where(at_limit > 0, units.output_max, units.output_min)
        upper = np.where(at_limit < 0, units.output_min, units.output_max)
        lifted = replace(case, units=replace(units, output_min=lower, output_max=upper))
        situations[number] = replace(situations[number], lifted=lifted)
    return replace(joint, situations=tuple(situations), rows=replace(joint.rows, row_min=row_min, row_max=row_max))
