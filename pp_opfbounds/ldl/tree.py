"""The tree of fronts: which steps of the elimination share one, in which order they come, and on which thread."""

import heapq
from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.ldl.ordering import Elimination

_IMBALANCE = 1.06
"""How much more than its share a thread may get."""
_MOST_THREADS = 8
"""Beyond, the steps that stay on one thread take most of the time."""
_WORTH_THREADS = 3e7
"""Below this load, waking a thread costs what it saves."""


class Tree(NamedTuple):
    """Fronts come group by group, and within a group each right after its descendants."""

    parent: Ints
    """-1 for a root."""
    pivots: Ints
    remaining: Ints
    work: Floats
    """Multiplications."""
    group: Ints
    """A thread, or `threads` for the fronts above theirs."""
    threads: int
    front_of_unknown: Ints
    front_of_element: Ints


def grow_tree(steps: Elimination, threads: int) -> Tree:
    step_parent = steps.step_of_element[len(steps.step_of_element) - len(steps.remaining) :]
    step_pivots = np.bincount(steps.step_of_unknown, minlength=len(steps.remaining))
    kept, node = np.unique(_amalgamate(step_parent, step_pivots, steps.remaining), return_inverse=True)
    node = np.append(node, -1)
    parent, remaining = node[step_parent[kept]], steps.remaining[kept]
    pivots = np.bincount(node[steps.step_of_unknown], minlength=len(kept))
    work = pivots * (pivots**2 / 6 + (pivots + remaining) * remaining / 2)
    # Besides multiplying, a front moves its entries about, at the cost of some tens of multiplications each.
    load = work + 20.0 * (pivots + remaining) ** 2 + 2000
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


def _amalgamate(parents: Ints, own_pivots: Ints, remainders: Ints) -> Ints:
    """The step whose front each step joins: its parent's, if computing with zeros beats passing on an element."""
    parent, pivots, remaining = parents.tolist(), own_pivots.tolist(), remainders.tolist()
    host = list(range(len(parent)))
    for step, above in enumerate(parent):
        if above >= 0:
            own, wider = remaining[step], pivots[above] + remaining[above]
            if pivots[step] * (wider**2 - own**2) <= min(2 + own / 8, 32) * own**2 + 20:
                pivots[above] += pivots[step]
                host[step] = above
    for step in reversed(range(len(host))):
        host[step] = host[host[step]]
    return np.array(host, np.intp)


def _subtree_sums(parent: list[int], values: list[float]) -> list[float]:
    """With one more entry, for the whole forest."""
    sums = [*values, 0]
    for node, above in enumerate(parent):
        sums[above] += sums[node]
    return sums


def _postorder(parents: Ints) -> Ints:
    parent = parents.tolist()
    size = _subtree_sums(parent, [1] * len(parent))
    rank, free = [0.0] * len(parent), [0.0] * len(parent) + size[-1:]
    for node in reversed(range(len(parent))):
        free[node] = rank[node] = free[parent[node]] - 1
        free[parent[node]] -= size[node]
    return np.argsort(rank)


def _share_out(parents: Ints, work: Floats, threads: int) -> Ints:
    """A thread for each front, or `threads` for the top: split the heaviest subtree until all deal out evenly."""
    if threads == 1:
        return np.zeros(len(parents), np.intp)
    parent = parents.tolist()
    load = _subtree_sums(parent, work.tolist())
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
