"""`sample_loads`, `single_outages` and `certify_scenarios`."""

import math
import numbers
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.decided import decided_of
from pp_opfbounds.adapters.reading import checked_limits, read
from pp_opfbounds.api.arguments import goal_of, pricing, question_of, running, seconds_of
from pp_opfbounds.api.secure import secure_rows, security_of, with_all_unserved
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.network import Network
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.run import Goal
from pp_opfbounds.situations.security import Security
from pp_opfbounds.situations.supply import can_lose_supply
from pp_opfbounds.studies.checkpoint import Subject, open_checkpoint
from pp_opfbounds.studies.columns import warn_of_unread
from pp_opfbounds.studies.record import StudyRows
from pp_opfbounds.studies.rows import Outputs, Row, row_of
from pp_opfbounds.studies.scenarios import Scenarios
from pp_opfbounds.studies.study import run_study
from pp_opfbounds.studies.tasks import Hull, Study
from pp_opfbounds.studies.uncertainty import LOAD_COLUMNS, checked_fraction, read_values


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
    demands = read(net).demands()
    present = [read_values(demands, key) for key in LOAD_COLUMNS]
    if not len(present[0]):
        raise InputError("The net has no fixed load in service.")
    factors = np.random.default_rng(seed).uniform(1 - spread, 1 + spread, (n, len(present), len(present[0])))
    return {
        key: pd.DataFrame(factors[:, k] * values.to_numpy(), columns=values.index)
        for k, (key, values) in enumerate(zip(LOAD_COLUMNS, present, strict=True))
    }


def single_outages(net: Any, element: str | None = None) -> dict[tuple[str, str], pd.DataFrame]:
    """Return a scenario for each branch in service, with that one taken out. They are indexed by (element, index).

    In `certify_scenarios` each outage gets a dispatch of its own. As `secure=`, one dispatch has to survive them all.

    Args:
        net: A pandapower net, a path or a PYPOWER case dict.
        element: The one table to take branches from, such as "line". None means all.
    """
    editor = read(net).editor
    tables = [table for table, _ in editor.branch_flags]
    if not (element is None or (isinstance(element, str) and element in tables)):
        raise InputError(f"element is {element!r}, but must be None or one of {', '.join(map(repr, tables))}.")
    is_on = {key: editor.present(key) != 0 for key in editor.branch_flags if element in (None, key[0])}
    branches = {key: flags.index[flags] for key, flags in is_on.items() if flags.any()}
    if not branches:
        raise InputError(f"The net has no {element or 'branch'} in service.")
    labels = [(element, label) for (element, _), index in branches.items() for label in index.tolist()]
    rows = pd.MultiIndex.from_tuples(labels, names=["element", "index"])
    blocks = np.split(~np.eye(len(rows), dtype=bool), np.cumsum([len(index) for index in branches.values()]), axis=1)
    return {
        key: pd.DataFrame(block, rows, index) for (key, index), block in zip(branches.items(), blocks, strict=False)
    }


def certify_scenarios(
    net: Any,
    scenarios: Mapping[tuple[str, str], pd.DataFrame],
    relaxation: str = "auto",
    *,
    minimize: Any = None,
    subject_to: Any = None,
    decide: Any = None,
    radial: bool = False,
    max_changes: int | None = None,
    secure: Mapping[tuple[str, str], pd.DataFrame] | None = None,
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
        `seconds`, `reason`, `unserved_mw`, and the outputs, named like `res_sgen.p_mw.3`. The status is "failed" for
        a scenario that raised or was not reached before Ctrl-C. `attrs["notes"]` has the notes on the net.

    Raises:
        InputError: Also for a checkpoint that belongs to another study, is in use or cannot be written. If the
            disk fills up midway, the error's `result` is the frame so far.
    """
    goal = goal_of(relaxation, target_gap_percent, local_solve, nlp_solver)
    seconds = seconds_of(time_limit, auto=goal.recipe is None)
    question = question_of(minimize, subject_to, decide, radial, max_changes)
    source = read(net, flow_limit, question=question, **runopp_options)
    given, wanted = Scenarios(source, scenarios, has_outages=True), Outputs(source, () if outputs is None else outputs)
    for key, labels in given.unread().items():
        warn_of_unread(source.adviser, key, labels, stacklevel=2)
    security = security_of(source, secure)
    hull, cut_off = None if security else _hull(given), list[str]()
    with (
        running(Budget(), solver, n_jobs, executor, progress) as context,
        nullcontext()
        if checkpoint is None
        else open_checkpoint(checkpoint, _subject(given, wanted, goal, seconds, security), len(given)) as saved,
    ):
        study = Study(source.case, hull, goal, context.solver, seconds, source.stored_point)
        rows = StudyRows(given.index, wanted.names, saved, context.budget)

        def run(positions: list[int]) -> Iterator[tuple[int, Row, bool]]:
            if security:
                with pricing(executor) as pricer:
                    yield from secure_rows(given, wanted, positions, security, goal, seconds, context, pricer, cut_off)
                return
            for position, outcome in run_study(study, given, positions, context, own_workers=executor is None):
                yield position, row_of(given, wanted, position, outcome, nlp_solver), outcome.is_final

        if source.fingerprint != source.cell_fingerprint:
            rows.spot_check_old_rows(run)
        # Earlier releases' rows leave out the load that the net itself, or a scenario of secure=, cuts off.
        if (security or not given.is_all_supplied) and not decide:
            rows.restate(partial(with_all_unserved, given, security))
        rows.complete(run)
    return rows.result([*source.notes, *cut_off, *context.workers.notes])


def _hull(scenarios: Scenarios) -> Hull | None:
    """Return the problem that has the points of all variations, or None if the shortcut does not apply."""
    if scenarios.shortcut is None:
        return None
    widest = scenarios.shortcut.hull()
    network = Network(widest.of(scenarios.source.case))
    return Hull(network, checked_limits(scenarios.source, network, widest.demand))


def _subject(scenarios: Scenarios, outputs: Outputs, goal: Goal, seconds: float, security: Security | None) -> Subject:
    """Return what identifies this study in a checkpoint."""
    options = {
        "relaxation": goal.name,
        "target_gap_percent": min(goal.target_gap_percent, 1e300),
        "time_limit": seconds if math.isfinite(seconds) else None,
        "local_solve": bool(goal.local_solve),
    }
    if (question := scenarios.source.question).arguments:
        options[" and ".join(question.arguments)] = question.digest
    if security:
        options["secure"] = security.scenarios.digest()[:16]
    identity = scenarios.identity(*_further_rules(scenarios, security))
    return Subject(scenarios.source.cell_fingerprint, scenarios.digest(), options, identity, outputs.names)


def _further_rules(scenarios: Scenarios, security: Security | None) -> Iterator[Any]:
    """Yield what makes the study another problem than pp_opfbounds 0.3 solved. If nothing does, its rows hold."""
    if scenarios.has_other_limits() or (security and security.has_other_limits(scenarios)):
        yield "limits after an outage"
        yield from (cells.reset_index().to_numpy(float) for cells in scenarios.limits_after({}).stated.values())
    if security and (decided := decided_of(scenarios.source)) and can_lose_supply(decided.whole, security):
        yield "settings keep the supply"
