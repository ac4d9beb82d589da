"""The `solution` step: an exact feasible point lies near a given one."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import compress
from math import inf
from typing import Any

from .problem import Form, Problem, polynomial_at, total
from .ranges import BITS, ONE, TWO, UNIT, ZERO, Complex, End, Range, within
from .reading import MOST_PRODUCTS, hints, number, pattern, require

Equation = tuple[Range, dict[int, Range]]
"""A value, and its derivatives by variable."""


def _at_end(problem: Problem, z: list[Range], end: int) -> tuple[Complex, Complex]:
    """Return S / v at a branch end, whose magnitude is |I|, and its derivative by the other end's v."""
    (bus, other_bus, own, other, _), n = problem.ends[end], problem.n
    mutual = other.conj().times(Complex.at(z[n + bus] - z[n + other_bus]))
    return own.conj().scaled(z[bus]).plus(mutual.scaled(z[other_bus])), mutual


def equations(problem: Problem, z: list[Range]) -> list[Equation]:
    """Return the balances and the couplings with equal limits, enclosed on the box z."""
    n = problem.n
    result: list[Equation] = []
    at_ends = [_at_end(problem, z, end) for end in range(len(problem.ends))]
    for k in range(2 * n):
        part, bus = divmod(k, n)
        v, slopes = z[bus], defaultdict[int, Range](lambda: ZERO)
        value, slopes[bus] = problem.demand[k] + problem.shunt[k] * v.square(), TWO * problem.shunt[k] * v
        for output in problem.outputs_in[k]:
            value, slopes[2 * n + output] = value - z[2 * n + output], -ONE
        for end in problem.flows_in[bus]:
            (_, other_bus, own, *_), (per_volt, mutual) = problem.ends[end], at_ends[end]
            by_angle = (mutual.re if part else -mutual.im) * v * z[other_bus]
            value += per_volt[part] * v
            slopes[bus] += per_volt[part] + own.conj()[part] * v
            slopes[other_bus] += mutual[part] * v
            slopes[n + bus] += by_angle
            slopes[n + other_bus] -= by_angle
        result.append((value, dict(slopes)))
    for terms, allowed in compress(problem.couplings, problem.is_equation):
        on_outputs = total([Form({2 * n + output: weight}) for output, weight in terms])
        result.append((_coupled(problem, z, terms) - allowed, on_outputs))
    return result


def _coupled(problem: Problem, z: list[Range], terms: list[tuple[int, Range]]) -> Range:
    return sum((z[2 * problem.n + output] * weight for output, weight in terms), ZERO)


def _require_limits(problem: Problem, z: list[Range]) -> None:
    """Refuse unless every inequality of the problem holds on all of the box z."""

    def require_within(value: Range, lower: Any, upper: Any, name: str) -> None:
        inner = Range(-inf if lower is None else number(lower).hi, inf if upper is None else number(upper).lo)
        require(inner.holds(value), f"the box is not within the limits of {name}")

    n, stated = problem.n, problem.stated
    for bus, (lower, upper, *_) in enumerate(stated["buses"]):
        require_within(z[bus], max(lower or 0, 0), upper, f"bus {bus}")
    for output, (lower, upper, _) in enumerate(stated["outputs"]):
        require_within(z[2 * n + output], lower, upper, f"output {output}")
    for k, (*_, lower, upper) in enumerate(stated["couplings"]):
        if not problem.is_equation[k]:
            require_within(_coupled(problem, z, problem.couplings[k][0]), lower, upper, f"coupling {k}")
    for k, (i, j, *_, lower, upper) in enumerate(stated["branches"]):
        require_within(z[n + i] - z[n + j], lower, upper, f"the angle of branch {k}")
    for end, (bus, *_, rating) in enumerate(problem.ends):
        if rating:
            flow = _at_end(problem, z, end)[0].square() * (ONE if problem.limits_current else z[bus].square())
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
    _require_limits(problem, z)
    jacobian: list[list[tuple[int, Range]]] = [[] for _ in z]
    count, residual, at_centre = 0, 0, [value for value, _ in equations(problem, box(problem, step, ZERO)[0])]
    for (value, slopes), central, scale in zip(equations(problem, z), at_centre, step["scales"], strict=True):
        require(scale or not value.size, "an equation that is left out is not zero")
        if scale:
            for k, slope in slopes.items():
                jacobian[k].append((count, slope * weights[k] * number(scale)))
            count, residual = count + 1, residual + (central * number(scale)).size ** 2
    least_square = _least_square(jacobian, count, step)
    require(radius.lo > 0 and residual * UNIT < least_square * radius.lo**2, "the test for a zero fails")
    outputs = enumerate(z[2 * problem.n :])
    return sum((polynomial_at(problem.polynomials[k], x) + problem.piecewise(k, x)).hi for k, x in outputs)
