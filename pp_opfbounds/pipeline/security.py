"""The scenarios of `secure=`, as contingencies."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pp_opfbounds.ac.limits import is_set_point
from pp_opfbounds.ac.power_flow import Response
from pp_opfbounds.adapters.editor import Edits, merged
from pp_opfbounds.adapters.labels import label_text
from pp_opfbounds.adapters.outages import LIMIT_COLUMNS, OutageLimits, is_outage, switched_off
from pp_opfbounds.adapters.reading import read_edited
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.adapters.tap_controllers import refusal
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.diagnosis.islands import connected_to, slack_buses, unserved_loads
from pp_opfbounds.errors import InputError
from pp_opfbounds.joint.contingencies import Contingency, Ties, limits_at
from pp_opfbounds.joint.problem import without_cost
from pp_opfbounds.pipeline.differences import Differences
from pp_opfbounds.pipeline.reaction import Reaction
from pp_opfbounds.problem.case import Case, LimitKind
from pp_opfbounds.problem.graphs import islands
from pp_opfbounds.problem.rows import Linear, Sums
from pp_opfbounds.scenarios.scenarios import Scenarios
from pp_opfbounds.scenarios.steps import Step

_NO_OBJECTIVE = Sums.of(Linear.constants([0.0]))
"""A scenario has no objective, so it may cut off a bus whose voltage the user's objective needs."""
_INJECTIONS = ("load", "sgen", "storage", "motor", "poly_cost", "gencost")
"""No edit of these tables changes which buses a slack reaches."""
_LOSSES = ("loss_percent", "loss_mw", "LOSS0", "LOSS1")
_AMPLE = 1.001
"""The range of a distributed slack's surplus is this much wider than it has to be, which covers its rounding."""


