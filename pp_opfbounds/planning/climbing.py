"""How large a new plant can grow before a limit breaks, by power flows with the controllers running."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_opfbounds.ac.check import TOLERANCE, flows_at_ends, max_violation
from pp_opfbounds.ac.collapse import is_collapsed
from pp_opfbounds.ac.controlled_flow import rules_of
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.adapters.tap_controllers import Reach
from pp_opfbounds.arrays import Floats
from pp_opfbounds.context import Context
from pp_opfbounds.pipeline.tap_control import ControlLoop, Positions, TapControl
from pp_opfbounds.planning.new_plant import NewPlant
from pp_opfbounds.problem.case import Case, LimitKind, Point
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.propagation import drawn_power, stated_limits, with_bounded_flows
from pp_opfbounds.rounding import Interval

Limit = tuple[LimitKind, int]

_KINDS = LimitKind.VM_MIN, LimitKind.VM_MAX, LimitKind.OUTPUT_MIN, LimitKind.OUTPUT_MAX, LimitKind.RATING
_SLACK = 1e-9
"""A value may lie this far beyond its limit, as that of a set point does by rounding."""
_CLOSE = 2e-5
"""The climb ends when a size that fits and one that does not are within this share of each other."""
_FIRST_SIZE, _LEAST_SIZE, _ANY_SIZE = 0.01, 1e-8, 1e6
"""As shares of the grid's demand: the first size to try, one that counts as none, and one that counts as endless."""
_GROWTH = 10.0
_MOST_TRIALS, _MOST_GUESSES = 400, 12
"""After this many guesses within a bracket, it is halved."""
DAMPING = 2.0
"""The default of pandapower's DERController, for the new plant."""


@dataclass(frozen=True, eq=False)
class Grid:
    """A grid is the net in one scenario, as plain data for a worker."""

    case: Case
    taps: TapControl
    first_q: Floats
    damping: Floats

    @classmethod
    def of(cls, source: Source) -> "Grid":
        return cls(source.case, TapControl(source, source.tap_controllers), *source.plant_dynamics)

    def reach(self, with_plant: Case, context: Context) -> Reach:
        """Return where the taps might rest in this grid's case with a new plant, which starts without Q."""
        return self.taps.reach(with_plant, np.r_[self.first_q, 0.0], context) if self.taps.controllers else ()

    @cached_property
    def start(self) -> Point:
        """The state in which the controllers find the grid, as far as that is known without a power flow."""
        flat, is_free = flat_start(self.case), self.case.follows
        return replace(flat, output=np.where(is_free, np.r_[self.first_q, self.first_q], flat.output))

    @cached_property
    def room(self) -> Interval:
        """The P that a further unit could inject at each bus by the limits around it, wherever the taps stand."""
        network = Network(case := self.case)
        limits, ends, count = with_bounded_flows(network, stated_limits(network)), network.ends, len(case.buses)
        rating = Interval.of(ends.rating) * np.maximum(case.buses.vm_max[ends.bus], 1.0)
        is_tapped = np.tile(np.isin(np.arange(len(case.branches)), self.taps.rows), 2)
        flows = Interval.where(is_tapped, Interval.around_zero(rating.hi), limits.flow[: len(ends)])
        terms = Interval.concatenate([flows, drawn_power(network, limits)[:count], -limits.output[: len(case.units)]])
        return terms.sum_by(np.r_[ends.bus, :count, case.units.bus], count)


class Trial(NamedTuple):
    """The grid at rest, with the plant at one size."""

    size: float
    positions: Positions = ()
    point: Point | None = None
    """None if the power flow fails, or the controllers find no rest."""
    excess: Floats = np.full(1, np.inf)
    """By how much each limit is passed, per unit."""

    @property
    def fits(self) -> bool:
        return bool(self.excess.max() <= _SLACK)


