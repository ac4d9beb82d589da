"""A study's rows: those from its checkpoint, and those that finish now."""

import numpy as np
import pandas as pd

from pp_opfbounds import earlier_releases
from pp_opfbounds.context import Context
from pp_opfbounds.errors import WriteError
from pp_opfbounds.pipeline.outcome import Unserved
from pp_opfbounds.pipeline.situations import Situations
from pp_opfbounds.search.result import Status
from pp_opfbounds.studies.checkpoint import Checkpoint
from pp_opfbounds.studies.rows import COLUMNS, FAILED, Row, on_lost_load
from pp_opfbounds.studies.study import Study

_SOLVED = Status.OPTIMAL, Status.BOUNDED
_AGREEMENT = 1e-5
"""A row confirms another if its bounds are at most this share of the cost weaker, as a solution's tolerance allows."""


class StudyRows:
    """It collects a study's rows, saves the final ones to its checkpoint, and makes the result table."""

    def __init__(self, study: Study, checkpoint: Checkpoint | None, context: Context) -> None:
        self._study, self._checkpoint, self._context = study, checkpoint, context
        self._index, self._outputs = study.scenarios.index, study.outputs.names
        self._rows = dict(checkpoint.rows) if checkpoint else {}
        self._notes: list[str] = []
        self._failure: WriteError | None = None
        if checkpoint and checkpoint.is_earlier and self._rows:
            if checkpoint.problem is None and study.problem.source.has_functions:
                self._confirm(checkpoint)
            if not study.problem.is_open and (study.problem.security or not study.scenarios.is_all_supplied):
                self._rows = {position: self._with_all_lost_load(position, row) for position, row in self._rows.items()}

    def _confirm(self, checkpoint: Checkpoint) -> None:
        """Certify the rows again, since the checkpoint cannot tell this problem from another."""
        again = {position: row for position, row, _ in self._study.run(sorted(self._rows), self._context)}
        for position, row in self._rows.items():
            if not (position in again and _confirms(again[position], row)):
                checkpoint.refuse(f"another net, for all that scenario {self._index[position]} shows")
        self._notes.append(
            f"{len(again)} rows are from a checkpoint of pp_opfbounds 0.1, which did not record the net's "
            "characteristics. They were certified again and agree."
        )

    def _with_all_lost_load(self, position: int, row: Row) -> Row:
        """Return an earlier release's row with the load that the net itself, or a scenario of `secure=`, cuts off."""
        problem = self._study.problem.in_step(step := self._study.scenarios.step(position))
        secured = Situations(problem).most_unserved(self._context.budget) if problem.security else Unserved()
        lost = on_lost_load(step.unserved, secured) if row.lower_bound < np.inf else ()
        reason = "; ".join(filter(None, [*lost, earlier_releases.without_lost_load(row.reason)]))
        return row._replace(reason=reason, unserved_mw=max(float(step.unserved.sum()), secured.mw))

    def complete(self) -> None:
        """Certify the scenarios that lack a row.

        Only final rows that did not fail are saved, so a resumed study tries the others again.
        """
        waiting = [position for position in range(len(self._index)) if not self._is_whole(self._rows.get(position))]
        for position, row, is_final in self._study.run(waiting, self._context) if waiting else ():
            self._rows[position] = row
            if self._checkpoint and not self._failure and is_final and row.status != FAILED:
                try:
                    self._checkpoint.save(position, row)
                except WriteError as error:  # stop as for Ctrl-C, so that the rows under way still arrive
                    self._failure = error
                    self._context.budget.interrupt()

    def _is_whole(self, row: Row | None) -> bool:
        """Return whether the row exists, and has the outputs that are asked of its solution."""
        return row is not None and not (self._outputs and row.outputs is None and row.status in _SOLVED)

    def result(self) -> pd.DataFrame:
        """Return the study's table, or raise with it if the checkpoint could not be written."""
        study, not_reached = self._study, Row.failed("the study was interrupted")
        rows = [self._rows.get(position, not_reached) for position in range(len(self._index))]
        frame = pd.DataFrame([row[: len(COLUMNS)] for row in rows], self._index, list(COLUMNS))
        if self._outputs:
            none = np.full(len(self._outputs), np.nan)
            values = np.reshape([none if row.outputs is None else row.outputs for row in rows], (-1, len(none)))
            frame = pd.concat([frame, pd.DataFrame(values, self._index, self._outputs)], axis=1)
        frame.attrs["notes"] = [*study.problem.source.notes, *study.notes, *self._context.workers.notes, *self._notes]
        frame.attrs["sense"] = study.problem.sense.value
        if (error := self._failure) is not None:
            advice = (
                "Its rows are safe, so make room and run the study again. This error's `result` has all rows so far."
            )
            error.args, error.result = (f"{error} {advice}",), frame
            raise error
        return frame


def _confirms(row: Row, other: Row) -> bool:
    room = _AGREEMENT * abs(np.nan_to_num(other.upper_bound, posinf=0.0))
    return bool(row.lower_bound >= other.lower_bound - room and row.upper_bound <= other.upper_bound + room)
