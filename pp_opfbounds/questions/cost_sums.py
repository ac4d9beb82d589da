"""Convex costs as a sum, so that a row can limit them."""

import numpy as np

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.problem.case import Costs
from pp_opfbounds.problem.rows import Linear, Sums


def as_sum(costs: Costs) -> Sums:
    """Return the total of costs that are at most quadratic."""
    constant, slope, curvature = costs.polynomial.T[:3]

    def outputs(chosen: Ints, weight: Floats | float, offset: Floats | float = 0.0) -> Linear:
        terms = Linear.of(*np.divmod(chosen, max(len(slope) // 2, 1)), weight)
        return terms + Linear.constants(np.full(len(chosen), offset))

    every = np.arange(len(slope))
    parts = [Sums.of(outputs(every, slope, constant)), Sums.bends(outputs(every, 1.0), 2) * curvature]
    for output in np.unique(costs.segment_output).tolist():
        own = costs.segment_output == output
        slopes, intercepts = upper_envelope(costs.segment_slope[own], costs.segment_intercept[own])
        # The largest of the lines is the mean of the outer two, plus half the distance between each two neighbours.
        mean = outputs(np.array([output]), slopes[[0, -1]].mean(), intercepts[[0, -1]].mean())
        distances = outputs(np.full(len(slopes) - 1, output), np.diff(slopes), np.diff(intercepts))
        parts += [Sums.of(mean), Sums.bends(distances, 1) * 0.5]
    return Sums.concatenate(parts).sum()


def upper_envelope(slopes: Floats, intercepts: Floats) -> tuple[Floats, Floats]:
    """Return the lines that are the largest somewhere, by rising slope."""
    kept: list[tuple[float, float]] = []
    for slope, intercept in sorted(zip(slopes.tolist(), intercepts.tolist(), strict=True)):
        while kept and (kept[-1][0] == slope or (kept[1:] and _is_hidden(*kept[-2:], (slope, intercept)))):
            kept.pop()
        kept.append((slope, intercept))
    return np.array(kept)[:, 0], np.array(kept)[:, 1]


def _is_hidden(*lines: tuple[float, float]) -> bool:
    """Return whether the second of three lines is nowhere above both of the others."""
    (m0, b0), (m1, b1), (m2, b2) = lines
    return (b1 - b0) * (m2 - m0) <= (b2 - b0) * (m1 - m0)
