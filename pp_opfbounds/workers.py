"""Where tasks run: here, on threads, on the user's executor, or on a Dask cluster."""

import os
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

from pp_opfbounds.errors import InputError

T = TypeVar("T")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """Runs tasks on an executor, `count` at a time; without one, in the calling thread."""

    def __init__(self, executor: Any = None, count: int = 1) -> None:
        self._executor = executor
        self.count = count

    def share(self, value: T) -> T:
        """Stands for `value` among a task's arguments, and lets a cluster send it to each worker once."""
        return value

    def run(self, function: Callable[..., T], arguments: Iterable[tuple[Any, ...] | None]) -> Iterator[T]:
        """Results as they finish. Arguments are drawn only when a worker is free, so they may use earlier results.

        None among them means that there is nothing to do until another task has finished.
        """
        if self._executor is None:
            yield from (function(*each) for each in arguments if each is not None)
            return
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        running: set[Any] = set()
        pending = iter(arguments)
        try:
            while True:
                while len(running) < self.count and (each := next(pending, None)) is not None:
                    future = self._submit(function, each)
                    running.add(future)
                    future.add_done_callback(finished.put)
                if not running:
                    return
                future = _next_finished(finished)
                running.remove(future)
                yield future.result()
        finally:
            self._abandon(running)

    def _submit(self, function: Callable[..., T], arguments: tuple[Any, ...]) -> Future[T]:
        future: Future[T] = self._executor.submit(function, *arguments)
        return future

    def _abandon(self, running: set[Any]) -> None:
        wait([future for future in running if not future.cancel()])


class _DaskWorkers(Workers):
    def share(self, value: T) -> T:
        # A task, unlike scattered data, is computed again if the workers that hold it die.
        future: T = self._executor.submit(_Holder(value), pure=False)
        return future

    def _submit(self, function: Callable[..., T], arguments: tuple[Any, ...]) -> Future[T]:
        future: Future[T] = self._executor.submit(function, *arguments, pure=False)
        return future

    def _abandon(self, running: set[Any]) -> None:
        self._executor.cancel(list(running))


class _Holder:
    """Keeps Dask from looking inside a value."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __call__(self) -> Any:
        return self._value


def _next_finished(finished: "queue.SimpleQueue[Any]") -> Any:
    while True:
        try:
            return finished.get(timeout=0.1)  # an endless wait would not see Ctrl-C on Windows
        except queue.Empty:
            continue


@contextmanager
def open_workers(
    n_jobs: int | None, executor: Any, pool: Callable[[int], Executor] = ThreadPoolExecutor
) -> Iterator[Workers]:
    """Threads are the default pool: the solvers release the GIL, and threads need no `__main__` guard."""
    if n_jobs is not None and (not isinstance(n_jobs, int) or n_jobs < 1):
        raise InputError(f"n_jobs must be a positive whole number, or None for all cores, not {n_jobs!r}.")
    count = n_jobs or available_cores()
    if isinstance(executor, Executor):
        yield Workers(executor, count)
    elif hasattr(executor, "nthreads"):
        yield _DaskWorkers(executor, n_jobs or max(sum(executor.nthreads().values()), 1))
    elif executor is not None:
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {type(executor).__name__}."
        )
    elif count == 1:
        yield Workers()
    else:
        with pool(count) as own:
            yield Workers(own, count)
