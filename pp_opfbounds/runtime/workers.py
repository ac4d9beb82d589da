"""Hands out tasks and collects their results, whatever becomes of the workers."""

import numbers
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, wait
from contextlib import closing, contextmanager, suppress
from typing import Any, NamedTuple, TypeVar, cast

from loky import cpu_count

from pp_opfbounds.errors import InputError
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.runtime.executors import Arguments, Cluster, Place, Shared, Threads, own_places, unwrapped
from pp_opfbounds.runtime.fallbacks import Notes, WithFallbackNotes, noting_fallbacks

T = TypeVar("T")

_SECONDS_WORTH_PROCESSES = 3.0
"""Less work than this stays on threads, since starting processes takes about a second."""
_GRACE_SECONDS = 1.0
"""How long tasks elsewhere are awaited once the budget is spent. Unlike threads, they cannot hear Ctrl-C."""
_POLL_SECONDS = 0.1
"""How often the wait for a result looks at the budget."""


class Workers:
    """Runs tasks in the calling thread."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._notes: Notes = {}

    @property
    def notes(self) -> list[str]:
        """Sentences on what went wrong with the workers, or with the solvers that they and the caller used."""
        return list(self._notes.values())

    def elsewhere_for(self, seconds: float) -> "Workers | None":
        """Return the workers for whole cases that would take this long here, or None if they are best done here.

        Such work is mostly Python and IPOPT, so threads gain little on it.
        """
        return None

    def share(self, value: T) -> T:
        """Return what to pass for `value` among a task's arguments, so that a cluster sends it to each worker once."""
        return value

    def run(
        self,
        function: Callable[..., T],
        tasks: Iterable[Arguments | None],
        on_loss: Callable[[Arguments, BaseException], T] | None = None,
    ) -> Iterator[T]:
        """Yield results as they finish. A task is drawn only when a worker is free, so it may use earlier results.

        None among the tasks means that there is nothing to do until another has finished. `on_loss` supplies
        the result of a task that raised or whose worker died. Without it the task is repeated, and it gives no
        result if that worker dies too, or if the budget ends first.
        """
        return (function(*arguments) for arguments in tasks if arguments is not None)

    def close(self) -> None:
        pass


class _Task(NamedTuple):
    """A call that has been handed to a worker."""

    arguments: Arguments
    place: Place
    is_repeat: bool


class _PooledWorkers(Workers):
    """Runs each task in the first place that still takes tasks: the user's, if there is one, and then our own."""

    def __init__(self, users: Place | None, own: list[Place], count: int, budget: Budget) -> None:
        super().__init__(count)
        self._users, self._own, self._budget = users, own, budget
        self._closed_to_tasks: set[Place] = set()
        self._processes: Workers | None = None

    def elsewhere_for(self, seconds: float) -> Workers | None:
        if self._users is None and self._processes is None and seconds > _SECONDS_WORTH_PROCESSES:
            self._processes = _PooledWorkers(None, own_places(self.count), self.count, self._budget)
            self._processes._notes = self._notes
        return self if self._users else self._processes

    def share(self, value: T) -> T:
        return cast(T, Shared(value))

    def run(
        self,
        function: Callable[..., T],
        tasks: Iterable[Arguments | None],
        on_loss: Callable[[Arguments, BaseException], T] | None = None,
    ) -> Iterator[T]:
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        running: dict[Any, _Task] = {}
        pending = iter(tasks)

        def start(arguments: Arguments, is_repeat: bool = False) -> None:
            future, place = self._submit(WithFallbackNotes(function), arguments, is_repeat)
            running[future] = _Task(arguments, place, is_repeat)
            future.add_done_callback(finished.put)

        try:
            while True:
                while len(running) < self.count and (arguments := next(pending, None)) is not None:
                    start(arguments)
                if not running or (future := self._next(finished)) is None:
                    return
                task = running.pop(future)
                returned, error = _result_or_error(future)
                if error is None:
                    result, fallbacks = returned
                    for solver, sentence in fallbacks.items():
                        self._notes.setdefault(solver, sentence)
                    yield result
                elif on_loss is not None:
                    yield on_loss(unwrapped(task.arguments), error)
                elif self._deserves_repeat(task, error):
                    start(task.arguments, is_repeat=True)
        finally:
            for future in running:
                with suppress(Exception):  # its executor may be gone
                    future.cancel()
            wait([future for future, task in running.items() if task.place.is_threads])

    def close(self) -> None:
        for place in self._own:
            place.close()
        if self._processes:
            self._processes.close()

    def _submit(self, function: Callable[..., Any], arguments: Arguments, is_repeat: bool) -> tuple[Any, Place]:
        places = self._own if is_repeat or self._users is None else [self._users, *self._own]
        *preferred, last = (place for place in places if place not in self._closed_to_tasks)
        for place in preferred:
            try:
                return place.submit(function, arguments), place
            except Exception as error:  # each kind of executor has its own way to say that it is broken or closed
                self._closed_to_tasks.add(place)
                self._note(
                    f"The executor took no more tasks ({type(error).__name__}), so the rest ran on this machine."
                    if place is self._users
                    else f"No worker process could be started ({error}), so threads did the work."
                )
        return last.submit(function, arguments), last

    def _deserves_repeat(self, task: _Task, error: BaseException) -> bool:
        """Return whether to run a failed task again, or raise its error if that is the task's own.

        Only our own places tell a dead worker from a task that raises, so the user's failures are tried there.
        """
        if task.place is not self._users and not isinstance(error, BrokenExecutor):
            raise error
        if task.is_repeat or self._budget.spent:
            self._note("Some work was lost with its worker, so the bounds may be weaker than they could be.")
            return False
        self._note(f"A worker was lost ({type(error).__name__}), and its work was repeated on this machine.")
        return True

    def _note(self, sentence: str) -> None:
        self._notes[sentence] = sentence

    def _next(self, finished: "queue.SimpleQueue[Any]") -> Any:
        """Wait for the next finished future. Return None once the budget and the grace after it are spent."""
        overtime = 0.0
        while overtime < _GRACE_SECONDS:
            try:
                return finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                overtime += _POLL_SECONDS * self._budget.spent
        return None


def _result_or_error(future: Any) -> tuple[Any, BaseException | None]:
    """Return a finished future's result and None, or None and its error.

    A Ctrl-C that reached the worker is returned like any error of the task. One that arrives here is raised.
    """
    try:
        error = CancelledError() if future.cancelled() else future.exception()
        return (future.result(), None) if error is None else (None, error)
    except Exception as lost:  # a cluster can lose a result before it is fetched
        return None, lost


@contextmanager
def open_workers(n_jobs: int | None, executor: Any, budget: Budget) -> Iterator[Workers]:
    """Yield the workers that `n_jobs` and `executor` ask for.

    They are threads by default: the conic solvers release the GIL, and threads start at once.
    """
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs < 1):
        raise InputError(f"n_jobs must be a positive whole number, or None for all cores, not {n_jobs!r}.")
    count = int(n_jobs or cpu_count())
    spare = own_places(min(count, cpu_count()))
    workers: Workers
    if isinstance(executor, Executor):
        workers = _PooledWorkers(Place(executor), spare, count, budget)
    elif hasattr(executor, "nthreads"):
        workers = _PooledWorkers(Cluster(executor), spare, n_jobs or max(sum(executor.nthreads().values()), 1), budget)
    elif executor is not None:
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {type(executor).__name__}."
        )
    elif count == 1:
        workers = Workers()
    else:
        workers = _PooledWorkers(None, [Threads(count)], count, budget)
    with closing(workers), noting_fallbacks(workers._notes):
        yield workers
