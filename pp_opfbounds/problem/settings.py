"""The plain case that one setting of the choices gives."""

from dataclasses import replace

import numpy as np

from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.problem.case import Buses, Case
from pp_opfbounds.problem.graphs import islands
from pp_opfbounds.problem.rows import Linear, Operand, Rows, Sums

_ROUNDING = 1e-9
"""A row on options alone holds if it misses by no more than this."""


def case_of_setting(case: Case, setting: Bools) -> tuple[Case, Ints]:
    """Return the plain case of a setting, and where each bus is in it.

    Closed switches fuse their buses. Branches keep their rows.
    """
    case = _with_known_options(case, setting) if (case.terms.operand == Operand.OPTION).any() else case
    assert case.choices is not None
    variants, buses = case.choices.variants[setting[case.choices.variants.option]], case.buses
    branches, ends = case.branches.with_rows(variants.branch, variants.ports), variants.ports.ends
    place = islands(len(buses), *ends[:, variants.is_ideal])
    count = int(place.max()) + 1

    vm_min, vm_max, angle = np.zeros(count), np.full(count, np.inf), np.full(count, np.nan)
    np.maximum.at(vm_min, place, buses.vm_min)
    np.minimum.at(vm_max, place, buses.vm_max)
    np.fmax.at(angle, place, buses.fixed_angle)
    powers = np.zeros((count, 3), complex)
    np.add.at(powers, place, np.column_stack([buses.demand, buses.shunt, buses.current_demand]))
    branches = replace(branches, from_bus=place[branches.from_bus], to_bus=place[branches.to_bus])

    # An open branch would hide from the solver that an island has no reference.
    island = islands(count, *branches.ends[:, branches.is_coupled])
    candidates = np.r_[place[case.choices.slack_buses], np.arange(count)]
    anchors = candidates[np.unique(island[candidates], return_index=True)[1]]
    angle[np.delete(anchors, island[np.isfinite(angle)])] = 0.0

    def moved(linear: Linear) -> Linear:
        is_vm = linear.operand == Operand.VM
        return replace(linear, element=np.where(is_vm, place[linear.element * is_vm], linear.element))

    plain = replace(
        case,
        buses=Buses(vm_min, vm_max, powers[:, 0], powers[:, 1], angle, powers[:, 2]),
        branches=branches,
        units=replace(case.units, bus=place[case.units.bus]),
        rows=replace(case.rows, sums=case.rows.sums.mapped(moved)),
        objective=case.objective.mapped(moved),
        choices=None,
        regulation=case.regulation and replace(case.regulation, bus=place[case.regulation.bus]),
    )
    return plain, place


def without_options(linear: Linear, is_chosen: Bools) -> Linear:
    """Return the entries with numbers in place of their options. `is_chosen` has a flag for each term that is one."""
    is_option = linear.operand == Operand.OPTION
    values = np.bincount(linear.entry[is_option], linear.weight[is_option] * is_chosen, len(linear))
    return linear.keeping(~is_option) + Linear.constants(values)


def holds_at(rows: Rows, values: Floats) -> Bools:
    """Return which rows hold with these values, as those of a setting's options are known."""
    return np.maximum(rows.row_min - values, values - rows.row_max) <= _ROUNDING


def _with_known_options(case: Case, setting: Bools) -> Case:
    """Return the case with numbers in place of its options.

    A row that is left with one output or voltage becomes its limit. Such rows lose their own limits, and so do
    those that hold whatever the point, so that one model of IPOPT serves all settings.
    """

    def known(linear: Linear) -> Linear:
        return without_options(linear, setting[linear.element[linear.operand == Operand.OPTION]])

    rows, terms, units, buses = case.rows, case.rows.sums.terms, case.units, case.buses
    sums, objective = rows.sums.mapped(known).merged(), case.objective.mapped(known).merged()
    linear, counts = sums.linear, sums.terms.term_counts
    ends = np.array([rows.row_min, rows.row_max]) - linear.constant
    is_spare = (np.bincount(terms.entry, terms.operand == Operand.OPTION, len(rows)) > 0) & (
        counts == linear.term_counts
    )
    is_limit = linear.lone_terms & is_spare[linear.entry] & np.isin(linear.operand, [Operand.P, Operand.Q, Operand.VM])
    own = linear.keeping(is_limit)
    lower, upper = np.r_[units.output_min, buses.vm_min], np.r_[units.output_max, buses.vm_max]
    least, most = np.sort(ends[:, own.entry] / own.weight, axis=0)
    np.maximum.at(lower, case.places(own), least)
    np.minimum.at(upper, case.places(own), most)
    np.maximum(upper, lower, out=upper, where=lower - upper <= _ROUNDING)
    is_spare &= np.isin(np.arange(len(rows)), own.entry) | ((counts == 0) & holds_at(rows, linear.constant))

    polynomial, count = case.costs.polynomial.copy(), 2 * len(units)
    polynomial[0, 0] += objective.linear.constant.sum()
    return replace(
        case,
        buses=replace(buses, vm_min=lower[count:], vm_max=upper[count:]),
        units=replace(units, output_min=lower[:count], output_max=upper[:count]),
        rows=Rows(
            _with_constant(sums, np.where(is_spare, 0.0, linear.constant)),
            np.where(is_spare, -np.inf, rows.row_min),
            np.where(is_spare, np.inf, rows.row_max),
        ),
        costs=replace(case.costs, polynomial=polynomial),
        objective=_with_constant(objective, np.zeros(len(objective))),
    )


def _with_constant(sums: Sums, constant: np.ndarray) -> Sums:
    return replace(sums, linear=replace(sums.linear, constant=constant))
