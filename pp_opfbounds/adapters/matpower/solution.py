"""Between a `Point` and the columns in which MATPOWER keeps a solution."""

from enum import IntEnum
from typing import Any

import numpy as np

from pp_opfbounds.adapters.matpower.columns import Branch, Bus, BusType, DcLine, Gen
from pp_opfbounds.adapters.matpower.data import CaseData, Table, widened
from pp_opfbounds.arrays import Floats
from pp_opfbounds.problem.case import Case, Point


def stored_point(data: CaseData) -> Point | None:
    bus, gen, line = data.bus, data.gen, data.dcline
    active = [gen[Gen.PG], -line[DcLine.PF], line[DcLine.PT]]
    reactive = [gen[Gen.QG], line[DcLine.QF], line[DcLine.QT]]
    values = bus[Bus.VM], np.radians(bus[Bus.VA]), np.concatenate(active + reactive) / data.base_mva
    return Point(*values) if np.isfinite(np.concatenate(values)).all() else None


def solved_fields(data: CaseData, case: Case, point: Point) -> dict[str, Any]:
    """The fields of a case that a solution changes."""
    ends = [len(data.gen), len(data.gen) + len(data.dcline)]
    pg, p_from, p_to = np.split(point.output[: len(case.units)] * case.base_mva, ends)
    qg, q_from, q_to = np.split(point.output[len(case.units) :] * case.base_mva, ends)
    vg, vm_from, vm_to = np.split(point.vm[case.units.bus], ends)

    branches = case.branches
    voltage = point.vm * np.exp(1j * point.va)
    at_from, at_to = voltage[branches.from_bus], voltage[branches.to_bus]
    s_from = at_from * np.conj(branches.yff * at_from + branches.yft * at_to) * case.base_mva
    s_to = at_to * np.conj(branches.ytf * at_from + branches.ytt * at_to) * case.base_mva

    # A reference angle is part of the problem, which a trip through radians must not change.
    va = np.where(data.bus[Bus.BUS_TYPE] == BusType.REF, data.bus[Bus.VA], np.degrees(point.va))
    flows = {Branch.PF: s_from.real, Branch.QF: s_from.imag, Branch.PT: s_to.real, Branch.QT: s_to.imag}
    fields = {
        "version": "2",
        "bus": _filled(data.bus, kept={Bus.VM: point.vm, Bus.VA: va}, zeroed={}),
        "gen": _filled(data.gen, kept={Gen.VG: vg}, zeroed={Gen.PG: pg, Gen.QG: qg}),
        "branch": _filled(data.branch, kept={}, zeroed=flows),
        "f": case.costs.total(point.output),
        "success": True,
    }
    if len(data.dcline.matrix):
        fields["dcline"] = _filled(
            data.dcline,
            kept={DcLine.VF: vm_from, DcLine.VT: vm_to},
            zeroed={DcLine.PF: -p_from, DcLine.PT: p_to, DcLine.QF: q_from, DcLine.QT: q_to},
        )
    return fields


def _filled(table: Table, kept: dict[Any, Floats], zeroed: dict[Any, Floats]) -> Floats:
    """The matrix with new columns, which in rows out of service are either kept or zeroed."""
    columns: dict[IntEnum, Floats] = kept | zeroed
    matrix = widened(table.matrix, max(columns) + 1)
    matrix[:, list(zeroed)] = 0.0
    for column, values in columns.items():
        matrix[table.rows, column] = values
    return matrix
