"""A question, put into a case as rows and an objective."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Case, Costs
from pp_opfbounds.problem.rows import MAXIMUM, Linear, Operand, Pieces, Rows, Sums
from pp_opfbounds.questions.cells import CellValues
from pp_opfbounds.questions.cost_sums import as_sum
from pp_opfbounds.questions.layout import COST, FIRST_CELL, FIRST_COLUMN, LOSSES, NEEDED_VOLTAGE, Layout
from pp_opfbounds.questions.question import Name, Question
from pp_opfbounds.questions.repeats import refuse_many_copies

NO_INDEX = -1
"""The index of a constraint on a single value."""

_ROUNDING = 1e-9
"""A constraint on constants holds if it misses by no more than this: relatively, or in the results' own units."""
_TYPICAL_VM_RANGE = 0.05
"""In estimating a slope, a voltage is taken to be this many per unit from the minimum of its square."""


class ResultTerms(Protocol):
    """It says what an input's results are, in the operands of its case.

    The voltage of a bus outside it is NaN. A result that is not linear in them, as a load's of constant impedance, is
    infinite.
    """

    def of_column(self, table: str, column: str) -> tuple[pd.Index, Linear]: ...

    def of_losses(self) -> Linear: ...


class RowLabel(NamedTuple):
    """The user's constraint behind a row."""

    names: tuple[Name, Name]
    """The names of the row's lower limit, and of its upper one."""
    index: int  # type: ignore[assignment]
    scale: float
    """The row is this times the constraint."""


@dataclass(frozen=True, eq=False)
class Posed:
    """A case with the user's constraints among its rows."""

    case: Case
    labels: tuple[RowLabel, ...] = ()
    """The constraints behind the last rows. The rows before those belong to the input's elements."""
    notes: tuple[str, ...] = ()
    refusal: str = ""
    """Why the case is not the one that was asked for. Only a question with decisions is posed all the same."""

    def label_of(self, row: int) -> RowLabel | None:
        position = row - len(self.case.rows) + len(self.labels)
        return self.labels[position] if position >= 0 else None

    def limited(self, rows: Rows, names: list[tuple[Name, Name]], index: list[int]) -> "Posed":
        """Return the posed case with further rows, which may be concave above a limit and in any units."""
        sums, lower, upper = rows.sums.merged(), rows.row_min, rows.row_max
        constant = sums.linear.constant
        slack = _ROUNDING * abs(constant)
        holds = (sums.terms.term_counts == 0) & (lower - slack <= constant) & (constant <= upper + slack)
        kept = np.flatnonzero(~holds & (np.isfinite(lower) | np.isfinite(upper)))
        sums, ends = sums[kept], np.array([lower[kept], upper[kept]])
        sign = np.where(np.bincount(sums.entry, sums.weight < 0, len(sums)) > 0, -1.0, 1.0)
        # A power of two rounds nothing, and gives a solution's tolerance the same meaning in every row.
        scale = sign * 2.0 ** -np.round(np.log2(_slopes(sums * sign, (ends * sign).max(axis=0), self.case)))
        scaled = Rows(sums * scale, *np.sort(ends * scale, axis=0))
        labels = (RowLabel(names[k], index[k], factor) for k, factor in zip(kept, scale.tolist(), strict=True))
        case = replace(self.case, rows=Rows.concatenate([self.case.rows, scaled]))
        return Posed(case, (*self.labels, *labels), self.notes)


def pose(question: Question, plain: Posed, result_terms: ResultTerms, cells: CellValues) -> Posed:
    """Return the plain case with the question's constraints as rows, and with its objective."""
    translator, posed = Translator(question.layout, plain.case, result_terms, cells), plain
    if constraints := question.constraints:
        names = [(name, name) for name, each in constraints.items() for _ in each.lower]
        index = [label for each in constraints.values() for label in whole_numbers(each.index)]
        posed = posed.limited(
            translator.rows(question.rows, [f"subject_to[{name!r}]" for name, _ in names]), names, index
        )
    if question.objective is not None:
        costs, objective = translator.objective(question.objective, f"{question.sense.value}=")
        posed = replace(posed, case=replace(posed.case, costs=costs, objective=objective))
    if translator.refusal and not question.decisions:
        raise InputError(translator.refusal)
    posed = replace(posed, refusal=translator.refusal)
    if dark := sorted(translator.dark_buses):
        more = f" and {len(dark) - 1} more" if dark[1:] else ""
        note = f"Terms on the voltage of bus {dark[0]}{more} are left out: without supply, a bus has none."
        posed = replace(posed, notes=(*posed.notes, note))
    return posed


def refuse_nonlinear(column: tuple[str, str], labels: pd.Index, meaning: Linear, chosen: Any) -> None:
    """Raise an `InputError` if one of the chosen elements has a result that is not linear in the operands."""
    for label in labels[np.isinf(meaning.constant) & labels.isin(chosen)][:1]:
        raise InputError(
            f"{'.'.join(column)} of {column[0].removeprefix('res_')} {label} varies with the square of its voltage, "
            "so it cannot enter an objective, a constraint or a ramp. Leave that element out."
        )


