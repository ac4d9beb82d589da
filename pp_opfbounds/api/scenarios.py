"""`sample_loads`, `single_outages` and `certify_scenarios`."""

import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.reading import read
from pp_opfbounds.api.arguments import goal_of, problem_of, running, seconds_of, without_none
from pp_opfbounds.errors import InputError
from pp_opfbounds.pipeline.outputs import Outputs, output_keys
from pp_opfbounds.pipeline.time_limits import default_seconds
from pp_opfbounds.questions.question import Question
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.scenarios.columns import warn_of_unread
from pp_opfbounds.scenarios.scenarios import Scenarios
from pp_opfbounds.scenarios.uncertainty import LOAD_COLUMNS, checked_fraction, read_values
from pp_opfbounds.studies.checkpoint import open_checkpoint
from pp_opfbounds.studies.record import StudyRows
from pp_opfbounds.studies.study import Study

_FOR_SCENARIOS = Question(has_scenarios=True)


def sample_loads(net: Any, spread: float, n: int, *, seed: int | None = None) -> dict[tuple[str, str], pd.DataFrame]:
    """Return `n` scenarios in which each fixed load's P and Q are drawn independently and uniformly within `spread`.

    Args:
        net: A pandapower net, a path or a PYPOWER case dict. A MATPOWER case's loads go by bus number.
        spread: A fraction: 0.05 means within 5 % of the present value.
        n: The number of scenarios.
        seed: The same seed gives the same scenarios.
    """
    spread = checked_fraction("spread", spread)
    if isinstance(n, bool) or not isinstance(n, numbers.Integral) or n < 1:
        raise InputError(f"n must be a positive whole number, not {n!r}.")
    demands = read(net, question=_FOR_SCENARIOS, run_control=False).demands()
    present = [read_values(demands, key) for key in LOAD_COLUMNS]
    if not len(present[0]):
        raise InputError("The net has no fixed load in service.")
    factors = np.random.default_rng(seed).uniform(1 - spread, 1 + spread, (n, len(present), len(present[0])))
    return {
        key: pd.DataFrame(factors[:, k] * values.to_numpy(), columns=values.index)
        for k, (key, values) in enumerate(zip(LOAD_COLUMNS, present, strict=True))
    }


def single_outages(net: Any, element: str | Sequence[str] | None = None) -> dict[tuple[str, str], pd.DataFrame]:
    """Return a scenario for each element in service, with that one taken out. They are indexed by (element, index).

    In `certify_scenarios` each outage gets a dispatch of its own. As `secure=`, one dispatch has to survive them all.

    Args:
        net: A pandapower net, a path or a PYPOWER case dict.
        element: A table such as "line", "gen" or "sgen", or a list of tables. None means all branches. A net's only
            slack is left out, since no power flow can do without it.
    """
    editor = read(net, question=_FOR_SCENARIOS, run_control=False).editor
    keys = {key[0]: key for key in (*editor.branch_flags, *editor.unit_flags)}
    named: Any = [table for table, _ in editor.branch_flags] if element is None else element
    tables = list(named) if isinstance(named, list | tuple) else [named]
    if not (tables and all(isinstance(table, str) and table in keys for table in tables)):
        choice = ", ".join(map(repr, keys))
        raise InputError(f"element is {element!r}, but must be None or one of {choice}, or a list of those.")
    can_fail = {keys[table]: editor.can_fail(keys[table]) for table in tables}
    elements = {key: flags.index[flags] for key, flags in can_fail.items() if flags.any()}
    if not elements:
        raise InputError(f"The net has no {'branch' if element is None else ' or '.join(tables)} in service.")
    labels = [(table, label) for (table, _), index in elements.items() for label in index.tolist()]
    rows = pd.MultiIndex.from_tuples(labels, names=["element", "index"])
    blocks = np.split(~np.eye(len(rows), dtype=bool), np.cumsum([len(index) for index in elements.values()]), axis=1)
    return {
        key: pd.DataFrame(block, rows, index) for (key, index), block in zip(elements.items(), blocks, strict=False)
    }


def certify_scenarios(
    net: Any,
    scenarios: Mapping[tuple[str, str], pd.DataFrame],
    relaxation: str = "auto",
    *,
    minimize: Any = None,
    maximize: Any = None,
    subject_to: Any = None,
    decide: Any = None,
    radial: bool = False,
    max_changes: int | None = None,
    secure: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    curative: Mapping[tuple[str, str], Any] | None = None,
    distributed_slack: bool | None = None,
    enforce_q_lims: bool | None = None,
    skip_insecure: bool = False,
    outputs: Iterable[tuple[str, str]] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    target_gap_percent: float = 0.1,
    time_limit: float | None = None,
    local_solve: bool = True,
    flow_limit: str | None = None,
    solver: str = "auto",
    nlp_solver: str = "auto",
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **runopp_options: Any,
) -> pd.DataFrame:
    """Certify many edits of one net, sharing what work they can. The net does not change.

    Args:
        scenarios: Frames by (table, column), such as ("load", "p_mw") or ("line", "in_service"), with a row per
            scenario and a column per element index. SimBench profiles have this shape.
        outputs: Columns of each solution's result tables, such as [("res_sgen", "p_mw"), ("res_bus", "lam_p")].
        checkpoint: A file that gets each finished row. Run the same study again to resume from it.
        time_limit: Seconds for each scenario. The other arguments are those of `certify`.

    Returns:
        A row per scenario, under the frames' index: `status`, `lower_bound`, `upper_bound`, `gap_percent`,
        `seconds`, `reason`, `unserved_mw`, `limit`, and the outputs, named like `res_sgen.p_mw.3`. The status is
        "failed" for a scenario that raised or was not reached before Ctrl-C. `attrs["notes"]` has the net's notes.

    Raises:
        InputError: Also for a checkpoint that belongs to another study, is in use or cannot be written. The
            error's `result` has the rows of that other study, or those so far if the disk fills up midway.
    """
    goal = goal_of(relaxation, target_gap_percent, local_solve, nlp_solver)
    seconds = seconds_of(time_limit, default_seconds(goal))
    runopp_options |= without_none(distributed_slack=distributed_slack, enforce_q_lims=enforce_q_lims)
    question = Question.of(minimize, subject_to, decide, radial, max_changes, secure, maximize=maximize)
    source = read(net, flow_limit, question, **runopp_options)
    problem = problem_of(source, secure, goal, curative, skip_insecure, **runopp_options)
    given = Scenarios(problem.net, scenarios, has_outages=True)
    study = Study(problem, given, Outputs(source, output_keys(outputs)), goal, seconds)
    for key, labels in given.unread().items():
        warn_of_unread(source.adviser, key, labels, stacklevel=2)
    with (
        running(Budget(), solver, n_jobs, executor, progress) as context,
        nullcontext() if checkpoint is None else open_checkpoint(checkpoint, study) as saved,
    ):
        (rows := StudyRows(study, saved, context)).complete()
    return rows.result()
