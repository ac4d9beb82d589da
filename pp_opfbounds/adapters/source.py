"""What the rest of the package may know about the user's net or file."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pp_opfbounds.ac.check import cost_of
from pp_opfbounds.ac.limits import limits_of
from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.adapters.adviser import Adviser
from pp_opfbounds.adapters.control_reader import ControlReader
from pp_opfbounds.adapters.editor import Editor, Edits, Key
from pp_opfbounds.adapters.losses import notes_on_losses
from pp_opfbounds.adapters.tap_controllers import Grids, TapController
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.problem.case import Case, LimitKind, Point
from pp_opfbounds.problem.rows import Operand, Sums
from pp_opfbounds.questions.cells import CellValues
from pp_opfbounds.questions.layout import Layout
from pp_opfbounds.questions.posing import NO_INDEX, Posed, ResultTerms, Translator, pose
from pp_opfbounds.questions.question import Question

CONSTRAINT = "constraint"
"""The `element` of the user's own constraints."""
_ROW_KINDS = LimitKind.ROW_MIN, LimitKind.ROW_MAX
Reading: TypeAlias = Callable[[Point, Prices], Floats]


class Suggestion(NamedTuple):
    """One cell of the user's tables, and a value for it, in the user's units."""

    element: str
    index: int  # type: ignore[assignment]
    limit: Any
    """A column, or the name or position of a constraint."""
    value: float
    suggested: float


class Cell(NamedTuple):
    """The cell of the user's tables that sets a limit of the case."""

    element: str
    index: int  # type: ignore[assignment]
    limit: Any
    value: float
    scale: float
    """How far that limit moves for each unit of the cell."""


@dataclass(frozen=True)
class Tables:
    """Results in the user's indices, their bounds already rounded outward."""

    summary: dict[str, Any] | None
    """The row of `res_opf_bounds`; None when only limits were computed."""
    bus: pd.DataFrame
    """The table of the buses, indexed like `Source.bus_rows`."""
    branch: pd.DataFrame
    """The table of the branches, indexed like `Source.branch_rows`."""


