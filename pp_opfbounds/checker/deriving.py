"""Ranges that follow from other ranges: `exchange`, and the formulas of `derive` under their names in the format."""

from functools import lru_cache
from itertools import accumulate
from math import inf

from .limits import Known
from .problem import BranchEnd, Problem, polynomial_at
from .ranges import NOT_NEGATIVE, ONE, PI, TWO, ZERO, Complex, Range, within
from .reading import require
from .sums import Term, range_of


def _sums_of_others(terms: list[Range]) -> list[Range]:
    before, after = list(accumulate(terms, initial=ZERO)), list(accumulate(reversed(terms), initial=ZERO))
    return [before[k] + after[len(terms) - 1 - k] for k in range(len(terms))]


def _equation(known: Known, terms: list[Term], total: Range) -> None:
    """Narrow each quantity of an equation: the quantities, times their weights, add up to the total."""
    others = _sums_of_others([range_of(known.ranges, kind, k) * weight for kind, k, weight in terms])
    for (kind, k, weight), rest in zip(terms, others, strict=True):
        if kind == "square":
            known.narrow("sum", k, within(((total - rest) / weight).root().hi))
        else:
            known.narrow(kind, k, (total - rest) / weight)
    if not (terms or total.holds(ZERO)):
        known.refute()


def _drawn(known: Known, k: int) -> Range:
    """Return the range of what the demands and the shunt draw from a balance."""
    problem = known.grid.problem
    v = known.ranges["vm"][k % problem.n]
    return problem.demand[k] + problem.current_demand[k] * v + problem.shunt[k] * v.square()


def _balance(known: Known, k: int) -> None:
    problem = known.grid.problem
    outputs = [("output", output, ONE) for output in problem.outputs_in[k]]
    _equation(known, outputs + [("flow", flow, -ONE) for flow in problem.flows_in[k]], _drawn(known, k))


def _coupling(known: Known, k: int) -> None:
    (part,), allowed = known.grid.problem.couplings[k]
    _equation(known, part.terms, allowed)


def _sums(known: Known, _: int) -> None:
    sums = list(enumerate(known.grid.problem.sums))
    for k, each in sums:
        known.narrow("sum", k, each.at(known.ranges))
    for k, each in reversed(sums):
        own = known.ranges["sum"][k]
        for constant, terms in each.parts:
            _equation(known, terms, (own if len(each.parts) == 1 else Range(-inf, own.hi)) - constant)


def _curve(known: Known, k: int) -> None:
    curve = known.grid.problem.curves[k]
    if not (pieces := curve.within(known.ranges)):
        known.refute()
    for place, ranges in (curve.x, [each.x for each in pieces]), (("output", curve.y), [each.y for each in pieces]):
        known.narrow(*place, Range(min(each.lo for each in ranges), max(each.hi for each in ranges)))


def _ratio(known: Known, k: int) -> None:
    (i, j, tap, *_), vm, ratio = known.grid.links[k], known.ranges["vm"], known.ranges["ratio"]
    if vm[i].lo > 0:
        known.narrow("ratio", k, vm[j] * tap / vm[i])
        known.narrow("vm", j, vm[i] * ratio[k] / tap)
        known.narrow("vm", i, vm[j] * tap / ratio[k])


def _size(known: Known, end: int) -> None:
    grid, vm = known.grid, known.ranges["vm"]
    (bus, *_, rating), k, (alpha, beta) = grid.problem.ends[end], grid.link_of[end], grid.sizes[end]
    current = alpha * vm[bus] if k is None else alpha * vm[grid.links[k].i] + beta * grid.reach(known.ranges, k)
    most = (vm[bus] * Range(0, min(current.hi, grid.largest_current(known.ranges, end).hi))).hi
    if rating and not grid.problem.limits_current:
        most = min(most, rating.hi)
    for flow in (end, len(grid.problem.ends) + end):
        known.narrow("flow", flow, within(most))


def _narrow_angle(known: Known, k: int, up_to_turns: Range) -> None:
    """Narrow a link's angle to an arc that holds up to whole turns, if no other turn of it is possible."""
    angle, turn = known.ranges["angle"][k], PI * TWO
    if (up_to_turns + turn).lo > angle.hi and (up_to_turns - turn).hi < angle.lo:
        known.narrow("angle", k, up_to_turns)


def _disc(known: Known, end: int) -> None:
    grid, k = known.grid, known.grid.link_of[end]
    if k is None or (v := known.ranges["vm"][grid.links[k].i]).lo <= 0 or grid.sizes[end][1].lo <= 0:
        return
    centre = Complex(ONE).plus(grid.alpha[end].over(grid.beta[end]))
    radius = within((grid.largest_current(known.ranges, end) / (grid.sizes[end][1] * v)).hi)
    known.narrow("ratio", k, centre.square().root() + radius)
    tangent_squared = centre.square() - radius.square()
    if centre.re.lo > 0 and tangent_squared.lo > 0:
        _narrow_angle(known, k, (radius / tangent_squared.root()).arctan() - (centre.im / centre.re).arctan())


