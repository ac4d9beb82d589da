"""Decided cells, as choices among variants of branches.

Each tap and step is converted by the adapter itself, so a variant has the very admittances of the edited net.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.control_reader import ControlReader, Role
from pp_opfbounds.adapters.controls import Control
from pp_opfbounds.adapters.editor import Edits, Key
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Bools, Complexes
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Branches, Case, Choices, Variants
from pp_opfbounds.problem.graphs import islands
from pp_opfbounds.problem.identity import Identity
from pp_opfbounds.problem.topology import with_directions
from pp_opfbounds.questions.decisions import Decisions

_MOST_OPTIONS = 2000
"""One choice may have this many options. Each has its own copy in the relaxation, so more would be too slow."""
_ROUNDED_CHARGING = 1e-14
"""Rounding leaves up to this share of its admittance as the charging of an open line that has no capacitance."""


class Option(NamedTuple):
    """An option gives one value to each control of a choice."""

    controls: Sequence[Control]
    values: tuple[float, ...]

    @property
    def changes(self) -> int:
        return sum(value != present for control, value in zip(*self, strict=True) for present in control.present)

    def of_role(self, *roles: Role) -> list[tuple[Control, float]]:
        return [(control, value) for control, value in zip(*self, strict=True) if control.role in roles]


def edits_of(options: Sequence[Option]) -> Edits:
    cells: dict[Key, dict[int, float]] = {}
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


class ChoiceBuilder:
    """It turns controls into the choices of a case, and remembers which cells each option sets."""

    def __init__(
        self,
        control_reader: ControlReader[Source],
        controls: list[Control],
        decisions: Decisions,
        like: "ChoiceBuilder | None",
    ) -> None:
        """`control reader` is that of the input with all decided cells closed. Equal steps are taken from `like`."""
        self._control_reader, self._decisions, self._case = control_reader, decisions, control_reader.source.case
        case = self._case
        self._shunt_buses = np.array(
            sorted({each.bus for control in controls for each in control.footprints} - {-1}), np.intp
        )
        self._is_inner = ~np.isin(np.arange(len(case.buses)), control_reader.source.bus_rows.to_numpy())
        self._groups = self._grouped(controls)
        steps = [list(itertools.product(*(each.values for each in group if each.is_stepped))) for group in self._groups]
        is_known = like and like._steps == steps and _grid_of(like._case) == _grid_of(case)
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
        choice: list[int] = []
        position, variants = [], []
        for number, group in enumerate(self._groups):
            for option, step, own in self._distinct_options(group, self._steps[number]):
                variants.append(replace(own, option=np.full(len(own), len(choice), np.intp)))
                self.options.append(option)
                choice.append(number)
                position.append(float(step))
        joined, case = Variants.concatenate(variants), self._case
        choices = Choices(
            choice=np.array(choice, np.intp),
            changes=np.array([option.changes for option in self.options], float),
            position=np.array(position),
            origin=np.arange(len(choice), dtype=np.intp),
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
        shunts = np.searchsorted(self._shunt_buses, [each.bus for each in control.footprints if each.bus >= 0])
        return [
            *(row for each in control.footprints for row in each.branches),
            *(len(self._case.branches) + shunts).tolist(),
        ]

    def _grouped(self, controls: list[Control]) -> list[list[Control]]:
        """Return the controls of each choice: those on one branch and, in a radial setting, on parallel branches."""
        shared, ends = [], np.sort(self._case.branches.ends, axis=0)
        first_at: dict[object, int] = {}
        for number, control in enumerate(controls):
            slots = self._slots(control)
            pairs = [
                tuple(ends[:, row].tolist()) for row in slots if self._decisions.is_radial and not control.is_stepped
            ]
            for place in (*slots, *pairs):
                shared.append((number, first_at.setdefault(place, number)))
        choice = islands(len(controls), *np.array(shared, np.intp).reshape(-1, 2).T)
        groups = [[controls[number] for number in np.flatnonzero(choice == each)] for each in np.unique(choice)]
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
        at, count = self._shunt_buses, len(self._shunt_buses)
        none, zero = np.zeros(count, complex), np.zeros(count)
        loops = Branches(at, at, none, none, none, none, zero + 1, zero, np.zeros((count, 2)), zero, zero).idle()
        return Branches.concatenate([branches, replace(loops, yff=shunt[at])])

    def _converted(self, options: list[Option]) -> tuple[Branches, Complexes]:
        """Return the branches and the buses' shunts with these options. An error names the value that causes it."""
        try:
            return self._control_reader.grid_with(edits_of(options))
        except InputError:
            for control, value in (each for option in options for each in zip(*option, strict=True)):
                try:
                    self._control_reader.grid_with(edits_of([Option([control], (value,))]))
                except InputError as error:
                    raise InputError(f"decide: {control.names[0]} cannot be {value:g}. With that, {error}") from None
            raise

    def _distinct_options(
        self, group: list[Control], steps: list[tuple[float, ...]]
    ) -> Iterator[tuple[Option, int, Variants]]:
        """Yield each option with its step and variants. Among equal ones, the fewest changes win."""
        slots = np.array(sorted({slot for control in group for slot in self._slots(control)}), np.intp)
        distinct: dict[bytes, tuple[Option, int, Variants]] = {}
        for values in itertools.product(*(control.values for control in group)):
            option = Option(group, values)
            step = steps.index(tuple(value for _, value in option.of_role(Role.TAP, Role.SHUNT)))
            variants = self._variants(option, slots, self._grids[step][slots])
            ports = variants.ports
            numbers = (ports.yff, ports.yft, ports.ytf, ports.ytt, variants.joins)
            rating = np.where((ports.yff + ports.ytt != 0)[:, None], ports.rating, np.inf)
            effect = b"".join((each + 0.0).tobytes() for each in (*numbers, rating))  # adding zero turns -0.0 into 0.0
            if effect not in distinct or option.changes < distinct[effect][0].changes:
                distinct[effect] = option, step, variants
        if len(distinct) == 1 and len(group[0].values) > 1 and group[0].is_named and group[0].is_stepped:
            raise InputError(f"decide: {group[0].names[0]} has no effect on the problem, whatever its value.")
        yield from sorted(distinct.values(), key=lambda each: (int(each[2].joins.sum()), each[1]))

    def _variants(self, option: Option, slots: np.ndarray, ports: Branches) -> Variants:
        """Return what an option makes of its choice's slots, whose closed branches at its step are `ports`."""
        is_open, count = np.zeros((2, len(slots)), bool), len(slots)
        is_switched, is_ideal, is_dark, lone_link = np.zeros((4, count), bool)
        footprints = [
            (each, value)
            for control, value in option.of_role(Role.SERVICE, Role.SWITCH)
            for each in control.footprints
            if not each.is_idle
        ]
        rating = ports.rating.copy()
        for footprint, value in footprints:
            rows = np.searchsorted(slots, [footprint.end[0]] if footprint.end else footprint.branches)
            is_switched[rows], is_ideal[rows] = True, footprint.is_ideal
            is_open[footprint.end[1] if footprint.end else slice(None), rows] |= not value
            rating[rows] = np.minimum(rating[rows], footprint.rating if value else np.inf)
        joins, is_outer = ~is_open.any(axis=0), ~self._is_inner[ports.ends]

        # An element that is closed to none of the user's buses is dark. Its inner buses need no supply then, so
        # they count as joined, through just one of its ends.
        for element in {tuple(np.searchsorted(slots, footprint.branches).tolist()) for footprint, _ in footprints}:
            own = np.array(element)
            if not (is_outer & ~is_open)[:, own].any():
                is_dark[own], has_outer = True, is_outer[:, own].sum(axis=0)
                lone_link[own[has_outer == 0]] = lone_link[own[has_outer == 1][:1]] = True
                self._refuse_dark_shunt(option, ports.ends[:, own][~is_outer[:, own]])
        is_ideal &= joins
        ports = _opened(replace(ports, rating=rating), is_open | is_dark | is_ideal)
        none = np.zeros(count, np.intp)
        return Variants(none, slots, ports, is_ideal, is_switched, joins | lone_link, none - 1)

    def _refuse_dark_shunt(self, option: Option, inner_buses: np.ndarray) -> None:
        """Raise if a dark element has a shunt inside, which the case could not switch off with it."""
        if self._case.buses.shunt[inner_buses].any():
            name = option.of_role(Role.SWITCH)[0][0].names[0]
            raise InputError(
                f'decide: with trafo3w_losses="star", {name} cannot be decided, since its transformer '
                "could be switched off altogether. Keep one of its windings closed, or put the losses elsewhere."
            )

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
