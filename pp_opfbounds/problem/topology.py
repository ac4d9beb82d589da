"""Which settings of a case's choices count: those that supply every bus, are radial if asked, and change few cells."""

import itertools
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from pp_opfbounds.arrays import Bools, Floats, Ints, members_of, pair_keys
from pp_opfbounds.problem.case import Case, Choices
from pp_opfbounds.problem.graphs import bridges, islands, spanning_forest

ROOT = 0
"""The zone of all slacks."""

_BIASES = (0.0, *np.geomspace(0.01, 100.0, 24))
"""A rounding counts each changed cell as this much less share, and tries these in turn until `max_changes` holds.

At 0.01 the changes hardly matter, and at 100 they outweigh any shares.
"""
_LEAST_BIAS = 1e-6
"""It is too small to outweigh a share, so it only settles ties in favour of fewer changes."""
_NEVER = 1e6
"""An edge that no option opens, or closes, counts as needing this many changes for it, more than any net has cells."""
_WRONG_STATE = 1e9
"""An option loses this much for each edge that it sets against the tree, which outweighs all other terms."""
_SHARE_WEIGHT = 0.3
"""An option's own share counts for less than half a step of a tap, so that the tap nearest to the mean usually wins."""


class Topology:
    """The topology is a graph whose nodes are *zones*, the groups of buses that stay connected in every setting.

    An *edge* is all that one choice switches between two buses, and a *link* is an option that closes an edge.
    """

    def __init__(self, case: Case) -> None:
        assert case.choices is not None
        self.choices = choices = case.choices
        variants, branches, count = choices.variants, case.branches, len(case.buses)
        is_fixed = ~np.isin(np.arange(len(branches)), variants.branch[variants.is_switched])
        tails, heads, slacks = branches.from_bus[is_fixed], branches.to_bus[is_fixed], choices.slack_buses
        self.zone: Ints = islands(count + 1, np.r_[tails + 1, 0 * slacks], np.r_[heads + 1, slacks + 1])[1:]
        self.zone_count = int(self.zone.max(initial=ROOT)) + 1

        low, high = np.sort([branches.from_bus, branches.to_bus], axis=0)
        between = np.unique(pair_keys(low, high, count), return_inverse=True)[1]
        matters = (low != high) & ~np.isin(between, between[is_fixed])
        self.switched: Ints = np.flatnonzero(variants.is_switched & matters[variants.branch])
        """The variants that belong to an edge."""
        option, branch = variants.option[self.switched], variants.branch[self.switched]
        keys = pair_keys(choices.choice[option], between[branch], len(branches))
        _, first, self.edge_of_switched = np.unique(keys, return_index=True, return_inverse=True)
        self.edge_choice: Ints = choices.choice[option[first]]
        self.edge_buses: Ints = np.array([low[branch[first]], high[branch[first]]])
        self.edge_zones: Ints = self.zone[self.edge_buses]

        # A state is what one option does to one edge of its choice.
        keys, first, state = np.unique(pair_keys(option, self.edge_of_switched, len(first)), True, True)
        self.state_of_switched: Ints = state
        self.state_option, self.state_edge = option[first], self.edge_of_switched[first]
        self.is_link: Bools = np.bincount(state, variants.joins[self.switched], len(keys)) > 0
        self.fed_bus: Ints = np.full(len(keys), -1)
        """In a radial setting, the end of each link that is further from the slack."""
        np.maximum.at(self.fed_bus, state, variants.fed_bus[self.switched])
        self._write_rules()

    def _write_rules(self) -> None:
        """Write the rules, which are linear rows over the options, each of which is 1 if chosen and else 0.

        A zone's row counts the links that can feed it, and the last row counts the changed cells.
        """
        choices, links = self.choices, np.flatnonzero(self.is_link)
        zones = self.edge_zones[:, self.state_edge[links]]
        if choices.is_radial:
            zone, option = self.zone[self.fed_bus[links]], self.state_option[links]
        else:
            crosses = zones[0] != zones[1]
            zone, option = zones[:, crosses].ravel(), np.tile(self.state_option[links][crosses], 2)
        self.needs_supply: Bools = np.isin(np.arange(self.zone_count), self.edge_zones) & (
            np.arange(self.zone_count) > ROOT
        )
        rows = np.r_[zone, np.full(len(choices), self.zone_count)], np.r_[option, np.arange(len(choices))]
        self.rules = sp.csr_array(
            (np.r_[np.ones(len(zone)), choices.changes], rows), (self.zone_count + 1, len(choices))
        )
        self.rule_min: Floats = np.r_[np.where(self.needs_supply, 1.0, -np.inf), -np.inf]
        most = np.where(self.needs_supply, 1.0, 0.0) if choices.is_radial else np.full(self.zone_count, np.inf)
        self.rule_max: Floats = np.r_[most, choices.max_changes]

        # `narrowed` needs each rule's weight for all options of each choice that it mentions, even where that is 0.
        terms = self.rules.tocoo()
        rule, choice = np.divmod(
            np.unique(pair_keys(terms.row, choices.choice[terms.col], choices.count)), choices.count
        )
        option, group = members_of(choices.choice, choices.count, choice)
        self._cells = option, group, rule, np.asarray(self.rules[rule[group], option]).ravel()

    def narrowed(self, possible: Bools) -> Bools:
        """Return the options that can still be part of a setting that counts; none if there is no such setting."""
        option, group, rule, weight = self._cells
        starts = np.searchsorted(group, np.arange(len(rule)))
        while self.choices.sum(possible).all():
            least = np.minimum.reduceat(np.where(possible[option], weight, np.inf), starts)
            most = np.maximum.reduceat(np.where(possible[option], weight, -np.inf), starts)
            room = (self.rule_max - np.bincount(rule, least, len(self.rule_max)))[rule] + least
            need = (self.rule_min - np.bincount(rule, most, len(self.rule_min)))[rule] + most
            is_out = possible[option] & ((weight > room[group]) | (weight < need[group]))
            if not is_out.any():
                return possible & self._supplies_all(self.is_link & possible[self.state_option])
            possible = possible.copy()
            possible[option[is_out]] = False
        return np.zeros_like(possible)

    def counts(self, setting: Bools) -> bool:
        """Return whether a setting supplies every bus, and is as radial and as near to the input as was asked."""
        return bool(self.narrowed(setting).any())

    def without_cuts(self) -> Bools:
        """Return the options that leave no edge open on which some zone's supply depends."""
        possible, edges = np.ones(len(self.choices), bool), np.unique(self.state_edge[self.is_link])
        cuts = edges[bridges(self.zone_count, *self.edge_zones[:, edges])]
        possible[self.state_option[~self.is_link & np.isin(self.state_edge, cuts)]] = False
        return self.narrowed(possible)

    def supplied(self, links: Bools) -> Bools:
        """Return the zones that these links connect to a slack."""
        tail, head = self.edge_zones[:, self.state_edge[links]]
        if self.choices.is_radial:
            fed = self.zone[self.fed_bus[links]]
            tail, head = tail + head - fed, fed
        return np.isin(np.arange(self.zone_count), self._search(tail, head, self.choices.is_radial)[0])

    def _supplies_all(self, links: Bools) -> bool:
        return bool(self.supplied(links)[self.needs_supply].all())

    def _search(self, tail: Ints, head: Ints, directed: bool) -> tuple[Ints, Ints]:
        """Return the zones that the root reaches, and the parent of each zone."""
        graph = sp.csr_matrix((np.ones(len(tail)), (tail, head)), (self.zone_count,) * 2)
        reached, parent = breadth_first_order(graph, ROOT, directed)
        return reached, parent

    def rounded(self, shares: Floats) -> Bools | None:
        """Return a setting that counts and is near these shares of the options, or None if none was found."""
        for bias in _BIASES if np.isfinite(self.choices.max_changes) else _BIASES[:1]:
            if self.counts(setting := self._rounded(shares, bias + _LEAST_BIAS)):
                return setting
        return None

    def nearest_to_own(self) -> Bools | None:
        """Return the input's own setting if that counts, and else one that counts and changes few cells."""
        setting = self._rounded(np.zeros(len(self.choices)), bias=1.0)
        return setting if self.counts(setting) else None

    def _rounded(self, shares: Floats, bias: float) -> Bools:
        """Return the setting that closes the spanning tree of the largest shares, with each tap nearest to its mean."""
        choices, edge, option = self.choices, self.state_edge, self.state_option
        fewest = np.full((2, len(self.edge_choice)), _NEVER)
        np.minimum.at(fewest, (self.is_link.astype(np.intp), edge), choices.changes[option])
        weight = (
            np.bincount(edge, shares[option] * self.is_link, len(fewest.T))
            - 0.5 * choices.sum(shares)[self.edge_choice]
            + bias * (fewest[0] - fewest[1])
        )
        order = np.argsort(-weight, kind="stable")
        order, in_tree = order[fewest[1, order] < _NEVER], np.zeros(len(weight), bool)
        in_tree[order[spanning_forest(self.zone_count, *self.edge_zones[:, order])]] = True
        is_wrong = self.is_link != (in_tree | ((weight > 0) & (not choices.is_radial)))[edge]
        if choices.is_radial:
            (tail, head), fed = self.edge_zones[:, in_tree], self.zone[self.fed_bus]
            parent = self._search(tail, head, directed=False)[1]
            is_wrong |= self.is_link & (parent[fed] != self.edge_zones[:, edge].sum(axis=0) - fed)

        mean = choices.sum(shares * choices.position) / np.maximum(choices.sum(shares), 1e-9)
        in_any_direction = np.bincount(choices.origin, shares)[choices.origin]
        score = (
            _SHARE_WEIGHT * in_any_direction
            - abs(choices.position - mean[choices.choice]) * choices.sum(shares)[choices.choice]
        )
        return choices.best(score - bias * choices.changes - _WRONG_STATE * np.bincount(option, is_wrong, len(choices)))


