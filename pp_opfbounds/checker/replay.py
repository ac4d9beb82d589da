"""The steps of a proof, one after another."""

import os
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from typing import Any

from .combining import Combiner
from .deriving import COUNTED, FORMULAS, exchange
from .existence import cost_of_solution
from .facts import Facts, with_chords
from .limits import Empty, Grid, Known
from .problem import Form, Problem
from .ranges import ANY, ZERO, End, Range
from .reading import MALFORMED, Refusal, hints, index, limits, lines, number, parsed, pattern, require

FORMAT, VERSIONS = "pp_opfbounds proof", (1, 2)
RULES = ("derive", "exchange", "split", "close", "limits", "bound", "solution", "conclusion")
STATED_KINDS = ("vm", "angle", "ratio", "flow", "output")
Step = dict[str, Any]


@dataclass(frozen=True)
class Proved:
    """What a file proves about the problem at its head."""

    lower_bound: float
    """No feasible point costs less. Infinite if there is none."""
    upper_bound: float
    """An exact solution exists that costs at most this. Infinite where that is not proved."""
    sense: str = field(default="minimize", kw_only=True)
    """With "maximize", the bounds are in the objective's own sign, and change roles."""

    @staticmethod
    def of_costs(lower: float, upper: float, sense: str) -> "Proved":
        return Proved(lower, upper) if sense == "minimize" else Proved(0.0 - upper, 0.0 - lower, sense=sense)

    def __str__(self) -> str:
        bound, found, none = self.lower_bound, self.upper_bound, inf
        beyond, end, at = "costs less", "lower", "costs at most"
        if self.sense == "maximize":
            bound, found, none = found, bound, -inf
            beyond, end, at = "reaches more", "upper", "reaches at least"
        if bound == none:
            return "Proved: the problem has no solution."
        first = f"Proved: no solution {beyond} than {bound!r}"
        if found == none:
            return f"{first}. Only this {end} end is proved, not that a solution exists."
        return f"{first}, and an exact solution exists that {at} {found!r}."