@lru_cache(1 << 16)
def _two_port(near: BranchEnd, far: BranchEnd) -> tuple[Complex, Complex, list[list[Range]]]:
    """Return the format's a and b, and the coefficients of w, P, Q and |I|^2 in the far end's P, Q and w."""
    b = Complex(ONE).over(near.other)
    a = b.times(near.own).scaled(-ONE)

    def times_conjugate(c: Complex, d: Complex) -> list[Complex]:
        on_s, on_conjugate = a.times(d.conj()), b.times(c.conj())
        on_q = on_s.plus(on_conjugate.scaled(-ONE)).times(Complex(ZERO, ONE))
        return [a.times(c.conj()), on_s.plus(on_conjugate), on_q, b.times(d.conj())]

    power = times_conjugate(far.own.times(a).plus(far.other), far.own.times(b))
    return a, b, [[z.re for z in power], [z.im for z in power], [z.re for z in times_conjugate(a, b)]]


def _at_end(known: Known, end: int) -> tuple[Range, Complex]:
    """Return the ranges of w and of the power at a branch end."""
    ends, flow = known.grid.problem.ends, known.ranges["flow"]
    return known.ranges["vm"][ends[end].bus].square(), Complex(flow[end], flow[len(ends) + end])


def _port(known: Known, end: int) -> None:
    ends, (w, power) = known.grid.problem.ends, _at_end(known, end)
    if ends[end].other.square().lo > 0:
        current, far = (power.square() / w) & NOT_NEGATIVE, (end + len(ends) // 2) % len(ends)
        factors = _two_port(ends[end], ends[far])[2]
        p, q, far_w = (a * w + b * power.re + c * power.im + d * current for a, b, c, d in factors)
        known.narrow("flow", far, p)
        known.narrow("flow", len(ends) + far, q)
        known.narrow("vm", ends[far].bus, far_w.root())


def _drop(known: Known, end: int) -> None:
    grid, k, (w, power) = known.grid, known.grid.link_of[end], _at_end(known, end)
    near = grid.problem.ends[end]
    if k is None or near.bus != grid.links[k].i or w.lo <= 0 or near.other.square().lo <= 0:
        return
    frame = Complex.at(grid.links[k].shift).scaled(grid.links[k].tap)
    a, b, _ = _two_port(near, grid.problem.ends[end - len(grid.problem.ends) // 2])
    z = frame.times(a).plus(frame.times(b).times(power.conj()).scaled(ONE / w))
    if z.re.lo > 0:
        known.narrow("ratio", k, z.square().root())
        _narrow_angle(known, k, -(z.im / z.re).arctan())


FORMULAS = {
    formula.__name__[1:]: formula
    for formula in (_balance, _coupling, _sums, _curve, _ratio, _size, _disc, _port, _drop)
}
COUNTED = {name: name for name in ("balance", "coupling", "sums", "curve")} | {"ratio": "link"}
"""What each formula's indices count. Those of the other formulas count branch ends."""


def _least_slope(problem: Problem, output: int, direction: Range, threshold: Range) -> Range:
    """Return a range whose lower end is the least cost per unit of a step in that direction, beyond the threshold."""
    start, beyond = direction * threshold, direction * Range(threshold.lo, inf)
    derivative = [value * Range.of(power) for power, value in enumerate(problem.polynomials[output])][1:]
    top = problem.piecewise(output, start).lo
    slopes = [(slope * direction).lo for slope, height in problem.lines[output] if (slope * start + height).hi >= top]
    return polynomial_at(derivative, beyond) * direction + Range(min(slopes, default=0), inf)


def exchange(known: Known, k: int, threshold: Range) -> None:
    """Bound the unlimited outputs in balance k, or refuse if they might trade with each other at a profit."""
    problem, ranges, most = known.grid.problem, known.ranges["output"], threshold.lo
    members = problem.outputs_in[k]
    unlimited = {x for x in members if ranges[x].size == inf}
    require(0 <= most == threshold.hi, "the threshold is negative, or not a multiple of the unit")
    require(not any(("output", x) in problem.mentioned for x in unlimited), "an output is coupled")
    ends = [abs(end) for x in unlimited for end in (ranges[x].lo, ranges[x].hi)]
    require(all(end <= most or end == inf for end in ends), "a limit lies beyond the threshold")
    rises = sorted((_least_slope(problem, x, ONE, threshold).lo, x) for x in members if ranges[x].hi == inf)
    falls = sorted((_least_slope(problem, x, -ONE, threshold).lo, x) for x in members if ranges[x].lo == -inf)
    # The cheapest trade between two different outputs is among the two cheapest of each kind.
    require(all(up + down >= 0 for up, a in rises[:2] for down, b in falls[:2] if a != b), "a trade may pay")

    injection = sum((known.ranges["flow"][flow] for flow in problem.flows_in[k]), _drawn(known, k))
    held = [ranges[x] & within(most) if x in unlimited else ranges[x] for x in members]
    for x, others in zip(members, _sums_of_others(held), strict=True):
        if x in unlimited:
            left = injection - others
            known.narrow("output", x, Range(min(left.lo, -most), max(left.hi, most)))
