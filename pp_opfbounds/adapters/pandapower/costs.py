"""The objective of `runopp`, and notes on where it is not the one in the cost tables."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.losses import POINTER
from pp_opfbounds.adapters.matrices import COST, MAX_SEGMENTS, check_cost_table_size, costs_from_gencost
from pp_opfbounds.adapters.pandapower import internals
from pp_opfbounds.adapters.pandapower.cells import CONSUMERS, TAKERS_OF_P
from pp_opfbounds.adapters.pandapower.columns import controllable, in_service, numbers, own_gen_count, remark_mixed
from pp_opfbounds.adapters.pandapower.internals import Conversion
from pp_opfbounds.adapters.pandapower.written_costs import written_costs
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Costs

_PRICED = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")
_NOWHERE = np.iinfo(np.intp).min
_OFF = "{name} is out of service"
_AVOIDABLE = ' costs="as_written" avoids that.'


class _CostTable:
    """poly_cost or pwl_cost, with the generator row that each cost is meant for and the one it gets."""

    def __init__(self, conversion: Conversion, name: str) -> None:
        self.table = conversion.net[name]
        self.elements, self.labels = self.table["et"].to_numpy(), self.table["element"].to_numpy()
        units = conversion.units
        # Of a dcline's two rows the later one stays, its from terminal, which bears the cost.
        rows = {unit: row for row, unit in enumerate(zip(units["element"], units["label"], strict=True))}
        keys = list(zip(self.elements, self.labels, strict=True))
        self.meant = np.array([rows.get(key, _NOWHERE) for key in keys], dtype=np.intp)
        found = (internals.looked_up_row(conversion, *key) for key in keys)
        self.found = np.array([_NOWHERE if row is None else row for row in found], dtype=np.intp)

    @property
    def counts(self) -> Bools:
        """Which of the costs runopp applies to some generator row, be it the right one or not."""
        return self.found != _NOWHERE

    def has(self, *columns: str) -> Bools:
        return np.any([numbers(self.table, column) != 0 for column in columns], axis=0)

    def of(self, *elements: str) -> Bools:
        return np.array([element in elements for element in self.elements], dtype=bool)

    def remark(self, sentence: str, where: Bools) -> list[str]:
        return remark_mixed(sentence, self.elements[where], self.labels[where])

    def rows_for_pandapower(self, renumbered: bool) -> pd.DataFrame:
        """Return the table to convert. Costs that go nowhere stay, made harmless: they decide the matrix's shape."""
        if self.counts.all():
            return self.table
        lost = ~self.counts & (renumbered | self.of("dcline"))
        return self.table.assign(et=np.where(lost, "", self.elements))


def read_costs(conversion: Conversion, remembered: set[str], as_written: bool) -> tuple[Costs, list[str]]:
    """Return the net's costs, as runopp reads them or as they are written, and notes on them.

    `remembered` names the tables for which the user's net still holds generator rows of an earlier run.
    """
    poly, pwl = _CostTable(conversion, "poly_cost"), _CostTable(conversion, "pwl_cost")
    if not len(poly.table) + len(pwl.table):
        takes = " minus controllable demand" if conversion.units["element"].isin(CONSUMERS).any() else ""
        note = f"The net has no costs, so pandapower's runopp minimises generation{takes}, in MW. {POINTER}"
        return _runopp_costs(conversion, poly, pwl, remembered)[0], [note]
    return _written_costs(conversion, poly, pwl) if as_written else _runopp_costs(conversion, poly, pwl, remembered)


def priced_units(conversion: Conversion, as_written: bool) -> Ints | None:
    """Return the unit that each row of poly_cost is for, or a negative number where there is none.

    Return None if runopp may not apply the costs as they are meant.
    """
    poly = _CostTable(conversion, "poly_cost")
    is_as_meant = as_written or (poly.found == poly.meant).all()
    return poly.meant if is_as_meant and not len(conversion.net.pwl_cost) else None


def _written_costs(conversion: Conversion, poly: _CostTable, pwl: _CostTable) -> tuple[Costs, list[str]]:
    smooth, kinked = poly.meant != _NOWHERE, pwl.meant != _NOWHERE
    size = len(conversion.units), conversion.net.sn_mva
    costs = written_costs(poly.table[smooth], poly.meant[smooth], pwl.table[kinked], pwl.meant[kinked], *size)
    sentence = "The cost of {} is left out"
    notes = _with_causes(conversion, poly, sentence, ~smooth) + _with_causes(conversion, pwl, sentence, ~kinked)
    if not (smooth.any() or kinked.any()):
        notes.append("No cost belongs to a dispatchable element, so every solution costs 0.")
    return costs, notes


