"""The power flow of a case whose plants follow their curves, quick enough to be run thousands of times."""

from dataclasses import replace

import numpy as np

from pp_opfbounds.ac.power_flow import PowerFlow, Response
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.curves import Curves


def rules_of(case: Case) -> Curves:
    """Return the curves by which controllers set outputs. Others, such as a capability curve, only limit them."""
    return case.curves[case.follows[case.curves.y] & case.curves.is_line]


def followed(case: Case, curves: Curves, point: Point) -> tuple[Ints, Floats, Floats]:
    """Return the outputs that these curves set, their values at the point, and their slopes over the voltage."""
    operands = case.curve_operands(point.output, point.vm)
    own = curves[curves.at_x(operands)]
    slope = own.slope[:, 0]
    return own.y, slope * operands[own.x] + own.intercept[:, 0], np.where(own.x >= len(point.output), slope, 0.0)


class ControlledFlow:
    """It solves the power flows of one case, and keeps the factors of its Jacobian while they serve."""

    def __init__(self, case: Case) -> None:
        assert case.regulation is not None
        flat = Point(np.ones(len(case.buses)), np.zeros(len(case.buses)), np.zeros(2 * len(case.units)))
        self._case, self._flow = case, PowerFlow(case, flat, Response(case.regulation.is_free))

    def solve(self, start: Point, curves: Curves | None = None) -> Point | None:
        """Return the flow with the start's set points, and with the outputs that `curves` set; or None if it fails."""
        if not curves:
            return self._flow.settled_from(start)
        return self._flow.settled_from(start, lambda vm: followed(self._case, curves, replace(start, vm=vm)))
