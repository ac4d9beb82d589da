"""Expressions in results that are not yet known."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.rows import Linear, Sums
from pp_opfbounds.questions.constraint import Constraint
from pp_opfbounds.questions.layout import COST, FIRST_COLUMN, NEEDED_VOLTAGE, STEP, Layout
from pp_opfbounds.questions.repeats import refuse_many_copies
from pp_opfbounds.questions.sense import Sense
from pp_opfbounds.questions.shifts import Window, changes, shifted, window_sums

_LARGEST = 1e30
"""A larger number is refused, or taken for no limit. Products of a few such numbers still fit into a float."""
_METHODS = {
    "absolute": ("__abs__",),
    "negative": ("__neg__",),
    "add": ("__add__", "__radd__"),
    "subtract": ("__sub__", "__rsub__"),
    "multiply": ("__mul__", "__rmul__"),
    "divide": ("__truediv__", "__rtruediv__"),
    "power": ("__pow__", "__rpow__"),
    "maximum": ("_at_least", "_at_least"),
    "minimum": ("_at_most", "_at_most"),
    "less_equal": ("__le__", "__ge__"),
    "greater_equal": ("__ge__", "__le__"),
    "equal": ("__eq__", "__eq__"),
    **dict.fromkeys(("less", "greater", "not_equal"), ("__lt__", "__lt__")),
}
"""The methods that serve NumPy's functions: with the stand-in as their first argument, and as their second."""


