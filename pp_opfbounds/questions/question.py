"""The arguments that make a problem differ from the plain one, checked."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pp_opfbounds.arrays import Bools
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.identity import Identity
from pp_opfbounds.problem.rows import Linear, Rows, Sums
from pp_opfbounds.questions.constraint import Constraint
from pp_opfbounds.questions.decisions import Decisions
from pp_opfbounds.questions.frames import StandInFrame
from pp_opfbounds.questions.layout import CHARGE, COST, FIRST_CELL, FIRST_COLUMN, LOSSES, STEP, Layout
from pp_opfbounds.questions.sense import Sense
from pp_opfbounds.questions.stand_ins import StandIn, as_objective

Name: TypeAlias = str | int


@dataclass(frozen=True, eq=False)
class Question:
    """A question is what is asked of a net. It is in the user's labels, so it holds for every edit of the net too."""

    objective: Sums | None = None
    """What to minimise, or None for the net's costs."""
    constraints: Mapping[Name, Constraint] = field(default_factory=dict)
    layout: Layout | None = None
    """The layout of the net that the stand-ins are of, or None if there are none."""
    decisions: Decisions | None = None
    has_scenarios: bool = False
    """Whether it comes with `secure=`, so that a gen may let go of its voltage in those."""
    sense: Sense = Sense.MINIMIZE
    """If the user maximises, `objective` is the negative of theirs."""
    over_steps: "Question | None" = None
    """The objective and the constraints that are written over all steps of a schedule."""

    @classmethod
    def of(
        cls,
        minimize: Any = None,
        subject_to: Any = None,
        decide: Any = None,
        radial: Any = False,
        max_changes: Any = None,
        secure: Any = None,
        decide_once: Any = None,
        has_steps: bool = False,
        *,
        maximize: Any = None,
    ) -> "Question":
        """Check the public functions' arguments of these names, and return their question."""
        constraints = dict(_named(subject_to))
        layouts = [constraint.layout for constraint in constraints.values()]
        objective: Sums | None
        is_timed = False
        if minimize is not None and maximize is not None:
            raise InputError("Pass either minimize= or maximize=, not both.")
        sense, given = (Sense.MINIMIZE, minimize) if maximize is None else (Sense.MAXIMIZE, maximize)
        if isinstance(given, StandInFrame):
            raise InputError(f"{sense.value}= takes one value, but {given!r} has many. Add .sum().sum() to it.")
        if isinstance(given, StandIn):
            layout, objective = as_objective(given, sense)
            layouts.append(layout)
            is_timed = layout.steps is not None
        elif given is None or (isinstance(minimize, str) and minimize == "losses"):
            objective = None if given is None else Sums.of(Linear.of(LOSSES, [0]))
        else:
            words = repr(given) if isinstance(given, str | Constraint) else f"a {type(given).__name__}"
            losses = sense.either('"losses" or ', "")
            raise InputError(f"{sense.value}= takes {losses}an expression in variables(net), not {words}.")
        for layout in layouts:
            layouts[0].require_same_net(layout)
        decisions = Decisions.of(decide, radial, max_changes, decide_once)
        question = cls(objective, constraints, layouts[0] if layouts else None, decisions, secure is not None, sense)
        if not (timed := [layout for layout in layouts if layout.steps is not None]):
            return question
        if not has_steps:
            raise InputError("Stand-ins of variables(net, profiles) are for certify_schedule. Use variables(net) here.")
        for layout in timed:
            timed[0].require_same_steps(layout.steps)
        return question._split(timed[0], is_timed)

    def _split(self, layout: Layout, has_timed_objective: bool) -> "Question":
        """Return the question of each step. An objective over steps leaves it the net's cost, if it uses that."""
        timed = {name: each for name, each in self.constraints.items() if each.layout.steps is not None}
        rest = {name: each for name, each in self.constraints.items() if name not in timed}
        if self.objective is None or not has_timed_objective:
            return replace(self, constraints=rest, over_steps=Question(None, timed, layout))
        own = Linear.of(COST, [0]) if (self.objective.terms.operand % STEP == COST).any() else Linear.constants([0.0])
        return replace(
            self,
            objective=Sums.of(own),
            constraints=rest,
            over_steps=Question(self.objective, timed, layout, sense=self.sense),
        )

    @property
    def names(self) -> list[Name]:
        """The names of all constraints."""
        return [*self.constraints, *(self.over_steps.constraints if self.over_steps else ())]

    @property
    def arguments(self) -> list[str]:
        """The names of the arguments that make the problem differ from the plain one."""
        used = {self.sense.value: self.objective is not None, "subject_to": self.names, "decide": self.decisions}
        return [name for name, is_used in used.items() if is_used]

    @property
    def decided_keys(self) -> list[tuple[str, str]]:
        return list(dict.fromkeys(entry.key for entry in self.decisions.entries)) if self.decisions else []

    def is_decided(self, key: tuple[str, str], index: pd.Index) -> Bools:
        """Return which cells of a column with this index are named by `decide`."""
        entries = (each for each in (self.decisions.entries if self.decisions else ()) if each.key == key)
        return index.isin([label for each in entries for group in each.groups(index) for label in group])

    @property
    def digest(self) -> str:
        return Identity.of(
            "costs" if self.objective is None else self.objective,
            self.rows,
            *([self.decisions.text] if self.decisions else []),
        ).digest[:16]

    @cached_property
    def rows(self) -> Rows:
        """All constraints, in the operands of the stand-ins."""
        return Rows.concatenate([Rows(each.sums, each.lower, each.upper) for each in self.constraints.values()])

    @property
    def description(self) -> str:
        """Words to follow the name of the plain problem."""
        changes = []
        if self.objective is not None:
            is_losses = (self.objective.linear.operand == LOSSES).any()
            own = self.sense.either("your objective as its cost", "your objective to maximise")
            changes.append("the losses in MW as its cost" if is_losses else own)
        if count := len(self.names):
            changes.append("your constraint" if count == 1 else f"your {count} constraints")
        if self.decisions:
            changes.append("the best radial setting" if self.decisions.is_radial else "the best setting")
            changes[-1] += " of the decided cells"
        return f", but with {' and '.join(changes)}" if changes else ""

    @property
    def uses_costs(self) -> bool:
        return self.objective is None or COST in self._operands

    def depends_on(self, key: tuple[str, str]) -> bool:
        """Return whether an input column can change its terms: as a cost, a cell or the result of a fixed element."""
        if "cost" in key[0]:
            return self.objective is not None or COST in self._operands
        if key in self.mentioned_cells:
            return True
        known = self.layout.columns if self.layout else ()
        is_fixed_power = key[0] in ("load", "sgen", "storage") and (f"res_{key[0]}", key[1]) in known
        return is_fixed_power and FIRST_COLUMN + known.index((f"res_{key[0]}", key[1])) in self._operands

    @property
    def named_buses(self) -> np.ndarray:
        """The labels of a net's buses whose voltage it names, or the result of one of whose elements."""
        terms, labels = self._terms, [np.empty(0)]
        for operand in self._operands - {COST, LOSSES}:
            assert self.layout is not None
            own, table = terms.element[terms.operand == operand], self.layout.columns[max(operand - FIRST_COLUMN, 0)][0]
            at = self.layout.labels[table].get_indexer(own)
            labels.append(own if operand <= FIRST_COLUMN else self.layout.buses[table][:, at].ravel())
        return np.concatenate(labels)

    @cached_property
    def _terms(self) -> Linear:
        """All its terms, whatever their step, but for the storages' charges."""
        terms = Sums.concatenate([self.rows.sums, *([] if self.objective is None else [self.objective])]).terms
        terms = replace(terms, operand=terms.operand % STEP).keeping(terms.operand % STEP != CHARGE)
        return Linear.concatenate([terms, self.over_steps._terms]) if self.over_steps else terms

    @property
    def mentioned_cells(self) -> set[tuple[str, str]]:
        """The columns that can be decided and that it has terms in, or that have to be the same in all steps."""
        cells = self.layout.cells if self.layout else []
        once = {entry.key for entry in self.decisions.once} if self.decisions else set()
        return once | {cells[(each - FIRST_CELL) // 2] for each in self._operands if each >= FIRST_CELL}

    @cached_property
    def _operands(self) -> set[int]:
        return set(self._terms.operand.tolist())


PLAIN = Question()


def _named(subject_to: Any) -> Iterator[tuple[Name, Constraint]]:
    if subject_to is None:
        return
    if isinstance(subject_to, Iterator) and not (subject_to := list(subject_to)):
        raise InputError("subject_to= is a generator that is empty, or that an earlier call has used up. Pass a list.")
    is_list = isinstance(subject_to, Iterable) and not isinstance(subject_to, str | StandIn | StandInFrame)
    given = (
        subject_to.items() if isinstance(subject_to, Mapping) else enumerate(subject_to if is_list else [subject_to])
    )
    for name, constraint in given:
        if not isinstance(name, str | int):
            raise InputError(f"subject_to: a constraint's name must be a string, not {name!r}.")
        if not isinstance(constraint, Constraint):
            raise InputError(
                f"subject_to[{name!r}] must be a comparison of stand-ins, such as v.res_bus.vm_pu <= 1.05, "
                f"not a {type(constraint).__name__}."
            )
        yield name, constraint
