"""What the public functions do alike with their arguments."""

import math
import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from loky import cpu_count

from pp_opfbounds.ac.engines import check_choice, choose_engine
from pp_opfbounds.adapters.controls import refuse_too_many
from pp_opfbounds.adapters.reading import import_adapter
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.conic.solvers import choose_solver
from pp_opfbounds.context import Context
from pp_opfbounds.errors import InputError
from pp_opfbounds.pipeline.problem import Problem
from pp_opfbounds.pipeline.reaction import Reaction
from pp_opfbounds.pipeline.security import Security
from pp_opfbounds.relaxations.recipes import parse
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.runtime.host import one_blas_thread
from pp_opfbounds.runtime.progress import open_progress
from pp_opfbounds.runtime.workers import open_workers
from pp_opfbounds.scenarios.columns import warn_of_unread
from pp_opfbounds.search.run import Goal


def nonnegative(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a number that is not negative, not {value!r}.")
    return float(value)


def goal_of(relaxation: str, target_gap_percent: float, local_solve: bool, nlp_solver: str, proof: Any = None) -> Goal:
    """Check the arguments that say what to prove. IPOPT is loaded now, so that a broken one is named at once."""
    check_choice(nlp_solver)
    if local_solve:
        choose_engine(nlp_solver)
    recipe = None if isinstance(relaxation, str) and relaxation.strip().lower() == "auto" else parse(relaxation)
    if proof is not None and recipe and not recipe.is_provable:
        raise InputError(
            f"Proof files have no rules for the relaxation {relaxation!r}. With proof=, use 'auto', which is usually "
            "tighter, or 'soc' or 'sdp' with any of +lnc and +current."
        )
    target = nonnegative("target_gap_percent", target_gap_percent)
    return Goal(recipe, target, local_solve, nlp_solver, proof)


def without_none(**options: Any) -> dict[str, Any]:
    """Return those of the options that are not None."""
    return {name: value for name, value in options.items() if value is not None}


def problem_of(
    source: Source,
    secure: Any,
    goal: Goal,
    curative: Any,
    skip_insecure: Any,
    seconds: float = math.inf,
    **options: Any,
) -> Problem:
    """Return the problem of a single dispatch, and warn of cells in `secure` that have no effect."""
    if goal.proof is not None:
        source.refuse_controllers("proof=", only_taps=True)
        if source.question.decisions or secure is not None:
            raise InputError(f"proof= cannot yet be combined with {'decide' if secure is None else 'secure'}=.")
    refuse_too_many(source, seconds)
    if not isinstance(skip_insecure, bool | np.bool_):
        raise InputError(f"skip_insecure is {skip_insecure!r}, but must be True or False.")
    if secure is None:
        if curative is not None or skip_insecure:
            raise InputError(f"{'skip_insecure' if curative is None else 'curative'}= needs the scenarios of secure=.")
        return Problem.of(source)
    if skip_insecure and source.question.decisions:
        raise InputError("skip_insecure= cannot be combined with decide=, as each setting would skip other scenarios.")
    if skip_insecure and not goal.local_solve:
        raise InputError("skip_insecure= cannot be combined with local_solve=False, as it has to find a dispatch.")
    security = Security(source, secure, Reaction(source, curative, **options), bool(skip_insecure))
    for key, labels in security.scenarios.unread().items():
        warn_of_unread(source.adviser, key, labels, stacklevel=3)
    return Problem.of(source, security)


def seconds_of(time_limit: float | None, default: float = math.inf) -> float:
    return default if time_limit is None else nonnegative("time_limit", time_limit)


def budget_for(net: Any, seconds: float = math.inf) -> Budget:
    """Start the clock of a call on this input. Imports come first, so that a first call has as long as a later one."""
    import_adapter(net)
    return Budget(seconds)


@contextmanager
def running(budget: Budget, solver: str, n_jobs: int | None, executor: Any, progress: bool | None) -> Iterator[Context]:
    """Yield the context of one run, with its workers, its progress bar and its handling of Ctrl-C.

    BLAS gets one thread: the blocks are small, and the cores are better spent on whole solves.
    """
    solve = choose_solver(solver)
    with (
        open_workers(n_jobs, executor, budget) as workers,  # first, so that a forked worker inherits none of the rest
        budget.catching_interrupts(),
        one_blas_thread(),
        open_progress(progress) as bar,
    ):
        yield Context(solve, budget, workers, bar, int(min(n_jobs or math.inf, cpu_count())))