def with_directions(case: Case) -> Case:
    """Return the case with each option of a radial setting split by the directions in which its links feed.

    Along a chain of lines a direction tells on which side the open point lies, where being closed tells nothing.
    """
    topology, choices = Topology(replace(case, choices=replace(_choices_of(case), is_radial=False))), _choices_of(case)
    origins, keys, directions = [], [], []
    links_of: list[list[int]] = [[] for _ in range(len(choices))]
    for link in np.flatnonzero(topology.is_link).tolist():
        links_of[topology.state_option[link]].append(link)
    buses = topology.edge_buses[:, topology.state_edge].tolist()
    for option, (choice, links) in enumerate(zip(choices.choice.tolist(), links_of, strict=True)):
        for ends in itertools.product((0, 1), repeat=len(links)):
            origins.append(option)
            keys.append((choice, sum(2 * end - 1 for end in ends), ends, option))
            directions.append({link: buses[end][link] for link, end in zip(links, ends, strict=True)})
    order = sorted(range(len(keys)), key=keys.__getitem__)
    origin = np.array(origins, np.intp)[order]
    kept, option_of = members_of(choices.variants.option, len(choices), origin)
    state = dict(zip(topology.switched.tolist(), topology.state_of_switched.tolist(), strict=True))
    fed = [
        directions[order[option]].get(state.get(variant, -1), -1)
        for variant, option in zip(kept.tolist(), option_of.tolist(), strict=True)
    ]
    variants = replace(choices.variants[kept], option=option_of, fed_bus=np.array(fed, np.intp))
    columns = {name: getattr(choices, name)[origin] for name in ("choice", "changes", "position", "origin")}
    return replace(case, choices=replace(choices, variants=variants, **columns))


def _choices_of(case: Case) -> Choices:
    assert case.choices is not None
    return case.choices
