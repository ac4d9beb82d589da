"""Random cases built around a known AC point, and that point as values of a model's variables."""

import re
from dataclasses import replace

import numpy as np

from pp_opfbounds.ac.check import linear_values, sum_values
from pp_opfbounds.conic.expr import Cone
from pp_opfbounds.problem.case import Branches, Buses, Case, Costs, Point, Scalars, Units
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.limits import Quantity
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.propagation import balance, propagate
from pp_opfbounds.problem.row_propagation import inner_ranges, inside_ranges, operand_box
from pp_opfbounds.problem.rows import MAXIMUM, Linear, Operand, Rows, Sums
from pp_opfbounds.rounding import Interval

TOUCHING = 1e-11


def around(rng, values, widest):
    """Return intervals around the values. Each end touches its value, is very near it, or is far off."""

    def distance():
        spread = widest * 10.0 ** rng.choice([-7, -4, -2, -1, 0, 0], len(values)) * rng.random(len(values))
        return TOUCHING * (1 + np.abs(values)) + spread * (rng.random(len(values)) < 0.7)

    return Interval(values - distance(), values + distance())


def stretched(rng, angle):
    """Return the ranges, each longer by over half a turn at one end, which puts its point far from the middle."""
    stretch, is_down = rng.uniform(np.pi, 1.5 * np.pi, len(angle)), rng.random(len(angle)) < 0.5
    return Interval(angle.lo - stretch * is_down, angle.hi + stretch * ~is_down)


def sample_case(seed, buses=6, wide_angles=False, is_plain=True):
    """Meshed, with taps, 150 degree shifts, parallel, reversed and non-reciprocal branches, and a self-loop.

    A plain case has only what a proof file can state.
    """
    rng = np.random.default_rng(seed)
    ring = np.arange(buses)
    from_bus = np.concatenate([ring, rng.integers(buses, size=3), [1, 2]])
    to_bus = np.concatenate([np.roll(ring, -1), rng.integers(buses, size=3), [0, 2]])
    count, level = len(from_bus), np.radians(150) * rng.integers(3, size=buses) * rng.integers(2)
    winding = 2 * np.pi * ring / buses * (rng.random() < 0.25)
    va = level + winding + rng.normal(size=buses) * rng.choice([0.01, 0.1, 0.5])
    vm = rng.uniform(0.9, 1.1, buses)

    shift = level[from_bus] - level[to_bus] + rng.choice([0, 0, 0.2], count)
    ratio = rng.choice([1, 1, 0.93, 1.08], count)
    tap, charging = ratio * np.exp(1j * shift), rng.uniform(0, 0.2, count) * 1j
    y = 1 / (rng.uniform(-0.05, 0.5, count) + 1j) * 10.0 ** rng.uniform(0, 3, count)
    back = y * rng.choice([1, 1, 1, 1.1 + 0.05j], count)
    yff, yft, ytf, ytt = (y + charging) / ratio**2, -y / tap.conj(), -back / tap, back + charging
    v = vm * np.exp(1j * va)
    current = np.array([yff * v[from_bus] + yft * v[to_bus], ytf * v[from_bus] + ytt * v[to_bus]])
    power = v[np.array([from_bus, to_bus])] * current.conj()
    flow_limit = rng.choice(["current", "apparent"])
    loading = np.abs(current if flow_limit == "current" else power).T
    loading = np.column_stack([loading.max(axis=1)] * 2) if is_plain else loading
    rating = loading * rng.choice([1 + TOUCHING, 1.01, 2, np.inf], (count, 2 - is_plain))
    angle = around(rng, va[from_bus] - va[to_bus], 2.0)
    stated = rng.random(count) < rng.choice([0, 0.5, 1])
    one_sided = rng.random(count) < 0.1
    if wide_angles:  # ratings would narrow the angles again
        angle, stated, rating = stretched(rng, angle), np.ones(count, bool), np.full((count, 2), np.inf)
    angle_min, angle_max = (
        np.where(stated & ~one_sided, angle.lo, -np.inf),
        np.where(stated, angle.hi, np.inf),
    )

    unit_bus, shunt = np.array([0, 0, 3, buses - 1]), rng.normal(size=buses) * (0.01 + 0.1j)
    output = rng.normal(size=8)
    current_demand = np.random.default_rng([seed, 4]).normal(size=buses) * (1 + 0.3j) * (ring % 2) * (not is_plain)
    demand = -shunt.conj() * vm**2 - current_demand * vm
    np.add.at(demand, np.concatenate([from_bus, to_bus]), -power.ravel())
    np.add.at(demand, unit_bus, output[:4] + 1j * output[4:])
    box, vm_box = around(rng, output, 3.0), around(rng, vm, 0.3)
    polynomial = rng.normal(size=(8, 4)) * (rng.random((8, 4)) < [1, 1, 0.7, 0.2])
    coupled = np.array([output[1] - 0.9 * output[2]])
    fixed_angle = np.where(np.isin(ring, [0, rng.choice([0, 3])]), va, np.nan)
    case = Case(
        100.0,
        Buses(vm_box.lo * (rng.random(buses) > 0.05), vm_box.hi, demand, shunt, fixed_angle, current_demand),
        Branches(from_bus, to_bus, yff, yft, ytf, ytt, ratio, shift, rating, angle_min, angle_max),
        Units(unit_bus, box.lo, np.where(np.arange(8) % 4 == 3, np.inf, box.hi)),
        Rows.of_couplings(np.array([[1, 2]]), np.array([[1.0, -0.9]]), coupled - TOUCHING, coupled + 0.1, 4),
        Costs(
            polynomial * (np.arange(8) % 4 != 3)[:, None], np.array([2, 2, 2]), *random_lines(rng, is_plain or seed % 3)
        ),
        flow_limit,
        curves=Curves.none() if is_plain else random_curve(output, np.random.default_rng([seed, 5])),
    )
    if not is_plain and seed % 4 == 3:  # a further one follows a voltage
        operands = np.r_[vm[case.units.bus[1]], output[1:]]
        of_voltage = random_curve(operands, np.random.default_rng([seed, 6])).between(9, 5)
        case = replace(case, curves=Curves.concatenate([case.curves, of_voltage]))
    return case, Point(vm, va, output), power.ravel()


