"""The facts that hold within the stated ranges. Each is a form, and a range that it lies in."""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any

from .limits import SANE, Grid, Link
from .problem import Form, constant, polynomial_at, total
from .ranges import ANY, NOT_NEGATIVE, ONE, RIGHT_ANGLE, TWO, ZERO, Range, within
from .reading import index, require
from .sums import Ranges

Fact = tuple[Form, Range]
_NOTHING: Fact = Form(), ZERO


def with_chords(grid: Grid, rows: Any) -> tuple[list[Link], list[list[tuple[int, bool]]]]:
    """Return all links followed by the chords, and the two that each chord spans, with whether they run its way."""
    links, between, spans = [*grid.links], dict(grid.link_between), []
    for row in rows:
        i, middle, j = (index(bus, grid.problem.n) for bus in row)
        require(i != j and frozenset((i, j)) not in between, "a chord joins buses that are linked")
        tap, shift, span = ONE, ZERO, []
        for start, end in ((i, middle), (middle, j)):
            k = between[frozenset((start, end))]
            span.append((k, forward := links[k].i == start))
            tap = tap * links[k].tap if forward else tap / links[k].tap
            shift = shift + links[k].shift if forward else shift - links[k].shift
        between[frozenset((i, j))] = len(links)
        links.append(Link.of(grid.problem, i, j, tap, shift))
        spans.append(span)
    return links, spans


