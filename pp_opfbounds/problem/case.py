"""The AC optimal power flow problem, per unit and in radians.

Every bound is a statement about a `Case`, its floating-point data read as exact real numbers:

    minimise    costs(output) + objective(outputs, scalars, |V|, flows)
    subject to  sum of the units' P + jQ - demand
                    = current_demand |V| + conj(shunt) |V|^2 + sum of V conj(I)            at each bus
                I_from = yff V_from + yft V_to,   I_to = ytf V_from + ytt V_to             on each branch
                |I| or |V conj(I)| <= rating                                               at both ends
                the limits on |V|, on angle differences, on outputs and on scalars, the rows and the curves

A missing limit is infinite. Everything in a case is in service.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from typing import Any, Literal

import numpy as np

from pp_opfbounds.arrays import Bools, Complexes, Floats, FrozenArrays, Ints
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.problem.rows import Linear, Operand, Rows, Sums

FlowLimit = Literal["current", "apparent"]


@dataclass(frozen=True, eq=False)
class Buses(FrozenArrays):
    """These arrays have an entry for each bus."""

    vm_min: Floats
    """The lower limit on |V|, which is at least zero."""
    vm_max: Floats
    """The upper limit on |V|, which is finite."""
    demand: Complexes
    shunt: Complexes
    """The admittance to ground."""
    fixed_angle: Floats
    """The angle of each reference bus, NaN elsewhere. An island may have none, or several."""
    current_demand: Complexes
    """The power that loads of constant current draw at 1 per unit."""

    def __len__(self) -> int:
        return len(self.vm_min)


@dataclass(frozen=True, eq=False)
class Branches(FrozenArrays):
    """Branches are two-ports. They may be parallel, non-reciprocal, or start and end at the same bus."""

    from_bus: Ints
    to_bus: Ints
    yff: Complexes
    yft: Complexes
    ytf: Complexes
    ytt: Complexes
    ratio: Floats
    """With `shift`, the V_from / V_to of an idle branch. Both only guide the choice of variables."""
    shift: Floats
    rating: Floats
    """Shape (branches, 2): the limit at the from end, and that at the to end."""
    angle_min: Floats
    """The lower limit on the from bus's angle minus the to bus's, the shift included."""
    angle_max: Floats

    def __len__(self) -> int:
        return len(self.from_bus)

    def __getitem__(self, index: Any) -> "Branches":
        return Branches(*(array[index] for array in vars(self).values()))

    @classmethod
    def concatenate(cls, parts: Iterable["Branches"]) -> "Branches":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def with_rows(self, places: Ints, rows: "Branches") -> "Branches":
        """Return the branches with those at these places replaced by `rows`."""
        source = np.arange(len(self))
        source[places] = len(self) + np.arange(len(rows))
        return Branches.concatenate([self, rows])[source]

    def idle(self) -> "Branches":
        """Return branches between the same buses that carry nothing and limit nothing."""
        none, unlimited = np.zeros(len(self), complex), np.full(len(self), np.inf)
        limits = {"rating": np.full((len(self), 2), np.inf), "angle_min": -unlimited, "angle_max": unlimited}
        return replace(self, yff=none, yft=none, ytf=none, ytt=none, **limits)

    @property
    def has_one_rating(self) -> Bools:
        """Whether both ends have the same limit."""
        return self.rating[:, 0] == self.rating[:, 1]

    @property
    def ends(self) -> Ints:
        """Shape (2, branches): the from buses and the to buses."""
        return np.array([self.from_bus, self.to_bus])

    @property
    def is_coupled(self) -> Bools:
        """Whether the voltage at one end drives a current at the other."""
        return (self.yft != 0) | (self.ytf != 0)

    def places_among(self, others: "Branches") -> Ints | None:
        """Return where these stand among the others, by their buses and in their order, or None if one is missing."""
        theirs = enumerate(zip(others.from_bus.tolist(), others.to_bus.tolist(), strict=True))
        ours = zip(self.from_bus.tolist(), self.to_bus.tolist(), strict=True)
        places = [next((place for place, ends in theirs if ends == wanted), -1) for wanted in ours]
        return None if -1 in places else np.array(places, np.intp)


@dataclass(frozen=True, eq=False)
class Units(FrozenArrays):
    """Units are all that is dispatchable, as injections. An *output* is one P or one Q: all P first, then all Q."""

    bus: Ints
    output_min: Floats
    output_max: Floats

    def __len__(self) -> int:
        return len(self.bus)


@dataclass(frozen=True, eq=False)
class Regulation(FrozenArrays):
    """It says what a power flow keeps of a point, and what it computes."""

    is_free: Bools
    """The outputs that are computed: the P of each slack, and the Q of each unit that holds a voltage."""
    bus: Ints
    """For each unit, the bus whose voltage it holds if its Q is free."""
    follows: Bools
    """The outputs that a controller sets, by their curves."""


@dataclass(frozen=True, eq=False)
class Scalars(FrozenArrays):
    """Scalars are variables that belong to no bus, such as a battery's charge. Their limits are finite."""

    scalar_min: Floats = field(default_factory=lambda: np.empty(0))
    scalar_max: Floats = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.scalar_min)


