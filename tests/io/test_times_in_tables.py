"""Each row's time, as people write it."""

from datetime import datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ensemble as en
from ensemble.core.dates import as_datetime, microseconds, rounded_duration, since_epoch, written_duration
from ensemble.domains.timeline import as_timeline
from ensemble.io.reading.tables import read_columns


def read(source, kind=None, zone=None, **keys):
    if isinstance(source, dict):
        source = {"x": range(len(next(iter(source.values()))))} | source
    spec = en.Observations(source, **keys)
    return read_columns(spec.file, {"x": "x"}, missing=spec.missing or (), time=spec.time_request(kind, zone))


def dates(source, **options):
    table = read(source, **options)
    assert table.time_kind == "dates"
    return [text.replace("T", " ") for text in np.datetime_as_string(table.times.astype("M8[us]"), "m")]


DAYS = [
    *("2026-01-31", "2026/1/31", "2026.01.31", "31.01.2026", "31. 1. 2026", "31/01/26", "1/31/2026", "01-31-26"),
    *("Jan 31 2026", "January 31st, 2026", "31-Jan-26", "31JAN2026", "Sat, 31 Jan 2026", "31. Januar 2026"),
    *("2026-Jan-31", "20260131", "2026年1月31日", "31 de enero de 2026", "2026-W05-6", "２０２６-０１-３１"),
]
EVENINGS = [
    *("2026-01-31T18:30", "2026-01-31 18:30:00.000", "31.01.2026 18:30", "31.01.2026, 18.30 Uhr", "1/31/26 6:30 PM"),
    *("Jan 31, 2026 at 6:30 p.m.", "202601311830", "20260131T1830", "20260131 1830", "31/01/2026 18h30"),
    *("2026-01-31T18:30Z", "2026-01-31 19:30 +01:00", "31 Jan 2026 13:30 -0500", "2026-01-31 19:30 CET"),
    *("2026-01-31 19:30 Europe/Paris", "2026-02-01 00:00 UTC+5:30", "Sat Jan 31 18:30:00 UTC 2026"),
    *("31/Jan/2026:18:30:00 +0000", "31JAN2026:18:30:00", "2026-01-31T19:30+01:00[Europe/Paris]"),
]


@pytest.mark.parametrize(("texts", "meant"), [(DAYS, "2026-01-31 00:00"), (EVENINGS, "2026-01-31 18:30")])
def test_a_date_is_read_alike_in_a_table_and_alone(texts, meant):
    for text in texts:
        assert dates({"date": [text]}) == [meant], text
        assert since_epoch(as_datetime(text)) == since_epoch(datetime.fromisoformat(meant)), text


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.datetimes(datetime(1970, 1, 1), datetime(2060, 1, 1)), min_size=1, max_size=4),
    st.sampled_from(["%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%b %d %Y %I:%M%p", "%Y%m%d%H%M", "%d-%b-%y %H:%M"]),
)
def test_dates_are_read_rightly_or_refused_as_ambiguous(moments, pattern):
    column = {"time": [moment.strftime(pattern) for moment in moments]}
    meant = [moment.strftime("%Y-%m-%d %H:%M") for moment in moments]
    assert dates(column, date_format=pattern) == meant
    is_numbered = pattern.startswith(("%d.", "%m/"))
    if is_numbered and max(date.day for date in moments) <= 12 and any(date.day != date.month for date in moments):
        with pytest.raises(en.InputError, match="may mean"):
            dates(column)
    else:
        assert dates(column) == meant


def test_an_ambiguous_day_and_month_is_refused_with_ways_out():
    column = {"date": ["01/01/2026", "03/02/2026"]}
    with pytest.raises(en.InputError, match=r"row 2, column 'date'.* 3 February 2026 or 2 March 2026.*date_format"):
        read(column)
    for way_out in ("dmy", "DD/MM/YYYY", "%d/%m/%Y"):
        assert dates(column, date_format=way_out)[1] == "2026-02-03 00:00"
    assert dates(column, date_format="mdy")[1] == "2026-03-02 00:00"
    assert dates({"Date (MM/DD/YYYY)": column["date"]})[1] == "2026-03-02 00:00"
    assert dates({"date": ["03/02/2026", "13/02/2026"]})[0] == "2026-02-03 00:00"
    with pytest.raises(en.InputError, match="Write it as 2026-02-03 or 2026-03-02"):
        as_datetime("03/02/2026")


