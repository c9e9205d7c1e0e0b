"""Ensembles from elsewhere whose dimensions are pooled, kept apart or weighted, against xarray and plain NumPy."""

import json
from collections import Counter
from pathlib import Path

import distributed
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.execution import external_job

ERA5 = Path(__file__).parents[3] / "shared/data/era5-members.nc"
POOLED = ["number", "time"]
DIMS = ("number", "time", "level", "lat", "lon")


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(external_job, "_BLOCK_VALUES", 60)


def forecast(members=6):
    values = np.random.default_rng(0).normal(280, 1, (members, 3, 2, 4, 5)).cumsum(axis=-1)
    coordinates = {
        "number": ("number", np.arange(members), {"standard_name": "realization"}),
        "time": pd.date_range("2020", periods=3, freq="12h"),
        "level": ("level", [850.0, 500.0], {"units": "hPa"}),
        "lat": ("lat", [80.0, 50, 20, -10], {"units": "degrees_north"}),
        "lon": ("lon", 72.0 * np.arange(5), {"units": "degrees_east"}),
        "cycle": ("time", [0, 12, 0]),
        "centre": "here",
    }
    return xr.DataArray(values, coordinates, DIMS, "t", {"units": "K", "long_name": "Temperature"})


def by_member(data):
    return xr.DataArray(np.linspace(0, 3, data.sizes["number"]) ** 2, {"number": data.number.values}, name="skill")


def assert_same(actual, expected):
    assert actual.dims == expected.dims
    assert_allclose(actual, expected, rtol=1e-9, atol=1e-10)


def unbiased_variance(data, weights, dims):
    weights = weights.broadcast_like(data).where(data.notnull(), 0)
    return data.weighted(weights).var(dims) / (1 - (weights**2).sum(dims) / weights.sum(dims) ** 2)


@settings(max_examples=5)
@given(st.permutations(DIMS), st.tuples(*[st.integers(1, 5)] * 5), st.sampled_from([30, 200, 10**6]))
def test_any_order_and_chunking_equals_xarray(order, chunks, block):
    data = forecast().transpose(*order)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(external_job, "_BLOCK_VALUES", block)
        patch.setattr(external_job, "_LARGEST_READ", 2 * block)
        result = en.statistics(data.chunk(dict(zip(order, chunks, strict=True))), POOLED, by="level", quantiles=[0.4])
    assert_same(result["mean"], data.mean(POOLED))
    assert_same(result["variance"], data.var(POOLED, ddof=1))
    assert_same(result.quantiles[0], data.quantile(0.4, POOLED, method="inverted_cdf"))
    assert_same(result.covariance.sel(direction="lat", lag=0), data.var(POOLED, ddof=1).mean(["lat", "lon"]))
    assert result.realizations == 18
    assert "independent" in result.pooling_assumes


def test_five_dimensions_need_no_arguments_and_keep_their_labels():
    data = forecast()
    result = en.statistics(data.to_dataset())
    xr.testing.assert_allclose(result["mean"], data.mean("number"))
    assert result.covariance.dims == ("time", "level", "direction", "lag")
    assert [result[name].units for name in ("mean", "variance", "covariance", "level")] == ["K", "K^2", "K^2", "hPa"]
    assert "Temperature" in result["variance"].long_name


@pytest.mark.filterwarnings("ignore:Degrees of freedom")
@pytest.mark.parametrize("options", [{"variogram": True}, {"spherical": True}])
def test_each_group_is_as_if_alone_whatever_its_gaps(small_blocks, options):
    data = forecast()
    data[:, 0, 1] = np.nan
    data[:, 1, 1, :2] = np.nan
    data[4, 2, 0, 1, 1] = np.nan
    result = en.statistics(data, by=["time", "level"], **options)
    assert_array_equal(result["count"], data.count("number"))
    assert result.covariance[0, 1].isnull().all()
    for time, level in [(0, 0), (1, 1), (2, 0)]:
        alone = en.statistics(data[:, time, level], **options)
        group = result.isel(time=time, level=level).sel(lag=alone.lag)
        for name in ("mean", "variance", "covariance", "covariance_stderr", "distance"):
            assert_same(group[name], alone[name])


