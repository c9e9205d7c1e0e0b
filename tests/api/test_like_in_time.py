"""`like` gives a forecast the values of the dates for which it is valid."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ensemble as en

DATES = pd.date_range("2026-01-01", periods=12, freq="6h")
STARTS = DATES[[0, 4]]
LEADS = pd.to_timedelta([0, 6, 24], "h")
VALID = np.add.outer(STARTS.values, LEADS.values)
X = [2.0, 1.0, 0.0]


def members(time=DATES, timescale="6h"):
    field = en.RandomField(en.Exponential(length=2, timescale=timescale), en.Grid(x=X), time=time)
    return en.Ensemble(field, 2, seed=1)


@pytest.fixture(scope="module")
def ensemble():
    return members()


def template(**coordinates):
    data = xr.Dataset(coords={"x": X, **coordinates, "number": [0, 1]})
    return xr.DataArray(np.zeros(tuple(data.sizes.values())), data.coords, tuple(data.sizes))


def along(dims, values):
    return xr.Variable(dims, np.asarray(values))


BOTH = along(("time", "step"), VALID)
FORECASTS = {
    "its own name": ({"t": DATES}, along("t", DATES)),
    "some dates in any order": ({"time": DATES[[7, 2, 3]]}, along("time", DATES[[7, 2, 3]])),
    "one date": ({"time": DATES[5]}, along((), DATES.values[5])),
    "a zone": ({"time": DATES.tz_localize("UTC").tz_convert("Asia/Tokyo")}, along("time", DATES)),
    "valid_time": ({"time": STARTS, "step": LEADS, "valid_time": BOTH}, BOTH),
    "starts and leads": ({"time": STARTS, "step": LEADS}, BOTH),
    "leads as a file has them": ({"time": STARTS, "step": ("step", [0, 6, 24], {"units": "hours"})}, BOTH),
    "one start": ({"time": STARTS[1], "step": LEADS}, BOTH[1]),
    "one lead": ({"time": STARTS, "step": LEADS[2]}, BOTH[:, 2]),
    "leads beside the dates": ({"time": VALID[1], "lead_time": ("time", LEADS)}, along("time", VALID[1])),
    "a start beside the date": (
        {"time": DATES[5], "forecast_reference_time": DATES[4], "forecast_period": LEADS[1]},
        along((), DATES.values[5]),
    ),
}


@pytest.mark.parametrize("case", FORECASTS)
def test_a_forecast_gets_the_values_of_its_valid_times(ensemble, case):
    coordinates, valid = FORECASTS[case]
    forecast = template(**coordinates, level=[850, 500])
    noise = ensemble.like(forecast)
    assert noise.chunks
    assert noise.dims == forecast.dims
    xr.testing.assert_identical(noise.coords.to_dataset(), forecast.coords.to_dataset())
    whole = ensemble[:].rename(realization="number").variable
    wanted = whole.isel(time=xr.Variable(valid.dims, np.searchsorted(DATES.values, valid.values)))
    assert (noise.variable.compute() == wanted).all()


def test_lead_times_and_numbers_are_matched_too():
    by_lead = members(pd.to_timedelta(range(0, 30, 6), "h"))
    noise = by_lead.like(template(time=STARTS, step=LEADS)).transpose("time", "number", "step", "x")
    np.testing.assert_array_equal(noise, [by_lead[:][:, [0, 1, 4]]] * 2)
    by_number = members(np.arange(10) / 10, 0.3)
    noise = by_number.like(template(time=np.float32([0.7, 0.3]))).transpose("number", "time", "x")
    np.testing.assert_array_equal(noise, by_number[:][:, [7, 3]])


def test_a_template_without_times_gains_them(ensemble):
    noise = ensemble.like(template()).transpose("number", "time", "x")
    np.testing.assert_array_equal(noise, ensemble[:])
    np.testing.assert_array_equal(noise.time, DATES)


@pytest.mark.parametrize(
    ("coordinates", "message"),
    [
        ({"time": DATES + pd.Timedelta("1h")}, "has the time 2026-01-01 01:00, but the field has 12 times"),
        ({"time": DATES[-1], "step": LEADS}, "has the time 2026-01-04, but"),
        ({"time": STARTS, "step": [0, 6]}, "unit is not known"),
        ({"time": [0.0, 1.0]}, "no coordinate of dates"),
        ({"time": STARTS, "other": STARTS}, "has times in time and other"),
        ({"time": pd.DatetimeIndex(["2026-01-01", "NaT"])}, "missing time"),
    ],
)
def test_times_that_do_not_fit_are_refused(ensemble, coordinates, message):
    with pytest.raises(en.InputError, match=message):
        ensemble.like(template(**coordinates))
