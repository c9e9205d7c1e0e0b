"""Transforms and means, against closed forms."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ensemble as en

GRID = en.Grid(x=np.linspace(0, 8, 41))
COVARIANCE = en.Exponential(length=0.5, variance=0.5)
SECTION = en.Grid(x=np.linspace(0, 2, 5), z=np.linspace(0, -3, 4))


def members(count=4, covariance=COVARIANCE, grid=GRID, **options):
    return en.Ensemble(en.RandomField(covariance, grid, **options), count, seed=5)


def mean_score(values, expected):
    """Of the mean over realizations, each averaged over its nodes, in standard errors."""
    each = values.reshape(len(values), -1).mean(axis=1)
    return abs(each.mean() - expected) / stats.sem(each)


def test_lognormal_comes_after_the_mean():
    assert_allclose(members(mean=1.5, transform="lognormal")[:], np.exp(members()[:] + 1.5))


def test_lognormal_from_its_physical_moments():
    transform = en.Lognormal(mean=2e-5, std=1.6e-5)
    assert (transform.log_mean, transform.log_variance) == pytest.approx((-11.067126, 0.494696), abs=1e-6)
    ensemble = members(transform=transform)
    assert_allclose(np.log(ensemble[:]), -11.067126 + np.sqrt(0.494696 / 0.5) * members()[:], atol=1e-5)
    statistics = ensemble.statistics()
    assert_allclose([statistics.mean_target, statistics.variance_target], [2e-5, 1.6e-5**2])


def test_lognormal_statistics_have_the_transformed_target():
    ensemble = members(2000, mean=0.2, transform="lognormal")
    statistics = ensemble.statistics()
    assert_allclose(statistics.covariance_target[0], np.exp(0.9) * np.expm1(COVARIANCE(GRID.x)))
    assert statistics.verdict == "agrees"
    assert mean_score(ensemble[:].values, np.exp(0.45)) < 4 < mean_score(ensemble[:].values, np.exp(0.2))


@pytest.mark.slow
def test_lognormal_target_under_a_trend():
    target = members(mean=lambda x: x / 8, transform="lognormal").statistics().covariance_target[0, 3]
    means = np.exp(GRID.x / 8 + 0.25)
    assert target == pytest.approx((means[3:] * means[:-3]).mean() * np.expm1(COVARIANCE(0.6)))


def test_normal_scores_give_the_distribution_of_the_values():
    values = np.random.default_rng(0).gamma(2.0, size=200)
    ensemble = members(1500, transform=en.NormalScore(values=values))
    fields = ensemble[:].values
    assert values.min() <= fields.min() <= fields.max() <= values.max()
    for share in (0.1, 0.5, 0.9):
        below = fields < np.quantile(values, share, method="hazen")
        assert mean_score(below, share) < 4 < mean_score(below, share + 0.03)
    statistics = ensemble.statistics()
    assert statistics.mean_target == pytest.approx(values.mean(), rel=5e-3)
    assert statistics.covariance_target[0, 0] == pytest.approx(float(statistics.variance_target))
    assert statistics.verdict == "agrees"


@pytest.mark.slow
@given(st.lists(st.integers(-5, 40), min_size=2, max_size=12).filter(lambda values: len(set(values)) > 1))
def test_normal_scores_meet_the_observations_even_with_ties(values):
    observations = {"x": GRID.x[: 3 * len(values) : 3], "value": values}
    field = members(transform="normal-score", observations=observations)[0]
    assert_allclose(field[: 3 * len(values) : 3], values, atol=1e-9)


def test_categories_by_thresholds():
    categories = members(mean=0.1, transform=en.Categories(thresholds=[-0.3, 0.4], values=[7, 2, 5]))[:]
    assert_array_equal(categories, np.array([7, 2, 5])[np.digitize(members()[:] + 0.1, [-0.3, 0.4])])


def test_categories_by_proportions():
    ensemble = members(1500, transform={"name": "categories", "proportions": [0.2, 0.5, 0.3]})
    for category, share in enumerate([0.2, 0.5, 0.3]):
        found = ensemble[:].values == category
        assert mean_score(found, share) < 4 < mean_score(found, share + 0.03)
    assert ensemble.statistics().verdict == "agrees"


def test_an_indicator_has_the_arcsine_covariance():
    target = members(transform=en.Categories(thresholds=0.0)).statistics().covariance_target[0]
    assert_allclose(target, np.arcsin(COVARIANCE(GRID.x) / 0.5) / (2 * np.pi), atol=1e-12)


def test_a_function_has_no_target():
    ensemble = members(transform=np.tanh)
    assert_array_equal(ensemble[:], np.tanh(members()[:]))
    assert not [name for name in ensemble.statistics() if name.endswith("_target")]


def test_a_function_takes_observations_through_its_inverse():
    transform = en.FunctionTransform(function=np.sinh, inverse=np.arcsinh)
    direct = members(observations={"x": [1.1, 3.0], "value": np.arcsinh([2.0, -1.0])})[:]
    assert_allclose(members(transform=transform, observations={"x": [1.1, 3.0], "value": [2, -1]})[:], np.sinh(direct))


def test_finer_levels_are_transformed_after_refinement():
    assert_allclose(members(transform="lognormal").refine(2)[:], np.exp(members().refine(2)[:]))


@pytest.mark.parametrize(
    "mean",
    [
        lambda z: 2 - z,
        lambda x, z: 2 - z,
        lambda across, down: 2 - down,
        2 - SECTION.z[:, None],
        np.tile(2 - SECTION.z[:, None], 5),
        xr.DataArray(2 - SECTION.z, {"z": SECTION.z}),
        xr.DataArray(np.tile(2 - SECTION.z, (5, 1)), dims=("x", "z")),
    ],
)
def test_a_trend_with_depth_in_each_form(mean):
    trend = members(grid=SECTION, mean=mean).refine(1)[2] - members(grid=SECTION).refine(1)[2]
    assert_allclose(trend, (2 - trend.z).broadcast_like(trend))


@pytest.mark.slow
def test_a_workflow_names_its_mean_and_its_transform(tmp_path, cli):
    (tmp_path / "site.py").write_text("def trend(x):\n    return -x\n\ndef square(values):\n    return values**2\n")
    (tmp_path / "site.toml").write_text(
        'seed = 5\nrealizations = 4\nmean = "site.py:trend"\ntransform = "site.py:square"\n'
        "grid.x = { stop = 8.0, size = 41 }\noutput.report = false\n"
        'covariance = { model = "exponential", length = 0.5, variance = 0.5 }\n'
    )
    cli("run", "site.toml")
    assert_allclose(en.open_run(tmp_path / "runs/site").fields().field, (members()[:] - GRID.x) ** 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "lognorm"}, "Did you mean 'lognormal'"),
        ({"transform": {"name": "lognormal", "mean": 2.0}}, "transform.std is missing"),
        ({"transform": {"name": "lognormal", "mean": 2.0, "std": 1.0}, "mean": 3.0}, "sets the distribution itself"),
        ({"transform": "lognormal", "mean": 500.0}, "describe the logarithm"),
        ({"transform": "lognormal", "mean": 500.0, "observations": {"x": [1], "value": [2]}}, "describe the logarithm"),
        ({"transform": "normal-score"}, "at least two different values"),
        ({"transform": {"name": "categories", "thresholds": [1, 0]}}, "rising order"),
        ({"transform": {"name": "categories", "proportions": [0.5, 0.6]}}, "sum to 1"),
        ({"transform": {"name": "categories", "thresholds": [0], "values": [1]}}, "1 entries for 2 categories"),
        ({"transform": np.sum}, "same shape"),
        ({"mean": np.zeros(3)}, r"shape \(41,\)"),
        ({"mean": np.full(41, np.nan)}, "finite"),
        ({"mean": lambda x: np.log(x)}, "not finite"),
        ({"mean": xr.DataArray(np.zeros(41), {"x": GRID.x + 1})}, "other x coordinates"),
        ({"mean": "absent.npy"}, "absent.npy"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(en.InputError, match=message):
        members(**options)