class Replay:
    """The state of a check, which takes one step at a time. Each rule has a method of its name."""

    def __init__(self, problem: Problem, links: Step) -> None:
        require(links["rule"] == "links", "the links must come first")
        self.problem, self.grid = problem, Grid(problem, links["links"])
        self.known = Known(self.grid)
        self.solution_cost: End = inf
        self.proved: Proved | None = None
        self._stated = {kind: [ANY] * len(self.known.ranges[kind]) for kind in STATED_KINDS}
        self._chords, self._centres = with_chords(self.grid, []), [ZERO] * len(problem.output)
        self.combiner: Combiner | None = None
        self._pattern: list[list[int]] = []
        self._may_exchange = True

    def take(self, step: Step) -> None:
        """Check a step and apply it, or raise a `Refusal`."""
        rule = step["rule"]
        require(rule in RULES and self.proved is None, "its rule is unknown, or it follows the conclusion")
        self._may_exchange &= rule in ("derive", "exchange")
        if not (self.known.is_empty and rule in ("derive", "exchange", "bound")):
            with suppress(Empty):
                getattr(self, f"_{rule}")(step)

    def _derive(self, step: Step) -> None:
        for name, indices in step["by"]:
            for k in indices:
                FORMULAS[name](self.known, index(k, self.grid.counts[COUNTED.get(name, "end")]))

    def _exchange(self, step: Step) -> None:
        require(self._may_exchange, "it comes too late")
        exchange(self.known, index(step["balance"], self.grid.counts["balance"]), number(step["threshold"]))

    def _sides(self, step: Step) -> tuple[str, int, Range, Range]:
        """Return a quantity's kind and index, its range in the case that a split opens, and the other side."""
        kind, at = step["on"], number(step["at"])
        require(kind != "ratio" and step["side"] in (1, -1), "it splits a ratio, or names no side")
        sides = Range(-inf, at.hi), Range(at.lo, inf)
        inside, outside = sides if step["side"] == 1 else reversed(sides)
        return kind, index(step["index"], len(self.known.ranges[kind])), inside, outside

    def _split(self, step: Step) -> None:
        self.known.split(*self._sides(step))

    def _close(self, step: Step) -> None:
        self.combiner = None
        self.known.close()

    def _limits(self, step: Step) -> None:
        self.combiner = None
        for kind, ranges in self._stated.items():
            for k, lower, upper in step.get(kind, []):
                ranges[index(k, len(ranges))] = limits(lower, upper)
        if "chords" in step:
            self._chords = with_chords(self.grid, step["chords"])
        if "centres" in step:
            self._centres = [number(centre) for centre in step["centres"]]
        if self.known.is_empty:
            return
        for kind, ranges in self._stated.items():
            for k, (stated, known) in enumerate(zip(ranges, self.known.ranges[kind], strict=True)):
                require(stated.holds(known), f"the range of {kind} {k} has not been proved")
        require(all(0 <= vm.lo <= vm.hi < inf for vm in self._stated["vm"]), "a voltage's range is unbounded")
        facts = Facts(self.grid, self._stated | {"sum": [*self.known.ranges["sum"]]}, *self._chords)
        self.combiner = Combiner(facts, self._centres, self.grid.counts)

    def target(self, step: Step) -> tuple[Form, Range]:
        """Return the target of a bound on anything but the cost, and its range in the case that is to be empty."""
        kind, k, inside, _ = self._sides(step)
        value, vm = self.known.ranges[kind][k] & inside, self.known.ranges["vm"]
        if kind == "vm":
            form, value = self.problem.w(k), value.square()
        elif kind == "angle":
            link, pivot = self.grid.links[k], number(step["pivot"])
            form, value = link.rotated(pivot), vm[link.i] * vm[link.j] * (value - pivot).sin()
        else:
            form = self.problem.form(kind, k)
        return (form, value) if step["side"] == 1 else (Form() - form, -value)

    def _bound(self, step: Step) -> None:
        (weight,) = hints([step["weight"]], 1)
        require(weight >= 0, "the cost's weight is negative")
        if "pattern" in step:
            self._pattern = pattern(step["pattern"], self.problem.n)
        if self.combiner is None:
            raise Refusal("no limits are stated")
        if step["on"] == "cost":
            least = self.combiner.least(Form(), weight, step, self._pattern)
            if weight:
                self.known.narrow("cost", 0, Range(least, inf) / Range(weight, weight))
            elif least > 0:
                self.known.refute()
            return
        kind, k, _, outside = self._sides(step)
        if not outside.holds(self.known.ranges[kind][k]):
            form, value = self.target(step)
            most = (value + Range(weight, weight) * self.known.ranges["cost"][0]).hi
            require(self.combiner.least(form, weight, step, self._pattern) > most, "its multipliers do not prove it")
            self.known.narrow(kind, k, outside)

    def _solution(self, step: Step) -> None:
        self.solution_cost = min(self.solution_cost, cost_of_solution(self.problem, step))

    def _conclusion(self, step: Step) -> None:
        require(not self.known.cases, "a case is still open")
        lower, upper = step.get("lower", -inf), step["upper"]
        if "lower" in step:
            claimed = inf if lower is None else number(lower).hi
            require(claimed <= min(self.known.floor, self.known.excluded), "the lower bound has not been proved")
        require(upper is None or number(upper).lo >= self.solution_cost, "the upper bound has not been proved")
        least, most = (inf if end is None else float(end) for end in (lower, upper))
        self.proved = Proved.of_costs(least, most, self.problem.stated["sense"])


def head_of(line: bytes) -> Step:
    """Parse a file's first line, and refuse another format or version."""
    head = parsed(line)
    require(head.get("format") == FORMAT, "this is not a proof file")
    require(head.get("version") in VERSIONS, "the format's version is not 1 or 2, so it needs a later checker")
    return head


def check(path: str | os.PathLike[str]) -> tuple[Step, Proved]:
    """Return a file's first line, and what is proved about its problem.

    Raise a `Refusal` that names the faulty step by its line.
    """
    count, rule, last = 1, "", b"{}"
    try:
        for last in lines(path):
            if count == 1:
                head_of(last)
            count += 1
        count = max(count - 1, 1)
        require(parsed(last).get("rule") == "conclusion", "the file ends without a conclusion")

        count, steps = 1, lines(path)
        problem = Problem((head := head_of(next(steps)))["problem"], head["version"])
        count = 2
        replay = Replay(problem, parsed(next(steps)))
        for line in steps:
            count, rule = count + 1, ""
            step = parsed(line)
            rule = f" ({step['rule']})" if step["rule"] in RULES else ""
            replay.take(step)
        if replay.proved is None:
            raise Refusal("the file ends without a conclusion")
        return head, replay.proved
    except Refusal as refusal:
        raise Refusal(f"step {count}{rule}: {refusal}.") from None
    except MemoryError:
        raise Refusal(f"step {count}{rule}: the memory ran out, so it could not be checked.") from None
    except MALFORMED as error:
        raise Refusal(f"step {count}{rule}: it is malformed ({type(error).__name__}: {str(error)[:80]}).") from None
