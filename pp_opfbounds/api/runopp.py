"""`runopp`."""

import inspect
import os
from contextlib import nullcontext
from typing import Any

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.settings import local_solver
from pp_opfbounds.adapters.decided import decided_of
from pp_opfbounds.adapters.magnitudes import check_magnitudes
from pp_opfbounds.adapters.reading import checked_limits
from pp_opfbounds.api.arguments import goal_of, question_of, running, seconds_of
from pp_opfbounds.api.certify import certificate_of, write_bounds
from pp_opfbounds.conic.solvers import SOLVERS
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.network import Network
from pp_opfbounds.proofs.writing import ProofWriter
from pp_opfbounds.results.certificate import Certificate
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.runtime.host import hushed
from pp_opfbounds.search.run import search

_BOUND_SECONDS = 2.0
_DECISION_SECONDS = 10.0
"""With decisions, the work on the bound is also what finds better settings."""
_FAILURE_SECONDS = 10.0
_FAILURE_FACTOR = 5
"""A first failure leaves time for the other starts, and for the explanation."""
_FIRST_SOLVE_SECONDS = 600.0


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
    costs: str = "runopp",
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
    """In place of `pandapower.runopp`: fills the same result tables and the bound tables, or says why it cannot.

    It takes the arguments of `pandapower.runopp` and of `certify`, and serves as `run=` in `run_timeseries` and
    `run_control`. `verbose`, `init` and the options that tune PYPOWER's solver are accepted and unused.

    Args:
        time_limit: Seconds. With None, work on the bound ends after 2 s (10 s with `decide`), or after as long again
            as the solution took. If the first search for a solution fails, the call ends after 10 s, or five times that
            search.
        suppress_warnings: False gives a warning for elements that the problem leaves out. The notes always name them.

    Raises:
        pandapower.OPFNotConverged: There is no solution in hand. The message is the printed certificate, and the
            error's `certificate` is the object. The net's result tables are then empty, and `res_cost` is gone.
        InputError: The input cannot be certified. The net stays as it was.
    """
    from pandapower import pandapowerNet

    from pp_opfbounds.adapters.pandapower import (
        NetSource,
        NoSolution,
        read_net,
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
    with hushed("pandapower") if suppress_warnings else nullcontext():
        source = read_net(
            net,
            flow_limit,  # type: ignore[arg-type]
            costs=costs,
            question=question_of(minimize, subject_to, decide, radial, max_changes, proof=proof),
            calculate_voltage_angles=calculate_voltage_angles,
            check_connectivity=check_connectivity,
            switch_rx_ratio=switch_rx_ratio,
            delta=delta,
            numba=numba,
            trafo3w_losses=trafo3w_losses,
            consider_line_temperature=consider_line_temperature,
        )
    check_magnitudes(source)
    warn_of_idle_profiles(net, stacklevel=2)
    whole = decided.whole if (decided := decided_of(source)) else source
    network = Network(whole.case)
    limits = checked_limits(whole, network)
    writer = None if proof is None else ProofWriter(proof, network, source.options)
    local = _PaceSetter(whole.case, nlp_solver, budget) if local_solve and time_limit is None else None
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


class _PaceSetter(LocalSolver):
    """Shortens the whole run once it has seen how long a solve takes."""

    def __init__(self, case: Case, nlp_solver: str, whole: Budget) -> None:
        super().__init__(case, nlp_solver)
        self._whole, self._solver = whole, local_solver(case, nlp_solver)
        self._bound_seconds = _DECISION_SECONDS if case.choices else _BOUND_SECONDS

    def solve(self, *arguments: Any, **options: Any) -> Solution | None:
        solution = self._solver.solve(*arguments, **options)
        self.solve_count = self._solver.solve_count
        if solution:
            self._whole.shorten(max(self._bound_seconds, 2 * self._whole.elapsed))
        else:
            self.allow_for_failure()
        return solution

    def simplest(self, solution: Solution, allowance: float, budget: Budget) -> Solution:
        return self._solver.simplest(solution, allowance, budget)

    def allow_for_failure(self) -> None:
        self._whole.shorten(max(_FAILURE_SECONDS, _FAILURE_FACTOR * self._whole.elapsed))
