"""The power flow of a case whose plants follow their curves, quick enough to be run thousands of times."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pp_opfbounds.ac.completion import admittance_matrix
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.curves import Curves

_MOST_ITERATIONS = 30
_SETTLED = 1e-10
"""A step this small, per unit or in radians, is the last."""
_SLOW = 0.1
"""The Jacobian is factored anew when a step is more than this share of the one before it."""
_LONGEST_STEP = 0.3
_FULL_STEPS, _NEAR = 8, 1e-4
"""Later steps above this size are halved, since Newton's method can jump to and fro across the corners of a curve."""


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
        self._case, self._is_free, count = case, case.regulation.is_free, len(case.buses)
        self._admittance = admittance_matrix(case)
        self._factor: SuperLU | None = None
        self._equation = np.r_[case.units.bus, case.units.bus + count]
        held = np.r_[case.units.bus, case.regulated_bus + count]
        self._balanced, self._unknown = (
            np.delete(np.arange(2 * count), each[self._is_free]) for each in (self._equation, held)
        )

    def solve(self, start: Point, curves: Curves | None = None) -> Point | None:
        """Return the flow with the start's set points, and with the outputs that `curves` set; or None if it fails.

        Free outputs at one bus share its power equally.
        """
        count, polar, size = len(start.vm), np.r_[start.va, start.vm], np.inf
        point, slopes = Point(start.vm, start.va, np.where(self._is_free, 0.0, start.output)), np.zeros(count)
        for iteration in range(_MOST_ITERATIONS):
            if curves:
                outputs, values, slope = followed(self._case, curves, point)
                output = point.output.copy()
                output[outputs] = values
                point, slopes = (
                    replace(point, output=output),
                    np.bincount(self._equation[outputs] - count, slope, count).astype(float),
                )
            voltage = point.vm * np.exp(1j * point.va)
            buses, sent = self._case.buses, voltage * (self._admittance @ voltage).conj()
            taken = sent + buses.demand + buses.current_demand * point.vm
            excess = np.r_[taken.real, taken.imag] - np.bincount(self._equation, point.output, 2 * count)
            if size < _SETTLED or not len(self._unknown):
                shares = (excess / np.bincount(self._equation, self._is_free, 2 * count).clip(1))[self._equation]
                return replace(point, output=np.where(self._is_free, shares, point.output))
            step = None if self._factor is None else self._factor.solve(excess[self._balanced])
            if step is None or abs(step).max() > _SLOW * size:
                try:
                    self._factor = splu(self._jacobian(voltage, sent, slopes))
                except (RuntimeError, ValueError):
                    break
                step = self._factor.solve(excess[self._balanced])
            if not np.isfinite(size := abs(step).max()):
                break
            is_halved = bool(curves) and iteration > _FULL_STEPS and size > _NEAR
            polar[self._unknown] -= step.clip(-_LONGEST_STEP, _LONGEST_STEP) / (1 + is_halved)
            point = Point(polar[count:], polar[:count], point.output)
        self._factor = None
        return None

    def _jacobian(self, voltage: np.ndarray, sent: np.ndarray, slopes: Floats) -> sparse.csc_array:
        entries, count, vm = self._admittance.tocoo(), len(voltage), abs(voltage)
        row, column = np.r_[entries.row, :count], np.r_[entries.col, :count]
        mutual = voltage[entries.row] * (entries.data * voltage[entries.col]).conj()
        own = sent / vm + self._case.buses.current_demand - 1j * slopes
        both = np.r_[-1j * mutual, 1j * sent, mutual / vm[entries.col], own]
        places = np.full((2, 2 * count), -1, np.intc)
        places[0, self._balanced], places[1, self._unknown] = (
            np.arange(len(self._balanced)),
            np.arange(len(self._unknown)),
        )
        rows, columns = (
            places[0, np.r_[row, row, row + count, row + count]],
            places[1, np.tile(np.r_[column, column + count], 2)],
        )
        is_kept, shape = (rows >= 0) & (columns >= 0), (len(self._balanced), len(self._unknown))
        return sparse.csc_array((np.r_[both.real, both.imag][is_kept], (rows[is_kept], columns[is_kept])), shape=shape)
