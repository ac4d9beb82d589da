"""A case seen as pairs of connected buses, each with the frame in which its voltages are compared."""

import copy
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pp_opfbounds.arrays import Bools, Complexes, Floats, FrozenArrays, Ints
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.cycles import Cycle, short_cycles
from pp_opfbounds.problem.graphs import islands
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.topology import Topology
from pp_opfbounds.rounding import Ball, Interval

T = TypeVar("T")

FULL_TURN = Interval.around_zero(np.nextafter(np.pi, 4.0))
TWO_PI = Ball(2 * np.pi, 1e-15)


@dataclass(frozen=True, eq=False)
class Pairs(FrozenArrays):
    """Bus pairs (i, j) with the *drop* `d = gain * (V_i - tap * exp(j shift) * V_j)`.

    Models use V_i conj(d) and |d|^2 where textbooks use V_i conj(V_j). The relaxation is the same, but flows
    are no longer small differences of large numbers, on which solvers stall from about 1,000 buses.
    """

    from_bus: Ints
    to_bus: Ints
    tap: Floats
    shift: Floats
    admittance: Floats
    """Roughly how strongly the two buses are tied."""

    @property
    def gain(self) -> Floats:
        return np.sqrt(np.maximum(self.admittance, 1.0))

    def __len__(self) -> int:
        return len(self.from_bus)

    def __getitem__(self, index: Any) -> "Pairs":
        return Pairs(*(array[index] for array in vars(self).values()))


class PairPhasor(NamedTuple):
    """This is the phasor `on_voltage * V_i + on_drop * d` of a pair."""

    on_voltage: Ball
    on_drop: Ball

    def times(self, factor: Any) -> "PairPhasor":
        return PairPhasor(self.on_voltage * factor, self.on_drop * factor)


@dataclass(frozen=True, eq=False)
class Ends:
    """These arrays have an entry for the from end of each branch, and then one for each to end."""

    bus: Ints
    other_bus: Ints
    pair: Ints
    own_admittance: Complexes
    other_admittance: Complexes
    voltage: PairPhasor
    current: PairPhasor
    rating: Floats

    def __len__(self) -> int:
        return len(self.bus)


