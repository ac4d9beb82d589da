"""A pandapower net as a `Source`."""

import copy
from dataclasses import replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.ac.check import TOLERANCE, cost_of, max_violation
from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.adapters.editor import Edits, Key, merged
from pp_opfbounds.adapters.pandapower import cells, internals, network, stored
from pp_opfbounds.adapters.pandapower.adviser import NetAdviser
from pp_opfbounds.adapters.pandapower.columns import flags, numbers, own_gen_count
from pp_opfbounds.adapters.pandapower.costs import read_costs
from pp_opfbounds.adapters.pandapower.couplings import read_couplings
from pp_opfbounds.adapters.pandapower.cut_off import dropped_part
from pp_opfbounds.adapters.pandapower.decider import NetDecider
from pp_opfbounds.adapters.pandapower.editor import NetEditor, with_edits
from pp_opfbounds.adapters.pandapower.fingerprint import hash_cells, with_characteristics
from pp_opfbounds.adapters.pandapower.meanings import NetMeanings, layout_of
from pp_opfbounds.adapters.pandapower.notes import ignored_elements, network_notes, open_ends
from pp_opfbounds.adapters.pandapower.readings import plain_reading
from pp_opfbounds.adapters.pandapower.setpoints import setpoints
from pp_opfbounds.adapters.pandapower.tables import BRANCH_ELEMENTS, write_tables
from pp_opfbounds.adapters.pandapower.validation import mend, validate
from pp_opfbounds.adapters.pandapower.voltage_limits import LOWER, UPPER, VoltageLimits
from pp_opfbounds.adapters.source import Cell, Reading, Source, Suggestion, Tables
from pp_opfbounds.arrays import Bools, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Case, FlowLimit, LimitKind, Point
from pp_opfbounds.problem.identity import Identity, arrays_in
from pp_opfbounds.questions.layout import Layout
from pp_opfbounds.questions.posing import Posed
from pp_opfbounds.questions.question import Question

_VOLTAGE_SIDES = {LimitKind.VM_MIN: LOWER, LimitKind.VM_MAX: UPPER}
_OUTPUT_KINDS = (LimitKind.OUTPUT_MIN, LimitKind.OUTPUT_MAX)
_INNER_BUSES = {"trafo3w": "star point", "xward": "inner bus"}


