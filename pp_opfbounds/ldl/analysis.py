"""The symbolic factorisation: the rows of each front, and its place in memory."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Bools, Floats, Ints, expand_ranges, pair_keys
from pp_opfbounds.jit import Record, kernel
from pp_opfbounds.ldl.ordering import eliminate
from pp_opfbounds.ldl.tree import Tree, grow_tree


class Elements(NamedTuple):
    """Element e is a dense matrix on the unknowns `members[start[e]:start[e + 1]]`."""

    start: Ints
    members: Ints


class Entries(NamedTuple):
    """Single entries off the diagonal, which all lanes share. Each implies its mirror image."""

    row: Ints
    column: Ints


@dataclass(frozen=True, eq=False)
class Fronts(Record):
    """A front sums some elements, eliminates its pivots, and leaves a new element, numbered `old_count + front`.

    Unknowns are numbered in the order of elimination, and fronts come after those whose elements they take.
    All matrices are stored by columns in one array, and only their lower triangles count.
    """

    old_count: int
    is_assembled: int
    """One if the old elements are only a pattern, and the matrix is written straight into the panels."""
    start: Ints
    """Where each element starts in `members` and `place`."""
    members: Ints
    """The unknowns of each element, in ascending order."""
    place: Ints
    """Each member's row in the front that takes its element."""
    offset: Ints
    """Where each element's matrix starts in the array of values."""
    taken_start: Ints
    taken: Ints
    """The elements that each front takes."""
    entry_start: Ints
    entry_offset: Ints
    """Where each front's single entries go."""
    first_pivot: Ints
    positive: Ints
    """How many of a front's pivots are positive. They come first."""
    panel: Ints
    """The offset of each front's columns of L."""

    @kernel
    def gather_members(self, front_count: int, entry_row: Ints, seen: Ints) -> None:
        """Fill in the members of the new elements, unsorted."""
        for front in range(front_count):
            end = self.start[self.old_count + front]
            end = self.append(front, entry_row, self.entry_start[front], self.entry_start[front + 1], seen, end)
            for taken in range(self.taken_start[front], self.taken_start[front + 1]):
                element = self.taken[taken]
                end = self.append(front, self.members, self.start[element], self.start[element + 1], seen, end)

    @kernel
    def append(self, front: int, unknowns: Ints, first: int, last: int, seen: Ints, end: int) -> int:
        """Add to a front's new element those of `unknowns[first:last]` that it lacks, and return its new end."""
        for place in range(first, last):
            unknown = unknowns[place]
            if unknown >= self.first_pivot[front + 1] and seen[unknown] != front:
                seen[unknown], self.members[end] = front, unknown
                end += 1
        return end

    @kernel
    def find_places(self, front_count: int, entry_row: Ints, entry_column: Ints, row_of: Ints) -> None:
        """Fill in `place` and `entry_offset`. `row_of` is room for work."""
        for front in range(front_count):
            first, element = self.first_pivot[front], self.old_count + front
            pivots, remaining = self.first_pivot[front + 1] - first, self.start[element + 1] - self.start[element]
            for row in range(pivots):
                row_of[first + row] = row
            for row in range(remaining):
                row_of[self.members[self.start[element] + row]] = pivots + row
            for taken in range(self.taken_start[front], self.taken_start[front + 1]):
                for entry in range(self.start[self.taken[taken]], self.start[self.taken[taken] + 1]):
                    self.place[entry] = row_of[self.members[entry]]
            for entry in range(self.entry_start[front], self.entry_start[front + 1]):
                column = self.panel[front] + (entry_column[entry] - first) * (pivots + remaining)
                self.entry_offset[entry] = column + row_of[entry_row[entry]]


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that a factorisation needs to know of the matrix's pattern."""

    position: Ints
    """The new number of each unknown."""
    fronts: Fronts
    entry_order: Ints
    """The order that sorts the single entries by front."""
    shares: Ints
    """Thread t has the fronts from `shares[t]` to `shares[t + 1]` to itself. The rest, the *top*, need all of those."""
    work: Floats
    """The number of multiplications in each front."""
    largest: int
    """The most rows in a front."""
    memory: int
    """The number of entries in all elements and panels together."""

    @property
    def threads(self) -> int:
        return len(self.shares) - 1


