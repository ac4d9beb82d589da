"""Decided cells, as choices among variants of branches.

Each tap and step is converted by the adapter itself, so a variant has the very admittances of the edited net.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.control_reader import ControlReader, Footprint, Role
from pp_opfbounds.adapters.controls import Control
from pp_opfbounds.adapters.editor import Edits, Key
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Bools, Complexes, members_of
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Branches, Case, Choices, Variants
from pp_opfbounds.problem.graphs import islands
from pp_opfbounds.problem.identity import Identity
from pp_opfbounds.problem.topology import with_directions
from pp_opfbounds.questions.question import Question

_MOST_OPTIONS = 2000
"""One choice may have this many options. Each has its own copy in the relaxation, so more would be too slow."""
_ROUNDED_CHARGING = 1e-14
"""Rounding leaves up to this share of its admittance as the charging of an open line that has no capacitance."""


class Option(NamedTuple):
    """An option gives one value to each control of a choice."""

    controls: Sequence[Control]
    values: tuple[Any, ...]

    @property
    def changes(self) -> int:
        return sum(value != present for control, value in zip(*self, strict=True) for present in control.present)

    def of_role(self, *roles: Role) -> list[tuple[Control, float]]:
        return [(control, value) for control, value in zip(*self, strict=True) if control.role in roles]

    def switched(self) -> Iterator[tuple[Footprint, float]]:
        """Yield what each of its switches and flags acts on, with its value."""
        for control, value in self.of_role(Role.SERVICE, Role.SWITCH):
            yield from ((each, value) for each in control.footprints if not each.is_idle)


class _Place(NamedTuple):
    """Where an option belongs: its choice, its position among that choice's taps and steps, and the choice's slots."""

    choice: int
    step: int
    slots: list[int]


def edits_of(options: Sequence[Option]) -> Edits:
    cells: dict[Key, dict[int, Any]] = {}
    for control, value in (each for option in options for each in zip(*option, strict=True)):
        cells.setdefault(control.key, {}).update(dict.fromkeys(control.labels, value))
    return {key: pd.Series(values) for key, values in cells.items()}


def _grid_of(case: Case) -> str:
    return Identity.of(case.branches, case.buses.shunt).digest


def _opened(ports: Branches, is_open: Bools) -> Branches:
    """Return the branches with these ends open."""
    own, mutual = np.array([ports.yff, ports.ytt]), np.array([ports.yft, ports.ytf])
    is_closed, is_fed_alone = ~is_open.any(axis=0), ~is_open & is_open[::-1]
    with np.errstate(all="ignore"):
        charging = own - mutual * (mutual[::-1] / own[::-1])
        charging[abs(charging) <= _ROUNDED_CHARGING * abs(own)] = 0.0
    own, mutual = np.where(is_closed, own, np.where(is_fed_alone, charging, 0)), np.where(is_closed, mutual, 0)
    unlimited = np.where(is_closed, 0.0, np.inf)
    ports = replace(ports, angle_min=ports.angle_min - unlimited, angle_max=ports.angle_max + unlimited)
    return replace(ports, yff=own[0], ytt=own[1], yft=mutual[0], ytf=mutual[1])


def _dark(elements: list[tuple[int, ...]], is_outer: Bools, is_open: Bools) -> tuple[Bools, Bools]:
    """Return the variants of elements that are closed to none of the user's buses, and those that count as joined.

    The inner buses of such a dark element need no supply, so they count as joined, through just one of its ends.
    """
    is_lit, outer_ends = ((is_outer & ~is_open).sum(axis=0) > 0).tolist(), is_outer.sum(axis=0).tolist()
    dark, joined = list[int](), list[int]()
    for own in elements:
        if not any(is_lit[row] for row in own):
            dark += own
            joined += [row for row in own if not outer_ends[row]] + [row for row in own if outer_ends[row] == 1][:1]
    return np.isin(np.arange(len(is_lit)), dark), np.isin(np.arange(len(is_lit)), joined)


def _distinct(options: list[Option], places: list[_Place], variants: Variants, told_apart: set[Key]) -> list[int]:
    """Return the options that differ in their effect, in the order of `Choices`. Of equal ones, fewest changes win.

    A unit's state is an effect too, and so is the value of any cell in the columns `told_apart`.
    """
    ports = variants.ports
    rating = np.where((ports.yff + ports.ytt != 0)[:, None], ports.rating, np.inf)
    # Adding zero turns -0.0 into 0.0.
    numbers = np.column_stack([ports.yff, ports.yft, ports.ytf, ports.ytt, variants.joins, rating]) + 0j
    starts = np.searchsorted(variants.option, np.arange(len(options) + 1)).tolist()
    best: dict[tuple[int, object], int] = {}
    for number, (option, place) in enumerate(zip(options, places, strict=True)):
        values = (
            value for each, value in zip(*option, strict=True) if each.role is Role.UNIT or each.key in told_apart
        )
        effect = place.choice, (numbers[starts[number] : starts[number + 1]].tobytes(), *values)
        if effect not in best or option.changes < options[best[effect]].changes:
            best[effect] = number
    counts = Counter(choice for choice, _ in best)
    for number in best.values():
        control = options[number].controls[0]
        if counts[places[number].choice] == 1 and len(control.values) > 1 and control.is_named and control.is_stepped:
            raise InputError(f"decide: {control.names[0]} has no effect on the problem, whatever its value.")
    links = np.bincount(variants.option, variants.joins, len(options)).tolist()
    return sorted(best.values(), key=lambda number: (places[number].choice, links[number], places[number].step))


class ChoiceBuilder:
    """It turns controls into the choices of a case, and remembers which cells each option sets."""

    def __init__(
        self,
        control_reader: ControlReader[Source],
        controls: list[Control],
        question: Question,
        like: "ChoiceBuilder | None",
    ) -> None:
        """`control_reader` is that of the input with all decided cells closed. Equal steps are taken from `like`."""
        assert question.decisions is not None
        self._control_reader, self._decisions, self._case = (
            control_reader,
            question.decisions,
            control_reader.source.plain.case,
        )
        self._told_apart = question.mentioned_cells
        case = self._case
        self._shunt_buses = np.array(
            sorted({each.bus for control in controls for each in control.footprints} - {-1}), np.intp
        )
        self._shunt_slots = {bus: slot for slot, bus in enumerate(self._shunt_buses.tolist(), len(case.branches))}
        units = [each.unit for control in controls for each in control.footprints if each.unit >= 0]
        self._unit_slots = {unit: slot for slot, unit in enumerate(units, len(case.branches) + len(self._shunt_buses))}
        """A unit's slot carries nothing. It gives its options a place, as every other choice has."""
        self._is_inner = ~np.isin(np.arange(len(case.buses)), control_reader.source.bus_rows.to_numpy())
        self._groups = self._grouped(controls)
        steps = [list(itertools.product(*(each.values for each in group if each.is_stepped))) for group in self._groups]
        is_known = (
            like
            and like._steps == steps
            and like._unit_slots == self._unit_slots
            and _grid_of(like._case) == _grid_of(case)
        )
        self._grids: list[Branches] = (
            like._grids
            if like and is_known
            else [self._grid([each[min(k, len(each) - 1)] for each in steps]) for k in range(max(map(len, steps)))]
        )
        self._steps: list[list[tuple[float, ...]]] = steps
        self.options: list[Option] = []
        """`case` fills this list. The `origin` of an option in the choices is its position here."""

    def case(self) -> Case:
        """Return the case in which every decided branch and shunt is a slot that the options fill."""
        options, places = [], []
        for number, group in enumerate(self._groups):
            step_of = {step: position for position, step in enumerate(self._steps[number])}
            filled = sorted({slot for control in group for slot in self._slots(control)})
            for values in itertools.product(*(control.values for control in group)):
                options.append(option := Option(group, values))
                step = step_of[tuple(value for _, value in option.of_role(Role.TAP, Role.SHUNT))]
                places.append(_Place(number, step, filled))
        variants = self._variants(options, places)
        kept = _distinct(options, places, variants, self._told_apart)
        self.options = [options[number] for number in kept]
        own, option_of = members_of(variants.option, len(options), np.array(kept, np.intp))
        joined, case = replace(variants[own], option=option_of), self._case
        choices = Choices(
            choice=np.array([places[number].choice for number in kept], np.intp),
            changes=np.array([option.changes for option in self.options], float),
            position=np.array(
                [places[k].step + sum(value for _, value in options[k].of_role(Role.UNIT)) for k in kept], float
            ),
            origin=np.arange(len(kept), dtype=np.intp),
            variants=joined,
            slack_buses=self._control_reader.slack_buses(),
            is_radial=self._decisions.is_radial,
            max_changes=self._decisions.max_changes,
        )
        slots, grid = np.unique(joined.branch), self._grids[0]
        whole = Branches.concatenate([case.branches, grid[len(case.branches) :]])
        shunt = np.where(np.isin(np.arange(len(case.buses)), self._shunt_buses), 0, case.buses.shunt)
        case = replace(
            case,
            buses=replace(case.buses, shunt=shunt),
            branches=whole.with_rows(slots, whole[slots].idle()),
            choices=choices,
        )
        self._check_supply(case)
        return with_directions(case) if choices.is_radial else case

    def _slots(self, control: Control) -> list[int]:
        """Return the branches that a control acts on. A shunt is a branch from its bus to itself, after all others."""
        shunts = (self._shunt_slots[each.bus] for each in control.footprints if each.bus >= 0)
        units = (self._unit_slots[each.unit] for each in control.footprints if each.unit >= 0)
        return [*(row for each in control.footprints for row in each.branches), *shunts, *units]

    def _grouped(self, controls: list[Control]) -> list[list[Control]]:
        """Return the controls of each choice: those on one branch and, in a radial setting, on parallel branches."""
        shared, ends = [], np.sort(self._case.branches.ends, axis=0).T.tolist()
        first_at: dict[object, int] = {}
        for number, control in enumerate(controls):
            slots = self._slots(control)
            pairs = [
                tuple(ends[row])
                for row in slots
                if self._decisions.is_radial and control.role in (Role.SERVICE, Role.SWITCH)
            ]
            for place in (*slots, *pairs):
                shared.append((number, first_at.setdefault(place, number)))
        choice = islands(len(controls), *np.array(shared, np.intp).reshape(-1, 2).T)
        groups: list[list[Control]] = [[] for _ in np.unique(choice)]
        for control, number in zip(controls, choice.tolist(), strict=True):
            groups[number].append(control)
        for group in groups:
            if (count := math.prod(len(control.values) for control in group)) > _MOST_OPTIONS:
                raise InputError(
                    f"decide: {group[0].names[0]} and the cells that act on the same branches have {count} settings "
                    f"together, but at most {_MOST_OPTIONS} are supported. Give fewer values, or move cells together."
                )
        return groups

    def _grid(self, steps: list[tuple[float, ...]]) -> Branches:
        """Return the branches and then the shunts, with each choice at one of its steps."""
        options = [
            Option([each for each in group if each.is_stepped], step)
            for group, step in zip(self._groups, steps, strict=True)
        ]
        branches, shunt = (
            self._converted(options)
            if any(option.controls for option in options)
            else (self._case.branches, self._case.buses.shunt)
        )
        at = np.r_[self._shunt_buses, self._case.units.bus[[*self._unit_slots]]]
        count, shunt = len(at), np.pad(shunt[self._shunt_buses], (0, len(self._unit_slots)))
        none, zero = np.zeros(count, complex), np.zeros(count)
        loops = Branches(at, at, none, none, none, none, zero + 1, zero, np.zeros((count, 2)), zero, zero).idle()
        return Branches.concatenate([branches, replace(loops, yff=shunt)])

    def _converted(self, options: list[Option]) -> tuple[Branches, Complexes]:
        """Return the branches and the buses' shunts with these options. An error names the value that causes it."""
        try:
            return self._control_reader.grid_with(edits_of(options))
        except InputError:
            for control, value in (each for option in options for each in zip(*option, strict=True)):
                try:
                    self._control_reader.grid_with(edits_of([Option([control], (value,))]))
                except InputError as error:
                    word = value if isinstance(value, str) else f"{value:g}"
                    raise InputError(f"decide: {control.names[0]} cannot be {word}. With that, {error}") from None
            raise

    def _variants(self, options: list[Option], places: list[_Place]) -> Variants:
        """Return what each option makes of its choice's slots."""
        option = np.repeat(np.arange(len(options), dtype=np.intp), [len(place.slots) for place in places])
        slots = np.array([slot for place in places for slot in place.slots], np.intp)
        step, count = np.array([place.step for place in places], np.intp)[option], len(slots)
        ports = Branches.concatenate(self._grids)[step * len(self._grids[0]) + slots]
        is_open, (is_switched, is_ideal) = np.zeros((2, 2, count), bool)
        rating, elements, first = ports.rating.copy(), dict[tuple[int, ...], None](), 0
        for each, place in zip(options, places, strict=True):
            row_of, first = dict(zip(place.slots, itertools.count(first))), first + len(place.slots)
            for footprint, value in each.switched():
                elements[own := tuple(row_of[branch] for branch in footprint.branches)] = None
                for row in [row_of[footprint.end[0]]] if footprint.end else own:
                    is_switched[row], is_ideal[row] = True, footprint.is_ideal
                    if not value:
                        is_open[footprint.end[1] if footprint.end else slice(None), row] = True
                    elif min(footprint.rating) < math.inf:
                        rating[row] = np.minimum(rating[row], footprint.rating)

        is_outer = ~self._is_inner[ports.ends]
        joins, (is_dark, lone_link) = ~is_open.any(axis=0), _dark(list(elements), is_outer, is_open)
        for row in np.flatnonzero(is_dark & ((self._case.buses.shunt[ports.ends] != 0) & ~is_outer).any(axis=0))[:1]:
            name = options[option[row]].of_role(Role.SWITCH)[0][0].names[0]
            raise InputError(  # the case could not switch that shunt off with its element
                f'decide: with trafo3w_losses="star", {name} cannot be decided, since its transformer '
                "could be switched off altogether. Keep one of its windings closed, or put the losses elsewhere."
            )
        is_ideal &= joins
        ports = _opened(replace(ports, rating=rating), is_open | is_dark | is_ideal)
        return Variants(option, slots, ports, is_ideal, is_switched, joins | lone_link, np.full(count, -1, np.intp))

    def _name_of_cell(self, option: int, branch: int) -> str:
        """Return the name of a cell with which this option switches this branch."""
        return next(
            name
            for control, _ in self.options[option].of_role(Role.SERVICE, Role.SWITCH)
            for name, footprint in zip(control.names, control.footprints, strict=False)
            if branch in footprint.branches
        )

    def _check_supply(self, case: Case) -> None:
        """Raise if no slack can reach a switched branch, or if a switch would fuse buses that must stay apart."""
        assert case.choices is not None
        variants, island = case.choices.variants, islands(len(case.buses), *case.branches.ends)
        is_supplied = np.isin(island, island[case.choices.slack_buses])
        for variant in np.flatnonzero(variants.is_switched & ~is_supplied[variants.ports.from_bus])[:1]:
            name = self._name_of_cell(variants.option[variant], variants.branch[variant])
            raise InputError(
                f"decide: no slack reaches {name} in any setting. Leave it out, or give that part a slack."
            )
        ideal = variants[variants.is_ideal]
        group = islands(len(case.buses), *ideal.ports.ends)
        for first in np.unique(group[ideal.ports.from_bus], return_index=True)[1].tolist():
            name = self._name_of_cell(ideal.option[first], ideal.branch[first])
            self._control_reader.check_fusing(np.flatnonzero(group == group[ideal.ports.from_bus[first]]), name)
