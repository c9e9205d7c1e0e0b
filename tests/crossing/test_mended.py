"""The faults that the crossing test has found, in their smallest form. Seeds change when an ingredient is added."""

import numpy as np
import pytest
from kriged import kriging, sampled_moments
from numpy.testing import assert_allclose
from support.laws_in_time import exact_law

import ensemble as en

LINE = en.Grid(x=np.arange(6.0))


def test_the_lognormal_target_matrix_is_zero_at_exact_observations():
    wells = {"x": [0, 1, 2, 3, 4], "value": [1.0, 2.0, 1.5, 0.7, 1.1]}
    field = en.RandomField(en.Exponential(length=3, variance=0.7), LINE, transform="lognormal", observations=wells)
    matrix = en.Ensemble(field, 4, seed=1).statistics(matrix=np.True_).covariance_matrix_target.values
    assert_allclose(matrix[:5], 0, atol=1e-12)
    assert matrix.diagonal().min() >= 0


@pytest.mark.parametrize("observations", [None, {"x": [0.5], "value": [1.0]}])
def test_tiles_refuse_points_with_a_way_out(observations):
    with pytest.raises(en.InputError, match=r"needs a grid with even spacing.*cholesky"):
        en.RandomField(en.Exponential(length=1), en.Points(x=[0, 1, 3]), method="tiled", observations=observations)


@pytest.mark.parametrize("unit", [1e-13, 1e-6, 1.0])
def test_tiles_keep_an_observation_beside_a_grid_of_one_row(unit):
    grid = en.Grid(x=unit * np.arange(4.0), y=[0.0])
    wells = {"x": [unit], "y": [unit], "value": [2.0]}
    field = en.RandomField(en.Gaussian(length=2 * unit), grid, mean=0, method="tiled", observations=wells)
    correlations = np.exp(-((np.arange(4) - 1) ** 2 + 1) / 4)
    values = en.Ensemble(field, 200, seed=1)[:].values[:, 0]
    deviations = np.sqrt(1 - correlations**2)
    assert_allclose((values.mean(axis=0) - 2 * correlations) / deviations, 0, atol=4 / np.sqrt(200))
    assert_allclose(values.std(axis=0) / deviations, 1, atol=4 / np.sqrt(400))


def test_a_detection_limit_beside_a_variable_in_large_units_gives_the_same_field():
    def scaled_back(unit):
        model = en.Exponential(length=2, variance=[[unit**2, 0.5 * unit], [0.5 * unit, 1]])
        wells = {"a": {"x": [0, 3], "value": [unit, 2 * unit]}, "b": {"x": [1, 4], "value": [0.3, "<0.1"]}}
        field = en.RandomField(model, LINE, mean={"b": 0}, observations=wells, variables=["a", "b"])
        return en.Ensemble(field, 4, seed=1)[:].a.values / unit

    assert_allclose(scaled_back(2.0**30), scaled_back(1.0), atol=1e-6)


def test_an_error_passes_to_first_order_at_a_transform_s_point_of_inflection():
    def made(transform):
        wells = {"x": [2.0], "value": [0.0], "error": [0.8]}
        field = en.RandomField(en.Exponential(length=2), LINE, mean=0, transform=transform, observations=wells)
        return en.Ensemble(field, 4, seed=1)[:].values

    assert_allclose(made(en.FunctionTransform(function=np.sinh, inverse=np.arcsinh)), np.sinh(made(None)), rtol=1e-6)


GAPS = [0, 24.6, 4.22, 5.8, 10.3, 24.3, 8.4, 14.9, 5.97, 4.91, 6.86, 8.46, 21.8, 10.3, 6.5, 29.0]


@pytest.mark.parametrize(
    ("model", "x", "places", "most"),
    [
        (en.RationalQuadratic(alpha=3, length=12.8), np.cumsum(GAPS), [229.17, 2.61, 35.4], 1e-2),  # undamped: 0.46
        (en.Gaussian(length=20), np.cumsum(GAPS), [215, 2.61, -12], 1e-2),  # undamped: 0.047
        (en.Gaussian(length=2), np.arange(12.0), [4.3, 14, -2], 1e-4),
    ],
)
def test_a_finer_level_states_the_error_that_outside_observations_magnify(model, x, places, most):
    wells = {"x": np.array(places), "value": [1.0, 0.2, -0.3]}
    members = en.Ensemble(en.RandomField(model, en.Grid(x=x), mean=0, observations=wells), 1).refine(2)
    error = np.abs(sampled_moments(members)[1] - kriging(model, members.grid, wells, 0.0)[1]).max()
    assert error <= members.covariance_error <= most


@pytest.mark.parametrize("unit", [1e-13, 1.0, 1e15])
def test_the_verdict_sees_a_wrong_mean_in_any_units(unit):
    model = en.Exponential(length=2, variance=unit**2)
    fields = en.Ensemble(en.RandomField(model, LINE), 2000, seed=1)[:]
    assert en.statistics(fields, covariance=model, mean=0).attrs["verdict"] == "agrees"
    shifted = en.statistics(fields + 0.1 * unit, covariance=model, mean=0)
    assert "the mean over all nodes" in shifted.attrs["verdict_reason"]


def test_the_error_counts_a_station_that_is_not_read_at_the_busiest_time():
    """It lies far outside the grid, so it is read from the nodes with huge weights."""
    grid = en.Grid(x=[-3, 1, 3, 4, 6, 8, 10, 11, 15, 17, 19, 21, 25, 26, 30, 34, 38, 39, 43, 47, 48])
    model = en.HoleEffect(length=30.5, timescale=0.4)
    table = {"x": [-1, 48, 0.468, 62.79, -18.96], "time": [-5, -5, -5, -3, 0], "value": [0.0] * 5, "error": [0.1] * 5}
    field = en.RandomField(model, grid, mean=0, method="sublattice", observations=table, time=[-3, -2])
    members = en.Ensemble(field, 1)
    errors = exact_law(members)[1].diagonal() - members.statistics().variance_target.values.ravel()
    assert np.abs(errors).max() <= members.covariance_error
