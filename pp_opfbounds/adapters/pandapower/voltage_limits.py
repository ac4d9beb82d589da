"""The limits on a net's voltage magnitudes, and the angles that its slacks hold."""

import numpy as np

from pp_opfbounds.adapters.pandapower.columns import controllable, flags, named, numbers
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.adapters.pandapower.costs import is_priced_on_p
from pp_opfbounds.adapters.pandapower.stated_limits import StatedLimits
from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Branches
from pp_opfbounds.problem.graphs import islands

MISSING_LIMITS = 0.0, 2.0
"""pandapower documents these in place of missing voltage limits."""
_SAME_ANGLE = 1e-9
"""Two ext_grids at one bus agree if their angles do to this many degrees."""
_AMPLE = 2.2
"""A bus inside an element has no limit of its own, but a case needs one. It lies this factor beyond the others."""


def voltage_limits(conversion: Conversion) -> tuple[StatedLimits, StatedLimits]:
    """Return the lower and the upper limits. A fixed ext_grid or gen wins over the limits of its own bus."""
    net, count, delta = conversion.net, len(conversion.matrices.bus), conversion.options["delta"]
    sides = tuple(
        StatedLimits(np.full(count, none), outward) for none, outward in zip(MISSING_LIMITS, (-1, 1), strict=True)
    )
    buses, is_overruled = conversion.units["bus"].to_numpy(), np.zeros(len(net.bus), bool)
    for element, column, of_controllable in (
        *(("ext_grid", "vm_pu", False), ("gen", "vm_pu", False), ("xward", "vm_pu", None)),
        *(("svc", "set_vm_pu", True), ("ssc", "set_vm_pu", True), ("ssc", "vm_internal_pu", False)),
    ):
        (units, positions), table = conversion.unit_rows(element), net[element]
        if len(units):
            holds = (controllable(table, element)[positions] == of_controllable) | (of_controllable is None)
            own, values = positions[holds], numbers(table, column)[positions[holds]]
            at = conversion.rows_at(table)[own] if column == "set_vm_pu" else buses[units[holds]]
            for side, margin in zip(sides, (-delta, delta), strict=True):
                side.add(element, table.index[own], column, values, at, values + margin, 1.0)
            if element in ("ext_grid", "gen"):
                is_overruled[net.bus.index.get_indexer(table["bus"].to_numpy()[own])] = True
    of_gens = np.where(controllable(net.gen, "gen"), conversion.rows_at(net.gen), -1)
    for element, at in (("gen", of_gens), ("bus", np.where(is_overruled, -1, conversion.bus_rows))):
        for side, column in zip(sides, ("min_vm_pu", "max_vm_pu"), strict=True):
            values = numbers(net[element], column)
            side.add(element, net[element].index, column, values, at, values, 1.0)
    lower, upper = sides
    for row in np.flatnonzero(np.isinf(upper.limits)).tolist():
        raise InputError(f"{upper.describe(row)} must be finite; NaN stands for 2 pu.")
    for row in np.flatnonzero(lower.limits > upper.limits).tolist():
        raise InputError(f"{lower.describe(row)} is above {upper.describe(row)}, and both hold for one voltage.")
    return lower, upper


def bus_limits(conversion: Conversion) -> Floats:
    """Return, in shape (2, buses), the limits that the bus table alone sets."""
    rows, limits = (
        conversion.bus_rows.to_numpy(),
        np.repeat(MISSING_LIMITS, len(conversion.matrices.bus)).reshape(2, -1),
    )
    for side, tightest, column in zip(limits, (np.fmax, np.fmin), ("min_vm_pu", "max_vm_pu"), strict=True):
        stated = np.full(len(side), np.nan)
        tightest.at(stated, rows[rows >= 0], numbers(conversion.net.bus, column)[rows >= 0])
        side[np.isfinite(stated)] = stated[np.isfinite(stated)].clip(0.0)
    return limits


def with_inner_limits(conversion: Conversion, branches: Branches, lower: Floats, upper: Floats) -> Floats:
    """Return the limits, in shape (2, buses), with some that never bind at star points and open ends.

    An open end's voltage is a multiple of that at the other end. Its lower limit follows from that, and rules out
    zero, at which a short circuit would balance its power too.
    """
    is_open, has_none = conversion.is_open_end, conversion.is_open_end
    inner = conversion.inner_rows
    rows = np.r_[inner["trafo3w"], inner["ssc"][controllable(conversion.net.ssc, "ssc")]]
    has_none[rows[rows >= 0]] = True
    limits = np.array([np.maximum(lower, 0.0), np.where(has_none, _AMPLE * upper[~has_none].max(initial=1.0), upper)])
    for end, other, own, mutual in (
        (branches.from_bus, branches.to_bus, branches.yff, branches.yft),
        (branches.to_bus, branches.from_bus, branches.ytt, branches.ytf),
    ):
        at = is_open[end] & ~has_none[other]
        limits[0, end[at]] = np.nan_to_num(abs(mutual[at] / own[at]), posinf=0.0) * limits[0, other[at]] / _AMPLE
    return limits


def fixed_angles(conversion: Conversion) -> Floats:
    """Return the angle of each bus that a slack holds, and NaN for the others.

    A further ext_grid of an island has a free angle, and so a power to choose, if it is controllable or priced.
    """
    net, buses = conversion.net, conversion.units["bus"].to_numpy()
    angles = np.full(len(conversion.matrices.bus), np.nan)
    units, positions = conversion.unit_rows("gen")
    angles[buses[units[flags(net.gen, "slack", default=False)[positions]]]] = 0.0
    units, positions = conversion.unit_rows("ext_grid")
    holds = ~(controllable(net.ext_grid, "ext_grid") | is_priced_on_p(net, "ext_grid"))[positions]
    if len(units) > 1 and conversion.matrices.has_angles:
        holds[np.unique(islands(len(angles), *conversion.ends.T)[buses[units]], return_index=True)[1]] = True
        units, positions = units[holds], positions[holds]
    degrees = numbers(net.ext_grid, "va_degree")[positions] * conversion.matrices.has_angles
    angles[buses[units]] = np.radians(degrees)
    for bus in buses[units][abs(np.degrees(angles[buses[units]]) - degrees) > _SAME_ANGLE]:
        labels = net.ext_grid.index[positions[buses[units] == bus]]
        raise InputError(f"{named('ext_grid', labels)} are at one bus, but differ in va_degree.")
    return angles
