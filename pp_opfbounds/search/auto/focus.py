"""Which limits stand between a relaxed point and a true one."""

import numpy as np

from pp_opfbounds.arrays import Floats
from pp_opfbounds.problem.limits import Quantity
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.solving import Relaxed


def per_bus(network: Network, per_pair: Floats) -> Floats:
    ends = np.concatenate([network.pairs.from_bus, network.pairs.to_bus])
    return np.bincount(ends, np.tile(per_pair, 2), network.bus_count).astype(float)


def blame(relaxed: Relaxed, goal: float) -> dict[Quantity, Floats]:
    """A share of the gap up to `goal` for each limit, by how loose its pairs are."""
    model, network = relaxed.model, relaxed.model.network
    limits, case = model.limits, network.case
    per_pair = relaxed.looseness / (relaxed.looseness.sum() or 1.0)
    angle, ratio = limits.angle.width, np.minimum(limits.ratio.width, 2.0)
    diagonal = np.hypot(angle, ratio) + 1e-12
    at_bus = per_bus(network, per_pair)
    unlit = per_bus(network, per_pair * np.isinf(limits.ratio.hi)) * (limits.vm.lo == 0)

    gap = max(min(goal - relaxed.bound, abs(relaxed.bound) + 1.0), 1e-12)
    output = model.output.value(relaxed.answer.x)
    underpriced = np.maximum(case.costs.per_output(output) - model.output_cost.value(relaxed.answer.x), 0.0)
    nonconvex = (case.costs.polynomial[:, 2] < 0) | case.costs.polynomial[:, 3:].any(axis=1)
    return {
        Quantity.ANGLE: per_pair * angle / diagonal,
        Quantity.RATIO: per_pair * ratio / diagonal * np.isfinite(limits.ratio.hi),
        Quantity.VM: at_bus * np.minimum(2 * limits.vm.width, 0.5) + unlit,
        Quantity.OUTPUT: 4 * nonconvex * underpriced / gap,
    }
