"""Buses, branches and units from pandapower's matrices, and a point back into them."""

import numpy as np
from pandapower.pypower.idx_brch import F_BUS, PF, PT, QF, QT, RATE_A, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BS, BUS_TYPE, GS, LAM_P, LAM_Q, PD, QD, REF, VA, VM
from pandapower.pypower.idx_gen import GEN_BUS, PG, PMAX, PMIN, QG, QMAX, QMIN
from pandapower.pypower.makeYbus import branch_vectors

from pp_opfbounds.ac.check import branch_flows
from pp_opfbounds.ac.model import CLEARANCE_MW
from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.adapters.pandapower.columns import remark_mixed
from pp_opfbounds.adapters.pandapower.internals import Conversion, Matrices
from pp_opfbounds.arrays import Complexes, Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Branches, Buses, Case, Point, Units

_NO_OUTPUT_LIMIT = 1e9
"""pandapower writes this, in MW or Mvar, for a missing limit."""
_NO_RATING = 1e10
"""PYPOWER takes a rating from here up for no limit."""


def read_buses(matrices: Matrices, voltage_limits: Floats) -> Buses:
    bus, base = matrices["bus"], matrices["baseMVA"]
    return Buses(
        vm_min=np.maximum(voltage_limits[0], 0.0),
        vm_max=voltage_limits[1],
        demand=(bus[:, PD] + 1j * bus[:, QD]) / base,
        shunt=read_shunts(matrices),
        fixed_angle=np.where(bus[:, BUS_TYPE] == REF, np.radians(bus[:, VA]), np.nan),
    )


def read_shunts(matrices: Matrices) -> Complexes:
    return (matrices["bus"][:, GS] + 1j * matrices["bus"][:, BS]) / matrices["baseMVA"]


def read_branches(conversion: Conversion) -> Branches:
    branch = conversion.matrices["branch"].real
    ytt, yff, yft, ytf = _admittances(conversion)
    rating = branch[:, RATE_A]
    is_limited = (rating != 0) & (rating < _NO_RATING)
    return Branches(
        from_bus=branch[:, F_BUS].astype(np.intp),
        to_bus=branch[:, T_BUS].astype(np.intp),
        yff=yff,
        yft=yft,
        ytf=ytf,
        ytt=ytt,
        ratio=np.where(branch[:, TAP] == 0, 1.0, branch[:, TAP]),
        shift=np.radians(branch[:, SHIFT]),
        rating=np.column_stack([np.where(is_limited, abs(rating) / conversion.matrices["baseMVA"], np.inf)] * 2),
        angle_min=np.full(len(branch), -np.inf),
        angle_max=np.full(len(branch), np.inf),
    )


def _admittances(conversion: Conversion) -> np.ndarray:
    """Return pandapower's ytt, yff, yft and ytf, or raise an `InputError` that names the branches without any."""

    def attempt(rows: Floats) -> np.ndarray:
        try:
            return np.array(branch_vectors(rows, len(rows)), dtype=complex)
        except FloatingPointError:
            return np.full((4, len(rows)), np.nan)

    branch = conversion.matrices["branch"]
    admittances = attempt(branch)
    if not np.isfinite(admittances).all():
        rows = [row for row in range(len(branch)) if not np.isfinite(attempt(branch[[row]])).all()]
        wrong = conversion.branches[conversion.branches["row"].isin(rows)]
        sentence = "{}: the parameters give an impedance that is zero or not a number."
        raise InputError(*remark_mixed(sentence, wrong["element"], wrong["label"]))
    return admittances


def read_units(matrices: Matrices) -> Units:
    gen, base = matrices["gen"], matrices["baseMVA"]
    lower, upper = np.r_[gen[:, PMIN], gen[:, QMIN]], np.r_[gen[:, PMAX], gen[:, QMAX]]
    return Units(
        bus=gen[:, GEN_BUS].astype(np.intp),
        output_min=np.where(lower <= -_NO_OUTPUT_LIMIT, -np.inf, lower / base),
        output_max=np.where(upper >= _NO_OUTPUT_LIMIT, np.inf, upper / base),
    )


def solved_matrices(matrices: Matrices, case: Case, point: Point, prices: Prices | None) -> Matrices:
    """Return the matrices with the result columns that runopp's solver fills."""
    bus, gen, branch = (matrices[name].copy() for name in ("bus", "gen", "branch"))
    nodal = (prices or Prices.unknown(case)).demand / case.base_mva
    bus[:, [VM, VA, LAM_P, LAM_Q]] = np.column_stack([point.vm, np.degrees(point.va), nodal.real, nodal.imag])
    lower, upper = gen[:, [PMIN, QMIN]], gen[:, [PMAX, QMAX]]
    is_set_point = upper - lower < 2 * CLEARANCE_MW  # A trip through per unit must not change its last digit.
    gen[:, [PG, QG]] = np.where(is_set_point, (lower + upper) / 2, case.base_mva * point.output.reshape(2, -1).T)
    s_from, s_to = case.base_mva * np.array(branch_flows(case, point))
    branch[:, [PF, QF, PT, QT]] = np.column_stack([s_from.real, s_from.imag, s_to.real, s_to.imag])
    return {"bus": bus, "gen": gen, "branch": branch}
