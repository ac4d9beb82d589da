"""Where tasks run: here, on threads, in processes, on the user's executor, or on a Dask cluster."""

import numbers
import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from functools import lru_cache
from typing import Any, TypeAlias, TypeVar

from pp_opfbounds.errors import InputError
from pp_opfbounds.runtime.budget import Budget

T = TypeVar("T")
Arguments: TypeAlias = tuple[Any, ...]

_GRACE_SECONDS = 1.0
"""How long tasks elsewhere are awaited once the budget is spent. Unlike threads, they cannot hear Ctrl-C."""


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """Runs tasks in the calling thread."""

    count = 1

    def share(self, value: T) -> T:
        """Stands for `value` among a task's arguments, and lets a cluster send it to each worker once."""
        return value

    def run(
        self,
        function: Callable[..., T],
        tasks: Iterable[Arguments | None],
        on_loss: Callable[[Arguments, Exception], T] | None = None,
    ) -> Iterator[T]:
        """Results as they finish. A task is drawn only when a worker is free, so it may use earlier results.

        None among the tasks means that there is nothing to do until another has finished. `on_loss` supplies
        the result of a task that raised or whose worker died.
        """
        return (function(*arguments) for arguments in tasks if arguments is not None)


class _ExecutorWorkers(Workers):
    def __init__(self, executor: Any, count: int, budget: Budget) -> None:
        self._executor, self.count, self._budget = executor, count, budget

    def run(
        self,
        function: Callable[..., T],
        tasks: Iterable[Arguments | None],
        on_loss: Callable[[Arguments, Exception], T] | None = None,
    ) -> Iterator[T]:
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        running: dict[Any, Arguments] = {}
        pending = iter(tasks)
        try:
            while True:
                while len(running) < self.count and (arguments := next(pending, None)) is not None:
                    future = self._submit(function, arguments)
                    running[future] = arguments
                    future.add_done_callback(finished.put)
                if not running or (future := self._next(finished)) is None:
                    return
                arguments = running.pop(future)
                try:
                    result = future.result()
                except Exception as error:
                    if on_loss is None:
                        raise
                    result = on_loss(arguments, error)
                yield result
        finally:
            for future in running:
                future.cancel()
            if isinstance(self._executor, ThreadPoolExecutor):
                wait(running)

    def _submit(self, function: Callable[..., Any], arguments: Arguments) -> Any:
        return self._executor.submit(function, *arguments)

    def _next(self, finished: "queue.SimpleQueue[Any]") -> Any:
        overtime = 0.0
        while overtime < _GRACE_SECONDS:
            try:
                return finished.get(timeout=0.1)
            except queue.Empty:
                overtime += 0.1 * self._budget.spent
        return None


class _DaskWorkers(_ExecutorWorkers):
    def __init__(self, client: Any, count: int, budget: Budget) -> None:
        super().__init__(client, count, budget)
        # A task, unlike scattered data, is computed again if the workers that hold it die.
        self._future_of = lru_cache(maxsize=8)(lambda holder: self._submit(holder, ()))

    def share(self, value: T) -> T:
        future: T = self._future_of(_Holder(value))
        return future

    def _submit(self, function: Callable[..., Any], arguments: Arguments) -> Any:
        return self._executor.submit(function, *arguments, pure=False)


class _Holder:
    """Keeps Dask from looking inside a value, and equals the other holders of the same object."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __call__(self) -> Any:
        return self._value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Holder) and other._value is self._value


class _ProcessWorkers(_ExecutorWorkers):
    """loky's processes, unlike those of the standard library, do not import the user's script again."""

    def __init__(self, count: int, budget: Budget) -> None:
        super().__init__(self._start(count), count, budget)

    @staticmethod
    def _start(count: int) -> Any:
        import loky

        one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        return loky.ProcessPoolExecutor(count, initializer=_serve_parent, initargs=(os.getpid(),), env=one_thread)

    def _submit(self, function: Callable[..., Any], arguments: Arguments) -> Any:
        try:
            return super()._submit(function, arguments)
        except BrokenExecutor:
            self.close()
            self._executor = self._start(self.count)
            return super()._submit(function, arguments)

    def close(self) -> None:
        self._executor.shutdown(kill_workers=True)


def _serve_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1.0)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.getppid() == parent:  # on Windows a launcher may stand between the two
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def process_workers(count: int, budget: Budget) -> Iterator[Workers]:
    with closing(_ProcessWorkers(count, budget)) as workers:
        yield workers


@contextmanager
def open_workers(n_jobs: int | None, executor: Any, budget: Budget) -> Iterator[Workers]:
    """Threads by default: the conic solvers release the GIL, and threads start at once."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs < 1):
        raise InputError(f"n_jobs must be a positive whole number, or None for all cores, not {n_jobs!r}.")
    count = int(n_jobs or available_cores())
    if isinstance(executor, Executor):
        yield _ExecutorWorkers(executor, count, budget)
    elif hasattr(executor, "nthreads"):
        yield _DaskWorkers(executor, n_jobs or max(sum(executor.nthreads().values()), 1), budget)
    elif executor is not None:
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {type(executor).__name__}."
        )
    elif count == 1:
        yield Workers()
    else:
        with ThreadPoolExecutor(count) as pool:
            yield _ExecutorWorkers(pool, count, budget)
