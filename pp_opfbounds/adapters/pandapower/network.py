"""Buses and branches from pandapower's matrices."""

import numpy as np
from pandapower.pypower.idx_brch import SHIFT, TAP
from pandapower.pypower.idx_bus import BS, GS, PD, QD
from pandapower.pypower.makeYbus import branch_vectors

from pp_opfbounds.adapters.pandapower.columns import remark
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.adapters.pandapower.demands import dependent_demands
from pp_opfbounds.adapters.pandapower.voltage_limits import fixed_angles
from pp_opfbounds.arrays import Complexes, Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Branches, Buses


def read_buses(conversion: Conversion, voltage_limits: Floats) -> Buses:
    bus = conversion.matrices.bus
    return Buses(
        vm_min=voltage_limits[0],
        vm_max=voltage_limits[1],
        demand=(bus[:, PD] + 1j * bus[:, QD]) / conversion.net.sn_mva,
        shunt=read_shunts(conversion),
        fixed_angle=fixed_angles(conversion),
        current_demand=dependent_demands(conversion)[0],
    )


def read_shunts(conversion: Conversion) -> Complexes:
    bus = conversion.matrices.bus
    return (bus[:, GS] + 1j * bus[:, BS]) / conversion.net.sn_mva + dependent_demands(conversion)[1].conj()


def read_branches(conversion: Conversion, ratings: Floats) -> Branches:
    branch, (from_bus, to_bus) = conversion.matrices.branch.real, conversion.ends.T
    ytt, yff, yft, ytf = _admittances(conversion)
    return Branches(
        from_bus=from_bus,
        to_bus=to_bus,
        yff=yff,
        yft=yft,
        ytf=ytf,
        ytt=ytt,
        ratio=np.where(branch[:, TAP] == 0, 1.0, branch[:, TAP]),
        shift=np.radians(branch[:, SHIFT]),
        rating=ratings.reshape(-1, 2),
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

    branch = conversion.matrices.branch
    admittances = attempt(branch)
    if not np.isfinite(admittances).all():
        rows = [row for row in range(len(branch)) if not np.isfinite(attempt(branch[[row]])).all()]
        wrong = conversion.branches[conversion.branches["row"].isin(rows)]
        sentence = "{}: the parameters give an impedance that is zero or not a number."
        raise InputError(*remark(sentence, wrong["element"], wrong["label"]))
    return admittances
