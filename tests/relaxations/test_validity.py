"""Every row of every part holds at sampled AC points."""

from dataclasses import replace

import numpy as np
import pytest

from pp_opfbounds.ac.check import cost_of, max_violation, sum_values
from pp_opfbounds.conic.forms import Phasors
from pp_opfbounds.conic.solvers import builtin
from pp_opfbounds.conic.solvers.clarabel import solve
from pp_opfbounds.context import Context
from pp_opfbounds.problem.cliques import chordal_cover, cycle_cover
from pp_opfbounds.problem.flow_propagation import propagate_flows
from pp_opfbounds.problem.limits import Quantity
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.rows import Linear, Operand, Rows, Sums
from pp_opfbounds.relaxations import cycle_hulls, injections
from pp_opfbounds.relaxations.angles import add_angles
from pp_opfbounds.relaxations.arctan import plane_error
from pp_opfbounds.relaxations.circles import heed_circles
from pp_opfbounds.relaxations.envelopes import secant
from pp_opfbounds.relaxations.flows import add_flow_cuts
from pp_opfbounds.relaxations.lnc import add_lnc, add_product_floor, add_ratio_cuts
from pp_opfbounds.relaxations.low_rank import LowRank
from pp_opfbounds.relaxations.qc import add_qc
from pp_opfbounds.relaxations.recipes import HULLS, PARTS, build, parse
from pp_opfbounds.relaxations.sdp import Semidefinite
from pp_opfbounds.relaxations.solving import least_cost
from pp_opfbounds.rounding import Ball, Interval
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.cutting import cutting_rounds
from pp_opfbounds.tightening.neighbourhoods import bound_consistency, local_bounds
from pp_opfbounds.tightening.probes import Targets
from pp_opfbounds.tightening.sweep import Sweep, run_sweep
from tests.relaxations.sampling import around, contains, lift, sample, worst_violation

SEEDS = range(150)
EXACT = 1e-10


def violation(seed, parts):
    network, limits, point, truth = sample(seed)
    model = build(network, limits, parts)
    return worst_violation(model.program(), lift(model, point, truth))


@pytest.mark.parametrize("seed", SEEDS)
def test_propagated_limits_and_all_parts_admit_the_point(seed):
    network, limits, point, truth = sample(seed)
    assert max_violation(network.case, point) < 1e-10
    assert contains(limits, truth)
    model = build(network, limits, [*PARTS.values(), add_product_floor, add_ratio_cuts, add_flow_cuts])
    x = lift(model, point, truth)
    assert worst_violation(model.program(), x) < EXACT
    assert model.cost.value(x)[0] <= cost_of(network.case, point) + 1e-7


@pytest.mark.parametrize("seed", SEEDS)
def test_flows_carried_across_branches_and_their_cuts_admit_the_point(seed):
    network, limits, point, truth = sample(seed)
    known = limits.flow & around(np.random.default_rng(seed), truth[Quantity.FLOW], 10.0)
    limits = propagate_flows(network, replace(limits, flow=known))
    assert contains(limits, truth)
    model = build(network, limits, [add_lnc, add_ratio_cuts, add_flow_cuts])
    assert worst_violation(model.program(), lift(model, point, truth)) < EXACT


def test_a_flow_cut_that_is_slightly_too_strong_is_caught(monkeypatch):
    monkeypatch.setattr("pp_opfbounds.relaxations.flows.secant", lambda x, box: secant(x, box) * 0.999)
    with pytest.raises(AssertionError):
        list(map(test_flows_carried_across_branches_and_their_cuts_admit_the_point, SEEDS))


@pytest.mark.parametrize("seed", SEEDS[:60])
def test_semidefinite_blocks_their_stand_ins_and_injection_limits_admit_the_point(seed):
    network, limits, point, truth = sample(seed)
    rng = np.random.default_rng(seed)
    stars = np.flatnonzero(rng.random(network.bus_count) < 0.6)
    block = Semidefinite(chordal_cover(network, rng.choice([3, 4, np.inf]), stars.tolist()), stars)
    model = build(network, limits, [block])
    as_cones = build(network, limits, [block.as_cones(model, rng.normal(size=model.row_count))])
    for each in (model, as_cones):
        assert worst_violation(each.program(), lift(each, point, truth, [block.cover])) < EXACT


def low_rank_violation(seed):
    network, limits, point, truth = sample(seed)
    model = build(network, limits, [LowRank(np.ones(network.bus_count, complex))])
    return worst_violation(model.program(), lift(model, point, truth), point.vm * np.exp(1j * point.va))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_forms_and_their_injection_limits_admit_the_point(seed):
    assert low_rank_violation(seed) < EXACT


def test_a_form_that_is_slightly_wrong_is_caught(monkeypatch):
    picking = Phasors.picking
    monkeypatch.setattr(Phasors, "picking", lambda at, weight=1.0: picking(at, -1.0001j if weight == -1j else weight))
    assert all(low_rank_violation(seed) > EXACT for seed in SEEDS[:5])


