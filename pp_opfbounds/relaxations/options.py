"""A case's choices: the convex hull of one relaxation per option (Balas 1998; Ceria and Soares 1999).

Each option has a share, and a copy of the variables at its branches, which is their value times that share.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pp_opfbounds.arrays import Floats, Ints, pair_keys
from pp_opfbounds.conic.expr import Constraint, Expr, squares_at_most
from pp_opfbounds.problem.feeding import fed_flows
from pp_opfbounds.problem.option_propagation import copy_limits
from pp_opfbounds.relaxations.pair_model import PairModel, looseness_of
from pp_opfbounds.rounding import Ball, Interval


class OptionTerms:
    """It adds the options' shares and copies to a model, and ties them to the model's own variables."""

    def __init__(self, model: PairModel) -> None:
        self._model, network, limits = model, model.network, model.limits
        found = copy_limits(network, limits)
        self._copies = copies = found.copies
        self.choices = choices = copies.choices
        is_settled = limits.possible & (choices.sum(limits.possible) == 1)[choices.choice]
        self.share = model.variable("option", Interval(is_settled, limits.possible), enforce=True)
        self._add_rules(found.is_refuted)

        self._inner = inner = PairModel(copies.network, found.limits)
        most = fed_flows(copies, limits)[np.r_[copies.coupled_ends, copies.coupled_ends + len(copies.end)]]
        inner.add_within(Expr.concatenate([inner.flow.real, inner.flow.imag]), most)
        self._add_copies()
        self._w = self._scaled(inner.w, copies.bus_option)
        self._tie_voltages()
        self._tie_products()
        self._end_flow = self._flows(found.flow)
        self.flow = self._end_flow.sum_by(copies.end, len(network.ends)).merged()
        """The power into each branch end of the network that the copies carry. It is zero outside the slots."""

    def carried(self, x: Floats) -> Floats:
        """Return the apparent power in each option's copy, at a point of the model."""
        return np.bincount(self._copies.end_option, abs(self._end_flow.value(x)) / 2, len(self.choices)).astype(float)

    def looseness(self, x: Floats) -> Floats:
        """Return the looseness of each pair, summed over its copies, at a point of the model."""
        copies, inner = self._copies, self._inner
        terms = (
            self._scaled(each, copies.pair_option).value(x) for each in (inner.w_from, inner.cross, inner.drop_squared)
        )
        return np.bincount(copies.outer_pair, looseness_of(*terms), len(copies.outer.pairs)).astype(float)

    def include(self, *parts: Callable[[PairModel], Any]) -> None:
        """Add these parts for each option. They must bring no variables."""
        first_row = self._inner.row_count
        for part in parts:
            part(self._inner)
        self._add_rows(first_row)

    def _add_rules(self, is_refuted: np.ndarray) -> None:
        model, choices, topology = self._model, self.choices, self._model.network.topology
        self._add(self.share.sum_by(choices.choice, choices.count).equals(1.0))
        model.add(self.share[is_refuted] <= 0.0)
        terms = topology.rules.tocoo()
        rules = (self.share[terms.col] * terms.data).sum_by(terms.row.astype(np.intp), len(topology.rule_min))
        varies = np.bincount(rules.row, minlength=len(rules)) > 0
        model.add_within(rules[varies], Interval(topology.rule_min, topology.rule_max)[varies])

    def _add(self, constraint: Constraint) -> None:
        """Add the constraint without its rows that have no variables, which would only trouble the solver."""
        has_terms = np.bincount(constraint.rows.row // constraint.size, minlength=len(constraint)) > 0
        self._model.add(constraint.where(has_terms))

    def _add_copies(self) -> None:
        """Add the variables and rows of the copies' model, each scaled by the share of its option."""
        inner, copies, program = self._inner, self._copies, self._inner.program()
        self._column_option: Ints = np.zeros(inner.column_count, np.intp)
        for declared in inner.declarations:
            assert declared.owner is not None
            option = np.r_[copies.bus_option, copies.pair_option][declared.owner]
            self._column_option[declared.quantity.column] = option[declared.quantity.row]
        self._x = self._model.variable("copy", program.box | Interval.of(0.0), typical=program.unit)
        held = np.flatnonzero(program.enforced)
        self._add_between(self._x[held], program.box[held], self._column_option[held])
        self._add_rows(0)

    def _add_between(self, values: Expr, box: Interval, option: Ints) -> None:
        self._model.add(values >= self.share[option] * box.lo)
        self._model.add(values <= self.share[option] * box.hi)

    def _add_rows(self, first_row: int) -> None:
        program = self._inner.program(first_row)
        rows, option = program.rows, np.full(len(program.cone), -1)
        option[program.cone_of_row[rows.row]] = self._column_option[rows.column]
        rows = self._scaled(rows, np.maximum(option, 0)[program.cone_of_row])
        for cone, block in program.blocks:
            kept = block[option[program.cone_of_row[block[:, 0]]] >= 0]
            self._model.add(Constraint(cone, rows[kept.ravel()], block.shape[1]))

    def _scaled(self, values: Expr, option: Ints) -> Expr:
        """Return quantities of the copies' model, times the shares of their options."""
        terms = (self._x[values.column] * values.coefficient).sum_by(values.row, len(values))
        return terms + self.share[option] * Ball(values.constant, values.error)

    def _tie_voltages(self) -> None:
        """A bus's |V|^2 is the sum of its copies in any one choice, and in the options that may feed it."""
        model, copies, count = self._model, self._copies, self._model.network.bus_count
        w = self._w[copies.node_copy]
        keys, group = np.unique(pair_keys(self.choices.choice[copies.node_option], copies.node_bus, count), False, True)
        self._add(w.sum_by(group, len(keys)).equals(model.w[keys % count]))
        if not self.choices.is_radial:
            return
        topology = model.network.topology
        links = topology.is_link & model.limits.possible[topology.state_option]
        option, bus = topology.state_option[links], topology.fed_bus[links]
        # The second sum is complete only if the zone is fed at that same bus whichever option feeds it.
        in_question = np.bincount(bus, copies.options[option], count)
        is_whole = (in_question == np.bincount(topology.zone[bus], minlength=topology.zone_count)[topology.zone]) & (
            in_question > 1
        )
        feeds = np.isin(pair_keys(copies.node_option, copies.node_bus, count), pair_keys(option, bus, count))
        self._add(w[feeds].sum_by(copies.node_bus[feeds], count)[is_whole].equals(model.w[is_whole]))

    def _tie_products(self) -> None:
        """A pair's product is the sum of its closed copies, and a rest that the open options leave free."""
        model, copies, inner, pairs = self._model, self._copies, self._inner, self._model.network.pairs
        is_needed = model.network.proper & ~model.network.is_idle
        if not is_needed[model.network.pair_of_branch[copies.variants.branch]].any():
            return
        ideal = np.flatnonzero(copies.variants.is_ideal)
        option = np.r_[copies.pair_option, copies.variants.option[ideal]]
        pair = np.r_[copies.outer_pair, model.network.pair_of_branch[copies.variants.branch[ideal]]]
        closed = self._scaled(inner.pairs.product * Ball(inner.network.pairs.shift).phasor(), copies.pair_option)
        closed = closed.real + closed.imag * np.where(copies.is_reversed, -1j, 1j)
        product = Expr.concatenate([closed, self._w[copies.end_copy[ideal]]]) * Ball(-pairs.shift[pair]).phasor()
        once = np.unique(pair_keys(option, pair, len(pairs)), return_index=True)[1]
        once = once[is_needed[pair[once]]]
        option, pair, product = option[once], pair[once], product[once]

        keys, group = np.unique(pair_keys(self.choices.choice[option], pair, len(pairs)), return_inverse=True)
        choice, tied = np.divmod(keys, len(pairs))
        rest = model.pairs.product[tied] - product.sum_by(group, len(keys))
        may_open = np.bincount(group, minlength=len(keys)) < self.choices.sum(copies.options)[choice]
        for part in (rest.real, rest.imag):
            self._add(part[~may_open].equals(0.0))
        nodes = pair_keys(copies.node_option, copies.node_bus, model.network.bus_count)
        sides = []
        for bus in (pairs.from_bus, pairs.to_bus):
            copy = copies.node_copy[np.searchsorted(nodes, pair_keys(option, bus[pair], model.network.bus_count))]
            sides.append((model.w[bus[tied]] - self._w[copy].sum_by(group, len(keys)))[may_open])
        self._add(squares_at_most([rest.real[may_open], rest.imag[may_open]], *sides))

    def _flows(self, box: Interval) -> Expr:
        """Return the power into each variant's ends, times its share. An ideal switch gets a variable within `box`."""
        copies, count = self._copies, len(self._copies.end)
        coupled = self._scaled(self._inner.flow, copies.end_option[copies.coupled_ends])
        charging = self._w[copies.end_copy] * copies.open_admittance.conj()
        ideal = np.flatnonzero(copies.variants.is_ideal)
        box = box[np.r_[ideal, ideal + count]]
        box = Interval.where(box.empty, Interval.of(0.0), box)
        through = self._model.variable(
            "switch_flow", box | Interval.of(0.0), typical=self._model.network.case.typical_power
        )
        self._add_between(through, box, np.tile(copies.variants.option[ideal], 2))
        power = through[: len(ideal)] + through[len(ideal) :] * 1j
        switches = Expr.concatenate([power, -power]).sum_by(np.r_[ideal, ideal + count // 2], count)
        return coupled.sum_by(copies.coupled_ends, count) + charging + switches
