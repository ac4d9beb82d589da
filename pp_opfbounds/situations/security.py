"""The scenarios of `secure=`, as contingencies."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.ac.limits import is_set_point
from pp_opfbounds.adapters.editor import Edits, Key, merged
from pp_opfbounds.adapters.reading import read_edited
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Bools, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.joint.contingencies import Contingency
from pp_opfbounds.joint.problem import without_cost
from pp_opfbounds.problem.case import Case, LimitKind
from pp_opfbounds.problem.graphs import islands
from pp_opfbounds.problem.identity import Identity
from pp_opfbounds.problem.rows import Linear, Sums
from pp_opfbounds.results.labels import label_text
from pp_opfbounds.situations.steps import Step
from pp_opfbounds.studies.scenarios import Scenarios

AFTER_AN_OUTAGE = "max_loading_percent_nminus1"
_NO_OBJECTIVE = Sums.of(Linear.constants([0.0]))
"""A scenario has no objective, so it may cut off a bus whose voltage the user's objective needs."""
_CLIPPING_MW = 1e-9
"""A power that is clipped by less is at its limit, but for rounding."""
_SWITCHING = ("in_service", "closed", "BR_STATUS", "GEN_STATUS")


class Security:
    """It holds the checked scenarios of `secure=`, and makes a contingency of each for any base."""

    def __init__(self, net: Source, frames: Any) -> None:
        try:
            self.scenarios = Scenarios(net, frames)
        except InputError as error:
            raise InputError(f"secure=: {error}") from None
        self.index, self._net = self.scenarios.index, copy.copy(net)
        self._net.question = replace(net.question, objective=_NO_OBJECTIVE) if net.question.objective else net.question
        self._loadings_after_outage = _loadings_after_outage(net)
        if not net.free_outputs[: len(net.case.units)].any():
            raise InputError("secure= needs a slack, which takes up what a scenario changes.")

    def __len__(self) -> int:
        return len(self.index)

    def __bool__(self) -> bool:
        """An empty list of scenarios still gives the results their column `scenario`."""
        return True

    def described(self, source: Source) -> Source:
        """Return the source under the name and the fingerprint of the secure problem."""
        source, count = copy.copy(source), len(self)
        source.problem += f", with set points that also hold in {count} scenario{'s' * (count != 1)}"
        source.fingerprint = Identity.of(source.fingerprint, self.scenarios.digest()).digest[: len(source.fingerprint)]
        source.runopp_cost = np.nan
        return source

    def column_of(self, base: Step, position: int, element: str, label: int, column: Any) -> Any:
        """Return the user's column behind a cell of a scenario's net, which after an outage may be another."""
        loadings = self._loadings_after_outage.get((element, column))
        is_replaced = loadings is not None and label in loadings.index and self._has_outage(base, position)
        return AFTER_AN_OUTAGE if is_replaced else column

    def step_of(self, base: Step, position: int) -> Step:
        """Return the net in a scenario of that step, less the buses that no slack reaches."""
        edits, demand = merged(base.edits, self._edits(base, position)), None
        try:
            if not base.edits and self.scenarios.variation(position):
                source, _, demand = Step.of(self.scenarios, position)
            else:
                source = read_edited(self._net, edits)
            if len(dark := source.bus_rows.index[~_has_slack(source) & (source.bus_rows >= 0)]):
                edits = merged(edits, source.without_buses(dark))
                source, demand = read_edited(self._net, edits), None
            _refuse_clipping(base.source, source, self.scenarios.edits(position))
        except InputError as error:
            raise InputError(f"secure=: scenario {label_text(self.index[position])}: {error}") from None
        return Step(source, edits, demand)

    def contingency(self, number: int, base: Step, position: int, step: Step) -> Contingency:
        """Return a scenario of the base with this number. `step` is what `step_of` makes of it.

        What is a set point both in the net and in the scenario is not kept, so a scenario can move a fixed gen.
        """
        ours, theirs, is_free = step.source.case, base.source.case, step.source.free_outputs
        count, places = len(ours.units), {base.source.label_unit(row): row for row in range(len(theirs.units))}
        unit = np.array([places.get(step.source.label_unit(row), -1) for row in range(count)], np.intp)
        output = np.where(np.tile(unit, 2) < 0, -1, np.r_[unit, unit + len(theirs.units)])
        bus = np.append(theirs.units.bus, -1)[unit]

        def is_kept(place: Ints, base_is_fixed: Bools, is_fixed: Bools) -> Bools:
            return ~(np.append(base_is_fixed, True)[place] & is_fixed)

        their_outputs, our_outputs = (is_set_point(case, LimitKind.OUTPUT_MIN) for case in (theirs, ours))
        their_voltages, our_voltages = (is_set_point(case, LimitKind.VM_MIN) for case in (theirs, ours))
        keeps_output = ~is_free & is_kept(output, their_outputs, our_outputs)
        keeps_voltage = is_free[count:] & is_kept(bus, their_voltages, our_voltages[ours.units.bus])
        pairs = _slack_pairs(ours, np.flatnonzero(is_free[:count]))
        needs_set_point = keeps_voltage | keeps_output.reshape(2, -1).any(axis=0) | np.isin(np.arange(count), pairs)
        for row in np.flatnonzero(needs_set_point & (unit < 0)).tolist():
            raise InputError(
                f"secure=: scenario {label_text(self.index[position])} connects {step.source.name_unit(row)}, which "
                "gets no set point in the net itself. Put it in service there, or give it fixed values."
            )

        base_bus, rows = np.full(len(ours.buses), -1), step.source.bus_rows.to_numpy()
        base_bus[rows[rows >= 0]] = base.source.bus_rows.to_numpy()[rows >= 0]
        base_bus[ours.units.bus[unit >= 0]] = bus[unit >= 0]
        return Contingency(
            number,
            without_cost(ours),
            step.demand,
            is_free,
            np.array([output, np.arange(2 * count)])[:, keeps_output],
            np.unique(np.array([bus, ours.units.bus])[:, keeps_voltage], axis=1),
            np.array([bus[pairs], ours.units.bus[pairs]]),
            np.arange(len(base_bus)) if step.demand else base_bus,
        )

    def _edits(self, base: Step, position: int) -> Edits:
        """Return the cells in which a scenario differs from the net. What it switches off stays off in any setting."""
        edits = dict(self.scenarios.edits(position))
        for key, values in self.scenarios.values(position).items():
            if key[1] in _SWITCHING:
                edits[key] = edits[key].combine_first(values[values == 0])
        return merged(edits, self._loadings_after_outage) if self._has_outage(base, position) else edits

    def _has_outage(self, base: Step, position: int) -> bool:
        """Return whether the scenario switches off what is on in its base, be it by a profile or by a decision."""
        return any(
            key[1] in _SWITCHING and (base.source.editor.present(key)[values.index[values == 0]] != 0).any()
            for key, values in self.scenarios.values(position).items()
        )


