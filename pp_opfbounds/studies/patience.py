"""When a shortcut that keeps failing is tried again."""

_MISSES = 3
"""After this many misses in a row, a shortcut is tried only now and then."""
_NOW_AND_THEN = 10
"""It is then tried on one scenario in this many."""


class Patience:
    """It says whether a shortcut gets another try. A try counts as a miss until `succeed` is called."""

    def __init__(self) -> None:
        self._misses = 0

    def allows(self) -> bool:
        self._misses += 1
        return self._misses <= _MISSES or not self._misses % _NOW_AND_THEN

    def succeed(self) -> None:
        self._misses = 0
