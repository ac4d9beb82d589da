"""What only the user's own tables can add to an explanation."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.adapters.editor import Edits, Key
from pp_opfbounds.arrays import Bools
from pp_opfbounds.problem.case import Point


class WhatIf(NamedTuple):
    """An edit to try on a copy of the input, in cells that are no limits, such as flags or taps."""

    text: str
    """The cause and the edit, as a sentence without its full stop."""
    edits: Edits


class Held(NamedTuple):
    """Elements of one table that a flag holds at their set points."""

    element: str
    what_if: WhatIf
    """The edit that frees them."""
    promise: float
    """What the solution's prices say that freeing them would save. It is zero without prices."""
    is_common_cause: bool
    """Whether it is worth naming untried, when no solution is found."""


class TapChanger(NamedTuple):
    """One tap changer, with the cell that holds its position."""

    element: str
    label: int
    column: str
    rows: list[int]
    """The case's branches of its transformer, that of the HV side first."""
    needs: dict[str, str]
    """Other cells to set, without which its position has no effect."""
    stated: float
    acting: float
    """The position that the problem has: neutral, where the stated one has no effect."""
    neutral: float
    lowest: float
    highest: float


class Adviser(ABC):
    """Answers the questions about an input that its `Case` cannot. Each adapter has one."""

    how_to_get_results: str
    cut_off_plants: Sequence[str] = ()
    """Those of the source's notes that tell of generation which the problem has lost."""

    @abstractmethod
    def open_links(self, inside: Bools) -> list[str]:
        """Return what parts these buses of the case from the others, such as "line 3 is out of service"."""

    @abstractmethod
    def one_way_units(self) -> Bools:
        """Return a mask of the plants and loads, for which a P of the other sign has no meaning."""

    @abstractmethod
    def areas(self, element: str, indices: Sequence[int]) -> list[str]:
        """Return where each element lies, such as "in zone 2" or "at 110 kV", or nothing if all buses lie alike."""

    @abstractmethod
    def windings(self) -> pd.DataFrame:
        """Return the case's branches that are transformers, by their `row`, `element` and `index`.

        `degrees` is the phase shift that the cell in `column` states. That name is "" where there is no such cell.
        """

    def tap_changers(self) -> list[TapChanger]:
        return []

    def why_unread(self, key: Key, labels: pd.Index) -> str:
        """Return why these cells have no effect, in words to follow "as", or "" if that is not known."""
        return ""

    def held(self, point: Point | None, prices: Prices | None) -> list[Held]:
        """Return the elements that a flag holds at their set points, table by table."""
        return []

    def on_solution(self, point: Point) -> list[str]:
        """Return notes on what is implausible in a solution."""
        return []

    def on_conflicts(self, conflicts: pd.DataFrame) -> list[str]:
        """Return notes on suggested values that the problem admits, but other cells of the input do not."""
        return []

    def on_no_solution(self) -> list[str]:
        return []


def joined(what_ifs: Sequence[WhatIf]) -> WhatIf:
    """Return several what-ifs as one. Where they edit the same cell, the later one counts."""
    edits: dict[Key, pd.Series] = {}
    for what_if in what_ifs:
        for key, values in what_if.edits.items():
            edits[key] = values.combine_first(edits[key]) if key in edits else values
    return WhatIf(". Also, ".join(what_if.text for what_if in what_ifs), edits)


def first_few(names: Sequence[str], most: int = 3) -> str:
    """Join the first names and count the rest, as in "a, b and c" or "a, b, c and 4 more"."""
    words = [*names[:most], f"{len(names) - most} more"] if len(names) > most else list(names)
    return f"{', '.join(words[:-1])} and {words[-1]}" if words[1:] else "".join(words)


def because_of(open_links: Sequence[str]) -> str:
    """Return the reason for which some buses are cut off, given their `open_links`."""
    return first_few(open_links) or "no branch leads there"
