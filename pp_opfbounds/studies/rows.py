"""From a scenario's outcome to its row, in the user's words."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.adapters.decided import Decided
from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.results import outward
from pp_opfbounds.results.certificate import Status
from pp_opfbounds.results.findings import Unserved
from pp_opfbounds.results.islands import unserved_loads
from pp_opfbounds.results.reasons import why_infeasible
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.bounds import gap_percent
from pp_opfbounds.studies.columns import is_key
from pp_opfbounds.studies.scenarios import Scenarios
from pp_opfbounds.studies.tasks import FAILED, Outcome

_UNSERVED_WARNING = re.compile(r"\S+ MW of load is cut off(, .*? the cost leaves it out| in scenario [^;]*)(; )?")


class Row(NamedTuple):
    """A row is one scenario's line of the result table."""

    status: str
    lower_bound: float
    upper_bound: float
    gap_percent: float
    seconds: float
    reason: str
    unserved_mw: float
    outputs: Floats | None = None
    """The values of the outputs, in the order of `Outputs.names`."""

    @classmethod
    def failed(cls, reason: str, seconds: float = math.nan) -> "Row":
        return cls(FAILED, math.nan, math.nan, math.nan, seconds, reason, math.nan)


COLUMNS = Row._fields[:-1]


def output_keys(keys: Any) -> list[Key]:
    is_list = isinstance(keys, Iterable) and not isinstance(keys, str | Mapping)
    keys = [tuple(key) if isinstance(key, list) else key for key in keys] if is_list else [keys]
    if not all(map(is_key, keys)):
        raise InputError('outputs must be a list of (table, column), such as [("res_sgen", "p_mw")].')
    return list(dict.fromkeys(keys))


class Outputs:
    """These are the columns of each solution's result tables that the user asked for."""

    def __init__(self, source: Source, keys: Any) -> None:
        self._keys = output_keys(keys)
        tables = source.result_tables(flat_start(source.case)) if self._keys else {}
        for name, column in self._keys:
            if name not in tables:
                filled = ", ".join(name for name, table in tables.items() if len(table))
                raise InputError(f"outputs: there is no result table {name!r}. These have rows: {filled}.")
            if column not in tables[name]:
                raise InputError(f"outputs: {name} has no column {column!r}, but {', '.join(tables[name].columns)}.")
        self._case, self._readings = source.case, [source.plain_reading(key) for key in self._keys]
        self._indices = [tables[name].index for name, _ in self._keys]
        self.names = [f"{name}.{column}.{label}" for name, column in self._keys for label in tables[name].index]

    def of_variation(self, solution: Solution) -> Floats | None:
        """Return the outputs straight from a variation's solution, or None if they need the whole result tables."""
        prices = solution.prices or Prices.unknown(self._case)
        columns = [read(solution.point, prices) for read in self._readings if read]
        return np.concatenate(columns) if len(columns) == len(self._keys) else None

    def of(self, source: Source, solution: Solution) -> Floats:
        """Return the outputs from the solution's result tables."""
        tables = source.result_tables(solution.point, solution.prices)
        columns = (tables[name][column] for name, column in self._keys)
        return np.concatenate(
            [each.reindex(at).to_numpy(float) for each, at in zip(columns, self._indices, strict=True)]
        )


def row_of(scenarios: Scenarios, outputs: Outputs, position: int, outcome: Outcome, nlp_solver: str) -> Row:
    """Return a scenario's row. With decisions, its solution is first checked on the net with the chosen cells."""
    own, solution = scenarios.take_back(position), outcome.solution
    if outcome.status == FAILED:
        return Row.failed(outcome.reason, outcome.seconds)
    reason, values = outcome.reason, None
    if isinstance(own, Decided):
        own, solution = own.realised(solution, nlp_solver, Budget()) if solution else (own.nearest(), None)
        if outcome.solution and not solution:
            return Row.failed("its best setting failed the check on the edited net", outcome.seconds)
        outcome = outcome._replace(lower_bound=min(outcome.lower_bound, solution.cost if solution else math.inf))
    if outcome.status == Status.INFEASIBLE:
        source, limits = own or scenarios.varied_source(position), scenarios.outage_limits(position)
        reason = why_infeasible(scenarios.source, source, outcome.remedy, limits)
    if solution and outputs.names:
        values = None if own else outputs.of_variation(solution)
        if values is None:
            values = outputs.of(own or scenarios.varied_source(position), solution)
    lower, upper = outcome.lower_bound, solution.cost if solution else math.inf
    bounds = outward.round_down(lower), outward.round_up(upper), outward.round_up(gap_percent(lower, upper))
    reason = "; ".join(filter(None, [outcome.alarm, reason]))
    row = Row(
        outcome.status, float(bounds[0]), float(bounds[1]), float(bounds[2]), outcome.seconds, reason, 0.0, values
    )
    if own is None and scenarios.is_all_supplied:
        return row
    return with_unserved(row, own or scenarios.varied_source(position))


def with_unserved(row: Row, source: Source, secured: Unserved | None = None) -> Row:
    """Return the row with all load that the scenario's net does not supply, whatever has cut it off.

    `secured` is the most that any scenario of `secure=` leaves without supply in that net.
    """
    lost, warnings = unserved_loads(source), []
    most = float(lost.sum())
    if len(lost):
        buses = first_few([str(label) for label in lost.index])
        warnings.append(f"{most:.4g} MW of load is cut off, at bus {buses}, and the cost leaves it out")
    if secured and secured.mw > most:
        most = secured.mw
        warnings.append(f"{most:.4g} MW of load is cut off in {secured.where}")
    reasons = [*warnings * (row.status != Status.INFEASIBLE), _UNSERVED_WARNING.sub("", row.reason)]
    return row._replace(reason="; ".join(filter(None, reasons)), unserved_mw=most)
