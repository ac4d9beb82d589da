"""Units that may be off: the rows that tie their limits to their options, and the costs that they then save."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Buses, Case, Costs
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.identity import Identity
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.rows import Linear, Operand, Rows, Sums
from pp_opfbounds.problem.unlimited import UnlimitedUnits


class Stoppable(NamedTuple):
    """Units of a case, each with a sum of options that is 1 if it is on."""

    units: Ints
    is_on: Linear
    is_free_of_cost: np.ndarray
    """Whether it is a fixed element, which is a unit only so that it can be off."""


def with_stoppable(case: Case, stoppable: Stoppable, all_off: Buses, names: Source) -> Case:
    """Return the case in which these units have no power, no cost and hold no voltage while they are off."""
    units, is_on, is_free_of_cost = stoppable
    count, costs = len(case.units), case.costs
    outputs, is_off = np.r_[units, units + count], is_on * -1.0 + Linear.constants(np.ones(len(units)))
    for unit in units[np.isin(outputs, case.mentioned_outputs).reshape(2, -1).any(axis=0)][:1].tolist():
        raise InputError(
            f"decide: {names.name_unit(unit)} cannot be switched off, since a curve, a controller or a constraint "
            "of the case ties its powers. Leave it out."
        )
    polynomial, is_unpriced = (
        costs.polynomial.copy(),
        np.isin(np.arange(2 * count), outputs[np.tile(is_free_of_cost, 2)]),
    )
    polynomial[is_unpriced], kept = 0.0, ~is_unpriced[costs.segment_output]
    costs = Costs(polynomial, costs.segment_output[kept], costs.segment_slope[kept], costs.segment_intercept[kept])
    saved = (is_off * -costs.per_output(np.zeros(2 * count))[outputs].reshape(2, -1).sum(axis=0)).sum_by(0 * units, 1)

    running = np.array([case.units.output_min, case.units.output_max])
    hull = running.copy()
    hull[:, outputs] = np.minimum(running[0, outputs], 0.0), np.maximum(running[1, outputs], 0.0)
    buses, voltage_rows = _voltages(case, stoppable, all_off, names)
    case = replace(
        case,
        buses=buses,
        units=replace(case.units, output_min=hull[0], output_max=hull[1]),
        costs=costs,
        objective=Sums.concatenate([case.objective, Sums.of(saved.merged())]),
    )
    powers = Linear.of(np.repeat([Operand.P, Operand.Q], len(units)), np.tile(units, 2))
    lower, upper = _finite(case, powers, running[:, outputs], names)
    rows = _between(powers, Linear.concatenate([is_on, is_on]), np.zeros((2, len(outputs))), np.array([lower, upper]))
    return replace(case, rows=Rows.concatenate([rows, voltage_rows, case.rows]))


def in_order(case: Case, stoppable: Stoppable, kinds: list[object]) -> Rows:
    """Return rows by which, of units that are alike in all and of one kind, the earlier is on if the later is."""
    count, costs, latest = len(case.units), case.costs, dict[object, int]()
    pairs = []
    for number, (unit, kind) in enumerate(zip(stoppable.units.tolist(), kinds, strict=True)):
        own = [unit, unit + count]
        segments = [np.flatnonzero(costs.segment_output == each) for each in own]
        numbers = case.units.output_min[own], case.units.output_max[own], costs.polynomial[own], case.units.bus[unit]
        lines = (each[at] for at in segments for each in (costs.segment_slope, costs.segment_intercept))
        if kind is not None and (key := (kind, Identity.of(*numbers, *lines).digest)):
            pairs += [(latest[key], number)] if key in latest else []
            latest[key] = number
    earlier, later = np.array(pairs, np.intp).reshape(-1, 2).T
    return Rows.within(stoppable.is_on[earlier] + stoppable.is_on[later] * -1.0, 0.0, np.inf)


def _between(terms: Linear, is_on: Linear, off: Floats, on: Floats) -> Rows:
    """Return rows that keep each term within the limits `on` or `off`, which have the shape (2, terms)."""
    lower, upper = (terms + is_on * (off[side] - on[side]) for side in (0, 1))
    return Rows.concatenate([Rows.within(lower, off[0], np.inf), Rows.within(upper, -np.inf, off[1])])


def _voltages(case: Case, stoppable: Stoppable, all_off: Buses, names: Source) -> tuple[Buses, Rows]:
    """Return the buses with limits that hold either way, and the rows for those whose limits a unit sets."""
    buses, at = case.buses, case.units.bus[stoppable.units]
    on, off = (np.array([each.vm_min, each.vm_max]) for each in (buses, all_off))
    holds = np.flatnonzero((on != off).any(axis=0)[at] & names.free_outputs[len(case.units) + stoppable.units])
    for k in holds[np.bincount(at[holds], minlength=len(buses))[at[holds]] > 1][:1].tolist():
        raise InputError(
            f"decide: {names.name_unit(stoppable.units[k])} sets a voltage or its limits at a bus where another "
            "decided gen does too. Make both controllable, and put the voltage limits on the bus."
        )
    rows = _between(Linear.of(Operand.VM, at[holds]), stoppable.is_on[holds], off[:, at[holds]], on[:, at[holds]])
    return replace(buses, vm_min=np.minimum(on[0], off[0]), vm_max=np.maximum(on[1], off[1])), rows


def _finite(case: Case, powers: Linear, limits: Floats, names: Source) -> Floats:
    """Return the limits of these powers, with what the grid can carry in place of those that are missing."""
    if np.isfinite(limits).all():
        return limits
    try:
        implied = initial_limits(Network(replace(case, objective=Sums.of(powers * 0.0))))
    except UnlimitedUnits as error:
        raise InputError(f"decide: {names.name_unit(error.units[0])} needs limits on P and Q.") from None
    reach = implied.output[case.places(powers)]
    return np.where(np.isfinite(limits), limits, np.zeros_like(limits) if implied.empty else [reach.lo, reach.hi])
