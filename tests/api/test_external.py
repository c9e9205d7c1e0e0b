"""Statistics of other people's ensembles, against plain NumPy."""

import doctest
import json

import dask.array as da
import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.execution import external_job


@pytest.fixture(autouse=True, scope="module")
def small_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(external_job, "_BLOCK_VALUES", 120)
        yield


def example(count=14):
    values = np.random.default_rng(0).normal(size=(count, 5, 6)).cumsum(axis=2) + np.arange(5)[:, None]
    coordinates = {"north": 50.0 - 2 * np.arange(5), "east": 0.5 * np.arange(6)}
    return xr.DataArray(values, coordinates, ("run", "north", "east"), "head")


def by_lag(values, moves, mean=None):
    """The mean product over the pairs that exist."""
    deviations = values - (np.nanmean(values, axis=0) if mean is None else mean)
    means = []
    for lag in range(min(size for size, move in zip(values.shape[1:], moves, strict=True) if move)):
        later = deviations[(..., *(slice(lag * move, None) for move in moves))]
        means.append(np.nanmean(later * deviations[tuple(map(slice, later.shape))]))
    return np.array(means) * (len(values) / (len(values) - 1) if mean is None else 1)


def assert_like_numpy(found, data, mean=None):
    assert_allclose(found["mean"].transpose("north", "east"), data.mean("run"), atol=1e-12)
    assert_allclose(found["variance"].transpose("north", "east"), data.var("run", ddof=1), atol=1e-12)
    for direction, moves in {"east": (0, 1), "north": (1, 0), "diagonal": (1, 1)}.items():
        expected = by_lag(data.values, moves, mean)
        assert_allclose(found.covariance.sel(direction=direction)[: len(expected)], expected, atol=1e-10)


@settings(max_examples=20)
@given(st.permutations(["run", "north", "east"]), st.tuples(*[st.integers(1, 14)] * 3), st.sampled_from([None, 1.5]))
def test_any_order_and_chunking(order, chunks, mean):
    data = example()
    found = en.statistics(data.transpose(*order).chunk(dict(zip(order, chunks, strict=True))), "run", mean=mean)
    assert_like_numpy(found, data, mean)
    assert found["mean"].dims == tuple(dim for dim in order if dim != "run")
    assert_array_equal(found.north, data.north)
    assert found.distance.sel(direction="north", lag=2) == 4


MASKS = {
    "fixed": lambda shape: np.broadcast_to(np.eye(*shape[1:], dtype=bool), shape),
    "varying": lambda shape: np.random.default_rng(1).random(shape) < 0.2,
    "late": lambda shape: np.arange(np.prod(shape)).reshape(shape) == np.prod(shape) - 3,
    "a whole realization": lambda shape: np.broadcast_to(np.arange(shape[0])[:, None, None] == 0, shape),
}


@pytest.mark.filterwarnings("ignore:Mean of empty slice", "ignore:Degrees of freedom")
@pytest.mark.parametrize("mean", [None, 1.5])
@pytest.mark.parametrize("mask", MASKS)
def test_masked_cells_count_only_in_the_pairs_that_exist(mask, mean):
    data = example(40).where(~MASKS[mask]((40, 5, 6)))
    found = en.statistics(data, "run", mean=mean)
    assert_array_equal(found["count"], data.count("run"))
    assert_like_numpy(found, data, mean)


@pytest.mark.parametrize("chunk", [1, 7, 500])
def test_a_large_offset_costs_no_precision(chunk):
    values = 1e6 + np.random.default_rng(0).uniform(0, 0.01, (500, 40))
    found = en.statistics(xr.DataArray(values, dims=("realization", "x")).chunk(realization=chunk))
    assert_allclose(found["variance"], values.var(axis=0, ddof=1), rtol=1e-6)
    assert_allclose(found.covariance[0], by_lag(values, (1,)), atol=1e-12)
    assert np.sqrt(found["variance"].mean()) == pytest.approx(0.00289, abs=3e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mask", "mean", "passes"), [(None, None, 1), ("fixed", None, 1), ("varying", 0.0, 1), ("varying", None, 2)]
)
def test_how_often_each_chunk_is_read(mask, mean, passes):
    data, reads = example(80), []
    values = data.where(~MASKS[mask](data.shape)).values if mask else data.values

    def read(block_id=None):
        reads.append(block_id[0])
        return values[4 * block_id[0] :][:4]

    lazy = da.map_blocks(read, chunks=((4,) * 20, 5, 6), meta=np.empty((0, 0, 0)))
    en.statistics(data.copy(data=lazy), "run", mean=mean, quantiles=[0.5])
    assert np.bincount(reads).max() == passes


