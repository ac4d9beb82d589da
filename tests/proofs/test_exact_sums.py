"""The rules for sums and curves, at points that are feasible in exact arithmetic.

The problems are drawn around a rational point, with many limits touching it. Their sums need not be convex.
"""

import math
import random
from fractions import Fraction

import pytest

from pp_opfbounds.checker.facts import FACTS
from pp_opfbounds.checker.problem import CONSTANT, Form, Problem
from pp_opfbounds.checker.ranges import UNIT
from pp_opfbounds.checker.replay import STATED_KINDS, Replay
from pp_opfbounds.proofs.units import above, below

OUTPUTS = 7


def outward(value, side):
    """Return the nearest double on that side of the value."""
    near = float(value)
    return near if side * (Fraction(near) - value) >= 0 else math.nextafter(near, side * math.inf)


class Drawn:
    """Two buses at one angle, a line, a unit at each bus, and three further outputs."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        vm = [Fraction(rng.uniform(0.5, 1.5)) for _ in range(2)]
        g, b, *drawn = (rng.uniform(-2, 2) for _ in range(6))
        flow = [Fraction(y) * vm[i] * (vm[i] - vm[1 - i]) for y in (g, -b) for i in (0, 1)]
        output = [flow[k] + Fraction(drawn[k]) * vm[k % 2] for k in range(4)]
        output += [Fraction(rng.uniform(-2, 2)) for _ in range(OUTPUTS - 4)]
        self.values = {"vm": vm, "flow": flow, "output": output, "sum": [], "square": []}
        stated = {"flow_limit": "current", "sense": "minimize", "units": [0, 1], "segments": [], "couplings": []}
        stated["buses"] = [[*self.around(vm[i]), 0, 0, 0, 0, None, drawn[i], drawn[2 + i]] for i in (0, 1)]
        stated["branches"] = [[0, 1, g, b, -g, -b, -g, -b, g, b, None, 50, None, None]]
        stated["outputs"] = [[*self.around(x), []] for x in output]
        stated["sums"] = [self.sum() for _ in range(8)]
        stated["curves"] = [self.curve() for _ in range(3)]
        stated["objective"], self.cost = self.part()
        self.replay = Replay(Problem(stated, 2), {"rule": "links", "links": [[0, 1, 1, 0, False]]})
        formulas = [["size", [0, 1]], ["balance", [0, 1, 2, 3]], ["sums", [0]], ["curve", [0, 1, 2]]]
        self.replay.take({"rule": "derive", "by": 3 * formulas})

    def around(self, value, *further):
        rooms = (self.rng.choice([0, 1e-3, 0.4, 0.4, *further]) for _ in range(2))
        ends = zip((-1, 1), rooms, strict=True)
        return [None if room is None else outward(value + side * Fraction(room), side) for side, room in ends]

    def part(self):
        rng, kinds = self.rng, [kind for kind, values in self.values.items() if values]
        terms = [[kind, rng.randrange(len(self.values[kind])), rng.uniform(-1, 1)] for kind in rng.choices(kinds, k=3)]
        constant, terms = rng.uniform(-1, 1), terms[: rng.choice([0, 1, 1, 2, 3])]
        return [constant, *terms], Fraction(constant) + sum(self.values[kind][k] * Fraction(w) for kind, k, w in terms)

    def sum(self):
        parts, values = zip(*(self.part() for _ in range(self.rng.choice([1, 1, 2, 3]))), strict=True)
        self.values["sum"].append(max(values))
        self.values["square"].append(max(values) ** 2)
        return [*self.around(max(values), None, None, None), *parts]

    def curve(self):
        rng, pieces = self.rng, []
        kind, y = rng.choice(["vm", "output"]), rng.randrange(OUTPUTS)
        x = rng.randrange(len(self.values[kind]))
        for away in (0, 0.1, 1):
            at, height = (self.values[k][i] + Fraction(rng.gauss(0, away)) for k, i in ((kind, x), ("output", y)))
            slopes = [rng.choice([0, 1, rng.uniform(-3, 3)]) for _ in range(2)]
            lines = [(slope, self.around(height - Fraction(slope) * at)[side]) for side, slope in enumerate(slopes)]
            pieces.append([*self.around(at, None), *lines[0], *lines[1]])
        return [kind, x, y, *rng.sample(pieces, 3)]

    def combiner(self):
        known = self.replay.known.ranges
        ends = {kind: [(below(each.lo), above(each.hi)) for each in known[kind]] for kind in ("vm", "flow", "output")}
        self.replay.take(
            {"rule": "limits"} | {kind: [[k, *each] for k, each in enumerate(ends[kind])] for kind in ends}
        )
        return self.replay.combiner

    def holds(self, row):
        """Return whether a row's terms add up to a value within its range."""
        (a, b), variables = self.values["vm"], (self.values[kind] for kind in ("output", "sum", "vm"))
        terms = [a * a, a * b, 0, b * b, *(term for own in variables for x in own for term in (x, x * x, 0)), 1]
        assert CONSTANT == -1
        return row[1].lo <= sum(coefficient * terms[term] for term, coefficient in row[0]) <= row[1].hi


@pytest.fixture(scope="module")
def problems():
    return [Drawn(seed) for seed in range(150)]


def test_derived_ranges_keep_the_point(problems):
    for drawn in problems:
        known = drawn.replay.known
        assert not known.is_empty
        for kind in {*STATED_KINDS, "sum"} & drawn.values.keys():
            assert all(r.lo <= x * UNIT <= r.hi for x, r in zip(drawn.values[kind], known.ranges[kind], strict=True))


def test_the_rows_hold_at_the_point(problems):
    for drawn in problems:
        combiner, counts = drawn.combiner(), drawn.replay.grid.counts
        for name in ("part", "balance", "bus_min", "bus_max", "current"):
            assert all(drawn.holds(combiner._row(name, k)) for k in range(counts[FACTS[name][1]]))
        for k in 5 * [0, 1, 2]:
            weights = (drawn.rng.choice([0, UNIT, -UNIT, drawn.rng.randrange(-UNIT, UNIT)]) for _ in range(2))
            assert drawn.holds(combiner._curve_row(k, *weights))


def test_no_hints_bound_the_cost_above_that_of_the_point(problems):
    for drawn in problems:
        combiner, counts = drawn.combiner(), drawn.replay.grid.counts
        for scale in (0, 1e-3, 0.1, 1):
            sizes = {"part": counts["part"], "curve": 6, "balance": 4}
            hints = {name: [drawn.rng.gauss(0, scale) for _ in range(size)] for name, size in sizes.items()}
            for k, (owner, _) in enumerate(drawn.replay.problem.parts):
                if len(drawn.replay.problem.sums[owner].parts) > 1:
                    hints["part"][k] = -abs(hints["part"][k])
            least = combiner.least(Form(), UNIT, {"multipliers": hints, "factor": []}, [])
            assert -math.inf < least <= drawn.cost * UNIT
