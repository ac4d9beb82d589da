"""Links between buses, and the ranges of all quantities."""

from math import inf
from typing import Any, NamedTuple

from .problem import Form, Problem
from .ranges import ANY, FOUR, HALF, NOT_NEGATIVE, ONE, PI, UNIT, ZERO, Complex, Range, within
from .reading import index, number, require
from .sums import Ranges

SANE, _LARGEST = UNIT << 64, UNIT << 200
"""Limits on the size of taps, shifts and ranges. They keep chains of steps from making ever longer integers."""


class Link(NamedTuple):
    """Two buses that a branch or a chord joins, with the tap and the shift from which their angle is measured."""

    i: int
    j: int
    tap: Range
    shift: Range
    real: Form
    """The real part of the product X. `imag` is its imaginary part."""
    imag: Form

    @staticmethod
    def of(problem: Problem, i: int, j: int, tap: Range, shift: Range) -> "Link":
        require(0 < tap.lo <= tap.hi < SANE and shift.size < SANE, "a tap or a shift is out of range")
        frame, voltages = Complex.at(-shift), ([(i, Complex(ONE))], [(j, Complex(ONE))])
        return Link(i, j, tap, shift, *(problem.product(*voltages, f) for f in (frame, Complex(frame.im, -frame.re))))

    def rotated(self, angle: Range) -> Form:
        """Return the form Im(X exp(-j angle))."""
        return self.imag * angle.cos() - self.real * angle.sin()

    def reach(self, vm: list[Range], angle: Range, ratio: Range) -> Range:
        """Return a range that holds the size of the drop, |D|."""
        v, u = vm[self.i], vm[self.j] * self.tap
        apart = (v - u) & (v * (ONE - ratio)) if v.lo > 0 else v - u
        return (apart.square() + FOUR * v * u * (angle * HALF).sin().square()).root()


class Grid:
    """The problem with its links. At each end, I = alpha V_i + beta D."""

    def __init__(self, problem: Problem, rows: list[Any]) -> None:
        self.problem, n = problem, problem.n
        self.links = [Link.of(problem, index(i, n), index(j, n), number(t), number(s)) for i, j, t, s, _ in rows]
        self.link_between = {frozenset(link[:2]): k for k, link in enumerate(self.links) if link.i != link.j}
        require(len(self.link_between) == len(rows), "a link is repeated, or joins a bus to itself")
        self._is_limited = [row[-1] is True for row in rows]
        self.counts = {"bus": n, "balance": 2 * n, "end": len(problem.ends), "flow": 2 * len(problem.ends)}
        self.counts |= {"link": len(rows), "coupling": len(problem.couplings), "segment": len(problem.segments)}
        if problem.version == 2:
            self.counts |= {"part": len(problem.parts), "curve": len(problem.curves), "sums": 1}
        self.link_of: list[int | None] = []
        self.ends_of: list[list[int]] = [[] for _ in rows]
        self.alpha, self.beta = [], []
        for end, (bus, other_bus, own, other, _) in enumerate(problem.ends):
            k = self.link_between.get(frozenset((bus, other_bus)))
            require(k is not None or bus == other_bus, "a branch has no link")
            on_i, on_j = own.plus(other), Complex(ZERO)
            if k is not None:
                i, _, tap, shift, *_ = self.links[k]
                on_i, on_j = (own, other) if bus == i else (other, own)
                on_j = on_j.times(Complex.at(-shift)).scaled(ONE / tap)
                self.ends_of[k].append(end)
            self.link_of.append(k)
            self.alpha.append(on_i.plus(on_j))
            self.beta.append(on_j.scaled(-ONE))
        self.sizes = [(a.square().root(), b.square().root()) for a, b in zip(self.alpha, self.beta, strict=True)]

    def first_ranges(self) -> Ranges:
        """Return the ranges that the problem's own limits give."""
        problem, angles = self.problem, []
        for (i, j, _, shift, *_), ends, is_limited in zip(self.links, self.ends_of, self._is_limited, strict=True):
            a, b = problem.fixed_angle[i], problem.fixed_angle[j]
            allowed = a - b if a and b else ANY
            for end in ends[: len(ends) // 2]:  # the from ends, which are numbered like their branches
                allowed &= problem.angle_limits[end] if problem.ends[end].bus == i else -problem.angle_limits[end]
            angles.append(allowed - shift if is_limited else within(PI.hi))
        others = {"ratio": [NOT_NEGATIVE] * len(angles), "flow": [ANY] * (2 * len(problem.ends)), "cost": [ANY]}
        sums = [each.allowed for each in problem.sums]
        return {"vm": [*problem.vm], "angle": angles, "output": [*problem.output], "sum": sums, **others}

    def largest_current(self, ranges: Ranges, end: int) -> Range:
        bus, *_, rating = self.problem.ends[end]
        limit = ANY if rating is None else rating if self.problem.limits_current else rating / ranges["vm"][bus]
        return Range(0, limit.hi)

    def reach(self, ranges: Ranges, k: int) -> Range:
        """Return a range that holds link k's |D|, from its voltages and its branches' ratings."""
        link = self.links[k]
        most = link.reach(ranges["vm"], ranges["angle"][k], ranges["ratio"][k]).hi
        for end in self.ends_of[k]:
            alpha, beta = self.sizes[end]
            most = min(most, ((alpha * ranges["vm"][link.i] + self.largest_current(ranges, end)) / beta).hi)
        return Range(0, most)


class Empty(Exception):
    """No point is left in the present case."""


class Known:
    """The known ranges, in the innermost open case. They mean nothing once it is empty."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.ranges = grid, grid.first_ranges()
        self.is_empty = any(each.lo > each.hi for ranges in self.ranges.values() for each in ranges)
        self.excluded = inf
        self.cases: list[tuple[tuple[str, int, Range], bool, dict[tuple[str, int], Range]]] = []
        """For each open case: its other side, whether all was empty before, and the old values of the ranges that it
        has changed."""

    @property
    def floor(self) -> Any:
        """The least cost in the present case, which is infinite if that is empty."""
        return inf if self.is_empty else self.ranges["cost"][0].lo

    def refute(self) -> None:
        self.is_empty = True
        raise Empty

    def narrow(self, kind: str, k: int, to: Range) -> None:
        old = self.ranges[kind][k]
        if to.size > _LARGEST:
            lo, hi = min(to.lo, _LARGEST), max(to.hi, -_LARGEST)
            to = Range(-inf if lo < -_LARGEST else lo, inf if hi > _LARGEST else hi)
        if to.holds(old):
            return
        new = old & to
        if new.lo > new.hi:
            self.refute()
        if self.cases:
            self.cases[-1][-1].setdefault((kind, k), old)
        self.ranges[kind][k] = new

    def split(self, kind: str, k: int, inside: Range, outside: Range) -> None:
        self.cases.append(((kind, k, outside), self.is_empty, {}))
        self.narrow(kind, k, inside)

    def close(self) -> None:
        require(self.cases, "no case is open")
        self.excluded = min(self.excluded, self.floor)
        other_side, self.is_empty, changed = self.cases.pop()
        for (kind, k), old in changed.items():
            self.ranges[kind][k] = old
        self.narrow(*other_side)