def analyse(
    elements: Elements, entries: Entries, negative: Bools, threads: int = 1, widths: Ints | None = None
) -> Analysis:
    """Order the unknowns and lay out the fronts. `negative` marks the unknowns whose pivots are negative.

    With `widths`, the elements speak of groups of that many unknowns, and get no room. There are no single entries.
    """
    count, old_count = len(negative if widths is None else widths), len(elements.start) - 1
    # To find the fronts, an entry counts as an element of two.
    start = np.append(elements.start, elements.start[-1] + 2 * np.arange(1, len(entries.row) + 1))
    steps = eliminate(start, np.append(elements.members, np.column_stack(entries)), count, widths)
    if widths is not None:
        steps = steps._replace(step_of_unknown=np.repeat(steps.step_of_unknown, widths))
        own = widths[elements.members]
        elements = Elements(_starts(own)[elements.start], expand_ranges(_starts(widths)[elements.members], own)[0])
        count = len(negative)
    tree = grow_tree(steps, threads)
    pivots, rows, front_count = tree.pivots, tree.pivots + tree.remaining, len(tree.pivots)
    position = np.argsort(np.argsort(2 * tree.front_of_unknown + negative, kind="stable"))

    ends = position[entries.row], position[entries.column]
    entry_order = np.argsort(np.minimum(*ends), kind="stable")
    entry_row, entry_column = np.maximum(*ends)[entry_order], np.minimum(*ends)[entry_order]

    taker = np.concatenate([tree.front_of_element[:old_count], tree.parent])
    sizes = np.concatenate([np.diff(elements.start), tree.remaining])
    members = np.concatenate([position[elements.members], np.zeros(tree.remaining.sum(), np.intp)])
    old_offset = _starts(sizes[:old_count] ** 2 * (widths is None))
    panel = old_offset[-1] + _starts(pivots * rows)
    stacked, stack_size = _stack_offsets(tree)
    fronts = Fronts(
        old_count=old_count,
        is_assembled=int(widths is not None),
        start=_starts(sizes),
        members=members,
        place=np.zeros(len(members), np.intp),
        offset=np.concatenate([old_offset[:-1], panel[-1] + stacked]),
        taken_start=_starts(np.bincount(taker[taker >= 0], minlength=front_count)),
        taken=np.argsort(taker, kind="stable")[np.count_nonzero(taker < 0) :],
        entry_start=np.searchsorted(entry_column, _starts(pivots)),
        entry_offset=np.zeros(len(entry_row), np.intp),
        first_pivot=_starts(pivots),
        positive=np.bincount(tree.front_of_unknown[~negative], minlength=front_count),
        panel=panel,
    )
    fronts.gather_members(front_count, entry_row, np.full(count, -1, np.intp))
    members[:] = np.sort(pair_keys(np.repeat(np.arange(len(sizes)), sizes), members, count)) % max(count, 1)
    fronts.find_places(front_count, entry_row, entry_column, np.zeros(count, np.intp))
    shares = np.searchsorted(tree.group, np.arange(tree.threads + 1))
    return Analysis(
        position, fronts, entry_order, shares, tree.work, int(rows.max(initial=0)), int(panel[-1] + stack_size)
    )


def _starts(sizes: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.intp)


def _stack_offsets(tree: Tree) -> tuple[Ints, int]:
    """Return the offsets at which the new elements wait for their parents, and the room that this takes.

    Each group has two stacks, for even and for odd depths, so that a front reads from one and writes to the other.
    """
    count, stacks = len(tree.parent), 2 * tree.group.max(initial=0) + 2
    (stack, offset, freed), (height, peak) = np.zeros((3, count), np.intp), np.zeros((2, stacks), np.intp)
    _pile_up(count, tree.parent, tree.remaining**2, tree.group, stack, offset, freed, height, peak)
    base = _starts(peak)
    return base[stack] + offset, int(base[-1])


@kernel
def _pile_up(
    count: int, parent: Ints, size: Ints, group: Ints, stack: Ints, offset: Ints, freed: Ints, height: Ints, peak: Ints
) -> None:
    for node in range(count - 1, -1, -1):
        stack[node] = 2 * group[node]
        if parent[node] >= 0:
            stack[node] += 1 - stack[parent[node]] % 2
    for node in range(count):
        own = stack[node]
        offset[node] = height[own]
        height[own] += size[node]
        peak[own] = max(peak[own], height[own])
        height[own + 1 - 2 * (own % 2)] -= freed[node]
        if parent[node] >= 0 and group[parent[node]] == group[node]:
            freed[parent[node]] += size[node]
