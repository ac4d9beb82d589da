"""The checker's rules, at known AC points of random cases."""

import math
from dataclasses import replace

import numpy as np
import pytest

from pp_opfbounds.ac.check import cost_of
from pp_opfbounds.checker.deriving import COUNTED, FORMULAS
from pp_opfbounds.checker.existence import Enclosure, _least_square
from pp_opfbounds.checker.facts import FACTS, Facts, with_chords
from pp_opfbounds.checker.problem import CONSTANT, Form, Problem
from pp_opfbounds.checker.ranges import UNIT, Range
from pp_opfbounds.checker.replay import STATED_KINDS, Replay
from pp_opfbounds.conic.solvers import choose_solver
from pp_opfbounds.conic.verify import Objective, Verifier
from pp_opfbounds.problem.cliques import chordal_cover
from pp_opfbounds.problem.flow_propagation import initial_limits, propagate_flows
from pp_opfbounds.problem.limits import Quantity
from pp_opfbounds.problem.network import Network
from pp_opfbounds.proofs.derivation import Deriver
from pp_opfbounds.proofs.lower_end import LowerEnd
from pp_opfbounds.proofs.statement import links_of, problem_of
from pp_opfbounds.proofs.units import above, below, nearest
from pp_opfbounds.relaxations.hints import chords_of
from pp_opfbounds.relaxations.journal import Journal
from pp_opfbounds.relaxations.recipes import build
from pp_opfbounds.relaxations.solving import least_cost
from pp_opfbounds.runtime.budget import Budget
from tests.relaxations.sampling import around, sample_case, true_quantities, with_sums

SEEDS = range(40)
SEEDS_OF_VERSION_2 = range(40, 52)


def sampled(seed):
    """Return a case, a feasible point, its flows, and the checker's problem."""
    case, point, power = sample_case(seed, is_plain=seed in SEEDS)
    if seed in SEEDS:
        return case, point, power, Problem(problem_of(case))
    rng = np.random.default_rng([seed, 3])
    case = with_sums(case, point := replace(point, scalars=rng.normal(size=2)), rng)
    case = replace(case, objective=case.objective.sum())
    return case, point, power, Problem(problem_of(case, 2), 2)


def outputs_of(case, point):
    return np.r_[point.output, point.scalars, case.costs.piecewise(point.output)[np.unique(case.costs.curves.x)]]


class Sample:
    """A checker that has been told narrow ranges around a feasible point, and has derived what it can."""

    def __init__(self, seed):
        self.case, self.point, power, problem = sampled(seed)
        self.network, self.rng = Network(self.case), np.random.default_rng([seed, 2])
        self.replay = Replay(problem, {"rule": "links", "links": links_of(self.network)})
        truth = true_quantities(self.network, self.point, power)
        links = {"angle": self.network.proper, "ratio": self.network.proper}
        self.truth = {kind: truth[Quantity(kind)][links.get(kind, slice(None))] for kind in STATED_KINDS}
        self.truth["output"] = outputs_of(self.case, self.point)
        for kind in ("vm", "angle", "flow", "output"):
            box = around(self.rng, self.truth[kind], 1.0).widened_to(1e-8)
            for k in np.flatnonzero(self.rng.random(len(box)) < self.rng.choice([0, 0.3, 1])).tolist():
                self.replay.known.narrow(kind, k, Range(Range.of(box.lo[k] - 1e-8).lo, Range.of(box.hi[k] + 1e-8).hi))
        everything = [[name, list(range(self.count(COUNTED.get(name, "end"))))] for name in FORMULAS]
        self.replay.take({"rule": "derive", "by": 2 * everything})

    def count(self, counted):
        return self.replay.grid.counts.get(counted, 0)

    def value(self, form):
        """Return a form's value at the point, and the sum of its terms' sizes."""
        n, voltage, costs = len(self.point.vm), self.point.vm * np.exp(1j * self.point.va), self.case.costs
        ranges = {kind: [Range.of(value) for value in values] for kind, values in self.truth.items()} | {"sum": []}
        for each in self.replay.problem.sums:
            ranges["sum"].append(each.at(ranges))
        x = np.r_[self.truth["output"], [nearest(each.lo) for each in ranges["sum"]], self.point.vm]
        products, tops = np.outer(voltage, voltage.conj()), costs.convex_part.piecewise(x)
        terms = np.r_[(np.triu(products.real) + np.triu(products.imag, 1).T).ravel(), np.c_[x, x * x, tops].ravel(), 1]
        assert CONSTANT == -1
        assert len(terms) == n * n + 3 * len(x) + 1
        parts = np.array([nearest(coefficient.lo) * terms[term] for term, coefficient in form.items()])
        return parts.sum(), np.abs(parts).sum()


def assert_within(value, allowed, slack):
    assert nearest(allowed.lo) - slack <= value <= nearest(allowed.hi) + slack


@pytest.mark.parametrize("seed", [*SEEDS, *SEEDS_OF_VERSION_2])
def test_derived_ranges_keep_the_point(seed):
    sample = Sample(seed)
    assert not sample.replay.known.is_empty
    for kind, values in sample.truth.items():
        for value, known in zip(values, sample.replay.known.ranges[kind], strict=True):
            assert_within(value, known, 1e-8)


def facts_of(sample):
    chords = chords_of(chordal_cover(sample.network, stars=range(6)), sample.network.pairs).tolist()
    return Facts(sample.replay.grid, sample.replay.known.ranges, *with_chords(sample.replay.grid, chords))


