"""A search for tap positions at which a net without a solution has one. Finding none proves nothing."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from pp_opfbounds.ac.elastic import Freedom, least_excess
from pp_opfbounds.ac.limits import is_set_point, limits_of
from pp_opfbounds.adapters.adviser import TapChanger, WhatIf, first_few
from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.diagnosis.islands import zones_between
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import LimitKind
from pp_opfbounds.runtime.budget import Budget

_MOST_SOLVES = 60
"""The search solves the elastic problem for at most this many sets of positions."""
_LONGEST_STRIDE = 3
"""One trial moves a tap by at most this many positions."""
_MOST_IDLE_GROUPS = 4
"""The search ends after this many groups of transformers that did not help."""
_NO_EXCESS = 1e-5
"""Limits that give way by at most this much, in the elastic problem's steps, count as met."""
_WORTHWHILE = 0.02
"""The share of the excess that a tap's whole range must promise to remove."""


class _Trial(NamedTuple):
    """A trial is the result of the elastic problem at one set of tap positions."""

    positions: Floats
    excess: float
    """How far the limits must give way there."""
    vm: Floats


def curing_taps(source: Source, nlp_solver: str, budget: Budget) -> WhatIf | None:
    """Return tap positions at which no limit has to give way, or None if none were found."""
    changers = source.adviser.tap_changers()
    return _Search(source, changers, nlp_solver, budget).run() if changers else None


class _Search:
    """The search moves one group of parallel transformers after another, as long as the limits then give way less."""

    def __init__(self, source: Source, changers: list[TapChanger], nlp_solver: str, budget: Budget) -> None:
        self._source, self._changers, self._nlp_solver, self._budget = source, changers, nlp_solver, budget
        self._start, self._neutral, self._lowest, self._highest = np.array(
            [(tap.acting, tap.neutral, tap.lowest, tap.highest) for tap in changers]
        ).T
        case = source.case
        self._tried: dict[tuple[float, ...], _Trial] = {}
        # Limits without a cell give way too, as the cure meets them all. Set points would hide what is out of range.
        adjustable = {kind: np.isfinite(limits_of(case, kind)) & ~is_set_point(case, kind) for kind in LimitKind}
        self._freedom = Freedom(adjustable, source.adviser.one_way_units())

    def run(self) -> WhatIf | None:
        best, idle = self._try(self._start), 0
        if not _NO_EXCESS < best.excess < math.inf:
            return None
        groups = self._groups(best.vm)
        for group in groups:
            before, best = best, self._descend(best, group)
            idle += best is before
            if best.excess <= _NO_EXCESS:
                return self._what_if(self._without_needless(best.positions, groups))
            if idle == _MOST_IDLE_GROUPS:
                break
        return None

    def _groups(self, vm: Floats) -> list[Ints]:
        """Return the groups of parallel tap changers, in the order in which to move them.

        First come those that feed the most voltages out of range, and then those furthest from neutral.
        """
        buses, branches = self._source.case.buses, self._source.case.branches
        rows = self._source.adviser.windings()["row"].to_numpy()
        zone = zones_between(self._source.case, rows)
        high, low = zone[branches.from_bus], zone[branches.to_bus]
        beyond = np.bincount(zone, np.maximum(buses.vm_min - vm, vm - buses.vm_max).round(6).clip(min=0.0))
        feeds = sparse.csr_matrix((np.ones(len(rows)), (high[rows], low[rows])), shape=(len(beyond),) * 2)
        parallel: dict[tuple[Any, ...], list[int]] = {}
        for number, tap in enumerate(self._changers):
            parallel.setdefault((tap.column, high[tap.rows[0]], low[tap.rows[-1]]), []).append(number)

        def urgency(group: list[int]) -> tuple[float, float]:
            fed = breadth_first_order(feeds, low[self._changers[group[0]].rows[0]], return_predecessors=False)
            return beyond[fed].sum(), abs(self._start - self._neutral)[group].max()

        return [np.array(group) for group in sorted(parallel.values(), key=urgency, reverse=True)]

    def _descend(self, best: _Trial, group: Ints) -> _Trial:
        """Return the best trial that moving this group finds, which is `best` itself if nothing helps."""
        offsets = (best.positions - self._neutral)[group]
        if np.ptp(offsets):  # Unequal taps drive a current round their loop, which no common step removes.
            for offset in np.unique(np.quantile(offsets, [0, 0.5, 1], method="nearest")):
                aligned = self._try(self._moved(best.positions, group, self._neutral[group] + offset))
                best = aligned if aligned.excess < best.excess else best
        raised = self._walk(best, group, 1)
        lowered = self._walk(raised, group, -1)
        return lowered if lowered is raised else self._walk(lowered, group, 1)  # A stride may have gone too far.

    def _walk(self, best: _Trial, group: Ints, direction: int) -> _Trial:
        """Move a group in one direction while that pays, and halve the stride when it does not."""
        stride, span = 1, (self._highest - self._lowest)[group].max()
        while stride and best.excess > _NO_EXCESS:
            trial = self._try(self._moved(best.positions, group, best.positions[group] + direction * stride))
            gain = (best.excess - trial.excess) / max(abs(trial.positions - best.positions).max(), 1.0)
            if gain * span > _WORTHWHILE * best.excess:
                best, stride = trial, min(max(math.floor(trial.excess / gain), 1), _LONGEST_STRIDE)
            else:
                stride //= 2
        return best

    def _without_needless(self, positions: Floats, groups: list[Ints]) -> Floats:
        """Return the positions with each group put back that the cure does not need."""
        moved = [group for group in groups if (positions != self._start)[group].any()]
        for group in moved if len(moved) > 1 else ():
            fewer = positions.copy()
            fewer[group] = self._start[group]
            if self._try(fewer).excess <= _NO_EXCESS:
                positions = fewer
        return positions

    def _moved(self, positions: Floats, group: Ints, values: Floats) -> Floats:
        moved = positions.copy()
        moved[group] = np.clip(values, self._lowest[group], self._highest[group])
        return moved

    def _try(self, positions: Floats) -> _Trial:
        key = tuple(positions.tolist())
        if key not in self._tried:
            may_solve = len(self._tried) < _MOST_SOLVES and not self._budget.spent
            found = self._least_excess(positions) if may_solve else None
            self._tried[key] = _Trial(positions, *found or (math.inf, np.empty(0)))
        return self._tried[key]

    def _least_excess(self, positions: Floats) -> tuple[float, Floats] | None:
        edits = self._what_if(positions).edits
        try:
            case = self._source.edited(edits).case if edits else self._source.case
        except InputError:  # a position that the transformer's own table lacks
            return None
        return least_excess(case, self._freedom, self._nlp_solver, self._budget)

    def _what_if(self, positions: Floats) -> WhatIf:
        edits: dict[Key, dict[int, Any]] = {}
        names: dict[str, list[str]] = {}
        for tap, position in zip(self._changers, positions.tolist(), strict=True):
            if position != tap.acting:
                cells: dict[str, Any] = {tap.column: position} if position != tap.stated else {}
                for column, value in (cells := cells | tap.needs).items():
                    edits.setdefault((tap.element, column), {})[tap.label] = value
                words = (f'{c} to "{v}"' if isinstance(v, str) else f"{c} to {v:g}" for c, v in cells.items())
                names.setdefault(" and ".join(words), []).append(self._source.name_element(tap.element, tap.label))
        steps = "; ".join(f"on {first_few(named, len(named))}, set {words}" for words, named in names.items())
        return WhatIf(f"Another tap position helps: {steps}", {key: pd.Series(new) for key, new in edits.items()})
