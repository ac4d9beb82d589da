"""What has become of a problem. It is data, which `results` and `studies` put into words and tables."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pandas as pd

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Floats
from pp_opfbounds.diagnosis.advice import Advice
from pp_opfbounds.joint.problem import JointSolution
from pp_opfbounds.pipeline.problem import Problem
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.search.relaxed_point import RelaxedPoint
from pp_opfbounds.search.result import Result


class Unserved(NamedTuple):
    """The most load that is without supply, and where that is."""

    mw: float = 0.0
    where: str = ""
    """Words such as "step 3, scenario line 2", or none for the net itself."""
    is_partial: bool = False
    """Whether the time ran out before all scenarios were examined."""


class SecurityFindings(NamedTuple):
    """What is known of the scenarios of `secure=`. They go by their positions."""

    unserved: Unserved
    unserved_mw: Floats
    """By scenario, the most load without supply in any step."""
    cut_off: dict[int, tuple[int, float]]
    """The number of buses that a scenario cuts off, and their load."""
    binding: list[int]
    cost: float
    """How much more the solution costs than the best one found without the scenarios."""
    skipped: list[int]
    hopeless: list[int]
    """Those that are proved to have no solution even by themselves."""


class ProvedLimits(NamedTuple):
    """The limits of the case that was searched, with the solution in that case."""

    source: Source
    network: Network
    limits: Limits | None
    """None if there is no feasible point."""
    has_cutoff: bool = False
    point: Point | None = None
    relaxed: RelaxedPoint | None = None


class OwnSetting(NamedTuple):
    """The net's own setting, to compare the chosen one with."""

    cost: float = math.inf
    why_barred: str = ""


@dataclass(frozen=True, eq=False)
class Outcome:
    """An outcome is a search's result on the user's net, with what explains it."""

    problem: Problem
    """It has the chosen setting or, without a solution, the one that the advice is about."""
    result: Result
    advice: Advice = field(default_factory=Advice)
    binding: pd.DataFrame | None = None
    limits: ProvedLimits | None = None
    own_setting: OwnSetting | None = None
    security: SecurityFindings | None = None

    @property
    def solutions(self) -> list[Solution]:
        return step_solutions(self.problem, self.result)

    def advised(self, first_step: str) -> "Outcome":
        """Return the outcome with words on how to get at its solution, if it has one."""
        if self.result.solution is None:
            return self
        next_step = f"{first_step} {self.advice.next_step}".strip()
        return replace(self, advice=replace(self.advice, next_step=next_step))


def step_solutions(problem: Problem, result: Result) -> list[Solution]:
    """Return the solution of each step, or nothing."""
    if isinstance(found := result.solution, JointSolution):
        return found.solutions[: len(problem.steps)]
    return [found] if found else []
