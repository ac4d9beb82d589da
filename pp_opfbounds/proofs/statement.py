"""The head of a proof file: a case as the problem that the checker trusts."""

import math
from collections import defaultdict
from typing import Any, Protocol

import numpy as np

from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.rows import MAXIMUM, Linear, Sums
from pp_opfbounds.questions.sense import Sense
from pp_opfbounds.rounding import Interval

_RELATIVE, _ABSOLUTE = 1e-11, 1e-14
"""Two problems agree if their numbers do to these tolerances. Saving a net with 15 decimals, or converting it on
another processor, may change them that much."""


class Names(Protocol):
    """It says what a person calls the parts of a case."""

    def name_bus(self, row: int) -> str: ...

    def name_branch(self, row: int) -> str: ...

    def name_unit(self, row: int) -> str: ...


def beyond_version_1(case: Case, sense: Sense, names: Names) -> str:
    """Return words for a part of the problem that only version 2 of the format can state, or nothing."""
    for row in np.flatnonzero(~case.branches.has_one_rating).tolist():
        return f"the limits of {names.name_branch(row)}, which differ at its ends"
    for row in np.flatnonzero(case.buses.current_demand).tolist():
        return f"the load of constant current at {names.name_bus(row)}"
    for output in (*case.curves.y.tolist(), *case.costs.curves.x.tolist()):
        return f"the curve of {names.name_unit(output % len(case.units))}"
    if case.rows.as_couplings(len(case.units)) is None or len(case.scalars):
        return "all constraints of this problem"
    if sense is Sense.MAXIMIZE or len(case.objective.terms.entry) or _objective(case).linear.constant.any():
        return "the objective of this problem"
    return ""


def rows(*columns: Any) -> list[list[Any]]:
    """Return columns as rows for JSON: a complex column becomes two, and a value that is not finite becomes None."""
    parts = [part for each in columns for part in ((each.real, each.imag) if np.iscomplexobj(each) else (each,))]
    lists = ([value if math.isfinite(value) else None for value in part.tolist()] for part in parts)
    return [list(row) for row in zip(*lists, strict=True)]


def problem_of(case: Case, version: int = 1, sense: Sense = Sense.MINIMIZE) -> dict[str, Any]:
    """Return the `problem` of a proof file. That version of the format must be able to state the case."""
    buses, lines, units, costs = case.buses, case.branches, case.units, case.costs.convex_part
    couplings = case.rows.as_couplings(len(units))
    output, weight, lower, upper = couplings or (*np.empty((2, 0, 2)), *np.empty((2, 0)))
    admittances = (y.astype(complex) for y in (lines.yff, lines.yft, lines.ytf, lines.ytt))
    coupled = (column[:, k] for k in (0, 1) for column in (output, weight))
    polynomials = [np.trim_zeros(polynomial, "b").tolist() for polynomial in costs.polynomial]
    polynomials += [[]] * len(case.scalars) + [[0.0, 1.0]] * len(np.unique(case.costs.curves.x))
    limits = stated_outputs(case)
    ratings, currents = lines.rating.T[:version], [buses.current_demand + 0j][: version - 1]
    problem = {
        "base_mva": float(case.base_mva),
        "flow_limit": case.flow_limit,
        "buses": rows(buses.vm_min, buses.vm_max, buses.demand + 0j, buses.shunt + 0j, buses.fixed_angle, *currents),
        "branches": rows(lines.from_bus, lines.to_bus, *admittances, *ratings, lines.angle_min, lines.angle_max),
        "units": units.bus.tolist(),
        "outputs": [[*ends, each] for ends, each in zip(rows(limits.lo, limits.hi), polynomials, strict=True)],
        "segments": rows(costs.segment_output, costs.segment_slope, costs.segment_intercept),
        "couplings": rows(*coupled, lower, upper),
    }
    if version == 1:
        return problem
    sums: list[Any] = []
    if couplings is None:
        parts = _parts(case, case.rows.sums, sums)
        sums += [[*ends, part] for ends, part in zip(rows(case.rows.row_min, case.rows.row_max), parts, strict=True)]
    (objective,) = _parts(case, _objective(case), sums)
    return problem | {"sense": sense.value, "objective": objective, "sums": sums, "curves": _curve_rows(case)}


