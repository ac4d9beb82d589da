"""Settings that belong to the caller's whole process, borrowed so that calls from several threads may overlap."""

import ctypes
import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from threadpoolctl import ThreadpoolController

ONE_BLAS_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
"""The environment that limits a new process to one BLAS thread. Apple's Accelerate takes a limit for all threads in no
other way."""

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
    """A category for a warnings filter, which matches every warning of a hushed thread and none of another."""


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
    """Put an entry at the head of a list of filters for the duration of the block."""
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # the caller has reset the filters meanwhile
            filters.remove(entry)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread for the duration of the block.

    Of overlapping calls only the first sets the limit: a second would take it for the caller's, and put it back.
    """
    with ExitStack() as undo:
        if _blas_owner.acquire(blocking=False):
            undo.callback(_blas_owner.release)
            libraries = ThreadpoolController()
            found = libraries.info()
            for each in found:  # first, since MKL reports OpenMP's limit until it has its own
                if each["internal_api"] == "mkl":
                    undo.enter_context(_one_mkl_thread(ctypes.CDLL(each["filepath"])))
            others = [each["filepath"] for each in found if each["internal_api"] != "mkl"]
            undo.enter_context(libraries.select(filepath=others).limit(limits=1))
        yield


@contextmanager
def _one_mkl_thread(mkl: Any) -> Iterator[None]:
    """Limit MKL to one thread in the whole process.

    threadpoolctl would set this thread's own limit, which neither our workers nor the kernels' threads inherit.
    """
    own = mkl.MKL_Set_Num_Threads_Local(0)
    shared = mkl.MKL_Get_Max_Threads()
    mkl.MKL_Set_Num_Threads(1)
    try:
        yield
    finally:
        mkl.MKL_Set_Num_Threads(shared)
        mkl.MKL_Set_Num_Threads_Local(own)
