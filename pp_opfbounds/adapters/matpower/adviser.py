"""Explanations in the words of a MATPOWER case."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.adviser import Adviser
from pp_opfbounds.adapters.matpower.columns import Branch, Bus, Gen
from pp_opfbounds.adapters.matpower.data import CaseData, Table
from pp_opfbounds.adapters.matpower.dispatch import unit_count
from pp_opfbounds.arrays import Bools

_AREAS = {Bus.BUS_AREA: "in area {:g}", Bus.ZONE: "in zone {:g}", Bus.BASE_KV: "at {:g} kV"}


class CaseAdviser(Adviser):
    """The `Adviser` of a MATPOWER case."""

    how_to_get_results = (
        "To get $its_results, call write_solution(case) on $certificate, with case = {} or the case's own dict."
    )

    def __init__(self, data: CaseData) -> None:
        self._data = data

    def open_links(self, inside: Bools) -> list[str]:
        data = self._data
        every = Table("branch", data.branch.matrix, np.arange(len(data.branch.matrix)))
        ends = np.array([data.buses_of(every, column) for column in (Branch.F_BUS, Branch.T_BUS)])
        is_inside = (ends >= 0) & inside[ends]
        links = []
        for row in np.flatnonzero(is_inside[0] != is_inside[1]).tolist():
            state = "ends at an isolated bus (type 4)" if every.matrix[row, Branch.BR_STATUS] else "is out of service"
            links.append(f"{every.name_row(row)} {state}")
        return links

    def one_way_units(self) -> Bools:
        return np.arange(unit_count(self._data)) < len(self._data.gen)

    def windings(self) -> pd.DataFrame:
        branch = self._data.branch
        rows = np.flatnonzero((branch[Branch.TAP] != 0) | (branch[Branch.SHIFT] != 0))
        cells = {"element": "branch", "index": branch.rows[rows] + 1, "column": "SHIFT"}
        return pd.DataFrame({"row": rows, **cells, "degrees": branch[Branch.SHIFT][rows]})

    def areas(self, element: str, indices: Sequence[int]) -> list[str]:
        data = self._data
        rows = Table(element, getattr(data, element).matrix, np.array(indices) - 1)
        buses = data.buses_of(rows, Gen.GEN_BUS)  # every matrix begins with a bus number
        for column, words in _AREAS.items():
            if len(np.unique(data.bus[column])) > 1:
                return [words.format(value) for value in data.bus[column][buses]]
        return []
