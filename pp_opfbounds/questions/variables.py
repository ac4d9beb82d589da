"""The tables of stand-ins that `variables` returns."""

import difflib
from collections.abc import Mapping
from typing import Any

from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.rows import Linear, Sums
from pp_opfbounds.questions.cells import CellStandIn
from pp_opfbounds.questions.frames import over_steps
from pp_opfbounds.questions.layout import CHARGE, COST, FIRST_CELL, FIRST_COLUMN, Layout
from pp_opfbounds.questions.stand_ins import StandIn


class UnknownName(InputError, AttributeError):
    """A table or a column has no stand-in."""


class Names:
    """Stand-ins, or tables of them, which can be taken as attributes or by name."""

    def __init__(self, title: str, members: Mapping[str, Any]) -> None:
        self._title, self._members = title, members

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, name: str) -> Any:
        if isinstance(name, str) and name in self._members:
            member = self._members[name]  # over all steps, only those are made that are used
            return over_steps(member) if isinstance(member, StandIn) and member._layout.steps is not None else member
        guess = (
            [f"res_{name}"] if f"res_{name}" in self._members else difflib.get_close_matches(str(name), self._members)
        )
        hint = f" Did you mean {guess[0]}?" if guess else ""
        raise UnknownName(f"{self._title} has no stand-in for {name!r}, only for {', '.join(self._members)}.{hint}")

    def __dir__(self) -> list[str]:
        return list(self._members)

    def __repr__(self) -> str:
        return f"<stand-ins of {self._title}: {', '.join(self._members)}>"


def variables_of(layout: Layout) -> Names:
    """Return stand-ins for each result column of this layout, each column that can be decided, and the cost."""
    tables: dict[str, dict[str, StandIn]] = {table: {} for table in layout.labels}
    for operand, (table, column) in enumerate(layout.columns, FIRST_COLUMN):
        labels = layout.labels[table]
        tables[table][column] = StandIn(layout, Sums.of(Linear.of(operand, labels)), labels, f"{table}.{column}")
    for number, ((table, column), labels) in enumerate(layout.cell_labels.items()):
        sums = Sums.of(Linear.of(FIRST_CELL + 2 * number, labels))
        tables.setdefault(table, {})[column] = CellStandIn(layout, sums, labels, f"{table}.{column}")
    if layout.steps is not None and "res_storage" in tables:
        labels = layout.labels["res_storage"]
        charge = StandIn(layout, Sums.of(Linear.of(CHARGE, labels)), labels, "res_storage.soc_percent")
        tables["res_storage"]["soc_percent"] = charge
    cost = {name: StandIn(layout, Sums.of(Linear.of(COST, [0])), None, name) for name in layout.cost_names}
    return Names("the net", {table: Names(table, columns) for table, columns in tables.items()} | cost)
