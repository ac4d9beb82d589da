"""The ways that discrete tap controllers might take, with any set points. A step counts unless it is proved not to."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pp_opfbounds.ac.power_flow import Response
from pp_opfbounds.adapters.tap_controllers import ON_THE_WAY, Positions, Reach, TapController
from pp_opfbounds.arrays import Bools, Ints
from pp_opfbounds.context import Context
from pp_opfbounds.joint.problem import without_cost
from pp_opfbounds.problem.case import Branches, Case
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.problem.rows import Linear, Operand, Sums
from pp_opfbounds.rounding import Interval
from pp_opfbounds.search.bound_only import bound_on

_MOST_STATES = 2000
"""If the controllers might pass through more positions together, they are taken to reach all."""

Moves = dict[Positions, list[Positions]]
"""What one step of all controllers might make of some positions. Continuous ones have a free ratio throughout."""


class Ways:
    """It follows the controllers of one case, and remembers what each step might lead to."""

    def __init__(
        self,
        controllers: Sequence[TapController],
        moved_to: Callable[[Case, Positions], Case],
        case: Case,
        first_q: Interval,
        response: Response,
    ) -> None:
        """`first_q` is what the units that follow a curve give before their controllers act."""
        self._controllers, self._moved_to, self._case = controllers, moved_to, while_moving(case, first_q, response)
        self.kept: Ints = np.flatnonzero(np.r_[~(_is_computed(response) | case.follows), _is_held(case, response)])
        """The set points, which stay on the way, by their places among the outputs and then the voltages."""
        self._known: dict[Positions, list[Positions] | None] = {}

    def rests(self, starts: Reach, context: Context) -> Reach:
        """Return where the controllers might come to rest from these positions."""
        if (moves := self._moves(starts, context)) is None:
            reach = [tuple(each.samples) for each in self._controllers]
        else:  # if they never rest, any position stands for that
            rests = [each for each in moves if each in moves[each]] or [*moves][:1]
            reach = [tuple(dict.fromkeys(own)) for own in zip(*rests, strict=True)]
        pairs = zip(self._controllers, reach, strict=True)
        return tuple((math.nan, each.lowest, each.highest) if each.is_continuous else own for each, own in pairs)

    def before(self, starts: Reach, rests: Reach, context: Context) -> Case | None:
        """Return the case just before the last step to these rests, or None unless they all take the same one."""
        ends, moves = self._states(rests), self._moves(starts, context)
        if len(ends) > 1 or moves is None or ends[0] in self._states(starts):
            return None
        if len(earlier := [each for each in moves if ends[0] in moves[each] and each != ends[0]]) != 1:
            return None
        case = self._at(earlier[0])
        for each, at, end in zip(self._controllers, earlier[0], ends[0], strict=True):
            if not each.is_continuous and at != end:
                beyond = (each.vm_upper, math.inf) if end - at == each.lowering else (0.0, each.vm_lower)
                case = with_voltage_within(case, each.bus, *beyond)
        return case

    def _states(self, reach: Reach) -> list[Positions]:
        pairs = zip(self._controllers, reach, strict=True)
        states = itertools.product(*((math.nan,) if each.is_continuous else own for each, own in pairs))
        return [*itertools.islice(states, _MOST_STATES + 1)]

    def _at(self, positions: Positions) -> Case:
        return _without_ratings(self._moved_to(self._case, positions))

    def _moves(self, starts: Reach, context: Context) -> Moves | None:
        """Return the moves of all positions that these lead to, or None if there are too many for the time."""
        moves, waiting = Moves(), deque(self._states(starts))
        while waiting:
            if (positions := waiting.popleft()) in moves:
                continue
            if positions not in self._known:
                self._known[positions] = self._following(positions, context)
            if (following := self._known[positions]) is None or len(moves) == _MOST_STATES:
                return None
            moves[positions] = following
            waiting += following
        return moves

    def _following(self, positions: Positions, context: Context) -> list[Positions] | None:
        """Return what one step might make of these positions. The controllers of one bus see the same voltage."""
        case, voltages = self._at(positions), dict[int, list[float]]()
        discrete = [each for each in self._controllers if each.takes_steps]
        for bus in dict.fromkeys(each.bus for each in discrete):
            edges = sorted({vm for each in discrete if each.bus == bus for vm in (each.vm_lower, each.vm_upper)})
            low, *inner, high = itertools.pairwise([0.0, *edges, math.inf])
            ranges = [each for each in (low, high) if _may_have(case, bus, *each, context)]
            is_sure = len(inner) == 1 and not ranges
            ranges += [each for each in inner if is_sure or _may_have(case, bus, *each, context)]
            voltages[bus] = [(lower + min(upper, lower + 1)) / 2 for lower, upper in ranges]
        if context.budget.spent or math.prod(map(len, voltages.values())) > _MOST_STATES:
            return None
        pairs = [*zip(self._controllers, positions, strict=True)]
        return [
            tuple(each.moved(at, vm[each.bus]) if each.takes_steps else at for each, at in pairs)
            for vm in (dict(zip(voltages, own, strict=True)) for own in itertools.product(*voltages.values()))
        ]


def with_voltage_within(case: Case, bus: int, lower: float, upper: float) -> Case:
    vm_min, vm_max = case.buses.vm_min.copy(), case.buses.vm_max.copy()
    vm_min[bus], vm_max[bus] = max(vm_min[bus], lower), min(vm_max[bus], upper)
    return replace(case, buses=replace(case.buses, vm_min=vm_min, vm_max=vm_max))


def _may_have(case: Case, bus: int, lower: float, upper: float, context: Context) -> bool:
    """Return False if it is proved that the bus has no voltage in this range."""
    objective = Sums.of(Linear.of(Operand.VM, [bus], 1.0 if upper < math.inf else -1.0))
    case = replace(with_voltage_within(case, bus, lower, upper), objective=objective)
    return context.budget.spent or bound_on(case, context) < math.inf


def _without_ratings(case: Case) -> Case:
    def lifted(branches: Branches) -> Branches:
        return replace(branches, rating=np.full_like(branches.rating, np.inf))

    if choices := case.choices:
        choices = replace(choices, variants=replace(choices.variants, ports=lifted(choices.variants.ports)))
    return replace(case, branches=lifted(case.branches), choices=choices)


def followers_range(case: Case, vm: Interval) -> Interval:
    """Return the outputs' limits or, for those that follow a curve, the range of that within these voltages."""
    units, count = case.units, 2 * len(case.units)
    output = Interval.where(case.follows, Interval.unbounded(count), Interval(units.output_min, units.output_max))
    rules = case.curves[case.follows[case.curves.y]]
    return rules.narrowed(case.curve_operands(output, vm, Interval.concatenate))[:count]


