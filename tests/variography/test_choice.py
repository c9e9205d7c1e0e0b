"""The model that a fit returns is one that cross-validation accepts, and the one that a field then samples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import ensemble as en


def survey(seed, correlation, count=300):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 100, (count, 2))
    values = np.linalg.cholesky(correlation(cdist(places, places)) + 1e-10 * np.eye(count)) @ rng.normal(
        size=(count, 2)
    )
    return {"x": places[:, 0], "y": places[:, 1], "a": values[:, 0], "b": values.sum(axis=1)}


def matern(distances):
    return (1 + distances / 6) * np.exp(-distances / 6)


@pytest.mark.slow
def test_a_gaussian_model_that_fits_the_bins_best_but_predicts_badly_is_passed_over():
    table = survey(18, matern, 200)
    fit = en.fit(table, "a")
    assert min(fit.candidates, key=lambda candidate: candidate.score).model == "gaussian"
    assert en.fit(table, "a", model="gaussian").cross_validate().verdict == "does not suit"
    assert fit.cross_validate().verdict == "suits"
    assert fit.covariance == fit.candidates[0].covariance


@pytest.mark.slow
@pytest.mark.parametrize("method", ["least-squares", "reml"])
@pytest.mark.parametrize("names", [["a"], ["a", "b"]], ids=["one", "two"])
def test_normal_scores_are_validated_as_they_are_sampled(names, method):
    """With a length as long as the site, a free fit has a sill far above 1."""
    table = survey(1, lambda distances: np.exp(-distances / 150), 120)
    fit = en.fit(table, names, transform="normal-score", model="exponential", method=method)
    assert_allclose(np.diag(np.atleast_2d(fit.covariance(0.0, 0.0))), 1, atol=1e-6)
    options = {"variables": names, "observations": table}
    if len(names) == 1:
        options = {"observations": en.Observations(table, value="a")}
    field = en.RandomField(fit.covariance, en.Points(x=[0.0], y=[0.0]), transform="normal-score", **options)
    assert_allclose(field.cross_validate().standardized_error, fit.cross_validate().standardized_error, atol=1e-4)
    assert fit.cross_validate().verdict == "suits"


def test_around_a_trend_normal_scores_keep_their_own_variance():
    table = survey(1, matern, 120)
    table["a"] = table["a"] + 0.1 * table["x"]
    fit = en.fit(table, "a", transform="normal-score", model="spherical", trend=en.Trend(degree=1))
    assert fit.covariance(0.0, 0.0) < 0.3
