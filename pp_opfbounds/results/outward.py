"""Bounds rounded so that saving them as text cannot move them inward."""

from typing import Any

import numpy as np

_DIGITS = 12
"""Fewer than the 15 decimals of pandapower's JSON and the 15 digits of a spreadsheet."""


def round_down(value: Any) -> Any:
    with np.errstate(all="ignore"):
        scale = 10.0 ** (_DIGITS - np.maximum(np.ceil(np.log10(np.abs(value))), 0.0))
        rounded = np.floor((value - 1e-14 * np.abs(value)) * scale) / scale
    return np.where(np.isfinite(value), rounded, value)[()]


def round_up(value: Any) -> Any:
    return 0.0 - round_down(-value)
