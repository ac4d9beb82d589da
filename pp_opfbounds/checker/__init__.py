"""Checks a proof file against docs/proof-format.md, in integer arithmetic and with the standard library alone.

Read it in this order: ranges, reading, sums, problem, limits, deriving, facts, combining, existence, replay.
"""

from .reading import Refusal
from .replay import Proved, check

__all__ = ["Proved", "Refusal", "check"]
