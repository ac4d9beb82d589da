import numpy as np

from pp_opfbounds.ac.check import branch_flows
from pp_opfbounds.ac.starts import flat_start, start_from_differences
from tests.ac.cases import build, edit, ring


def fit(case, difference, weight):
    branches, vm = case.branches, np.ones(len(case.buses))
    ends = branches.from_bus, branches.to_bus
    return start_from_differences(case, vm, *ends, np.array(difference), np.array(weight), np.zeros(2)).va


def test_flat_start_follows_shifts_in_islands_with_and_without_a_reference():
    case = build([0] * 6, [(0, 1), (1, 2), (4, 3)], shift=np.radians([150, 150, 30]))
    case = edit(case, "buses", fixed_angle=[np.nan, 0.5, *[np.nan] * 4])
    expected = [0.5 + np.radians(150), 0.5, 0.5 - np.radians(150), 0, np.radians(30), 0]
    np.testing.assert_allclose(flat_start(case).va, expected)


def test_references_a_full_turn_apart_leave_the_branches_idle():
    case = build([0] * 3, [(0, 1), (1, 2)], shift=np.radians([150, 0]))
    case = edit(case, "buses", fixed_angle=[0, np.nan, np.radians(210)])
    start = flat_start(case)
    assert start.va[2] == np.radians(210)
    np.testing.assert_allclose(branch_flows(case, start), 0, atol=1e-12)


def test_flat_start_takes_the_turn_that_the_angle_limits_allow():
    case = build([0, 0], [(0, 1)], shift=np.radians(330))
    case = edit(case, "branches", angle_min=[-1.0], angle_max=[1.0])
    np.testing.assert_allclose(flat_start(case).va, np.radians([0, 30]))


def test_flat_start_follows_the_tap_of_a_strong_transformer():
    vm = flat_start(build([0, 0], [(0, 1)], y=-1e4j, ratio=1.05)).vm
    np.testing.assert_allclose(vm[0] / vm[1], 1.05, rtol=1e-4)


def test_differences_count_only_modulo_a_turn():
    angles = np.array([0, -1.2, -2.4, -3.6, -2.0])
    turns = 2 * np.pi * np.array([1, 0, -2, 1, 3])
    np.testing.assert_allclose(fit(ring(5), angles - np.roll(angles, -1) + turns, np.ones(5)), angles)


def test_disagreeing_differences_are_weighted():
    case = build([0, 0], [(0, 1), (1, 0)])
    np.testing.assert_allclose(fit(case, [0.1, -0.5], [3.0, 1.0]), [0, -0.2])
