"""The sample covariance of anyone's array, against NumPy's dense matrix and xarray's own answers."""

import doctest

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ensemble as en
from ensemble.api import sample_covariance
from ensemble.execution import external_rows
from ensemble.reductions.sample_covariance import covariance_products, eofs, passes

GRID = en.Grid(x=np.arange(15.0), y=np.arange(10.0))


def array_of(count=60, shape=GRID.shape, seed=0, mean=0.0):
    values = np.random.default_rng(seed).normal(size=(count, *shape)).cumsum(axis=-1) + mean
    coordinates = {"realization": range(count), "y": np.arange(shape[0]) * 1.0, "x": np.arange(shape[1]) * 1.0}
    return xr.DataArray(values, coordinates, ("realization", "y", "x"), "k", {"units": "m"})


def dense(data, **options):
    return np.cov(np.nan_to_num(data.values.reshape(len(data), -1)).T, **options)


def matrix_of(covariance):
    return covariance.operator @ np.eye(covariance.shape[0])


def leading(matrix, count):
    return np.linalg.eigvalsh(matrix)[::-1][:count]


@pytest.fixture
def short_blocks(monkeypatch):
    monkeypatch.setattr(passes, "_VALUES_IN_A_BLOCK", 2000)
    monkeypatch.setattr(external_rows, "_USUAL_READ", 1100)


def test_the_examples_of_the_methods_run():
    assert doctest.testmod(sample_covariance).failed == 0


@pytest.mark.parametrize("mean", [0.0, 1e6])
def test_all_results_are_those_of_the_dense_matrix(mean, short_blocks):
    data = (1e-3 * array_of() + mean).where(lambda k: k.x + k.y > 2).assign_attrs(units="m")
    exists = data[0].notnull().values
    matrix = dense(data - mean)
    covariance = en.sample_covariance(data.chunk(realization=7) if mean else data)
    assert_allclose(matrix_of(covariance), matrix, atol=1e-11 * matrix.max())
    maps = covariance.at(x=3.2, y=1.9)
    assert_allclose(
        maps.covariance, np.where(exists, matrix[33].reshape(GRID.shape), np.nan), atol=1e-11 * matrix.max()
    )
    assert_allclose(maps.correlation, xr.corr(data - mean, data[:, 2, 3] - mean, "realization"), atol=1e-10)
    assert (maps.place_x, maps.place_y, maps.covariance.units) == (3, 2, "m^2")
    modes = covariance.eofs(5)
    assert_allclose(modes.eigenvalue, leading(matrix, 5), rtol=1e-9)
    assert_allclose(modes.variance_fraction, leading(matrix, 5) / np.trace(matrix), rtol=1e-9)
    assert_allclose((modes.eof**2).sum(["x", "y"]), 1)
    assert_allclose(
        modes.score,
        xr.dot((data - mean - (data - mean).mean("realization")).fillna(0), modes.eof.fillna(0)),
        atol=1e-11,
    )
    residuals = np.sqrt((((covariance @ modes.eof) / modes.eigenvalue - modes.eof) ** 2).sum(["x", "y"]))
    assert_allclose(modes.residual, residuals, atol=1e-10)


def test_the_standard_errors_are_those_of_the_influence_functions():
    data = np.exp(array_of() / 3)
    maps = en.sample_covariance(data).at(x=3, y=2)
    anomalies = data - data.mean("realization")
    products = anomalies * anomalies[:, 2, 3]
    assert_allclose(maps.covariance_stderr, products.std("realization", ddof=1) * np.sqrt(60) / 59)
    u = anomalies / data.std("realization")
    influence = u * u[:, 2, 3] - maps.correlation / 2 * (u**2 + u[:, 2, 3] ** 2)
    assert_allclose(maps.correlation_stderr, influence.std("realization", ddof=1) * np.sqrt(60) / 59, atol=1e-7)