def test_many_small_groups_and_stations():
    data = forecast()
    result = en.statistics(data, by=["time", "level", "lat"], quantiles=[0.5])
    assert_same(result.quantiles[0], data.quantile(0.5, "number", method="inverted_cdf"))
    stations = data.stack(station=["lat", "lon"]).reset_index("station").expand_dims(height=2)
    assert en.statistics(stations).correlation.dims == ("height", "time", "level", "direction", "lag")


def test_a_mean_and_a_verdict_for_each_group():
    model = en.Exponential(length=2.0)
    fields = en.Ensemble(en.RandomField(model, en.Grid(x=np.arange(12.0))), 200, seed=1)[:]
    level = xr.DataArray([1.0, 1.5], {"level": ["top", "base"]})
    result = en.statistics(fields * level + level, "realization", model, level[::-1], by="level")
    assert_allclose(result.mean_target, level)
    assert result.p_value[0] > 0.01 > result.p_value[1]
    assert result.verdict == "disagrees"
    assert result.verdict_reason.startswith("At level = base: ")


def test_variables_may_lack_what_is_kept_apart(caplog):
    data = forecast().to_dataset()
    data["p"] = (data.t.isel(level=0, drop=True) ** 2).assign_attrs(units="Pa")
    weights = by_member(data)
    result = en.statistics(data, POOLED, by="level", weights=weights)
    assert_same(result.p_mean, data.p.weighted(weights).mean(POOLED))
    parts = [unbiased_variance(data.t + sign * data.p, weights, POOLED) for sign in (1, -1)]
    assert_same(result.cross_covariance[:, 0, 0, 0], ((parts[0] - parts[1]) / 4).mean(["lat", "lon"]))
    assert (result.p_variance.units, result.cross_covariance.units) == ("Pa^2", "K Pa")
    assert "mean" in en.statistics(data, POOLED)
    assert "leave out p" in caplog.text


@pytest.mark.filterwarnings("ignore:Degrees of freedom")
@pytest.mark.parametrize("share", [0.0, 0.2])
def test_each_variable_may_have_its_own_gaps(small_blocks, share):
    air = forecast(40).isel(time=0, level=0)
    sea = (air**2).where(air.lon > 100).where(np.random.default_rng(2).random(air.shape) >= share)
    result = en.statistics(xr.Dataset({"air": air.where(air.lat < 70), "sea": sea}))
    assert_same(result.sea_variance, sea.var("number", ddof=1))
    assert_same(result.sea_covariance, en.statistics(sea).covariance)
    first, second = (each - each.mean("number") for each in (air.where(air.lat < 70), sea))
    for lag in (0, 1):
        products = xr.concat([first * second.shift(lon=lag), first.shift(lon=lag) * second], "way")
        assert_allclose(result.cross_covariance.sel(direction="lon", lag=lag), products.mean() * 40 / 39)


# Weights


@pytest.mark.parametrize("gaps", [0.0, 0.15])
def test_weights_by_member_reach_every_statistic(small_blocks, gaps):
    data = forecast(12).isel(level=0)
    data = data.where(np.random.default_rng(1).random(data.shape) >= gaps)
    weights = by_member(data)
    options = {"quantiles": [0, 0.3, 1], "exceedance": [560.0], "skewness": True, "matrix": True}
    result = en.statistics(data, POOLED, weights=7 * weights[::-1], **options)
    mean = data.weighted(weights).mean(POOLED)
    assert_same(result["mean"], mean)
    assert_same(result["variance"], unbiased_variance(data, weights, POOLED))
    assert_allclose(np.diag(result.covariance_matrix), result["variance"].values.ravel())
    assert_same(result.exceedance[0], (data > 560).where(data.notnull()).weighted(weights).mean(POOLED))
    third = ((data - mean) ** 3).weighted(weights).mean(POOLED)
    assert_allclose(result.skewness, third / data.weighted(weights).std(POOLED) ** 3, atol=1e-9)
    node = data[:, :, 1, 1]
    each = weights.broadcast_like(node).values[node.notnull()]
    expected = np.quantile(node.values[node.notnull()], [0, 0.3, 1], method="inverted_cdf", weights=each)
    assert_array_equal(result.quantiles[1:, 1, 1], expected[1:])
    assert result.quantiles[0, 1, 1] == node[1:].min()
    assert result.effective_realizations == pytest.approx(3 * weights.sum() ** 2 / (weights**2).sum())


