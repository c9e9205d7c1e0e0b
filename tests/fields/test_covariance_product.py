"""Every Gaussian field multiplies by its own covariance, against the textbook's dense matrix."""

import numpy as np
import pytest
from kriged import kriging, scattered
from numpy.testing import assert_allclose

import ensemble as en
from ensemble.conditioning import padding, system
from ensemble.fields.transpose import times_covariance

ROUGH = en.Exponential(length=0.5, variance=0.8) + en.Nugget(variance=0.2)
PLANE = en.Grid(x=np.linspace(0, 4, 9), y=np.linspace(2.5, 0, 6))
POINTS = en.Points(x=np.linspace(0, 4, 40), y=np.arange(40) * 0.618 % 2)


def assert_multiplies_by(members, matrix, tolerance=1e-5):
    generator = members._generator
    weights = np.random.default_rng(0).normal(size=(3, *generator.shape(members.level)))
    product = times_covariance(generator, weights, members.level)
    wanted = weights.reshape(3, -1) @ matrix
    assert_allclose(product.reshape(3, -1), wanted, rtol=0, atol=tolerance * np.abs(wanted).max())


@pytest.mark.parametrize("method", ["circulant", "circulant-pair", "cholesky", "multiscale", "scattered"])
def test_without_observations(method):
    members = en.Ensemble(en.RandomField(ROUGH, PLANE, 3.0, method, transform="lognormal"), 1, design="sobol")
    assert_multiplies_by(members, ROUGH.matrix(PLANE), max(1e-5, 5 * members.covariance_error))


@pytest.mark.parametrize("mean", [0.3, None])
@pytest.mark.parametrize(
    ("grid", "method", "level"), [(PLANE, "auto", 0), (PLANE, "auto", 1), (POINTS, "scattered", 0)]
)
def test_with_observations(grid, method, level, mean):
    table = scattered(ROUGH, grid, error=0.2)
    members = en.Ensemble(en.RandomField(ROUGH, grid, mean, method, observations=table), 1)
    members = members.refine(level) if level else members
    assert_multiplies_by(members, kriging(ROUGH, members.grid, table, mean)[1], 1e-3 if grid is POINTS else 1e-5)


def test_with_a_nugget_that_is_added_last_and_an_iterative_solve(monkeypatch):
    monkeypatch.setattr(padding, "FEW_PAIRS", 0)
    monkeypatch.setattr(system, "MOST_DENSE_OBSERVATIONS", 5)
    table = scattered(ROUGH, PLANE, error=0.2)
    members = en.Ensemble(en.RandomField(ROUGH, PLANE, method="circulant", observations=table), 1)
    conditioner = members._generator.conditioner
    assert conditioner.system.iterative
    assert conditioner.couplings[0].nugget == 0.2
    assert_multiplies_by(members, kriging(ROUGH, PLANE, table)[1], 1e-4)


def test_several_variables_in_units_far_apart():
    model = en.Exponential(length=1, variance=[[1e-12, -1e-3], [-1e-3, 4e6]]) + en.Nugget(
        variance=[[1e-13, 0], [0, 1e6]]
    )
    table = {"x": [1.0, 2.2], "y": [0.5, 1.3], "k": [1e-6, np.nan], "p": [np.nan, 500.0]}
    field = en.RandomField(model, PLANE, mean=0.0, observations=table, variables=["k", "p"])
    places = np.column_stack([np.array(PLANE.positions()), [table["x"], table["y"]]])
    count = PLANE.size + 2
    prior = model(*(axis[:, None] - axis for axis in places)).transpose(2, 0, 3, 1).reshape(2 * count, 2 * count)
    nodes = np.r_[: PLANE.size, count : count + PLANE.size]
    observed = [PLANE.size, 2 * count - 1]
    cross = prior[np.ix_(observed, nodes)]
    matrix = prior[np.ix_(nodes, nodes)] - cross.T @ np.linalg.solve(prior[np.ix_(observed, observed)], cross)

    deviations = np.sqrt(prior.diagonal()[nodes])
    weights = np.random.default_rng(0).normal(size=(3, len(nodes))) / deviations
    product = times_covariance(en.Ensemble(field, 1)._generator, weights.reshape(3, 2, *PLANE.shape))
    assert_allclose(product.reshape(3, -1) / deviations, weights @ matrix / deviations, atol=1e-4)
