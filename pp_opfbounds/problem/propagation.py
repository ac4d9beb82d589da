"""Limits that follow from other limits by interval arithmetic, at no solver's cost."""

from dataclasses import replace

import numpy as np

from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import TWO_PI, Network, Pairs
from pp_opfbounds.problem.row_propagation import within_rows
from pp_opfbounds.rounding import Interval


def stated_demand(case: Case) -> Interval:
    """Return the case's demand as intervals: P at each bus, then Q."""
    return Interval.of(np.concatenate([case.buses.demand.real, case.buses.demand.imag]))


def stated_limits(network: Network, demand: Interval | None = None) -> Limits:
    """Return the limits that the case states, with nothing derived from them."""
    case, pair_count = network.case, len(network.pairs)
    unknown = Interval.unbounded(pair_count)
    return Limits(
        vm=Interval(case.buses.vm_min, case.buses.vm_max),
        angle=network.angle_limits,
        ratio=Interval.where(network.proper, unknown.nonnegative(), Interval.of(1.0)),
        vm_diff=Interval.where(network.proper, unknown, Interval.of(0.0)),
        real=unknown,
        imag=unknown,
        output=Interval(case.units.output_min, case.units.output_max),
        flow=Interval.unbounded(2 * len(network.ends)),
        demand=stated_demand(case) if demand is None else demand,
        option=Interval(np.zeros(len(case.choices or ())), np.ones(len(case.choices or ()))),
    )


def injection_of(network: Network, limits: Limits) -> Interval:
    """Return what the units of each bus give together: P, then Q."""
    flows = limits.flow.sum_by(_balance_of(network, network.ends.bus), 2 * network.bus_count)
    return drawn_power(network, limits) + flows


def propagate(network: Network, limits: Limits, rated: Bools | None = None) -> Limits:
    """Bring the limits on voltages in line with each other, and with the ratings of the `rated` pairs, or of all."""
    if limits.empty:
        return limits
    pairs = network.pairs
    i, j = pairs.from_bus, pairs.to_bus
    angle, ratio = _from_ratings(network, limits, np.ones(len(pairs), bool) if rated is None else rated)
    angle = narrow_angle(angle, (limits.imag / limits.real).arctan(), limits.real.lo > 0)

    vm = limits.vm
    ratio &= vm[j] * pairs.tap / vm[i]
    ratio &= (1.0 - limits.vm_diff / vm[i]) * pairs.tap
    lit = vm.lo[i] > 0
    vm = vm.narrowed_at(j[lit], (vm[i] * ratio / pairs.tap)[lit]).narrowed_at(j, vm[i] - limits.vm_diff)
    vm = vm.narrowed_at(i[lit], (vm[j] * pairs.tap / ratio)[lit]).narrowed_at(i, vm[j] + limits.vm_diff)
    vm_diff = limits.vm_diff & (vm[i] - vm[j]) & (vm[i] * (1.0 - ratio / pairs.tap))
    product = (vm[i] * vm[j]).nonnegative()
    real, imag = limits.real & (product * angle.cos()), limits.imag & (product * angle.sin())
    return replace(limits, vm=vm, angle=angle, ratio=ratio, vm_diff=vm_diff, real=real, imag=imag)


def narrow_angle(angle: Interval, modulo_turns: Interval, known: Bools) -> Interval:
    """Intersect where `known`, unless the same arc a turn further on could meet the interval too."""
    alone = ((modulo_turns + TWO_PI).lo > angle.hi) & ((modulo_turns - TWO_PI).hi < angle.lo)
    return Interval.where(known & alone, angle & modulo_turns, angle)


def _largest_current(network: Network, vm: Interval) -> Floats:
    ends = network.ends
    return ends.rating if network.case.flow_limit == "current" else (Interval.of(ends.rating) / vm[ends.bus]).hi


