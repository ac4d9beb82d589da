"""Settings that belong to the caller's whole process, borrowed so that calls from several threads may overlap."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from threadpoolctl import threadpool_limits

_this_thread = threading.local()
_blas_owner = threading.Lock()


def _is_hushed() -> bool:
    return getattr(_this_thread, "hushed", False)


def _is_heard(_: logging.LogRecord) -> bool:
    return not _is_hushed()


class _MatchesInHushedThreads(type):
    def __subclasscheck__(cls, _: type) -> bool:
        return _is_hushed()


class _HushedWarning(Warning, metaclass=_MatchesInHushedThreads):
    """As a filter's category: any warning of a hushed thread, and none of another."""


@contextmanager
def hushed(package: str) -> Iterator[None]:
    """Drop this thread's warnings, and what it logs through the package's loggers. Other threads are still heard.

    `catch_warnings` and `logging.disable` put back what they found, which may be another thread's silence.
    Here each call adds its own entries to the lists of filters, and takes just those out again.
    """
    loggers = [
        logger
        for name, logger in logging.root.manager.loggerDict.copy().items()
        if name.partition(".")[0] == package and isinstance(logger, logging.Logger)
    ]
    with ExitStack() as undo:
        undo.callback(setattr, _this_thread, "hushed", _is_hushed())
        _this_thread.hushed = True
        undo.enter_context(_first_in(warnings.filters, ("ignore", None, _HushedWarning, None, 0)))
        for logger in loggers:
            undo.enter_context(_first_in(logger.filters, _is_heard))
        yield


@contextmanager
def _first_in(filters: Any, entry: object) -> Iterator[None]:
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # the caller has reset the filters meanwhile
            filters.remove(entry)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Of overlapping calls only the first sets the limit: a second would take it for the caller's, and put it back."""
    with ExitStack() as undo:
        if _blas_owner.acquire(blocking=False):
            undo.callback(_blas_owner.release)
            undo.enter_context(threadpool_limits(1))
        yield
