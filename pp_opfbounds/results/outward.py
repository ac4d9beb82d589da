"""Bounds rounded so that saving them as text cannot move them inward."""

from typing import Any

import numpy as np

_DIGITS = 12
"""A bound keeps this many digits, fewer than pandapower's JSON (15 decimals) and a spreadsheet (15 digits) do."""
_MARGIN = 1e-14
"""A value first moves outward by this share of itself, which covers the rounding errors in scaling it."""


def round_down(value: Any) -> Any:
    with np.errstate(all="ignore"):
        scale = 10.0 ** (_DIGITS - np.maximum(np.ceil(np.log10(np.abs(value))), 0.0))
        rounded = np.floor((value - _MARGIN * np.abs(value)) * scale) / scale
    return np.where(np.isfinite(value), rounded, value)[()]


def round_up(value: Any) -> Any:
    return 0.0 - round_down(-value)
