"""Small changes of a setting, ranked by what a solution's prices promise for them. These are only estimates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.arrays import Complexes, Floats
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.rows import Operand
from pp_opfbounds.problem.topology import ROOT, Topology


class Move(NamedTuple):
    """A move is a small change of a setting."""

    gain: float
    """The estimated fall of the cost."""
    key: tuple[int, ...]
    """It tells this move from all others."""
    shares: Floats
    """The options' shares after the move, which are still to be rounded to a setting."""


def moves_from(case: Case, topology: Topology, solution: Solution, back: bool) -> list[Move]:
    """Return the moves, the best first. With `back`, steps go to options with fewer changes, and else to neighbours."""
    estimates = _Estimates(case, topology, solution)
    moves = [*estimates.steps(back), *(estimates.exchanges() if topology.choices.is_radial else ())]
    return sorted(moves, key=lambda move: -move.gain)


class _Estimates:
    """It prices the flows that each option would have at a solution's voltages."""

    def __init__(self, case: Case, topology: Topology, solution: Solution) -> None:
        self._topology, self._choices, self._shares = topology, topology.choices, solution.point.options
        variants, prices = self._choices.variants, solution.prices or Prices.unknown(case)
        self._price: Complexes = np.nan_to_num(prices.demand)
        ports, voltage = variants.ports, (solution.point.vm * np.exp(1j * solution.point.va))[variants.ports.ends]
        current = np.array([ports.yff, ports.ytt]) * voltage + np.array([ports.yft, ports.ytf]) * voltage[::-1]
        self._flow: Complexes = voltage * current.conj()
        """The power into each variant's ends, at the present voltages."""

        linear, weights = case.objective.linear, np.zeros((4, len(case.branches)))
        is_option = linear.operand == Operand.OPTION
        is_flow = (linear.operand > Operand.VM) & ~is_option
        np.add.at(weights, (linear.operand[is_flow] - Operand.P_FROM, linear.element[is_flow]), linear.weight[is_flow])
        self._end_price: Complexes = self._price[ports.ends] + (weights[:2] + 1j * weights[2:])[:, variants.branch]
        rated = abs(current if case.flow_limit == "current" else self._flow)
        cost = (self._end_price.conj() * self._flow).real - np.nan_to_num(prices.rating)[:, variants.branch] * rated
        self._cost = np.bincount(variants.option, cost.sum(axis=0), len(self._choices))
        self._cost += np.bincount(linear.element[is_option], linear.weight[is_option], len(self._choices))

    def steps(self, back: bool) -> Iterator[Move]:
        """Yield moves that change one choice. Closing a branch moves the voltages too far to estimate, and gains 0."""
        choices, topology = self._choices, self._topology
        present = np.flatnonzero(self._shares)[choices.choice]
        links = np.bincount(topology.state_option, topology.is_link, len(choices))
        feeds = np.bincount(topology.state_option, topology.fed_bus + 1.0, len(choices))
        gain = np.where(links > links[present], 0.0, self._cost[present] - self._cost)
        if back:
            is_move = choices.changes < choices.changes[present]
        else:
            is_move = (abs(choices.position - choices.position[present]) <= 1) & (self._shares == 0) & (gain >= 0)
        for option in np.flatnonzero(is_move & (feeds == feeds[present])).tolist():
            shares = self._shares.copy()
            shares[[present[option], option]] = 0.0, 1.0
            yield Move(float(gain[option]), (int(present[option]), option), shares)

    def exchanges(self) -> Iterator[Move]:
        """Yield moves that close an open edge, and open another of the loop that this makes (Civanlar et al. 1988)."""
        topology, variants = self._topology, self._choices.variants
        chosen = topology.switched[(self._shares[variants.option] > 0)[topology.switched]]
        edges, count = topology.edge_of_switched[np.searchsorted(topology.switched, chosen)], len(topology.edge_choice)
        carried = np.zeros(count, complex)
        np.add.at(
            carried, edges, -(self._flow[:, chosen] * (variants.ports.ends == variants.fed_bus)[:, chosen]).sum(axis=0)
        )
        coupled = variants.ports.is_coupled[topology.switched]
        mutual = variants.ports.yft[topology.switched][coupled] * np.exp(
            -1j * variants.ports.shift[topology.switched][coupled]
        )
        curvature = np.zeros(count)
        prices = self._end_price[:, topology.switched[coupled]].mean(axis=0)
        curvature[topology.edge_of_switched[coupled]] = (prices.conj() * -1 / mutual).real

        links = np.flatnonzero(topology.is_link & (self._shares[topology.state_option] > 0))
        feeder = dict(
            zip(topology.zone[topology.fed_bus[links]].tolist(), topology.state_edge[links].tolist(), strict=True)
        )

        def path(zone: int) -> list[int]:
            found = []
            while zone != ROOT:
                found.append(feeder[zone])
                zone = int(topology.edge_zones[:, found[-1]].sum()) - zone
            return found

        for tie in sorted(set(topology.state_edge[topology.is_link].tolist()) - set(feeder.values())):
            paths = [path(zone) for zone in topology.edge_zones[:, tie].tolist()]
            loop = {*paths[0]} ^ {*paths[1]}
            bend, (near, far) = curvature[[tie, *loop]].sum(), self._price[topology.edge_buses[:, tie]]
            for sign, side in zip((1, -1), paths, strict=True):
                for edge in loop.intersection(side):
                    gain = sign * ((near - far).conjugate() * carried[edge]).real - bend * abs(carried[edge]) ** 2
                    if gain > 0 or edge == side[0]:
                        yield Move(float(gain), (-1, tie, edge), self._exchanged(tie, edge))

    def _exchanged(self, closing: int, opening: int) -> Floats:
        topology, shares = self._topology, self._shares.copy()
        for edge, is_link in ((closing, True), (opening, False)):
            options = topology.state_option[(topology.state_edge == edge) & (topology.is_link == is_link)]
            shares[self._choices.choice == topology.edge_choice[edge]] = 0.0
            shares[options] = 1 / max(len(options), 1)
        return shares