def test_equal_weights_change_nothing():
    data = forecast().isel(level=0, time=0)
    options = {"variogram": True, "spectrum": True, "matrix": True, "quantiles": [0.5], "kurtosis": True}
    plain = en.statistics(data, **options).drop_vars("quantiles_resolution")
    weighted = en.statistics(data, weights=xr.full_like(data.number, 0.1, float), **options)
    xr.testing.assert_allclose(weighted.drop_vars("mean_stderr"), plain)
    assert_allclose(weighted.mean_stderr, np.sqrt(plain["variance"] / 6))


def test_standard_errors_hold_under_likelihoods():
    """Weights exp(0.7 x) move N(0, 1) to N(0.7, 1). Each of the repeats is an ensemble of its own."""
    repeats = 150
    data = xr.DataArray(np.random.default_rng(3).normal(size=(1500, repeats, 1)), dims=("realization", "repeat", "x"))
    result = en.statistics(data, by="repeat", weights=np.exp(0.7 * data[..., 0]), exceedance=[0.7]).squeeze()
    for name, truth in (("mean", 0.7), ("exceedance", 0.5), ("covariance", 1.0)):
        scores = (result[name] - truth) / np.sqrt((result[f"{name}_stderr"] ** 2).mean())
        assert abs(scores.mean()) < 4 / np.sqrt(repeats)
        assert abs(scores.std() - 1) < 4 / np.sqrt(2 * repeats)
    unweighted_error = np.sqrt(result["variance"] / 1500)
    assert ((result["mean"] - 0.7) / unweighted_error).std() > 1 + 4 / np.sqrt(2 * repeats)


def test_a_drift_along_pooled_times_does_not_inflate_the_errors(small_blocks):
    values = np.random.default_rng(0).normal(size=(40, 10, 6)) + np.linspace(-5, 5, 40)[:, None, None]
    result = en.statistics(xr.DataArray(values, dims=("time", "number", "x")), POOLED)
    squares = ((values - values.mean(axis=(0, 1))) ** 2).mean(axis=-1)
    assert result.covariance_stderr[0, 0] == pytest.approx(squares.std(ddof=1) / 20, rel=0.03)


@pytest.mark.parametrize("has_mask", [False, True])
def test_areas_weigh_the_pairs_at_each_lag(has_mask):
    data = forecast().isel(level=0, time=0)
    data = data.where((data.lat != 50) | (data.lon != 72)) if has_mask else data
    area = np.cos(np.radians(data.lat)).broadcast_like(data[0])
    result = en.statistics(data, weights="area", variogram=True)
    deviations = data - data.mean("number")
    for dim, lag in [("lat", 0), ("lat", 2), ("lon", 1)]:
        other = deviations.shift({dim: lag})
        pairs = np.sqrt(area * area.shift({dim: lag})).fillna(0)
        at_lag = result.sel(direction=dim, lag=lag)
        assert_allclose(at_lag.covariance, 6 / 5 * (deviations * other).weighted(pairs).mean())
        assert_allclose(at_lag.variogram, 6 / 5 * ((deviations - other) ** 2 / 2).weighted(pairs).mean(), atol=1e-12)
    shifted = area.assign_coords(lon=(area.lon + 180) % 360 - 180).sortby(["lon", "lat"])
    xr.testing.assert_allclose(en.statistics(data, weights=shifted, variogram=True), result)