def refuse_free_slack_gens(source: Source) -> None:
    """Raise if a slack has an angle that is part of the dispatch, but no cell for it."""
    for row in _slack_pairs(source.case, np.flatnonzero(source.free_outputs[: len(source.case.units)]))[1].tolist():
        if source.label_unit(row)[0] == "gen":
            raise InputError(
                f"secure=: {source.name_unit(row)} is a slack in an island that has another. "
                "pandapower's runopp leaves its angle "
                "free and runpp holds it at 0, so no set points give the dispatch. Make it an ext_grid, or no slack."
            )


def _refuse_clipping(base: Source, scenario: Source, edits: Edits) -> None:
    """Raise if `runopp` would clip a fixed sgen in the scenario, to another power than `runpp` gives it there."""
    if not any(element == "sgen" and len(values) for (element, _), values in edits.items()):
        return
    before, after = base.demands(), scenario.demands()
    was, read = (each["value"].clip(each["lowest"], each["highest"]) for each in (before, after))
    flowing = was.where((before["row"] >= 0) & (before["value"] == after["value"]), after["value"])
    for element, column, label in after.index[(after["row"] >= 0) & (abs(read - flowing) > _CLIPPING_MW)]:
        raise InputError(
            f"{column} of {element} {label} is {flowing[element, column, label]:g} there, "
            "and pandapower's runopp would make it "
            f"{read[element, column, label]:g}, since it clips a fixed sgen to its limits. Widen or remove those."
        )


def _loadings_after_outage(net: Source) -> dict[Key, pd.Series]:
    """Return the loading limits that replace `max_loading_percent` after an outage, where the net states any."""
    loadings = {}
    for element, _ in net.editor.branch_flags:
        try:
            loadings[element, "max_loading_percent"] = net.editor.present((element, AFTER_AN_OUTAGE)).dropna()
        except InputError:  # few nets have that column
            continue
    return loadings


def _has_slack(source: Source) -> Bools:
    """Return, for each of the user's buses, whether a slack is connected to it."""
    case = source.case
    island = islands(len(case.buses), *case.branches.ends)
    return np.isin(island, island[case.units.bus[source.free_outputs[: len(case.units)]]])[source.bus_rows.to_numpy()]


def _slack_pairs(case: Case, slacks: Ints) -> Ints:
    """Return, for each slack whose angle is free, the leading slack of its island and itself. The shape is (2, n).

    `runopp` frees the angles of all slacks of an island but one, where `runpp` holds them.
    """
    slacks = slacks[np.unique(case.units.bus[slacks], return_index=True)[1]]
    slacks = slacks[np.argsort(np.isnan(case.buses.fixed_angle[case.units.bus[slacks]]), kind="stable")]
    island = islands(len(case.buses), *case.branches.ends)[case.units.bus[slacks]]
    _, first, which = np.unique(island, return_index=True, return_inverse=True)
    pairs = np.array([slacks[first][which], slacks])
    return pairs[:, (pairs[0] != pairs[1]) & np.isnan(case.buses.fixed_angle[case.units.bus[slacks]])]
