"""The order of elimination, by least mean fill on the quotient graph (Rothberg and Eisenstat 1998).

The graph is a list of elements, each a set of unknowns that are all linked. Eliminating an unknown replaces its
elements by their union. Unknowns in the same elements merge, and count with their weight. Libraries want the assembled
pattern instead, which for a semidefinite block has the square of its element's size.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Ints
from pp_opfbounds.jit import Record, kernel, where

_NEVER = 2**62
"""The score of an unknown that is eliminated or merged, and so is never chosen."""
_SCORE_SCALE = 16
"""Scores are integers. This factor keeps the division by a weight from rounding their differences away."""


class Elimination(NamedTuple):
    """The steps of an elimination. Step k makes a new element, numbered `len(elements) + k`."""

    step_of_unknown: Ints
    step_of_element: Ints
    """The step that takes in each element, old or new; -1 for those that are left over."""
    remaining: Ints
    """The number of unknowns in each step's new element."""


def eliminate(start: Ints, members: Ints, count: int, weight: Ints | None = None) -> Elimination:
    """Choose the order in which to eliminate `count` unknowns. Element e links `members[start[e]:start[e + 1]]`.

    With a `weight`, each unknown stands for that many.
    """
    elements, room = len(start) - 1, 2 * len(members) + 8 * count
    degree = np.bincount(members, minlength=count)
    owner = np.repeat(np.arange(elements, dtype=np.intp), np.diff(start))[np.argsort(members, kind="stable")]

    def filled(size: int, value: int = 0) -> Ints:
        return np.full(size, value, np.intp)

    while True:
        graph = _Graph(
            count=count,
            old_count=elements,
            room=len(members) + room,
            start=np.concatenate([start, filled(count)]),
            end=np.concatenate([start[1:], filled(count + 1)]),
            members=np.concatenate([members, filled(room)]),
            absorbed_in=filled(elements + count, -1),
            own_start=np.cumsum(degree) - degree,
            own_end=np.cumsum(degree),
            own=owner.copy(),
            weight=filled(count, 1) if weight is None else weight.astype(np.intp),
            leader=np.arange(count, dtype=np.intp),
            step=filled(count, -1),
            remaining=filled(count),
            score=filled(count),
            winner=np.tile(np.arange(count, dtype=np.intp), 2),
            inside=filled(count, -1),
            seen=filled(count, -1),
            bucket=filled(count, -1),
            next_in_bucket=filled(count),
        )
        if (steps := graph.eliminate_all()) >= 0:
            break
        room *= 4
    leader = graph.leader
    while (leader != leader[leader]).any():
        leader = leader[leader]
    return Elimination(graph.step[leader], graph.absorbed_in[: elements + steps], graph.remaining[:steps])


