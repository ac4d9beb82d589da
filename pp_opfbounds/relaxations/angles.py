"""Angle differences as variables, tied together around cycles."""

from typing import NamedTuple

import numpy as np

from pp_opfbounds.conic.expr import Expr
from pp_opfbounds.problem.network import TWO_PI
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.relaxations.pair_model import PairTerms
from pp_opfbounds.rounding import Ball


class Angles(NamedTuple):
    """The pairs that have an angle variable, and those variables."""

    pairs: PairTerms
    """The pairs that are known to lie within a right angle of their shift."""
    angle: Expr


def add_angles(model: Model) -> Angles:
    """Give each acute pair an angle variable, and tie those together around cycles.

    Around a cycle, the differences of the bus angles add up to whole turns. That is no turn if the case states limits
    on every pair in it. Otherwise the cycle is tied only if the limits leave one possible number of turns: a ring of n
    lines can carry a turn as 360/n degrees on each.
    """
    network = model.network
    acute = model.limits.acute & network.proper
    pairs = model.pairs[acute]
    angle = model.pair_variable("angle", pairs.angle, pairs.index, enforce=True)

    cycles = network.cycles(acute)
    steps = [(number, *step) for number, cycle in enumerate(cycles) for step in zip(*cycle, strict=True)]
    cycle, bus, pair = np.array(steps, np.intp).reshape(-1, 3).T
    sign, shift = np.where(network.pairs.from_bus[pair] == bus, 1.0, -1.0), network.pairs.shift[pair]
    total = ((angle[np.searchsorted(pairs.index, pair)] + shift) * sign).sum_by(cycle, len(cycles))
    turns = ((model.limits.angle[pair] + shift) * sign).sum_by(cycle, len(cycles)) / TWO_PI
    stated = np.bincount(cycle, ~network.stated[pair], len(cycles)) == 0
    fewest = np.where(stated, 0.0, np.ceil(turns.lo))
    model.add(total.equals(Ball(fewest) * TWO_PI).where(stated | (fewest + 1 > turns.hi)))
    return Angles(pairs, angle)