def test_a_short_year_may_come_first():
    column = {"date": ["26/01/14", "26/01/15", "26/01/16"]}
    with pytest.raises(en.InputError, match="26 January 2014 or 14 January 2026"):
        read(column)
    assert dates(column, date_format="ymd")[0] == "2026-01-14 00:00"
    assert dates({"date": ["14/01/26", "15/01/26"]})[0] == "2026-01-14 00:00"


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["13/01/2026", "14/01/2026", "01/15/2026"], "row 3.*day first, as in '13/01/2026' in row 1"),
        (["2026-01-02", "2026-02-02", "13/02/2026"], "row 3.*is not written as '2026-01-02'"),
        (["2026-02-28", "2026-02-30"], "row 2.*does not exist"),
        (["20260228", "20260301", "20261301"], "row 3.*does not exist"),
        (["2026-02-28 06:00", "2026-02-28 25:00"], "row 2.*time of day"),
        (["2026-02-28 06:00", "2026-02-28 13:00 PM"], "row 2.*time of day"),
        (["2026-02-28", "soon"], "row 2.*is not a date"),
        (["2026-02-28", "Mar 1"], "row 2.*lacks its year"),
        (["2026-02-28 06:00Z", "2026-02-28 07:00"], "row 2.*has no time zone"),
        (["2026-02-28 06:00 CST"], "row 1.*names no one zone"),
        ([1.5, 2.5], "row 1.*is a number, but the field's times are dates"),
        (["6h", "12h"], "row 1.*is a duration"),
    ],
)
def test_a_fault_names_its_row(column, message):
    with pytest.raises(en.InputError, match=message):
        read({"time": column}, kind="dates")


def test_zones_and_the_changes_of_their_clocks():
    paris = {"zone": "Europe/Paris"}
    assert dates({"time": ["2026-01-31 12:00", "2026-07-31 12:00"]}, **paris) == [
        "2026-01-31 11:00",
        "2026-07-31 10:00",
    ]
    assert dates({"time (UTC)": ["2026-01-31 12:00"]}, **paris) == ["2026-01-31 12:00"]
    assert dates({"time": ["2026-01-31 12:00 CST"]}, time_zone="America/Chicago") == ["2026-01-31 18:00"]
    for text, fault in (("2026-03-29 02:30", "never came"), ("2026-10-25 02:30", "came twice")):
        with pytest.raises(en.InputError, match=f"row 2.*{fault} in Europe/Paris"):
            read({"time": ["2026-01-01", text]}, **paris)
        assert dates({"time": [text]}, time_zone="+01:00", **paris) == [text.replace("02:", "01:")]
        with pytest.raises(en.InputError, match=fault):
            as_timeline(pd.date_range("2026-01-01", periods=2, tz="Europe/Paris")).until(text)
    repeated = pd.date_range("2026-10-25 00:30", periods=2, freq="h", tz="UTC").tz_convert("Europe/Paris")
    assert dates({"time": repeated}) == ["2026-10-25 00:30", "2026-10-25 01:30"]
    assert read({"time": repeated}).time_zone == "Europe/Paris"


