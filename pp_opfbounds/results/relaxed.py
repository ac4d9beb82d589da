"""A relaxation's point and duals, by the user's indices."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.source import Source
from pp_opfbounds.results.limits import by_index
from pp_opfbounds.search.relaxed_point import RelaxedPoint


class RelaxedSolution(NamedTuple):
    """This is where a relaxation has its optimum. It need not be an AC solution, and nothing has checked it."""

    bus: pd.DataFrame
    """`w` stands for the squared voltage. `lam_p` and `lam_q` are the duals of the balances, per MW and per Mvar."""
    branch: pd.DataFrame
    """`wr + j wi` stands for V_from conj(V_to). `rank_gap` is 1 - (wr² + wi²) / (w_from w_to), and 0 at rank one."""

    @classmethod
    def of(cls, source: Source, point: RelaxedPoint) -> "RelaxedSolution":
        price, product = source.question.sense.turned(point.demand_price) / source.case.base_mva, point.product
        with np.errstate(divide="ignore", invalid="ignore"):
            gap = np.maximum(1 - abs(product) ** 2 / point.w[source.case.branches.ends].prod(axis=0), 0.0)
        return cls(
            by_index({"w": point.w, "lam_p": price.real, "lam_q": price.imag}, source.bus_rows),
            by_index({"wr": product.real, "wi": product.imag, "rank_gap": gap}, source.branch_rows),
        )
