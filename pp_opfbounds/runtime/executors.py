"""The places where a task can run: threads, processes, a user's executor or a Dask cluster, behind one interface."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from typing import Any, TypeAlias

import loky

from pp_opfbounds.runtime.host import ONE_BLAS_THREAD

Arguments: TypeAlias = tuple[Any, ...]
_SHARED_VALUES_KEPT = 8
"""How many shared values a cluster keeps for later tasks. The least recently used is released first."""
_PARENT_POLL_SECONDS = 1.0
"""How often a worker process checks that its parent is still alive."""


class Shared:
    """A wrapper for a value that many tasks take.

    It keeps Dask from looking inside the value. Wrappers of the same object are equal.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shared) and other.value is self.value


def unwrapped(arguments: Arguments) -> Arguments:
    """Return the arguments with each `Shared` replaced by its value."""
    return tuple(each.value if isinstance(each, Shared) else each for each in arguments)


class Place:
    """Somewhere to run tasks. This base class wraps the user's `concurrent.futures.Executor`, and leaves it open."""

    def __init__(self, executor: Any) -> None:
        self._executor = executor
        if isinstance(executor, ProcessPoolExecutor):
            # It forks on its first task, and its workers would keep the run's settings and open files for good.
            with suppress(RuntimeError, OSError):
                executor.submit(int)

    @property
    def is_threads(self) -> bool:
        return isinstance(self._executor, ThreadPoolExecutor)

    def submit(self, function: Callable[..., Any], arguments: Arguments) -> Any:
        """Start a task and return its future. Raise if this place takes no more tasks."""
        return self._executor.submit(function, *unwrapped(arguments))

    def close(self) -> None:
        pass


class Cluster(Place):
    """The user's Dask client, which gets each shared value once."""

    def __init__(self, client: Any) -> None:
        super().__init__(client)
        # A task, unlike scattered data, is computed again if the workers that hold it die.
        self._future_of = lru_cache(maxsize=_SHARED_VALUES_KEPT)(lambda shared: client.submit(shared, pure=False))

    def submit(self, function: Callable[..., Any], arguments: Arguments) -> Any:
        sent = (self._future_of(each) if isinstance(each, Shared) else each for each in arguments)
        return self._executor.submit(function, *sent, pure=False)


class Threads(Place):
    """A pool of threads of our own."""

    def __init__(self, count: int) -> None:
        super().__init__(ThreadPoolExecutor(count))

    def close(self) -> None:
        self._executor.shutdown()


class Processes(Place):
    """A pool of processes of our own, started by the first task and again after a process has died.

    loky's processes, unlike those of the standard library, do not import the user's script again.
    """

    def __init__(self, count: int) -> None:
        super().__init__(None)
        self._count = count
        self._lifeline: tuple[Any, ...] = ()
        """Both ends of a pipe that tells the workers when this process dies: only it holds the end for writing, which
        the system then closes."""

    def submit(self, function: Callable[..., Any], arguments: Arguments) -> Any:
        if self._executor is not None:
            with suppress(BrokenExecutor):
                return super().submit(function, arguments)
        self.close()
        self._executor = self._start()
        return super().submit(function, arguments)

    def _start(self) -> Executor:
        reader, _ = self._lifeline = multiprocessing.Pipe(duplex=False)
        return loky.ProcessPoolExecutor(self._count, initializer=_serve_parent, initargs=(reader,), env=ONE_BLAS_THREAD)

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
        for end in self._lifeline:
            end.close()


def own_places(count: int) -> list[Place]:
    """Return our own places in order of preference: processes, then threads for when those cannot be started.

    The workers of a `multiprocessing.Pool`, of Dask and of Celery are daemons, which may have no children.
    """
    return [Threads(count)] if multiprocessing.current_process().daemon else [Processes(count), Threads(count)]


def _serve_parent(lifeline: Any) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed.

    On Windows the parent's number never changes. Elsewhere, a process that the parent forked may keep the pipe open.
    """
    parent = os.getppid()

    def watch() -> None:
        with suppress(BrokenPipeError):  # how Windows tells of the pipe's end
            while os.getppid() == parent and not lifeline.poll(_PARENT_POLL_SECONDS):
                pass
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