def whole_numbers(index: pd.Index | None) -> list[int]:
    """Return a constraint's labels if they are integers, and else its positions."""
    if index is None:
        return [NO_INDEX]
    return index.tolist() if index.dtype.kind in "iu" else list(range(len(index)))


class Translator:
    """It turns sums of the user's results into sums of the case's operands."""

    def __init__(self, layout: Layout | None, case: Case, result_terms: ResultTerms, cells: CellValues) -> None:
        self._layout, self._cells = layout, cells
        self._columns = layout.columns if layout else ()
        self._case, self._result_terms = case, result_terms
        self.dark_buses: set[int] = set()
        """The buses without supply whose voltages the question mentions."""
        self.refusal = ""

    def rows(self, rows: Rows, titles: list[str]) -> Rows:
        """Translate constraints. One that mentions only constants that meet it, or a dark bus, loses its limits."""
        sums = self._with_cost(rows.sums, titles)
        is_limited = np.isfinite(np.where(sums.weight > 0, rows.row_min[sums.entry], rows.row_max[sums.entry]))
        for entry in sums.entry[is_limited & (sums.weight != 0)][:1]:
            raise InputError(
                f"{titles[entry]} is not convex: the net's cost is curved, and can only have an upper limit."
            )

        is_dark, linear = np.isnan(sums.linear.constant), sums.linear
        for entry in linear.entry[is_dark[linear.entry] & (linear.operand == Operand.VM)][:1]:
            self._refuse_dark(titles[entry])
        sums = replace(sums, linear=replace(linear, constant=np.nan_to_num(linear.constant)))
        miss = np.maximum(rows.row_min - linear.constant, linear.constant - rows.row_max)
        is_void = is_dark | ((sums.terms.term_counts == 0) & (miss <= _ROUNDING * _weights(rows.sums)))
        return Rows(sums, np.where(is_void, -np.inf, rows.row_min), np.where(is_void, np.inf, rows.row_max))

    def objective(self, given: Sums, title: str) -> tuple[Costs, Sums]:
        """Return the costs and the objective of the case.

        The outputs' linear terms become their prices, which is all that an unlimited output may have.
        """
        sums, (of_cost,) = self._without_cost(given, [title])
        sums += self._case.objective.sum() * of_cost
        if np.isnan(sums.linear.constant).any():
            self._refuse_dark(title)
        costs, linear = self._case.costs, replace(sums.linear, constant=np.nan_to_num(sums.linear.constant))
        if of_cost < 0 and len(costs.segment_output):
            raise InputError(f"{title} is not convex: the net's cost is piecewise linear, and cannot be maximised.")
        polynomial, is_output = of_cost * costs.polynomial, linear.operand <= Operand.Q
        np.add.at(polynomial[:, 1], self._case.places(linear)[is_output], linear.weight[is_output])
        kept = np.full(len(costs.segment_output), of_cost != 0)
        segments = of_cost * costs.segment_slope[kept], of_cost * costs.segment_intercept[kept]
        return Costs(polynomial, costs.segment_output[kept], *segments), replace(
            sums, linear=linear.keeping(~is_output)
        )

    def terms(self, linear: Linear, title: str) -> Linear:
        """Translate terms that have to stay linear, and of which none may drop out."""
        if (linear.operand == COST).any() and len(self._cost(title).inner):
            raise InputError(f"{title} has the net's cost in a term that joins steps, so that cost must be linear.")
        if np.isnan((linear := self._linear(linear)).constant).any():
            raise InputError(
                f"{title} has the voltage of bus {min(self.dark_buses)}, which has no supply. Leave it out."
            )
        return linear

    def _with_cost(self, sums: Sums, titles: list[str]) -> Sums:
        sums, of_cost = self._without_cost(sums, titles)
        if of_cost.any():
            cost = self._cost(titles[(priced := np.flatnonzero(of_cost))[0]])
            refuse_many_copies("The net's cost", len(cost.terms.entry), len(priced))
            sums += (cost[np.zeros_like(priced)] * of_cost[priced]).sum_by(priced, len(sums))
        return sums

    def _without_cost(self, sums: Sums, titles: list[str]) -> tuple[Sums, Floats]:
        """Translate the sums but for the net's cost, and return its factor in each. A bend on a dark bus drops out."""
        linear, inner = sums.linear, sums.inner
        is_cost = linear.operand == COST
        for bend in inner.entry[inner.operand == COST][:1]:
            if len(self._cost(title := titles[sums.entry[bend]]).inner):
                raise InputError(f"{title} is not convex: the net's cost is curved, and has to stand by itself.")
        needed = sums.terms.keeping(sums.terms.operand == NEEDED_VOLTAGE)
        for entry in np.flatnonzero(np.isnan(self._linear(needed).constant))[:1]:
            self._refuse_dark(titles[entry])
        sums = replace(sums, linear=self._linear(linear.keeping(~is_cost)), inner=self._linear(inner))
        of_cost = np.bincount(linear.entry[is_cost], linear.weight[is_cost], len(sums)).astype(float)
        sums = self._with_pieces(sums, titles)
        return sums.keeping(~np.isnan(sums.inner.constant)).merged(), of_cost

    def _with_pieces(self, sums: Sums, titles: list[str]) -> Sums:
        """Translate the pieces of the maxima. One on a dark bus drops out, and an entry is dark if all of them do."""
        if not sums.pieces:
            return sums
        given, bend = sums.pieces.sums, sums.pieces.bend
        pieces = self._with_cost(given, own_titles := [titles[entry] for entry in sums.entry[bend]])
        for piece in pieces.entry[pieces.weight < 0][:1]:
            raise InputError(f"{own_titles[piece]} is not convex: the net's cost is curved, and has no lower limit.")
        has_dark_bend = np.bincount(given.entry, np.isnan(self._linear(given.inner).constant), len(given)) > 0
        is_lit = ~np.isnan(pieces.linear.constant) & ~(has_dark_bend & (pieces.terms.term_counts == 0))
        is_dark = (sums.power == MAXIMUM) & (np.bincount(bend, is_lit, len(sums.inner)) == 0)
        dark = Linear.constants(np.bincount(sums.entry, np.where(is_dark, np.nan, 0.0), len(sums)))
        return replace(sums, linear=sums.linear + dark, pieces=Pieces(pieces[is_lit], bend[is_lit])).keeping(~is_dark)

    def _linear(self, linear: Linear) -> Linear:
        parts: list[Linear] = []
        place = np.zeros(len(linear.operand), np.intp)
        for operand in np.unique(linear.operand).tolist():
            own = linear.operand == operand
            place[own] = sum(map(len, parts))
            if operand >= FIRST_CELL and self._layout:
                elements, position = np.unique(linear.element[own], return_inverse=True)
                parts.append(self._cells.terms(self._layout, operand, elements))
                place[own] += position
            elif operand < NEEDED_VOLTAGE:
                parts.append(self._result_terms.of_losses() if operand == LOSSES else self._cost("").linear)
                name = "The sum of the losses" if operand == LOSSES else "The net's cost"
                refuse_many_copies(name, len(parts[-1].entry), int(own.sum()))
            else:
                labels, meaning = self._result_terms.of_column(*self._columns[max(operand - FIRST_COLUMN, 0)])
                place[own] += labels.get_indexer(linear.element[own])
                parts.append(meaning)
                refuse_nonlinear(self._columns[max(operand - FIRST_COLUMN, 0)], labels, meaning, linear.element[own])
        result_terms = Linear.concatenate(parts)[place]
        self.dark_buses.update(linear.element[np.isnan(result_terms.constant)].tolist())
        return linear.substituted(result_terms)

    def _cost(self, title: str) -> Sums:
        polynomial = self._case.costs.polynomial
        if self._case.costs.curves:
            raise InputError(f"{title} is not convex, since a piecewise cost of the net is not.")
        if (polynomial[:, 2] < 0).any() or polynomial[:, 3:].any():
            raise InputError(
                f"{title} limits the net's cost, so that must be linear, piecewise linear or convex quadratic."
            )
        return (as_sum(self._case.costs) + self._case.objective.sum()).merged()

    def _refuse_dark(self, title: str) -> None:
        self.refusal = self.refusal or (
            f"{title} adds up or averages voltages, but bus {min(self.dark_buses)} has none, "
            "as it is not supplied. Leave it out."
        )


