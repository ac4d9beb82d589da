"""The solves that a proof file will need, as a search makes them."""

import math
from typing import NamedTuple

from pp_opfbounds.problem.limits import Quantity
from pp_opfbounds.relaxations.hints import Hints
from pp_opfbounds.relaxations.solving import Relaxed

_MOST_NUMBERS = 45e6
"""They keep the file under 200 MB, and its check to a few minutes."""
_NUMBERS_PER_NODE = 6
"""As a multiple of its hints. A node's facts have to be built anew, which takes the checker that much longer."""


class End(NamedTuple):
    """The limit `sign * quantity >= floor`."""

    quantity: Quantity
    position: int
    sign: int
    floor: float


class Narrowing(NamedTuple):
    end: End
    pivot: float
    hints: Hints


class Node(NamedTuple):
    bound: float
    hints: Hints | None
    """None if its limits crossed."""
    cut: End | None
    children: list[int]
    """Beyond the cut, and within it."""


class Journal:
    """Derived limits are not noted: the writer derives them again."""

    def __init__(self) -> None:
        self.steps: list[Narrowing | float] = []
        """A number is a cost cutoff."""
        self.best: Relaxed | None = None
        """Of the solves with a finite bound."""
        self.refutation: Relaxed | None = None
        self.nodes: dict[int, Node] = {}
        """The root is node 0."""
        self._numbers = 0

    @property
    def is_full(self) -> bool:
        return self._numbers > _MOST_NUMBERS

    def offer(self, relaxed: Relaxed) -> None:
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