@pytest.mark.parametrize(("has_room", "passes"), [(True, 1), (False, 4)])
def test_chunks_that_span_many_realizations(monkeypatch, has_room, passes):
    monkeypatch.setattr(external_job, "_LARGEST_READ", 300)
    monkeypatch.setattr(external_job, "has_room_for", lambda _: has_room)
    data, reads = example(70), []

    def read(block, block_id=None):
        reads.append(block_id)
        return block

    stored = data.transpose("east", "run", "north").chunk(run=40, north=2, east=4)
    found = en.statistics(stored.copy(data=stored.data.map_blocks(read, meta=np.empty((0, 0, 0)))), "run", mean=1.5)
    assert_like_numpy(found, data, 1.5)
    assert max(map(reads.count, reads)) == passes


def test_three_dimensions_with_any_names_and_integers():
    values = np.random.default_rng(0).integers(0, 200, (4, 9, 3, 5), dtype=np.uint8)
    found = en.statistics(xr.DataArray(values, dims=("a", "draw", "b", "c")), "draw")
    for name, moves in zip("abc", np.eye(3, dtype=int), strict=True):
        expected = by_lag(values.swapaxes(0, 1) * 1.0, moves)
        assert_allclose(found.covariance.sel(direction=name)[: len(expected)], expected)


def test_dates_and_auxiliary_coordinates_are_kept():
    days = np.arange("2020-01-01", "2020-01-07", dtype="datetime64[D]")
    data = example().assign_coords(east=days, depth=(("east", "north"), np.arange(30.0).reshape(6, 5)))
    found = en.statistics(data, "run")
    assert_array_equal(found.east, days)
    xr.testing.assert_equal(found.depth, data.depth.transpose(*found.depth.dims))


def test_a_target_is_optional_and_can_disagree():
    covariance, grid = en.Exponential(length=(2.0, 0.7)), en.Grid(x=np.arange(20) / 2, y=np.arange(12) / 2)
    members = en.Ensemble(en.RandomField(covariance, grid), 300, seed=1)
    data = members[:].rename(x="lon", y="lat", realization="member").transpose("lon", "member", "lat")
    found = en.statistics(data, "member", covariance, mean=0.0)
    assert_allclose(found.covariance, members.statistics().covariance, atol=1e-12)
    assert_allclose(found.covariance_target.sel(direction="lon"), np.exp(-grid.x / 2))
    assert found.verdict == "agrees"
    assert en.statistics(data, "member", en.Exponential(length=(0.7, 2.0))).verdict == "disagrees"
    assert "covariance_target" not in en.statistics(data, "member")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda data: data, {"dim": "runs"}, "Did you mean 'run'"),
        (lambda data: data.values, {"dim": "run"}, "Give one xarray.DataArray"),
        (lambda data: data.rename(east="c").expand_dims(a=2, b=2), {"dim": "run"}, "4 dimensions in space.*by="),
        (lambda data: data * np.nan, {"dim": "run"}, "all are NaN"),
        (lambda data: data.drop_vars("east"), {"dim": "run", "covariance": en.Nugget()}, "no coordinates along 'east'"),
        (lambda data: data, {"dim": "run", "quantile": 0.5}, "Did you mean 'quantiles'"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(en.InputError, match=message):
        en.statistics(change(example()), **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("store", "output"), [("in.zarr", "out.nc"), ("in.nc", "out.zarr")])
def test_the_command(tmp_path, cli, store, output):
    data = example().where(~MASKS["fixed"]((14, 5, 6)))
    stored = data.transpose("east", "run", "north").to_dataset().assign(other=1 + data)
    stored.coords["lat"] = ("north", "east"), np.arange(30.0).reshape(5, 6)
    stored["projection"] = (), 0, pyproj.CRS("EPSG:28992").to_cf()
    stored["head"].attrs["grid_mapping"] = "projection"
    if store.endswith(".nc"):
        stored.to_netcdf(tmp_path / store, engine="netcdf4", encoding={"head": {"_FillValue": -999.0}})
    else:
        stored.chunk(east=2, run=5).to_zarr(tmp_path / store, zarr_format=2)
    (tmp_path / "target.toml").write_text('covariance = { model = "exponential", length = 1.0 }\n')
    options = "--variable", "head", "--dim", "run", "--workflow", "target.toml", "--json"
    assert json.loads(cli("reduce", store, *options, "--output", output).stdout)["realizations"] == 14
    with (xr.open_dataset if output.endswith(".nc") else xr.open_zarr)(tmp_path / output) as found:
        assert_like_numpy(found, data)
        assert_array_equal(found["mean"].lat, stored.lat)
        assert pyproj.CRS(found[found["mean"].grid_mapping].crs_wkt).to_epsg() == 28992
        assert found.covariance_target.sel(direction="east", lag=2) == pytest.approx(np.exp(-1))
    assert "was not written by this command" in cli("reduce", store, *options, "--output", store, status=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize("function", [en.statistics, en.refine])
def test_the_docstrings_example_runs(function):
    (example,) = doctest.DocTestFinder().find(function, globs={})
    assert doctest.DocTestRunner().run(example) == (0, 3)
