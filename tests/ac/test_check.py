import math
from dataclasses import replace

import numpy as np
import pytest

from pp_opfbounds.ac.check import branch_flows, checked, max_violation
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.rows import Rows
from tests.ac.cases import edit, two_markets

# With both ends at 1.05 pu, this angle sends 1 pu over the line, and each end supplies Q.
ANGLE = math.asin(0.1 / 1.05**2)
Q = 10 * 1.05**2 * (1 - math.cos(ANGLE))
S = math.hypot(1, Q)
POINT = Point(np.array([1.05, 1.05]), np.array([0, -ANGLE]), np.array([1, 0, Q, Q]))


def test_a_solution_from_the_textbook_formulas_passes():
    solution = checked(two_markets(), POINT)
    assert solution.cost == 10
    assert solution.violation < 1e-14
    np.testing.assert_allclose(branch_flows(two_markets(), POINT), [[1 + Q * 1j], [-1 + Q * 1j]])


@pytest.mark.parametrize(
    ("table", "name", "values"),
    [
        ("buses", "demand", [0, 1.01]),
        ("buses", "demand", [0, 1 - 0.01j]),
        ("buses", "shunt", [0.01j / 1.05**2, 0]),
        ("buses", "vm_min", [1.06, 0.9]),
        ("buses", "vm_max", [1.1, 1.04]),
        ("buses", "fixed_angle", [0, 0.01 - ANGLE]),
        ("branches", "rating", [S - 0.01]),
        ("branches", "angle_min", [ANGLE + 0.01]),
        ("branches", "angle_max", [ANGLE - 0.01]),
        ("units", "output_min", [0, 0.01, -5, -5]),
        ("units", "output_max", [5, 5, 5, Q - 0.01]),
    ],
)
def test_each_violation_is_measured(table, name, values):
    case = edit(two_markets(), table, **{name: values})
    assert max_violation(case, POINT) == pytest.approx(0.01)
    assert checked(case, POINT) is None


def test_a_current_limit_is_not_a_power_limit():
    case = replace(edit(two_markets(), "branches", rating=[0.9]), flow_limit="current")
    assert max_violation(case, POINT) == pytest.approx(S / 1.05 - 0.9)


@pytest.mark.parametrize(("lower", "upper"), [(2.5, 3.0), (0.0, 1.5)])
def test_couplings_are_checked(lower, upper):
    couplings = Rows.of_couplings(np.array([[0, 1]]), np.array([[2.0, 7.0]]), np.array([lower]), np.array([upper]), 2)
    assert max_violation(replace(two_markets(), rows=couplings), POINT) == pytest.approx(0.5)


@pytest.mark.parametrize("value", [math.nan, math.inf, 1e200])
def test_a_point_without_finite_flows_fails(value):
    assert max_violation(two_markets(), replace(POINT, vm=np.array([value, 1.0]))) == math.inf
