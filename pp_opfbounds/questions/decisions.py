"""The arguments `decide`, `radial` and `max_changes`, checked as far as that needs no net."""

import math
import numbers
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_opfbounds.errors import InputError


@dataclass(frozen=True)
class Mask:
    """A mask without labels, which has a flag for each row of a table."""

    flags: tuple[bool, ...]


class DecideEntry(NamedTuple):
    """It is one entry of `decide`: the cells of one column that move together, and their values."""

    key: tuple[str, str]
    labels: tuple[int, ...] | Mask | None
    """None stands for every element that has a range, each of which moves by itself."""
    values: tuple[Any, ...] | None
    """None stands for the elements' own range."""

    def groups(self, index: Collection[int]) -> list[tuple[int, ...]]:
        """Return the labels of each group of cells that move together, in a table with this index."""
        if not isinstance(self.labels, Mask):
            return [self.labels] if self.labels else [(label,) for label in index]
        if len(flags := self.labels.flags) != len(index):
            raise InputError(f"decide[{self.key!r}]: the mask has {len(flags)} entries, for {len(index)} rows.")
        return [(label,) for label in compress(index, flags)]


@dataclass(frozen=True)
class Decisions:
    """It holds the three arguments. `max_changes` is infinite where there is no limit."""

    entries: tuple[DecideEntry, ...]
    is_radial: bool
    max_changes: float
    once: tuple[DecideEntry, ...] = ()
    """Those of the entries that `decide_once` names."""

    @property
    def text(self) -> str:
        """The arguments as one word. Checkpoints hold its hash, so it must stay as it is."""
        entries = ", ".join("Wish(key={!r}, labels={!r}, values={!r})".format(*each) for each in self.entries)
        listed = f"({entries}{',' * (len(self.entries) == 1)})"
        return f"Decisions(wishes={listed}, is_radial={self.is_radial}, max_changes={self.max_changes})"

    @classmethod
    def of(cls, decide: Any, radial: Any, max_changes: Any, decide_once: Any = None) -> "Decisions | None":
        """Return the checked arguments, or None if they decide nothing."""
        if not isinstance(radial, bool | np.bool_):
            raise InputError(f"radial must be True or False, not {radial!r}.")
        if max_changes is not None and not (_is_whole(max_changes) and max_changes >= 0):
            raise InputError(f"max_changes must be a whole number that is not negative, not {max_changes!r}.")
        each, once = (() if given is None else tuple(_entries(given)) for given in (decide, decide_once))
        if each or once:
            return cls(each + once, bool(radial), math.inf if max_changes is None else float(max_changes), once)
        if radial or max_changes is not None:
            raise InputError(f"{'radial' if radial else 'max_changes'}= needs decide=, to say which cells may change.")
        return None


def parse_decide(texts: list[str]) -> dict[tuple[str, str], Any]:
    """Return `decide` from the command line's words: TABLE.COLUMN[:INDEX,INDEX+INDEX,...[=VALUE,...]]."""
    decide: dict[tuple[str, str], Any] = {}
    for text in texts:
        head, _, values = text.partition("=")
        name, _, groups = head.partition(":")
        table, _, column = name.partition(".")
        try:
            labels = [tuple(map(int, group.split("+"))) for group in groups.split(",")] if groups or values else []
            cells = dict.fromkeys(labels, [float(value) for value in values.split(",")] if values else None)
        except ValueError:
            raise InputError(
                f"--decide {text}: expected indices and values as in branch.TAP:8,9=0.95,1,1.05."
            ) from None
        earlier = decide.get((table, column), {})
        decide[table, column] = earlier | cells if cells and earlier is not None else None
    return decide


def _entries(decide: Any) -> Iterator[DecideEntry]:
    keys = [decide] if _is_key(decide) else decide
    if not _is_collection(keys):
        raise InputError(f'decide must be a list or a dict of keys such as ("trafo", "tap_pos"), not {decide!r}.')
    for given in keys:
        if not _is_key(given):
            raise InputError(f'decide: {given!r} is no (table, column), such as ("trafo", "tap_pos").')
        key, cells = (given[0], given[1]), decide[given] if isinstance(decide, Mapping) else None
        if cells is None:
            yield DecideEntry(key, None, None)
            continue
        if not _is_collection(cells):
            raise InputError(f"decide[{key!r}] must be a list of indices, a mask, or a dict from indices to values.")
        if isinstance(cells, pd.Series) and _is_mask(cells):
            cells = cells.index[cells.astype("boolean")]
        elif _is_mask(cells):
            if any(flags := tuple(pd.array(cells, "boolean").fillna(False).tolist())):
                yield DecideEntry(key, Mask(flags), None)
            continue
        for labels in cells:
            group = tuple(labels) if _is_collection(labels) else (labels,)
            if not (group and all(map(_is_whole, group))):
                raise InputError(f"decide[{key!r}]: {labels!r} is no index, and no tuple of indices.")
            values = _values(key, labels, cells[labels]) if isinstance(cells, Mapping) else None
            yield DecideEntry(key, tuple(map(int, group)), values)


def _values(key: tuple[str, str], labels: Any, given: Any) -> tuple[Any, ...] | None:
    if given is None:
        return None
    values = list(given) if _is_collection(given) else []
    if key[1] == "std_type" and values and all(isinstance(value, str) for value in values):
        return tuple(dict.fromkeys(map(str, values)))
    if not (values and all(isinstance(value, numbers.Real | np.bool_) and math.isfinite(value) for value in values)):
        raise InputError(f"decide[{key!r}][{labels!r}] must list the values to choose from, as finite numbers.")
    return tuple(sorted({float(value) for value in values}))


def _is_key(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2 and all(isinstance(part, str) for part in value)


def _is_collection(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes) and np.ndim(getattr(value, "T", [0])) > 0


def _is_mask(value: Any) -> bool:
    is_flat = isinstance(value, list) or getattr(value, "ndim", 0) == 1
    return is_flat and pd.api.types.infer_dtype(value) == "boolean"


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