def test_every_fact_holds_at_the_point_and_some_sample_has_it():
    met = set()
    for sample in map(Sample, [*SEEDS, *SEEDS_OF_VERSION_2]):
        facts = facts_of(sample)
        for name, (fact, counted) in FACTS.items():
            for k in range(len(facts.links) if name in ("drop", "imag") else sample.count(counted)):
                form, allowed = fact(facts, k)
                value, size = sample.value(form)
                assert_within(value, allowed, 1e-9 * (1 + size))
                met |= {name} if form else set()
        centres = sample.rng.normal(size=len(sample.truth["output"]))
        value, size = sample.value(facts.cost([Range.of(centre) for centre in centres]))
        assert value <= cost_of(sample.case, sample.point) + 1e-12 * size
    assert met == set(FACTS)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_hints_bound_the_cost_above_that_of_the_point(seed):
    sample = Sample(seed)
    replay, rng = sample.replay, sample.rng
    stated = {
        kind: [[k, below(r.lo), above(r.hi)] for k, r in enumerate(replay.known.ranges[kind])] for kind in STATED_KINDS
    }
    stated = {kind: [[v if np.isfinite(v) else None for v in row] for row in rows] for kind, rows in stated.items()}
    replay.take({"rule": "limits", **stated})
    for scale in (0.0, 1e-6, 1e-3, 1.0):
        signed = ("balance", "flow", "along", "imag")
        drawn = {name: scale * rng.normal(size=sample.count(counted)) for name, (_, counted) in FACTS.items()}
        step = {
            "multipliers": {
                name: (values if name in signed else abs(values)).tolist()
                for name, values in drawn.items()
                if len(values)
            },
            "apparent": drawn["flow"][::-1].tolist(),
            "factor": (scale * rng.normal(size=10)).tolist(),
        }
        least = replay.combiner.least(Form(), UNIT, step, [[0, 2, 5], [1, 3]])
        assert -np.inf < nearest(least) <= sample.case.costs.total(sample.point.output) + 1e-7


@pytest.mark.parametrize("seed", [*SEEDS, *SEEDS_OF_VERSION_2])
def test_the_checker_derives_all_that_the_package_does(seed):
    case, *_, problem = sampled(seed)
    network = Network(case)
    limits = propagate_flows(network, initial_limits(network))
    deriver = Deriver(Replay(problem, {"rule": "links", "links": links_of(network)}), network)
    list(deriver.bound_unlimited_outputs())
    deriver.reach(limits)
    assert deriver.stated(limits, network) is limits


@pytest.mark.parametrize("seed", [*SEEDS[:5], *SEEDS_OF_VERSION_2[:4]])
def test_the_equations_vanish_at_the_point_and_have_their_derivatives(seed):
    def equations(z):
        return Enclosure(problem, z, [0] * len(problem.curves)).equations()

    case, point, _, problem = sampled(seed)
    for row in problem.stated["sums"]:  # those that are linear become equations
        row[:2] = 0, 0
    z = [Range.of(value) for value in np.r_[point.vm, point.va, outputs_of(case, point)]]
    here, step = equations(z), Range.of(2.0**-50)
    assert max(nearest(value.size) for value, _ in here[: 2 * problem.n]) < 1e-10
    for k in range(len(z)):
        there = equations([value + step if j == k else value for j, value in enumerate(z)])
        slopes = [nearest(((moved - value) / step).lo) for (moved, _), (value, _) in zip(there, here, strict=True)]
        assert slopes == pytest.approx([nearest(row[k].lo) if k in row else 0 for _, row in here], abs=1e-9)


@pytest.mark.parametrize("seed", SEEDS_OF_VERSION_2)
def test_the_checker_proves_all_that_the_verifier_does_with_any_duals(seed):
    case, point, _, problem = sampled(seed)
    network = Network(case)
    solved = least_cost(build(network, initial_limits(network), ()), choose_solver("clarabel"), Budget(math.inf))
    objective = Objective.of(solved.model.cost, solved.model.column_count)
    for noise in (0.0, 0.01):
        duals = solved.verified.duals * (1 + noise * np.random.default_rng(seed).normal(size=solved.model.row_count))
        journal, verified = Journal(), Verifier(solved.program).prove(objective, duals)
        journal.offer(replace(solved, verified=verified))
        lower_end = LowerEnd(Replay(problem, {"rule": "links", "links": links_of(network)}), network, lambda _: None)
        lower_end.prove(journal, solved.model.limits, verified.bound)
        assert verified.bound - 1e-6 * abs(verified.bound) <= lower_end.bound <= cost_of(case, point) + 1e-7


@pytest.mark.parametrize("seed", range(5))
def test_sigma_squared_is_the_least_gershgorin_margin_of_what_the_factor_leaves(seed):
    rng = np.random.default_rng(seed)
    jacobian, factor = (rng.integers(-9, 10, (7, n)) * (rng.random((7, n)) < 0.4) for n in (12, 7))
    rest = jacobian @ jacobian.T - factor @ factor.T
    margins = rest.diagonal() + abs(rest.diagonal()) - abs(rest).sum(axis=1)
    columns = [[(row, Range.of(value)) for row, value in enumerate(column) if value] for column in jacobian.T.tolist()]
    step = {"pattern": [np.flatnonzero(each).tolist() for each in factor.T], "factor": factor.T[factor.T != 0].tolist()}
    assert _least_square(columns, 7, step) == int(margins.min()) * UNIT
