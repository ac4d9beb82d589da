"""When work has to stop: at a deadline, or when the user asks."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_GRACE_SECONDS, _GRACE_SHARE = 1.5, 0.08
"""Work without which a result is of no use may outlast the limit by this time, or by this share if that is more."""


class Budget:
    """A time limit, counted from its creation. Long work checks it between iterations."""

    def __init__(self, seconds: float = math.inf, whole: "Budget | None" = None) -> None:
        self._start = time.monotonic()
        self._seconds = seconds
        self._whole = whole
        self._stop: threading.Event = whole._stop if whole else threading.Event()
        self._handler: Any = signal.default_int_handler

    def __reduce__(self) -> tuple[Any, ...]:
        # Another machine has another clock, so only the time that is left travels.
        return Budget, (self.remaining,)

    @property
    def seconds(self) -> float:
        """The whole time that the budget was given, spent or not."""
        return self._seconds

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def remaining(self) -> float:
        own = 0.0 if self.interrupted else max(self._seconds - self.elapsed, 0.0)
        return min(own, self._whole.remaining) if self._whole else own

    @property
    def spent(self) -> bool:
        return self.remaining <= 0.0

    @property
    def interrupted(self) -> bool:
        return self._stop.is_set()

    def interrupt(self) -> None:
        self._stop.set()

    def shorten(self, seconds: float) -> None:
        """End the budget at most `seconds` after its start. Slices that are in use end with it."""
        self._seconds = min(self._seconds, seconds)

    def slice(self, seconds: float) -> "Budget":
        """Return a budget for one step, which ends no later than this one."""
        return Budget(min(seconds, self.remaining), self)

    def twin(self) -> "Budget":
        """Return a budget on the same clock, which can be shortened without this one."""
        twin = Budget(self._seconds, self)
        twin._start, twin._handler = self._start, self._handler
        return twin

    def with_grace(self) -> "Budget":
        """Return the budget with a later end. That is the same for all callers, so their overruns do not add up."""
        later = self.twin()
        later._seconds += max(_GRACE_SECONDS, _GRACE_SHARE * self._seconds)
        later._whole = self._whole and self._whole.with_grace()
        return later

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Do not count the time that is spent inside the block."""
        started = self.elapsed
        try:
            yield
        finally:
            budget: Budget | None = self
            while budget:
                budget._seconds, budget = budget._seconds + self.elapsed - started, budget._whole

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Let a first Ctrl-C end the budget, so that results so far survive. A second one raises."""

        def on_interrupt(*_: object) -> None:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            self.interrupt()

        self._handler = on_interrupt
        with _swapping_handler(signal.default_int_handler, on_interrupt):
            yield

    @contextmanager
    def raising_interrupts(self) -> Iterator[None]:
        """Suspend `catching_interrupts`, for work that is of no use unless it is finished."""
        with _swapping_handler(self._handler, signal.default_int_handler):
            yield


@contextmanager
def _swapping_handler(expected: Any, replacement: Any) -> Iterator[None]:
    """Change what Ctrl-C does, unless someone else has taken charge of it."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is not expected:
        yield
        return
    signal.signal(signal.SIGINT, replacement)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, expected)
