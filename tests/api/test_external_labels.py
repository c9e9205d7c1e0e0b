"""Ensembles from elsewhere with unsorted or stacked labels, in degrees, or with EOFs for each group."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.core import machine

SHUFFLE = [3, 0, 7, 1, 6, 2, 5, 4]


@pytest.fixture
def data():
    values = np.random.default_rng(0).normal(size=(12, 2, 3, 8)).cumsum(axis=-1)
    coordinates = {"realization": range(12), "level": [850, 500], "lat": [60.0, 30, 0], "lon": 45.0 * np.arange(8)}
    return xr.DataArray(values, coordinates, list(coordinates), "t")


def test_lags_follow_the_coordinates_of_shuffled_nodes(data):
    options = {"by": "level", "weights": ["area", 1 + data.lon], "mean": data.mean("realization") + 1}
    shuffled = en.statistics(data.isel(lon=SHUFFLE), eofs=1, **options)
    expected = en.statistics(data, eofs=1, **options).isel(lon=SHUFFLE)
    xr.testing.assert_allclose(abs(shuffled), abs(expected))
    with pytest.raises(en.InputError, match="mean has no coordinates along 'lon'"):
        en.statistics(data.isel(lon=SHUFFLE), by="level", mean=np.ones((3, 8)))


def test_repeated_coordinates_are_warned_of(data, caplog):
    en.statistics(data.isel(lat=[0]), by="level")
    assert "repeated" not in caplog.text
    en.statistics(data.isel(lon=[0, 1, 1, 2]), by="level")
    assert "'lon' has repeated or missing coordinates" in caplog.text


def test_longitudes_that_jump_keep_their_distances(data):
    rolled = en.statistics(data.assign_coords(lon=(data.lon + 180) % 360 - 180), by="level")
    assert_array_equal(rolled.distance.sel(direction="lon"), data.lon)
    assert_array_equal(rolled.lon[3:5], [135, -180])
    assert_allclose(rolled.covariance, en.statistics(data, by="level").covariance)


def test_stacked_results_unstack(data):
    one = data.isel(level=0, drop=True).sortby("lat")
    stacked = one.stack(node=["lat", "lon"])
    xr.testing.assert_allclose(en.statistics(stacked)["mean"].unstack(), one.mean("realization"))
    expected = xr.cov(one, one.sel(lat=30, lon=90, drop=True), "realization")
    covariance = en.sample_covariance(stacked).at(lat=30, lon=90).covariance
    xr.testing.assert_allclose(covariance.unstack().reset_coords(drop=True), expected)


@pytest.mark.parametrize("spherical", [None, False])
def test_lengths_in_degrees_get_a_warning(data, caplog, spherical):
    en.sample_covariance(data, taper=2000, spherical=spherical)
    en.statistics(data, by="level", covariance=en.Exponential(length=2000), maps=[[0, 0]], spherical=spherical)
    assert caplog.text.count("lengths are in degrees") == (2 if spherical is None else 0)


def test_each_group_has_its_own_maps_eofs_and_norms(data):
    empty = xr.full_like(data.isel(level=[0]), np.nan).assign_coords(level=[1000])
    data = xr.concat([data, empty], "level")
    data[0, 1, 0, 0] = np.nan
    results = en.statistics(data, by="level", maps=[[90, 30]], eofs=2, norms=True)
    expected = xr.corr(data, data.sel(lat=30, lon=90, drop=True), "realization")
    assert_allclose(results.place_correlation.isel(place=0), expected)
    assert_array_equal(results.place_count.isel(place=0, lat=0, lon=0), [12, 11, np.nan])
    matrix = np.cov(data.values[:, 0].reshape(12, -1).T)
    assert_allclose(results.eigenvalue.sel(level=850), np.linalg.eigvalsh(matrix)[:-3:-1])
    assert_allclose(results.total_variance.sel(level=850), matrix.trace())
    assert_array_equal(results.last_frobenius_error, results.frobenius_error[:, -1])


def test_the_norm_from_few_members_holds_when_one_has_no_spread():
    """As a forecast's control has none. The matrix is 0.9 times the identity, on average over the members."""
    values = np.random.default_rng(0).normal(size=(10, 1600))
    values[0] = 0
    errors = en.sample_covariance(xr.DataArray(values, dims=("realization", "x"))).convergence()
    assert errors.frobenius_norm == pytest.approx(0.9 * 40, rel=0.35)
    assert errors.frobenius_error_stderr > 0.05 * errors.frobenius_error


def test_a_run_on_the_globe_knows_its_model(data, tmp_path):
    model = en.Exponential(length=4000) + en.Matern(practical_range=9000, nu=1.5)
    members = en.Ensemble(en.RandomField(model, en.Grid.like(data)), 4, seed=1)
    members.run(tmp_path / "run", report=False)
    stored = en.open_run(tmp_path / "run").sample_covariance().at(lon=90, lat=30)
    assert_allclose(stored.covariance_target, members.sample_covariance().at(lon=90, lat=30).covariance_target)


def test_figures_show_one_level(data):
    at_node = en.sample_covariance(data).at(level=500, lat=30, lon=90)
    by_level = en.statistics(data, by="level", maps=[[90, 30]], norms=True)
    for results, expected in [(at_node, at_node.correlation[1]), (by_level, by_level.place_correlation[0, 0])]:
        ax = en.plot.correlation_map(results, Figure().subplots())
        drawn = (*ax.images, *ax.collections)[0].get_array()
        assert_allclose(np.sort(drawn, axis=None), np.sort(expected, axis=None))
        assert f"level = {expected.level.item()}" in ax.get_title()
    curve = en.plot.norms(by_level, Figure().subplots()).lines[0]
    assert_array_equal(curve.get_ydata(), by_level.frobenius_error[0])


@pytest.mark.parametrize("compute", [lambda c: c.eofs(19), lambda c: c.convergence()])
def test_too_many_vectors_are_refused_before_any_is_made(monkeypatch, compute):
    covariance = en.sample_covariance(xr.DataArray(np.ones((20, 200_000), "i1"), dims=("realization", "x")))
    monkeypatch.setattr(machine, "memory_limit", lambda: 10**8)
    monkeypatch.setattr("ensemble.reductions.sample_covariance.eofs.random_rows", None)
    with pytest.raises(en.InputError, match=r"the sample covariance needs .* of memory"):
        compute(covariance)
