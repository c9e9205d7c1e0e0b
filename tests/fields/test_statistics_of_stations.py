"""The targets, cross-validation and runs of fields with observations or means in time."""

import numpy as np
import pytest
from fields.test_observations_in_time import GRID, MANY, MODEL, TABLE, TIMES, between, kriged, model_of, nodes_of, one
from numpy.testing import assert_allclose, assert_array_equal
from support.laws_in_time import exact_law

import ensemble as en


def covariance(first, second):
    return between(MANY, first, second)


def test_the_targets_are_those_of_dense_kriging():
    trend = en.Trend(covariates={"tide": lambda x, time: np.sin(time + x)})
    field = en.RandomField(model_of(MANY), GRID, time=TIMES, observations=TABLE, mean=trend)
    statistics = en.Ensemble(field, 400, seed=1).refine(1).statistics(variogram=True)
    nodes = nodes_of(np.arange(9) / 2)
    mean, matrix = kriged(covariance, TABLE, nodes, terms=[one, lambda rows: np.sin(rows.time + rows.x)])
    assert_allclose(statistics.mean_target.values.ravel(), mean, atol=1e-5)
    assert_allclose(statistics.variance_target.values.ravel(), matrix.diagonal(), atol=1e-9)
    distances, lags = (np.subtract.outer(nodes[key].values, nodes[key].values) for key in ("x", "time"))
    in_space = [matrix[(distances == lag / 2) & (lags == 0)].mean() for lag in range(3)]
    assert_allclose(statistics.covariance_target.values.ravel()[:3], in_space, atol=1e-9)
    in_time = [matrix[(distances == 0) & (lags == lag)].mean() for lag in statistics.time_lag.values]
    assert_allclose(statistics.covariance_in_time_target, in_time, atol=1e-9)
    assert statistics.attrs["verdict"] == "agrees"


def test_the_verdict_finds_a_wrong_update(monkeypatch):
    members = en.Ensemble(en.RandomField(MODEL, GRID, time=TIMES, observations=TABLE, mean=0), 2000, seed=1)
    assert members.statistics().attrs["verdict"] == "agrees"
    monkeypatch.setattr("ensemble.conditioning.in_time.bridges.Bridges.add_to", lambda *_: None)
    members = en.Ensemble(en.RandomField(MODEL, GRID, time=TIMES, observations=TABLE, mean=0), 2000, seed=1)
    assert members.statistics().attrs["verdict"] != "agrees"


@pytest.mark.parametrize("observations", [None, {"a": TABLE[:7].assign(value=2.0), "b": TABLE[4:]}])
def test_several_variables_with_a_transform_and_a_mean_in_time(observations):
    model = model_of(MANY[:2], np.array([[0.2, 0.3], [0.3, 4.0]]))
    options = {"mean": lambda time: 0.1 * time, "transform": {"a": "lognormal"}, "observations": observations}
    members = en.Ensemble(en.RandomField(model, GRID, time=TIMES, variables=["a", "b"], **options), 300, seed=1)
    statistics = members.statistics()
    mean, matrix = exact_law(members)
    assert_allclose(statistics.a_mean_target.values.ravel(), np.exp(mean + matrix.diagonal() / 2)[:20], atol=1e-6)
    assert_allclose(statistics.b_variance_target.values.ravel(), matrix.diagonal()[20:], atol=1e-6)
    assert_allclose(statistics.b_mean, members[:].b.mean("realization"), atol=1e-12)
    assert_allclose(statistics.gaussian_cross_covariance_target.values.flat[0], matrix.diagonal(20).mean(), atol=1e-6)
    assert statistics.attrs["verdict"] == "agrees"


def test_intervals_have_no_verdict():
    table = TABLE.assign(value=[*TABLE.value[:-1], "<0"])
    statistics = en.Ensemble(en.RandomField(MODEL, GRID, time=TIMES, observations=table), 40, seed=1).statistics()
    assert "some observations are intervals" in statistics.attrs["verdict_reason"]
    assert "mean_target" not in statistics


@pytest.mark.parametrize("leave_out", ["observation", "station"])
@pytest.mark.parametrize("is_mean_known", [False, True])
def test_cross_validation_is_kriging_from_the_rest(leave_out, is_mean_known):
    mean = (lambda time: 0.1 * time) if is_mean_known else None
    results = en.RandomField(model_of(MANY), GRID, time=TIMES, observations=TABLE, mean=mean).cross_validate(leave_out)
    options = {"mean": lambda rows: 0.1 * rows.time} if is_mean_known else {"terms": [one]}
    assert_array_equal(results.time, TABLE.time)
    assert_allclose(results.observed, TABLE.value)
    for row in range(len(TABLE)):
        rest = TABLE[TABLE.x != TABLE.x[row]] if leave_out == "station" else TABLE.drop(row)
        predicted, variance = kriged(covariance, rest, TABLE[row : row + 1], **options)
        assert_allclose(results.predicted[row], predicted[0], atol=1e-9)
        assert_allclose(results.variance[row], variance[0, 0] + TABLE.error[row] ** 2, atol=1e-9)