class NetSource(Source):
    """This is the source of a pandapower net. It states the problem that `runopp` solves."""

    solver_name = "runopp"

    def __init__(
        self, net: pandapowerNet, flow_limit: FlowLimit, options: dict[str, Any], as_written: bool, question: Question
    ) -> None:
        self.problem = "the problem that runopp solves" + ", but for the costs as written" * as_written
        self._as_written, self._runopp_options = as_written, options
        self.net = self._target = net
        """The target is the user's own net, which gets the results."""
        with internals.silence():
            inputs = internals.copy_inputs(net)
            validate(inputs, options)
            repairs = mend(inputs)
            self._conversion = conversion = internals.convert(inputs, options)
            self._voltages = VoltageLimits(conversion)
            costs, cost_notes = read_costs(conversion, internals.remembered_unit_tables(net), as_written)
            couplings, coupling_notes = read_couplings(conversion)
            self.case = Case(
                base_mva=float(net.sn_mva),
                buses=network.read_buses(conversion.matrices, self._voltages.limits),
                branches=network.read_branches(conversion),
                units=network.read_units(conversion.matrices),
                rows=couplings,
                costs=costs,
                flow_limit=flow_limit,
            )
            self.bus_rows = conversion.bus_rows
            self.branch_rows = _branch_rows(conversion.branches)
            self._check_derived_values()
            self.stored_point = stored.stored_point(net, conversion, self.case)
            self.runopp_cost = stored.runopp_cost(net, conversion, self.case, self.stored_point)
        self.notes = [
            *ignored_elements(net),
            *([dropped.note] if (dropped := dropped_part(conversion)) else []),
            *repairs,
            *(cost_notes if question.uses_costs else ()),
            *self._voltages.notes(),
            *coupling_notes,
            *network_notes(conversion, self.case),
        ]
        # What numba decides is hashed in its place, since it also depends on what is installed.
        kept_buses = str(np.flatnonzero(~conversion.representative).tolist())
        reading = {"numba": kept_buses, "flow_limit": flow_limit} | ({"costs": "as_written"} if as_written else {})
        self._cells_hash = hash_cells(inputs, options | reading)
        self.fingerprint = with_characteristics(self._cells_hash, inputs, self.case)
        self.claims_solution = bool(net.get("OPF_converged"))
        self._ask(question, Posed(self.case))
        if question.arguments:
            self.fingerprint = Identity.of(self.fingerprint, question.digest).digest[: len(self.fingerprint)]

    @property
    def layout(self) -> Layout:
        return layout_of(self._conversion.net, own_gen_count(self._conversion.net))

    @property
    def options(self) -> dict[str, Any]:
        plain = {name: np.asarray(value).item() for name, value in self._runopp_options.items()}
        return super().options | {"costs": "as_written" if self._as_written else "runopp"} | plain

    @property
    def default_options(self) -> dict[str, Any]:
        return {"flow_limit": "current", "costs": "runopp"} | internals.DEFAULT_OPTIONS

    @property
    def cell_fingerprint(self) -> str:
        return self._cells_hash

    @property
    def adviser(self) -> NetAdviser:
        return NetAdviser(self.net, self._conversion, self.case)

    @property
    def editor(self) -> NetEditor:
        return NetEditor(self.net, self._conversion, self._as_written, self._cells_hash)

    @property
    def decider(self) -> NetDecider:
        return NetDecider(self, self.net, self._conversion)

    @property
    def meanings(self) -> NetMeanings:
        return NetMeanings(self._conversion)

    @property
    def free_outputs(self) -> Bools:
        element, (gens, positions) = self._conversion.units["element"], self._conversion.unit_rows("gen")
        is_slack = (element == "ext_grid").to_numpy(copy=True)
        is_slack[gens] = flags(self._conversion.net.gen, "slack", default=False)[positions]
        return np.r_[is_slack, ~element.isin(("sgen", *cells.CONSUMERS))]

    def without_buses(self, labels: pd.Index) -> Edits:
        return {("bus", "in_service"): pd.Series(0.0, labels)}

    @property
    def stored_setting(self) -> Edits:
        edits = {}
        for element, column in NetDecider.roles if self.claims_solution else ():
            table, results = self.net[element], self.net.get(f"res_{element}", ())
            if column in results and column in table and results.index.equals(table.index):
                chosen = pd.Series(numbers(results, column), table.index)
                edits[element, column] = chosen[chosen.notna() & (chosen != numbers(table, column))]
        return {key: values for key, values in edits.items() if len(values)}

    def detached(self) -> "NetSource":
        source = copy.copy(self)
        source.net = source._target = internals.copy_inputs(self.net, keeps_memory=True)
        return source

    def with_setting(self, edits: Edits) -> Source:
        source = super().with_setting(edits)
        assert isinstance(source, NetSource)
        source._target = self.net
        return source

    def edited(self, edits: Edits, case: Case | None = None) -> "NetSource":
        if case is None:
            return self._read_alike(with_edits(self.net, edits))
        source = copy.copy(self)
        source.case, source._conversion = case, replace(self._conversion, net=with_edits(self._conversion.net, edits))
        return source

    def name_bus(self, row: int) -> str:
        element, label = self.label_bus(row)
        if element == "bus":
            return f"bus {label}"
        is_inner = row in self._conversion.inner_rows.get(element, ())
        return f"the {_INNER_BUSES[element] if is_inner else 'open end'} of {element} {label}"

    def label_bus(self, row: int) -> tuple[str, int]:
        return self._bus_labels[row]

    @cached_property
    def _bus_labels(self) -> dict[int, tuple[str, int]]:
        conversion, ends = self._conversion, open_ends(self._conversion, self.case)
        labels = dict(zip(ends.index, zip(ends["element"], ends["label"], strict=True), strict=True))
        for element, rows in conversion.inner_rows.items():
            labels |= {row: (element, label) for row, label in zip(rows, conversion.net[element].index, strict=True)}
        return labels | {row: ("bus", label) for label, row in self.bus_rows[conversion.representative][::-1].items()}

    def name_unit(self, row: int) -> str:
        element, label, terminal = self.label_unit(row)
        return f"the {terminal} end of {element} {label}" if terminal else f"{element} {label}"

    def label_unit(self, row: int) -> tuple[str, int, str]:
        return self._unit_labels[row]

    @cached_property
    def _unit_labels(self) -> list[tuple[str, int, str]]:
        return list(
            zip(*(self._conversion.units[name].tolist() for name in ("element", "label", "terminal")), strict=True)
        )

    def _adjustable(self, kind: LimitKind) -> Bools:
        if kind in _VOLTAGE_SIDES:
            return self._voltages.adjustable(_VOLTAGE_SIDES[kind])
        if kind in _OUTPUT_KINDS:
            has_cell = [cell is not None for cell in self._output_cells[kind]]
            return np.isfinite(getattr(self.case.units, kind.value)) & has_cell
        return np.isfinite(getattr(self.case.branches, kind.value)).ravel()

    def _suggest(self, kind: LimitKind, position: int, needed: float) -> list[Suggestion]:
        if not self.adjustable(kind)[position]:
            return []
        if kind in _VOLTAGE_SIDES:
            return self._voltages.suggest(_VOLTAGE_SIDES[kind], position, float(needed))
        if kind in _OUTPUT_KINDS:
            cell = self._output_cells[kind][position]
            assert cell is not None
            return cells.suggest_output(self._conversion, cell, float(needed))
        element, label, _ = self.branch_rows.index[self.branch_rows.to_numpy() == position // 2][0]
        factor = needed / self.case.branches.rating.ravel()[position]
        return cells.suggest_rating(self._conversion, element, int(label), factor)

    def _cells_behind(self, kind: LimitKind, positions: Ints) -> list[Cell | None]:
        if not len(positions):
            return []
        if kind in _VOLTAGE_SIDES:
            return self._voltages.cells_behind(_VOLTAGE_SIDES[kind], positions)
        if kind in _OUTPUT_KINDS:
            found = (self._output_cells[kind][position] for position in positions)
            return [cells.behind_output(self._conversion, cell) if cell else None for cell in found]
        branches = self._conversion.branches.set_index("row").loc[positions // 2]
        ratings = self.case.branches.rating.ravel()[positions]
        return [
            cells.behind_rating(self._conversion, *branch)
            for branch in zip(branches["element"], branches["label"], ratings, strict=True)
        ]

    def demands(self) -> pd.DataFrame:
        return cells.demands(self._conversion)

    def write_tables(self, tables: Tables) -> None:
        write_tables(self._target, self._conversion.net, tables)

    def result_tables(self, point: Point, prices: Prices | None = None) -> dict[str, pd.DataFrame]:
        solved = network.solved_matrices(self._conversion.matrices, self.case, point, prices)
        tables = internals.result_tables(self._conversion, solved)
        for element, column in self.question.decided_keys:
            tables[f"res_{element}"][column] = self.net[element][column].copy()
        for (table, column), values in self.further_results.items():
            tables[table][column] = values
        return tables

    def plain_reading(self, key: Key) -> Reading | None:
        return plain_reading(self._conversion, key)

    def write_solution(self, target: Any, point: Point, prices: Prices | None = None) -> None:
        if not isinstance(target, pandapowerNet):
            raise InputError(f"The solution goes into a pandapower net, not a {type(target).__name__}.")
        if self.setting and (part := self.layout.difference(layout_of(target))):
            raise InputError(f"This net states another problem than the one solved: the {part} differ.")
        fresh = self._read_alike(with_edits(target, self.setting))
        fresh._target, fresh.further_results = target, self.further_results
        if part := _first_difference(self.case, fresh.case):
            raise InputError(f"This net states another problem than the one solved: its {part} differ.")
        if max_violation(fresh.case, point) > max_violation(self.case, point) + TOLERANCE:
            raise InputError("This net states another problem than the one solved: the solution does not fit it.")
        fresh.store_results(point, prices)

    def write_setpoints(self, target: Any, point: Point) -> None:
        if not isinstance(target, pandapowerNet):
            raise InputError(f"The set points go into a pandapower net, not a {type(target).__name__}.")
        if part := self.layout.difference(layout_of(target)):
            raise InputError(f"This is another net than the one solved: the {part} differ.")
        dispatch = setpoints(self._conversion, self.result_tables(point), with_edits(target, self.setting))
        edits = merged(self.setting, dispatch)
        edited = with_edits(target, edits)
        for element, column in edits:
            target[element][column] = edited[element][column]

    def given_point(self) -> Point:
        with internals.silence():
            return stored.given_point(self.net, self._conversion, self.case)

    def store_results(self, point: Point | None, prices: Prices | None) -> None:
        """Replace the results of the net, which must be as it was read. Without a point they are emptied."""
        if point is None:
            internals.clear_results(self._conversion, self._target)
        else:
            cost = cost_of(self.case, point)
            internals.store_results(self._conversion, self.result_tables(point, prices), cost, self._target)

    def _read_alike(self, net: pandapowerNet) -> "NetSource":
        return NetSource(net, self.case.flow_limit, self._conversion.options, self._as_written, self.question)

    @cached_property
    def _output_cells(self) -> dict[LimitKind, list[cells.OutputCell | None]]:
        return {
            kind: cells.output_cells(self._conversion, upper=kind is LimitKind.OUTPUT_MAX) for kind in _OUTPUT_KINDS
        }

    def _check_derived_values(self) -> None:
        """Catch what is sound cell by cell, but not after pandapower's formulas and characteristics."""
        buses, units = self.case.buses, self.case.units
        for row in np.flatnonzero(~np.isfinite(buses.demand + buses.shunt)).tolist():
            raise InputError(f"{self.name_bus(row)}: the elements there give a power that is not a number.")
        for output in np.flatnonzero(units.output_min > units.output_max).tolist():
            raise InputError(f"{self.name_unit(output % len(units))}: a lower power limit is above the upper one.")


def _branch_rows(branches: pd.DataFrame) -> pd.Series:
    listed = np.isin(branches["element"].to_numpy(), BRANCH_ELEMENTS)
    levels = [branches[column].to_numpy()[listed] for column in ("element", "label", "winding")]
    index = pd.MultiIndex.from_arrays(levels, names=["element", "index", "winding"])
    return pd.Series(branches["row"].to_numpy()[listed], index)


def _first_difference(one: Case, other: Case) -> str | None:
    """Return the first part in which two cases differ by more than saving and loading a net explains."""
    for name in {**one.parts, **other.parts}:
        for a, b in zip_longest(*(arrays_in(case.parts.get(name, ())) for case in (one, other))):
            if np.shape(a) != np.shape(b) or not np.allclose(a, b, rtol=1e-9, atol=1e-12, equal_nan=True):
                return name
    return None
