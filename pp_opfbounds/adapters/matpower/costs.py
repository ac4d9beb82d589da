"""The costs of the generators and the DC lines."""

import numpy as np

from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.adapters.matpower.data import CaseData, widened
from pp_opfbounds.adapters.matrices import (
    COST,
    MODEL,
    NCOST,
    POLYNOMIAL,
    check_cost_table_size,
    corners_of,
    costs_from_gencost,
    repeated_points,
)
from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Costs, Units

_ROUNDING = 1e-6
"""Points on one line miss it by up to this share of their largest cost, since a file holds few digits."""


def build_costs(data: CaseData, units: Units) -> tuple[Costs, list[str]]:
    """Return the costs of all outputs, and notes on what was assumed."""
    gen, line = data.gen, data.dcline
    count = len(gen.matrix)
    if len(data.gencost) not in (count, 2 * count):
        raise InputError(f"gencost has {len(data.gencost)} rows, but gen has {count}: it needs as many, or twice.")
    # By the output at which they begin: a matrix of costs, its first row that counts, and whose they are.
    blocks = {0: ("gencost", data.gencost, 0, gen)}
    if len(data.gencost) == 2 * count:
        blocks[len(units)] = ("gencost", data.gencost, count, gen)
    if data.dclinecost is not None:
        if len(data.dclinecost) != len(line.matrix):
            raise InputError(f"dclinecost has {len(data.dclinecost)} rows, but dcline has {len(line.matrix)}.")
        blocks[len(gen)] = ("dclinecost", _mirrored(data.dclinecost), 0, line)

    widest, width = max(((name, matrix.shape[1]) for name, matrix, _, _ in blocks.values()), key=lambda pair: pair[1])
    check_cost_table_size(2 * len(units), width, widest)
    gencost = np.zeros((2 * len(units), max(width, COST)))
    gencost[:, MODEL] = POLYNOMIAL
    for first, (_, matrix, offset, owners) in blocks.items():
        # NaN, so that the padding cannot pass for coefficients that a narrow table lacks.
        gencost[first : first + len(owners)] = np.nan
        gencost[first : first + len(owners), : matrix.shape[1]] = matrix[offset + owners.rows]

    def name_row(output: int) -> str:
        first = max(first for first in blocks if first <= output)
        name, _, offset, owners = blocks[first]
        return f"{name} row {offset + owners.rows[output - first] + 1} for {owners.name_row(output - first)}"

    repeats = repeated_points(gencost)
    names = [name_row(output) for output in np.flatnonzero(repeats).tolist()]
    for output in np.flatnonzero((repeats > 0) & (repeats == gencost[:, NCOST] - 1)):
        # One point states the whole cost of an output that is held there.
        power, cost = gencost[output, COST : COST + 2]
        if units.output_min[output] == units.output_max[output] == power / data.base_mva:
            gencost[output, [MODEL, NCOST, COST]] = POLYNOMIAL, 1, cost
    notes = [f"A cost point that repeats the one before it is dropped: {first_few(names, 5)}."] if names else []
    costs = costs_from_gencost(gencost, len(units), data.base_mva, name_row)
    turns_back, is_bent = _shapes(gencost)
    for row in np.flatnonzero(turns_back).tolist():
        raise InputError(f"{name_row(row)} has a piecewise linear cost whose points are not in order of power.")
    return _tidied(costs, is_bent), notes


def _tidied(costs: Costs, is_bent: Bools) -> Costs:
    """Return the costs with rising slopes where only rounding lets one fall, and with true corners elsewhere."""
    output, slope = costs.segment_output, costs.segment_slope
    order = np.lexsort((np.where(is_bent[output], 0.0, slope), output))
    is_kept = ~is_bent[output]
    for row in np.flatnonzero(is_bent):
        own = np.flatnonzero(output == row)
        is_kept[own[corners_of(slope[own])]] = True
    kept = order[is_kept[order]]
    return Costs(costs.polynomial, output[kept], slope[kept], costs.segment_intercept[kept])


def _shapes(gencost: Floats) -> tuple[Bools, Bools]:
    """Return which rows have points that turn back, and which have points that the largest of their lines misses."""
    x, y = gencost[:, COST:-1:2], gencost[:, COST + 1 :: 2]
    is_point = (gencost[:, [MODEL]] != POLYNOMIAL) & (np.arange(x.shape[1]) < gencost[:, [NCOST]])
    run, rise = (np.where(is_point[:, 1:], np.diff(each), 0.0) for each in (x, y))
    # From right to left, the slopes of a convex cost fall. Either way, rise over |run| must not.
    slope = rise / np.where(run == 0, np.nan, abs(run))
    fall = np.fmax.reduce(np.fmax.accumulate(slope, axis=1) - slope, axis=1, initial=0.0)
    turns_back = (run > 0).any(axis=1) & (run < 0).any(axis=1)
    return np.asarray(turns_back), (
        fall * abs(run).sum(axis=1) > _ROUNDING * abs(y).max(axis=1, where=is_point, initial=0.0)
    )


def _mirrored(cost: Floats) -> Floats:
    """Turn a DC line's cost of its flow into a cost of the injection at its from end, which is minus that flow."""
    cost = widened(cost, COST)
    place = np.arange(cost.shape[1] - COST)
    is_odd_power = (cost[:, [NCOST]] - 1 - place) % 2 == 1
    is_abscissa = place % 2 == 0
    cost[:, COST:] *= np.where(np.where(cost[:, [MODEL]] == POLYNOMIAL, is_odd_power, is_abscissa), -1, 1)
    return cost
