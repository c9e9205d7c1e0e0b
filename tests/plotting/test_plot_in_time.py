"""Figures of fields in time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en

GRID = en.Grid(x=range(6), y=range(4))
DATES = pd.date_range("2026-01-01", periods=12, freq="3h", tz="Asia/Tokyo")
MODEL = en.Exponential(length=2, variance=4, timescale="6h")


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def members():
    return en.Ensemble(en.RandomField(MODEL, GRID, time=DATES), 40, seed=1)


@pytest.mark.parametrize(("time", "step"), [(None, 0), ("2026-01-01 09:00", 3), (DATES[5], 5), ("last", 11)])
def test_a_map_shows_one_time_and_names_it(members, ax, time, step):
    (image,) = en.plot.field(members, ax, realization=2, time=time).images
    assert_array_equal(image.get_array(), members[2][step])
    assert ax.get_title() == f"Realization 2\n{DATES[step]:%Y-%m-%d %H:%M}+09:00"


def test_steps_share_one_colour_scale(members):
    axes = en.plot.steps(members, Figure().subplots(2), time=DATES[[1, 7]], realization=3)
    for step, (image,) in zip((1, 7), (ax.images for ax in axes), strict=True):
        assert_array_equal(image.get_array(), members[3][step])
        assert image.get_clim() == (members[3][[1, 7]].min(), members[3][[1, 7]].max())


def test_steps_of_a_line_share_its_axes(members, ax):
    en.plot.steps(members[1].isel(y=0), ax)
    assert_array_equal([line.get_ydata() for line in ax.lines], members[1][:4, 0])


@pytest.mark.slow
def test_statistics_are_drawn_at_a_time_and_by_time_lag(members):
    left, right = Figure().subplots(1, 2)
    assert_allclose(en.plot.mean(members, left, time="last").images[0].get_array(), members[:][:, -1].mean(axis=0))
    sample, model = en.plot.correlation_in_time(members, right).lines
    assert right.get_xlabel() == "time lag (hours)"
    assert_allclose(model.get_ydata(), np.exp(-model.get_xdata() / 6))
    values = members[:].values
    assert_allclose(sample.get_ydata()[1], (values[:, 1:] * values[:, :-1]).mean() / 4)


@pytest.mark.slow
def test_only_the_observations_of_that_time_are_marked(ax):
    wells = {"x": [1, 2, 4], "y": [1, 1, 2], "time": DATES[[0, 5, 5]], "value": [1.0, 2.0, 3.0]}
    members = en.Ensemble(en.RandomField(MODEL, GRID, mean=0, time=DATES, observations=wells), 1, seed=1)
    (dots,) = en.plot.field(members, ax, time=DATES[5]).collections
    assert_array_equal(dots.get_offsets(), [[2, 1], [4, 2]])


def test_refusals(members, ax):
    in_space = members[0].isel(time=0, drop=True)
    for draw, message in (
        (lambda: en.plot.field(members, ax, time=3), "time has 3, but the times are from 2026-01-01"),
        (lambda: en.plot.field(in_space, ax, time="last"), "has no times"),
        (lambda: en.plot.steps(in_space), "no dimension time"),
        (lambda: en.plot.steps(members, ax), "axes are 1, but the figure takes 4"),
    ):
        with pytest.raises(en.InputError, match=message):
            draw()


def test_a_series_at_one_place_is_a_line(members, ax):
    series = members[2].sel(x=1, y=2)
    assert_array_equal(en.plot.field(series, ax).lines[0].get_ydata(), series)


def test_the_time_of_an_array_from_elsewhere_is_an_axis_unless_one_is_picked(members):
    array = xr.DataArray(np.arange(12.0).reshape(3, 4), {"time": DATES[:3].tz_convert(None), "x": range(4)})
    assert_array_equal(en.plot.field(array, Figure().subplots()).images[0].get_array(), array)
    assert_array_equal(en.plot.field(array, Figure().subplots(), time="last").lines[0].get_ydata(), array[-1])
    variance = members.statistics()["variance"]
    assert_array_equal(en.plot.field(variance, Figure().subplots()).images[0].get_array(), variance[0])