class Facts:
    """Builds the facts of one set of stated ranges. Methods are named as in the format, which derives each."""

    def __init__(self, grid: Grid, stated: Ranges, links: list[Link], spans: list[list[tuple[int, bool]]]) -> None:
        self.problem, self.stated, self.links, self.vm = grid.problem, stated, links, stated["vm"]
        self._angle = [*stated["angle"]]
        self._ratio = [r if self.vm[link.i].lo > 0 else ANY for link, r in zip(links, stated["ratio"], strict=False)]
        self._reach = [grid.reach(stated, k) for k in range(len(grid.links))]
        for chord, span in zip(links[len(grid.links) :], spans, strict=True):
            angle, ratio = ZERO, ONE
            for k, forward in span:
                angle = angle + self._angle[k] if forward else angle - self._angle[k]
                ratio = ratio * self._ratio[k] if forward else ratio / self._ratio[k]
            is_lit = all(self.vm[bus].lo > 0 for k, _ in span for bus in links[k][:2])
            self._angle.append(angle if angle.size < SANE else ANY)
            self._ratio.append(ratio if is_lit and ratio.size < SANE else ANY)
            self._reach.append(chord.reach(self.vm, angle, self._ratio[-1]))

    def balance(self, k: int) -> Fact:
        problem = self.problem
        drawn = total([problem.w(k % problem.n) * problem.shunt[k], *map(problem.flow, problem.flows_in[k])])
        return self._injection(k) - drawn, ZERO

    def _injection(self, k: int) -> Form:
        problem = self.problem
        load = problem.form("vm", k % problem.n) * -problem.current_demand[k]
        return total([*map(problem.x, problem.outputs_in[k]), constant(-problem.demand[k]), load])

    def coupling(self, k: int) -> Fact:
        (part,), allowed = self.problem.couplings[k]
        return self.problem.form_of(part), allowed

    def part(self, k: int) -> Fact:
        problem, (owner, part) = self.problem, self.problem.parts[k]
        allowed = ZERO if len(problem.sums[owner].parts) == 1 else -NOT_NEGATIVE
        return problem.form_of(part) - problem.form("sum", owner), allowed

    def segment(self, k: int) -> Fact:
        output, slope, height = self.problem.segments[k]
        return self.problem.x(output, 2) - self.problem.x(output) * slope - constant(height), NOT_NEGATIVE

    def flow(self, k: int) -> Fact:
        return self.problem.flow(k), self.stated["flow"][k]

    def current(self, end: int) -> Fact:
        problem, (bus, *_, rating) = self.problem, self.problem.ends[end]
        if rating is None:
            return _NOTHING
        if problem.limits_current:
            return constant(rating.square()) - problem.current((end,)), NOT_NEGATIVE
        lo, hi = self.vm[bus].square().ends()
        secant = (constant(lo + hi) - problem.w(bus)) * rating.square()
        return secant - problem.current((end,)) * (lo * hi), NOT_NEGATIVE

    def real(self, k: int) -> Fact:
        return self.links[k].real, self.vm[self.links[k].i] * self.vm[self.links[k].j] * self._angle[k].cos()

    def imag(self, k: int) -> Fact:
        link, v = self.links[k], self.vm[self.links[k].i]
        by_reach = within((v * self._reach[k] / link.tap).hi)
        return link.imag, (v * self.vm[link.j] * self._angle[k].sin()) & by_reach

    def along(self, k: int) -> Fact:
        link, v, (real, its_range) = self.links[k], self.vm[self.links[k].i], self.real(k)
        by_ratio = v.square() * (ONE - self._ratio[k] * self._angle[k].cos()) if v.lo > 0 else ANY
        allowed = (v.square() - its_range * link.tap) & by_ratio & within((v * self._reach[k]).hi)
        return self.problem.w(link.i) - real * link.tap, allowed

    def drop(self, k: int) -> Fact:
        (i, j, tap, _, real, _), w = self.links[k], self.problem.w
        return w(i) + w(j) * tap.square() - real * (TWO * tap), Range(0, self._reach[k].square().hi)

    def _is_wedge(self, k: int) -> bool:
        return bool(self._angle[k].hi - self._angle[k].lo < 2 * RIGHT_ANGLE.lo)

    def _ahead(self, k: int) -> tuple[Form, Range]:
        """Return the form A and the range of cos delta, for a link that lies in a wedge."""
        middle = (self._angle[k].lo + self._angle[k].hi) // 2
        phi = Range(middle, middle)
        return self.links[k].rotated(phi - RIGHT_ANGLE), (self._angle[k].ends()[1] - phi).cos()

    def wedge(self, k: int, side: int) -> Fact:
        if not self._is_wedge(k):
            return _NOTHING
        form = self.links[k].rotated(self._angle[k].ends()[side])
        return Form() - form if side else form, NOT_NEGATIVE

    def plane(self, k: int, side: int) -> Fact:
        if not self._is_wedge(k):
            return _NOTHING
        (ahead, cosine), (i, j, *_), w = self._ahead(k), self.links[k], self.problem.w
        near, far = self.vm[i].ends(), self.vm[j].ends()
        sum_i, sum_j = near[0] + near[1], far[0] + far[1]
        both, p, q = sum_i * sum_j, sum_j * far[side], sum_i * near[side]
        least = min((both * a * b - p * a.square() - q * b.square()).lo for a in near for b in far)
        return ahead * both - (w(i) * p + w(j) * q + constant(Range(least, least))) * cosine, NOT_NEGATIVE

    def ratio(self, k: int, side: int | None) -> Fact:
        """Return `ratio_min` for side 0, `ratio_max` for side 1, and `ratio_plane` for None."""
        if not 0 <= self._ratio[k].lo <= self._ratio[k].hi < inf or (side is None and not self._is_wedge(k)):
            return _NOTHING
        (i, j, tap, *_), (lo, hi) = self.links[k], self._ratio[k].ends()
        near, far = self.problem.w(i), self.problem.w(j) * tap.square()
        if side is not None:
            return near * hi.square() - far if side else far - near * lo.square(), NOT_NEGATIVE
        ahead, cosine = self._ahead(k)
        return ahead * ((lo + hi) * tap) - (far + near * (lo * hi)) * cosine, NOT_NEGATIVE

    def _ceiling(self, bus: int, current: Form, powers: list[Fact], side: int) -> Fact:
        w = self.vm[bus].square()
        if w.lo <= 0 or any(allowed.size == inf for _, allowed in powers):
            return _NOTHING
        secants = Form()
        for power, allowed in powers:
            lo, hi = allowed.ends()
            secants += power * (lo + hi) - constant(lo * hi)
        at_w, at_current = w.ends()[side], ((powers[0][1].square() + powers[1][1].square()) / w).ends()[side]
        return secants - current * at_w - (self.problem.w(bus) - constant(at_w)) * at_current, NOT_NEGATIVE

    def end(self, end: int, side: int) -> Fact:
        powers = [self.flow(end), self.flow(len(self.problem.ends) + end)]
        return self._ceiling(self.problem.ends[end].bus, self.problem.current((end,)), powers, side)

    def bus(self, bus: int, side: int) -> Fact:
        problem, powers = self.problem, []
        for k in (bus, problem.n + bus):
            allowed = sum((self.stated["output"][output] for output in problem.outputs_in[k]), -problem.demand[k])
            powers.append((self._injection(k), allowed - problem.current_demand[k] * self.vm[bus]))
        return self._ceiling(bus, problem.current(tuple(problem.flows_in[bus]), bus), powers, side)

    def cost(self, centres: list[Range]) -> Form:
        """Return a form that is at most the cost."""
        problem, parts = self.problem, [self.problem.form_of(self.problem.objective)]
        for k, (polynomial, centre) in enumerate(zip(problem.polynomials, centres, strict=True)):
            taylor = [*polynomial, ZERO, ZERO]
            for done in range(len(taylor) - 1):
                for power in reversed(range(done, len(taylor) - 1)):
                    taylor[power] += taylor[power + 1] * centre
            curvature = polynomial_at(taylor[2:], self.stated["output"][k] - centre)
            require(curvature.lo > -inf, "a cost's curvature has no lower bound")
            square = problem.x(k, 1) - problem.x(k) * (TWO * centre) + constant(centre.square())
            line = (problem.x(k) - constant(centre)) * taylor[1] + constant(taylor[0])
            parts += [line, square * curvature.ends()[0], problem.x(k, 2)]
        return total(parts)


_PLAIN = {name: name for name in ("balance", "coupling", "part", "segment", "flow")} | {"current": "end"}
_SIDED = {"wedge": "link", "plane": "link", "ratio": "link", "end": "end", "bus": "bus"}
FACTS: dict[str, tuple[Callable[[Facts, int], Fact], str]] = {
    **{name: (getattr(Facts, name), counted) for name, counted in _PLAIN.items()},
    **{name: (getattr(Facts, name), "link") for name in ("real", "imag", "along", "drop")},
    **{f"{name}_min": (partial(getattr(Facts, name), side=0), counted) for name, counted in _SIDED.items()},
    **{f"{name}_max": (partial(getattr(Facts, name), side=1), counted) for name, counted in _SIDED.items()},
    "ratio_plane": (partial(Facts.ratio, side=None), "link"),
}
"""Each fact's builder by name, with what its indices count."""
