"""The head of a proof file: a case as the problem that the checker trusts."""

import math
from typing import Any, Protocol

import numpy as np

from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.network import Network

_RELATIVE, _ABSOLUTE = 1e-11, 1e-14
"""Two problems agree if their numbers do to these tolerances. Saving a net with 15 decimals, or converting it on
another processor, may change them that much."""


class Names(Protocol):
    """It says what a person calls the parts of a case."""

    def name_bus(self, row: int) -> str: ...

    def name_branch(self, row: int) -> str: ...

    def name_unit(self, row: int) -> str: ...


def why_unstatable(case: Case, names: Names) -> str:
    """Return words for a part of the case that the format cannot state, or nothing if it can state all."""
    for row in np.flatnonzero(~case.branches.has_one_rating).tolist():
        return f"the limits of {names.name_branch(row)}, which differ at its ends"
    for row in np.flatnonzero(case.buses.current_demand).tolist():
        return f"the load of constant current at {names.name_bus(row)}"
    for output in case.curves.y.tolist():
        is_reactive, unit = divmod(output, len(case.units))
        what = "capability curve that is not convex" if is_reactive else "loss that depends on the direction"
        return f"a {what}, as that of {names.name_unit(unit)}"
    for output in case.costs.curves.x.tolist():
        return f"a piecewise cost that is not convex, as that of {names.name_unit(output % len(case.units))}"
    if case.rows.as_couplings(len(case.units)) is None or len(case.objective):
        return "constraints of one's own, such as a case's A, l and u"
    return ""


def rows(*columns: Any) -> list[list[Any]]:
    """Return columns as rows for JSON: a complex column becomes two, and a value that is not finite becomes None."""
    parts = [part for each in columns for part in ((each.real, each.imag) if np.iscomplexobj(each) else (each,))]
    lists = ([value if math.isfinite(value) else None for value in part.tolist()] for part in parts)
    return [list(row) for row in zip(*lists, strict=True)]


def problem_of(case: Case) -> dict[str, Any]:
    """Return the `problem` of a proof file. The format must be able to state the case."""
    buses, lines, units, costs = case.buses, case.branches, case.units, case.costs
    couplings = case.rows.as_couplings(len(units))
    assert couplings is not None
    (output, weight, lower, upper), rating = couplings, lines.rating[:, 0]
    admittances = (y.astype(complex) for y in (lines.yff, lines.yft, lines.ytf, lines.ytt))
    coupled = (column[:, k] for k in (0, 1) for column in (output, weight))
    polynomials = (np.trim_zeros(polynomial, "b").tolist() for polynomial in costs.polynomial)
    limits = rows(units.output_min, units.output_max)
    return {
        "base_mva": float(case.base_mva),
        "flow_limit": case.flow_limit,
        "buses": rows(buses.vm_min, buses.vm_max, buses.demand + 0j, buses.shunt + 0j, buses.fixed_angle),
        "branches": rows(lines.from_bus, lines.to_bus, *admittances, rating, lines.angle_min, lines.angle_max),
        "units": units.bus.tolist(),
        "outputs": [[*ends, polynomial] for ends, polynomial in zip(limits, polynomials, strict=True)],
        "segments": rows(costs.segment_output, costs.segment_slope, costs.segment_intercept),
        "couplings": rows(*coupled, lower, upper),
    }


def links_of(network: Network) -> list[list[Any]]:
    """Return the rows of the `links` step: the network's pairs, without its loops."""
    pairs = network.pairs[network.proper]
    return rows(pairs.from_bus, pairs.to_bus, pairs.tap, pairs.shift, network.stated[network.proper])


def first_difference(stated: dict[str, Any], case: Case) -> str | None:
    """Say where the problem of a valid file differs from that of the case by more than rounding."""
    problem = problem_of(case)
    for name in sorted(stated.keys() - problem.keys()):
        return f"it states {name!r}, which this problem lacks"
    for name, ours in problem.items():
        theirs = stated.get(name)
        if not isinstance(ours, list):
            if ours != theirs:
                return f"{name} is {theirs!r} in the file, and {ours!r} here"
        elif not isinstance(theirs, list) or len(ours) != len(theirs):
            return f"the number of {name} differs"
        else:
            for position, both in enumerate(zip(ours, theirs, strict=True)):
                if not _agree(*both):
                    return f"row {position} of its {name} differs"
    return None


def _agree(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, list):
        return isinstance(theirs, list) and len(ours) == len(theirs) and all(map(_agree, ours, theirs))
    if ours is None or theirs is None:
        return ours is theirs
    return math.isclose(ours, theirs, rel_tol=_RELATIVE, abs_tol=_ABSOLUTE)
