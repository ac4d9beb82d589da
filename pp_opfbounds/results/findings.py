"""What a run has proved, as plain data for the text and the pictures."""

import math
from dataclasses import dataclass

import pandas as pd

from pp_opfbounds.adapters.source import Source
from pp_opfbounds.diagnosis.verdict import SolutionCheck
from pp_opfbounds.pipeline.outcome import Outcome, Unserved
from pp_opfbounds.questions.sense import Sense
from pp_opfbounds.results.limits import TightenedLimits
from pp_opfbounds.results.relaxed import RelaxedSolution
from pp_opfbounds.results.steps import ScheduleResults
from pp_opfbounds.search.result import Status


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """These are the fields of a certificate. Costs are in the objective's units."""

    status: Status
    """One of "optimal", "bounded", "infeasible" and "undecided"."""
    lower_bound: float
    """No feasible point costs less. With `maximize=`, it is the objective of the best checked AC solution."""
    upper_bound: float
    """The cost of the best checked AC solution. With `maximize=`, no feasible point reaches more."""
    gap_percent: float
    """How far the bounds are apart, in percent of the solution's. It is NaN unless both are finite."""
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
    """With `secure=`, the solution's objective less that of the best one found without the scenarios."""
    unserved_mw: float
    """The most load that is without supply, in the net or in any step or scenario."""
    scenarios: pd.DataFrame
    """With `secure=`, each scenario's `unserved_mw`, whether a limit `binds` in it, and whether it was `skipped`."""
    relaxed: RelaxedSolution | None
    """The last relaxation's point and duals. None if there is none, or with decisions, scenarios or steps."""
    _outcome: Outcome
    _unserved: Unserved
    _source: Source
    """The input with the chosen cells. That of a schedule is as it was given."""
    _steps: ScheduleResults | None
    _given: SolutionCheck | None
    """The check of the results that the input held."""

    @property
    def objective(self) -> float:
        """The best solution's cost, or its value of your objective. It is NaN without a solution."""
        return self._sense.turned(self._cost) if math.isfinite(self._cost) else math.nan

    @property
    def _sense(self) -> Sense:
        return self._outcome.problem.sense

    @property
    def _bound(self) -> float:
        """The proved bound, in the sign in which it is a lower one."""
        return self._sense.ends(self.lower_bound, self.upper_bound)[0]

    @property
    def _cost(self) -> float:
        """The solution's objective, in the sign in which less is better."""
        return self._sense.ends(self.lower_bound, self.upper_bound)[1]

    @property
    def _resolution(self) -> float:
        return self._outcome.result.resolution * self._outcome.problem.hours