@dataclass(frozen=True, eq=False)
class _Graph(Record):
    """The quotient graph during the elimination."""

    count: int
    old_count: int
    room: int
    start: Ints
    """Each element has the unknowns `members[start:end]`."""
    end: Ints
    members: Ints
    absorbed_in: Ints
    own_start: Ints
    """Each unknown is in the elements `own[own_start:own_end]`."""
    own_end: Ints
    own: Ints
    weight: Ints
    """How many unknowns each one represents. It is zero once the unknown is eliminated, or merged into its leader."""
    leader: Ints
    step: Ints
    remaining: Ints
    score: Ints
    winner: Ints
    """A tournament: node k holds the better of nodes 2k and 2k + 1, and the leaves are the unknowns."""
    inside: Ints
    """The last step whose new element held each unknown."""
    seen: Ints
    bucket: Ints
    next_in_bucket: Ints

    @kernel
    def eliminate_all(self) -> int:
        """Eliminate all unknowns. Return the number of steps, or -1 if `members` ran out of room."""
        for unknown in range(self.count):
            self.rescore(unknown, self.count, 1, unknown)
        step, visit = 0, self.count
        while self.count > 0 and self.score[self.winner[1]] < _NEVER:
            element = self.old_count + step
            if self.start[element] + self.count > self.room:
                return -1
            self.unite(self.winner[1], step)
            self.merge_twins(step)
            for place in range(self.start[element], self.end[element]):
                if self.weight[self.members[place]] > 0:
                    self.rescore(self.members[place], step, self.remaining[step], visit)
                    visit += 1
            self.start[element + 1] = self.end[element]
            step += 1
        return step

    @kernel
    def unite(self, pivot: int, step: int) -> None:
        """Replace the pivot's elements by their union. Unknowns that are then in no other element go with it."""
        element = self.old_count + step
        end = self.start[element]
        self.step[pivot] = step
        self.retire(pivot, pivot)
        for own in range(self.own_start[pivot], self.own_end[pivot]):
            old = self.own[own]
            if self.absorbed_in[old] < 0:
                self.absorbed_in[old] = step
                for place in range(self.start[old], self.end[old]):
                    unknown = self.members[place]
                    if self.weight[unknown] > 0 and self.inside[unknown] != step:
                        self.inside[unknown], self.members[end] = step, unknown
                        end += 1
        self.end[element] = end
        for place in range(self.start[element], end):
            unknown = self.members[place]
            if self.prune(unknown, step) == 0:
                self.retire(unknown, pivot)
            else:
                self.own[self.own_end[unknown]] = element
                self.own_end[unknown] += 1
                self.remaining[step] += self.weight[unknown]

    @kernel
    def prune(self, unknown: int, step: int) -> int:
        """Drop the unknown's elements that lie within the new one, and return how many are left."""
        kept = self.own_start[unknown]
        for own in range(kept, self.own_end[unknown]):
            element = self.own[own]
            if self.absorbed_in[element] < 0:
                place = self.start[element]
                while place < self.end[element] and (
                    self.inside[self.members[place]] == step or self.weight[self.members[place]] == 0
                ):
                    place += 1
                if place == self.end[element]:
                    self.absorbed_in[element] = step
                else:
                    self.own[kept] = element
                    kept += 1
        self.own_end[unknown] = kept
        return kept - self.own_start[unknown]

    @kernel
    def merge_twins(self, step: int) -> None:
        """Merge those unknowns of the new element that are in the same elements. Their sorted lists are then equal."""
        first, last = self.start[self.old_count + step], self.end[self.old_count + step]
        for place in range(last - first):
            self.bucket[place] = -1
        for place in range(first, last):
            unknown, key = self.members[place], 0
            if self.weight[unknown] > 0:
                for own in range(self.own_start[unknown], self.own_end[unknown]):
                    key += self.own[own]
                key %= last - first
                twin = self.bucket[key]
                while twin >= 0 and self.differ(unknown, twin) == 1:
                    twin = self.next_in_bucket[twin]
                if twin >= 0:
                    self.weight[twin] += self.weight[unknown]
                    self.retire(unknown, twin)
                else:
                    self.next_in_bucket[unknown], self.bucket[key] = self.bucket[key], unknown

    @kernel
    def differ(self, a: int, b: int) -> int:
        """Return 1 if two unknowns are in different elements, and else 0."""
        length = self.own_end[a] - self.own_start[a]
        if length != self.own_end[b] - self.own_start[b]:
            return 1
        for place in range(length):
            if self.own[self.own_start[a] + place] != self.own[self.own_start[b] + place]:
                return 1
        return 0

    @kernel
    def rescore(self, unknown: int, step: int, new_size: int, visit: int) -> None:
        """Score an unknown by the fill that its elimination would cause, per unit of weight.

        The estimate assumes that only the links within the new element exist already.
        """
        outside = 0
        self.seen[unknown] = visit
        for own in range(self.own_start[unknown], self.own_end[unknown]):
            element = self.own[own]
            if element != self.old_count + step:
                end = self.start[element]
                for place in range(end, self.end[element]):
                    other = self.members[place]
                    if self.weight[other] > 0:
                        self.members[end] = other
                        end += 1
                        if self.inside[other] != step and self.seen[other] != visit:
                            self.seen[other] = visit
                            outside += self.weight[other]
                self.end[element] = end
        linked = new_size - self.weight[unknown]
        self.rank(unknown, _SCORE_SCALE * outside * (outside + 2 * linked) // self.weight[unknown])

    @kernel
    def retire(self, unknown: int, leader: int) -> None:
        """Take an unknown out of the graph. It will be eliminated in the same step as `leader`."""
        self.weight[unknown], self.leader[unknown] = 0, leader
        self.rank(unknown, _NEVER)

    @kernel
    def rank(self, unknown: int, score: int) -> None:
        """Set an unknown's score, and replay its matches in the tournament."""
        self.score[unknown] = score
        node = (self.count + unknown) // 2
        while node > 0:
            left, right = self.winner[2 * node], self.winner[2 * node + 1]
            self.winner[node] = where(self.score[right] < self.score[left], right, left)
            node //= 2