def random_lines(rng, is_convex):
    """Draw the slopes and intercepts of three segments."""
    slope, intercept = rng.normal(size=(2, 3))
    if is_convex:
        return np.sort(slope), intercept[np.argsort(slope)]
    slope = np.sort(slope)[[1, 2, 0]]
    return slope, intercept[0] - np.r_[0.0, np.cumsum(np.diff(slope) * np.sort(intercept[1:]))]


def random_curve(output, rng):
    """Draw three pieces between the outputs 0 and 5, of which the first holds their values."""
    x, y = output[[0, 5], None] + rng.normal(size=(2, 3)) * [0, 1, 1]
    slope = np.repeat(rng.normal(size=(3, 1)) * (rng.random((3, 1)) < 0.8), 2, axis=1)
    slope[:, 1] += rng.normal(size=3) * (rng.random(3) < 0.5)
    span, height = around(rng, x, 2.0), around(rng, y, 1.0)
    intercept = np.c_[height.lo, height.hi] - slope * x[:, None]
    return Curves(
        np.full(3, 0), np.full(3, 5), np.where(rng.random(3) < 0.3, -np.inf, span.lo), span.hi, slope, intercept
    )


def random_sums(case, rng, count, depth=2):
    """Draw sums over every kind of operand but unlimited outputs, with bends of one term and of several."""

    def linear(count, most_terms):
        entry = np.repeat(np.arange(count), rng.integers(1, most_terms + 1, count))
        operand = rng.choice([*range(Operand.OPTION), Operand.VM, Operand.VM], len(entry))
        element = rng.integers(np.array([3, 3, len(case.scalars), len(case.buses), *[len(case.branches)] * 4])[operand])
        return Linear(entry, operand, element, rng.normal(size=len(entry)), rng.normal(size=count))

    bends = 2 * count
    weights = rng.random(bends) * 10.0 ** rng.integers(-2, 2, bends)
    sums = Sums(
        linear(count, 3), linear(bends, 2), rng.integers(count // 2 + 1, size=bends), weights, rng.integers(1, 3, bends)
    )
    if not depth:
        return sums
    maxima = random_sums(case, rng, 4, depth - 1).max_by(rng.permutation([0, 1, 1, 1]), 2) * rng.random(2)
    return sums + maxima.sum_by(rng.integers(count, size=2), count)


def with_sums(case, point, rng):
    box = around(rng, point.scalars, 1.0)
    case = replace(case, scalars=Scalars(box.lo, box.hi))
    sums = random_sums(case, rng, 6)
    box, is_bent = around(rng, sum_values(case, point, sums), 1.0), np.isin(np.arange(6), sums.entry)
    rows = Rows(sums, np.where(is_bent, -np.inf, box.lo), box.hi)
    return replace(case, rows=Rows.concatenate([case.rows, rows]), objective=random_sums(case, rng, 3))


def true_quantities(network, point, power):
    pairs = network.pairs
    i, j = pairs.from_bus, pairs.to_bus
    angle = point.va[i] - point.va[j] - pairs.shift
    angle = np.where(network.stated, angle, np.angle(np.exp(1j * angle)))
    product, demand = point.vm[i] * point.vm[j] * np.exp(1j * angle), network.case.buses.demand
    return {
        Quantity.VM: point.vm,
        Quantity.ANGLE: angle,
        Quantity.RATIO: pairs.tap * point.vm[j] / point.vm[i],
        Quantity.VM_DIFF: point.vm[i] - point.vm[j],
        Quantity.REAL: product.real,
        Quantity.IMAG: product.imag,
        Quantity.OUTPUT: point.output,
        Quantity.FLOW: np.concatenate([power.real, power.imag]),
        Quantity.DEMAND: np.concatenate([demand.real, demand.imag]),
        Quantity.OPTION: point.options,
    }


def sample(seed):
    """A network, limits as tightening might leave them, a point within those, and its quantities."""
    wide_angles = seed % 5 == 4
    case, point, power = sample_case(seed, wide_angles=wide_angles, is_plain=seed % 2 == 0)
    if seed % 3 == 2:
        point = replace(point, scalars=np.random.default_rng([seed, 3]).normal(size=2))
        case = with_sums(case, point, np.random.default_rng([seed, 2]))
    network, rng = Network(case), np.random.default_rng([seed, 1])
    truth = true_quantities(network, point, power)
    limits = initial_limits(network, around(rng, truth[Quantity.DEMAND], 0.1 * rng.integers(2)))
    for quantity in Quantity:
        if rng.random() < (0.7 * (not wide_angles) if quantity is Quantity.ANGLE else 0.3):
            limits = replace(limits, **{quantity.value: limits[quantity] & around(rng, truth[quantity], 1.0)})
    return network, balance(network, propagate(network, limits)), point, truth


def contains(limits, truth, tolerance=1e-9):
    return all(
        ((limits[q].lo <= truth[q] + tolerance) & (truth[q] - tolerance <= limits[q].hi)).all() for q in Quantity
    )


def injected_currents(network, v):
    branches, currents = network.case.branches, network.case.buses.shunt * v
    np.add.at(currents, branches.from_bus, branches.yff * v[branches.from_bus] + branches.yft * v[branches.to_bus])
    np.add.at(currents, branches.to_bus, branches.ytf * v[branches.from_bus] + branches.ytt * v[branches.to_bus])
    return currents


def form_values(forms, v):
    (left, _), (right, _) = forms.matrices
    return ((left @ v) * (right @ v).conj()).real


def lift(model, point, truth, covers=(), factors=()):
    """The value of each variable at the point, by what its name says that it is."""
    network, limits = model.network, model.limits
    v, pairs = point.vm * np.exp(1j * point.va), network.pairs
    chords, factors = (cover.chords for cover in covers for _ in range(2)), iter(factors)

    def drop(of):
        return of.gain * (v[of.from_bus] - of.tap * np.exp(1j * of.shift) * v[of.to_bus])

    def cross(of):
        return v[of.from_bus] * drop(of).conj()

    def corner_weights(pair, wave):
        pair, weights = pair[::8], 1.0
        boxes = (
            limits.vm[pairs.from_bus[pair]],
            limits.vm[pairs.to_bus[pair]],
            getattr(limits.angle[pair], wave)(),
        )
        values = (
            point.vm[pairs.from_bus[pair]],
            point.vm[pairs.to_bus[pair]],
            getattr(np, wave)(truth[Quantity.ANGLE][pair]),
        )
        for bit, box, value in zip((4, 2, 1), boxes, values, strict=True):
            share = ((value - box.lo) / box.width)[:, None]
            weights = weights * np.where(np.arange(8) & bit, share, 1 - share)
        return weights.ravel()

    def cost_square():
        centre, polynomial = model.output.constant, network.case.costs.polynomial
        reach = limits.output - centre
        cubic = polynomial[:, 3]
        convex = polynomial[:, 2] + 3 * cubic * centre + np.minimum(cubic * reach.lo, cubic * reach.hi) > 0
        return ((point.output - centre) / np.clip(reach.magnitude, 1e-6, network.case.typical_power))[convex] ** 2

    def bend_values(sums, box=None):
        """Yield the bends that have a variable, in their order: a maximum's value, and else its share of its reach."""
        case, inner = network.case, sums.inner
        box = inside_ranges(case, sums, operand_box(case, limits)) if box is None else box
        of_one_voltage = np.isin(np.arange(len(inner)), inner.entry[inner.lone_terms & (inner.operand == Operand.VM)])
        share = np.minimum(abs(linear_values(case, point, inner)) / box.magnitude, 1 + 1e-9)
        yield from () if not len(inner) else (share[sums.power == 1], share[(sums.power == 2) & ~of_one_voltage])
        if pieces := sums.pieces:
            yield from bend_values(pieces.sums)
            yield pieces.largest(sum_values(case, point, pieces.sums), len(inner))[sums.power == MAXIMUM]

    def shares_of_reach():
        yield from bend_values(network.case.rows.sums, inner_ranges(network.case, limits))
        yield from bend_values(network.case.objective)

    def fixed_forms():
        program = model.program()
        columns = program.matrix[program.cone[program.cone_of_row] == Cone.FORMS].indices
        return form_values(program.forms, v)[np.isin(columns, quantity.column)]

    costs, shares = network.case.costs, shares_of_reach()
    result_terms = {
        "vm_squared": lambda _: point.vm**2,
        "scalar": lambda _: point.scalars,
        "vm": lambda _: point.vm,
        "mentioned_vm": lambda owner: point.vm[owner + network.bus_count],
        **dict.fromkeys(("row_absolute_value", "objective_absolute_value"), lambda _: next(shares) * reach.hi),
        **dict.fromkeys(("row_square", "objective_square"), lambda _: next(shares) ** 2 * reach.hi),
        **dict.fromkeys(("row_maximum", "objective_maximum"), lambda _: next(shares)),
        "cross_real": lambda _: cross(pairs).real,
        "cross_imag": lambda _: cross(pairs).imag,
        "drop_squared": lambda _: np.abs(drop(pairs)) ** 2,
        "output": lambda _: point.output,
        "demand": lambda _: truth[Quantity.DEMAND],
        "cost_square": lambda _: cost_square(),
        "piecewise_cost": lambda _: costs.piecewise(point.output)[np.unique(costs.convex_part.segment_output)],
        "curved_cost": lambda _: costs.piecewise(point.output)[np.unique(costs.curves.x)],
        "vm_product": lambda _: point.vm[pairs.from_bus] * point.vm[pairs.to_bus],
        "angle": lambda pair: truth[Quantity.ANGLE][pair],
        "cos": lambda pair: np.cos(truth[Quantity.ANGLE][pair]),
        "sin": lambda pair: np.sin(truth[Quantity.ANGLE][pair]),
        "cos_corner_weight": lambda pair: corner_weights(pair, "cos"),
        "sin_corner_weight": lambda pair: corner_weights(pair, "sin"),
        "chord_drop_squared": lambda _: np.abs(drop(next(chords))) ** 2,
        "chord_cross_imag": lambda _: cross(next(chords)).imag,
        "injected_current_squared": lambda owner: np.abs(injected_currents(network, v)[owner + network.bus_count]) ** 2,
        "fixed_form": lambda _: fixed_forms(),
        "bilinear": lambda _: np.prod([factor.value(x) for factor in next(factors)], axis=0),
    }
    x, box = np.zeros(model.column_count), model.box
    for declared in model.declarations:
        quantity = declared.quantity
        reach = quantity.range(box)
        name = re.sub("(_piece)+_", "_", declared.name)
        value = result_terms[name](None if declared.owner is None else declared.owner - network.bus_count)
        assert ((reach.lo - 2e-9 <= value) & (value <= reach.hi + 2e-9)).all(), f"{declared.name} leaves its box"
        x[quantity.column] = (value - quantity.constant)[quantity.row] / quantity.coefficient
    return x


def worst_violation(program, x, v=None):
    """Return the worst violation beyond the rows' own errors, relative to the size of their terms.

    A program with forms needs their vector `v`.
    """
    rows = program.matrix @ x + program.constant
    size = abs(program.matrix) @ np.abs(x) + np.abs(program.constant) + 1.0
    worst = 0.0
    for cone, block in program.blocks:
        s = rows[block]
        if cone is Cone.FORMS:
            block, miss = block.T, np.abs(s[0] - form_values(program.forms, v))
        elif cone is Cone.HERMITIAN:
            square = s.reshape(len(s), *[round(s.shape[1] ** 0.5)] * 2)
            upper = np.triu(square) + 1j * np.triu(square.swapaxes(1, 2), 1)
            miss = -np.linalg.eigvalsh(upper, UPLO="U")[:, 0]
        else:
            miss = np.abs(s[:, 0]) if cone is Cone.ZERO else np.linalg.norm(s[:, 1:], axis=1) - s[:, 0]
        worst = max(worst, ((miss - 2 * program.error[block].sum(axis=1)) / size[block].sum(axis=1)).max())
    return worst
