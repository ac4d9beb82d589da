"""Ranges and strips around a curve hold all of it."""

import numpy as np
import pytest

from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.rounding import Interval
from tests.relaxations.sampling import around, random_curve, sample

LOSSY_LINK = Curves(
    *np.array([[0, 0], [1, 1]]),
    start=np.array([-np.inf, 0.0]),
    end=np.array([0.0, np.inf]),
    slope=np.array([[-0.5, -0.5], [-2.0, -2.0]]),
    intercept=np.zeros((2, 2)),
)


@pytest.mark.parametrize("seed", range(40))
def test_no_point_of_any_piece_is_lost(seed):
    rng = np.random.default_rng(seed)
    output = rng.normal(size=8)
    curve, box = random_curve(output, rng), around(rng, output, 30.0)
    pieces, slope = curve.hull_slopes(box)
    narrowed, strips = curve.narrowed(box), curve.strips(box, pieces, slope)
    points = [output, *rng.uniform(narrowed.lo - 0.1, narrowed.hi + 0.1, (200, 8)).clip(box.lo, box.hi)]
    assert curve.distances(output).min() <= 0
    for point in (point for point in points if curve.distances(point).min() <= 0):
        heights = point[5] - slope * point[0]
        assert ((narrowed.lo <= point) & (point <= narrowed.hi)).all()
        assert ((strips.lo <= heights) & (heights <= strips.hi)).all()


def test_a_range_on_one_piece_makes_the_strip_exact():
    box = Interval(np.array([1.0, -9.0]), np.array([2.0, 9.0]))
    narrowed, strips = LOSSY_LINK.narrowed(box), LOSSY_LINK.strips(box, *LOSSY_LINK.hull_slopes(box))
    assert (narrowed.lo[1], narrowed.hi[1]) == pytest.approx((-4, -2))
    assert (*strips.lo, *strips.hi) == pytest.approx((0, 0))


def test_a_box_beside_the_curve_is_empty():
    assert LOSSY_LINK.narrowed(Interval(np.ones(2), np.full(2, 2.0))).empty.any()


def test_the_validity_tests_sample_curves_constant_currents_and_unequal_ratings():
    case = sample(1)[0].case
    assert len(case.curves)
    assert case.buses.current_demand.any()
    assert not case.branches.has_one_rating.all()