@dataclass(frozen=True, eq=False)
class Costs(FrozenArrays):
    """Each output costs a polynomial, plus the largest of its segments' lines if it has any.

    If a slope is lower than the one before it, that cost is not convex. Each of its lines then holds until it meets
    the next.
    """

    polynomial: Floats
    """Shape (outputs, at least 3): column k multiplies the k-th power. It need not be convex."""
    segment_output: Ints
    segment_slope: Floats
    segment_intercept: Floats

    @cached_property
    def curves(self) -> Curves:
        """The piecewise costs that are not convex. The x and the y of each are the number of its output."""
        output, slope, intercept = self.segment_output, self.segment_slope, self.segment_intercept
        goes_on, rise = np.diff(output) == 0, np.diff(slope)
        if not (is_bent := np.isin(output, output[1:][goes_on & (rise < 0)])).any():
            return Curves.none()
        with np.errstate(all="ignore"):
            corner = -np.diff(intercept) / rise
        start, end = (
            np.r_[-np.inf, np.where(goes_on, corner, -np.inf)],
            np.r_[np.where(goes_on, corner, np.inf), np.inf],
        )
        return Curves(output, output, start, end, np.c_[slope, slope], np.c_[intercept, intercept])[is_bent]

    @property
    def convex_part(self) -> "Costs":
        """The costs without those `curves`."""
        return self._with_segments(~np.isin(self.segment_output, self.curves.x)) if self.curves else self

    def _with_segments(self, kept: Bools) -> "Costs":
        return Costs(self.polynomial, self.segment_output[kept], self.segment_slope[kept], self.segment_intercept[kept])

    def piecewise(self, output: Floats) -> Floats:
        """Return the piecewise cost of each output that has one, and zero for the others."""
        highest = np.full(len(output), -np.inf)
        lines = self.segment_slope * output[self.segment_output] + self.segment_intercept
        np.maximum.at(highest, self.segment_output, lines)
        if self.curves:
            own = self.curves[self.curves.at_x(output)]
            highest[own.x] = own.slope[:, 0] * output[own.x] + own.intercept[:, 0]
        return np.where(np.isneginf(highest), 0.0, highest)

    def per_output(self, output: Floats) -> Floats:
        smooth = np.polynomial.polynomial.polyval(output, self.polynomial.T, tensor=False).astype(float)
        return smooth + self.piecewise(output)

    def total(self, output: Floats) -> float:
        return float(self.per_output(output).sum())

    def thinned(self, most: int) -> "Costs":
        """Return nearly the same convex costs, with about `most` segments of an output that has more.

        The segments that stay are spread evenly by rank, and by slope.
        """
        kept = np.ones(len(self.segment_output), dtype=bool)
        for output in np.flatnonzero(np.bincount(self.segment_output) > most):
            own = np.flatnonzero(self.segment_output == output)
            own = own[np.argsort(self.segment_slope[own], kind="stable")]
            slopes = self.segment_slope[own]
            by_rank = np.linspace(0, len(own) - 1, most // 2).astype(np.intp)
            by_slope = np.searchsorted(slopes, np.linspace(slopes[0], slopes[-1], most // 2))
            kept[np.delete(own, np.union1d(by_rank, by_slope))] = False
        return self._with_segments(kept)


@dataclass(frozen=True, eq=False)
class Variants(FrozenArrays):
    """A variant is what an option makes of a branch. Every option has one for each branch of its choice."""

    option: Ints
    branch: Ints
    ports: Branches
    """The two-port between the branch's buses. An open one has no mutual admittance, and neither has an ideal one."""
    is_ideal: Bools
    """Whether the variant is a closed switch, which makes its buses one."""
    is_switched: Bools
    """Whether the choice opens and closes the branch, so that it counts for supply and for being radial."""
    joins: Bools
    """Whether the variant connects its two buses."""
    fed_bus: Ints
    """In a radial setting, the end that is further from the slack; else -1."""

    def __len__(self) -> int:
        return len(self.option)

    def __getitem__(self, index: Any) -> "Variants":
        return Variants(*(column[index] for column in vars(self).values()))

    @classmethod
    def concatenate(cls, parts: Iterable["Variants"]) -> "Variants":
        columns: Any = zip(*(vars(part).values() for part in parts), strict=True)
        joined: list[Any] = [(Branches if isinstance(each[0], Branches) else np).concatenate(each) for each in columns]
        return cls(*joined)


@dataclass(frozen=True, eq=False)
class Choices(FrozenArrays):
    """A choice is a list of options, of which exactly one is chosen. A *setting* marks the chosen ones.

    The case's own entry for a decided branch is a *slot*: it carries nothing until a variant fills it.
    """

    choice: Ints
    """The choice of each option, in rising order. Within a choice, like options are neighbours."""
    changes: Floats
    """How many of the user's cells each option changes."""
    position: Floats
    """Each option's place among the taps or steps of its choice."""
    origin: Ints
    """Options that differ only in the direction of feeding share this number."""
    variants: Variants
    slack_buses: Ints
    """Every bus that some setting connects to one of these must be connected."""
    is_radial: bool
    max_changes: float

    def __len__(self) -> int:
        return len(self.choice)

    @property
    def count(self) -> int:
        """The number of choices, whereas `len` is that of their options."""
        return int(self.choice[-1]) + 1

    def sum(self, values: Any) -> Floats:
        """Add up a value per option for each choice."""
        return np.bincount(self.choice, values, self.count).astype(float)

    def best(self, score: Floats) -> Bools:
        """Return the setting with the highest score in each choice."""
        order = np.lexsort((-score, self.choice))
        return np.isin(np.arange(len(self)), order[np.searchsorted(self.choice, np.arange(self.count))])


@dataclass(frozen=True, eq=False)
class Case:
    """A case is one AC optimal power flow problem, as this module's docstring states it."""

    base_mva: float
    buses: Buses
    branches: Branches
    units: Units
    rows: Rows
    costs: Costs
    flow_limit: FlowLimit
    objective: Sums = field(default_factory=lambda: Sums.of(Linear.constants([])))
    """Its entries, if it has any, add to the costs."""
    choices: Choices | None = None
    scalars: Scalars = field(default_factory=Scalars)
    curves: Curves = field(default_factory=Curves.none)
    regulation: Regulation | None = None
    """If it is given, solutions are sought among the points that a power flow reaches. No bound rests on it."""

    @property
    def regulated_bus(self) -> Ints:
        return self.regulation.bus if self.regulation else self.units.bus

    @property
    def follows(self) -> Bools:
        return self.regulation.follows if self.regulation else np.zeros(2 * len(self.units), bool)

    @cached_property
    def typical_power(self) -> float:
        """The total demand, as a scale for powers that have no limits to give them one."""
        return float(np.abs(self.buses.demand + self.buses.current_demand).sum()) or 1.0

    @property
    def is_void(self) -> bool:
        """Whether some limits cross, or a row without terms fails, as in a setting that a constraint forbids."""
        buses, units, rows, constant = self.buses, self.units, self.rows, self.rows.sums.linear.constant
        fails = (rows.sums.terms.term_counts == 0) & ((constant < rows.row_min) | (constant > rows.row_max))
        return bool((buses.vm_min > buses.vm_max).any() or (units.output_min > units.output_max).any() or fails.any())

    def places(self, linear: Linear) -> Ints:
        """Return each term's place among the operands: outputs, scalars, |V|, P and Q into each branch end, options."""
        sizes = np.repeat([len(self.units), len(self.scalars), len(self.buses), len(self.branches), 0], [2, 1, 1, 4, 1])
        return (np.cumsum(sizes) - sizes)[linear.operand] + linear.element

    @property
    def terms(self) -> Linear:
        """All terms of the rows and of the objective."""
        return Sums.concatenate([self.rows.sums, self.objective]).terms

    @property
    def mentioned_outputs(self) -> Ints:
        """The outputs that a row, a curve or the objective mentions."""
        terms = self.terms
        x = self.curves.x[self.curves.x < 2 * len(self.units)]
        return np.r_[self.places(terms)[terms.operand <= Operand.Q], x, self.curves.y]

    @property
    def followed_buses(self) -> Ints:
        """The buses whose |V| a curve mentions."""
        kind, unit = np.divmod(self.curves.x, max(len(self.units), 1))
        return np.unique(self.units.bus[unit[kind == 2]])

    def curve_operands(self, output: Any, vm: Any, join: Callable[[list[Any]], Any] = np.concatenate) -> Any:
        """Return the operands of the curves, as values, ranges or variables. `join` concatenates those."""
        return join([output, vm[self.units.bus]])

    def with_units(self, bus: Ints, lower: Floats, upper: Floats) -> "Case":
        """Return the case with further units at its end, which cost nothing. Their limits are those of P, then Q."""
        units, costs, regulation, count = self.units, self.costs, self.regulation, len(self.units)
        at = np.repeat([count, 2 * count], len(bus))
        segment_output = costs.segment_output + len(bus) * (costs.segment_output >= count)
        if regulation:
            is_free, follows = (np.insert(each, at, False) for each in (regulation.is_free, regulation.follows))
            regulation = replace(regulation, is_free=is_free, bus=np.r_[regulation.bus, bus], follows=follows)
        limits = np.insert(units.output_min, at, lower), np.insert(units.output_max, at, upper)
        return replace(
            self,
            units=Units(np.r_[units.bus, bus], *limits),
            costs=replace(costs, polynomial=np.insert(costs.polynomial, at, 0.0, 0), segment_output=segment_output),
            curves=self.curves.renumbered(count, 0, count + len(bus)),
            regulation=regulation,
        )

    @property
    def parts(self) -> dict[str, Any]:
        """The data by which cases are told apart.

        Saved checkpoints hold hashes of these, so a case has to show only what it uses: rows that join two outputs
        appear as the four arrays that once stated all rows.
        """
        rows = self.rows.as_couplings(len(self.units)) or self.rows
        parts = {"buses": self.buses, "branches": self.branches, "units": self.units, "rows": rows, "costs": self.costs}
        return parts | {
            name: part for name in ("objective", "choices", "scalars", "curves") if (part := getattr(self, name))
        }


@dataclass(frozen=True, eq=False)
class Point(FrozenArrays):
    """A point is voltages and outputs, feasible or not."""

    vm: Floats
    va: Floats
    output: Floats
    options: Floats = field(default_factory=lambda: np.empty(0))
    """The share of each option: 1 or 0 in a solution. Empty if the case has no choices, or the point no opinion."""
    scalars: Floats = field(default_factory=lambda: np.empty(0))
    """The values of the case's scalars. A start may leave this empty."""


class LimitKind(Enum):
    """The arrays of a case that hold limits. A limit is a kind and a position in that array, once flattened."""

    VM_MIN = "vm_min"
    VM_MAX = "vm_max"
    OUTPUT_MIN = "output_min"
    OUTPUT_MAX = "output_max"
    RATING = "rating"
    ANGLE_MIN = "angle_min"
    ANGLE_MAX = "angle_max"
    ROW_MIN = "row_min"
    ROW_MAX = "row_max"
