"""What the public functions do with `secure=`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.adapters.decided import decided_of
from pp_opfbounds.adapters.editor import merged
from pp_opfbounds.adapters.reading import checked_limits
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Bools
from pp_opfbounds.context import Context
from pp_opfbounds.errors import InputError
from pp_opfbounds.joint.pricing import Pricer
from pp_opfbounds.joint.search import JointSearch
from pp_opfbounds.joint.settings import SettingSearch
from pp_opfbounds.problem.network import Network
from pp_opfbounds.results.certificate import Certificate, Status, certificate_from
from pp_opfbounds.results.limits import describe_limits
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.runtime.progress import Progress
from pp_opfbounds.search.run import Goal
from pp_opfbounds.situations import advice
from pp_opfbounds.situations.security import Security
from pp_opfbounds.situations.situations import CUT_OFF, Situations
from pp_opfbounds.situations.steps import Step
from pp_opfbounds.situations.supply import SupplyRule
from pp_opfbounds.studies.columns import warn_of_unread
from pp_opfbounds.studies.rows import Outputs, Row, with_unserved
from pp_opfbounds.studies.scenarios import Scenarios


def security_of(source: Source, secure: Any, proof: Any = None) -> Security | None:
    """Return the checked scenarios of `secure=`, if there are any, and warn of cells that have no effect."""
    if secure is None:
        return None
    if proof is not None:
        raise InputError("proof= cannot yet be combined with secure=.")
    security = Security(source, secure)
    for key, labels in security.scenarios.unread().items():
        warn_of_unread(source.adviser, key, labels, stacklevel=3)
    return security


def certify_securely(
    step: Step,
    security: Security,
    goal: Goal,
    context: Context,
    pricer: Pricer,
    first_step: str = "",
    on_solution: Callable[[], None] | None = None,
    is_scenario: bool = False,
) -> Certificate:
    """Return the certificate of one dispatch for all scenarios. `first_step` says how to get at its solution.

    With `is_scenario`, the step is a row of a study, which may take out the elements that `decide` names.
    """
    given, searched = security.described(step.source), dict[JointSearch, Situations]()
    whole = decided.whole if (decided := decided_of(given, is_scenario=is_scenario)) else given
    network = Network(whole.case)
    limits = checked_limits(whole, network, step.demand)

    def step_with(setting: Bools | None) -> Step:
        edits = decided.edits(setting) if decided and setting is not None else {}
        if not edits:
            return step._replace(source=given)
        return step._replace(source=given.with_setting(edits), edits=merged(step.edits, edits), demand=None)

    def search_of(setting: Bools | None, context: Context) -> JointSearch:
        situations = Situations([step_with(setting)], security)
        search = JointSearch(situations.screening, goal, context, pricer, on_solution)
        searched.update({search: situations})
        return search

    bounds: JointSearch | SettingSearch
    if decided:
        rule = SupplyRule(whole, security, step_with, context.budget)
        bounds = settings = SettingSearch(goal, context, search_of, rule)
        bounds.run(network, limits)
        setting, search = bounds.best or (None, search_of(None, context))
    else:
        setting, bounds = None, (search := search_of(None, context))
        bounds.run([given.stored_point] if given.claims_solution else [])
    situations, solution = searched[search], bounds.solution
    own, cost = (solution.solutions[0], advice.security_cost(bounds)) if solution else (None, math.nan)
    on_security = advice.on_security(situations, bounds, cost)  # before the advice uses up the time
    if solution:
        words = advice.on_solution(situations, bounds, goal, first_step)
    elif decided and settings.is_all_barred:
        words = advice.on_all_barred(situations, rule.example)
    elif decided and setting is None and network.topology.nearest_to_own() is None:
        words = advice.on_no_setting(situations, decided)
    else:
        search.context = context
        words = advice.without_solution(situations, search, goal)
        if decided and setting is not None:
            words = advice.of_one_setting(words, bounds, "the first that was tried", rule.has_barred)
    point = own.point if own else None
    return certificate_from(
        bounds,
        goal,
        situations.steps[0].source,
        replace(words, notes=[*situations.notes, *words.notes]),
        own,
        describe_limits(whole, network, None if bounds.infeasible else limits, "feasible", None if decided else point),
        binding=situations.binding(solution),
        security_cost=cost,
        _security=on_security,
        **({"decisions": decided.table(setting if solution else None)} if decided else {}),
    )


def secure_rows(
    scenarios: Scenarios,
    outputs: Outputs,
    positions: list[int],
    security: Security,
    goal: Goal,
    seconds: float,
    context: Context,
    pricer: Pricer,
    notes: list[str],
) -> Iterator[tuple[int, Row, bool]]:
    """Yield a study's rows one after another, each with all workers on its own scenarios.

    The first row whose scenarios cut something off says so in `notes`.
    """
    context.progress.stage("scenarios", len(positions))
    for position in positions:
        own = replace(context.until(seconds), progress=Progress())
        try:
            step = Step.of(scenarios, position)
            certificate = certify_securely(step, security, goal, own, pricer, is_scenario=True)
            row = with_unserved(_row(certificate, outputs), certificate._source, certificate._unserved)
            notes[:] = notes or [note for note in certificate.notes if note.startswith(CUT_OFF)]
        except Exception as error:  # one scenario must not end a study of thousands
            row = Row.failed(f"{type(error).__name__}: {error}", own.budget.elapsed)
        if context.budget.interrupted:
            return
        yield position, row, True
        context.progress.advance()


def with_all_unserved(scenarios: Scenarios, security: Security | None, position: int, row: Row) -> Row:
    """Return a saved row with the load that its net, or any scenario of `secure=`, leaves without supply."""
    step = Step.of(scenarios, position)
    return with_unserved(row, step.source, Situations([step], security).unserved(Budget()) if security else None)


def _row(certificate: Certificate, outputs: Outputs) -> Row:
    summary, values, point = certificate._summary(), None, certificate._point
    if point is not None and outputs.names:
        solution = Solution(point, certificate.upper_bound, certificate.max_violation, prices=certificate._prices)
        values = outputs.of(certificate._source, solution)
    reasons = {
        Status.OPTIMAL: "",
        Status.BOUNDED: "the time ran out, or no more could be proved",
        Status.INFEASIBLE: f"proved to have no solution: {' '.join(certificate._causes)}".removesuffix(": "),
        Status.UNDECIDED: "no solution was found",
    }
    numbers = (summary[name] for name in ("status", "lower_bound", "upper_bound", "gap_percent", "seconds"))
    return Row(*numbers, reasons[certificate.status], 0.0, values)  # type: ignore[call-arg]
