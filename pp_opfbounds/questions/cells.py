"""The stand-ins of cells that can be decided. Such a cell is a constant, or else a sum over its options."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.rows import Linear, Operand, Sums
from pp_opfbounds.questions.layout import FIRST_CELL, Layout
from pp_opfbounds.questions.stand_ins import StandIn

_CODES = 2**30
"""A term that is 1 where a cell has some value has `label * _CODES + the value's code` as its element."""

Key = tuple[str, str]


class CellValues(NamedTuple):
    """The values that an input's cells have, or can be given."""

    present: Callable[[Key], pd.Series]
    options: Mapping[tuple[Key, int], Mapping[Any, Sequence[int]]] = {}
    """For each decided cell and each of its values, the options that give it that value."""
    controlled: Mapping[tuple[Key, int], str] = {}
    """The cells that have no one value, each with the name of the controller that moves it."""

    def terms(self, layout: Layout, operand: int, elements: np.ndarray) -> Linear:
        """Return these terms of one operand in the options."""
        number, is_mapped = divmod(operand - FIRST_CELL, 2)
        key = layout.cells[number]
        labels, codes = np.divmod(elements, _CODES) if is_mapped else (elements, elements)
        present, known = self.present(key), set(elements.tolist())
        entry, option, weight, constant = list[int](), list[int](), list[float](), np.zeros(len(elements))
        for place, (label, code) in enumerate(zip(labels.tolist(), codes.tolist(), strict=True)):
            if label not in present.index:
                raise InputError(f"{'.'.join(key)} has no index {label} in this net. Call variables(net) again.")
            if name := self.controlled.get((key, label)):
                raise InputError(
                    f"{key[1]} of {key[0]} {label} has no stand-in, since {name}, moves it. "
                    "Leave it out, or pass run_control=False to leave the net's controllers out."
                )
            for value, options in self.options.get((key, label), {present[label]: ()}).items():
                if is_mapped and label * _CODES + _code(value) not in known:
                    raise InputError(
                        f"{'.'.join(key)}.map() has no number for {value!r}, which {key[0]} {label} can have."
                    )
                if not is_mapped and (isinstance(value, str) or pd.isna(value)):
                    raise InputError(
                        f"{key[1]} of {key[0]} {label} is {value!r}, which is no number. Leave it out, or use .map()."
                    )
                factor = float(_code(value) == code) if is_mapped else float(value)
                entry += [place] * len(options)
                option += options
                weight += [factor] * len(options)
                constant[place] += 0.0 if options else factor
        terms = Linear.of(Operand.OPTION, option, np.array(weight)).sum_by(np.array(entry, np.intp), len(elements))
        return terms + Linear.constants(constant)


class CellStandIn(StandIn):
    """This is a column that can be decided, or some of its cells. Only then does it take `map`."""

    def _like(self, sums: Sums, index: pd.Index | None, text: str) -> StandIn:
        return CellStandIn(self._layout, sums, index, text)

    def map(self, numbers: Mapping[Any, float] | pd.Series) -> StandIn:
        """Return a number for each value that a cell may have, such as the price of each `std_type`."""
        return StandIn(self._layout, mapped(self._sums, numbers, self._text), self.index, f"{self._text}.map(...)")


def mapped(cells: Sums, numbers: Any, text: str) -> Sums:
    """Return what `map` makes of entries that are each one cell."""
    try:
        values = {_code(value): float(number) for value, number in numbers.items()}
    except (AttributeError, TypeError, ValueError):
        values = {}
    if not (values and np.isfinite([*values.values()]).all()):
        raise InputError(f"{text}.map() takes a dict or a Series from values to finite numbers.")
    # No weight is zero, so that every value keeps its term, and one that is missing can be told.
    base, linear, count = min(values.values()) - (np.ptp([*values.values()]) or 1.0), cells.linear, len(values)
    elements = (linear.element[:, None] * _CODES + [*values]).ravel()
    weights = np.tile(np.array([*values.values()]) - base, len(linear))
    terms = Linear.of((linear.operand + 1).repeat(count), elements, weights).sum_by(
        linear.entry.repeat(count), len(linear)
    )
    return Sums.of(terms + Linear.constants(np.full(len(linear), base)))


def _code(value: Any) -> int:
    is_number = isinstance(value, int | float | np.number | np.bool_)
    return (
        zlib.crc32(repr(float(value) + 0.0 if is_number else value if value is None else str(value)).encode()) % _CODES
    )