def _weights(sums: Sums) -> Floats:
    """Return the total size of each sum's terms, with every result at 1."""
    sums = sums.without_maxima()
    linear, inner = (np.bincount(part.entry, abs(part.weight), len(part)) for part in (sums.linear, sums.inner))
    return (linear + np.bincount(sums.entry, abs(sums.weight) * inner**sums.power, len(sums))).astype(float)


def _slopes(sums: Sums, upper: Floats, case: Case) -> Floats:
    """Return how steeply each convex sum rises near its limit, with the operand that moves it most."""
    sums = sums.without_maxima()
    inner, room = sums.inner, (upper - sums.linear.constant)[sums.entry]
    usual = np.where(inner.operand == Operand.VM, _TYPICAL_VM_RANGE, case.typical_power) * abs(inner.weight)
    size = np.where(room[inner.entry] > 0, np.sqrt(abs(room) / sums.weight)[inner.entry], usual)
    outer = sums.weight[inner.entry] * np.where(sums.power[inner.entry] == 2, 2 * size, 1.0)
    is_option = np.r_[sums.linear.operand, inner.operand] == Operand.OPTION
    slopes = np.r_[abs(sums.linear.weight), outer * abs(inner.weight)]
    return steepest(np.r_[sums.linear.entry, sums.entry[inner.entry]], slopes, is_option, len(sums))


def steepest(entry: Ints, slopes: Floats, is_exact: Bools, count: int) -> Floats:
    """Return each entry's largest slope, or 1. Exact terms count only where there are no others.

    A decided cell needs no tolerance, and a large weight on it would widen that of the rest.
    """
    largest = np.zeros((2, count))
    np.maximum.at(largest, (is_exact * 1, entry), slopes)
    return np.select(list(largest > 0), list(largest), 1.0).clip(1e-100, 1e100)
