"""The order and the length of a schedule's steps come from its timestamps."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.pipeline.step_length import in_order_of_time
from tests.pipeline.nets import add_battery, feeder, prices, schedule

QUARTERS = pd.date_range("2024-06-01 23:30", periods=4, freq="15min")


def local(start, zone="Europe/Berlin", periods=12, freq="30min"):
    return pd.date_range(start, periods=periods, freq=freq, tz=zone)


def through_csv(index):
    return pd.read_csv(io.StringIO(pd.DataFrame({0: 1.0}, index).to_csv()), index_col=0).index


def ordered(index, step_hours=None, rows=slice(None)):
    frame = pd.DataFrame({0: range(len(index))}, index).iloc[rows]
    profiles, hours = in_order_of_time({"key": frame}, step_hours, None)
    return profiles["key"][0].tolist(), hours


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1)])
@pytest.mark.parametrize(
    ("index", "hours"),
    [
        (QUARTERS, 0.25),
        (QUARTERS.as_unit("s").tz_localize("UTC"), 0.25),
        (QUARTERS.to_period("15min"), 0.25),
        (QUARTERS.to_period("15min")[:1], 0.25),
        (QUARTERS[:1], 0.25),
        (QUARTERS - QUARTERS[0], 0.25),
        (QUARTERS + pd.to_timedelta([0, -3, 2, 0], "ms"), 0.25),
        (pd.MultiIndex.from_product([["summer"], QUARTERS]), 0.25),
        (pd.Index(QUARTERS.time), 0.25),
        (QUARTERS.strftime("%H:%M"), 0.25),
        (through_csv(QUARTERS), 0.25),
        (through_csv(QUARTERS - QUARTERS[0]), 0.25),
        (pd.Index([datetime.date(2024, 6, day) for day in (1, 2)]), 24),
        (local("2024-03-31"), 0.5),
        (local("2024-03-31").tz_localize(None), 0.5),
        (local("2024-10-27").tz_localize(None), 0.5),
        (local("2024-11-03", "America/New_York").tz_localize(None), 0.5),
        (local("2024-03-30", periods=5200, freq="h").tz_localize(None), 1),
        (through_csv(local("2024-10-27")), 0.5),
        (local("2024-03-29", periods=5, freq="D"), 24),
    ],
)
def test_timestamps_give_the_order_and_the_length(index, hours, rows):
    for step_hours in (None, hours):
        assert ordered(index, step_hours, rows) == (list(range(len(index))), hours)


@pytest.mark.parametrize(
    ("index", "step_hours", "message"),
    [
        (QUARTERS[[0, 1, 3]], None, "gap of 0.5 h from 2024-06-01 23:45:00 to 2024-06-02 00:15:00"),
        (QUARTERS[[0, 1, 1, 2]], 0.25, "23:45:00 is repeated"),
        (QUARTERS[[1, 1]], None, "is repeated"),
        (QUARTERS.to_period("15min")[::2], None, "gap of 0.5 h"),
        (QUARTERS, 1, "step_hours is 1, but by the timestamps a step lasts 0.25 h"),
        (QUARTERS.to_period("15min"), 1, "step_hours is 1"),
        (QUARTERS.insert(1, pd.NaT), None, "row 1 has no timestamp"),
        (pd.Index([45444.0, 45444.25]), None, "not whole numbers.*Pass step_hours"),
        (pd.Index(["2024-06-01", np.nan]), None, "row 1 has no timestamp"),
        (pd.DatetimeIndex(["2024-06-01"]), None, "Pass step_hours"),
        (pd.date_range("2024-06-02", periods=6, freq="h").delete(2), None, "gap of 2 h"),
        (local("2024-10-27", freq="h").delete(3), None, "gap of 2 h"),
        (local("2024-03-31").tz_localize(None).delete(8), None, "gap"),
        (pd.period_range("2024-01", periods=3, freq="M"), None, "one length"),
        (QUARTERS.strftime("%d.%m.%Y %H:%M"), None, "text, such as '01.06.2024 23:30'.*to_datetime"),
        (pd.Index(["1/2/2024", "1/3/2024"]), 24, "text, such as '1/2/2024'"),
        (pd.Index(["2024-06-01 00:00", "2024-06-01 01:00", "total"]), None, "such as 'total'"),
    ],
)
def test_timestamps_that_make_no_schedule_are_refused(index, step_hours, message):
    with pytest.raises(ob.InputError, match=message):
        ordered(index, step_hours)


@pytest.mark.parametrize("index", [pd.Index([3, 1, 2]), pd.Index(["night", "day 1", "evening"])])
def test_other_rows_stay_in_their_order(index):
    assert ordered(index) == ([0, 1, 2], 1)
    assert ordered(index, 6) == ([0, 1, 2], 6)


def test_shuffled_quarter_hours_give_the_schedule_of_quarter_hours():
    net, values = feeder(), np.array([20, 90, 40, 150])
    add_battery(net, energy=0.3)
    expected = schedule(net, prices(values), step_hours=0.25)
    load = {("load", "p_mw"): pd.DataFrame({0: 0.8}, QUARTERS.as_unit("s"))}
    certificate = schedule(net, prices(values[[2, 0, 3, 1]], QUARTERS[[2, 0, 3, 1]]) | load)
    assert certificate.upper_bound == pytest.approx(expected.upper_bound)
    assert certificate.steps.index.equals(QUARTERS)
    certificate.write_solution(net, step=QUARTERS[3])
    assert net.res_cost == pytest.approx(expected.steps.cost[3])


def test_numbered_rows_need_a_length_where_the_nets_own_profiles_are_not_hourly():
    net = feeder()
    hourly = schedule(net, prices([20, 90])).upper_bound
    net["profiles"] = {"load": pd.DataFrame({"time": ["01.01.2016 00:00", "01.01.2016 00:15"], "H0": 1.0})}
    with pytest.raises(ob.InputError, match=r"Pass step_hours=0\.25"):
        schedule(net, prices([20, 90]))
    assert schedule(net, prices([20, 90]), step_hours=0.25).upper_bound == pytest.approx(hourly / 4)
    net.profiles["load"].loc[1, "time"] = "01.01.2016 01:00"
    assert schedule(net, prices([20, 90])).upper_bound == pytest.approx(hourly)


def test_hours_that_were_resampled_without_their_last_quarters_get_a_note():
    hourly = pd.date_range("2024-06-01", periods=2, freq="h")
    frames = {key: frame.resample("15min").ffill() for key, frame in prices([40, 60], hourly).items()}
    assert "The 5 steps cover 1.25 h. The last hour has one step only." in schedule(feeder(), frames).notes
    assert not schedule(feeder(), {key: frame[:4] for key, frame in frames.items()}).notes
