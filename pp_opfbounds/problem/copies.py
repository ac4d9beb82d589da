"""Each option that is still in question, as a small network of its own.

There its admittances are fixed, so all that holds for a plain network holds for it, provided that it is chosen.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pp_opfbounds.arrays import Bools, Floats, Ints, pair_keys
from pp_opfbounds.problem.case import Buses, Case, Costs, Units
from pp_opfbounds.problem.graphs import islands
from pp_opfbounds.problem.limits import Limits, Quantity
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.ports import Ports
from pp_opfbounds.problem.propagation import narrow_angle, propagate, stated_limits, with_bounded_flows
from pp_opfbounds.problem.rows import Rows
from pp_opfbounds.rounding import Interval

_NO_INTS = np.empty(0, np.intp)
_OUTWARD = 1 + 1e-12
"""This factor widens a limit by far more than the rounding error in the magnitude of an admittance."""


class Copies:
    """The copies of these options form one `network`, in which no two options share a bus.

    A *node* is one bus as one option sees it. The nodes that an ideal switch joins are one bus of `network`.
    """

    def __init__(self, outer: Network, options: Bools) -> None:
        assert outer.case.choices is not None
        self.outer, self.choices, self.options = outer, outer.case.choices, options
        self.variant: Ints = np.flatnonzero(options[self.choices.variants.option])
        self.variants = variants = self.choices.variants[self.variant]
        keys = pair_keys(np.tile(variants.option, 2), variants.ports.ends.ravel(), outer.bus_count)
        nodes, node_of_end = np.unique(keys, return_inverse=True)
        self.node_option, self.node_bus = np.divmod(nodes, outer.bus_count)
        self.node_copy: Ints = islands(len(nodes), *node_of_end.reshape(2, -1)[:, variants.is_ideal])
        self.end_copy: Ints = self.node_copy[node_of_end]
        """The bus of `network` at each variant's from end, then at each to end. `end` and `end_option` go alike."""
        self.end: Ints = np.r_[variants.branch, variants.branch + len(outer.case.branches)]
        self.end_option: Ints = np.tile(variants.option, 2)

        self.coupled: Ints = np.flatnonzero(variants.ports.is_coupled)
        """The variants that are the branches of `network`. The others are open or ideal."""
        self.coupled_ends: Ints = np.r_[self.coupled, self.coupled + len(variants)]
        self.is_open_end: Bools = np.tile(~variants.ports.is_coupled & ~variants.is_ideal, 2)
        self.open_admittance = np.r_[variants.ports.yff, variants.ports.ytt] * self.is_open_end
        self.network = Network(self._case())
        self.ports = Ports(self.network)

        self.bus_option: Ints = np.zeros(self.network.bus_count, np.intp)
        self.bus_option[self.node_copy] = self.node_option
        self.pair_option: Ints = self.bus_option[self.network.pairs.from_bus]
        leader = np.unique(self.network.pair_of_branch, return_index=True)[1]
        branch = variants.branch[self.coupled[leader]]
        self.outer_pair: Ints = outer.pair_of_branch[branch]
        self.is_reversed: Bools = outer.backward[branch] != self.network.backward[leader]

    def _case(self) -> Case:
        """Return the copies as a case without units. An open branch's rating limits the voltage that charges it."""
        variants, count, outer = self.variants, int(self.node_copy.max(initial=-1)) + 1, self.outer.case
        with np.errstate(divide="ignore", invalid="ignore"):
            rated = Interval.of(variants.ports.rating.T.ravel()) / Interval.of(abs(self.open_admittance)) * _OUTWARD
        highest = (rated if outer.flow_limit == "current" else rated.sqrt()).hi
        vm = Interval.unbounded(count).narrowed_at(self.end_copy, Interval(np.zeros(len(highest)), highest))
        idle = np.zeros(count, complex)
        buses = Buses(vm.lo, vm.hi, idle, idle, np.full(count, np.nan), idle)
        from_bus, to_bus = self.end_copy.reshape(2, -1)[:, self.coupled]
        branches = replace(variants.ports[self.coupled], from_bus=from_bus, to_bus=to_bus)
        none = np.empty(0)
        costs = Costs(np.empty((0, 3)), _NO_INTS, none, none)
        return Case(outer.base_mva, buses, branches, Units(_NO_INTS, none, none), Rows.none(), costs, outer.flow_limit)

    def angle_from(self, outer: Interval) -> Interval:
        """Return an angle of each outer pair in the frames of the copies' pairs, up to whole turns."""
        difference = outer[self.outer_pair] + self.outer.pairs.shift[self.outer_pair]
        return Interval.where(self.is_reversed, -difference, difference) - self.network.pairs.shift

    def angle_to_outer(self, angle: Interval) -> Interval:
        """Return an angle of each of the copies' pairs in the frame of its outer pair. This undoes `angle_from`."""
        difference = angle + self.network.pairs.shift
        return Interval.where(self.is_reversed, -difference, difference) - self.outer.pairs.shift[self.outer_pair]

    def converted_ratio(self, ratio: Interval, old_tap: Floats, new_tap: Floats) -> Interval:
        """Return a pair's voltage ratio as the other network states it, with its own tap and direction."""
        plain = ratio / old_tap
        return (Interval.where(self.is_reversed, Interval.of(1.0) / plain, plain) * new_tap).nonnegative()


