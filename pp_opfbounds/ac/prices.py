"""What a little more demand, or a limit moved a little, would do to the cost of a local optimum."""

from dataclasses import dataclass, replace

import numpy as np

from pp_opfbounds.arrays import Complexes, Floats, FrozenArrays
from pp_opfbounds.problem.case import Case, LimitKind


@dataclass(frozen=True, eq=False)
class Prices(FrozenArrays):
    """Prices are derivatives of the cost, per unit or per radian: IPOPT's multipliers, which nothing has checked.

    Those of a range are positive where its lower limit binds, negative where its upper one does, and else zero.
    """

    demand: Complexes
    """The price of each bus's demand: the real part is that of P, and the imaginary part that of Q."""
    vm: Floats
    output: Floats
    rating: Floats
    """The price of each rating at its from end and at its to end, in shape (2, branches)."""
    angle: Floats
    row: Floats
    scalar: Floats

    @classmethod
    def unknown(cls, case: Case) -> "Prices":
        shapes = len(case.buses), 2 * len(case.units), (2, len(case.branches)), len(case.branches), len(case.rows)
        limits = (np.full(shape, np.nan) for shape in (*shapes, len(case.scalars)))
        return cls(np.full(len(case.buses), complex(np.nan, np.nan)), *limits)

    def with_demand_times(self, sign: float) -> "Prices":
        """Return the prices with those of the demand in the sign of an objective, as result tables have them."""
        return replace(self, demand=self.demand * sign)

    def of(self, kind: LimitKind) -> Floats:
        """Return the price of each limit of this kind."""
        if kind is LimitKind.RATING:
            return self.rating.T.ravel()
        quantity, side = kind.value.split("_")
        return (np.maximum if side == "min" else np.minimum)(getattr(self, quantity), 0.0)
