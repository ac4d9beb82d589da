"""A MATPOWER case's branches, taps and shunts, as things to decide."""

from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.control_reader import ControlReader, Footprint, Role
from pp_opfbounds.adapters.editor import Edits, Key
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Complexes, Ints
from pp_opfbounds.problem.case import Branches

_STATUS = ("branch", "BR_STATUS")


class CaseControlReader(ControlReader[Source]):
    """It knows which cells of a MATPOWER case can be decided."""

    roles: ClassVar = {
        _STATUS: Role.SERVICE,
        ("branch", "TAP"): Role.TAP,
        ("branch", "SHIFT"): Role.TAP,
        ("bus", "BS"): Role.SHUNT,
    }

    def own_values(self, key: Key, label: int) -> str:
        return f"A case states none, so give the values: decide={{{key!r}: {{{label}: [...]}}}}."

    def closed(self, states: Mapping[tuple[Key, int], bool]) -> Source:
        status = pd.Series({label: float(state) for (_, label), state in states.items()})
        return self.source.edited({_STATUS: status}) if states else self.source

    def footprints(self, key: Key, labels: Sequence[int], given: Source) -> Iterator[Footprint]:
        if key[0] == "bus":
            return (Footprint(bus=row) for row in self.source.bus_rows[labels].tolist())
        rows = self.source.branch_rows.tolist()
        return (Footprint([row] if (row := rows[label - 1]) >= 0 else []) for label in labels)

    def slack_buses(self) -> Ints:
        return np.flatnonzero(np.isfinite(self.source.case.buses.fixed_angle))

    def grid_with(self, edits: Edits) -> tuple[Branches, Complexes]:
        case = self.source.edited(edits).case
        return case.branches, case.buses.shunt

    def check_fusing(self, buses: Ints, name: str) -> None:
        """A case has no switch that fuses buses."""
