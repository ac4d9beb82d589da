"""Backward and forward sweeps of a radial grid in interval arithmetic.

With the units at their set points, a few sweeps leave narrow ranges that hold every solution within the limits, or else
show that there is none. The rows of a case and its limits on angles are left out, which only widens the ranges.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from pp_opfbounds.arrays import Complexes, Ints
from pp_opfbounds.planning.assignments import Assignments, Batch
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.ports import product_terms
from pp_opfbounds.rounding import Ball, Interval

ONE, SIZE, FIRST_Q = range(3)
"""The variables that hold 1, the size of the new plant, and the Q with which that plant finds the grid."""


class Variables:
    """It numbers the variables of a case's sweeps. Those of two rows are for P and for Q."""

    def __init__(self, case: Case) -> None:
        buses, units, ends = len(case.buses), len(case.units), 2 * len(case.branches)
        self.count = FIRST_Q + 1
        self.vm, self.w = self._further(2, buses)
        self.sent = self._further(2, buses)
        """What each bus sends towards the slack."""
        self.current = self._further(buses)
        """The square of the current that carries it."""
        self.plant = self._further(2, buses)
        """What a new plant injects."""
        self.output, self.first = self._further(2, 2 * units)
        """An output that follows a curve may also lie between that and its `first`."""
        self.flow = self._further(2, ends)
        self.rated = self._further(ends)
        """The square of what the rating of each branch end limits."""

    def _further(self, *shape: int) -> Ints:
        numbers = self.count + np.arange(np.prod(shape)).reshape(shape)
        self.count += numbers.size
        return numbers


@dataclass(frozen=True, eq=False)
class Tree:
    """A tree has the way from each bus to a slack. Parallel branches count as one."""

    parent: Ints
    """The next bus on that way. A slack is its own."""
    depth: Ints
    up: Ints
    """The ends at which the branches leave for the slack. Open branches, and those within a bus, have none."""
    down: Ints
    """The other ends of those branches."""

    @classmethod
    def of(cls, case: Case) -> "Tree | None":
        """Return None unless each bus has exactly one way to one slack."""
        assert case.regulation is not None
        branches, count = case.branches, len(case.buses)
        joins = np.flatnonzero(branches.is_coupled & (branches.from_bus != branches.to_bus))
        (tail, head), slacks = branches.ends[:, joins], case.units.bus[case.regulation.is_free[: len(case.units)]]
        graph = coo_array((np.ones(len(joins)), (tail.astype(np.intc), head.astype(np.intc))), shape=(count, count))
        depth, parent, _ = dijkstra(graph, False, np.unique(slacks), True, unweighted=True, min_only=True)
        is_fed_at_head = parent[head] == tail
        if np.isinf(depth).any() or not (is_fed_at_head | (parent[tail] == head)).all():
            return None
        up, down = (joins + len(branches) * each for each in (is_fed_at_head, ~is_fed_at_head))
        return cls(np.where(depth > 0, parent, np.arange(count)), depth.astype(np.intp), up, down)


def stated_ranges(case: Case, tree: Tree, variables: Variables, is_rated: bool = True) -> Interval:
    """Return the ranges that the case's limits state, without a new plant."""
    v, vm = variables, Interval(case.buses.vm_min, case.buses.vm_max)
    rating = Interval(np.zeros(len(v.rated)), np.where(is_rated, case.branches.rating.T.ravel(), np.inf))
    current = rating[tree.up].sum_by(case.branches.ends.ravel()[tree.up], len(case.buses)).square()
    return overwritten(
        Interval.unbounded(v.count),
        (ONE, Interval.of(1.0)),
        (np.r_[v.plant.ravel(), v.sent[:, tree.depth == 0].ravel()], Interval.of(0.0)),
        (np.r_[FIRST_Q, v.first], Interval(np.inf, -np.inf)),
        (v.vm, vm),
        (v.w, vm.square()),
        (v.output, Interval(case.units.output_min, case.units.output_max)),
        (v.rated, rating.square()),
        (v.current, current if case.flow_limit == "current" else Interval(0.0, np.inf)),
    )


