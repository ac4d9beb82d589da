"""Points from which a local solve can start."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.graphs import islands

_WEIGHT_RANGE = 1e10
"""A wider range of weights would make the normal equations singular in floating point."""
_LEAST_VM_WIDTH = 1e-4
"""A set point counts as a range this wide, per unit, which keeps its pull finite."""
_VM_PULL = 0.04
"""A bus is pulled towards 1 pu by this over the square of its range's width, which gives 1 for 0.9 to 1.1 pu."""


def flat_start(case: Case) -> Point:
    """Return voltages near 1 pu at which the branches are as idle as they can be, and outputs in mid-range."""
    lower, upper = case.units.output_min, case.units.output_max
    output = np.clip(0.0, lower, upper)
    bounded = np.isfinite(lower) & np.isfinite(upper)
    output[bounded] = (lower[bounded] + upper[bounded]) / 2
    return Point(_idle_magnitudes(case), _idle_angles(case), output)


def start_from_differences(
    case: Case, vm: Floats, from_bus: Ints, to_bus: Ints, difference: Floats, weight: Floats, output: Floats
) -> Point:
    """Return the point whose angles best fit `difference`, which is from minus to, and known only modulo 2 pi.

    The fit minimises the sum of `weight` times the squared errors.
    """
    # Angle limits are not periodic, so take the turn on which the idle branch lies.
    idle = _idle_angles(case)
    difference = _nearest_turn(difference, idle[from_bus] - idle[to_bus])
    return Point(vm, _fit_angles(case.buses.fixed_angle, from_bus, to_bus, difference, weight), output)


def anchors(fixed_angle: Floats, from_bus: Ints, to_bus: Ints) -> Ints:
    """Return the buses that hold all angles in place: the references, and one in each island that has none."""
    island = islands(len(fixed_angle), from_bus, to_bus)
    references = np.flatnonzero(~np.isnan(fixed_angle))
    _, first_bus = np.unique(island, return_index=True)
    return np.concatenate([references, np.delete(first_bus, island[references])])


def _idle_angles(case: Case) -> Floats:
    """Return angles that follow the phase shifts, so that the branches carry as little as they can."""
    branches = case.branches
    shift = _nearest_turn(branches.shift, np.clip(branches.shift, branches.angle_min, branches.angle_max))
    return _fit_angles(case.buses.fixed_angle, branches.from_bus, branches.to_bus, shift, np.abs(branches.yft))


def _idle_magnitudes(case: Case) -> Floats:
    """Return magnitudes that follow the taps, since a small step across a strong branch is a huge flow."""
    buses, branches = case.buses, case.branches
    drop = _incidence(len(buses), branches.from_bus, branches.to_bus, branches.ratio)
    width = np.maximum(buses.vm_max - buses.vm_min, _LEAST_VM_WIDTH)
    pull = _VM_PULL / width**2
    stiffness = drop.T @ sparse.diags_array(abs(branches.yft)) @ drop + sparse.diags_array(pull)
    target = np.clip(1.0, buses.vm_min + width / 4, buses.vm_max - width / 4)
    return np.clip(spsolve(stiffness.tocsc(), pull * target), buses.vm_min, buses.vm_max)


def _fit_angles(fixed_angle: Floats, from_bus: Ints, to_bus: Ints, difference: Floats, weight: Floats) -> Floats:
    """Fit the angles to the differences by weighted least squares. A spanning forest settles the whole turns."""
    held = anchors(fixed_angle, from_bus, to_bus)
    angle = _follow_tree(np.nan_to_num(fixed_angle), held, from_bus, to_bus, difference)
    free = np.delete(np.arange(len(angle)), held)
    if len(free):
        error = _nearest_turn(difference - (angle[from_bus] - angle[to_bus]), 0.0)
        incidence = _incidence(len(angle), from_bus, to_bus, np.ones(len(to_bus)))[:, free]
        weight = np.maximum(weight / (weight.max() or 1.0), 1 / _WEIGHT_RANGE)
        weighted = incidence.T @ sparse.diags_array(weight)
        angle[free] += spsolve((weighted @ incidence).tocsc(), weighted @ error)
    return angle


def _follow_tree(angle: Floats, roots: Ints, from_bus: Ints, to_bus: Ints, difference: Floats) -> Floats:
    """Return angles that keep those of the roots, and meet the differences on a spanning forest."""
    graph = sparse.csr_matrix((np.ones(len(from_bus)), (from_bus, to_bus)), shape=(len(angle),) * 2)
    depth, parent, _ = csgraph.dijkstra(
        graph, directed=False, indices=roots, unweighted=True, min_only=True, return_predecessors=True
    )
    step = np.zeros(len(angle))
    for child, other, rise in ((from_bus, to_bus, difference), (to_bus, from_bus, -difference)):
        in_tree = parent[child] == other
        step[child[in_tree]] = rise[in_tree]
    angle = angle.copy()
    for bus in np.argsort(depth)[len(roots) :]:
        angle[bus] = angle[parent[bus]] + step[bus]
    return angle


def _nearest_turn(angle: Floats, target: Floats | float) -> Floats:
    return angle - 2 * np.pi * np.round((angle - target) / (2 * np.pi))


def _incidence(size: int, from_bus: Ints, to_bus: Ints, ratio: Floats) -> sparse.csc_array:
    """Return the matrix that maps values at the buses to `from - ratio * to`."""
    rows = np.tile(np.arange(len(from_bus)), 2)
    entries = np.concatenate([np.ones(len(ratio)), -ratio])
    return sparse.csc_array((entries, (rows, np.concatenate([from_bus, to_bus]))), shape=(len(ratio), size))
