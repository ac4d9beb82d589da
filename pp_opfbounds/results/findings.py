"""What a run has proved, as plain data for the text and the pictures."""

from dataclasses import dataclass

import pandas as pd

from pp_opfbounds.adapters.source import Source
from pp_opfbounds.diagnosis.verdict import SolutionCheck
from pp_opfbounds.pipeline.outcome import Outcome, Unserved
from pp_opfbounds.results.limits import TightenedLimits
from pp_opfbounds.results.steps import ScheduleResults
from pp_opfbounds.search.result import Status


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """These are the fields of a certificate. Costs are in the objective's units."""

    status: Status
    """One of "optimal", "bounded", "infeasible" and "undecided"."""
    lower_bound: float
    """No feasible point costs less."""
    upper_bound: float
    """The cost of the best checked AC solution."""
    gap_percent: float
    """How far the bounds are apart, in percent of the upper one. It is NaN unless both are finite."""
    max_violation: float
    """The most by which that solution misses an equation or a limit, per unit."""
    runopp_cost: float
    """The cost of the OPF results that the input held, or NaN if it held none for this problem."""
    limits: TightenedLimits
    """The ranges that are proved for the buses and the branches. A schedule has none."""
    conflicts: pd.DataFrame
    """When infeasible: limits to change, all together, the most important first."""
    history: pd.DataFrame
    """Both bounds and their gap after each stage of the search, with the seconds until then."""
    notes: list[str]
    """Sentences on why there is no solution, and on what in the input may not be meant."""
    relaxation: str
    """The name of the method for the lower bound."""
    seconds: float
    """How long the call took."""
    binding: pd.DataFrame
    """The limits and set points that bind at the solution, the most valuable first. Prices are not proved."""
    decisions: pd.DataFrame
    """Every decided cell, with its value in the net and the chosen one."""
    steps: pd.DataFrame
    """For a schedule, each step's `cost` per hour and its outputs, under the profiles' index."""
    security_cost: float
    """With `secure=`, how much more the solution costs than the best one found without the scenarios."""
    unserved_mw: float
    """The most load that is without supply, in the net or in any step or scenario."""
    scenarios: pd.DataFrame
    """With `secure=`, each scenario's `unserved_mw`, whether a limit `binds` in it, and whether it was `skipped`."""
    _outcome: Outcome
    _unserved: Unserved
    _source: Source
    """The input with the chosen cells. That of a schedule is as it was given."""
    _steps: ScheduleResults | None
    _given: SolutionCheck | None
    """The check of the results that the input held."""

    @property
    def _resolution(self) -> float:
        return self._outcome.result.resolution * self._outcome.problem.hours
