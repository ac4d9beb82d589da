"""The problem at the head of the file, and its quantities as forms."""

from functools import cache, lru_cache
from math import inf
from typing import Any, NamedTuple

from .ranges import NOT_NEGATIVE, ONE, TWO, ZERO, Complex, Range
from .reading import index, limits, number, require
from .sums import Curve, Part, Sum, largest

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

    def __init__(self, stated: dict[str, Any], version: int = 1) -> None:
        self.stated = stated = _as_version_2(stated) if version == 1 else stated
        self.version, self.n = version, len(stated["buses"])
        require(stated["sense"] in ("minimize", "maximize"), "the sense is unknown")
        require(stated["flow_limit"] in ("current", "apparent"), "flow_limit is unknown")
        self.limits_current = stated["flow_limit"] == "current"
        self.vm, self.fixed_angle, demands, shunts, currents = [], [], [], [], []
        for lower, upper, p, q, g, b, angle, current_p, current_q in stated["buses"]:
            self.vm.append(limits(lower, upper) & NOT_NEGATIVE)
            self.fixed_angle.append(None if angle is None else number(angle))
            demands.append((number(p), number(q)))
            shunts.append((number(g), -number(b)))
            currents.append((number(current_p), number(current_q)))
        require(self.n and all(vm.hi < inf for vm in self.vm), "there must be buses, with upper voltage limits")
        # These lists go by balance. A shunt draws its entry times w, and a load of constant current times v.
        self.demand, self.shunt, self.current_demand = (
            [row[part] for part in (0, 1) for row in rows] for rows in (demands, shunts, currents)
        )
        self.flows_in: list[list[int]] = [[] for _ in self.demand]
        self.outputs_in: list[list[int]] = [[] for _ in self.demand]

        self.angle_limits, from_ends, to_ends = [], [], []
        for start, end, *parts, from_rating, to_rating, lower, upper in stated["branches"]:
            ff, ft, tf, tt = (Complex(number(re), number(im)) for re, im in zip(parts[::2], parts[1::2], strict=True))
            ratings = [None if rating is None else number(rating) for rating in (from_rating, to_rating)]
            require(all(rating is None or rating.lo >= 0 for rating in ratings), "a rating is negative")
            from_ends.append(BranchEnd(index(start, self.n), index(end, self.n), ff, ft, ratings[0]))
            to_ends.append(BranchEnd(end, start, tt, tf, ratings[1]))
            self.angle_limits.append(limits(lower, upper))
        self.ends = from_ends + to_ends
        for flow, bus in enumerate(each.bus + part for part in (0, self.n) for each in self.ends):
            self.flows_in[bus].append(flow)
        for output, bus in enumerate(index(bus, self.n) + part for part in (0, self.n) for bus in stated["units"]):
            self.outputs_in[bus].append(output)

        self.output = [limits(lower, upper) for lower, upper, _ in stated["outputs"]]
        self.polynomials = [[number(value) for value in values] for *_, values in stated["outputs"]]
        count, of_units = len(self.output), 2 * len(stated["units"])
        require(count == of_units if version == 1 else count >= of_units, "each unit has two outputs")
        require(all(len(each) <= 16 for each in self.polynomials), "a cost has too many coefficients")
        self.segments = [(index(k, count), number(slope), number(height)) for k, slope, height in stated["segments"]]
        self.lines: list[list[tuple[Range, Range]]] = [[] for _ in self.output]
        for output, slope, height in self.segments:
            self.lines[output].append((slope, height))
        counts = {"output": count, "vm": self.n, "flow": 2 * len(self.ends)}
        self.couplings = [
            Sum.of([lower, upper, [0, ["output", a, on_a], ["output", b, on_b]]], counts, 0)
            for a, on_a, b, on_b, lower, upper in stated["couplings"]
        ]
        self.sums = [Sum.of(row, counts, k) for k, row in enumerate(stated["sums"])]
        self.parts = [(k, part) for k, each in enumerate(self.sums) for part in each.parts]
        self.objective = Part.of(stated["objective"], counts, len(self.sums))
        self.curves = [Curve.of(row, {"output": count, "vm": self.n}) for row in stated["curves"]]
        parts = [self.objective, *(part for each in self.couplings + self.sums for part in each.parts)]
        self.mentioned = {term[:2] for part in parts for term in part.terms}
        """The quantities, by kind and index, that a coupling, a sum, a curve or the objective mentions."""
        self.mentioned |= {place for curve in self.curves for place in (curve.x, ("output", curve.y))}
        self.first_variable_term = self.n**2
        """From here on, each *variable* has three terms: x, its square and t. The outputs come first, then the sums,
        and then each v, whose square is w instead."""
        self._first_variable = {"output": 0, "sum": count, "vm": count + len(self.sums)}
        self.flow, self.current = cache(self._flow), lru_cache(1 << 12)(self._current)

    def w(self, bus: int) -> Form:
        return Form({bus * self.n + bus: ONE})

    def x(self, variable: int, part: int = 0) -> Form:
        """Return the form of a variable (part 0), of its square (1), or of an output's piecewise linear cost t (2)."""
        return Form({self.first_variable_term + 3 * variable + part: ONE})

    def form(self, kind: str, k: int) -> Form:
        """Return the form of a quantity that a term can mention."""
        if kind == "flow":
            return self.flow(k)
        if kind != "square":
            return self.x(self._first_variable[kind] + k)
        constant_part, terms = self.sums[k].parts[0]
        if len(self.sums[k].parts) > 1 or [term[0] for term in terms] != ["vm"]:
            return self.x(self._first_variable["sum"] + k, 1)
        ((_, bus, weight),) = terms
        mixed = self.form("vm", bus) * (TWO * weight * constant_part)
        return self.w(bus) * weight.square() + mixed + constant(constant_part.square())

    def form_of(self, part: Part) -> Form:
        return total([constant(part.constant), *(self.form(kind, k) * weight for kind, k, weight in part.terms)])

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
        return largest([slope * x + height for slope, height in self.lines[output]] or [ZERO])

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


def _as_version_2(stated: dict[str, Any]) -> dict[str, Any]:
    """Return a problem of version 1 as version 2 states it. Fields that only that has are ignored, like any unknown."""
    buses = [[*row, 0, 0] for row in stated["buses"]]
    branches = [[*row, rating, rating, lower, upper] for *row, rating, lower, upper in stated["branches"]]
    plain = {"sums": [], "curves": [], "objective": [0], "sense": "minimize"}
    return {**stated, "buses": buses, "branches": branches, **plain}


def polynomial_at(coefficients: list[Range], x: Range) -> Range:
    value = ZERO
    for coefficient in reversed(coefficients):
        value = value * x + coefficient
    return value
