"""The cells that `decide` names, found in the user's tables."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from pp_opfbounds.adapters.control_reader import ControlReader, Footprint, Role
from pp_opfbounds.adapters.editor import Edits, Key
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.errors import InputError
from pp_opfbounds.questions.decisions import DecideEntry, Decisions

_STATES = (0.0, 1.0)
_CELLS_PER_SECOND = 5000
"""Preparing choices cannot be stopped halfway. It gets through at least this many cells in a second."""
_OVERRUN_SECONDS = 2.0
"""A call may outlast its time limit by this much."""


@dataclass(frozen=True)
class Control:
    """A control is one or more cells of a column that always take the same value."""

    key: Key
    role: Role
    labels: tuple[int, ...]
    present: tuple[Any, ...]
    """The value that each cell has in the input."""
    values: tuple[Any, ...]
    """The values to choose from."""
    names: tuple[str, ...]
    is_named: bool
    """Whether the user gave its indices. If not, it is left out where it has no effect, and no error is raised."""
    footprints: tuple[Footprint, ...] = ()
    """What each cell acts on. A control that stays open has none, since the closed input has it open already."""

    @property
    def is_stepped(self) -> bool:
        return self.role in (Role.TAP, Role.SHUNT)

    @property
    def stays_open(self) -> bool:
        return not self.is_stepped and not any(self.values)


def refuse_too_many(source: Source, seconds: float) -> None:
    """Raise an `InputError` if the source's question decides more cells than can be prepared within a time limit."""
    entries = source.question.decisions.entries if source.question.decisions else ()
    present = {key: _present(source.control_reader, key) for key in source.question.decided_keys}
    count = sum(len(group) for entry in entries for group in entry.groups(present[entry.key]))
    if count > (most := _CELLS_PER_SECOND * (seconds + _OVERRUN_SECONDS)):
        raise InputError(
            f"decide has {count:,} cells, but at most {most:,.0f} can be prepared with time_limit={seconds:g}. "
            f"Name fewer, or allow a second for every {_CELLS_PER_SECOND:,}."
        )


def switched_off(edits: Edits) -> set[tuple[Key, int]]:
    """Return the cells in which these edits take an element out of service."""
    statuses = (key for key in edits if key[1] == "in_service" or key[1].endswith("STATUS"))
    return {(key, label) for key in statuses for label in edits[key].index[edits[key] <= 0].tolist()}


def _without(control: Control, cells: set[tuple[Key, int]]) -> Control:
    kept = [k for k, label in enumerate(control.labels) if (control.key, label) not in cells]
    parts: Any = {name: tuple(getattr(control, name)[k] for k in kept) for name in ("labels", "present", "names")}
    return replace(control, **parts)


def find_controls(source: Source, decisions: Decisions, row: Edits | None) -> tuple[Source, list[Control]]:
    """Return the input with all decided cells closed that may close, and the controls on its case.

    `row` has the edits that have made this source of the user's net, if any have. What they switch off is not decided.
    A control without effect is then left out even if the user named it, and there may be none left.
    """
    control_reader, allows_idle = source.control_reader, row is not None
    keys = dict.fromkeys(entry.key for entry in decisions.entries)
    present = {key: _present(control_reader, key) for key in keys}
    controls = [each for entry in decisions.entries for each in _controls(control_reader, entry, present[entry.key])]
    cells = Counter((control.key, label) for control in controls for label in control.labels)
    for (key, label), count in cells.items():
        if count > 1:
            raise InputError(f"decide names {_name(source, key, label)} twice.")
    if off := switched_off(row or {}):
        controls = [rest for each in controls if (rest := _without(each, off)).labels]
    # What is closed here has to be supplied in every setting, so nothing may be closed that no setting closes.
    switched = [control for control in controls if not control.is_stepped]
    closed = control_reader.closed(
        {(each.key, label): not each.stays_open for each in switched for label in each.labels}
    )

    reaching, control_reader, found = [], closed.control_reader, {}
    for key in keys:
        labels = [label for each in controls if each.key == key and not each.stays_open for label in each.labels]
        found[key] = control_reader.footprints(key, labels, source)
    for control in controls:
        if control.stays_open:
            reaching.append(control)
            continue
        footprints = tuple(next(found[control.key]) for _ in control.labels)
        idle = [name for name, footprint in zip(control.names, footprints, strict=True) if footprint.is_idle]
        if idle and control.is_named and not allows_idle:
            raise InputError(
                f"decide: {idle[0]} has no effect, as its element is out of service, bypassed, held open "
                "or not supplied in any setting. Leave it out, or put that in service."
            )
        if len(idle) < len(footprints):
            reaching.append(replace(control, footprints=footprints))
    for element, column in keys:
        if not (allows_idle or any(control.key == (element, column) for control in reaching)):
            raise InputError(f"decide: there is no {element} that is in service and supplied, to choose its {column}.")
    return closed, reaching


