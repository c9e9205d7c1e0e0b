"""Subset simulation on real fields, against closed forms."""

import dask
import numpy as np
import pytest
from scipy import stats

import ensemble as en
from ensemble.estimators.subset.fields import ChainFields

X = np.linspace(0, 1, 9)
LINE, MODEL = en.Grid(x=X), en.Exponential(length=0.5)
MATRIX = np.exp(-np.abs(X[:, None] - X) / 0.5)
WELLS = {"x": X[[1, 4, 8]], "value": np.array([1.5, 2.5, 4.0])}


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(num_workers=1):
        yield


def members(domain=LINE, covariance=MODEL, seed=1, **options):
    return en.Ensemble(en.RandomField(covariance, domain, **options), 1, seed=seed)


def mean(field):
    return field.values.mean()


def assert_agrees(result, exact):
    assert result.attrs["converged"]
    assert result.relative_error <= result.attrs["relative_error_asked"]
    assert abs(np.log(result.estimate / exact)) < 3 * result.relative_error


@pytest.mark.slow
def test_the_mean_of_a_gaussian_field():
    threshold = np.sqrt(MATRIX.mean()) * stats.norm.ppf(1e-4)
    result = members().probability(mean, below=threshold, relative_error=0.25)
    assert_agrees(result, 1e-4)
    assert result.calls == result.round_calls.sum() < 10_000
    exact = stats.norm.cdf(result.threshold / np.sqrt(MATRIX.mean()))
    assert (np.abs(result.probability - exact) < 4 * result.probability_stderr).all()
    np.testing.assert_array_equal(result.failing_field.mean("x"), result.failure_output)
    assert len(set(result.failure_output.values)) == 6
    assert (result.failure_output < threshold).all()


@pytest.mark.slow
def test_a_conditioned_lognormal_field():
    weights = np.linalg.solve(MATRIX[np.ix_([1, 4, 8], [1, 4, 8])], MATRIX[[1, 4, 8]])
    centre = (weights.T @ np.log(WELLS["value"])).mean()
    spread = np.sqrt((MATRIX - MATRIX[:, [1, 4, 8]] @ weights).mean())
    result = members(mean=0.0, transform="lognormal", observations=WELLS).probability(
        lambda k: np.exp(np.log(k.values).mean()), above=np.exp(centre + spread * stats.norm.isf(1e-3))
    )
    assert_agrees(result, 1e-3)
    np.testing.assert_allclose(result.failing_field[:, [1, 4, 8]], np.tile(WELLS["value"], (6, 1)))


@pytest.mark.slow
def test_two_variables():
    both = en.Exponential(length=0.5, variance=[[1.0, -0.5], [-0.5, 2.0]])
    pair = members(covariance=both, variables=["c", "phi"], mean={"c": 1.0, "phi": 3.0}, transform={"c": "lognormal"})
    threshold = 4 + np.sqrt(2) * stats.norm.ppf(5e-3)

    def outputs(fields):
        return {"sum": np.log(fields["c"].values[2]) + fields["phi"].values[2], "other": 1.0}

    result = pair.probability(outputs, below=threshold, output="sum", relative_error=0.3)
    assert_agrees(result, 5e-3)
    np.testing.assert_allclose(np.log(result.failing_c[:, 2]) + result.failing_phi[:, 2], result.failure_output)


PLANE = en.Grid(x=X[:6], y=X[:5])
SITES = {
    "trend": lambda: members(mean=en.Trend(degree=1), observations=WELLS),
    "noisy wells": lambda: members(mean=2.0, observations=en.Observations(WELLS, error=0.5)),
    "refined with wells": lambda: members(mean=1.0, observations=WELLS | {"x": [0.1, 0.45, 0.9]}).refine(1),
    "window": lambda: members(mean=lambda x: 5 * x).refine(2, window={"x": (0.25, 0.5)}),
    "refined mask": lambda: members(PLANE.with_mask(np.arange(30).reshape(5, 6) > 7), mean=3.0).refine(1),
    "mesh": lambda: members(en.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], {"triangle": [[0, 1, 2], [0, 2, 3]]}), mean=3.0),
    "two for one FFT": lambda: members(method="circulant-pair", mean=3.0),
    "multiscale": lambda: members(en.Grid(x=np.arange(24) / 8, y=np.arange(16) / 8), method="multiscale", mean=3.0),
    "tiled": lambda: members(method="tiled", mean=3.0, observations=WELLS),
}


@pytest.mark.slow
@pytest.mark.parametrize("site", SITES)
def test_a_chain_keeps_the_law_of_the_field(site):
    ensemble, count = SITES[site](), 200
    fields = ChainFields(ensemble._job)
    paths = ([(3 * at, 1.0), (3 * at + 1, 0.7), (3 * at + 2, 0.5)] for at in range(count))
    moved = np.array([fields.finished(fields.at_end_of(path)) for path in paths])
    plain = ensemble._job.realize(0, 10 * count)[-1]
    np.testing.assert_array_equal(np.isnan(moved[0]), np.isnan(plain[0]))
    is_free = plain.std(0) > 1e-6
    np.testing.assert_allclose(moved[:, ~is_free], plain[:count, ~is_free], atol=1e-6)
    standard = (moved - plain.mean(0))[:, is_free] / plain.std(0)[is_free]
    assert np.abs(standard.mean(0)).max() < 4.5 / np.sqrt(count)
    assert np.abs(standard.std(0) - 1).max() < 4.5 / np.sqrt(2 * count)


def test_the_model_gets_the_ensembles_precision_and_new_fields():
    field = members(covariance=en.Exponential(length=0.5, variance=np.eye(2)), variables=["a", "b"]).field
    ensemble, seen = en.Ensemble(field, 100, seed=1, dtype="float32"), []

    def model(fields):
        seen.append(fields.to_array().values)
        return seen[-1][0, 0]

    result = ensemble.probability(model, above=0, initial_samples=100)
    assert len(seen) == result.calls == 100
    assert result.failing_a.dtype == seen[0].dtype == np.float32
    assert not set(np.ravel(seen)) & set(ensemble[:].to_array().values.ravel())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "below is missing"),
        ({"below": 0, "above": 1}, "Keep one"),
        ({"below": float("nan")}, "finite"),
        ({"below": 0, "relative_error": 20}, "such as 0.2 for 20 %"),
        ({"below": 0, "max_calls": 10}, "at least 100"),
        ({"below": 0, "budget": 1000}, "max_calls"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(en.InputError, match=message):
        members().probability(mean, **options)