class Climb:
    """It tries sizes of the plant at one bus of one grid. `idle`, the trial of size 0, is the same at all buses."""

    def __init__(self, grid: Grid, plant: NewPlant, bus: int, idle: Trial | None = None) -> None:
        self._grid, self._plant = grid, plant
        self._case = case = grid.case.with_units(np.array([bus]), np.full(2, -np.inf), np.full(2, np.inf))
        self._loop, self._rules = ControlLoop(case, grid.taps, np.r_[grid.damping, DAMPING]), rules_of(case)
        self._first = np.insert(grid.start.output, [len(grid.case.units), 2 * len(grid.case.units)], 0.0)
        self.idle = idle or self.trial(0.0, grid.start)

    def trial(self, size: float, near: Point, held: Positions | None = None) -> Trial:
        """Return the grid where its controllers come to rest, or else with the taps `held` in place."""
        case, plant, taps, output = self._case, self._plant, self._grid.taps, self._first.copy()
        output[plant.outputs(case)] = plant.sign * size, plant.q_ratio * size
        rules = Curves.concatenate([self._rules, plant.rule_at(case, size)]) if plant.rule else self._rules
        start = Point(near.vm, near.va, output)
        if held is None:
            rest = self._loop.rest(start, rules, taps.start)
        else:
            rest = (held, flow) if (flow := self._loop.flow_at(held).solve(start, rules)) else None
        if rest is None or is_collapsed(case := taps.moved_to(case, rest[0]), rest[1]):
            return Trial(size)
        (positions, point), buses, units = rest, case.buses, case.units
        own = np.delete([units.output_min - point.output, point.output - units.output_max], plant.outputs(case), 1)
        flows = (flows_at_ends(case, point).T - case.branches.rating).ravel()
        excess = np.r_[buses.vm_min - point.vm, point.vm - buses.vm_max, own.ravel(), flows]
        is_false = excess.max() <= _SLACK and max_violation(case, point) > TOLERANCE
        return Trial(size) if is_false else Trial(size, positions, point, excess)

    def at(self, size: float) -> Trial:
        return self.trial(size, self.idle.point or self._grid.start)

    def fits(self, size: float) -> bool:
        return self.at(size).fits

    def broken_limit(self, trial: Trial) -> Limit | None:
        """Return the limit of the grid's own case that a trial passes most, or None if it has no power flow."""
        if trial.point is None:
            return None
        case, worst = self._grid.case, int(trial.excess.argmax())
        starts = np.cumsum([0, *[len(case.buses)] * 2, *[2 * len(case.units)] * 2])
        kind = int(np.searchsorted(starts, worst, "right")) - 1
        return _KINDS[kind], int(worst - starts[kind])

    def _is_harmless(self, below: Trial, above: Trial) -> bool:
        """Return whether one tap takes one step between two sizes, and both fit on either side of that step."""
        assert below.point is not None
        return abs(np.subtract(above.positions, below.positions)).sum() == 1 and all(
            self.trial(one.size, below.point, other.positions).fits for one, other in ((above, below), (below, above))
        )

    def up_to(self, most: float = math.inf, first: Trial | None = None) -> tuple[float, Trial | None]:
        """Return the size up to which the plant fits, and a trial just beyond it, or None if it fits up to `most`.

        A plant runs through all smaller outputs. So where a tap moves, the state just before that has to fit too.
        It grows from zero, or from a `first` trial that fits.
        """
        scale, steps = self._case.typical_power, self._grid.taps.steps_of
        below = last = first or self.idle
        above, guesses, top = None, 0, min(most, _ANY_SIZE * scale)
        size = top if most < math.inf else max(_FIRST_SIZE * scale, 2 * below.size)
        for _ in range(_MOST_TRIALS):
            assert below.point is not None
            before, last = last, self.trial(size, below.point)
            if last.fits and steps(last.positions) == steps(below.positions):
                below = last
            else:
                above = last
            if above and above.fits and self._is_harmless(below, above):
                below, last, before, above, guesses = above, above, above, None, 0
            if above and above.size - below.size <= max(_CLOSE * above.size, _LEAST_SIZE * scale):
                if not above.fits:
                    break
                below, last, before, above, guesses = above, above, above, None, 0
            if below.size >= top:
                return most, None
            is_smooth = before.point and last.point and steps(before.positions) == steps(last.positions)
            guess = _crossing(before, last, below.size) if is_smooth else math.inf
            if above is None:
                size = min(max(guess, (1 + _CLOSE / 2) * below.size), _GROWTH * below.size, top)
            elif (guesses := guesses + 1) < _MOST_GUESSES and not above.fits and guess < above.size:
                margin = min(_CLOSE / 2 * guess, (above.size - below.size) / 2)
                size = float(np.clip(guess, below.size + margin, above.size - margin))
            else:
                size = (below.size + above.size) / 2
        return below.size, above or Trial(size)


def _crossing(one: Trial, other: Trial, beyond: float) -> float:
    """Return the least size beyond a given one at which a straight line through two trials passes a limit."""
    if one.size == other.size:
        return math.inf
    with np.errstate(all="ignore"):
        slope = (other.excess - one.excess) / (other.size - one.size)
        sizes = other.size + (_SLACK - other.excess) / slope
    return float(sizes.min(where=(slope > 0) & (sizes > beyond), initial=np.inf))
