"""Why a problem has no solution, in the words of the user's tables."""

import math
from collections import Counter
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.ac.check import TOLERANCE
from pp_opfbounds.ac.elastic import Freedom, find_remedy
from pp_opfbounds.ac.limits import PLAUSIBLE_VM, Change
from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.adapters.source import CONSTRAINT, Source, Suggestion
from pp_opfbounds.arrays import Complexes
from pp_opfbounds.problem.case import Case, LimitKind
from pp_opfbounds.runtime.budget import Budget

MOST_LISTED = 5
"""A printed certificate lists this many conflicts. If there are more, a note sums them up by kind."""
_BUSES_NAMED = 5
"""A note on unserved load names this many buses, and counts the rest."""
_ROUNDING = 0.03
"""The most that rounding adds to a change, as a share of it."""
_NEGLIGIBLE_SHARE = 1e-4
"""A bus is left out of that note if its unserved load is at most this share of the largest."""


@dataclass(frozen=True)
class Explanation:
    """An explanation says which cells stand in the way of a solution."""

    conflicts: pd.DataFrame
    """Cells to change, all together, the most important first. The columns are those of `Suggestion`."""
    notes: list[str]
    summary: list[str] = field(default_factory=list)
    """A sentence that sums up the conflicts, if there are too many to list."""


def no_conflicts() -> pd.DataFrame:
    return _NO_CONFLICTS.copy()


def freedom_of(source: Source) -> Freedom:
    """Return the limits that a remedy may move, which are those that the user can edit."""
    return Freedom({kind: source.adjustable(kind) for kind in LimitKind}, source.adviser.one_way_units())


def explain(source: Source, nlp_solver: str, budget: Budget) -> Explanation:
    """Look for a small set of edits that gives the problem a solution. Others may exist, and smaller ones."""
    remedy = find_remedy(source.case, freedom_of(source), nlp_solver, budget)
    if remedy is None and budget.spent:
        notes = ["The search for the conflicting limits was stopped early; allow more time with time_limit."]
    elif remedy is None:
        notes = [f"No solution was found even with the limits lifted and load shed; check the {_data(source.case)}."]
    elif remedy.unserved.any():
        notes = unserved_notes(source, remedy.unserved)
    elif not remedy.changes:
        notes = [f"No limit needs changing: all can be met to within about {TOLERANCE:g} per unit."]
    elif remedy.cut_short:
        notes = [
            "The search for fewer conflicts was cut short, so some may be needless; allow more time with time_limit."
        ]
    else:
        notes = []
    conflicts = conflicts_of(source, remedy.changes if remedy else [])
    return Explanation(conflicts, notes, _summary(source, conflicts) if len(conflicts) > MOST_LISTED else [])


def _summary(source: Source, conflicts: pd.DataFrame) -> list[str]:
    """Sum up the conflicts by kind of cell, the commonest first, with how far they go and where they lie."""
    lines = []
    for (element, limit), rows in sorted(conflicts.groupby(["element", "limit"], sort=False), key=_commonest_first):
        furthest = rows["suggested"].iloc[(rows["suggested"] - rows["value"]).abs().to_numpy().argmax()]
        areas = Counter(
            () if element == CONSTRAINT else source.adviser.areas(element, rows["index"].tolist())
        ).most_common()
        places = [f"{count if areas[1:] else 'all'} {area}" for area, count in areas]
        where = f" ({first_few(places)})" if places else ""
        lines.append(
            f"{len(rows)} of {element} {limit}{where}, {'as far as' if len(rows) > 1 else 'to'} {furthest:.6g}"
        )
    return [f"The {len(conflicts)} conflicts by kind: {'; '.join(lines)}."]


def _commonest_first(group: tuple[Any, pd.DataFrame]) -> tuple[int, str]:
    return -len(group[1]), str(group[0])


def _data(case: Case) -> str:
    """Name the kinds of data in this case that can leave it without a solution, whatever its limits."""
    has = {
        "impedances": True,
        "taps": (case.branches.ratio != 1).any(),
        "phase shifts": case.branches.shift.any(),
        "shunts": case.buses.shunt.any(),
        "reference angles": np.isfinite(case.buses.fixed_angle).sum() > 1,
    }
    return first_few([name for name, present in has.items() if present], most=len(has))


def conflicts_of(source: Source, changes: list[Change]) -> pd.DataFrame:
    """Return the cells behind a remedy's changes. A cell behind several gets the value that goes furthest."""
    # One cell can stand behind several limits, such as those of a transformer's three windings.
    by_cell: dict[tuple[str, int, str], list[Suggestion]] = {}
    for kind, position, needed, exact in changes:
        for edit in source.suggest(kind, position, needed):
            by_cell.setdefault((edit.element, edit.index, edit.limit), []).append(rounded(edit, exact))
    return conflicts_frame(
        [max(edits, key=lambda edit: _direction(edit) * edit.suggested) for edits in by_cell.values()]
    )


def conflicts_frame(rows: list[Suggestion]) -> pd.DataFrame:
    types = {"index": int, "limit": object, "value": float, "suggested": float}
    return pd.DataFrame(rows, columns=list(Suggestion._fields)).astype(types)


_NO_CONFLICTS = conflicts_frame([])
"""Each row of a study needs one, and a copy is fifty times as quick."""


def _direction(edit: Suggestion) -> float:
    """Return 1 if the edit raises its cell, and -1 if it lowers it."""
    if math.isfinite(edit.value):
        return math.copysign(1.0, edit.suggested - edit.value)
    return -1.0 if "min" in edit.limit.lower() else 1.0


def rounded(edit: Suggestion, exact: bool) -> Suggestion:
    """Round a suggestion to few digits, away from the present value. An exact one loses only floating-point noise."""
    change = edit.suggested - edit.value if math.isfinite(edit.value) else edit.suggested / 10
    if exact or change == 0:
        return edit._replace(suggested=float(f"{edit.suggested:.9g}") + 0.0)
    last_digit = Decimal(1).scaleb(math.floor(math.log10(_ROUNDING * abs(change))))
    rounding = ROUND_CEILING if _direction(edit) > 0 else ROUND_FLOOR
    return edit._replace(suggested=float(Decimal(edit.suggested).quantize(last_digit, rounding)))


def unserved_notes(source: Source, unserved: Complexes) -> list[str]:
    """Return notes on the load, or the fixed generation, that no change of limits makes room for."""
    power = unserved * source.case.base_mva
    rows = np.argsort(-abs(power))
    rows = rows[abs(power[rows]) > _NEGLIGIBLE_SHARE * abs(power).max()]
    is_load = power[rows].real >= 0
    notes = []
    for trouble, affected, sign in (
        ("load cannot be served", rows[is_load], 1),
        ("fixed generation cannot be taken up", rows[~is_load], -1),
    ):
        places = [f"{_amount(sign * power[row])} at {source.name_bus(int(row))}" for row in affected]
        if len(places) > _BUSES_NAMED:
            places[_BUSES_NAMED:] = [f"and less at {len(places) - _BUSES_NAMED} more"]
        if places:
            notes.append(
                f"No change of limits was found to help: the {trouble}, even with voltages from "
                f"{PLAUSIBLE_VM[0]} to {PLAUSIBLE_VM[1]} pu. That concerns {', '.join(places)}."
            )
    return notes


def _amount(power: complex) -> str:
    return f"{power.real:.4g} MW" if power.real else f"{power.imag:.4g} Mvar"
