"""What an adapter knows of the cells that can be decided."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from enum import Enum
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from pp_opfbounds.adapters.editor import Edits, Key
from pp_opfbounds.arrays import Complexes, Ints
from pp_opfbounds.problem.case import Branches

if TYPE_CHECKING:
    from pp_opfbounds.adapters.source import Source


class Role(Enum):
    TAP = "changes the admittances of branches"
    SHUNT = "changes the shunt of a bus"
    SERVICE = "takes a branch out, where it is 0"
    SWITCH = "opens one end of a branch, where it is 0"


class Reach(NamedTuple):
    """What one cell acts on, in the case of the input with all its decided cells closed."""

    branches: Sequence[int] = ()
    """All rows of its element. Empty for a shunt, and for an element that is outside the problem even so."""
    bus: int = -1
    """Of a shunt."""
    end: tuple[int, int] | None = None
    """The branch that a switch opens, and 0 or 1 for its from or to end."""
    is_ideal: bool = False
    """Whether it is a switch that fuses its buses."""


class Decider(ABC):
    roles: ClassVar[Mapping[Key, Role]]
    open_end_limits: tuple[float, float]
    """Of the voltage at the open end of a branch that stays energised."""

    def __init__(self, source: "Source") -> None:
        self.source = source

    @abstractmethod
    def own_values(self, key: Key, label: int) -> tuple[float, ...] | str:
        """Return the values that a tap or a shunt can take by its own cells, or else what it lacks."""

    def why_idle(self, key: Key, label: int) -> str:
        """Return why a cell would have no effect whatever its value, and the edit that helps; else nothing."""
        return ""

    def why_undefined(self, key: Key, label: int, values: Sequence[float]) -> str:
        """Return why the input has no data for one of these values, and the edit that helps; else nothing."""
        return ""

    @abstractmethod
    def closed(self, states: Mapping[tuple[Key, int], bool]) -> "Source":
        """Return the input with these cells closed or in service where True, and else open or out of service.

        Each closed switch among them that lies between buses has a branch of its own.
        """

    # The rest is asked of the decider of that source.

    @abstractmethod
    def reach(self, key: Key, label: int, given: "Source") -> Reach: ...

    @abstractmethod
    def slack_buses(self) -> Ints: ...

    @abstractmethod
    def grid_with(self, edits: Edits) -> tuple[Branches, Complexes]:
        """Return the branches, and the buses' shunts, after edits that move no bus or branch."""

    @abstractmethod
    def check_fusing(self, buses: Ints, name: str) -> None:
        """Raise unless these buses keep all their limits whichever of them are fused."""