class StandIn:
    """A result that is not yet known, or a Series of them. It takes only arithmetic that keeps it convex or concave."""

    __pandas_priority__ = 5000  # It makes a Series on the left hand the operation over to this class.

    def __init__(self, layout: Layout, sums: Sums, index: pd.Index | None, text: str) -> None:
        self._layout, self._sums, self.index = layout, sums, index
        self._text = text if len(text) <= 80 else f"{text[:38]} ... {text[-37:]}"
        parts = sums.linear, sums.bent_terms
        sizes = (sums.weight, *(each for part in parts for each in (part.weight, part.constant)))
        if (abs(np.concatenate(sizes)) > _LARGEST).any():
            raise InputError(f"{self._text} has a number above {_LARGEST:g}, which is too large to compute with.")

    def __repr__(self) -> str:
        return f"<stand-in {self._text}{'' if self.index is None else f', of length {len(self.index)}'}>"

    def __len__(self) -> int:
        if self.index is None:
            raise TypeError(f"{self._text} is a single value, and has no length.")
        return len(self.index)

    def __bool__(self) -> NoReturn:
        raise InputError(f"{self._text} has no value before the net is solved.")

    def __iter__(self) -> Iterator[StandIn]:
        return (self._at(position) for position in range(len(self)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """Refuse to lose the index: `series @ x` would otherwise pair the entries by position."""
        if self.index is not None:
            raise InputError(f"{self._text} cannot become an array. Write a weighted sum as (weights * x).sum().")
        array = np.empty((), object)
        array[()] = self
        return array

    def __array_ufunc__(self, function: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        name, given = ("power", (*given, 2)) if function is np.square else (function.__name__, given)
        if name not in _METHODS or method != "__call__" or options:
            raise InputError(f"{self._text} does not take numpy.{name} that way. Use +, -, *, /, **2, abs and .sum().")
        place = int(given[0] is not self)
        return getattr(self, _METHODS[name][place])(*given[:place], *given[place + 1 :])

    def __getitem__(self, key: Any) -> StandIn:
        """Select as a Series does: by a label, a list of labels or a mask, or by a slice of positions."""
        return self._selected(key, "iloc" if isinstance(key, slice) else "loc")

    @property
    def loc(self) -> Selector:
        return Selector(self._selected, "loc")

    at = loc

    @property
    def iloc(self) -> Selector:
        return Selector(self._selected, "iloc")

    def _selected(self, key: Any, how: str) -> StandIn:
        if self.index is None:
            raise InputError(f"{self._text} is a single value, and cannot be indexed.")
        if how == "loc" and type(key) in (int, np.int64) and self.index.is_unique and key in self.index:
            return self._at(self.index.get_loc(key))  # people write loops, and a Series would triple their time
        try:
            chosen = getattr(pd.Series(np.arange(len(self)), self.index), how)[key]
        except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
            missing = [label for label in np.ravel(key).tolist() if label not in self.index]
            if isinstance(error, KeyError) and missing:
                raise InputError(f"{self._text} has no index {missing[0]!r}.") from None
            raise InputError(f"{self._text} cannot be indexed that way: {error}") from None
        if not isinstance(chosen, pd.Series):
            return self._at(chosen)
        return self._like(self._sums[chosen.to_numpy()], chosen.index, f"{self._text}[...]")

    def _at(self, position: int) -> StandIn:
        assert self.index is not None
        return self._like(self._sums[[position]], None, f"{self._text}[{self.index[position]}]")

    def _like(self, sums: Sums, index: pd.Index | None, text: str) -> StandIn:
        """Return a selection of its entries."""
        return StandIn(self._layout, sums, index, text)

    def sum(self, axis: None = None, out: None = None) -> StandIn:
        """Add up the entries. The arguments are those that `numpy.sum` passes."""
        return self._sum_by(np.zeros(len(self._sums), np.intp), None)

    def _sum_by(self, group: Ints, index: pd.Index | None) -> StandIn:
        sums = replace(self._sums, linear=_needing_voltages(self._sums.linear))
        return self._with(sums.sum_by(group, 1 if index is None else len(index)), index, f"{self._text}.sum()")

    def shift(self, periods: int = 1, fill_value: Any = None) -> StandIn:
        """Move the entries down. Those that this leaves empty get `fill_value`, or else stay as they are."""
        return shifted(self, periods, 1, fill_value)

    def diff(self, periods: int = 1) -> StandIn:
        """Return the change from the entry before, which is 0 in the first one."""
        return changes(self, periods, 1)

    def rolling(self, window: int, min_periods: int = 1) -> Window:
        """Return each entry with those before it, to be summed. The first entries have fewer."""
        return Window(lambda: window_sums(self, window, min_periods, 1))

    def mean(self, axis: None = None, dtype: None = None, out: None = None) -> StandIn:
        """Average the entries. None of them can drop out, since that would change the divisor."""
        sums = self._sums.mapped(_needing_voltages)
        return StandIn(self._layout, sums, self.index, self._text).sum() / len(sums)

    def max(self, axis: None = None, out: None = None) -> StandIn:
        """Return the largest entry. That is convex, so it can be minimised, or limited from above."""
        return self._extreme(1.0, np.zeros(len(self._sums), np.intp), None, f"{self._text}.max()")

    def min(self, axis: None = None, out: None = None) -> StandIn:
        """Return the smallest entry. That is concave, so it can be maximised, or limited from below."""
        return self._extreme(-1.0, np.zeros(len(self._sums), np.intp), None, f"{self._text}.min()")

    def _extreme(self, sign: float, group: Ints, index: pd.Index | None, text: str) -> StandIn:
        """Return the largest entry of each group, or with a sign of -1 the smallest. `index` labels the groups."""
        sizes = np.bincount(group, minlength=1 if index is None else len(index))
        _refuse(sizes == 0, index, f"{text} has no entries to choose from")
        is_alone = sizes[group] == 1
        advice = " Only linear or {} entries have a {} one that is.".format(
            *(("convex", "largest") if sign > 0 else ("concave", "smallest"))
        )
        is_wrong = np.bincount(group, self._curvature()[sign > 0] & ~is_alone, len(sizes)) > 0
        _refuse(is_wrong, index, f"{text} is not {'convex' if sign > 0 else 'concave'}", advice)
        shared, place = np.unique(group[~is_alone], return_inverse=True)
        extremes = ((self._sums[~is_alone] * sign).max_by(place, len(shared)) * sign).sum_by(shared, len(sizes))
        return self._with(extremes + self._sums[is_alone].sum_by(group[is_alone], len(sizes)), index, text)

    def clip(self, lower: Any = None, upper: Any = None, out: None = None) -> StandIn:
        """Raise each entry to `lower`, which is convex, or cut it off at `upper`, which is concave."""
        raised = self if lower is None else self._at_least(lower)
        return raised if upper is None else raised._at_most(upper)

    def _at_least(self, other: Any) -> StandIn:
        return self._clipped(1.0, other, f"{self._text}.clip(lower={_text_of(other)})")

    def _at_most(self, other: Any) -> StandIn:
        return self._clipped(-1.0, other, f"{self._text}.clip(upper={_text_of(other)})")

    def _clipped(self, sign: float, other: Any, text: str) -> StandIn:
        ours, theirs, index = self._aligned(other, -sign * np.inf)
        limited = np.flatnonzero(np.isfinite(theirs.linear.constant))
        both = StandIn(self._layout, Sums.concatenate([ours, theirs[limited]]), None, text)
        return both._extreme(sign, np.r_[np.arange(len(ours)), limited], index, text)

    def __add__(self, other: Any) -> StandIn:
        ours, theirs, index = self._aligned(other)
        return self._with(ours + theirs, index, f"({self._text} + {_text_of(other)})")

    def __sub__(self, other: Any) -> StandIn:
        ours, theirs, index = self._aligned(other)
        return self._with(ours + theirs * -1.0, index, f"({self._text} - {_text_of(other)})")

    def __rsub__(self, other: Any) -> StandIn:
        ours, theirs, index = self._aligned(other)
        return self._with(theirs + ours * -1.0, index, f"({_text_of(other)} - {self._text})")

    def __mul__(self, other: Any) -> StandIn:
        if isinstance(other, StandIn):
            raise InputError(
                f"{self._text} * {other._text} is a product of two unknowns, which is not convex. "
                "Write a square as x**2."
            )
        ours, factor, index = self._aligned(other)
        return self._with(ours * factor.linear.constant, index, f"{_text_of(other)} * {self._text}")

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> StandIn:
        if isinstance(other, StandIn):
            other.__rtruediv__(self)
        ours, divisor, index = self._aligned(other)
        text = f"{self._text} / {_text_of(other)}"
        _refuse(divisor.linear.constant == 0, index, f"{text} divides by zero")
        return self._with(ours * (1 / divisor.linear.constant), index, text)

    def __rtruediv__(self, other: Any) -> NoReturn:
        raise InputError(
            f"{_text_of(other)} / {self._text} divides by an unknown, which is not convex. Multiply both sides by it."
        )

    def __neg__(self) -> StandIn:
        return self._with(self._sums * -1.0, self.index, f"-{self._text}")

    def __pos__(self) -> StandIn:
        return self

    def __pow__(self, exponent: Any) -> StandIn:
        if not (isinstance(exponent, numbers.Real) and exponent in (1, 2)):
            raise InputError(f"{self._text}**{_text_of(exponent)}: a stand-in can only be squared.")
        return self if exponent == 1 else self._bent(2, f"{self._text}**2")

    def __rpow__(self, base: Any) -> NoReturn:
        raise InputError(f"{_text_of(base)}**{self._text}: a stand-in cannot be an exponent.")

    def __abs__(self) -> StandIn:
        return self._bent(1, f"abs({self._text})")

    abs = __abs__

    def _bent(self, power: int, text: str) -> StandIn:
        _refuse(np.logical_or(*self._curvature()), self.index, f"{text} needs a linear expression inside, but has none")
        return self._with(Sums.bends(self._sums.linear, power), self.index, text)

    def __le__(self, other: Any) -> Constraint:
        return self._compared(other, "<=")

    def __ge__(self, other: Any) -> Constraint:
        return self._compared(other, ">=")

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        return self._compared(other, "==")

    def __lt__(self, other: Any) -> NoReturn:
        raise InputError(f"Compare {self._text} with <=, >= or ==. An optimum can lie on its limit.")

    __gt__ = __ne__ = __lt__
    __hash__ = None  # type: ignore[assignment]

    def _compared(self, other: Any, relation: str) -> Constraint:
        """Return the constraint. Its limit is the constant on the right, which may be infinite for no limit."""
        text, no_limit = f"{self._text} {relation} {_text_of(other)}", {"<=": np.inf, ">=": -np.inf}.get(relation)
        ours, theirs, index = self._aligned(other, no_limit)
        limit = theirs.linear.constant
        unknown = replace(theirs, linear=replace(theirs.linear, constant=np.zeros(len(limit))))
        left = self._with(ours + unknown * -1.0, index, text)
        is_convex, is_concave = left._curvature()
        _refuse(
            (is_convex & (relation != "<=")) | (is_concave & (relation != ">=")),
            index,
            f"{text} is not convex",
            " A square, an absolute value, a maximum or a curved cost can only be limited from above, and a minimum "
            "only from below.",
        )
        limit = np.where(abs(limit) > _LARGEST, np.copysign(np.inf, limit), limit)
        _refuse(np.isinf(limit) & (limit != no_limit), index, f"{text} has a limit that is too large to compute with")
        lower, upper = (np.where(relation == side, end, limit) for side, end in (("<=", -np.inf), (">=", np.inf)))
        return Constraint(self._layout, left._sums, lower, upper, index, text)

    def _with(self, sums: Sums, index: pd.Index | None, text: str) -> StandIn:
        result = StandIn(self._layout, sums.merged(), index, text)
        is_mixed = np.logical_and(*result._curvature())
        advice = " It both adds and subtracts squares, absolute values or maxima."
        _refuse(is_mixed, index, f"{text} is not convex", advice)
        return result

    def _curvature(self) -> tuple[Bools, Bools]:
        """Return whether each entry has a convex term, and whether it has a concave one."""
        sums, linear = self._sums, self._sums.linear
        is_curved = (linear.operand % STEP == COST) & self._layout.is_cost_curved
        entry, weight = np.r_[sums.entry, linear.entry[is_curved]], np.r_[sums.weight, linear.weight[is_curved]]
        return np.bincount(entry, weight > 0, len(sums)) > 0, np.bincount(entry, weight < 0, len(sums)) > 0

    def _aligned(self, other: Any, infinity: float | None = None) -> tuple[Sums, Sums, pd.Index | None]:
        """Return both sides, entry by entry. Where a Series would fill in NaN for a missing label, this refuses."""
        if isinstance(other, StandIn):
            self._layout.require_same_net(other._layout)
            self._layout.require_same_steps(other._layout.steps)
            theirs, their_index = other._sums, other.index
        else:
            values, their_index = self._numbers(other)
            bad = ~np.isfinite(values) & (values != infinity)
            what = "NaN" if np.isnan(values[bad][:1]).any() else "an infinite number"
            _refuse(bad, their_index, f"{self._text} is combined with {_text_of(other)}, which has {what}")
            theirs = Sums.of(Linear.constants(values))
        index = their_index if self.index is None else self.index
        if index is None:
            return self._sums, theirs, None
        if self.index is None or their_index is None:
            single, text = (self._sums, self._text) if self.index is None else (theirs, _text_of(other))
            refuse_many_copies(text, len(single.terms.entry), len(index))
        ours = self._sums if self.index is not None else self._sums[np.zeros(len(index), np.intp)]
        return ours, theirs[self._positions(index, their_index, _text_of(other))], index

    def _positions(self, index: pd.Index, theirs: pd.Index | None, their_text: str) -> Ints:
        if theirs is None or theirs.equals(index):
            return np.arange(len(index)) * (theirs is not None)
        for has, lacks, name in ((index, theirs, their_text), (theirs, index, self._text)):
            for label in has[~has.isin(lacks)][:1].tolist():
                raise InputError(
                    f"{self._text} and {their_text} are aligned by their index, but {name} has no index {label!r}. "
                    "Select the same elements on both sides."
                )
        if not (index.is_unique and theirs.is_unique):
            raise InputError(f"{self._text} and {their_text} cannot be aligned, since an index repeats a label.")
        return theirs.get_indexer(index)

    def _numbers(self, other: Any) -> tuple[Floats, pd.Index | None]:
        try:
            is_numeric = not (
                other is None or hasattr(other, "columns") or isinstance(other, str | bytes) or np.iscomplexobj(other)
            )
            values = (
                other.to_numpy(float, na_value=np.nan)
                if isinstance(other, pd.Series)
                else np.array(other if is_numeric else 0, float)
            )
        except (TypeError, ValueError, OverflowError):
            is_numeric = False
        if hasattr(other, "columns"):
            raise InputError(
                f"{self._text} is combined with a frame. Put a frame of stand-ins first, or select a column."
            )
        if not is_numeric or values.ndim > 1:
            raise InputError(f"{self._text} can be combined with numbers, Series and stand-ins, not {_text_of(other)}.")
        if isinstance(other, pd.Series) or not values.ndim:
            return values.ravel(), other.index if values.ndim else None
        if self.index is not None and len(values) != len(self.index):
            raise InputError(f"{self._text} has {len(self.index)} entries, but is combined with {len(values)} numbers.")
        return values, pd.RangeIndex(len(values)) if self.index is None else self.index


@dataclass(frozen=True)
class Selector:
    select: Callable[[Any, str], Any]
    how: str

    def __getitem__(self, key: Any) -> Any:
        return self.select(key, self.how)


def as_objective(stand_in: StandIn, sense: Sense = Sense.MINIMIZE) -> tuple[Layout, Sums]:
    """Return the layout of a stand-in and the sum to minimise, or raise unless that is one convex value."""
    if stand_in.index is not None and len(stand_in) != 1:
        raise InputError(f"{sense.value}= takes one value, but {stand_in._text} has {len(stand_in)}. Add .sum() to it.")
    if stand_in._curvature()[sense.either(1, 0)].any():
        raise InputError(
            f"{sense.value}={stand_in._text} is not {sense.either('convex', 'concave')}: it would maximise a square, "
            "an absolute value, a maximum or a cost, or minimise a minimum."
        )
    return stand_in._layout, stand_in._sums * sense.sign


def _needing_voltages(linear: Linear) -> Linear:
    """Return the terms with their voltages marked as needed, so that a bus without supply cannot drop out."""
    return replace(
        linear, operand=linear.operand + (NEEDED_VOLTAGE - FIRST_COLUMN) * (linear.operand % STEP == FIRST_COLUMN)
    )


def _text_of(value: Any) -> str:
    if isinstance(value, StandIn):
        return value._text
    if isinstance(value, pd.Series):
        return value.name if isinstance(value.name, str) else "a Series"
    return f"{float(value):g}" if isinstance(value, float | np.number) and np.isreal(value) else _brief(value)


def _brief(value: Any) -> str:
    return repr(value)[:20] if value is None or isinstance(value, int | str) else f"a {type(value).__name__}"


def _refuse(bad: Bools, index: pd.Index | None, fault: str, advice: str = "") -> None:
    if bad.any():
        raise InputError(f"{fault}{'' if index is None else f' at index {index[bad][0]}'}.{advice}")
