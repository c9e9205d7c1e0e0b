"""Observations on layered and telescoped grids and on the globe, where the covariance is multiplied by FFT."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ensemble as en
from ensemble.numerics.noise import NoNoise
from ensemble.operators.products import covariance_product

TELESCOPED = np.cumsum([4.0] * 6 + [1.0] * 36 + [4.0] * 6)
SITES = {
    "layers": (en.Exponential(length=(6, 3, 2), angle=(20, 3, 0)), en.Grid(range(30), range(24), [0, 0.5, np.pi])),
    "telescoped": (en.Exponential(length=(20, 9), angle=20), en.Grid(TELESCOPED, TELESCOPED)),
    "globe": (en.Exponential(length=2000), en.Grid(lon=range(0, 361, 5), lat=range(-90, 91, 6))),
}


@pytest.mark.parametrize("name", SITES)
def test_the_product_needs_no_dense_matrix(name):
    covariance, grid = SITES[name]
    product, weights = covariance_product(covariance, grid), np.random.default_rng(0).standard_normal((2, grid.size))
    assert not hasattr(product, "matrix")
    assert_allclose(product(weights.copy()), weights @ covariance.matrix(grid), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["layers", "globe"])
def test_many_observations_give_the_kriging_mean(name):
    covariance, grid = SITES[name]
    rng = np.random.default_rng(1)
    places = np.array(grid.node_coordinates(rng.choice(np.arange(100, grid.size - 200, 2), 320, replace=False)))
    places = np.unique(np.vstack([places[:1] % 360, places[1:]]), axis=1)
    places[:, :3] += 0.3  # these lie between the nodes
    values, at = rng.standard_normal(places.shape[1]), grid.to_positions(list(places))
    table = dict(zip(grid.names, places, strict=True)) | {"value": values}
    field = en.RandomField(covariance, grid, mean=0.0, observations=table, tolerance=1e-6)
    weights = np.linalg.solve(covariance.between([axis[:, None] for axis in at], at), values)
    wanted = weights @ covariance.between([axis[:, None] for axis in at], grid.positions())
    (mean,) = field._definition.generator.gaussian(NoNoise(0), 1, 0)
    assert_allclose(mean.ravel(), wanted, atol=1e-4)
