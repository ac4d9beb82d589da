"""The direction of an objective. Every search minimises, so its numbers are turned on their way to the user."""

from enum import Enum
from typing import Any, TypeVar

T = TypeVar("T")


class Sense(Enum):
    """The sense says whether an objective is minimised or maximised. What the search minimises is called the cost."""

    MINIMIZE = "minimize"
    MAXIMIZE = "maximize"

    def either(self, minimized: T, maximized: T) -> T:
        return minimized if self is Sense.MINIMIZE else maximized

    @property
    def sign(self) -> float:
        return self.either(1.0, -1.0)

    def turned(self, value: Any) -> Any:
        """Return a cost or a price in the objective's own sign, or the reverse. A zero gets no minus sign."""
        return value if self is Sense.MINIMIZE else 0.0 - value

    def ends(self, lower: Any, upper: Any) -> tuple[Any, Any]:
        """Return the ends of a range of costs as those of the objective, or the reverse."""
        return self.either((lower, upper), (self.turned(upper), self.turned(lower)))

    @property
    def noun(self) -> str:
        return self.either("cost", "objective")

    @property
    def bound(self) -> str:
        """The name of the bound that is proved."""
        return self.either("lower bound", "upper bound")

    def amounts_to(self, cost: float, digits: int = 7) -> str:
        """Return words for a cost that can follow "a solution"."""
        return f"{self.either('costs', 'reaches')} {self.turned(cost):.{digits}g}"
