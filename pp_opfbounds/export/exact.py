"""The AC problem itself, in polar voltages."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_opfbounds.ac.starts import anchors, flat_start
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.export.components import Export, Key, scaled, within
from pp_opfbounds.export.sums import SumExpressions
from pp_opfbounds.rounding import Interval

_DEGREE = math.pi / 180


def export_exact(source: Source) -> Any:
    """Return the source's AC OPF as a Pyomo model."""
    export, case = Export(source, "ac"), source.case
    buses, branches, units, start = case.buses, case.branches, case.units, flat_start(case)
    vm = export.bus_variables("vm_pu", Interval(buses.vm_min, buses.vm_max), start.vm)
    export.expressions("vm_squared", {(bus,): v**2 for bus, v in export.model.vm_pu.items()})

    held = anchors(buses.fixed_angle, branches.from_bus, branches.to_bus)
    lo, hi = np.full(len(buses), -np.inf), np.full(len(buses), np.inf)
    lo[held] = hi[held] = np.where(np.isnan(buses.fixed_angle), start.va, buses.fixed_angle)[held]
    va = export.bus_variables("va_degree", scaled(lo, hi, 1 / _DEGREE), start.va / _DEGREE)

    factor = export.output_factor
    power = export.output_variables(scaled(units.output_min, units.output_max, factor), start.output * factor)
    output = [variable / size for variable, size in zip(power, factor.tolist(), strict=True)]

    difference = [va[i] - va[j] for i, j in zip(branches.from_bus, branches.to_bus, strict=True)]
    export.branch_expressions("va_diff_degree", difference)
    allowed = scaled(branches.angle_min, branches.angle_max, 1 / _DEGREE)
    limited = np.flatnonzero(np.isfinite(allowed.lo) | np.isfinite(allowed.hi))
    export.constraints(
        "angle_limit",
        {export.branches[k]: within(allowed.lo[k], difference[k], allowed.hi[k]) for k in limited},
    )
    sums = SumExpressions(export, [*output, *vm, *_add_network(export, vm, difference, output)])
    _add_rows(export, sums)
    _add_curves(export, [*output, *(vm[bus] for bus in units.bus)])
    export.objective(_cost(export, output, start.output) + sum(sums.of(case.objective)))
    return export.model


def _add_network(export: Export, vm: list[Any], difference: list[Any], output: list[Any]) -> list[Any]:
    """Add the flows, the ratings and the power balances. Return P and then Q into all branch ends."""
    case = export.case
    buses, branches = case.buses, case.branches
    sides = {
        "from": (branches.from_bus, branches.to_bus, branches.yff, branches.yft, -_DEGREE),
        "to": (branches.to_bus, branches.from_bus, branches.ytt, branches.ytf, _DEGREE),
    }
    p, q, ratings = [], [], {}
    for side, (near, far, own, mutual, to_radians) in sides.items():
        for k, (i, j, a, b) in enumerate(zip(near, far, own.tolist(), mutual.tolist(), strict=True)):
            # The current, in phase with this end's voltage and in quadrature.
            lead = to_radians * difference[k]
            real, imag = vm[j] * pyo.cos(lead), vm[j] * pyo.sin(lead)
            in_phase = a.real * vm[i] + b.real * real - b.imag * imag
            quadrature = a.imag * vm[i] + b.imag * real + b.real * imag
            p.append(vm[i] * in_phase)
            q.append(-vm[i] * quadrature)
            if math.isfinite(rating := float(branches.rating[k, int(side == "to")])):
                limited = (in_phase, quadrature) if case.flow_limit == "current" else (p[-1], q[-1])
                unit = rating or 1.0
                loading = sum((part / unit) ** 2 for part in limited)
                ratings[(*export.branches[k], side)] = loading <= (rating / unit) ** 2
    export.flow_expressions(p, q)
    export.constraints("rating", ratings)

    end_bus, count = np.concatenate([branches.from_bus, branches.to_bus]), len(case.units)
    drawn = np.array([buses.demand, buses.current_demand, buses.shunt.conj()])
    for name, flows, outputs, (demand, current, shunt) in (
        ("p_balance", p, output[:count], drawn.real),
        ("q_balance", q, output[count:], drawn.imag),
    ):
        injected = [[-a * v - b * v**2] for a, b, v in zip(current.tolist(), shunt.tolist(), vm, strict=True)]
        for bus, flow in zip(end_bus, flows, strict=True):
            injected[bus].append(-flow)
        for bus, power in zip(case.units.bus, outputs, strict=True):
            injected[bus].append(power)
        rows = zip(export.buses, injected, demand.tolist(), strict=True)
        export.constraints(name, {key: within(load, sum(terms), load) for key, terms, load in rows})
    return [*p, *q]


def _add_rows(export: Export, sums: SumExpressions) -> None:
    """Add the input's own rows, and the user's constraints."""
    rows = export.case.rows
    limited = enumerate(zip(rows.row_min, sums.of(rows.sums), rows.row_max, strict=True))
    export.constraints("coupling", {(number,): within(*row) for number, row in limited})


def _add_curves(export: Export, operands: list[Any]) -> None:
    """Give each piece of a curve a share. A piece whose share is not zero has to hold, so no variable is an integer."""
    if not (curves := export.case.curves):
        return
    count = len(curves)
    keys: list[Key] = [(*export.units[y % len(export.units)], piece) for piece, y in enumerate(curves.y.tolist())]
    shares = export.variables("curve_share", keys, Interval(np.zeros(count), np.ones(count)), np.full(count, 0.5))
    pieces = {curve: np.flatnonzero(curves.curve == curve) for curve in set(curves.curve.tolist())}
    export.constraints("curve_choice", {(n,): sum(shares[k] for k in own) == 1 for n, own in pieces.items()})
    rows: dict[Key, Any] = {}
    for piece, (key, share) in enumerate(zip(keys, shares, strict=True)):
        x, y = operands[curves.x[piece]], operands[curves.y[piece]]
        start, end = curves.start[piece], curves.end[piece]
        below, above = (
            m * x + c for m, c in zip(curves.slope[piece].tolist(), curves.intercept[piece].tolist(), strict=True)
        )
        misses = {"below": below - y, "above": y - above}
        misses |= {
            name: sign * (float(at) - x)
            for name, sign, at in (("start", 1, start), ("end", -1, end))
            if math.isfinite(at)
        }
        rows |= {(*key, name): share * miss <= 0 for name, miss in misses.items()}
    export.constraints("curve_piece", rows)


def _cost(export: Export, output: list[Any], start: Floats) -> Any:
    costs = export.case.costs
    if costs.curves:
        raise InputError('A piecewise cost that is not convex cannot be exported as "ac". Its relaxations can.')
    owners, owner = np.unique(costs.segment_output, return_inverse=True)
    names: list[Key] = [(*unit, name) for name in ("p_mw", "q_mvar") for unit in export.units]
    highest = costs.piecewise(start)[owners]
    piecewise = export.variables("piecewise_cost", [names[k] for k in owners], Interval.unbounded(len(owners)), highest)
    lines = zip(owner, costs.segment_slope.tolist(), costs.segment_intercept.tolist(), strict=True)
    export.constraints(
        "cost_segment",
        {
            (number,): piecewise[k] >= slope * output[owners[k]] + intercept
            for number, (k, slope, intercept) in enumerate(lines)
        },
    )
    terms = zip(*np.nonzero(costs.polynomial), strict=True)
    smooth = sum(float(costs.polynomial[k, power]) * output[k] ** int(power) for k, power in terms)
    return smooth + sum(piecewise)
