"""Steps and their scenarios as one joint problem, with the way back from its limits to the user's cells."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from pp_opfbounds.ac.elastic import Freedom
from pp_opfbounds.ac.limits import Change, limits_of
from pp_opfbounds.adapters.editor import Edits
from pp_opfbounds.adapters.labels import label_at, label_text
from pp_opfbounds.adapters.reading import checked_limits
from pp_opfbounds.adapters.source import Cell, Suggestion
from pp_opfbounds.diagnosis.conflicts import conflicts_frame, conflicts_of, freedom_of, rounded
from pp_opfbounds.joint.contingencies import Contingency
from pp_opfbounds.joint.pricing import priced
from pp_opfbounds.joint.problem import Joint, JointSolution, Situation, mentioning
from pp_opfbounds.joint.screening import Screening
from pp_opfbounds.joint.stack import Stack, whose
from pp_opfbounds.pipeline.outcome import SecurityFindings, Unserved
from pp_opfbounds.pipeline.problem import Problem
from pp_opfbounds.pipeline.scenario_cases import ScenarioCases
from pp_opfbounds.problem.case import Case, LimitKind
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.rows import Linear, Rows
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.scenarios.steps import Step


class Place(NamedTuple):
    """A situation, by its positions among the user's steps and scenarios."""

    step: int
    scenario: int | None = None


class JoiningRows(Protocol):
    """Rows across the steps, with the user's values behind them."""

    rows: Rows

    def cell_of(self, row: int, is_upper: bool) -> tuple[int, Cell] | None:
        """Return the step of a row's limit and what sets it, or None if it is physics."""


def situation_of(step: Step, surcharge: Linear | None = None) -> Situation:
    """Return the step as a situation, with a surcharge on its cost."""
    plain = Situation(step.case, step.demand)
    return plain if surcharge is None else Situation(priced(0, plain, surcharge, None).case, step.demand)


def bare_joint(problem: Problem) -> Joint:
    """Return the joint problem of steps that have been searched, without their scenarios."""
    return _completed(problem, _joined(problem, None))


def _joined(problem: Problem, surcharge: Linear | None) -> Joint:
    if (timeline := problem.timeline) is None:
        return Joint(tuple(situation_of(step, surcharge) for step in problem.steps))
    _, storages, ramps, terms = timeline
    assert terms is not None
    rows = Rows.concatenate([storages.rows, ramps.rows, terms.rows])
    situations, at = tuple(terms.situations), storages.scalar_steps
    return Joint(situations, rows, storages.scalars, storages.exclusive, None, at, storages.idle_charges)


def _completed(problem: Problem, joint: Joint) -> Joint:
    return problem.timeline.terms.completed(joint) if problem.timeline and problem.timeline.terms else joint


def _refuse_endless_trade(problem: Problem, bare: Joint, number: int) -> None:
    """Raise, with the units' names, if a step's outputs have no limits and none can be derived for them."""
    shared, source, situation = bare.shared, problem.steps[number].source, bare.situations[number]
    owner, element = whose(shared)
    terms = [Linear.of(shared.operand[owner == number], element[owner == number])]
    if problem.security:
        terms.append(Linear.of(*np.divmod(np.flatnonzero(~source.free_outputs), len(source.case.units))))
    checked_limits(source, Network(mentioning(situation.case, Linear.concatenate(terms))), situation.demand)


