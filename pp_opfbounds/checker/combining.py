"""Computes the B of a `bound` step. Coefficients and multipliers are integers in units, so nothing here is rounded."""

from collections import defaultdict
from functools import cache
from itertools import islice
from math import inf, isqrt
from typing import Any

from .facts import FACTS, Facts
from .problem import CONSTANT, Form
from .ranges import BITS, ONE, UNIT, ZERO, End, Range, within
from .reading import hints, require

Row = tuple[list[tuple[int, int]], Range]
"""Terms with exact coefficients, and a range of their sum."""


class Rest(defaultdict[int, int]):
    """The coefficients that are left, and the least that the subtracted rows add up to, in squares of units."""

    least: End = 0

    def subtract(self, row: Row, multiplier: int) -> None:
        terms, allowed = row
        for term, coefficient in terms:
            self[term] -= multiplier * coefficient
        self.least += multiplier * (allowed.lo if multiplier > 0 else allowed.hi) if multiplier else 0


class Combiner:
    """Combines the facts of one set of stated ranges, with a step's multipliers, into a lower bound."""

    def __init__(self, facts: Facts, centres: list[Range], counts: dict[str, int]) -> None:
        self._facts, self._problem, self._counts = facts, facts.problem, counts
        self._variables = [*facts.stated["output"], *facts.stated["sum"], *facts.vm]
        self._range = cache(self._range_of)
        self._kept_row = cache(self._row)
        self._cost = self._rounded(facts.cost(centres), ZERO)
        self._cancelling = {
            (k, name): self._cancel(k, name) for k in range(len(facts.links)) for name in ("drop", "imag")
        }

    def _range_of(self, term: int) -> Range:
        """Return the range of one term of a form."""
        problem, vm = self._problem, self._facts.vm
        if term == CONSTANT:
            return ONE
        if term < problem.first_variable_term:
            i, j = divmod(term, problem.n)
            return vm[i].square() if i == j else within((vm[i] * vm[j]).hi)
        variable, part = divmod(term - problem.first_variable_term, 3)
        x = self._variables[variable]
        return problem.piecewise(variable, x) if part == 2 else x.square() if part else x

    def _rounded(self, form: Form, allowed: Range) -> Row:
        """Round a form that lies in `allowed` to a row, whose range is widened by what the rounding can change."""
        require(all(value.size < inf for value in form.values()), "a coefficient is too large")
        error = sum((each.hi - each.lo) * self._range(term).size for term, each in form.items() if each.hi > each.lo)
        terms = [(term, value.lo) for term, value in form.items() if value.lo]
        return terms, allowed + within(error if error == inf else -(-error >> BITS))

    def _row(self, name: str | None, k: int) -> Row:
        """Return the row of a fact or, if `name` is None, of flow k, whose range is then only its rounding error."""
        return self._rounded(*((self._problem.flow(k), ZERO) if name is None else FACTS[name][0](self._facts, k)))

    def _curve_row(self, k: int, on_x: int, on_y: int = 0) -> Row:
        """Return the row of that weighted sum of a curve's x and y. Without a piece there is no point to hold for."""
        problem, a, b = self._problem, Range(on_x, on_x), Range(on_y, on_y)
        curve = problem.curves[k]
        least = min((piece.least(a, b) for piece in curve.within(self._facts.stated)), default=0)
        return self._rounded(problem.form(*curve.x) * a + problem.x(curve.y) * b, Range(least, inf))

    def _cancel(self, k: int, name: str) -> tuple[int, int, int, int, int, Row]:
        """Return a link's two terms, a fact's coefficients on them, the sum of their squares, and the fact's row."""
        (i, j, *_), n, row = self._facts.links[k], self._problem.n, self._row(name, k)
        a, b = (dict(row[0]).get(term, 0) for term in (i * n + j, j * n + i))
        return i * n + j, j * n + i, a, b, a * a + b * b or 1, row

    def least(self, target: Form, weight: int, step: dict[str, Any], pattern: list[list[int]]) -> End:
        """Return B, in units: a lower bound on the target plus `weight` times the cost."""
        rest = self.rest(target, weight, step, pattern)
        for link in range(len(self._facts.links)):
            for name in ("drop", "imag"):
                rest.subtract(self._cancelling[link, name][-1], self.projection(rest, link, name))
        least = rest.least * UNIT + self._least_of_terms(rest)
        return least if least == -inf else least >> 2 * BITS

    def projection(self, rest: Rest, link: int, name: str) -> int:
        """Return the multiplier with which `drop` or `imag` cancels its share of what is left on a link's product."""
        first, second, a, b, squares, _ = self._cancelling[link, name]
        return (rest[first] * a + rest[second] * b) // squares

    def rest(self, target: Form, weight: int, step: dict[str, Any], pattern: list[list[int]]) -> Rest:
        """Return the target plus `weight` times the cost, less the step's facts and squares."""
        subtract = (rest := Rest(int)).subtract
        subtract(self._rounded(target, ZERO), -UNIT)
        subtract(self._cost, -weight)
        row_of = self._kept_row if target else self._row  # one set of ranges serves many targets, but one cost
        for name, values in step["multipliers"].items():
            if name == "curve":
                weights = hints(values, 2 * self._counts[name])
                for first in range(0, len(weights), 2):
                    subtract(self._curve_row(first // 2, *weights[first : first + 2]), UNIT)
                continue
            for k, multiplier in enumerate(hints(values, self._counts[FACTS[name][1]])):
                if multiplier:
                    subtract(row_of(name, k), multiplier)
        ends = self._problem.ends
        on_flows = defaultdict(int, enumerate(hints(step.get("apparent", []), 2 * len(ends))))
        for end, (*_, rating) in enumerate(ends if on_flows and not self._problem.limits_current else []):
            on_p, on_q = on_flows[end], on_flows[len(ends) + end]
            if rating and (on_p or on_q):
                subtract(row_of(None, end), on_p)
                subtract(row_of(None, len(ends) + end), on_q)
                rest.least -= rating.hi * (isqrt(on_p * on_p + on_q * on_q) + 1)
        self._subtract_squares(rest, pattern, step["factor"])
        return rest

    def _subtract_squares(self, rest: dict[int, int], pattern: list[list[int]], factor: Any) -> None:
        """Subtract from `rest` the square that each column of the factor gives."""
        n, count = self._problem.n, 2 * sum(map(len, pattern))
        require(len(factor) == count, "the factor does not fit the pattern")
        values = iter(hints(factor, count))
        for buses in pattern:
            entries = list(zip(buses, values, values, strict=False))
            for place, (j, c, d) in enumerate(entries):
                rest[j * n + j] -= c * c + d * d
                c, d, row = 2 * c, 2 * d, j * n
                for i, a, b in islice(entries, place):
                    rest[i * n + j] -= a * c + b * d
                    rest[row + i] -= a * d - b * c

    def _least_of_terms(self, rest: dict[int, int]) -> End:
        """Return the least that the remaining terms can add up to, in cubes of units."""
        least: End = 0
        n = self._problem.n
        for variable, x in enumerate(self._variables):
            term, bus = self._problem.first_variable_term + 3 * variable, variable + n - len(self._variables)
            square = term + 1 if bus < 0 else bus * n + bus
            if rest.get(square) and x.size < inf and (bus < 0 or rest.get(term)):
                slope, bend = rest.pop(term, 0), rest.pop(square)
                if bend > 0 and 2 * bend * x.lo < -slope * UNIT < 2 * bend * x.hi:
                    least += -slope * slope * UNIT // (4 * bend)
                else:
                    least += min(slope * end + (bend * end * end >> BITS) for end in (x.lo, x.hi))
        for term, value in rest.items():
            least += value * (self._range(term).lo if value > 0 else self._range(term).hi) if value else 0
        return least
