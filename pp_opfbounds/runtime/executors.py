"""The places where a task can run, behind one interface."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from typing import Any, TypeAlias

from pp_opfbounds.runtime.host import ONE_BLAS_THREAD

Arguments: TypeAlias = tuple[Any, ...]


class Shared:
    """A value that many tasks take. It keeps Dask from looking inside, and equals the others of the same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shared) and other.value is self.value


def unwrapped(arguments: Arguments) -> Arguments:
    return tuple(each.value if isinstance(each, Shared) else each for each in arguments)


class Place:
    """A `concurrent.futures.Executor` that is the user's to close."""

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
        """A future. Raises if this place takes no more tasks."""
        return self._executor.submit(function, *unwrapped(arguments))

    def close(self) -> None:
        pass


class Cluster(Place):
    """A Dask client."""

    def __init__(self, client: Any) -> None:
        super().__init__(client)
        # A task, unlike scattered data, is computed again if the workers that hold it die.
        self._future_of = lru_cache(maxsize=8)(lambda shared: client.submit(shared, pure=False))

    def submit(self, function: Callable[..., Any], arguments: Arguments) -> Any:
        sent = (self._future_of(each) if isinstance(each, Shared) else each for each in arguments)
        return self._executor.submit(function, *sent, pure=False)


class Threads(Place):
    def __init__(self, count: int) -> None:
        super().__init__(ThreadPoolExecutor(count))

    def close(self) -> None:
        self._executor.shutdown()


class Processes(Place):
    """Started by the first task, and again after one has died.

    loky's processes, unlike those of the standard library, do not import the user's script again.
    """

    def __init__(self, count: int) -> None:
        super().__init__(None)
        self._count = count
        self._lifeline: tuple[Any, ...] = ()
        """Both ends of a pipe. Only this process holds the one for writing, which the system closes when it dies."""

    def submit(self, function: Callable[..., Any], arguments: Arguments) -> Any:
        if self._executor is not None:
            with suppress(BrokenExecutor):
                return super().submit(function, arguments)
        self.close()
        self._executor = self._start()
        return super().submit(function, arguments)

    def _start(self) -> Executor:
        import loky

        reader, _ = self._lifeline = multiprocessing.Pipe(duplex=False)
        return loky.ProcessPoolExecutor(self._count, initializer=_serve_parent, initargs=(reader,), env=ONE_BLAS_THREAD)

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
        for end in self._lifeline:
            end.close()


def own_places(count: int) -> list[Place]:
    """Processes, and threads for when those cannot be started.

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
            while os.getppid() == parent and not lifeline.poll(1.0):
                pass
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
