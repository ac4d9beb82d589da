"""The tree of fronts: which steps of the elimination share one, in which order they come, and on which thread."""

import heapq
from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.jit import kernel, where
from pp_opfbounds.ldl.ordering import Elimination

_IMBALANCE = 1.06
"""A thread's load may be this multiple of the mean. A closer balance would move more fronts to the top."""
_MOST_THREADS = 8
"""With more threads than this, the steps that stay on one thread take most of the time."""
_WORTH_THREADS = 3e7
"""Below this load, waking a thread costs what it saves."""
_LOAD_PER_ENTRY, _LOAD_PER_FRONT = 20.0, 2000
"""Besides multiplying, a front moves its entries about and has a fixed cost. Both are counted in multiplications."""
_PASSING_COST, _PASSING_ROWS, _MOST_PASSING_COST = 2, 8, 32
"""Passing on an element costs `_PASSING_COST` multiplications per entry, and one more for every `_PASSING_ROWS` rows,
up to the most. A step joins its parent's front if the zeros that this adds cost less."""
_FREE_ZEROS = 20
"""So many multiplications by zero are always accepted, which merges the tiniest fronts."""


class Tree(NamedTuple):
    """The assembly tree. Fronts come group by group, and within a group each right after its descendants."""

    parent: Ints
    """The front that takes each front's new element, or -1 for a root."""
    pivots: Ints
    remaining: Ints
    work: Floats
    """The number of multiplications in each front."""
    group: Ints
    """The thread of each front, or `threads` for the fronts at the top, above those of the threads."""
    threads: int
    front_of_unknown: Ints
    front_of_element: Ints


def grow_tree(steps: Elimination, threads: int) -> Tree:
    """Merge the steps of an elimination into fronts, and share those out among at most `threads` threads."""
    step_parent = steps.step_of_element[len(steps.step_of_element) - len(steps.remaining) :]
    step_pivots = np.bincount(steps.step_of_unknown, minlength=len(steps.remaining))
    host = np.empty_like(step_pivots)
    _amalgamate(len(host), step_parent, step_pivots, steps.remaining, host)
    kept, node = np.unique(host, return_inverse=True)
    node = np.append(node, -1)
    parent, remaining = node[step_parent[kept]], steps.remaining[kept]
    pivots = np.bincount(node[steps.step_of_unknown], minlength=len(kept))
    work = pivots * (pivots**2 / 6 + (pivots + remaining) * remaining / 2)
    load = work + _LOAD_PER_ENTRY * (pivots + remaining) ** 2 + _LOAD_PER_FRONT
    threads = min(threads, _MOST_THREADS) if load.sum() > _WORTH_THREADS else 1
    group = _share_out(parent, load, threads)
    order = _postorder(parent)
    order = order[np.argsort(group[order], kind="stable")]
    number = np.append(np.argsort(order), -1)
    return Tree(
        parent=number[parent[order]],
        pivots=pivots[order],
        remaining=remaining[order],
        work=work[order],
        group=group[order],
        threads=threads,
        front_of_unknown=number[node[steps.step_of_unknown]],
        front_of_element=number[node[steps.step_of_element]],
    )


@kernel
def _amalgamate(count: int, parent: Ints, pivots: Ints, remaining: Ints, host: Ints) -> None:
    """Write the step whose front each step joins, and add up their pivots.

    A step joins its parent's front if computing with zeros beats passing on an element.
    """
    for step in range(count):
        above, own, host[step] = parent[step], remaining[step], step
        if above >= 0:
            wider = pivots[above] + remaining[above]
            passing = min(_PASSING_COST + own // _PASSING_ROWS, _MOST_PASSING_COST) * own * own
            if pivots[step] * (wider * wider - own * own) <= passing + _FREE_ZEROS:
                pivots[above] += pivots[step]
                host[step] = above
    for step in range(count - 1, -1, -1):
        host[step] = host[host[step]]


@kernel
def _add_up_subtrees(count: int, parent: Ints, sums: Ints) -> None:
    """Add each node's value to those of its ancestors. The sums have a last entry for the whole forest."""
    for node in range(count):
        sums[where(parent[node] < 0, count, parent[node])] += sums[node]


@kernel
def _rank_in_postorder(count: int, parent: Ints, size: Ints, rank: Ints, free: Ints) -> None:
    free[count] = count
    for node in range(count - 1, -1, -1):
        above = where(parent[node] < 0, count, parent[node])
        free[node], rank[node] = free[above] - 1, free[above] - 1
        free[above] -= size[node]


def _postorder(parent: Ints) -> Ints:
    size, rank, free = np.ones((3, len(parent) + 1), np.intp)
    _add_up_subtrees(len(parent), parent, size)
    _rank_in_postorder(len(parent), parent, size, rank, free)
    return np.argsort(rank[:-1])


def _share_out(parents: Ints, work: Floats, threads: int) -> Ints:
    """Return a thread for each front, or `threads` for the top.

    The heaviest subtree is split until all subtrees can be shared out evenly.
    """
    if threads == 1:
        return np.zeros(len(parents), np.intp)
    sums = np.append(work, 0).astype(np.intp)
    _add_up_subtrees(len(parents), parents, sums)
    parent, load = parents.tolist(), sums.tolist()
    children: list[list[int]] = [[] for _ in load]
    for node, above in enumerate(parent):
        children[above].append(node)
    subtrees: list[tuple[float, int]] = []
    top = [-1]
    while True:
        for child in children[top[-1]]:
            heapq.heappush(subtrees, (-load[child], child))
        hands, dealt = [(0.0, thread) for thread in range(threads)], {}
        for weight, root in sorted(subtrees):
            held, dealt[root] = hands[0]
            heapq.heapreplace(hands, (held - weight, dealt[root]))
        if max(hands)[0] * threads <= _IMBALANCE * sum(held for held, _ in hands):
            break
        top.append(heapq.heappop(subtrees)[1])
    group = [threads] * (len(parent) + 1)
    for node in reversed(range(len(parent))):
        group[node] = dealt.get(node, group[parent[node]])
    return np.array(group[:-1], np.intp)
