import math
import re
import shutil
from dataclasses import replace
from fractions import Fraction

import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pp_opfbounds.results.report import cost_above, cost_below, percent_above
from tests.presentation.examples import MATPOWER_FILE, overloaded_ring, quickly, ring


def words(certificate):
    return " ".join(str(certificate).split())


@pytest.fixture(scope="module")
def bounded():
    net = ring()
    pp.runopp(net, numba=False)
    return quickly(net)


@settings(derandomize=True, max_examples=300)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_printed_numbers_never_claim_more_than_is_proved(value):
    low, high = Fraction(cost_below(value)), Fraction(cost_above(value))
    assert low <= value <= high
    assert high - low <= abs(Fraction(value)) / 10**6
    assert Fraction(percent_above(abs(value)).removesuffix(" %")) >= abs(value)


def test_the_text_rounds_outward(bounded):
    text = words(replace(bounded, lower_bound=99.99999999, upper_bound=101.00000001, gap_percent=1.001))
    assert "Lower bound 99.99999 " in text
    assert "Best solution 101.0001 " in text
    assert "at most 1.1 %" in text


def test_it_names_the_problem_and_the_next_step(bounded):
    text = words(bounded)
    assert text.startswith("Bounded:")
    assert "the net as it is written, with branch limits on current" in text
    assert "Next To get its results, call write_solution(net) on this certificate" in text
    assert "To narrow the gap, try " in text


@pytest.mark.parametrize(
    ("cost", "expected"),
    [
        (125.0, "at most 20 % of it can be saved; the best solution saves 12 %)"),
        (99.9999, "optimal to within its own tolerance"),
        (90.0, "below what is possible"),
    ],
)
def test_runopp_is_compared(bounded, cost, expected):
    assert expected in words(replace(bounded, lower_bound=100.0, upper_bound=110.0, runopp_cost=cost))


def test_runopp_is_mentioned_only_with_a_result(bounded):
    assert re.search(r"\n  runopp +216\.", str(bounded))
    assert "\n  runopp" not in str(replace(bounded, runopp_cost=math.nan))


def test_infeasible_lists_the_top_conflicts():
    certificate = quickly(overloaded_ring())
    element, index, limit, value, suggested = certificate.conflicts.iloc[0]
    assert words(certificate).startswith("Infeasible:")
    assert f"{element} {index}: change {limit} from {value:g} to {suggested:g}" in words(certificate)

    many = replace(certificate, conflicts=pd.concat([certificate.conflicts.head(1)] * 8))
    assert words(many).count(": change") == 5
    assert "and 3 more" in words(many)


def test_missing_bounds_are_not_printed_as_numbers():
    text = words(quickly(MATPOWER_FILE, local_solve=False))
    assert text.startswith("Undecided:")
    assert not re.search(r"\b(inf|infinity|nan)\b", text, re.IGNORECASE)


def test_html_escapes_the_users_text(tmp_path):
    certificate = quickly(shutil.copy(MATPOWER_FILE, tmp_path / "R&D.m"))
    conflicts = pd.DataFrame([("<u>", 1, "<s>", 1.0, 2.0)], columns=certificate.conflicts.columns)
    html = replace(certificate, notes=["bus <i>North</i>"], conflicts=conflicts)._repr_html_()
    assert "R&amp;D.m" in html
    assert "&lt;i&gt;North" in html
    assert set(re.findall(r"<(\w+)", html)) == {"div", "p", "strong", "table", "tr", "th", "td"}
