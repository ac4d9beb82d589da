"""A case's limits by their kind: reading them, and moving them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_opfbounds.ac.check import flows_at_ends, sum_values
from pp_opfbounds.ac.model import NARROW
from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.problem.case import Case, LimitKind, Point

PLAUSIBLE_VM = 0.5, 1.5
"""Voltage limits give way no further. At a high enough voltage any line would carry any load."""


class Change(NamedTuple):
    """A limit, and the per-unit value that it has to admit."""

    kind: LimitKind
    position: int
    needed: float
    exact: bool
    """True for a set point, which has to take this very value, and for a limit that may go no further."""


_TABLE = {
    LimitKind.VM_MIN: "buses",
    LimitKind.VM_MAX: "buses",
    LimitKind.OUTPUT_MIN: "units",
    LimitKind.OUTPUT_MAX: "units",
    LimitKind.RATING: "branches",
    LimitKind.ANGLE_MIN: "branches",
    LimitKind.ANGLE_MAX: "branches",
    LimitKind.ROW_MIN: "rows",
    LimitKind.ROW_MAX: "rows",
}


def limits_of(case: Case, kind: LimitKind) -> Floats:
    return getattr(getattr(case, _TABLE[kind]), kind.value).ravel()


def outward(kind: LimitKind) -> float:
    """Return the direction in which a limit of this kind is eased: -1 for a lower one, and 1 for an upper one."""
    return -1.0 if kind.value.endswith("_min") else 1.0


def is_set_point(case: Case, kind: LimitKind) -> Bools:
    """Return, for each limit of this kind, whether its range is a single value."""
    width = {
        "buses": case.buses.vm_max - case.buses.vm_min,
        "units": case.units.output_max - case.units.output_min,
        "branches": np.full(len(limits_of(case, kind)), np.inf),
        "rows": case.rows.row_max - case.rows.row_min,
    }
    return width[_TABLE[kind]] < NARROW


def limited_values(case: Case, point: Point, kind: LimitKind) -> Floats:
    """Return the values at this point of what the limits of this kind apply to."""
    if kind is LimitKind.RATING:
        return flows_at_ends(case, point).T.ravel()
    if _TABLE[kind] == "rows":
        return sum_values(case, point, case.rows.sums)
    angle = point.va[case.branches.from_bus] - point.va[case.branches.to_bus]
    return {"buses": point.vm, "units": point.output, "branches": angle}[_TABLE[kind]]


def lifted(case: Case, adjustable: Mapping[LimitKind, Bools], one_way: Bools) -> Case:
    """Return the case with each adjustable limit as far out as it may go."""
    lower, upper, keeps_sign = case.units.output_min, case.units.output_max, np.r_[one_way, np.zeros_like(one_way)]
    furthest = {
        LimitKind.OUTPUT_MIN: np.where(keeps_sign & (lower > -NARROW), np.minimum(lower, 0.0), -np.inf),
        LimitKind.OUTPUT_MAX: np.where(
            keeps_sign & (upper < NARROW) & (lower < -NARROW), np.maximum(upper, 0.0), np.inf
        ),
        LimitKind.VM_MIN: np.minimum(case.buses.vm_min, PLAUSIBLE_VM[0]),
        LimitKind.VM_MAX: np.maximum(case.buses.vm_max, PLAUSIBLE_VM[1]),
    }
    for kind in LimitKind:
        limits = np.where(adjustable[kind], furthest.get(kind, outward(kind) * np.inf), limits_of(case, kind))
        case = _with(case, kind, limits)
    return case


def changed_case(case: Case, changes: list[Change]) -> Case:
    """Return the case after these changes. A set point takes both of its limits along."""
    limits = {kind: limits_of(case, kind).copy() for kind in LimitKind}
    is_pinned = {kind: is_set_point(case, kind) for kind in LimitKind}
    for kind, position, needed, _ in changes:
        for side in LimitKind:
            if side is kind or (_TABLE[side] == _TABLE[kind] and is_pinned[kind][position]):
                limits[side][position] = needed
    for kind, values in limits.items():
        case = _with(case, kind, values)
    return case


def _with(case: Case, kind: LimitKind, limits: Floats) -> Case:
    table = getattr(case, _TABLE[kind])
    shaped = limits.reshape(getattr(table, kind.value).shape)
    return replace(case, **{_TABLE[kind]: replace(table, **{kind.value: shaped})})


def moved_inward(case: Case, margin: float, is_share: bool = False) -> Case:
    """Return the case with its limits moved inward by the margin, except those that are all but equal.

    With `is_share`, the margin shrinks with a range that is narrower than 1.
    """

    def inside(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        width = upper - lower
        by = np.where(width < NARROW, 0.0, np.minimum(margin, width * (margin if is_share else 0.25)))
        return lower + by, upper - by

    buses, branches, units, rows = case.buses, case.branches, case.units, case.rows
    vm, angle = inside(buses.vm_min, buses.vm_max), inside(branches.angle_min, branches.angle_max)
    output, coupled = inside(units.output_min, units.output_max), inside(rows.row_min, rows.row_max)
    rating = np.maximum(branches.rating - margin * np.clip(branches.rating, 1.0 - is_share, 1e3), branches.rating / 2)
    return replace(
        case,
        buses=replace(buses, vm_min=vm[0], vm_max=vm[1]),
        branches=replace(branches, rating=rating, angle_min=angle[0], angle_max=angle[1]),
        units=replace(units, output_min=output[0], output_max=output[1]),
        rows=replace(rows, row_min=coupled[0], row_max=coupled[1]),
    )
