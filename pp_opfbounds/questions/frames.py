"""Stand-ins with a row for each step of a schedule."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pp_opfbounds.errors import InputError
from pp_opfbounds.questions.cells import CellStandIn
from pp_opfbounds.questions.constraint import Constraint
from pp_opfbounds.questions.layout import STEP
from pp_opfbounds.questions.shifts import Window, changes, shifted, window_sums
from pp_opfbounds.questions.stand_ins import Selector, StandIn

_ROWS, _COLUMNS = (0, "index", "rows"), (1, "columns")


def over_steps(single: StandIn) -> StandIn | StandInFrame:
    """Return a stand-in of one dispatch in every step of its layout. A single value becomes a Series."""
    steps, width = single._layout.steps, len(single._sums)
    assert steps is not None
    sums = single._sums[np.tile(np.arange(width), len(steps))]
    linear = replace(sums.linear, operand=sums.linear.operand + STEP * (1 + sums.linear.entry // max(width, 1)))
    if single.index is None:
        return single._like(replace(sums, linear=linear), steps, single._text)
    flat = single._like(replace(sums, linear=linear), _cells(steps, single.index), single._text)
    return StandInFrame(flat, steps, single.index)


def _elementwise(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def method(self: StandInFrame, other: Any, axis: int | str = "columns") -> StandInFrame | Constraint:
        result = function(self._flat, self._spread(other, axis))
        return result if isinstance(result, Constraint) else self._like(result)

    return method


class StandInFrame:
    """It works like a DataFrame of stand-ins, with a row for each step and a column for each element."""

    __pandas_priority__ = 6000  # It makes a frame on the left hand the operation over to this class.
    __array_ufunc__ = None  # This does so for arrays.

    def __init__(self, flat: StandIn, index: pd.Index, columns: pd.Index) -> None:
        """`flat` has the entries row by row."""
        self._flat, self.index, self.columns = flat, index, columns

    def __repr__(self) -> str:
        return f"<stand-in {self._flat._text}, of shape {self.shape}>"

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.index), len(self.columns)

    def __len__(self) -> int:
        return len(self.index)

    def __bool__(self) -> bool:
        return bool(self._flat)

    def __iter__(self) -> NoReturn:
        raise InputError(f"{self._flat._text} cannot be looped over. Use .sum(), or loop over its .columns.")

    def __getitem__(self, key: Any) -> StandIn | StandInFrame:
        """Select columns by their labels, or rows by a slice."""
        return self._selected(key, "")

    @property
    def loc(self) -> Selector:
        return Selector(self._selected, "loc")

    at = loc

    @property
    def iloc(self) -> Selector:
        return Selector(self._selected, "iloc")

    def _selected(self, key: Any, how: str) -> StandIn | StandInFrame:
        flat = self._flat
        places = pd.DataFrame(np.arange(len(flat)).reshape(self.shape), self.index, self.columns)
        try:
            chosen = (getattr(places, how) if how else places)[key]
        except KeyError as error:
            raise InputError(f"{flat._text} has no step or element {error}.") from None
        except (IndexError, TypeError, ValueError, pd.errors.IndexingError, pd.errors.InvalidIndexError) as error:
            raise InputError(f"{flat._text} cannot be indexed that way: {error}") from None
        if np.isnan(at := np.ravel(chosen)).any():
            raise InputError(f"{flat._text} cannot be indexed with a frame. Multiply by it instead.")
        sums, text = flat._sums[at.astype(np.intp)], f"{flat._text}[...]"
        if not isinstance(chosen, pd.DataFrame):
            return flat._like(sums, getattr(chosen, "index", None), text)
        return StandInFrame(flat._like(sums, _cells(chosen.index, chosen.columns), text), *chosen.axes)

    def sum(self, axis: int | str | None = 0) -> StandIn:
        """Add up each column, or with `axis=1` each step, or with `axis=None` everything."""
        return self._flat._sum_by(*self._groups(axis))

    def mean(self, axis: int | str | None = 0) -> StandIn:
        total = self.sum(axis)
        return total / (len(self._flat) / max(len(total._sums), 1))

    def max(self, axis: int | str | None = 0) -> StandIn:
        return self._flat._extreme(1.0, *self._groups(axis), f"{self._flat._text}.max()")

    def min(self, axis: int | str | None = 0) -> StandIn:
        return self._flat._extreme(-1.0, *self._groups(axis), f"{self._flat._text}.min()")

    def _groups(self, axis: int | str | None) -> tuple[np.ndarray, pd.Index | None]:
        rows, columns = np.indices(self.shape).reshape(2, -1)
        if axis is None:
            return 0 * rows, None
        return (columns, self.columns) if self._is_along_steps(axis) else (rows, self.index)

    def shift(self, periods: int = 1, fill_value: Any = None) -> StandInFrame:
        """Move the rows down. Those that this leaves empty get `fill_value`, or else stay as they are."""
        fill = None if fill_value is None else self._spread(fill_value, "columns")
        return self._like(shifted(self._flat, periods, len(self.columns), fill))

    def diff(self, periods: int = 1) -> StandInFrame:
        """Return the change from the row before, which is 0 in the first one."""
        return self._like(changes(self._flat, periods, len(self.columns)))

    def rolling(self, window: int, min_periods: int = 1) -> Window:
        """Return each row with those before it, to be summed. The first rows have fewer."""
        return Window(lambda: self._like(window_sums(self._flat, window, min_periods, len(self.columns))))

    def clip(self, lower: Any = None, upper: Any = None, axis: int | str = "columns") -> StandInFrame:
        return self._like(
            self._flat.clip(*(None if end is None else self._spread(end, axis) for end in (lower, upper)))
        )

    def map(self, numbers: Any) -> StandInFrame:
        if not isinstance(self._flat, CellStandIn):
            raise InputError(f"{self._flat._text} is no column that can be decided, so it has no map().")
        return self._like(self._flat.map(numbers))

    def __neg__(self) -> StandInFrame:
        return self._like(-self._flat)

    def __abs__(self) -> StandInFrame:
        return self._like(abs(self._flat))

    def __pow__(self, exponent: Any) -> StandInFrame:
        return self._like(self._flat**exponent)

    abs = __abs__
    add = __add__ = __radd__ = _elementwise(operator.add)
    sub = __sub__ = _elementwise(operator.sub)
    mul = __mul__ = __rmul__ = _elementwise(operator.mul)
    div = __truediv__ = _elementwise(operator.truediv)
    __rsub__ = _elementwise(StandIn.__rsub__)
    __rtruediv__ = _elementwise(StandIn.__rtruediv__)
    le = __le__ = _elementwise(StandIn.__le__)
    ge = __ge__ = _elementwise(StandIn.__ge__)
    eq = __eq__ = _elementwise(StandIn.__eq__)
    __lt__ = __gt__ = __ne__ = _elementwise(StandIn.__lt__)
    __hash__ = None  # type: ignore[assignment]

    def _like(self, flat: StandIn) -> StandInFrame:
        return StandInFrame(flat, self.index, self.columns)

    def _is_along_steps(self, axis: Any) -> bool:
        if axis not in (*_ROWS, *_COLUMNS):
            raise InputError(
                f"{self._flat._text}: axis is {axis!r}, but must be 0 for the steps or 1 for the elements."
            )
        return axis in _ROWS

    def _spread(self, other: Any, axis: int | str) -> Any:
        """Return the other side with an entry for each of the frame's. A Series goes by the columns, as in pandas."""
        flat, (rows, columns) = self._flat, np.indices(self.shape).reshape(2, -1)
        if isinstance(other, StandInFrame | pd.DataFrame):
            row, column = (
                flat._positions(ours, theirs, "the other frame")
                for ours, theirs in ((self.index, other.index), (self.columns, other.columns))
            )
            entries = other._flat if isinstance(other, StandInFrame) else other.to_numpy().ravel()
            at = row[rows] * len(other.columns) + column[columns]
        elif isinstance(other, StandIn | pd.Series):
            if other.index is None:
                return other
            ours, own = (self.index, rows) if self._is_along_steps(axis) else (self.columns, columns)
            if own is columns and other.index.equals(self.index) and not other.index.equals(ours):
                raise InputError(
                    f"{flat._text} is combined with a Series of its steps, which pandas would match with the columns. "
                    "Use .mul(series, axis=0), or .add, .sub, .div, .le or .ge."
                )
            entries = other if isinstance(other, StandIn) else other.to_numpy()
            at = flat._positions(ours, other.index, "the Series")[own]
        elif np.ndim(other):
            given = np.asarray(other)
            try:
                return np.broadcast_to(
                    given[:, None] if given.ndim == 1 and self._is_along_steps(axis) else given, self.shape
                ).ravel()
            except ValueError:
                raise InputError(f"{flat._text} has the shape {self.shape}, but meets {given.shape}.") from None
        else:
            return other
        if isinstance(entries, StandIn):
            return StandIn(entries._layout, entries._sums[at], flat.index, entries._text)
        return entries[at]


def _cells(index: pd.Index, columns: pd.Index) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([index.to_flat_index(), columns])
