"""The verifier against exact rational arithmetic, and against duals that no solver would give."""

import math
from fractions import Fraction

import numpy as np
import pytest

from pp_opfbounds.conic.expr import Cone, Constraint, Expr, norm_at_most
from pp_opfbounds.conic.program import Builder
from pp_opfbounds.conic.solvers.clarabel import solve
from pp_opfbounds.conic.verify import Objective, Verifier, dual_matrices, into_dual_cone
from pp_opfbounds.rounding import Ball, Interval
from pp_opfbounds.runtime.budget import Budget

exact = np.vectorize(Fraction, otypes=[object])


def random_program(rng):
    """Build a program with every kind of cone, and with zero strictly inside."""
    builder = Builder()
    x = builder.variable("x", Interval(-rng.uniform(0.1, 3, 6), rng.uniform(0.1, 3, 6)), enforce=True)

    def rows(count):
        weights = rng.normal(size=6 * count) * 10.0 ** rng.integers(-2, 2, 6 * count)
        return (x[np.tile(np.arange(6), count)] * weights).sum_by(np.repeat(np.arange(count), 6), count)

    builder.add(rows(1).equals(0.0))
    builder.add(rows(3) <= 1.0)
    builder.add(norm_at_most([rows(2), rows(2)], rows(2) + 1.0))
    builder.add(Constraint(Cone.HERMITIAN, rows(9) + np.eye(3).ravel(), 9))
    return builder.program(), Objective.of(rows(1).merged(), 6)


def is_semidefinite(matrix):
    matrix = matrix.copy()
    for k in range(len(matrix)):
        if matrix[k, k] <= 0:
            if matrix[k, k] < 0 or matrix[k, k:].any():
                return False
            continue
        matrix[k + 1 :] -= np.outer(matrix[k + 1 :, k], matrix[k]) / matrix[k, k]
    return True


def assert_in_dual_cone(program, y):
    for cone, block in program.blocks:
        for rows in block:
            values = exact(y[rows])
            if cone in (Cone.NONNEGATIVE, Cone.SECOND_ORDER):
                assert values[0] >= 0
                assert values[0] ** 2 >= sum(values[1:] ** 2)
            elif cone is Cone.HERMITIAN:
                z = dual_matrices(y[rows][None])[0]
                assert is_semidefinite(exact(np.block([[z.real, -z.imag], [z.imag, z.real]])))


def exact_lagrangian(program, objective, y):
    y = exact(y)
    reduced = exact(objective.coefficient) - exact(program.matrix.toarray()).T @ y
    cheapest = np.minimum(reduced * exact(program.box.lo), reduced * exact(program.box.hi)).sum()
    charged = np.abs(y) @ exact(program.error) + Fraction(objective.error)
    return cheapest - y @ exact(program.constant) + Fraction(objective.constant) - charged


@pytest.mark.parametrize("seed", range(25))
def test_the_bound_is_just_below_the_exact_lagrangian_of_exactly_feasible_duals(seed):
    rng = np.random.default_rng(seed)
    program, objective = random_program(rng)
    answer = next(solve(program, [objective.coefficient], 1e-9, Budget()))
    for duals in (answer.duals, rng.normal(size=len(answer.duals))):
        y = into_dual_cone(program, duals)
        assert_in_dual_cone(program, y)
        bound, truth = (
            Verifier(program).prove(objective, duals).bound,
            exact_lagrangian(program, objective, y),
        )
        assert truth - Fraction(1, 10**9) < Fraction(bound) <= truth


@pytest.mark.parametrize("seed", range(10))
def test_good_duals_prove_the_optimum_and_no_duals_prove_more(seed):
    rng = np.random.default_rng(seed)
    program, objective = random_program(rng)
    answer, verifier = next(solve(program, [objective.coefficient], 1e-9, Budget())), Verifier(program)
    optimum = objective.coefficient @ answer.x + objective.constant
    assert verifier.prove(objective, answer.duals).bound == pytest.approx(optimum, abs=1e-5)
    for size in (1e-9, 1e-3, 1.0, 1e12, 1e200, np.inf, np.nan):
        noisy = answer.duals + size * rng.normal(size=len(answer.duals))
        assert verifier.prove(objective, noisy).bound <= optimum + 1e-7


@pytest.mark.parametrize("seed", range(10))
def test_expressions_stay_within_their_error(seed):
    rng = np.random.default_rng(seed)
    x = Builder().variable("x", Interval(np.full(4, 0.9), np.full(4, 1.1)))
    a, b, group = rng.normal(size=4) * 1e8, rng.normal(size=4), np.array([0, 1, 0, 0])
    result = ((x * a + b) / b - x[::-1] * (Ball(a) / b)).sum_by(group, 2).merged()

    u = exact(rng.uniform(-1, 1, 4))
    value = exact(x.coefficient) * u + exact(x.constant)
    terms = (value * exact(a) + exact(b)) / exact(b) - value[::-1] * exact(a) / exact(b)
    for row in range(2):
        own = result.row == row
        affine = exact(result.coefficient[own]) @ u[result.column[own]] + Fraction(result.constant[row])
        assert 0 < abs(affine - terms[group == row].sum()) <= result.error[row]


@pytest.mark.parametrize(("error", "infeasible"), [(0.0, True), (0.2, False)])
def test_the_error_of_a_row_is_charged(error, infeasible):
    builder = Builder()
    x = builder.variable("x", Interval([0.0], [1.0]), enforce=True)
    builder.add(x >= Ball(1.1, error))
    proof = Verifier(builder.program()).prove(Objective.of(x, 1), np.array([1.0]))
    assert proof.bound == (math.inf if infeasible else pytest.approx(0.9))


def test_reduced_costs_confine_the_points_under_a_cutoff():
    builder = Builder()
    x = builder.variable("x", Interval([0.0, 0.0], [1.0, 1.0]))
    program, cost = builder.program(), (x * np.array([4.0, -2.0])).sum().merged()
    proof = Verifier(program).prove(Objective.of(cost, 2), np.empty(0))
    reach = x.range(proof.box_below(-1.0, program.box))
    assert reach.lo == pytest.approx([0.0, 0.5], abs=1e-9)
    assert reach.hi == pytest.approx([0.25, 1.0])


def test_a_restriction_keeps_only_the_cones_of_its_variables():
    builder = Builder()
    x = builder.variable("x", Interval(np.zeros(3), np.ones(3)))
    builder.add(x[[0, 1]] + x[[1, 2]] >= 0.5)
    builder.add(norm_at_most([x[[0, 0]]], x[[1, 2]]))
    kept = builder.program().restricted(np.array([0, 1]))
    assert kept.cone.tolist() == [Cone.NONNEGATIVE, Cone.SECOND_ORDER]
    assert kept.matrix.shape == (3, 2)


def test_complex_rows_and_unequal_lengths_are_refused():
    builder = Builder()
    x = builder.variable("x", Interval([0.0], [1.0]))
    with pytest.raises(TypeError, match="real"):
        builder.add(x * 1j >= 0.0)
    with pytest.raises(ValueError, match="expected 1"):
        x + Expr.of(0.0, 2)
