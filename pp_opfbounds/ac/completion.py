"""Voltages that are known at the user's buses, completed at the buses inside their elements."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pp_opfbounds.arrays import Floats
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.graphs import islands


def admittance_matrix(case: Case) -> sparse.csr_array:
    lines, buses = case.branches, np.arange(len(case.buses))
    rows = np.r_[lines.from_bus, lines.from_bus, lines.to_bus, lines.to_bus, buses]
    columns = np.r_[lines.from_bus, lines.to_bus, lines.from_bus, lines.to_bus, buses]
    values = np.r_[lines.yff, lines.yft, lines.ytf, lines.ytt, case.buses.shunt]
    return sparse.csr_array((values, (rows.astype(np.intc), columns.astype(np.intc))))


def completed_voltages(case: Case, vm: Floats, va: Floats) -> tuple[Floats, Floats]:
    """Return the voltages with each NaN filled in. Those are star points and open ends, which take no current."""
    voltage = vm * np.exp(1j * va)
    unknown = ~np.isfinite(voltage)
    if unknown.any():
        rows = admittance_matrix(case)[unknown]
        voltage[unknown] = spsolve(rows[:, unknown], -(rows[:, ~unknown] @ voltage[~unknown]))
    return np.where(unknown, abs(voltage), vm), np.where(unknown, np.angle(voltage), va)


def at_reference_angles(case: Case, va: Floats) -> Floats:
    """Return the angles with each island rotated as a whole, until its reference has the angle that it should."""
    island, references = islands(len(va), *case.branches.ends), np.flatnonzero(np.isfinite(case.buses.fixed_angle))
    rotation = np.zeros(len(va))
    rotation[island[references]] = (case.buses.fixed_angle - va)[references]
    return va + rotation[island]
