"""A study's rows: those from its checkpoint, and those that finish now."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

from pp_opfbounds.errors import WriteError
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.studies.checkpoint import Checkpoint
from pp_opfbounds.studies.rows import COLUMNS, Row
from pp_opfbounds.studies.tasks import FAILED

Run: TypeAlias = Callable[[list[int]], Iterator[tuple[int, Row, bool]]]
"""A run certifies the scenarios at some positions. It yields each position, its row, and whether that is final."""

_SPOT_CHECKS = 10
"""This many rows of a checkpoint that does not name its problem are certified again."""
_AGREEMENT = 1e-5
"""Two rows agree if their bounds cross by at most this share of the cost, as a solution's tolerance lets them."""


class StudyRows:
    """It collects a study's rows, saves the final ones to its checkpoint, and makes the result table."""

    def __init__(self, index: pd.Index, outputs: list[str], checkpoint: Checkpoint | None, budget: Budget) -> None:
        self._index, self._outputs, self._checkpoint, self._budget = index, outputs, checkpoint, budget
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
        for position, row, is_final in run([by_cost[rank] for rank in ranks]):
            if _is_above(row, self._rows[position]) or _is_above(self._rows[position], row):
                self._checkpoint.refuse(f"another net, as scenario {self._index[position]} shows")
            checked += is_final and row.status != FAILED
        self._notes.append(
            f"{len(by_cost)} rows are from a checkpoint of pp_opfbounds 0.1, which did not record the net's "
            f"characteristics. {checked} were certified again and agree. If a characteristic has changed, start afresh."
        )

    def restate(self, restated: Callable[[int, Row], Row]) -> None:
        self._rows = {position: restated(position, row) for position, row in self._rows.items()}

    def complete(self, run: Run) -> None:
        """Certify the scenarios that lack a row.

        Only final rows that did not fail are saved, so a resumed study tries the others again.
        """
        waiting = [position for position in range(len(self._index)) if not self._is_whole(self._rows.get(position))]
        for position, row, is_final in run(waiting) if waiting else ():
            self._rows[position] = row
            if self._checkpoint and not self._failure and is_final and row.status != FAILED:
                try:
                    self._checkpoint.save(position, row)
                except WriteError as error:  # stop as for Ctrl-C, so that the rows under way still arrive
                    self._failure = error
                    self._budget.interrupt()

    def _is_whole(self, row: Row | None) -> bool:
        """Return whether the row exists, and has the outputs that are asked of its solution."""
        return row is not None and not (self._outputs and row.outputs is None and row.upper_bound < np.inf)

    def result(self, notes: list[str]) -> pd.DataFrame:
        """Return the study's table, or raise with it if the checkpoint could not be written."""
        not_reached = Row.failed("the study was interrupted")
        rows = [self._rows.get(position, not_reached) for position in range(len(self._index))]
        frame = pd.DataFrame([row[: len(COLUMNS)] for row in rows], self._index, list(COLUMNS))
        if self._outputs:
            none = np.full(len(self._outputs), np.nan)
            values = np.reshape([none if row.outputs is None else row.outputs for row in rows], (-1, len(none)))
            frame = pd.concat([frame, pd.DataFrame(values, self._index, self._outputs)], axis=1)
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