@pytest.mark.parametrize("first_gap", [0, 45])
def test_gaps_give_pairwise_maps_and_stated_products(first_gap, short_blocks, caplog):
    data = array_of(mean=1e6)
    data.values[first_gap:][np.random.default_rng(1).random(data[first_gap:].shape) < 0.1] = np.nan
    data[:40, 0, 0] = np.nan
    data[:, 5, 5] = np.nan
    output = data[:, 4, 4].drop_vars(["x", "y"])
    for maps in (en.sample_covariance(data).at(x=4, y=4), en.sample_covariance(data).cross(output)):
        assert_allclose(maps.covariance, xr.cov(data - 1e6, output - 1e6, "realization"), atol=1e-9)
        assert_allclose(maps.correlation, xr.corr(data - 1e6, output - 1e6, "realization"), atol=1e-9)
        assert_allclose(maps["count"], (data + output).count("realization"))
    variances = matrix_of(en.sample_covariance(data)).diagonal()
    assert_allclose(variances, data.var("realization", ddof=1).fillna(0).values.ravel(), rtol=1e-8)
    assert "are missing" in caplog.text
    assert 0 < en.sample_covariance(data).eofs(2).missing_share < 0.11
    assert np.isfinite(en.sample_covariance(data).at(x=0, y=0).covariance[0, 0])


def test_cross_aligns_its_input_and_keeps_further_dimensions():
    data = array_of()
    series = array_of(seed=1)[:, 0].drop_vars("y").rename(x="day").assign_coords(x=("day", np.arange(15)))
    covariance = en.sample_covariance(data)
    result = covariance.cross(series[::-1])
    assert result.covariance.dims == ("day", "y", "x")
    assert "other_x" in result.coords
    assert_allclose(result.covariance, xr.cov(series.drop_vars("x"), data, "realization"), atol=1e-12)
    other = array_of(seed=2) + data
    paired = covariance.cross(
        xr.Dataset({"p": other[:, ::-1].chunk(realization=7), "q": other[:, 0, 0].drop_vars(["x", "y"])})
    )
    assert_allclose(paired.p_correlation, xr.corr(data, other, "realization"), atol=1e-12)
    assert_allclose(paired.q_covariance, xr.cov(data, other[:, 0, 0], "realization"), atol=1e-12)
    by_pandas = covariance.cross(pd.Series(other.values[:, 0, 0])[::-1])
    assert_allclose(by_pandas.covariance, paired.q_covariance)


def test_weights_of_members_and_of_nodes():
    data = array_of()
    of_members = xr.DataArray(np.random.default_rng(0).random(60), {"realization": range(60)})
    of_nodes = 1 + data.y
    covariance = en.sample_covariance(data, weights=[of_members[::-1], of_nodes[::-1]])
    matrix = dense(data, aweights=of_members.values)
    assert_allclose(matrix_of(covariance), matrix, atol=1e-12)
    assert_allclose(covariance.at(x=3, y=2).covariance.values.ravel(), matrix[33], atol=1e-12)
    roots = np.sqrt(of_nodes.values.repeat(15))
    modes = covariance.eofs(3)
    assert_allclose(modes.eigenvalue, leading(roots[:, None] * matrix * roots, 3))
    assert_allclose((of_nodes * modes.eof**2).sum(["x", "y"]), 1)


@pytest.mark.parametrize("way", ["strips", "fft", "sparse"])
def test_a_taper_multiplies_each_entry(way, monkeypatch):
    data = array_of(12).transpose("realization", "x", "y")
    places = {"x": data.x.values.repeat(10), "y": np.tile(data.y.values, 15)}
    tapered = dense(data) * en.Wendland(length=4).matrix(en.Points(**places))
    if way != "strips":
        monkeypatch.setattr(covariance_products, "_ALWAYS_DENSE", 0)
        monkeypatch.setattr(covariance_products, "DENSE_NODES", 0)
    if way == "sparse":
        data = xr.DataArray(
            data.values.reshape(12, -1), {name: ("site", at) for name, at in places.items()}, ("realization", "site")
        )
    covariance = en.sample_covariance(data, taper=en.Wendland(length=4, variance=3))
    assert_allclose(covariance.operator @ np.eye(150)[:, :9], tapered[:, :9], atol=1e-12)
    assert_allclose(covariance.at(x=3, y=2).covariance.values.ravel(), tapered[32], atol=1e-12)
    if way == "strips":
        assert_allclose(covariance.eofs(14).eigenvalue, leading(tapered, 14))


