"""The stated error of a conditional field covers the true one, however much kriging magnifies it."""

import numpy as np
import pytest
from kriged import kriging, sampled_moments

import ensemble as en
from ensemble.conditioning import magnification

LINE = en.Grid(x=np.arange(20.0))
SMOOTH = en.Gaussian(length=8.0)
OUTSIDE = {"x": [4.5, 24, -5], "value": [1.0, 0.5, -0.3], "error": np.full(3, 0.1)}
CLOSE = {"x": [4.5, 5.2, 6.1, 9.5], "value": [1.0, 0.9, 0.8, 0.3]}


def true_error(members, model, table, mean):
    return np.abs(sampled_moments(members)[1] - kriging(model, members.grid, table, mean)[1]).max()


@pytest.mark.parametrize("all_nodes", [256, 0], ids=["all nodes", "a sample"])
@pytest.mark.parametrize(
    ("model", "table", "mean", "method"),
    [
        (SMOOTH, OUTSIDE, 0.0, "cholesky"),
        (SMOOTH, OUTSIDE, None, "circulant"),
        (SMOOTH, OUTSIDE, 0.0, "arma"),
        (en.Matern(nu=4.5, length=10.0), CLOSE, 0.0, "scattered"),
    ],
)
def test_a_named_method_states_its_true_error(monkeypatch, model, table, mean, method, all_nodes):
    monkeypatch.setattr(magnification, "_ALL_NODES", all_nodes)
    members = en.Ensemble(en.RandomField(model, LINE, mean, method, observations=table), 1)
    error = true_error(members, model, table, mean)
    assert error > 1e-6
    assert 0.9 * error < members.covariance_error < 2.5 * error


@pytest.mark.parametrize("grid", [LINE, en.Points(x=np.arange(20.0) ** 1.01)], ids=["grid", "points"])
@pytest.mark.parametrize("tolerance", [None, 1e-8])
def test_auto_reaches_its_aim(grid, tolerance):
    members = en.Ensemble(en.RandomField(SMOOTH, grid, tolerance=tolerance, observations=OUTSIDE), 1)
    assert members.covariance_error < 1e-12
    assert true_error(members, SMOOTH, OUTSIDE, None) < 1e-12


def test_several_variables_state_their_true_error():
    """With uncorrelated variables, the first is the plain case, in units of its variance."""
    model = en.Gaussian(length=8.0, variance=[[4.0, 0.0], [0.0, 1.0]])
    table = {"x": OUTSIDE["x"], "a": OUTSIDE["value"], "error": np.full(3, 0.2)}
    wells = {"a": en.Observations(table, value="a")}
    field = en.RandomField(model, LINE, {"a": 0.0, "b": 0.0}, "cholesky", observations=wells, variables=["a", "b"])
    alone = en.Ensemble(en.RandomField(SMOOTH, LINE, 0.0, "cholesky", observations=OUTSIDE), 1)
    assert en.Ensemble(field, 1).covariance_error == pytest.approx(true_error(alone, SMOOTH, OUTSIDE, 0.0), rel=0.1)


def test_a_tolerance_that_kriging_breaks_gets_a_note():
    field = en.RandomField(SMOOTH, LINE, method="cholesky", tolerance=1e-7, observations=OUTSIDE)
    assert "above the tolerance of 1e-07" in en.Ensemble(field, 1).to_xarray().attrs["covariance_error_note"]
