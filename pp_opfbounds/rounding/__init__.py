"""Floating-point arithmetic that encloses the exact result.

It assumes IEEE 754 doubles rounded to nearest, and elementary functions that are good to 4 ulps.
"""

from pp_opfbounds.rounding.ball import ROUNDING, Ball, Number, round_up
from pp_opfbounds.rounding.interval import Interval

__all__ = ["ROUNDING", "Ball", "Interval", "Number", "round_up"]
