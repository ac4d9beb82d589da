"""What a search over settings has chosen, in the user's cells, and what that saves."""

import math
from typing import Any, NamedTuple

import pandas as pd

from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.adapters.decided import Decided
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.results.findings import is_near_zero
from pp_opfbounds.results.labels import situation_of
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.bounds import Bounds
from pp_opfbounds.search.ledger import Ledger

_FINISHING_SECONDS = 30.0
"""The solves on the edited net get this time of their own, as they must run even when the search has used up all."""
_LARGEST_SHARE = 10
"""A saving of more times the cost than this comes from a cost near zero, so it is not stated in percent."""


class Conclusion(NamedTuple):
    """A conclusion is what a certificate says about the decided cells."""

    source: Source
    """The input with the chosen cells or, without a solution, with those nearest to its own."""
    decisions: pd.DataFrame
    comparison: str = ""
    """Words that compare the chosen setting with the input's own."""
    causes: tuple[str, ...] = ()
    """Sentences on why there is no solution."""
    has_setting: bool = True
    """Whether any setting was found that supplies every bus, and is as radial and as near as was asked."""


def finishing_budget(bounds: Bounds[Any]) -> Budget:
    """Return the time for the solves on the edited net, which is none after Ctrl-C."""
    return Budget(0.0 if bounds.context.budget.interrupted else _FINISHING_SECONDS)


def conclude(decided: Decided, ledger: Ledger, nlp_solver: str) -> Conclusion:
    """Put the ledger's solution on the net as it is converted with the chosen cells."""
    budget = finishing_budget(ledger)
    if (found := ledger.solution) is not None:
        source, solution = decided.realised(found, nlp_solver, budget)
        ledger.restate(solution)
        if solution is not None:
            table = decided.table(found.point.options > 0)
            return Conclusion(source, table, _comparison(decided, ledger, table, nlp_solver, budget))
    setting, table = ledger.network.topology.nearest_to_own(), decided.table(None)
    if setting is None:
        return Conclusion(
            decided.given, table, causes=without_setting(decided) if ledger.infeasible else (), has_setting=False
        )
    causes = ()
    if ledger.infeasible:
        changes = describe_changes(decided.given, decided.table(setting))
        which = f"this one: {first_few(changes, 5)}" if changes else "the net's own"
        causes = (f"No setting of the decided cells has a solution. What follows is about {which}.",)  # type: ignore[assignment]
    return Conclusion(decided.given.with_setting(decided.edits(setting)), table, causes=causes)


def describe_changes(source: Source, decisions: pd.DataFrame) -> list[str]:
    return [
        describe_change(source.name_cells_element(*row[:2]), *row[2:5]) + situation_of(row)
        for row in changed(decisions).itertuples(index=False)
    ]


def describe_change(name: str, column: str, value: object, chosen: object) -> str:
    return f"{name}: {column} from {_word(value)} to {_word(chosen)}"


def changed(decisions: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of `decisions` whose chosen value differs from the net's."""
    return decisions[decisions["chosen"].notna() & (decisions["chosen"] != decisions["value"])]


def _word(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _comparison(decided: Decided, ledger: Ledger, table: pd.DataFrame, nlp_solver: str, budget: Budget) -> str:
    """Return words on what the chosen setting saves against the net's own."""
    topology, case = ledger.network.topology, decided.given.case
    if changed(table).empty:
        return "none: the net's own setting is kept"
    nearest = topology.nearest_to_own()
    if nearest is None or topology.choices.changes[nearest].any():
        return f"(the net's own setting {decided.why_own_is_barred()})"
    own = LocalSolver(case, nlp_solver).solve(decided.given.stored_point or flat_start(case), budget)
    if own is None:
        return "(no solution was found with the net's own setting)"
    saving = own.cost - ledger.upper_bound
    share = (
        f", or {100 * saving / abs(own.cost):.3g} %"
        if abs(own.cost) > saving / _LARGEST_SHARE and not is_near_zero(own.cost, ledger.resolution)
        else ""
    )
    return f"(they save {saving:.6g}{share}: with the net's own setting, a solution costs {own.cost:.7g})"


def without_setting(decided: Decided) -> tuple[str]:
    """Return the cause to give if no setting meets the rules on supply, on loops and on the number of changes."""
    decisions = decided.given.question.decisions
    assert decisions is not None
    radial = " and is radial" * decisions.is_radial
    few = f", with max_changes={decisions.max_changes:g}" if math.isfinite(decisions.max_changes) else ""
    return (f"No setting of the decided cells was found that supplies every bus{radial}{few}.",)