def _is_computed(response: Response) -> Bools:
    """Return the outputs that a power flow computes, or moves by a share of the slack."""
    shares = 0 * response.is_free if response.weights is None else np.pad(response.weights, (0, len(response.weights)))
    return response.is_free | (shares > 0)


def _is_held(case: Case, response: Response) -> Bools:
    """Return the buses whose voltage a unit holds whatever happens."""
    is_held = np.isin(np.arange(len(case.buses)), case.regulated_bus[response.is_free[len(case.units) :]])
    terms = case.rows.sums.terms
    has_options = np.bincount(terms.entry, terms.operand == Operand.OPTION, len(case.rows)) > 0
    is_held[terms.element[has_options[terms.entry] & (terms.operand == Operand.VM)]] = False  # its gen may be off
    return is_held if response.lets_go is None else is_held & ~response.lets_go


def while_moving(case: Case, first_q: Interval, response: Response) -> Case:
    """Return a case that has every state on the controllers' way, with any set points that the given one allows."""
    buses, units, count, terms = case.buses, case.units, len(case.units), case.rows.sums.terms
    is_held, is_free = _is_held(case, response), _is_computed(response)
    vm_min = np.where(is_held, buses.vm_min, np.minimum(buses.vm_min, ON_THE_WAY[0]))
    vm_max = np.where(is_held, buses.vm_max, np.maximum(buses.vm_max, ON_THE_WAY[1]))
    output = Interval.where(is_free, Interval.unbounded(2 * count), followers_range(case, Interval(vm_min, vm_max)))
    output = Interval.where(case.follows, output | Interval.concatenate([first_q, first_q]), output)
    places = np.where(terms.operand <= Operand.Q, case.places(terms), -1)
    is_moving = np.append(is_free | case.follows, True)[places]
    return replace(
        without_cost(case),
        buses=replace(buses, vm_min=vm_min, vm_max=vm_max),
        units=replace(units, output_min=output.lo, output_max=output.hi),
        rows=case.rows[np.bincount(terms.entry, is_moving, len(case.rows)) == 0],
        curves=Curves.none(),
    )
