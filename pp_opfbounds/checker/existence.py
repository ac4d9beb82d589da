"""The `solution` step: an exact feasible point lies near a given one."""

from collections import defaultdict
from itertools import combinations_with_replacement, compress
from math import inf
from typing import Any

from .problem import Form, Problem, polynomial_at, total
from .ranges import BITS, ONE, TWO, UNIT, ZERO, Complex, End, Range, within
from .reading import MOST_PRODUCTS, hints, number, pattern, require

Equation = tuple[Range, dict[int, Range]]
"""A value, and its derivatives by variable."""


def _at_end(problem: Problem, z: list[Range], end: int) -> tuple[Complex, Complex]:
    """S / v, whose magnitude is |I|, and its derivative by the other end's v."""
    (bus, other_bus, own, other, _), n = problem.ends[end], problem.n
    mutual = other.conj().times(Complex.at(z[n + bus] - z[n + other_bus]))
    return own.conj().scaled(z[bus]).plus(mutual.scaled(z[other_bus])), mutual


def equations(problem: Problem, z: list[Range]) -> list[Equation]:
    """The balances and the couplings with equal limits, enclosed on the box z."""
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
    """With the variables' weights."""
    z = [number(a) + number(b) for a, b in zip(step["point"], step["correction"], strict=True)]
    require(len(z) == 2 * problem.n + len(problem.output), "the point has the wrong length")
    weights = [number(weight) for weight in step["weights"]]
    for k, angle in enumerate(problem.fixed_angle, problem.n):
        if angle:
            z[k], weights[k] = angle, ZERO
    return [value + within((radius * weight).size) for value, weight in zip(z, weights, strict=True)], weights


def _least_square(rows: list[dict[int, Range]], columns: list[list[int]], factor: Any) -> End:
    """Sigma squared."""
    by_variable = defaultdict(list)
    for row, slopes in enumerate(rows):
        for variable, slope in slopes.items():
            by_variable[variable].append((row, slope))
    require(sum(len(each) ** 2 for each in by_variable.values()) <= MOST_PRODUCTS, "the Jacobian is too dense")
    squares: dict[tuple[int, int], int] = defaultdict(int)
    values = iter(hints(factor, sum(map(len, columns))))
    for column in columns:
        for (i, a), (j, b) in combinations_with_replacement(zip(column, values, strict=False), 2):
            squares[i, j] -= a * b
    rest = defaultdict(lambda: ZERO, {at: Range(exact >> BITS, (exact >> BITS) + 1) for at, exact in squares.items()})
    for entries in by_variable.values():
        for (i, x), (j, y) in combinations_with_replacement(entries, 2):
            rest[i, j] += x * y
    margins = [rest.pop((i, i), ZERO).lo for i in range(len(rows))]
    for (i, j), value in rest.items():
        margins[i], margins[j] = margins[i] - value.size, margins[j] - value.size
    return min(margins, default=UNIT)


def cost_of_solution(problem: Problem, step: dict[str, Any]) -> End:
    """An exact solution costs at most this."""
    radius = number(step["radius"])
    z, weights = box(problem, step, radius)
    _require_limits(problem, z)
    rows, residual, at_centre = [], 0, equations(problem, box(problem, step, ZERO)[0])
    for (value, slopes), (central, _), scale in zip(equations(problem, z), at_centre, step["scales"], strict=True):
        require(scale or not value.size, "an equation that is left out is not zero")
        if scale:
            rows.append({k: slope * weights[k] * number(scale) for k, slope in slopes.items()})
            residual += (central * number(scale)).size ** 2
    least_square = _least_square(rows, pattern(step["pattern"], len(rows)), step["factor"])
    require(radius.lo > 0 and residual * UNIT < least_square * radius.lo**2, "the test for a zero fails")
    outputs = enumerate(z[2 * problem.n :])
    return sum((polynomial_at(problem.polynomials[k], x) + problem.piecewise(k, x)).hi for k, x in outputs)