def _runopp_costs(
    conversion: Conversion, poly: _CostTable, pwl: _CostTable, remembered: set[str]
) -> tuple[Costs, list[str]]:
    unit_count, notes = len(conversion.units), []
    for label, points in pwl.table["points"].items() if len(pwl.table) else ():
        check_cost_table_size(2 * unit_count, COST + 2 * (len(points) + 1), f"pwl_cost {label}")
    renumber = bool((np.r_[poly.found, pwl.found] >= unit_count).any())
    if renumber:
        poly.found, pwl.found = poly.meant, pwl.meant
        notes.append(
            "pandapower's runopp fails as a dispatchable element's bus has no branch; here all costs stay in place."
        )

    def costs_of(poly_rows: pd.DataFrame, pwl_rows: pd.DataFrame) -> Costs:
        gencost = internals.gencost(conversion, poly_rows, pwl_rows, renumber=renumber)
        return costs_as_solved(gencost, unit_count, conversion.net.sn_mva)

    poly_rows, pwl_rows = poly.rows_for_pandapower(renumber), pwl.rows_for_pandapower(renumber)
    quadratic = poly.has("cp2_eur_per_mw2", "cq2_eur_per_mvar2")
    if len(pwl_rows) and quadratic.any():
        smooth, piecewise = costs_of(poly_rows, pwl_rows.iloc[:0]), costs_of(poly_rows.iloc[:0], pwl_rows)
        costs = replace(piecewise, polynomial=smooth.polynomial + piecewise.polynomial)
        sentence = (
            "pandapower's runopp fails on the quadratic cost of {} beside piecewise costs; here both kinds count."
        )
        notes += poly.remark(sentence, quadratic)
    else:
        costs = costs_of(poly_rows, pwl_rows)

    if not (poly.counts.any() or pwl.counts.any()):
        notes.append(
            "No cost belongs to a dispatchable element, on which pandapower's runopp fails; "
            "here every solution costs 0."
        )
    for table in (poly, pwl):
        notes += _misplaced_notes(conversion, table, remembered)
    notes += _polynomial_notes(poly, only_slopes=len(pwl_rows) > 0 and not quadratic.any())
    return costs, notes + _piecewise_notes(pwl, unit_count)


def costs_as_solved(gencost: Floats, unit_count: int, base_mva: float) -> Costs:
    """Return the costs of a cost matrix, read as runopp's solver reads it."""
    return _shift_reactive_segments(costs_from_gencost(gencost, unit_count, base_mva), unit_count)


def _shift_reactive_segments(costs: Costs, first_q: int) -> Costs:
    """Follow pandapower's `makeAy`, which applies a piecewise Q cost to the row before, except the first row's."""
    output = costs.segment_output
    if len(np.unique(output[output >= first_q])) == first_q:
        return costs  # With every Q cost piecewise runopp fails, so there is no slip to follow.
    lines = np.column_stack([costs.segment_slope, costs.segment_intercept])
    first, second = output == first_q, output == first_q + 1
    if first.any() and second.any():
        # Both fall on one output. A sum of two maxima is the maximum of all pairwise sums.
        if first.sum() * second.sum() > MAX_SEGMENTS:
            raise InputError(
                f"The piecewise Q costs in pwl_cost give more than the limit of {MAX_SEGMENTS:,} segments."
            )
        sums = (lines[first, np.newaxis] + lines[second]).reshape(-1, 2)
        lines = np.vstack([lines[~(first | second)], sums])
        output = np.r_[output[~(first | second)], np.full(len(sums), first_q)]
    return Costs(costs.polynomial, output - (output > first_q), lines[:, 0], lines[:, 1])


def _cause(conversion: Conversion, element: str, label: int) -> str:
    """Return why an element has no generator row and what to do about it, or "" if it has one.

    Its name and index are left as fields, so that elements with one cause can share a note.
    """
    net, units = conversion.net, conversion.units
    if element not in _PRICED:
        return f"et must be one of {', '.join(_PRICED)}"

    def has(table: str) -> bool:
        own = own_gen_count(net) if table == "gen" else None
        return label in net[table].index[:own]

    if not has(element):
        namesake = next((table for table in ("sgen", "gen", "storage") if element != "dcline" and has(table)), None)
        hint = f" (there is {'an' if namesake == 'sgen' else 'a'} {namesake} {{index}})" if namesake else ""
        return f"{{name}} does not exist{hint}; correct the cost's et or element"
    position = net[element].index.get_loc(label)
    if not in_service(net[element])[position]:
        return _OFF
    if element in ("sgen", "load", "storage") and not controllable(net[element], element)[position]:
        return "{name} is not controllable; set controllable=True"
    is_unit = ((units["element"].to_numpy() == element) & (units["label"].to_numpy() == label)).any()
    return "" if is_unit else "the bus of {name} is cut off or out of service"


