"""A source whose question leaves cells to be chosen, and the way back from a setting to the user's tables."""

import copy
import itertools
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.ac.completion import at_reference_angles, completed_voltages
from pp_opfbounds.adapters.choices import ChoiceBuilder, edits_of
from pp_opfbounds.adapters.commitment import Stoppable, in_order, with_stoppable
from pp_opfbounds.adapters.controls import Control, find_controls
from pp_opfbounds.adapters.editor import Edits, Key
from pp_opfbounds.adapters.magnitudes import check_magnitudes
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Bools
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.rows import Linear, Operand, Rows
from pp_opfbounds.questions.cells import CellValues

_COLUMNS = {"element": object, "index": np.int64, "column": object, "value": object, "chosen": object}


def no_decisions() -> pd.DataFrame:
    return pd.DataFrame(columns=list(_COLUMNS)).astype(_COLUMNS)


def setting_space_of(
    source: Source, like: "SettingSpace | None" = None, row: Edits | None = None
) -> "SettingSpace | None":
    """Return the source with its choices, or None if its question decides nothing.

    With the edits of a `row`, an element that `decide` names may be out of service. Its cells stay as they are.
    """
    if not (decisions := source.question.decisions):
        return None
    closed, controls = find_controls(source, decisions, row)
    if closed.refusal:
        raise InputError(closed.refusal)
    return SettingSpace(source, closed, controls, like) if controls else None


