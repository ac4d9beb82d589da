"""The plain case that one setting of the choices gives."""

from dataclasses import replace

import numpy as np

from pp_opfbounds.arrays import Bools, Ints
from pp_opfbounds.problem.case import Buses, Case
from pp_opfbounds.problem.graphs import islands
from pp_opfbounds.problem.rows import Linear, Operand


def case_of_setting(case: Case, setting: Bools) -> tuple[Case, Ints]:
    """Return the plain case of a setting, and where each bus is in it.

    Closed switches fuse their buses. Branches keep their rows.
    """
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
