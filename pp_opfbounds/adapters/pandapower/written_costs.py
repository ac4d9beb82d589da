"""The costs as the tables state them: each on its own element, by that element's own sign."""

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.matrices import MAX_SEGMENTS
from pp_opfbounds.adapters.pandapower.cells import CONSUMERS, TAKERS_OF_P
from pp_opfbounds.adapters.pandapower.columns import numbers
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Costs

_COEFFICIENTS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
_TAKEN = {"p": TAKERS_OF_P, "q": CONSUMERS}


def written_costs(
    poly: pd.DataFrame, poly_units: Ints, pwl: pd.DataFrame, pwl_units: Ints, unit_count: int, base_mva: float
) -> Costs:
    """Return the costs of the two tables, each row of which belongs to the unit given for it."""
    first_output = {"p": 0, "q": unit_count}
    polynomial = np.zeros((2 * unit_count, 3))
    for power, columns in _COEFFICIENTS.items():
        scale = np.where(poly["et"].isin(_TAKEN[power]), -base_mva, base_mva)
        for degree, column in enumerate(columns):
            polynomial[first_output[power] + poly_units, degree] = numbers(poly, column) * scale**degree

    if sum(map(len, pwl["points"])) > MAX_SEGMENTS:
        raise InputError(f"The costs in pwl_cost have more than the limit of {MAX_SEGMENTS:,} segments.")
    segments = [np.empty((3, 0))]
    for (label, cost), unit in zip(pwl.iterrows(), pwl_units, strict=True):
        slope, intercept = _lines(label, np.array(cost["points"], dtype=float))
        slope *= -base_mva if cost["et"] in _TAKEN[cost["power_type"]] else base_mva
        output = first_output[cost["power_type"]] + unit
        if len(slope) == 1:
            polynomial[output, 1] = slope[0]
        else:
            segments.append(np.array([np.full(len(slope), output), slope, intercept]))
    outputs, slopes, intercepts = np.hstack(segments)
    order = np.lexsort((slopes, outputs))
    return Costs(polynomial, outputs[order].astype(np.intp), slopes[order], intercepts[order])


def _lines(label: object, points: Floats) -> tuple[Floats, Floats]:
    """Return the slopes and intercepts of a continuous cost. As in pandapower, the first line meets the origin."""
    start, end, slope = points.T
    if (np.diff(slope[np.argsort(start + end)]) < 0).any():
        raise InputError(
            f"pwl_cost {label}: a slope is lower than the one before it, and such a cost, which is not convex, "
            'cannot be solved as written. With costs="runopp" it becomes the largest of its lines.'
        )
    return slope.copy(), np.r_[0.0, np.cumsum(-np.diff(slope) * start[1:])]
