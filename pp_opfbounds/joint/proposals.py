"""The options in the master's program: where to branch on them, and which settings HiGHS proposes."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.conic.expr import Cone, Expr
from pp_opfbounds.conic.program import Program
from pp_opfbounds.conic.verify import Objective
from pp_opfbounds.joint.problem import Joint
from pp_opfbounds.joint.stack import whose
from pp_opfbounds.problem.rows import Operand

_WHOLE = 1e-5
"""A choice that gives its other options less than this share is made."""


class LinearProgram(NamedTuple):
    program: Program
    objective: Objective
    quantities: Expr
    """The scalars and the shared quantities."""


class Proposal(NamedTuple):
    settings: list[Bools]
    least: float
    """HiGHS's bound on the settings that are left. It is not verified, so it only says when to stop asking."""


def split_options(joint: Joint, quantities: Floats, barred: Ints) -> list[Ints]:
    """Return the places of the options on either side of the most even cut through a choice, or none."""
    places, numbers, options = _options(joint)
    best, sides = _WHOLE, list[Ints]()
    for number in np.unique(numbers).tolist():
        choices = joint.situations[number].case.choices
        assert choices is not None
        is_own = (numbers == number) & ~np.isin(places, barred)
        for own in np.split(places[is_own], np.flatnonzero(np.diff(choices.choice[options[is_own]])) + 1):
            below = np.cumsum(quantities[own])[:-1]
            if len(even := np.minimum(below, 1 - below)) and even.max() > best:
                best, sides = even.max(), np.split(own, [even.argmax() + 1])
    return sides


def propose(
    joint: Joint,
    master: LinearProgram,
    tried: list[list[Bools]],
    liked: list[Bools | None],
    gap_percent: float,
    seconds: float,
) -> Proposal | None:
    """Solve the master with whole options. All options of the joint problem must be among its shared quantities."""
    from scipy.optimize import Bounds, LinearConstraint, milp  # importing it adds a warning filter

    (program, objective, quantities), (places, numbers, _) = master, _options(joint)
    shares, count, columns = quantities[places], len(places), len(program.box)
    of_shares = sp.csr_array((shares.coefficient, (shares.row, shares.column)), (count, columns))
    others = sp.csr_array(np.array([np.concatenate(each) for each in tried], float).reshape(-1, count))
    matrix = sp.block_array([[program.matrix, None], [of_shares, -sp.eye_array(count)], [None, others]], format="csr")
    is_equation = program.cone[program.cone_of_row] == Cone.ZERO
    lower = np.r_[-program.constant, -shares.constant, np.zeros(len(tried))]
    upper = np.r_[np.where(is_equation, -program.constant, np.inf), -shares.constant, others.sum(axis=1) - 1]
    # Among many settings, most look alike to the planes. Leaving a liked one costs a share of the gap.
    size = max(abs(objective.constant) + abs(objective.coefficient).sum(), 1e-100)
    sizes = np.bincount(numbers, minlength=len(liked))
    is_other = np.concatenate(
        [np.zeros(own) if each is None else ~each for each, own in zip(liked, sizes, strict=True)]
    )
    nudge = is_other * gap_percent / 100 * size / count
    # HiGHS prints a line of its own whenever a large row misses its absolute tolerance.
    scale = 1 / np.maximum(abs(matrix).max(axis=1).toarray().ravel(), 1.0)
    matrix, lower, upper = sp.diags_array(scale) @ matrix, scale * lower, scale * upper
    found = milp(
        np.r_[objective.coefficient, nudge, objective.constant] / size * count,
        constraints=LinearConstraint(sp.hstack([matrix, sp.csr_array((len(lower), 1))]), lower, upper),
        integrality=np.r_[np.zeros(columns), np.ones(count + 1)],
        bounds=Bounds(np.r_[program.box.lo, np.zeros(count), 1], np.r_[program.box.hi, np.ones(count + 1)]),
        options={"time_limit": seconds, "mip_rel_gap": gap_percent / 100},
    )
    if found.x is None:
        return None
    chosen = found.x[columns:-1] > 0.5
    return Proposal(np.split(chosen, np.cumsum(sizes))[:-1], found.mip_dual_bound * size / count - nudge @ chosen)


def _options(joint: Joint) -> tuple[Ints, Ints, Ints]:
    """Return the place of each shared option among the quantities, its situation, and its number there."""
    at = np.flatnonzero(joint.shared.operand == Operand.OPTION)
    numbers, options = whose(joint.shared)
    return len(joint.scalars) + at, numbers[at], options[at]
