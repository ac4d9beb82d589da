"""`certify`."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pp_opfbounds.adapters.reading import read
from pp_opfbounds.api.arguments import budget_for, goal_of, problem_of, running, seconds_of, without_none
from pp_opfbounds.diagnosis.verdict import judge_stored
from pp_opfbounds.pipeline.solve import solve
from pp_opfbounds.pipeline.time_limits import default_seconds
from pp_opfbounds.questions.question import Question
from pp_opfbounds.results.certificate import Certificate, certificate_of


def certify(
    net: Any,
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
    """Prove how far from the global optimum a solution can be, or that there is none.

    A pandapower net gets the tables `res_opf_bounds`, `res_bus_bounds`, `res_line_bounds` and so on. Nothing else
    on it changes. Ctrl-C, like the time limit, returns the best result so far.

    Args:
        net: A pandapower net, a path (.m, .mat, or pandapower's .json or .xlsx; also gzipped) or a PYPOWER case dict.
        relaxation: "auto", or a name such as "soc", "qc-n" or "sdp-n+qc+lnc".
        minimize: "losses", or an expression in `variables(net)`, in place of the net's costs.
        maximize: An expression to maximise instead. The solution is then at `lower_bound`, and `upper_bound` is proved.
        subject_to: Further constraints in `variables(net)`: a list, or a dict that names them.
        decide: Cells to choose, such as [("trafo", "tap_pos"), ("switch", "closed")], or a dict from those to indices.
        radial: True allows no loop, and no path between two slacks, through a decided switch or branch.
        max_changes: The most decided cells that may differ from the net's.
        secure: Scenarios, such as `single_outages(net)`, in which the same set points have to meet all limits too.
        curative: How far each set point may move in a scenario, such as `{("gen", "p_mw"): series}`.
        distributed_slack: As in `runpp`, within each scenario. None means as in the net's `user_pf_options`.
        enforce_q_lims: Likewise. A gen at a Q limit then lets go of its voltage in a scenario.
        skip_insecure: True leaves out scenarios until a dispatch exists. The certificate's `scenarios` says which.
        target_gap_percent: The gap up to which a solution counts as optimal, and at which "auto" stops.
        time_limit: Seconds, after which you get the best result so far. None sets a limit only for "auto".
        local_solve: False skips the search for an AC solution, so that there is no upper bound.
        flow_limit: "current" or "apparent". None means current for a net and apparent for a MATPOWER case.
        solver: "builtin", "clarabel", "mosek", or "auto" for the faster of the first two on each program.
        nlp_solver: "casadi", "cyipopt", or "auto" for cyipopt where it is installed.
        n_jobs: Cores to use. None means all that this process may use.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to run on instead.
        progress: Whether to show a bar. None shows one on long work in a terminal or notebook.
        proof: A file to write a proof to, for `check_proof`. Writing it takes time beyond `time_limit`.
        **runopp_options: pandapower's options that change the problem, such as `calculate_voltage_angles`.
            `run_control=False` leaves the net's controllers out.

    Raises:
        InputError: The input cannot be certified. An infeasible net is a result, not an error.
    """
    goal = goal_of(relaxation, target_gap_percent, local_solve, nlp_solver, proof)
    budget = budget_for(net, seconds_of(time_limit, default_seconds(goal)))
    runopp_options |= without_none(distributed_slack=distributed_slack, enforce_q_lims=enforce_q_lims)
    question = Question.of(minimize, subject_to, decide, radial, max_changes, secure, maximize=maximize)
    source = read(net, flow_limit, question, **runopp_options)
    problem = problem_of(source, secure, goal, curative, skip_insecure, budget.seconds, **runopp_options)
    with running(budget, solver, n_jobs, executor, progress) as context:
        outcome = solve(problem, goal, context)
    given = None if problem.is_joint else judge_stored(source)
    certificate = certificate_of(outcome.advised(source.adviser.how_to_get_results), given)
    certificate._write_bounds()
    return certificate
