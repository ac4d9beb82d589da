"""Situations, and the linear rows that join them.

minimise    the sum of the situations' costs + scalar_price . scalars
subject to  each situation's own equations and limits
            the rows, of which one in each exclusive pair is tight
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pp_opfbounds.ac.check import Solution, sum_values
from pp_opfbounds.ac.limits import is_set_point
from pp_opfbounds.arrays import Floats, FrozenArrays, Ints
from pp_opfbounds.joint.stack import Stack, whose
from pp_opfbounds.problem.case import Case, Costs, LimitKind, Point, Scalars
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.propagation import stated_demand
from pp_opfbounds.problem.row_propagation import operand_box
from pp_opfbounds.problem.rows import Linear, Operand, Rows, Sums
from pp_opfbounds.rounding import Interval

TIGHT = 1e-8
"""A row with less slack is tight. It is far below a solution's tolerance, since a storage adds up all steps' errors."""
_WASTE = 1e-4
"""A pair in which both rows use more than this share of their reach is split. Less is the solver's noise."""
_SECANT_MARGIN = 1e-6
"""This covers the rounding of a secant's weights, given that no reach is below this share of its row's terms."""
_VM_PER_POWER = 0.05
"""A voltage that is this far off weighs as much as a power of the size of all demand."""
_ROOM = 100.0
"""The elastic problem may move a shared quantity by this many times its size."""


@dataclass(frozen=True, eq=False)
class Situation:
    """A situation is one step of a schedule, or one contingency."""

    case: Case
    demand: Interval | None = None
    """If the case's demand is only known to within rounding, this holds it."""
    lifted: Case | None = None
    """The case without the limits that the joining rows imply. Stated twice, a limit has no price of its own."""

    @property
    def has_cost(self) -> bool:
        costs = self.case.costs
        return bool(costs.polynomial.any() or len(costs.segment_output) or len(self.case.objective))


def without_cost(case: Case) -> Case:
    none = np.empty(0)
    costs = Costs(np.zeros((2 * len(case.units), 3)), none.astype(np.intp), none, none)
    return replace(case, costs=costs, objective=Sums.of(Linear.constants([])))


@dataclass(frozen=True, eq=False)
class Exclusive(FrozenArrays):
    """Pairs of rows with the upper limit zero, of which one has to be tight: a storage charges, or it discharges.

    A *mode* is 0 or 1, and says which of the two it is.
    """

    rows: Ints = field(default_factory=lambda: np.empty((2, 0), np.intp))
    reach: Floats = field(default_factory=lambda: np.empty((2, 0)))
    """How far below zero each row can be while the other is tight."""
    chain: Ints = field(default_factory=lambda: np.empty(0, np.intp))
    """The pairs of one storage share this number, and are in the order of time."""

    def __len__(self) -> int:
        return len(self.chain)

    def split(self, modes: Ints, slack: Floats) -> list[Ints]:
        """Return the modes with the most wasteful open pair settled either way, or none if no pair wastes anything."""
        waste = np.where((modes < 0) & (slack.min(axis=0) > TIGHT), (slack / self.reach).min(axis=0), 0.0)
        if waste.max(initial=0.0) < _WASTE:
            return []
        pair = np.argmax(waste * (waste >= _WASTE) * self.reach.sum(axis=0))
        return [np.where(np.arange(len(modes)) == pair, mode, modes) for mode in (0, 1)]