@settings(max_examples=12)
@given(st.permutations(["number", "time", "level", "lat", "lon"]), st.integers(1, 4), st.sampled_from([7, 30, 100]))
def test_pooled_dimensions_in_any_order(order, chunk, values_read):
    coordinates = {
        "number": range(3),
        "time": range(4),
        "level": [850, 500],
        "lat": [60.0, 0.0],
        "lon": [0.0, 120.0, 240.0],
    }
    data = xr.DataArray(np.random.default_rng(0).normal(size=(3, 4, 2, 2, 3)), coordinates).transpose(*order)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(external_rows, "_LARGEST_READ", values_read)
        covariance = en.sample_covariance(data.chunk(time=chunk), ["number", "time"], weights="area")
        result = covariance.at(level=500, lat=50, lon=-110).covariance
    xr.testing.assert_allclose(
        result.reset_coords(drop=True),
        xr.cov(data, data.sel(level=500, lat=60, lon=240, drop=True), ["number", "time"]),
    )


def test_several_variables_are_taken_together():
    data = xr.Dataset({"a": array_of(shape=(2, 3)), "b": array_of(shape=(2, 3), seed=1).transpose("x", ...)})
    rows = np.hstack([data[name].transpose("realization", "y", "x").values.reshape(60, -1) for name in "ab"])
    matrix = np.cov(rows.T)
    covariance = en.sample_covariance(data)
    assert_allclose(covariance.at(x=1, y=0, variable="b").a_covariance.values.ravel(), matrix[7, :6])
    assert_allclose((covariance @ {"b": data.a[0]}).a.values.ravel(), matrix[:6, 6:] @ rows[0, :6])
    scales = np.repeat([1, 2], 6)
    modes = en.sample_covariance(data, weights={"b": 4}).eofs(3)
    assert_allclose(modes.eigenvalue, leading(matrix * scales * scales[:, None], 3))
    assert modes.a_eof.dims == ("mode", "y", "x")


@pytest.mark.slow
@pytest.mark.parametrize("spectrum", ["flat", "slow", "steep", "late"])
def test_large_ensembles_reach_their_eigenvalues_in_few_passes(spectrum, monkeypatch):
    monkeypatch.setattr(eofs, "_CHEAP_VALUES", 0)
    deviations = {"flat": np.ones(700), "steep": 0.5 ** np.arange(700)}.get(spectrum, np.arange(1, 701) ** -0.3)
    values = 1e-12 * np.random.default_rng(0).normal(size=(600, 700)) * deviations
    if spectrum == "late":  # a pattern that the first realizations lack
        values[:300, -1] = 0
        values[300:, -1] *= 20
    modes = en.sample_covariance(xr.DataArray(values, dims=("realization", "x"))).eofs(10)
    assert_allclose(modes.eigenvalue, leading(np.cov(values.T), 10), rtol=1e-3)
    assert modes.converged
    assert modes.passes <= (12 if spectrum == "flat" else 6)