def test_weighted_bins_agree_with_their_model():
    model = en.Exponential(length=4000.0)
    grid = en.Grid(lon=np.arange(0.0, 360, 40), lat=np.arange(-90.0, 91, 30))
    fields = en.Ensemble(en.RandomField(model, grid, method="cholesky"), 300, seed=1)[:]
    result = en.statistics(fields, covariance=model, weights="area", variogram=True)
    variance = fields.var("realization", ddof=1).weighted(np.cos(np.radians(fields.lat))).mean()
    assert_allclose(result.covariance[:, 0], variance)
    assert result.verdict == "agrees"
    assert abs((result.variogram - result.variogram_target) / result.variogram_stderr)[:, 1:].max() < 4.5
    assert_array_equal(result.pairs, en.statistics(fields, covariance=model).pairs)
    assert en.statistics(fields, covariance=en.Exponential(length=2500.0), weights="area").verdict == "disagrees"


def test_space_can_be_pooled_too():
    data = forecast()
    weights = by_member(data) * np.cos(np.radians(data.lat))
    dims = ["number", "lat", "lon"]
    for given_weights, by in (([by_member(data), "area"], ["time", "level"]), (weights, None)):
        result = en.statistics(data, dims, by=by, weights=given_weights)
        assert_same(result["mean"], data.weighted(weights).mean(dims))
    assert_same(
        en.statistics(data, POOLED, by="level", weights=weights)["mean"], data.weighted(by_member(data)).mean(POOLED)
    )