def overwritten(ranges: Interval, *parts: tuple[Any, Interval]) -> Interval:
    """Return the ranges with those of some variables replaced."""
    lo, hi = ranges.lo.copy(), ranges.hi.copy()
    for variables, own in parts:
        lo[variables], hi[variables] = own.lo, own.hi
    return Interval(lo, hi)


@np.errstate(all="ignore")
def sweeps_of(case: Case, tree: Tree, variables: Variables) -> Assignments:
    """Return the assignments of a sweep: the plants' rules, the flows towards the slack, the voltages from it."""
    v, branches, buses = variables, case.branches, np.arange(len(case.buses))
    bus, fed = branches.ends.ravel(), np.flatnonzero(tree.depth)
    own, other = np.r_[branches.yff, branches.ytt], np.r_[branches.yft, branches.ytf]
    known, inward = (v.w, *v.sent, v.current), -4.0 * tree.depth

    # From the voltage V of a bus and its current I towards the slack, the next bus has the voltage a V + b I.
    b = _sum_by(other[tree.up], bus[tree.up], len(buses)).reciprocal()
    a = -b * _sum_by(own[tree.up], bus[tree.up], len(buses))
    on_w, *on_flow = (each[fed] for each in product_terms(a, b, a, b)[0])
    drops = [(np.arange(len(fed)), x[fed], -each / on_w) for x, each in zip(known[1:], on_flow, strict=True)]
    drops.append((np.arange(len(fed)), v.w[tree.parent[fed]], Interval.of(1.0) / on_w))
    batches = [Batch.sums(tree.depth[fed], v.w[fed], drops), Batch.roots(tree.depth + 0.5, v.vm, v.w)]

    child = bus[tree.up]
    near, far = (Ball(np.ones(len(child))), Ball(np.zeros(len(child)))), (a[child], b[child])
    for ends, here, there in ((tree.up, near, far), (tree.down, far, near)):
        current = (mine * own[ends] + theirs * other[ends] for mine, theirs in zip(here, there, strict=True))
        for flow, factors in zip(v.flow, product_terms(*here, *current), strict=True):
            terms = [(np.arange(len(ends)), x[child], each) for x, each in zip(known, factors, strict=True)]
            batches.append(Batch.sums(inward[child] + 2, flow[ends], terms))
        divisor = v.w[bus[ends]] if case.flow_limit == "current" else ONE
        batches.append(Batch.squares(inward[child] + 3, v.rated[ends], v.flow[:, ends], divisor))

    idle = np.delete(np.arange(len(bus)), np.r_[tree.up, tree.down])
    for half, part in enumerate((np.real, np.imag)):
        shunts = (buses, case.buses.shunt), (bus[idle], own[idle]), (bus[idle], other[idle])
        balance: list[tuple[Any, Any, Any]] = [
            (buses, ONE, -part(case.buses.demand)),
            (buses, v.vm, -part(case.buses.current_demand)),
            (buses, v.plant[half], 1.0),
            (case.units.bus, np.split(v.output, 2)[half], 1.0),
            (bus[tree.down], v.flow[half, tree.down], -1.0),
            *((at, v.w[at], -part(admittance.conj())) for at, admittance in shunts),
        ]
        batches.append(Batch.sums(inward, v.sent[half], balance))
    batches.append(Batch.squares(inward[fed] + 1, v.current[fed], v.sent[:, fed], v.w[fed]))

    curves = case.curves
    rules = curves[case.follows[curves.y] & (np.bincount(curves.curve, ~curves.is_line)[curves.curve] == 0)]
    operands = case.curve_operands(v.output, v.vm)
    placed = replace(rules, x=operands[rules.x], y=operands[rules.y])
    return Assignments.of([Batch.curves(-np.inf, placed, ONE, v.first[rules.y]), *batches])


def _sum_by(values: Complexes, group: Ints, count: int) -> Ball:
    real, imag = (Interval.of(part).sum_by(group, count).ball() for part in (values.real, values.imag))
    return real + imag * 1j
