"""What an adapter knows of the cells that can be decided."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from enum import Enum
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import pandas as pd

from pp_opfbounds.adapters.editor import Edits, Key
from pp_opfbounds.arrays import Complexes, Ints
from pp_opfbounds.problem.case import Branches

S = TypeVar("S")
"""The kind of source that a control reader belongs to. Sources know their readers, so this module cannot name it."""


class Role(Enum):
    """A role says what a decided cell does to the case."""

    TAP = "changes the admittances of branches"
    SHUNT = "changes the shunt of a bus"
    UNIT = "stops a unit, where it is 0"
    SERVICE = "takes a branch out, where it is 0"
    SWITCH = "opens one end of a branch, where it is 0"


class Footprint(NamedTuple):
    """A footprint is what one cell acts on. It refers to the case of the input with all its decided cells closed."""

    branches: Sequence[int] = ()
    """All rows of its element. A shunt has none, and neither has an element that is outside the problem."""
    bus: int = -1
    """The bus of a shunt, and -1 for any other element."""
    end: tuple[int, int] | None = None
    """The branch that a switch opens, and 0 or 1 for its from or to end."""
    is_ideal: bool = False
    """Whether it is a switch that fuses its buses."""
    rating: tuple[float, ...] = (math.inf, math.inf)
    """The limits that a switch puts on both ends of its branch, while it is closed."""

    unit: int = -1
    """The unit that it stops, or -1."""
    is_fixed: bool = False
    """Whether that is a unit only in the closed input, and else a demand without a cost."""

    @property
    def is_idle(self) -> bool:
        return not self.branches and self.bus < 0 and self.unit < 0


class ControlReader(ABC, Generic[S]):
    """A control reader tells which cells of one input can be decided, and what each does to the case."""

    roles: ClassVar[Mapping[Key, Role]]

    def __init__(self, source: S) -> None:
        self.source = source

    @abstractmethod
    def present(self, key: Key) -> pd.Series:
        """Return the cells of a column that can be decided."""

    def why_kept(self, key: Key, label: int) -> str:
        """Return why a unit may not stop; else nothing."""
        return ""

    @abstractmethod
    def own_values(self, key: Key, label: int) -> tuple[float, ...] | str:
        """Return the values that a tap or a shunt can take by its own cells, or else what it lacks."""

    def why_idle(self, key: Key, label: int) -> str:
        """Return why a cell would have no effect whatever its value, and the edit that helps; else nothing."""
        return ""

    def why_undefined(self, key: Key, label: int, values: Sequence[Any]) -> str:
        """Return why the input has no data for one of these values, and the edit that helps; else nothing."""
        return ""

    @abstractmethod
    def closed(self, states: Mapping[tuple[Key, int], bool]) -> S:
        """Return the input with these cells closed or in service where True, and else open or out of service.

        Each closed switch among them that lies between buses has a branch of its own.
        """

    # The methods below are called on the control reader of the source that `closed` returns.

    @abstractmethod
    def footprints(self, key: Key, labels: Sequence[int], given: S) -> Iterator[Footprint]:
        """Yield what each cell acts on. `given` is the user's own input, which tells whether a switch is ideal."""

    @abstractmethod
    def slack_buses(self) -> Ints:
        """Return the buses from which all others have to be supplied."""

    @abstractmethod
    def grid_with(self, edits: Edits) -> tuple[Branches, Complexes]:
        """Return the branches, and the buses' shunts, after edits that move no bus or branch."""

    @abstractmethod
    def check_fusing(self, buses: Ints, name: str) -> None:
        """Raise if some of these buses cannot be fused."""


def edits_of_states(states: Mapping[tuple[Key, int], bool]) -> dict[Key, pd.Series]:
    cells: dict[Key, dict[int, float]] = {}
    for (key, label), state in states.items():
        cells.setdefault(key, {})[label] = float(state)
    return {key: pd.Series(own) for key, own in cells.items()}
