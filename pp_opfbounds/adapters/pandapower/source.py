"""A pandapower net as a `Source`."""

import copy
from dataclasses import replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.pypower.idx_bus import BASE_KV

from pp_opfbounds.ac.check import TOLERANCE, max_violation, mismatch
from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.adapters.editor import Edits, Key, merged
from pp_opfbounds.adapters.labels import element_name, own_name
from pp_opfbounds.adapters.pandapower import internals, network, results, stored
from pp_opfbounds.adapters.pandapower.adviser import NetAdviser
from pp_opfbounds.adapters.pandapower.columns import controllable, numbers
from pp_opfbounds.adapters.pandapower.control_reader import NetControlReader
from pp_opfbounds.adapters.pandapower.controllers import check_controllers, describe_controllers
from pp_opfbounds.adapters.pandapower.conversion import Conversion, convert
from pp_opfbounds.adapters.pandapower.costs import read_costs
from pp_opfbounds.adapters.pandapower.couplings import read_couplings
from pp_opfbounds.adapters.pandapower.demands import demands
from pp_opfbounds.adapters.pandapower.editor import NetEditor, with_edits, with_type_data
from pp_opfbounds.adapters.pandapower.elements import BRANCH_ELEMENTS, LOAD_LIKE
from pp_opfbounds.adapters.pandapower.fingerprint import hash_cells, with_characteristics
from pp_opfbounds.adapters.pandapower.notes import network_notes
from pp_opfbounds.adapters.pandapower.options import (
    DEFAULTS,
    OF_RUNOPP,
    notes_on_q_limits,
    refuse_moving_loads,
    refuse_unmodelled,
    refuse_unmodelled_in_scenarios,
    slack_weights,
)
from pp_opfbounds.adapters.pandapower.plants import read_plants, refuse_lasting_changes, with_plants
from pp_opfbounds.adapters.pandapower.ratings import ratings
from pp_opfbounds.adapters.pandapower.result_terms import NetResultTerms, layout_of
from pp_opfbounds.adapters.pandapower.setpoints import setpoints
from pp_opfbounds.adapters.pandapower.stated_limits import StatedLimits
from pp_opfbounds.adapters.pandapower.tables import write_tables
from pp_opfbounds.adapters.pandapower.tap_controllers import controlled_taps, read_tap_controllers
from pp_opfbounds.adapters.pandapower.units import output_limits, regulation_of
from pp_opfbounds.adapters.pandapower.validation import mend, validate
from pp_opfbounds.adapters.pandapower.voltage_limits import bus_limits, voltage_limits, with_inner_limits
from pp_opfbounds.adapters.source import Cell, Reading, Source, Suggestion, Tables
from pp_opfbounds.adapters.tap_controllers import refusal
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Case, FlowLimit, LimitKind, Point, Units
from pp_opfbounds.problem.identity import Identity, arrays_in
from pp_opfbounds.questions.layout import Layout
from pp_opfbounds.questions.posing import Posed
from pp_opfbounds.questions.question import Question

_INNER_BUSES = {"trafo3w": "star point", "xward": "inner bus", "ssc": "inner bus"}