class CopyLimits:
    """These limits hold for each copy if its option is chosen, given the limits of the outer network."""

    def __init__(self, copies: Copies, outer: Limits, flow: Interval) -> None:
        """Derive the limits. `flow` limits the P into the variants' ends, and then the Q, beyond what `outer` does."""
        self.copies, network, end_count = copies, copies.network, len(copies.end)
        self.is_refuted: Bools = np.zeros(len(copies.options), bool)
        """It marks the options that cannot be chosen. Their limits here mean nothing, but are never empty."""
        flow_places = np.r_[copies.end, copies.end + len(copies.outer.ends)]
        coupled = np.r_[copies.coupled_ends, copies.coupled_ends + end_count]
        flow = flow & outer.flow[flow_places]

        own, vm = stated_limits(network), Interval.unbounded(network.bus_count)
        vm.lo[copies.node_copy], vm.hi[copies.node_copy] = outer.vm.lo[copies.node_bus], outer.vm.hi[copies.node_bus]
        self.limits = replace(own, vm=vm, angle=_proper(own.angle))
        is_known = outer.angle.width[copies.outer_pair] < 2 * np.pi
        ratio = copies.converted_ratio(
            outer.ratio[copies.outer_pair], copies.outer.pairs.tap[copies.outer_pair], network.pairs.tap
        )
        inherited = replace(
            own,
            vm=own.vm.narrowed_at(copies.node_copy, outer.vm[copies.node_bus]),
            angle=narrow_angle(own.angle, copies.angle_from(outer.angle), is_known),
            ratio=own.ratio & ratio,
            flow=flow[coupled],
        )
        self._step(lambda limits: limits & inherited)
        voltages, flows, ports = partial(propagate, network), partial(with_bounded_flows, network), copies.ports
        for step in (voltages, flows, ports.across, ports.with_drops, voltages):
            self._step(step)

        w, admittance = self.limits.vm.square()[copies.end_copy], copies.open_admittance
        charging = Interval.concatenate([w * admittance.real, w * -admittance.imag])
        flow = Interval.where(np.tile(copies.is_open_end, 2), flow & charging, flow).narrowed_at(
            coupled, self.limits.flow
        )
        other_end = np.arange(2 * end_count).reshape(2, 2, -1)[:, ::-1].ravel()
        self.flow = Interval.where(np.tile(copies.variants.is_ideal, 4), flow & -flow[other_end], flow)
        """The limits on the P into the ends of all variants, and then on the Q."""
        self.is_refuted[np.tile(copies.end_option, 2)[self.flow.empty]] = True

    def _step(self, narrow: Callable[[Limits], Limits]) -> None:
        """Narrow the limits once. An option whose limits would become empty is refuted, and keeps its old ones."""
        copies, narrower = self.copies, narrow(self.limits)
        owners = dict.fromkeys(Quantity, copies.pair_option)
        owners |= {Quantity.VM: copies.bus_option, Quantity.FLOW: np.tile(copies.end_option[copies.coupled_ends], 2)}
        owners = {quantity: owners[quantity] for quantity in Quantity if quantity not in _NOT_IN_COPIES}
        for quantity, option in owners.items():
            self.is_refuted[option[narrower[quantity].empty]] = True
        if self.is_refuted.any():
            kept = {
                q.value: Interval.where(self.is_refuted[option], self.limits[q], narrower[q])
                for q, option in owners.items()
            }
            narrower = replace(narrower, **kept)
        self.limits = narrower


_NOT_IN_COPIES = (Quantity.OUTPUT, Quantity.DEMAND, Quantity.OPTION)


def _proper(angle: Interval) -> Interval:
    """Return the angles with each empty interval replaced by zero."""
    return Interval.where(angle.empty, Interval.of(0.0), angle)
