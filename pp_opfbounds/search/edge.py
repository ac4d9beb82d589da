"""Problems that miss having a solution by less than a solution's tolerance.

They have both a checked solution and a proof that there is none. The proof is to win, whichever comes first.
"""

import math
from dataclasses import replace

import numpy as np

from pp_opfbounds.context import Context
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.journal import Journal
from pp_opfbounds.relaxations.recipes import build
from pp_opfbounds.relaxations.solving import least_cost
from pp_opfbounds.rounding import Interval

_REACH = 0.1
"""Each demand may move by this many per unit. A narrow range would leave the solver too little room."""
_TOLERANCE = 1e-11
"""The solver's tolerance is far below a solution's, since the distance to be proved is below that too."""


def is_just_infeasible(network: Network, demand: Interval, context: Context, journal: Journal | None) -> bool:
    """Return whether it is proved that the cone relaxation can serve only demands at some distance from these.

    A solver can measure that distance finely. Asked for a cost this close to the edge, it gives a proof only by luck.
    """
    around = initial_limits(network, demand + Interval.around_zero(_REACH))
    if around.empty or initial_limits(network, demand).empty:
        return True
    model = build(network, around, ())
    model.cost = model.variable("distance", Interval([0.0], [_REACH]), enforce=True)
    distance = model.cost[np.zeros(len(demand), np.intp)]
    model.add(model.demand + distance >= demand.lo)
    model.add(model.demand - distance <= demand.hi)
    nearest = least_cost(model, context.solver, context.budget, _TOLERANCE)
    if journal and nearest.bound > 0:
        journal.offer(replace(nearest, verified=replace(nearest.verified, bound=math.inf)))
    return nearest.bound > 0
