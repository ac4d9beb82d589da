"""A source whose question leaves cells to be chosen, and the way back from a setting to the user's tables."""

import copy

import numpy as np
import pandas as pd

from pp_opfbounds.ac.completion import at_reference_angles, completed_voltages
from pp_opfbounds.adapters.choices import ChoiceBuilder, edits_of
from pp_opfbounds.adapters.controls import Control, find_controls
from pp_opfbounds.adapters.editor import Edits
from pp_opfbounds.adapters.magnitudes import check_magnitudes
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Bools
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Point

_COLUMNS = {"element": object, "index": np.int64, "column": object, "value": object, "chosen": object}


def no_decisions() -> pd.DataFrame:
    return pd.DataFrame(columns=list(_COLUMNS)).astype(_COLUMNS)


def setting_space_of(
    source: Source, like: "SettingSpace | None" = None, allows_idle: bool = False
) -> "SettingSpace | None":
    """Return the source with its choices, or None if its question decides nothing.

    With `allows_idle`, it is no error if an element that `decide` names is out of service. Its cells stay as they are.
    """
    if not (decisions := source.question.decisions):
        return None
    closed, controls = find_controls(source, decisions, allows_idle)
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
            closed.control_reader, self._controls, given.question.decisions, like._builder if like else None
        )
        self.whole = copy.copy(closed)
        """It has every branch that some setting has, and its case has the choices."""
        self.whole.case = self._builder.case()
        if given.stored_point is not None and closed is not given:
            self.whole.stored_point = None

    def edits(self, setting: Bools) -> Edits:
        """Return the value of every decided cell in this setting."""
        assert self.whole.case.choices is not None
        return edits_of([self._builder.options[origin] for origin in self.whole.case.choices.origin[setting]])

    def table(self, setting: Bools | None) -> pd.DataFrame:
        """Return every decided cell, with its value in the net and the chosen one."""
        edits, rows = None if setting is None else self.edits(setting), []
        for control in self._controls:
            kind = bool if self.given.editor.is_flag(control.key) and control.key[0] != "branch" else float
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
        if len(point.output) != 2 * len(source.case.units):
            return None
        rows, ours = source.bus_rows.to_numpy(), self.whole.bus_rows.to_numpy()
        known, voltages = np.array([point.vm, point.va]), np.full((2, len(source.case.buses)), np.nan)
        voltages[:, rows[rows >= 0]] = known[:, ours[rows >= 0]]
        voltages[:, source.case.units.bus] = known[:, self.whole.case.units.bus]
        vm, va = completed_voltages(source.case, voltages[0], at_reference_angles(source.case, voltages[1]))
        return Point(vm, va, point.output)
