"""Edits that may give a net a solution, or a much cheaper one. Each is tried on a copy."""

from collections.abc import Sequence

import pandas as pd

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.adviser import WhatIf, joined
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.errors import InputError
from pp_opfbounds.runtime.budget import Budget

_MUCH = 0.02
"""A flag gets a note if setting it saves more than this share of the cost."""
_SET_POINTS = ("vm_pu", "p_mw")


class Trials:
    """It tries what-ifs by local solves, and remembers those for which there was no time."""

    def __init__(self, source: Source, nlp_solver: str, budget: Budget) -> None:
        self._source, self._nlp_solver, self._budget = source, nlp_solver, budget
        self._sense = source.question.sense
        self._untried: set[str] = set()

    def savings(self, solution: Solution, least: float) -> list[str]:
        """Return notes on the flags that cost much, and more than `least`. The prices only choose which ones to try."""
        cost, notes = solution.cost, []
        much = max(_MUCH * abs(cost), least)
        for flag in self._source.adviser.held(solution.point, solution.prices):
            if not flag.promise > much:
                continue
            freed = self._solve(flag.what_if)
            if freed and cost - freed.cost > much:
                share = f", {100 * (1 - freed.cost / cost):.0f} % less" if freed.cost > 0 else ""
                share = self._sense.either(share, "")
                notes.append(f"{flag.what_if.text}. Then a solution {self._sense.amounts_to(freed.cost, 6)}{share}.")
            elif flag.what_if.text in self._untried:
                notes.append(f"{flag.what_if.text}. There was no time left to try whether that saves anything.")
        return notes

    def cures(self, what_ifs: Sequence[WhatIf]) -> list[str]:
        """Return notes on the what-ifs that give a solution: each that does it alone, or else all together."""
        notes = [
            f"{what_if.text}. Then there is a solution, {self._at(found)}."
            for what_if in what_ifs
            if (found := self._solve(what_if))
        ]
        if not notes and len(what_ifs) > 1 and (found := self._solve(together := joined(what_ifs))):
            return [f"{together.text}. Together they give a solution, {self._at(found)}."]
        return notes

    def suspects(self, conflicts: pd.DataFrame) -> list[str]:
        """Return notes on the flags that `cures` had no time for.

        Only those behind set points in conflict get one or, if there are no conflicts, those that are common causes.
        """
        in_conflict = set(conflicts["element"][conflicts["limit"].isin(_SET_POINTS)])
        return [
            f"{flag.what_if.text}. That may help, but there was no time left to try it."
            for flag in self._source.adviser.held(None, None)
            if flag.what_if.text in self._untried
            and (flag.element in in_conflict or (flag.is_common_cause and conflicts.empty))
        ]

    def _at(self, solution: Solution) -> str:
        return f"at {self._sense.either('a cost', 'an objective')} of {self._sense.turned(solution.cost):.6g}"

    def _solve(self, what_if: WhatIf) -> Solution | None:
        if self._source.tap_controllers:  # a local solve would not run them
            return None
        solution = None
        if not self._budget.spent:
            try:
                case = self._source.edited(what_if.edits).case
            except InputError:  # cells that only count after the change
                return None
            solution = LocalSolver(case, self._nlp_solver).solve(flat_start(case), self._budget)
        if solution is None and self._budget.spent:
            self._untried.add(what_if.text)
        return solution
