"""Times are read as users write them, and placed on one lattice."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import ensemble as en
from ensemble.domains.timeline import as_timeline

DATES = pd.date_range("2026-01-01", periods=3, freq="12h")


@pytest.mark.parametrize(
    "time",
    [
        DATES,
        DATES.to_numpy().astype("datetime64[h]"),
        DATES.to_series(),
        xr.DataArray(DATES, dims="valid_time"),
        list(DATES),
        list(DATES.to_pydatetime()),
        ["2026-01-01", "2026-01-01 12:00", "2026-01-02T00:00"],
        ["2026-01-01T01:00+01:00", "2026-01-01T12:00Z", "2026-01-02T00:00Z"],
        DATES.tz_localize("UTC").tz_convert("America/Lima"),
        xr.DataArray([0, 0, 0], {"time": DATES.tz_localize("UTC")}).time,
        {"start": dt.date(2026, 1, 1), "step": "12 hours", "stop": "2026-01-02 11:59"},
        {"start": "2026-01-01T01:00+01:00", "step": dt.timedelta(hours=12), "stop": "2026-01-02 01:00"},
    ],
)
def test_the_same_dates_in_many_forms(time):
    timeline = as_timeline(time)
    first = 2 * (dt.date(2026, 1, 1) - dt.date(1970, 1, 1)).days
    assert timeline.indices.tolist() == [first, first + 1, first + 2]
    assert timeline.lattice() == {"kind": "dates", "step": "12h", "phase": "0d"}


def test_uneven_times_lie_on_their_common_lattice():
    assert as_timeline(pd.date_range("2026-01-01", periods=12, freq="MS")).lattice()["step"] == "1d"
    assert as_timeline([0.5, 0.7, 1.0]).indices.tolist() == [5, 7, 10]
    assert as_timeline(pd.to_timedelta([0, 6, 24], "h")).indices.tolist() == [0, 1, 4]
    assert as_timeline(["0h", "6h", "1d"]).indices.tolist() == [0, 1, 4]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.sampled_from([0.1, 0.25, 1 / 3, 1 / 24, 7.0, 1e-9, 86400.0, 0.0123]),
    st.sampled_from([0, 0.5]),
    st.integers(-(10**5), 10**5),
    st.integers(2, 30),
)
def test_the_lattice_of_numbers_does_not_depend_on_where_they_start(step, phase, first, count):
    indices = np.arange(first, first + count)
    timeline = as_timeline((indices + phase) * step)
    assert timeline.step == step
    np.testing.assert_array_equal(timeline.indices, indices)


def test_until_cuts_or_continues():
    timeline = as_timeline({"start": 0.1, "step": 0.1})
    assert timeline.until(0.7).labels().tolist() == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]
    assert len(timeline.until(0.7).until(0.35)) == 3


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ([0, 1, 2**0.5], "no even lattice"),
        (["2026-01-01", "2026-01-02 00:00:01", "2026-01-03"], "no even lattice"),
        ({"values": [0, 1, 2.5], "step": 1}, "2.5, which is not a whole number of steps"),
        ([2, 1], "rising order"),
        (["2026-01-01"], "does not tell the length of a step"),
        ([], "Give a list"),
        ([0, np.nan], "not finite"),
        (["2026-01-01", "tomorrow"], "is not a date"),
        (["2026-01-01", "2026-01-02T00:00Z"], "Give all dates one, or none"),
        ({"start": "2026-01-01", "step": "1M"}, "months differ"),
        ({"start": "2026-01-01", "step": 6}, "with its unit"),
        ({"start": "2026-01-01", "step": "1s", "stop": "2126-01-01"}, "past the limit"),
        ({"start": "2026-01-01", "step": "1d", "stop": "2025-01-01"}, "before the start"),
        ({"start": "now", "step": "1d"}, "move the steps"),
        ({"start": 0, "step": 1, "end": 5}, "stop"),
        (range(10**12), "past the limit"),
    ],
)
def test_refusals(time, message):
    with pytest.raises(en.InputError, match=message):
        as_timeline(time)


@pytest.mark.parametrize("timescale", ["90min", "1.5h", "1h30m", "1 hour 30 minutes", pd.Timedelta("90min")])
def test_a_timescale_has_one_form(timescale):
    assert en.Nugget(timescale=timescale).timescale == "90min"


@pytest.mark.parametrize("frequency", ["MS", "ME", "QS", "YS"])
@pytest.mark.parametrize(("zone", "step"), [(None, "1d"), ("Asia/Tokyo", "1d"), ("Europe/Paris", "1h")])
def test_any_few_months_or_years_have_the_steps_of_all(frequency, zone, step):
    dates = pd.date_range("2021-01-01", periods=14, freq=frequency, tz=zone)
    whole = as_timeline(dates)
    assert whole.lattice()["step"] == step
    for first in range(13):
        part = as_timeline(list(dates[first : first + 2]))
        assert part.lattice() == whole.lattice()
        assert part.indices.tolist() == whole.indices[first : first + 2].tolist()


def test_periods_stand_for_their_starts():
    assert as_timeline(pd.period_range("1970-01", periods=3, freq="M")).indices.tolist() == [0, 31, 59]


def test_local_days_across_a_change_of_the_clocks_warn(caplog):
    days = pd.date_range("2026-03-26", periods=6, freq="D", tz="Europe/Paris")
    as_timeline(days[:3])
    as_timeline({"values": days, "step": "1h"})
    assert not caplog.text
    assert as_timeline(days).lattice()["step"] == "1h"
    assert '"step": "1h"' in caplog.text


@pytest.mark.parametrize(("stop", "count"), [("now", 3), ("now+10d", 13), ("Now - 24 hours", 2)])
def test_a_stop_may_count_from_the_present(stop, count):
    start = dt.datetime.now(dt.UTC) - dt.timedelta(hours=60)
    assert len(as_timeline({"start": start, "step": "1d", "stop": stop})) == count
