"""A MATPOWER case's branches, taps, shunts and generators, as things to decide."""

from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.control_reader import ControlReader, Footprint, Role, edits_of_states
from pp_opfbounds.adapters.editor import Edits, Key
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Complexes, Ints
from pp_opfbounds.problem.case import Branches


class CaseControlReader(ControlReader[Source]):
    """It knows which cells of a MATPOWER case can be decided."""

    roles: ClassVar = {
        ("branch", "BR_STATUS"): Role.SERVICE,
        ("branch", "TAP"): Role.TAP,
        ("branch", "SHIFT"): Role.TAP,
        ("bus", "BS"): Role.SHUNT,
        ("gen", "GEN_STATUS"): Role.UNIT,
    }

    def present(self, key: Key) -> pd.Series:
        cells = self.source.editor.present(key)
        return (cells > 0).astype(float) if key[1].endswith("STATUS") else cells

    def own_values(self, key: Key, label: int) -> str:
        return f"A case states none, so give the values: decide={{{key!r}: {{{label}: [...]}}}}."

    def closed(self, states: Mapping[tuple[Key, int], bool]) -> Source:
        return self.source.edited(edits_of_states(states)) if states else self.source

    def footprints(self, key: Key, labels: Sequence[int], given: Source) -> Iterator[Footprint]:
        if key[0] == "bus":
            return (Footprint(bus=row) for row in self.source.bus_rows[labels].tolist())
        if key[0] == "gen":
            units = {self.source.label_unit(row)[:2]: row for row in range(len(self.source.case.units))}
            return (Footprint(unit=units.get(("gen", label), -1)) for label in labels)
        rows = self.source.branch_rows.tolist()
        return (Footprint([row] if (row := rows[label - 1]) >= 0 else []) for label in labels)

    def slack_buses(self) -> Ints:
        return np.flatnonzero(np.isfinite(self.source.case.buses.fixed_angle))

    def grid_with(self, edits: Edits) -> tuple[Branches, Complexes]:
        case = self.source.edited(edits).case
        return case.branches, case.buses.shunt

    def check_fusing(self, buses: Ints, name: str) -> None:
        """A case has no switch that fuses buses."""
