"""Flags that are the cause of having no solution, or of a much dearer one. Each is tried, where there is time."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.adviser import Switch
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.errors import InputError
from pp_opfbounds.runtime.budget import Budget

_MUCH = 0.02
"""Of the cost."""
_SET_POINTS = ("vm_pu", "p_mw")


class Trials(NamedTuple):
    source: Source
    nlp_solver: str
    budget: Budget

    def savings(self, solution: Solution, least: float) -> list[str]:
        """Notes on the flags that cost much, and more than `least`."""
        cost, notes = solution.cost, []
        much = max(_MUCH * abs(cost), least)
        for switch in self.source.adviser.switches(solution.point, solution.prices):
            if not switch.promise > much:
                continue
            freed = self._solve([switch])
            if freed and cost - freed.cost > much:
                share = f", {100 * (1 - freed.cost / cost):.0f} % less" if freed.cost > 0 else ""
                notes.append(f"{switch.edit}. Then a solution costs {freed.cost:.6g}{share}.")
            elif not freed and (self.budget.spent or not switch.can_be_tried):
                notes.append(f"{switch.edit}. The prices suggest that this would save much.")
        return notes

    def remedies(self) -> list[str]:
        """Notes on the flags after which there is a solution: each that does it alone, or else all together."""
        switches = [switch for switch in self.source.adviser.switches(None, None) if switch.can_be_tried]
        notes = [
            f"{switch.edit}. Then there is a solution, at a cost of {freed.cost:.6g}."
            for switch in switches
            if (freed := self._solve([switch]))
        ]
        if not notes and len(switches) > 1 and (freed := self._solve(switches)):
            edits = ". Also, ".join(switch.edit for switch in switches)
            return [f"{edits}. Together they give a solution, at a cost of {freed.cost:.6g}."]
        return notes

    def suspects(self, conflicts: pd.DataFrame) -> list[str]:
        """For when no remedy was found: the flags behind set points in conflict, and usual causes left untried."""
        in_conflict = set(conflicts["element"][conflicts["limit"].isin(_SET_POINTS)])
        return [
            f"{switch.edit}. That may help."
            for switch in self.source.adviser.switches(None, None)
            if switch.element in in_conflict or (switch.is_common_cause and self.budget.spent and conflicts.empty)
        ]

    def _solve(self, switches: Sequence[Switch]) -> Solution | None:
        if self.budget.spent or not all(switch.can_be_tried for switch in switches):
            return None
        try:
            case = self.source.adviser.case_with(switches)
        except InputError:  # cells that only count once an element is controllable
            return None
        return LocalSolver(case, self.nlp_solver).solve(flat_start(case), self.budget)
