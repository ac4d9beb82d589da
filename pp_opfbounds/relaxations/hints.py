"""A solve's duals, as the multipliers and the factor of a `bound` step in docs/proof-format.md.

The duals of all cones add up to one semidefinite matrix. Its sparse factor has a fraction of their numbers.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.conic.program import Program
from pp_opfbounds.conic.squares import nearly_definite_factor
from pp_opfbounds.conic.verify import Verified
from pp_opfbounds.problem.cliques import Cover
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Pairs
from pp_opfbounds.relaxations.low_rank import LowRank
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.relaxations.sdp import Semidefinite, Squares
from pp_opfbounds.relaxations.solving import Relaxed
from pp_opfbounds.relaxations.sums import first_parts

_OF_PAIRS = ("wedge", "plane", "ratio", "real", "imag", "along")
"""How the names of the facts start that a proof file numbers by link."""


@dataclass(frozen=True, eq=False)
class Premises:
    """What the hints of all solves of one model share: its limits and chords, and the centres of its costs."""

    limits: Limits
    chords: Ints
    centres: Floats
    spans: dict[str, Floats]
    """For each fact, how far its rows can vary, and so what an error in a multiplier costs."""
    rigid_links: Ints
    """The links whose product is so well known that the model has no variable for it, as between two reference buses.
    No dual tells their multiplier of `along`."""


@dataclass(frozen=True, eq=False)
class Hints:
    """What a `bound` step needs to repeat one solve's proof."""

    premises: Premises
    bound: float
    """What the duals prove of the objective."""
    noise: float
    """About the most that the factor's rounding errors take off that bound."""
    weight: float
    """The multiplier of the cost."""
    multipliers: dict[str, Floats]
    factor: sp.csc_array

    @property
    def size(self) -> int:
        """How many numbers the step will hold."""
        return int(2 * self.factor.nnz + sum(len(values) for values in self.multipliers.values()))


def hints_for_cost(relaxed: Relaxed) -> Hints:
    """Return the hints of a solve for the least cost, or of its proof that there is no point."""
    return Translator(relaxed.model, relaxed.program).hints(relaxed.verified, float(relaxed.bound < math.inf))


class Translator:
    """Turns the duals of one model's solves into hints."""

    def __init__(self, model: Model, program: Program) -> None:
        self._model, network = model, model.network
        self._blocks = [part for part in model.parts if isinstance(part, Semidefinite)]
        self._forms = next((model.include(part) for part in model.parts if isinstance(part, LowRank)), None)
        pairs, cross = network.pairs[network.proper], model.cross.real
        self._pair_buses = np.column_stack([pairs.from_bus, pairs.to_bus])
        self._pair_phasors = np.zeros((len(pairs), 2, 2), complex)
        self._pair_phasors[:, 0, 0], self._pair_phasors[:, 1, 0] = 1.0, pairs.gain
        self._pair_phasors[:, 1, 1] = -pairs.gain * pairs.tap * np.exp(1j * pairs.shift)

        # What is left on a pair's real part is a fact's too. The checker bounds the other variables by itself.
        rows, ones = np.arange(len(program.constant)), np.ones(len(program.box))
        along = "along", cross.row, len(rows) + cross.column, network.pairs.gain[cross.row] / cross.coefficient
        by_name = defaultdict(list)
        for name, index, place, scale in (*((*fact[:2], rows[fact.rows], fact.scale) for fact in model.facts), along):
            if name == "coupling" and network.case.rows.as_couplings(len(network.case.units)) is None:
                name, index = "part", first_parts(network.case.rows.sums)[-1] + index
            by_name[name].append((index, place, np.broadcast_to(scale, len(index))))
        span = np.append(abs(program.matrix) @ ones + abs(program.constant), ones)
        self._sources: dict[str, tuple[Ints, Ints, Floats]] = {}
        spans: dict[str, Floats] = {}
        for name, parts in by_name.items():
            index, place, scale = map(np.concatenate, zip(*parts, strict=True))
            if name.startswith(_OF_PAIRS):  # loops have no link
                kept = network.proper[index]
                index, place, scale = (np.cumsum(network.proper) - 1)[index[kept]], place[kept], scale[kept]
            self._sources[name], spans[name] = (index, place, scale), np.zeros(index.max(initial=-1) + 1)
            np.maximum.at(spans[name], index, span[place] / np.where(scale, np.abs(scale), np.inf))
        is_curved = network.case.costs.polynomial[:, 3:].any(axis=1)
        chords = chords_of(self._blocks[0].cover, network.pairs) if self._blocks else np.empty((0, 3), np.intp)
        rigid = np.flatnonzero(cross.spread[network.proper] == 0)
        self._premises = Premises(model.limits, chords, np.where(is_curved, model.output.constant, 0.0), spans, rigid)

    def hints(self, verified: Verified, weight: float) -> Hints:
        of_rows = self._forms.without_currents(self._model, verified) if self._forms else verified.duals
        duals = np.append(of_rows, verified.reduced_cost)
        multipliers = {
            name: np.bincount(index, duals[rows] * scales).astype(float)
            for name, (index, rows, scales) in self._sources.items()
        }
        factor, noise = self._factor(of_rows)
        return Hints(self._premises, verified.bound, noise, weight, multipliers, factor)

    def _factor(self, duals: Floats) -> tuple[sp.csc_array, float]:
        """Return a sparse factor of the sum of all cones' duals, and the `noise` that it brings."""
        model, count = self._model, self._model.network.bus_count
        groups = [Squares.of_cones(self._pair_buses, self._pair_phasors, duals[model.cone_rows])]
        groups += [squares for block in self._blocks for squares in block.squares(model, duals)]
        values = np.concatenate([(b.swapaxes(1, 2) @ weights @ b.conj()).ravel() for _, b, weights in groups])
        rows = np.concatenate([np.repeat(buses, buses.shape[1]) for buses, *_ in groups])
        columns = np.concatenate([np.tile(buses, buses.shape[1]).ravel() for buses, *_ in groups])
        matrix = sp.csc_array((values, (rows, columns)), (count, count))
        if self._forms:
            matrix = sp.csc_array(matrix + self._forms.forms.weighted_sum(duals[self._forms.rows]).conj())
        factor, shift = nearly_definite_factor(matrix)
        if factor is None:
            return sp.csc_array((count, count), dtype=complex), math.inf
        return factor, 10 * shift * float(matrix.diagonal().real @ model.limits.vm.hi**2)


def chords_of(cover: Cover, pairs: Pairs) -> Ints:
    """Return a row for each chord: its from bus, the bus that it passes, and its to bus."""
    start, end = np.append(pairs.from_bus, cover.chords.from_bus), np.append(pairs.to_bus, cover.chords.to_bus)
    middle = np.where(cover.via_sign[:, 0] > 0, end[cover.via[:, 0]], start[cover.via[:, 0]])
    return np.column_stack([cover.chords.from_bus, middle, cover.chords.to_bus])