def test_without_a_model_the_halves_give_the_error():
    data = array_of(200, (3, 4))
    result = en.sample_covariance(data).convergence([50, 200])
    assert result.norms_reference == "halves"
    differences = [
        (dense(data[: n // 2]) - dense(data[n // 2 : n])) / 2 * np.sqrt((n - 2) / (n - 1)) for n in (50, 200)
    ]
    norm = np.sqrt(np.sum(dense(data) ** 2) - np.sum(differences[1] ** 2))
    assert_allclose(result.frobenius_error, [np.linalg.norm(each) / norm for each in differences])
    assert_allclose(result.spectral_error * result.spectral_norm, [np.linalg.norm(each, 2) for each in differences])


def test_the_halves_find_the_norm_of_a_matrix_with_far_more_nodes_than_members():
    data = xr.DataArray(np.random.default_rng(0).normal(size=(40, 1500)), dims=("realization", "x"))
    result = en.sample_covariance(data).convergence([40])
    assert_allclose([result.last_frobenius_error, result.last_frobenius_expected], np.sqrt(1501 / 39), rtol=0.15)


def test_a_constant_has_no_correlation_and_no_error():
    data = array_of(mean=0.1)
    data[:, 0, 0] = 0.1
    maps = en.sample_covariance(data).at(x=1, y=1)
    assert maps.covariance[0, 0] == 0
    assert np.isnan(maps.correlation[0, 0])
    assert not en.sample_covariance(0 * data).eofs(2).eigenvalue.any()


def test_the_statistics_of_an_array_take_the_keys_of_a_run():
    data = array_of(20, (3, 4)).rename(x="lon", y="lat", realization="number").transpose("lon", ...)
    model = en.Exponential(length=2)
    results = en.statistics(data, "number", model, maps=[[3, 1]], eofs=2, norms=True, area_weights=True)
    covariance = en.sample_covariance(data, "number", model, weights="area")
    assert_allclose(results.place_covariance[0], xr.cov(data, data.sel(lon=3, lat=1), "number"))
    assert_allclose(results.place_correlation_target[0], np.exp(-np.hypot(data.lon - 3, data.lat - 1) / 2))
    assert_allclose(results.eof, covariance.eofs(2).eof)
    assert_allclose(results.frobenius_error, covariance.convergence().frobenius_error)


REFUSED = {
    "lacks a value along y": lambda k: en.sample_covariance(k).at(x=1),
    "z is not a coordinate": lambda k: en.sample_covariance(k).at(x=1, z=1),
    "x is 'a', which is not a number": lambda k: en.sample_covariance(k).at(x="a", y=1),
    "which is masked": lambda k: en.sample_covariance(k.where(k.x > 0)).at(x=0, y=1),
    "other x coordinates": lambda k: en.sample_covariance(k) @ k[0].assign_coords(x=k.x + 0.5),
    "lacks the dimension 'y'": lambda k: en.sample_covariance(k) @ k[0, 0],
    "is NaN or infinite at nodes": lambda k: en.sample_covariance(k) @ k[0].where(k.x > 0),
    "other realization coordinates": lambda k: en.sample_covariance(k).cross(k[1:, 0, 0]),
    "and not 'realization'": lambda k: en.sample_covariance(k).cross(k[0]),
    "of memory for the maps": lambda k: en.sample_covariance(k).cross(k[:, 0, 0].expand_dims(day=10**9)),
    "have only 59 modes": lambda k: en.sample_covariance(k).eofs(60),
    "there are 60 realizations": lambda k: en.sample_covariance(k).convergence([61]),
    "two halves need 4": lambda k: en.sample_covariance(k).convergence([3]),
    "of the 2 realizations": lambda k: en.sample_covariance(k[:1]),
    "has no values": lambda k: en.sample_covariance(k * np.nan).eofs(1),
    "weights has -1": lambda k: en.sample_covariance(k, weights=k.x - 1),
    "weights is NaN": lambda k: en.sample_covariance(k, weights=k.x.where(k.x > 1)).eofs(1),
    "both realizations and nodes": lambda k: en.sample_covariance(k, weights=k**2),
    "taper is -1": lambda k: en.sample_covariance(k, taper=-1),
    "needs a stationary model with a sill": lambda k: en.sample_covariance(k, taper=en.Power(alpha=1)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused(message):
    with pytest.raises(en.InputError, match=message):
        REFUSED[message](array_of())
