"""How far the ties of each contingency have to give way, where a joint problem has no solution in hand."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_opfbounds.ac.check import TOLERANCE
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.joint.contingencies import Ties
from pp_opfbounds.joint.local import Starts, points_of, solve_jointly
from pp_opfbounds.joint.problem import Joint, without_cost
from pp_opfbounds.problem.case import Scalars
from pp_opfbounds.problem.rows import Linear, Operand, Sums
from pp_opfbounds.runtime.budget import Budget

_ROOM = 10.0
"""A tie may give way by this many times all demand."""
_VM_PER_POWER = 0.1
"""A voltage that is this far off weighs as much as a power of the size of all demand."""


class GivingWay(NamedTuple):
    """The point at which the ties give way least, and by how much they do in each contingency. It is no proof."""

    points: Starts
    strain: Floats


def giving_way(
    joint: Joint, ties: Sequence[tuple[Ties, Ints]], starts: Starts, nlp_solver: str, budget: Budget
) -> GivingWay | None:
    """Solve the problem whose last situations have these ties, with their rows. Return None if that fails."""
    power, first = joint.situations[0].case.typical_power, len(joint.scalars)
    pairs = zip(ties, joint.situations[-len(ties) :], strict=True)
    is_vm = np.tile(np.concatenate([own.own >= 2 * len(each.case.units) for (own, _), each in pairs]), 2)
    rows = np.tile(np.concatenate([each for _, each in ties]), 2)
    owner = np.tile(np.repeat(np.arange(len(ties)), [len(each) for _, each in ties]), 2)
    slack = Linear.of(Operand.SCALAR, first + np.arange(len(rows)), np.repeat([1.0, -1.0], len(rows) // 2))
    room, price = np.where(is_vm, 1.0, _ROOM * power), np.where(is_vm, power / _VM_PER_POWER, 1.0)
    elastic = replace(
        joint,
        situations=tuple(replace(each, lifted=without_cost(each.lifted or each.case)) for each in joint.situations),
        rows=replace(joint.rows, sums=joint.rows.sums + Sums.of(slack.sum_by(rows, len(joint.rows)))),
        scalars=Scalars(np.r_[joint.scalars.scalar_min, 0 * room], np.r_[joint.scalars.scalar_max, room]),
        scalar_price=np.r_[np.zeros(first), price],
    )
    if (found := solve_jointly(elastic, starts, nlp_solver, budget)) is None:
        return None
    given = found.scalars[first:]
    return GivingWay(points_of(found), np.bincount(owner, given * price * (given > TOLERANCE), len(ties)).astype(float))
