"""The net in one state."""

from functools import cached_property
from types import MappingProxyType

import pandas as pd

from pp_opfbounds.adapters.editor import Edits, merged
from pp_opfbounds.adapters.outages import OutageLimits
from pp_opfbounds.adapters.setting_space import SettingSpace
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Bools
from pp_opfbounds.diagnosis.islands import unserved_loads
from pp_opfbounds.problem.case import Case
from pp_opfbounds.rounding import Interval


class Step:
    """A step is the net as it is, or with one row of profiles or scenarios. A single dispatch has one step."""

    demand: Interval | None = None
    """If the case's demand is only known to within rounding, this holds it."""
    outage_limits: OutageLimits | None = None
    """If it is the state after an outage, the limits that its cells have put in force."""
    space: SettingSpace | None = None
    setting: Bools | None = None
    """The options that have been chosen among those of `decided`."""
    taps: Edits = MappingProxyType({})
    """The positions at which its tap controllers rest, once those are known."""

    def __init__(
        self,
        given: Source,
        cells: Edits = MappingProxyType({}),
        outage_limits: OutageLimits | None = None,
        space: SettingSpace | None = None,
    ) -> None:
        """`given` is the user's net with these `cells` edited."""
        self.given, self.cells, self.outage_limits, self.space = given, dict(cells), outage_limits, space

    def with_setting(self, setting: Bools | None) -> "Step":
        """Return the step as it is converted with the chosen cells. This is the one way from a setting to the net."""
        if self.space is None:
            return self
        step = Step(self.given, self.cells, self.outage_limits, self.space)
        step.setting = setting
        return step

    def at_rest(self, taps: Edits) -> "Step":
        """Return the step, which is not open, with its controlled taps in these positions."""
        step = Step(self.given, self.cells, self.outage_limits, self.space)
        step.setting, step.taps = self.setting, dict(taps)
        return step

    @property
    def is_open(self) -> bool:
        """Whether it has cells that are still to be chosen."""
        return self.space is not None and self.setting is None

    @cached_property
    def chosen(self) -> Edits:
        return merged(self.space.edits(self.setting) if self.space and self.setting is not None else {}, self.taps)

    @property
    def edits(self) -> Edits:
        """The edits that make this step of the user's net."""
        return merged(self.cells, self.chosen)

    @cached_property
    def source(self) -> Source:
        """The source to search. While the step is open, its case has the choices."""
        if self.space and self.is_open:
            return self.space.whole
        return self.given.with_setting(self.chosen) if self.space or self.taps else self.given

    @property
    def case(self) -> Case:
        return self.source.case

    @cached_property
    def unserved(self) -> pd.Series:
        """The MW of load at each bus that has no supply."""
        return unserved_loads(self.source)
