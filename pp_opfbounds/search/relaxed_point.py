"""The point and the duals of a solved relaxation, by the case's buses and branches."""

from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Complexes, Floats
from pp_opfbounds.relaxations.solving import Relaxed


class RelaxedPoint(NamedTuple):
    """It is per unit, and holds no model, so a certificate can keep it."""

    w: Floats
    """What stands for |V|^2 at each bus."""
    product: Complexes
    """What stands for V_from conj(V_to) of each branch."""
    demand_price: Complexes
    """The duals of the balances: the real part is that of P, and the imaginary part that of Q."""

    @classmethod
    def of(cls, relaxed: Relaxed) -> "RelaxedPoint":
        model, network, x = relaxed.model, relaxed.model.network, relaxed.answer.x
        product = (model.pairs.product.value(x) * np.exp(1j * network.pairs.shift))[network.pair_of_branch]
        p, q = np.split(model.duals_of("balance", 2 * network.bus_count, relaxed.answer.duals), 2)
        return cls(model.w.value(x), np.where(network.backward, product.conj(), product), p + 1j * q)