def _with_causes(
    conversion: Conversion, costs: _CostTable, sentence: str, where: Bools, *, is_harmful: bool = False
) -> list[str]:
    """Return a note for each cause. Leaving out the cost of what is out of service is as meant, and gets none."""
    causes = np.full(len(where), None)
    causes[where] = [_cause(conversion, *key) for key in zip(costs.elements[where], costs.labels[where], strict=True)]
    notes = []
    for cause in dict.fromkeys(causes[where]):
        if cause != _OFF or is_harmful:
            first, *others = np.flatnonzero(causes == cause)
            index = "of that index" if others else costs.labels[first]
            name = "each" if others else f"{costs.elements[first]} {index}"
            ending = f": {cause.format(name=name, index=index)}." if cause else "."
            notes += costs.remark(sentence + ending + _AVOIDABLE * (is_harmful or not cause), causes == cause)
    return notes


def _misplaced_notes(conversion: Conversion, costs: _CostTable, remembered: set[str]) -> list[str]:
    units, notes = conversion.units, []
    stray = costs.counts & (costs.found != costs.meant)
    for row in np.unique(costs.found[stray]):
        victim = f"{units['element'].iloc[row]} {units['label'].iloc[row]}"
        sentence = f"pandapower's runopp applies the cost of {{}} to {victim} instead"
        notes += _with_causes(conversion, costs, sentence, stray & (costs.found == row), is_harmful=True)
    if costs.counts.all():
        return notes
    notes += _with_causes(conversion, costs, "pandapower's runopp leaves out the cost of {}", ~costs.counts)
    sentence = (
        "After its earlier run on this net object, pandapower's runopp may apply the cost of {} to another element; "
        "here it is left out, as on a freshly loaded net."
    )
    return notes + costs.remark(sentence, costs.of(*remembered - set(units["element"])))


def _polynomial_notes(poly: _CostTable, *, only_slopes: bool) -> list[str]:
    reactive = ("cq1_eur_per_mvar", "cq2_eur_per_mvar2")
    if only_slopes:
        sentence = "Beside piecewise costs, pandapower's runopp drops the {terms} terms in the cost of {{}}."
        return _by_terms(poly, sentence, constant=poly.has("cp0_eur", "cq0_eur"), reactive=poly.has(*reactive))
    constant, quadratic = (poly.of(*TAKERS_OF_P) & poly.has(column) for column in ("cp0_eur", "cp2_eur_per_mw2"))
    notes = []
    if poly.has(*reactive).any():
        constant |= poly.of(*CONSUMERS) & poly.has("cq0_eur")
        quadratic |= poly.of(*CONSUMERS) & poly.has("cq2_eur_per_mvar2")
    else:
        sentence = "pandapower's runopp drops cq0_eur of {}, as no cost depends on reactive power."
        notes = poly.remark(sentence + _AVOIDABLE, poly.counts & poly.has("cq0_eur"))
    turns = ", so a convex cost turns concave" if (poly.counts & quadratic).any() else ""
    sentence = f"pandapower's runopp negates the {{terms}} terms in the cost of {{{{}}}}{turns}."
    return notes + _by_terms(poly, sentence, constant=constant, quadratic=quadratic)


def _by_terms(poly: _CostTable, sentence: str, **terms: Bools) -> list[str]:
    """Return a note that names only those kinds of terms that occur."""
    present = " and ".join(name for name, where in terms.items() if (poly.counts & where).any())
    return poly.remark(sentence.format(terms=present) + _AVOIDABLE, poly.counts & np.any(list(terms.values()), axis=0))


def _piecewise_notes(pwl: _CostTable, unit_count: int) -> list[str]:
    if not len(pwl.table):
        return []
    slopes = [np.array(points)[:, 2] for points in pwl.table["points"]]
    kinked = pwl.counts & [len(slope) > 1 for slope in slopes]
    concave = np.array([(np.diff(slope) < 0).any() for slope in slopes])
    on_q = kinked & (pwl.table["power_type"].to_numpy() == "q")
    fails = on_q.sum() == unit_count
    return [
        *pwl.remark(
            "The piecewise cost of {} is not convex, so pandapower's runopp uses the largest of its segments' lines.",
            kinked & concave & ~pwl.of(*TAKERS_OF_P),
        ),
        *pwl.remark(
            "pandapower's runopp negates the slopes in the piecewise cost of {} without mirroring its breakpoints."
            + _AVOIDABLE,
            kinked & pwl.of(*TAKERS_OF_P),
        ),
        *pwl.remark(
            "pandapower's runopp applies the piecewise Q cost of {} to the dispatchable element before it."
            + _AVOIDABLE,
            on_q & (pwl.found > 0) & (not fails),
        ),
        *pwl.remark(
            "pandapower's runopp fails when every Q cost is piecewise; here those of {} count as written.", on_q & fails
        ),
    ]
