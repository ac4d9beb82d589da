"""Limits that follow from a case's rows by interval arithmetic."""

from dataclasses import replace

import numpy as np

from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.rows import Linear, Sums
from pp_opfbounds.rounding import Interval


def operand_box(case: Case, limits: Limits) -> Interval:
    """Return the ranges of all operands, in the order of `Case.places`."""
    scalars = Interval(case.scalars.scalar_min, case.scalars.scalar_max)
    return Interval.concatenate([limits.output, scalars, limits.vm, limits.flow, limits.option])


def range_of(case: Case, linear: Linear, box: Interval) -> Interval:
    return (box[case.places(linear)] * linear.weight).sum_by(linear.entry, len(linear)) + linear.constant


def within_rows(case: Case, limits: Limits) -> Limits:
    """Bound each operand by its curves, and by what the other terms of its rows leave for it."""
    if len(case.curves):
        output = case.curves.narrowed(limits.output)
        if output.empty.any():
            return limits.emptied()
        limits = replace(limits, output=output)
    if not len(case.rows):
        return limits
    sums, box = case.rows.sums, operand_box(case, limits)
    bends, inner = _bend_ranges(case, box)
    allowed = Interval(case.rows.row_min, case.rows.row_max) - bends.sum_by(sums.entry, len(sums))
    if (range_of(case, sums.linear, box) & allowed).empty.any():
        return limits.emptied()
    box = _narrowed(case, sums.inner, inner, _narrowed(case, sums.linear, allowed, box))
    first_vm, first_flow, end = np.cumsum([len(limits.output) + len(case.scalars), len(limits.vm), len(limits.flow)])
    if box[end:].empty.any():
        return limits.emptied()
    return replace(limits, output=box[: len(limits.output)], vm=box[first_vm:first_flow], flow=box[first_flow:end])


def inner_ranges(case: Case, limits: Limits) -> Interval:
    """Return where the inside of each of the rows' bends can lie, if its row is to hold."""
    return _bend_ranges(case, operand_box(case, limits))[1]


def bend_range(sums: Sums, inner: Interval) -> Interval:
    return Interval.where(sums.power == 2, inner.square(), abs(inner)) * sums.weight


def _bend_ranges(case: Case, box: Interval) -> tuple[Interval, Interval]:
    """Return the ranges of the rows' bends, and those of their insides."""
    sums = case.rows.sums
    inner = range_of(case, sums.inner, box)
    bends = bend_range(sums, inner)
    room = (case.rows.row_max - range_of(case, sums.linear, box))[sums.entry] - bends.sum_of_others(sums.entry)
    most = (room / sums.weight).nonnegative()
    return bends, inner & Interval.around_zero(np.where(sums.power == 2, most.sqrt().hi, most.hi))


def _narrowed(case: Case, linear: Linear, allowed: Interval, box: Interval) -> Interval:
    """Return the box with each operand narrowed to what keeps its entry of `linear` within `allowed`."""
    places = case.places(linear)
    rest = (allowed - linear.constant)[linear.entry] - (box[places] * linear.weight).sum_of_others(linear.entry)
    return box.narrowed_at(places, rest / linear.weight)
