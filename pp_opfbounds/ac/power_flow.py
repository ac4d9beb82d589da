"""The power flow of a case, by Newton's method."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_opfbounds.ac.check import mismatch
from pp_opfbounds.ac.completion import admittance_matrix
from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.problem.case import Case, Point

_MOST_ITERATIONS = 20
"""Newton's method stops after this many steps, settled or not."""
_SETTLED = 1e-9
"""A step this small, per unit or in radians, is the last, since the error after it is about its square."""
_LONGEST_STEP = 0.3
"""Steps are clipped to this, so that an island without a solution stays finite and lets the others converge."""


def power_flow(case: Case, start: Point, is_free: Bools) -> Point:
    """Return the point at which only the free outputs and the voltages differ from the start, and all buses balance.

    A bus with a free P keeps its angle, and one that a free Q regulates keeps its magnitude. The caller
    has to check the result.
    """
    count, admittance = len(case.buses), admittance_matrix(case)
    equation = np.r_[case.units.bus, case.units.bus + count]
    held = np.r_[case.units.bus, case.regulated_bus + count]
    balanced, unknown = (np.delete(np.arange(2 * count), each[is_free]) for each in (equation, held))
    polar = np.r_[start.va, start.vm]
    point = replace(start, output=np.where(is_free, 0.0, start.output))
    for _ in range(_MOST_ITERATIONS if len(balanced) == len(unknown) > 0 else 0):
        try:
            jacobian = splu(_jacobian(case, admittance, point)[balanced][:, unknown].tocsc())
        except RuntimeError:
            break
        step = np.nan_to_num(jacobian.solve(_excess(case, point)[balanced]))
        polar[unknown] -= step.clip(-_LONGEST_STEP, _LONGEST_STEP)
        point = replace(point, va=polar[:count].copy(), vm=polar[count:].copy())
        if abs(step).max() < _SETTLED:
            break
    output = point.output.copy()
    output[is_free] = _shares(case, is_free, equation[is_free], _excess(case, point))
    return replace(point, output=output)


def _excess(case: Case, point: Point) -> Floats:
    excess = mismatch(case, point)
    return np.r_[excess.real, excess.imag]


def _jacobian(case: Case, admittance: sparse.csr_array, point: Point) -> sparse.csr_array:
    """Return the derivatives of the buses' P and then Q, by their angles and then their magnitudes."""
    turn = np.exp(1j * point.va)
    voltage = point.vm * turn
    current, diagonal = admittance @ voltage, sparse.diags_array
    by_angle = 1j * diagonal(voltage) @ (diagonal(current) - admittance @ diagonal(voltage)).conj()
    own = current.conj() * turn + case.buses.current_demand
    by_magnitude = diagonal(voltage) @ (admittance @ diagonal(turn)).conj() + diagonal(own)
    both = sparse.hstack([by_angle, by_magnitude])
    return sparse.csr_array(sparse.vstack([both.real, both.imag]))


def _shares(case: Case, is_free: Bools, equation: np.ndarray, needed: Floats) -> Floats:
    """Return what each free output gives, if those of a bus use the same share of their ranges."""
    reach = abs(needed[equation]) + case.typical_power
    lower, upper = case.units.output_min[is_free], case.units.output_max[is_free]
    rest = np.clip(0.0, lower, upper)
    lower, upper = np.maximum(lower, rest - reach), np.minimum(upper, rest + reach)
    width = np.maximum(upper - lower, 1e-300)
    beyond = needed - np.bincount(equation, lower, len(needed))
    return lower + beyond[equation] * (width / np.bincount(equation, width, len(needed))[equation])
