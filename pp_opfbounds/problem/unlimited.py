"""Finite boxes for units that share a bus and could trade power without limit.

Say one output may rise for ever and another at its bus fall for ever. Beyond a threshold T, let the first's
marginal cost be at least the second's. Then whenever the first is above T and the second below -T, moving both
towards zero changes no voltage and raises no cost. So it loses nothing to assume that all the rising outputs
stay below T or all the falling ones above -T, and the bus's balance does the rest.
"""

from fractions import Fraction

import numpy as np

from pp_opfbounds.arrays import Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Case, Costs
from pp_opfbounds.rounding import Interval

_DOUBLINGS = 24
"""The threshold T doubles at most this many times before the units are refused."""


class UnlimitedUnits(InputError):
    """These units can trade power without limit, and no finite ranges are known to hold the optimum."""

    def __init__(self, units: list[int], is_coupled: bool) -> None:
        super().__init__(units, is_coupled)
        self.units, self.is_coupled = units, is_coupled
        """Whether a row or the objective mentions one of them. If not, the cost may fall without end."""


def bound_unlimited_outputs(case: Case, output: Interval, injection: Interval) -> Interval:
    """Return finite ranges for the outputs. `injection` bounds the sum of the P at each bus, then that of the Q."""
    bus = np.concatenate([case.units.bus, case.units.bus + len(case.buses)])
    lo, hi = output.lo.copy(), output.hi.copy()
    for place in np.unique(bus[np.isinf(output.width)]):
        members = np.flatnonzero(bus == place)
        threshold = _threshold(case, members, output[members])
        within = output[members] & Interval.around_zero(threshold)
        for position, member in enumerate(members):
            others = within[np.arange(len(members)) != position].sum_by(np.zeros(len(members) - 1, np.intp), 1)
            reach = (injection[place] - others[0]) | within[position]
            lo[member], hi[member] = max(lo[member], float(reach.lo)), min(hi[member], float(reach.hi))
    return Interval(lo, hi)


def _threshold(case: Case, members: Ints, output: Interval) -> float:
    """Return the threshold T for the outputs at one bus, which is no smaller than any of their finite limits."""
    rising, falling = members[np.isinf(output.hi)], members[np.isinf(output.lo)]
    ends = np.abs(np.concatenate([output.lo, output.hi]))
    threshold = max(1.0, ends[np.isfinite(ends)].max(initial=0.0))
    unlimited = np.union1d(rising, falling)
    coupled = np.isin(unlimited, case.mentioned_outputs).any()
    for _ in range(0 if coupled else _DOUBLINGS):
        rises = sorted((_least_slope(case.costs, a, threshold, 1.0), a) for a in rising)
        falls = sorted((_least_slope(case.costs, b, threshold, -1.0), b) for b in falling)
        # The cheapest trade between two different outputs is among the two cheapest of each kind.
        if all(rise >= -fall for rise, a in rises[:2] for fall, b in falls[:2] if a != b):
            return float(threshold)
        threshold *= 2
    raise UnlimitedUnits((unlimited % len(case.units)).tolist(), bool(coupled))


def _least_slope(costs: Costs, output: int, threshold: float, direction: float) -> Fraction | float:
    """Return the least cost per step in `direction` beyond the threshold. It is exact, since ties are the rule."""
    polynomial = [Fraction(c) * int(direction) ** k for k, c in enumerate(costs.polynomial[output])]
    if any(c < 0 for c in polynomial[2:]) or output in costs.curves.x:
        return -np.inf
    at = Fraction(threshold)
    own = costs.segment_output == output
    slope, intercept = direction * costs.segment_slope[own], costs.segment_intercept[own]
    height = Interval.of(slope) * threshold + intercept
    on_top = ~(height.hi < height.lo.max(initial=-np.inf))  # Fractions are slow, so only these get them.
    lines = [(Fraction(m), Fraction(b)) for m, b in zip(slope[on_top], intercept[on_top], strict=True)]
    piecewise = max(((m * at + b, m) for m, b in lines), default=(0, 0))[1]
    return piecewise + sum(k * c * at ** (k - 1) for k, c in enumerate(polynomial) if k)
