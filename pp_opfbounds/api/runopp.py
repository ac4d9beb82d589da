"""`runopp`."""

import inspect
import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.settings import local_solver
from pp_opfbounds.adapters.decided import decided_of
from pp_opfbounds.adapters.reading import checked_limits, read
from pp_opfbounds.api.arguments import AUTO_SECONDS, goal_of, pricing, question_of, running, seconds_of
from pp_opfbounds.api.certify import certificate_of, write_bounds
from pp_opfbounds.api.secure import certify_securely, security_of
from pp_opfbounds.conic.solvers import SOLVERS
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.network import Network
from pp_opfbounds.proofs.writing import ProofWriter
from pp_opfbounds.results.certificate import Certificate
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.run import search
from pp_opfbounds.situations.steps import Step

_BOUND_SECONDS = 2.0
"""Without a time limit, a run that has a solution ends at this time, or at twice what the solution took."""
_DECISION_SECONDS = 10.0
"""This takes its place with `decide` or `secure`. With decisions, the work on the bound also finds better settings."""
_FAILURE_SECONDS = 10.0
"""A run whose first solve fails ends at this time, which leaves some for other starts and for the explanation."""
_FAILURE_FACTOR = 5
"""It ends at this many times what that solve took, if that is later."""
_FIRST_SOLVE_SECONDS = 600.0
"""This is the time limit until the first solve has ended."""
_MANY_SCENARIOS = 200
"""With fewer scenarios, a minute is ample for a secure solution, so one that is not found by then is given up."""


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
    subject_to: Any = None,
    decide: Any = None,
    radial: bool = False,
    max_changes: int | None = None,
    secure: Mapping[tuple[str, str], pd.DataFrame] | None = None,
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
        subject_to: Further constraints in `variables(net)`: a list, or a dict that names them.
        decide: Columns whose values are chosen too, such as `[("trafo", "tap_pos"), ("shunt", "step"),
            ("switch", "closed")]`. To choose for some elements only, pass a dict from such keys to their indices.
        radial: True allows no loop, and no path between two slacks, through a decided switch or branch.
        max_changes: The most decided cells that may differ from the net's.
        secure: Scenarios, such as `single_outages(net)`, in which the same set points have to meet all limits too.
        flow_limit: What a branch's rating limits: "current", which None means too, or "apparent" power.
        target_gap_percent: The gap between the solution's cost and the lower bound, in percent of that cost, at which
            the solution counts as optimal and the work stops.
        time_limit: Seconds, after which you get the best result so far. With None, work on the bound ends after 2 s
            (10 s with `decide` or `secure`), or after as long again as the solution took. If the first search for
            a solution fails, the call ends after 10 s, or five times that search; with `secure`, after a minute.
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
            `suppress_warnings` and `init`.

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
        NetSource,
        NoSolution,
        options_of_runopp,
        read_other_arguments,
        read_solver,
        warn_of_idle_profiles,
    )

    if not isinstance(net, pandapowerNet):
        raise InputError(f"runopp takes a pandapower net, not a {type(net).__name__}. certify takes files and cases.")
    flow_limit, notes = read_other_arguments(kwargs, flow_limit, _ARGUMENTS)
    solver, solver_notes = read_solver(solver, SOLVERS)
    goal = goal_of(relaxation, target_gap_percent, local_solve, nlp_solver, proof)
    default_seconds = _FIRST_SOLVE_SECONDS if local_solve else _BOUND_SECONDS
    budget = Budget(default_seconds if time_limit is None else seconds_of(time_limit))
    given = {
        "calculate_voltage_angles": calculate_voltage_angles,
        "check_connectivity": check_connectivity,
        "switch_rx_ratio": switch_rx_ratio,
        "delta": delta,
        "numba": numba,
        "trafo3w_losses": trafo3w_losses,
        "consider_line_temperature": consider_line_temperature,
    }
    question = question_of(minimize, subject_to, decide, radial, max_changes, proof=proof)
    source = read(net, flow_limit, question, **options_of_runopp(net, given, kwargs))
    warn_of_idle_profiles(net, stacklevel=2)
    security, is_paced = security_of(source, secure, proof), local_solve and time_limit is None
    if security:
        budget.shorten(AUTO_SECONDS if is_paced and len(security) < _MANY_SCENARIOS else budget.seconds)
        on_solution = partial(_leave_for_the_bound, budget, _DECISION_SECONDS) if is_paced else None
        with running(budget, solver, n_jobs, executor, progress) as context, pricing(executor) as pricer:
            certificate = certify_securely(Step(source, {}), security, goal, context, pricer, on_solution=on_solution)
    else:
        whole = decided.whole if (decided := decided_of(source)) else source
        network = Network(whole.case)
        limits = checked_limits(whole, network)
        writer = None if proof is None else ProofWriter(proof, network, source.options, source)
        local = _PaceSetter(whole.case, nlp_solver, budget) if is_paced else None
        with running(budget, solver, n_jobs, executor, progress) as context:
            ledger = search(network, limits, goal, context, whole.stored_point, local)
            if local is not None and ledger.solution is None:
                local.allow_for_failure()
            if writer and not budget.interrupted:
                writer.write(ledger, nlp_solver)
            # The default time is for the bound, which may have used it up.
            spare = Budget(budget.seconds) if local and not budget.interrupted else None
            certificate = certificate_of(decided or source, ledger, goal, is_loop=True, spare=spare)
    if budget.interrupted:
        raise KeyboardInterrupt  # or the caller's loop would go on to its next step
    certificate.notes.extend(notes + solver_notes)
    assert isinstance(certificate._source, NetSource)
    certificate._source.store_results(certificate._point, certificate._prices)
    write_bounds(certificate)
    if certificate._point is None:
        error = NoSolution(str(certificate))
        error.certificate = certificate
        raise error
    return certificate


_ARGUMENTS = list(inspect.signature(runopp).parameters)


def _leave_for_the_bound(whole: Budget, seconds: float) -> None:
    """End the run after these seconds, or after as long again as the solution has taken."""
    whole.shorten(max(seconds, 2 * whole.elapsed))


class _PaceSetter(LocalSolver):
    """This local solver shortens the whole run once it has seen how long a solve takes."""

    def __init__(self, case: Case, nlp_solver: str, whole: Budget) -> None:
        super().__init__(case, nlp_solver)
        self._whole, self._solver = whole, local_solver(case, nlp_solver)
        self._bound_seconds = _DECISION_SECONDS if case.choices else _BOUND_SECONDS

    def solve(self, *arguments: Any, **options: Any) -> Solution | None:
        solution = self._solver.solve(*arguments, **options)
        self.solve_count = self._solver.solve_count
        if solution:
            _leave_for_the_bound(self._whole, self._bound_seconds)
        else:
            self.allow_for_failure()
        return solution

    def simplest(self, solution: Solution, allowance: float, budget: Budget) -> Solution:
        return self._solver.simplest(solution, allowance, budget)

    def allow_for_failure(self) -> None:
        self._whole.shorten(max(_FAILURE_SECONDS, _FAILURE_FACTOR * self._whole.elapsed))
