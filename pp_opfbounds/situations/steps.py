"""The net in one step, and what joins the steps."""

from typing import NamedTuple, Protocol

from pp_opfbounds.adapters.editor import Edits
from pp_opfbounds.adapters.outages import OutageLimits
from pp_opfbounds.adapters.source import Cell, Source
from pp_opfbounds.problem.rows import Rows
from pp_opfbounds.rounding import Interval
from pp_opfbounds.studies.scenarios import Scenarios


class Step(NamedTuple):
    """A step is the net with one row of profiles. A single dispatch has one step, which is the net itself."""

    source: Source
    edits: Edits
    """The edits that make this step of the user's net."""
    demand: Interval | None = None
    """If the source's demand is only known to within rounding, this holds it."""
    outage_limits: OutageLimits | None = None
    """If it is the state after an outage, the limits that its edits have put in force."""

    @classmethod
    def of(cls, scenarios: Scenarios, position: int) -> "Step":
        variation = scenarios.variation(position)
        demand, limits = variation.demand if variation else None, scenarios.outage_limits(position)
        return cls(scenarios.source_of(position), scenarios.edits(position), demand, limits)


class JoiningRows(Protocol):
    """Rows across the steps, with the user's values behind them."""

    rows: Rows

    def cell_of(self, row: int, is_upper: bool) -> tuple[int, Cell] | None:
        """Return the step of a row's limit and what sets it, or None if it is physics."""
