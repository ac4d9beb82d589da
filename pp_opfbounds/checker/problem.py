"""The problem at the head of the file, and its quantities as forms."""

from functools import cache, lru_cache
from math import inf
from typing import Any, NamedTuple

from .ranges import NOT_NEGATIVE, ONE, ZERO, Complex, Range
from .reading import index, limits, number, require

CONSTANT = -1
"""The term of a form's constant."""
Phasor = list[tuple[int, Complex]]
"""A sum of buses' voltages times coefficients."""


class Form(dict[int, Range]):
    """A linear form, as its coefficients by term.

    With n buses, term i n + j is w_i if i = j, Re V_i V_j* if i < j, and else Im V_j V_i*.
    """

    def __add__(self, other: "Form") -> "Form":
        return Form(self | {term: self[term] + value if term in self else value for term, value in other.items()})

    def __sub__(self, other: "Form") -> "Form":
        return self + Form({term: -value for term, value in other.items()})

    def __mul__(self, factor: Range) -> "Form":
        return Form({term: value * factor for term, value in self.items()})


def constant(value: Range) -> Form:
    return Form({CONSTANT: value})


def total(forms: list[Form]) -> Form:
    result = Form()
    for form in forms:
        result.update({term: result.get(term, ZERO) + value for term, value in form.items()})
    return result


class BranchEnd(NamedTuple):
    """One end of a branch. The current into it is `own` times its bus's voltage, plus `other` times the other bus's."""

    bus: int
    other_bus: int
    own: Complex
    other: Complex
    rating: Range | None


class Problem:
    """The file's `problem`, validated and read as ranges."""

    def __init__(self, stated: dict[str, Any]) -> None:
        self.stated, self.n = stated, len(stated["buses"])
        require(stated["flow_limit"] in ("current", "apparent"), "flow_limit is unknown")
        self.limits_current = stated["flow_limit"] == "current"
        self.vm, self.fixed_angle, demands, shunts = [], [], [], []
        for lower, upper, p, q, g, b, angle in stated["buses"]:
            self.vm.append(limits(lower, upper) & NOT_NEGATIVE)
            self.fixed_angle.append(None if angle is None else number(angle))
            demands.append((number(p), number(q)))
            shunts.append((number(g), -number(b)))
        require(self.n and all(vm.hi < inf for vm in self.vm), "there must be buses, with upper voltage limits")
        # These lists go by balance. A shunt draws its entry times w.
        self.demand, self.shunt = ([row[part] for part in (0, 1) for row in rows] for rows in (demands, shunts))
        self.flows_in: list[list[int]] = [[] for _ in self.demand]
        self.outputs_in: list[list[int]] = [[] for _ in self.demand]

        self.angle_limits, from_ends, to_ends = [], [], []
        for start, end, *parts, rating, lower, upper in stated["branches"]:
            ff, ft, tf, tt = (Complex(number(re), number(im)) for re, im in zip(parts[::2], parts[1::2], strict=True))
            limit = None if rating is None else number(rating)
            require(limit is None or limit.lo >= 0, "a rating is negative")
            from_ends.append(BranchEnd(index(start, self.n), index(end, self.n), ff, ft, limit))
            to_ends.append(BranchEnd(end, start, tt, tf, limit))
            self.angle_limits.append(limits(lower, upper))
        self.ends = from_ends + to_ends
        for flow, bus in enumerate(each.bus + part for part in (0, self.n) for each in self.ends):
            self.flows_in[bus].append(flow)
        for output, bus in enumerate(index(bus, self.n) + part for part in (0, self.n) for bus in stated["units"]):
            self.outputs_in[bus].append(output)

        self.output = [limits(lower, upper) for lower, upper, _ in stated["outputs"]]
        self.polynomials = [[number(value) for value in values] for *_, values in stated["outputs"]]
        require((count := len(self.output)) == 2 * len(stated["units"]), "each unit has two outputs")
        require(all(len(each) <= 16 for each in self.polynomials), "a cost has too many coefficients")
        self.segments = [(index(k, count), number(slope), number(height)) for k, slope, height in stated["segments"]]
        self.lines: list[list[tuple[Range, Range]]] = [[] for _ in self.output]
        for output, slope, height in self.segments:
            self.lines[output].append((slope, height))
        self.couplings = [
            ([(index(a, count), number(on_a)), (index(b, count), number(on_b))], limits(lower, upper))
            for a, on_a, b, on_b, lower, upper in stated["couplings"]
        ]
        ends = (row[-2:] for row in stated["couplings"])
        self.is_equation = [None not in (lower, upper) and float(lower) == float(upper) for lower, upper in ends]
        self.first_output_term = self.n**2
        """From here on, each output has three terms: x, its square and t."""
        self.flow, self.current = cache(self._flow), lru_cache(1 << 12)(self._current)

    def w(self, bus: int) -> Form:
        return Form({bus * self.n + bus: ONE})

    def x(self, output: int, part: int = 0) -> Form:
        """Return the form of an output (part 0), of its square (1), or of its piecewise linear cost t (2)."""
        return Form({self.first_output_term + 3 * output + part: ONE})

    def product(self, a: Phasor, b: Phasor, factor: Complex = Complex(ONE)) -> Form:  # noqa: B008
        """Return the real part of `factor` a b*, as a form."""
        parts = []
        for i, on_i in a:
            for j, on_j in b:
                re, im = factor.times(on_i).times(on_j.conj())
                real, imag = min(i, j) * self.n + max(i, j), max(i, j) * self.n + min(i, j)
                parts.append(Form({real: re} if i == j else {real: re, imag: -im if i < j else im}))
        return total(parts)

    def piecewise(self, output: int, x: Range) -> Range:
        """Return the range of an output's piecewise linear cost t, for the output in x."""
        lines = [slope * x + height for slope, height in self.lines[output]] or [ZERO]
        return Range(max(line.lo for line in lines), max(line.hi for line in lines))

    def _into(self, end: int) -> Phasor:
        bus, other_bus, own, other, _ = self.ends[end]
        return [(bus, own), (other_bus, other)]

    def _flow(self, flow: int) -> Form:
        is_q, end = divmod(flow, len(self.ends))
        factor = Complex(ZERO, -ONE) if is_q else Complex(ONE)
        return self.product([(self.ends[end].bus, Complex(ONE))], self._into(end), factor)

    def _current(self, ends: tuple[int, ...], shunt_at: int | None = None) -> Form:
        """Return the squared magnitude of the current into these ends, and into the shunt of the bus `shunt_at`."""
        require((2 * len(ends)) ** 2 <= 1 << 18, "a bus has too many branches for a ceiling")
        phasor = [part for end in ends for part in self._into(end)]
        if shunt_at is not None:
            phasor.append((shunt_at, Complex(self.shunt[shunt_at], -self.shunt[self.n + shunt_at])))
        return self.product(phasor, phasor)


def polynomial_at(coefficients: list[Range], x: Range) -> Range:
    value = ZERO
    for coefficient in reversed(coefficients):
        value = value * x + coefficient
    return value
