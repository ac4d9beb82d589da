"""Shifts, differences and windows of stand-ins. Their entries move as rows of some width, as those of a frame do."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.rows import Sums
from pp_opfbounds.questions.repeats import FEW, refuse_many_copies

S_co = TypeVar("S_co", covariant=True)


class Entries(Protocol[S_co]):
    """This is what is needed of a stand-in."""

    index: pd.Index | None
    _sums: Sums
    _text: str

    def __len__(self) -> int: ...

    def _aligned(self, other: Any) -> tuple[Sums, Sums, pd.Index | None]: ...

    def _with(self, sums: Sums, index: pd.Index | None, text: str) -> S_co: ...


@dataclass(frozen=True)
class Window:
    """This is what `rolling` returns."""

    sum: Callable[[], Any]


def shifted(x: Entries[S_co], periods: int, width: int, fill: Any) -> S_co:
    return x._with(_earlier(x, periods, width, fill), x.index, f"{x._text}.shift()")


def changes(x: Entries[S_co], periods: int, width: int) -> S_co:
    return x._with(x._sums + _earlier(x, periods, width, None) * -1.0, x.index, f"{x._text}.diff()")


def _earlier(x: Entries[Any], periods: int, width: int, fill: Any) -> Sums:
    if x.index is None or not isinstance(periods, numbers.Integral):
        raise InputError(f"{x._text} cannot be shifted by {periods!r}. That takes a Series and a whole number.")
    own, filling = np.arange(len(x)), x._sums if fill is None else x._aligned(fill)[1]
    earlier = own - periods * width
    return Sums.concatenate([x._sums, filling])[
        np.where((earlier >= 0) & (earlier < len(own)), earlier, len(own) + own)
    ]


def window_sums(x: Entries[Any], window: int, min_periods: int, width: int) -> Any:
    text = f"{x._text}.rolling({window!r}).sum()"
    if x.index is None or not (isinstance(window, numbers.Integral) and window > 0 and min_periods in (0, 1)):
        raise InputError(f"{text} takes a Series, a positive number of steps, and no min_periods above 1.")
    reach = min(int(window), len(x) // max(width, 1))
    if reach > FEW:
        refuse_many_copies(x._text, len(x._sums.terms.entry), reach)
    entry, back = np.nonzero(np.arange(len(x))[:, None] >= width * np.arange(reach))
    return x._with(x._with(x._sums[entry - width * back], None, text)._sum_by(entry, x.index)._sums, x.index, text)
