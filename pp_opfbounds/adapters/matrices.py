"""Matrices in MATPOWER's layout, which pandapower uses inside as well."""

from collections.abc import Callable

import numpy as np

from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Costs

PIECEWISE, POLYNOMIAL = 1, 2
"""The values of gencost's column MODEL."""
MODEL, NCOST, COST = 0, 3, 4
"""The columns of gencost, counted from zero."""

MAX_NUMBERS = 50_000_000
"""How many numbers all the statements of a file may produce together, and how many a table may hold."""
MAX_SEGMENTS = 500_000
"""The limit on the segments of all costs together. A solver cannot be stopped while it sets up their rows."""
MAX_DEGREE = 100
"""The limit on a polynomial's degree. Every output's cost is stored and expanded up to the highest."""
_SAME_SLOPE = 1e-9
"""Slopes that differ by less than this share of the steepest are equal, but for rounding."""


def costs_from_gencost(
    gencost: Floats,
    unit_count: int,
    base_mva: float,
    name_row: Callable[[int], str] = lambda row: f"gencost row {row + 1}",
) -> Costs:
    """Return per-unit costs, from one row for each unit's P and, optionally, one more for each unit's Q."""
    gencost = np.asarray(gencost, dtype=float)
    _check(gencost, unit_count, name_row)
    count = gencost[:, NCOST].astype(np.intp)
    data = gencost[:, COST:]
    is_polynomial = gencost[:, MODEL] == POLYNOMIAL

    with np.errstate(all="ignore"):
        row, position = np.nonzero(_first(np.where(is_polynomial, count, 0), data.shape[1]) & (data != 0))
        power = count[row] - 1 - position
        _refuse(row[power > MAX_DEGREE], name_row, f"has a polynomial beyond the limit of degree {MAX_DEGREE}")
        polynomial = np.zeros((2 * unit_count, power.max(initial=2) + 1))
        polynomial[row, power] = data[row, position] * float(base_mva) ** power

        row, position = np.nonzero(_segments(gencost) & ~_repeats(gencost))
        if len(row) > MAX_SEGMENTS:
            raise InputError(
                f"The piecewise linear costs have {len(row):,} segments, more than the limit of {MAX_SEGMENTS:,}. "
                f"The most are in {name_row(int(np.bincount(row).argmax()))}."
            )
        x0, y0, x1, y1 = (data[row, 2 * position + offset] for offset in range(4))
        slope = (y1 - y0) / (x1 - x0)
        slope, intercept = slope * base_mva, y0 - slope * x0

    segments = np.bincount(row, minlength=len(gencost))
    upright = np.r_[row[x0 == x1], np.flatnonzero(~is_polynomial & (segments == 0))]
    _refuse(upright, name_row, "has two points of its piecewise linear cost at the same power")
    not_finite = np.r_[row[~np.isfinite(slope) | ~np.isfinite(intercept)], _rows(~np.isfinite(polynomial))]
    _refuse(not_finite, name_row, "has a cost that is NaN or infinite")

    alone = segments[row] == 1
    polynomial[row[alone], 0] = intercept[alone]
    polynomial[row[alone], 1] = slope[alone]
    width = np.flatnonzero(polynomial.any(axis=0)).max(initial=2) + 1
    kept = np.lexsort((x0, row))
    kept = kept[~alone[kept]]
    return Costs(polynomial[:, :width], row[kept], slope[kept], intercept[kept])


def corners_of(slope: Floats) -> Ints:
    """Return the segments of a cost that do not just continue the one before, as no corner can be placed there."""
    return np.flatnonzero(np.r_[True, abs(np.diff(slope)) > _SAME_SLOPE * abs(slope).max()])


def check_cost_table_size(rows: int, width: int, widest: str) -> None:
    """Refuse a table of costs that would be too large, before it is made. One wide row makes all others as wide."""
    if rows * width > MAX_NUMBERS:
        raise InputError(
            f"{widest} needs {width:,} columns, so the table of all costs would hold more than the limit of "
            f"{MAX_NUMBERS:,} numbers."
        )


def repeated_points(gencost: Floats) -> Ints:
    """Count, for each row, the points of its piecewise linear cost that equal the one before them."""
    return (_segments(gencost) & _repeats(gencost)).sum(axis=1)


def _check(gencost: Floats, unit_count: int, name_row: Callable[[int], str]) -> None:
    if gencost.ndim != 2 or gencost.shape[1] < COST:
        raise InputError(f"gencost must be a matrix of at least {COST} columns.")
    if len(gencost) not in (unit_count, 2 * unit_count):
        raise InputError(f"gencost has {len(gencost)} rows, but needs {unit_count} or {2 * unit_count}.")
    model, count = gencost[:, MODEL], gencost[:, NCOST]
    piecewise = model == PIECEWISE
    room = (gencost.shape[1] - COST) / np.where(piecewise, 2, 1)
    for bad, fault in (
        (~piecewise & (model != POLYNOMIAL), "has a MODEL other than 1 (piecewise linear) or 2 (polynomial)"),
        ((count != np.floor(count)) | (count < 0), "has an NCOST that is not a count"),
        (piecewise & (count < 2), "has a piecewise linear cost of fewer than two points"),
        (count > room, "has fewer columns than its NCOST calls for"),
    ):
        _refuse(np.flatnonzero(bad), name_row, fault)


def _refuse(rows: Ints, name_row: Callable[[int], str], fault: str) -> None:
    if len(rows):
        raise InputError(f"{name_row(int(rows.min()))} {fault}.")


def _rows(marked: Bools) -> Ints:
    return np.flatnonzero(marked.any(axis=1))


def _first(counts: Floats | Ints, width: int) -> Bools:
    """Return a mask of the first `counts[row]` places of each row."""
    return np.arange(width) < counts[:, None]


def _segments(gencost: Floats) -> Bools:
    """Return, for each row and each two neighbouring points, whether they belong to a piecewise linear cost."""
    counts = np.where(gencost[:, MODEL] == PIECEWISE, gencost[:, NCOST] - 1, 0)
    return _first(counts, (gencost.shape[1] - COST) // 2 - 1)


def _repeats(gencost: Floats) -> Bools:
    """Return, for each row and each two neighbouring points, whether they are equal."""
    x, y = gencost[:, COST:-1:2], gencost[:, COST + 1 :: 2]
    return (x[:, 1:] == x[:, :-1]) & (y[:, 1:] == y[:, :-1])
