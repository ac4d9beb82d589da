"""What a question says across the steps of a schedule, as the steps' costs, further scalars and joining rows."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.controls import switched_off
from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.labels import label_text
from pp_opfbounds.adapters.setting_space import SettingSpace
from pp_opfbounds.adapters.source import CONSTRAINT, Cell, Source
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.joint.epigraphs import Epigraphs
from pp_opfbounds.joint.problem import Joint, Situation
from pp_opfbounds.joint.stack import across
from pp_opfbounds.pipeline.storages import Storages
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.rows import Linear, Operand, Rows, Sums
from pp_opfbounds.questions.layout import CHARGE, FIRST_CELL, FIRST_COLUMN, LOSSES, STEP
from pp_opfbounds.questions.posing import NO_INDEX, Posed, steepest, whole_numbers
from pp_opfbounds.questions.question import Question
from pp_opfbounds.scenarios.steps import Step


class StepTerms:
    """It poses the constraints and the objective over steps, and holds what `decide_once` names equal in all."""

    def __init__(
        self, whole: Step, steps: Sequence[Step], index: pd.Index, hours: float, storages: Storages, switching: Sums
    ) -> None:
        """`switching` is the cost of starting and stopping units, which adds to the net's costs."""
        self._net, self._steps, self._index, self._storages = (net := whole.given), steps, index, storages
        asked = net.question.over_steps or Question()
        if whole.space:
            self._refuse_idle_cells(whole.space, asked.mentioned_cells)
        self._title = f"{asked.sense.value}="
        self.situations = [Situation(step.case, step.demand) for step in steps]
        objective = (switching if asked.objective is None else asked.objective) * (1 / hours)
        if asked.objective is not None:
            objective = self._leave_to_steps(objective)
        self._epigraphs = Epigraphs(storages.scalars)
        self._objective = self._linear(objective, self._title)
        parts = [self._linear(each.sums, f"subject_to[{name!r}]") for name, each in asked.constraints.items()]
        names = [(name, name) for name, each in asked.constraints.items() for _ in each.lower]
        rows = replace(asked.rows, sums=Sums.of(Linear.concatenate(parts)))
        # A label's index is the position of its row here, as that also tells the step.
        self._posed = Posed(replace(net.case, rows=Rows.none())).limited(rows, names, [*range(len(rows))])
        self._places = _last_steps(asked.rows.sums), _elements(asked, index)
        self.rows = Rows.concatenate([self._posed.case.rows, *self._epigraphs.rows, self._same_settings()])

    def __bool__(self) -> bool:
        """Return whether anything joins the steps, or costs more than they do."""
        return bool(len(self.rows) or len(self._objective.entry) or self._objective.constant.any())

    def completed(self, joint: Joint) -> Joint:
        """Return a joint problem that has its situations and its rows, with its scalars and their cost."""
        return self._epigraphs.completed(joint, self._objective)

    def cell_of(self, row: int, is_upper: bool) -> tuple[int, Cell] | None:
        if row >= len(self._posed.labels):
            return None
        label, rows = self._posed.labels[row], self._posed.case.rows
        step, element = (int(each[label.index]) for each in self._places)
        value = float((rows.row_max if is_upper else rows.row_min)[row]) / label.scale + 0.0
        return step, Cell(CONSTRAINT, element, label.names[int(is_upper)], value, label.scale)

    def _refuse_idle_cells(self, space: SettingSpace, mentioned: set[Key]) -> None:
        """Raise if a step does not decide a cell that joins it to others. The cell would have the net's value there."""
        joining = [cell for cell in space.cells.options if cell in space.once or cell[0] in mentioned]
        for label, step in zip(self._index, self._steps, strict=False) if joining else ():
            known = {*(step.space.cells.options if step.space else ()), *switched_off(step.cells)}
            for key, element in (cell for cell in joining if cell not in known):
                raise InputError(
                    f"Step {label_text(label)}: {key[1]} of {self._net.name_cells_element(key[0], element)} is decided "
                    "across steps, but has no effect in this one, as its element is out of service or not supplied. "
                    "Leave the cell or the step out. Outages can be stated with secure=."
                )

    def _leave_to_steps(self, objective: Sums) -> Sums:
        """Make each step's cost the terms that need no other step, and return the rest."""
        linear, bent = objective.linear, objective.bent_terms
        own = np.where(bent.operand % STEP == CHARGE, -1, bent.operand // STEP - 1)
        step = np.full(len(bent), -1)
        step[bent.entry] = own
        step[bent.entry[own != step[bent.entry]]] = -1
        is_own, count = linear.operand % STEP != CHARGE, len(self._steps)
        terms = linear.keeping(is_own)
        terms = replace(terms, entry=terms.operand // STEP - 1, constant=np.full(count, linear.constant[0] / count))
        by_step = replace(objective.keeping(step >= 0), linear=terms, entry=step[step >= 0])
        by_step = by_step.mapped(lambda each: replace(each, operand=each.operand % STEP))
        for number, situation in enumerate(self.situations):
            translator = self._source(number).translator
            costs, sums = translator.objective(by_step[[number]], self._title)
            if translator.refusal:
                raise InputError(f"Step {label_text(self._index[number])}: {translator.refusal}")
            self.situations[number] = replace(situation, case=replace(situation.case, costs=costs, objective=sums))
        return replace(objective.keeping(step < 0), linear=replace(linear.keeping(~is_own), constant=np.zeros(1)))

    def _source(self, number: int) -> Source:
        """Return a source that has the step's terms. The shortcut is not taken where a profile could change them."""
        return self._net if self._steps[number].demand else self._steps[number].source

    def _linear(self, sums: Sums, title: str) -> Linear:
        if (sums.without_maxima().power == 2).any():
            raise InputError(
                f"{title} has a square that joins steps, which is not supported. Use abs() instead. A square that "
                "holds in each step can be written with variables(net)."
            )
        sizes = _sizes(sums, self._net.case)
        return self._epigraphs.linear(sums.mapped(lambda linear: self._translated(linear, title)), iter(sizes))

    def _translated(self, linear: Linear, title: str) -> Linear:
        """Return terms in the user's results as terms across the situations."""
        step, operand = np.divmod(linear.operand - STEP, STEP)
        is_charge = operand == CHARGE
        parts, places = (
            [self._storages.charges(step[is_charge], linear.element[is_charge])],
            [np.flatnonzero(is_charge)],
        )
        order = np.flatnonzero(~is_charge)[np.argsort(step[~is_charge], kind="stable")]
        for own in np.split(order, np.flatnonzero(np.diff(step[order])) + 1) if len(order) else ():
            try:
                terms = self._source(step[own[0]]).translator.terms(Linear.of(operand[own], linear.element[own]), title)
            except InputError as error:
                raise InputError(f"Step {label_text(self._index[step[own[0]]])}: {error}") from None
            parts.append(across(step[own[0]], terms))
            places.append(own)
        return linear.substituted(Linear.concatenate(parts)[np.argsort(np.concatenate(places))]).merged()

    def _same_settings(self) -> Rows:
        """Return the rows that give each cell of `decide_once` one value, in all steps that decide it."""
        cells: dict[object, list[dict[object, Linear]]] = {}
        for number, step in enumerate(self._steps):
            for cell, values in step.space.cells.options.items() if step.space and step.is_open else ():
                if cell in step.space.once:  # type: ignore[union-attr]
                    has = {value: across(number, Linear.of(Operand.OPTION, own)) for value, own in values.items()}
                    cells.setdefault(cell, []).append({k: own.sum_by(0 * own.entry, 1) for k, own in has.items()})
        never = Linear.constants([0.0])
        differences = [
            later.get(value, never) + earlier.get(value, never) * -1.0
            for steps in cells.values()
            for earlier, later in pairwise(steps)
            for value in earlier | later
        ]
        return Rows.within(Linear.concatenate(differences), 0.0, 0.0)


def _sizes(sums: Sums, case: Case) -> list[Floats]:
    """Return how far each bend moves with one per unit, for the bends of its pieces first.

    That goes by the user's terms, so it is the same with and without a setting.
    """
    terms = sums.bent_terms
    kind = terms.operand % STEP
    is_power = (kind == LOSSES) | ((kind > FIRST_COLUMN) & (kind < CHARGE))
    slopes = abs(terms.weight) * np.where(is_power, case.base_mva, 1.0)
    sizes = steepest(terms.entry, slopes, kind >= FIRST_CELL, len(terms))
    return [*(_sizes(sums.pieces.sums, case) if sums.pieces else []), sizes]


def _last_steps(sums: Sums) -> Ints:
    terms, last = sums.terms, np.zeros(len(sums), np.intp)
    np.maximum.at(last, terms.entry, terms.operand // STEP - 1)
    return last


def _elements(question: Question, steps: pd.Index) -> Ints:
    """Return the element that each row is about, as far as its constraint's index tells."""
    labels = list[int]()
    for each in question.constraints.values():
        index = each.index.get_level_values(-1) if isinstance(each.index, pd.MultiIndex) else each.index
        is_by_step = index is each.index and index is not None and len(index) > 1 and index.equals(steps)
        labels += [NO_INDEX] * len(each.lower) if is_by_step else whole_numbers(index)
    return np.array(labels, np.intp)
