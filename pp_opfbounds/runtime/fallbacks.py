"""Tells a run that one solver fell back on another, which happens far from the run, and maybe in a worker."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

Notes: TypeAlias = dict[str, str]
"""Sentences for the user, by subject. A subject has one sentence, however often it comes up."""

_notes: ContextVar[Notes] = ContextVar("notes")


def note_fallback(solver: str, sentence: str) -> None:
    """Tell the current run that `solver` does not work, and what took its place. Outside a run, do nothing."""
    _notes.get({}).setdefault(solver, sentence)


@contextmanager
def noting_fallbacks(notes: Notes) -> Iterator[None]:
    """Collect the block's fallbacks in `notes`. A new thread's count only if it runs in a copy of this context."""
    token = _notes.set(notes)
    try:
        yield
    finally:
        _notes.reset(token)


class WithFallbackNotes:
    """A wrapper for a worker's function, which returns the notes on fallbacks along with the result."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.__name__ = getattr(function, "__name__", "task")  # Dask names its tasks so

    def __call__(self, *arguments: Any) -> tuple[Any, Notes]:
        notes: Notes = {}
        with noting_fallbacks(notes):
            return self._function(*arguments), notes
