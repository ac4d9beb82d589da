"""The `solution` step: an exact feasible point lies near a given one."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import filterfalse
from math import inf
from typing import Any, NamedTuple

from .problem import Form, Problem, polynomial_at, total
from .ranges import ANY, BITS, ONE, TWO, UNIT, ZERO, Complex, End, Range, within
from .reading import MOST_PRODUCTS, hints, index, number, pattern, require
from .sums import Part, Ranges, Sum

Equation = tuple[Range, Form]
"""A value, and its derivatives by variable."""
_LARGEST_SUM = UNIT << 200
"""This limit keeps a chain of squares from making ever longer integers."""


class Condition(NamedTuple):
    """A sum that has to lie within two limits, which are as the file has them."""

    name: str
    sum: Sum
    lower: Any
    upper: Any

    def is_equation(self) -> bool:
        return None not in (self.lower, self.upper) and float(self.lower) == float(self.upper) and self.sum.is_linear


def _conditions(problem: Problem, pieces: list[int]) -> Iterator[Condition]:
    """Yield the conditions of the couplings, of the sums, and of the given piece of each curve."""
    stated = problem.stated
    for k, each in enumerate(problem.couplings):
        yield Condition(f"coupling {k}", each, *stated["couplings"][k][-2:])
    for k, each in enumerate(problem.sums):
        yield Condition(f"sum {k}", each, *stated["sums"][k][:2])
    for k, (curve, piece) in enumerate(zip(problem.curves, pieces, strict=True)):
        start, end, *lines = stated["curves"][k][3 + index(piece, len(curve.pieces))]
        yield Condition(f"curve {k}", Sum([Part(ZERO, [(*curve.x, ONE)])], ANY), start, end)
        a, b, c, d = map(float, lines)
        for slope, lower, upper in [(a, b, b)] if (a, b) == (c, d) else [(a, b, None), (c, None, d)]:
            height = Part(ZERO, [("output", curve.y, ONE), (*curve.x, -number(slope))])
            yield Condition(f"curve {k}", Sum([height], ANY), lower, upper)


def _at_end(problem: Problem, z: list[Range], end: int) -> tuple[Complex, Complex]:
    """Return S / v at a branch end, whose magnitude is |I|, and its derivative by the other end's v."""
    (bus, other_bus, own, other, _), n = problem.ends[end], problem.n
    mutual = other.conj().times(Complex.at(z[n + bus] - z[n + other_bus]))
    return own.conj().scaled(z[bus]).plus(mutual.scaled(z[other_bus])), mutual


class Enclosure:
    """All quantities and all conditions of the problem, enclosed on the box z, with each curve on one of its pieces."""

    def __init__(self, problem: Problem, z: list[Range], pieces: list[int]) -> None:
        self._problem, self._z, n = problem, z, problem.n
        self.at_ends = [_at_end(problem, z, end) for end in range(len(problem.ends))]
        ends = list(zip(problem.ends, self.at_ends, strict=True))
        flows = [per_volt[part] * z[end.bus] for part in (0, 1) for end, (per_volt, _) in ends]
        self.ranges: Ranges = {"vm": z[:n], "output": z[2 * n :], "flow": flows, "sum": []}
        for each in problem.sums:
            self.ranges["sum"].append(value := each.at(self.ranges))
            require(value.size < _LARGEST_SUM, "a sum is too large")
        self.conditions = list(_conditions(problem, pieces))

    def _slopes(self, kind: str, k: int) -> Form:
        """Return the derivatives of a voltage, an output or a flow by the variables."""
        problem, z, n = self._problem, self._z, self._problem.n
        if kind != "flow":
            return Form({{"vm": k, "output": 2 * n + k}[kind]: ONE})
        part, end = divmod(k, len(problem.ends))
        (bus, other_bus, own, *_), (per_volt, mutual) = problem.ends[end], self.at_ends[end]
        by_angle = (mutual.re if part else -mutual.im) * z[bus] * z[other_bus]
        near = Form({bus: per_volt[part] + own.conj()[part] * z[bus], n + bus: by_angle})
        return near + Form({other_bus: mutual[part] * z[bus], n + other_bus: -by_angle})

    def equations(self) -> list[Equation]:
        """Return the balances, and the conditions that are equations."""
        problem, result = self._problem, []
        for k, (demand, shunt) in enumerate(zip(problem.demand, problem.shunt, strict=True)):
            v, current = self._z[bus := k % problem.n], problem.current_demand[k]
            terms = [("flow", flow, ONE) for flow in problem.flows_in[k]]
            terms += [("output", output, -ONE) for output in problem.outputs_in[k]]
            value, slopes = self._linear(Part(demand + current * v + shunt * v.square(), terms))
            result.append((value, slopes + Form({bus: current + TWO * shunt * v})))
        for condition in filter(Condition.is_equation, self.conditions):
            value, slopes = self._linear(condition.sum.parts[0])
            result.append((value - number(condition.lower), slopes))
        return result

    def _linear(self, part: Part) -> Equation:
        return part.at(self.ranges), total([self._slopes(kind, k) * weight for kind, k, weight in part.terms])


