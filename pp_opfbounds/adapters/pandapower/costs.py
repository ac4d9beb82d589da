"""The objective of `runopp`, and notes on where it is not the one in the cost tables."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.matrices import COST, MAX_SEGMENTS, check_cost_table_size, costs_from_gencost
from pp_opfbounds.adapters.pandapower import internals
from pp_opfbounds.adapters.pandapower.columns import in_service, numbers, remark_mixed
from pp_opfbounds.adapters.pandapower.internals import Conversion
from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Costs

_NEGATED = ("load", "storage", "dcline")
_NOWHERE = np.iinfo(np.intp).min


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
        return self.found != _NOWHERE

    def has(self, *columns: str) -> Bools:
        return np.any([numbers(self.table, column) != 0 for column in columns], axis=0)

    def of(self, *elements: str) -> Bools:
        return np.array([element in elements for element in self.elements], dtype=bool)

    def remark(self, sentence: str, where: Bools) -> list[str]:
        return remark_mixed(sentence, self.elements[where], self.labels[where])

    def rows_for_pandapower(self, renumbered: bool) -> pd.DataFrame:
        """Costs that go nowhere stay, since they decide the matrix's shape, but in a harmless form."""
        if self.counts.all():
            return self.table
        lost = ~self.counts & (renumbered | self.of("dcline"))
        return self.table.assign(et=np.where(lost, "", self.elements))


def read_costs(conversion: Conversion, remembered: set[str]) -> tuple[Costs, list[str]]:
    """`remembered` names the tables for which the user's net still holds generator rows of an earlier run."""
    poly, pwl = _CostTable(conversion, "poly_cost"), _CostTable(conversion, "pwl_cost")
    unit_count, notes = len(conversion.units), []
    for label, points in pwl.table["points"].items() if len(pwl.table) else ():
        check_cost_table_size(2 * unit_count, COST + 2 * (len(points) + 1), f"pwl_cost {label}")
    renumber = bool((np.r_[poly.found, pwl.found] >= unit_count).any())
    if renumber:
        poly.found, pwl.found = poly.meant, pwl.meant
        notes.append("runopp fails as a dispatchable element's bus has no branch; here all costs stay in place.")

    def costs_of(poly_rows: pd.DataFrame, pwl_rows: pd.DataFrame) -> Costs:
        gencost = internals.gencost(conversion, poly_rows, pwl_rows, renumber=renumber)
        return costs_as_solved(gencost, unit_count, conversion.net.sn_mva)

    poly_rows, pwl_rows = poly.rows_for_pandapower(renumber), pwl.rows_for_pandapower(renumber)
    quadratic = poly.has("cp2_eur_per_mw2", "cq2_eur_per_mvar2")
    if len(pwl_rows) and quadratic.any():
        smooth, piecewise = costs_of(poly_rows, pwl_rows.iloc[:0]), costs_of(poly_rows.iloc[:0], pwl_rows)
        costs = replace(piecewise, polynomial=smooth.polynomial + piecewise.polynomial)
        sentence = "runopp fails on the quadratic cost of {} beside piecewise costs; here both kinds count."
        notes += poly.remark(sentence, quadratic)
    else:
        costs = costs_of(poly_rows, pwl_rows)

    if not len(poly_rows) + len(pwl_rows):
        return costs, ["The net has no costs, so runopp minimises generation minus controllable demand, in MW."]
    if not (poly.counts.any() or pwl.counts.any()):
        notes.append("No cost belongs to a dispatchable element, on which runopp fails; here every solution costs 0.")
    for table in (poly, pwl):
        notes += _misplaced_notes(conversion, table, remembered)
    notes += _polynomial_notes(poly, only_slopes=len(pwl_rows) > 0 and not quadratic.any())
    return costs, notes + _piecewise_notes(pwl, unit_count)


def costs_as_solved(gencost: Floats, unit_count: int, base_mva: float) -> Costs:
    """A cost matrix, read as runopp's solver reads it."""
    return _shift_reactive_segments(costs_from_gencost(gencost, unit_count, base_mva), unit_count)


def _shift_reactive_segments(costs: Costs, first_q: int) -> Costs:
    """pandapower's `makeAy` applies a piecewise Q cost to the row before, except that of the first row."""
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


def _misplaced_notes(conversion: Conversion, costs: _CostTable, remembered: set[str]) -> list[str]:
    net, units, notes = conversion.net, conversion.units, []
    stray = costs.counts & (costs.found != costs.meant)
    for row in np.unique(costs.found[stray]):
        victim = f"{units['element'].iloc[row]} {units['label'].iloc[row]}"
        sentence = f"runopp applies the cost of {{}} to {victim} instead."
        notes += costs.remark(sentence, stray & (costs.found == row))
    if costs.counts.all():
        return notes
    is_off = [
        element in net and label in net[element].index[~in_service(net[element])]
        for element, label in zip(costs.elements[~costs.counts], costs.labels[~costs.counts], strict=True)
    ]
    dropped = ~costs.counts
    dropped[dropped] = np.logical_not(is_off)
    notes += costs.remark("runopp leaves out the cost of {}.", dropped)
    sentence = (
        "After its earlier run on this net object, runopp may apply the cost of {} to another element; "
        "here it is left out, as on a freshly loaded net."
    )
    return notes + costs.remark(sentence, costs.of(*remembered - set(units["element"])))


def _polynomial_notes(poly: _CostTable, *, only_slopes: bool) -> list[str]:
    reactive = ("cq1_eur_per_mvar", "cq2_eur_per_mvar2")
    if only_slopes:
        sentence = "Beside piecewise costs, runopp drops the constant and reactive terms in the cost of {}."
        return poly.remark(sentence, poly.counts & poly.has("cp0_eur", "cq0_eur", *reactive))
    negated = poly.of(*_NEGATED) & poly.has("cp0_eur", "cp2_eur_per_mw2")
    notes = []
    if poly.has(*reactive).any():
        negated |= poly.of("load", "storage") & poly.has("cq0_eur", "cq2_eur_per_mvar2")
    else:
        sentence = "runopp drops cq0_eur of {}, as no cost depends on reactive power."
        notes = poly.remark(sentence, poly.counts & poly.has("cq0_eur"))
    sentence = "runopp negates the constant and quadratic terms in the cost of {}, so a convex cost turns concave."
    return notes + poly.remark(sentence, poly.counts & negated)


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
            "The piecewise cost of {} is not convex, so runopp uses the largest of its segments' lines.",
            kinked & concave & ~pwl.of(*_NEGATED),
        ),
        *pwl.remark(
            "runopp negates the slopes in the piecewise cost of {} without mirroring its breakpoints.",
            kinked & pwl.of(*_NEGATED),
        ),
        *pwl.remark(
            "runopp applies the piecewise Q cost of {} to the dispatchable element before it.",
            on_q & (pwl.found > 0) & (not fails),
        ),
        *pwl.remark("runopp fails when every Q cost is piecewise; here those of {} count as written.", on_q & fails),
    ]
