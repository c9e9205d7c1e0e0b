"""The targets, cross-validation and runs of fields with observations or means in time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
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


@pytest.mark.slow
def test_a_run_goes_on_with_a_covariate_that_has_grown(tmp_path):
    table = TABLE.assign(time=pd.Timestamp("2025-12-31") + pd.to_timedelta(TABLE.time / 4, "D"))

    def launch(name, days, until, changed_day=None):
        values = np.sin(np.outer(np.arange(days), np.arange(1, 6))) + (np.arange(days) == changed_day)[:, None]
        labels = {"time": pd.date_range("2025-12-31", periods=days), "x": range(5)}
        xr.DataArray(values, labels).to_netcdf(tmp_path / "rain.nc")
        trend = en.Trend(covariates={"rain": tmp_path / "rain.nc"})
        model = en.Exponential(length=3, timescale="2d")
        field = en.RandomField(model, GRID, trend, observations=table, time=pd.date_range("2026-01-01", periods=4))
        return en.Ensemble(field, 6, seed=1).refine(1).run(tmp_path / name, until=until, report=False)

    launch("nightly", 5, None)
    with pytest.raises(en.InputError, match=r"mean\.covariates\.rain has no values for 2026-01-05"):
        launch("nightly", 5, "2026-01-06")
    launch("nightly", 7, "2026-01-06")
    for day in (0, 4, 6):  # one that only an observation uses, one of the first launch, and one of the second
        with pytest.raises(en.InputError, match=r"mean\.covariates\.rain.* has other data than in the run"):
            launch("nightly", 9, "2026-01-08", day)
    nightly = launch("nightly", 9, "2026-01-08")
    at_once = launch("at_once", 9, "2026-01-08")
    assert_array_equal(nightly.fields(1).field, at_once.fields(1).field)
    for name in ("mean", "mean_target", "variance_target", "covariance_target", "covariance_in_time_target"):
        assert_allclose(nightly.statistics(1)[name], at_once.statistics(1)[name], atol=1e-10)
    assert xr.open_zarr(next(tmp_path.glob("nightly/**/cross_validation_by_station.zarr"))).leave_out == "station"


def test_few_realizations_walk_together_if_their_noise_is_large(monkeypatch):
    members = en.Ensemble(en.RandomField(MODEL, GRID, time=TIMES, observations=TABLE), 50, seed=1)
    assert members.to_xarray().chunks["realization"] == (50,)
    monkeypatch.setattr("ensemble.fields.generator._WALKING_VALUES", 1000)
    assert max(members.to_xarray().chunks["realization"]) < 10
