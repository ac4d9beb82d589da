"""`runopp`."""

import inspect
import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pp_opfbounds.adapters.reading import read
from pp_opfbounds.api.arguments import budget_for, goal_of, problem_of, running, seconds_of, without_none
from pp_opfbounds.conic.solvers import SOLVERS
from pp_opfbounds.errors import InputError
from pp_opfbounds.pipeline.solve import solve
from pp_opfbounds.pipeline.time_limits import Pace
from pp_opfbounds.questions.question import Question
from pp_opfbounds.results.certificate import Certificate, certificate_of


def runopp(
    net: Any,
    verbose: bool = False,
    calculate_voltage_angles: bool = True,
    check_connectivity: bool = True,
    suppress_warnings: bool = True,
    switch_rx_ratio: float = 2,
    delta: float = 1e-10,
    init: str = "flat",
    numba: bool = True,
    trafo3w_losses: str = "hv",
    consider_line_temperature: bool = False,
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
    relaxation: str = "auto",
    target_gap_percent: float = 0.1,
    time_limit: float | None = None,
    local_solve: bool = True,
    flow_limit: str | None = None,
    solver: str = "auto",
    nlp_solver: str = "auto",
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = False,
    proof: str | os.PathLike[str] | None = None,
    **kwargs: Any,
) -> Certificate:
    """Solve a pandapower net's AC optimal power flow, and prove how far from the optimum the solution can be.

    Call it in place of `pandapower.runopp`. It takes the same net: units that may move are `controllable` and have
    limits, and costs are in `poly_cost` or `pwl_cost`. It fills the same tables, such as `res_bus`, `res_gen` and
    `res_cost`, and adds `res_opf_bounds` and other tables of bounds. The input tables do not change. It also serves as
    `run=` in `run_timeseries` and `run_control`.

    Example:
        >>> import pandapower.networks as pn
        >>> import pp_opfbounds as ob
        >>> net = pn.case9()
        >>> cert = ob.runopp(net)  # print(cert) explains the result
        >>> cert.status, round(net.res_cost)
        ('optimal', 5312)

        With an objective and a limit of your own:

        >>> v = ob.variables(net)
        >>> cert = ob.runopp(net, minimize="losses", subject_to=[v.res_gen.p_mw.sum() <= 100])
        >>> round(net.res_gen.p_mw.sum())
        100

    Args:
        net: A pandapower net. For a file or a MATPOWER case, use `certify`.
        minimize: "losses", in MW, or an expression in `variables(net)`. It replaces the net's costs.
        maximize: An expression to maximise instead. The solution is then at `lower_bound`, and `upper_bound` is proved.
        subject_to: Further constraints in `variables(net)`: a list, or a dict that names them.
        decide: Columns whose values are chosen too, such as `[("trafo", "tap_pos"), ("shunt", "step"),
            ("switch", "closed")]`. To choose for some elements only, pass a dict from such keys to their indices.
        radial: True allows no loop, and no path between two slacks, through a decided switch or branch.
        max_changes: The most decided cells that may differ from the net's.
        secure: Scenarios, such as `single_outages(net)`, in which the same set points have to meet all limits too.
        curative: How far each set point may move in a scenario, such as `{("gen", "p_mw"): series}`.
        distributed_slack: As in `runpp`, within each scenario. None means as in the net's `user_pf_options`.
        enforce_q_lims: Likewise. A gen at a Q limit then lets go of its voltage in a scenario.
        skip_insecure: True leaves out scenarios until a dispatch exists. The certificate's `scenarios` says which.
        flow_limit: What a branch's rating limits: "current", which None means too, or "apparent" power.
        target_gap_percent: The gap between the solution's cost and the lower bound, in percent of that cost, at which
            the solution counts as optimal and the work stops.
        time_limit: Seconds, after which you get the best result so far. With None, work on the bound ends a few
            seconds after the solution is found.
        proof: A file to write a proof to, for `check_proof`. Writing it takes time beyond `time_limit`.
        relaxation: The method for the lower bound. Leave it at "auto", unless you want a published one such as "soc".
        local_solve: False skips the search for a solution, so the call raises. For a bound alone, use `certify`.
        solver: For the lower bound: "builtin", "clarabel", "mosek", or "auto" for the faster of the first two.
        nlp_solver: The IPOPT that finds the solution: "casadi", "cyipopt", or "auto" for cyipopt where it is installed.
        n_jobs: The number of cores to use. None means all that this process may use.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to run on instead.
        progress: Whether to show a bar. None shows one on long work in a terminal or notebook.
        calculate_voltage_angles: As in pandapower. So are `check_connectivity`, `switch_rx_ratio`, `delta`, `numba`,
            `trafo3w_losses` and `consider_line_temperature`. The net's `user_pf_options` replace their defaults.
        **kwargs: The options of `runpp` that change the grid, such as `trafo_model`. `OPF_FLOW_LIM` may be 0 or 2, as
            in pandapower. Options that tune pandapower's own solver are accepted and unused, and so are `verbose`,
            `suppress_warnings` and `init`. `run_control=False` leaves the net's controllers out.

    Returns:
        A `Certificate`. Its `upper_bound` is the solution's cost, and it is proved that no solution costs less than
        its `lower_bound`. Its `status` is "optimal" if `gap_percent` meets the target, and otherwise "bounded": the
        solution is valid, and a longer `time_limit` may narrow the gap. `binding` lists the limits that cost most,
        `decisions` what was chosen, and `notes` what you may not have meant. `write_setpoints(net)` copies the
        solution into the input tables, for `runpp`.

    Raises:
        pandapower.OPFNotConverged: There is no solution in hand, and the message says why. The error's `certificate`
            has the status "infeasible" if it is proved that there is none, and then `conflicts` lists limits to
            change. Otherwise it is "undecided". The net's result tables hold NaN, and `res_cost` is gone.
        InputError: The input cannot be certified. The message names the element, and the net stays as it was.
    """
    from pandapower import pandapowerNet

    from pp_opfbounds.adapters.pandapower import (
        NoSolution,
        options_of_runopp,
        read_other_arguments,
        read_solver,
        refuse_idle_profiles,
    )

    if not isinstance(net, pandapowerNet):
        raise InputError(f"runopp takes a pandapower net, not a {type(net).__name__}. certify takes files and cases.")
    flow_limit, notes = read_other_arguments(kwargs, flow_limit, _ARGUMENTS)
    solver, solver_notes = read_solver(solver, SOLVERS)
    goal = goal_of(relaxation, target_gap_percent, local_solve, nlp_solver, proof)
    budget = budget_for(net, seconds_of(time_limit))
    given = {
        "calculate_voltage_angles": calculate_voltage_angles,
        "check_connectivity": check_connectivity,
        "switch_rx_ratio": switch_rx_ratio,
        "delta": delta,
        "numba": numba,
        "trafo3w_losses": trafo3w_losses,
        "consider_line_temperature": consider_line_temperature,
    }
    question = Question.of(minimize, subject_to, decide, radial, max_changes, secure, maximize=maximize)
    kwargs |= without_none(distributed_slack=distributed_slack, enforce_q_lims=enforce_q_lims)
    source = read(net, flow_limit, question, **options_of_runopp(net, given, kwargs))
    refuse_idle_profiles(net)
    problem = problem_of(source, secure, goal, curative, skip_insecure, budget.seconds)
    with running(budget, solver, n_jobs, executor, progress) as context:
        outcome = solve(problem, goal, context, Pace(problem, goal, budget) if time_limit is None else None)
    if budget.interrupted:
        raise KeyboardInterrupt  # or the caller's loop would go on to its next step
    certificate = certificate_of(outcome)
    certificate.notes.extend(notes + solver_notes)
    certificate._store_results()
    certificate._write_bounds()
    if not outcome.solutions:
        error = NoSolution(str(certificate))
        error.certificate = certificate
        raise error
    return certificate


_ARGUMENTS = list(inspect.signature(runopp).parameters)
