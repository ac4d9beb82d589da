"""The results that stand-ins can stand for."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_opfbounds.errors import InputError

COST, LOSSES, NEEDED_VOLTAGE, FIRST_COLUMN = range(4)
"""The operands of a stand-in's terms. A column's elements go by the user's labels.

The first column is the buses' voltage. A needed voltage is the same, but cannot drop out if its bus has no supply.
"""
FIRST_CELL = 1000
"""From here on, each column that can be decided has two operands: for its cells' values, and for `map`."""
CHARGE = FIRST_CELL - 1
"""This is a storage's `soc_percent`, which only a schedule has."""
STEP = 10_000
"""A term in one step of a schedule has this, times the step's number from 1, added to its operand."""


@dataclass(frozen=True, eq=False)
class Layout:
    """A layout is a net's result columns, with enough of its structure to tell it from another net."""

    columns: tuple[tuple[str, str], ...]
    labels: Mapping[str, pd.Index]
    """The index of each result table."""
    buses: Mapping[str, np.ndarray]
    """For each result table, the buses at which its elements are connected."""
    cost_names: tuple[str, ...]
    is_cost_curved: bool
    cell_labels: Mapping[tuple[str, str], pd.Index]
    """The index of each column that can be decided."""
    steps: pd.Index | None = None
    """The labels of a schedule's steps, if the stand-ins are over those."""

    @property
    def cells(self) -> list[tuple[str, str]]:
        return [*self.cell_labels]

    def difference(self, other: "Layout") -> str | None:
        """Say what differs. A copy of a net, or the net with other loads and limits, counts as the same."""
        if self.columns != other.columns:
            return "formats"
        for table, labels in self.labels.items() if other is not self else ():
            if not (labels.equals(other.labels[table]) and np.array_equal(self.buses[table], other.buses[table])):
                return f"{table.removeprefix('res_')} tables"
        return None

    def require_same_net(self, other: "Layout") -> None:
        """Raise an `InputError` if the other layout is that of another net."""
        if part := self.difference(other):
            raise InputError(
                f"These stand-ins are of another net: the {part} differ. "
                "Call variables(net) on the net that is solved, after adding or removing elements."
            )

    def require_same_steps(self, steps: pd.Index | None) -> None:
        """Raise an `InputError` unless the stand-ins are over these steps, or both are of a single dispatch."""
        if (steps is None) != (self.steps is None):
            raise InputError("Stand-ins of variables(net) and of variables(net, profiles) cannot be combined.")
        if self.steps is not None and self.steps is not steps and not self.steps.equals(steps):
            raise InputError(
                "These stand-ins are of other steps. Call variables(net, profiles) with the same profiles."
            )
