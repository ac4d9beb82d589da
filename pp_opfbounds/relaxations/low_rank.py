"""The semidefinite constraint on the whole of W, with injection limits at all buses, and without any clique."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Bools, Complexes, Floats, Ints
from pp_opfbounds.conic.expr import Expr
from pp_opfbounds.conic.forms import Forms, Phasors
from pp_opfbounds.conic.program import Program
from pp_opfbounds.conic.verify import Verified
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.injections import SLACK, add_injection_ceilings, injected_power
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.relaxations.pair_model import Ceiling
from pp_opfbounds.rounding import Ball, Interval

_ROOM = 1e-3
"""The half width of the box of a fixed quantity's copy. It is pinned by an equation, so this only sets its scale."""
_CALM = 0.6
"""A pair is calm while its flows and its angle use less than this share of their limits."""
_NARROWED = 0.8
"""It is so no longer once one of their ranges has shrunk to this share, which makes its cuts bite."""
_OF_PAIRS, _OF_ENDS = ("wedge", "plane", "ratio"), ("current", "apparent", "end", "flow")
"""How the names of the facts start that concern one pair alone."""


class FormRows(NamedTuple):
    """Where a model has its forms, and the injected currents that come last among them."""

    forms: Forms
    rows: slice
    current: Expr
    ceiling: Ceiling

    def without_currents(self, model: Model, verified: Verified) -> Floats:
        """Return duals that prove about as much, and leave no reduced cost on the injected currents.

        A proof file has no variable for those, and so no box in which to charge it.
        """
        duals, left = verified.duals.copy(), verified.reduced_cost[self.current.column] / self.current.coefficient
        duals[self.rows][len(duals[self.rows]) - len(left) :] += np.maximum(left, 0.0)
        duals[self.ceiling.rows[0]] += np.maximum(-left, 0.0) / model.limits.vm.lo[self.ceiling.buses] ** 2
        return duals


@dataclass(frozen=True, eq=False)
class CalmPairs:
    """The pairs whose ratings and cuts are unlikely to bind. A wrong guess only weakens a bound."""

    is_calm: Bools
    limits: Limits
    """The limits within which they were found calm."""

    def rows(self, model: Model) -> tuple[Ints, Ints]:
        """Return a model's rows of the pairs that are still calm within its limits, and the pair of each."""
        pair_of_end, now, then = model.network.ends.pair, model.limits, self.limits
        is_calm = self.is_calm & (now.angle.width >= _NARROWED * then.angle.width)
        is_calm[np.tile(pair_of_end, 2)[now.flow.width < _NARROWED * then.flow.width]] = False
        facts = [fact for fact in model.facts if fact.name.startswith(_OF_PAIRS + _OF_ENDS)]
        rows = np.concatenate([np.r_[fact.rows] for fact in facts])
        pairs = np.concatenate(
            [f.elements if f.name.startswith(_OF_PAIRS) else pair_of_end.take(f.elements, mode="wrap") for f in facts]
        )
        return rows[is_calm[pairs]], pairs[is_calm[pairs]]

    def after(self, model: Model, program: Program, x: Floats) -> "CalmPairs":
        """Return these pairs, less those whose rows a relaxed point breaks."""
        (rows, pairs), is_calm = self.rows(model), self.is_calm.copy()
        is_calm[pairs[program.broken_cones(x)[program.cone_of_row[rows]]]] = False
        return self if (is_calm == self.is_calm).all() else replace(self, is_calm=is_calm)


@dataclass(frozen=True, eq=False)
class LowRank:
    """The part that states the variables of buses and pairs, and each injected current, as forms of the voltages.

    Only our own solver takes that cone. Any other leaves it out, and proves no more than without this part.
    """

    guess: Complexes
    """The voltages from which the solver starts."""
    calm: "CalmPairs | None" = None

    @classmethod
    def near(cls, point: Point) -> "LowRank":
        return cls(point.vm * np.exp(1j * point.va))

    def sparing(self, network: Network, limits: Limits) -> "LowRank":
        """Return the same part for a solver that leaves out the rows of calm pairs, which saves a third of its time."""
        ends, pairs, at_end = network.ends, network.pairs, self.guess[network.ends.bus]
        current = ends.own_admittance * at_end + ends.other_admittance * self.guess[ends.other_bus]
        flow = np.abs(current if network.case.flow_limit == "current" else current * at_end)
        product = self.guess[pairs.from_bus] * self.guess[pairs.to_bus].conj() * np.exp(-1j * pairs.shift)
        is_calm = np.abs(np.angle(product * np.exp(-1j * limits.angle.mid))) < _CALM * limits.angle.width / 2
        is_calm[ends.pair[flow > _CALM * ends.rating]] = False
        return replace(self, calm=CalmPairs(is_calm, limits))

    def __call__(self, model: Model) -> FormRows:
        network, ends, count = model.network, model.network.ends, model.network.bus_count
        proper, buses = np.flatnonzero(network.proper), np.arange(count)
        pairs, voltages = network.pairs[proper], Phasors.picking(buses)
        far = Ball(pairs.shift).phasor() * pairs.tap * -pairs.gain
        drops = Phasors.picking(pairs.from_bus, Ball(pairs.gain)) + Phasors.picking(pairs.to_bus, far)

        lit = np.flatnonzero(model.limits.vm.lo > 0)
        place = np.full(count, -1)
        place[lit] = np.arange(len(lit))
        admittances = np.concatenate([ends.own_admittance, ends.other_admittance, network.case.buses.shunt])
        terms = Phasors.picking(np.concatenate([ends.bus, ends.other_bus, buses]), Ball(admittances))
        currents = terms.sum_by(place[np.concatenate([ends.bus, ends.bus, buses])], len(lit))
        p, q = injected_power(model, lit)[1]
        most = ((p.square() + q.square()) / model.limits.vm.square()[lit]).hi + 2 * SLACK
        current = model.bus_variable("injected_current_squared", Interval(0 * most, most), lit)
        add_injection_ceilings(model, current, lit)

        quantities = [model.w, model.cross.real[proper], model.cross.imag[proper], model.drop_squared[proper], current]
        left = [voltages, *(Phasors.picking(pairs.from_bus, turn) for turn in (1.0, -1j)), drops, currents]
        right = [voltages, drops, drops, drops, currents]
        forms = Forms(Phasors.concatenate(left), Phasors.concatenate(right), self.guess)
        spared = np.r_[model.pair_rows, self.calm.rows(model)[0] if self.calm else np.empty(0, np.intp)]
        rows = model.add_forms(_with_variables(model, Expr.concatenate(quantities)), forms, spared)
        return FormRows(forms, rows, current, model.ceilings[-1])


def _with_variables(model: Model, quantities: Expr) -> Expr:
    """Return the same quantities, with a new variable and an equation for each that its limits have fixed."""
    fixed = np.setdiff1d(np.arange(len(quantities)), quantities.row)
    copies = model.variable("fixed_form", quantities[fixed].range(model.box) + Interval.around_zero(_ROOM))
    model.add(copies.equals(quantities[fixed]))
    source = np.arange(len(quantities))
    source[fixed] = len(quantities) + np.arange(len(fixed))
    return Expr.concatenate([quantities, copies])[source]
