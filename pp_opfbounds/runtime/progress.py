"""A progress bar that appears only on long work."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SECONDS_BEFORE_SHOWING = 2.0
"""A bar that the user did not ask for waits this long, so that quick calls print nothing."""


class Progress:
    """Counts the steps of one stage after another. Without a bar it does nothing."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar

    def stage(self, name: str, steps: int | None = None) -> None:
        if self._bar is not None:
            self._bar.n = self._bar.last_print_n = 0
            self._bar.total = steps
            self._bar.set_description_str(name, refresh=False)
            # Steps are drawn only now and then. A stage is drawn at once, or it could run under the last one's name.
            interval, self._bar.mininterval = self._bar.mininterval, 0
            self._bar.update(0)
            self._bar.mininterval = interval

    def advance(self, steps: int = 1) -> None:
        if self._bar is not None:
            self._bar.update(steps)

    def remark(self, text: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(text, refresh=False)


@contextmanager
def open_progress(wanted: bool | None) -> Iterator[Progress]:
    """Yield a `Progress`. If `wanted` is None, it shows a bar in a terminal or a notebook, on long work only."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield Progress()
        return
    from tqdm import tqdm

    delay = 0.0 if wanted else _SECONDS_BEFORE_SHOWING
    layout = "{desc} |{bar:20}| {n_fmt}/{total_fmt} [{elapsed}{postfix}]"
    with tqdm(delay=delay, leave=False, miniters=0, bar_format=layout) as bar:
        yield Progress(bar)
