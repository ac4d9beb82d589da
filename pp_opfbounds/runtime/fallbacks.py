"""Tells a run that one solver took the place of another. That is found far from the run, and maybe in a worker."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

Notes: TypeAlias = dict[str, str]
"""A sentence for each subject, however often and in whatever words it comes up."""

_notes: ContextVar[Notes] = ContextVar("notes")


def note_fallback(solver: str, sentence: str) -> None:
    """`solver` is the one that does not work. Outside a run, nobody is told."""
    _notes.get({}).setdefault(solver, sentence)


@contextmanager
def noting_fallbacks(notes: Notes) -> Iterator[None]:
    """A new thread is heard only if it runs in a copy of this one's context."""
    token = _notes.set(notes)
    try:
        yield
    finally:
        _notes.reset(token)


class WithFallbackNotes:
    """A function for a worker, whose notes go home with its result."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.__name__ = getattr(function, "__name__", "task")  # Dask names its tasks so

    def __call__(self, *arguments: Any) -> tuple[Any, Notes]:
        notes: Notes = {}
        with noting_fallbacks(notes):
            return self._function(*arguments), notes
