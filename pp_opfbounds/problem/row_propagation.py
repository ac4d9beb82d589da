"""Limits that follow from a case's rows by interval arithmetic."""

from dataclasses import replace

import numpy as np

from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.rows import MAXIMUM, Linear, Rows, Sums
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
        operands = case.curves.narrowed(case.curve_operands(limits.output, limits.vm, Interval.concatenate))
        if operands.empty.any():
            return limits.emptied()
        vm = limits.vm.narrowed_at(case.units.bus, operands[len(limits.output) :])
        limits = replace(limits, output=operands[: len(limits.output)], vm=vm)
    if not len(case.rows):
        return limits
    box = _narrowed_by_rows(case, case.rows, operand_box(case, limits))
    if box is None:
        return limits.emptied()
    first_vm, first_flow, end = np.cumsum([len(limits.output) + len(case.scalars), len(limits.vm), len(limits.flow)])
    if box[end:].empty.any():
        return limits.emptied()
    return replace(limits, output=box[: len(limits.output)], vm=box[first_vm:first_flow], flow=box[first_flow:end])


def inner_ranges(case: Case, limits: Limits) -> Interval:
    """Return where the inside of each of the rows' bends can lie, if its row is to hold."""
    return _bend_ranges(case, case.rows, operand_box(case, limits))[1]


def inside_ranges(case: Case, sums: Sums, box: Interval) -> Interval:
    """Return the range of the inside of each bend. For a maximum, that is the range of its largest piece."""
    inner = range_of(case, sums.inner, box)
    if not (pieces := sums.pieces):
        return inner
    own = pieces.sums
    bends = bend_range(own, inside_ranges(case, own, box))
    ranges = range_of(case, own.linear, box) + bends.sum_by(own.entry, len(own))
    largest = Interval(pieces.largest(ranges.lo, len(inner)), pieces.largest(ranges.hi, len(inner)))
    return Interval.where(sums.power == MAXIMUM, largest, inner)


def bend_range(sums: Sums, inner: Interval) -> Interval:
    bent = Interval.where(sums.power == 2, inner.square(), abs(inner))
    return Interval.where(sums.power == MAXIMUM, inner, bent) * sums.weight


def _bend_ranges(case: Case, rows: Rows, box: Interval) -> tuple[Interval, Interval]:
    """Return the ranges of the rows' bends, and those of their insides."""
    sums = rows.sums
    inner = inside_ranges(case, sums, box)
    bends = bend_range(sums, inner)
    room = (rows.row_max - range_of(case, sums.linear, box))[sums.entry] - bends.sum_of_others(sums.entry)
    most = room / sums.weight
    size = most.nonnegative()
    allowed = Interval.around_zero(np.where(sums.power == 2, size.sqrt().hi, size.hi))
    return bends, inner & Interval.where(sums.power == MAXIMUM, Interval(-np.inf, most.hi), allowed)


def _narrowed_by_rows(case: Case, rows: Rows, box: Interval) -> Interval | None:
    """Return the box narrowed to what the rows allow, or None if one of them cannot hold."""
    sums = rows.sums
    bends, inner = _bend_ranges(case, rows, box)
    allowed = Interval(rows.row_min, rows.row_max) - bends.sum_by(sums.entry, len(sums))
    if (range_of(case, sums.linear, box) & allowed).empty.any():
        return None
    box = _narrowed(case, sums.inner, inner, _narrowed(case, sums.linear, allowed, box))
    if not (pieces := sums.pieces):
        return box
    return _narrowed_by_rows(case, Rows(pieces.sums, np.full(len(pieces.bend), -np.inf), inner.hi[pieces.bend]), box)


def _narrowed(case: Case, linear: Linear, allowed: Interval, box: Interval) -> Interval:
    """Return the box with each operand narrowed to what keeps its entry of `linear` within `allowed`."""
    places = case.places(linear)
    rest = (allowed - linear.constant)[linear.entry] - (box[places] * linear.weight).sum_of_others(linear.entry)
    return box.narrowed_at(places, rest / linear.weight)