def _from_ratings(network: Network, limits: Limits, rated: Bools) -> tuple[Interval, Interval]:
    """Return the pairs' angles and ratios, narrowed by the ratings.

    A current `a V_i + b d` within its rating keeps `r = 1 - d / (gain V_i)` in a disc around `1 + a / (b gain)`. That r
    is `ratio * exp(-j angle)`.
    """
    ends, pairs = network.ends, network.pairs
    chosen = np.flatnonzero(np.isfinite(ends.rating) & (rated & network.proper)[ends.pair])
    pair = ends.pair[chosen]
    slope = ends.current.on_drop[chosen] * pairs.gain[pair]
    with np.errstate(all="ignore"):
        centre = 1.0 + ends.current.on_voltage[chosen] / slope
    scale = limits.vm[pairs.from_bus[pair]] * abs(slope)
    radius = Interval.around_zero((Interval.of(_largest_current(network, limits.vm)[chosen]) / scale).hi)
    distance = Interval.of(abs(centre))
    sine = radius / distance
    arc = sine.arcsin() - (Interval.of(centre.imag) / centre.real).arctan()
    current = limits.angle[pair]
    narrowed = narrow_angle(current, arc, (sine.hi < 1) & (centre.real.lower > 0))
    return limits.angle.narrowed_at(pair, narrowed), limits.ratio.narrowed_at(pair, distance + radius)


def drop_squared(pairs: Pairs, vm: Interval, angle: Interval, ratio: Interval) -> Interval:
    """Return the range of each pair's |d|^2, by a formula in which nothing cancels."""
    near, far = vm[pairs.from_bus], vm[pairs.to_bus] * pairs.tap
    along = (near - far) & (near * (1.0 - ratio))
    return (
        (along.square() + 4.0 * near * far * (angle * 0.5).sin().square()) * Interval.of(pairs.gain).square()
    ).nonnegative()


def largest_drop(network: Network, limits: Limits) -> Floats:
    """Return the most that each pair's |d| can be, given the limits and the ratings."""
    ends, pairs = network.ends, network.pairs
    idle = limits.vm[pairs.from_bus[ends.pair]] * abs(ends.current.on_voltage)
    by_rating = (idle + _largest_current(network, limits.vm)) / abs(ends.current.on_drop)
    return (
        drop_squared(pairs, limits.vm, limits.angle, limits.ratio)
        .sqrt()
        .narrowed_at(ends.pair, Interval(0 * idle.lo, by_rating.hi))
        .hi
    )


def balance(network: Network, limits: Limits) -> Limits:
    """Bound each flow by its rating and its voltages, and then by `conserved`."""
    return limits if limits.empty else conserved(network, with_bounded_flows(network, limits))


def with_bounded_flows(network: Network, limits: Limits) -> Limits:
    """Bound each flow by its rating and its voltages."""
    case, ends = network.case, network.ends
    vm = limits.vm
    current = vm[network.pairs.from_bus[ends.pair]] * abs(ends.current.on_voltage)
    current += Interval.of(largest_drop(network, limits)[ends.pair]) * abs(ends.current.on_drop)
    apparent = (vm[ends.bus] * np.minimum(current.hi, _largest_current(network, vm))).hi
    if case.flow_limit == "apparent":
        apparent = np.minimum(apparent, ends.rating)
    apparent = np.where(np.tile(network.is_slot, 2), np.inf, apparent)
    return replace(limits, flow=limits.flow & Interval.around_zero(np.tile(apparent, 2)))


def conserved(network: Network, limits: Limits) -> Limits:
    """Bound each flow and each output by what the others at its bus, or in its rows, can make up for."""
    case, ends, flow = network.case, network.ends, limits.flow
    terms = Interval.concatenate([flow, -limits.output, drawn_power(network, limits)])
    places = (ends.bus, case.units.bus, np.arange(network.bus_count))
    equation = np.concatenate([_balance_of(network, buses) for buses in places])
    terms &= -terms.sum_of_others(equation)
    output = -terms[len(flow) : len(flow) + len(limits.output)]
    return within_rows(case, replace(limits, flow=terms[: len(flow)], output=output))


def _balance_of(network: Network, buses: Ints) -> Ints:
    """Return the equations that the P, and then the Q, at these buses enter."""
    return np.concatenate([buses, buses + network.bus_count])


def drawn_power(network: Network, limits: Limits) -> Interval:
    """Return what the demands and the shunt of each bus take: P, then Q."""
    w, shunt, current = limits.vm.square(), network.case.buses.shunt, network.case.buses.current_demand
    drawn = limits.demand + Interval.concatenate([w * shunt.real, w * -shunt.imag])
    return (
        drawn + Interval.concatenate([limits.vm * current.real, limits.vm * current.imag]) if current.any() else drawn
    )
