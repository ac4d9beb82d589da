"""The checker's arithmetic, against rationals and 400-bit floating point."""

import operator
from fractions import Fraction
from math import inf

import mpmath
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pp_opfbounds.checker.ranges import ANY, PI, UNIT, ZERO, Range

numbers = st.floats(-1e6, 1e6) | st.floats(-4, 4) | st.floats(-1e-30, 1e-30)


@st.composite
def ranges(draw):
    """Draw a range, and a number inside it."""
    lo, inside, hi = sorted(draw(st.tuples(numbers, numbers, numbers)))
    ends = draw(st.sampled_from([Range.of(lo).lo] * 4 + [-inf])), draw(st.sampled_from([Range.of(hi).hi] * 4 + [inf]))
    return draw(st.sampled_from([Range(*ends), Range.of(inside)])), Fraction(inside)


def holds(enclosure, value):
    assert all(type(end) is int or abs(end) == inf for end in (enclosure.lo, enclosure.hi))
    return enclosure.lo <= value * UNIT <= enclosure.hi


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv])
@given(ranges(), ranges())
def test_arithmetic_encloses(operation, first, second):
    (a, x), (b, y) = first, second
    if y or operation is not operator.truediv:
        assert holds(operation(a, b), operation(x, y))


@pytest.mark.parametrize("name", ["cos", "sin", "arctan", "root", "square"])
@given(ranges())
def test_functions_enclose(name, given_range):
    enclosure, x = given_range
    exact = {"arctan": mpmath.atan, "root": lambda x: mpmath.sqrt(max(x, 0)), "square": lambda x: x * x}
    with mpmath.workprec(400):
        assert holds(getattr(enclosure, name)(), exact.get(name, getattr(mpmath, name, None))(mpmath.mpf(float(x))))


@given(st.floats(-900, 900))
def test_series_are_exact_to_a_hundred_bits(x):
    results = Range.of(x).cos(), Range.of(x).sin(), Range.of(x).arctan()
    assert all(result.hi - result.lo < UNIT >> 98 for result in results)


def test_special_values():
    with mpmath.workprec(400):
        assert holds(PI, mpmath.pi)
    assert (ZERO * ANY).size == 0
    assert (Range.of(1.0) / Range(0, UNIT)).holds(ANY)
    assert holds(Range.of(1e300), Fraction(1e300))
    assert holds(Range.of(-5e-324), Fraction(-5e-324))