class Network:
    """A network is a case with its bus pairs. Parallel branches share a pair, in the frame of the strongest.

    A branch from a bus to itself has the pair (i, i). Two reference buses of one island form a pair without
    a branch, to carry their fixed angle.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        branches = case.branches
        reference, other, fixed = _tied_references(case)
        from_bus = np.concatenate([branches.from_bus, reference])
        to_bus = np.concatenate([branches.to_bus, other])
        admittance = np.concatenate([np.abs(branches.yft), np.zeros(len(other))])
        self.is_slot: Bools = np.zeros(len(branches), bool)
        """Branches whose admittances are not yet known. Nothing may be concluded from those that the case has."""
        if case.choices:
            variants = case.choices.variants
            self.is_slot[variants.branch] = True
            np.maximum.at(admittance, variants.branch, np.abs(variants.ports.yft))
        self._whole: Network | None = None
        self._memory: dict[str, tuple[bytes, Any]] = {}

        strongest_first = np.argsort(-admittance, kind="stable")
        key = np.minimum(from_bus, to_bus) * len(case.buses) + np.maximum(from_bus, to_bus)
        keys, first = np.unique(key[strongest_first], return_index=True)
        leader, pair = strongest_first[first], np.searchsorted(keys, key)
        backward = from_bus != from_bus[leader][pair]
        loop = (from_bus == to_bus)[leader]

        allowed = Interval.concatenate([Interval(branches.angle_min, branches.angle_max), fixed])
        allowed = Interval.unbounded(len(leader)).narrowed_at(pair, Interval.where(backward, -allowed, allowed))
        self.stated: Bools = (allowed.width < 2 * np.pi) & ~loop
        """Pairs whose angle limits bind the difference of the bus angles itself, not just modulo a turn."""
        shift = np.where(loop, 0.0, np.concatenate([branches.shift, np.zeros(len(other))])[leader])
        turns = np.round((Interval.where(self.stated, allowed, Interval.of(shift)).mid - shift) / (2 * np.pi))
        tap = np.where(loop, 1.0, np.concatenate([branches.ratio, np.ones(len(other))])[leader])
        self.pairs = Pairs(from_bus[leader], to_bus[leader], tap, shift + 2 * np.pi * turns, admittance[leader])

        unlimited = Interval.where(loop, Interval.of(0.0), FULL_TURN)
        self.angle_limits = Interval.where(self.stated, allowed - self.pairs.shift, unlimited)
        self.pair_of_branch: Ints = pair[: len(branches)]
        self.backward: Bools = backward[: len(branches)]
        """Branches that run against their pair."""
        self.proper: Bools = ~loop
        """Pairs of two different buses."""
        self._cycles: dict[bytes, list[Cycle]] = {}

    def varied(self, case: Case) -> "Network":
        """Return the network of another case that has the same branches and reference buses."""
        network = copy.copy(self)
        network.case, network.ends = case, self.ends
        return network

    @property
    def whole(self) -> "Network":
        """The network in which no choice is settled."""
        return self._whole or self

    @cached_property
    def topology(self) -> Topology:
        return self._whole.topology if self._whole else Topology(self.case)

    @property
    def is_open(self) -> Bools:
        """Pairs whose branches are all open, or slots."""
        has_branch, is_coupled = (
            np.bincount(self.pair_of_branch, each, len(self.pairs)) > 0
            for each in (None, self.case.branches.is_coupled)
        )
        return has_branch & ~is_coupled

    @property
    def is_idle(self) -> Bools:
        """Pairs that tell the others nothing: a radial setting has no loop through them, and no branch uses them."""
        is_idle, choices = np.zeros(len(self.pairs), bool), self.case.choices
        if choices and choices.is_radial:
            is_idle[self.pair_of_branch[choices.variants.branch[self.topology.switched]]] = True
            is_idle[
                self.pair_of_branch[
                    (self.case.branches.yff != 0) | (self.case.branches.ytt != 0) | self.case.branches.is_coupled
                ]
            ] = False
        return is_idle

    def options_in_question(self, limits: Limits) -> Bools:
        """Return the possible options but those that are alone in their choice and can simply fill its slots."""
        choices, possible = self.topology.choices, limits.possible
        is_ideal = np.bincount(choices.variants.option, choices.variants.is_ideal, len(choices)) > 0
        return possible & ((choices.sum(possible) > 1)[choices.choice] | is_ideal)

    def given(self, limits: Limits) -> "Network":
        """Return the network in which the choices that the limits settle are ordinary branches."""
        if self.case.choices is None or limits.empty:
            return self
        whole, variants = self.whole, self.case.choices.variants

        def settled() -> Network:
            filling = variants[(limits.possible & ~whole.options_in_question(limits))[variants.option]]
            network = copy.copy(whole)
            network.case = replace(whole.case, branches=whole.case.branches.with_rows(filling.branch, filling.ports))
            network.is_slot = whole.is_slot & ~np.isin(np.arange(len(whole.is_slot)), filling.branch)
            network._whole, network._memory = whole, {}
            vars(network).pop("ends", None)
            return network

        return whole.remembered("given", limits, settled)

    def remembered(self, name: str, limits: Limits, make: Callable[[], T]) -> T:
        """Return what `make` gave last time, if the same options were possible. Each thread has its own memory."""
        name, key = f"{name} {threading.get_ident()}", limits.possible.tobytes()
        if self._memory.get(name, (None,))[0] != key:
            self._memory[name] = key, make()
        result: T = self._memory[name][1]
        return result

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_memory": {}}

    @property
    def bus_count(self) -> int:
        return len(self.case.buses)

    @cached_property
    def ends(self) -> Ends:
        branches, pairs = self.case.branches, self.pairs
        pair = np.tile(self.pair_of_branch, 2)
        own, other = (
            np.concatenate([branches.yff, branches.ytt]),
            np.concatenate([branches.yft, branches.ytf]),
        )
        bus = np.concatenate([branches.from_bus, branches.to_bus])
        other_bus = np.concatenate([branches.to_bus, branches.from_bus])

        untapped = (Ball(-pairs.shift).phasor() / pairs.tap)[pair]
        far = PairPhasor(untapped, -untapped / pairs.gain[pair])

        def voltage_at(buses: Ints) -> PairPhasor:
            near = buses == pairs.from_bus[pair]
            return PairPhasor(Ball.where(near, 1.0, far.on_voltage), Ball.where(near, 0.0, far.on_drop))

        voltage = voltage_at(bus)
        here, there = voltage.times(own), voltage_at(other_bus).times(other)
        current = PairPhasor(here.on_voltage + there.on_voltage, here.on_drop + there.on_drop)
        return Ends(bus, other_bus, pair, own, other, voltage, current, branches.rating.T.ravel())

    def cycles(self, chosen: Bools) -> list[Cycle]:
        """Return a basis of short cycles, of buses and pairs, among the chosen pairs."""
        key = np.packbits(chosen).tobytes()
        if (cycles := self._cycles.get(key)) is None:
            index = np.flatnonzero(chosen & self.proper)
            edges = np.column_stack([index, self.pairs.from_bus[index], self.pairs.to_bus[index]])
            cycles = short_cycles(edges.tolist())
            self._cycles = {key: cycles}  # tightening asks for the same set many times, then for a larger one
        return cycles


def _tied_references(case: Case) -> tuple[Ints, Ints, Interval]:
    """Return each island's first reference bus with each of its others, and the angle between them."""
    branches, angle = case.branches, case.buses.fixed_angle
    references = np.flatnonzero(~np.isnan(angle))
    island = islands(len(angle), branches.from_bus, branches.to_bus)[references]
    _, first, which = np.unique(island, return_index=True, return_inverse=True)
    leader = references[first][which]
    leader, other = leader[leader != references], references[leader != references]
    return leader, other, Interval.of(angle[leader]) - angle[other]