@dataclass(frozen=True, eq=False)
class Joint:
    """A joint problem is situations, and the linear rows that join them."""

    situations: tuple[Situation, ...]
    rows: Rows = field(default_factory=Rows.none)
    """The joining rows, which are linear in the scalars and in terms across the situations."""
    scalars: Scalars = field(default_factory=Scalars)
    exclusive: Exclusive = field(default_factory=Exclusive)
    scalar_price: Floats | None = None
    scalar_step: Ints = field(default_factory=lambda: np.empty(0, np.intp))
    """In a schedule, the step that each scalar belongs to."""
    scalar_guess: Floats = field(default_factory=lambda: np.empty(0))
    """In a schedule, values that the scalars can usually reach, such as the charge at the start."""
    is_elastic: bool = False

    @cached_property
    def bus_count(self) -> int:
        return sum(len(situation.case.buses) for situation in self.situations)

    @property
    def demand(self) -> Interval:
        """The demands of the stack of all situations."""
        demands = [each.demand or stated_demand(each.case) for each in self.situations]
        return Interval.concatenate(
            [each[: len(each) // 2] for each in demands] + [each[len(each) // 2 :] for each in demands]
        )

    @cached_property
    def has_choices(self) -> bool:
        return any(situation.case.choices for situation in self.situations)

    @property
    def objective(self) -> Linear | None:
        """What the scalars add to the cost."""
        if self.scalar_price is None:
            return None
        priced = np.flatnonzero(self.scalar_price)
        return Linear.of(Operand.SCALAR, priced, self.scalar_price[priced]).sum_by(0 * priced, 1)

    def cost_of(self, scalars: Floats) -> float:
        return 0.0 if self.scalar_price is None else float(self.scalar_price @ scalars[: len(self.scalar_price)])

    def stack(self, cases: list[Case], rows: Rows) -> Stack:
        """Return the stack of these cases and joining rows, with this problem's scalars and their cost."""
        return Stack(cases, rows, self.scalars, self.objective)

    def slack_in(self, stack: Stack, point: Point) -> Floats:
        """Return how far below zero the exclusive rows are at a point of the stack. The shape is (2, pairs)."""
        return -sum_values(stack.case, point, stack.case.rows.sums)[stack.joining_rows][self.exclusive.rows]

    def rows_in(self, modes: Ints) -> Rows:
        """Return the rows with those made equations that the modes hold tight. The mode -1 leaves its pair open."""
        pairs, row_min = np.flatnonzero(modes >= 0), self.rows.row_min.copy()
        row_min[self.exclusive.rows[modes[pairs], pairs]] = 0.0
        return replace(self.rows, row_min=row_min)

    @cached_property
    def secants(self) -> Rows:
        """With these rows, each exclusive pair is relaxed to its convex hull."""
        first, second = (
            self.rows.sums.linear[rows] * (-1 / reach)
            for rows, reach in zip(self.exclusive.rows, self.exclusive.reach, strict=True)
        )
        return Rows.within(first + second, -np.inf, 1 + _SECANT_MARGIN)

    @property
    def hull(self) -> Rows:
        return Rows.concatenate([self.rows, self.secants])

    @cached_property
    def _shared_keys(self) -> Ints:
        linear = self.rows.sums.linear
        return np.unique(_keys(linear)[linear.operand != Operand.SCALAR])

    @cached_property
    def shared(self) -> Linear:
        """An entry for each quantity of a situation that the rows mention."""
        element, operand = np.divmod(self._shared_keys, len(Operand))
        return Linear.of(operand, element)

    def places(self, linear: Linear) -> Ints:
        """Return each term's place among the scalars and then the shared quantities."""
        shared = len(self.scalars) + np.searchsorted(self._shared_keys, _keys(linear))
        return np.where(linear.operand == Operand.SCALAR, linear.element, shared)

    @cached_property
    def box(self) -> Interval:
        """Finite ranges of the scalars and then the shared quantities. It is empty if some situation has no point."""
        return Interval.concatenate([Interval(self.scalars.scalar_min, self.scalars.scalar_max), self._shared_box])

    @cached_property
    def _shared_box(self) -> Interval:
        boxes, shared = [], self.shared
        numbers, elements = whose(shared)
        ends = np.searchsorted(numbers, np.arange(len(self.situations) + 1))
        for situation, first, last in zip(self.situations, ends, ends[1:], strict=False):
            boxes.append(_range_of(situation, Linear.of(shared.operand[first:last], elements[first:last])))
        return Interval.concatenate(boxes)

    def with_scalars(self, scalars: Scalars, price: Floats) -> "Joint":
        """Return the problem with these scalars. It keeps the shared quantities' ranges, which take long to derive."""
        joint = replace(self, scalars=scalars, scalar_price=price)
        vars(joint)["_shared_box"] = self._shared_box
        return joint

    def surcharges(self, row_prices: Floats) -> Linear:
        """Return, for each situation, what these multipliers of the rows add to its cost. It is in its own terms."""
        linear = self.rows.sums.linear
        terms = (linear * -row_prices).keeping(linear.operand != Operand.SCALAR)
        number, element = whose(terms)
        return Linear(number, terms.operand, element, terms.weight, np.zeros(len(self.situations))).merged()

    def elastic(self) -> "Joint":
        """Return the problem of the least distance between what the situations can do and what the rows allow.

        That distance is zero if and only if this problem has a solution.
        """
        shared, linear, first = self.shared, self.rows.sums.linear, len(self.scalars)
        typical = self.situations[0].case.typical_power
        terms = linear.keeping(linear.operand != Operand.SCALAR)
        for side, sign in enumerate((1.0, -1.0)):
            slack = self.places(terms) + side * len(shared)
            operand = np.full(len(slack), Operand.SCALAR, np.intp)
            linear += Linear(terms.entry, operand, slack, sign * terms.weight, 0 * linear.constant)
        is_vm = np.tile(shared.operand == Operand.VM, 2)
        room = np.where(is_vm, 1.0, _ROOM * (np.tile(self.box.magnitude[first:], 2) + typical))
        situations = (
            Situation(without_cost(each.case), each.demand, each.lifted and without_cost(each.lifted))
            for each in self.situations
        )
        return Joint(
            tuple(situations),
            replace(self.rows, sums=Sums.of(linear)),
            Scalars(np.r_[self.scalars.scalar_min, 0 * room], np.r_[self.scalars.scalar_max, room]),
            self.exclusive,
            np.r_[np.zeros(first), np.where(is_vm, typical / _VM_PER_POWER, 1.0)],
            is_elastic=True,
        )


def mentioning(case: Case, terms: Linear) -> Case:
    """Return the case with these terms in its objective at no cost, so that no limit assumes their prices."""
    return replace(case, objective=Sums.concatenate([case.objective, Sums.of(terms * 0.0)]))


def _keys(linear: Linear) -> Ints:
    return linear.element * len(Operand) + linear.operand


def _range_of(situation: Situation, terms: Linear) -> Interval:
    """Return finite ranges of these quantities of a situation, which are empty if it has no point."""
    case, places = situation.case, situation.case.places(terms)
    if (is_option := terms.operand == Operand.OPTION).any():
        others = _range_of(situation, terms.keeping(~is_option))
        return Interval(np.r_[others.lo, np.zeros(is_option.sum())], np.r_[others.hi, np.ones(is_option.sum())])[
            np.argsort(np.argsort(is_option, kind="stable"))
        ]
    if (terms.operand <= Operand.VM).all():
        lower, upper = np.r_[case.units.output_min, case.buses.vm_min], np.r_[case.units.output_max, case.buses.vm_max]
        if np.isfinite(upper[places] - lower[places]).all():
            return Interval(lower[places], upper[places])
    limits = initial_limits(Network(mentioning(case, terms)), situation.demand)
    return Interval(np.ones(len(places)), np.zeros(len(places))) if limits.empty else operand_box(case, limits)[places]


@dataclass(frozen=True, eq=False)
class JointSolution:
    """A point of a joint problem that passed the check."""

    joint: Joint
    solutions: list[Solution]
    """The solution of each situation. Their prices are those of the whole problem."""
    scalars: Floats
    cost: float
    violation: float
    slack: Floats
    """Shape (2, pairs): how far below zero the exclusive rows are."""
    row_prices: Floats | None
    scalar_prices: Floats | None
    is_collapsed: bool
    collapsed_cost: float
    moved: dict[int, Point] = field(default_factory=dict)
    """By the number of a contingency that needs curative action, its base's point with the moved set points."""
    held_by: tuple[int, ...] = ()
    """Contingencies that hold it back, though they are not among its situations."""

    def is_held_back(self, number: int) -> bool:
        """Return whether a limit binds in this situation. Set points do not count, as nearly all have a price."""
        case, prices = self.joint.situations[number].case, self.solutions[number].prices
        return prices is not None and any(prices.of(kind)[~is_set_point(case, kind)].any() for kind in LimitKind)

    @property
    def modes(self) -> Ints:
        return self.slack.argmin(axis=0)
