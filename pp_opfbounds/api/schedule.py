"""`certify_schedule`."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from pp_opfbounds.adapters.reading import read
from pp_opfbounds.api.arguments import budget_for, goal_of, pricing, question_of, running, seconds_of
from pp_opfbounds.api.secure import security_of
from pp_opfbounds.errors import InputError
from pp_opfbounds.results.certificate import Certificate
from pp_opfbounds.situations.schedule import Schedule
from pp_opfbounds.situations.step_length import in_order_of_time
from pp_opfbounds.studies.columns import warn_of_unread

_STEPS_IN_A_DAY = 96
"""A longer schedule gets a default time limit in proportion."""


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
    subject_to: Any = None,
    decide: Any = None,
    radial: bool = False,
    max_changes: int | None = None,
    secure: Mapping[tuple[str, str], pd.DataFrame] | None = None,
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
        time_limit: Seconds for the whole schedule. None means 60 for every 96 steps, and at least 60.
        secure: Scenarios that each step's set points have to survive. It cannot be combined with `decide`.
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
    if secure is not None and decide is not None:
        raise InputError("In a schedule, secure= cannot yet be combined with decide=.")
    goal = goal_of(relaxation, target_gap_percent, local_solve, nlp_solver)
    seconds, started = seconds_of(time_limit, auto=goal.recipe is None), budget_for(net)
    question = question_of(minimize, subject_to, decide, radial, max_changes)
    source = read(net, flow_limit, question=question, **runopp_options)
    profiles, hours = in_order_of_time(profiles, step_hours, getattr(source, "net", {}).get("profiles"))
    source = source.detached()
    schedule = Schedule(source, profiles, hours, efficiency, final_soc_percent, ramps, outputs)
    for key, labels in schedule.unread().items():
        warn_of_unread(source.adviser, key, labels, stacklevel=2)
    security = security_of(source, secure)
    started.shorten(seconds if time_limit is not None else seconds * max(len(schedule) / _STEPS_IN_A_DAY, 1.0))
    with running(started, solver, n_jobs, executor, progress) as context, pricing(executor) as pricer:
        return schedule.certify(security, goal, context, pricer)
