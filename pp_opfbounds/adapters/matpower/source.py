"""A MATPOWER case as a `Source`."""

import copy
import hashlib
import math
import os
from collections.abc import Mapping, MutableMapping
from dataclasses import replace
from enum import IntEnum
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.ac.check import cost_of, max_violation, rough_tolerance
from pp_opfbounds.ac.limits import limits_of, outward
from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.adapters.editor import Edits
from pp_opfbounds.adapters.matpower import dispatch, network
from pp_opfbounds.adapters.matpower.adviser import CaseAdviser
from pp_opfbounds.adapters.matpower.columns import Branch, Bus, BusType, DcLine, Gen
from pp_opfbounds.adapters.matpower.constraints import with_own_constraints
from pp_opfbounds.adapters.matpower.control_reader import CaseControlReader
from pp_opfbounds.adapters.matpower.costs import build_costs
from pp_opfbounds.adapters.matpower.data import CaseData, Table
from pp_opfbounds.adapters.matpower.editor import LOAD_NAMES, CaseEditor
from pp_opfbounds.adapters.matpower.files import read_fields
from pp_opfbounds.adapters.matpower.result_terms import CaseResultTerms, layout_of
from pp_opfbounds.adapters.matpower.solution import as_frames, solved_fields, stored_point
from pp_opfbounds.adapters.source import Cell, Source, Suggestion, Tables
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Case, FlowLimit, LimitKind, Point
from pp_opfbounds.problem.identity import Identity, arrays_in
from pp_opfbounds.questions.layout import Layout
from pp_opfbounds.questions.posing import Posed
from pp_opfbounds.questions.question import PLAIN, Question

_SET_POINTS: dict[str, list[int]] = {
    "gen": [Gen.PG, Gen.QG, Gen.VG],
    "dcline": [DcLine.PF, DcLine.PT, DcLine.QF, DcLine.QT, DcLine.VF, DcLine.VT],
}
_ROUNDING = 1e-14
"""A suggestion goes further by this share, since the way back to per unit rounds and must not land short."""


def read_matpower(
    case: str | os.PathLike[str] | Mapping[str, Any], flow_limit: FlowLimit | None = None, question: Question = PLAIN
) -> Source:
    """Read the AC OPF of a .m or .mat file, or of a PYPOWER case dict."""
    flow_limit = flow_limit or "apparent"
    if isinstance(case, Mapping):
        return MatpowerSource(case, "the case dict", flow_limit, question, is_edited=False)
    path = Path(case)
    contents = read_fields(path)
    try:
        return MatpowerSource(contents, path.name, flow_limit, question, is_edited=False)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