def _present(control_reader: ControlReader[Source], key: Key) -> dict[int, float]:
    """Return the cells of a column by their labels, or raise if it cannot be decided."""
    if key not in control_reader.roles:
        raise InputError(f"decide: {key!r} cannot be decided. These can: {', '.join(map(repr, control_reader.roles))}.")
    return control_reader.present(key).to_dict()


def _controls(
    control_reader: ControlReader[Source], entry: DecideEntry, present: dict[int, float]
) -> Iterator[Control]:
    """Yield the controls that an entry asks for. Elements without a range are skipped, unless the entry names them."""
    source, key, groups = control_reader.source, entry.key, entry.groups(present)
    role = control_reader.roles[key]
    faults = []
    for labels in groups:
        for label in labels:
            if label not in present:
                raise InputError(f"decide[{key!r}]: there is no {key[0]} {label}.")
            if name := source.controlled_taps.get((key, label)):
                raise InputError(
                    f"decide: {_name(source, key, label)} cannot be decided, since {name}, moves it. "
                    "Leave it out, or pass run_control=False to leave the net's controllers out."
                )
        names = tuple(_name(source, key, label) for label in labels)
        kept = [
            f"decide: {name} cannot be decided: {why}."
            for name, label in zip(names, labels, strict=True)
            if role is Role.UNIT and (why := control_reader.why_kept(key, label))
        ]
        if kept:
            faults += kept
            continue
        if role in (Role.SERVICE, Role.SWITCH, Role.UNIT):
            values = entry.values or _STATES
            if not {*values} <= {*_STATES}:
                raise InputError(f"decide: {names[0]} can only be True or False.")
            now = tuple(float(present[label] != 0) for label in labels)
            yield Control(key, role, labels, now, values, names, entry.labels is not None)
            continue
        ranges = []
        for label in labels:
            if isinstance(own := entry.values or control_reader.own_values(key, label), str):
                faults.append(f"decide: {_name(source, key, label)} has no range. {own}")
            elif cause := control_reader.why_idle(key, label):
                raise InputError(f"decide: {_name(source, key, label)} has no effect, as {cause}")
            elif cause := control_reader.why_undefined(key, label, own):
                raise InputError(f"decide: {_name(source, key, label)} cannot take all its values, as {cause}")
            else:
                ranges.append(set(own))
        if len(ranges) == len(labels):
            if not (values := tuple(each for each in own if all(each in other for other in ranges))):
                raise InputError(f"decide: {names[0]} moves together with cells whose ranges have no value in common.")
            yield Control(key, role, labels, tuple(map(present.__getitem__, labels)), values, names, bool(entry.labels))
    if faults and (entry.labels or len(faults) == len(groups)):
        raise InputError(faults[0])


def _name(source: Source, key: Key, label: int) -> str:
    return f"{key[1]} of {source.name_cells_element(key[0], label)}"
