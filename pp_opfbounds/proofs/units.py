"""Converts the checker's integers to floats."""

import math

from pp_opfbounds.checker.ranges import UNIT, End


def nearest(end: End) -> float:
    try:
        return float(end / UNIT)
    except OverflowError:
        return math.inf if end > 0 else -math.inf


def below(end: End) -> float:
    """Return a float that the checker reads as no more than `end`."""
    value = nearest(end)
    return value if not math.isfinite(value) or int(value * UNIT) <= end else math.nextafter(value, -math.inf)


def above(end: End) -> float:
    """Return a float that the checker reads as no less than `end`."""
    return 0.0 - below(-end)
