"""What a little more demand, or a limit moved a little, would do to the cost of a local optimum."""

from dataclasses import dataclass

import numpy as np

from pp_opfbounds.arrays import Complexes, Floats, FrozenArrays
from pp_opfbounds.problem.case import Case, LimitKind


@dataclass(frozen=True, eq=False)
class Prices(FrozenArrays):
    """Derivatives of the cost, per unit or per radian: the optimiser's multipliers, which nothing has checked.

    Those of a range are positive where its lower limit binds, negative where its upper one does, and else zero.
    """

    demand: Complexes
    """By bus: that of P is the real part, and that of Q the imaginary."""
    vm: Floats
    output: Floats
    rating: Floats
    """Shape (2, branches): at the from end, and at the to end."""
    angle: Floats
    row: Floats
    scalar: Floats

    @classmethod
    def unknown(cls, case: Case) -> "Prices":
        shapes = len(case.buses), 2 * len(case.units), (2, len(case.branches)), len(case.branches), len(case.rows)
        limits = (np.full(shape, np.nan) for shape in (*shapes, len(case.scalars)))
        return cls(np.full(len(case.buses), complex(np.nan, np.nan)), *limits)

    def of(self, kind: LimitKind) -> Floats:
        if kind is LimitKind.RATING:
            return self.rating.sum(axis=0)
        quantity, side = kind.value.split("_")
        return (np.maximum if side == "min" else np.minimum)(getattr(self, quantity), 0.0)
