"""What the rest of the package may know about the user's net or file."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.adapters.adviser import Adviser
from pp_opfbounds.adapters.editor import Editor, Edits, Key
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Case, LimitKind, Point

COSTS = ("runopp", "as_written")
Reading: TypeAlias = Callable[[Point, Prices], Floats]


def check_reading_options(flow_limit: object, costs: object) -> None:
    if flow_limit not in (None, "current", "apparent"):
        raise InputError(f'flow_limit is {flow_limit!r}, but must be "current" or "apparent".')
    if not (isinstance(costs, str) and costs in COSTS):
        raise InputError(f'costs is {costs!r}, but must be "runopp" or "as_written".')


class Suggestion(NamedTuple):
    """One cell of the user's tables, and a value for it, in the user's units."""

    element: str
    index: int  # type: ignore[assignment]
    limit: str
    value: float
    suggested: float


class Cell(NamedTuple):
    """The cell of the user's tables that sets a limit of the case."""

    element: str
    index: int  # type: ignore[assignment]
    limit: str
    value: float
    scale: float
    """How far that limit moves for each unit of the cell."""


@dataclass(frozen=True)
class Tables:
    """Results in the user's indices, their bounds already rounded outward."""

    summary: dict[str, Any] | None
    """The row of `res_opf_bounds`; None when only limits were computed."""
    bus: pd.DataFrame
    """Indexed like `Source.bus_rows`."""
    branch: pd.DataFrame
    """Indexed like `Source.branch_rows`."""


class Source(ABC):
    """A `Case`, with the way back to where it came from. Later edits of the input do not reach the case."""

    case: Case
    problem: str
    """Whose problem this is, to follow "for": "the problem that runopp solves"."""
    notes: list[str]
    """Sentences on what makes the problem differ from what the user probably meant."""
    fingerprint: str
    """A hash of the problem and its options that survives saving and loading the net."""
    stored_point: Point | None
    """Voltages and outputs that came with the input. Only ever a start for a local solve."""
    runopp_cost: float
    """The cost of the net's own `runopp` result if that is current and AC, else NaN."""
    bus_rows: pd.Series
    """The case's row of each of the user's buses, by their index; -1 when not in the problem."""
    branch_rows: pd.Series
    """Likewise for branches, by (element, index, winding); winding is "" except on a trafo3w."""

    def name_element(self, element: str, index: int) -> str:
        """What a person calls the `element` and `index` of a suggestion or a table, such as "line 3"."""
        return f"{element} {index}"

    @property
    def options(self) -> dict[str, Any]:
        """The arguments with which reading the input again gives this case, as plain values."""
        return {"flow_limit": self.case.flow_limit}

    @property
    def default_options(self) -> dict[str, Any]:
        """The values that `options` has where the caller gives none."""
        return {"flow_limit": "apparent"}

    @property
    def cell_fingerprint(self) -> str:
        """`fingerprint` as pp_opfbounds 0.1 gave it, and its checkpoints hold it: blind to a net's characteristics."""
        return self.fingerprint

    @property
    @abstractmethod
    def adviser(self) -> Adviser: ...

    @property
    @abstractmethod
    def editor(self) -> Editor: ...

    @abstractmethod
    def edited(self, edits: Edits, case: Case | None = None) -> "Source":
        """The input with other values in some cells, read alike. The input itself stays as it is.

        Whoever has worked out the `case` from `demands` and the editor's `direct` cells spares the reading. That
        source can then name cells and make result tables, but its notes and its fingerprint are still these.
        """

    @abstractmethod
    def name_bus(self, row: int) -> str:
        """Such as "bus 7", or "the star point of trafo3w 2"."""

    @abstractmethod
    def name_unit(self, row: int) -> str:
        """Such as "sgen 3"."""

    @abstractmethod
    def label_unit(self, row: int) -> tuple[str, int, str]:
        """Its (element, index, end); the end is "" except on a DC line, where it is "from" or "to"."""

    @abstractmethod
    def adjustable(self, kind: LimitKind) -> Bools:
        """Which limits of this kind the user can change in their tables."""

    @abstractmethod
    def suggest(self, kind: LimitKind, position: int, needed: float) -> list[Suggestion]:
        """The edits after which this limit of the case admits the per-unit value `needed`.

        Where the user's cell is a set point rather than a limit, it moves to `needed`.
        """

    @abstractmethod
    def cells_behind(self, kind: LimitKind, positions: Ints) -> list[Cell | None]:
        """None for a limit that no single cell sets."""

    @abstractmethod
    def demands(self) -> pd.DataFrame:
        """The cells that state fixed injections, indexed by (element, column, index).

        A cell adds `factor * clip(value, lowest, highest)` to the per-unit demand of the case's bus `row`:
        to its imaginary part if `reactive`. Those six are the columns. `factor` is 0 and `row` is -1 for a
        cell that the problem does not read, such as that of a controllable or out-of-service element.
        It is NaN for a cell that would change limits too. A fixed gen's `p_mw` counts as negative demand.
        """

    @abstractmethod
    def write_tables(self, tables: Tables) -> None:
        """Replace the bound tables on the user's net, if there is one, and touch nothing else."""

    @abstractmethod
    def result_tables(self, point: Point, prices: Prices | None = None) -> dict[str, pd.DataFrame]:
        """The standard results, such as `res_bus`, by the user's indices. Nothing is read again or written.

        A MATPOWER case gives its matrices with MATPOWER's column names: buses by number, the rest by row from 1.
        """

    def plain_reading(self, key: Key) -> Reading | None:
        """A quick way to one column of `result_tables`, which holds for every variation of the case too."""
        return None

    @abstractmethod
    def write_solution(self, target: Any, point: Point, prices: Prices | None = None) -> None:
        """Fill the standard results of `target`, which must state the same problem as this source."""