def circle_violation(seed):
    """Put the first three units on circles, two of them at one bus. Some are ellipses, or have a further bend."""
    network, limits, point, truth = sample(seed)
    rng, units = np.random.default_rng([seed, 7]), np.arange(3)
    scale = np.where(rng.random((2, 3)) < 0.2, rng.uniform(0.5, 2, (2, 3)), 1.0) * rng.uniform(-9, 9, 3)
    p, q = (
        Sums.bends(Linear.of(each, units) * own, 2) for each, own in zip((Operand.P, Operand.Q), scale, strict=True)
    )
    sums = (p + q) * rng.uniform(0.1, 9, 3) + Sums.of(Linear.constants(rng.normal(size=3)))
    if seed % 4 == 0:
        sums += Sums.bends(Linear.of(Operand.VM, units), 1)
    circles = Rows(sums, np.full(3, -np.inf), sum_values(network.case, point, sums) + 1e-12)
    network = Network(replace(network.case, rows=Rows.concatenate([network.case.rows, circles])))
    model = build(network, limits, [heed_circles, LowRank(np.ones(network.bus_count, complex))])
    assert np.isfinite(model.include(heed_circles)[:3]).all()
    return worst_violation(model.program(), lift(model, point, truth), point.vm * np.exp(1j * point.va))


@pytest.mark.parametrize("seed", SEEDS[:60])
def test_the_injection_limits_from_circles_admit_the_point(seed):
    assert circle_violation(seed) < EXACT


def test_a_circle_that_is_slightly_too_small_is_caught(monkeypatch):
    ceilings = injections.circle_ceilings
    lowered = lambda chosen, ceiling, most: (chosen, ceiling - 1e-3 * most**2, most)  # noqa: E731
    monkeypatch.setattr(injections, "circle_ceilings", lambda *arguments: lowered(*ceilings(*arguments)))
    assert any(circle_violation(seed) > EXACT for seed in SEEDS[:60])


@pytest.mark.parametrize(
    "other",
    [
        Sums.of(Linear.of(Operand.P, [1])),
        Sums.of(Linear.of(Operand.P, [1, 2])).max_by(np.zeros(2, int), 1),
    ],
    ids=["a linear term", "a maximum"],
)
def test_a_row_with_a_term_that_may_be_negative_is_no_circle(other):
    network, limits, _, _ = sample(0)
    circle = Sums.bends(Linear.of(Operand.P, [0]), 2) + Sums.bends(Linear.of(Operand.Q, [0]), 2)
    for sums, radius in ((circle, 10.0), (circle + other, np.inf)):
        case = replace(network.case, rows=Rows(sums, np.array([-np.inf]), np.array([100.0])))
        assert heed_circles(build(Network(case), limits, []))[0] == pytest.approx(radius)


@pytest.mark.parametrize("seed", SEEDS[:40])
def test_the_low_rank_bound_and_limits_keep_the_point(seed):
    network, limits, point, truth = sample(seed)
    parts, cost = (add_lnc, add_flow_cuts, LowRank(point.vm * np.exp(1j * point.va))), cost_of(network.case, point)
    assert least_cost(build(network, limits, parts), builtin.solve, Budget(), 1e-5).bound <= cost + 1e-7
    targets = Targets.concatenate(Targets.both_ends(q, np.arange(2)) for q in (Quantity.VM, Quantity.FLOW))
    sweep = Sweep(parts, targets, np.zeros(len(targets)), 1e-7, cost + 1e-9, derive=True)
    assert contains(run_sweep(network, limits, sweep, Context(builtin.solve)), truth)


@pytest.mark.parametrize("seed", SEEDS[:60])
def test_cycle_hulls_admit_the_point(seed, monkeypatch):
    factors, product = [], cycle_hulls._product
    monkeypatch.setattr(
        cycle_hulls, "_product", lambda model, x, y: factors.append((x[0], y[0])) or product(model, x, y)
    )
    network, limits, point, truth = sample(seed)
    model, cover = build(network, limits, []), cycle_cover(network)
    for add_hull in HULLS.values():
        add_hull(model, cover)
    assert worst_violation(model.program(), lift(model, point, truth, [cover, cover], factors)) < EXACT


def noisy(program, objectives, tolerance, budget):
    rng = np.random.default_rng(0)
    for answer in solve(program, objectives, tolerance, budget):
        yield replace(answer, duals=answer.duals * rng.normal(1, 1e-3, len(answer.duals)))