class Source(ABC):
    """A source is a `Case` with the way back to its input. Later edits of the input do not reach the case."""

    case: Case
    question: Question
    setting: Edits = MappingProxyType({})
    """The decided cells that it was read with."""
    further_results: Edits = MappingProxyType({})
    """Columns that its result tables get beyond those of the case, such as a storage's charge."""
    tap_controllers: Sequence[TapController] = ()
    """The case has their taps as they stand, and knows nothing of their bands."""
    controlled_taps: Mapping[tuple[Key, int], str] = MappingProxyType({})
    """The cells that a controller moves, or might with other cells edited, each with its name."""
    tap_grids: Grids
    """What has been converted of those taps. The steps and scenarios of this source share it."""
    has_costs: bool
    has_functions = False
    """Whether it has characteristics, which no hash of its cells knows."""
    own_profiles: Any = None
    """The profiles that came with the input, as with a SimBench net."""
    problem: str
    """Words for the problem that can follow "for", such as "the net as it is written"."""
    notes: list[str]
    """Sentences on what makes the problem differ from what the user probably meant."""
    fingerprint: str
    """A hash of the problem and its options that survives saving and loading the net."""
    stored_point: Point | None
    """Voltages and outputs that came with the input. They are only ever a start for a local solve."""
    solver_name: str
    """What a certificate calls the OPF result that the input holds."""
    claims_solution: bool
    """Whether the input says that its results are those of an OPF."""
    runopp_cost: float
    """The cost of the input's own OPF result if that is a solution of this problem, else NaN."""
    bus_rows: pd.Series
    """The case's row of each of the user's buses, by their index; -1 when not in the problem."""
    branch_rows: pd.Series
    """The case's row of each of the user's branches, by (element, index, winding). Only a trafo3w has windings."""
    _choices: tuple[Case, CellValues] | None = None

    def _ask(self, question: Question, plain: Posed) -> None:
        """Make the case and its description those of the question. Each adapter ends its reading with this."""
        self.question, self.plain, self._choices = question, plain, None
        """The problem before the question was posed."""
        self._posed = pose(question, plain, self.result_terms, self._cell_values)
        self.case, self.problem = self._posed.case, self.problem + question.description
        self.notes += self._posed.notes
        if question.objective is None and self.has_costs:
            self.notes += notes_on_losses(self.case)
        if question.arguments:
            self.runopp_cost = np.nan

    def with_objective(self, objective: Sums | None) -> "Source":
        """Return the source with this objective in place of its question's own. That spares reading it again."""
        source = copy.copy(self)
        source.notes = [*self.notes]
        source._ask(replace(self.question, objective=objective), self.plain)
        source.notes, source.problem = self.notes, self.problem
        return source

    def with_choices(self, case: Case, cells: CellValues) -> "Source":
        """Return the source whose plain case is this one, which has choices, with the question posed on that."""
        source = copy.copy(self)
        source._posed = pose(self.question, replace(self.plain, case=case), self.result_terms, cells)
        source.case, source._choices = source._posed.case, (case, cells)
        return source

    @property
    def _cell_values(self) -> CellValues:
        return CellValues(lambda key: self.control_reader.present(key), {}, self.controlled_taps)

    @property
    def translator(self) -> Translator:
        """It turns further sums of the results into terms of the case."""
        case, cells = self._choices or (self.plain.case, self._cell_values)
        return Translator(self.question.layout or self.layout, case, self.result_terms, cells)

    @property
    def switching_costs(self) -> pd.DataFrame | None:
        """What it costs to start and to stop each generator, as STARTUP and SHUTDOWN, if the input can state that."""
        return None

    def objective_at(self, point: Point) -> float:
        """Return the value of the objective, in its own sign."""
        return self.question.sense.turned(cost_of(self.case, point))

    def name_limit(self, element: str, index: int, limit: Any) -> tuple[str, str]:
        """Return what a person calls the element of a table's row, and its limit."""
        if element != CONSTRAINT:
            return self.name_element(element, index), limit
        if limit not in self.question.names:
            return f"row {index} of A", limit
        return f"constraint {limit!r}" + ("" if index == NO_INDEX else f" at index {index}"), "limit"

    def name_element(self, element: str, index: int) -> str:
        """Return what a person calls the `element` and `index` of a suggestion or a table, such as "line 3"."""
        return f"{element} {index}"

    def title_of(self, element: str, index: int) -> str:
        """Return the same with the element's own name, if it has one, such as "Mill Road (line 3)"."""
        return self.name_element(element, index)

    @property
    def options(self) -> dict[str, Any]:
        """The arguments with which reading the input again gives this case, as plain values."""
        return {"flow_limit": self.case.flow_limit}

    @property
    def drops_dead_buses(self) -> bool:
        """Whether buses that no slack reaches are left out of the problem."""
        return bool(self.options.get("check_connectivity"))

    @property
    def default_options(self) -> dict[str, Any]:
        """The values that `options` has where the caller gives none."""
        return {"flow_limit": "apparent"}

    def hash_of_cells(self, **further_options: str) -> str:
        """Return the part of `fingerprint` that checkpoints hold, which is blind to characteristics."""
        return self.fingerprint

    @property
    @abstractmethod
    def adviser(self) -> Adviser: ...

    @property
    @abstractmethod
    def editor(self) -> Editor: ...

    @property
    @abstractmethod
    def control_reader(self) -> ControlReader["Source"]: ...

    @property
    @abstractmethod
    def result_terms(self) -> ResultTerms: ...

    @property
    @abstractmethod
    def base_kv(self) -> Floats:
        """The rated voltage of each bus of the case."""

    @property
    @abstractmethod
    def free_outputs(self) -> Bools:
        """The outputs that a power flow computes: the P of each slack, and the Q of each unit that holds a voltage."""

    @property
    @abstractmethod
    def slack_weights(self) -> Floats:
        """Each unit's share of a distributed slack, in any scale."""

    @property
    def bus_voltage_limits(self) -> Floats:
        """Shape (2, buses): the voltage limits as they would be without any unit."""
        return np.array([self.case.buses.vm_min, self.case.buses.vm_max])

    @abstractmethod
    def refuse_in_scenarios(self) -> None:
        """Raise an `InputError` if some element would not keep its set points in a power flow."""

    def refuse_controllers(self, feature: str, only_taps: bool = False) -> None:  # noqa: B027
        """Raise an `InputError` that names a controller, if there is one, since this feature cannot honour it."""

    @property
    def has_controllers(self) -> bool:
        """Whether a controller may move one of its taps, or sets the Q of a unit."""
        return bool(self.controlled_taps or self.case.follows.any())

    def driven(self, element: str) -> pd.Index:
        """Return the elements of a table that would be among the `demands`, if no controller drove them."""
        return pd.Index([], np.int64)

    def with_rules_from_zero(self) -> "Source":
        """Return the source whose controllers' rules hold down to no P at all, and not only within a unit's limits."""
        return self

    @property
    def has_memory(self) -> bool:
        """Whether a controller may change a set point for good while the taps move."""
        return False

    @property
    def plant_dynamics(self) -> tuple[Floats, Floats]:
        """For each unit that follows a curve: the Q that it starts with, and what its controller divides a step by."""
        return np.zeros(len(self.case.units)), np.ones(len(self.case.units))

    @property
    def case_with_set_powers(self) -> Case:
        """The case without the losses of its DC lines. In a power flow, each end has its set power whatever happens."""
        case = self.case
        rows, terms, curves = case.rows, case.rows.sums.terms, case.curves
        is_loss = np.bincount(terms.entry, terms.operand != Operand.P, len(rows)) == 0
        is_loss[len(rows) - len(self._posed.labels) :] = False
        rows = replace(
            rows, row_min=np.where(is_loss, -np.inf, rows.row_min), row_max=np.where(is_loss, np.inf, rows.row_max)
        )
        return replace(case, rows=rows, curves=curves[curves.y >= len(case.units)])

    @abstractmethod
    def without_buses(self, labels: pd.Index) -> Edits:
        """Return the edits that take these buses out of service."""

    @property
    def stored_setting(self) -> Edits:
        """The cells that were decided otherwise for the results that the input holds."""
        return {}

    @property
    def refusal(self) -> str:
        """Why the question cannot be put to the input as it is. With decisions, another setting may cure that."""
        return self._posed.refusal

    def detached(self) -> "Source":
        """Return the same source for reading again later, by when the user may have changed their input."""
        return self

    def with_setting(self, edits: Edits) -> "Source":
        """Return the input read with these decided cells. Its results carry them, and go to the input as it is."""
        source = self.edited(edits)
        source.setting = edits
        return source

    def name_cells_element(self, element: str, label: int) -> str:
        """Return what a person calls an element, given the label by which scenarios and decisions name its cells."""
        return self.name_element(element, label)

    @abstractmethod
    def edited(self, edits: Edits, case: Case | None = None) -> "Source":
        """Return the input with other values in some cells, read alike. The input itself stays as it is.

        Whoever has worked out the `case` from `demands` and the editor's `direct` cells spares the reading. That
        source can then name cells and make result tables, but its notes and its fingerprint are still these.
        """

    @abstractmethod
    def name_bus(self, row: int) -> str:
        """Return what a person calls a bus of the case, such as "bus 7" or "the star point of trafo3w 2"."""

    def name_branch(self, row: int) -> str:
        """Return what a person calls a branch of the case, such as "line 3"."""
        for element, index, _ in self.branch_rows.index[self.branch_rows.to_numpy() == row]:
            return self.name_element(element, index)
        return f"a branch at {self.name_bus(int(self.case.branches.from_bus[row]))}"

    @abstractmethod
    def name_unit(self, row: int) -> str:
        """Return what a person calls a unit of the case, such as "sgen 3"."""

    @abstractmethod
    def label_unit(self, row: int) -> tuple[str, int, str]:
        """Return a unit's (element, index, end). The end is "" except on a DC line, where it is "from" or "to"."""

    @abstractmethod
    def label_bus(self, row: int) -> tuple[str, int]:
        """Return the (element, index) of a bus, or of the element that it is inside of."""

    def adjustable(self, kind: LimitKind) -> Bools:
        """Return which limits of this kind the user can change in their tables or constraints."""
        if kind not in _ROW_KINDS:
            return self._adjustable(kind)
        is_own = np.arange(len(self.case.rows)) >= len(self.case.rows) - len(self._posed.labels)
        return is_own & np.isfinite(limits_of(self.case, kind))

    def suggest(self, kind: LimitKind, position: int, needed: float) -> list[Suggestion]:
        """Return the edits after which this limit of the case admits the per-unit value `needed`.

        Where the user's cell is a set point rather than a limit, it moves to `needed`.
        """
        if kind not in _ROW_KINDS:
            return self._suggest(kind, position, needed)
        cell = self._constraint_behind(kind, position)
        return [Suggestion(*cell[:4], needed / cell.scale)] if cell else []

    def cells_behind(self, kind: LimitKind, positions: Ints) -> list[Cell | None]:
        """Return the cell that sets each of these limits, or None for one that no single cell sets."""
        if kind not in _ROW_KINDS:
            return self._cells_behind(kind, positions)
        return [self._constraint_behind(kind, row) for row in positions.tolist()]

    def _constraint_behind(self, kind: LimitKind, row: int) -> Cell | None:
        if (label := self._posed.label_of(row)) is None:
            return None
        value = float(limits_of(self.case, kind)[row]) / label.scale + 0.0
        return Cell(CONSTRAINT, label.index, label.names[kind is LimitKind.ROW_MAX], value, label.scale)

    def implied_cell(self, kind: LimitKind, position: int) -> Cell:
        """Return a cell as it would have to be to set a limit that has none, such as a default or a curve."""
        case, side, limit = self.case, kind.value[-3:], float(limits_of(self.case, kind)[position])
        if kind in (LimitKind.VM_MIN, LimitKind.VM_MAX):
            return Cell(*self.label_bus(position), f"{side}_vm_pu", limit, 1.0)
        if kind in (LimitKind.OUTPUT_MIN, LimitKind.OUTPUT_MAX):
            is_reactive, unit = divmod(position, len(case.units))
            column = f"{side}_injected_{'q_mvar' if is_reactive else 'p_mw'}"
        elif kind in _ROW_KINDS:
            terms = case.rows.sums.terms[[position]]
            unit, column = terms.element[0], "q_for_its_p" if Operand.Q in terms.operand else "loss"
        else:
            element, index, _ = self.branch_rows.index[self.branch_rows.to_numpy() == position][0]
            return Cell(element, index, f"{side}_angle_degree", float(np.degrees(limit)), np.pi / 180)
        return Cell(*self.label_unit(unit)[:2], column, limit * case.base_mva, 1 / case.base_mva)

    @abstractmethod
    def _adjustable(self, kind: LimitKind) -> Bools: ...

    @abstractmethod
    def _suggest(self, kind: LimitKind, position: int, needed: float) -> list[Suggestion]: ...

    @abstractmethod
    def _cells_behind(self, kind: LimitKind, positions: Ints) -> list[Cell | None]: ...

    @property
    @abstractmethod
    def layout(self) -> Layout: ...

    @abstractmethod
    def given_point(self) -> Point:
        """Return the results that the input holds, or raise an `InputError` if one is missing."""

    @abstractmethod
    def demands(self) -> pd.DataFrame:
        """Return the cells that state fixed injections, indexed by (element, column, index).

        A cell adds `factor * value` to the per-unit demand of the case's bus `row`: to its imaginary part if
        `reactive`. A change of it may do up to the share `spread` more or less than that, as a voltage-dependent
        load's does. Those five are the columns. `factor` is 0 and `row` is -1 for a cell that the problem does not
        read, such as that of a controllable element. A fixed gen's `p_mw` counts as negative demand.
        """

    @abstractmethod
    def write_tables(self, tables: Tables) -> None:
        """Replace the bound tables on the user's net, if there is one, and touch nothing else."""

    @abstractmethod
    def result_tables(self, point: Point, prices: Prices | None = None) -> dict[str, pd.DataFrame]:
        """Return the standard results, such as `res_bus`, by the user's indices. Nothing is read again or written.

        A MATPOWER case gives its matrices with MATPOWER's column names: buses by number, the rest by row from 1.
        """

    def plain_reading(self, key: Key) -> Reading | None:
        """Return a quick way to one column of `result_tables` that serves every variation too, if there is one."""
        return None

    @abstractmethod
    def write_solution(self, target: Any, point: Point, prices: Prices | None = None) -> None:
        """Fill the standard results of `target`, which must state the same problem as this source."""

    @abstractmethod
    def write_setpoints(self, target: Any, point: Point) -> None:
        """Set the input cells of `target`, which must have the same elements, so that a power flow gives the point."""