def test_the_areas_of_uneven_cells_and_those_of_the_file():
    data = forecast().isel(level=0, time=0).rename(lat="y", lon="x").assign_coords(y=[0, 1, 3, 9], x=np.arange(5))
    widths = xr.DataArray([1, 1.5, 4, 6], dims="y")
    variance = data.var("number", ddof=1)
    assert_allclose(en.statistics(data, weights="area").covariance[0, 0], variance.weighted(widths).mean())
    stated = xr.Dataset({"t": data.assign_attrs(cell_measures="area: cells"), "cells": 1 / widths})
    assert_allclose(en.statistics(stated, weights="area").covariance[0, 0], variance.weighted(1 / widths).mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": ["number", "tim"]}, "Did you mean 'time'"),
        ({"dim": []}, "is empty"),
        ({"dim": ["time", "time"]}, "each dimension once"),
        ({"by": "number"}, "which dim pools"),
        ({"by": "cycle"}, "no dimension.*groupby"),
        ({"weights": "areas"}, "Did you mean 'area'"),
        ({"weights": np.ones(6)}, "does not say what it weighs"),
        ({"weights": xr.DataArray(np.ones(5), dims="number")}, "5 values along 'number'"),
        ({"weights": xr.DataArray(np.ones(6), {"number": np.arange(1, 7)})}, "lacks 0"),
        ({"weights": xr.DataArray(np.ones(6), dims="member")}, "'member', which the data lacks"),
        ({"weights": xr.DataArray([1, -1, 1, 1, 1, 1], dims="number")}, "has -1"),
        ({"weights": xr.DataArray([1, np.nan, 1, 1], dims="lat")}, "has nan"),
        ({"weights": xr.DataArray(np.zeros(6), dims="number")}, "zero everywhere"),
        ({"weights": xr.DataArray(np.eye(6, 4), dims=("number", "lat"))}, "from node to node"),
        ({"weights": xr.DataArray([1, 2], dims="level")}, "would change nothing"),
        ({"weights": "area", "spectrum": True}, "spectrum is not built"),
        ({"weights": "area", "all_lags": True}, "all_lags is not built"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(en.InputError, match=message):
        en.statistics(forecast(), **options)


def test_results_past_the_memory_are_refused_before_reading():
    values = np.broadcast_to(np.float32(1), (10, 10**5, 100, 1000, 1000))
    with pytest.raises(en.InputError, match="10,000,000 groups"):
        en.statistics(xr.DataArray(values, dims=DIMS), "number", by=["time", "level"])


# Reading


def counting(data, path):
    """The same lazy data, which notes each chunk that is read, in any process."""

    def read(block, block_id=None):
        with path.open("a") as file:
            file.write(f"{block_id}\n")
        return block

    return data.copy(data=data.data.map_blocks(read, meta=np.empty((0,) * data.ndim)))


@pytest.mark.parametrize("chunks", [{"number": 1}, {"number": (1, 4, 7), "time": 2, "level": 1}, {"time": 1, "lat": 2}])
@pytest.mark.parametrize("dim", ["number", POOLED])
def test_each_chunk_is_read_once(small_blocks, tmp_path, chunks, dim):
    data = forecast(12).chunk(chunks)
    en.statistics(counting(data, tmp_path / "reads"), dim, by="level", weights=[by_member(data), "area"])
    reads = Counter((tmp_path / "reads").read_text().splitlines())
    assert (len(reads), max(reads.values())) == (data.data.npartitions, 1)


@pytest.mark.slow
def test_on_a_cluster(small_blocks, tmp_path):
    data = forecast(40)
    options = {"weights": [by_member(data), "area"], "quantiles": [0.5], "spherical": True}
    cases = [(POOLED, {"number": 2, "time": 1}), ("number", {"time": 1, "level": 1})]
    expected = [en.statistics(data.chunk(chunks), dim, **options) for dim, chunks in cases]
    place = {"host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(n_workers=1, threads_per_worker=2, **place) as client:
        for (dim, chunks), on_threads in zip(cases, expected, strict=True):
            path = tmp_path / str(len(dim))
            with distributed.get_task_stream(client) as tasks:
                xr.testing.assert_allclose(
                    en.statistics(counting(data.chunk(chunks), path), dim, **options), on_threads
                )
            assert tasks.data
            assert max(Counter(path.read_text().splitlines()).values()) == 1


# Real data, figures and the command


@pytest.mark.skipif(not ERA5.exists(), reason="needs the ERA5 file")
def test_era5_equals_xarray():
    with xr.open_dataset(ERA5) as file:
        result = en.statistics(file, POOLED, by="isobaricInhPa", weights="area")
        variance = file.t.astype(float).var(POOLED, ddof=1)
    xr.testing.assert_allclose(result["variance"], variance)
    area = np.cos(np.radians(variance.latitude))
    assert_allclose(result.covariance[:, 0, 0], variance.weighted(area).mean(["latitude", "longitude"]))


@pytest.mark.slow
def test_a_figure_names_its_group(caplog):
    from matplotlib.figure import Figure

    result = en.statistics(forecast(), POOLED, by="level")
    assert en.plot.covariance(result.sel(level=500), Figure().subplots()).get_title().endswith("level = 500")
    assert not caplog.text
    assert en.plot.variance(result, Figure().subplots()).get_title().endswith("level = 850")
    assert ".isel({'level': 0})" in caplog.text


@pytest.mark.slow
def test_the_command(tmp_path, cli):
    data = forecast().to_dataset()
    data["<b>"] = "number", np.ones(6)
    data["wind"] = data.t**2
    data.t.attrs["units"] = "<script>"
    data.to_netcdf(tmp_path / "in.nc", engine="h5netcdf")
    weights = by_member(data).rename("weight")
    weights[::-1].to_series().to_csv(tmp_path / "skill.csv")
    (tmp_path / "a.toml").write_text('weights = ["area", "skill.csv", "<b>"]\nby = "time"\n')
    options = "--dim", "number,level", "--workflow", "a.toml", "--report", "a.html", "--json"
    summary = json.loads(cli("reduce", "in.nc", *options).stdout)
    expected = en.statistics(data, ["number", "level"], by="time", weights=["area", weights])
    with xr.open_zarr(tmp_path / "in-statistics.zarr") as stored:
        xr.testing.assert_allclose(stored.wind_variance, expected.wind_variance)
    assert summary["groups"][1]["group"] == "time = 2020-01-01T12:00"
    assert summary["groups"][1]["variables"]["t"]["variance"] == pytest.approx(expected.t_covariance[1, 0, 0])
    page = (tmp_path / "a.html").read_text()
    assert page.count("<figure") == 18
    assert "<script>" not in page
    assert "<b>" not in page
