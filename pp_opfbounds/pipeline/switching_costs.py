"""The cost of starting and stopping generators, which a MATPOWER case states as STARTUP and SHUTDOWN."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.rows import Linear, Sums
from pp_opfbounds.questions.stand_ins import as_objective
from pp_opfbounds.questions.variables import variables_of
from pp_opfbounds.scenarios.scenarios import Scenarios

_STATUS = "gen", "GEN_STATUS"


def switching_costs(profiles: Scenarios) -> Sums:
    """Return what all changes of a status cost, from the case's own on. An objective of the user's has none."""
    net, nothing = profiles.source, Sums.of(Linear.constants([0.0]))
    if net.question.objective is not None or (costs := net.switching_costs) is None:
        return nothing
    own = net.control_reader.present(_STATUS) > 0
    is_on = pd.DataFrame(profiles.by_row(_STATUS) > 0, profiles.index, own.index)
    is_decided = net.question.is_decided(_STATUS, own.index)
    costs = costs[(is_decided | (is_on != own).any()) & (costs != 0).any(axis=1)]
    for row, column in np.argwhere(~(costs.to_numpy() >= 0) | np.isinf(costs.to_numpy()))[:1]:
        raise InputError(
            f"{net.name_element('gen', costs.index[row])}: {costs.columns[column]} is {costs.iloc[row, column]:g}, "
            "but must be a finite number that is not negative."
        )
    if costs.empty:
        return nothing
    status = variables_of(replace(net.layout, steps=profiles.index)).gen.GEN_STATUS[costs.index]
    status = status.map({each: each > 0 for each in (0, 1, *np.unique(profiles.by_row(_STATUS)))})
    rise = status - status.shift(fill_value=own[costs.index] * 1.0)
    return as_objective((rise.clip(lower=0) * costs.STARTUP + (-rise).clip(lower=0) * costs.SHUTDOWN).sum(axis=None))[1]