def _require_limits(problem: Problem, z: list[Range], enclosure: Enclosure) -> None:
    """Refuse unless every inequality of the problem holds on all of the box z."""

    def require_within(value: Range, lower: Any, upper: Any, name: str) -> None:
        inner = Range(-inf if lower is None else number(lower).hi, inf if upper is None else number(upper).lo)
        require(inner.holds(value), f"the box is not within the limits of {name}")

    n, stated = problem.n, problem.stated
    for bus, (lower, upper, *_) in enumerate(stated["buses"]):
        require_within(z[bus], max(lower or 0, 0), upper, f"bus {bus}")
    for output, (lower, upper, _) in enumerate(stated["outputs"]):
        require_within(z[2 * n + output], lower, upper, f"output {output}")
    for each in filterfalse(Condition.is_equation, enclosure.conditions):
        require_within(each.sum.at(enclosure.ranges), each.lower, each.upper, each.name)
    for k, (i, j, *_, lower, upper) in enumerate(stated["branches"]):
        require_within(z[n + i] - z[n + j], lower, upper, f"the angle of branch {k}")
    for end, (bus, *_, rating) in enumerate(problem.ends):
        if rating:
            flow = enclosure.at_ends[end][0].square() * (ONE if problem.limits_current else z[bus].square())
            require(flow.hi <= rating.square().lo, f"the box is not within the rating at end {end}")


def box(problem: Problem, step: dict[str, Any], radius: Range) -> tuple[list[Range], list[Range]]:
    """Return the box of that radius around the step's centre, and the variables' weights."""
    z = [number(a) + number(b) for a, b in zip(step["point"], step["correction"], strict=True)]
    require(len(z) == 2 * problem.n + len(problem.output), "the point has the wrong length")
    weights = [number(weight) for weight in step["weights"]]
    for k, angle in enumerate(problem.fixed_angle, problem.n):
        if angle:
            z[k], weights[k] = angle, ZERO
    return [value + within((radius * weight).size) for value, weight in zip(z, weights, strict=True)], weights


def _gram_rows(columns: Iterable[list[tuple[int, Any]]], count: int, zero: Any) -> Iterator[dict[int, Any]]:
    """Yield each row of M M^T from its diagonal on, for sorted columns of M. All at once would take much memory."""
    starting_at = defaultdict(list)
    for column in filter(None, columns):
        starting_at[column[0][0]].append(column)
    for i in range(count):
        row = defaultdict[int, Any](lambda: zero)
        for column in starting_at.pop(i, []):
            for j, value in column:
                row[j] += column[0][1] * value
            if below := column[1:]:
                starting_at[below[0][0]].append(below)
        yield row


def _least_square(jacobian: list[list[tuple[int, Range]]], count: int, step: dict[str, Any]) -> End:
    """Return sigma squared, by Gershgorin's theorem: no singular value of the Jacobian lies below sigma."""
    require(sum(len(column) ** 2 for column in jacobian) <= MOST_PRODUCTS, "the Jacobian is too dense")
    columns, margins = pattern(step["pattern"], count), [0] * count
    values = iter(hints(step["factor"], sum(map(len, columns))))
    factor = (list(zip(column, values, strict=False)) for column in columns)
    squares = _gram_rows(factor, count, 0)
    for i, rest in enumerate(_gram_rows(jacobian, count, ZERO)):
        for j, exact in next(squares).items():
            rest[j] -= Range(exact >> BITS, -(-exact >> BITS))
        margins[i] += rest.pop(i, ZERO).lo
        for j, value in rest.items():
            margins[i], margins[j] = margins[i] - value.size, margins[j] - value.size
    return min(margins, default=UNIT)


def cost_of_solution(problem: Problem, step: dict[str, Any]) -> End:
    """Check a `solution` step, and return a cost that an exact solution does not exceed."""
    radius = number(step["radius"])
    z, weights = box(problem, step, radius)
    pieces = step["pieces"] if problem.curves else []
    _require_limits(problem, z, on_box := Enclosure(problem, z, pieces))
    jacobian: list[list[tuple[int, Range]]] = [[] for _ in z]
    at_centre = [value for value, _ in Enclosure(problem, box(problem, step, ZERO)[0], pieces).equations()]
    count, residual = 0, 0
    for (value, slopes), central, scale in zip(on_box.equations(), at_centre, step["scales"], strict=True):
        require(scale or not value.size, "an equation that is left out is not zero")
        if scale:
            for k, slope in slopes.items():
                jacobian[k].append((count, slope * weights[k] * number(scale)))
            count, residual = count + 1, residual + (central * number(scale)).size ** 2
    least_square = _least_square(jacobian, count, step)
    require(radius.lo > 0 and residual * UNIT < least_square * radius.lo**2, "the test for a zero fails")
    outputs = enumerate(z[2 * problem.n :])
    costs = (polynomial_at(problem.polynomials[k], x) + problem.piecewise(k, x) for k, x in outputs)
    return sum(costs, problem.objective.at(on_box.ranges)).hi
