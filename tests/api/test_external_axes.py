"""Ensembles from elsewhere with axes that are no distances, and on the globe."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ensemble as en

ERA5 = Path(__file__).parents[3] / "shared/data/era5-members.nc"
LON, LAT = np.arange(0.0, 20, 4), np.arange(0.0, 12, 3)
THIRD_AXES = {
    "time": pd.date_range("2020", periods=3, freq="12h"),
    "step": ("step", [0, 12, 24], {"units": "hours since 2020-01-01"}),
    "lead_time": [0.0, 12, 24],
}


def forecast(name="time", third=THIRD_AXES["time"]):
    values = np.random.default_rng(0).normal(size=(6, 3, 4, 5))
    coordinates = {name: third, "lat": ("lat", LAT, {"units": "degrees_north"}), "lon": ("lon", LON, {"units": "deg"})}
    return xr.DataArray(values, coordinates, ("realization", name, "lat", "lon"))


def assert_diagonal_is_on_the_map(data, statistics):
    diagonal = statistics.sel(direction="diagonal", lag=1)
    assert_allclose(diagonal.distance, 5)
    assert_allclose(diagonal.covariance, np.mean(data.values[..., 1:, 1:] * data.values[..., :-1, :-1]))


@pytest.mark.parametrize("name", THIRD_AXES)
def test_time_is_never_a_distance(name):
    data = forecast(name, THIRD_AXES[name])
    statistics = en.statistics(data, mean=0.0)
    assert_diagonal_is_on_the_map(data, statistics)
    in_time = statistics.sel(direction=name)
    assert np.isnan(in_time.distance).all()
    assert_allclose(in_time.covariance[1], np.mean(data.values[:, 1:] * data.values[:, :-1]))


def test_a_pressure_is_not_added_to_degrees():
    data = forecast("isobaric", ("isobaric", [850.0, 700, 500], {"units": "hPa"}))
    assert_diagonal_is_on_the_map(data, en.statistics(data, mean=0.0))
    assert en.statistics(data, bins=True).covariance.dims == ("isobaric", "direction", "lag")


@pytest.mark.parametrize("options", [{"spherical": True}, {"bins": True}, {"covariance": en.Exponential(length=3)}])
def test_what_needs_distances_keeps_the_times_apart(options):
    data = forecast("lead_time", THIRD_AXES["lead_time"])
    xr.testing.assert_allclose(en.statistics(data, **options).isel(lead_time=1), en.statistics(data[:, 1], **options))


def test_a_length_for_each_axis_may_include_a_time():
    data = forecast("lead_time", THIRD_AXES["lead_time"])
    with pytest.raises(en.InputError, match=r"a length for each of \(lon, lat, lead_time\)"):
        en.refine(data, en.Exponential(length=3))
    target = en.statistics(data, covariance=en.Exponential(length=(3, 3, 6))).covariance_target
    assert_allclose(target.sel(direction="lead_time")[:3], np.exp([0, -2, -4]))


@pytest.mark.parametrize("mean", [None, 0.0])
def test_calm_poles_give_no_nugget_in_the_correlation(mean):
    """One random number scales a fixed pattern, so all nodes are fully correlated."""
    lon, lat = np.arange(0.0, 360, 20), np.arange(-85.0, 90, 10)
    pattern = xr.DataArray(np.outer(np.cos(np.radians(lat)), np.ones(len(lon))), {"lat": lat, "lon": lon})
    data = xr.DataArray([0.3, -1.2, 2.0, 0.7], dims="realization") * pattern
    statistics = en.statistics(data, mean=mean, spherical=True).sel(direction="all")
    assert statistics.covariance[1] < 0.1 * statistics.covariance[0]
    assert_allclose(statistics.correlation.where(statistics.pairs > 0, drop=True), 1)


@pytest.mark.skipif(not ERA5.exists(), reason="needs the ERA5 file")
def test_era5_on_the_globe():
    with xr.open_dataset(ERA5) as file:
        statistics = en.statistics(file.t[:, 0, 0], "number", spherical=True).sel(direction="all")
    assert statistics.covariance[1] < 0.5 * statistics.covariance[0]
    assert statistics.correlation[1] > 0.9