class Security:
    """It holds the checked scenarios of `secure=`, and makes a contingency of each for any base."""

    def __init__(self, net: Source, frames: Any, reaction: Reaction, may_skip: bool = False) -> None:
        self.reaction, self.may_skip = reaction, may_skip
        try:
            net.refuse_in_scenarios()
            reaction.response(net)
            self.scenarios = Scenarios(Step(net), frames)
            for table, column in self.scenarios.keys:
                if table == "dcline" and column in _LOSSES:
                    raise InputError(f"a scenario cannot change {column} of a dcline, whose ends keep their powers.")
                if reaction.is_distributed and column == "slack_weight":
                    raise InputError("with distributed_slack, a scenario cannot change slack_weight.")
                if reaction.enforces_q and (table, column) == ("gen", "vm_pu"):
                    raise InputError("with enforce_q_lims, a scenario cannot change vm_pu of a gen.")
            _refuse_other_tap_ranges(net, self.scenarios)
            # Limits that contradict each other are an error before any work.
            if len(self.scenarios) and any(map(switched_off, self.scenarios.extremes())):
                next(filter(None, (self._limits(Step(net), k) for k in range(len(self.scenarios)))), None)
        except InputError as error:
            raise InputError(f"secure=: {error}") from None
        self.index, self._net = self.scenarios.index, copy.copy(net)
        self._net.question = replace(net.question, objective=_NO_OBJECTIVE) if net.question.objective else net.question
        if not net.free_outputs[: len(net.case.units)].any():
            raise InputError("secure= needs a slack, which takes up what a scenario changes.")

    def __len__(self) -> int:
        return len(self.index)

    def __bool__(self) -> bool:
        """An empty list of scenarios still gives the results their column `scenario`."""
        return True

    @property
    def description(self) -> str:
        scenarios = f"{len(self)} scenario{'s' * (len(self) != 1)}"
        return f"with set points that also hold in {scenarios}{self.reaction.description}"

    @property
    def options(self) -> dict[str, Any]:
        """The further arguments that are in use, as plain values."""
        return self.reaction.options | ({"skip_insecure": True} if self.may_skip else {})

    def differences(self, base: Step) -> Differences:
        def model(is_outage: bool) -> tuple[Case, Response]:
            source = base.source
            if is_outage and not base.outage_limits and (edits := self.scenarios.limits_after(base.edits).edits):
                source = read_edited(self._net, merged(base.edits, edits))
            return self._model(source)

        return Differences(base.source, self.scenarios.columns, model)

    def _model(self, source: Source) -> tuple[Case, Response]:
        """Return the case as a power flow has it. A fixed voltage that may be let go of gets its bus's limits."""
        case, response = source.case_with_set_powers, self.reaction.response(source)
        if response.lets_go is not None:
            own, stated = np.array([case.buses.vm_min, case.buses.vm_max]), source.bus_voltage_limits
            vm_min, vm_max = np.where(response.lets_go & is_set_point(case, LimitKind.VM_MIN), stated, own)
            case = replace(case, buses=replace(case.buses, vm_min=vm_min, vm_max=vm_max))
        return case, response

    def step_of(self, base: Step, position: int) -> Step:
        """Return the net in a scenario of that step, less the buses that no slack reaches."""
        try:
            limits = self._limits(base, position)
            edits = merged(merged(base.edits, self._edits(position)), limits.edits if limits else {})
            if not base.edits and self.scenarios.variation(position):
                step = self.scenarios.step(position)
            else:
                step = Step(read_edited(self._net, edits), edits, limits)
            source = step.source
            if len(dark := source.bus_rows.index[~connected_to(source, slack_buses(source)) & (source.bus_rows >= 0)]):
                edits = merged(edits, source.without_buses(dark))
                step = Step(read_edited(self._net, edits), edits, limits)
        except InputError as error:
            raise InputError(f"secure=: scenario {label_text(self.index[position])}: {error}") from None
        return step

    def branches_out(self, position: int) -> list[tuple[str, int]] | None:
        """Return the branches that a scenario takes out, or None if it may change the topology in another way."""
        branches = []
        for key, values in self._edits(position).items():
            if key in self._net.editor.branch_flags and not values.any():
                branches += [(key[0], label) for label in values.index.tolist()]
            elif len(values) and not (self.scenarios.shortcut or key[0] in _INJECTIONS or key in LIMIT_COLUMNS):
                return None
        return branches

    def supplied(self, base: Step, position: int) -> Bools:
        """Return, for each of the user's buses, whether a slack reaches it in a scenario of that step."""
        if (branches := self.branches_out(position)) is None:
            return self.step_of(base, position).source.bus_rows.to_numpy() >= 0
        return connected_to(base.source, slack_buses(base.source), rows_of(base.source, branches))

    def unserved_mw(self, base: Step, position: int) -> float:
        """Return the load without supply in a scenario of that step. An outage of branches needs no reading."""
        if self.branches_out(position) is not None:
            supplied, flags = self.supplied(base, position), self._net.editor.branch_flags
            if supplied.all() or all(key in flags or values.empty for key, values in self._edits(position).items()):
                return float(unserved_loads(base.source, supplied).sum())
        return float(unserved_loads(self.step_of(base, position).source).sum())

    def contingency(self, number: int, base: Step, position: int, step: Step) -> Contingency:
        """Return a scenario of the base with this number. `step` is what `step_of` makes of it.

        What is a set point both in the net and in the scenario is not kept, so a scenario can move a fixed gen.
        """
        try:
            return self._contingency(number, base, step)
        except InputError as error:
            raise InputError(f"secure=: scenario {label_text(self.index[position])} {error}") from None

    def _contingency(self, number: int, base: Step, step: Step) -> Contingency:
        (ours, response), theirs, is_free = self._model(step.source), base.case, step.source.free_outputs
        count, places = len(ours.units), {base.source.label_unit(row): row for row in range(len(theirs.units))}
        unit = np.array([places.get(step.source.label_unit(row), -1) for row in range(count)], np.intp)
        output = np.where(np.tile(unit, 2) < 0, -1, np.r_[unit, unit + len(theirs.units)])
        bus, regulated = (np.append(each, -1)[unit] for each in (theirs.units.bus, theirs.regulated_bus))
        slacks = np.flatnonzero(is_free[:count])
        if len(slacks) > 1:
            ours = _with_moved_angles(ours, slacks, np.isnan(theirs.buses.fixed_angle[bus[slacks]]))

        def is_kept(place: Ints, base_is_fixed: Bools, is_fixed: Bools) -> Bools:
            return ~(np.append(base_is_fixed, True)[place] & is_fixed)

        their_outputs, our_outputs = (is_set_point(case, LimitKind.OUTPUT_MIN) for case in (theirs, ours))
        their_voltages, our_voltages = (is_set_point(case, LimitKind.VM_MIN) for case in (theirs, ours))
        weights = np.pad(np.zeros(count) if response.weights is None else response.weights, (0, count))
        keeps_output = ~is_free & ~ours.follows & is_kept(output, their_outputs, our_outputs)
        if weights.any():  # the slack then has a set point too
            keeps_output |= (weights > 0) | np.isin(np.arange(2 * count), slacks)
        keeps_voltage = is_free[count:] & is_kept(regulated, their_voltages, our_voltages[ours.regulated_bus])
        pairs = _slack_pairs(ours, slacks)
        needs_set_point = keeps_voltage | keeps_output.reshape(2, -1).any(axis=0) | np.isin(np.arange(count), pairs)
        for row in np.flatnonzero(needs_set_point & (unit < 0)).tolist():
            raise InputError(
                f"connects {step.source.name_unit(row)}, which gets no set point in the net itself. "
                "Put it in service there, or give it fixed values."
            )

        base_bus, rows = np.full(len(ours.buses), -1), step.source.bus_rows.to_numpy()
        base_bus[rows[rows >= 0]] = base.source.bus_rows.to_numpy()[rows >= 0]
        base_bus[ours.units.bus[unit >= 0]] = bus[unit >= 0]

        moves = self.reaction.moves(step.source)
        held, least_move = ours.regulated_bus, np.full(len(ours.buses), np.inf)
        np.minimum.at(least_move, held[keeps_voltage], moves[2, keeps_voltage])
        base_held, held = np.unique(np.array([regulated, held])[:, keeps_voltage], axis=1)
        lets_go = np.zeros(len(held), bool) if response.lets_go is None else response.lets_go[held]
        ties = Ties(
            np.r_[output[keeps_output], 2 * len(theirs.units) + base_held],
            np.r_[np.flatnonzero(keeps_output), 2 * count + held],
            np.r_[moves[:2].ravel()[keeps_output], least_move[held]],
            np.pad(weights[keeps_output], (0, len(held))),
            np.pad(lets_go, (keeps_output.sum(), 0)),
        )
        return Contingency(
            number,
            without_cost(ours),
            step.demand,
            response,
            ties,
            _most_surplus(ties, theirs, ours),
            np.array([bus[pairs], ours.units.bus[pairs]]),
            np.arange(len(base_bus)) if step.demand else base_bus,
        )

    def _edits(self, position: int) -> Edits:
        """Return the cells in which a scenario differs from the net. What it switches off stays off in any setting."""
        return merged(self.scenarios.changes(position), switched_off(self.scenarios.values(position)))

    def _limits(self, base: Step, position: int) -> OutageLimits | None:
        """Return the limits after an outage if the base is one, or if the scenario switches off what is on there."""
        if base.outage_limits or is_outage(base.source.editor, self.scenarios.values(position)):
            return self.scenarios.limits_after(merged(base.edits, self.scenarios.changes(position)))
        return None


