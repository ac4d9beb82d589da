"""Stand-ins over steps compute what DataFrames do."""

import numpy as np
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.problem.rows import MAXIMUM
from pp_opfbounds.questions.layout import STEP
from tests.pipeline.nets import feeder

TIMES = pd.date_range("2030-01-01", periods=5, freq="h")
VALUES = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 3)), TIMES)
BY_STEP, BY_LOAD = VALUES[0] + 3, pd.Series([2.0, 3.0, 5.0], [2, 0, 1])


def powers(profile=VALUES):
    return ob.variables(feeder(4), {("load", "p_mw"): profile}).res_load.p_mw


def value_of(sums):
    def linear(terms):
        values = VALUES.to_numpy()[terms.operand // STEP - 1, terms.element]
        return np.bincount(terms.entry, terms.weight * values, len(terms)) + terms.constant

    bends = abs(linear(sums.inner)) ** sums.power
    if sums.pieces:
        bends = np.where(sums.power == MAXIMUM, sums.pieces.largest(value_of(sums.pieces.sums), len(bends)), bends)
    return linear(sums.linear) + np.bincount(sums.entry, sums.weight * bends, len(sums))


SAME = {
    "sum": lambda x: x.sum(),
    "sum of each step": lambda x: x.sum(axis=1),
    "total": lambda x: x.sum().sum(),
    "mean": lambda x: x.mean(axis=1),
    "peak": lambda x: x.sum(axis=1).max(),
    "peak of each": lambda x: x.max(),
    "least of each step": lambda x: x.min(axis="columns"),
    "column": lambda x: x[1],
    "columns": lambda x: x[[2, 0]],
    "cell": lambda x: x.loc[TIMES[2], 1],
    "until a time": lambda x: x.loc[: TIMES[2], [0, 2]].sum(),
    "mask": lambda x: x.loc[TIMES.hour > 2],
    "last": lambda x: x.iloc[-1],
    "series by column": lambda x: BY_LOAD * x - x / BY_LOAD,
    "series by step": lambda x: x.mul(BY_STEP[::-1], axis=0),
    "frames": lambda x: VALUES[::-1] - 2 * x + x[[1, 2, 0]],
    "array": lambda x: np.arange(3) * x,
    "stand-in by column": lambda x: x - x.mean(),
    "shift": lambda x: x.shift(2, fill_value=7),
    "shift up": lambda x: x[0].shift(-1, fill_value=0),
    "clip": lambda x: x.clip(lower=0.1),
    "bends": lambda x: abs(x) + (x - 1) ** 2,
    "window": lambda x: x.clip(lower=0).rolling(3, min_periods=1).sum(),
    "window of a column": lambda x: x[1].rolling(9, min_periods=1).sum(),
}


@pytest.mark.parametrize("name", SAME)
def test_it_computes_what_pandas_does(name):
    ours, theirs = SAME[name](powers()), SAME[name](VALUES)
    if isinstance(theirs, pd.DataFrame):
        theirs = theirs.loc[ours.index, ours.columns]
    elif isinstance(theirs, pd.Series):
        theirs = theirs.loc[ours.index]
    assert value_of(getattr(ours, "_flat", ours)._sums) == pytest.approx(np.ravel(theirs))


@pytest.mark.parametrize("periods", [1, 2, -1])
def test_a_difference_is_zero_where_pandas_has_none(periods):
    assert value_of(powers().diff(periods)._flat._sums) == pytest.approx(
        VALUES.diff(periods).fillna(0).to_numpy().ravel()
    )


def test_the_steps_are_in_order_of_time():
    assert powers(VALUES[::-1]).index.equals(TIMES)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda x: x * x, "product of two unknowns"),
        (lambda x: x * BY_STEP, r"axis=0"),
        (lambda x: x + VALUES[1:], "the other frame has no index"),
        (lambda x: x[7], "no step or element"),
        (lambda x: x.max() >= 1, "not convex"),
        (lambda x: abs(x).diff(), "not convex"),
        (lambda x: x.sum(axis=2), "axis is 2"),
        (lambda x: x.rolling(0).sum(), "positive number of steps"),
        (lambda x: x * np.ones(4), "shape"),
        (lambda x: x < 1, "<=, >= or =="),
        (lambda x: x + VALUES.where(VALUES > 0), "NaN"),
        (lambda x: x - ob.variables(feeder(4)).res_load.p_mw, "cannot be combined"),
        (lambda x: x[0].sum() + powers(VALUES[1:])[0].sum(), "other steps"),
        (lambda x: ob.certify(feeder(4), subject_to=x <= 1), "for certify_schedule"),
        (lambda x: ob.certify_schedule(feeder(4), {("load", "p_mw"): VALUES}, minimize=x), "one value"),
        (lambda x: ob.certify_schedule(feeder(4), {("load", "p_mw"): VALUES[1:]}, subject_to=x <= 1), "other steps"),
    ],
)
def test_a_mistake_is_refused_where_it_is_written(mistake, words):
    with pytest.raises(ob.InputError, match=words):
        mistake(powers())
