"""What a run has proved, as plain data for the text and the pictures."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import pandas as pd

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.adapters.decided import no_decisions
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.problem.case import Point
from pp_opfbounds.results.limits import TightenedLimits
from pp_opfbounds.results.verdict import SolutionCheck
from pp_opfbounds.search.bounds import gap_percent

_NEAR_ZERO = 1e4
"""A cost of at most this many times its resolution is not known to 0.01 %, so a percentage of it says little."""


def is_near_zero(cost: float, resolution: float) -> bool:
    return abs(cost) <= _NEAR_ZERO * resolution


class Status(StrEnum):
    """The status says how far a problem is settled. It compares equal to its string."""

    OPTIMAL = "optimal"
    """The gap is at most the target or, for a cost near zero, as small as a solution's tolerance allows."""
    BOUNDED = "bounded"
    """There is a solution, and a larger gap."""
    INFEASIBLE = "infeasible"
    """It is proved that there is no solution."""
    UNDECIDED = "undecided"
    """There is a lower bound, but no solution in hand."""

    def __repr__(self) -> str:
        return repr(self.value)

    @classmethod
    def of(cls, lower: float, upper: float, target_gap_percent: float, resolution: float) -> "Status":
        """Return the status of these bounds. Costs closer than `resolution` cannot be told apart."""
        if upper == float("inf"):
            return cls.INFEASIBLE if lower == upper else cls.UNDECIDED
        agree = is_near_zero(upper, resolution) and upper - lower <= resolution
        return cls.OPTIMAL if agree or gap_percent(lower, upper) <= target_gap_percent else cls.BOUNDED


class StepResults(ABC):
    """The solution of a schedule, step by step."""

    @abstractmethod
    def of_step(self, label: Any) -> tuple[Source, Solution]:
        """Return the net in the step with this label of the profiles' index, and its solution."""

    @abstractmethod
    def over_time(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the main active powers, by step, and the storages' charges at the start and after each step."""


class Unserved(NamedTuple):
    """The most load that is without supply, and where that is."""

    mw: float = 0.0
    where: str = ""
    """Words such as "step 3, scenario line 2", or none for the net itself."""
    is_partial: bool = False
    """Whether the time ran out before all scenarios were examined."""


class SecurityFindings(NamedTuple):
    """What is known of the scenarios of `secure=`."""

    lines: list[str]
    unserved: Unserved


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
    _advice: str = field(repr=False)
    _source: Source = field(repr=False)
    _point: Point | None = field(repr=False)
    binding: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The limits and set points that bind at the solution, the most valuable first. Prices are not proved."""
    decisions: pd.DataFrame = field(default_factory=no_decisions)
    """Every decided cell, with its value in the net and the chosen one."""
    steps: pd.DataFrame = field(default_factory=pd.DataFrame)
    """For a schedule, each step's `cost` per hour and its outputs, under the profiles' index."""
    security_cost: float = math.nan
    """With `secure=`, how much more the solution costs than the best one found without the scenarios."""
    unserved_mw: float = 0.0
    """The most load that is without supply, in the net or in any step or scenario."""
    _unserved: Unserved = field(default=Unserved(), repr=False)
    _security: SecurityFindings | None = field(default=None, repr=False)
    _steps: StepResults | None = field(default=None, repr=False)
    _comparison: str = field(default="", repr=False)
    """Words that compare the chosen setting with the net's own."""
    _prices: Prices | None = field(default=None, repr=False)
    _causes: list[str] = field(default_factory=list, repr=False)
    """Those of the notes that say why there is no solution."""
    _given: SolutionCheck | None = field(default=None, repr=False)
    """The check of the results that the input held."""
    _is_interrupted: bool = field(default=False, repr=False)
    _resolution: float = field(default=0.0, repr=False)
