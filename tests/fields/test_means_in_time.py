"""Means and covariates that vary in time."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.api.field import definition_of
from ensemble.fields.time.inputs import inputs_record
from ensemble.numerics.noise import PhiloxNoise
from ensemble.storage.differences import differences

MODEL = en.Exponential(length=3.0, timescale="6h")
GRID = en.Grid(x=range(5), y=range(4))
DATES = pd.date_range("2026-01-01", periods=10, freq="3h")
AXIS = DATES[2:8]


def wave(x, y, time):
    return x - 2 * y + (time - np.datetime64("2026-01-01")) / np.timedelta64(1, "h") * (1 + x)


def tabulated(dates=DATES, grid=GRID):
    x, y = (grid.coordinates()[name][1] for name in "xy")
    values = wave(x, y[:, None], dates.values[:, None, None])
    return xr.DataArray(values, {"time": dates, "y": y, "x": x}, ("time", "y", "x"))


def added(mean, grid=GRID, time=AXIS, model=MODEL, **options):
    """What the mean adds to a realization."""
    members = [en.Ensemble(en.RandomField(model, grid, time=time, mean=m, **options), 1, seed=1) for m in (mean, 0)]
    return (members[0][0] - members[1][0]).values


FORMS = {
    "function": lambda: wave,
    "function with other names": lambda: lambda east, north, t: wave(east, north, t),
    "array": lambda: tabulated(AXIS).values,
    "list": lambda: tabulated(AXIS).values.tolist(),
    "longer DataArray": tabulated,
    "shuffled": lambda: tabulated().isel(time=[5, 0, 7, 2, 9, 3, 4, 6], y=slice(None, None, -1)).transpose("x", ...),
    "other name": lambda: tabulated().rename(time="valid"),
    "lazy": lambda: tabulated().chunk(time=3),
    "forecast": lambda: (
        tabulated().assign_coords(step=("time", DATES - DATES[0])).swap_dims(time="step").rename(time="valid_time")
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_mean(form):
    assert_allclose(added(FORMS[form]()), tabulated(AXIS), atol=1e-12)


@pytest.mark.parametrize(
    "mean", [pd.Series(DATES.hour, DATES)[::-1], AXIS.hour.values, lambda time: pd.DatetimeIndex(time).hour]
)
def test_a_mean_may_vary_in_time_alone(mean):
    assert_allclose(added(mean), np.broadcast_to(AXIS.hour.values[:, None, None], (6, 4, 5)), atol=1e-12)


def test_dates_are_matched_across_zones():
    series = pd.Series(np.arange(10.0), DATES.tz_localize("UTC").tz_convert("Asia/Tokyo"))
    axis = AXIS.tz_localize("UTC").tz_convert("Europe/Paris")
    assert_allclose(added(series, time=axis)[:, 0, 0], np.arange(2, 8))
    with pytest.raises(en.InputError, match="without a time zone, but the field's are in Europe/Paris"):
        added(series.tz_localize(None), time=axis)


def test_numbers_are_matched_despite_rounding():
    series = xr.DataArray(np.arange(9.0), {"year": np.cumsum(np.full(9, 0.1))})
    model = en.Exponential(length=3.0, timescale=1)
    assert_allclose(added(series, time=[0.3, 0.4, 0.8], model=model)[:, 0, 0], [2, 3, 7])


def test_points_take_their_values_from_a_map():
    points = en.Points(x=[4.0, 0.0, 2.0], y=[1.0, 3.0, 0.0])
    wanted = wave(np.array([4, 0, 2]), np.array([1, 3, 0]), AXIS.values[:, None])
    assert_allclose(added(tabulated().chunk(time=4), points), wanted, atol=1e-12)
    assert_allclose(added(wave, points), wanted, atol=1e-12)


@pytest.mark.parametrize("is_large", [False, True])
def test_a_netcdf_file(tmp_path, monkeypatch, is_large):
    if is_large:
        monkeypatch.setattr("ensemble.io.reading.netcdf_values._LARGEST_LOADED", 0)
    xr.Dataset({"t2m": tabulated(), "height": tabulated()[0].drop_vars("time")}).to_netcdf(tmp_path / "a.nc")
    assert_allclose(added(f"{tmp_path}/a.nc:t2m"), tabulated(AXIS), atol=1e-12)
    assert_allclose(added(f"{tmp_path}/a.nc:height", time=None, model=en.Nugget()), tabulated()[0], atol=1e-12)
    with pytest.raises(en.InputError, match=r'Name one, as in "a\.nc:t2m"'):
        added(tmp_path / "a.nc")


@pytest.mark.parametrize("form", ["function", "lazy"])
def test_levels_masks_and_several_variables(form):
    mask = np.ones((4, 5), bool)
    mask[0, 0] = False
    mean = wave if form == "function" else tabulated().where(mask).chunk(time=3)
    model = en.Exponential(length=3.0, timescale="6h", variance=[[1, 0.5], [0.5, 1]])
    grid = en.Grid(x=range(5), y=range(4), mask=mask)
    fields = [en.RandomField(model, grid, time=AXIS, variables=["a", "b"], mean={"b": m}) for m in (mean, 0)]
    with_mean, without = (en.Ensemble(field, 1, seed=1).refine(1, window={"x": [0, 2]})[0] for field in fields)
    assert_array_equal(with_mean.a, without.a)
    wanted = wave(without.x, without.y, without.time).where(without.b.notnull()).transpose(*without.b.dims)
    assert_allclose(with_mean.b - without.b, wanted, atol=1e-12)


@pytest.mark.parametrize("form", ["function", "array", "shuffled", "lazy"])
def test_a_window_of_a_tiled_field(form):
    fields = [en.RandomField(MODEL, GRID, time=AXIS, mean=mean, method="tiled") for mean in (FORMS[form](), 0)]
    box = (range(1, 3), range(2, 5))
    with_mean, without = (definition_of(field).generator.realize_in(box, PhiloxNoise(1), 1) for field in fields)
    assert_allclose((with_mean - without)[0, 0], tabulated(AXIS)[:, 1:3, 2:5], atol=1e-12)


@pytest.mark.parametrize("mean", [wave, tabulated()])
def test_a_value_does_not_depend_on_the_axis(mean):
    whole, part = (en.Ensemble(en.RandomField(MODEL, GRID, time=t, mean=mean), 1, seed=1) for t in (DATES, DATES[5:7]))
    assert_array_equal(whole[0][5:7], part[0])
    assert_array_equal(whole.to_xarray().field[0, 5:7], part[0])


def test_a_lazy_mean_is_read_only_where_it_is_used():
    dates = pd.date_range("2026-01-01", periods=20_000, freq="3h")
    grid = en.Grid(x=range(64), y=range(64))
    mean = xr.DataArray(np.arange(20_000.0), {"time": dates}).chunk(time=50) + xr.DataArray(
        np.ones((64, 64)), dims=("y", "x")
    )
    field = en.RandomField(en.Nugget(variance=1e-12, timescale=0), grid, time=dates[:2], mean=mean)
    en.Ensemble(field, 1)[0]
    tracemalloc.start()
    field = en.RandomField(field.covariance, grid, time=dates, mean=mean)
    values = en.Ensemble(field, 1).to_xarray().field[0, 15_000].values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(values, 15_001, atol=1e-4)
    assert peak < mean.nbytes / 8


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (tabulated()[:5], "no values for 2026-01-01 15:00: its times run from 2026-01-01 to 2026-01-01 12:00"),
        (tabulated()[::2], "no values for 2026-01-01 09:00.*interp"),
        (tabulated()[2:3], "squeeze"),
        (tabulated(AXIS).drop_vars("time"), "'time' without coordinates"),
        (tabulated(AXIS).assign_coords(time=range(6)), "has numbers along 'time', but the field's times are dates"),
        (tabulated()[[0, 1, 1]], "2026-01-01 03:00 twice"),
        (tabulated().where(lambda mean: mean.time != DATES[4]), "no finite value at 20 nodes for 2026-01-01 12:00"),
        (tabulated().values, r"shape \(10, 4, 5\). Give numbers in the shape \(6, 4, 5\)"),
        (lambda time: (time - time[0]).astype(float), "depends on the other times"),
        (lambda time: np.sin(time), "times are NumPy dates"),
        (lambda z, time: z, "takes z"),
    ],
)
def test_bad_means_are_refused(mean, message):
    with pytest.raises(en.InputError, match=f"^mean .*{message}"):
        en.RandomField(MODEL, GRID, time=AXIS, mean=mean)


def test_an_array_that_fits_time_and_x_is_refused():
    with pytest.raises(en.InputError, match=r"along time or along x. Reshape it to \(-1, 1, 1\)"):
        en.RandomField(MODEL, GRID, time=DATES[:5], mean=np.arange(5.0))
    assert_allclose(added(np.arange(5.0).reshape(-1, 1, 1), time=DATES[:5])[:, 0, 0], np.arange(5))
    assert_allclose(added(np.arange(5.0).reshape(1, -1), time=DATES[:5])[0, 0], np.arange(5))


@pytest.mark.parametrize("is_function", [False, True])
def test_the_record_allows_new_times_but_no_change_of_used_ones(is_function):
    def changes(changed_date):
        def changed(x, y, time):
            return wave(x, y, time) + (time == changed_date)

        later = changed if is_function else tabulated() + (tabulated().time == changed_date)
        before = definition_of(en.RandomField(MODEL, GRID, time=AXIS, mean=wave if is_function else tabulated(AXIS)))
        after = definition_of(en.RandomField(MODEL, GRID, time=DATES[2:], mean=later))
        assert before.record() == after.record()
        return list(differences(*(inputs_record(field, before.timeline.indices) for field in (before, after))))

    assert changes(DATES.values[8]) == []
    assert changes(DATES.values[7])[0].startswith("mean ")
