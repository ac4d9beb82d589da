"""The `solution` step: an exact feasible point lies near a given one."""

from collections import defaultdict
from math import inf
from typing import Any

from .problem import Problem, polynomial_at
from .ranges import ONE, TWO, UNIT, ZERO, Complex, End, Range, within
from .reading import MOST_PRODUCTS, hints, index, number, pattern, require

Equation = tuple[Range, dict[int, Range]]
"""A value, and its derivatives by variable."""


def _at_end(problem: Problem, z: list[Range], end: int) -> tuple[Complex, Complex]:
    """S / v, whose magnitude is |I|, and its derivative by the other end's v."""
    (bus, other_bus, own, other, _), n = problem.ends[end], problem.n
    mutual = other.conj().times(Complex.at(z[n + bus] - z[n + other_bus]))
    return own.conj().scaled(z[bus]).plus(mutual.scaled(z[other_bus])), mutual


def equations(problem: Problem, z: list[Range]) -> list[Equation]:
    """The balances and the couplings with equal limits, enclosed on the box z."""
    n, result = problem.n, []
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
    for (terms, allowed), (*_, lower, upper) in zip(problem.couplings, problem.stated["couplings"], strict=True):
        if _is_equation(lower, upper):
            slopes = defaultdict(lambda: ZERO)
            for output, weight in terms:
                slopes[2 * n + output] += weight
            result.append((_coupled(problem, z, terms) - allowed, dict(slopes)))
    return result


def _is_equation(lower: Any, upper: Any) -> bool:
    return lower is not None and upper is not None and float(lower) == float(upper)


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
        if not _is_equation(lower, upper):
            require_within(_coupled(problem, z, problem.couplings[k][0]), lower, upper, f"coupling {k}")
    for k, (i, j, *_, lower, upper) in enumerate(stated["branches"]):
        require_within(z[n + i] - z[n + j], lower, upper, f"the angle of branch {k}")
    for end, (bus, *_, rating) in enumerate(problem.ends):
        if rating:
            flow = _at_end(problem, z, end)[0].square() * (ONE if problem.limits_current else z[bus].square())
            require(flow.hi <= rating.square().lo, f"the box is not within the rating at end {end}")


def box(problem: Problem, step: dict[str, Any], radius: int) -> tuple[list[Range], set[int]]:
    """With the variables that are free."""
    n = problem.n
    z = [number(a) + number(b) for a, b in zip(step["point"], step["correction"], strict=True)]
    require(len(z) == 2 * n + len(problem.output), "the point has the wrong length")
    free = {index(variable, len(z)) for variable in step["free"]}
    for bus, angle in enumerate(problem.fixed_angle):
        if angle:
            z[n + bus] = angle
            free.discard(n + bus)
    return [value + within(radius) if k in free else value for k, value in enumerate(z)], free


def _least_square(rows: list[dict[int, Range]], columns: list[list[int]], factor: Any) -> End:
    """Sigma squared, in squares of units."""
    by_variable = defaultdict(list)
    for row, slopes in enumerate(rows):
        for variable, slope in slopes.items():
            by_variable[variable].append((row, slope))
    require(sum(len(each) ** 2 for each in by_variable.values()) <= MOST_PRODUCTS, "the Jacobian is too dense")
    gram: dict[tuple[int, int], Range] = defaultdict(lambda: ZERO)
    for entries in by_variable.values():
        for place, (j, b) in enumerate(entries):
            for i, a in entries[: place + 1]:
                gram[i, j] += a * b
    squares: dict[tuple[int, int], int] = defaultdict(int)
    values = iter(hints(factor, sum(map(len, columns))))
    for column in columns:
        numbers = list(zip(column, values, strict=False))
        for place, (j, y) in enumerate(numbers):
            for i, x in numbers[: place + 1]:
                squares[i, j] += x * y
    margins = [gram[i, i].lo * UNIT - squares[i, i] for i in range(len(rows))]
    for i, j in gram.keys() | squares.keys():
        if i != j:
            size = max(gram[i, j].hi * UNIT - squares[i, j], squares[i, j] - gram[i, j].lo * UNIT)
            margins[i], margins[j] = margins[i] - size, margins[j] - size
    return min(margins, default=UNIT * UNIT)


def cost_of_solution(problem: Problem, step: dict[str, Any]) -> End:
    """An exact solution costs at most this."""
    (radius,) = hints([step["radius"]], 1)
    require(radius > 0, "the radius is not positive")
    z, free = box(problem, step, radius)
    _require_limits(problem, z)
    both = zip(equations(problem, z), equations(problem, box(problem, step, 0)[0]), strict=True)
    kept = [(at_centre, slopes) for (value, slopes), (at_centre, _) in both if value.size]
    rows, residual = [], 0
    for (value, slopes), scale in zip(kept, map(number, step["scales"]), strict=True):
        rows.append({variable: slope * scale for variable, slope in slopes.items() if variable in free})
        residual += (value * scale).size ** 2
    least_square = _least_square(rows, pattern(step["pattern"], len(rows)), step["factor"])
    require(residual * UNIT * UNIT < least_square * radius * radius, "the test for a zero of the equations fails")
    outputs = enumerate(z[2 * problem.n :])
    return sum((polynomial_at(problem.polynomials[k], x) + problem.piecewise(k, x)).hi for k, x in outputs)
