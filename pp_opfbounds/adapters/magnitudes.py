"""Refuses numbers so large that the products in a model would overflow."""

from collections.abc import Callable

import numpy as np

from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import LimitKind

LARGEST = 1e40
"""The largest number that a case may hold, per unit. The square of a flow is a product of six such numbers."""


def check_magnitudes(source: Source) -> None:
    """Raise an `InputError` that names the element with a number that is too large.

    Limits on outputs and flows may be larger, since the network's equations imply smaller ones.
    """
    case = source.case
    buses, branches, costs = case.buses, case.branches, case.costs

    def name_output(output: int) -> str:
        return source.name_unit(output % len(case.units))

    for row in _too_large(buses.vm_max):
        for cell in source.suggest(LimitKind.VM_MAX, row, float(buses.vm_min[row]))[:1]:
            name = source.name_element(cell.element, cell.index)
            raise InputError(f"{name}: {cell.limit} = {cell.value:g} is too large to compute with. Give a real limit.")
    _refuse(_too_large(buses.vm_max), source.name_bus, "voltage limit")
    _refuse(_too_large(buses.demand, buses.shunt, buses.current_demand), source.name_bus, "demand or shunt")
    rows = _too_large(branches.yff, branches.yft, branches.ytf, branches.ytt, branches.ratio)
    _refuse(rows, source.name_branch, "admittance or ratio")
    segments = _too_large(costs.segment_slope, costs.segment_intercept)
    _refuse([*_too_large(*costs.polynomial.T[:3]), *costs.segment_output[segments].tolist()], name_output, "cost")
    linear = case.rows.sums.linear  # the user's own rows are scaled, so only a DC line's can be large
    _refuse(linear.element[_too_large(linear.weight)].tolist(), source.name_unit, "loss")


def check_output_ranges(source: Source, magnitude: Floats) -> None:
    """Raise an `InputError` if an output can be too large.

    `magnitude` is the most that each output can be, by its limits and by the network.
    """
    for output in _too_large(magnitude / LARGEST**2):
        name = source.name_unit(output % len(source.case.units))
        raise InputError(f"{name}: its limits are too large to compute with. Give real limits on P and Q.")


def _too_large(*arrays: np.ndarray) -> list[int]:
    return np.flatnonzero(np.any([np.abs(array) > LARGEST for array in arrays], axis=0)).tolist()


def _refuse(rows: list[int], name: Callable[[int], str], what: str) -> None:
    if rows:
        raise InputError(f"{name(rows[0])}: its {what} is too large to compute with, above {LARGEST:g} per unit.")