def stated_outputs(case: Case) -> Interval:
    """Return the limits of a file's outputs: the units', the scalars, and the piecewise costs that are not convex."""
    units, scalars = Interval(case.units.output_min, case.units.output_max), Interval(*vars(case.scalars).values())
    return Interval.concatenate([units, scalars, Interval.unbounded(len(np.unique(case.costs.curves.x)))])


def cost_curves(case: Case) -> Curves:
    """Return the piecewise costs that are not convex, each with its own output in the file as its y."""
    return case.costs.curves.with_own_y(2 * len(case.units) + len(case.scalars))


def _objective(case: Case) -> Sums:
    """Return the objective as one entry, even if the case has none."""
    assert len(case.objective) <= 1  # adding up the constants of several would round
    return case.objective.sum()


def _linear_parts(case: Case, linear: Linear) -> list[list[Any]]:
    starts = np.cumsum([0, 2 * len(case.units) + len(case.scalars), len(case.buses)])
    places = case.places(linear)
    kinds = np.searchsorted(starts, places, "right") - 1
    parts: list[list[Any]] = [[constant] for constant in linear.constant.tolist()]
    for entry, kind, index, weight in rows(linear.entry, kinds, places - starts[kinds], linear.weight):
        parts[entry].append([("output", "vm", "flow")[kind], index, weight])
    return parts


def _parts(case: Case, sums: Sums, stated: list[Any]) -> list[list[Any]]:
    """Return each entry as a part, having added its bends to the `stated` sums, in the order of `first_parts`."""
    pieces = defaultdict(list)
    if sums.pieces:
        for bend, part in zip(sums.pieces.bend.tolist(), _parts(case, sums.pieces.sums, stated), strict=True):
            pieces[bend].append(part)
    parts, inner, negated = (_linear_parts(case, each) for each in (sums.linear, sums.inner, sums.inner * -1.0))
    for bend, (entry, weight, power) in enumerate(rows(sums.entry, sums.weight, sums.power)):
        parts[entry].append(["square" if power == 2 else "sum", len(stated), weight])
        # The zero tells the checker's ranges that an absolute value is not negative.
        own = {2: [inner[bend]], 1: [inner[bend], negated[bend], [0.0]], MAXIMUM: pieces[bend]}[power]
        stated.append([None, None, *own])
    return parts


def _curve_rows(case: Case) -> list[list[Any]]:
    stated, outputs = [], 2 * len(case.units)
    for curves in (case.curves, cost_curves(case)):
        lines = (each[:, side] for side in (0, 1) for each in (curves.slope, curves.intercept))
        own: dict[int, list[Any]] = {}
        for curve, x, y, *piece in rows(curves.curve, curves.x, curves.y, curves.start, curves.end, *lines):
            operand = ["output", x] if x < outputs else ["vm", int(case.units.bus[x - outputs])]
            own.setdefault(curve, [*operand, y]).append(piece)
        stated += [own[curve] for curve in sorted(own)]
    return stated


def links_of(network: Network) -> list[list[Any]]:
    """Return the rows of the `links` step: the network's pairs, without its loops."""
    pairs = network.pairs[network.proper]
    return rows(pairs.from_bus, pairs.to_bus, pairs.tap, pairs.shift, network.stated[network.proper])


def first_difference(stated: dict[str, Any], problem: dict[str, Any]) -> tuple[str, str] | None:
    """Return the part in which the problem of a valid file differs from ours by more than rounding, and say how."""
    for name in sorted(stated.keys() - problem.keys()):
        return name, f"it states {name!r}, which this problem lacks"
    # Another sense changes the costs too, but it is the difference to name.
    for name, ours in sorted(problem.items(), key=lambda item: item[0] != "sense"):
        theirs = stated.get(name)
        if not isinstance(ours, list):
            if ours != theirs:
                return name, f"{name} is {theirs!r} in the file, and {ours!r} here"
        elif name == "objective":
            if not _agree(ours, theirs):
                return name, "its objective differs"
        elif not isinstance(theirs, list) or len(ours) != len(theirs):
            return name, f"the number of {name} differs"
        else:
            for position, both in enumerate(zip(ours, theirs, strict=True)):
                if not _agree(*both):
                    return name, f"row {position} of its {name} differs"
    return None


def _agree(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, list):
        return isinstance(theirs, list) and len(ours) == len(theirs) and all(map(_agree, ours, theirs))
    if not (isinstance(ours, int | float) and isinstance(theirs, int | float)):
        return bool(ours == theirs)
    return math.isclose(ours, theirs, rel_tol=_RELATIVE, abs_tol=_ABSOLUTE)
