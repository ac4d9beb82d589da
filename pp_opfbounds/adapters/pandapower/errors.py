"""The error that needs pandapower to be defined."""

from typing import Any

from pandapower import OPFNotConverged


class NoSolution(OPFNotConverged):
    """Raised when `runopp` has no solution in hand. The message says why."""

    certificate: Any = None
    """The `Certificate`, of which the message is the text."""