class Situations:
    """It holds the joint problem of the steps, which their scenarios join as they are violated."""

    def __init__(self, problem: Problem, surcharge: Linear | None = None) -> None:
        joined = _joined(problem, surcharge)
        for number, step in enumerate(problem.steps):
            if number == 0 or _has_unlimited_neighbours(step.case):
                _refuse_endless_trade(problem, joined, number)
        self.problem, bare = problem, _completed(problem, joined)
        self.steps, self.security, self.timeline = problem.steps, problem.security, problem.timeline
        self._joining: Sequence[JoiningRows] = [each for each in self.timeline[1:] if each] if self.timeline else []
        self._cases = ScenarioCases(self.security, self.steps) if self.security else None
        self.screening = Screening(bare, self._cases, bool(self.security and self.security.may_skip))
        self.step_at, self._bare, self._taps = cache(self._read), bare, dict[Place, Edits]()

    def contingency(self, place: Place) -> Contingency:
        assert self._cases is not None
        return self._cases.contingency(self._number_of(place))

    def _number_of(self, place: Place) -> int:
        assert place.scenario is not None
        return place.step * len(self.security or ()) + place.scenario

    def at_rest(self, taps: Mapping[Place, Edits]) -> Screening:
        """Put the controlled taps of all steps and some scenarios in these positions, and admit just those."""
        self.steps = [step.at_rest(taps[Place(number)]) for number, step in enumerate(self.steps)]
        self.problem, self.screening = replace(self.problem, steps=self.steps), Screening(self._bare, self._cases)
        self._taps = {place: own for place, own in taps.items() if place.scenario is not None}
        self.screening.admit(map(self._number_of, self._taps))
        self.step_at.cache_clear()
        return self.screening

    def on_security(self, solution: JointSolution | None, cost: float, budget: Budget) -> SecurityFindings:
        assert self._cases is not None
        places = self.held_back(solution) if solution else []
        binding = dict.fromkeys(place.scenario for place in places if place.scenario is not None)
        binding |= dict.fromkeys(number % len(self._cases) for number in (solution.held_by if solution else ()))
        unserved, lost = self.most_unserved(budget), self._cases.unserved_mw(budget).max(axis=0)
        skipped, hopeless = (
            sorted(self.screening.skipped),
            sorted({each % len(lost) for each in self.screening.hopeless}),
        )
        return SecurityFindings(unserved, lost, self._cases.cut_off, list(binding), cost, skipped, hopeless)

    def most_unserved(self, budget: Budget) -> Unserved:
        """Return the most load without supply in any scenario, also in those that the search has not examined."""
        assert self._cases is not None
        is_unknown = np.isnan(lost := self._cases.unserved_mw(budget))
        if is_unknown.all():
            return Unserved(is_partial=bool(lost.size))
        worst = Place(*divmod(int(np.nanargmax(lost)), lost.shape[1]))
        return Unserved(float(lost[worst]), self.name(worst), bool(is_unknown.any()))

    def place_of(self, number: int) -> Place:
        """Return which situation of the joint problem has this number."""
        if number < len(self.steps):
            return Place(number)
        return Place(*divmod(self.screening.admitted[number - len(self.steps)], len(self.security or ())))

    def is_narrowed(self, number: int) -> bool:
        """Return whether a scenario allows set points that its base does not, so that it is not taken by itself."""
        ours, own = self.screening.joint.situations[number].case, self.step_at(self.place_of(number)).source.case
        kinds = LimitKind.OUTPUT_MIN, LimitKind.OUTPUT_MAX, LimitKind.VM_MIN, LimitKind.VM_MAX
        return not all(np.array_equal(limits_of(ours, kind), limits_of(own, kind)) for kind in kinds)

    def _read(self, place: Place) -> Step:
        step = self.steps[place.step]
        step = step if self._cases is None or place.scenario is None else self._cases.step_at(*place)
        return step.at_rest(self._taps[place]) if place in self._taps else step

    def _named(self, table: pd.DataFrame, place: Place) -> pd.DataFrame:
        """Return rows of `conflicts` or `binding` with the names that their cells have in this situation."""
        return limits.named(table) if (limits := self.step_at(place).outage_limits) else table

    def labels(self, place: Place) -> dict[str, Any]:
        """Return the further columns of `binding` and `conflicts` for a row in this situation."""
        labels = {"step": label_at(self.timeline.index, place.step)} if self.timeline else {}
        if self.security is not None:
            labels["scenario"] = None if place.scenario is None else label_at(self.security.index, place.scenario)
        return labels

    def name(self, place: Place) -> str:
        """Return a situation in words, such as "step 3, scenario line 2"."""
        labels = self.labels(place).items()
        return (
            ", ".join(f"{word} {label_text(label)}" for word, label in labels if label is not None) or "the net itself"
        )

    def _located(self, frame: pd.DataFrame, places: Sequence[Place]) -> pd.DataFrame:
        """Return the rows with their steps and scenarios."""
        if self.timeline:
            frame["step"] = self.timeline.index.to_flat_index()[[place.step for place in places]]
        if self.security is not None:
            frame["scenario"] = pd.Series([self.labels(place)["scenario"] for place in places], frame.index, object)
        return frame

    def held_back(self, solution: JointSolution) -> list[Place]:
        """Return the situations in which a limit binds."""
        return [self.place_of(number) for number in range(len(solution.solutions)) if solution.is_held_back(number)]

    def cell_of_row(self, row: int, is_upper: bool) -> tuple[int, Cell] | None:
        for joining in self._joining:
            if row < len(joining.rows):
                return joining.cell_of(row, is_upper)
            row -= len(joining.rows)
        return None

    def freedom(self, joint: Joint, stack: Stack) -> Freedom:
        """Return what a remedy may change in the stack of all situations."""
        own = [freedom_of(self.step_at(self.place_of(number)).source) for number in range(len(stack))]
        adjustable = {}
        for kind in LimitKind:
            sizes = (len(limits_of(situation.case, kind)) for situation in joint.situations)
            masks = [
                np.pad(each.adjustable[kind], (0, size - len(each.adjustable[kind])))
                for each, size in zip(own, sizes, strict=True)
            ]
            if kind in (LimitKind.ROW_MIN, LimitKind.ROW_MAX):
                masks.append(np.array([bool(self.cell_of_row(row, True)) for row in range(len(joint.rows))], bool))
            is_output = kind in (LimitKind.OUTPUT_MIN, LimitKind.OUTPUT_MAX)
            mask = stack.outputs_of(masks) if is_output else np.concatenate(masks)
            adjustable[kind] = mask & np.isfinite(limits_of(stack.case, kind))
        return Freedom(adjustable, np.concatenate([each.one_way for each in own]))

    def conflicts_in(self, stack: Stack, changes: list[Change]) -> pd.DataFrame:
        """Return the cells behind changes to the limits of the stack."""
        parts = []
        for change in changes:
            number, position = stack.locate(change.kind, change.position)
            if number < len(stack):
                place = self.place_of(number)
                parts.append((conflicts_of(self.step_at(place).source, [change._replace(position=position)]), place))
            elif located := self.cell_of_row(position, change.kind is LimitKind.ROW_MAX):
                edit = Suggestion(*located[1][:4], change.needed / located[1].scale)
                parts.append((conflicts_frame([rounded(edit, change.exact)]), Place(located[0])))
        return self.conflicts(parts)

    def conflicts(self, parts: Sequence[tuple[pd.DataFrame, Place]]) -> pd.DataFrame:
        """Return the conflicts of several situations as one table, with their steps and scenarios."""
        parts = [(self._named(frame, place), place) for frame, place in parts]
        frames = [frame for frame, _ in parts if len(frame)] or [conflicts_frame([])]
        places = [place for frame, place in parts for _ in range(len(frame))]
        return self._located(pd.concat(frames, ignore_index=True), places)


def _has_unlimited_neighbours(case: Case) -> bool:
    """Return whether two units at one bus both lack a limit on P, or both on Q."""
    is_unlimited = np.isinf(case.units.output_max - case.units.output_min).reshape(2, -1)
    return any(np.bincount(case.units.bus[each]).max(initial=0) > 1 for each in is_unlimited)