def _refuse_other_tap_ranges(net: Source, scenarios: Scenarios) -> None:
    """Raise if a controlled tap could come into a scenario at a position outside its range there."""
    started = {key[0]: present.index for key, present, _ in scenarios.columns if key[1] == "tap_pos"}
    for column in (each for each in scenarios.columns if each.key[1] in ("tap_min", "tap_max")):
        element, end = column.key
        for label in column.changes(column.furthest()).index.difference(started.get(element, [])):
            if name := net.controlled_taps.get(((element, "tap_pos"), label)):
                raise refusal(name, f"a scenario that changes {end} of {element} {label} has to set its tap_pos too")


def rows_of(source: Source, branches: list[tuple[str, int]]) -> Ints:
    """Return the case's rows of those of these branches that it has."""
    rows, labels = source.branch_rows.to_numpy(), source.branch_rows.index
    is_named = np.zeros(len(rows), bool)
    for element in {element for element, _ in branches}:
        own = [label for each, label in branches if each == element]
        is_named |= (labels.get_level_values(0) == element) & labels.get_level_values(1).isin(own)
    return rows[is_named & (rows >= 0)]


def _most_surplus(ties: Ties, base: Case, own: Case) -> float:
    """Return the most that a distributed slack can make up for, by the limits of the units that share it."""
    sharers = ties.where((ties.weight > 0) & np.isfinite(ties.move))
    if not len(sharers.own):
        return 0.0
    change: Floats = (limits_at(own)[sharers.own] - limits_at(base)[sharers.base]).magnitude
    if (most := float(((change + sharers.move) / sharers.weight).min())) == np.inf:
        raise InputError("has no unit with limits on P among those that share the slack. Give one of them both.")
    return _AMPLE * most


def _with_moved_angles(case: Case, slacks: Ints, is_moved: Bools) -> Case:
    """Return the case with the angles free that the dispatch has moved, in islands where another slack holds one."""
    island, bus, angle = islands(len(case.buses), *case.branches.ends), case.units.bus[slacks], case.buses.fixed_angle
    held = island[bus[~is_moved & np.isfinite(angle[bus])]]
    is_free = np.isin(np.arange(len(angle)), bus[is_moved & np.isin(island[bus], held)])
    return replace(case, buses=replace(case.buses, fixed_angle=np.where(is_free, np.nan, angle)))


def _slack_pairs(case: Case, slacks: Ints) -> Ints:
    """Return, for each slack whose angle is free, the leading slack of its island and itself. The shape is (2, n)."""
    slacks = slacks[np.unique(case.units.bus[slacks], return_index=True)[1]]
    slacks = slacks[np.argsort(np.isnan(case.buses.fixed_angle[case.units.bus[slacks]]), kind="stable")]
    island = islands(len(case.buses), *case.branches.ends)[case.units.bus[slacks]]
    _, first, which = np.unique(island, return_index=True, return_inverse=True)
    pairs = np.array([slacks[first][which], slacks])
    return pairs[:, (pairs[0] != pairs[1]) & np.isnan(case.buses.fixed_angle[case.units.bus[slacks]])]
