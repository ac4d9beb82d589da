"""Converts between a `Point` and the columns in which MATPOWER keeps a solution."""

from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.ac.check import branch_flows, cost_of
from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.adapters.matpower.columns import Branch, Bus, BusType, DcLine, Gen
from pp_opfbounds.adapters.matpower.data import CaseData, Table, labels_of, widened
from pp_opfbounds.arrays import Floats
from pp_opfbounds.problem.case import Case, LimitKind, Point
from pp_opfbounds.questions.sense import Sense


def stored_point(data: CaseData) -> Point | None:
    """Return the point that the case's columns hold, or None if a value is not finite."""
    bus, gen, line = data.bus, data.gen, data.dcline
    active = [gen[Gen.PG], -line[DcLine.PF], line[DcLine.PT]]
    reactive = [gen[Gen.QG], line[DcLine.QF], line[DcLine.QT]]
    values = bus[Bus.VM], np.radians(bus[Bus.VA]), np.concatenate(active + reactive) / data.base_mva
    return Point(*values) if np.isfinite(np.concatenate(values)).all() else None


def solved_fields(data: CaseData, case: Case, point: Point, prices: Prices | None, sense: Sense) -> dict[str, Any]:
    """Return the fields of a case that a solution changes."""
    ends = [len(data.gen), len(data.gen) + len(data.dcline)]
    pg, p_from, p_to = np.split(point.output[: len(case.units)] * case.base_mva, ends)
    qg, q_from, q_to = np.split(point.output[len(case.units) :] * case.base_mva, ends)
    vg, vm_from, vm_to = np.split(point.vm[case.units.bus], ends)

    s_from, s_to = (flow * case.base_mva for flow in branch_flows(case, point))

    # A reference angle is part of the problem, which a trip through radians must not change.
    va = np.where(data.bus[Bus.BUS_TYPE] == BusType.REF, data.bus[Bus.VA], np.degrees(point.va))
    flows = {Branch.PF: s_from.real, Branch.QF: s_from.imag, Branch.PT: s_to.real, Branch.QT: s_to.imag}
    mu = _price_columns(data, case, (prices or Prices.unknown(case)).with_demand_times(sense.sign))
    fields = {
        "version": "2",
        "bus": _filled(data.bus, kept={Bus.VM: point.vm, Bus.VA: va}, zeroed=mu["bus"]),
        "gen": _filled(data.gen, kept={Gen.VG: vg}, zeroed={Gen.PG: pg, Gen.QG: qg} | mu["gen"]),
        "branch": _filled(data.branch, kept={}, zeroed=flows | mu["branch"]),
        "f": sense.turned(cost_of(case, point)),
        "success": True,
    }
    if len(data.dcline.matrix):
        fields["dcline"] = _filled(
            data.dcline,
            kept={DcLine.VF: vm_from, DcLine.VT: vm_to},
            zeroed={DcLine.PF: -p_from, DcLine.PT: p_to, DcLine.QF: q_from, DcLine.QT: q_to} | mu["dcline"],
        )
    return fields


def as_frames(fields: dict[str, Any]) -> dict[str, pd.DataFrame]:
    """Return the matrices of solved fields as tables, with MATPOWER's names for the columns."""
    frames = {}
    for name, columns in (("bus", Bus), ("gen", Gen), ("branch", Branch), ("dcline", DcLine)):
        if name in fields:
            matrix = fields[name][:, : len(columns)]
            frames[name] = pd.DataFrame(matrix, labels_of(name, matrix), [column.name for column in columns])
    return frames


def _price_columns(data: CaseData, case: Case, prices: Prices) -> dict[str, dict[Any, Floats]]:
    """Return each matrix's price columns. The multipliers of limits are what widening saves, so none is negative."""
    base, line = case.base_mva, data.dcline
    ends = [len(data.gen), len(data.gen) + len(line)]
    saving = {kind: abs(prices.of(kind)) for kind in LimitKind}
    (p_min, q_min), (p_max, q_max) = (
        [np.split(half, ends) for half in np.split(saving[kind] / base, 2)]
        for kind in (LimitKind.OUTPUT_MIN, LimitKind.OUTPUT_MAX)
    )
    return {
        "bus": {
            Bus.LAM_P: prices.demand.real / base,
            Bus.LAM_Q: prices.demand.imag / base,
            Bus.MU_VMAX: saving[LimitKind.VM_MAX],
            Bus.MU_VMIN: saving[LimitKind.VM_MIN],
        },
        "gen": {Gen.MU_PMAX: p_max[0], Gen.MU_PMIN: p_min[0], Gen.MU_QMAX: q_max[0], Gen.MU_QMIN: q_min[0]},
        "branch": {
            Branch.MU_SF: abs(prices.rating[0]) / base,
            Branch.MU_ST: abs(prices.rating[1]) / base,
            Branch.MU_ANGMIN: np.radians(saving[LimitKind.ANGLE_MIN]),
            Branch.MU_ANGMAX: np.radians(saving[LimitKind.ANGLE_MAX]),
        },
        # A limit on a DC line's flow holds at just one of its ends, and the from end injects minus that flow.
        "dcline": {
            DcLine.MU_PMIN: p_max[1] + p_min[2],
            DcLine.MU_PMAX: p_min[1] + p_max[2],
            DcLine.MU_QMINF: q_min[1],
            DcLine.MU_QMAXF: q_max[1],
            DcLine.MU_QMINT: q_min[2],
            DcLine.MU_QMAXT: q_max[2],
        },
    }


def _filled(table: Table, kept: dict[Any, Floats], zeroed: dict[Any, Floats]) -> Floats:
    """Return the matrix with new columns, which in rows out of service are either kept or zeroed."""
    columns: dict[IntEnum, Floats] = kept | zeroed
    matrix = widened(table.matrix, max(columns) + 1)
    matrix[:, list(zeroed)] = 0.0
    for column, values in columns.items():
        matrix[table.rows, column] = values
    return matrix