@pytest.mark.parametrize(
    "columns",
    [
        {"Date": ["31.01.2026"], "Time": ["6:30 pm"]},
        {"date": [20260131], "time": [1830]},
        {"date": [46053], "time": [18.5 / 24]},
        {"date": pd.to_datetime(["2026-01-31"]), "hour": [18.5]},
        {"year": [2026], "month": ["Jan"], "day": [31], "hour": [18], "minute": [30], "mm": [0.2]},
        {"#YY": [26], "MM": [1], "DD": [31], "hh": [18], "mm": [30]},
        {"year": [2026], "doy": [31], "time": ["18:30"]},
        {"date": [46053.770833]},
        {"timestamp": [1769884200]},
        {"timestamp": [1769884200000]},
        {"hours since 2026-01-31": [18.5]},
        {"obs_time": np.array(["2026-01-31T18:30"], "M8[s]")},
        {"datetime": [datetime(2026, 1, 31, 18, 30)], "date": ["ignored"]},
        pd.DataFrame({"x": [0], "month": [1], "year": [2026]}, index=pd.to_datetime(["2026-01-31 18:30"])),
    ],
)
def test_the_usual_columns(columns):
    assert dates(columns) == ["2026-01-31 18:30"]


def test_named_columns():
    columns = {"a": [2026], "b": [1], "c": [31], "on": ["2026031"], "at": ["24:00"], "time": [5]}
    assert dates(columns, time=["a", "b", "c"]) == ["2026-01-31 00:00"]
    assert dates(columns, time=["on", "at"], date_format="%Y%j") == ["2026-02-01 00:00"]
    with pytest.raises(en.InputError, match="no column 'when' of times"):
        read(columns, time="when")
    with pytest.raises(en.InputError, match="has times in 'date' and 'sample date'"):
        read({"date": ["2026-01-01"], "sample date": ["2026-01-02"]})


def test_numbers_and_durations():
    assert read({"t": ["0,5", "1,25"]}, kind="numbers").times.tolist() == [0.5, 1.25]
    assert read({"year": [1990, 1991]}).times.tolist() == [1990, 1991]
    assert read({"time": [46053, 20260131]}, kind="numbers").time_kind == "numbers"
    hours = [microseconds("6h"), microseconds("30h")]
    for columns in ({"time": ["6h", "1d6h"]}, {"time": pd.to_timedelta(["6h", "30h"])}, {"time (h)": [6, 30]}):
        assert read(columns, kind="durations").times.tolist() == hours


def test_rows_without_a_time_are_skipped_with_a_note():
    table = read({"date": ["2026-01-01", "", "-9", "2026-01-04"]}, missing=[-9])
    assert table.values["x"].tolist() == [0, 3]
    assert "2 rows with no time in 'date' (rows 2, 3)" in table.notes[0]


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["x", "Date", "Time"])
    book.active.append([1, datetime(2026, 2, 3), time(18, 30)])
    book.save(tmp_path / "stations.xlsx")
    assert dates(tmp_path / "stations.xlsx") == ["2026-02-03 18:30"]


def test_a_long_file_is_read_in_bulk(tmp_path):
    moments = pd.date_range("2026-01-01", periods=60, freq="7h").repeat(200)
    table = pd.DataFrame({"date": moments.strftime("%d/%m/%Y"), "x": np.arange(12_000) + 0.5, "time": moments.time})
    table.loc[6001, "date"] = ""
    table.to_csv(tmp_path / "long.csv", index=False)
    assert dates(tmp_path / "long.csv") == moments.delete(6001).strftime("%Y-%m-%d %H:%M").tolist()
    table.loc[7001, "date"] = "32/01/2026"
    table.to_csv(tmp_path / "long.csv", index=False)
    with pytest.raises(en.InputError, match="row 7003, columns 'date' and 'time'"):
        read(tmp_path / "long.csv")


def test_times_are_not_read_unless_they_are_asked_for():
    table = read_columns({"x": [1, 2], "date": ["01/02/2026", "never"]}, {"x": "x"})
    assert (table.times, table.unused_time) == (None, "date")


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.integers(1, 10**17))
def test_a_written_duration_is_exact(length):
    for value in (length, rounded_duration(length)):
        assert microseconds(written_duration(value)) == pytest.approx(value, rel=1e-15)
    assert written_duration(microseconds(timedelta(days=2.35))) == "2.35d"
