"""What goes to a worker, and what comes back. Arrays only: the user's net stays in their process."""

import math
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from pp_opfbounds.ac.elastic import Freedom, Remedy
from pp_opfbounds.conic.solvers.interface import Solver
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.remainder import Remainder
from pp_opfbounds.relaxations.recipes import Part
from pp_opfbounds.scenarios.shortcut import Variation
from pp_opfbounds.search.result import Result
from pp_opfbounds.search.run import Goal


class Reply(NamedTuple):
    """A reply is what a worker returns for one scenario."""

    result: Result | None
    seconds: float
    is_final: bool = True
    """Whether this is the last word. If not, another round may give more."""
    remedy: Remedy | None = None
    setback: str = ""
    """Why there is no result, or why it is not final."""


@dataclass(frozen=True, eq=False)
class Scenario:
    """This is one scenario as a worker gets it."""

    position: int
    problem: Variation | Remainder | Case | str
    """A variation of the study's hull, what an outage leaves, a case of its own, or why its input is refused."""
    freedom: Freedom | None = None
    """What a remedy may change, or None where a change of limits is not the answer."""
    quick_seconds: float = math.inf
    """Its time in the quick round. It is infinite if the scenario gets its whole time."""
    earlier: Reply | None = None
    upcoming: Iterable["Scenario"] = ()
    """Those that the same solver is likely to get next. They are read only if they may share this one's work."""


class Hull(NamedTuple):
    """The hull is a problem that has the points of every variation."""

    network: Network
    limits: Limits
    """Limits that hold at any cost, so no cutoff may have touched them."""


@dataclass(frozen=True, eq=False)
class Common:
    """This is what all scenarios of a study share."""

    case: Case
    """The case of the net as it is."""
    hull: Hull | None
    goal: Goal
    solver: Solver
    seconds: float
    """The time limit of each scenario."""
    start: Point | None
    parts: tuple[Part, ...] | None = None
    """The model that sufficed for an earlier variation."""
    gap_percent: float = 0.0
    """The gap that the last full search of a variation left."""
    key: str = field(default_factory=lambda: uuid.uuid4().hex)