@pytest.mark.parametrize("solver", [solve, noisy])
def test_separated_cuts_admit_the_point(solver):
    recipe, cuts = parse("soc+cycles+sdpcuts"), 0
    for seed in SEEDS[:15]:
        network, limits, point, truth = sample(seed)
        model = build(network, limits, recipe.parts)
        cuts -= model.row_count
        list(cutting_rounds(least_cost(model, solve, Budget()), recipe, recipe.parts, Context(solver)))
        cuts += model.row_count
        assert worst_violation(model.program(), lift(model, point, truth)) < EXACT
    assert cuts > 20


@pytest.mark.parametrize(
    ("parts", "solver"), [((add_lnc, add_ratio_cuts, add_flow_cuts), builtin.solve), ((add_qc,), solve)]
)
def test_tightening_keeps_the_point(parts, solver):
    quantities, moved = (
        [
            q
            for q in Quantity
            if q not in (Quantity.DEMAND, Quantity.RATIO) and (add_qc in parts or q is not Quantity.VM_DIFF)
        ],
        0,
    )
    for seed in SEEDS[:20]:
        network, limits, point, truth = sample(seed)
        targets = Targets.concatenate(Targets.both_ends(q, np.arange(min(len(limits[q]), 8))) for q in quantities)
        cutoff = cost_of(network.case, point) + 1e-9 if seed % 2 else np.inf
        sweep = Sweep(parts, targets, np.zeros(len(targets)), 1e-7, cutoff, derive=True)
        tighter = run_sweep(network, limits, sweep, Context(solver))
        assert contains(tighter, truth)
        moved += np.count_nonzero(targets.intervals(tighter).lo > targets.intervals(limits).lo + 1e-4)
    assert moved > 200


@pytest.mark.parametrize("seed", SEEDS[:10])
def test_tightening_on_pieces_keeps_the_point(seed):
    network, limits, _, truth = sample(seed)
    assert contains(local_bounds(network, limits, Context(solve)), truth)
    assert contains(next(bound_consistency(network, limits, (add_qc,), Context(solve))), truth)


def test_a_cut_that_is_slightly_too_strong_is_caught():
    def add_broken_lnc(model):
        pairs = model.wedged
        model.wedged = replace(pairs, angle=Interval(pairs.angle.lo + 0.01 * pairs.angle.width, pairs.angle.hi))
        add_lnc(model)

    assert any(violation(seed, [add_broken_lnc]) > EXACT for seed in SEEDS)


def test_a_cut_for_narrow_angle_ranges_is_caught_often_on_wide_ones():
    def add_arc(model, pairs):
        arc = pairs.angle.ball()
        model.add(pairs.rotated(arc.mid).real >= Ball(pairs.vm_from.lo) * pairs.vm_to.lo * Ball(arc.radius).cos())

    caught = [seed for seed in SEEDS if violation(seed, [lambda model: add_arc(model, model.pairs)]) > EXACT]
    assert len(caught) >= 15
    assert all(violation(seed, [lambda model: add_arc(model, model.wedged)]) < EXACT for seed in caught)


def test_tying_every_cycle_to_zero_turns_is_caught():
    def add_naive_angles(model):
        model.network.stated = np.ones_like(model.network.stated)
        model.include(add_angles)

    def caught(seed):
        network, limits, point, truth = sample(seed)
        model = build(network, limits, [add_naive_angles])
        return worst_violation(model.program(), lift(model, point, truth)) > 1e-3

    assert any(caught(seed) for seed in SEEDS)


@pytest.mark.parametrize("seed", range(20))
def test_the_arctangent_planes_are_shifted_by_their_exact_worst_error(seed):
    rng = np.random.default_rng(seed)
    c, s = (
        Interval(*np.sort(rng.uniform(0.2, 1.2, (2, 1)), axis=0)),
        Interval(*np.sort(rng.uniform(-1, 1, (2, 1)), axis=0)),
    )
    on_c, on_s = -s.mid / (c.mid**2 + s.mid**2), c.mid / (c.mid**2 + s.mid**2) * rng.uniform(0.9, 1.1)
    x, y = np.meshgrid(np.linspace(c.lo, c.hi, 500), np.linspace(s.lo, s.hi, 500))
    on_grid, proved = np.arctan(y / x) - on_c * x - on_s * y, plane_error(c, s, on_c, on_s)
    assert on_grid.min() - 1e-4 < proved.lo <= on_grid.min()
    assert on_grid.max() <= proved.hi < on_grid.max() + 1e-4


@pytest.mark.parametrize("part", ["curves", "current_demand"])
def test_a_curve_or_a_constant_current_that_is_slightly_wrong_is_caught(part):
    def caught(seed):
        network, limits, point, truth = sample(seed)
        case = network.case
        wrong = {
            "curves": {"curves": case.curves.widened(-0.01)},
            "current_demand": {"buses": replace(case.buses, current_demand=1.01 * case.buses.current_demand)},
        }
        model = build(Network(replace(case, **wrong[part])), limits, [])
        return worst_violation(model.program(), lift(model, point, truth)) > EXACT

    assert any(map(caught, SEEDS[1::2]))
