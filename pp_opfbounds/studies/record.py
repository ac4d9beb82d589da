"""A study's rows: those from its checkpoint, and those that finish now."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

from pp_opfbounds.errors import WriteError
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.studies.checkpoint import Checkpoint
from pp_opfbounds.studies.scenario_solver import FAILED, Row

Run: TypeAlias = Callable[[list[int]], Iterator[tuple[int, Row]]]
"""Certifies the scenarios at some positions."""

_SPOT_CHECKS = 10
_AGREEMENT = 1e-5
"""Relative. Bounds of one problem may cross by a solution's tolerance."""


class Record:
    def __init__(self, index: pd.Index, checkpoint: Checkpoint | None, budget: Budget) -> None:
        self._index, self._checkpoint, self._budget = index, checkpoint, budget
        self._rows = dict(checkpoint.rows) if checkpoint else {}
        self._notes: list[str] = []
        self._failure: WriteError | None = None

    def spot_check_old_rows(self, run: Run) -> None:
        """Where a checkpoint cannot tell two problems apart, certify some of its rows again, from cheap to dear."""
        if self._checkpoint is None or self._checkpoint.names_problem or not self._rows:
            return
        by_cost = sorted(self._rows, key=lambda position: self._rows[position].lower_bound)
        ranks = np.unique(np.linspace(0, len(by_cost) - 1, _SPOT_CHECKS).round().astype(int))
        checked = 0
        for position, row in run([by_cost[rank] for rank in ranks]):
            if _is_above(row, self._rows[position]) or _is_above(self._rows[position], row):
                self._checkpoint.refuse(f"another net, as scenario {self._index[position]} shows")
            checked += row.status != FAILED
        self._notes.append(
            f"{len(by_cost)} rows are from a checkpoint of pp_opfbounds 0.1, which did not record the net's "
            f"characteristics. {checked} were certified again and agree. If a characteristic has changed, start afresh."
        )

    def complete(self, run: Run) -> None:
        waiting = [position for position in range(len(self._index)) if position not in self._rows]
        for position, row in run(waiting) if waiting else ():
            self._rows[position] = row
            if self._checkpoint and not self._failure and row.status != FAILED:  # a resumed study tries those again
                try:
                    self._checkpoint.save(position, row)
                except WriteError as error:  # stop as for Ctrl-C, so that the rows under way still arrive
                    self._failure = error
                    self._budget.interrupt()

    def result(self, notes: list[str]) -> pd.DataFrame:
        not_reached = Row.failed("the study was interrupted")
        rows = [self._rows.get(position, not_reached) for position in range(len(self._index))]
        frame = pd.DataFrame(rows, self._index, list(Row._fields))
        frame.attrs["notes"] = notes + self._notes
        if (error := self._failure) is not None:
            advice = (
                "Its rows are safe, so make room and run the study again. This error's `result` has all rows so far."
            )
            error.args, error.result = (f"{error} {advice}",), frame
            raise error
        return frame


def _is_above(row: Row, other: Row) -> bool:
    return row.lower_bound > other.upper_bound + _AGREEMENT * abs(other.upper_bound)