class SettingSpace:
    """It holds the input as it was given, and the one case whose choices cover all settings of the decided cells."""

    def __init__(self, given: Source, closed: Source, controls: list[Control], like: "SettingSpace | None") -> None:
        """`like` belongs to an input that differs only in its units and costs. Its converted steps are used again."""
        assert given.question.decisions is not None
        self.given, self._controls = given, controls
        check_magnitudes(closed)
        self._builder: ChoiceBuilder = ChoiceBuilder(
            closed.control_reader, self._controls, given.question, like._builder if like else None
        )
        case = self._builder.case()
        assert case.choices is not None
        options: dict[tuple[Key, int], dict[Any, list[int]]] = {}
        for number, origin in enumerate(case.choices.origin.tolist()):
            for control, value in zip(*self._builder.options[origin], strict=True):
                for label in control.labels:
                    options.setdefault((control.key, label), {}).setdefault(value, []).append(number)
        self.cells = CellValues(given.control_reader.present, options, given.controlled_taps)
        self._stoppable = [
            (each, label, footprint)
            for each in controls
            for label, footprint in zip(each.labels, each.footprints, strict=False)
            if footprint.unit >= 0
        ]
        self.whole = closed.with_choices(self._with_units(case, closed) if self._stoppable else case, self.cells)
        """It has every branch and every unit that some setting has, and its case has the choices."""
        if given.stored_point is not None and closed is not given:
            self.whole.stored_point = None

    @cached_property
    def once(self) -> set[tuple[Key, int]]:
        """The cells that `decide_once` names."""
        assert self.given.question.decisions is not None
        entries, present = self.given.question.decisions.once, self.cells.present
        return {(each.key, label) for each in entries for own in each.groups(present(each.key).index) for label in own}

    @property
    def stopped_units(self) -> list[int]:
        """The units of the whole case that some setting may stop."""
        return [footprint.unit for _, _, footprint in self._stoppable]

    @property
    def _units(self) -> Stoppable:
        on = [self.cells.options[control.key, label].get(1.0, []) for control, label, _ in self._stoppable]
        is_on = Linear.of(Operand.OPTION, [*itertools.chain(*on)])
        is_fixed = np.array([footprint.is_fixed for _, _, footprint in self._stoppable])
        entries = np.arange(len(on)).repeat([*map(len, on)])
        return Stoppable(np.array(self.stopped_units), is_on.sum_by(entries, len(on)), is_fixed)

    def _with_units(self, case: Case, closed: Source) -> Case:
        gens = {
            (control.key, label): False for control, label, _ in self._stoppable if control.key == ("gen", "in_service")
        }
        return with_stoppable(case, self._units, closed.control_reader.closed(gens).case.buses, closed)

    def without_mirror_images(self) -> "SettingSpace":
        """Return the space with one setting left of those that only swap units which are alike.

        That loses no optimum only if nothing else tells those units apart, as a scenario or another step could.
        """
        if not self._stoppable:
            return self
        case, space = self.whole.case, copy.copy(self)
        terms = case.terms  # the rows that stop units are the only ones with options, unless the question has cells
        is_own = np.bincount(terms.entry, terms.operand == Operand.OPTION)[terms.entry] > 0
        is_own &= terms.entry < len(case.rows)
        named = set(terms.element[(terms.operand <= Operand.Q) & ~is_own].tolist())
        is_told_apart = bool(self.given.question.mentioned_cells) or self.given.question.depends_on(("poly_cost", ""))
        kinds: list[object] = [
            None
            if is_told_apart or footprint.unit in named or len(each.labels) > 1
            else (each.key, each.present, each.values)
            for each, _, footprint in self._stoppable
        ]
        space.whole = copy.copy(self.whole)
        space.whole.case = replace(case, rows=Rows.concatenate([in_order(case, self._units, kinds), case.rows]))
        return space

    def edits(self, setting: Bools) -> Edits:
        """Return the value of every decided cell in this setting."""
        assert self.whole.case.choices is not None
        return edits_of([self._builder.options[origin] for origin in self.whole.case.choices.origin[setting]])

    def table(self, setting: Bools | None) -> pd.DataFrame:
        """Return every decided cell, with its value in the net and the chosen one."""
        edits, rows = None if setting is None else self.edits(setting), []
        for control in self._controls:
            is_flag = self.given.editor.is_flag(control.key) and not control.key[1].endswith("STATUS")
            kind: Any = bool if is_flag else (lambda name: name) if control.key[1] == "std_type" else float
            for label, present in zip(control.labels, control.present, strict=True):
                rows.append(
                    (
                        control.key[0],
                        label,
                        control.key[1],
                        kind(present),
                        kind(edits[control.key][label]) if edits else np.nan,
                    )
                )
        table = pd.DataFrame(rows, columns=list(_COLUMNS)).infer_objects()
        return table.astype({"element": object, "column": object})

    def why_own_is_barred(self) -> str:
        """Return why the input's own setting does not count, provided that it does not."""
        if any(len({*control.present}) > 1 or control.present[0] not in control.values for control in self._controls):
            return "is not among those allowed"
        if (self.given.bus_rows >= 0).sum() < (self.whole.bus_rows >= 0).sum():
            return "leaves buses without supply"
        assert self.whole.case.choices is not None
        if self.whole.case.choices.is_radial:
            return "is not radial, or does not connect every bus to a slack"
        return "does not connect every bus to a slack"

    def has_changes(self, setting: Bools | None) -> bool:
        assert self.whole.case.choices is not None
        return setting is not None and bool(self.whole.case.choices.changes[setting].any())

    def carried_over(self, point: Point, source: Source) -> Point | None:
        """Return a point of the whole case as one of `source`, which is the input with that point's setting."""
        known_units = {self.whole.label_unit(row): row for row in range(len(self.whole.case.units))}
        units = [known_units.get(source.label_unit(row), -1) for row in range(len(source.case.units))]
        if -1 in units:
            return None
        rows, ours = source.bus_rows.to_numpy(), self.whole.bus_rows.to_numpy()
        known, voltages = np.array([point.vm, point.va]), np.full((2, len(source.case.buses)), np.nan)
        voltages[:, rows[rows >= 0]] = known[:, ours[rows >= 0]]
        voltages[:, source.case.units.bus] = known[:, self.whole.case.units.bus[units]]
        vm, va = completed_voltages(source.case, voltages[0], at_reference_angles(source.case, voltages[1]))
        return Point(vm, va, point.output.reshape(2, -1)[:, units].ravel())
