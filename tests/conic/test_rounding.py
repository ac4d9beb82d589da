"""Enclosures against arithmetic with 300 bits."""

import operator

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pp_opfbounds.results.outward import round_down, round_up
from pp_opfbounds.rounding import Ball, Interval

mpmath.mp.prec = 300
reals = st.floats(-1e6, 1e6)
sizes = st.sampled_from([0.0, 1e-17, 1e-9, 0.3])
shares = st.sampled_from([-1.0, -0.3, 0.0, 0.7, 1.0])
ARITHMETIC = [operator.add, operator.sub, operator.mul, operator.truediv]


@st.composite
def balls(draw, real=False):
    """Draw a ball, and an exact number inside it."""
    mid, radius = draw(reals) if real else complex(draw(reals), draw(reals)), draw(sizes)
    direction = 1 if real else draw(st.sampled_from([1, 1j]))
    return Ball(mid, radius), mpmath.mpmathify(mid) + mpmath.mpf(radius) * draw(shares) * direction


@st.composite
def intervals(draw, ends=reals):
    lo, hi = sorted((draw(ends), draw(ends)))
    return Interval(lo, hi), mpmath.mpf(lo) + (mpmath.mpf(hi) - lo) * abs(draw(shares))


def holds(enclosure, exact):
    if isinstance(enclosure, Interval):
        return float(enclosure.lo) <= exact <= float(enclosure.hi)
    return not np.isfinite(enclosure.radius) or abs(enclosure.mid.item() - exact) <= float(enclosure.radius)


@pytest.mark.parametrize("operation", ARITHMETIC)
@given(st.one_of(st.tuples(balls(), balls()), st.tuples(intervals(), intervals())))
def test_arithmetic_encloses_the_exact_result(operation, operands):
    (a, exact_a), (b, exact_b) = operands
    with np.errstate(all="ignore"):
        assert exact_b == 0 or holds(operation(a, b), operation(exact_a, exact_b))


@pytest.mark.parametrize(("name", "exact"), [("sin", mpmath.sin), ("cos", mpmath.cos)])
@given(st.one_of(balls(real=True), intervals(), intervals(st.floats(-7, 7))))
def test_functions_enclose_the_exact_result(name, exact, operand):
    assert holds(getattr(operand[0], name)(), exact(operand[1]))


@given(st.one_of(intervals(), intervals(st.floats(-7, 7))))
def test_arctangents(operand):
    assert holds(operand[0].arctan(), mpmath.atan(operand[1]))


@given(intervals(st.floats(0, 1)))
def test_roots_squares_and_arcsines(operand):
    interval, x = operand
    assert holds(interval.sqrt(), mpmath.sqrt(x))
    assert holds(interval.arcsin(), mpmath.asin(x))
    assert holds((interval - 0.3).square(), (x - 0.3) ** 2)


@given(st.lists(reals, min_size=1, max_size=40))
def test_sums(values):
    assert holds(Interval.of(np.array(values)).sum_by(np.zeros(len(values), int), 1)[0], mpmath.fsum(values))


def test_enclosures_are_tight():
    assert 0 < (Interval.of(0.1) * 3.0).width < 1e-14
    assert 0 < (Ball(0.1) * 3.0).radius < 1e-14


def test_undefined_ends_become_infinite():
    for result in (Interval(1.0, 2.0) / Interval(0.0, 1.0), Interval(0.0, 1.0) * Interval(-np.inf, np.inf)):
        assert (result.lo, result.hi) == (-np.inf, np.inf)


@given(st.floats(-1e14, 1e14))
def test_stored_bounds_stay_outward_at_fifteen_decimals_or_digits(value):
    for text in ("{:.15f}", "{:.15g}"):
        assert float(text.format(round_down(value))) <= value <= float(text.format(round_up(value)))
    assert round_up(value) - round_down(value) <= 3e-11 * max(abs(value), 1.0)
