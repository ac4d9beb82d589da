"""Outages of branches, worked out from the net's case without converting the net again."""

from functools import cached_property

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.editor import Edits, merged
from pp_opfbounds.adapters.outages import OutageLimits
from pp_opfbounds.adapters.reading import read_edited
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Bools, Ints
from pp_opfbounds.diagnosis.islands import is_supplied, zones_between
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.remainder import Remainder
from pp_opfbounds.scenarios.steps import Step


class Outages:
    """It gives the case that reading the source with some branches out would give, wherever that is only less.

    The source's question must decide nothing.
    """

    def __init__(self, source: Source) -> None:
        self.source, case = source, source.case
        self._slacks, self._island = source.control_reader.slack_buses(), zones_between(case, np.empty(0, np.intp))
        self._reader, self._flags = source.control_reader, source.editor.branch_flags
        self._bus_rows, self._is_supplied = source.bus_rows.to_numpy(), is_supplied(source).to_numpy()
        self._loads = source.editor.bus_loads()

    def remainder_of(self, changes: Edits) -> Remainder | None:
        """Return what these changed cells leave, or None if they do anything but take branches out."""
        changes = {key: values for key, values in changes.items() if len(values)}
        if not changes or any(key not in self._flags or values.any() for key, values in changes.items()):
            return None
        found = (self._reader.footprints(key, cells.index.tolist(), self.source) for key, cells in changes.items())
        rows = [footprint.branches for footprints in found for footprint in footprints]
        return self.remainder(np.concatenate(rows)) if all(rows) else None

    def remainder(self, rows: Ints) -> Remainder | None:
        """Return what is left without these branches, or None if only reading the edited net can tell.

        That is so if the grid falls into parts that stay in the problem, or if a constraint, a curve or a term of the
        user's own concerns something that is gone.
        """
        case, zone = self.source.case, zones_between(self.source.case, rows)
        is_live = np.isin(zone, zone[self._slacks]) if self.source.drops_dead_buses else np.ones(len(zone), bool)
        if len(np.unique(zone[is_live])) != self._island.max() + 1:
            return None
        own = self._bus_rows[self._bus_rows >= 0]
        if case.buses.vm_max[own[is_live[own]]].max() < case.buses.vm_max[own].max():  # it sets those of inner buses
            return None
        branches = is_live[case.branches.from_bus]
        branches[rows] = False
        left = Remainder(case, is_live, branches)
        has_rows = (
            left.has(case.rows.sums.terms).all() and np.tile(left.units, 3)[np.r_[case.curves.x, case.curves.y]].all()
        )
        return left if has_rows and self._poses_alike(left) else None

    def unserved(self, left: Remainder) -> pd.Series:
        """Return the MW of load at each of the user's buses that has no supply."""
        return self._loads[~(self._is_supplied & left.buses[self._bus_rows]) & (self._loads.to_numpy() > 0)]

    def _poses_alike(self, left: Remainder) -> bool:
        """Return whether the question loses no more than the terms on what is gone."""
        question, case = self.source.question, left.whole
        if not left.has(case.objective.bent_terms).all():  # a bend would become a constant, or drop out
            return False
        if left.buses.all():
            return True
        # Rows with bends are scaled by the total demand, and the constant of a cost goes with its unit.
        if len(case.rows.sums.inner) or (question.arguments and question.uses_costs and not left.units.all()):
            return False
        return bool(left.buses[self._mentioned].all())

    @cached_property
    def _mentioned(self) -> Bools:
        """The buses of the case whose voltage, or one of whose elements, the question names."""
        rows = self._bus_rows[self.source.bus_rows.index.isin(self.source.question.named_buses)]
        return np.isin(np.arange(len(self.source.case.buses)), rows)


class OutageStep(Step):
    """This step has its case from `Outages`. The edited net is read only if it is needed."""

    def __init__(self, outages: Outages, left: Remainder, changes: Edits, limits: OutageLimits) -> None:
        """The source of `outages` has these `limits` in force."""
        self.outages, self.remainder, self._changes = outages, left, changes
        self.outage_limits, self.cells = limits, dict(merged(changes, limits.edits))

    @property
    def case(self) -> Case:
        return self.remainder.case

    @cached_property
    def given(self) -> Source:  # type: ignore[override]
        return read_edited(self.outages.source, self._changes)

    @cached_property
    def unserved(self) -> pd.Series:
        return self.outages.unserved(self.remainder)
