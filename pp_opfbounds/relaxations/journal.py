"""The solves that a proof file will need, as a search makes them."""

import math
from typing import NamedTuple

from pp_opfbounds.problem.limits import Quantity
from pp_opfbounds.relaxations.hints import Hints
from pp_opfbounds.relaxations.solving import Relaxed

_MOST_NUMBERS = 45e6
"""A journal is full at this many numbers. That keeps the file under 200 MB, and its check to a few minutes."""
_NUMBERS_PER_NODE = 6
"""A node's hints count this many times, since the checker has to build its facts anew, and takes that much longer."""


class End(NamedTuple):
    """One end of a limit: `sign * quantity >= floor`."""

    quantity: Quantity
    position: int
    sign: int
    floor: float


class Narrowing(NamedTuple):
    """A limit that a solve has tightened, with the hints that prove it."""

    end: End
    pivot: float
    hints: Hints


class Node(NamedTuple):
    """A node of the branch-and-bound tree."""

    bound: float
    hints: Hints | None
    """The hints of its solve, or None if its limits crossed."""
    cut: End | None
    children: list[int]
    """The numbers of the child beyond the cut, and of the one within it."""


class Journal:
    """A record of a search's solves. It holds no derived limits: the writer derives them again."""

    def __init__(self) -> None:
        self.steps: list[Narrowing | float] = []
        """The tightened limits and, as plain numbers, the cost cutoffs, in their order."""
        self.reported_steps: int | None = None
        """The reported limits follow from this many steps, or from all. Later ones have a cutoff below the solution."""
        self.best: Relaxed | None = None
        """The solve with the highest finite bound."""
        self.refutation: Relaxed | None = None
        """A solve that proved that there is no point."""
        self.nodes: dict[int, Node] = {}
        """The tree's nodes by number. The root is node 0."""
        self._numbers = 0

    @property
    def is_full(self) -> bool:
        return self._numbers > _MOST_NUMBERS

    def offer(self, relaxed: Relaxed) -> None:
        """Keep a solve if it is the best so far, or a refutation."""
        if relaxed.bound == math.inf:
            self.refutation = relaxed
        elif relaxed.bound > (self.best.bound if self.best else -math.inf):
            self.best = relaxed

    def add(self, step: Narrowing | float) -> None:
        self.steps.append(step)
        self._numbers += step.hints.size if isinstance(step, Narrowing) else 0

    def add_node(self, number: int, node: Node) -> None:
        self.nodes[number] = node
        self._numbers += _NUMBERS_PER_NODE * node.hints.size if node.hints else 0
