"""`tighten`."""

from dataclasses import replace
from typing import Any

from pp_opfbounds.adapters.reading import checked_limits, read
from pp_opfbounds.adapters.source import Tables
from pp_opfbounds.api.arguments import budget_for, running, seconds_of
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.network import Network
from pp_opfbounds.questions.question import Question
from pp_opfbounds.relaxations.recipes import Recipe, parse
from pp_opfbounds.results.limits import TightenedLimits, describe_limits
from pp_opfbounds.scenarios.uncertainty import notes_on_stopping, uncertain_demand, with_stoppable_units
from pp_opfbounds.search.named import tightening_rounds
from pp_opfbounds.tightening.minimal_network import flow_ranges


def tighten(
    net: Any,
    method: str = "qc-n",
    *,
    subject_to: Any = None,
    load_uncertainty: Any = None,
    generators_may_stop: bool = False,
    flows: bool = False,
    time_limit: float | None = None,
    flow_limit: str | None = None,
    solver: str = "auto",
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **runopp_options: Any,
) -> TightenedLimits:
    """Prove ranges of voltages and angle differences that hold at every feasible point, whatever it costs.

    A pandapower net gets them as `res_bus_bounds`, `res_line_bounds` and so on.

    Args:
        net: A pandapower net, a path (.m, .mat or pandapower .json) or a PYPOWER case dict.
        method: "local" for large nets, or a relaxation's name with -n or -b, such as "qc-n", "qc-b" or "iqc-n".
        subject_to: Constraints in `variables(net)`. The ranges then hold at the points that meet them.
        load_uncertainty: A fraction: 0.05 lets each load's P and Q be anywhere within 5 %. Or a dict from keys
            such as ("sgen", "p_mw") to a fraction, to (lower, upper) Series by element index, or to a frame of
            scenarios. The limits then hold for all those loads.
        generators_may_stop: Whether dispatchable units may give anything down to zero, whatever their lower
            limits. Voltage set points stay held, and fixed sgens vary only through `load_uncertainty`.
        flows: Whether to add the range of P and Q at the from end of each branch.
        time_limit: Seconds, after which the limits so far are returned. The other arguments are those of `certify`.
    """
    recipe, budget = _recipe_of(method), budget_for(net, seconds_of(time_limit))
    source = read(net, flow_limit, Question.of(subject_to=subject_to), **runopp_options)
    source.refuse_controllers("tighten", only_taps=True)
    demand = None if load_uncertainty is None else uncertain_demand(source, load_uncertainty, generators_may_stop)
    network = Network(with_stoppable_units(source) if generators_may_stop else source.case)
    limits = checked_limits(source, network, demand)
    with running(budget, solver, n_jobs, executor, progress) as context:
        for tighter in () if limits.empty else tightening_rounds(network, limits, recipe, context):
            limits = tighter
        if flows and not limits.empty:
            limits = flow_ranges(network, limits, recipe.tightening_parts, context)
    notes = [
        *source.notes,
        *(notes_on_stopping(source) if generators_may_stop else ()),
        *["The limits hold only for the points that meet subject_to."] * bool(source.question.constraints),
        *context.workers.notes,
        *["Tightening was stopped early, so the limits may be wider than they could be."] * budget.spent,
    ]
    result = describe_limits(source, network, None if limits.empty else limits, "feasible", flows=flows, notes=notes)
    source.write_tables(Tables(None, result.bus, result.branch))
    return result


def _recipe_of(method: str) -> Recipe:
    spelled = str(method).strip().lower()
    if spelled == "local":
        return replace(parse("soc"), local_bounds=True)
    if "-" not in spelled:
        raise InputError(
            f"Unknown method {method!r}. Use 'local', or a relaxation with -n or -b, such as 'qc-n', 'qc-b' or 'iqc-n'."
        )
    return parse(method)
