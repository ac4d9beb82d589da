"""The hosting capacities of many buses, on the workers, as a table."""

import math
import time
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from pp_opfbounds.adapters.labels import label_text
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.context import Context
from pp_opfbounds.planning.hosting import Capacity, Hosting, capacities
from pp_opfbounds.search.result import Status

_COLUMNS = {"p_mw": float, "p_mw_upper": float, "status": object, "element": object, "index": "Int64", "limit": object}
_TASK_SECONDS = 1.0
"""A worker gets buses for about this long at a time, so that Ctrl-C loses little. Each task carries all grids."""


def hosting_table(
    hosting: Hosting, sources: Sequence[Source], scenarios: pd.Index | None, buses: pd.Index, context: Context
) -> pd.DataFrame:
    """Return the table that `hosting_capacity` describes. `sources` are those of the grids."""
    rows = list(zip(*(source.bus_rows[buses].tolist() for source in sources), strict=True))
    if broken := hosting.broken_without_plant(context.budget):
        warnings.warn(_on_broken(broken, sources[broken.scenario or 0], scenarios), stacklevel=3)
        found = dict.fromkeys(rows, broken)
    else:
        found = _capacities(hosting, list(dict.fromkeys(rows)), context)
    records, base = [], sources[0].case.base_mva
    for each in (found.get(own, Capacity(math.nan, math.inf)) for own in rows):
        is_close = each.size == each.upper or each.upper - each.size <= hosting.resolution(each.size)
        status = Status.OPTIMAL if is_close else Status.UNDECIDED if math.isnan(each.size) else Status.BOUNDED
        sizes = each.size * base, math.nextafter(each.upper * base, math.inf) if each.upper else 0.0
        cause = (None,) * 3 if each.scenario is None else _cause(each, each.source or sources[each.scenario])
        label = None if scenarios is None or each.scenario is None else scenarios[each.scenario]
        records.append((*sizes, str(Status.INFEASIBLE if math.isnan(each.upper) else status), *cause, label))
    table = pd.DataFrame(records, buses.rename("bus"), [*_COLUMNS, "scenario"], dtype=object).astype(_COLUMNS)
    table.attrs["notes"] = list(
        dict.fromkeys([*(note for source in sources for note in source.notes), *context.workers.notes])
    )
    return table


def _capacities(hosting: Hosting, rows: list[tuple[int, ...]], context: Context) -> dict[tuple[int, ...], Capacity]:
    """Return the capacities that are finished. The first few show whether the rest are worth other processes."""
    budget, found, seconds = context.budget, dict[tuple[int, ...], Capacity](), 0.0
    context.progress.stage("buses", len(rows))
    workers, durations = None, list[float]()
    while len(found) < len(rows) and not (workers or budget.interrupted):
        started = time.monotonic()
        found |= capacities(hosting, [rows[len(found)]], budget)
        durations.append(time.monotonic() - started)
        context.progress.advance()
        seconds = (sum(durations) - max(durations)) / len(durations)  # one bus has prepared the sweeps for all
        workers = context.workers.elsewhere_for(seconds * (len(rows) - len(found))) if hosting.is_plain_data else None
    if workers:
        shared, count = workers.share(hosting), math.ceil(_TASK_SECONDS / max(seconds, _TASK_SECONDS / 20))
        starts = range(len(found), len(rows), count)
        tasks = ((shared, rows[start : start + count], budget) for start in starts if not budget.interrupted)
        for part in workers.run(capacities, tasks):
            found |= part
            context.progress.advance(len(part))
    return found


def _cause(capacity: Capacity, source: Source) -> tuple[Any, ...]:
    """Return the element, the index and the column of what stops the plant."""
    if capacity.limit is None:
        is_decided = source.case.choices is not None
        return (
            None,
            None,
            "no supply" if capacity.size == capacity.upper == 0 else None if is_decided else "no power flow",
        )
    kind, position = capacity.limit
    (cell,) = source.cells_behind(kind, pd.Index([position]).to_numpy())
    return (cell or source.implied_cell(kind, position))[:3]


def _on_broken(broken: Capacity, source: Source, scenarios: pd.Index | None) -> str:
    element, index, limit = _cause(broken, source)
    where = "" if scenarios is None else f" in scenario {label_text(scenarios[broken.scenario])}"
    if broken.upper == math.inf:
        rests = " at which the controllers come to rest in pandapower's 30 steps" * source.has_controllers
        return f"Without any new plant, no power flow{rests} was found{where}, so each bus is undecided."
    fails = "has no solution within its limits" + " at which its controllers come to rest" * source.has_controllers
    what = fails if element is None else f"breaks {limit} of {source.name_element(element, index)}"
    return f"Without any new plant, the grid {what}{where}, so no bus has a hosting capacity."