class NetSource(Source):
    """This is the source of a pandapower net: the grid that `runpp` solves, with the limits and costs of its tables."""

    solver_name = "runopp"
    problem = "the net as it is written"

    def __init__(self, net: pandapowerNet, flow_limit: FlowLimit, options: dict[str, Any], question: Question) -> None:
        self.net = self._target = net
        """The target is the user's own net, which gets the results."""
        self._flow_limit, self.own_profiles = flow_limit, net.get("profiles")
        with internals.silence():
            inputs = internals.copy_inputs(net)
            validate(inputs, options)
            refuse_unmodelled(inputs, options, question.has_scenarios)
            check_controllers(inputs, options)
            mend(inputs)
            self._conversion = conversion = convert(inputs, options)
            self.bus_rows, self.branch_rows = conversion.bus_rows, _branch_rows(conversion.branches)
            self.case, cost_notes = self._read_case()
            self._check_derived_values()
            self.controlled_taps, self.tap_grids = controlled_taps(conversion), {}
            self.plants = read_plants(conversion, self.case, bool(self.controlled_taps))
            self.tap_controllers = read_tap_controllers(conversion)
            refuse_lasting_changes(self.plants, bool(self.controlled_taps))
            if self.tap_controllers:
                refuse_moving_loads(inputs, options)
            self.case = with_plants(self.case, self.plants)
            self.stored_point = stored.stored_point(net, conversion, self.case)
            self.runopp_cost = stored.runopp_cost(net, self.case, self.stored_point)
            if (point := self.stored_point) and any(e.miss(point.vm[e.bus]) > TOLERANCE for e in self.tap_controllers):
                self.runopp_cost = np.nan
        self.notes = [*network_notes(conversion, self.case), *(cost_notes if question.uses_costs else ())]
        self.notes += notes_on_q_limits(inputs, options)
        # What numba decides is hashed in its place, since it also depends on what is installed.
        fused = np.flatnonzero(~conversion.matrices.is_representative).tolist()
        stated = {name: value for name, value in options.items() if name in OF_RUNOPP or value != DEFAULTS[name]}
        stated.pop("run_control", None)
        if controllers := describe_controllers(inputs, options):
            stated["controllers"] = controllers
        self._hashed_options = stated | {"numba": str(fused), "flow_limit": flow_limit}
        self._cells_hash = hash_cells(inputs, self._hashed_options)
        self.fingerprint = with_characteristics(self._cells_hash, inputs, self.case)
        self.has_functions = self.fingerprint != self._cells_hash
        self.has_costs = len(net.poly_cost) + len(net.pwl_cost) > 0
        self.claims_solution = bool(net.get("OPF_converged"))
        self._ask(question, Posed(self.case))
        if question.arguments:
            self.fingerprint = Identity.of(self.fingerprint, question.digest).digest[: len(self.fingerprint)]

    def _read_case(self) -> tuple[Case, list[str]]:
        """Return the case, and notes on its costs."""
        conversion, limits = self._conversion, {kind: each.limits for kind, each in self._stated.items()}
        branches = network.read_branches(conversion, limits[LimitKind.RATING])
        voltages = with_inner_limits(conversion, branches, limits[LimitKind.VM_MIN], limits[LimitKind.VM_MAX])
        (costs, notes), (rows, curves) = read_costs(conversion), read_couplings(conversion)
        case = Case(
            base_mva=float(conversion.net.sn_mva),
            buses=network.read_buses(conversion, voltages),
            branches=branches,
            units=Units(conversion.units["bus"].to_numpy(), limits[LimitKind.OUTPUT_MIN], limits[LimitKind.OUTPUT_MAX]),
            rows=rows,
            costs=costs,
            flow_limit=self._flow_limit,
            curves=curves,
            regulation=regulation_of(conversion),
        )
        return case, notes

    @cached_property
    def _stated(self) -> dict[LimitKind, StatedLimits]:
        """The limits of each kind that a net can state, with their cells."""
        kinds = LimitKind.VM_MIN, LimitKind.VM_MAX, LimitKind.OUTPUT_MIN, LimitKind.OUTPUT_MAX, LimitKind.RATING
        conversion = self._conversion
        with np.errstate(all="ignore"):
            limits = *voltage_limits(conversion), *output_limits(conversion), ratings(conversion, self._flow_limit)
        return dict(zip(kinds, limits, strict=True))

    @property
    def layout(self) -> Layout:
        return layout_of(self._conversion.net)

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {name: np.asarray(value).item() for name, value in self._conversion.options.items()}

    @property
    def default_options(self) -> dict[str, Any]:
        return {"flow_limit": "current"} | DEFAULTS

    def hash_of_cells(self, **further_options: str) -> str:
        return hash_cells(self._conversion.net, self._hashed_options | further_options)

    @property
    def conversion(self) -> Conversion:
        return self._conversion

    @property
    def adviser(self) -> NetAdviser:
        return NetAdviser(self.net, self._conversion, self.case)

    @property
    def editor(self) -> NetEditor:
        return NetEditor(self.net, self._conversion, self._cells_hash)

    @property
    def control_reader(self) -> NetControlReader:
        return NetControlReader(self, self.net, self._conversion)

    @property
    def result_terms(self) -> NetResultTerms:
        return NetResultTerms(self._conversion)

    @property
    def free_outputs(self) -> Bools:
        assert self.case.regulation is not None
        return self.case.regulation.is_free

    @property
    def slack_weights(self) -> Floats:
        weights = np.zeros(len(self.case.units))
        for element in ("ext_grid", "gen"):
            rows, positions = self._conversion.unit_rows(element)
            weights[rows] = slack_weights(self._conversion.net, element)[positions]
        return weights

    @property
    def bus_voltage_limits(self) -> Floats:
        return bus_limits(self._conversion)

    def refuse_in_scenarios(self) -> None:
        refuse_unmodelled_in_scenarios(self._conversion.net, self._conversion.options)
        for plant in (plant for plant in self.plants if plant.has_memory):
            raise refusal(plant.name, "its saturation or its area would change a set point for good in a scenario")

    def refuse_controllers(self, feature: str, only_taps: bool = False) -> None:
        for name in (*self.controlled_taps.values(), *(each.name for each in self.plants if not only_taps)):
            raise refusal(name, f"it cannot yet be combined with {feature}")

    def driven(self, element: str) -> pd.Index:
        return self._driven(element, is_free=False) if element in LOAD_LIKE else super().driven(element)

    def with_rules_from_zero(self) -> Source:
        zeros = {(element, "min_p_mw"): pd.Series(0.0, self._driven(element, is_free=True)) for element in LOAD_LIKE}
        edits = {key: values for key, values in zeros.items() if len(values)}
        return self.edited(edits) if edits else self

    def _driven(self, element: str, is_free: bool) -> pd.Index:
        table, units = self._conversion.net[element], (self.label_unit(each.unit) for each in self.plants)
        labels = [label for own, label, _ in units if own == element]
        return table.index[table.index.isin(labels) & (controllable(table, element) == is_free)]

    @property
    def has_memory(self) -> bool:
        return any(plant.has_memory for plant in self.plants)

    @property
    def plant_dynamics(self) -> tuple[Floats, Floats]:
        first, damping = np.zeros(len(self.case.units)), np.ones(len(self.case.units))
        for plant in self.plants:
            first[plant.unit], damping[plant.unit] = plant.first_q, plant.damping
        return first, damping

    def without_buses(self, labels: pd.Index) -> Edits:
        return {("bus", "in_service"): pd.Series(0.0, labels)}

    @property
    def stored_setting(self) -> Edits:
        edits = {}
        for element, column in NetControlReader.roles if self.claims_solution else ():
            table, results = self.net[element], self.net.get(f"res_{element}", ())
            if column in results and column in table and results.index.equals(table.index):
                chosen = results[column] if column == "std_type" else pd.Series(numbers(results, column), table.index)
                edits[element, column] = chosen[
                    chosen.notna() & (chosen != self.control_reader.present((element, column)))
                ]
        edits = {key: values for key, values in edits.items() if len(values)}
        # With init="results", pandapower keeps those columns beside its own results.
        return edits if edits and _imbalance(self.edited(edits)) < _imbalance(self) else {}

    def detached(self) -> "NetSource":
        source = copy.copy(self)
        source.net = source._target = internals.copy_inputs(self.net)
        return source

    def with_setting(self, edits: Edits) -> Source:
        source = super().with_setting(edits)
        assert isinstance(source, NetSource)
        source._target, source.setting = self._target, merged(self.setting, edits)
        return source

    def edited(self, edits: Edits, case: Case | None = None) -> "NetSource":
        if case is None:
            source = self._read_alike(with_edits(self.net, edits))
            for name in (name for cell, name in source.controlled_taps.items() if cell not in self.controlled_taps):
                raise refusal(name, "its tap has to work in the net itself, and not only with some cells changed")
            return source
        source = copy.copy(self)
        source.case, source._conversion = case, replace(self._conversion, net=with_edits(self._conversion.net, edits))
        vars(source).pop("_stated", None)
        return source

    def title_of(self, element: str, index: int) -> str:
        net = self._conversion.net  # a second number, as converted cases have for a name, would only confuse
        return element_name(None if own_name(net, element, index).isdigit() else net, element, index)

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
        conversion, labels = self._conversion, dict[int, tuple[str, int]]()
        branches = conversion.branches[conversion.branches["row"] >= 0]
        for buses in conversion.ends[branches["row"]].T:  # this names the open ends
            labels |= dict(zip(buses.tolist(), zip(branches["element"], branches["label"], strict=True), strict=True))
        for element, rows in conversion.inner_rows.items():
            labels |= {row: (element, label) for row, label in zip(rows, conversion.net[element].index, strict=True)}
        return labels | {
            row: ("bus", label) for label, row in self.bus_rows[conversion.matrices.is_representative][::-1].items()
        }

    @property
    def base_kv(self) -> Floats:
        return self._conversion.matrices.bus[:, BASE_KV]

    def name_unit(self, row: int) -> str:
        element, label, terminal = self.label_unit(row)
        return f"the {terminal} end of {element} {label}" if terminal else f"{element} {label}"

    def label_unit(self, row: int) -> tuple[str, int, str]:
        element, label, terminal = (
            self._conversion.units[name].array[row] for name in ("element", "label", "terminal")
        )
        return element, int(label), terminal

    def _adjustable(self, kind: LimitKind) -> Bools:
        return self._stated[kind].is_adjustable if kind in self._stated else np.zeros(len(self.case.branches), bool)

    def _suggest(self, kind: LimitKind, position: int, needed: float) -> list[Suggestion]:
        return self._stated[kind].suggest(position, float(needed)) if self.adjustable(kind)[position] else []

    def _cells_behind(self, kind: LimitKind, positions: Ints) -> list[Cell | None]:
        return self._stated[kind].cells_behind(positions) if kind in self._stated else [None] * len(positions)

    def demands(self) -> pd.DataFrame:
        return demands(self._conversion, self.case.buses)

    def write_tables(self, tables: Tables) -> None:
        write_tables(self._target, self._conversion.net, tables)

    def result_tables(self, point: Point, prices: Prices | None = None) -> dict[str, pd.DataFrame]:
        prices = prices and prices.with_demand_times(self.question.sense.sign)
        tables = results.result_tables(self._conversion, self.case, point, prices)
        for element, column in (*self.question.decided_keys, *dict.fromkeys(key for key, _ in self.controlled_taps)):
            tables[f"res_{element}"][column] = self.net[element][column].copy()
        for (table, column), values in self.further_results.items():
            tables[table][column] = values
        return tables

    def plain_reading(self, key: Key) -> Reading | None:
        return results.plain_reading(self._conversion, key)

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
        edits = with_type_data(target, merged(self.setting, dispatch))
        edited = with_edits(target, edits)
        for element, column in edits:
            target[element][column] = edited[element][column]

    def given_point(self) -> Point:
        with internals.silence():
            return stored.given_point(self.net, self._conversion, self.case)

    def store_results(self, point: Point | None, prices: Prices | None) -> None:
        """Replace the results of the net, which must be as it was read. Without a point they are emptied."""
        tables = None if point is None else self.result_tables(point, prices) | {"res_cost": self.objective_at(point)}
        internals.store_results(self._target, self._conversion.matrices, self._conversion.options, tables)

    def _read_alike(self, net: pandapowerNet) -> "NetSource":
        return NetSource(net, self.case.flow_limit, self._conversion.options, self.question)

    def _check_derived_values(self) -> None:
        """Catch what is sound cell by cell, but not after pandapower's formulas and characteristics."""
        buses, units = self.case.buses, self.case.units
        for row in np.flatnonzero(~np.isfinite(buses.demand + buses.shunt + buses.current_demand)).tolist():
            raise InputError(f"{self.name_bus(row)}: the elements there give a power that is not a number.")
        for output in np.flatnonzero(units.output_min > units.output_max).tolist():
            raise InputError(f"{self.name_unit(output % len(units))}: a lower power limit is above the upper one.")


def _imbalance(source: Source) -> float:
    """Return by how much the input's own results miss the balance at its buses."""
    return float(abs(mismatch(source.case, source.stored_point)).max()) if source.stored_point else np.inf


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
