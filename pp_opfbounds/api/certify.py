"""The function `certify`, and the certificate that it makes of a search."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from pp_opfbounds.adapters.decided import Decided, decided_of, no_decisions
from pp_opfbounds.adapters.reading import checked_limits, read
from pp_opfbounds.adapters.source import Source, Tables
from pp_opfbounds.api.arguments import budget_for, goal_of, pricing, question_of, running, seconds_of
from pp_opfbounds.api.secure import certify_securely, security_of
from pp_opfbounds.problem.network import Network
from pp_opfbounds.proofs.writing import ProofWriter
from pp_opfbounds.results.advice import NO_SETTING, advise
from pp_opfbounds.results.binding import binding_frame, binding_of
from pp_opfbounds.results.certificate import Certificate, Status, certificate_from
from pp_opfbounds.results.changes import Conclusion, conclude
from pp_opfbounds.results.limits import HoldFor, describe_limits
from pp_opfbounds.results.verdict import fault_of, judge_stored
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.ledger import Ledger
from pp_opfbounds.search.run import Goal, search
from pp_opfbounds.situations.steps import Step


def certify(
    net: Any,
    relaxation: str = "auto",
    *,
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
    """Prove how far from the global optimum a solution can be, or that there is none.

    A pandapower net gets the tables `res_opf_bounds`, `res_bus_bounds`, `res_line_bounds` and so on. Nothing else
    on it changes. Ctrl-C, like the time limit, returns the best result so far.

    Args:
        net: A pandapower net, a path (.m, .mat, or pandapower's .json or .xlsx; also gzipped) or a PYPOWER case dict.
        relaxation: "auto", or a name such as "soc", "qc-n" or "sdp-n+qc+lnc".
        minimize: "losses", or an expression in `variables(net)`, in place of the net's costs.
        subject_to: Further constraints in `variables(net)`: a list, or a dict that names them.
        decide: Cells to choose, such as [("trafo", "tap_pos"), ("switch", "closed")], or a dict from those to indices.
        radial: True allows no loop, and no path between two slacks, through a decided switch or branch.
        max_changes: The most decided cells that may differ from the net's.
        secure: Scenarios, such as `single_outages(net)`, in which the same set points have to meet all limits too.
        target_gap_percent: The gap up to which a solution counts as optimal, and at which "auto" stops.
        time_limit: Seconds. None means 60 for "auto", and no limit for a named relaxation.
        local_solve: False skips the search for an AC solution, so that there is no upper bound.
        flow_limit: "current" or "apparent". None means current for a net and apparent for a MATPOWER case.
        solver: "builtin", "clarabel", "mosek", or "auto" for the faster of the first two on each program.
        nlp_solver: "casadi", "cyipopt", or "auto" for cyipopt where it is installed.
        n_jobs: Cores to use. None means all that this process may use.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to run on instead.
        progress: Whether to show a bar. None shows one on long work in a terminal or notebook.
        proof: A file to write a proof to, for `check_proof`. Writing it takes time beyond `time_limit`.
        **runopp_options: pandapower's options that change the problem, such as `calculate_voltage_angles`.

    Raises:
        InputError: The input cannot be certified. An infeasible net is a result, not an error.
    """
    goal = goal_of(relaxation, target_gap_percent, local_solve, nlp_solver, proof)
    budget = budget_for(net, seconds_of(time_limit, auto=goal.recipe is None))
    question = question_of(minimize, subject_to, decide, radial, max_changes, proof=proof)
    source = read(net, flow_limit, question, **runopp_options)
    if security := security_of(source, secure, proof):
        with running(budget, solver, n_jobs, executor, progress) as context, pricing(executor) as pricer:
            certificate = certify_securely(
                Step(source, {}), security, goal, context, pricer, source.adviser.how_to_get_results
            )
        write_bounds(certificate)
        return certificate
    whole = decided.whole if (decided := decided_of(source)) else source
    network = Network(whole.case)
    limits = checked_limits(whole, network)
    writer = None if proof is None else ProofWriter(proof, network, source.options, source)
    with running(budget, solver, n_jobs, executor, progress) as context:
        ledger = search(network, limits, goal, context, whole.stored_point)
        if writer:
            writer.write(ledger, nlp_solver)
        certificate = certificate_of(decided or source, ledger, goal)
    write_bounds(certificate)
    return certificate


def write_bounds(certificate: Certificate) -> None:
    """Put the certificate's tables of bounds on the user's net, if there is one."""
    certificate._source.write_tables(Tables(certificate._summary(), certificate.limits.bus, certificate.limits.branch))


def certificate_of(
    problem: Source | Decided, ledger: Ledger, goal: Goal, is_loop: bool = False, spare: Budget | None = None
) -> Certificate:
    """Return the certificate of a finished search. Explaining may take solves, so this belongs inside the run.

    `is_loop` and `spare` are those of `advise`.
    """
    found = ledger.solution.point if ledger.solution else None
    if isinstance(problem, Decided):
        given, whole, conclusion = problem.given, problem.whole, conclude(problem, ledger, goal.nlp_solver)
    else:
        given, whole, conclusion = problem, problem, Conclusion(problem, no_decisions())
    source, solution = conclusion.source, ledger.solution
    status = Status.of(ledger.lower_bound, ledger.upper_bound, goal.target_gap_percent, ledger.resolution)
    advice = advise(source, ledger, goal, status, is_loop, spare) if conclusion.has_setting else NO_SETTING
    hold_for: HoldFor = "optimal" if math.isfinite(ledger.cutoff) else "feasible"
    stored = None if is_loop else judge_stored(given)
    return certificate_from(
        ledger,
        goal,
        source,
        replace(advice, causes=[*conclusion.causes, *advice.causes]),
        solution,
        describe_limits(whole, ledger.network, None if ledger.infeasible else ledger.limits, hold_for, found),
        remarks=[fault_of(stored)] if stored and not stored.feasible and given.claims_solution else [],
        binding=binding_frame(binding_of(source, solution.point, solution.prices) if solution else []),
        decisions=conclusion.decisions,
        _given=stored,
        _comparison=conclusion.comparison,
    )
