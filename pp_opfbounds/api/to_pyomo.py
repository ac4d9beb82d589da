"""`to_pyomo`."""

from typing import Any

from pp_opfbounds.adapters.reading import checked_limits, read
from pp_opfbounds.api.arguments import running
from pp_opfbounds.errors import InputError, import_extra
from pp_opfbounds.problem.network import Network
from pp_opfbounds.questions.question import Question
from pp_opfbounds.relaxations.recipes import Recipe, parse
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.ledger import Ledger
from pp_opfbounds.search.named import run_named

_CHOICES = "Use 'ac' for the exact problem, or a relaxation such as 'soc', 'qc-n' or 'ssdp'."


def to_pyomo(
    net: Any,
    relaxation: str,
    *,
    minimize: Any = None,
    maximize: Any = None,
    subject_to: Any = None,
    flow_limit: str | None = None,
    n_jobs: int | None = None,
    **runopp_options: Any,
) -> Any:
    """Return a relaxation, after its tightening and its cuts, or the exact problem, as a Pyomo `ConcreteModel`.

    Components go by the net's indices and units, such as `m.vm_squared[7]`, `m.p_mw["gen", 3]` and
    `m.p_from_mw["line", 2]`. The objective is `m.cost`. The net does not change.

    Args:
        net: A pandapower net, a path (.m, .mat or pandapower .json) or a PYPOWER case dict.
        relaxation: "ac" for the exact problem, or the name of a relaxation that is not based on "sdp".
        minimize: As for `certify`, and so are `maximize` and `subject_to`. Tightening makes use of the constraints.
        flow_limit: "current" or "apparent". None means current for a net and apparent for a MATPOWER case.
        n_jobs: Cores for tightening and cuts. None means all that this process may use.
        **runopp_options: pandapower's options that change the problem, such as `calculate_voltage_angles`.

    Raises:
        InputError: The input cannot be read, Pyomo cannot state the relaxation, or it has no feasible point.
    """
    recipe = _recipe_of(relaxation)
    import_extra("pyomo.environ", "pyomo")
    from pp_opfbounds.export.exact import export_exact
    from pp_opfbounds.export.relaxation import export_relaxation

    source = read(net, flow_limit, Question.of(minimize, subject_to, maximize=maximize), **runopp_options)
    if source.case.is_void:
        raise InputError("The net has no feasible point, as a constraint on constants fails. certify(net) tells which.")
    source.refuse_controllers("to_pyomo", only_taps=True)
    if recipe is None:
        return export_exact(source)
    network, budget = Network(source.case), Budget()
    limits = checked_limits(source, network)
    with running(budget, "auto", n_jobs, None, None) as context:
        relaxed = None if limits.empty else run_named(Ledger(network, limits, context, None, 0.0), recipe, None)
    if budget.interrupted:
        raise KeyboardInterrupt  # a model that is half tightened would pass for the one named
    if relaxed is None:
        raise InputError(f"The net has no feasible point, as {recipe.name} proves. certify(net) can tell why.")
    return export_relaxation(source, relaxed, recipe.name)


def _recipe_of(relaxation: str) -> Recipe | None:
    """Return the recipe of a relaxation that can be exported, or None for the exact problem."""
    spelled = str(relaxation).strip().lower()
    if spelled == "ac":
        return None
    if spelled == "auto":
        raise InputError(f"'auto' is a search, not one model, so it cannot be exported. {_CHOICES}")
    recipe = parse(relaxation)
    if recipe.semidefinite:
        raise InputError(f"{relaxation!r} has semidefinite cones, which cannot be exported. {_CHOICES}")
    return recipe
