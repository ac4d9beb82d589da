"""Loops round which the transformers' phase shifts do not cancel, so that a current circulates."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pp_opfbounds.adapters.adviser import WhatIf, first_few
from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.diagnosis.islands import zones_between

_NEGLIGIBLE = 0.5
"""Shifts that add up to at most this many degrees round a loop count as cancelling."""
_CLOCK_HOUR = 30.0
"""Vector groups differ by multiples of this many degrees, whereas a phase shifter that is meant stays below it."""
_MOST_EDITS = 5
"""The what-if changes at most this many shifts."""


class Mismatch(NamedTuple):
    """A mismatch tells of the loops whose phase shifts do not cancel."""

    finding: str
    """A sentence on the worst loop, without its full stop."""
    is_gross: bool
    """Whether it is worth naming even if it is not shown to be the cause of anything."""
    what_if: WhatIf
    """Shifts with which the loops cancel. The tables cannot tell whether these are the ones that were wrong."""


def shift_mismatch(source: Source) -> Mismatch | None:
    """Return the mismatch of the source's phase shifts, or None if they cancel round every loop."""
    if not source.case.branches.shift.any():
        return None
    windings = source.adviser.windings()
    degrees, is_editable = windings["degrees"].to_numpy(float, copy=True), (windings["column"] != "").to_numpy()
    loops = _loops(source, windings["row"].to_numpy())
    left_over = _wrapped(loops @ degrees)
    if not (abs(left_over) > _NEGLIGIBLE).any():
        return None

    def name(winding: int) -> str:
        return source.name_element(windings["element"].iloc[winding], windings["index"].iloc[winding])

    worst = int(abs(left_over).argmax())
    members = list(dict.fromkeys(name(winding) for winding in sorted(loops[[worst]].indices)))
    angle = abs(left_over[worst])
    finding = f"The phase shifts round the loop through {first_few(members, 4)} add up to {angle:.4g} degrees, not 0"
    edits: dict[Key, dict[int, float]] = {}
    steps: list[str] = []
    while len(steps) < _MOST_EDITS and (change := _best_change(loops, degrees, np.flatnonzero(is_editable))):
        winding, value = change
        element, index, column = windings[["element", "index", "column"]].iloc[winding]
        steps.append(f"{column} of {name(winding)} from {degrees[winding]:g} to {value:g}")
        edits.setdefault((element, column), {})[index] = degrees[winding] = value
    text = f"{finding}; change {first_few(steps, _MOST_EDITS)}"
    what_if = WhatIf(text, {key: pd.Series(values) for key, values in edits.items()})
    return Mismatch(finding, bool(angle > _CLOCK_HOUR - _NEGLIGIBLE), what_if)


def _wrapped(degrees: Floats) -> Floats:
    return 180 - (180 - degrees) % 360


def _loops(source: Source, rows: Ints) -> sparse.csr_array:
    """Return a basis of the loops through these branches: 1 where a loop runs along one, and -1 where against it."""
    branches = source.case.branches
    zone = zones_between(source.case, rows)
    ends = list(zip(zone[branches.from_bus[rows]].tolist(), zone[branches.to_bus[rows]].tolist(), strict=True))
    around: dict[int, list[tuple[int, int, int]]] = {}
    for edge, (start, end) in enumerate(ends):
        around.setdefault(start, []).append((end, edge, 1))
        around.setdefault(end, []).append((start, edge, -1))
    way_to: dict[int, list[tuple[int, int]]] = {}
    for root in around:
        queue = [] if root in way_to else [root]
        way_to.setdefault(root, [])
        for node in queue:
            for other, edge, sign in around[node]:
                if other not in way_to:
                    way_to[other] = [*way_to[node], (edge, sign)]
                    queue.append(other)
    entries = [
        (loop, edge, sign)
        for loop, (start, end) in enumerate(ends)
        for edge, sign in (*way_to[start], (loop, 1), *((edge, -sign) for edge, sign in way_to[end]))
    ]
    loop_of, edge_of, signs = np.array(entries, dtype=np.intp).reshape(-1, 3).T
    loops = sparse.csr_array((signs, (loop_of, edge_of)), shape=(len(ends),) * 2)
    loops.eliminate_zeros()  # The way to a branch of the tree and back is no loop, and leaves an empty row.
    return loops


def _best_change(loops: sparse.csr_array, degrees: Floats, editable: Ints) -> tuple[int, float] | None:
    """Return the winding and the new shift that make the worst loop cancel, and leave the fewest that do not."""
    left_over = _wrapped(loops @ degrees)
    worst = int(abs(left_over).argmax())
    if abs(left_over[worst]) <= _NEGLIGIBLE:
        return None
    signs, ranked = loops[[worst]].toarray()[0], []
    for winding in editable[signs[editable] != 0].tolist():
        changed = degrees.copy()
        value = changed[winding] = _wrapped(degrees[winding] - signs[winding] * left_over[worst]).round(6) + 0.0
        remaining = (abs(_wrapped(loops @ changed)) > _NEGLIGIBLE).sum()
        # Among equals, the likeliest slip is a vector group that was left out.
        ranked.append((remaining, value % _CLOCK_HOUR != 0, degrees[winding] != 0, winding, float(value)))
    return min(ranked)[-2:] if ranked else None