class MatpowerSource(Source):
    """This is the source of a MATPOWER case. It states the problem that MATPOWER's AC OPF solves."""

    solver_name = "Its own result"

    def __init__(
        self, contents: Mapping[str, Any], name: str, flow_limit: FlowLimit, question: Question, is_edited: bool
    ) -> None:
        self._data = data = CaseData(contents)
        # What is not finite is refused by the builders, which can name the row.
        with np.errstate(all="ignore"):
            buses, branches = network.build_buses(data), network.build_branches(data)
            units, couplings = dispatch.build_units(data), dispatch.build_couplings(data)
            self._costs, cost_notes = build_costs(data, units)
            self.case = Case(data.base_mva, buses, branches, units, couplings, self._costs, flow_limit)
            plain = with_own_constraints(Posed(self.case), data)
            self.stored_point = point = stored_point(data)
            is_solved = point is not None and max_violation(plain.case, point) <= rough_tolerance(point)
        self.problem = f"MATPOWER's AC OPF of {name}"
        self.notes = data.notes + (data.cost_notes + cost_notes) * question.uses_costs + self._notes_on_model()
        self.claims_solution = data.is_solved
        self.runopp_cost = cost_of(plain.case, point) if point and is_solved else math.nan
        if question.layout and not is_edited:
            question.layout.require_same_net(self.layout)
        self.has_costs = data.has_costs
        self._ask(question, plain)

    @property
    def layout(self) -> Layout:
        return layout_of(self._data, self._costs)

    @cached_property
    def fingerprint(self) -> str:  # type: ignore[override]
        if self.question.decisions:
            return Identity.of(self._hash_of_case, self.question.digest).digest[:16]
        return self._hash_of_case

    @property
    def _hash_of_case(self) -> str:
        case = self.case
        digest = hashlib.sha256(f"{case.base_mva!r} {case.flow_limit}".encode())
        # Checkpoints hold the hash of the angle limits as MATPOWER states them.
        low, high = network.stated_angle_limits(self._data.branch)
        branches = replace(case.branches, angle_min=low, angle_max=high)
        for array in arrays_in(*replace(case, branches=branches).parts.values()):
            values = array + 0.0  # Also turns -0.0 into 0.0.
            digest.update(repr(values.shape).encode() + values.tobytes())
        return digest.hexdigest()[:16]

    @cached_property
    def bus_rows(self) -> pd.Series:
        bus = self._data.bus
        return pd.Series(bus.positions(), index=bus.matrix[:, Bus.BUS_I].astype(np.int64))

    @cached_property
    def branch_rows(self) -> pd.Series:
        positions = self._data.branch.positions()
        levels = [["branch"], np.arange(1, len(positions) + 1), [""]]
        return pd.Series(positions, pd.MultiIndex.from_product(levels, names=["element", "index", "winding"]))

    @property
    def adviser(self) -> CaseAdviser:
        return CaseAdviser(self._data)

    @property
    def editor(self) -> CaseEditor:
        return CaseEditor(self._data)

    @property
    def control_reader(self) -> CaseControlReader:
        return CaseControlReader(self)

    @property
    def result_terms(self) -> CaseResultTerms:
        return CaseResultTerms(self._data)

    @property
    def switching_costs(self) -> pd.DataFrame:
        rows = pd.RangeIndex(1, len(self._data.gen.matrix) + 1)
        return pd.DataFrame(self._data.gencost[: len(rows), 1:3], rows, ["STARTUP", "SHUTDOWN"])

    @property
    def free_outputs(self) -> Bools:
        """As in `runpf`, the slack is the first generator at a reference bus, or else at the first PV bus."""
        data, bus = self._data, self.case.units.bus
        is_gen = np.pad(~dispatch.is_load(data.gen), (0, len(bus) - len(data.gen)))
        kind = data.bus[Bus.BUS_TYPE][bus]
        holds_voltage = (is_gen & (kind != BusType.PQ)) | (np.arange(len(bus)) >= len(data.gen))
        candidates = np.flatnonzero(is_gen & (kind == BusType.REF))
        if not len(candidates):
            candidates = np.flatnonzero(is_gen & holds_voltage)
            candidates = candidates[np.argsort(bus[candidates], kind="stable")[:1]]
        slacks = candidates[np.unique(bus[candidates], return_index=True)[1]]
        return np.r_[np.isin(np.arange(len(bus)), slacks), holds_voltage]

    @property
    def slack_weights(self) -> Floats:
        """A case shares by APF. If that is 0 throughout, generators that can move share by PMAX."""
        gen = self._data.gen
        gen.refuse(~(np.isfinite(gen[Gen.APF]) & (gen[Gen.APF] >= 0)), "an APF that is no share", Gen.APF)
        weights = gen[Gen.APF]
        if not gen.matrix[:, Gen.APF].any():
            gen.require_finite(Gen.PMAX)
            weights = gen[Gen.PMAX].clip(0.0) * (gen[Gen.PMIN] < gen[Gen.PMAX])
        return np.pad(weights, (0, len(self.case.units) - len(gen)))

    def refuse_in_scenarios(self) -> None:
        """Refuse nothing, since every element of a case keeps its set points."""

    def without_buses(self, labels: pd.Index) -> Edits:
        return {("bus", "BUS_TYPE"): pd.Series(float(BusType.NONE), labels)}

    def with_setting(self, edits: Edits) -> Source:
        source = super().with_setting(edits)
        source.notes = list(dict.fromkeys([*self.notes, *source.notes]))  # the edited case has lost unread fields
        return source

    def name_cells_element(self, element: str, label: int) -> str:
        return f"bus {label}" if element == "bus" else self.name_element(element, label)

    def edited(self, edits: Edits, case: Case | None = None) -> "MatpowerSource":
        contents = self.editor.fields_with(edits)
        if case is None:
            return MatpowerSource(contents, "the edited case", self.case.flow_limit, self.question, is_edited=True)
        source = copy.copy(self)
        source.case, source._data = case, CaseData(contents)
        return source

    def name_element(self, element: str, index: int) -> str:
        data = self._data
        for table in (data.bus, data.gen, data.branch, data.dcline):
            if table.name == element:
                return table.name_matrix_row(index - 1)
        return super().name_element(element, index)

    def name_bus(self, row: int) -> str:
        bus = self._data.bus
        return f"bus {bus.matrix[bus.rows[row], Bus.BUS_I]:.0f}"

    def name_unit(self, row: int) -> str:
        table, position, end = self._locate_unit(row)
        return f"the {end} end of {table.name_row(position)}" if end else table.name_row(position)

    def label_unit(self, row: int) -> tuple[str, int, str]:
        table, position, end = self._locate_unit(row)
        return table.name, int(table.rows[position]) + 1, end

    def _adjustable(self, kind: LimitKind) -> Bools:
        if kind in (LimitKind.VM_MIN, LimitKind.VM_MAX):
            return np.ones(len(self.case.buses), dtype=bool)
        if kind is LimitKind.RATING:
            return np.isfinite(limits_of(self.case, kind))
        if kind in (LimitKind.ANGLE_MIN, LimitKind.ANGLE_MAX):
            is_open = network.open_angle_sides(self._data.branch)[kind is LimitKind.ANGLE_MAX]
            return np.isfinite(getattr(self.case.branches, kind.value)) & ~is_open
        gen = self._data.gen
        free = np.isfinite(getattr(self.case.units, kind.value)).reshape(2, -1)
        p_free, q_free = free[:, : len(gen)]
        # Some limits do more than limit: they decide whether a curve or a power factor applies.
        q_limits, has_curve = dispatch.q_limit_count(gen), dispatch.has_curve(gen)
        p_free &= ~has_curve & ~((gen[Gen.PMAX] == 0) & (q_limits == 1))
        q_free &= ~has_curve & ~(dispatch.is_load(gen) & (q_limits < 2))
        return free.ravel()

    def _suggest(self, kind: LimitKind, position: int, needed: float) -> list[Suggestion]:
        data, is_minimum = self._data, outward(kind) < 0
        column: IntEnum
        if kind in (LimitKind.VM_MIN, LimitKind.VM_MAX):
            table, column, value = data.bus, Bus.VMIN if is_minimum else Bus.VMAX, needed
        elif kind in (LimitKind.ANGLE_MIN, LimitKind.ANGLE_MAX):
            table, column, value = (
                data.branch,
                Branch.ANGMIN if is_minimum else Branch.ANGMAX,
                math.degrees(needed),
            )
        elif kind is LimitKind.RATING:
            table, position, column, value = data.branch, position // 2, Branch.RATE_A, needed * data.base_mva
        else:
            table, position, column, value = self._output_cell(position, is_minimum, needed * data.base_mva)
        value += abs(value) * (-_ROUNDING if "MIN" in column.name else _ROUNDING)
        row = int(table.rows[position])
        return [Suggestion(table.name, row + 1, column.name, float(table.matrix[row, column]), float(value))]

    def _cells_behind(self, kind: LimitKind, positions: Ints) -> list[Cell | None]:
        case, has_cell = self.case, self.adjustable(kind)
        if kind in (LimitKind.OUTPUT_MIN, LimitKind.OUTPUT_MAX):
            has_cell.reshape(2, -1)[:, : len(self._data.gen)] |= dispatch.has_curve(self._data.gen)
            limits, scale = getattr(case.units, kind.value), np.full(len(has_cell), 1 / case.base_mva)
            scale[len(self._data.gen) :][: len(self._data.dcline)] *= -1  # a from end injects minus the flow
        elif kind in (LimitKind.VM_MIN, LimitKind.VM_MAX):
            limits, scale = getattr(case.buses, kind.value), np.ones(len(has_cell))
        else:
            unit = 1 / case.base_mva if kind is LimitKind.RATING else math.radians(1.0)
            limits, scale = limits_of(case, kind), np.full(len(has_cell), unit)
        return [
            Cell(*self.suggest(kind, k, limits[k])[0][:4], scale[k]) if has_cell[k] else None
            for k in positions.tolist()
        ]

    def demands(self) -> pd.DataFrame:
        bus = self._data.bus
        row = np.tile(bus.positions(), 2)
        columns = {
            "row": row,
            "reactive": np.repeat([False, True], len(bus.matrix)),
            "factor": np.where(row >= 0, 1 / self.case.base_mva, 0.0),
            "value": np.r_[bus.matrix[:, Bus.PD], bus.matrix[:, Bus.QD]],
            "spread": 0.0,
        }
        keys = [(*key, number) for key in LOAD_NAMES for number in self.bus_rows.index.tolist()]
        return pd.DataFrame(columns, pd.MultiIndex.from_tuples(keys, names=["element", "column", "index"]))

    @property
    def fields(self) -> dict[str, Any]:
        """A copy of the fields that state the case's own problem."""
        data = self._data
        matrices = {name: getattr(data, name).matrix for name in ("bus", "gen", "branch")}
        further = {"gencost": data.gencost, "dcline": data.dcline.matrix, "dclinecost": data.dclinecost}
        matrices |= {name: matrix for name, matrix in further.items() if matrix is not None and len(matrix)}
        return copy.deepcopy({"version": "2", "baseMVA": data.base_mva, **matrices, **data.constraints})

    @property
    def base_kv(self) -> Floats:
        return self._data.bus[Bus.BASE_KV]

    def write_tables(self, tables: Tables) -> None:
        """Do nothing, since a case has no tables for bounds."""

    def result_tables(self, point: Point, prices: Prices | None = None) -> dict[str, pd.DataFrame]:
        return as_frames(solved_fields(self._data, self.case, point, prices, self.question.sense))

    def write_solution(self, target: Any, point: Point, prices: Prices | None = None) -> None:
        if isinstance(target, MutableMapping) and not target:  # whoever certified a file has no dict of it
            target.update(self.fields | solved_fields(self._data, self.case, point, prices, self.question.sense))
            return
        if not isinstance(target, MutableMapping) or "baseMVA" not in target:
            raise InputError(f"The solution of {self.problem} can only be written to a PYPOWER case dict.")
        other = MatpowerSource(target, "the target", self.case.flow_limit, self.question, is_edited=False)
        other = other.edited(self.setting) if self.setting and not self.layout.difference(other.layout) else other
        if other._hash_of_case != self._hash_of_case:
            raise InputError(f"This case states another problem than the one certified, {self.problem}.")
        target.update(solved_fields(other._data, self.case, point, prices, self.question.sense))

    def write_setpoints(self, target: Any, point: Point) -> None:
        if not isinstance(target, MutableMapping) or "baseMVA" not in target:
            self.write_solution(target, point)  # it fills an empty dict, and refuses the rest
            return
        data = CaseData(target)
        if part := self.layout.difference(layout_of(data, self._costs)):
            raise InputError(f"This is another case than the one solved: the {part} differ.")
        space = CaseEditor(data).fields_with(self.setting)
        target.update({name: space[name] for name, _ in map(self.editor.own_name, self.setting)})
        solved = solved_fields(self._data, self.case, point, None, self.question.sense)
        for name, columns in _SET_POINTS.items():
            if len(rows := getattr(self._data, name).rows):
                target[name] = np.array(target[name], float, ndmin=2)
                target[name][np.ix_(rows, columns)] = solved[name][np.ix_(rows, columns)]

    def given_point(self) -> Point:
        data = self._data
        data.bus.require_finite(Bus.VM, Bus.VA)
        data.gen.require_finite(Gen.PG, Gen.QG)
        data.dcline.require_finite(DcLine.PF, DcLine.PT, DcLine.QF, DcLine.QT)
        if self.stored_point is None:
            raise InputError("The case's outputs are too large to compute with.")
        return self.stored_point

    def label_bus(self, row: int) -> tuple[str, int]:
        return "bus", int(self._data.bus.rows[row]) + 1

    def _locate_unit(self, row: int) -> tuple[Table, int, str]:
        """Return the unit's table, its position there, and which end of a DC line it is, if any."""
        gen, line = self._data.gen, self._data.dcline
        if row < len(gen):
            return gen, row, ""
        is_to_end, position = divmod(row - len(gen), len(line))
        return line, position, "to" if is_to_end else "from"

    def _output_cell(self, output: int, is_minimum: bool, power: float) -> tuple[Table, int, IntEnum, float]:
        """Return the cell that holds an output's limit, and its value if the limit is to be `power`."""
        is_reactive, unit = divmod(output, len(self.case.units))
        table, position, end = self._locate_unit(unit)
        side = "MIN" if is_minimum else "MAX"
        if not end:
            return table, position, Gen[("Q" if is_reactive else "P") + side], power
        if is_reactive:
            return table, position, DcLine["Q" + side + end[0].upper()], power
        loss, efficiency = table[DcLine.LOSS0][position], 1 - table[DcLine.LOSS1][position]
        if end == "from":
            column = DcLine.PMAX if is_minimum else DcLine.PMIN
            sent, received = -power, -power * efficiency - loss
        else:
            column = DcLine["P" + side]
            sent, received = (power + loss) / efficiency, power
        # The sign of the new limit decides at which end it holds.
        return table, position, column, sent if sent >= 0 else received

    def _notes_on_model(self) -> list[str]:
        """Return notes on the rows that are read in a way that the user may not expect."""
        gen, branch = self._data.gen, self._data.branch
        two_sided = gen.where(dispatch.is_load(gen) & (dispatch.q_limit_count(gen) == 2))
        lone_zero = branch.where((branch[Branch.ANGMIN] == 0) != (branch[Branch.ANGMAX] == 0))
        one_sided = branch.where(np.logical_or(*network.open_angle_sides(branch)))
        named = {
            "MATPOWER refuses a dispatchable load (PMIN < 0 = PMAX) with two Q limits other than 0; "
            "as in PGLib, it is taken for a plain generator": two_sided.names(),
            "As in MATPOWER, an angle limit of 0 is a real limit unless the other is 0 too": lone_zero.names(),
            "The open side of a one-sided angle limit is taken to end half a turn (180 degrees) from the branch's "
            "shift, so that the angle cannot go a whole turn round": one_sided.names(),
        }
        notes = [f"{sentence}: {first_few(names, 5)}." for sentence, names in named.items() if names]
        if len(self._data.dcline):
            notes.append("The DC lines are part of the problem, as they are in MATPOWER after toggle_dcline.")
        return notes
