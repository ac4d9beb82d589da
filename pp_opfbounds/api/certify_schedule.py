"""`certify_schedule`."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from pp_opfbounds.adapters.reading import read
from pp_opfbounds.api.arguments import budget_for, goal_of, problem_of, running, seconds_of, without_none
from pp_opfbounds.errors import InputError
from pp_opfbounds.pipeline.schedule import Schedule
from pp_opfbounds.pipeline.solve import solve
from pp_opfbounds.pipeline.time_limits import default_seconds
from pp_opfbounds.questions.question import Question
from pp_opfbounds.results.certificate import Certificate, certificate_of
from pp_opfbounds.results.steps import StepOutputs
from pp_opfbounds.scenarios.columns import warn_of_unread

_HOW_TO_GET_RESULTS = "`steps` has each step's cost and outputs, and write_solution(net, step=) its result tables."


def certify_schedule(
    net: Any,
    profiles: Mapping[tuple[str, str], pd.DataFrame],
    relaxation: str = "auto",
    *,
    step_hours: float | None = None,
    efficiency: Any = None,
    final_soc_percent: Any = None,
    ramps: Mapping[tuple[str, str], Any] | None = None,
    outputs: Iterable[tuple[str, str]] | None = None,
    minimize: Any = None,
    maximize: Any = None,
    subject_to: Any = None,
    decide: Any = None,
    decide_once: Any = None,
    radial: bool = False,
    max_changes: int | None = None,
    secure: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    curative: Mapping[tuple[str, str], Any] | None = None,
    distributed_slack: bool | None = None,
    enforce_q_lims: bool | None = None,
    skip_insecure: bool = False,
    target_gap_percent: float = 0.1,
    time_limit: float | None = None,
    local_solve: bool = True,
    flow_limit: str | None = None,
    solver: str = "auto",
    nlp_solver: str = "auto",
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    proof: str | os.PathLike[str] | None = None,
    **runopp_options: Any,
) -> Certificate:
    """Find the best schedule of storages and plants over time, and prove how far from the optimum it can be.

    The cost is the sum of the steps' costs times `step_hours`. A controllable storage starts at `soc_percent` of
    `max_e_mwh`, stays within `min_e_mwh` and `max_e_mwh`, and never charges and discharges in one step. The net does
    not change. Ctrl-C, like the time limit, returns the best result so far.

    Args:
        net: A pandapower net, a path or a PYPOWER case dict.
        profiles: Frames by (table, column), as `certify_scenarios` takes them. Timestamps put the rows in order.
        relaxation: The method for the lower bound. Leave it at "auto", unless you want a published one such as "soc".
        step_hours: The length of a step. None means that of the timestamps, or else an hour.
        efficiency: Of charging, and of discharging: a fraction, or a Series by storage. It replaces the storages'
            `efficiency_percent`. Without either, it is 1.
        final_soc_percent: The least charge at the end: a number, or a Series by storage. None means that at the start.
        ramps: The largest change of a power from one step to the next, such as `{("gen", "p_mw"): series}`.
            It replaces a MATPOWER case's `RAMP_30` and `RAMP_10`.
        outputs: Columns of each step's result tables, such as `[("res_storage", "soc_percent")]`.
        minimize: In `variables(net)`, the cost per hour of each step. In `variables(net, profiles)`, the cost of the
            whole schedule, which is not multiplied by `step_hours`. Those stand-ins also serve `subject_to`.
        decide_once: Cells as for `decide`, which get one value for all steps.
        time_limit: Seconds for the whole schedule. None means that of `certify` for every 96 steps.
        secure: Scenarios that each step's set points have to survive.
        **runopp_options: These and the other arguments are those of `certify`, and hold in each step. Not so `proof`.

    Returns:
        A `Certificate`. Its `steps` has each step's `cost` per hour, `unserved_mw` and the outputs, by label.
        `plot_schedule()` draws the powers and charges over time. `write_solution(net, step=)` fills one step's result
        tables, and `write_setpoints(net, step=)` copies its set points into the net, for `runpp`.

    Raises:
        InputError: The input cannot be certified. An infeasible schedule is a result, not an error.
    """
    if proof is not None:
        raise InputError("proof= cannot yet be combined with a schedule.")
    goal, budget = (
        goal_of(relaxation, target_gap_percent, local_solve, nlp_solver),
        budget_for(net, seconds_of(time_limit)),
    )
    question = Question.of(
        minimize, subject_to, decide, radial, max_changes, secure, decide_once, has_steps=True, maximize=maximize
    )
    runopp_options |= without_none(distributed_slack=distributed_slack, enforce_q_lims=enforce_q_lims)
    source = read(net, flow_limit, question, **runopp_options).detached()
    single = problem_of(source, secure, goal, curative, skip_insecure, **runopp_options)
    schedule = Schedule(single.net, profiles, step_hours, efficiency, final_soc_percent, ramps)
    budget.shorten(seconds_of(time_limit, default_seconds(goal, len(schedule.profiles))))
    wanted, problem = StepOutputs.of(source, outputs), single.over(schedule, budget)
    assert problem.timeline is not None
    for key, labels in schedule.unread(problem.timeline.storages).items():
        warn_of_unread(source.adviser, key, labels, stacklevel=2)
    with running(budget, solver, n_jobs, executor, progress) as context:
        outcome = solve(problem, goal, context)
    return certificate_of(outcome.advised(_HOW_TO_GET_RESULTS), outputs=wanted)
