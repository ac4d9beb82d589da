"""The bounds of single settings of each situation, as planes for the master.

A known setting has a scalar, which is 1 if it is chosen. A plane rises by that scalar times what the setting's own
bound exceeds that of the whole situation by. Where all settings are known, that is the situation's convex hull.
"""

import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.joint.master import Master, Plane
from pp_opfbounds.joint.problem import Joint
from pp_opfbounds.joint.stack import across, whose
from pp_opfbounds.problem.case import Case, Point, Scalars
from pp_opfbounds.problem.rows import Linear, Operand, Rows

_FEW = 64
"""A situation with at most this many settings has each of them searched."""


@dataclass
class Heights:
    """What is proved of a situation's cost plus `slope`: in all its settings, and in single ones."""

    slope: Linear
    of_all: float = -math.inf
    of_setting: dict[bytes, float] = field(default_factory=dict)


class SettingBounds:
    """It holds what is known of one situation's settings. A setting goes by its bytes."""

    def __init__(self, case: Case) -> None:
        self.choice = case.choices.choice if case.choices else np.empty(0, np.intp)
        sizes = np.bincount(self.choice).tolist()
        self.is_complete = math.prod(sizes) <= _FEW
        self.known: dict[bytes, Bools] = {}
        self.void: set[bytes] = set()
        """The settings that have no point."""
        self.points: dict[bytes, Point] = {}
        self.heights: dict[bytes, Heights] = {}
        """They go by the surcharge."""
        options = np.arange(len(self.choice))
        for chosen in itertools.product(*np.split(options, np.cumsum(sizes))[:-1]) if self.is_complete else ():
            self.key(np.isin(options, chosen))

    def key(self, setting: Bools) -> bytes:
        """Return the name of a setting, which is known from then on."""
        self.known.setdefault(key := setting.tobytes(), setting)
        return key

    def rows(self, first: int) -> Rows:
        """Return the rows that tie the known settings' scalars, from this one on, to the options."""
        count, choices = len(self.known), self.choice.max(initial=-1) + 1
        options = Linear.of(Operand.OPTION, np.arange(len(self.choice)))
        scalars = Linear.of(Operand.SCALAR, first + np.arange(count))
        setting, option = np.nonzero(np.array([*self.known.values()]).reshape(count, len(options)))
        if self.is_complete:
            tie = Rows.within(options + scalars[setting].sum_by(option, len(options)) * -1.0, 0.0, 0.0)
            return Rows.concatenate([tie, Rows.within(scalars.sum_by(0 * scalars.entry, 1), 1.0, 1.0)])
        tie = Rows.within(options[option].sum_by(setting, count) + scalars * -1.0, -np.inf, choices - 1)
        return Rows.concatenate([tie, Rows.within(options.sum_by(self.choice, choices), 1.0, 1.0)])

    def plane(self, number: int, first: int, heights: Heights) -> Plane:
        own = np.array([math.inf if key in self.void else heights.of_setting.get(key, -math.inf) for key in self.known])
        least = max(heights.of_all, own.min() if self.is_complete and own.min() < math.inf else -math.inf)
        at = np.flatnonzero(np.isfinite(own) & (own > least) & math.isfinite(least))
        rise = Linear.of(Operand.SCALAR, first + at, -np.nextafter(own[at] - least, 0))
        return Plane(number, heights.slope + rise.sum_by(0 * at, 1), least)


def tied_costs(joint: Joint) -> Floats | None:
    """Return what each option costs in each situation, if equations tie options that have a cost and all share them."""
    cases, rows = [each.case for each in joint.situations], joint.rows
    if len({len(case.choices or ()) for case in cases}) > 1:
        return None
    linear, costs = rows.sums.linear, np.zeros((len(cases), len(cases[0].choices or ())))
    for own, case in zip(costs, cases, strict=True):
        terms = case.objective.linear.keeping(case.objective.linear.operand == Operand.OPTION)
        np.add.at(own, terms.element, terms.weight)
    ties = linear.keeping((linear.operand == Operand.OPTION) & (rows.row_min == rows.row_max)[linear.entry])
    costs *= np.isin(np.arange(costs.shape[1]), whose(ties)[1])
    return costs if costs.any() else None


def master_of(joint: Joint, situations: list[SettingBounds]) -> tuple[Joint, Master]:
    """Return the joint problem with the scalars of the known settings, and the master of all that is proved."""
    master, rows, upper = Master(), [joint.rows], [joint.scalars.scalar_max]
    for number, own in enumerate(situations):
        first = sum(map(len, upper))
        tie = own.rows(first)
        rows.append(replace(tie, sums=replace(tie.sums, linear=across(number, tie.sums.linear))))
        upper.append(np.array([key not in own.void for key in own.known], float))
        for name, heights in own.heights.items():
            master.add(name, own.plane(number, first, heights))
    highest = np.concatenate(upper)
    scalars = Scalars(np.pad(joint.scalars.scalar_min, (0, len(highest) - len(joint.scalars))), highest)
    return replace(joint, rows=Rows.concatenate(rows), scalars=scalars), master
