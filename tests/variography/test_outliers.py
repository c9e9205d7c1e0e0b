"""Slips of the decimal point are named, and the robust variogram sees past them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist, pdist

import ensemble as en


@pytest.fixture(scope="module")
def clean():
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 100, (400, 2))
    values = np.linalg.cholesky(np.exp(-cdist(places, places) / 10)) @ rng.normal(size=(400, 2))
    return {"x": places[:, 0], "y": places[:, 1], "head": 20 + 2 * values[:, 0], "other": 300 * values @ [0.8, 0.6]}


def with_slips(table, factor):
    return table | {"head": table["head"] * np.where(np.isin(np.arange(1, 401), [17, 200, 333]), factor, 1)}


@pytest.mark.parametrize(("factor", "transform"), [(10, None), (1000, None), (10, "lognormal"), (0.1, "lognormal")])
def test_the_rows_are_named_and_the_model_is_not_said_to_suit(clean, caplog, factor, transform):
    fit = en.fit(with_slips(clean, factor), "head", transform=transform, model="exponential")
    assert fit.outliers == (17, 200, 333)
    assert "in row 333" in caplog.text
    assert "--robust" in caplog.text
    assert fit.cross_validate().verdict == "does not suit"


def test_sound_values_have_no_outliers(clean):
    assert en.fit(clean, ["head", "other"], model="exponential").outliers == ()


@pytest.mark.slow
def test_a_robust_fit_finds_the_structure(clean):
    truth = en.fit(clean, "head", model="exponential").covariance
    classical, robust = (en.fit(with_slips(clean, 10), "head", robust=flag).covariance for flag in (False, True))
    lags = np.array([5.0, 10.0, 25.0])
    assert (classical.semivariance(lags) > 20 * truth.semivariance(lags)).all()
    # Slips of 90 standard deviations still raise it, as they are in 1.5 % of the pairs.
    assert (robust.semivariance(lags) < 2.5 * truth.semivariance(lags)).all()
    assert_allclose(np.diff(robust.semivariance(lags)), np.diff(truth.semivariance(lags)), rtol=0.3)


def cressie_hawkins(distances, differences, cutoff):
    roots = stats.binned_statistic(distances, np.sqrt(differences), bins=15, range=(0, cutoff)).statistic
    return roots**4 / (0.457 + 0.494 / np.histogram(distances, 15, (0, cutoff))[0]) / 2


@pytest.mark.parametrize("anisotropic", [False, True])
def test_the_robust_variogram_is_that_of_cressie_and_hawkins(clean, anisotropic):
    fit = en.fit(clean, "head", model="spherical", robust=True, cutoff=40, anisotropic=anisotropic)
    distances = pdist(np.column_stack([clean["x"], clean["y"]]))
    assert_allclose(fit.variogram.semivariance, cressie_hawkins(distances, pdist(clean["head"][:, None]), 40))


def test_down_wells():
    rng = np.random.default_rng(0)
    x, y = np.repeat(rng.uniform(0, 1000, (2, 8)), 30, axis=1)
    table = {"x": x, "y": y, "z": np.tile(np.arange(30.0), 8), "k": rng.normal(size=240)}
    fit = en.fit(table, "k", model="exponential", robust=True, vertical_cutoff=15)
    rises = np.abs(np.diff(table["k"].reshape(8, 30)))
    expected = np.sqrt(rises).mean() ** 4 / (0.457 + 0.494 / rises.size) / 2
    assert fit.variogram.vertical_semivariance[0] == pytest.approx(expected)


def test_robust_cross_variograms_keep_the_correlation(clean):
    variance = en.fit(with_slips(clean, 10), ["head", "other"], model="exponential", robust=True).covariance.variance
    assert variance[0, 1] / np.sqrt(variance[0, 0] * variance[1, 1]) == pytest.approx(0.8, abs=0.2)
